//! The probability that a binary target is one.

pub(crate) mod laplace;
mod sharpness;

use serde::{Deserialize, Serialize};

use super::regression::Sampler;
use super::regression::settings::*;
use crate::arguments::*;
use crate::conversion::Conversions;
use crate::loss::Loss;
use crate::{Estimator, Result, Task};

choices! {
    /// A penalised fit on standardised features, or the paper's estimator.
    Method { Auto = "auto", Ewa = "ewa" }
}

/// Logistic regression on a target of zeros and ones.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Logistic {
    method: Method,
    smoothing: Option<f64>,
    #[serde(flatten)]
    pub(super) shared: Regression,
    #[serde(flatten)]
    common: Common,
}

impl Logistic {
    shared_setters!();
    regression_setters!();
    setters! {
        method: Method => method;
        /// The share of ½ in each probability.
        smoothing: f64 => smoothing;
    }
}

impl Estimator for Logistic {
    regression_answers!();

    fn kind(&self) -> &'static str {
        "Logistic"
    }

    fn check_settings(&self) -> Result<()> {
        self.shared.check(&self.common, self.samples().then_some(self.method), self.samples())?;
        check_smoothing(self.smoothing)?;
        check_needs(
            "Logistic with method='ewa'",
            &[(self.samples() && self.shared.radius.is_none(), NEEDS_RADIUS)],
        )
    }

    fn averages(&self) -> &'static [Average] {
        averages(self.samples(), !self.common.weighted)
    }

    fn needs_horizon(&self) -> Option<&'static str> {
        (self.samples() && self.smoothing.is_none()).then_some("horizon= or smoothing=")
    }

    fn scoring(&self, task: &Task) -> Result<(Loss, f64)> {
        Ok((Loss::binary(task), task.smoothing_for(self.smoothing, task.dimension())))
    }

    fn conversions(&self) -> Conversions {
        match self.method {
            Method::Auto => Conversions::checkpointed::<laplace::Laplace>(),
            Method::Ewa => Conversions::averaged::<Sampler>(),
        }
    }
}
