//! From a table's named columns to the checked rows that a learner reads.

mod admission;
pub mod binding;
mod loading;
pub mod table;
