//! The verbs, each written once for every estimator.

mod delay;
mod pooled;
mod rolling;
mod running;
mod segments;

pub use delay::{Delay, Timeline};
pub use pooled::PooledRun;
pub use rolling::{Job, Window, rolling};
pub use running::Runner;
pub(crate) use running::parameter_path;
pub use segments::{Buckets, predict};
