//! Corrects a blend for its recent errors, as far as that has paid.

use crate::Task;
use crate::data::rows::Row;
use crate::estimators::mixture::cap::Cap;
use crate::estimators::mixture::lanes::EXPERTS;
use crate::estimators::mixture::leader::{Leader, Rule};
use crate::estimators::mixture::records::OffsetRecord;
use crate::math::loss::Loss;
use crate::math::simd::*;

const HALF_LIFE: f64 = 10.0;
/// The offset is shrunk as if this many rows had shown no error.
const PRIOR_ROWS: f64 = 3.0;
/// None of the offset, or all of it.
const CHOICES: Lanes = Lanes([0.0, 1.0, f64::NAN, f64::NAN]);

#[derive(Clone)]
pub struct Offset {
    /// Fading sums: of the rows, of their weights, of the errors or of the side that they fell on,
    /// and of the errors' sizes.
    sums: [f64; 4],
    /// The offsets on offer for the last two rows, the latest first.
    earlier: [f64; 2],
    cap: Cap,
    /// Blends no offset with the whole of it.
    trust: Leader,
    decay: f64,
    /// For the last forecast.
    offered: f64,
    applied: f64,
}

fn is_kinked(task: &Task) -> bool {
    matches!(task.loss, Loss::Pinball { .. })
}

impl Offset {
    pub fn new(task: &Task) -> Self {
        // The side that an error falls on says less than its size, so that offset starts with less trust.
        let trusted = if is_kinked(task) { 0.25 } else { 0.5 };
        Self {
            sums: [0.0; 4],
            earlier: [0.0; 2],
            cap: Cap::default(),
            trust: Leader::new(Rule::Boa, &[Lanes([1.0 - trusted, trusted, 0.0, 0.0])], task.decay())
                .capped(),
            decay: libm::exp2(-1.0 / HALF_LIFE).min(task.decay()),
            offered: 0.0,
            applied: 0.0,
        }
    }

    pub fn store(&self) -> OffsetRecord {
        let (cap, trust) = (Some(self.cap.store()), Some(self.trust.store(2)));
        OffsetRecord { sums: self.sums.into(), earlier: self.earlier.into(), cap, trust }
    }

    pub fn restored(self, record: OffsetRecord) -> Option<Self> {
        let (sums, earlier) = (record.sums.try_into().ok()?, record.earlier.try_into().ok()?);
        Some(Self {
            sums,
            earlier,
            cap: Cap::open(record.cap?),
            trust: self.trust.restored(record.trust?, 2)?,
            ..self
        })
    }

    /// What was added to the last forecast.
    pub fn applied(&self) -> f64 {
        self.applied
    }

    /// The recent mean error, or for a quantile a step towards the side that errors fall on too often.
    #[inline(always)]
    fn on_offer(&self, task: &Task) -> f64 {
        let [rows, weight, errors, sizes] = self.sums;
        if weight == 0.0 {
            return 0.0;
        }
        let mean = errors / weight * (rows / (rows + PRIOR_ROWS));
        if is_kinked(task) { mean * 2.0 * sizes / weight } else { mean }
    }

    /// What `predict` needs, as far as that does not depend on the row.
    #[inline(always)]
    pub fn prepare<S: Simd>(&mut self, simd: S, task: &Task) {
        self.trust.set_weights::<S, EXPERTS>(simd, &[CHOICES]);
        self.offered = self.on_offer(task);
    }

    #[inline(always)]
    pub fn predict<S: Simd>(&mut self, simd: S, task: &Task, blended: f64) -> f64 {
        if task.loss.is_binary() {
            return blended;
        }
        let choices = [Lanes::of(CHOICES.load(simd) * self.offered)];
        self.applied = self.trust.blend::<S, EXPERTS>(simd, &choices)[0];
        blended + self.applied
    }

    #[inline(always)]
    pub fn update<S: Simd>(&mut self, simd: S, task: &Task, row: Row, blended: f64) {
        if task.loss.is_binary() {
            return;
        }
        // Labels may come late, and the side of the latest errors then flatters the offset. So a
        // quantile's offset is judged as it stood two rows before.
        let offered = self.offered;
        let judged = if is_kinked(task) { self.earlier[1] } else { offered };
        self.earlier = [offered, self.earlier[0]];
        let (choices, y) = ([Lanes::of(CHOICES.load(simd) * judged + blended)], splat(simd, row.y));
        self.trust.predict_again::<S, EXPERTS>(simd, &choices);
        self.trust.learn::<S, EXPERTS>(simd, task, &choices, y, splat(simd, row.weight));

        let error = row.y - blended;
        let scaling = self.cap.admit(splat(simd, error * error));
        let (error, past) = (error * scaling.row[0], scaling.past.map_or(1.0, |past| past[0]));
        let (signal, signal_kept) = match task.loss {
            Loss::Pinball { under, over } => {
                (-task.loss.slope(splat(simd, blended), y)[0] / (under + over), 1.0)
            }
            _ => (error, past),
        };
        let kept = Lanes([1.0, 1.0, signal_kept, past]).load(simd) * self.decay;
        let added = Lanes([1.0, row.weight, row.weight * signal, row.weight * error.abs()]).load(simd);
        self.sums = (faded(Lanes(self.sums).load(simd), kept) + added).to_array();
    }
}
