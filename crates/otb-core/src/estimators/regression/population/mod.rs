//! Pools regressions: a segment's coefficients are the population's plus independent normal deviations.
//!
//! Everything here is in the population's standard units, with the intercept last.

mod estimate;
mod noise;
mod segment;

use std::any::Any;

use prost::Message;

use self::segment::{Posterior, Segment};
use super::family::Family;
use super::given_noise;
use super::plane::Plane;
use super::records::PopulationRecord;
use super::spread::Spread;
use crate::pooling::{Digest, Pooling, Predictor, Prior};
use crate::simd::*;
use crate::{Model, Task};

pub struct RandomCoefficients;

impl Pooling for RandomCoefficients {
    fn digest(&self, model: &Model) -> Option<(u32, Box<dyn Any + Send + Sync>)> {
        let segment = Segment::of(model)?;
        Some((segment.checksum(), Box::new(segment)))
    }

    fn estimate(&self, task: &Task, segments: &[&Digest]) -> Vec<u8> {
        estimate::population(task, segments).encode_to_vec()
    }

    fn open(&self, task: &Task, record: &[u8]) -> Option<Box<dyn Prior>> {
        let record = PopulationRecord::decode(record).ok()?;
        let fits = [&record.centre, &record.scales].iter().all(|list| list.len() == task.inputs() + 1)
            && [&record.mean, &record.variances].iter().all(|list| list.len() == task.dimension());
        fits.then(|| Box::new(record) as Box<dyn Prior>)
    }
}

impl Prior for PopulationRecord {
    fn shrink(&self, task: &Task, model: &Model) -> Option<(Box<dyn Predictor>, f64)> {
        let (segment, features) = (Segment::of(model)?, task.inputs());
        let mut posterior = Posterior::new(self, task, &segment, &model.task);
        posterior.converge(self);
        // Each coefficient's variance that the segment's rows leave.
        let doubts: Vec<_> = (0..task.dimension())
            .map(|j| self.variances[j] * (1.0 - posterior.determined(j)).clamp(0.0, 1.0))
            .collect();
        let doubt: f64 = doubts.iter().sum();

        let target_scale = self.scales[features];
        let (scale, noise) = if Family::of(task) == Family::Logistic {
            // A new segment's chance is the mean over segments, which is nearer to a half than the typical
            // segment's (MacKay's approximation).
            let unknown = if segment.rows > 0.0 { 0.0 } else { doubt };
            (segment.sharpness() / (1.0 + std::f64::consts::FRAC_PI_8 * unknown).sqrt(), 0.0)
        } else {
            let determined: f64 = (0..task.dimension()).map(|j| posterior.determined(j)).sum();
            let own = posterior.noise(self);
            let slopes_doubt: f64 = doubts[..features].iter().sum();
            let variance = own
                + if segment.rows > 0.0 { (own * determined + slopes_doubt) / segment.rows } else { doubt };
            (target_scale, given_noise(task).unwrap_or(target_scale.max(1e-100) * variance.sqrt()))
        };
        let (mut coefficients, mut spread) = (zeros(task.stride()), Spread::boundless(task));
        for (j, &coefficient) in posterior.coefficients.iter().enumerate() {
            flat_mut(&mut coefficients)[j] =
                coefficient * scale * if j < features { self.inverse_scale(j) } else { 1.0 };
        }
        flat_mut(&mut coefficients)[features] += self.centre[features];
        for (scatter, scale) in flat_mut(&mut spread.scatters).iter_mut().zip(&self.scales[..features]) {
            *scatter = scale * scale * self.rows;
        }
        spread.set_reach(self.rows, 0.0);
        let plane = Plane::centred(
            task,
            &pack(&self.centre[..features], task.stride()),
            coefficients,
            &spread,
            noise,
        );
        Some((Box::new(plane), doubt / self.variances.iter().sum::<f64>()))
    }
}

impl PopulationRecord {
    /// Zero for a column that does not vary.
    fn inverse_scale(&self, column: usize) -> f64 {
        if self.scales[column] > 0.0 { 1.0 / self.scales[column] } else { 0.0 }
    }
}
