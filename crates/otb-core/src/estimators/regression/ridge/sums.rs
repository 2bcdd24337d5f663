//! Ridge regression from sums of products, with scales and a penalty chosen from them.

use super::penalty;
use crate::Task;
use crate::estimators::regression::given_noise;
use crate::estimators::regression::plane::Plane;
use crate::estimators::regression::spread::{Spread, resolution};
use crate::linalg::{Factor, Gram, Tridiagonal};
use crate::simd::*;

#[derive(Clone, Copy)]
pub struct Sums<'a> {
    /// Of the features and the target.
    pub origin: &'a [Lanes],
    pub gram: &'a Gram,
    /// How many rows they hold.
    pub count: u64,
}

/// What is chosen from the sums, and kept while more rows are added.
pub struct Tuning {
    pub spread: Spread,
    /// One over the root of each feature's scatter; zero for one that does not vary.
    scales: Vec<Lanes>,
    /// On the correlation matrix.
    penalty: f64,
    pub noise: f64,
    /// The correlations, and the target's scatter, if the target varies.
    form: Option<(Tridiagonal, f64)>,
}

impl Sums<'_> {
    fn weight(self, task: &Task) -> f64 {
        self.gram.get(task.inputs(), task.inputs())
    }

    /// A row counts for as many rows as its weight, but weights that are small on the whole are
    /// taken as relative.
    pub fn rows(self, task: &Task) -> f64 {
        let remembered = || (self.count as f64).min(1.0 / (1.0 - task.decay()));
        if task.weighted { self.weight(task).max(remembered()) } else { self.weight(task) }
    }

    /// The score of a row at the origin, before anything is explained.
    pub fn level(self, task: &Task) -> f64 {
        match self.count {
            0 => task.bounds().map_or(f64::NAN, |bounds| bounds.midpoint()),
            _ => flat(self.origin)[task.inputs() + 1],
        }
    }

    /// The standard deviation to predict with, given an estimate of the squared error and the variance.
    pub fn noise(self, task: &Task, squared_error: f64, variance: f64) -> f64 {
        // A floor that starts at the uniform law's deviation and soon stops mattering. It gives way to
        // the target's own spread, so that wide bounds do not make a wide density.
        let rows = self.rows(task).max(1.0);
        let floor = task.bounds().map_or(0.0, |bounds| {
            let uniform = bounds.width() / 12f64.sqrt();
            let own = if variance > 0.0 {
                (variance / rows).sqrt()
            } else {
                uniform * libm::exp2(-(rows - 1.0).min(40.0))
            };
            own.min(uniform / (rows * rows))
        });
        let estimate = Some(squared_error.sqrt().max(floor)).filter(|noise| *noise > 0.0);
        given_noise(task).or(estimate).unwrap_or(f64::NAN)
    }

    #[inline(always)]
    pub fn tune<S: Simd>(self, simd: S, task: &Task) -> Tuning {
        let (features, target, gram) = (task.inputs(), task.inputs() + 1, self.gram);
        let (weight, rows) = (self.weight(task), self.rows(task));
        let (mut spread, mut scales) = (Spread::boundless(task), zeros(task.stride()));
        let (mut varying, mut target_scatter) = (0.0, 0.0);
        for i in (0..features).chain([target]).filter(|_| weight > 0.0) {
            let sum = if task.intercept() { gram.get(i, features) } else { 0.0 };
            let scatter = gram.get(i, i) - sum * sum / weight;
            let least = resolution(gram.get(i, i), weight, flat(self.origin)[i]);
            flat_mut(&mut spread.centre)[i] = sum / weight;
            flat_mut(&mut spread.scatters)[i] = if scatter > least { scatter } else { 4.0 * least };
            if scatter > least && i == target {
                target_scatter = scatter;
            } else if scatter > least {
                (flat_mut(&mut scales)[i], varying) = (1.0 / scatter.sqrt(), varying + 1.0);
            }
        }
        let (mut penalty, mut squared_error, mut unexplained, mut form) = (1.0 / rows, 0.0, 1.0, None);
        if target_scatter > 0.0 && features > 0 {
            let correlations = self.correlations(simd, features, &spread.centre, &scales, target_scatter);
            let tridiagonal = Tridiagonal::new(simd, correlations, features);
            let choice = penalty::choose(
                simd,
                &tridiagonal,
                rows,
                rows - f64::from(u8::from(task.intercept())),
                varying,
            );
            (penalty, unexplained) = (choice.penalty, choice.error_share * rows);
            squared_error = choice.error_share * target_scatter * (rows / weight);
            form = Some((tridiagonal, target_scatter));
        }
        spread.set_reach(rows.max(1.0), unexplained);
        // The scatters are sums of weights, and the reach is meant in rows.
        spread.reach *= if weight > 0.0 { rows / weight } else { 1.0 };
        Tuning {
            spread,
            scales,
            penalty,
            noise: self.noise(task, squared_error, target_scatter / weight),
            form,
        }
    }

    /// The features' correlation matrix, followed by their correlations with the target.
    #[inline(always)]
    fn correlations<S: Simd>(
        self,
        simd: S,
        features: usize,
        means: &[Lanes],
        scales: &[Lanes],
        target_scatter: f64,
    ) -> Vec<Lanes> {
        let (width, rows) = (vectors(features), self.gram.get(features, features));
        let mut matrix = zeros((features + 1) * width);
        for (i, out) in (0..features).chain([features + 1]).zip(matrix.chunks_exact_mut(width)) {
            let scale = if i < features { flat(scales)[i] } else { 1.0 / target_scatter.sqrt() };
            let sum = flat(means)[i] * rows;
            for (((out, products), means), scales) in
                out.iter_mut().zip(self.gram.lower_row(i)).zip(means).zip(scales)
            {
                out.store((products.load(simd) - means.load(simd) * sum) * scales.load(simd) * scale);
            }
        }
        let entries = flat_mut(&mut matrix);
        for i in 0..features {
            (0..i).for_each(|j| entries[4 * width * j + i] = entries[4 * width * i + j]);
        }
        matrix
    }

    /// The fit of these sums, tuned on them.
    #[inline(always)]
    pub fn solve<S: Simd>(self, simd: S, task: &Task) -> Plane {
        let (tuning, mut coefficients) = (self.tune(simd, task), zeros(task.stride()));
        if let Some((form, target_scatter)) = &tuning.form {
            form.solve(simd, tuning.penalty, &mut coefficients);
            for (slopes, scales) in coefficients.iter_mut().zip(&tuning.scales) {
                slopes.store(slopes.load(simd) * scales.load(simd) * target_scatter.sqrt());
            }
        }
        let centre = &tuning.spread.centre;
        let rise = flat(centre)[task.inputs() + 1] - dot(simd, &coefficients, centre);
        flat_mut(&mut coefficients)[task.inputs()] = self.level(task) + rise;
        Plane::centred(task, self.origin, coefficients, &tuning.spread, tuning.noise)
    }

    /// These sums in square-root form, with the penalties of `tuning`.
    pub fn factor(self, task: &Task, tuning: &Tuning) -> Factor {
        Factor::of(task, self.gram, |i| match flat(&tuning.scales)[i] {
            _ if i == task.inputs() && task.intercept() => 0.0,
            0.0 => f64::INFINITY,
            _ => tuning.penalty * flat(&tuning.spread.scatters)[i],
        })
    }

    /// The fit that `factor` holds for these sums.
    pub fn plane(self, task: &Task, factor: &Factor, spread: &Spread, noise: f64) -> Plane {
        let mut coefficients = pack(&factor.coefficients(), task.stride());
        flat_mut(&mut coefficients)[task.inputs()] += self.level(task);
        Plane::centred(task, self.origin, coefficients, spread, noise)
    }

    /// The weighted sum of the squared errors of `plane` on these rows, were it not clipped.
    pub fn squared_errors(self, task: &Task, plane: &Plane) -> f64 {
        let mut weights = plane.coefficients_at(task, self.origin);
        weights[task.inputs()] -= self.level(task);
        weights.push(-1.0);
        let row = |(i, weight): (usize, &f64)| {
            weight * weights.iter().enumerate().map(|(j, other)| other * self.gram.get(i, j)).sum::<f64>()
        };
        weights.iter().enumerate().map(row).sum()
    }
}
