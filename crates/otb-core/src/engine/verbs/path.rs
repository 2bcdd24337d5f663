//! The parameters behind each of the online learner's predictions.

use super::Delay;
use super::running::{Course, Runner, Subject};
use crate::{Output, Result, Table, Task, Values, limits};

/// A text input has one field, which
/// holds the coefficient of the row's own level. `extra` names one more, if the learner gives it.
pub(crate) fn parameter_path(
    task: &Task,
    table: &Table,
    delay: &Delay,
    extra: Option<&str>,
) -> Result<Vec<(String, Values)>> {
    let columns = task.description.columns();
    let others = columns.categories.iter().map(String::as_str).chain(task.description.intercept_name());
    let names: Vec<_> = task.description.input_names().into_iter().chain(others).chain(extra).collect();
    limits::check(
        "the number of fields in a path",
        names.len(),
        limits::PATH_FIELDS,
        "use online() or summary()",
    )?;
    let mut fields = vec![vec![f64::NAN; table.len()]; names.len()];
    let (mut runner, mut unread) = (Runner::online(task.clone()), vec![0.0; task.width(Output::Mean)]);
    runner.check_room(table.len() as u64)?;
    let stamps = delay.stamps(task, 0, table.len());
    let course = Course { queries: table, lessons: table, rows: 0..table.len(), delay, stamps: &stamps };
    runner.replay(course, |runner, row, query| {
        let Subject::Learner { task, learner, .. } = &mut runner.subject else { return Ok(()) };
        let (query, inputs) = (query.get(0), columns.inputs.len());
        learner.predict(task, query, Output::Mean, &mut unread);
        let mut parameters = learner.parameters(task, query).into_iter();
        fields[..inputs].iter_mut().for_each(|field| field[row] = 0.0);
        for (((input, level), &x), value) in
            task.description.terms().zip(crate::math::simd::flat(query.x)).zip(&mut parameters)
        {
            if level.is_none() || x == 1.0 {
                fields[input][row] = value;
            }
        }
        fields[inputs..].iter_mut().zip(parameters).for_each(|(field, value)| field[row] = value);
        Ok(())
    })?;
    Ok(names.into_iter().map(String::from).zip(fields.into_iter().map(Values::Numbers)).collect())
}
