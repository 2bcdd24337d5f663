//! Chooses ridge regression's penalty from the rows themselves.
//!
//! Penalties on a fixed grid are weighted by the geometric mean of two scores, generalised
//! cross-validation and the marginal likelihood under a flat prior on the explained share of the
//! variance. A weighted mean, unlike a best point, does not jump when rounding breaks a tie.

use std::sync::LazyLock;

use crate::math::linalg::Bands;
use crate::math::simd::*;

const VECTORS: usize = 8;
/// Below this, a residual share of the variance is rounding error.
const RESOLUTION: f64 = 1e-13;

/// Penalties on the correlation matrix from 1e-10 to 1e3, and their logarithms.
static GRID: LazyLock<[[Lanes; VECTORS]; 2]> = LazyLock::new(|| {
    let log_penalty =
        |point: usize| std::f64::consts::LN_10 * (13.0 * point as f64 / (4 * VECTORS - 1) as f64 - 10.0);
    let logs =
        std::array::from_fn(|vector| Lanes(std::array::from_fn(|lane| log_penalty(4 * vector + lane))));
    [logs.map(|logs: Lanes| Lanes(logs.0.map(libm::exp))), logs]
});

pub struct Choice {
    pub penalty: f64,
    /// The estimated squared error on a new row, over the target's sum of squares.
    pub error_share: f64,
}

/// `free_rows` is `rows` less one if there is an intercept; `features` counts those that vary.
#[inline(always)]
pub fn choose<S: Simd>(
    simd: S,
    form: &Bands,
    rows: f64,
    free_rows: f64,
    features: f64,
    given: Option<f64>,
) -> Choice {
    let only = given.map(|penalty| [penalty, libm::log(penalty)].map(|value| [Lanes([value; 4]); VECTORS]));
    let [penalties, log_penalties] = only.as_ref().unwrap_or(&GRID);
    let (zero, one) = (splat(simd, 0.0), splat(simd, 1.0));
    let (mut scores, mut log_errors) = ([zero; VECTORS], [zero; VECTORS]);
    form.fits(
        simd,
        penalties,
        #[inline(always)]
        |n, fit| {
            let penalty = penalties[n].load(simd);
            let unexplained = (one - fit.explained).max(0.0) + RESOLUTION;
            let residual = (unexplained - penalty * fit.squared_norm).max(RESOLUTION);
            // Half a row is held back, so that interpolating the rows is never attractive.
            let spare = (splat(simd, free_rows - 0.5) - fit.degrees_of_freedom).max(1e-30);
            log_errors[n] = ln(residual * rows / (spare * spare));
            let likelihood = (ln(unexplained) * free_rows + fit.log_determinant) * -0.5;
            let prior = log_penalties[n].load(simd) - ln(penalty * rows + features) * 2.0;
            scores[n] = (log_errors[n] * (-0.5 * rows) + likelihood + prior) * 0.5;
        },
    );
    let mut best = scores[0];
    for score in scores {
        best = best.max(score);
    }
    let best = largest(best);
    let [mut mass, mut log_penalty, mut log_error] = [zero; 3];
    for n in 0..VECTORS {
        let weight = exp((scores[n] - best).max(-300.0));
        mass += weight;
        log_penalty += weight * log_penalties[n].load(simd);
        log_error += weight * log_errors[n];
    }
    let means = exp(Lanes([total(log_penalty)[0], total(log_error)[0], 0.0, 0.0]).load(simd) / total(mass));
    // With hardly more than one row's weight, the estimate is only known to be of the order of one.
    Choice { penalty: given.unwrap_or(means[0]), error_share: means[1].min(8.0) }
}
