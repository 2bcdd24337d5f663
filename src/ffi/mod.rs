//! What crosses the border with Polars and Python: entry points, arguments and errors.

pub mod call;
pub mod entry;
pub mod error;
