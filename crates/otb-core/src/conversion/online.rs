//! The online learner on its own, with no averaging.

use crate::block::{Block, Row, Rows};
use crate::format::INCONSISTENT;
use crate::learner::Learner;
use crate::simd::Simd;
use crate::{Output, Result, Task};

pub trait Online: Send + Sync {
    /// Predicts each row of `block`, then learns it.
    fn run(&mut self, task: &Task, block: &Block, output: Output, out: &mut [f64]);
    fn learn(&mut self, task: &Task, rows: Rows);
    fn predict(&mut self, task: &Task, row: Row, output: Output) -> f64;
    fn parameters(&self, task: &Task, row: Row) -> Vec<f64>;
    fn cost(&self, task: &Task, rows: u64) -> f64;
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

    fn predict(&mut self, task: &Task, row: Row, output: Output) -> f64 {
        vectorized!(simd => Learner::predict(self, simd, task, row, output))
    }

    fn parameters(&self, task: &Task, row: Row) -> Vec<f64> {
        Learner::parameters(self, task, row)
    }

    fn cost(&self, task: &Task, rows: u64) -> f64 {
        L::cost(task, rows)
    }

    fn widened(&self, task: &Task, wider: &Task) -> Result<Box<dyn Online>> {
        Ok(Box::new(L::open(wider, self.store(task)).ok_or(INCONSISTENT)?))
    }
}

#[inline(always)]
fn run<S: Simd>(
    simd: S,
    learner: &mut impl Learner,
    task: &Task,
    block: &Block,
    rows: Rows,
    output: Output,
    out: &mut [f64],
) {
    for (index, out) in out.iter_mut().enumerate() {
        if !block.can_predict(task, index) {
            *out = f64::NAN;
            continue;
        }
        let row = rows.get(index);
        *out = learner.predict(simd, task, row, output);
        if !row.y.is_nan() && row.weight > 0.0 {
            learner.update(simd, task, Row { y: task.clip(row.y), ..row });
        }
    }
}
