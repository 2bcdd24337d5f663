//! Ridge regression for many penalties at the price of one decomposition.
//!
//! Householder reflections take the correlation matrix C to a tridiagonal T, and the correlations b
//! with the target to a multiple of the last axis. Each penalty then costs one pass over T.

use crate::math::simd::*;

pub struct Tridiagonal {
    /// Row k holds the reflection of step k, scaled so that it is I − vvᵀ.
    reflections: Vec<Lanes>,
    stride: usize,
    pub bands: Bands,
}

/// The matrix T.
pub struct Bands {
    pub(super) diagonal: Vec<f64>,
    /// Entry k joins coordinates k − 1 and k. The last is the length of b, up to sign.
    pub(super) off_diagonal: Vec<f64>,
}

/// What ridge regression does with a target of unit length, for four penalties κ.
pub struct RidgeFit<S: Simd> {
    /// bᵀ(C + κ)⁻¹b.
    pub explained: Vector<S>,
    pub squared_norm: Vector<S>,
    pub degrees_of_freedom: Vector<S>,
    /// ln det(I + C/κ).
    pub log_determinant: Vector<S>,
}

impl Tridiagonal {
    /// `matrix` holds the `size` rows of C and then b, each padded with zeros to `vectors(size)`. Only
    /// the lower triangle of C is read.
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, mut matrix: Vec<Lanes>, size: usize) -> Self {
        let stride = vectors(size);
        let (mut diagonal, mut off_diagonal) = (vec![0.0; size + 1], vec![0.0; size + 1]);
        let (mut image, entries) = (zeros(stride), flat_mut(&mut matrix));
        for i in 0..size {
            (0..i).for_each(|j| entries[4 * stride * j + i] = entries[4 * stride * i + j]);
        }
        for k in (1..=size).rev() {
            let width = vectors(k);
            let (leading, rest) = matrix.split_at_mut(k * stride);
            diagonal[k] = flat(&rest[..stride]).get(k).copied().unwrap_or(0.0);
            flat_mut(&mut rest[..stride])[k..].fill(0.0);
            let v = &mut rest[..width];
            let (length, last) = (dot(simd, v, v).sqrt(), flat(v)[k - 1]);
            if length < 1e-100 {
                v.fill(Lanes::ZERO);
                continue;
            }
            off_diagonal[k] = -length.copysign(last);
            v[width - 1].increase(unit(k - 1).load(simd) * -off_diagonal[k]);
            let scale = 1.0 / (length * (length + last.abs())).sqrt();
            for entries in v.iter_mut() {
                entries.store(entries.load(simd) * scale);
            }
            let image = &mut image[..width];
            for (vector, image) in image.iter_mut().enumerate() {
                let mut sum = splat(simd, 0.0);
                for (row, &factor) in flat(v)[..k].iter().enumerate() {
                    sum += leading[row * stride + vector].load(simd) * factor;
                }
                image.store(sum);
            }
            let along = dot(simd, image, v);
            add_scaled(simd, image, -0.5 * along, v);
            for (vector, (v_part, image_part)) in v.iter().zip(image.iter()).enumerate() {
                let (v_part, image_part) = (v_part.load(simd), image_part.load(simd));
                for (row, (&v_row, &image_row)) in flat(v)[..k].iter().zip(flat(image)).enumerate() {
                    let entries = &mut leading[row * stride + vector];
                    entries.store(entries.load(simd) - (image_part * v_row + v_part * image_row));
                }
            }
        }
        diagonal[0] = flat(&matrix)[0];
        diagonal.truncate(size);
        Self { reflections: matrix, stride, bands: Bands { diagonal, off_diagonal } }
    }

    /// Writes (C + κ)⁻¹b to the start of `out`, which must be zero.
    #[inline(always)]
    pub fn solve<S: Simd>(&self, simd: S, penalty: f64, out: &mut [Lanes]) {
        let Bands { diagonal, off_diagonal } = &self.bands;
        let solution = &mut flat_mut(out)[..diagonal.len()];
        let mut inverse = 0.0;
        for ((entry, diagonal), off) in solution.iter_mut().zip(diagonal).zip(off_diagonal) {
            inverse = 1.0 / (penalty + diagonal - off * off * inverse).max(penalty);
            *entry = inverse;
        }
        let mut next = -1.0;
        for (entry, off) in solution.iter_mut().zip(&off_diagonal[1..]).rev() {
            next *= -off * *entry;
            *entry = next;
        }
        for (k, row) in self.reflections.chunks_exact(self.stride).enumerate().skip(1) {
            let v = &row[..vectors(k)];
            let along = dot(simd, v, out);
            add_scaled(simd, out, -along, v);
        }
    }
}

impl Bands {
    /// The fits for `N` vectors of penalties, side by side so that their divisions overlap.
    #[inline(always)]
    pub fn fits<S: Simd, const N: usize>(
        &self,
        simd: S,
        penalties: &[Lanes; N],
        mut report: impl FnMut(usize, RidgeFit<S>),
    ) {
        let (zero, one) = (splat(simd, 0.0), splat(simd, 1.0));
        // The inverse pivot of T + κ, the pivot's derivative in κ over the pivot, and their sums.
        let (mut inverse, mut slope, mut trace) = ([zero; N], [zero; N], [zero; N]);
        let (mut product, mut log_product) = ([one; N], [zero; N]);
        for (k, (&diagonal, &off)) in self.diagonal.iter().zip(&self.off_diagonal).enumerate() {
            for n in 0..N {
                let penalty = penalties[n].load(simd);
                let carried = inverse[n] * (off * off);
                inverse[n] = one / (penalty + diagonal - carried).max(penalty);
                slope[n] = (carried * slope[n] + 1.0) * inverse[n];
                trace[n] += slope[n];
                product[n] *= penalty * inverse[n];
            }
            // Twenty factors cannot underflow.
            if k % 20 == 19 || k + 1 == self.diagonal.len() {
                for n in 0..N {
                    log_product[n] += ln(std::mem::replace(&mut product[n], one));
                }
            }
        }
        let size = self.diagonal.len();
        for n in 0..N {
            let explained = inverse[n] * (self.off_diagonal[size] * self.off_diagonal[size]);
            let degrees_of_freedom = splat(simd, size as f64) - penalties[n].load(simd) * trace[n];
            report(
                n,
                RidgeFit {
                    explained,
                    squared_norm: explained * slope[n],
                    degrees_of_freedom,
                    log_determinant: -log_product[n],
                },
            );
        }
    }
}
