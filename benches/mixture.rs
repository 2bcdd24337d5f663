//! The vectorised blending loop beside a plain scalar one, on the same columns.

use std::hint::black_box;
use std::time::Instant;

use ndarray::{Array2, ShapeBuilder, aview1};
use otb_core::Learn;
use otb_core::estimators::mixture::{Method, Mixture};
use rand::{RngExt, SeedableRng};

const ROWS: usize = 1_000_000;

/// Shifted exponential weights for a target between 0 and 1.
fn plain(experts: &[Vec<f64>], targets: &[f64]) -> Vec<f64> {
    let mut weights = vec![1.0 / experts.len() as f64; experts.len()];
    let step = |(row, y): (usize, &f64)| {
        let forecast: f64 = weights.iter().zip(experts).map(|(weight, x)| weight * x[row]).sum();
        for (weight, x) in weights.iter_mut().zip(experts) {
            *weight *= (-0.5 * (0.5 * x[row] + 0.5 * forecast - y).powi(2)).exp();
        }
        let mass: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= mass);
        forecast
    };
    targets.iter().enumerate().map(step).collect()
}

fn fastest(run: impl Fn() -> Vec<f64>) -> (f64, Vec<f64>) {
    let timed = |_| {
        let start = Instant::now();
        let result = black_box(run());
        (start.elapsed().as_secs_f64(), result)
    };
    (0..5).map(timed).min_by(|a, b| a.0.total_cmp(&b.0)).expect("five runs")
}

fn main() {
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(0);
    let mut column = || (0..ROWS).map(|_| rng.random()).collect::<Vec<f64>>();
    for count in [3, 8, 20] {
        let (targets, experts) = (column(), (0..count).map(|_| column()).collect::<Vec<_>>());
        let blend = Mixture::default().method(Method::Ewa).bounds(0.0, 1.0);
        let columns = Array2::from_shape_vec((ROWS, count).f(), experts.concat()).expect("whole columns");

        let (ours, found) =
            fastest(|| blend.online(columns.view(), aview1(&targets)).expect("valid rows").to_vec());
        let (theirs, expected) = fastest(|| plain(&experts, &targets));
        let gap = found.iter().zip(expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
        println!(
            "{count} experts: {:.1} times the plain loop's speed, within {gap:.0e} of it",
            theirs / ours
        );
    }
}
