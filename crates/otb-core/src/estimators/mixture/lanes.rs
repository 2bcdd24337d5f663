//! Sums over experts, in either of the two layouts that a blend is computed in.

use crate::math::simd::*;

/// What the lanes hold: four experts of one blend, or one expert of four blends.
pub const EXPERTS: bool = false;
pub const BLENDS: bool = true;

/// Sums the `term` of each vector of `a` and `b` over experts, into every lane of its blend. Both
/// layouts add in one order, so a blend's result does not depend on which it was computed in.
#[inline(always)]
pub fn over_experts<S: Simd, const LANES: bool>(
    simd: S,
    a: &[Lanes],
    b: &[Lanes],
    term: impl Fn(Vector<S>, Vector<S>) -> Vector<S>,
) -> Vector<S> {
    let b = &b[..a.len()];
    if LANES == EXPERTS {
        let mut sum = term(a[0].load(simd), b[0].load(simd));
        for (a, b) in a[1..].iter().zip(&b[1..]) {
            sum += term(a.load(simd), b.load(simd));
        }
        return total(sum);
    }
    let mut sums = [splat(simd, 0.0); 4];
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    for (a, b) in a.iter().zip(b) {
        for lane in 0..4 {
            sums[lane] += term(a[lane].load(simd), b[lane].load(simd));
        }
    }
    for (lane, sum) in sums.iter_mut().enumerate() {
        if let (Some(a), Some(b)) = (a_rest.get(lane), b_rest.get(lane)) {
            *sum += term(a.load(simd), b.load(simd));
        }
    }
    (sums[0] + sums[2]) + (sums[1] + sums[3])
}

#[inline(always)]
pub fn most_over_experts<S: Simd, const LANES: bool>(maxima: Vector<S>) -> Vector<S> {
    if LANES == BLENDS { maxima } else { largest(maxima) }
}

/// The total weight of the experts present, and their weighted sum.
#[inline(always)]
pub fn weigh<S: Simd, const LANES: bool>(simd: S, weights: &[Lanes], x: &[Lanes]) -> (Vector<S>, Vector<S>) {
    (
        over_experts::<S, LANES>(
            simd,
            x,
            weights,
            #[inline(always)]
            |x, weights| where_present(x, weights),
        ),
        over_experts::<S, LANES>(
            simd,
            x,
            weights,
            #[inline(always)]
            |x, weights| where_present(x, weights * x),
        ),
    )
}
