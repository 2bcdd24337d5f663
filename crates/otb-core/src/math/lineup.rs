//! One row's forecasts in ascending order, and the averages that need that order.

/// A forecast is absurd if it is this many usual distances from the middle of the others.
const ABSURD: f64 = 50.0;
/// Up to this many forecasts are ranked by counting, which has no branches to mispredict.
const FEW: usize = 16;

/// An offset fades on a row whose experts are closer than this share of their usual spread.
const CALM: f64 = 0.1;

/// Whether forecasts with this range are far enough apart for one to be absurd.
#[inline(always)]
pub fn may_hold_absurd((lowest, highest): (f64, f64), usual_error: f64) -> bool {
    highest - lowest > ABSURD * usual_error
}

/// The share of an offset that suits a row. Experts that suddenly agree know something, and most of all
/// when they say zero, as on a day when a shop is shut.
#[inline(always)]
pub fn openness(range: (f64, f64), spread: f64, usual_spread: f64) -> f64 {
    match range {
        (0.0, 0.0) => 0.0,
        _ if spread < CALM * usual_spread => spread / (CALM * usual_spread),
        _ => 1.0,
    }
}

#[derive(Default)]
pub struct Lineup {
    /// The experts that are present, and their forecasts.
    pub experts: Vec<usize>,
    pub values: Vec<f64>,
    distances: Vec<f64>,
}

impl Lineup {
    #[inline(always)]
    pub fn fill(&mut self, forecasts: &[f64]) {
        self.experts.clear();
        if forecasts.len() <= FEW {
            let mut order = [0; FEW];
            let mut present = 0;
            for (expert, &value) in forecasts.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
                let before = forecasts[..expert].iter().filter(|&&other| other <= value).count();
                let after = forecasts[expert..].iter().filter(|&&other| other < value).count();
                order[before + after] = expert;
                present += 1;
            }
            self.experts.extend_from_slice(&order[..present]);
        } else {
            self.experts.extend((0..forecasts.len()).filter(|&expert| !forecasts[expert].is_nan()));
            self.experts.sort_by(|&a, &b| (forecasts[a] + 0.0).total_cmp(&(forecasts[b] + 0.0)));
        }
        self.values.clear();
        self.values.extend(self.experts.iter().map(|&expert| forecasts[expert]));
    }

    pub fn lowest(&self) -> f64 {
        self.values[0]
    }

    pub fn highest(&self) -> f64 {
        self.values[self.values.len() - 1]
    }

    fn middle(&self) -> (f64, f64) {
        (self.values[(self.values.len() - 1) / 2], self.values[self.values.len() / 2])
    }

    pub fn median(&self) -> f64 {
        let (lower, upper) = self.middle();
        lower.midpoint(upper)
    }

    pub fn mean_distance(&self, from: f64) -> f64 {
        self.values.iter().map(|value| (value - from).abs()).sum::<f64>() / self.values.len() as f64
    }

    /// The range outside which a forecast is absurd, if one is outside it. Where the forecasts are
    /// split evenly, the last label decides which half is sane.
    #[inline(always)]
    pub fn sane_range(&mut self, usual_error: f64, last_label: Option<f64>) -> Option<(f64, f64)> {
        if !may_hold_absurd((self.lowest(), self.highest()), usual_error) {
            return None;
        }
        let (lower, upper) = self.middle();
        let centre = match last_label {
            Some(label) if (lower - label).abs() <= (upper - label).abs() => lower,
            Some(_) => upper,
            None => self.median(),
        };
        self.distances.clear();
        self.distances.extend(self.values.iter().map(|value| (value - centre).abs()));
        let middle = (self.distances.len() - 1) / 2;
        let usual_distance = *self.distances.select_nth_unstable_by(middle, f64::total_cmp).1;
        let reach = ABSURD * usual_distance.max(if usual_error > 0.0 { usual_error } else { centre.abs() });
        let is_exceeded = self.lowest() < centre - reach || self.highest() > centre + reach;
        (reach > 0.0 && is_exceeded).then_some((centre - reach, centre + reach))
    }

    /// Each forecast's share in the weighted mean that has the share `cut` taken off each end.
    #[inline(always)]
    pub fn trimmed_shares(&self, weights: &[f64], cut: f64) -> impl Iterator<Item = f64> {
        let total: f64 = self.experts.iter().map(|&expert| weights[expert]).sum();
        let (start, end) = (cut * total, (1.0 - cut) * total);
        let inverse = 1.0 / (end - start);
        let (mut running, mut below) = (0.0, start);
        self.experts.iter().map(move |&expert| {
            running += weights[expert];
            let upto = running.max(start).min(end);
            (upto - std::mem::replace(&mut below, upto)) * inverse
        })
    }

    /// Measured from the lowest forecast, so that forecasts that agree give their value exactly.
    #[inline(always)]
    pub fn trimmed_mean(&self, weights: &[f64], cut: f64) -> f64 {
        let lowest = self.lowest();
        let parts = self.trimmed_shares(weights, cut).zip(&self.values);
        lowest + parts.map(|(share, value)| share * (value - lowest)).sum::<f64>()
    }
}
