//! One coefficient vector: the frozen copy of every regression learner.

use super::family::{Family, Scores, finish_means};
use super::given_noise;
use super::records::PlaneRecord;
use crate::block::Rows;
use crate::learner::{Frozen, State};
use crate::linalg::{open_row, store_row};
use crate::simd::*;
use crate::{Output, Task};

#[derive(Clone)]
pub struct Plane {
    /// Features are measured from here, so that large offsets do not cancel.
    pub origin: Vec<Lanes>,
    /// A slope for each feature, then the score at the origin.
    pub coefficients: Vec<Lanes>,
    /// A Gaussian's standard deviation; NaN while the data have given no scale.
    pub noise: f64,
}

impl Plane {
    /// The plane of a published method, whose target has its midpoint subtracted.
    pub fn about_midpoint(task: &Task, coefficients: &[f64]) -> Self {
        let mut coefficients = pack(coefficients, task.stride());
        flat_mut(&mut coefficients)[task.inputs()] += task.midpoint();
        Self { origin: zeros(task.stride()), coefficients, noise: given_noise(task).unwrap_or(f64::NAN) }
    }

    /// The clipped scores of four rows.
    #[inline(always)]
    fn scores<S: Simd>(&self, simd: S, task: &Task, [a, b, c, d]: [&[Lanes]; 4]) -> Vector<S> {
        let mut sums = [splat(simd, 0.0); 4];
        let terms = self.origin[..a.len()].iter().zip(&self.coefficients[..a.len()]);
        for (((((origin, coefficients), a), b), c), d) in terms.zip(a).zip(b).zip(c).zip(d) {
            for (sum, x) in sums.iter_mut().zip([a, b, c, d]) {
                *sum += (x.load(simd) - origin.load(simd)) * coefficients.load(simd);
            }
        }
        let (lo, hi) = task.range();
        totals(sums).max(lo).min(hi)
    }

    /// The slopes, and the score at zero if the task has an intercept.
    pub fn parameters(&self, task: &Task) -> Vec<f64> {
        let mut parameters = flat(&self.coefficients)[..=task.inputs()].to_vec();
        let offsets = parameters.iter().zip(flat(&self.origin)).map(|(slope, origin)| slope * origin);
        parameters[task.inputs()] -= offsets.sum::<f64>();
        parameters.truncate(task.dimension());
        parameters
    }
}

/// The mean of several planes, and how far any of them strays from it. Where none of them is
/// clipped, the mean of their scores is this one plane's score.
struct Envelope<'a> {
    origin: &'a [Lanes],
    /// The mean coefficients, and the greatest distance of a plane's from them.
    terms: Vec<[Lanes; 2]>,
}

impl<'a> Envelope<'a> {
    #[inline(always)]
    fn of<S: Simd>(simd: S, task: &Task, copies: &[(f64, &'a Plane)]) -> Option<Self> {
        if copies.len() < 2 || Family::of(task) == Family::Logistic {
            return None;
        }
        let (_, last) = copies.last()?;
        let mut terms =
            vec![[Lanes::ZERO, Lanes([f64::INFINITY; 4]), Lanes([f64::NEG_INFINITY; 4])]; last.origin.len()];
        for (share, plane) in copies {
            // Moves the plane to the last one's origin.
            let mut rise = splat(simd, 0.0);
            for ((to, from), slopes) in last.origin.iter().zip(&plane.origin).zip(&plane.coefficients) {
                rise += (to.load(simd) - from.load(simd)) * slopes.load(simd);
            }
            let rise = unit(task.inputs()).load(simd) * total(rise);
            for (vector, ([mean, least, most], own)) in terms.iter_mut().zip(&plane.coefficients).enumerate()
            {
                let own = if vector == task.inputs() / 4 { own.load(simd) + rise } else { own.load(simd) };
                mean.increase(own * *share);
                least.store(least.load(simd).min(own));
                most.store(most.load(simd).max(own));
            }
        }
        let with_spread = |[mean, least, most]: [Lanes; 3]| {
            [
                mean,
                Lanes(std::array::from_fn(|lane| {
                    (most.0[lane] - mean.0[lane]).max(mean.0[lane] - least.0[lane])
                })),
            ]
        };
        let terms = terms.into_iter().map(with_spread).collect();
        Some(Self { origin: &last.origin, terms })
    }

    /// The mean scores of four rows, with NaN where a plane may be clipped.
    #[inline(always)]
    fn scores<S: Simd>(&self, simd: S, task: &Task, [a, b, c, d]: [&[Lanes]; 4]) -> Vector<S> {
        let [mut sums, mut reaches] = [[splat(simd, 0.0); 4]; 2];
        let terms = self.origin[..a.len()].iter().zip(&self.terms[..a.len()]);
        for (((((origin, [mean, spread]), a), b), c), d) in terms.zip(a).zip(b).zip(c).zip(d) {
            for ((sum, reach), x) in sums.iter_mut().zip(&mut reaches).zip([a, b, c, d]) {
                let centred = x.load(simd) - origin.load(simd);
                *sum += centred * mean.load(simd);
                *reach += centred.abs() * spread.load(simd);
            }
        }
        let ((lo, hi), scores, reach) = (task.range(), totals(sums), totals(reaches));
        ((scores - reach).simd_ge(lo) & (scores + reach).simd_le(hi)).select(scores, splat(simd, f64::NAN))
    }
}

impl State for Plane {
    type Record = PlaneRecord;

    fn store(&self, task: &Task) -> PlaneRecord {
        let Self { origin, coefficients, noise } = self;
        PlaneRecord {
            origin: store_row(task, origin),
            coefficients: store_row(task, coefficients),
            noise: *noise,
        }
    }

    fn open(task: &Task, PlaneRecord { origin, coefficients, noise }: PlaneRecord) -> Option<Self> {
        Some(Self { origin: open_row(task, &origin)?, coefficients: open_row(task, &coefficients)?, noise })
    }
}

impl Frozen for Plane {
    fn predict(task: &Task, copies: &[(f64, &Self)], rows: Rows, output: Output, out: &mut [f64]) {
        if output == Output::Mean {
            let envelope = vectorized!(simd => Envelope::of(simd, task, copies));
            unrolled!(true, rows, simd => for (quad, out) in out.chunks_mut(4).enumerate() {
                let four = rows.four(4 * quad);
                let mut means = match &envelope {
                    Some(envelope) => envelope.scores(simd, task, four),
                    None => splat(simd, f64::NAN),
                };
                let known = means.simd_eq(means);
                if !known.all_true() {
                    let mut sums = splat(simd, 0.0);
                    for (share, plane) in copies {
                        let scores = plane.scores(simd, task, four);
                        sums += if Family::of(task) == Family::Logistic { sigmoid(scores) } else { scores } * *share;
                    }
                    means = known.select(means, sums);
                }
                store_some(finish_means(task, means), out);
            });
            return;
        }
        // Copies made while the target was still constant have no density. Only a task without
        // bounds has such copies, and it has no certificate to keep to.
        let usable: Vec<_> = copies.iter().filter(|(_, plane)| !plane.noise.is_nan()).collect();
        let Some((_, last)) = usable.last() else {
            return out.fill(f64::NAN);
        };
        let mass: f64 = usable.iter().map(|(share, _)| share).sum();
        let mut weights = zeros(vectors(usable.len()));
        let mut noises = vec![Lanes([last.noise; 4]); weights.len()];
        for (copy, (share, plane)) in usable.iter().enumerate() {
            (flat_mut(&mut weights)[copy], flat_mut(&mut noises)[copy]) = (share / mass, plane.noise);
        }
        let mut values = zeros(4 * weights.len());
        vectorized!(simd => for (quad, out) in out.chunks_mut(4).enumerate() {
            for copy in 0..4 * weights.len() {
                let plane = usable.get(copy).map_or(last, |(_, plane)| plane);
                for (row, score) in plane.scores(simd, task, rows.four(4 * quad)).to_array().into_iter().enumerate() {
                    flat_mut(&mut values)[4 * weights.len() * row + copy] = score;
                }
            }
            for ((out, values), &y) in out.iter_mut().zip(values.chunks_exact(weights.len())).zip(&rows.y[4 * quad..]) {
                *out = Scores { values, weights: &weights, noises: &noises }.predict(simd, task, y, output);
            }
        });
    }

    fn parameters(task: &Task, copies: &[(f64, &Self)]) -> Vec<f64> {
        let mut mean = vec![0.0; task.dimension()];
        for (share, plane) in copies {
            mean.iter_mut().zip(plane.parameters(task)).for_each(|(mean, value)| *mean += share * value);
        }
        mean
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::estimators::Linear;

    #[test]
    fn the_mean_of_planes_clips_each_of_them() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(0);
        for features in [1, 3, 4, 9, 30] {
            let task = Task::for_tests(&Linear::default().bounds(-1.0, 1.5), features);
            let mut draw = |scale: f64, last: f64| {
                let values = (0..features).map(|_| scale * rng.random_range(-1.0..1.0));
                pack(&values.chain([last]).collect::<Vec<_>>(), task.stride())
            };
            let planes = [0.3, -0.2, 0.1].map(|level| Plane {
                origin: draw(0.1, 0.0),
                coefficients: draw(2.0 / features as f64, level),
                noise: 1.0,
            });
            let copies: Vec<_> = [0.2, 0.3, 0.5].into_iter().zip(&planes).collect();
            let x: Vec<_> = (0..101).flat_map(|row| draw(0.1 * f64::from(row % 50), 1.0)).collect();
            let (rows, mut found) =
                (Rows { x: &x, y: &[0.0; 101], weights: &[], stride: task.stride() }, [0.0; 101]);
            Plane::predict(&task, &copies, rows, Output::Mean, &mut found);

            let mut clipped_rows = 0;
            for (row, found) in rows.iter().zip(found) {
                let (mut expected, mut clipped) = (0.0, false);
                for (share, plane) in &copies {
                    let term =
                        |i: usize| (flat(row.x)[i] - flat(&plane.origin)[i]) * flat(&plane.coefficients)[i];
                    let score: f64 = (0..=features).map(term).sum();
                    expected += share * score.clamp(-1.0, 1.5);
                    clipped |= !(-1.0..=1.5).contains(&score);
                }
                assert!((found - expected).abs() < 1e-13, "{features}: {found} {expected}");
                clipped_rows += usize::from(clipped);
            }
            assert!((1..100).contains(&clipped_rows), "{features}: both kinds of row must occur");
        }
    }
}
