//! The regressions as they are stored. A row is its one, its target and its features, and a matrix is
//! its lower triangle, row by row, in that order.

use crate::format::records::record;

record! {
    PlaneRecord {
        1 origin: [f64],
        2 coefficients: [f64],
        3 noise: f64,
    }
}

record! {
    RidgeRecord {
        1 origin: [f64],
        2 gram: [f64],
        3 rows: u64,
        4 next: u64,
        5 row_weight: f64,
    }
}

record! {
    LaplaceRecord {
        1 origin: [f64],
        2 sums: [f64],
        3 squares: [f64],
        4 folded: [f64],
        /// A row for each label.
        5 pool: [f64],
        6 signs: [f64],
        7 weights: [f64],
        8 factor: [f64],
        9 rows: u64,
        10 next: u64,
        11 row_weight: f64,
    }
}

record! {
    VawRecord {
        1 factor: [f64],
        2 keeps_steps: bool,
        3 steps: [f64],
    }
}

record! {
    SamplerRecord {
        /// Each particle's coefficients, generation by generation.
        1 particles: [f64],
        2 summed_weights: [f64],
        3 weights: [f64],
        4 history: [f64],
        5 age: u64,
        6 boldness: f64,
        7 last_stall: u64,
        8 effective_sample_size: f64,
        9 acceptance_rate: (optional f64),
    }
}

record! {
    ShiftedRecord {
        1 gram: [f64],
    }
}
