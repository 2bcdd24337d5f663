//! What is known about the rows themselves, whatever the estimator.

use super::order::OrderWatch;
use crate::Task;
use crate::block::Block;
use crate::format::records::GroupRecord;
use crate::simd::flat;

#[derive(Clone, Copy, Default)]
pub struct Census {
    pub skipped: u64,
    pub clipped: u64,
    pub absences: bool,
    /// Tracked only when `feature_norm` is declared.
    pub largest_squared_norm: f64,
    pub(super) order: OrderWatch,
}

impl Census {
    /// Reduces `block`, which follows `seen` learned rows, to its learnable rows and counts them.
    pub fn admit(&mut self, task: &Task, seen: u64, block: &mut Block) {
        let offered = block.rows().len();
        self.clipped = self.clipped.saturating_add(block.keep_learnable(task));
        let rows = block.rows();
        self.skipped = self.skipped.saturating_add((offered - rows.len()) as u64);
        self.absences |= !block.is_complete();
        self.order.add(seen, rows.y);
        if task.estimator().feature_norm().is_some() {
            let norms = rows.iter().map(|row| flat(row.x).iter().take(task.dimension()).map(|x| x * x).sum());
            self.largest_squared_norm = norms.fold(self.largest_squared_norm, f64::max);
        }
    }

    pub fn store(&self) -> GroupRecord {
        let Self { skipped, clipped, absences, largest_squared_norm, order } = *self;
        GroupRecord {
            skipped,
            clipped,
            absences,
            largest_squared_norm,
            order: order.store(),
            ..GroupRecord::default()
        }
    }

    pub fn open(record: &GroupRecord) -> Self {
        let GroupRecord { skipped, clipped, absences, largest_squared_norm, .. } = *record;
        Self { skipped, clipped, absences, largest_squared_norm, order: OrderWatch::open(&record.order) }
    }
}
