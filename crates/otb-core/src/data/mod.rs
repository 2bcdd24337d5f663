//! Numbers in columns and in rows, with no names attached.

#[macro_use]
pub mod rows;

pub mod block;
pub mod chunk;
pub mod gather;
