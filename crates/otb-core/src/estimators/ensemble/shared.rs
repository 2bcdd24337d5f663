//! What all series share, and the plan that it makes for one cutoff.

use super::bands::{Bands, Outcomes};
use super::series::Series;
use super::settings::{Aim, Settings};
use super::stack::Stack;
use super::{add, regrets};
use crate::format::records::record;

/// The blends that are blended: by merit, by least squares, and ML-Poly.
pub const MEMBERS: usize = 3;
/// The members' prior shares, and the part of their pull that never fades. A segment's own ML-Poly has
/// few rows, but that of quantiles has the whole table's.
const POINT_PRIOR: [f64; MEMBERS] = [0.45, 0.45, 0.1];
const QUANTILE_PRIOR: [f64; MEMBERS] = [1.0 / 3.0; MEMBERS];
const LASTING: f64 = 0.1;
/// A quantile learns from the levels within this distance, and more from the nearer ones.
const NEIGHBOURHOOD: f64 = 0.25;
/// The rows after which the table's standing, and a series' own, count by half.
const STANDING_ROWS: f64 = 20.0;
const TILT_ROWS: f64 = 10.0;
/// An expert with no label in this many steps with labels leaves the least squares, and returns as new.
const RETIRED: u64 = 20;

record! {
    /// Sums over rows. The sums of two sets of rows add up to those of both.
    Sums {
        /// For each expert: its loss, the median's on the same rows, and the number of those rows.
        1 merit: [f64],
        2 experts: (required Stack),
        3 members: (required Stack),
        /// For each expert: how many more times it was right than wrong when it seemed absurd.
        4 vindications: [f64],
        /// The sum of `Misses::log_ratio` over the series that have one, and their number.
        5 log_ratios: f64,
        6 measured: f64,
        /// One for each lane up to the last that has had a label.
        7 trust: [Trust],
    }
}

record! {
    /// How the offsets of one lane have paid.
    Trust {
        /// Σ weight · offset · error, Σ weight · offset², and the rows with an offset.
        1 paid: f64,
        2 offered: f64,
        3 offers: f64,
        /// The steps that labels took, and the number of labels.
        4 waited: f64,
        5 labels: f64,
        /// The sums of ML-Poly over all series, for quantiles.
        6 regrets: [f64],
    }
}

impl Trust {
    fn late(&self) -> f64 {
        (self.waited / self.labels.max(1.0)).max(1.0)
    }

    /// The share of the offset to add. Errors that overlap are fewer than they seem.
    fn share(&self, aim: Aim) -> f64 {
        let late = self.late();
        let sure = self.offers / (self.offers + 10.0 * late * late);
        let hope = if aim == Aim::Quantile { 0.0 } else { 0.5 / late };
        let earned = if self.offered > 0.0 { self.paid / self.offered } else { 0.0 };
        (sure * earned + (1.0 - sure) * hope).clamp(0.0, 1.0)
    }
}

impl Sums {
    pub fn new(experts: usize) -> Self {
        let mut sums = Self { members: Stack::new(MEMBERS), ..Self::default() };
        sums.grow(experts);
        sums
    }

    pub fn grow(&mut self, experts: usize) {
        self.merit.resize(3 * experts, 0.0);
        self.experts.grow(experts);
        self.trust.iter_mut().for_each(|trust| trust.regrets.resize(regrets::width(experts), 0.0));
        self.vindications.resize(experts, 0.0);
    }

    pub fn fits(&self, experts: usize) -> bool {
        self.merit.len() == 3 * experts
            && self.experts.has_size(experts)
            && self.members.has_size(MEMBERS)
            && self.trust.iter().all(|trust| trust.regrets.len() == regrets::width(experts))
            && self.vindications.len() == experts
    }

    #[inline(always)]
    pub fn trust_in(&mut self, lane: usize) -> &mut Trust {
        if self.trust.len() <= lane {
            self.trust.resize(
                lane + 1,
                Trust { regrets: vec![0.0; regrets::width(self.vindications.len())], ..Trust::default() },
            );
        }
        &mut self.trust[lane]
    }

    fn merge(&mut self, other: &Self) {
        add(&mut self.merit, &other.merit);
        self.experts.merge(&other.experts);
        self.members.merge(&other.members);
        add(&mut self.vindications, &other.vindications);
        self.log_ratios += other.log_ratios;
        self.measured += other.measured;
        for (lane, other) in other.trust.iter().enumerate() {
            let trust = self.trust_in(lane);
            trust.paid += other.paid;
            trust.offered += other.offered;
            trust.offers += other.offers;
            trust.waited += other.waited;
            trust.labels += other.labels;
            regrets::merge(&mut trust.regrets, &other.regrets, 1.0);
        }
    }

    pub fn common_log_ratio(&self) -> f64 {
        self.log_ratios / self.measured.max(1.0)
    }
}

/// What one lot learned in one step.
pub struct Lesson {
    pub sums: Sums,
    /// One for each lane, if there are intervals.
    pub outcomes: Vec<Outcomes>,
}

/// One horizon, at one level or for one class.
#[derive(Clone)]
pub struct Lane {
    pub horizon: f64,
    /// The quantile's level, or the class's number.
    pub part: f64,
    pub bands: Bands,
}

#[derive(Clone)]
pub struct Shared {
    pub sums: Sums,
    pub lanes: Vec<Lane>,
    /// For each expert, the steps with labels since it last had one.
    pub idle: Vec<u64>,
    /// The cutoffs that have been issued.
    pub steps: u64,
}

impl Shared {
    pub fn grow(&mut self, experts: usize) {
        self.sums.grow(experts);
        self.idle.resize(experts, RETIRED);
    }

    pub fn learn(&mut self, lessons: &[Lesson], levels: &[f64]) {
        if lessons.iter().all(|lesson| lesson.sums.trust.is_empty()) {
            return;
        }
        lessons.iter().for_each(|lesson| self.sums.merge(&lesson.sums));
        for (expert, idle) in self.idle.iter_mut().enumerate() {
            let was_seen = lessons.iter().any(|lesson| lesson.sums.merit[3 * expert + 2] > 0.0);
            *idle = if was_seen { 0 } else { (*idle).min(RETIRED - 1) + 1 };
        }
        for (at, (lane, trust)) in self.lanes.iter_mut().zip(&self.sums.trust).enumerate() {
            let mut all = Outcomes { scores: Vec::new(), tallies: vec![[0.0; 2]; levels.len()] };
            for outcomes in lessons.iter().filter_map(|lesson| lesson.outcomes.get(at)) {
                all.scores.extend_from_slice(&outcomes.scores);
                add(all.tallies.as_flattened_mut(), outcomes.tallies.as_flattened());
            }
            lane.bands.learn(&all, levels, self.steps, trust.late());
        }
    }

    fn regrets_by_level(&self) -> Vec<(f64, Vec<f64>)> {
        let mut levels: Vec<(f64, Vec<f64>)> = Vec::new();
        for (lane, trust) in self.lanes.iter().zip(&self.sums.trust) {
            match levels.iter_mut().find(|(level, _)| *level == lane.part) {
                Some((_, sums)) => regrets::merge(sums, &trust.regrets, 1.0),
                None => levels.push((lane.part, trust.regrets.clone())),
            }
        }
        levels
    }

    pub fn plan(&mut self, settings: &Settings) -> Plan {
        let sums = &self.sums;
        let active: Vec<_> = (0..self.idle.len()).filter(|&expert| self.idle[expert] < RETIRED).collect();
        let even = 1.0 / active.len().max(1) as f64;
        let mut stacked = vec![even; self.idle.len()];
        let found = sums.experts.weights(&active, &vec![even; active.len()], 0.0);
        active.iter().zip(found).for_each(|(&expert, weight)| stacked[expert] = weight);
        // Every expert keeps some weight, so that a row has a blend whichever of them are present.
        let floor = even * if settings.aim == Aim::Class { 0.02 } else { 0.3 };
        stacked.iter_mut().for_each(|weight| *weight += floor);

        let is_quantile = settings.aim == Aim::Quantile;
        let members = sums.members.weights(
            &[0, 1, 2],
            if is_quantile { &QUANTILE_PRIOR } else { &POINT_PRIOR },
            LASTING,
        );
        let levels = if is_quantile { self.regrets_by_level() } else { Vec::new() };
        let lane_plan = |(at, lane): (usize, &mut Lane)| LanePlan {
            trust: sums.trust.get(at).map_or(0.0, |trust| trust.share(settings.aim)),
            radii: lane.bands.radii(&settings.levels),
            regrets: is_quantile.then(|| {
                let mut near = vec![0.0; regrets::width(stacked.len())];
                for (level, sums) in &levels {
                    regrets::merge(
                        &mut near,
                        sums,
                        (1.0 - (level - lane.part).abs() / NEIGHBOURHOOD).max(0.0),
                    );
                }
                near
            }),
        };
        let lanes = self.lanes.iter_mut().enumerate().map(lane_plan).collect();
        Plan {
            standings: sums.merit.chunks_exact(3).map(standing).collect(),
            stacked,
            members: std::array::from_fn(|member| members[member]),
            excused: sums.vindications.iter().map(|&balance| balance > 0.0).collect(),
            common_log_ratio: sums.common_log_ratio(),
            lanes,
        }
    }
}

/// The log of an expert's loss over the median's, and the rows behind it.
fn standing(merit: &[f64]) -> (f64, f64) {
    let floor = 1e-6 * (merit[0] + merit[1]) + f64::MIN_POSITIVE;
    (libm::log((merit[0] + floor) / (merit[1] + floor)), merit[2])
}

pub struct LanePlan {
    pub trust: f64,
    pub radii: Vec<f64>,
    /// The sums of ML-Poly, where they are the table's and not the segment's.
    pub regrets: Option<Vec<f64>>,
}

/// All that one cutoff's rows take from the other series.
pub struct Plan {
    standings: Vec<(f64, f64)>,
    pub stacked: Vec<f64>,
    pub members: [f64; MEMBERS],
    /// The experts that are used even when they seem absurd.
    pub excused: Vec<bool>,
    pub common_log_ratio: f64,
    pub lanes: Vec<LanePlan>,
}

impl Plan {
    /// A series' weights by merit and by least squares: the table's, tilted by its own record.
    pub fn weigh(&self, series: &Series, by_merit: &mut [f64], stacked: &mut [f64]) {
        let own = series.merit.chunks_exact(3).map(standing);
        for (expert, (&(table, table_rows), (own, rows))) in self.standings.iter().zip(own).enumerate() {
            let common = table * table_rows / (table_rows + STANDING_ROWS);
            by_merit[expert] = libm::exp(-2.0 * (common + (own - common) * rows / (rows + STANDING_ROWS)));
            stacked[expert] = self.stacked[expert] * libm::exp((table - own) * rows / (rows + TILT_ROWS));
        }
    }
}
