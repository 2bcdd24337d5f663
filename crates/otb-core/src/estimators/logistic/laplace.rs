//! `"auto"` for Logistic: the posterior mode under a unit normal prior on standardised slopes.
//!
//! Each row's loss is replaced by a parabola around its score, which makes an update O(d²). A
//! parabola drawn early can be far off, above all on separable data, so a bounded pool of rows is
//! kept whole and redrawn by Newton's method at each checkpoint.

use crate::block::Row;
use crate::certificate::Bound;
use crate::conversion::schedule::Clock;
use crate::estimators::regression::plane::Plane;
use crate::estimators::regression::records::LaplaceRecord;
use crate::estimators::regression::{family, recentre, varies};
use crate::learner::{Learner, Purpose, State};
use crate::linalg::{Factor, Gram, Solved, open_row, store_row};
use crate::simd::*;
use crate::{Output, Task};

/// The prior precision of the score at the mean row. It keeps a group with one class finite.
const LEVEL_PRECISION: f64 = 0.1;
const NEWTON_STEPS: usize = 30;

/// The pool keeps this many of the worst-predicted rows past a checkpoint, and admits as many again.
/// On separable data a few rows for each coefficient decide the fit.
fn kept_rows(task: &Task) -> usize {
    (4 * task.dimension()).clamp(64, 512)
}

#[derive(Clone, Copy)]
struct Label {
    /// +1 or −1.
    sign: f64,
    weight: f64,
}

/// A row's loss near a score, as `curvature / 2 · (score − target)²`.
struct Parabola {
    curvature: f64,
    target: f64,
}

impl Parabola {
    /// `margin` is the score times the label's sign, and `miss` is 1/(1 + e^margin).
    #[inline(always)]
    fn new(label: Label, margin: f64, miss: f64) -> Self {
        let curvature = (miss * (1.0 - miss)).max(1e-10);
        Self { curvature: curvature * label.weight, target: label.sign * (margin + miss / curvature) }
    }
}

#[inline(always)]
fn miss<S: Simd>(simd: S, margin: f64) -> f64 {
    sigmoid(splat(simd, -margin))[0]
}

#[derive(Clone)]
pub struct Laplace {
    origin: Vec<Lanes>,
    /// Weighted sums of the rows and of their squares, which give the features' variances.
    sums: Vec<Lanes>,
    squares: Vec<Lanes>,
    /// The parabolas of the rows outside the pool.
    folded: Gram,
    pool: Vec<Lanes>,
    labels: Vec<Label>,
    /// The prior with every row's parabola.
    factor: Factor,
    clock: Clock,
    /// The latest row's weight. Forgetting raises it, and each checkpoint scales it back to one.
    row_weight: f64,
    work: Work,
}

#[derive(Clone, Default)]
struct Work {
    growth: f64,
    solved: Solved,
    probability: f64,
}

impl Work {
    fn new(task: &Task) -> Self {
        Self { growth: 1.0 / task.decay(), ..Self::default() }
    }
}

/// The penalised loss at one checkpoint.
struct Problem<'a> {
    task: &'a Task,
    folded: &'a Gram,
    /// The pool, measured from the origin.
    rows: &'a [Lanes],
    labels: &'a [Label],
    penalties: Vec<f64>,
}

/// A coefficient vector, with what it gives on the pool.
struct Point {
    coefficients: Vec<Lanes>,
    margins: Vec<Lanes>,
    misses: Vec<Lanes>,
    objective: f64,
}

impl Problem<'_> {
    #[inline(always)]
    fn evaluate<S: Simd>(&self, simd: S, coefficients: Vec<Lanes>) -> Point {
        let [mut margins, mut misses] = [(); 2].map(|()| zeros(vectors(self.labels.len())));
        let rows = self.rows.chunks_exact(coefficients.len()).zip(self.labels);
        for (margin, (row, label)) in flat_mut(&mut margins).iter_mut().zip(rows) {
            *margin = label.sign * dot(simd, row, &coefficients);
        }
        let mut objective = 0.0;
        for ((margins, misses), labels) in margins.iter().zip(&mut misses).zip(self.labels.chunks(4)) {
            let margins = margins.load(simd);
            misses.store(sigmoid(-margins));
            let losses = Lanes::of((-margins).max(0.0) + ln(exp(-margins.abs()) + 1.0));
            objective += labels.iter().zip(losses.0).map(|(label, loss)| label.weight * loss).sum::<f64>();
        }
        let slopes = flat(&coefficients);
        for (i, penalty) in self.penalties.iter().enumerate().filter(|(_, penalty)| penalty.is_finite()) {
            let earlier: f64 = (0..i).map(|j| self.folded.get(i, j) * slopes[j]).sum();
            let own = 0.5 * (self.folded.get(i, i) + penalty) * slopes[i];
            objective += slopes[i] * (earlier + own - self.folded.get(self.penalties.len(), i));
        }
        Point { coefficients, margins, misses, objective }
    }

    /// The folded sums with the parabolas of the pool's rows `chosen`, drawn at `point`.
    #[inline(always)]
    fn fold<S: Simd>(&self, simd: S, point: &Point, chosen: &[usize]) -> Gram {
        let stride = self.task.stride();
        let [mut centred, mut weighted] = [(); 2].map(|()| zeros(chosen.len() * stride));
        for ((&row, centred), weighted) in
            chosen.iter().zip(centred.chunks_exact_mut(stride)).zip(weighted.chunks_exact_mut(stride))
        {
            let parabola =
                Parabola::new(self.labels[row], flat(&point.margins)[row], flat(&point.misses)[row]);
            centred.copy_from_slice(&self.rows[row * stride..][..stride]);
            centred[stride - 1].increase(unit(self.penalties.len()).load(simd) * parabola.target);
            add_scaled(simd, weighted, parabola.curvature, centred);
        }
        let mut gram = self.folded.clone();
        gram.add(simd, &weighted, &centred);
        gram
    }

    /// Newton's method with step halving. Returns the last quadratic model and where it was drawn.
    #[inline(always)]
    fn minimise<S: Simd>(&self, simd: S, start: Vec<Lanes>) -> (Factor, Point) {
        let everything: Vec<_> = (0..self.labels.len()).collect();
        let mut point = self.evaluate(simd, start);
        let mut steps = 0;
        loop {
            let factor = Factor::of(self.task, &self.fold(simd, &point, &everything), |i| self.penalties[i]);
            let mut trial = self.evaluate(simd, pack(&factor.coefficients(), self.task.stride()));
            steps += 1;
            // A hundredth of a nat over all rows is far below the sampling error.
            if (point.objective - trial.objective).abs() < 0.01 || steps == NEWTON_STEPS {
                return (factor, point);
            }
            for _ in 0..NEWTON_STEPS {
                if trial.objective < point.objective {
                    break;
                }
                let mut halfway = zeros(self.task.stride());
                add_scaled(simd, &mut halfway, 0.5, &point.coefficients);
                add_scaled(simd, &mut halfway, 0.5, &trial.coefficients);
                trial = self.evaluate(simd, halfway);
            }
            point = trial;
        }
    }
}

impl Laplace {
    fn penalties(&self, task: &Task) -> Vec<f64> {
        let (intercept, weight) = (task.intercept(), flat(&self.sums)[task.inputs()]);
        let variance = |i: usize| {
            let (sum, squares) = (if intercept { flat(&self.sums)[i] } else { 0.0 }, flat(&self.squares)[i]);
            let scatter = squares - sum * sum / weight;
            if varies(scatter, squares, weight, flat(&self.origin)[i]) {
                scatter / weight
            } else {
                f64::INFINITY
            }
        };
        (0..task.inputs())
            .map(variance)
            .chain([if intercept { LEVEL_PRECISION } else { f64::INFINITY }])
            .collect()
    }

    fn forget(&mut self) {
        let scale = 1.0 / std::mem::replace(&mut self.row_weight, 1.0);
        self.folded.scale(scale);
        self.labels.iter_mut().for_each(|label| label.weight *= scale);
        for sums in [&mut self.sums, &mut self.squares] {
            flat_mut(sums).iter_mut().for_each(|sum| *sum *= scale);
        }
    }

    /// Moves the origin to the mean row, keeping every score of `coefficients`.
    fn recentre(&mut self, task: &Task, coefficients: &mut [f64]) {
        let weight = flat(&self.sums)[task.inputs()];
        let offset = recentre(task, &mut self.origin, &self.sums);
        self.folded.translate(task.inputs(), &offset);
        for i in 0..task.inputs() {
            let (offset, sum) = (flat(&offset)[i], &mut flat_mut(&mut self.sums)[i]);
            flat_mut(&mut self.squares)[i] -= offset * (2.0 * *sum - offset * weight);
            *sum -= offset * weight;
            coefficients[task.inputs()] += coefficients[i] * offset;
        }
    }

    #[inline(never)]
    fn refit(&mut self, task: &Task) {
        let stride = task.stride();
        let mut start = self.factor.coefficients();
        self.forget();
        if task.intercept() {
            self.recentre(task, &mut start);
        }
        let penalties = self.penalties(task);
        start
            .iter_mut()
            .zip(&penalties)
            .filter(|(_, penalty)| penalty.is_infinite())
            .for_each(|(slope, _)| *slope = 0.0);
        let mut rows = self.pool.clone();
        let mut hardest: Vec<_> = (0..self.labels.len()).collect();
        vectorized!(simd => {
            for row in rows.chunks_exact_mut(stride) {
                add_scaled(simd, row, -1.0, &self.origin);
            }
            let problem = Problem { task, folded: &self.folded, rows: &rows, labels: &self.labels, penalties };
            let (factor, point) = problem.minimise(simd, pack(&start, stride));
            self.factor = factor;
            if hardest.len() <= kept_rows(task) {
                return;
            }
            // Single precision, so that rounding does not choose among rows that tie.
            let difficulty = |&row: &usize| (self.labels[row].weight * flat(&point.misses)[row]) as f32;
            hardest.sort_by(|a, b| difficulty(b).total_cmp(&difficulty(a)));

            self.folded = problem.fold(simd, &point, &hardest.split_off(kept_rows(task)));
            self.pool = hardest.iter().flat_map(|row| &self.pool[row * stride..][..stride]).copied().collect();
            self.labels = hardest.iter().map(|&row| self.labels[row]).collect();
        });
    }

    /// The parabola around the score that the row will have once it is learned. Newton's method
    /// starts on the side of that score from which it cannot overshoot.
    #[inline(always)]
    fn parabola<S: Simd>(&self, simd: S, label: Label) -> Parabola {
        let Solved { mean, leverage } = self.work.solved;
        let (before, reach) = (label.sign * mean, leverage * label.weight);
        if reach < 0.05 {
            return Parabola::new(label, before, 0.5 + label.sign * (0.5 - self.work.probability));
        }
        let mut margin = if before >= 0.0 { before } else { (before + reach).min(0.0) };
        for _ in 0..NEWTON_STEPS {
            let miss = miss(simd, margin);
            let step = (before + reach * miss - margin) / (1.0 + reach * miss * (1.0 - miss));
            margin += step;
            if step.abs() < 0.05 {
                break;
            }
        }
        Parabola::new(label, margin, miss(simd, margin))
    }
}

impl State for Laplace {
    type Record = LaplaceRecord;

    fn store(&self, task: &Task) -> LaplaceRecord {
        LaplaceRecord {
            origin: store_row(task, &self.origin),
            sums: store_row(task, &self.sums),
            squares: store_row(task, &self.squares),
            folded: self.folded.store(task),
            pool: self.pool.chunks_exact(task.stride()).flat_map(|row| store_row(task, row)).collect(),
            signs: self.labels.iter().map(|label| label.sign).collect(),
            weights: self.labels.iter().map(|label| label.weight).collect(),
            factor: self.factor.store(task),
            rows: self.clock.rows,
            next: self.clock.next,
            row_weight: self.row_weight,
        }
    }

    fn open(task: &Task, record: LaplaceRecord) -> Option<Self> {
        let labels: Vec<_> =
            record.signs.iter().zip(&record.weights).map(|(&sign, &weight)| Label { sign, weight }).collect();
        let origin = open_row(task, &record.origin)?;
        let rows = record.pool.chunks(record.origin.len()).map(|row| open_row(task, row));
        let pool = rows.collect::<Option<Vec<_>>>().filter(|rows| rows.len() == labels.len())?.concat();
        Some(Self {
            origin,
            sums: open_row(task, &record.sums)?,
            squares: open_row(task, &record.squares)?,
            folded: Gram::open(task, &record.folded)?,
            pool,
            labels,
            factor: Factor::open(task, &record.factor)?,
            clock: Clock::open(record.rows, record.next)?,
            row_weight: record.row_weight,
            work: Work::new(task),
        })
    }
}

impl Learner for Laplace {
    type Frozen = Plane;
    type Rivals = ();
    const UNROLL: bool = true;

    fn new(task: &Task, _: Purpose) -> Self {
        let folded = Gram::new(task);
        Self {
            origin: zeros(task.stride()),
            sums: zeros(task.stride()),
            squares: zeros(task.stride()),
            factor: Factor::of(task, &folded, |_| f64::INFINITY),
            folded,
            pool: Vec::new(),
            labels: Vec::new(),
            clock: Clock::START,
            row_weight: 1.0,
            work: Work::new(task),
        }
    }

    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, task: &Task, row: Row, _: Output) -> f64 {
        self.work.solved = self.factor.solve(simd, row.x, &self.origin);
        self.work.probability = miss(simd, -self.work.solved.mean);
        task.smooth(self.work.probability)
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, task: &Task, row: Row) {
        if self.clock.rows == 0 && task.intercept() {
            flat_mut(&mut self.origin)[..task.inputs()].copy_from_slice(&flat(row.x)[..task.inputs()]);
        }
        self.row_weight *= self.work.growth;
        let label = Label { sign: 2.0 * row.y - 1.0, weight: self.row_weight };
        for (((sums, squares), x), origin) in
            self.sums.iter_mut().zip(&mut self.squares).zip(row.x).zip(&self.origin)
        {
            let centred = x.load(simd) - origin.load(simd);
            sums.increase(centred * label.weight);
            squares.increase(centred * centred * label.weight);
        }
        let parabola = self.parabola(simd, label);
        self.factor.update(simd, row.x.len(), parabola.target, parabola.curvature);
        if self.labels.len() < 2 * kept_rows(task) {
            self.pool.extend_from_slice(row.x);
            self.labels.push(label);
        } else {
            self.folded.add_row(simd, parabola.curvature, &self.factor.row()[..row.x.len()]);
        }
        if self.clock.advance(task, 1) {
            self.refit(task);
        }
    }

    fn freeze(&self, task: &Task) -> Plane {
        Plane {
            origin: self.origin.clone(),
            coefficients: pack(&self.factor.coefficients(), task.stride()),
            noise: 0.0,
        }
    }

    fn worst_loss(task: &Task, _: u64) -> Bound {
        family::worst_loss(task)
    }

    fn cost(task: &Task, rows: u64) -> f64 {
        let (size, rows) = (task.inputs() as f64 + 2.0, rows as f64);
        rows * (50.0 + 0.3 * size * size) + rows.min(100.0) * size * size * (20.0 + 0.2 * size)
    }
}
