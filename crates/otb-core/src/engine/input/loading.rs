//! Fills a block from a table, checking every value on the way.

use std::ops::Range;

use super::admission::{bad_value, check_categories, check_targets, check_weights};
use super::binding::{Binding, Source};
use crate::data::block::{Block, Targets, indicate, transpose, within};
use crate::data::chunk::{Chunk, has_nan};
use crate::data::rows::{BLOCK_ROWS, blocks};
use crate::limits::MAGNITUDE;
use crate::math::simd::*;
use crate::{Inputs, Result, Task};

/// How far rounding may have carried a probability past 0 or 1.
const PROBABILITY_SLACK: f64 = 1e-6;

const NO_PROBABILITY: &str = "which is not a probability; log loss needs forecasts from 0 to 1";

impl Block {
    pub fn whole(task: &Task, binding: &Binding) -> Result<Self> {
        let mut block = Self::default();
        block.load(task, binding, 0..binding.table.len(), Targets::Learned)?;
        Ok(block)
    }

    #[inline(always)]
    pub fn can_predict(&self, task: &Task, row: usize) -> bool {
        let missing = self.missing[row];
        missing == 0 || task.layout.can_predict(missing as usize, task.inputs())
    }

    #[inline(always)]
    pub fn can_learn(&self, task: &Task, row: usize) -> bool {
        !self.y[row].is_nan()
            && self.can_predict(task, row)
            && self.weights.get(row).is_none_or(|&weight| weight > 0.0)
    }

    /// Replaces the contents with `rows` of the bound table.
    pub fn load(
        &mut self,
        task: &Task,
        binding: &Binding,
        rows: Range<usize>,
        targets: Targets,
    ) -> Result<()> {
        self.stride = task.stride();
        if self.x.len() < rows.len() * self.stride {
            self.x.resize(rows.len() * self.stride, Lanes::ZERO);
        }
        self.y.clear();
        self.weights.clear();
        self.missing.clear();
        self.missing.resize(rows.len(), 0);
        for (chunk, start, part) in binding.table.pieces(rows) {
            for part in blocks(part) {
                vectorized!(simd => self.append_inputs(simd, task, binding, chunk, start, part.clone()))?;
                vectorized!(_simd => self.append_targets(task, binding, chunk, start, part.clone(), targets))?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn append_inputs<S: Simd>(
        &mut self,
        simd: S,
        task: &Task,
        binding: &Binding,
        chunk: &Chunk,
        start: usize,
        part: Range<usize>,
    ) -> Result<()> {
        let (first, count, terms) = (self.y.len(), part.len(), task.inputs());
        let blend = task.layout == Inputs::Experts;
        let probabilities = match task.layout {
            Inputs::Experts if task.loss.is_binary() => terms,
            Inputs::Roles { forecasts } if task.loss.is_binary() => forecasts,
            _ => 0,
        };
        let rule = task.estimator().input_rule();
        let rule_for = |term: usize| rule.filter(|rule| rule.input == term);
        let allowed = |term: usize| match rule_for(term) {
            Some(rule) => rule.range,
            None if term < probabilities => (-PROBABILITY_SLACK, 1.0 + PROBABILITY_SLACK),
            None => (-MAGNITUDE, MAGNITUDE),
        };
        let clip = if probabilities > 0 { (0.0, 1.0) } else { task.range() };
        for vector in 0..self.stride {
            let mut columns =
                [&(if blend { &[f64::NAN; BLOCK_ROWS] } else { &[0.0; BLOCK_ROWS] })[..count]; 4];
            // Most blocks have nothing to clip, nothing missing and nothing wrong.
            let mut plain = [true; 4];
            for ((lane, column), indicator) in columns.iter_mut().enumerate().zip(&mut self.indicators) {
                let term = 4 * vector + lane;
                if term >= terms {
                    if !blend && term == terms {
                        *column = &[1.0; BLOCK_ROWS][..count];
                    }
                    continue;
                }
                *column = match binding.source(term) {
                    Source::Input(input) => &chunk.inputs[input][part.clone()],
                    Source::Level(input, code) => {
                        indicate(&chunk.inputs[input][part.clone()], code, indicator)
                    }
                    Source::Absent => &[f64::NAN; BLOCK_ROWS][..count],
                };
                let (lo, hi) = allowed(term);
                plain[lane] =
                    within(simd, column, if blend { (lo.max(clip.0), hi.min(clip.1)) } else { (lo, hi) });
            }
            let out = &mut self.x[first * self.stride + vector..];
            match blend && plain != [true; 4] {
                true => transpose(simd, columns, out, self.stride, Some(clip)),
                false => transpose(simd, columns, out, self.stride, None),
            }
            for lane in (0..4).filter(|&lane| !plain[lane]) {
                let (lo, hi) = allowed(4 * vector + lane);
                for (row, &value) in columns[lane].iter().enumerate() {
                    if value.is_nan() {
                        self.missing[first + row] += 1;
                        out[row * self.stride].0[lane] = if blend { f64::NAN } else { 0.0 };
                    } else if value < lo || value > hi {
                        let (input, _) = task.description.terms().nth(4 * vector + lane).unwrap_or_default();
                        let name = &task.description.columns().inputs[input].name;
                        let problem = rule_for(4 * vector + lane).map_or(NO_PROBABILITY, |rule| rule.problem);
                        return Err(bad_value(name, value, start + part.start + row, problem));
                    }
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn append_targets(
        &mut self,
        task: &Task,
        binding: &Binding,
        chunk: &Chunk,
        start: usize,
        part: Range<usize>,
        targets: Targets,
    ) -> Result<()> {
        let (first, first_row) = (self.y.len(), start + part.start);
        let Some(target) = &chunk.target else {
            self.y.resize(first + part.len(), f64::NAN);
            return Ok(());
        };
        self.y.extend_from_slice(&target[part.clone()]);
        if task.layout == Inputs::Categories {
            binding.recode(task, &mut self.y[first..]);
            if targets == Targets::Learned {
                check_categories(task, binding, &self.y[first..], &target[part.clone()], first_row)?;
            }
        }
        check_targets(task, &self.y[first..], first_row, targets)?;
        if let Some(weights) = chunk.weights.as_ref().filter(|_| targets == Targets::Learned) {
            check_weights(task, &weights[part.clone()], first_row)?;
            self.weights.extend_from_slice(&weights[part]);
        }
        Ok(())
    }

    /// Those of `values`, one for each row, whose rows can be learned.
    pub fn of_learnable<T: Copy>(&self, task: &Task, values: Option<&[T]>) -> Vec<T> {
        let each = values.unwrap_or_default().iter().enumerate();
        each.filter(|(row, _)| self.can_learn(task, *row)).map(|(_, value)| *value).collect()
    }

    /// Drops the rows that cannot be learned and clips the targets of the others.
    /// Returns how many were clipped.
    pub fn keep_learnable(&mut self, task: &Task) -> u64 {
        if !self.is_complete() || has_nan(&self.y) || !self.weights.is_empty() {
            let mut kept = 0;
            for row in 0..self.y.len() {
                if self.can_learn(task, row) {
                    self.x.copy_within(row * self.stride..(row + 1) * self.stride, kept * self.stride);
                    (self.y[kept], self.missing[kept]) = (self.y[row], self.missing[row]);
                    if !self.weights.is_empty() {
                        self.weights[kept] = self.weights[row];
                    }
                    kept += 1;
                }
            }
            self.y.truncate(kept);
            self.weights.truncate(kept);
            self.missing.truncate(kept);
        }
        if !task.clips_targets {
            return 0;
        }
        let clip = |y: &mut f64| u64::from(std::mem::replace(y, task.clip(*y)) != *y);
        self.y.iter_mut().map(clip).sum()
    }

    /// Blanks the predictions of rows that lack the inputs for one.
    pub fn mask(&self, task: &Task, predictions: &mut [f64]) {
        if self.is_complete() {
            return;
        }
        let width = predictions.len() / self.missing.len();
        for (row, prediction) in predictions.chunks_exact_mut(width).enumerate() {
            if !self.can_predict(task, row) {
                prediction.fill(f64::NAN);
            }
        }
    }
}
