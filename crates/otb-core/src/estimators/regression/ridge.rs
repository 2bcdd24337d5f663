//! `"auto"` for Linear and Gaussian: ridge regression on standardised features.
//!
//! Scales and penalty are chosen afresh at each checkpoint from the rows' sums of products, so
//! fitting is matrix accumulation. Between checkpoints an online run updates a square-root form.

use super::family::{Scores, finish_means};
use super::plane::Plane;
use super::records::RidgeRecord;
use super::{family, given_noise, penalty, recentre, varies};
use crate::block::{Row, Rows};
use crate::certificate::Bound;
use crate::conversion::schedule::Clock;
use crate::estimators::linear::shifted::ShiftedRegret;
use crate::learner::{Learner, Purpose, State};
use crate::linalg::{Factor, Gram, Tridiagonal, open_row, store_row};
use crate::simd::*;
use crate::{Output, Task};

/// Before this many rows, the first row is as good an origin as the mean.
const RECENTRE_FROM: u64 = 64;
/// Rows added to the sums at a time.
const BATCH: usize = 32;

#[derive(Clone)]
pub struct Ridge {
    /// Of the features and the target.
    origin: Vec<Lanes>,
    gram: Gram,
    clock: Clock,
    /// The latest row's weight. Forgetting raises it, and each checkpoint scales it back to one.
    row_weight: f64,
    tracker: Option<Tracker>,
    batch: Vec<Lanes>,
    decay: f64,
}

/// The solution of the last checkpoint, kept up to date row by row.
#[derive(Clone)]
struct Tracker {
    factor: Factor,
    /// `Ridge::origin` without the target's.
    origin: Vec<Lanes>,
    level: f64,
    noise: f64,
}

struct Solution {
    plane: Plane,
    /// What is added to each feature's sum of squares; infinite for one that does not vary.
    penalties: Vec<f64>,
}

impl Ridge {
    fn target_origin(&self, task: &Task) -> f64 {
        flat(&self.origin)[task.inputs() + 1]
    }

    /// The standard deviation to predict with, given an estimate of the squared error.
    fn noise(&self, task: &Task, squared_error: f64) -> f64 {
        // A floor that starts at the uniform law's deviation and soon stops mattering.
        let rows = self.gram.get(task.inputs(), task.inputs()).max(1.0);
        let floor = task.bounds().map_or(0.0, |bounds| bounds.width() / (12f64.sqrt() * rows * rows));
        let estimate = Some(squared_error.sqrt().max(floor)).filter(|noise| *noise > 0.0);
        given_noise(task).or(estimate).unwrap_or(f64::NAN)
    }

    #[inline(always)]
    fn solve<S: Simd>(&self, simd: S, task: &Task) -> Solution {
        let (features, target, intercept) = (task.inputs(), task.inputs() + 1, task.intercept());
        let (gram, rows) = (&self.gram, self.gram.get(features, features));
        let mut plane = Plane {
            origin: self.origin.clone(),
            coefficients: zeros(task.stride()),
            noise: self.noise(task, 0.0),
        };
        flat_mut(&mut plane.origin)[target] = 0.0;
        let mut penalties = vec![f64::INFINITY; features];
        if rows == 0.0 {
            flat_mut(&mut plane.coefficients)[features] =
                task.bounds().map_or(f64::NAN, |bounds| bounds.midpoint());
            return Solution { plane, penalties };
        }

        let (mut means, mut scales) = (zeros(task.stride()), zeros(task.stride()));
        let (mut varying, mut target_scatter) = (0.0, 0.0);
        for i in (0..features).chain([target]) {
            let sum = if intercept { gram.get(i, features) } else { 0.0 };
            flat_mut(&mut means)[i] = sum / rows;
            let scatter = gram.get(i, i) - sum * sum / rows;
            if !varies(scatter, gram.get(i, i), rows, flat(&self.origin)[i]) {
                continue;
            }
            match penalties.get_mut(i) {
                Some(penalty) => {
                    (*penalty, flat_mut(&mut scales)[i], varying) =
                        (scatter, 1.0 / scatter.sqrt(), varying + 1.0)
                }
                None => target_scatter = scatter,
            }
        }

        let mut penalty = 1.0 / rows;
        if target_scatter > 0.0 {
            let form = Tridiagonal::new(
                simd,
                self.correlations(simd, features, &means, &scales, target_scatter),
                features,
            );
            let choice = penalty::choose(simd, &form, rows, rows - f64::from(u8::from(intercept)), varying);
            penalty = choice.penalty;
            plane.noise = self.noise(task, choice.error_share * target_scatter);
            form.solve(simd, penalty, &mut plane.coefficients);
            for (slopes, scales) in plane.coefficients.iter_mut().zip(&scales) {
                slopes.store(slopes.load(simd) * scales.load(simd) * target_scatter.sqrt());
            }
        }
        let level = flat(&means)[target] - dot(simd, &plane.coefficients, &means);
        flat_mut(&mut plane.coefficients)[features] = self.target_origin(task) + level;
        penalties.iter_mut().for_each(|scatter| *scatter *= penalty);
        Solution { plane, penalties }
    }

    /// The features' correlation matrix, followed by their correlations with the target.
    #[inline(always)]
    fn correlations<S: Simd>(
        &self,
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

    fn track(&self, task: &Task) -> Tracker {
        let Solution { plane, penalties } = vectorized!(simd => self.solve(simd, task));
        let intercept = if task.intercept() { 0.0 } else { f64::INFINITY };
        let untrained = flat(&plane.coefficients)[task.inputs()];
        Tracker {
            factor: Factor::of(task, &self.gram, |i| penalties.get(i).copied().unwrap_or(intercept)),
            level: if self.clock.rows == 0 { untrained } else { self.target_origin(task) },
            origin: plane.origin,
            noise: plane.noise,
        }
    }

    /// Adds at most `BATCH` rows, none of them past the next checkpoint.
    #[inline(always)]
    fn accumulate<S: Simd>(&mut self, simd: S, task: &Task, rows: Rows) {
        let target = task.inputs() + 1;
        if self.clock.rows == 0 && task.intercept() {
            self.origin.copy_from_slice(rows.get(0).x);
            flat_mut(&mut self.origin)[target - 1..=target].copy_from_slice(&[0.0, rows.y[0]]);
        }
        if self.batch.len() < 2 * rows.x.len() {
            self.batch.resize(2 * rows.x.len(), Lanes::ZERO);
        }
        let (centred, weighted) = self.batch[..2 * rows.x.len()].split_at_mut(rows.x.len());
        for (row, centred) in rows.iter().zip(centred.chunks_exact_mut(rows.stride)) {
            for ((centred, x), origin) in centred.iter_mut().zip(row.x).zip(&self.origin) {
                centred.store(x.load(simd) - origin.load(simd));
            }
            centred[rows.stride - 1].increase(unit(target).load(simd) * row.y);
        }
        if self.decay < 1.0 {
            for (weighted, centred) in
                weighted.chunks_exact_mut(rows.stride).zip(centred.chunks_exact(rows.stride))
            {
                self.row_weight /= self.decay;
                weighted.fill(Lanes::ZERO);
                add_scaled(simd, weighted, self.row_weight, centred);
            }
        }
        self.gram.add(simd, if self.decay < 1.0 { weighted } else { centred }, centred);
        if self.clock.advance(task, rows.len()) {
            self.reach_checkpoint(task);
        }
    }

    /// Adds a row without a tracker's help, as the first row of an online run must be.
    #[inline(never)]
    fn start(&mut self, task: &Task, row: Row) {
        vectorized!(simd => self.accumulate(simd, task, Rows { x: row.x, y: &[row.y], weights: &[row.weight], stride: row.x.len() }));
    }

    #[inline(never)]
    fn reach_checkpoint(&mut self, task: &Task) {
        if self.decay < 1.0 {
            self.gram.scale(1.0 / std::mem::replace(&mut self.row_weight, 1.0));
        }
        if task.intercept() && (self.clock.rows >= RECENTRE_FROM || self.decay < 1.0) {
            let offset = recentre(task, &mut self.origin, &self.gram.row(task.inputs()));
            self.gram.translate(task.inputs(), &offset);
        }
        if self.tracker.is_some() {
            self.tracker = Some(self.track(task));
        }
    }
}

impl State for Ridge {
    type Record = RidgeRecord;

    fn store(&self, task: &Task) -> RidgeRecord {
        let (Clock { rows, next }, row_weight) = (self.clock, self.row_weight);
        RidgeRecord {
            origin: store_row(task, &self.origin),
            gram: self.gram.store(task),
            rows,
            next,
            row_weight,
        }
    }

    fn open(task: &Task, record: RidgeRecord) -> Option<Self> {
        Some(Self {
            origin: open_row(task, &record.origin)?,
            gram: Gram::open(task, &record.gram)?,
            clock: Clock::open(record.rows, record.next)?,
            row_weight: record.row_weight,
            ..Self::new(task, Purpose::Freeze)
        })
    }
}

impl Learner for Ridge {
    type Frozen = Plane;
    type Rivals = ShiftedRegret;
    const UNROLL: bool = true;

    fn new(task: &Task, purpose: Purpose) -> Self {
        let mut ridge = Self {
            origin: zeros(task.stride()),
            gram: Gram::new(task),
            clock: Clock::START,
            row_weight: 1.0,
            tracker: None,
            batch: Vec::new(),
            decay: task.decay(),
        };
        ridge.tracker = (purpose == Purpose::Online).then(|| ridge.track(task));
        ridge
    }

    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, task: &Task, row: Row, output: Output) -> f64 {
        let Some(tracker) = &mut self.tracker else {
            return f64::NAN;
        };
        let score = tracker.level + tracker.factor.solve(simd, row.x, &tracker.origin).mean;
        let score = task.clip(score);
        if score.is_nan() {
            return score;
        }
        if output == Output::Mean {
            return finish_means(task, splat(simd, score))[0];
        }
        let (values, noises) = (&[Lanes([score; 4])], &[Lanes([tracker.noise; 4])]);
        Scores { values, weights: &[*unit(0)], noises }.predict(simd, task, row.y, output)
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, task: &Task, row: Row) {
        let Some(tracker) = self.tracker.as_mut().filter(|_| self.clock.rows > 0) else {
            return self.start(task, row);
        };
        self.row_weight /= self.decay;
        tracker.factor.update(simd, row.x.len(), row.y - tracker.level, self.row_weight);
        self.gram.add_row(simd, self.row_weight, &tracker.factor.row()[..row.x.len()]);
        if self.clock.advance(task, 1) {
            self.reach_checkpoint(task);
        }
    }

    #[inline(always)]
    fn learn<S: Simd>(&mut self, simd: S, task: &Task, mut rows: Rows) {
        while rows.len() > 0 {
            let (batch, rest) =
                rows.split(self.clock.remaining().min(if self.tracker.is_some() { 1 } else { BATCH as u64 }));
            if self.tracker.is_some() {
                self.predict(simd, task, batch.get(0), Output::Mean);
                self.update(simd, task, batch.get(0));
            } else {
                self.accumulate(simd, task, batch);
            }
            rows = rest;
        }
    }

    fn freeze(&self, task: &Task) -> Plane {
        let Some(tracker) = &self.tracker else {
            return vectorized!(simd => self.solve(simd, task)).plane;
        };
        let mut coefficients = pack(&tracker.factor.coefficients(), task.stride());
        flat_mut(&mut coefficients)[task.inputs()] += tracker.level;
        Plane { origin: tracker.origin.clone(), coefficients, noise: tracker.noise }
    }

    fn worst_loss(task: &Task, _: u64) -> Bound {
        family::worst_loss(task)
    }

    fn cost(task: &Task, rows: u64) -> f64 {
        let size = task.inputs() as f64 + 2.0;
        size * size * (0.05 * rows as f64 + size) + 5.0 * rows as f64
    }
}
