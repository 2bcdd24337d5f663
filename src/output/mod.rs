//! From what the core gives to Arrow columns.

pub mod models;
pub mod results;
