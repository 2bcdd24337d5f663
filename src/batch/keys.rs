//! Segment keys and sort keys for the batch jobs.

use std::sync::{PoisonError, RwLock};

use foldhash::HashMap;
use otb_core::verbs::Buckets;
use polars_core::chunked_array::ops::row_encode::{_get_rows_encoded_ca, encode_rows_unordered};
use polars_core::prelude::*;
use pyo3::prelude::*;
use pyo3_polars::{PyDataFrame, PySeries};
use rayon::prelude::*;

use crate::ffi::error::Result;

/// Numbers the distinct keys in order of first appearance. Null is a key like any other.
#[pyclass(frozen)]
#[derive(Default)]
pub struct KeyIndex(RwLock<Keys>);

/// One Int64 column is looked up as it is, and any other keys by their encoded bytes.
#[derive(Default)]
struct Keys {
    integers: HashMap<Option<i64>, u32>,
    encoded: HashMap<Box<[u8]>, u32>,
}

/// Each key's number, and the rows whose keys were new.
fn number<K>(
    keys: impl Iterator<Item = K>,
    count: usize,
    mut number_of: impl FnMut(K, u32) -> u32,
) -> [Vec<u32>; 2] {
    let (mut segments, mut new_rows) = (Vec::with_capacity(keys.size_hint().0), Vec::new());
    for key in keys {
        let next = (count + new_rows.len()) as u32;
        segments.push(number_of(key, next));
        if segments.last() == Some(&next) {
            new_rows.push(segments.len() as u32 - 1);
        }
    }
    [segments, new_rows]
}

fn only_integers(keys: &DataFrame) -> Option<&Int64Chunked> {
    if let [only] = keys.columns() { only.as_materialized_series().try_i64() } else { None }
}

pub fn series(numbers: Vec<u32>) -> PySeries {
    PySeries(UInt32Chunked::from_vec("".into(), numbers).into_series())
}

#[pymethods]
impl KeyIndex {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// Each row's segment, and the rows whose keys were new.
    fn add(&self, py: Python, keys: PyDataFrame) -> Result<(PySeries, PySeries)> {
        py.detach(|| {
            let Keys { integers, encoded } = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
            if let Some(keys) = only_integers(&keys.0) {
                let keys = keys.downcast_iter().flat_map(|chunk| chunk.iter().map(Option::<&i64>::copied));
                return Ok(number(keys, integers.len(), |key, next| {
                    integers.get(&key).copied().unwrap_or_else(|| *integers.entry(key).or_insert(next))
                })
                .map(series)
                .into());
            }
            let keys = encode_rows_unordered(keys.0.columns())?;
            let numbers = number(
                keys.downcast_iter().flat_map(|chunk| chunk.values_iter()),
                encoded.len(),
                |key, next| {
                    encoded.get(key).copied().unwrap_or_else(|| *encoded.entry(key.into()).or_insert(next))
                },
            );
            Ok(numbers.map(series).into())
        })
    }

    /// Each row's segment. One whose key was never added has none.
    fn find(&self, py: Python, keys: PyDataFrame) -> Result<PySeries> {
        py.detach(|| {
            let Keys { integers, encoded } = &*self.0.read().unwrap_or_else(PoisonError::into_inner);
            let known = |segment: Option<&u32>| segment.copied().unwrap_or(Buckets::NONE);
            let mut segments = Vec::with_capacity(keys.0.height());
            if let Some(keys) = only_integers(&keys.0) {
                for chunk in keys.downcast_iter() {
                    let rows = (0..chunk.len()).into_par_iter().with_min_len(8192);
                    segments.par_extend(rows.map(|row| known(integers.get(&chunk.get(row)))));
                }
            } else {
                for chunk in encode_rows_unordered(keys.0.columns())?.downcast_iter() {
                    let rows = (0..chunk.len()).into_par_iter().with_min_len(8192);
                    segments.par_extend(rows.map(|row| known(encoded.get(chunk.value(row)))));
                }
            }
            Ok(series(segments))
        })
    }
}

fn sort_keys(columns: &DataFrame) -> PolarsResult<BinaryOffsetChunked> {
    let flags = vec![false; columns.width()];
    _get_rows_encoded_ca("".into(), columns.columns(), &flags, &flags, false)
}

/// Bytes for each row that sort as its columns do, ascending with nulls first.
#[pyfunction]
pub fn sort_key(columns: PyDataFrame) -> Result<PySeries> {
    let keys = sort_keys(&columns.0)?;
    let keys = keys.downcast_iter().flat_map(|chunk| chunk.values_iter());
    Ok(PySeries(BinaryChunked::from_iter_values("".into(), keys).into_series()))
}

/// Where each row's sort key falls among ascending `edges`: 2k just below edge k, and 2k + 1 on it.
#[pyfunction]
pub fn sort_bucket(columns: PyDataFrame, edges: Vec<Vec<u8>>) -> Result<PySeries> {
    let bucket = |key: &[u8]| match edges.binary_search_by(|edge| edge.as_slice().cmp(key)) {
        Ok(edge) => 2 * edge as u32 + 1,
        Err(edge) => 2 * edge as u32,
    };
    let keys = sort_keys(&columns.0)?;
    let buckets = keys.downcast_iter().flat_map(|chunk| chunk.values_iter()).map(bucket);
    Ok(PySeries(UInt32Chunked::from_iter_values("".into(), buckets).into_series()))
}

/// A short digest of each row that is the same in every release, as Polars' own hash is not. Numbers
/// count in single precision, so that a trip through a text file does not change them.
#[pyfunction]
pub fn fingerprints(columns: PyDataFrame, len: usize) -> Result<PySeries> {
    let mix = |digest: u64, word: u64| (digest ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
    let mut digests = vec![1; len];
    for column in columns.0.columns().iter().map(Column::as_materialized_series) {
        let words: Vec<_> = match column.try_str() {
            Some(texts) => texts
                .iter()
                .map(|text| text.map_or(0, |text| text.bytes().map(u64::from).fold(1, mix)))
                .collect(),
            None => {
                let word = |number: f64| {
                    if number.is_nan() { 0 } else { 1 + u64::from((number as f32 + 0.0).to_bits()) }
                };
                crate::input::columns::Column::of(column).numbers()?.into_iter().map(word).collect()
            }
        };
        digests.iter_mut().zip(words).for_each(|(digest, word)| *digest = mix(*digest, word));
    }
    let short = digests.into_iter().map(|digest| (mix(digest, 0).rotate_right(29) >> 48) as u16).collect();
    Ok(PySeries(UInt16Chunked::from_vec("".into(), short).into_series()))
}
