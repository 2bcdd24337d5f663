//! `"auto"` for Logistic: the posterior mode under a unit normal prior on standardised slopes.
//!
//! Each row's loss is replaced by a parabola around its score, which makes an update O(d²). A
//! parabola drawn early can be far off, above all on separable data, so a bounded pool of rows is
//! kept whole and redrawn by Newton's method at each checkpoint.

use super::sharpness::Sharpness;
use crate::block::{Row, Rows};
use crate::certificate::Bound;
use crate::conversion::schedule::Clock;
use crate::estimators::regression::plane::Plane;
use crate::estimators::regression::records::LaplaceRecord;
use crate::estimators::regression::spread::{Spread, resolution};
use crate::estimators::regression::{family, recentre};
use crate::learner::{Frozen, Learner, Purpose, State};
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
    spread: Spread,
    sharpness: Sharpness,
    work: Work,
}

#[derive(Clone, Default)]
struct Work {
    growth: f64,
    solved: Solved,
    /// Before it is sharpened, and after.
    probability: f64,
    sharpened: f64,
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
    /// Notes the features' spread, and returns their penalties.
    fn tune(&mut self, task: &Task) -> Vec<f64> {
        let (intercept, weight) = (task.intercept(), flat(&self.sums)[task.inputs()]);
        let rows = (self.clock.rows as f64).min(1.0 / (1.0 - task.decay()));
        self.spread = Spread::boundless(task);
        self.spread.set_reach(rows, 0.0);
        self.spread.reach *= rows / weight;
        let variance = |i: usize| {
            let (sum, squares) = (if intercept { flat(&self.sums)[i] } else { 0.0 }, flat(&self.squares)[i]);
            let (scatter, least) =
                (squares - sum * sum / weight, resolution(squares, weight, flat(&self.origin)[i]));
            flat_mut(&mut self.spread.scatters)[i] = if scatter > least { scatter } else { 4.0 * least };
            if scatter > least { scatter / weight } else { f64::INFINITY }
        };
        (0..task.inputs())
            .map(variance)
            .chain([if intercept { LEVEL_PRECISION } else { f64::INFINITY }])
            .collect()
    }

    /// Adds one outcome for the row last solved for.
    #[inline(always)]
    fn add<S: Simd>(&mut self, simd: S, task: &Task, x: &[Lanes], label: Label) {
        let parabola = self.parabola(simd, label);
        self.factor.update(simd, x.len(), parabola.target, parabola.curvature);
        if self.labels.len() < 2 * kept_rows(task) {
            self.pool.extend_from_slice(x);
            self.labels.push(label);
        } else {
            self.folded.add_row(simd, parabola.curvature, &self.factor.row()[..x.len()]);
        }
    }

    /// A proportion is two rows, one of each outcome.
    #[inline(never)]
    fn add_proportion(&mut self, task: &Task, row: Row, weight: f64) {
        vectorized!(simd => for (sign, share) in [(1.0, row.y), (-1.0, 1.0 - row.y)] {
            self.solve(simd, row.x);
            self.add(simd, task, row.x, Label { sign, weight: (weight * share).max(1e-100) });
        });
    }

    #[inline(always)]
    fn solve<S: Simd>(&mut self, simd: S, x: &[Lanes]) {
        self.work.solved = self.factor.solve(simd, x, &self.origin);
        let probabilities =
            sigmoid(Lanes([1.0, self.sharpness.factor, 0.0, 0.0]).load(simd) * self.work.solved.mean);
        (self.work.probability, self.work.sharpened) = (probabilities[0], probabilities[1]);
    }

    #[cold]
    fn predict_far_row(&self, task: &Task, row: Row) -> f64 {
        let mut out = [0.0];
        self.predict_as_it_stands(
            task,
            Rows { x: row.x, y: &[row.y], weights: &[], stride: row.x.len() },
            Output::Mean,
            &mut out,
        );
        out[0]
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
        let penalties = self.tune(task);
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

/// What pooling reads.
impl Laplace {
    pub fn origin(&self) -> &[Lanes] {
        &self.origin
    }

    pub fn folded(&self) -> &Gram {
        &self.folded
    }

    /// A column's weighted sum and sum of squares, measured from the origin.
    pub fn totals(&self, column: usize) -> (f64, f64) {
        (flat(&self.sums)[column], flat(&self.squares)[column])
    }

    /// The rows that are kept whole, with their signs and weights.
    pub fn whole_rows(&self) -> impl Iterator<Item = (&[Lanes], f64, f64)> {
        self.pool
            .chunks_exact(self.origin.len())
            .zip(&self.labels)
            .map(|(x, label)| (x, label.sign, label.weight))
    }

    pub fn sharpness(&self) -> f64 {
        self.sharpness.factor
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
            spread: Some(self.spread.store(task)),
            sharpness: self.sharpness.store(),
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
            spread: record
                .spread
                .map_or(Some(Spread::boundless(task)), |spread| Spread::open(task, spread))?,
            sharpness: Sharpness::open(&record.sharpness),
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
            spread: Spread::boundless(task),
            sharpness: Sharpness::NONE,
            work: Work::new(task),
        }
    }

    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, task: &Task, row: Row, _: Output) -> f64 {
        self.solve(simd, row.x);
        if self.spread.is_passed(simd, &self.factor.row()[..row.x.len()], 1.0 / self.spread.reach) {
            return self.predict_far_row(task, row);
        }
        task.smooth(self.work.sharpened)
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, task: &Task, row: Row) {
        if self.clock.rows == 0 && task.intercept() {
            flat_mut(&mut self.origin)[..task.inputs()].copy_from_slice(&flat(row.x)[..task.inputs()]);
        }
        self.row_weight *= self.work.growth;
        let weight = self.row_weight * row.weight;
        for (((sums, squares), x), origin) in
            self.sums.iter_mut().zip(&mut self.squares).zip(row.x).zip(&self.origin)
        {
            let centred = x.load(simd) - origin.load(simd);
            sums.increase(centred * weight);
            squares.increase(centred * centred * weight);
        }
        // A row that doubles a feature's scatter, as one does where it starts to vary, outdates the penalties.
        let is_outdated = self.spread.is_passed(simd, &self.factor.row()[..row.x.len()], weight);
        if !is_outdated && self.clock.rows > 2 * kept_rows(task) as u64 {
            let mean_weight = flat(&self.sums)[task.inputs()] / self.clock.rows as f64;
            self.sharpness.add(
                self.work.solved.mean,
                self.work.sharpened,
                row.y,
                row.weight / mean_weight.max(1.0),
            );
        }
        if row.y == 0.0 || row.y == 1.0 {
            self.add(simd, task, row.x, Label { sign: 2.0 * row.y - 1.0, weight });
        } else {
            self.add_proportion(task, row, weight);
        }
        let is_checkpoint = self.clock.advance(task, 1);
        if is_checkpoint {
            self.sharpness.settle();
        }
        if is_checkpoint || is_outdated {
            self.refit(task);
        }
    }

    fn predict_as_it_stands(&self, task: &Task, rows: Rows, output: Output, out: &mut [f64]) {
        Plane::predict(task, &[(1.0, &self.freeze(task))], rows, output, out);
    }

    fn freeze(&self, task: &Task) -> Plane {
        let coefficients: Vec<_> =
            self.factor.coefficients().iter().map(|each| each * self.sharpness.factor).collect();
        Plane::centred(task, &self.origin, pack(&coefficients, task.stride()), &self.spread, 0.0)
    }

    fn lags(&self, task: &Task, copies: &[(f64, &Plane)]) -> bool {
        let [average, own] = [Plane::mean(task, copies), self.freeze(task)]
            .map(|plane| plane.coefficients_at(task, &self.origin));
        let gap: Vec<_> =
            average.iter().zip(own).map(|(average, own)| (average - own) / self.sharpness.factor).collect();
        // Twice the nats that the average loses on the rows so far. Chance gives about one for each coefficient.
        let lost = self.factor.squared_length(&gap);
        lost > (4.0 * (task.dimension() + 2) as f64).max(0.02 * flat(&self.sums)[task.inputs()])
    }

    fn worst_loss(task: &Task, _: u64) -> Bound {
        family::worst_loss(task)
    }

    fn cost(task: &Task, rows: u64) -> f64 {
        let (size, rows) = (task.inputs() as f64 + 2.0, rows as f64);
        rows * (50.0 + 0.3 * size * size) + rows.min(100.0) * size * size * (20.0 + 0.2 * size)
    }
}
