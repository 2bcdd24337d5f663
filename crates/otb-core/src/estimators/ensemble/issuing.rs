//! The forecast for one row, from its series and the cutoff's plan.

use super::bands::Ruler;
use super::regrets;
use super::series::Series;
use super::settings::Settings;
use super::shared::Plan;
use super::waiting::Ticket;
use crate::math::lineup::{Lineup, openness};

/// The shares of the weight that the first two members take off each end.
const MERIT_CUT: f64 = 0.25;
const STACKED_CUT: f64 = 0.2;
/// The offset waits for this many dates, of which one may be wild.
const OFFSET_DATES: f64 = 3.0;

pub struct Forecast {
    pub ticket: Ticket,
    /// The row's unit of error, or NaN if nothing is known of it.
    pub unit: f64,
}

pub struct Issuer<'a> {
    settings: &'a Settings,
    plan: &'a Plan,
    lineup: Lineup,
    /// The weights of each member.
    by_merit: Vec<f64>,
    stacked: Vec<f64>,
    own: Vec<f64>,
    usual_error: f64,
    ruler: Ruler,
    /// The last row's experts that seemed absurd, with their forecasts.
    pub outliers: Vec<(usize, f64)>,
}

impl<'a> Issuer<'a> {
    pub fn new(settings: &'a Settings, plan: &'a Plan) -> Self {
        let weights = || vec![0.0; plan.stacked.len()];
        Self {
            settings,
            plan,
            lineup: Lineup::default(),
            by_merit: weights(),
            stacked: weights(),
            own: weights(),
            usual_error: 0.0,
            ruler: Ruler::default(),
            outliers: Vec::new(),
        }
    }

    pub fn turn_to(&mut self, series: &Series) {
        self.plan.weigh(series, &mut self.by_merit, &mut self.stacked);
        self.usual_error = self.settings.usual_error(series.scale.usual());
        if !self.settings.levels.is_empty() {
            self.ruler = series.misses.ruler(self.plan.common_log_ratio);
        }
    }

    /// Blanks the forecasts that are absurd, unless their experts have mostly been right when they seemed so.
    #[inline(always)]
    fn screen(&mut self, forecasts: &mut [f64], last_label: Option<f64>) {
        let Some((lo, hi)) = self.lineup.sane_range(self.usual_error, last_label) else { return };
        for (expert, forecast) in forecasts.iter_mut().enumerate() {
            if *forecast < lo || *forecast > hi {
                self.outliers.push((expert, *forecast));
                if !self.plan.excused[expert] {
                    *forecast = f64::NAN;
                }
            }
        }
        self.lineup.fill(forecasts);
    }

    /// `None` if no expert is present.
    #[inline(always)]
    pub fn issue(
        &mut self,
        series: &mut Series,
        lane: usize,
        time: f64,
        forecasts: &mut [f64],
    ) -> Option<Forecast> {
        self.outliers.clear();
        self.lineup.fill(forecasts);
        if self.lineup.values.is_empty() {
            return None;
        }
        self.screen(forecasts, series.last_label);
        let (lineup, plan) = (&self.lineup, &self.plan.lanes[lane]);
        series.stretch_range(lineup.lowest(), lineup.highest());
        let (lowest, highest, dates) = (series.lowest, series.highest, series.scale.dates);
        let is_labelled = series.last_label.is_some();
        let mut segment = series.segment(lane);

        let by_merit = lineup.trimmed_mean(&self.by_merit, MERIT_CUT);
        let sums = plan.regrets.as_deref().unwrap_or(segment.regrets);
        let members = [
            by_merit,
            lineup.trimmed_mean(&self.stacked, STACKED_CUT),
            regrets::blend(sums, forecasts, by_merit, &mut self.own).unwrap_or(by_merit),
        ];
        let parts = members.iter().zip(self.plan.members).map(|(member, share)| share * (member - by_merit));
        let blend = by_merit + parts.sum::<f64>();

        let spread = lineup.mean_distance(blend);
        segment.note_spread(spread, time);
        let usual_spread = segment.usual_spread();
        let share = openness((lineup.lowest(), lineup.highest()), spread, usual_spread);
        let offset = if dates < OFFSET_DATES { 0.0 } else { share * segment.offset() };

        let (lo, hi) = self.settings.bounds();
        let forecast = (blend + plan.trust * offset).max(lowest).min(highest).max(lo).min(hi);
        let unit = self.ruler.unit(usual_spread, spread);
        let ticket = Ticket { weight: 1.0, members, blend, offset, forecast, median: lineup.median() };
        Some(Forecast { ticket, unit: if unit > 0.0 || is_labelled { unit } else { f64::NAN } })
    }

    /// Adds each expert's share in the last row's blend, before its offset.
    pub fn add_shares(&self, shares: &mut [f64]) {
        let [mut by_merit, stacked, own] = self.plan.members;
        let total: f64 = self.own.iter().sum();
        if total.is_normal() {
            shares.iter_mut().zip(&self.own).for_each(|(sum, weight)| *sum += own * weight / total);
        } else {
            by_merit += own;
        }
        for (weights, cut, share) in
            [(&self.by_merit, MERIT_CUT, by_merit), (&self.stacked, STACKED_CUT, stacked)]
        {
            let parts = self.lineup.trimmed_shares(weights, cut).zip(&self.lineup.experts);
            parts.for_each(|(part, &expert)| shares[expert] += share * part);
        }
    }
}
