//! What the rank of a score promises on independent rows.

use libm::{exp, lgamma, log, log1p};

/// The rank of the score that a new one stays within with probability `level`, among `scores` of them.
#[inline(always)]
pub fn rank(scores: u64, level: f64) -> f64 {
    // A level such as 0.9 is a little above the fraction that it stands for.
    ((scores + 1) as f64 * level * (1.0 - 4.0 * f64::EPSILON)).ceil()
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
pub fn beta_quantile(rank: f64, scores: f64, delta: f64) -> f64 {
    let (mut lo, mut hi) = (0.0, rank / scores);
    for _ in 0..45 {
        let middle = 0.5 * (lo + hi);
        *(if binomial_tail(scores, rank, middle) <= delta { &mut lo } else { &mut hi }) = middle;
    }
    lo
}
