//! The running state of a comparison: steps, their caps, and a sequence for each step of the horizon.

use std::collections::VecDeque;

use super::Comparison;
use super::sequence::Sequence;
use crate::data::rows::{Row, Rows};
use crate::engine::learner::{Learner, Purpose, State};
use crate::error::require;
use crate::format::records::record;
use crate::math::simd::*;
use crate::{Output, Result, Task, limits};

/// A gain is capped at this many root mean squares of the earlier ones, once there are `WARM_UP`.
const CAP: f64 = 4.0;
const WARM_UP: u64 = 3;
/// In that root mean square a gain counts for at most this many caps, so that one absurd step does
/// not drown all later ones.
const MOST_CAPS: f64 = 4.0;
/// The cap is worth a note from this share of the steps on.
const NOTABLE_SHARE: f64 = 0.05;

record! {
    DuelRecord {
        1 rows: u64,
        /// The total weight, and the weighted sums of the forecast's and the baseline's losses.
        2 totals: [f64],
        3 steps: u64,
        4 judged: u64,
        5 capped: u64,
        6 inverse_caps: f64,
        7 scale_steps: u64,
        8 scale_squares: f64,
        9 recent: [f64],
        10 sums: [f64],
        11 squares: [f64],
        /// The latest time, and the weight and the weighted gain of the step at that time.
        12 open: [f64],
    }
}

#[derive(Clone, Default)]
pub struct Duel {
    horizon: usize,
    timed: bool,
    rows: u64,
    totals: [f64; 3],
    /// The steps closed, those of them that had a cap, and those that reached it.
    steps: u64,
    judged: u64,
    capped: u64,
    inverse_caps: f64,
    /// The steps that the next cap may look at, from the first with a gain on, and their squared gains.
    scale_steps: u64,
    scale_squares: f64,
    /// The squared gains of the steps too recent for that.
    recent: VecDeque<f64>,
    sequences: Vec<Sequence>,
    open: [f64; 3],
}

/// What the closed steps show. A number that they do not give is NaN.
#[derive(Clone, Copy)]
pub struct Standing {
    pub rows: u64,
    pub steps: u64,
    pub loss: f64,
    pub baseline_loss: f64,
    pub gain_lower: f64,
    pub gain_upper: f64,
    pub capped: f64,
    pub e_value: f64,
}

impl Standing {
    pub fn gain(&self) -> f64 {
        self.baseline_loss - self.loss
    }

    /// A forecast that often wins by a little and rarely loses by a lot has a positive capped gain, so
    /// the plain gain has to agree.
    pub fn verdict(&self) -> &'static str {
        match () {
            () if self.gain_lower > 0.0 && self.gain() > 0.0 => "better",
            () if self.gain_upper < 0.0 && self.gain() < 0.0 => "worse",
            () => "undecided",
        }
    }

    pub fn note(&self) -> Option<String> {
        let share = 100.0 * self.capped;
        if self.gain_lower.is_nan() {
            Some("Too few steps have shown a difference to bound the gain.".into())
        } else if self.verdict() == "undecided" && (self.gain_lower > 0.0 || self.gain_upper < 0.0) {
            Some("Ordinary steps favour one forecast, and a few large capped ones the other; look at the largest errors.".into())
        } else if self.capped > 0.0
            && (self.capped >= NOTABLE_SHARE || !(self.gain_lower..=self.gain_upper).contains(&self.gain()))
        {
            Some(format!(
                "The cap matters: {share:.2}% of the steps reached it, and the bounds are on the capped gains."
            ))
        } else {
            None
        }
    }
}

impl Duel {
    #[inline(always)]
    fn close(&mut self) {
        let gain = self.open[2] / self.open[1];
        (self.open[1], self.open[2]) = (0.0, 0.0);
        let mut square = gain * gain;
        if self.scale_steps >= WARM_UP {
            let cap = CAP * (self.scale_squares / self.scale_steps as f64).sqrt();
            let (inverse, turn) =
                (1.0 / cap, if self.horizon == 1 { 0 } else { self.judged as usize % self.horizon });
            if turn >= self.sequences.len() {
                self.sequences.resize(turn + 1, Sequence::default());
            }
            self.sequences[turn].add((gain * inverse).clamp(-1.0, 1.0));
            self.inverse_caps += inverse;
            self.judged += 1;
            self.capped += u64::from(gain.abs() > cap);
            square = square.min(MOST_CAPS * MOST_CAPS * cap * cap);
        }
        self.steps += 1;
        if self.horizon > 1 {
            self.recent.push_back(square);
            square =
                if self.recent.len() < self.horizon { 0.0 } else { self.recent.pop_front().unwrap_or(0.0) };
        }
        self.scale_squares += square;
        self.scale_steps += u64::from(self.scale_squares > 1e-280);
    }

    /// Closes the open step unless `row` belongs to it, and says whether it did. A row that lacks an
    /// input may have no time, and ends no step that goes by time.
    #[inline(always)]
    pub fn close_before(&mut self, row: Row, is_complete: bool) -> bool {
        let ends = self.open[1] > 0.0 && (!self.timed || is_complete && row.x[0].0[2] != self.open[0]);
        if ends {
            self.close();
        }
        ends
    }

    pub fn closed(mut self) -> Self {
        if self.open[1] > 0.0 {
            self.close();
        }
        self
    }

    /// Call this with no step open.
    pub fn standing(&self, delta: f64) -> Standing {
        let (horizon, [weight, loss, baseline_loss]) = (self.horizon as f64, self.totals);
        let sum: f64 = self.sequences.iter().map(|sequence| sequence.sum).sum();
        let slack: f64 = self.sequences.iter().map(|sequence| sequence.slack(delta / horizon)).sum();
        // A sequence that has not started still has the e-value one.
        let waiting = horizon - self.sequences.len() as f64;
        let e_values: f64 = self.sequences.iter().map(|sequence| sequence.e_value() / horizon).sum();
        Standing {
            rows: self.rows,
            steps: self.steps,
            loss: loss / weight,
            baseline_loss: baseline_loss / weight,
            gain_lower: (sum - slack) / self.inverse_caps,
            gain_upper: (sum + slack) / self.inverse_caps,
            capped: self.capped as f64 / self.judged as f64,
            e_value: e_values + waiting / horizon,
        }
    }
}

impl State for Duel {
    type Record = DuelRecord;

    fn store(&self, _: &Task) -> DuelRecord {
        let Self { rows, steps, judged, capped, inverse_caps, scale_steps, scale_squares, .. } = *self;
        let (sums, squares) = self.sequences.iter().map(|sequence| (sequence.sum, sequence.squares)).unzip();
        let (totals, recent, open) =
            (self.totals.into(), self.recent.iter().copied().collect(), self.open.into());
        DuelRecord {
            rows,
            totals,
            steps,
            judged,
            capped,
            inverse_caps,
            scale_steps,
            scale_squares,
            recent,
            sums,
            squares,
            open,
        }
    }

    fn open(task: &Task, record: DuelRecord) -> Option<Self> {
        let DuelRecord { rows, steps, judged, capped, inverse_caps, scale_steps, scale_squares, .. } = record;
        [rows, steps, judged, capped, scale_steps].iter().all(|&count| count < limits::ROWS).then_some(Self {
            rows,
            totals: record.totals.try_into().ok()?,
            steps,
            judged,
            capped,
            inverse_caps,
            scale_steps,
            scale_squares,
            recent: record.recent.into(),
            sequences: record
                .sums
                .into_iter()
                .zip(record.squares)
                .map(|(sum, squares)| Sequence { sum, squares })
                .collect(),
            open: record.open.try_into().ok()?,
            ..Self::new(task, Purpose::Last)
        })
    }
}

impl Learner for Duel {
    type Frozen = ();
    type Rivals = ();
    const SCORED: bool = false;

    fn new(task: &Task, _: Purpose) -> Self {
        let settings = task.settings::<Comparison>();
        let horizon = settings.and_then(|settings| settings.horizon(task)).unwrap_or(1.0) as usize;
        let timed = settings.is_some_and(|settings| settings.timed);
        Self { horizon, timed, open: [f64::NEG_INFINITY, 0.0, 0.0], ..Self::default() }
    }

    fn check_rows(&self, task: &Task, rows: Rows) -> Result<()> {
        require!(
            !self.timed || rows.len() == 0 || rows.get(0).x[0].0[2] >= self.open[0],
            "column '{}' goes back before the steps already compared; give the rows in time order, each once",
            task.description.input_names()[2]
        );
        Ok(())
    }

    #[inline(always)]
    fn predict<S: Simd>(&mut self, _: S, _: &Task, _: Row, _: Output) -> f64 {
        f64::NAN
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, simd: S, task: &Task, row: Row) {
        self.close_before(row, true);
        let [forecast, baseline, time, _] = row.x[0].0;
        let mut forecasts = Lanes([forecast, baseline, forecast, baseline]).load(simd);
        if task.loss.is_binary() {
            forecasts = task.smooth_lanes(forecasts.max(0.0));
        }
        let losses = task.loss.of(forecasts, splat(simd, row.y)) * row.weight;
        self.rows += 1;
        self.totals = [self.totals[0] + row.weight, self.totals[1] + losses[0], self.totals[2] + losses[1]];
        self.open = [time, self.open[1] + row.weight, self.open[2] + (losses[1] - losses[0])];
    }

    fn freeze(&self, _: &Task) {}

    fn cost(_: &Task, rows: u64) -> f64 {
        20.0 * rows as f64
    }
}
