//! Four-lane arithmetic with run-time dispatch.
//!
//! Every CPU performs the same operations in the same order: the width is fixed, nothing is fused,
//! and elementary functions come from here or from `libm`. Results therefore do not depend on the
//! instruction set. Functions generic over [`Simd`] are `inline(always)`, so that they are compiled
//! with the features that `vectorized!` enables.

use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E};
use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};
pub use fearless_simd::prelude::*;
use fearless_simd::{Level, f64x4, mask64x4};

pub type Vector<S> = f64x4<S>;

/// The best instruction set, unless `POLARS_OTB_SIMD=off` asks for the portable code.
static LEVEL: LazyLock<Level> = LazyLock::new(|| match std::env::var("POLARS_OTB_SIMD") {
    Ok(setting) if setting == "off" => Level::fallback(),
    _ => Level::new(),
});

#[inline(always)]
pub fn native() -> Option<impl Simd> {
    #[cfg(target_arch = "x86_64")]
    return LEVEL.as_avx2();
    #[cfg(target_arch = "aarch64")]
    return LEVEL.as_neon();
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return None::<fearless_simd::Fallback>;
}

/// Evaluates `body` with `simd` bound to AVX2, NEON or the portable implementation.
macro_rules! vectorized {
    ($simd:ident => $body:expr) => {{
        match $crate::math::simd::native() {
            Some($simd) => fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                || $body,
            ),
            None => {
                let $simd = fearless_simd::Fallback::new();
                $crate::math::simd::out_of_line(|| $body)
            }
        }
    }};
}

/// Keeps the portable copy of a kernel out of its caller's stack frame.
#[inline(never)]
pub fn out_of_line<T>(kernel: impl FnOnce() -> T) -> T {
    kernel()
}

/// Four numbers in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Lanes(pub [f64; 4]);

impl Lanes {
    pub const ZERO: Self = Self([0.0; 4]);

    #[inline(always)]
    pub fn of<S: Simd>(value: Vector<S>) -> Self {
        Self(value.to_array())
    }

    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Vector<S> {
        Vector::load_array_ref(simd, &self.0)
    }

    #[inline(always)]
    pub fn store<S: Simd>(&mut self, value: Vector<S>) {
        value.store_array(&mut self.0);
    }

    #[inline(always)]
    pub fn increase<S: Simd>(&mut self, value: Vector<S>) {
        self.store(self.load(value.simd) + value);
    }
}

/// How many [`Lanes`] hold `len` numbers.
pub const fn vectors(len: usize) -> usize {
    len.div_ceil(4)
}

pub fn zeros(vectors: usize) -> Vec<Lanes> {
    vec![Lanes::ZERO; vectors]
}

/// `values`, padded with zeros to `vectors` vectors.
pub fn pack(values: &[f64], vectors: usize) -> Vec<Lanes> {
    let mut lanes = zeros(vectors);
    flat_mut(&mut lanes)[..values.len()].copy_from_slice(values);
    lanes
}

/// As `pack`, for stored `values`, of which there may be at most `most`.
pub fn try_pack(values: &[f64], most: usize) -> Option<Vec<Lanes>> {
    (values.len() <= most).then(|| pack(values, vectors(most)))
}

/// The first `len` numbers of each of `N` lists whose vectors are kept side by side.
pub fn unzip<const N: usize>(vectors: &[[Lanes; N]], len: usize) -> [Vec<f64>; N] {
    std::array::from_fn(|list| (0..len).map(|index| vectors[index / 4][list].0[index % 4]).collect())
}

/// The reverse of `unzip`, for stored lists that may be shorter than `len`.
pub fn zip<const N: usize>(lists: [&[f64]; N], len: usize) -> Option<Vec<[Lanes; N]>> {
    let mut zipped = vec![[Lanes::ZERO; N]; vectors(len)];
    for (list, values) in lists.into_iter().enumerate() {
        if values.len() > len {
            return None;
        }
        values.iter().enumerate().for_each(|(index, &value)| zipped[index / 4][list].0[index % 4] = value);
    }
    Some(zipped)
}

/// The vector that holds position `index`, with a one there and zeros elsewhere.
#[inline(always)]
pub fn unit(index: usize) -> &'static Lanes {
    const UNITS: [Lanes; 4] = [
        Lanes([1.0, 0.0, 0.0, 0.0]),
        Lanes([0.0, 1.0, 0.0, 0.0]),
        Lanes([0.0, 0.0, 1.0, 0.0]),
        Lanes([0.0, 0.0, 0.0, 1.0]),
    ];
    &UNITS[index % 4]
}

#[inline(always)]
pub fn flat(lanes: &[Lanes]) -> &[f64] {
    bytemuck::cast_slice(lanes)
}

#[inline(always)]
pub fn flat_mut(lanes: &mut [Lanes]) -> &mut [f64] {
    bytemuck::cast_slice_mut(lanes)
}

#[inline(always)]
pub fn splat<S: Simd>(simd: S, value: f64) -> Vector<S> {
    Vector::splat(simd, value)
}

/// The sum of the lanes, in every lane.
#[inline(always)]
pub fn total<S: Simd>(v: Vector<S>) -> Vector<S> {
    let pairs = v + v.rotate_elements_left::<2>();
    pairs + pairs.slide_within_blocks::<1>(pairs)
}

/// The largest lane, in every lane.
#[inline(always)]
pub fn largest<S: Simd>(v: Vector<S>) -> Vector<S> {
    let pairs = v.max(v.rotate_elements_left::<2>());
    pairs.max(pairs.slide_within_blocks::<1>(pairs))
}

/// `value` in the chosen lanes, and zero in the others.
#[inline(always)]
pub fn only<S: Simd>(chosen: mask64x4<S>, value: Vector<S>) -> Vector<S> {
    Vector::from_bits(value.to_bits() & chosen.to_vector().cast_unsigned())
}

/// `value` in the lanes where `x` is a number, and zero where it is missing.
#[inline(always)]
pub fn where_present<S: Simd>(x: Vector<S>, value: Vector<S>) -> Vector<S> {
    only(x.simd_eq(x), value)
}

#[inline(always)]
pub fn load_four<S: Simd>(simd: S, [a, b, c, d]: &[Lanes; 4]) -> [Vector<S>; 4] {
    [a.load(simd), b.load(simd), c.load(simd), d.load(simd)]
}

/// Writes as many lanes as `out` has room for.
#[inline(always)]
pub fn store_some<S: Simd>(values: Vector<S>, out: &mut [f64]) {
    match out.first_chunk_mut() {
        Some(out) => values.store_array(out),
        None => out.iter_mut().zip(values.to_array()).for_each(|(out, value)| *out = value),
    }
}

/// Four rows of four as four columns.
#[inline(always)]
pub fn transposed<S: Simd>([a, b, c, d]: [Vector<S>; 4]) -> [Vector<S>; 4] {
    let (ac_low, ac_high) = a.interleave(c);
    let (bd_low, bd_high) = b.interleave(d);
    let (first, second) = ac_low.interleave(bd_low);
    let (third, fourth) = ac_high.interleave(bd_high);
    [first, second, third, fourth]
}

/// The `total` of each of four vectors, one in each lane.
#[inline(always)]
pub fn totals<S: Simd>(vectors: [Vector<S>; 4]) -> Vector<S> {
    let [a, b, c, d] = transposed(vectors);
    (a + c) + (b + d)
}

#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[Lanes], b: &[Lanes]) -> f64 {
    let mut sum = splat(simd, 0.0);
    for (a, b) in a.iter().zip(b) {
        sum += a.load(simd) * b.load(simd);
    }
    total(sum)[0]
}

/// `sums` times `kept`. What has all but faded is dropped before it turns subnormal, and slow.
#[inline(always)]
pub fn faded<S: Simd>(sums: Vector<S>, kept: Vector<S>) -> Vector<S> {
    only(sums.abs().simd_gt(1e-280), sums * kept)
}

/// `sum += factor * x`.
#[inline(always)]
pub fn add_scaled<S: Simd>(simd: S, sum: &mut [Lanes], factor: f64, x: &[Lanes]) {
    for (sum, x) in sum.iter_mut().zip(x) {
        sum.increase(x.load(simd) * factor);
    }
}

/// e^x as a numerator and a denominator, for |x| ≤ ½: the (6, 6) Padé approximant, whose error
/// there is below the rounding error.
#[inline(always)]
pub fn exp_fraction<S: Simd>(x: Vector<S>) -> (Vector<S>, Vector<S>) {
    let x2 = x * x;
    let x4 = x2 * x2;
    let even = (x2 * 75600.0 + 665280.0) + x4 * (x2 + 840.0);
    let odd = x * (x2 * 10080.0 + 332640.0) + x4 * (x * 42.0);
    (even + odd, even - odd)
}

/// ln 2 in two parts; the first times an exponent is exact.
const LN_2_HIGH: f64 = 0.693_359_375;
const LN_2_LOW: f64 = -2.121_944_400_546_905_8e-4;
const TWO_TO_52: f64 = (1u64 << 52) as f64;

/// e^x, with x limited to ±700 so that the result is a normal number.
#[inline(always)]
pub fn exp<S: Simd>(x: Vector<S>) -> Vector<S> {
    let x = x.max(-700.0).min(700.0);
    // The addition rounds to a whole number and leaves the biased exponent in the low bits.
    let biased = x * LOG2_E + (TWO_TO_52 + 1023.0);
    let power = biased - (TWO_TO_52 + 1023.0);
    let (above, below) = exp_fraction(x - power * LN_2_HIGH - power * LN_2_LOW);
    above / below * Vector::from_bits(biased.to_bits() << 52)
}

/// ln x for a positive normal x.
#[inline(always)]
pub fn ln<S: Simd>(x: Vector<S>) -> Vector<S> {
    // x = 2^power · m with m in [√½, √2), and ln m = 2 atanh((m − 1)/(m + 1)).
    let shifted = x.to_bits() + (1f64.to_bits() - FRAC_1_SQRT_2.to_bits());
    let power = Vector::from_bits((shifted >> 52) | TWO_TO_52.to_bits()) - (TWO_TO_52 + 1023.0);
    let m = Vector::from_bits((shifted & ((1u64 << 52) - 1)) + FRAC_1_SQRT_2.to_bits());
    let s = (m - 1.0) / (m + 1.0);
    let s2 = s * s;
    let s4 = s2 * s2;
    let s8 = s4 * s4;
    let low = (s2 * (2.0 / 5.0) + 2.0 / 3.0) + s4 * (s2 * (2.0 / 9.0) + 2.0 / 7.0);
    let middle = (s2 * (2.0 / 13.0) + 2.0 / 11.0) + s4 * (s2 * (2.0 / 17.0) + 2.0 / 15.0);
    let series = low + s8 * (middle + s8 * (2.0 / 19.0));
    (s * (s2 * series + 2.0) + power * LN_2_LOW) + power * LN_2_HIGH
}

#[inline(always)]
pub fn sigmoid<S: Simd>(z: Vector<S>) -> Vector<S> {
    splat(z.simd, 1.0) / (exp(-z) + 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_the_scalar_functions_on_every_instruction_set() {
        let portable = fearless_simd::Fallback::new();
        for step in -70_000..=70_000 {
            let x = f64::from(step) * 0.009_999_7;
            let power = vectorized!(simd => exp(splat(simd, x))[0]);
            let logarithm = vectorized!(simd => ln(splat(simd, power))[0]);
            assert!((power / x.exp() - 1.0).abs() < 1e-15, "exp {x}");
            assert!((logarithm - power.ln()).abs() <= 1e-15 * x.abs(), "ln {x}");
            assert_eq!(power, exp(splat(portable, x))[0]);
            assert_eq!(logarithm, ln(splat(portable, power))[0]);
        }
    }

    #[test]
    fn reductions_fill_every_lane() {
        let lanes = Lanes([1.0, 8.0, -2.0, 4.0]);
        vectorized!(simd => {
            assert_eq!(total(lanes.load(simd)).to_array(), [11.0; 4]);
            assert_eq!(largest(lanes.load(simd)).to_array(), [8.0; 4]);
        });
    }
}
