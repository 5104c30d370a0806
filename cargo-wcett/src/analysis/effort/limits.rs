//! The limits that a user can set.

use std::time::Instant;

use serde::{Deserialize, Serialize};

/// The `[limits]` table of `wcett.toml`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    /// Scales the work that the solvers and the random search may do.
    pub effort: f64,
    /// Of one loop whose end depends on the input.
    pub iterations: u32,
    /// Of nested calls.
    pub depth: u32,
    /// Nodes of the unrolled graph.
    pub nodes: u32,
    /// Instructions in the unrolled graph.
    pub instructions: u64,
    /// For one function's formulas.
    pub memory_mib: u32,
    /// Input spaces of up to this many bits may be run whole.
    pub exhaustive_bits: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            effort: 1.0,
            iterations: 100_000,
            depth: 1_000,
            nodes: 1_000_000,
            instructions: 30_000_000,
            memory_mib: 768,
            exhaustive_bits: 24,
        }
    }
}

/// The backstop that `--timeout` sets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock(pub Option<Instant>);

impl Clock {
    pub fn has_run_out(self) -> bool {
        self.0.is_some_and(|end| Instant::now() >= end)
    }

    pub fn seconds_left(self) -> Option<f64> {
        self.0
            .map(|end| end.saturating_duration_since(Instant::now()).as_secs_f64())
    }
}
