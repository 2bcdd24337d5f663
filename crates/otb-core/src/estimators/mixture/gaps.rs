//! The iterates' losses beside each expert's.

use super::records::GapsRecord;
use crate::Task;
use crate::block::Rows;
use crate::certificate::{Bound, Findings, Losses, Rivals, bernstein_slack};
use crate::learner::State;
use crate::simd::*;

/// For each four experts, sums over rows: of the iterate's loss minus theirs, of its square, and of
/// the rows they were present on.
pub struct Gaps(Vec<[Lanes; 3]>);

impl Gaps {
    fn experts(&self, task: &Task) -> impl Iterator<Item = [f64; 3]> {
        (0..task.inputs()).map(|expert| self.0[expert / 4].map(|sums| sums.0[expert % 4]))
    }

    fn excess_bound(&self, task: &Task, rows: u64, worst_loss: f64, delta: f64) -> f64 {
        // The best expert is not random, so the largest of the bounds needs no union.
        let bounds = self
            .experts(task)
            .map(|[sum, squares, _]| sum + bernstein_slack(squares, worst_loss, rows, delta));
        // Smoothing an expert raises its log loss by at most this.
        (bounds.fold(f64::NEG_INFINITY, f64::max) / rows as f64 - libm::log1p(-task.smoothing))
            .min(worst_loss)
    }
}

impl State for Gaps {
    type Record = GapsRecord;

    fn store(&self, task: &Task) -> GapsRecord {
        let [sums, squares, present] = unzip(&self.0, task.inputs());
        GapsRecord { sums, squares, present }
    }

    fn open(task: &Task, record: GapsRecord) -> Option<Self> {
        zip([&record.sums, &record.squares, &record.present], task.inputs()).map(Self)
    }
}

impl Rivals for Gaps {
    fn new(task: &Task) -> Self {
        Self(vec![Default::default(); task.stride()])
    }

    fn score(&mut self, task: &Task, rows: Rows, _: &[f64], losses: &[f64]) {
        vectorized!(simd => for (vector, kept) in self.0.iter_mut().enumerate() {
            let [mut sum, mut squares, mut present] = *kept;
            for (row, &loss) in rows.iter().zip(losses) {
                let experts = row.x[vector].load(simd);
                let theirs = task.loss.of(task.smooth_lanes(experts), splat(simd, row.y));
                let gap = where_present(experts, (splat(simd, loss) - theirs) * row.weight);
                sum.increase(gap);
                squares.increase(gap * gap);
                present.increase(where_present(experts, splat(simd, 1.0)));
            }
            *kept = [sum, squares, present];
        });
    }

    fn merge(&mut self, other: &Self) {
        let sums = flat_mut(self.0.as_flattened_mut()).iter_mut();
        sums.zip(flat(other.0.as_flattened())).for_each(|(sum, other)| *sum += other);
    }

    fn compare(&self, task: &Task, losses: &Losses, worst_loss: &Bound, delta: f64, findings: &mut Findings) {
        let rows = losses.rows as f64;
        let seen = self.experts(task).filter(|[.., present]| *present > 0.0);
        let best = seen.max_by(|a, b| a[0].total_cmp(&b[0]));
        let stderr = |[sum, squares, ..]: [f64; 3]| {
            ((squares - sum * sum / rows).max(0.0) / (rows - 1.0) / rows).sqrt() * (rows / losses.weight)
        };
        findings.excess = best.map(|[sum, ..]| sum / losses.weight);
        findings.excess_stderr = best.filter(|_| losses.rows > 1).map(stderr);
        findings.excess_bound =
            worst_loss.clone().map(|worst| self.excess_bound(task, losses.rows, worst, delta));
    }
}
