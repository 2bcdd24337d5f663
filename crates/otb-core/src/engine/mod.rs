//! What is written once for every estimator: reading rows, learning, averaging, the verbs and pooling.

pub mod array;
pub mod conversion;
pub mod estimator;
pub mod input;
pub mod journal;
pub mod learner;
pub mod model;
pub mod pooling;
pub mod server;
pub mod summary;
pub mod verbs;
