//! A blend for a whole forecast table: many series, each forecast at a cutoff for several later times.
//!
//! A row is issued at its cutoff and learned when its label comes, so every weight, offset and interval
//! is judged by what was really issued. Each series is measured in its own usual loss. A *lane* is one
//! horizon, at one level or for one class, and a *segment* is one series in one lane.

mod bands;
mod classes;
mod issuing;
mod learning;
mod lot;
mod placing;
mod regrets;
mod rows;
mod series;
mod settings;
mod shared;
mod stack;
mod stored;
mod waiting;

pub use classes::sums_to_one;
use rayon::prelude::*;
pub use rows::{Codes, Numbers, Rows};
pub use settings::{Aim, Settings};

use self::lot::{Answers, LOT, Lot, Placed, Round};
use self::placing::Placer;
use self::shared::{Plan, Shared, Sums};
use self::waiting::Shape;
use crate::Names;
use crate::error::{Result, require};
use crate::spec::limits;

/// Stands between the values of a series' key columns in its name.
pub const SEPARATOR: &str = "\u{1f}";
/// The least squares keeps a number for each pair of experts.
const EXPERTS: usize = 1_000;

/// What was issued for each row of a table, in its order. NaN is null.
#[derive(Default)]
pub struct Issued {
    pub forecasts: Vec<f64>,
    /// The lower and upper ends of each level's interval.
    pub intervals: Vec<[Vec<f64>; 2]>,
    /// Each row's horizon, and its series' usual loss as known at its cutoff, if the ensemble explains itself.
    pub horizons: Vec<f64>,
    pub scales: Vec<f64>,
}

#[derive(Clone)]
pub struct Ensemble {
    settings: Settings,
    experts: Names,
    classes: Names,
    series: Names,
    shared: Shared,
    lots: Vec<Lot>,
    /// For each series, its experts' shares at its last cutoff, if they are wanted.
    shares: Option<Vec<Vec<f64>>>,
    /// Whatever the caller needs to find the columns again. It is stored with the model.
    pub notes: String,
}

impl Ensemble {
    pub fn new(settings: Settings) -> Result<Self> {
        settings.check()?;
        Ok(Self {
            settings,
            experts: Names::default(),
            classes: Names::default(),
            series: Names::default(),
            shared: Shared { sums: Sums::new(0), lanes: Vec::new(), idle: Vec::new(), steps: 0 },
            lots: Vec::new(),
            shares: None,
            notes: String::new(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn experts(&self) -> &Names {
        &self.experts
    }

    pub fn classes(&self) -> &Names {
        &self.classes
    }

    pub fn series(&self) -> &Names {
        &self.series
    }

    /// From now on, keeps what `shares` and the last two fields of `Issued` need.
    pub fn explain(&mut self) {
        self.shares.get_or_insert_default();
    }

    /// Each series' mean weight on an expert in the rows of its last cutoff, before offsets.
    pub fn shares(&self, expert: usize) -> Vec<f64> {
        let share = |series: usize| {
            let shares = self.shares.as_ref()?.get(series)?;
            Some(shares.get(expert).unwrap_or(&0.0) / shares.iter().sum::<f64>())
        };
        (0..self.series.len()).map(|series| share(series).unwrap_or(f64::NAN)).collect()
    }

    /// Goes through the cutoffs in order: learns the labels that have come, then issues the rows.
    /// A row from a cutoff that its series has already passed only brings its label, and gets null.
    /// After an error the ensemble is of no further use.
    pub fn run(&mut self, rows: &Rows) -> Result<Issued> {
        require!(rows.cutoff.is_some(), "rows that are learned need a cutoff");
        self.go(rows, true)
    }

    /// What `run` would issue next, with the rows' own labels unread. The ensemble learns the labels that
    /// it was holding, so clone it first if it is to be resumed.
    pub fn serve(&mut self, rows: &Rows) -> Result<Issued> {
        self.go(&Rows { target: None, weight: None, ..rows.clone() }, false)
    }

    fn shape(&self) -> Shape {
        Shape { levels: self.settings.levels.len(), experts: self.experts.len() }
    }

    fn go(&mut self, rows: &Rows, waits: bool) -> Result<Issued> {
        rows.check(&self.settings)?;
        self.admit_experts(rows)?;
        let renumbered = self.admit_classes(rows)?;
        let classes: Vec<_> = self.classes.iter().cloned().collect();
        let mut rows = Rows { classes: &classes, ..rows.clone() };
        for (column, values) in [&mut rows.part, &mut rows.target].into_iter().zip(&renumbered) {
            *column = column.map(|column| Numbers { values, ..column });
        }
        let rows = &rows;
        let column_of = |name: &String| rows.experts.iter().find(|column| column.name == name);
        let experts: Vec<_> =
            self.experts.iter().map(|name| column_of(name).map(|column| column.values)).collect();

        let blank = |is_wanted: bool| vec![f64::NAN; if is_wanted { rows.len() } else { 0 }];
        let mut issued = Issued {
            forecasts: blank(true),
            intervals: self.settings.levels.iter().map(|_| [blank(true), blank(true)]).collect(),
            horizons: blank(self.shares.is_some()),
            scales: blank(self.shares.is_some()),
        };
        let mut placer = Placer::new(self, rows);
        for (cutoff, of_cutoff) in placing::by_cutoff(rows) {
            let mut placed = placer.sort(self, &of_cutoff)?;
            if waits {
                placed = self.take_labels_of_old_rows(rows, cutoff, placed)?;
            }
            if !placed.is_empty() {
                placer.assign_lanes(self, &mut placed)?;
                self.learn(cutoff, first_open(rows, &placed));
                self.issue(rows, &experts, &placed, waits, &mut issued)?;
            }
        }
        Ok(issued)
    }

    fn admit_experts(&mut self, rows: &Rows) -> Result<()> {
        let before = self.shape();
        let names: Names = rows.experts.iter().map(|column| column.name.to_owned()).collect();
        require!(
            names.len() == rows.experts.len(),
            "two experts have one name; give each its own with alias()"
        );
        require!(!names.is_empty(), "the table has none of the experts' columns");
        self.experts.extend(names);
        let after = self.shape();
        limits::check("the number of an ensemble's experts", after.experts, EXPERTS, "leave some out")?;
        if after.experts > before.experts {
            self.shared.grow(after.experts);
            for lot in &mut self.lots {
                lot.series.iter_mut().for_each(|series| series.grow(after.experts));
                lot.dates.values_mut().for_each(|date| date.grow(before, after));
            }
        }
        Ok(())
    }

    /// The table's classes and labels under the ensemble's own numbers. New classes join in sorted order.
    fn admit_classes(&mut self, rows: &Rows) -> Result<Vec<Vec<f64>>> {
        let Some(part) = rows.part.filter(|_| self.settings.aim == Aim::Class) else { return Ok(Vec::new()) };
        let mut is_forecast = vec![false; rows.classes.len()];
        part.values.iter().for_each(|&code| is_forecast[code as usize] = true);
        let mut names: Vec<_> =
            rows.classes.iter().zip(is_forecast).filter_map(|(name, is)| is.then_some(name)).collect();
        names.sort();
        self.classes.extend(names.into_iter().cloned());

        let numbers: Vec<_> = rows.classes.iter().map(|name| self.classes.get_index_of(name)).collect();
        let renumber = |column: Numbers| {
            let number = |(row, &code): (usize, &f64)| match code.is_nan() {
                true => Ok(f64::NAN),
                false => {
                    numbers[code as usize].map(|number| number as f64).ok_or_else(|| crate::Error::Value {
                        column: column.name.into(),
                        value: format!("'{}'", rows.classes[code as usize]),
                        row,
                        problem: format!(
                            "which is not a class in '{}'; correct it, or if the column marks the row that \
                         happened, cast it to Boolean",
                            part.name
                        ),
                    })
                }
            };
            column.values.iter().enumerate().map(number).collect()
        };
        [Some(part), rows.target].into_iter().flatten().map(renumber).collect()
    }

    /// Returns the rows that are new, and notes that their series have reached `cutoff`.
    fn take_labels_of_old_rows(
        &mut self,
        rows: &Rows,
        cutoff: f64,
        placed: Vec<Placed>,
    ) -> Result<Vec<Placed>> {
        let mut new = Vec::with_capacity(placed.len());
        for of_series in placed.chunk_by(|a, b| a.series == b.series) {
            let lot = &mut self.lots[of_series[0].lot()];
            let last_cutoff = &mut lot.series[of_series[0].series as usize % LOT].last_cutoff;
            if last_cutoff.is_some_and(|last| last >= cutoff) {
                of_series.iter().try_for_each(|&placed| lot.label(rows, placed, true))?;
            } else {
                *last_cutoff = Some(cutoff);
                new.extend_from_slice(of_series);
            }
        }
        Ok(new)
    }

    /// A label is never known at a cutoff from which its own date is still being forecast.
    fn learn(&mut self, cutoff: f64, first_open: f64) {
        let (settings, shared, shape) = (&self.settings, &self.shared, self.shape());
        let due: Vec<_> = self.lots.iter_mut().filter(|lot| lot.has_due(cutoff)).collect();
        let lessons: Vec<_> =
            due.into_par_iter().map(|lot| lot.learn(cutoff, first_open, settings, shared, shape)).collect();
        self.shared.learn(&lessons, &self.settings.levels);
    }

    fn issue(
        &mut self,
        rows: &Rows,
        experts: &[Option<&[f64]>],
        placed: &[Placed],
        waits: bool,
        issued: &mut Issued,
    ) -> Result<()> {
        let plan = self.shared.plan(&self.settings);
        let round = Round {
            settings: &self.settings,
            rows,
            experts,
            plan: &plan,
            shape: self.shape(),
            step: self.shared.steps,
            waits,
            explains: self.shares.is_some(),
        };
        let mut runs = placed.chunk_by(|a, b| a.lot() == b.lot()).peekable();
        let work: Vec<_> = (self.lots.iter_mut().enumerate())
            .filter_map(|(at, lot)| runs.next_if(|run| run[0].lot() == at).map(|run| (lot, run)))
            .collect();
        let answers: Vec<_> = work.into_par_iter().map(|(lot, run)| (run, lot.issue(run, &round))).collect();
        for (run, answers) in answers {
            self.report(run, answers?, &plan, issued);
        }
        self.shared.steps = self.shared.steps.saturating_add(1);
        Ok(())
    }

    fn report(&mut self, placed: &[Placed], answers: Answers, plan: &Plan, issued: &mut Issued) {
        let (lo, hi) = self.settings.bounds();
        for ((placed, forecast), unit) in placed.iter().zip(answers.forecasts).zip(answers.units) {
            let (row, lane) = (placed.row as usize, placed.lane as usize);
            issued.forecasts[row] = forecast;
            for ([lower, upper], radius) in issued.intervals.iter_mut().zip(&plan.lanes[lane].radii) {
                lower[row] = (forecast - radius * unit).clamp(lo, hi);
                upper[row] = (forecast + radius * unit).clamp(lo, hi);
            }
            if self.shares.is_some() {
                issued.horizons[row] = self.shared.lanes[lane].horizon;
                issued.scales[row] =
                    self.lots[placed.lot()].series[placed.series as usize % LOT].scale.usual();
            }
        }
        if let Some(kept) = &mut self.shares {
            kept.resize(self.series.len(), Vec::new());
            answers.shares.into_iter().for_each(|(series, shares)| kept[series] = shares);
        }
    }
}

/// The earliest time that is being forecast. Rows with no cutoff may be series that end at different
/// times, and each of them comes after all of its own labels.
fn first_open(rows: &Rows, placed: &[Placed]) -> f64 {
    let firsts =
        placed.chunk_by(|a, b| a.series == b.series).map(|run| rows.time.values[run[0].row as usize]);
    firsts.fold(f64::NAN, if rows.cutoff.is_some() { f64::min } else { f64::max })
}

/// An integer that sorts as `value` does.
#[inline(always)]
fn ordinal(value: f64) -> i64 {
    let bits = (value + 0.0).to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

#[inline(always)]
fn add(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

/// Lengthens each row of a flat table.
fn widen(table: &mut Vec<f64>, from: usize, to: usize, fill: f64) {
    let padded = |row: &[f64]| [row, &vec![fill; to - from]].concat();
    *table = table.chunks_exact(from.max(1)).flat_map(padded).collect();
}
