//! The concentration inequalities. `docs/bounds.md` has the proofs.

use libm::{exp, log, log1p};

use crate::Result;
use crate::arguments::check_level;
use crate::error::require;

/// Theorem 1: the excess risk of the average of `rows` iterates with shifted regret `regret`, for
/// a loss that is `exp_concavity`-exp-concave and whose differences are at most `loss_range`.
pub fn theorem_bound(regret: f64, rows: f64, exp_concavity: f64, loss_range: f64, delta: f64) -> f64 {
    let gamma = 4.0 * loss_range.max(1.0 / exp_concavity);
    (2.0 * regret - 2.0 * gamma * log(delta)) / rows
}

/// Theorem 1 for squared loss, where targets and predictions are within `reach` of a centre.
pub fn squared_loss_bound(regret: f64, rows: f64, reach: f64, delta: f64) -> f64 {
    let loss_range = 4.0 * reach * reach;
    theorem_bound(regret, rows, 0.5 / loss_range, loss_range, delta)
}

/// Theorem 1, for constants that come from a user.
pub fn excess_risk_bound(
    regret: f64,
    rows: f64,
    exp_concavity: f64,
    loss_range: f64,
    delta: f64,
) -> Result<f64> {
    check_level("delta", delta)?;
    require!(regret.is_finite(), "regret must be finite, not {regret:?}");
    for (name, value) in [("n", rows), ("exp_concavity", exp_concavity), ("loss_range", loss_range)] {
        require!(value > 0.0 && value.is_finite(), "{name} must be positive and finite, not {value:?}");
    }
    Ok(theorem_bound(regret, rows, exp_concavity, loss_range, delta))
}

/// An empirical Bernstein bound, mixed over its rate: how far the conditional means of `rows` terms
/// can exceed the terms, summed, with probability 1 − `delta`. Each term is at most `range` above a
/// centre fixed before it was seen, and `squares` sums the squared distances from the centres.
pub fn bernstein_slack(squares: f64, range: f64, rows: u64, delta: f64) -> f64 {
    let squares = squares / range / range;
    // Rates whose odds double, from about 1/√rows to 32: a grid fixed by the row count alone.
    let lowest = -(rows.max(1).ilog2() as i32 / 2);
    let grid: Vec<_> = (lowest..=5)
        .map(|power| {
            let odds = libm::ldexp(1.0, power);
            let rate = odds / (1.0 + odds);
            (rate, (log1p(odds) - rate) * squares)
        })
        .collect();
    let threshold = log(grid.len() as f64) - log(delta);
    // The union bound over the grid is a valid start. The log of the mixture is convex and
    // increasing in the slack, so Newton's steps descend and never pass the root.
    let union = grid.iter().map(|(rate, penalty)| (threshold + penalty) / rate);
    let mut slack = union.fold(f64::INFINITY, f64::min);
    for _ in 0..4 {
        let (mut sum, mut slope) = (0.0, 0.0);
        for (rate, penalty) in &grid {
            let term = exp(rate * slack - penalty - threshold);
            sum += term;
            slope += rate * term;
        }
        slack -= log(sum) * sum / slope;
    }
    slack * range
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slack_is_where_the_mixture_reaches_one_over_delta() {
        for squares in [0.0, 0.3, 40.0, 4000.0] {
            let (range, delta) = (2.0, 0.05);
            let slack = bernstein_slack(squares, range, 1024, delta);
            let terms = (-5..=5).map(|power| {
                let rate = 1.0 / (1.0 + 0.5f64.powi(power)) / range;
                let psi = (-(1.0 - range * rate).ln() - range * rate) / (range * range);
                (rate * slack - psi * squares).exp()
            });
            let ratio = terms.sum::<f64>() / 11.0 * delta;
            assert!((1.0 - 1e-12..1.0 + 1e-6).contains(&ratio), "{squares}: {ratio}");
        }
    }
}
