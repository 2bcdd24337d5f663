//! A confidence sequence for capped gains, after Choe and Ramdas. `docs/bounds.md` has the proof.

use std::sync::LazyLock;

use crate::certificate::RateMixture;

/// The rates λ that the supermartingales are mixed over, with equal weights.
const RATES: [f64; 9] = [0.9, 0.6, 0.4, 0.25, 0.125, 0.0625, 0.03125, 0.015625, 0.0078125];
static MIXTURE: LazyLock<RateMixture> =
    LazyLock::new(|| RateMixture::new(RATES.iter().map(|&rate| (rate, 1.0 / RATES.len() as f64)), 1.0));

/// Sums over steps of u, which is a step's gain over its cap and lies between −1 and 1.
#[derive(Clone, Copy, Default)]
pub struct Sequence {
    pub sum: f64,
    pub squares: f64,
}

impl Sequence {
    #[inline(always)]
    pub fn add(&mut self, u: f64) {
        self.sum += u;
        self.squares += u * u;
    }

    /// The evidence against "no step's expected capped gain is positive".
    pub fn e_value(self) -> f64 {
        MIXTURE.value(self.sum, self.squares)
    }

    /// How far the sum of u's conditional means is from `sum` on one side, at all times at once, with
    /// probability 1 − `delta`.
    pub fn slack(self, delta: f64) -> f64 {
        MIXTURE.crossing(self.squares, delta)
    }
}
