//! The radius of an interval, from the ranks of past errors. `docs/bounds.md` has the proofs.

use libm::{exp, lgamma, log, log1p};

use super::histogram::Histogram;
use super::{Interval, Method};
use crate::certificate::OrderWatch;
use crate::data::rows::{Row, Rows};
use crate::engine::learner::{Learner, Purpose, State};
use crate::format::records::record;
use crate::math::simd::Simd;
use crate::{Output, Task, limits};

/// How far one label moves the share of misses that is aimed at (Gibbs and Candès's γ).
const STEP: f64 = 0.01;
/// Past the largest score, the radius doubles for each this much that the aim is below zero.
const DOUBLING: f64 = 4.0 * STEP;

record! {
    CalibratorRecord {
        1 buckets: [u32],
        2 counts: [u64],
        3 aim: f64,
        4 issued: u64,
        5 covered: u64,
        6 order: [f64],
        7 rows: u64,
    }
}

#[derive(Clone)]
pub struct Calibrator {
    level: f64,
    adapts: bool,
    rows: u64,
    scores: Histogram,
    /// The share of misses that the next interval aims at. It stays 1 − level unless it adapts.
    aim: f64,
    /// The rows that had an interval, and those that it covered.
    issued: u64,
    covered: u64,
    /// Of the scores, for the split method's assumption.
    order: OrderWatch,
    radius: f64,
}

/// The rank of the score that a new one stays within with probability `level`, among `scores` of them.
#[inline(always)]
fn rank(scores: u64, level: f64) -> f64 {
    // A level such as 0.9 is a little above the fraction that it stands for.
    ((scores + 1) as f64 * level * (1.0 - 4.0 * f64::EPSILON)).ceil()
}

/// How many times the score of a series' row counts: the later the more, so that the radius follows a
/// drift. The first few dozen rows count about alike, and so do all after the ten thousandth.
#[inline(always)]
fn recency(row: u64) -> u64 {
    (row.min(10_000) + 30).pow(2)
}

pub fn rows_needed(level: f64) -> f64 {
    (level / (1.0 - level) * (1.0 - 1e-9)).ceil()
}

/// P(Binomial(trials, chance) ≥ least), for a chance of at most least / trials.
fn binomial_tail(trials: f64, least: f64, chance: f64) -> f64 {
    let ways = lgamma(trials + 1.0) - lgamma(least + 1.0) - lgamma(trials - least + 1.0);
    let (mut term, mut sum, mut count) =
        (exp(ways + least * log(chance) + (trials - least) * log1p(-chance)), 0.0, least);
    while term > 1e-17 * sum && count <= trials {
        sum += term;
        term *= (trials - count) / (count + 1.0) * chance / (1.0 - chance);
        count += 1.0;
    }
    sum
}

/// The `delta` quantile of Beta(rank, scores + 1 − rank), or rank / scores if that is less.
fn beta_quantile(rank: f64, scores: f64, delta: f64) -> f64 {
    let (mut lo, mut hi) = (0.0, rank / scores);
    for _ in 0..45 {
        let middle = 0.5 * (lo + hi);
        *(if binomial_tail(scores, rank, middle) <= delta { &mut lo } else { &mut hi }) = middle;
    }
    lo
}

impl Calibrator {
    #[inline(always)]
    fn set_radius(&mut self) {
        let total = self.scores.total();
        self.radius = match () {
            () if rank(self.rows, self.level) > self.rows as f64 || total == 0 => f64::NAN,
            () if !self.adapts => self.scores.edge_at((rank(self.rows, self.level) as u64).clamp(1, total)),
            () if self.aim >= 1.0 => 0.0,
            () if self.aim >= 0.0 => {
                self.scores.edge_at(((total as f64 * (1.0 - self.aim)) as u64 + 1).min(total))
            }
            () => self.scores.largest_edge() * libm::exp2((-self.aim / DOUBLING).min(100.0)),
        };
    }

    /// NaN until there are enough rows.
    pub fn radius(&self) -> f64 {
        self.radius
    }

    pub fn coverage(&self) -> Option<f64> {
        (self.issued > 0).then(|| self.covered as f64 / self.issued as f64)
    }

    pub fn is_dependent(&self) -> bool {
        self.order.warning(self.rows).is_some()
    }

    /// If it adapts, what `coverage` is at least on any series. Otherwise, what the chance of covering
    /// a new independent row is at least, with probability 1 − `delta`.
    pub fn coverage_bound(&self, delta: f64) -> Option<f64> {
        let scores = self.rows;
        if !self.adapts {
            return (!self.radius.is_nan())
                .then(|| beta_quantile(rank(scores, self.level), scores as f64, delta));
        }
        let doublings = self
            .scores
            .least_positive()
            .map_or(0.0, |least| libm::log2(self.scores.largest_edge()) - libm::log2(least));
        let descent = 2.0 + (2.0 * doublings * DOUBLING / STEP).sqrt();
        (self.issued > 0)
            .then(|| (self.level - ((1.0 - self.level) / STEP + descent) / self.issued as f64).max(0.0))
    }
}

impl State for Calibrator {
    type Record = CalibratorRecord;

    fn store(&self, _: &Task) -> CalibratorRecord {
        let Self { aim, issued, covered, rows, .. } = *self;
        let order = if self.adapts { Vec::new() } else { self.order.store() };
        CalibratorRecord {
            buckets: self.scores.buckets.clone(),
            counts: self.scores.counts.clone(),
            aim,
            issued,
            covered,
            order,
            rows,
        }
    }

    fn open(task: &Task, record: CalibratorRecord) -> Option<Self> {
        let CalibratorRecord { buckets, counts, aim, issued, covered, order, rows } = record;
        let (scores, order) = (Histogram::open(buckets, counts)?, OrderWatch::open(&order));
        let mut calibrator =
            Self { scores, aim, issued, covered, order, rows, ..Self::new(task, Purpose::Last) };
        calibrator.set_radius();
        (issued.max(covered).max(rows) < limits::ROWS).then_some(calibrator)
    }
}

impl Learner for Calibrator {
    type Frozen = ();
    type Rivals = ();
    const SCORED: bool = false;

    fn new(task: &Task, _: Purpose) -> Self {
        let Interval { level, method, .. } = task.settings().cloned().unwrap_or_default();
        Self {
            level,
            adapts: method == Method::Auto,
            scores: Histogram::default(),
            aim: 1.0 - level,
            rows: 0,
            issued: 0,
            covered: 0,
            order: OrderWatch::default(),
            radius: f64::NAN,
        }
    }

    #[inline(always)]
    fn predict<S: Simd>(&mut self, _: S, _: &Task, _: Row, _: Output) -> f64 {
        self.radius
    }

    #[inline(always)]
    fn update<S: Simd>(&mut self, _: S, _: &Task, row: Row) {
        let (forecast, score) = (row.x[0].0[0], (row.y - row.x[0].0[0]).abs());
        if !self.radius.is_nan() {
            let is_covered = (forecast - self.radius <= row.y) & (row.y <= forecast + self.radius);
            self.issued += 1;
            self.covered += u64::from(is_covered);
            if self.adapts {
                self.aim = (self.aim + STEP * (f64::from(u8::from(is_covered)) - self.level)).min(1.0);
            }
        }
        if !self.adapts {
            self.order.add(self.rows, &[score]);
        }
        self.rows += 1;
        self.scores.add(score, if self.adapts { recency(self.rows) } else { 1 });
        self.set_radius();
    }

    fn predict_as_it_stands(&self, _: &Task, _: Rows, _: Output, out: &mut [f64]) {
        out.fill(self.radius);
    }

    fn freeze(&self, _: &Task) {}

    fn cost(_: &Task, rows: u64) -> f64 {
        40.0 * rows as f64
    }
}
