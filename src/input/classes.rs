//! Lists of class probabilities as an input for each class, and a target as the place of its class.

use otb_core::Names;
use otb_core::estimators::ensemble::sums_to_one;
use polars_arrow::array::{Array, FixedSizeListArray, ListArray};
use polars_core::prelude::*;

use crate::ffi::error::{Failure, Result};
use crate::input::columns::numbers;
use crate::input::texts::Encoder;

/// Expressions report no row by themselves, so the message names it too.
fn refuse(row: usize, name: &str, problem: String) -> Failure {
    Failure::at(row, format!("column '{name}' holds, in row {row}, {problem}"))
}

pub fn check_lists(name: &str, dtype: &DataType) -> Result<()> {
    if dtype.is_null()
        || dtype.inner_dtype().is_some_and(|inner| inner.is_primitive_numeric() || inner.is_null())
    {
        return Ok(());
    }
    Err(Failure::new(format!(
        "column '{name}' is {dtype}, but with classes= an expert is a List or an Array of probabilities"
    )))
}

/// A column for each class. A null list abstains. `first` is the number of the chunk's first row.
pub fn probabilities(
    name: &str,
    dtype: &DataType,
    array: &dyn Array,
    classes: usize,
    first: usize,
) -> Result<Vec<Vec<f64>>> {
    let mut columns = vec![vec![f64::NAN; array.len()]; classes];
    let (lists, arrays) = (
        array.as_any().downcast_ref::<ListArray<i64>>(),
        array.as_any().downcast_ref::<FixedSizeListArray>(),
    );
    let cells = lists.map(ListArray::values).or(arrays.map(FixedSizeListArray::values));
    let (Some(cells), Some(inner)) = (cells, dtype.inner_dtype()) else { return Ok(columns) };
    let span = |row: usize| match lists {
        Some(lists) => lists.offsets().start_end(row),
        None => arrays.map_or((0, 0), |arrays| (row * arrays.size(), (row + 1) * arrays.size())),
    };
    // A slice of a List column still has all of the column's cells.
    let (start, end) = array.len().checked_sub(1).map_or((0, 0), |last| (span(0).0, span(last).1));
    let cells = cells.sliced(start, end - start);
    let cells = numbers(inner, &*cells)?;
    for row in (0..array.len()).filter(|&row| array.is_valid(row)) {
        let own = &cells[span(row).0 - start..span(row).1 - start];
        let total: f64 = own.iter().sum();
        let problem = match () {
            () if own.len() != classes => {
                format!("{} probabilities for {classes} classes; give one for each", own.len())
            }
            () if own.iter().all(|value| value.is_nan()) => continue,
            () if !own.iter().all(|&value| value >= 0.0) => {
                "a probability that is null or negative; correct it".into()
            }
            () if !sums_to_one(total, classes) => {
                format!("probabilities that sum to {total:.4}, not 1; correct them")
            }
            () => {
                columns.iter_mut().zip(own).for_each(|(column, value)| column[row] = value / total);
                continue;
            }
        };
        return Err(refuse(first + row, name, problem));
    }
    Ok(columns)
}

pub fn places(
    name: &str,
    dtype: &DataType,
    array: &dyn Array,
    classes: &[String],
    first: usize,
) -> Result<Vec<f64>> {
    let declared: Names = classes.iter().cloned().collect();
    let mut encoder = Encoder::new(Some(&declared));
    let places = encoder.encode(dtype, array)?;
    let Some(row) = places.iter().position(|&place| place >= classes.len() as f64) else { return Ok(places) };
    let unknown = &encoder.finish().names[places[row] as usize - classes.len()];
    Err(refuse(
        first + row,
        name,
        format!("'{unknown}', which is not among the classes; add it, or make it null"),
    ))
}
