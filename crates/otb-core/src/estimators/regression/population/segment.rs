//! One segment's rows as pooling sees them, and its coefficients given the population's.

use crate::Task;
use crate::engine::pooling::checksum;
use crate::estimators::regression::families::{Label, Parabola};
use crate::estimators::regression::records::PopulationRecord;
use crate::estimators::regression::ridge::Sums;
use crate::math::linalg::{Cholesky, Gram};
use crate::math::simd::*;

const NEWTON_STEPS: usize = 50;
/// The most that one of Newton's steps moves a coefficient, so that it cannot overshoot far.
const LONGEST_STEP: f64 = 1.5;

/// In the segment's own columns: its features, a one and its target, measured from `origin`.
pub struct Segment {
    origin: Vec<f64>,
    /// The sums of products of the rows, or of the parabolas that stand for a curved family's old rows.
    products: Vec<f64>,
    pub rows: f64,
    /// The residual sum of squares of a plain least-squares fit, and its degrees of freedom.
    pub residual: (f64, f64),
    whole: Option<Box<WholeRows>>,
}

/// What a curved family adds: the rows whose parabolas are drawn afresh at each score.
pub struct WholeRows {
    pub x: Vec<Lanes>,
    pub labels: Vec<Label>,
    /// Each column's weighted sum and sum of squares over all rows, measured from the origin.
    pub sums: Vec<f64>,
    pub squares: Vec<f64>,
    pub sharpness: f64,
    pub parabola: fn(Label, f64) -> Parabola,
}

impl WholeRows {
    fn iter(&self) -> impl Iterator<Item = (&[Lanes], Label)> {
        self.x.chunks_exact(vectors(self.sums.len())).zip(self.labels.iter().copied())
    }
}

fn square(gram: &Gram, side: usize, factor: f64) -> Vec<f64> {
    (0..side * side).map(|at| factor * gram.get(at / side, at % side)).collect()
}

impl Segment {
    pub fn of_parabolas(task: &Task, origin: &[Lanes], folded: &Gram, whole: WholeRows) -> Self {
        let (side, rows) = (task.inputs() + 2, whole.sums[task.inputs()]);
        let (origin, products) = (flat(origin)[..side].into(), square(folded, side, 1.0));
        Self { origin, products, rows, residual: (0.0, 0.0), whole: Some(Box::new(whole)) }
    }

    pub fn of_squares(task: &Task, sums: Sums) -> Self {
        let side = task.inputs() + 2;
        let (rows, weight) = (sums.rows(task), sums.gram.get(side - 2, side - 2));
        let products = square(sums.gram, side, if weight > 0.0 { rows / weight } else { 0.0 });
        let (size, mut cholesky) = (task.dimension(), Cholesky::default());
        cholesky.factor(&products, side, size, |_| 0.0);
        let moments = &products[(side - 1) * side..][..size];
        let mut slopes = moments.to_vec();
        cholesky.solve(&mut slopes);
        let explained: f64 = slopes.iter().zip(moments).map(|(slope, moment)| slope * moment).sum();
        let total = products[side * side - 1];
        let residual = (
            if total - explained > 1e-10 * total { total - explained } else { 0.0 },
            (rows - cholesky.rank() as f64).max(0.0),
        );
        Self { origin: flat(sums.origin)[..side].into(), products, rows, residual, whole: None }
    }

    pub fn checksum(&self) -> u32 {
        let outcomes =
            self.whole.iter().flat_map(|whole| whole.iter()).flat_map(|(x, label)| [x[0].0[0], label.value]);
        checksum(self.origin.iter().chain(&self.products).copied().chain(outcomes))
    }

    pub fn sharpness(&self) -> f64 {
        self.whole.as_ref().map_or(1.0, |whole| whole.sharpness)
    }

    /// A column's mean, and its sum of squares about that.
    pub fn spread(&self, column: usize) -> (f64, f64) {
        let side = self.origin.len();
        let (sum, squares) = match &self.whole {
            Some(whole) => (whole.sums[column], whole.squares[column]),
            None => (self.products[column * side + side - 2], self.products[column * side + column]),
        };
        (self.origin[column] + sum / self.rows, (squares - sum * sum / self.rows).max(0.0))
    }
}

/// A standardised column as `slope` times one of the segment's own, plus `offset`.
#[derive(Clone, Copy)]
struct Column {
    own: usize,
    slope: f64,
    offset: f64,
}

pub struct Posterior<'a> {
    segment: &'a Segment,
    /// The features, the one if there is an intercept, and the target.
    columns: Vec<Column>,
    /// The sums of products of `columns`, for the loss as a parabola around `coefficients`.
    moments: Vec<f64>,
    pub coefficients: Vec<f64>,
    /// With A the data's precision, T the deviations' variances and b the target's moments, the columns
    /// of (A + T⁻¹)⁻¹ [A b].
    solved: Vec<f64>,
    cholesky: Cholesky,
}

impl<'a> Posterior<'a> {
    /// `own` is the task of the segment, and `task` the population's.
    pub fn new(prior: &PopulationRecord, task: &Task, segment: &'a Segment, own: &Task) -> Self {
        let (features, one) = (task.inputs(), own.inputs());
        let column = |(index, place): (usize, Option<usize>)| {
            let inverse = prior.inverse_scale(index);
            let offset = (place.map_or(0.0, |place| segment.origin[place]) - prior.centre[index]) * inverse;
            Column { own: place.unwrap_or(one), slope: place.map_or(0.0, |_| inverse), offset }
        };
        let mut columns: Vec<_> =
            task.description.places_in(&own.description).into_iter().enumerate().map(column).collect();
        columns.extend(task.intercept().then_some(Column { own: one, slope: 0.0, offset: 1.0 }));
        columns.push(column((features, Some(one + 1))));
        let (coefficients, cholesky) = (prior.mean.clone(), Cholesky::default());
        let mut posterior =
            Self { segment, columns, moments: Vec::new(), coefficients, solved: Vec::new(), cholesky };
        posterior.draw_parabola();
        posterior
    }

    fn size(&self) -> usize {
        self.columns.len() - 1
    }

    fn draw_parabola(&mut self) {
        let (side, size) = (self.segment.origin.len(), self.size());
        let product = |i: usize, j: usize| self.segment.products[i * side + j];
        self.moments.clear();
        for a in &self.columns {
            let with_one = a.slope * product(a.own, side - 2) + a.offset * product(side - 2, side - 2);
            let with_own = |b: &Column| a.slope * product(a.own, b.own) + a.offset * product(side - 2, b.own);
            self.moments.extend(self.columns.iter().map(|b| b.slope * with_own(b) + b.offset * with_one));
        }
        let mut row = vec![0.0; size + 1];
        let Some(whole) = &self.segment.whole else { return };
        for (x, label) in whole.iter() {
            for (value, column) in row.iter_mut().zip(&self.columns[..size]) {
                *value =
                    column.slope * (flat(x)[column.own] - self.segment.origin[column.own]) + column.offset;
            }
            let score: f64 =
                row.iter().zip(&self.coefficients).map(|(value, coefficient)| value * coefficient).sum();
            let Parabola { curvature, target } = (whole.parabola)(label, score);
            row[size] = target;
            for (line, left) in self.moments.chunks_exact_mut(size + 1).zip(&row) {
                let factor = curvature * left;
                line.iter_mut().zip(&row).for_each(|(entry, right)| *entry += factor * right);
            }
        }
    }

    /// The variance of this segment's noise.
    pub fn noise(&self, prior: &PopulationRecord) -> f64 {
        prior.noise * super::noise::relative(prior, self.segment.residual)
    }

    /// Moves the coefficients to the posterior mode of the parabola, and returns the largest change.
    pub fn step(&mut self, prior: &PopulationRecord) -> f64 {
        let (size, noise) = (self.size(), self.noise(prior));
        self.cholesky.factor(&self.moments, size + 1, size, |j| noise / prior.variances[j]);
        self.solved.clear();
        self.moments.chunks_exact(size + 1).for_each(|line| self.solved.extend_from_slice(&line[..size]));
        self.solved.chunks_exact_mut(size).for_each(|column| self.cholesky.solve(column));
        let change = |j: usize| prior.mean[j] + self.deviation(prior, j) - self.coefficients[j];
        let changes: Vec<_> = (0..size).map(change).collect();
        let largest = changes.iter().fold(0.0, |largest, change| change.abs().max(largest));
        let share = if self.segment.whole.is_some() { (LONGEST_STEP / largest).min(1.0) } else { 1.0 };
        self.coefficients
            .iter_mut()
            .zip(changes)
            .for_each(|(coefficient, change)| *coefficient += share * change);
        if self.segment.whole.is_none() {
            return 0.0;
        }
        self.draw_parabola();
        largest
    }

    pub fn converge(&mut self, prior: &PopulationRecord) {
        for _ in 0..NEWTON_STEPS {
            if self.step(prior) < 1e-6 {
                break;
            }
        }
    }

    /// The entry in row `j` of the solved `column`; the last column is the target's.
    pub fn solved(&self, j: usize, column: usize) -> f64 {
        self.solved[column * self.size() + j]
    }

    /// The posterior mean of coefficient `j`'s distance from the population's.
    pub fn deviation(&self, prior: &PopulationRecord, j: usize) -> f64 {
        let explained: f64 = prior.mean.iter().enumerate().map(|(k, mean)| self.solved(j, k) * mean).sum();
        self.solved(j, self.size()) - explained
    }

    /// The share of that distance's variance that the rows remove.
    pub fn determined(&self, j: usize) -> f64 {
        self.solved(j, j)
    }

    /// The sum of the squared errors of the coefficients.
    pub fn squared_errors(&self) -> f64 {
        let weights = || self.coefficients.iter().copied().chain([-1.0]);
        let line = |(line, left): (&[f64], f64)| {
            left * line.iter().zip(weights()).map(|(entry, right)| entry * right).sum::<f64>()
        };
        self.moments.chunks_exact(self.size() + 1).zip(weights()).map(line).sum::<f64>().max(0.0)
    }
}
