//! The mixture over rates λ of exp(λS − ψ(λp)V/p²), where ψ(λ) = −ln(1 − λ) − λ.

use crate::math::simd::*;

/// Enough for rates that halve down to one over the root of any row count.
const VECTORS: usize = 8;

pub struct RateMixture {
    /// For each four rates: λ, ψ(λp)/p², and the log of the weight. Padding has no weight.
    terms: [[Lanes; 3]; VECTORS],
    vectors: usize,
}

/// ψ(λ)/λ², by its series where the formula would cancel.
fn psi_over_square(rate: f64) -> f64 {
    if rate < 1e-3 {
        0.5 + rate * (1.0 / 3.0 + rate * 0.2503)
    } else {
        (-libm::log1p(-rate) - rate) / (rate * rate)
    }
}

impl RateMixture {
    /// `grid` gives rates below one with weights that sum to at most one. `excursion` is p.
    pub fn new(grid: impl Iterator<Item = (f64, f64)>, excursion: f64) -> Self {
        let mut mixture =
            Self { terms: [[Lanes([1.0; 4]), Lanes::ZERO, Lanes([-1e300; 4])]; VECTORS], vectors: 0 };
        let mut logged = (1.0, 0.0);
        for (index, (rate, weight)) in grid.take(4 * VECTORS).enumerate() {
            if weight != logged.0 {
                logged = (weight, libm::log(weight));
            }
            let [rates, penalties, log_weights] = &mut mixture.terms[index / 4];
            rates.0[index % 4] = rate;
            penalties.0[index % 4] = rate * rate * psi_over_square(rate * excursion);
            log_weights.0[index % 4] = logged.1;
            mixture.vectors = index / 4 + 1;
        }
        mixture
    }

    /// The mixture at S = `sum` and V = `squares`, or a little over 1e300 if it is more.
    pub fn value(&self, sum: f64, squares: f64) -> f64 {
        vectorized!(simd => {
            let mut value = splat(simd, 0.0);
            for [rates, penalties, log_weights] in &self.terms[..self.vectors] {
                let exponent = rates.load(simd) * sum - penalties.load(simd) * squares + log_weights.load(simd);
                value += only(exponent.simd_gt(-700.0), exp(exponent));
            }
            total(value)[0]
        })
    }

    /// An S at or just above the one where the mixture reaches 1/`delta`, at V = `squares`.
    pub fn crossing(&self, squares: f64, delta: f64) -> f64 {
        let (terms, log_delta) = (&self.terms[..self.vectors], libm::log(delta.max(f64::from_bits(1))));
        vectorized!(simd => {
            // Where any one term reaches it is a valid start. The log of the mixture is convex and
            // increasing in S, so Newton's steps descend and never pass the root.
            let (mut hurdles, mut start) = ([splat(simd, 0.0); VECTORS], splat(simd, f64::MAX));
            for (hurdle, [rates, penalties, log_weights]) in hurdles.iter_mut().zip(terms) {
                *hurdle = penalties.load(simd) * squares - log_weights.load(simd) - log_delta;
                start = start.min(*hurdle / rates.load(simd));
            }
            let mut sum = -largest(-start);
            for _ in 0..4 {
                let (mut value, mut slope) = (splat(simd, 0.0), splat(simd, 0.0));
                for (hurdle, [rates, ..]) in hurdles.iter().zip(terms) {
                    let term = exp((rates.load(simd) * sum - *hurdle).max(-300.0));
                    value += term;
                    slope += rates.load(simd) * term;
                }
                sum -= ln(total(value)) * total(value) / total(slope);
            }
            sum[0]
        })
    }
}
