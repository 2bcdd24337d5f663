//! One penalty for all the levels of a text feature, from how much they seem to differ.
//!
//! Standardising a level's column would leave a rare level all but unpenalised. Here the levels'
//! coefficients share a normal prior, whose variance is estimated as in a one-way analysis of variance.

use crate::Task;
use crate::math::linalg::Gram;
use crate::math::simd::*;

/// The variances that are tried are this many, a factor of e apart, around a natural unit.
const GRID: i32 = 14;

/// A quadratic loss, and coefficients that nearly minimise it.
pub struct Equations<'a> {
    /// The features, a one and the target, measured from `origin`.
    pub gram: &'a Gram,
    pub origin: &'a [Lanes],
    pub coefficients: &'a [f64],
}

pub fn has_levels(task: &Task) -> bool {
    !task.description.columns().levels.is_empty()
}

impl Equations<'_> {
    /// A level's total weight, and its rows' mean error without its own coefficient.
    fn standing(&self, level: usize) -> (f64, f64) {
        let (one, origin) = (self.coefficients.len() - 1, flat(self.origin)[level]);
        let with = |other: usize| self.gram.get(level, other) + origin * self.gram.get(one, other);
        let residual = with(one + 1)
            - self.coefficients.iter().enumerate().map(|(other, slope)| slope * with(other)).sum::<f64>();
        (with(one), self.coefficients[level] + residual / with(one))
    }

    /// Sets the levels' finite `penalties`. `noise` is the variance of a row of weight one, and `unit` a
    /// variance of the levels that is as likely too small as too large.
    pub fn penalise(&self, task: &Task, noise: f64, unit: f64, penalties: &mut [f64]) {
        penalise_by(task, |level| self.standing(level), noise, unit, penalties);
    }
}

fn penalise_by(
    task: &Task,
    standing: impl Fn(usize) -> (f64, f64),
    noise: f64,
    unit: f64,
    penalties: &mut [f64],
) {
    let inputs = task.description.columns().inputs.iter().enumerate();
    for (input, _) in inputs.filter(|(_, column)| column.text) {
        let terms = task.description.terms().enumerate().filter(|(_, term)| term.0 == input);
        let levels: Vec<_> = terms.map(|(at, _)| at).filter(|&at| penalties[at].is_finite()).collect();
        let standings = levels.iter().map(|&level| standing(level));
        let standings: Vec<_> =
            standings.filter(|(weight, mean)| *weight > 0.0 && mean.is_finite()).collect();
        let penalty = noise / variance(&standings, noise, unit, task.intercept());
        if penalty.is_normal() {
            levels.iter().for_each(|&level| penalties[level] = penalty);
        }
    }
}

/// The posterior geometric mean of the levels' variance, under a flat prior on variance / (variance + unit).
fn variance(standings: &[(f64, f64)], noise: f64, unit: f64, is_centred: bool) -> f64 {
    let log_posterior = |step: i32| {
        let ratio = libm::exp(step.into());
        let precisions =
            standings.iter().map(|(weight, mean)| (1.0 / (ratio * unit + noise / weight), *mean));
        let total: f64 = precisions.clone().map(|(precision, _)| precision).sum();
        let centre = precisions.clone().map(|(precision, mean)| precision * mean).sum::<f64>() / total;
        let (centre, freedom) = if is_centred { (centre, libm::log(total)) } else { (0.0, 0.0) };
        let misfit: f64 = precisions
            .map(|(precision, mean)| precision * (mean - centre).powi(2) - libm::log(precision))
            .sum();
        f64::from(step) - 2.0 * libm::log1p(ratio) - 0.5 * (misfit + freedom)
    };
    let scores: Vec<_> = (-GRID..=2 * GRID).map(log_posterior).collect();
    let best = scores.iter().copied().fold(f64::MIN, f64::max);
    let weights = scores.iter().map(|score| libm::exp(score - best));
    let mean = weights.clone().zip(-GRID..).map(|(weight, step)| weight * f64::from(step)).sum::<f64>()
        / weights.sum::<f64>();
    unit * libm::exp(mean)
}

/// As `penalise`, for dense normal equations of unit noise whose rows end with their right sides. They
/// may have had segments' own levels taken out, so a level is set beside the intercept by its precision.
pub fn penalise_effects(task: &Task, equations: &[f64], solution: &[f64], penalties: &mut [f64]) {
    let size = solution.len();
    let product = |i: usize, j: usize| equations[i * (size + 1) + j];
    let standing = |level: usize| {
        let fitted: f64 =
            solution.iter().enumerate().map(|(other, slope)| slope * product(level, other)).sum();
        (product(level, level), solution[level] + (product(level, size) - fitted) / product(level, level))
    };
    penalise_by(task, standing, 1.0, 1.0, penalties);
}
