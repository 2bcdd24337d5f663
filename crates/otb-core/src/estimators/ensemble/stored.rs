//! An ensemble as bytes, in the envelope that every model has.

use prost::Message;
use serde::{Deserialize, Serialize};

use super::bands::{Bands, BandsRecord};
use super::lot::{LOT, Lot};
use super::series::Series;
use super::shared::{Lane, Shared, Sums};
use super::waiting::Date;
use super::{EXPERTS, Ensemble, Settings};
use crate::error::{Error, Result};
use crate::format::records::{Column, DescriptionRecord, record};
use crate::format::{self, INCONSISTENT};

const KIND: &str = "Ensemble";

#[derive(Serialize, Deserialize)]
struct Arguments {
    settings: Settings,
    notes: String,
}

record! {
    LaneRecord {
        1 horizon: f64,
        2 part: f64,
        3 bands: (required BandsRecord),
    }
}

record! {
    SharedRecord {
        1 sums: (required Sums),
        2 lanes: [LaneRecord],
        3 idle: [u64],
        4 steps: u64,
    }
}

record! {
    LotRecord {
        1 series: [Series],
        2 dates: [Date],
    }
}

record! {
    SeriesRecord {
        1 names: [String],
        2 lots: [LotRecord],
    }
}

fn decode<R: Message + Default>(bytes: &[u8]) -> Result<R> {
    R::decode(bytes).map_err(|_| INCONSISTENT)
}

impl Ensemble {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let arguments = Arguments { settings: self.settings.clone(), notes: self.notes.clone() };
        let lane =
            |lane: &Lane| LaneRecord { horizon: lane.horizon, part: lane.part, bands: lane.bands.record() };
        let mut bytes = Vec::new();
        let mut writer = format::Writer::new(&mut bytes);
        writer.write(&DescriptionRecord {
            kind: KIND.into(),
            settings: serde_json::to_string(&arguments).unwrap_or_default(),
            inputs: self
                .experts
                .iter()
                .map(|name| Column { name: name.clone(), ..Column::default() })
                .collect(),
            categories: self.classes.iter().cloned().collect(),
            ..DescriptionRecord::default()
        });
        writer.write_encoded(&[]);
        writer.write(&SharedRecord {
            sums: self.shared.sums.clone(),
            lanes: self.shared.lanes.iter().map(lane).collect(),
            idle: self.shared.idle.clone(),
            steps: self.shared.steps,
        });
        // Records that follow each other read as one, so only one lot is copied at a time.
        let mut series =
            SeriesRecord { names: self.series.iter().cloned().collect(), lots: Vec::new() }.encode_to_vec();
        for lot in &self.lots {
            let lot = LotRecord { series: lot.series.clone(), dates: lot.dates.values().cloned().collect() };
            series.extend(SeriesRecord { names: Vec::new(), lots: vec![lot] }.encode_to_vec());
        }
        writer.write_encoded(&series);
        writer.finish()?;
        Ok(bytes)
    }

    /// Whether `bytes` is an ensemble's model, and not another estimator's.
    pub fn is_stored_in(bytes: &[u8]) -> bool {
        let description =
            format::open(bytes).and_then(|parts| decode::<DescriptionRecord>(&parts.description));
        description.is_ok_and(|description| description.kind == KIND)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let parts = format::open(bytes)?;
        let description: DescriptionRecord = decode(&parts.description)?;
        if description.kind != KIND {
            return Err(Error::OtherEstimator(format!("it is a {}, not an {KIND}", description.kind)));
        }
        let arguments: Arguments = serde_json::from_str(&description.settings).map_err(|_| INCONSISTENT)?;
        let (shared, series): (SharedRecord, SeriesRecord) = (decode(&parts.group)?, decode(&parts.state)?);
        let levels = arguments.settings.levels.len();
        let lane = |lane: LaneRecord| {
            Some(Lane { horizon: lane.horizon, part: lane.part, bands: Bands::open(lane.bands, levels)? })
        };
        let lanes = shared.lanes.into_iter().map(lane).collect::<Option<_>>().ok_or(INCONSISTENT)?;
        let lot = |lot: LotRecord| Lot {
            series: lot.series,
            dates: lot.dates.into_iter().map(|date| (date.key(), date)).collect(),
        };
        let ensemble = Self {
            experts: description.inputs.into_iter().map(|column| column.name).collect(),
            classes: description.categories.into_iter().collect(),
            series: series.names.into_iter().collect(),
            shared: Shared { sums: shared.sums, lanes, idle: shared.idle, steps: shared.steps },
            lots: series.lots.into_iter().map(lot).collect(),
            notes: arguments.notes,
            ..Self::new(arguments.settings)?
        };
        if ensemble.is_consistent() { Ok(ensemble) } else { Err(INCONSISTENT) }
    }

    fn is_consistent(&self) -> bool {
        let (shape, lanes) = (self.shape(), self.shared.lanes.len());
        let lot_fits = |(at, lot): (usize, &Lot)| {
            lot.series.len() == (self.series.len() - at * LOT).min(LOT)
                && lot.series.iter().all(|series| series.fits(shape.experts))
                && lot.dates.values().all(|date| date.fits(shape, lot.series.len(), lanes))
        };
        shape.experts <= EXPERTS
            && self.shared.sums.fits(shape.experts)
            && self.shared.idle.len() == shape.experts
            && self.lots.len() == self.series.len().div_ceil(LOT)
            && self.lots.iter().enumerate().all(lot_fits)
    }
}
