//! Small dense kernels over a regression's row: its features, a one, and a target.
//!
//! A general library would reorder sums by block size and CPU. These add in row order, which is
//! what lets a resumed fit reproduce the bytes of an unsplit one.

mod cholesky;
mod factor;
mod gram;
mod quad;
mod tridiagonal;

pub use cholesky::Cholesky;
pub use factor::{Factor, Solved};
pub use gram::Gram;
pub use quad::Quad;
pub use tridiagonal::{Bands, Tridiagonal};

use crate::math::simd::*;

/// The vectors in a row with that many features.
const fn stride(features: usize) -> usize {
    vectors(features + 2)
}

/// Where a stored column is in a row. Stored columns are the one, the target and then the features,
/// so that a record from before a level joined is the start of one from after.
#[inline(always)]
fn position(features: usize, stored: usize) -> usize {
    if stored < 2 { features + stored } else { stored - 2 }
}

/// The side of a stored triangle with that many entries, if it fits that many `features`.
fn stored_side(features: usize, entries: usize) -> Option<usize> {
    (2..=features + 2).rev().find(|&side| triangle(side) == entries)
}

pub fn store_row(features: usize, row: &[Lanes]) -> Vec<f64> {
    (0..features + 2).map(|stored| flat(row)[position(features, stored)]).collect()
}

pub fn open_row(features: usize, stored: &[f64]) -> Option<Vec<Lanes>> {
    let ([one, target], known) = stored.split_first_chunk().filter(|_| stored.len() <= features + 2)?;
    let mut row = pack(known, stride(features));
    flat_mut(&mut row)[features..][..2].copy_from_slice(&[*one, *target]);
    Some(row)
}

/// The tiles on and below the diagonal of a square of `side` tiles.
const fn triangle(side: usize) -> usize {
    side * (side + 1) / 2
}

#[cfg(test)]
mod tests;
