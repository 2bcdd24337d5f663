//! Prediction intervals around any forecast, from its past errors.

mod calibrator;
mod histogram;

use serde::{Deserialize, Serialize};

use self::calibrator::Calibrator;
use crate::engine::conversion::Conversions;
use crate::engine::verbs::{Delay, Runner};
use crate::error::require;
use crate::math::loss::Loss;
use crate::spec::arguments::*;
use crate::{
    Columns, Estimator, Inputs, Model, Output, Prediction, Result, Summary, Table, Task, Value, Values,
};

choices! {
    /// Adaptive conformal inference for a series, or split conformal prediction for independent rows.
    Method { Auto = "auto", Split = "split" }
}

/// An interval around its one input. Its learner predicts the interval's radius.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Interval {
    level: f64,
    method: Method,
    #[serde(flatten)]
    common: Common,
}

impl Default for Interval {
    fn default() -> Self {
        Self { level: 0.9, method: Method::Auto, common: Common::default() }
    }
}

impl Interval {
    setters! {
        /// The share of targets to cover.
        level: f64 => level;
        method: Method => method;
    }
}

impl Estimator for Interval {
    fn kind(&self) -> &'static str {
        "Interval"
    }

    fn common(&self) -> &Common {
        &self.common
    }

    fn inputs(&self) -> Inputs {
        Inputs::Roles { forecasts: 1 }
    }

    fn prediction(&self) -> Prediction {
        Prediction::Pair(["lower", "upper"])
    }

    fn check_settings(&self) -> Result<()> {
        require!(
            self.common.half_life.is_none() && !self.common.weighted,
            "an Interval counts each row once; leave half_life and sample_weight out"
        );
        check_level("level", self.level)
    }

    fn bind(&self, columns: &mut Columns, _: &mut serde_json::Map<String, serde_json::Value>) -> Result<()> {
        require!(columns.inputs.len() == 1, "forecast matches {} columns; name one", columns.inputs.len());
        Ok(())
    }

    fn scoring(&self, _: &Task) -> Result<(Loss, f64)> {
        Ok((Loss::Pinball { under: 1.0, over: 1.0 }, 0.0))
    }

    fn conversions(&self) -> Conversions {
        Conversions::last::<Calibrator>()
    }

    fn pair(&self, table: &Table, radii: Vec<f64>) -> [Vec<f64>; 2] {
        [-1.0, 1.0].map(|sign| {
            table
                .input(0, 0..table.len())
                .zip(&radii)
                .map(|(forecast, radius)| forecast + sign * radius)
                .collect()
        })
    }

    fn summarise(&self, model: Option<&Model>, delta: f64) -> Summary {
        let calibrator = model.and_then(|model| model.fit.learner().downcast_ref::<Calibrator>());
        let width = calibrator.map(|calibrator| 2.0 * calibrator.radius()).filter(|width| !width.is_nan());
        let mut bound = calibrator.and_then(|calibrator| calibrator.coverage_bound(delta));
        let mut note = model.filter(|_| width.is_none()).map(|_| {
            format!(
                "Too few rows: an interval at level {} needs {}.",
                self.level,
                calibrator::rows_needed(self.level)
            )
        });
        if let Some(model) = model.filter(|_| self.method == Method::Split && note.is_none()) {
            let doubt = &model.task.description.columns().doubt;
            bound = bound.filter(|_| doubt.is_none());
            note = doubt.clone().or_else(|| {
                let warning = "coverage_bound assumes independent rows, but the errors drift or depend on each other; use method='auto'.";
                calibrator.filter(|calibrator| calibrator.is_dependent()).map(|_| warning.into())
            });
        }
        let (rows, skipped) = model.map(Model::counts).unzip();
        Summary(vec![
            ("n", Value::Count(rows)),
            ("skipped", Value::Count(skipped)),
            ("coverage", Value::Number(calibrator.and_then(Calibrator::coverage))),
            ("width", Value::Number(width)),
            ("coverage_bound", Value::Number(bound)),
            ("note", Value::Text(note)),
        ])
    }

    fn path(&self, task: &Task, table: &Table, delay: &Delay, _: f64) -> Result<Vec<(String, Values)>> {
        let radii = Runner::online(task.clone()).run_all(table, delay, Output::Mean)?;
        Ok(vec![("radius".into(), Values::Numbers(radii))])
    }
}
