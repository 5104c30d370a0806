//! An input, and what is measured or predicted for it.

use serde::{Deserialize, Serialize};

use crate::analysis::sim::Input;
use crate::hardware::platform::Cost;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub input: Input,
    pub cost: Cost,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prediction {
    pub value: f64,
    pub guard_band: Option<f64>,
    /// Takes the predicted path.
    pub input: Input,
    /// Whether the model accounts for every path that may be feasible.
    pub is_complete: bool,
}

impl Prediction {
    /// What covers two cases of one function.
    pub(super) fn worse(self, other: Self) -> Self {
        let guard_bands = self.guard_band.zip(other.guard_band);
        let guard_band = guard_bands.map(|(mine, theirs)| mine.max(theirs));
        let is_complete = self.is_complete && other.is_complete;
        let higher = if other.value > self.value {
            other
        } else {
            self
        };
        Self {
            guard_band,
            is_complete,
            ..higher
        }
    }
}
