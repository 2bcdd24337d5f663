//! A blend as it is stored. Each list has an entry for each expert.

use crate::format::records::record;

record! {
    LeaderRecord {
        1 regrets: [f64],
        2 variances: [f64],
        3 range: f64,
    }
}

record! {
    ExponentialRecord {
        1 weights: [f64],
        2 debts: [f64],
        3 leader_weight: f64,
        4 leader_debt: f64,
        5 unsettled_rows: u64,
    }
}

record! {
    BlendRecord {
        1 leader: (optional LeaderRecord),
        2 exponential: (optional ExponentialRecord),
        3 used: [f64],
        4 fair: [f64],
    }
}

record! {
    WeightsRecord {
        1 weights: [f64],
    }
}

record! {
    GapsRecord {
        1 sums: [f64],
        2 squares: [f64],
        3 present: [f64],
    }
}
