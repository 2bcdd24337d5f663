//! Bounds on the risk, and the notes that say when they are absent or in doubt.

mod census;
mod evidence;
mod findings;
mod inequalities;
mod order;
mod rates;

use std::borrow::Cow;

pub use census::Census;
pub use evidence::{Evidence, Losses, Rivals, Standing};
pub use findings::{Findings, summarise};
pub use inequalities::{
    Bernstein, excess_risk_bound, sharp_squared_loss_bound, squared_loss_bound, theorem_bound,
};
pub use order::OrderWatch;
pub use rates::RateMixture;

/// A bound, or the sentence that says why there is none.
pub type Bound = Result<f64, Cow<'static, str>>;

pub const LAGS: &str = "The averaged model lags the learner, as it does when the rows change over time; pass average='last' to serve what online() backtests.";

pub const NEEDS_BOUNDS: &str =
    "Declare bounds=(lo, hi), the target's known range, to get bounds on the risk.";
