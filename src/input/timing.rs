//! From the columns that place rows in time to the rows that each prediction may see.

use otb_core::verbs::{Delay, Timeline};
use otb_core::{Constants, Error};
use polars_core::prelude::*;

use crate::ffi::call::Role;
use crate::ffi::error::{Failure, Result};
use crate::input::columns::{Column, check_numeric, nanoseconds};
use crate::input::prepared::Prepared;

pub struct Timing {
    /// The delay of every row, or of each; in rows if there is no timeline.
    delay: f64,
    delays: Option<Vec<f64>>,
    timeline: Option<Timeline>,
}

/// A whole number that sorts as `value` does.
fn ordinal(value: f64) -> i64 {
    let bits = (value + 0.0).to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// Each row's delay, in the units of `times` or in rows.
fn read_delays(delays: &Column, times: Option<&Column>) -> Result<Vec<f64>> {
    let name = delays.name;
    let missing = || Failure::new(format!("the delay '{name}' holds null; give every group its delay"));
    let values = match (times.and_then(|times| nanoseconds(times.dtype)), delays.dtype) {
        (Some(unit), DataType::Duration(_)) => {
            let own = nanoseconds(delays.dtype).unwrap_or(1);
            let in_units = |delay: i64| -(-i128::from(delay) * own).div_euclid(unit) as f64;
            delays.integers()?.ok_or_else(missing)?.into_iter().map(in_units).collect()
        }
        (Some(_), dtype) => {
            return Err(Failure::new(format!(
                "the delay '{name}' is {dtype}, but a time column needs a Duration; make one, as pl.duration(days=...) does"
            )));
        }
        (None, DataType::Duration(_)) => {
            return Err(Failure::new(format!(
                "the delay '{name}' is a duration; pass by= with a column of dates or times"
            )));
        }
        (None, dtype) => check_numeric(name, dtype).and_then(|()| delays.numbers())?,
    };
    if values.iter().any(|delay| delay.is_nan()) {
        return Err(missing());
    }
    let is_bad = |delay: f64| if times.is_some() { delay < 0.0 } else { delay < 1.0 || delay.fract() != 0.0 };
    match values.iter().position(|&delay| is_bad(delay)) {
        Some(row) => {
            let rule =
                if times.is_some() { "must not be negative" } else { "in rows is a whole number from 1 up" };
            Err(Failure::at(row, format!("the delay '{name}' holds {}, but a delay {rule}", values[row])))
        }
        None => Ok(values),
    }
}

impl Timing {
    pub fn new(Prepared { call, layout, .. }: &Prepared, packed: &Series) -> Result<Self> {
        let times = layout.column(packed, Role::Time)?;
        let delays = layout.column(packed, Role::Delay)?.map(|delays| read_delays(&delays, times.as_ref()));
        let mut timing = Self { delay: call.delay, delays: delays.transpose()?, timeline: None };
        let Some(times) = times else { return Ok(timing) };
        let (name, dtype) = (times.name, times.dtype);
        let missing = || {
            Failure::new(format!(
                "column '{name}' holds null, so that row has no place in time; drop or fill it"
            ))
        };
        if dtype.is_temporal() && call.delay > 0.0 {
            return Err(Failure::new(format!(
                "column '{name}' is {dtype}, so delay must be a duration such as '2d', not {}",
                call.delay
            )));
        }
        let delay = |row: usize| timing.delays.as_ref().map_or(call.delay, |delays| delays[row]);
        let given = |role| {
            layout.column(packed, role)?.map(|column| column.integers()?.ok_or_else(missing)).transpose()
        };
        let (times, cutoffs) = if dtype.is_integer() || dtype.is_temporal() {
            let times = times.integers()?.ok_or_else(missing)?;
            let cutoffs = times
                .iter()
                .enumerate()
                .map(|(row, time)| time.saturating_sub(delay(row).ceil() as i64))
                .collect();
            (times, cutoffs)
        } else {
            check_numeric(name, dtype)?;
            let times = Some(times.numbers()?)
                .filter(|times| !times.iter().any(|time| time.is_nan()))
                .ok_or_else(missing)?;
            times.iter().enumerate().map(|(row, &time)| (ordinal(time), ordinal(time - delay(row)))).unzip()
        };
        let (arrivals, cutoffs) = (given(Role::Arrival)?, given(Role::Cutoff)?.or(Some(cutoffs)));
        timing.timeline = Some(Timeline { column: name.into(), times, arrivals, cutoffs });
        Ok(timing)
    }

    /// The delay of the group that `rows` make up.
    pub fn delay(&self, rows: impl Iterator<Item = usize> + Clone) -> Result<Delay, Error> {
        let mut shared = Constants::default();
        if let Some(delays) = &self.delays {
            rows.clone().try_for_each(|row| {
                shared.join(Constants { delay: Some(delays[row]), ..Constants::default() })
            })?;
        }
        match &self.timeline {
            Some(timeline) => timeline.delay(rows),
            None => Ok(Delay::Rows(shared.delay.unwrap_or(self.delay) as usize)),
        }
    }
}
