//! What one date's labels teach the series of one lot, and the table.

use super::bands::{Outcomes, Ruler};
use super::series::{Misses, Series};
use super::settings::{Aim, Loss, Settings};
use super::shared::{Lesson, MEMBERS, Shared, Sums};
use super::waiting::{Date, Row, Shape};
use super::{classes, regrets};

/// What a date's rows share with the others of their series.
#[derive(Clone, Copy, Default)]
struct Dated {
    size: f64,
    rows: f64,
    /// The most that a row's loss counts for, and the usual loss and error once this date is counted.
    cap: f64,
    usual: f64,
    usual_error: f64,
    ruler: Ruler,
    log_ratio: Option<f64>,
}

pub struct Teacher<'a> {
    settings: &'a Settings,
    shared: &'a Shared,
    shape: Shape,
    pub lesson: Lesson,
    dated: Vec<Dated>,
    sizes: Vec<f64>,
    spare: Vec<f64>,
}

impl<'a> Teacher<'a> {
    pub fn new(settings: &'a Settings, shared: &'a Shared, shape: Shape) -> Self {
        let lanes = if shape.levels == 0 { 0 } else { shared.lanes.len() };
        let outcomes = vec![Outcomes { scores: Vec::new(), tallies: vec![[0.0; 2]; shape.levels] }; lanes];
        Self {
            settings,
            shared,
            shape,
            lesson: Lesson { sums: Sums::new(shape.experts), outcomes },
            dated: Vec::new(),
            sizes: Vec::new(),
            spare: vec![0.0; shape.experts],
        }
    }

    #[inline(always)]
    pub fn teach(&mut self, date: &Date, series: &mut [Series]) {
        if self.settings.aim == Aim::Class {
            return classes::learn(date, self.shape, self.shared, &mut self.lesson.sums);
        }
        self.measure(date, series);
        for (at, (row, label, step)) in date.labelled(self.shape).enumerate() {
            let trust = self.lesson.sums.trust_in(row.lane);
            trust.waited += self.shared.steps.saturating_sub(step) as f64;
            trust.labels += 1.0;
            let series = &mut series[row.series];
            if self.shape.levels > 0 {
                self.score_interval(&row, label, series);
            }
            if self.sizes[at] > 0.0 {
                self.learn(&row, label, self.sizes[at], series);
            }
        }
        for outlier in date.issues.iter().flat_map(|issue| &issue.outliers) {
            let label = date.label(outlier.series as usize);
            if !label.is_nan() {
                let was_right = (label - outlier.forecast).abs() < (label - outlier.median).abs();
                self.lesson.sums.vindications[outlier.expert as usize] += if was_right { 1.0 } else { -1.0 };
            }
        }
        if self.shape.levels > 0 {
            self.update_ratios(series);
        }
    }

    /// Finds each row's size, which is its experts' mean loss, and moves each series' scale.
    #[inline(always)]
    fn measure(&mut self, date: &Date, series: &mut [Series]) {
        self.dated.clear();
        self.dated.resize(series.len(), Dated::default());
        self.sizes.clear();
        for (row, label, _) in date.labelled(self.shape) {
            let loss = self.loss_of(&row);
            let (mut total, mut present) = (0.0, 0.0);
            for forecast in row.forecasts {
                total += if forecast.is_nan() { 0.0 } else { loss.of(label - forecast) };
                present += f64::from(!forecast.is_nan());
            }
            let size = if total > 1e-200 { total / present } else { 0.0 };
            self.sizes.push(size);
            self.dated[row.series].size += size;
            self.dated[row.series].rows += 1.0;
        }
        for (at, (dated, series)) in self.dated.iter_mut().zip(series).enumerate() {
            if dated.rows == 0.0 {
                continue;
            }
            if dated.size > 0.0 {
                dated.cap = series.scale.learn(dated.size / dated.rows);
            }
            dated.usual = series.scale.usual();
            dated.usual_error = self.settings.usual_error(dated.usual);
            series.stretch_range(date.label(at), date.label(at));
            series.last_label = Some(date.label(at));
            if self.shape.levels > 0 {
                dated.ruler = series.misses.ruler(self.shared.sums.common_log_ratio());
                dated.log_ratio = series.misses.log_ratio();
            }
        }
    }

    #[inline(always)]
    fn loss_of(&self, row: &Row) -> Loss {
        self.settings.loss(self.shared.lanes[row.lane].part)
    }

    #[inline(always)]
    fn learn(&mut self, row: &Row, label: f64, size: f64, series: &mut Series) {
        let (loss, dated, ticket) = (self.loss_of(row), self.dated[row.series], &row.ticket);
        let kept = (dated.cap / size).min(1.0);
        let weight = ticket.weight * kept / dated.usual;
        let sums = &mut self.lesson.sums;

        let median_loss = weight * loss.of(label - ticket.median);
        let merits = series.merit.as_chunks_mut().0.iter_mut().zip(sums.merit.as_chunks_mut().0);
        for ((own, common), forecast) in merits.zip(row.forecasts).filter(|(_, each)| !each.is_nan()) {
            let own_loss = weight * loss.of(label - forecast);
            for [losses, median_losses, rows] in [own, common] {
                (*losses, *median_losses, *rows) =
                    (*losses + own_loss, *median_losses + median_loss, *rows + 1.0);
            }
        }

        let [by_merit, _, issued] = ticket.members;
        let mut segment = series.segment(row.lane);
        if self.settings.aim == Aim::Quantile {
            let shared = &mut sums.trust_in(row.lane).regrets;
            regrets::learn(shared, row.forecasts, issued, weight * loss.pull(label - issued));
        } else {
            let own =
                regrets::blend(segment.regrets, row.forecasts, by_merit, &mut self.spare).unwrap_or(by_merit);
            regrets::learn(segment.regrets, row.forecasts, own, weight * loss.pull(label - own));
        }

        // One Newton step from the blend turns the pinball loss into least squares.
        let error = label - ticket.blend;
        let (step, weight, remembered) = match loss {
            Loss::Squared => (error, weight, error * kept.sqrt()),
            Loss::Pinball(level) => {
                let (curvature, pull) = (level * (1.0 - level), loss.pull(error));
                (
                    dated.usual * pull / curvature,
                    weight * curvature / dated.usual,
                    2.0 * pull * kept * error.abs(),
                )
            }
        };
        segment.learn_error(remembered, dated.usual_error);
        sums.experts.learn(row.forecasts, ticket.blend + step, weight, &mut self.spare);
        sums.members.learn(&ticket.members, ticket.blend + step, weight, &mut [0.0; MEMBERS]);
        let trust = sums.trust_in(row.lane);
        trust.paid += weight * ticket.offset * step;
        trust.offered += weight * ticket.offset * ticket.offset;
        trust.offers += f64::from(ticket.offset != 0.0);
    }

    #[inline(always)]
    fn score_interval(&mut self, row: &Row, label: f64, series: &mut Series) {
        let (dated, error) = (&self.dated[row.series], (label - row.ticket.forecast).abs());
        let distances = self.spare.iter_mut().zip(row.forecasts);
        distances.for_each(|(distance, forecast)| *distance = (forecast - row.ticket.blend).abs());
        let spread = super::stack::mean_of_present(&self.spare);
        let unit = dated.ruler.unit(series.segment(row.lane).usual_spread(), spread);
        let outcomes = &mut self.lesson.outcomes[row.lane];
        if (error / unit).is_finite() {
            outcomes.scores.push(error / unit);
        }
        // An interval of no width belongs to a series that has never erred, which must not steer the others.
        for ([issued, covered], &radius) in outcomes.tallies.iter_mut().zip(row.radii) {
            *issued += f64::from(radius >= 0.0 && unit > 0.0);
            *covered += f64::from(error <= radius && unit > 0.0);
        }
        if error > 0.0 || spread > 0.0 {
            let Misses { errors, spreads, rows } = &mut series.misses;
            *errors += error.min(8.0 * dated.usual_error);
            *spreads += spread.min(8.0 * dated.usual_error);
            *rows += 1.0;
        }
    }

    fn update_ratios(&mut self, series: &mut [Series]) {
        for (dated, series) in self.dated.iter().zip(series).filter(|(dated, _)| dated.rows > 0.0) {
            // A wild first label looked usual at the time, and is cut down once the scale knows better.
            series.misses.errors = series.misses.errors.min(2.0 * dated.usual_error * series.misses.rows);
            let (before, after) = (dated.log_ratio, series.misses.log_ratio());
            self.lesson.sums.log_ratios += after.unwrap_or(0.0) - before.unwrap_or(0.0);
            self.lesson.sums.measured += f64::from(after.is_some()) - f64::from(before.is_some());
        }
    }
}
