//! The settings that the three regressions share.

use serde::{Deserialize, Serialize};

use crate::certificate::{self, Census, Findings};
use crate::error::require;
use crate::spec::arguments::*;
use crate::{Model, Result, Summary, Task, limits};

pub const NEEDS_RADIUS: &str = "radius=, the largest norm of the coefficients to compete with";
pub const NEEDS_NORMS: &str = "To compare with the best linear model, declare radius and feature_norm.";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Regression {
    pub radius: Option<f64>,
    pub feature_norm: Option<f64>,
    pub intercept: bool,
    pub particles: Option<u32>,
}

impl Default for Regression {
    fn default() -> Self {
        Self { radius: None, feature_norm: None, intercept: true, particles: None }
    }
}

/// The builder methods for a field `shared`.
macro_rules! regression_setters {
    () => {
        $crate::spec::arguments::setters! {
            /// The largest norm of the coefficients to compete with.
            radius: f64 => shared.radius;
            /// The largest norm of a row, intercept included.
            feature_norm: f64 => shared.feature_norm;
            /// Whether to add a constant feature.
            intercept: bool => shared.intercept;
            /// The size of the sampled method's sample.
            particles: u32 => shared.particles;
        }
    };
}
pub(crate) use regression_setters;

/// The answers to [`crate::Estimator`] that follow from the fields `method`, `shared` and `common`,
/// given the learner of `"auto"`.
macro_rules! regression_answers {
    ($auto:ty) => {
        fn common(&self) -> &Common {
            &self.common
        }

        fn inputs(&self) -> $crate::Inputs {
            $crate::Inputs::Features { intercept: self.shared.intercept }
        }

        fn samples(&self) -> bool {
            self.method == Method::Ewa
        }

        fn grows(&self) -> bool {
            self.method == Method::Auto
        }

        fn feature_norm(&self) -> Option<f64> {
            self.shared.feature_norm
        }

        fn pooling(&self) -> Option<&'static dyn $crate::engine::pooling::Pooling> {
            self.grows().then_some(&$crate::estimators::regression::population::RandomCoefficients::<$auto>(
                std::marker::PhantomData,
            ))
        }

        fn summarise(&self, model: Option<&$crate::Model>, delta: f64) -> $crate::Summary {
            $crate::estimators::regression::settings::summarise(model, delta)
        }
    };
}
pub(crate) use regression_answers;

impl Regression {
    /// `method` is `None` for `"auto"`.
    pub fn check(
        &self,
        common: &Common,
        method: Option<impl std::fmt::Display>,
        samples: bool,
    ) -> Result<()> {
        method.map_or(Ok(()), |method| common.check_published(method, false))?;
        require!(self.particles.is_none() || samples, "only method='ewa' samples; leave particles out");
        check_scale("radius", self.radius)?;
        check_scale("feature_norm", self.feature_norm)?;
        check_between("particles", self.particles.map(f64::from), 16.0, limits::PARTICLES.into())
    }
}

/// The ways to average a published method, or `"auto"` with or without a bound to be had from it.
pub fn averages(is_published: bool, is_bounded: bool) -> &'static [Average] {
    match (is_published, is_bounded) {
        (true, _) => &[Average::All, Average::Checkpoints, Average::Last],
        (false, true) => &[Average::Checkpoints, Average::Last],
        (false, false) => &[Average::Last, Average::Checkpoints],
    }
}

pub fn summarise(model: Option<&Model>, delta: f64) -> Summary {
    certificate::summarise(
        model,
        delta,
        "coefficients",
        &["effective_sample_size", "acceptance_rate"],
        review,
    )
}

fn review(task: &Task, census: &Census, findings: &mut Findings) {
    let norm = census.largest_squared_norm.sqrt();
    if let Some(declared) = task.estimator().feature_norm().filter(|declared| norm > declared * (1.0 + 1e-12))
    {
        let reason = format!(
            "A row has norm {norm:?}, intercept included, above feature_norm={declared:?}; raise it to compare with the best model."
        );
        for bound in [&mut findings.excess_bound, &mut findings.a_priori_bound] {
            *bound = bound.clone().and(Err(reason.clone().into()));
        }
    }
}
