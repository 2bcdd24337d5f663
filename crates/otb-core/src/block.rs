//! Rows as learners read them: checked, and transposed so that a row is a few vectors.

use std::ops::Range;

use crate::admission::{bad_value, check_categories, check_targets, check_weights};
use crate::binding::{Binding, Source};
use crate::limits::MAGNITUDE;
use crate::simd::*;
use crate::table::{Chunk, can_predict, has_nan};
use crate::{Inputs, Result, Task};

/// Rows per block, so that a block stays in the first-level cache.
pub const BLOCK_ROWS: usize = 128;

/// How far rounding may have carried a probability past 0 or 1.
const PROBABILITY_SLACK: f64 = 1e-6;

/// A blend's row holds its experts, NaN where absent and in the padding. A regression's row holds
/// its features, then a one, then zeros.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub x: &'a [Lanes],
    pub y: f64,
    pub weight: f64,
}

#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub x: &'a [Lanes],
    pub y: &'a [f64],
    /// Empty if every row has weight one.
    pub weights: &'a [f64],
    pub stride: usize,
}

impl<'a> Rows<'a> {
    #[inline(always)]
    pub fn len(self) -> usize {
        self.y.len()
    }

    #[inline(always)]
    pub fn get(self, row: usize) -> Row<'a> {
        Row { x: &self.x[row * self.stride..][..self.stride], y: self.y[row], weight: self.weight(row) }
    }

    #[inline(always)]
    pub fn weight(self, row: usize) -> f64 {
        self.weights.get(row).copied().unwrap_or(1.0)
    }

    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Row<'a>> {
        (0..self.len()).map(move |row| self.get(row))
    }

    #[inline(always)]
    pub fn slice(self, rows: Range<usize>) -> Self {
        Self {
            x: &self.x[rows.start * self.stride..rows.end * self.stride],
            weights: self.weights.get(rows.clone()).unwrap_or_default(),
            y: &self.y[rows],
            stride: self.stride,
        }
    }

    /// The first `count` rows, or all if there are fewer, and the rest.
    #[inline(always)]
    pub fn split(self, count: u64) -> (Self, Self) {
        let count = count.min(self.len() as u64) as usize;
        (self.slice(0..count), self.slice(count..self.len()))
    }

    /// Four rows from `first` on. The last row is repeated if there are too few.
    #[inline(always)]
    pub fn four(self, first: usize) -> [&'a [Lanes]; 4] {
        let last = self.len() - 1;
        [
            self.get(first).x,
            self.get(last.min(first + 1)).x,
            self.get(last.min(first + 2)).x,
            self.get(last.min(first + 3)).x,
        ]
    }

    pub fn blocks(self) -> impl Iterator<Item = Self> {
        blocks(0..self.len()).map(move |rows| self.slice(rows))
    }
}

pub fn blocks(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(BLOCK_ROWS).map(move |start| start..rows.end.min(start + BLOCK_ROWS))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Targets {
    /// They will be learned, so they must lie within the bounds.
    Learned,
    /// They are only points to evaluate a distribution at.
    Queried,
}

#[derive(Clone, Default)]
pub struct Block {
    x: Vec<Lanes>,
    y: Vec<f64>,
    weights: Vec<f64>,
    /// How many inputs each row lacks.
    pub missing: Vec<u32>,
    stride: usize,
    /// Working space for the levels of text inputs.
    indicators: [Vec<f64>; 4],
}

impl Block {
    pub fn whole(task: &Task, binding: &Binding) -> Result<Self> {
        let mut block = Self::default();
        block.load(task, binding, 0..binding.table.len(), Targets::Learned)?;
        Ok(block)
    }

    pub fn rows(&self) -> Rows<'_> {
        Rows {
            x: &self.x[..self.y.len() * self.stride],
            y: &self.y,
            weights: &self.weights,
            stride: self.stride,
        }
    }

    #[inline(always)]
    pub fn can_predict(&self, task: &Task, row: usize) -> bool {
        let missing = self.missing[row];
        missing == 0 || can_predict(task.layout, missing as usize, task.inputs())
    }

    #[inline(always)]
    pub fn can_learn(&self, task: &Task, row: usize) -> bool {
        !self.y[row].is_nan()
            && self.can_predict(task, row)
            && self.weights.get(row).is_none_or(|&weight| weight > 0.0)
    }

    pub fn is_complete(&self) -> bool {
        self.missing.iter().fold(0, |any, missing| any | missing) == 0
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
        let allowed = |term: usize| match term < probabilities {
            true => (-PROBABILITY_SLACK, 1.0 + PROBABILITY_SLACK),
            false => (-MAGNITUDE, MAGNITUDE),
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
                        let problem = "which is not a probability; log loss needs forecasts from 0 to 1";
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
        for (row, prediction) in predictions.iter_mut().enumerate() {
            if !self.can_predict(task, row) {
                *prediction = f64::NAN;
            }
        }
    }
}

/// Writes four columns, clipped, to every `stride`-th vector of `out`.
#[inline(always)]
fn transpose<S: Simd>(
    simd: S,
    columns: [&[f64]; 4],
    out: &mut [Lanes],
    stride: usize,
    clip: Option<(f64, f64)>,
) {
    let [a, b, c, d] = columns;
    let quads = a.as_chunks().0.iter().zip(b.as_chunks().0).zip(c.as_chunks().0).zip(d.as_chunks().0);
    for (quad, (((a, b), c), d)) in quads.enumerate() {
        let rows = transposed(load_four(simd, &[Lanes(*a), Lanes(*b), Lanes(*c), Lanes(*d)]));
        let out = &mut out[4 * quad * stride..][..3 * stride + 1];
        for row in 0..4 {
            out[row * stride].store(clipped(rows[row], clip));
        }
    }
    for row in a.len() / 4 * 4..a.len() {
        out[row * stride].store(clipped(Lanes([a[row], b[row], c[row], d[row]]).load(simd), clip));
    }
}

/// Comparisons, unlike `max` and `min`, keep a NaN on every CPU.
#[inline(always)]
fn clipped<S: Simd>(values: Vector<S>, clip: Option<(f64, f64)>) -> Vector<S> {
    let Some((lo, hi)) = clip else { return values };
    let raised = values.simd_lt(lo).select(splat(values.simd, lo), values);
    values.simd_gt(hi).select(splat(values.simd, hi), raised)
}

/// Whether every value is within the range, which a NaN is not.
#[inline(always)]
fn within<S: Simd>(simd: S, values: &[f64], (lo, hi): (f64, f64)) -> bool {
    let (quads, rest) = values.as_chunks();
    let mut inside = splat(simd, 0.0).simd_eq(0.0);
    for quad in quads {
        let quad = Lanes(*quad).load(simd);
        inside &= quad.simd_ge(lo) & quad.simd_le(hi);
    }
    inside.all_true() && rest.iter().all(|value| (lo..=hi).contains(value))
}

/// One where `codes` has `code`, zero where it has another, and NaN where it has none.
fn indicate<'a>(codes: &[f64], code: f64, out: &'a mut Vec<f64>) -> &'a [f64] {
    out.clear();
    out.extend(
        codes.iter().map(|&found| if found.is_nan() { found } else { f64::from(u8::from(found == code)) }),
    );
    out
}
