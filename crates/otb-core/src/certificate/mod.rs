//! Bounds on the risk, and the notes that say when they are absent or in doubt.

mod census;
mod evidence;
mod findings;
mod inequalities;
mod order;

use std::borrow::Cow;

pub use census::Census;
pub use evidence::{Evidence, Losses, Rivals};
pub use findings::{Findings, summarise};
pub use inequalities::{bernstein_slack, excess_risk_bound, squared_loss_bound, theorem_bound};

/// A bound, or the sentence that says why there is none.
pub type Bound = Result<f64, Cow<'static, str>>;

pub const NEEDS_BOUNDS: &str =
    "Declare bounds=(lo, hi), the target's known range, to get bounds on the risk.";
