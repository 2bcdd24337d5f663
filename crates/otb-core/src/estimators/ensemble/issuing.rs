//! The forecast for one row, from its series and the cutoff's plan.

use super::bands::Ruler;
use super::lineup::Lineup;
use super::series::Series;
use super::settings::Settings;
use super::shared::Plan;
use super::waiting::Ticket;
use super::{knob, regrets};

/// The shares of the weight that the first two members take off each end.
const MERIT_CUT: f64 = 0.25;
const STACKED_CUT: f64 = 0.2;
/// The offset waits for this many dates, of which one may be wild.
const OFFSET_DATES: f64 = 3.0;
/// The offset fades on a row whose experts are closer than this share of their usual spread.
const CALM: f64 = 0.1;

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
    pooled: Vec<f64>,
    usual_error: f64,
    hedge: f64,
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
            pooled: weights(),
            usual_error: 0.0,
            hedge: 0.0,
            ruler: Ruler::default(),
            outliers: Vec::new(),
        }
    }

    pub fn turn_to(&mut self, series: &Series) {
        self.plan.weigh(series, &mut self.by_merit, &mut self.stacked);
        self.usual_error = self.settings.usual_error(series.scale.usual());
        self.hedge = ((series.paid + knob(12, 0.0) * knob(11, 1.0)) / (series.offered + knob(11, 1.0)))
            .clamp(0.0, 1.0)
            * knob(10, 0.0);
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

        let by_merit = lineup.trimmed_mean(&self.by_merit, MERIT_CUT * knob(13, 1.0));
        let members = [
            by_merit,
            lineup.trimmed_mean(&self.stacked, STACKED_CUT * knob(13, 1.0)),
            regrets::blend(segment.regrets, forecasts, by_merit, &mut self.own).unwrap_or(by_merit),
            regrets::blend(&plan.regrets, forecasts, by_merit, &mut self.pooled).unwrap_or(by_merit),
        ];
        let parts = members.iter().zip(self.plan.members).map(|(member, share)| share * (member - by_merit));
        let blend = by_merit + parts.sum::<f64>();

        let spread = lineup.mean_distance(blend);
        segment.note_spread(spread, time);
        let usual_spread = segment.usual_spread();
        // Experts that all stand at the bottom of the range know something, as on a day when a shop is shut.
        let is_shut = lineup.highest() == lowest && lowest == 0.0;
        let openness = if usual_spread > 0.0 { (spread / (CALM * usual_spread)).min(1.0) } else { 1.0 };
        let offset = if is_shut || dates < OFFSET_DATES { 0.0 } else { openness * segment.offset() };

        let (lo, hi) = self.settings.bounds();
        let unhedged = (blend + plan.trust * offset).max(lowest).min(highest);
        let forecast = (unhedged + self.hedge * (lineup.mean() - unhedged)).max(lo).min(hi);
        let unit = self.ruler.unit(usual_spread, spread);
        let ticket =
            Ticket { weight: 1.0, members, blend, offset, forecast, median: lineup.median(), unhedged };
        Some(Forecast { ticket, unit: if unit > 0.0 || is_labelled { unit } else { f64::NAN } })
    }

    /// Adds each expert's share in the last row's blend, before its offset.
    pub fn add_shares(&self, shares: &mut [f64]) {
        let [mut by_merit, stacked, own, pooled] = self.plan.members;
        for (weights, share) in [(&self.own, own), (&self.pooled, pooled)] {
            let total: f64 = weights.iter().sum();
            if total.is_normal() {
                shares.iter_mut().zip(weights).for_each(|(sum, weight)| *sum += share * weight / total);
            } else {
                by_merit += share;
            }
        }
        for (weights, cut, share) in
            [(&self.by_merit, MERIT_CUT, by_merit), (&self.stacked, STACKED_CUT, stacked)]
        {
            let parts = self.lineup.trimmed_shares(weights, cut).zip(&self.lineup.experts);
            parts.for_each(|(part, &expert)| shares[expert] += share * part);
        }
    }
}
