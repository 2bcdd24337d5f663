//! Symmetric positive definite systems on plain row-major matrices.

/// The factor U of a matrix UᵀDU, with D on its diagonal. A coordinate that the earlier ones explain
/// up to rounding is left out, and solves to zero.
#[derive(Clone, Default)]
pub struct Cholesky {
    size: usize,
    upper: Vec<f64>,
    inverse_pivots: Vec<f64>,
}

/// A pivot below this share of its diagonal entry is rounding error.
const RESOLUTION: f64 = 1e-13;

impl Cholesky {
    /// Factors the leading `size` rows and columns of `matrix`, whose rows are `stride` apart, with
    /// `ridge` added to the diagonal. Only the upper triangle is read.
    pub fn factor(&mut self, matrix: &[f64], stride: usize, size: usize, ridge: impl Fn(usize) -> f64) {
        self.size = size;
        self.upper.clear();
        matrix.chunks(stride).take(size).for_each(|row| self.upper.extend_from_slice(&row[..size]));
        self.inverse_pivots.clear();
        for i in 0..size {
            let (row, later) = self.upper[i * size..].split_at_mut(size);
            let pivot = row[i] + ridge(i);
            let inverse =
                if pivot > RESOLUTION * matrix[i * stride + i] && pivot > 1e-280 { 1.0 / pivot } else { 0.0 };
            for (k, other) in (i + 1..).zip(later.chunks_exact_mut(size)) {
                let factor = row[k] * inverse;
                other[k..].iter_mut().zip(&row[k..]).for_each(|(entry, above)| *entry -= factor * above);
            }
            row[i + 1..].iter_mut().for_each(|entry| *entry *= inverse);
            self.inverse_pivots.push(inverse);
        }
    }

    pub fn rank(&self) -> usize {
        self.inverse_pivots.iter().filter(|&&inverse| inverse > 0.0).count()
    }

    /// Of the coordinates that were not left out.
    pub fn log_determinant(&self) -> f64 {
        -self
            .inverse_pivots
            .iter()
            .filter(|&&inverse| inverse > 0.0)
            .map(|&inverse| libm::log(inverse))
            .sum::<f64>()
    }

    pub fn solve(&self, values: &mut [f64]) {
        let rows = || self.upper.chunks_exact(self.size.max(1)).enumerate();
        for (i, row) in rows() {
            let (known, later) = values[i..self.size].split_at_mut(1);
            later.iter_mut().zip(&row[i + 1..]).for_each(|(value, entry)| *value -= entry * known[0]);
        }
        for (i, row) in rows().rev() {
            let later: f64 =
                values[i + 1..].iter().zip(&row[i + 1..]).map(|(value, entry)| value * entry).sum();
            values[i] = values[i] * self.inverse_pivots[i] - later;
        }
    }
}
