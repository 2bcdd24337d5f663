//! From weighted linear scores to a prediction, for each generalised linear family.

use libm::log;

use crate::certificate::{Bound, NEEDS_BOUNDS};
use crate::estimators::Gaussian;
use crate::loss::Loss;
use crate::simd::*;
use crate::{Output, Task};

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Linear,
    Logistic,
    Gaussian,
}

impl Family {
    #[inline(always)]
    pub fn of(task: &Task) -> Self {
        match task.loss {
            Loss::Squared => Self::Linear,
            Loss::LogDensity => Self::Gaussian,
            _ => Self::Logistic,
        }
    }
}

/// The largest loss of any prediction of the task's family.
pub fn worst_loss(task: &Task) -> Bound {
    if Family::of(task) == Family::Logistic {
        return Ok(task.worst_binary_loss());
    }
    if task.settings().is_some_and(Gaussian::is_two_point) {
        return Err("reference='two_point' leaves the loss unbounded, so no bound holds; use reference='uniform' with bounds.".into());
    }
    let width = task.bounds().ok_or(NEEDS_BOUNDS)?.width();
    Ok(if Family::of(task) == Family::Gaussian { log(width / task.smoothing) } else { width * width })
}

/// Linear scores for one row, with weights that sum to one.
#[derive(Clone, Copy)]
pub struct Scores<'a> {
    pub values: &'a [Lanes],
    pub weights: &'a [Lanes],
    /// A Gaussian's standard deviations, repeated if there are fewer than scores.
    pub noises: &'a [Lanes],
}

impl Scores<'_> {
    #[inline(always)]
    pub fn predict<S: Simd>(self, simd: S, task: &Task, y: f64, output: Output) -> f64 {
        let (lo, hi) = task.range();
        let kind = Family::of(task);
        if output != Output::Mean {
            return self.distribution(task, y, output);
        }
        let mut sum = splat(simd, 0.0);
        for (scores, weights) in self.values.iter().zip(self.weights) {
            let scores = scores.load(simd);
            let means = match kind {
                Family::Linear => scores.max(lo).min(hi),
                Family::Logistic => sigmoid(scores),
                _ => scores,
            };
            sum += means * weights.load(simd);
        }
        finish_means(task, total(sum), f64::INFINITY)[0]
    }
}

/// The predictions for weighted means of the components' means. A Gaussian's reference moves
/// them by at most `most_shift`.
#[inline(always)]
pub fn finish_means<S: Simd>(task: &Task, means: Vector<S>, most_shift: f64) -> Vector<S> {
    let (lo, hi) = task.range();
    match Family::of(task) {
        Family::Linear => means.max(lo).min(hi),
        Family::Logistic => task.smooth_lanes(means),
        _ => means - ((means - task.midpoint()) * task.smoothing).max(-most_shift).min(most_shift),
    }
}
