//! What a regression's sums are relative to: an origin among the rows, and the latest row's weight.

use crate::Task;
use crate::math::linalg::Gram;
use crate::math::simd::*;

#[derive(Clone)]
pub struct Frame {
    /// Sums of squares about a nearby origin do not cancel, whatever the columns' offsets.
    pub origin: Vec<Lanes>,
    /// Forgetting raises the new rows' weight, which is cheaper than lowering that of every sum.
    pub row_weight: f64,
}

impl Frame {
    pub fn new(task: &Task) -> Self {
        Self { origin: zeros(task.stride()), row_weight: 1.0 }
    }

    /// Scales the latest row's weight back to one, and `gram` with it. Returns the factor.
    pub fn forget(&mut self, gram: &mut Gram) -> f64 {
        let scale = 1.0 / std::mem::replace(&mut self.row_weight, 1.0);
        gram.scale(scale);
        scale
    }

    /// Moves the origin to the rows' mean, given their `sums` measured from it, and `gram` with it.
    /// Returns the move.
    pub fn recentre(&mut self, task: &Task, sums: &[Lanes], gram: &mut Gram) -> Vec<Lanes> {
        let origin = &mut self.origin;
        let weight = flat(sums)[task.inputs()];
        let mut offset = zeros(origin.len());
        let columns = flat_mut(origin).iter_mut().zip(flat(sums)).zip(flat_mut(&mut offset));
        for (_, ((origin, sum), offset)) in columns.enumerate().filter(|(i, _)| *i != task.inputs()) {
            let moved = *origin + sum / weight;
            *offset = moved - std::mem::replace(origin, moved);
        }
        gram.translate(task.inputs(), &offset);
        offset
    }
}
