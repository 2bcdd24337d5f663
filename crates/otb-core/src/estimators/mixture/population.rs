//! Gives a segment with no rows the others' mean weights. A blend with rows of its own keeps its weights.

use std::any::Any;

use prost::Message;

use super::records::WeightsRecord;
use super::weights::{Weights, normalise};
use crate::engine::learner::State;
use crate::engine::pooling::{Digest, Pooling, Predictor, Prior, checksum};
use crate::{Model, Task};

pub struct MeanWeights;

impl Pooling for MeanWeights {
    fn digest(&self, model: &Model) -> Option<(u32, Box<dyn Any + Send + Sync>)> {
        let mut weights = model.fit.parameters(&model.task);
        // A segment counts by the root of its rows, so that neither one long one nor many short ones decide.
        weights.iter_mut().for_each(|weight| *weight *= (model.fit.rows() as f64).sqrt());
        Some((checksum(weights.iter().copied()), Box::new(weights)))
    }

    fn estimate(&self, task: &Task, segments: &[&Digest]) -> Vec<u8> {
        let mut weights = vec![0.0; task.inputs()];
        for (segment, own) in
            segments.iter().filter_map(|segment| Some((segment, segment.own::<Vec<f64>>()?)))
        {
            for (weight, place) in
                weights.iter_mut().zip(task.description.places_in(&segment.task.description))
            {
                *weight += place.map_or(0.0, |place| own[place]);
            }
        }
        normalise(&mut weights);
        WeightsRecord { weights }.encode_to_vec()
    }

    fn open(&self, task: &Task, record: &[u8]) -> Option<Box<dyn Prior>> {
        Some(Box::new(Weights::open(task, WeightsRecord::decode(record).ok()?)?))
    }

    fn shrinks_all(&self) -> bool {
        false
    }
}

impl Prior for Weights {
    fn shrink(&self, _: &Task, model: &Model) -> Option<(Box<dyn Predictor>, f64)> {
        (model.fit.rows() == 0).then(|| (Box::new(self.clone()) as Box<dyn Predictor>, 1.0))
    }
}
