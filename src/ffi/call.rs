//! The arguments of a call, as Python sends them.

use otb_core::Output;
use otb_core::verbs::Window;
use serde::Deserialize;
use serde_json::{Map, Value};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Spec {
    pub kind: String,
    pub settings: Map<String, Value>,
    pub categories: Option<Vec<String>>,
}

/// What a column is for.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Target,
    Input,
    Weight,
    /// The constants of a group: its bounds, its quantile, and its forecasts' horizon.
    Lo,
    Hi,
    Quantile,
    Horizon,
    /// The rows' places in time, and how long their labels take.
    Time,
    Arrival,
    Cutoff,
    Delay,
    /// When each row was issued, where rows of one group have several horizons.
    Issue,
    /// The keys of an ensemble's series, and the class that a row's probabilities are for.
    Series,
    Category,
    /// The model to resume from.
    Model,
}

/// One of the user's column arguments. A selector fills it with any number of columns.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slot {
    pub role: Role,
    /// The column's name, or how the user wrote the argument if only the data can tell.
    pub label: String,
    pub is_selector: bool,
    /// Whether the frame may lack the column.
    pub optional: bool,
    /// How the column is computed, if it is.
    pub expression: Option<String>,
    /// Whether a row's value depends on that row alone.
    pub rowwise: bool,
    /// The columns that it reads, its namesake first.
    pub roots: Vec<String>,
    /// Those of them that it reads other than through a lag. An empty name stands for a selected column.
    pub unlagged: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Call {
    pub spec: Spec,
    pub slots: Vec<Slot>,
    /// Why no bound holds, if the caller knows of a reason.
    pub doubt: Option<String>,
    pub output: Output,
    /// In rows, or in the units of the time column if there is one.
    pub delay: f64,
    /// Whether the delay counts the distinct times of a group.
    pub in_steps: bool,
    /// Whether a fit is told when its labels came.
    pub timed: bool,
    /// Whether rows are predicted by the stored model, and not by the online learner.
    pub served: bool,
    pub window: Option<Window>,
    pub shuffle: bool,
    pub delta: f64,
}
