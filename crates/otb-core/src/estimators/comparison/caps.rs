//! The cap on a step's gain, from the gains that were known when its forecasts were made.

use std::collections::VecDeque;

use crate::format::records::record;

/// The cap is the root of the squared mean plus this many variances. A steady gain is then its own cap.
const VARIANCES: f64 = 4.0;
/// A lone gain counts towards the cap as at most this many root mean squares.
const MOST: f64 = 16.0;
/// One step of a single row says little of the scale, so it takes three. One of many rows is enough.
const WARM_UP: f64 = 3.0;
const MANY_ROWS: f64 = 8.0;

record! {
    CapsRecord {
        1 sums: [f64],
        2 recent: [f64],
    }
}

#[derive(Clone, Default)]
pub struct Caps {
    /// From the first gain that was not zero: the steps, their rows, their gains and the squares of those.
    steps: f64,
    rows: f64,
    sum: f64,
    squares: f64,
    latest_size: f64,
    /// The gains and rows of the steps that are too recent to be known.
    recent: VecDeque<[f64; 2]>,
}

impl Caps {
    pub fn store(&self) -> CapsRecord {
        let sums = vec![self.steps, self.rows, self.sum, self.squares, self.latest_size];
        CapsRecord { sums, recent: self.recent.iter().flatten().copied().collect() }
    }

    pub fn open(record: CapsRecord) -> Option<Self> {
        let [steps, rows, sum, squares, latest_size] = record.sums.try_into().ok()?;
        Some(Self {
            steps,
            rows,
            sum,
            squares,
            latest_size,
            recent: record.recent.as_chunks().0.iter().copied().collect(),
        })
    }

    #[inline(always)]
    pub fn next(&self) -> Option<f64> {
        let is_warm = self.steps >= WARM_UP || self.rows >= MANY_ROWS;
        let (mean, square) = (self.sum / self.steps, self.squares / self.steps);
        is_warm.then(|| (mean * mean + VARIANCES * (square - mean * mean).max(0.0)).sqrt())
    }

    #[inline(always)]
    pub fn add(&mut self, gain: f64, rows: f64, horizon: usize) {
        self.recent.push_back([gain, rows]);
        if self.recent.len() < horizon {
            return;
        }
        let Some([mut gain, rows]) = self.recent.pop_front() else { return };
        // Two large gains in a row are a change of scale, and count in full.
        let before = std::mem::replace(&mut self.latest_size, gain.abs());
        if self.steps >= WARM_UP && gain * gain * self.steps > MOST * MOST * self.squares {
            let most = (MOST * (self.squares / self.steps).sqrt()).max(before);
            gain = gain.min(most).max(-most);
        }
        if self.squares + gain * gain > 1e-280 {
            (self.steps, self.rows) = (self.steps + 1.0, self.rows + rows);
            (self.sum, self.squares) = (self.sum + gain, self.squares + gain * gain);
        }
    }
}
