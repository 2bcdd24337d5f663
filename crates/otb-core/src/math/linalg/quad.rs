//! Four ridge problems side by side, one in each lane. A small one alone would mostly wait for its own
//! square roots and divisions.

use super::Bands;
use crate::math::simd::*;

/// Four matrices as [`super::Tridiagonal::new`] takes them, entry by entry. Only the lower triangle is used.
pub struct Quad {
    size: usize,
    width: usize,
    entries: Vec<Lanes>,
}

impl Quad {
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, [a, b, c, d]: [&[Lanes]; 4], size: usize) -> Self {
        let mut entries = Vec::with_capacity(4 * a.len());
        for (((a, b), c), d) in a.iter().zip(b).zip(c).zip(d) {
            let [a, b, c, d] = transposed([a.load(simd), b.load(simd), c.load(simd), d.load(simd)]);
            entries.extend_from_slice(&[Lanes::of(a), Lanes::of(b), Lanes::of(c), Lanes::of(d)]);
        }
        Self { size, width: 4 * vectors(size), entries }
    }

    /// The tridiagonal forms, by the reflections of [`super::Tridiagonal`].
    #[inline(always)]
    pub fn bands<S: Simd>(mut self, simd: S) -> [Bands; 4] {
        let (size, width, zero) = (self.size, self.width, splat(simd, 0.0));
        let (mut off_diagonal, mut image) = (zeros(size + 1), zeros(size));
        for k in (1..=size).rev() {
            let (leading, rest) = self.entries.split_at_mut(k * width);
            let (v, image) = (&mut rest[..k], &mut image[..k]);
            let (length, last) = (each_dot(simd, v, v).sqrt(), v[k - 1].load(simd));
            let is_long = length.simd_ge(1e-100);
            let off = only(is_long, -length.copysign(last));
            let scale = only(is_long, splat(simd, 1.0) / (length * (length + last.abs())).sqrt());
            off_diagonal[k].store(off);
            v[k - 1].store(last - off);
            for entry in v.iter_mut() {
                entry.store(entry.load(simd) * scale);
            }
            for (i, row) in leading.chunks_exact(width).enumerate() {
                let (own, mut sum) = (v[i].load(simd), zero);
                for ((entry, v), image) in row[..i].iter().zip(v.iter()).zip(image.iter_mut()) {
                    sum += entry.load(simd) * v.load(simd);
                    image.increase(entry.load(simd) * own);
                }
                image[i].store(sum + row[i].load(simd) * own);
            }
            let along = each_dot(simd, image, v) * -0.5;
            for (image, v) in image.iter_mut().zip(v.iter()) {
                image.increase(v.load(simd) * along);
            }
            for (i, row) in leading.chunks_exact_mut(width).enumerate() {
                let (own_v, own_image) = (v[i].load(simd), image[i].load(simd));
                for ((entry, v), image) in row[..=i].iter_mut().zip(v.iter()).zip(image.iter()) {
                    entry.store(entry.load(simd) - (own_image * v.load(simd) + own_v * image.load(simd)));
                }
            }
        }
        std::array::from_fn(|lane| Bands {
            diagonal: (0..size).map(|k| self.entries[k * width + k].0[lane]).collect(),
            off_diagonal: off_diagonal.iter().map(|off| off.0[lane]).collect(),
        })
    }

    /// (C + κ)⁻¹b, entry by entry, from the factors L D Lᵀ.
    #[inline(always)]
    pub fn solve<S: Simd>(mut self, simd: S, penalty: Vector<S>) -> Vec<Lanes> {
        let (size, width) = (self.size, self.width);
        let mut inverses = zeros(size);
        // Row i first becomes row i of L D, and then of L. The row of b then holds D⁻¹L⁻¹b.
        for i in 0..=size {
            let (earlier, rest) = self.entries.split_at_mut(i * width);
            for (j, above) in earlier.chunks_exact(width).enumerate() {
                let explained = each_dot(simd, &rest[..j], above);
                rest[j].increase(-explained);
            }
            let mut explained = splat(simd, 0.0);
            for (entry, inverse) in rest[..i].iter_mut().zip(&inverses) {
                let scaled = entry.load(simd) * inverse.load(simd);
                explained += scaled * entry.load(simd);
                entry.store(scaled);
            }
            if i < size {
                inverses[i].store(splat(simd, 1.0) / ((rest[i].load(simd) - explained).max(0.0) + penalty));
            }
        }
        let (factor, last) = self.entries.split_at(size * width);
        let mut solution = inverses;
        solution.copy_from_slice(&last[..size]);
        for i in (1..size).rev() {
            let known = solution[i].load(simd);
            for (value, entry) in solution[..i].iter_mut().zip(&factor[i * width..]) {
                value.store(value.load(simd) - entry.load(simd) * known);
            }
        }
        solution
    }
}

/// A dot product in each lane.
#[inline(always)]
fn each_dot<S: Simd>(simd: S, a: &[Lanes], b: &[Lanes]) -> Vector<S> {
    let mut sum = splat(simd, 0.0);
    for (a, b) in a.iter().zip(b) {
        sum += a.load(simd) * b.load(simd);
    }
    sum
}
