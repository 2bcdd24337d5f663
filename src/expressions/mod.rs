//! The expression plugins and their output types.

mod distributions;
mod groups;

use otb_core::estimators::{discrete, mixture};
use otb_core::verbs::{self, Delay, Runner, Schedule};
use otb_core::{Constants, Model, Opener, Table, Task};
use polars_core::prelude::*;

use crate::ffi::call::Role;
use crate::ffi::entry::expression;
use crate::ffi::error::{Failure, Result};
use crate::input::columns::Column;
use crate::input::layout::Use;
use crate::input::prepared::Prepared;
use crate::input::timing::Timing;
use crate::output::models::{self, Models, Stored};
use crate::output::results;

expression!(online, |packed, call| prediction_type(packed, call, Use::Learn));
expression!(fit, |packed, call| Prepared::cached(call, packed, Use::Learn).map(|_| DataType::Binary));
expression!(fit_groups, |lists, call| {
    Prepared::cached(call, &groups::row_type(lists), Use::Learn).map(|_| DataType::Binary)
});
expression!(path, |packed, call| type_of(path, packed, call));
expression!(compare, |packed, call| type_of(compare, packed, call));
expression!(predict, |_, call| prediction_type(&DataType::Null, call, Use::Read));
expression!(summary, |_, call| type_of(summary, &DataType::Binary, call));
expression!(plain_loss, |_, _| Ok(DataType::Float64));
expression!(pool, |_, _| Ok(DataType::Binary));
expression!(kl_divergence, |_, _| Ok(DataType::Float64));
expression!(cross_entropy, |_, _| Ok(DataType::Float64));

fn prediction_type(packed: &DataType, call: &str, purpose: Use) -> Result<DataType> {
    Ok(results::prediction_type(&Prepared::cached(call, packed, purpose)?.description))
}

/// The type of what `expression` gives for no rows.
fn type_of(
    expression: fn(&[Series], &str) -> Result<Series>,
    input: &DataType,
    call: &str,
) -> Result<DataType> {
    Ok(expression(&[Series::new_empty(PlSmallStr::EMPTY, input)], call)?.dtype().clone())
}

/// One group's rows, for a verb that goes through them in order.
struct Group<'a> {
    table: Table<'a>,
    constants: Constants,
    schedule: Schedule,
}

impl<'a> Group<'a> {
    fn new(prepared: &'a Prepared, packed: &'a Series) -> Result<Self> {
        // A group with no rows has no constants to read, and no result that depends on them.
        let (constants, schedule) = match packed.is_empty() {
            true => (Constants::PLACEHOLDERS, Schedule::in_order(0, Delay::Rows(1))),
            false => (
                prepared.constants(packed)?,
                Timing::new(prepared, packed)?.schedule(0..packed.len(), false)?,
            ),
        };
        Ok(Self { table: prepared.table(packed)?, constants, schedule })
    }

    /// For the verbs that take rows only in their order.
    fn delay(&self) -> Result<&Delay> {
        self.schedule.delay().ok_or_else(|| {
            Failure::new("for this verb, delay must be constant within a group; group by what it depends on")
        })
    }

    fn task(&self) -> Result<Task> {
        Ok(Task::running(self.table.description(), self.constants)?)
    }
}

/// The model to resume from: a field of the packed Struct, or a second input if it is a constant.
fn resumed(inputs: &[Series], prepared: &Prepared, constants: Constants) -> Result<Option<Model>> {
    let Some(column) = prepared.layout.column(&inputs[0], Role::Model)?.or(inputs.get(1).map(Column::of))
    else {
        return Ok(None);
    };
    let mut stored = column.models()?.into_iter().flatten();
    let Some(first) = stored.next() else {
        return Ok(None);
    };
    if stored.any(|other| !std::ptr::eq(first, other) && first != other) {
        return Err(Failure::new(
            "resume holds several models within one group; group by the keys that they were fitted by",
        ));
    }
    let mut model = Opener::of(&prepared.description).resume(first)?;
    model.join_constants(constants)?;
    Ok(Some(model))
}

/// Each row's prediction from the earlier ones: by the online learner, a fit on all, or one on a window.
fn online(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, inputs[0].dtype(), Use::Learn)?;
    let (call, group) = (&prepared.call, Group::new(&prepared, &inputs[0])?);
    let Group { table, constants, schedule } = &group;
    if table.is_empty() {
        return results::predictions(table, Vec::new());
    }
    if let Some(window) = call.window {
        let task = Task::one_off(table, *constants)?;
        return results::predictions(
            table,
            verbs::rolling(&task, table, window, group.delay()?, call.output)?,
        );
    }
    let mut runner = match resumed(inputs, &prepared, *constants)? {
        Some(model) => Runner::resume(model, call.served),
        None => Runner::start(group.task()?, call.served)?,
    };
    let mut out = vec![f64::NAN; table.len() * prepared.description.width(call.output)];
    runner.follow(table, 0, schedule, call.output, &mut out)?;
    results::predictions(table, out)
}

fn path(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, inputs[0].dtype(), Use::Learn)?;
    let group = Group::new(&prepared, &inputs[0])?;
    if let Some(window) = prepared.call.window {
        let task = Task::one_off(&group.table, group.constants)?;
        let fields =
            prepared.description.estimator().rolling_path(&task, &group.table, window, group.delay()?)?;
        return results::path(inputs[0].len(), fields);
    }
    let fields = prepared.description.estimator().path(
        &group.task()?,
        &group.table,
        group.delay()?,
        prepared.call.delta,
    )?;
    results::path(inputs[0].len(), fields)
}

fn compare(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, inputs[0].dtype(), Use::Learn)?;
    let group = Group::new(&prepared, &inputs[0])?;
    match group.table.is_empty() {
        true => results::comparison(&[]),
        false => results::comparison(&mixture::compare(&group.task()?, &group.table, group.delay()?)?),
    }
}

fn fit_group(inputs: &[Series], prepared: &Prepared) -> Result<Option<Model>> {
    let (table, constants) = (prepared.table(&inputs[0])?, prepared.constants(&inputs[0])?);
    let model = match resumed(inputs, prepared, constants)? {
        None => groups::start(&table, 0..table.len(), constants)?,
        resumed => resumed,
    };
    let Some(mut model) = model else { return Ok(None) };
    match prepared.call.shuffle {
        true => model.learn_shuffled(&table)?,
        false if prepared.call.timed => {
            let schedule = Timing::new(prepared, &inputs[0])?.schedule(0..table.len(), true)?;
            model.learn_scheduled(&table, 0, &schedule)?;
        }
        false => model.learn(&table, 0..table.len())?,
    }
    Ok(Some(model))
}

fn fit(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, inputs[0].dtype(), Use::Learn)?;
    models::encode(fit_group(inputs, &prepared)?)
}

fn fit_groups(inputs: &[Series], call: &str) -> Result<Series> {
    groups::fit(&inputs[0], call)
}

/// The length of an elementwise result, whose inputs may be constants of length one.
fn broadcast(first: usize, second: usize) -> Result<usize> {
    match (first, second) {
        (1, len) | (len, 1) => Ok(len),
        _ if first == second => Ok(first),
        _ => Err(Failure::new(format!(
            "the inputs have {first} and {second} rows; join the models onto the rows"
        ))),
    }
}

fn predict(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, inputs[0].dtype(), Use::Read)?;
    let len = broadcast(inputs[0].len(), inputs[1].len())?;
    let packed = if inputs[0].len() == len { inputs[0].clone() } else { inputs[0].new_from_index(0, len) };
    let mut models = Models::decode(&inputs[1], &prepared.description)?;
    models.rows.resize(len, models.rows.first().copied().unwrap_or(0));
    models.predict(&prepared, &packed, &models.rows, false)
}

fn summary(inputs: &[Series], call: &str) -> Result<Series> {
    let prepared = Prepared::cached(call, &DataType::Null, Use::Read)?;
    let (stored, delta) = (Stored::of(&inputs[0])?, prepared.call.delta);
    let summaries = stored.read(&prepared.description, |model| model.summary(delta))?;
    let rows: Vec<_> = stored.rows.iter().map(|&row| summaries.get(row as usize)).collect();
    results::summaries(&prepared.description.estimator().summarise(None, delta), &rows)
}

fn plain_loss(inputs: &[Series], call: &str) -> Result<Series> {
    let (prepared, stored) = (Prepared::cached(call, &DataType::Null, Use::Read)?, Stored::of(&inputs[0])?);
    let losses = stored.read(&prepared.description, |model| Ok(model.plain_loss()))?;
    Ok(results::floats(
        "",
        stored.rows.iter().map(|&row| losses.get(row as usize).copied().unwrap_or(f64::NAN)).collect(),
    ))
}

fn pool(inputs: &[Series], call: &str) -> Result<Series> {
    models::pool(&inputs[0], &Prepared::cached(call, &DataType::Null, Use::Read)?.description)
}

/// Applies `measure` to two columns of distributions, each of models or of given probabilities.
fn between(inputs: &[Series], call: &str, measure: fn(&[f64], &[f64]) -> f64) -> Result<Series> {
    let prepared = Prepared::cached(call, &DataType::Null, Use::Read)?;
    let len = broadcast(inputs[0].len(), inputs[1].len())?;
    Ok(results::floats(
        "",
        distributions::measure(&inputs[0], &inputs[1], len, &prepared.description, measure)?,
    ))
}

fn kl_divergence(inputs: &[Series], call: &str) -> Result<Series> {
    between(inputs, call, discrete::kl_divergence)
}

fn cross_entropy(inputs: &[Series], call: &str) -> Result<Series> {
    between(inputs, call, discrete::cross_entropy)
}
