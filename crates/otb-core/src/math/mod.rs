//! Vectors, algebra and losses. Nothing here knows of a table or an estimator.

#[macro_use]
pub mod simd;

pub mod linalg;
pub mod lineup;
pub mod loss;
