//! Fits every group of a query in one call. Handing over each group costs more than a short fit does.

use std::ops::Range;

use otb_core::{Constants, Model, Table, Task};
use polars_core::prelude::*;

use crate::ffi::error::Result;
use crate::input::layout::Use;
use crate::input::prepared::Prepared;
use crate::output::models;
use crate::output::results;

/// The type of the packed rows, given that of a Struct with a list for each column.
pub fn row_type(lists: &DataType) -> DataType {
    let DataType::Struct(fields) = lists else { return lists.clone() };
    let of_rows = |field: &Field| {
        Field::new(field.name.clone(), field.dtype.inner_dtype().unwrap_or(&field.dtype).clone())
    };
    DataType::Struct(fields.iter().map(of_rows).collect())
}

/// The packed rows of all groups, and the place of each group among them.
fn flatten(lists: &Series) -> Result<(Series, Vec<Range<usize>>)> {
    let (mut columns, mut groups) = (Vec::new(), Vec::new());
    for field in lists.struct_()?.fields_as_series() {
        let field = field.list()?.rechunk();
        let array = field.downcast_as_array();
        let (first, len) = (*array.offsets().first(), array.offsets().range() as usize);
        if columns.is_empty() {
            let place = |group| array.offsets().start_end(group);
            groups = (0..array.len())
                .map(place)
                .map(|(start, end)| start - first as usize..end - first as usize)
                .collect();
        }
        columns.push(field.get_inner().slice(first, len).with_name(field.name().clone()));
    }
    let len = groups.last().map_or(0, |group| group.end);
    Ok((results::structure(len, &columns)?.into_series(), groups))
}

/// A model that has learned nothing, or none if the rows do not even say what it would be.
pub fn start(table: &Table, rows: Range<usize>, constants: Constants) -> otb_core::Result<Option<Model>> {
    match Task::one_off_on(table, rows.clone(), constants) {
        Err(_) if rows.is_empty() => Ok(None),
        task => Model::new(task?).map(Some),
    }
}

pub fn fit(lists: &Series, call: &str) -> Result<Series> {
    let (packed, groups) = flatten(lists)?;
    let prepared = Prepared::cached(call, packed.dtype(), Use::Learn)?;
    let (table, each) = (prepared.table(&packed)?, prepared.layout.constants(&packed)?);
    models::binaries_in_lots(groups, |rows, bytes| {
        let mut constants = Constants::default();
        if let Some(each) = &each {
            rows.clone().try_for_each(|row| constants.join(each(row)))?;
        }
        let Some(mut model) = start(&table, rows.clone(), constants)? else { return Ok(()) };
        model.learn(&table, rows)?;
        model.write(bytes)
    })
}
