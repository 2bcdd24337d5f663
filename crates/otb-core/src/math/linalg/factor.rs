//! Penalised least squares in square-root form, updated one row at a time.
//!
//! The normal matrix is kept as L D Lᵀ and updated by Gentleman's square-root-free rotations. Unlike
//! an updated inverse, this does not depend on the features' scales and does not drift.

use super::{Gram, position, stored_side, stride, triangle};
use crate::math::simd::*;

#[derive(Clone)]
pub struct Factor {
    /// L in 4 × 4 tiles, listed by column from the diagonal down; a tile holds its four columns.
    /// The target is its last row. Entries on and above the diagonal are never read.
    tiles: Vec<[Lanes; 4]>,
    /// 1/D. Zero takes a coordinate out of the model, as it does the target and the padding.
    inverse_pivots: Vec<Lanes>,
    work: Work,
}

#[derive(Clone)]
struct Work {
    /// The features and the one; so also the target's position.
    size: usize,
    row: Vec<Lanes>,
    residual: Vec<Lanes>,
    /// L⁻¹ times the row last solved for.
    solved: Vec<Lanes>,
    /// What an update multiplies each column by, and how much of the residual it adds.
    rotations: Vec<[Lanes; 2]>,
}

/// The prediction θᵀx for a row x, and xᵀA⁻¹x.
#[derive(Clone, Copy, Default)]
pub struct Solved {
    pub mean: f64,
    pub leverage: f64,
}

impl Work {
    fn new(features: usize) -> Self {
        let stride = stride(features);
        Self {
            size: features + 1,
            row: zeros(stride),
            residual: zeros(stride),
            solved: zeros(stride),
            rotations: vec![[Lanes::ZERO; 2]; stride],
        }
    }
}

impl Factor {
    /// A triangle laid out as a [`Gram`]'s, with 1/D on the diagonal and L's entry for each other pair.
    pub fn store(&self, features: usize) -> Vec<f64> {
        let mut entries = Vec::with_capacity(triangle(features + 2));
        for i in 0..features + 2 {
            let a = position(features, i);
            entries.extend((0..i).map(|j| position(features, j)).map(|b| self.entry(a.max(b), a.min(b))));
            entries.push(flat(&self.inverse_pivots)[a]);
        }
        entries
    }

    pub fn open(features: usize, entries: &[f64]) -> Option<Self> {
        let (mut factor, mut next) = (Self::blank(features), entries.iter());
        for i in 0..stored_side(features, entries.len())? {
            let a = position(features, i);
            for (b, &entry) in (0..i).map(|j| position(features, j)).zip(&mut next) {
                let (row, column) = (a.max(b), a.min(b));
                let tile = factor.tile(row, column);
                factor.tiles[tile][column % 4].0[row % 4] = entry;
            }
            flat_mut(&mut factor.inverse_pivots)[a] = *next.next()?;
        }
        Some(factor)
    }

    /// Factors `gram` with `penalty(i)` added to its diagonal. An infinite penalty drops a coordinate.
    pub fn of(features: usize, gram: &Gram, penalty: impl Fn(usize) -> f64) -> Self {
        let mut factor = Self::blank(features);
        factor.replace(gram, penalty);
        factor
    }

    fn blank(features: usize) -> Self {
        let tiles = vec![[Lanes::ZERO; 4]; triangle(stride(features))];
        Self { tiles, inverse_pivots: zeros(stride(features)), work: Work::new(features) }
    }

    /// As `of`, in this factor's memory.
    pub fn replace(&mut self, gram: &Gram, penalty: impl Fn(usize) -> f64) {
        let pivots = &mut flat_mut(&mut self.inverse_pivots)[..self.work.size];
        pivots.iter_mut().enumerate().for_each(|(i, pivot)| *pivot = penalty(i));
        eliminate(gram, self.work.size, &mut self.inverse_pivots, &mut self.tiles);
    }

    /// Solves for `x − origin`, whose target slot must be zero.
    #[inline(always)]
    pub fn solve<S: Simd>(&mut self, simd: S, x: &[Lanes], origin: &[Lanes]) -> Solved {
        let (stride, size) = (x.len(), self.work.size);
        let (row, residual) = (&mut self.work.row[..stride], &mut self.work.residual[..stride]);
        let (solved, inverses) = (&mut self.work.solved[..stride], &self.inverse_pivots[..stride]);
        for (vector, origin) in origin[..stride].iter().enumerate() {
            let centred = x[vector].load(simd) - origin.load(simd);
            row[vector].store(centred);
            residual[vector].store(centred);
        }
        let (mut tiles, mut leverage) = (&self.tiles[..triangle(stride)], splat(simd, 0.0));
        for first in 0..stride {
            let (column, later) = tiles.split_at(stride - first);
            let (r, [l0, l1, l2, _]) = (residual[first].0, &column[0]);
            let p0 = r[0];
            let p1 = r[1] - p0 * l0.0[1];
            let p2 = r[2] - p0 * l0.0[2] - p1 * l1.0[2];
            let p3 = r[3] - p0 * l0.0[3] - p1 * l1.0[3] - p2 * l2.0[3];
            for (residual, [l0, l1, l2, l3]) in residual[first + 1..].iter_mut().zip(&column[1..]) {
                let early = residual.load(simd) - (l0.load(simd) * p0 + l1.load(simd) * p1);
                residual.store(early - l2.load(simd) * p2 - l3.load(simd) * p3);
            }
            tiles = later;
            let p = Lanes([p0, p1, p2, p3]).load(simd);
            solved[first].store(p);
            leverage += p * inverses[first].load(simd) * p;
        }
        Solved { mean: -solved[stride - 1].0[size % 4], leverage: total(leverage)[0] }
    }

    /// The row last solved for, with the target it was last updated with.
    #[inline(always)]
    pub fn row(&self) -> &[Lanes] {
        &self.work.row
    }

    /// Adds the row last solved for, which has `stride` vectors, with `target` and `weight`.
    #[inline(always)]
    pub fn update<S: Simd>(&mut self, simd: S, stride: usize, target: f64, weight: f64) {
        let Work { size, row, residual, solved, rotations } = &mut self.work;
        let (row, residual, solved) = (&mut row[..stride], &mut residual[..stride], &solved[..stride]);
        let (inverses, rotations) = (&mut self.inverse_pivots[..stride], &mut rotations[..stride]);
        row[stride - 1].increase(unit(*size).load(simd) * target);
        let (zero, mut variance) = (splat(simd, 0.0), splat(simd, 1.0 / weight));
        for vector in 0..stride {
            residual[vector].store(row[vector].load(simd));
            // The row's variance given the coordinates up to each, by a running sum across the lanes.
            let scaled = solved[vector].load(simd) * inverses[vector].load(simd);
            let terms = scaled * solved[vector].load(simd);
            let pairs = terms + zero.slide::<3>(terms);
            let sums = pairs + zero.slide::<2>(pairs);
            let reciprocal = splat(simd, 1.0) / (variance + sums);
            let keep = (variance + zero.slide::<3>(sums)) * reciprocal;
            inverses[vector].store(inverses[vector].load(simd) * keep);
            rotations[vector] = [Lanes::of(keep), Lanes::of(scaled * reciprocal)];
            variance += sums[3];
        }
        let mut tiles = &mut self.tiles[..triangle(stride)];
        for (first, (solved, [keep, gain])) in solved.iter().zip(rotations).enumerate() {
            let (column, later) = tiles.split_at_mut(stride - first);
            for (tile, residual) in column.iter_mut().zip(&mut residual[first..]) {
                let mut remaining = residual.load(simd);
                for (lane, entries) in tile.iter_mut().enumerate() {
                    let old = entries.load(simd);
                    entries.store(old * keep.0[lane] + remaining * gain.0[lane]);
                    remaining -= old * solved.0[lane];
                }
                residual.store(remaining);
            }
            tiles = later;
        }
    }

    /// The entry of L in a row below the column.
    fn entry(&self, row: usize, column: usize) -> f64 {
        self.tiles[self.tile(row, column)][column % 4].0[row % 4]
    }

    fn tile(&self, row: usize, column: usize) -> usize {
        let stride = self.inverse_pivots.len();
        triangle(stride) - triangle(stride - column / 4) + row / 4 - column / 4
    }

    /// Each coordinate in the model, with its 1/D.
    fn live(&self) -> impl Iterator<Item = (usize, f64)> {
        flat(&self.inverse_pivots)[..self.work.size]
            .iter()
            .copied()
            .enumerate()
            .filter(|(_, inverse)| *inverse > 0.0)
    }

    /// Multiplies by L⁻ᵀ.
    fn back_substitute(&self, values: &mut [f64]) {
        for i in (0..values.len()).rev() {
            values[i] -= (i + 1..values.len()).map(|j| values[j] * self.entry(j, i)).sum::<f64>();
        }
    }

    /// θ, one entry for each feature and for the one.
    pub fn coefficients(&self) -> Vec<f64> {
        let mut coefficients: Vec<_> = (0..self.work.size).map(|i| self.entry(self.work.size, i)).collect();
        self.back_substitute(&mut coefficients);
        coefficients
    }

    /// Appends A⁻¹x for the row last solved for.
    pub fn push_gain(&self, out: &mut Vec<f64>) {
        let (start, solved) = (out.len(), &flat(&self.work.solved)[..self.work.size]);
        out.extend(solved.iter().zip(flat(&self.inverse_pivots)).map(|(solved, inverse)| solved * inverse));
        self.back_substitute(&mut out[start..]);
    }

    /// θᵀAθ: how much of the targets' sum of squares the fit removes, net of its penalty.
    pub fn explained(&self) -> f64 {
        let target = self.work.size;
        self.live().map(|(i, inverse)| self.entry(target, i) * self.entry(target, i) / inverse).sum()
    }

    /// θᵀAθ for any θ, over the coordinates in the model.
    pub fn squared_length(&self, theta: &[f64]) -> f64 {
        let along =
            |i: usize| theta[i] + (i + 1..theta.len()).map(|j| theta[j] * self.entry(j, i)).sum::<f64>();
        self.live().map(|(i, inverse)| along(i) * along(i) / inverse).sum()
    }

    /// Adds L √D ξ to `out`, which has covariance A if `draw` gives standard normal ξ.
    pub fn add_sample(&self, out: &mut [f64], mut draw: impl FnMut() -> f64) {
        for (i, inverse) in self.live() {
            let step = draw() / inverse.sqrt();
            out[i] += step;
            (i + 1..out.len()).for_each(|j| out[j] += step * self.entry(j, i));
        }
    }
}

/// Writes the tiles of L. `pivots` comes in holding the penalties and leaves holding 1/D.
fn eliminate(gram: &Gram, size: usize, pivots: &mut [Lanes], tiles: &mut [[Lanes; 4]]) {
    let stride = pivots.len();
    vectorized!(simd => {
        let mut places = tiles.iter_mut();
        for j in 0..stride {
            for (i, tile) in (j..stride).zip(&mut places) {
                for (entries, column) in tile.iter_mut().zip(gram.columns(simd, i, j)) {
                    entries.store(column);
                }
            }
        }
        let mut rest = &mut tiles[..];
        for (first, pivots) in pivots.iter_mut().enumerate() {
            let own;
            (own, rest) = rest.split_at_mut(stride - first);
            for (lane, pivot) in pivots.0.iter_mut().enumerate().take(size.saturating_sub(4 * first)) {
                let diagonal = own[0][lane].0[lane].max(0.0) + *pivot;
                *pivot = if diagonal > f64::MIN_POSITIVE { 1.0 / diagonal } else { 0.0 };
                eliminate_column(simd, own, rest, lane, *pivot);
            }
        }
    });
    // The target and the padding are no columns of L.
    tiles[tiles.len() - 1][size % 4..].fill(Lanes::ZERO);
}

/// Takes column `lane` of the tiles `own` out of the columns after it, and scales it by its `inverse` pivot.
#[inline(always)]
fn eliminate_column<S: Simd>(
    simd: S,
    own: &mut [[Lanes; 4]],
    mut later: &mut [[Lanes; 4]],
    lane: usize,
    inverse: f64,
) {
    for first in 1..own.len() {
        let (tiles, factors);
        (tiles, later) = later.split_at_mut(own.len() - first);
        factors = Lanes::of(-own[first][lane].load(simd) * inverse);
        for (tile, source) in tiles.iter_mut().zip(&own[first..]) {
            for (entries, factor) in tile.iter_mut().zip(factors.0) {
                entries.increase(source[lane].load(simd) * factor);
            }
        }
    }
    let factors = Lanes::of(-own[0][lane].load(simd) * inverse);
    for tile in own {
        let source = tile[lane].load(simd);
        for (entries, factor) in tile.iter_mut().zip(factors.0).skip(lane + 1) {
            entries.increase(source * factor);
        }
        tile[lane].store(source * inverse);
    }
}
