//! Pools regressions: a segment's coefficients are the population's plus independent normal deviations.
//!
//! Everything here is in the population's standard units, with the intercept last.

mod estimate;
mod noise;
mod segment;

use std::any::Any;
use std::marker::PhantomData;

use prost::Message;

use self::segment::Posterior;
pub use self::segment::{Segment, WholeRows};
use super::families::Family;
use super::given_noise;
use super::plane::{Linked, Plane};
use super::records::PopulationRecord;
use super::spread::Spread;
use crate::engine::pooling::{Digest, Pooling, Predictor, Prior};
use crate::math::simd::*;
use crate::{Model, Task};

/// A learner whose rows can be summed up for pooling.
pub trait Poolable: Any + Send + Sync {
    type Family: Family;

    fn segment(&self, task: &Task) -> Segment;
}

fn segment_of<L: Poolable>(model: &Model) -> Option<Segment> {
    Some(model.fit.learner().downcast_ref::<L>()?.segment(&model.task))
}

pub struct RandomCoefficients<L>(pub PhantomData<L>);

struct Population<L>(PopulationRecord, PhantomData<L>);

impl<L: Poolable> Pooling for RandomCoefficients<L> {
    fn digest(&self, model: &Model) -> Option<(u32, Box<dyn Any + Send + Sync>)> {
        let segment = segment_of::<L>(model)?;
        Some((segment.checksum(), Box::new(segment)))
    }

    fn estimate(&self, task: &Task, segments: &[&Digest]) -> Vec<u8> {
        estimate::population(task, L::Family::IS_AFFINE, segments).encode_to_vec()
    }

    fn open(&self, task: &Task, record: &[u8]) -> Option<Box<dyn Prior>> {
        let record = PopulationRecord::decode(record).ok()?;
        let fits = [&record.centre, &record.scales].iter().all(|list| list.len() == task.inputs() + 1)
            && [&record.mean, &record.variances].iter().all(|list| list.len() == task.dimension());
        fits.then(|| Box::new(Population::<L>(record, PhantomData)) as Box<dyn Prior>)
    }
}

impl<L: Poolable> Prior for Population<L> {
    fn shrink(&self, task: &Task, model: &Model) -> Option<(Box<dyn Predictor>, f64)> {
        let prior = &self.0;
        let (segment, features) = (segment_of::<L>(model)?, task.inputs());
        let mut posterior = Posterior::new(prior, task, &segment, &model.task);
        posterior.converge(prior);
        // Each coefficient's variance that the segment's rows leave.
        let doubts: Vec<_> = (0..task.dimension())
            .map(|j| prior.variances[j] * (1.0 - posterior.determined(j)).clamp(0.0, 1.0))
            .collect();
        let doubt: f64 = doubts.iter().sum();

        let target_scale = prior.scales[features];
        let (scale, noise) = if !L::Family::IS_AFFINE {
            let unknown = if segment.rows > 0.0 { 0.0 } else { doubt };
            (segment.sharpness() / L::Family::attenuation(unknown), 0.0)
        } else {
            let determined: f64 = (0..task.dimension()).map(|j| posterior.determined(j)).sum();
            let own = posterior.noise(prior);
            let slopes_doubt: f64 = doubts[..features].iter().sum();
            let variance = own
                + if segment.rows > 0.0 { (own * determined + slopes_doubt) / segment.rows } else { doubt };
            (target_scale, given_noise(task).unwrap_or(target_scale.max(1e-100) * variance.sqrt()))
        };
        let (mut coefficients, mut spread) = (zeros(task.stride()), Spread::boundless(task));
        for (j, &coefficient) in posterior.coefficients.iter().enumerate() {
            flat_mut(&mut coefficients)[j] =
                coefficient * scale * if j < features { prior.inverse_scale(j) } else { 1.0 };
        }
        flat_mut(&mut coefficients)[features] += prior.centre[features];
        for (scatter, scale) in flat_mut(&mut spread.scatters).iter_mut().zip(&prior.scales[..features]) {
            *scatter = scale * scale * prior.rows;
        }
        spread.set_reach(prior.rows, 0.0);
        let plane = Plane::centred(
            task,
            &pack(&prior.centre[..features], task.stride()),
            coefficients,
            &spread,
            noise,
        );
        Some((Box::new(Linked::<L::Family>::from(plane)), doubt / prior.variances.iter().sum::<f64>()))
    }
}

impl PopulationRecord {
    /// Zero for a column that does not vary.
    fn inverse_scale(&self, column: usize) -> f64 {
        if self.scales[column] > 0.0 { 1.0 / self.scales[column] } else { 0.0 }
    }
}
