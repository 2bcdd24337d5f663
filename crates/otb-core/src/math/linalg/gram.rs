//! The sum of the outer products of rows.

use super::{position, stored_side, stride, triangle};
use crate::math::simd::*;

/// The lower triangle, in 4 × 4 tiles listed row by row.
#[derive(Clone)]
pub struct Gram {
    tiles: Vec<[Lanes; 4]>,
    stride: usize,
}

impl Gram {
    /// The lower triangle row by row, in the stored order of the columns.
    pub fn store(&self, features: usize) -> Vec<f64> {
        let mut entries = Vec::with_capacity(triangle(features + 2));
        for i in 0..features + 2 {
            entries.extend((0..=i).map(|j| self.get(position(features, i), position(features, j))));
        }
        entries
    }

    pub fn open(features: usize, entries: &[f64]) -> Option<Self> {
        let (mut gram, mut next) = (Self::new(features), entries.iter());
        for i in 0..stored_side(features, entries.len())? {
            for (j, &entry) in (0..=i).zip(&mut next) {
                let (a, b) = (position(features, i), position(features, j));
                let (a, b) = (a.max(b), a.min(b));
                gram.tiles[triangle(a / 4) + b / 4][a % 4].0[b % 4] = entry;
            }
        }
        Some(gram)
    }

    pub fn new(features: usize) -> Self {
        Self { tiles: vec![[Lanes::ZERO; 4]; triangle(stride(features))], stride: stride(features) }
    }

    #[inline(always)]
    pub fn get(&self, i: usize, j: usize) -> f64 {
        let (i, j) = (i.max(j), i.min(j));
        self.tiles[triangle(i / 4) + j / 4][i % 4].0[j % 4]
    }

    /// Row `i` as far as the diagonal's tile.
    #[inline(always)]
    pub fn lower_row(&self, i: usize) -> impl Iterator<Item = &Lanes> {
        self.tiles[triangle(i / 4)..triangle(i / 4 + 1)].iter().map(move |tile| &tile[i % 4])
    }

    pub fn row(&self, i: usize) -> Vec<Lanes> {
        (0..self.stride)
            .map(|vector| Lanes(std::array::from_fn(|lane| self.get(i, 4 * vector + lane))))
            .collect()
    }

    /// The four columns of the tile in tile row `i` and tile column `j`, which is at most `i`.
    #[inline(always)]
    pub fn columns<S: Simd>(&self, simd: S, i: usize, j: usize) -> [Vector<S>; 4] {
        transposed(load_four(simd, &self.tiles[triangle(i) + j]))
    }

    /// Adds `left[t] · right[t]ᵀ` for each row t. The sum must be symmetric.
    #[inline(always)]
    pub fn add<S: Simd>(&mut self, simd: S, left: &[Lanes], right: &[Lanes]) {
        let mut tiles = &mut self.tiles[..];
        let rows = left.chunks_exact(self.stride).zip(right.chunks_exact(self.stride));
        for i in 0..self.stride {
            let (line, later) = tiles.split_at_mut(i + 1);
            tiles = later;
            let (pairs, odd) = line.as_chunks_mut::<2>();
            for (pair, tiles) in pairs.iter_mut().enumerate() {
                add_to_tiles(simd, tiles, rows.clone(), i, 2 * pair);
            }
            if let [tile] = odd {
                add_to_tiles(simd, std::array::from_mut(tile), rows.clone(), i, i);
            }
        }
    }

    /// Adds `weight · row · rowᵀ`, with the roundings of `add`.
    #[inline(always)]
    pub fn add_row<S: Simd>(&mut self, simd: S, weight: f64, row: &[Lanes]) {
        let mut tiles = &mut self.tiles[..triangle(row.len())];
        for (i, left) in row.iter().enumerate() {
            let ((line, later), left) = (tiles.split_at_mut(i + 1), Lanes::of(left.load(simd) * weight));
            for (tile, right) in line.iter_mut().zip(row) {
                for (entries, left) in tile.iter_mut().zip(left.0) {
                    entries.increase(right.load(simd) * left);
                }
            }
            tiles = later;
        }
    }

    /// Becomes the sum for rows with `offset` subtracted. `one` is the position of the rows' one.
    pub fn translate(&mut self, one: usize, offset: &[Lanes]) {
        let sums = self.row(one);
        let mut left = zeros(2 * self.stride);
        vectorized!(simd => {
            let (by_sums, by_offset) = left.split_at_mut(self.stride);
            add_scaled(simd, by_sums, -1.0, offset);
            add_scaled(simd, by_offset, -1.0, &sums);
            add_scaled(simd, by_offset, self.get(one, one), offset);
            self.add(simd, &left, &[&sums, offset].concat());
        });
    }

    pub fn scale(&mut self, factor: f64) {
        flat_mut(self.tiles.as_flattened_mut()).iter_mut().for_each(|entry| *entry *= factor);
    }

    #[inline(always)]
    pub fn set_to_sum<S: Simd>(&mut self, simd: S, first: &Self, second: &Self) {
        let terms = first.tiles.as_flattened().iter().zip(second.tiles.as_flattened());
        for (sum, (first, second)) in self.tiles.as_flattened_mut().iter_mut().zip(terms) {
            sum.store(first.load(simd) + second.load(simd));
        }
    }

    /// The sum of the squared errors of these `coefficients`, which are for all columns but the last.
    pub fn squared_errors(&self, coefficients: &[f64]) -> f64 {
        let weights = || coefficients.iter().copied().chain([-1.0]).enumerate();
        weights()
            .map(|(i, left)| left * weights().map(|(j, right)| right * self.get(i, j)).sum::<f64>())
            .sum()
    }

    pub fn merge(&mut self, other: &Self) {
        let entries = flat_mut(self.tiles.as_flattened_mut()).iter_mut();
        entries.zip(flat(other.tiles.as_flattened())).for_each(|(entry, other)| *entry += other);
    }
}

/// Adds the rows to `N` tiles of tile row `i`, from tile column `j` on, holding them in registers.
#[inline(always)]
fn add_to_tiles<'a, S: Simd, const N: usize>(
    simd: S,
    tiles: &mut [[Lanes; 4]; N],
    rows: impl Iterator<Item = (&'a [Lanes], &'a [Lanes])>,
    i: usize,
    j: usize,
) {
    let mut sums = [[splat(simd, 0.0); 4]; N];
    for n in 0..N {
        sums[n] = load_four(simd, &tiles[n]);
    }
    for (left, right) in rows {
        let (left, right) = (&left[i].0, &right[j..j + N]);
        for lane in 0..4 {
            for n in 0..N {
                sums[n][lane] += right[n].load(simd) * left[lane];
            }
        }
    }
    for n in 0..N {
        for lane in 0..4 {
            tiles[n][lane].store(sums[n][lane]);
        }
    }
}
