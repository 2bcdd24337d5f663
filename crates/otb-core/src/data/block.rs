//! A stretch of a table, transposed from columns into rows.

use super::rows::Rows;
use crate::math::simd::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Targets {
    /// They will be learned, so they must lie within the bounds.
    Learned,
    /// They are only points to evaluate a distribution at.
    Queried,
}

#[derive(Clone, Default)]
pub struct Block {
    pub x: Vec<Lanes>,
    pub y: Vec<f64>,
    pub weights: Vec<f64>,
    /// How many inputs each row lacks.
    pub missing: Vec<u32>,
    pub stride: usize,
    /// Working space for the levels of text inputs.
    pub indicators: [Vec<f64>; 4],
}

impl Block {
    pub fn rows(&self) -> Rows<'_> {
        Rows {
            x: &self.x[..self.y.len() * self.stride],
            y: &self.y,
            weights: &self.weights,
            stride: self.stride,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.missing.iter().fold(0, |any, missing| any | missing) == 0
    }
}

/// Writes four columns, clipped, to every `stride`-th vector of `out`.
#[inline(always)]
pub fn transpose<S: Simd>(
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
pub fn within<S: Simd>(simd: S, values: &[f64], (lo, hi): (f64, f64)) -> bool {
    let (quads, rest) = values.as_chunks();
    let mut inside = splat(simd, 0.0).simd_eq(0.0);
    for quad in quads {
        let quad = Lanes(*quad).load(simd);
        inside &= quad.simd_ge(lo) & quad.simd_le(hi);
    }
    inside.all_true() && rest.iter().all(|value| (lo..=hi).contains(value))
}

/// One where `codes` has `code`, zero where it has another, and NaN where it has none.
pub fn indicate<'a>(codes: &[f64], code: f64, out: &'a mut Vec<f64>) -> &'a [f64] {
    out.clear();
    out.extend(
        codes.iter().map(|&found| if found.is_nan() { found } else { f64::from(u8::from(found == code)) }),
    );
    out
}
