//! Every way input can be refused. Messages name the column, the value and the cure.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Argument(String),

    #[error("column '{column}' holds {value}, {problem}")]
    Value {
        column: String,
        value: String,
        /// The position in the table passed in.
        row: usize,
        problem: String,
    },

    #[error("{what} is {found}, past the limit of {limit}; {cure}")]
    Limit { what: &'static str, found: u64, limit: u64, cure: &'static str },

    #[error("this would take roughly {hours:.1} hours for one group; {cure}")]
    TooSlow { hours: f64, cure: &'static str },

    #[error("the model is damaged or is not a polars-otb model ({0}); restore it or fit it again")]
    Damaged(&'static str),

    #[error("the model has format version {0}, newer than this polars-otb reads; upgrade polars-otb")]
    NewerFormat(u16),

    #[error("the model comes from another estimator: {0}; use the estimator that fitted it, or fit again")]
    OtherEstimator(String),
}

impl Error {
    /// The same error for the table that `Table::take(order)` was called on.
    pub(crate) fn before_take(mut self, order: &[u32]) -> Self {
        if let Self::Value { row, .. } = &mut self {
            *row = order[*row] as usize;
        }
        self
    }

    /// The row at fault, where there is one.
    pub fn row(&self) -> Option<usize> {
        match self {
            Self::Value { row, .. } => Some(*row),
            _ => None,
        }
    }
}

/// Returns `Error::Argument` unless the condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            return Err($crate::Error::Argument(format!($($message)+)));
        }
    }};
}
pub(crate) use require;
