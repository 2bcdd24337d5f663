//! Fits each segment's model, a batch of rows at a time.

use otb_core::{Constants, Model, Table, Task};
use pyo3::prelude::*;
use pyo3_polars::PySeries;

use super::{State, States, numbers, rows_at};
use crate::ffi::error::{Failure, Result};
use crate::input::prepared::Prepared;
use crate::input::timing::Timing;
use crate::output::models;

/// A model is written as soon as it has its last row, so that the next one reuses its memory. Touching
/// fresh memory for each would cost as much as fitting a short segment.
#[expect(clippy::large_enum_variant, reason = "a box would cost each segment another allocation")]
enum Fitting {
    Open(Model),
    Written { bytes: Box<[u8]>, counts: (u64, u64) },
}

impl Fitting {
    fn model(&mut self) -> otb_core::Result<&mut Model> {
        match self {
            Self::Open(model) => Ok(model),
            Self::Written { .. } => Err(otb_core::Error::Argument("rows came after the last batch".into())),
        }
    }

    fn close(&mut self) -> otb_core::Result<()> {
        let model = self.model()?;
        *self = Self::Written { bytes: model.to_bytes()?[..].into(), counts: model.counts() };
        Ok(())
    }

    fn counts(&self) -> (u64, u64) {
        match self {
            Self::Open(model) => model.counts(),
            Self::Written { counts, .. } => *counts,
        }
    }

    fn write(self, out: &mut Vec<u8>) -> otb_core::Result<()> {
        match self {
            Self::Open(model) => model.write(out)?,
            Self::Written { bytes, .. } => out.extend_from_slice(&bytes),
        }
        Ok(())
    }
}

impl State for Fitting {
    fn start(task: Task, _: &Prepared) -> otb_core::Result<Self> {
        Model::new(task).map(Self::Open)
    }

    fn resume(model: Model, _: &Prepared) -> Self {
        Self::Open(model)
    }

    fn join_constants(&mut self, constants: Constants) -> otb_core::Result<()> {
        self.model()?.join_constants(constants)
    }
}

#[pyclass]
pub struct Fitter(States<Fitting>);

#[pymethods]
impl Fitter {
    #[new]
    fn new(py: Python, call: &str, packed: PySeries, resume: PySeries) -> Result<Self> {
        py.detach(|| States::new(call, &packed.0, &resume.0).map(Self))
    }

    fn learn(&mut self, py: Python, segments: PySeries, packed: PySeries, is_last: bool) -> Result<()> {
        py.detach(|| {
            let prepared = &self.0.prepared;
            let timing = prepared.call.timed.then(|| Timing::new(prepared, &packed.0)).transpose()?;
            let learn = |state: &mut Fitting, table: &Table, first, places: &[u32], _: &mut [f64]| {
                let model = state.model()?;
                match &timing {
                    Some(timing) => {
                        model.learn_scheduled(table, first, &timing.schedule(rows_at(places), true)?)?
                    }
                    None => model.learn(table, first..first + places.len())?,
                }
                if is_last { state.close() } else { Ok(()) }
            };
            self.0.feed(&segments, &packed.0, 0, learn, |_, _| Ok(()))
        })
    }

    /// Refuses to give each of `segments` that many more `rows` if one would pass a limit.
    fn check_room(&self, segments: PySeries, rows: PySeries) -> Result<()> {
        let new: Model = States::start(&self.0.prepared, Constants::PLACEHOLDERS)?;
        for (row, (segment, rows)) in
            numbers(&segments)?.into_iter().zip(rows.0.u64()?.into_no_null_iter()).enumerate()
        {
            let model = match self.0.states.get(segment as usize) {
                Some(Some(Fitting::Open(model))) => model,
                _ => &new,
            };
            model.check_room(rows).map_err(|error| Failure::at(row, error))?;
        }
        Ok(())
    }

    /// The rows that all models have learned, and those that they could not.
    fn counts(&self) -> (u64, u64) {
        let counts = self.0.states.iter().flatten().map(Fitting::counts);
        counts.fold((0, 0), |total, each| (total.0 + each.0, total.1 + each.1))
    }

    /// Gives up the models. Each is freed once it is written.
    fn take(&mut self, py: Python) -> Result<PySeries> {
        let write =
            |state: Option<Fitting>, out: &mut Vec<u8>| state.map_or(Ok(()), |state| state.write(out));
        py.detach(|| models::binaries_in_lots(std::mem::take(&mut self.0.states), write).map(PySeries))
    }
}
