//! Runs ML-Poly or BOA over rows of forecasts. `rules` has their formulas.

use super::lanes::{most_over_experts, weigh};
use super::records::LeaderRecord;
use super::rules::*;
use crate::simd::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    MlPoly,
    Boa,
}

/// What a leader keeps for four experts.
#[derive(Clone, Copy, Default)]
struct Standing {
    regret: Lanes,
    variance: Lanes,
    prior: Lanes,
    /// ln(1/prior), for BOA.
    complexity: Lanes,
}

#[derive(Clone)]
pub struct Leader {
    rule: Rule,
    decay: f64,
    standings: Vec<Standing>,
    range: Lanes,
    /// The weights behind the last forecast, their sum over the experts present, and that forecast.
    weights: Vec<Lanes>,
    mass: Lanes,
    forecast: Lanes,
}

impl Leader {
    pub fn new(rule: Rule, prior: &[Lanes], decay: f64) -> Self {
        let complexity =
            |weight: f64| if rule == Rule::Boa { -libm::log(weight.clamp(TINY, 1.0 - 1e-12)) } else { 0.0 };
        let standing = |&prior: &Lanes| Standing {
            prior,
            complexity: Lanes(prior.0.map(complexity)),
            ..Standing::default()
        };
        Self {
            rule,
            decay,
            standings: prior.iter().map(standing).collect(),
            range: Lanes::ZERO,
            weights: zeros(prior.len()),
            mass: Lanes::ZERO,
            forecast: Lanes::ZERO,
        }
    }

    pub fn store(&self, experts: usize) -> LeaderRecord {
        let list = |get: fn(&Standing) -> Lanes| {
            (0..experts).map(|k| get(&self.standings[k / 4]).0[k % 4]).collect()
        };
        LeaderRecord {
            regrets: list(|each| each.regret),
            variances: list(|each| each.variance),
            range: self.range.0[0],
        }
    }

    /// This new leader, brought to the state in `record`.
    pub fn restored(mut self, record: LeaderRecord, experts: usize) -> Option<Self> {
        for (standing, [regret, variance]) in
            self.standings.iter_mut().zip(zip([&record.regrets, &record.variances], experts)?)
        {
            (standing.regret, standing.variance) = (regret, variance);
        }
        self.range = Lanes([record.range; 4]);
        Some(self)
    }

    #[inline(always)]
    pub fn predict<S: Simd, const LANES: bool>(&mut self, simd: S, x: &[Lanes]) -> Vector<S> {
        match self.rule {
            Rule::MlPoly => self.weigh_by_ml_poly(simd, x.len()),
            Rule::Boa => self.weigh_by_boa::<S, LANES>(simd, x),
        }
        let (mut mass, mut sum) = weigh::<S, LANES>(simd, &self.weights, x);
        let weightless = mass.simd_lt(TINY);
        if weightless.any_true() {
            for (weights, standing) in self.weights.iter_mut().zip(&self.standings) {
                weights.store(weightless.select(standing.prior.load(simd), weights.load(simd)));
            }
            (mass, sum) = weigh::<S, LANES>(simd, &self.weights, x);
        }
        self.mass.store(mass);
        self.forecast.store(sum / mass);
        self.forecast(simd)
    }

    #[inline(always)]
    pub fn forecast<S: Simd>(&self, simd: S) -> Vector<S> {
        self.forecast.load(simd)
    }

    #[inline(always)]
    fn weigh_by_ml_poly<S: Simd>(&mut self, simd: S, vectors: usize) {
        let range = self.range.load(simd);
        for (weights, each) in self.weights[..vectors].iter_mut().zip(&self.standings[..vectors]) {
            weights.store(ml_poly_weight(
                each.prior.load(simd),
                each.regret.load(simd),
                each.variance.load(simd),
                range,
            ));
        }
    }

    #[inline(always)]
    fn weigh_by_boa<S: Simd, const LANES: bool>(&mut self, simd: S, x: &[Lanes]) {
        let (range, lowest) = (self.range.load(simd), splat(simd, f64::MIN));
        let mut best = lowest;
        for ((rates, each), x) in self.weights.iter_mut().zip(&self.standings).zip(x) {
            let (rate, x) =
                (boa_rate(each.complexity.load(simd), each.variance.load(simd), range), x.load(simd));
            best = best.max(x.simd_eq(x).select(rate * each.regret.load(simd), lowest));
            rates.store(rate);
        }
        let best = most_over_experts::<S, LANES>(best);
        for (weights, each) in self.weights.iter_mut().zip(&self.standings) {
            weights.store(boa_weight(
                each.prior.load(simd),
                weights.load(simd),
                each.regret.load(simd),
                best,
            ));
        }
    }

    /// Adds `share` times the weights behind the last forecast to `sums`.
    #[inline(always)]
    pub fn add_weights<S: Simd>(&self, simd: S, x: &[Lanes], share: Vector<S>, sums: &mut [Lanes]) {
        let scale = share / self.mass.load(simd);
        for ((sums, weights), x) in sums.iter_mut().zip(&self.weights[..x.len()]).zip(x) {
            sums.increase(where_present(x.load(simd), weights.load(simd) * scale));
        }
    }

    #[inline(always)]
    fn forget<S: Simd>(&mut self, simd: S) {
        let sums = self.standings.iter_mut().flat_map(|each| [&mut each.regret, &mut each.variance]);
        for sums in sums.chain([&mut self.range]) {
            // What has all but faded is dropped before it turns subnormal, and slow.
            sums.store(only(sums.load(simd).abs().simd_gt(TINY), sums.load(simd) * self.decay));
        }
    }

    /// Learns the row of the last forecast, where the loss has this `slope`.
    #[inline(always)]
    pub fn update<S: Simd, const LANES: bool>(&mut self, simd: S, x: &[Lanes], slope: Vector<S>) {
        if self.decay < 1.0 {
            self.forget(simd);
        }
        let (forecast, mut range) = (self.forecast(simd), self.range.load(simd));
        for (each, x) in self.standings[..x.len()].iter_mut().zip(x) {
            let step = linearised_regret(slope, forecast, x.load(simd));
            each.regret.increase(step);
            each.variance.increase(step * step);
            range = range.max(step * step);
        }
        // A new largest regret is rare, and a branch keeps it off the path to the next forecast.
        if range.simd_gt(self.range.load(simd)).any_true() {
            self.range.store(most_over_experts::<S, LANES>(range));
        }
        if self.rule == Rule::Boa {
            for (each, x) in self.standings.iter_mut().zip(x) {
                let rate =
                    boa_rate(each.complexity.load(simd), each.variance.load(simd), self.range.load(simd));
                each.regret.increase(boa_correction(rate, linearised_regret(slope, forecast, x.load(simd))));
            }
        }
    }
}
