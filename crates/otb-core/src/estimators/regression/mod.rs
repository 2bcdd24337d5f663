//! Learners whose prediction is a function of a linear score: Linear, Logistic and Gaussian.

pub mod family;
mod moves;
pub mod plane;
pub mod population;
pub mod records;
mod ridge;
mod sampler;
pub mod settings;
pub mod spread;

pub use ridge::{Ridge, windows};
pub use sampler::Sampler;

use self::settings::Regression;
use super::{Gaussian, Linear, Logistic};
use crate::Task;
use crate::simd::*;

fn shared(task: &Task) -> Option<&Regression> {
    let linear = task.settings::<Linear>().map(|linear| &linear.shared);
    linear
        .or_else(|| task.settings::<Logistic>().map(|logistic| &logistic.shared))
        .or_else(|| task.settings::<Gaussian>().map(|gaussian| &gaussian.shared))
}

/// The paper's b, which the methods that call this require.
pub fn radius(task: &Task) -> f64 {
    shared(task).and_then(|shared| shared.radius).unwrap_or(1.0)
}

pub fn given_noise(task: &Task) -> Option<f64> {
    task.settings::<Gaussian>()?.noise
}

/// The paper's l.
#[inline(always)]
pub fn half_width(task: &Task) -> f64 {
    task.bounds().map_or(1.0, |bounds| 0.5 * bounds.width())
}

/// Moves `origin` to the rows' mean, given their `sums` measured from it, and returns the move.
/// Sums of squares about a nearby origin do not cancel, whatever the columns' offsets.
pub fn recentre(task: &Task, origin: &mut [Lanes], sums: &[Lanes]) -> Vec<Lanes> {
    let weight = flat(sums)[task.inputs()];
    let mut offset = zeros(origin.len());
    let columns = flat_mut(origin).iter_mut().zip(flat(sums)).zip(flat_mut(&mut offset));
    for (_, ((origin, sum), offset)) in columns.enumerate().filter(|(i, _)| *i != task.inputs()) {
        let moved = *origin + sum / weight;
        *offset = moved - std::mem::replace(origin, moved);
    }
    offset
}
