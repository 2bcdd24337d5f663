//! The rows that have been issued and await their labels, by the date that they forecast.

use super::shared::MEMBERS;
use super::widen;
use crate::format::records::record;

/// Rows whose label is still missing this many cutoffs after it was due are forgotten.
const PATIENCE: u64 = 100;

/// What was issued for a row, to be set beside its label.
#[derive(Clone, Copy, Default)]
pub struct Ticket {
    pub weight: f64,
    pub members: [f64; MEMBERS],
    /// The blend of the members, the offset on offer, and the forecast that was returned.
    pub blend: f64,
    pub offset: f64,
    pub forecast: f64,
    pub median: f64,
}

impl Ticket {
    const WIDTH: usize = 5 + MEMBERS;

    #[inline(always)]
    fn numbers(&self) -> [f64; Self::WIDTH] {
        let [a, b, c] = self.members;
        [self.weight, a, b, c, self.blend, self.offset, self.forecast, self.median]
    }

    #[inline(always)]
    fn read(numbers: &[f64]) -> Self {
        let [weight, a, b, c, blend, offset, forecast, median] = std::array::from_fn(|at| numbers[at]);
        Self { weight, members: [a, b, c], blend, offset, forecast, median }
    }
}

/// The numbers of intervals and of experts.
#[derive(Clone, Copy)]
pub struct Shape {
    pub levels: usize,
    pub experts: usize,
}

impl Shape {
    fn width(self) -> usize {
        Ticket::WIDTH + self.levels + self.experts
    }
}

pub struct Row<'a> {
    /// The series' place in its lot.
    pub series: usize,
    pub lane: usize,
    pub ticket: Ticket,
    pub radii: &'a [f64],
    pub forecasts: &'a [f64],
}

record! {
    /// A forecast that seemed absurd, and the median that it was far from.
    Outlier {
        1 series: u64,
        2 expert: u64,
        3 forecast: f64,
        4 median: f64,
    }
}

record! {
    /// The rows for one date that were issued at one cutoff.
    Issue {
        1 step: u64,
        2 series: [u32],
        3 lanes: [u32],
        /// For each row: its ticket, its intervals' radii, and its experts' forecasts.
        4 numbers: [f64],
        5 outliers: [Outlier],
    }
}

impl Issue {
    pub fn with_room(step: u64, rows: usize, shape: Shape) -> Self {
        let (series, lanes) = (Vec::with_capacity(rows), Vec::with_capacity(rows));
        Self { step, series, lanes, numbers: Vec::with_capacity(rows * shape.width()), outliers: Vec::new() }
    }

    #[inline(always)]
    pub fn push(&mut self, row: &Row) {
        self.series.push(row.series as u32);
        self.lanes.push(row.lane as u32);
        self.numbers.extend_from_slice(&row.ticket.numbers());
        self.numbers.extend_from_slice(row.radii);
        self.numbers.extend_from_slice(row.forecasts);
    }

    #[inline(always)]
    pub fn rows(&self, shape: Shape) -> impl Iterator<Item = Row<'_>> {
        let places = self.series.iter().zip(&self.lanes);
        places.zip(self.numbers.chunks_exact(shape.width())).map(move |((&series, &lane), numbers)| {
            let (radii, forecasts) = numbers[Ticket::WIDTH..].split_at(shape.levels);
            Row {
                series: series as usize,
                lane: lane as usize,
                ticket: Ticket::read(numbers),
                radii,
                forecasts,
            }
        })
    }
}

record! {
    Date {
        1 arrival: f64,
        2 time: f64,
        3 issues: [Issue],
        /// The label of each series of the lot, or NaN.
        4 labels: [f64],
        /// The step at which its labels were first due.
        5 due: (optional u64),
        /// For classes, whose labels may differ between cutoffs.
        6 cutoff: f64,
    }
}

pub type Key = [i64; 3];

impl Date {
    pub fn key(&self) -> Key {
        [self.arrival, self.time, self.cutoff].map(super::ordinal)
    }

    #[inline(always)]
    pub fn label(&self, series: usize) -> f64 {
        self.labels.get(series).copied().unwrap_or(f64::NAN)
    }

    /// The rows that have a label and a weight, each with its label and the step that issued it.
    #[inline(always)]
    pub fn labelled(&self, shape: Shape) -> impl Iterator<Item = (Row<'_>, f64, u64)> {
        let rows = self.issues.iter().flat_map(move |issue| issue.rows(shape).map(|row| (row, issue.step)));
        rows.filter_map(|(row, step)| {
            let label = self.label(row.series);
            (!label.is_nan() && row.ticket.weight > 0.0).then_some((row, label, step))
        })
    }

    /// Keeps only the rows that still lack a label, and says whether any are worth waiting for.
    pub fn settle(&mut self, shape: Shape, step: u64) -> bool {
        let labels = std::mem::take(&mut self.labels);
        let is_open = |series: usize| labels.get(series).is_none_or(|label| label.is_nan());
        if !labels.is_empty() {
            for issue in &mut self.issues {
                let mut kept = Issue { step: issue.step, ..Issue::default() };
                issue.rows(shape).filter(|row| is_open(row.series)).for_each(|row| kept.push(&row));
                kept.outliers
                    .extend(issue.outliers.drain(..).filter(|outlier| is_open(outlier.series as usize)));
                *issue = kept;
            }
            self.issues.retain(|issue| !issue.series.is_empty());
        }
        !self.issues.is_empty() && step.saturating_sub(*self.due.get_or_insert(step)) < PATIENCE
    }

    pub fn grow(&mut self, from: Shape, to: Shape) {
        self.issues
            .iter_mut()
            .for_each(|issue| widen(&mut issue.numbers, from.width(), to.width(), f64::NAN));
    }

    pub fn fits(&self, shape: Shape, series: usize, lanes: usize) -> bool {
        let is_known = |outlier: &Outlier| outlier.expert < shape.experts as u64;
        self.labels.len() <= series
            && self.issues.iter().all(|issue| {
                issue.series.len() == issue.lanes.len()
                    && issue.numbers.len() == issue.series.len() * shape.width()
                    && issue.series.iter().all(|&at| (at as usize) < series)
                    && issue.lanes.iter().all(|&lane| (lane as usize) < lanes)
                    && issue.outliers.iter().all(is_known)
            })
    }
}
