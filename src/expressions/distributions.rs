//! Columns of discrete distributions: fitted models, or probabilities that the user gives.

use std::sync::Arc;

use otb_core::{Description, Model, Names};
use polars_core::prelude::*;

use crate::ffi::error::{Failure, Result};
use crate::input::columns::Column;
use crate::output::models::Stored;

enum Source<'a> {
    Fitted(Fitted),
    /// Lists of numbers in the categories' order, or of Structs of a name and a value.
    Given(&'a ListChunked),
}

impl<'a> Source<'a> {
    fn new(column: &'a Series, estimator: &Arc<Description>) -> Result<Self> {
        Ok(match column.try_list() {
            Some(lists) => Self::Given(lists),
            None => Self::Fitted(Fitted::decode(column, estimator)?),
        })
    }

    fn models(&self) -> Option<&Fitted> {
        if let Self::Fitted(models) = self { Some(models) } else { None }
    }

    /// A number that two rows share only if they hold the same distribution.
    fn identity(&self, row: usize) -> usize {
        match self {
            Self::Fitted(models) => models.rows[row % models.rows.len()] as usize,
            Self::Given(lists) => row % lists.len(),
        }
    }

    fn probabilities(&self, identity: usize, categories: &Names) -> Result<Option<Vec<f64>>> {
        match self {
            Self::Fitted(models) => {
                models.distinct.get(identity).map_or(Ok(None), |model| fitted(model, categories))
            }
            Self::Given(lists) => {
                lists.get_as_series(identity).map(|list| given(&list, categories)).transpose()
            }
        }
    }
}

/// The distinct models of a column, and each row's position among them.
struct Fitted {
    distinct: Vec<Model>,
    rows: Vec<u32>,
}

impl Fitted {
    fn decode(column: &Series, estimator: &Arc<Description>) -> Result<Self> {
        let stored = Stored::of(column)?;
        Ok(Self { distinct: stored.read(estimator, Ok)?, rows: stored.rows })
    }
}

/// A model's probabilities in the order of `categories`.
fn fitted(model: &Model, categories: &Names) -> Result<Option<Vec<f64>>> {
    let Some((description, probabilities)) = model.parameters() else { return Ok(None) };
    let own = &*description.columns().categories;
    if std::ptr::eq(own, categories) {
        return Ok(Some(probabilities));
    }
    let by_name: Option<Vec<_>> =
        categories.iter().map(|name| Some(probabilities[own.get_index_of(name)?])).collect();
    let different =
        || Failure::new("the models have different categories; fit or resume them with the same categories=");
    by_name.filter(|_| own.len() == categories.len()).ok_or_else(different).map(Some)
}

fn given(list: &Series, categories: &Names) -> Result<Vec<f64>> {
    let numbers = |values: &Series| Column::of(&values.strict_cast(&DataType::Float64)?).numbers();
    let probabilities = match list.try_struct() {
        None => numbers(list)?,
        Some(pairs) => {
            let mut probabilities = vec![0.0; categories.len()];
            for (name, value) in
                pairs.field_by_name("name")?.str()?.iter().zip(numbers(&pairs.field_by_name("value")?)?)
            {
                let name = name.unwrap_or_default();
                let unknown = || {
                    Failure::new(format!(
                        "the probabilities name '{name}', which is not among the model's categories; leave it out"
                    ))
                };
                probabilities[categories.get_index_of(name).ok_or_else(unknown)?] += value;
            }
            probabilities
        }
    };
    let sum: f64 = probabilities.iter().sum();
    if probabilities.len() == categories.len()
        && (sum - 1.0).abs() < 1e-6
        && probabilities.iter().all(|&value| value >= 0.0)
    {
        return Ok(probabilities);
    }
    Err(Failure::new(format!(
        "probabilities must be {} non-negative numbers that sum to 1, but these are {} that sum to {sum}",
        categories.len(),
        probabilities.len()
    )))
}

/// Applies `measure` to the distributions in each of `len` rows.
pub fn measure(
    first: &Series,
    second: &Series,
    len: usize,
    estimator: &Arc<Description>,
    measure: fn(&[f64], &[f64]) -> f64,
) -> Result<Vec<f64>> {
    let sources = [Source::new(first, estimator)?, Source::new(second, estimator)?];
    let mut models = sources.iter().filter_map(Source::models).flat_map(|models| &models.distinct);
    let stored = models.find_map(Model::parameters).map(|(description, _)| &description.columns().categories);
    // A sequence is in the estimator's order, if that has the models' categories.
    let declared = &estimator.columns().categories;
    let categories = stored.filter(|stored| *stored != declared).unwrap_or(declared);
    // Each side's latest distribution, since one side is often a constant.
    let mut latest = [(None, None), (None, None)];
    let mut row_value = |row: usize| {
        for (source, (held, probabilities)) in
            sources.iter().zip(&mut latest).filter(|_| !categories.is_empty())
        {
            if held.replace(source.identity(row)) != Some(source.identity(row)) {
                *probabilities = source.probabilities(source.identity(row), categories)?;
            }
        }
        Ok(latest[0].1.as_deref().zip(latest[1].1.as_deref()).map_or(f64::NAN, |(p, q)| measure(p, q)))
    };
    (0..len).map(&mut row_value).collect()
}
