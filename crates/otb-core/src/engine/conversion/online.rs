//! The online learner on its own, with no averaging.

use crate::data::block::Block;
use crate::data::rows::{Row, Rows};
use crate::engine::journal::Steered;
use crate::engine::learner::Learner;
use crate::format::INCONSISTENT;
use crate::math::simd::Simd;
use crate::{Output, Result, Task};

pub trait Online: Send + Sync {
    /// Predicts each row of `block`, then learns it.
    fn run(&mut self, task: &Task, block: &Block, output: Output, out: &mut [f64]);
    fn learn(&mut self, task: &Task, rows: Rows);
    fn predict(&mut self, task: &Task, row: Row, output: Output, out: &mut [f64]);
    fn parameters(&self, task: &Task, row: Row) -> Vec<f64>;
    fn cost(&self, task: &Task, rows: u64) -> f64;
    fn steered(&mut self) -> Option<&mut dyn Steered>;

    /// The same learner for a task with more inputs.
    fn widened(&self, task: &Task, wider: &Task) -> Result<Box<dyn Online>>;
}

impl<L: Learner> Online for L {
    fn run(&mut self, task: &Task, block: &Block, output: Output, out: &mut [f64]) {
        let rows = block.rows();
        unrolled!(L::UNROLL, rows, simd => run(simd, self, task, block, rows, output, out));
    }

    fn learn(&mut self, task: &Task, rows: Rows) {
        vectorized!(simd => Learner::learn(self, simd, task, rows));
    }

    fn predict(&mut self, task: &Task, row: Row, output: Output, out: &mut [f64]) {
        vectorized!(simd => self.predict_into(simd, task, row, output, out));
    }

    fn parameters(&self, task: &Task, row: Row) -> Vec<f64> {
        Learner::parameters(self, task, row)
    }

    fn steered(&mut self) -> Option<&mut dyn Steered> {
        self.steering()
    }

    fn cost(&self, task: &Task, rows: u64) -> f64 {
        L::cost(task, rows)
    }

    fn widened(&self, task: &Task, wider: &Task) -> Result<Box<dyn Online>> {
        Ok(Box::new(L::open(wider, self.store(task)).ok_or(INCONSISTENT)?))
    }
}

#[inline(always)]
fn run<S: Simd, L: Learner>(
    simd: S,
    learner: &mut L,
    task: &Task,
    block: &Block,
    rows: Rows,
    output: Output,
    out: &mut [f64],
) {
    let width = if L::WIDE { task.width(output) } else { 1 };
    for (index, out) in out.chunks_exact_mut(width).enumerate() {
        if !block.can_predict(task, index) {
            out.fill(f64::NAN);
            continue;
        }
        let row = rows.get(index);
        learner.predict_into(simd, task, row, output, out);
        if !row.y.is_nan() && row.weight > 0.0 {
            learner.update(simd, task, Row { y: task.clip(row.y), ..row });
        }
    }
}
