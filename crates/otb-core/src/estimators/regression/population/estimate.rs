//! The population's coefficients by generalised least squares, and the variances by MacKay's fixed
//! point, which has the solutions of EM and reaches them sooner.

use rayon::prelude::*;

use super::noise;
use super::segment::{Posterior, Segment};
use crate::Task;

use crate::engine::pooling::Digest;
use crate::estimators::regression::records::PopulationRecord;
use crate::estimators::regression::spread::resolution;
use crate::math::linalg::Cholesky;

const ROUNDS: usize = 100;
/// The rounds end once no variance moves by this share of itself and of the noise.
const TOLERANCE: f64 = 1e-3;
/// The variances are found from a sample of about this many segments over the coefficients' cube.
const SAMPLE_WORK: usize = 15_000_000;
const SAMPLE: (usize, usize) = (200, 20_000);
const LEAST_VARIANCE: f64 = 1e-12;
/// Segments are summed in lots of this size and then lot by lot, whatever the number of threads.
const LOT: usize = 256;

/// Sums over segments.
struct Totals {
    /// The normal equations of the population's coefficients, each row ending with its right side.
    equations: Vec<f64>,
    squared_deviations: Vec<f64>,
    determined: Vec<f64>,
    /// Over each segment's relative noise.
    squared_errors: f64,
}

impl Totals {
    fn new(size: usize) -> Self {
        let zeros = vec![0.0; size];
        Self {
            equations: vec![0.0; size * (size + 1)],
            squared_deviations: zeros.clone(),
            determined: zeros,
            squared_errors: 0.0,
        }
    }

    fn add(&mut self, prior: &PopulationRecord, posterior: &Posterior) {
        for (j, equation) in self.equations.chunks_exact_mut(prior.mean.len() + 1).enumerate() {
            let precision = 1.0 / prior.variances[j];
            equation
                .iter_mut()
                .enumerate()
                .for_each(|(k, entry)| *entry += posterior.solved(j, k) * precision);
            self.squared_deviations[j] += posterior.deviation(prior, j).powi(2);
            self.determined[j] += posterior.determined(j);
        }
        self.squared_errors += posterior.squared_errors() * prior.noise / posterior.noise(prior);
    }

    fn merged(lots: Vec<Self>, size: usize) -> Self {
        lots.into_iter().fold(Self::new(size), |mut sum, lot| {
            let sums = sum.equations.iter_mut().chain(&mut sum.squared_deviations).chain(&mut sum.determined);
            let terms = lot.equations.iter().chain(&lot.squared_deviations).chain(&lot.determined);
            sums.zip(terms).for_each(|(sum, term)| *sum += term);
            sum.squared_errors += lot.squared_errors;
            sum
        })
    }

    /// The population's coefficients, under a unit normal prior that settles collinear columns.
    fn mean(&self) -> Vec<f64> {
        let (size, mut cholesky) = (self.determined.len(), Cholesky::default());
        cholesky.factor(&self.equations, size + 1, size, |_| 1.0);
        let mut mean: Vec<_> = self.equations.chunks_exact(size + 1).map(|equation| equation[size]).collect();
        cholesky.solve(&mut mean);
        mean
    }
}

/// The units of the whole population: the centre and scale of each feature, and then of the target.
fn standard_units(task: &Task, is_affine: bool, segments: &[(&Segment, &Task)]) -> PopulationRecord {
    let columns = task.inputs() + 1;
    let (mut rows, mut means, mut scatters) = (0.0, vec![0.0; columns], vec![0.0; columns]);
    for (segment, own) in segments {
        let places = task.description.places_in(&own.description).into_iter().chain([Some(own.inputs() + 1)]);
        let share = segment.rows / (rows + segment.rows);
        for ((mean, scatter), place) in means.iter_mut().zip(&mut scatters).zip(places) {
            let (own_mean, own_scatter) = place.map_or((0.0, 0.0), |place| segment.spread(place));
            *scatter += own_scatter + (own_mean - *mean).powi(2) * rows * share;
            *mean += (own_mean - *mean) * share;
        }
        rows += segment.rows;
    }
    let scale = |(mean, scatter): (&f64, &f64)| match task.intercept() {
        true if *scatter > resolution(*scatter, rows, *mean) => (scatter / rows).sqrt(),
        true => 0.0,
        false => (scatter / rows + mean * mean).sqrt(),
    };
    let mut scales: Vec<_> = means.iter().zip(&scatters).map(scale).collect();
    // A feature's levels share one scale, so that a rare one is not blown up.
    scales
        .iter_mut()
        .zip(task.description.terms())
        .filter(|(_, term)| term.1.is_some())
        .for_each(|(scale, _)| *scale = 0.5);
    let mut centre = if task.intercept() { means } else { vec![0.0; columns] };
    if !is_affine {
        (centre[columns - 1], scales[columns - 1]) = (0.0, 1.0);
    }
    let (mean, variances) = (vec![0.0; task.dimension()], vec![0.1; task.dimension()]);
    PopulationRecord { centre, scales, mean, variances, noise: 1.0, rows, ..Default::default() }
}

/// Sets the variances from `totals` over that many segments and rows, and says whether they have settled.
fn update_variances(
    prior: &mut PopulationRecord,
    task: &Task,
    is_affine: bool,
    totals: &Totals,
    segments: f64,
    rows: f64,
) -> bool {
    // A text feature's levels share a variance too.
    let inputs: Vec<_> = task.description.terms().map(|term| term.0).chain([usize::MAX]).collect();
    let shared = |sums: &[f64], j: usize| -> f64 {
        sums.iter().zip(&inputs).filter(|(_, input)| **input == inputs[j]).map(|each| each.0).sum()
    };
    // Estimating the population's coefficients takes one segment's worth of freedom.
    let freedom = (1.0 - 1.0 / segments).max(0.5);
    let mut is_settled = true;
    let mut settle = |kept: &mut f64, new: f64, noise: f64| {
        let new = if new.is_finite() { new.clamp(LEAST_VARIANCE, 1e6) } else { *kept };
        is_settled &= (new - *kept).abs() <= TOLERANCE * (new + 0.01 * noise);
        *kept = new;
    };
    for j in 0..prior.variances.len() {
        let variance =
            shared(&totals.squared_deviations, j) / (freedom * shared(&totals.determined, j) + 1e-30);
        settle(&mut prior.variances[j], variance, prior.noise);
    }
    if is_affine {
        let spare = rows - totals.determined.iter().sum::<f64>() - task.dimension() as f64;
        settle(&mut prior.noise, totals.squared_errors / spare.max(0.1 * rows), 0.0);
    }
    is_settled
}

pub fn population(task: &Task, is_affine: bool, digests: &[&Digest]) -> PopulationRecord {
    let segments: Vec<(&Segment, _)> =
        digests.iter().filter_map(|digest| Some((digest.own()?, &digest.task))).collect();
    let (mut prior, size) = (standard_units(task, is_affine, &segments), task.dimension());
    let step = segments.len().div_ceil((SAMPLE_WORK / size.pow(3).max(1)).clamp(SAMPLE.0, SAMPLE.1)).max(1);
    let sample = || segments.iter().step_by(step);
    (prior.noise_worth, prior.typical_noise) = noise::estimate(sample().map(|(segment, _)| segment.residual));

    let mut posteriors: Vec<_> =
        sample().map(|(segment, own)| Posterior::new(&prior, task, segment, own)).collect();
    let rows: f64 = sample().map(|(segment, _)| segment.rows).sum();
    for round in 0..ROUNDS {
        let sum_lot = |lot: &mut [Posterior]| {
            let mut totals = Totals::new(size);
            for posterior in lot {
                posterior.step(&prior);
                totals.add(&prior, posterior);
            }
            totals
        };
        let totals = Totals::merged(posteriors.par_chunks_mut(LOT).map(sum_lot).collect(), size);
        // The first deviations are from a mean of zero, and say nothing of the variances.
        let is_settled = round > 1
            && update_variances(&mut prior, task, is_affine, &totals, posteriors.len() as f64, rows);
        prior.mean = totals.mean();
        if is_settled {
            break;
        }
    }
    if step > 1 {
        let sum_lot = |lot: &[(&Segment, &Task)]| {
            let mut totals = Totals::new(size);
            for (segment, own) in lot {
                let mut posterior = Posterior::new(&prior, task, segment, own);
                posterior.converge(&prior);
                totals.add(&prior, &posterior);
            }
            totals
        };
        prior.mean = Totals::merged(segments.par_chunks(LOT).map(sum_lot).collect(), size).mean();
    }
    prior
}
