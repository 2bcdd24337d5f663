//! The core's results as Arrow columns.

use std::sync::Arc;

use otb_core::estimators::mixture::Contender;
use otb_core::{Description, Prediction, Summary, Table, Value, Values};
use polars_arrow::array::{FixedSizeListArray, ListArray, MutableBinaryViewArray, PrimitiveArray};
use polars_arrow::bitmap::Bitmap;
use polars_arrow::offset::Offsets;
use polars_core::prelude::*;

use crate::ffi::error::Result;

/// NaN becomes null.
pub fn floats(name: &str, values: Vec<f64>) -> Series {
    let has_nan = values.iter().fold(false, |any, value| any | value.is_nan());
    let word =
        |values: &[f64]| values.iter().rev().fold(0u8, |bits, value| bits << 1 | u8::from(!value.is_nan()));
    let validity = has_nan.then(|| Bitmap::from_u8_vec(values.chunks(8).map(word).collect(), values.len()));
    Float64Chunked::with_chunk(name.into(), PrimitiveArray::from_vec(values).with_validity(validity))
        .into_series()
}

fn counts(name: &str, values: impl Iterator<Item = Option<u64>>) -> Series {
    let array: PrimitiveArray<i64> = values.map(|count| count.map(|count| count as i64)).collect();
    Int64Chunked::with_chunk(name.into(), array).into_series()
}

fn texts<'a>(name: &str, values: impl Iterator<Item = Option<&'a str>>) -> Series {
    StringChunked::with_chunk(name.into(), MutableBinaryViewArray::<str>::from_iterator(values).freeze())
        .into_series()
}

pub fn structure(len: usize, fields: &[Series]) -> Result<StructChunked> {
    Ok(StructChunked::from_series(PlSmallStr::EMPTY, len, fields.iter())?)
}

/// An Array of `width` numbers for each row. A row that has none is null.
fn arrays(values: Vec<f64>, width: usize) -> Result<Series> {
    let (len, validity) =
        (values.len() / width, values.iter().step_by(width).map(|first| !first.is_nan()).collect());
    let dtype = FixedSizeListArray::default_datatype(ArrowDataType::Float64, width);
    let array =
        FixedSizeListArray::try_new(dtype, len, PrimitiveArray::from_vec(values).boxed(), Some(validity))?;
    Ok(Series::from_arrow(PlSmallStr::EMPTY, array.boxed())?)
}

/// The predictions for the rows of `table`, in the shape that its estimator gives them.
pub fn predictions(table: &Table, values: Vec<f64>) -> Result<Series> {
    let estimator = table.description().estimator();
    if estimator.width() > 1 {
        return arrays(values, estimator.width());
    }
    let Prediction::Pair(names) = estimator.prediction() else {
        return Ok(floats("", values));
    };
    let len = values.len();
    let fields: Vec<_> = names
        .into_iter()
        .zip(estimator.pair(table, values))
        .map(|(name, values)| floats(name, values))
        .collect();
    Ok(structure(len, &fields)?.into_series())
}

pub fn prediction_type(description: &Description) -> DataType {
    match description.estimator().prediction() {
        Prediction::Pair(names) => {
            DataType::Struct(names.map(|name| Field::new(name.into(), DataType::Float64)).into())
        }
        _ if description.estimator().width() > 1 => {
            DataType::Array(Box::new(DataType::Float64), description.estimator().width())
        }
        _ => DataType::Float64,
    }
}

pub fn path(len: usize, fields: Vec<(String, Values)>) -> Result<Series> {
    let field = |(name, values): (String, Values)| match values {
        Values::Counts(values) => counts(&name, values.into_iter().map(Some)),
        Values::Numbers(values) => floats(&name, values),
        Values::Labels(values) => texts(&name, values.into_iter().map(Some)),
    };
    Ok(structure(len, &fields.into_iter().map(field).collect::<Vec<_>>())?.into_series())
}

/// Cuts the rows of `fields` into lists of Structs with the given lengths.
fn lists(name: &str, lengths: &[Option<usize>], fields: &[Series]) -> Result<Series> {
    let values =
        structure(fields[0].len(), fields)?.into_series().rechunk().to_arrow(0, CompatLevel::newest());
    let offsets = Offsets::<i64>::try_from_lengths(lengths.iter().map(|length| length.unwrap_or(0)))?;
    let validity = lengths.iter().map(Option::is_some).collect();
    let dtype = ListArray::<i64>::default_datatype(values.dtype().clone());
    Ok(Series::from_arrow(
        name.into(),
        ListArray::try_new(dtype, offsets.into(), values, Some(validity))?.boxed(),
    )?)
}

/// A list of names and values for each row.
fn parameters<'a>(
    name: &str,
    rows: impl Iterator<Item = Option<&'a (Arc<Description>, Vec<f64>)>>,
) -> Result<Series> {
    let (mut names, mut values, mut lengths) = (MutableBinaryViewArray::<str>::new(), Vec::new(), Vec::new());
    let mut latest = (std::ptr::null(), Vec::new());
    for row in rows {
        lengths.push(row.map(|(description, parameters)| {
            if latest.0 != Arc::as_ptr(description) {
                latest = (Arc::as_ptr(description), description.parameter_names());
            }
            for (name, position) in &latest.1 {
                names.push_value(name);
                values.push(parameters.get(*position).copied().unwrap_or(f64::NAN));
            }
            latest.1.len()
        }));
    }
    let names = StringChunked::with_chunk("name".into(), names.freeze()).into_series();
    lists(name, &lengths, &[names, floats("value", values)])
}

/// A Struct for each row, with the fields of `blank`.
pub fn summaries(blank: &Summary, rows: &[Option<&Summary>]) -> Result<Series> {
    let field = |(index, (name, kind)): (usize, &(&str, Value))| {
        macro_rules! each {
            ($variant:ident) => {
                rows.iter().map(|row| {
                    if let Value::$variant(value) = &(*row)?.0.get(index)?.1 { value.as_ref() } else { None }
                })
            };
        }
        Ok(match kind {
            Value::Count(_) => counts(name, each!(Count).map(Option::<&u64>::copied)),
            Value::Number(_) => {
                floats(name, each!(Number).map(|number| number.copied().unwrap_or(f64::NAN)).collect())
            }
            Value::Text(_) => texts(name, each!(Text).map(|text| text.map(String::as_str))),
            Value::Parameters(_) => parameters(name, each!(Parameters))?,
        })
    };
    let fields = blank.0.iter().enumerate().map(field).collect::<Result<Vec<_>>>()?;
    let summaries = structure(rows.len(), &fields)?;
    let validity = rows.iter().any(Option::is_none).then(|| rows.iter().map(Option::is_some).collect());
    Ok(summaries.with_outer_validity(validity).into_series())
}

/// One list, with a Struct for each contender.
pub fn comparison(contenders: &[Contender]) -> Result<Series> {
    let number = |name, get: fn(&Contender) -> f64| floats(name, contenders.iter().map(get).collect());
    let fields = [
        texts("name", contenders.iter().map(|contender| Some(&*contender.name))),
        texts("kind", contenders.iter().map(|contender| Some(contender.kind))),
        counts("n", contenders.iter().map(|contender| Some(contender.rows))),
        number("loss", |contender| contender.loss),
        number("blend_loss", |contender| contender.blend_loss),
        number("weight", |contender| contender.weight),
    ];
    lists("", &[Some(contenders.len())], &fields)
}
