//! Each kernel against Gaussian elimination on plain vectors.

use rand::{RngExt, SeedableRng};

use super::*;

fn random_rows(features: usize) -> Vec<Vec<f64>> {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(features as u64);
    let mut entry = |i| if i == features { 1.0 } else { rng.random_range(-1.0..1.0) };
    (0..60).map(|_| (0..features + 2).map(&mut entry).collect()).collect()
}

fn product(rows: &[Vec<f64>], i: usize, j: usize) -> f64 {
    rows.iter().map(|row| row[i] * row[j]).sum()
}

/// The ridge coefficients of column `target` on the first `size` columns, and the log determinant.
fn plain_ridge(rows: &[Vec<f64>], size: usize, target: usize, penalty: f64) -> (Vec<f64>, f64) {
    let equation = |i| {
        (0..size).chain([target]).map(|j| product(rows, i, j) + if i == j { penalty } else { 0.0 }).collect()
    };
    let mut system: Vec<Vec<f64>> = (0..size).map(equation).collect();
    for i in 0..size {
        let pivot = system[i].clone();
        for (_, other) in system.iter_mut().enumerate().filter(|(k, _)| *k != i) {
            let factor = other[i] / pivot[i];
            other.iter_mut().zip(&pivot).for_each(|(entry, pivot)| *entry -= factor * pivot);
        }
    }
    let log_determinant = (0..size).map(|i| (system[i][i] / penalty).ln()).sum();
    ((0..size).map(|i| system[i][size] / system[i][i]).collect(), log_determinant)
}

fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10), "{found:?} {expected:?}");
}

#[test]
fn a_factor_built_at_once_or_row_by_row_solves_ridge() {
    for features in 1..12 {
        let rows = random_rows(features);
        let (expected, _) = plain_ridge(&rows, features + 1, features + 1, 0.7);
        let mut gram = Gram::new(features);
        let mut updated = Factor::of(features, &gram, |_| 0.7);
        vectorized!(simd => for row in &rows {
            let packed = pack(row, stride(features));
            gram.add(simd, &packed, &packed);
            updated.solve(simd, &pack(&row[..=features], stride(features)), &zeros(stride(features)));
            updated.update(simd, stride(features), row[features + 1], 1.0);
        });
        assert_close(&updated.coefficients(), &expected);
        assert_close(&Factor::of(features, &gram, |_| 0.7).coefficients(), &expected);
    }
}

#[test]
fn a_translated_gram_is_that_of_the_translated_rows() {
    let (features, mut rows) = (5, random_rows(5));
    let packed: Vec<_> = rows.iter().flat_map(|row| pack(row, 2)).collect();
    let offset = [0.3, -2.0, 0.0, 1.5, 4.0, 0.0, -1.0];
    let mut gram = Gram::new(features);
    vectorized!(simd => gram.add(simd, &packed, &packed));
    gram.translate(5, &pack(&offset, 2));
    rows.iter_mut().for_each(|row| row.iter_mut().zip(offset).for_each(|(x, offset)| *x -= offset));
    for i in 0..7 {
        assert_close(&flat(&gram.row(i))[..7], &(0..7).map(|j| product(&rows, i, j)).collect::<Vec<_>>());
    }
}

#[test]
fn the_tridiagonal_form_solves_ridge() {
    for size in [1, 2, 3, 4, 5, 8, 9, 23] {
        let rows = random_rows(size);
        let row = |i| pack(&(0..size).map(|j| product(&rows, i, j)).collect::<Vec<_>>(), vectors(size));
        let matrix: Vec<_> = (0..size).chain([size + 1]).flat_map(row).collect();
        let (expected, log_determinant) = plain_ridge(&rows, size, size + 1, 0.7);
        let nudged = plain_ridge(&rows, size, size + 1, 0.7 * (1.0 + 1e-6)).1;
        let mut solution = zeros(vectors(size));
        vectorized!(simd => {
            let form = Tridiagonal::new(simd, matrix.clone(), size);
            form.solve(simd, 0.7, &mut solution);
            let zero = zeros(matrix.len());
            let quad = || Quad::new(simd, [&zero, &matrix, &zero, &zero], size);
            let side_by_side: Vec<_> = quad().solve(simd, splat(simd, 0.7)).iter().map(|each| each.0[1]).collect();
            assert_close(&side_by_side, &expected);
            for bands in [&form.bands, &quad().bands(simd)[1]] {
                bands.fits(simd, &[Lanes([0.7; 4])], |_, fit| {
                    let squared_norm = expected.iter().map(|x| x * x).sum();
                    assert_close(&[fit.squared_norm[0], fit.log_determinant[0]], &[squared_norm, log_determinant]);
                    assert!((fit.degrees_of_freedom[0] - (log_determinant - nudged) / 1e-6).abs() < 1e-4);
                });
            }
        });
        assert_close(&flat(&solution)[..size], &expected);
    }
}
