//! A blend's online loss beside what could have been chosen with hindsight.

use crate::binding::Binding;
use crate::block::{Block, Row};
use crate::loss::Loss;
use crate::simd::*;
use crate::verbs::{Delay, Runner};
use crate::{Output, Result, Table, Task};

pub struct Contender {
    pub name: String,
    /// `"blend"`, `"best_fixed"`, `"mean"` or `"expert"`.
    pub kind: &'static str,
    /// The rows it was scored on.
    pub rows: u64,
    pub loss: f64,
    /// The online blend's loss on the same rows.
    pub blend_loss: f64,
    /// An expert's weight in the best fixed blend.
    pub weight: f64,
}

fn loss_of(task: &Task, prediction: f64, y: f64) -> f64 {
    vectorized!(simd => task.loss.of(splat(simd, prediction), splat(simd, y))[0])
}

/// The blend, the best fixed convex blend, the plain mean and each expert, on the usable rows.
pub fn compare(task: &Task, table: &Table, delay: &Delay) -> Result<Vec<Contender>> {
    let mut blend = Runner::online(task.clone()).run_all(table, delay, Output::Mean)?;
    let mut block = Block::whole(task, &Binding::new(task, table, table.len())?)?;
    let mut usable = (0..table.len()).map(|row| block.can_learn(task, row));
    blend.retain(|_| usable.next() == Some(true));
    block.keep_learnable(task);
    let (rows, experts) = (block.rows(), task.inputs());
    let forecast = |row: Row, expert: usize| task.smooth(flat(row.x)[expert]);

    // In a fixed blend an absent expert stands in as the mean of those present. That keeps the
    // problem convex, and makes the plain mean one of the candidates.
    let mut problem = FixedBlend { task, errors: zeros(rows.x.len()), y: rows.y };
    let mut seen = vec![false; experts];
    let mut means = Vec::with_capacity(rows.len());
    for (row, errors) in rows.iter().zip(problem.errors.chunks_exact_mut(rows.stride)) {
        let present = || (0..experts).filter(|&expert| !forecast(row, expert).is_nan());
        let mean = present().map(|expert| forecast(row, expert)).sum::<f64>() / present().count() as f64;
        flat_mut(errors)[..experts].fill(mean - row.y);
        for expert in present() {
            (flat_mut(errors)[expert], seen[expert]) = (forecast(row, expert) - row.y, true);
        }
        means.push(mean);
    }
    let weights = problem.solve(&seen);

    let score = |name: &str, kind, weight, prediction: &dyn Fn(usize) -> f64| {
        let scored = || (0..rows.len()).filter(|&row| !prediction(row).is_nan());
        let count = scored().count();
        let mean_loss = |prediction: &dyn Fn(usize) -> f64| {
            scored().map(|row| loss_of(task, prediction(row), rows.y[row])).sum::<f64>() / count as f64
        };
        Contender {
            name: name.into(),
            kind,
            rows: count as u64,
            loss: mean_loss(prediction),
            blend_loss: mean_loss(&|row| blend[row]),
            weight,
        }
    };
    let fixed = problem.errors_of(&weights);
    let mut contenders = vec![
        score("blend", "blend", f64::NAN, &|row| blend[row]),
        score("best fixed blend", "best_fixed", f64::NAN, &|row| rows.y[row] + fixed[row]),
        score("plain mean", "mean", f64::NAN, &|row| means[row]),
    ];
    for (expert, name) in task.description.input_names().into_iter().enumerate() {
        contenders
            .push(score(name, "expert", flat(&weights)[expert], &|row| forecast(rows.get(row), expert)));
    }
    Ok(contenders)
}

/// The least mean loss over the simplex, by a sequence of quadratic models.
struct FixedBlend<'a> {
    task: &'a Task,
    /// Each expert's forecast minus the target, row by row.
    errors: Vec<Lanes>,
    y: &'a [f64],
}

impl FixedBlend<'_> {
    fn errors_of(&self, weights: &[Lanes]) -> Vec<f64> {
        let mut out = Vec::with_capacity(self.y.len());
        vectorized!(simd => for errors in self.errors.chunks_exact(weights.len()) {
            out.push(dot(simd, errors, weights));
        });
        out
    }

    fn total_loss(&self, errors: &[f64]) -> f64 {
        errors.iter().zip(self.y).map(|(error, &y)| loss_of(self.task, y + error, y)).sum()
    }

    /// The slope of the loss at an error, and the curvature of the parabola that stands in for it.
    /// A kink is rounded off within `rounding`.
    fn parabola(&self, error: f64, y: f64, rounding: f64) -> (f64, f64) {
        match self.task.loss {
            Loss::Pinball { under, over } => {
                let curvature = 0.5 * (under + over) / error.abs().max(rounding);
                (curvature * error + 0.5 * (over - under), curvature)
            }
            Loss::Binary => {
                let slope = -1.0 / (error + 2.0 * y - 1.0);
                (slope, slope * slope)
            }
            _ => (2.0 * error, 2.0),
        }
    }

    fn solve(&self, seen: &[bool]) -> Vec<Lanes> {
        let stride = self.task.stride();
        let share = 1.0 / seen.iter().filter(|seen| **seen).count() as f64;
        let mut weights =
            pack(&seen.iter().map(|&seen| if seen { share } else { 0.0 }).collect::<Vec<_>>(), stride);
        let mut errors = self.errors_of(&weights);
        let mut loss = self.total_loss(&errors);
        for round in 0..200 {
            let rounding =
                (loss / self.y.len() as f64 * libm::exp2(-f64::from(round.min(20)))).max(f64::MIN_POSITIVE);
            let (mut gradient, mut hessian) = (zeros(stride), zeros(seen.len() * stride));
            vectorized!(simd => for ((row, &error), &y) in self.errors.chunks_exact(stride).zip(&errors).zip(self.y) {
                let (slope, curvature) = self.parabola(error, y, rounding);
                add_scaled(simd, &mut gradient, slope, row);
                for (line, entry) in hessian.chunks_exact_mut(stride).zip(flat(row)) {
                    add_scaled(simd, line, curvature * entry, row);
                }
            });
            let mut trial = minimise_quadratic(&weights, gradient, &hessian, seen);
            let before = loss;
            for _ in 0..20 {
                let trial_errors = self.errors_of(&trial);
                let trial_loss = self.total_loss(&trial_errors);
                if trial_loss < loss {
                    (weights, errors, loss) = (trial, trial_errors, trial_loss);
                    break;
                }
                flat_mut(&mut trial)
                    .iter_mut()
                    .zip(flat(&weights))
                    .for_each(|(trial, weight)| *trial = 0.5 * (*trial + weight));
            }
            let kinked = matches!(self.task.loss, Loss::Pinball { .. });
            if self.task.loss == Loss::Squared || (before - loss <= 1e-8 * loss && (!kinked || round >= 20)) {
                break;
            }
        }
        weights
    }
}

/// Minimises a quadratic over the simplex of the experts `seen`, by moving weight from the expert
/// with the steepest slope to the one with the least until the two agree.
fn minimise_quadratic(
    start: &[Lanes],
    mut gradient: Vec<Lanes>,
    hessian: &[Lanes],
    seen: &[bool],
) -> Vec<Lanes> {
    let line = |expert: usize| flat(&hessian[expert * start.len()..][..start.len()]);
    let mut solution = start.to_vec();
    let (weights, gradient) = (flat_mut(&mut solution), flat_mut(&mut gradient));
    for _ in 0..20_000 {
        let by_slope = |a: &usize, b: &usize| gradient[*a].total_cmp(&gradient[*b]);
        let giver = (0..seen.len()).filter(|&expert| weights[expert] > 0.0).max_by(by_slope);
        let taker = (0..seen.len()).filter(|&expert| seen[expert]).min_by(by_slope);
        let (Some(giver), Some(taker)) = (giver, taker) else { break };
        let curvature =
            (line(giver)[giver] + line(taker)[taker] - 2.0 * line(giver)[taker]).max(f64::MIN_POSITIVE);
        let step = (gradient[giver] - gradient[taker]) / curvature;
        if step < 1e-12 {
            break;
        }
        let step = step.min(weights[giver]);
        weights[giver] -= step;
        weights[taker] += step;
        for ((slope, gained), lost) in gradient.iter_mut().zip(line(taker)).zip(line(giver)) {
            *slope += step * (gained - lost);
        }
    }
    solution
}
