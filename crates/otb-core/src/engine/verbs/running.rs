//! The verbs that predict each row from all the rows before it.

use std::ops::Range;
use std::sync::Arc;

use super::Delay;
use crate::data::block::{Block, Targets};
use crate::data::rows::{Rows, blocks};
use crate::engine::conversion::{Online, Outlook};
use crate::engine::input::binding::Binding;
use crate::engine::model::{FASTER, with_block};
use crate::{Average, Constants, Description, Model, Output, Result, Table, Task, Values, limits};

/// Rows as they are learned, which can be cut where they were cut before any was dropped.
#[derive(Default)]
pub(super) struct Lessons {
    block: Block,
    /// For each count of first rows, how many of them can be learned.
    learnable: Vec<usize>,
}

impl Lessons {
    pub fn load(&mut self, task: &Task, binding: &Binding, rows: Range<usize>) -> Result<()> {
        self.block.load(task, binding, rows.clone(), Targets::Learned)?;
        self.learnable.clear();
        self.learnable.push(0);
        for row in 0..rows.len() {
            self.learnable.push(self.learnable[row] + usize::from(self.block.can_learn(task, row)));
        }
        self.block.keep_learnable(task);
        Ok(())
    }

    pub fn all(&self) -> Rows<'_> {
        self.block.rows()
    }

    /// Where the learnable rows among `rows` are in `all`.
    pub fn place(&self, rows: Range<usize>) -> Range<usize> {
        self.learnable[rows.start]..self.learnable[rows.end]
    }
}

enum Subject {
    /// If `waits`, it has learned nothing yet and predicts null until it has.
    Learner {
        task: Task,
        learner: Box<dyn Online>,
        waits: bool,
    },
    Model(Model),
}

/// Predicts each row from the earlier ones, and goes on from one table to the next.
pub struct Runner(Subject);

impl Runner {
    /// The online learner's predictions.
    pub fn online(task: Task) -> Self {
        Self(Subject::Learner { learner: (task.estimator().conversions().online)(&task), task, waits: false })
    }

    /// As `online`, or if `served`, what a stored model would predict were it refitted before each row.
    pub fn start(task: Task, served: bool) -> Result<Self> {
        if served { Ok(Self::resume(Model::new(task)?, true)) } else { Ok(Self::online(task)) }
    }

    /// As `start`, going on from `model`.
    pub fn resume(model: Model, served: bool) -> Self {
        let is_reshaped = model.population().is_some_and(|population| served || population.shrinks_all());
        if is_reshaped || served && model.task.average() != Average::Last {
            return Self(Subject::Model(model));
        }
        let waits = served && model.fit.rows() == 0;
        Self(Subject::Learner { learner: model.fit.into_online(&model.task), task: model.task, waits })
    }

    /// Checks the constants of more rows against those so far.
    pub fn join_constants(&mut self, constants: Constants) -> Result<()> {
        match &mut self.0 {
            Subject::Learner { task, .. } => task.constants().join(constants),
            Subject::Model(model) => model.join_constants(constants),
        }
    }

    pub fn task(&self) -> &Task {
        match &self.0 {
            Subject::Learner { task, .. } | Subject::Model(Model { task, .. }) => task,
        }
    }

    fn check_room(&self, rows: u64) -> Result<()> {
        match &self.0 {
            Subject::Learner { task, learner, .. } => limits::check_time(learner.cost(task, rows), FASTER),
            Subject::Model(Model { task, fit, .. }) => {
                let (learning, predicting) = fit.cost(task, rows);
                let cure = "use method='auto' or online(), or pass average='checkpoints'";
                limits::check_time(learning + 0.5 * predicting * rows as f64, cure)?;
                fit.check_size(task, fit.rows() + rows)
            }
        }
    }

    fn learn(&mut self, rows: Rows) {
        match &mut self.0 {
            _ if rows.len() == 0 => {}
            Subject::Learner { task, learner, waits } => {
                learner.learn(task, rows);
                *waits = false;
            }
            Subject::Model(model) => model.absorb(rows, Outlook { rows: 0, certified: false }),
        }
    }

    fn widen(&mut self, description: &Arc<Description>) -> Result<()> {
        match &mut self.0 {
            Subject::Learner { task, learner, .. } => {
                let wider = task.widened(description)?;
                (*learner, *task) = (learner.widened(task, &wider)?, wider);
                Ok(())
            }
            Subject::Model(model) => model.widen(description),
        }
    }

    /// Visits each of `rows` that can be predicted, once the labels that it may see are learned.
    /// Returns how many first rows were learned.
    fn replay(
        &mut self,
        table: &Table,
        rows: Range<usize>,
        delay: &Delay,
        mut visit: impl FnMut(&mut Self, usize, Rows) -> Result<()>,
    ) -> Result<usize> {
        let (first, mut next, mut learned) = (rows.start, 0, 0);
        let (mut queries, mut lessons) = (Block::default(), Lessons::default());
        loop {
            // A stretch of rows in which no level joins.
            let task = self.task().clone();
            let binding = Binding::new(&task, table)?;
            let growth = binding.next_levels(&task, first + learned..rows.end)?;
            let stop = growth.as_ref().map_or(rows.len(), |(row, _)| row - first);
            let end = (next..rows.len()).find(|&row| delay.known(row) > stop).unwrap_or(rows.len());
            for span in blocks(next..end) {
                let start = learned;
                queries.load(&task, &binding, first + span.start..first + span.end, Targets::Learned)?;
                lessons.load(&task, &binding, first + start..first + delay.known(span.end - 1))?;
                for (index, row) in span.enumerate() {
                    self.learn(lessons.all().slice(lessons.place(learned - start..delay.known(row) - start)));
                    learned = delay.known(row);
                    if queries.can_predict(&task, index) {
                        visit(self, row, queries.rows().slice(index..index + 1))?;
                    }
                }
            }
            let Some((_, description)) = growth.filter(|_| end < rows.len()) else {
                return Ok(learned);
            };
            lessons.load(&task, &binding, first + learned..first + stop)?;
            self.learn(lessons.all());
            self.widen(&description)?;
            (next, learned) = (end, stop);
        }
    }

    /// Predicts the rows of `table` from `first` on, as many as `out` holds. Returns how many of them
    /// were learned; the others are still waiting for their labels, and must start the next table.
    pub fn run(
        &mut self,
        table: &Table,
        first: usize,
        delay: &Delay,
        output: Output,
        out: &mut [f64],
    ) -> Result<usize> {
        let width = self.task().width(output);
        let len = out.len() / width;
        self.check_room(len as u64)?;
        let reads_text = self.task().description.columns().inputs.iter().any(|input| input.text);
        if let (Subject::Learner { task, learner, waits }, Delay::Rows(1), false) =
            (&mut self.0, delay, reads_text)
        {
            let binding = Binding::new(task, table)?;
            return with_block(|block| {
                for rows in blocks(0..len) {
                    block.load(task, &binding, first + rows.start..first + rows.end, Targets::Learned)?;
                    let out = &mut out[width * rows.start..width * rows.end];
                    learner.run(task, block, output, out);
                    for (row, out) in out.chunks_exact_mut(width).enumerate() {
                        if !*waits {
                            break;
                        }
                        out.fill(f64::NAN);
                        *waits = !block.can_learn(task, row);
                    }
                }
                Ok(len)
            });
        }
        out.fill(f64::NAN);
        self.replay(table, first..first + len, delay, |runner, row, query| {
            let out = &mut out[width * row..][..width];
            match &mut runner.0 {
                Subject::Learner { waits: true, .. } => {}
                Subject::Learner { task, learner, .. } => learner.predict(task, query.get(0), output, out),
                Subject::Model(model) => model.predict_loaded(table, first + row, query, output, out)?,
            }
            Ok(())
        })
    }

    /// The prediction for each row of `table`.
    pub fn run_all(&mut self, table: &Table, delay: &Delay, output: Output) -> Result<Vec<f64>> {
        let mut out = vec![f64::NAN; table.len() * self.task().width(output)];
        self.run(table, 0, delay, output, &mut out).map(|_| out)
    }
}

/// The parameters behind each of the online learner's predictions. A text input has one field, which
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
    runner.replay(table, 0..table.len(), delay, |runner, row, query| {
        let Subject::Learner { task, learner, .. } = &mut runner.0 else { return Ok(()) };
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
