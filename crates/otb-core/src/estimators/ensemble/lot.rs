//! A few hundred series with their waiting rows, which one thread takes through a step.

use std::collections::BTreeMap;

use super::issuing::{Forecast, Issuer};
use super::learning::Teacher;
use super::rows::Rows;
use super::series::Series;
use super::settings::{Aim, Settings};
use super::shared::{Lesson, Plan, Shared};
use super::waiting::{Date, Issue, Key, Outlier, Row, Shape, Ticket};
use super::{classes, ordinal};
use crate::error::{Error, Result};

/// The series in a lot. Lots are summed in order, so the result does not depend on the threads.
pub const LOT: usize = 256;

/// A row of the table, with the ensemble's numbers for its series and its lane.
#[derive(Clone, Copy)]
pub struct Placed {
    pub series: u32,
    pub row: u32,
    pub lane: u32,
}

impl Placed {
    pub fn lot(&self) -> usize {
        self.series as usize / LOT
    }

    fn seat(&self) -> usize {
        self.series as usize % LOT
    }
}

/// All that is the same for every lot at one cutoff.
pub struct Round<'a> {
    pub settings: &'a Settings,
    pub rows: &'a Rows<'a>,
    /// The column of each of the ensemble's experts, if the table has it.
    pub experts: &'a [Option<&'a [f64]>],
    pub plan: &'a Plan,
    pub shape: Shape,
    pub step: u64,
    /// Whether the rows wait for labels, and whether the experts' shares are wanted.
    pub waits: bool,
    pub explains: bool,
}

/// One lot's results at one cutoff, in the order of its rows.
pub struct Answers {
    pub forecasts: Vec<f64>,
    pub units: Vec<f64>,
    /// Each series' number, with its experts' shares summed over its rows.
    pub shares: Vec<(usize, Vec<f64>)>,
}

#[derive(Clone, Default)]
pub struct Lot {
    pub series: Vec<Series>,
    /// By arrival, then time.
    pub dates: BTreeMap<Key, Date>,
}

impl Lot {
    pub fn has_due(&self, cutoff: f64) -> bool {
        self.dates.first_key_value().is_some_and(|(_, date)| date.arrival <= cutoff)
    }

    /// Learns the labels that have come by `cutoff`, of the dates before `first_open`.
    pub fn learn(
        &mut self,
        cutoff: f64,
        first_open: f64,
        settings: &Settings,
        shared: &Shared,
        shape: Shape,
    ) -> Lesson {
        let mut teacher = Teacher::new(settings, shared, shape);
        let mut settled = Vec::new();
        for (&key, date) in self.dates.range_mut(..=[ordinal(cutoff), i64::MAX, i64::MAX]) {
            if date.time >= first_open {
                continue;
            }
            if !date.labels.is_empty() {
                vectorized!(_simd => teacher.teach(date, &mut self.series));
            }
            if !date.settle(shape, shared.steps) {
                settled.push(key);
            }
        }
        for key in settled {
            self.dates.remove(&key);
        }
        teacher.lesson
    }

    /// Gives a row's label to the rows that wait for it. Only a row that comes again may correct one.
    #[inline(always)]
    pub fn label(&mut self, rows: &Rows, placed: Placed, may_correct: bool) -> Result<()> {
        let row = placed.row as usize;
        match self.dates.get_mut(&rows.date(row).map(ordinal)) {
            Some(date) => set_label(date, rows, placed, may_correct),
            None => Ok(()),
        }
    }

    /// `placed` is sorted by series, time and part.
    pub fn issue(&mut self, placed: &[Placed], round: &Round) -> Result<Answers> {
        vectorized!(_simd => self.issue_rows(placed, round))
    }

    #[inline(always)]
    fn issue_rows(&mut self, placed: &[Placed], round: &Round) -> Result<Answers> {
        let (rows, experts) = (round.rows, round.shape.experts);
        let mut table = vec![f64::NAN; placed.len() * experts];
        for (expert, column) in round.experts.iter().enumerate() {
            let Some(column) = column else { continue };
            let cells = table.chunks_exact_mut(experts).zip(placed);
            cells.for_each(|(forecasts, placed)| forecasts[expert] = column[placed.row as usize]);
        }
        let mut desk = Desk::new(round, placed, &mut self.dates);
        let mut issuer = Issuer::new(round.settings, round.plan);
        let mut rest = &mut table[..];
        for of_series in placed.chunk_by(|a, b| a.series == b.series) {
            let series = &mut self.series[of_series[0].seat()];
            let mut shares = vec![0.0; if round.explains { experts } else { 0 }];
            if round.settings.aim != Aim::Class {
                series.reach(of_series.iter().map(|placed| placed.lane as usize).max().unwrap_or(0));
                issuer.turn_to(series);
            }
            let time = |placed: &Placed| rows.time.values[placed.row as usize];
            for of_time in of_series.chunk_by(|a, b| time(a) == time(b)) {
                let forecasts;
                (forecasts, rest) = rest.split_at_mut(of_time.len() * experts);
                if round.settings.aim == Aim::Class {
                    desk.issue_classes(of_time, forecasts, &mut shares)?;
                    continue;
                }
                for (&placed, forecasts) in of_time.iter().zip(forecasts.chunks_exact_mut(experts)) {
                    let forecast = issuer.issue(series, placed.lane as usize, time(&placed), forecasts);
                    if round.explains && forecast.is_some() {
                        issuer.add_shares(&mut shares);
                    }
                    desk.file(placed, forecast, forecasts, &issuer.outliers)?;
                }
                if of_time.len() > 1 {
                    let first = desk.answers.forecasts.len() - of_time.len();
                    uncross(&mut desk.answers.forecasts[first..]);
                }
            }
            if round.explains {
                desk.answers.shares.push((of_series[0].series as usize, shares));
            }
        }
        Ok(desk.close(&mut self.dates))
    }
}

#[inline(always)]
fn set_label(date: &mut Date, rows: &Rows, placed: Placed, may_correct: bool) -> Result<()> {
    let (row, seat) = (placed.row as usize, placed.seat());
    let (label, known) = (rows.label(row), date.label(seat));
    if label.is_nan() || label == known {
        return Ok(());
    }
    if let Some(target) = rows.target.filter(|_| !known.is_nan() && !may_correct) {
        let show = |label: f64| {
            rows.classes.get(label as usize).map_or_else(|| format!("{label:?}"), |name| format!("'{name}'"))
        };
        let problem = format!(
            "but another row has {} for series '{}' at the same time; keep one label for each series and \
             time, or pass the columns that tell the series apart",
            show(known),
            rows.series_name(row)
        );
        return Err(Error::Value { column: target.name.into(), value: show(label), row, problem });
    }
    if date.labels.len() <= seat {
        date.labels.resize(seat + 1, f64::NAN);
    }
    date.labels[seat] = label;
    Ok(())
}

/// Sorts the quantiles that are not null, each of which keeps a level that had one.
fn uncross(quantiles: &mut [f64]) {
    let mut sorted: Vec<_> = quantiles.iter().copied().filter(|value| !value.is_nan()).collect();
    sorted.sort_by(f64::total_cmp);
    quantiles.iter_mut().filter(|value| !value.is_nan()).zip(sorted).for_each(|(slot, value)| *slot = value);
}

/// Collects a cutoff's answers, and files its rows under their dates.
struct Desk<'a> {
    round: &'a Round<'a>,
    answers: Answers,
    /// The dates that are forecast, in order, taken out of the lot, each with its new rows.
    dates: Vec<(Date, Issue)>,
    /// The place in `dates` of each row that is still to come, last first.
    places: Vec<u32>,
    radii: Vec<f64>,
}

impl<'a> Desk<'a> {
    fn new(round: &'a Round<'a>, placed: &[Placed], waiting: &mut BTreeMap<Key, Date>) -> Self {
        let mut counts = indexmap::IndexMap::<_, _, foldhash::fast::RandomState>::default();
        let mut places = Vec::new();
        if round.waits {
            for placed in placed.iter().rev() {
                let date = round.rows.date(placed.row as usize);
                let entry = counts.entry(date.map(ordinal));
                places.push(entry.index() as u32);
                entry.or_insert((date, 0)).1 += 1;
            }
        }
        let open = |(key, ([arrival, time, cutoff], count)): (Key, ([f64; 3], usize))| {
            let date = waiting.remove(&key).unwrap_or(Date { arrival, time, cutoff, ..Date::default() });
            (date, Issue::with_room(round.step, count, round.shape))
        };
        let dates = counts.into_iter().map(open).collect();
        let room = || Vec::with_capacity(placed.len());
        let answers = Answers { forecasts: room(), units: room(), shares: Vec::new() };
        Self { round, answers, dates, places, radii: Vec::new() }
    }

    #[inline(always)]
    fn file(
        &mut self,
        placed: Placed,
        forecast: Option<Forecast>,
        forecasts: &[f64],
        outliers: &[(usize, f64)],
    ) -> Result<()> {
        self.answers.forecasts.push(forecast.as_ref().map_or(f64::NAN, |forecast| forecast.ticket.forecast));
        self.answers.units.push(forecast.as_ref().map_or(f64::NAN, |forecast| forecast.unit));
        let Some(place) = self.places.pop() else { return Ok(()) };
        let (date, issue) = &mut self.dates[place as usize];
        set_label(date, self.round.rows, placed, false)?;
        let Some(Forecast { mut ticket, unit }) = forecast else { return Ok(()) };

        ticket.weight = self.round.rows.weight.map_or(1.0, |weight| weight.values[placed.row as usize]);
        let (series, lane) = (placed.seat(), placed.lane as usize);
        self.radii.clear();
        self.radii.extend(self.round.plan.lanes[lane].radii.iter().map(|radius| radius * unit));
        issue.push(&Row { series, lane, ticket, radii: &self.radii, forecasts });
        issue.outliers.extend(outliers.iter().map(|&(expert, forecast)| Outlier {
            series: series as u64,
            expert: expert as u64,
            forecast,
            median: ticket.median,
        }));
        Ok(())
    }

    fn issue_classes(&mut self, placed: &[Placed], table: &mut [f64], shares: &mut [f64]) -> Result<()> {
        let (experts, weights) = (self.round.shape.experts, &self.round.plan.stacked);
        classes::normalise(table, experts).map_err(|(expert, total)| {
            let is_its =
                |values: &[f64]| self.round.experts[expert].is_some_and(|own| std::ptr::eq(own, values));
            let column = self.round.rows.experts.iter().find(|column| is_its(column.values));
            Error::Value {
                column: column.map_or("", |column| column.name).into(),
                value: format!("probabilities that sum to {total:.4}"),
                row: placed[0].row as usize,
                problem:
                    "but those of one series, cutoff and time must sum to 1; add the classes that are missing"
                        .into(),
            }
        })?;
        if table.iter().any(|value| !value.is_nan()) {
            shares.iter_mut().zip(classes::shares(weights, table)).for_each(|(sum, share)| *sum += share);
        }
        for (&row, forecasts) in placed.iter().zip(table.chunks_exact(experts)) {
            let ticket =
                Ticket { forecast: classes::pool(weights, forecasts, placed.len()), ..Ticket::default() };
            let forecast = (!ticket.forecast.is_nan()).then_some(Forecast { ticket, unit: f64::NAN });
            self.file(row, forecast, forecasts, &[])?;
        }
        Ok(())
    }

    fn close(self, waiting: &mut BTreeMap<Key, Date>) -> Answers {
        for (mut date, issue) in self.dates {
            date.issues.extend(Some(issue).filter(|issue| !issue.series.is_empty()));
            waiting.insert(date.key(), date);
        }
        self.answers
    }
}
