//! Columns of stored models: decoded with each distinct one once, and encoded on all threads.

use std::sync::Arc;

use foldhash::HashMap;
use otb_core::verbs::{self, Buckets};
use otb_core::{Description, Digest, Inputs, Model, Opener, Population, Server};
use polars_arrow::array::MutableBinaryViewArray;
use polars_core::prelude::*;
use rayon::prelude::*;

use crate::ffi::error::{Failure, Result};
use crate::input::columns::Column;
use crate::input::prepared::Prepared;
use crate::output::results;

/// Models are handed to a thread this many at a time.
pub const LOT: usize = 2048;

/// The distinct values of a column of models.
pub struct Stored<'a> {
    /// Each with the first row that holds it.
    pub distinct: Vec<(usize, &'a [u8])>,
    /// Each row's position in `distinct`, or `Buckets::NONE` for a null.
    pub rows: Vec<u32>,
}

impl<'a> Stored<'a> {
    pub fn of(column: &'a Series) -> Result<Self> {
        let models = Column::of(column).models()?;
        let mut stored = Self { distinct: Vec::new(), rows: Vec::with_capacity(models.len()) };
        // After a join the rows share one buffer. Where they hold copies, the checksum finds them.
        let mut by_checksum: HashMap<[u8; 4], u32> = HashMap::default();
        for (row, bytes) in models.into_iter().enumerate() {
            let position = bytes.map_or(Buckets::NONE, |bytes| {
                let next = stored.distinct.len() as u32;
                let known =
                    *by_checksum.entry(bytes.last_chunk().copied().unwrap_or_default()).or_insert(next);
                match stored.distinct.get(known as usize) {
                    Some((_, seen)) if std::ptr::eq(*seen, bytes) || *seen == bytes => known,
                    _ => {
                        stored.distinct.push((row, bytes));
                        next
                    }
                }
            });
            stored.rows.push(position);
        }
        Ok(stored)
    }

    /// Opens each distinct model, which must be `estimator`'s, and keeps what `read` makes of it.
    pub fn read<T: Send>(
        &self,
        estimator: &Arc<Description>,
        read: impl Fn(Model) -> otb_core::Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.read_in_turn(estimator, |model, _| read(model))
    }

    /// As `read`, which is also shown what it made of a neighbouring model.
    fn read_in_turn<T: Send>(
        &self,
        estimator: &Arc<Description>,
        read: impl Fn(Model, Option<&T>) -> otb_core::Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let read_lot = |lot: &[(usize, &[u8])]| {
            let (mut opener, mut found) = (Opener::of(estimator), Vec::with_capacity(lot.len()));
            for &(row, bytes) in lot {
                let made = opener.open(bytes).and_then(|model| read(model, found.last()));
                found.push(made.map_err(|error| Failure::at(row, error))?);
            }
            Ok::<_, Failure>(found)
        };
        if self.distinct.len() <= LOT {
            return read_lot(&self.distinct);
        }
        let lots: Vec<_> = self.distinct.par_chunks(LOT).map(read_lot).collect();
        let mut all = Vec::with_capacity(self.distinct.len());
        for lot in lots {
            all.extend(lot?);
        }
        Ok(all)
    }
}

#[derive(Default)]
pub struct Models {
    pub distinct: Vec<Server>,
    /// Each row's position in `distinct`, or `Buckets::NONE` for a null.
    pub rows: Vec<u32>,
}

impl Models {
    /// Decodes `column`, and checks that the models are `estimator`'s.
    pub fn decode(column: &Series, estimator: &Arc<Description>) -> Result<Self> {
        let stored = Stored::of(column)?;
        Ok(Self {
            distinct: stored.read_in_turn(estimator, |model, like| Ok(Server::new(model, like)))?,
            rows: stored.rows,
        })
    }

    pub fn append(&mut self, mut other: Self) {
        let first = self.distinct.len() as u32;
        self.rows.extend(other.rows.iter().map(|row| row.saturating_add(first)));
        self.distinct.append(&mut other.distinct);
    }

    /// Predicts each row of `packed` with the model at its position in `rows`.
    pub fn predict(
        &self,
        prepared: &Prepared,
        packed: &Series,
        rows: &[u32],
        parallel: bool,
    ) -> Result<Series> {
        let description = &prepared.description;
        let lacks_inputs =
            description.columns().inputs.is_empty() && description.estimator().inputs() != Inputs::Categories;
        if let Some(model) = self.distinct.first().filter(|_| lacks_inputs) {
            return Err(Failure::new(format!(
                "the frame has none of the model's inputs {:?} as a usable column; check their names and types",
                model.description().input_names()
            )));
        }
        let table = prepared.table(packed)?;
        results::predictions(
            &table,
            verbs::serve(&self.distinct, rows, &table, prepared.call.output, parallel)?,
        )
    }
}

/// A column of models. `write` appends the bytes of one, or none for a null.
fn binaries<T>(
    first: usize,
    models: impl ExactSizeIterator<Item = T>,
    write: impl Fn(T, &mut Vec<u8>) -> otb_core::Result<()>,
) -> Result<Series> {
    let (mut array, mut bytes) =
        (MutableBinaryViewArray::<[u8]>::with_capacity(models.len()), Vec::with_capacity(4096));
    for (row, model) in (first..).zip(models) {
        bytes.clear();
        write(model, &mut bytes).map_err(|error| Failure::at(row, error))?;
        array.push((!bytes.is_empty()).then_some(&bytes[..]));
    }
    Ok(BinaryChunked::with_chunk(PlSmallStr::EMPTY, array.freeze()).into_series())
}

/// As `binaries`, on all threads.
pub fn binaries_in_lots<T: Send>(
    models: Vec<T>,
    write: impl Fn(T, &mut Vec<u8>) -> otb_core::Result<()> + Sync,
) -> Result<Series> {
    // A few slow models must still be shared among the threads.
    let size = (models.len() / (8 * rayon::current_num_threads())).clamp(1, LOT);
    if models.len() <= size {
        return binaries(0, models.into_iter(), write);
    }
    let write_lot = |(lot, models): (usize, Vec<T>)| binaries(lot * size, models.into_iter(), &write);
    let lots: Vec<_> = models.into_par_iter().chunks(size).enumerate().map(write_lot).collect();
    let mut column = Series::new_empty(PlSmallStr::EMPTY, &DataType::Binary);
    for lot in lots {
        column.append_owned(lot?)?;
    }
    Ok(column)
}

fn write(model: Option<Model>, bytes: &mut Vec<u8>) -> otb_core::Result<()> {
    model.map_or(Ok(()), |model| model.write(bytes))
}

pub fn encode(model: Option<Model>) -> Result<Series> {
    binaries(0, [model].into_iter(), write)
}

/// Each of a column's models, pooled with the others. A null becomes the population's model.
pub fn pool(column: &Series, estimator: &Arc<Description>) -> Result<Series> {
    let stored = Stored::of(column)?;
    let digests = stored.read(estimator, |model| Digest::of(&model))?;
    // Two segments with equal models are still two.
    let segments = stored.rows.iter().filter_map(|&row| digests.get(row as usize)?.as_ref());
    let (Some(population), Some((_, first))) = (Population::of(segments.collect())?, stored.distinct.first())
    else {
        return Ok(column.cast(&DataType::Binary)?);
    };
    drop(digests);
    let newcomer = population.newcomer(Model::from_bytes(first)?.task())?.to_bytes()?;
    let models =
        stored.rows.iter().map(|&row| stored.distinct.get(row as usize).map_or(&newcomer[..], |each| each.1));
    binaries_in_lots(models.collect(), |model, bytes| population.attach(model, bytes))
}

/// What a segment with no model gets, if one of the column's models is pooled.
pub fn newcomer(column: &Series) -> Result<Option<Server>> {
    let models = Column::of(column).models()?;
    let Some(bytes) = models.into_iter().flatten().find(|bytes| Model::is_stored_pooled(bytes)) else {
        return Ok(None);
    };
    let model = Model::from_bytes(bytes)?;
    let newcomer = model.population().map(|population| population.newcomer(model.task())).transpose()?;
    Ok(newcomer.map(|model| Server::new(model, None)))
}
