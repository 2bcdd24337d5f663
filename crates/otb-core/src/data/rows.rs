//! Rows as learners read them: each is a few vectors.

use std::ops::Range;

use crate::math::simd::Lanes;

/// Rows per block, so that a block stays in the first-level cache.
pub const BLOCK_ROWS: usize = 128;

/// As `vectorized!`, and if `unroll`, with `rows` of up to 24 numbers given a constant stride.
/// Kernels that take their lengths from the row then lose their loops and bounds checks.
#[cfg(not(feature = "quick-build"))]
macro_rules! unrolled {
    ($unroll:expr, $rows:ident, $simd:ident => $body:expr) => {
        unrolled!($unroll, $rows, $simd => $body; 1 2 3 4 5 6)
    };
    ($unroll:expr, $rows:ident, $simd:ident => $body:expr; $($stride:literal)+) => {
        match ($rows.stride, $crate::math::simd::native()) {
            $(($stride, Some($simd)) if $unroll => fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                || {
                    let $rows = $crate::data::rows::Rows { stride: $stride, ..$rows };
                    $body
                },
            ),)+
            _ => vectorized!($simd => $body),
        }
    };
}

#[cfg(feature = "quick-build")]
macro_rules! unrolled {
    ($unroll:expr, $rows:ident, $simd:ident => $body:expr) => {{
        let _ = $unroll;
        vectorized!($simd => $body)
    }};
}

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
