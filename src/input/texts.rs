//! Columns of text or categories, as codes and a dictionary.

use foldhash::HashMap;
use otb_core::{Dictionary, Names};
use polars_arrow::array::{Array, BooleanArray, PrimitiveArray, Utf8ViewArray};
use polars_arrow::types::NativeType;
use polars_core::prelude::*;

use crate::ffi::error::{Failure, Result};

pub fn is_text(dtype: &DataType) -> bool {
    dtype.is_string() || dtype.is_categorical() || dtype.is_enum()
}

pub fn check_category(name: &str, dtype: &DataType) -> Result<()> {
    if is_text(dtype) || dtype.is_integer() || dtype.is_bool() || dtype.is_null() {
        return Ok(());
    }
    Err(Failure::new(format!(
        "column '{name}' is {dtype}, but categories are String, Categorical, Enum, integer or Boolean; cast it"
    )))
}

/// The values that a type declares by itself.
pub fn declared_values(dtype: &DataType) -> Option<Vec<String>> {
    match dtype {
        DataType::Boolean => Some(vec!["false".into(), "true".into()]),
        DataType::Enum(categories, _) => {
            Some(categories.categories().values_iter().map(String::from).collect())
        }
        _ => None,
    }
}

/// Numbers a column's distinct values in order of first appearance, after any that are declared.
pub struct Encoder<'a> {
    declared: Option<&'a Names>,
    dictionary: Dictionary,
    /// The codes of integers, Booleans, or the physical values of a Categorical or an Enum.
    by_number: HashMap<i128, f64>,
}

impl<'a> Encoder<'a> {
    pub fn new(declared: Option<&'a Names>) -> Self {
        Self { declared, dictionary: Dictionary::default(), by_number: HashMap::default() }
    }

    fn code_of_text(&mut self, text: &str) -> f64 {
        if let Some(position) = self.declared.and_then(|declared| declared.get_index_of(text)) {
            return position as f64;
        }
        let (names, first) = (&mut self.dictionary.names, self.declared.map_or(0, Names::len));
        (first + names.get_index_of(text).unwrap_or_else(|| names.insert_full(text.into()).0)) as f64
    }

    fn code_of_number(&mut self, dtype: &DataType, number: i128) -> f64 {
        if let Some(&code) = self.by_number.get(&number) {
            return code;
        }
        let code = match dtype.cat_mapping() {
            Ok(mapping) => self.code_of_text(mapping.cat_to_str(number as u32).unwrap_or_default()),
            Err(_) if dtype.is_bool() => self.code_of_text(if number == 0 { "false" } else { "true" }),
            Err(_) => self.code_of_text(&number.to_string()),
        };
        self.by_number.insert(number, code);
        code
    }

    fn integers<T: NativeType + Into<i128>>(
        &mut self,
        dtype: &DataType,
        array: &dyn Array,
    ) -> Option<Vec<f64>> {
        let values = array.as_any().downcast_ref::<PrimitiveArray<T>>()?.iter();
        Some(
            values
                .map(|value| value.map_or(f64::NAN, |&value| self.code_of_number(dtype, value.into())))
                .collect(),
        )
    }

    /// The codes of a chunk's values, with NaN for null.
    pub fn encode(&mut self, dtype: &DataType, array: &dyn Array) -> Result<Vec<f64>> {
        self.dictionary.truthy = !is_text(dtype);
        if let Some(texts) = array.as_any().downcast_ref::<Utf8ViewArray>() {
            // Keys come in runs, and a comparison is quicker than a hash.
            let mut last = (None, f64::NAN);
            let code = |text| {
                if text != last.0 {
                    last = (text, text.map_or(f64::NAN, |text| self.code_of_text(text)));
                }
                last.1
            };
            return Ok(texts.iter().map(code).collect());
        }
        if let Some(flags) = array.as_any().downcast_ref::<BooleanArray>() {
            return Ok(flags
                .iter()
                .map(|flag| flag.map_or(f64::NAN, |flag| self.code_of_number(dtype, flag.into())))
                .collect());
        }
        macro_rules! first_of {
            ($($native:ty),+) => { None$(.or_else(|| self.integers::<$native>(dtype, array)))+ };
        }
        let blank = || dtype.is_null().then(|| vec![f64::NAN; array.len()]);
        let codes = first_of!(i64, i32, u32, u8, i8, i16, u16, u64, i128).or_else(blank);
        codes.ok_or_else(|| Failure::new(format!("categories cannot be {dtype}; cast them to Int64")))
    }

    pub fn finish(self) -> Dictionary {
        self.dictionary
    }
}
