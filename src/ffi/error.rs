//! One error type, which becomes Polars' in an expression and Python's elsewhere.

use polars_core::prelude::PolarsError;
use pyo3::PyErr;
use pyo3::exceptions::PyValueError;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

pub struct Failure {
    message: String,
    row: Option<usize>,
}

impl Failure {
    pub fn new(message: impl ToString) -> Self {
        Self { message: message.to_string(), row: None }
    }

    pub fn into_message(self) -> String {
        self.message
    }

    /// For an expression, whose error is only a message.
    pub fn naming_row(self) -> Self {
        match self.row {
            Some(row) => Self::new(format!("row {row}: {}", self.message)),
            None => self,
        }
    }

    /// The same failure, where that many rows came before those it counts from.
    pub fn after(self, rows: usize) -> Self {
        Self { row: self.row.map(|row| row + rows), ..self }
    }

    pub fn at(row: usize, message: impl ToString) -> Self {
        Self { message: message.to_string(), row: Some(row) }
    }
}

impl From<otb_core::Error> for Failure {
    fn from(error: otb_core::Error) -> Self {
        Self { row: error.row(), message: error.to_string() }
    }
}

impl From<(usize, otb_core::Error)> for Failure {
    fn from((row, error): (usize, otb_core::Error)) -> Self {
        Self::at(row, error)
    }
}

impl From<PolarsError> for Failure {
    fn from(error: PolarsError) -> Self {
        Self::new(error)
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        // The position is in JSON that the user never wrote.
        let message = error.to_string();
        Self::new(message.rsplit_once(" at line ").map_or(&*message, |(reason, _)| reason))
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        match failure.row {
            Some(row) => PyValueError::new_err((failure.message, row)),
            None => PyValueError::new_err(failure.message),
        }
    }
}
