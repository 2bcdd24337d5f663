//! Fits a regression, predicts with it and bounds its risk: `cargo run -p otb-core --example certify`.

use ndarray::{Array1, Array2, array};
use otb_core::Learn;
use otb_core::estimators::Linear;
use rand::{RngExt, SeedableRng};

fn main() -> otb_core::Result<()> {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(0);
    let features = Array2::from_shape_simple_fn((20_000, 2), || rng.random_range(0.0..1.0));
    let noise = Array1::from_shape_simple_fn(20_000, || rng.random_range(-0.5..0.5));
    let target = features.dot(&array![2.0, -1.0]) + noise + 2.0;

    let model = Linear::default().bounds(0.0, 5.0).fit(features.view(), target.view())?;
    let prediction = model.predict(array![[0.5, 0.5]].view())?[0];
    let bound = model.summary(0.05)?.number("risk_bound").unwrap_or(f64::INFINITY);
    println!("At (0.5, 0.5) the model predicts {prediction:.3}, and the truth is 2.5.");
    println!("With 95% confidence its mean squared error is at most {bound:.4}; the noise alone has 0.0833.");
    assert!((prediction - 2.5).abs() < 0.02 && (1.0 / 12.0..0.11).contains(&bound));
    Ok(())
}
