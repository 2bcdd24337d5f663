//! Learners whose prediction is a function of a linear score: Linear, Logistic, Poisson and Gaussian.

mod density;
mod families;
mod frame;
pub mod gaussian;
mod laplace;
mod levels;
pub mod linear;
pub mod logistic;
mod plane;
pub mod poisson;
mod population;
pub mod records;
mod ridge;
mod sampler;
mod settings;
mod shifted;
mod spread;
mod vaw;

use self::settings::Regression;
use super::{Gaussian, Linear, Logistic, Poisson};
use crate::Task;

fn shared(task: &Task) -> Option<&Regression> {
    let linear = task.settings::<Linear>().map(|linear| &linear.shared);
    linear
        .or_else(|| task.settings::<Logistic>().map(|logistic| &logistic.shared))
        .or_else(|| task.settings::<Gaussian>().map(|gaussian| &gaussian.shared))
        .or_else(|| task.settings::<Poisson>().map(|poisson| &poisson.shared))
}

/// The paper's b, which the methods that call this require.
pub fn radius(task: &Task) -> f64 {
    shared(task).and_then(|shared| shared.radius).unwrap_or(1.0)
}

pub fn given_penalty(task: &Task) -> Option<f64> {
    shared(task)?.penalty
}

pub fn given_noise(task: &Task) -> Option<f64> {
    task.settings::<Gaussian>()?.noise
}

/// The paper's l.
#[inline(always)]
pub fn half_width(task: &Task) -> f64 {
    task.bounds().map_or(1.0, |bounds| 0.5 * bounds.width())
}
