//! The C entry points that Polars calls.
//!
//! pyo3-polars can derive these, but its macro needs Polars' planner and file readers, built once
//! for the macro and once for us. Writing them here leaves those crates out; `docs/performance.md`
//! has the gain.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use polars_arrow::ffi::{ArrowSchema, export_field_to_c, import_field_from_c};
use polars_core::prelude::*;
use polars_ffi::version_0::{SeriesExport, export_series, import_series_buffer};
use serde::Deserialize;

use crate::ffi::error::{Failure, Result};

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

/// Polars pickles the keyword arguments and hands them over for every group, so there is only one.
#[derive(Deserialize)]
struct Kwargs {
    call: String,
}

/// Exports an expression `name(inputs, call)` and its output type `dtype(first input's type, call)`.
macro_rules! expression {
    ($name:ident, $dtype:expr) => {
        const _: () = {
            use polars_arrow::ffi::ArrowSchema;
            use polars_ffi::version_0::SeriesExport;

            #[unsafe(export_name = concat!("_polars_plugin_", stringify!($name)))]
            unsafe extern "C" fn evaluate(
                inputs: *mut SeriesExport,
                count: usize,
                kwargs: *const u8,
                len: usize,
                out: *mut SeriesExport,
                _context: *const u64,
            ) {
                // SAFETY: only Polars calls this, and it passes what `evaluate` requires.
                unsafe {
                    $crate::ffi::entry::evaluate(
                        inputs,
                        count,
                        std::slice::from_raw_parts(kwargs, len),
                        out,
                        $name,
                    )
                }
            }

            #[unsafe(export_name = concat!("_polars_plugin_field_", stringify!($name)))]
            unsafe extern "C" fn resolve(
                fields: *const ArrowSchema,
                count: usize,
                out: *mut ArrowSchema,
                kwargs: *const u8,
                len: usize,
            ) {
                // SAFETY: only Polars calls this, with that many fields and bytes, and a valid `out`.
                unsafe {
                    $crate::ffi::entry::resolve(
                        std::slice::from_raw_parts(fields, count),
                        std::slice::from_raw_parts(kwargs, len),
                        &mut *out,
                        $dtype,
                    )
                }
            }
        };
    };
}
pub(crate) use expression;

/// Runs `work`. On failure Polars finds its output untouched, and asks for the message.
fn guarded(work: impl FnOnce() -> Result<()>) {
    let message = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => return,
        Ok(Err(failure)) => failure.into_message(),
        Err(_) => "polars-otb panicked, which is a bug".into(),
    };
    LAST_ERROR.set(CString::new(message.replace('\0', "\\0")).unwrap_or_default());
}

fn call(kwargs: &[u8]) -> Result<String> {
    Ok(serde_pickle::from_slice::<Kwargs>(kwargs, Default::default()).map_err(Failure::new)?.call)
}

/// # Safety
/// `inputs` must point to `count` exported series, whose ownership passes to this function, and
/// `out` to an empty export.
pub unsafe fn evaluate(
    inputs: *mut SeriesExport,
    count: usize,
    kwargs: &[u8],
    out: *mut SeriesExport,
    expression: fn(&[Series], &str) -> Result<Series>,
) {
    guarded(|| {
        // SAFETY: the caller gives up the inputs, and they are imported once.
        let inputs = unsafe { import_series_buffer(inputs, count) }?;
        let result = export_series(&expression(&inputs, &call(kwargs)?)?);
        // SAFETY: `out` is valid and holds nothing to release.
        unsafe { out.write(result) };
        Ok(())
    });
}

/// Extension types are not compiled in, and converting one would panic.
fn refuse_extensions(field: &ArrowField) -> Result<()> {
    match &field.dtype {
        ArrowDataType::Extension(extension) => {
            let name = field.name.split_once(':').map_or(&*field.name, |(_, name)| name);
            Err(Failure::new(format!(
                "column '{name}' has the extension type '{}'; pass its ext.storage()",
                extension.name
            )))
        }
        ArrowDataType::Struct(fields) => fields.iter().try_for_each(refuse_extensions),
        ArrowDataType::LargeList(inner) => {
            refuse_extensions(&ArrowField { name: field.name.clone(), ..*inner.clone() })
        }
        _ => Ok(()),
    }
}

/// # Safety
/// `fields` must be valid Arrow schemas.
pub unsafe fn resolve(
    fields: &[ArrowSchema],
    kwargs: &[u8],
    out: &mut ArrowSchema,
    dtype: fn(&DataType, &str) -> Result<DataType>,
) {
    guarded(|| {
        let first = fields.first().ok_or_else(|| Failure::new("the expression has no input"))?;
        // SAFETY: the caller vouches for the schema.
        let input = unsafe { import_field_from_c(first) }?;
        refuse_extensions(&input)?;
        let input = Field::from(&input);
        let output = Field::new(input.name, dtype(&input.dtype, &call(kwargs)?)?);
        *out = export_field_to_c(&output.to_arrow(CompatLevel::newest()));
        Ok(())
    });
}

#[unsafe(no_mangle)]
extern "C" fn _polars_plugin_get_last_error_message() -> *const c_char {
    LAST_ERROR.with_borrow(|message| message.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn _polars_plugin_get_version() -> u32 {
    let (major, minor) = polars_ffi::get_version();
    u32::from(major) << 16 | u32::from(minor)
}
