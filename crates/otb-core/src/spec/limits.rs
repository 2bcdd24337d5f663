//! Limits that turn an exhausted machine into a prompt error.

use crate::{Error, Result};

pub const EXPERTS: usize = 10_000;
pub const FEATURES: usize = 1_000;
/// Of one text feature in one model.
pub const LEVELS: usize = 256;
pub const CATEGORIES: usize = 4_000_000;
/// A path has a Struct field for each name.
pub const PATH_FIELDS: usize = 10_000;
pub const PARTICLES: u32 = 1 << 20;
pub const MODEL_BYTES: usize = 256 << 20;
/// Row counts stay exact as `f64`.
pub const ROWS: u64 = 1 << 53;
/// Variances of regrets are fourth powers of the data, and have to stay finite.
pub const MAGNITUDE: f64 = 1e60;
pub const LEAST_SCALE: f64 = 1e-60;
/// Estimated time for one group. A plugin call cannot be interrupted.
pub const SECONDS: f64 = 1800.0;

pub fn check(what: &'static str, found: usize, limit: usize, cure: &'static str) -> Result<()> {
    if found <= limit {
        return Ok(());
    }
    Err(Error::Limit { what, found: found as u64, limit: limit as u64, cure })
}

pub(crate) fn check_time(nanoseconds: f64, cure: &'static str) -> Result<()> {
    let seconds = nanoseconds * 1e-9;
    if seconds <= SECONDS {
        return Ok(());
    }
    Err(Error::TooSlow { hours: seconds / 3600.0, cure })
}
