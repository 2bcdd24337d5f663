//! Ridge regression on many trailing windows, from sums of products that they share.
//!
//! A run of neighbouring windows has one row, the anchor, in all of them. A window's sums are those
//! from its start to the anchor plus those from the anchor on. Nothing is ever subtracted, so a row
//! leaves no trace in a window that lacks it.

use super::{Sums, centre};
use crate::block::Rows;
use crate::conversion::schedule::{next_checkpoint, suffix_start};
use crate::estimators::regression::plane::Plane;
use crate::learner::Frozen;
use crate::linalg::Gram;
use crate::simd::*;
use crate::verbs::Job;
use crate::{Average, Output, Task};

/// A run's sums before the anchor take about this many bytes, so that they stay in the cache.
const RUN_BYTES: usize = 1 << 18;
/// Shorter windows are as quickly fitted alone.
const LEAST_ROWS: usize = 8;

/// The sums that the model of a window of `rows` rows is made from.
struct Recipe {
    rows: usize,
    /// How many of the window's first rows each of them covers, ascending, and its copy's share.
    parts: Vec<(usize, f64)>,
}

impl Recipe {
    fn new(task: &Task, rows: usize) -> Self {
        let checkpoints = std::iter::successors(Some(1), |&at| Some(next_checkpoint(task, at)));
        if task.average() == Average::Last {
            let tuned = checkpoints.take_while(|&at| at <= rows as u64).last().unwrap_or(1);
            return Self { rows, parts: vec![(tuned as usize, 0.0), (rows, 1.0)] };
        }
        let (count, horizon) = (rows as u64, suffix_start(task, rows as u64));
        let kept = checkpoints.take_while(|&at| at < count).filter(|&at| next_checkpoint(task, at) > horizon);
        let kept: Vec<_> = kept.collect();
        let share = |at: u64| (next_checkpoint(task, at).min(count) - at) as f64 / (count - kept[0]) as f64;
        Self { rows, parts: kept.iter().map(|&at| (at as usize, share(at))).collect() }
    }
}

struct Run<'a> {
    history: Rows<'a>,
    anchor: usize,
    origin: Vec<Lanes>,
    /// Entry k holds the k rows before the anchor.
    before: Vec<Gram>,
    /// For each part of the recipe, the rows from the anchor up to some row, and that row.
    after: Vec<(Gram, usize)>,
    centred: Vec<Lanes>,
}

impl<'a> Run<'a> {
    #[inline(always)]
    fn new<S: Simd>(simd: S, task: &Task, history: Rows<'a>, first: usize, anchor: usize) -> Self {
        let mut origin = zeros(task.stride());
        if task.intercept() {
            let (row, one) = (history.get(anchor), task.inputs());
            origin.copy_from_slice(row.x);
            flat_mut(&mut origin)[one..=one + 1].copy_from_slice(&[0.0, row.y]);
        }
        let (mut sums, centred) = (Gram::new(task), zeros(task.stride()));
        let mut run =
            Self { history, anchor, origin, before: vec![sums.clone()], after: Vec::new(), centred };
        for row in (first..anchor).rev().map(|row| history.get(row)) {
            centre(simd, task, row, &run.origin, &mut run.centred);
            sums.add_row(simd, row.weight, &run.centred);
            run.before.push(sums.clone());
        }
        run
    }

    /// Writes the sums of the rows from `start` up to `end`.
    #[inline(always)]
    fn add_up<S: Simd>(
        &mut self,
        simd: S,
        task: &Task,
        part: usize,
        [start, end]: [usize; 2],
        out: &mut Gram,
    ) {
        if part == self.after.len() {
            // The part before this one has most of its rows already.
            self.after.push(self.after.last().cloned().unwrap_or_else(|| (Gram::new(task), self.anchor)));
        }
        let (sums, reached) = &mut self.after[part];
        if *reached > end {
            (*sums, *reached) = (Gram::new(task), self.anchor);
        }
        for row in std::mem::replace(reached, end)..end {
            let row = self.history.get(row);
            centre(simd, task, row, &self.origin, &mut self.centred);
            sums.add_row(simd, row.weight, &self.centred);
        }
        out.set_to_sum(simd, &self.before[self.anchor - start], sums);
    }

    /// The learner as it stands after the window, unless a row since its last checkpoint retuned it.
    #[inline(always)]
    fn last<S: Simd>(
        &mut self,
        simd: S,
        task: &Task,
        recipe: &Recipe,
        start: usize,
        gram: &mut Gram,
    ) -> Option<Plane> {
        let (tuned, end) = (start + recipe.parts[0].0, start + recipe.rows);
        self.add_up(simd, task, 0, [start, tuned], gram);
        let tuning = Sums { origin: &self.origin, gram, count: (tuned - start) as u64 }.tune(simd, task);
        for row in (tuned..end).map(|row| self.history.get(row)) {
            centre(simd, task, row, &self.origin, &mut self.centred);
            if tuning.spread.is_passed(simd, &self.centred, row.weight) {
                return None;
            }
        }
        self.add_up(simd, task, 1, [start, end], gram);
        let sums = Sums { origin: &self.origin, gram, count: recipe.rows as u64 };
        Some(sums.plane(task, &sums.factor(task, &tuning), &tuning.spread, tuning.noise))
    }

    #[inline(always)]
    fn checkpoints<S: Simd>(
        &mut self,
        simd: S,
        task: &Task,
        recipe: &Recipe,
        start: usize,
        gram: &mut Gram,
    ) -> Vec<Plane> {
        let mut planes = Vec::with_capacity(recipe.parts.len());
        for (part, &(rows, _)) in recipe.parts.iter().enumerate() {
            self.add_up(simd, task, part, [start, start + rows], gram);
            planes.push(Sums { origin: &self.origin, gram, count: rows as u64 }.solve(simd, task));
        }
        planes
    }
}

/// Does the jobs of a learner that does not forget.
pub fn roll(task: &Task, jobs: &mut [Job], output: Output) {
    if task.half_life().is_some() {
        return;
    }
    let longest_run = RUN_BYTES / (64 * task.stride() * (task.stride() + 1));
    let (mut recipe, mut gram) = (Recipe::new(task, LEAST_ROWS), Gram::new(task));
    let mut current: Option<Run> = None;
    vectorized!(simd => for job in jobs.iter_mut().filter(|job| job.window.len() >= LEAST_ROWS) {
        if recipe.rows != job.window.len() {
            recipe = Recipe::new(task, job.window.len());
        }
        let (start, shortest) = (job.window.start, recipe.parts[0].0);
        let run = match &mut current {
            Some(run) if (start..start + shortest).contains(&run.anchor) => run,
            stale => {
                let anchor = start + longest_run.min(shortest - 1);
                stale.insert(Run::new(simd, task, job.history, start, anchor))
            }
        };
        if task.average() != Average::Last {
            let planes = run.checkpoints(simd, task, &recipe, start, &mut gram);
            let copies: Vec<_> = recipe.parts.iter().map(|part| part.1).zip(&planes).collect();
            Plane::predict(task, &copies, job.queries, output, job.out);
            job.done = true;
        } else if let Some(plane) = run.last(simd, task, &recipe, start, &mut gram) {
            Plane::predict(task, &[(1.0, &plane)], job.queries, output, job.out);
            job.done = true;
        }
    });
}
