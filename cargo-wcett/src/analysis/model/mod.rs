//! Bundala and Seshia's timing model. Takes a DAG and end-to-end measurements; gives predictions
//! and their accuracy.
//!
//! It never sees a cycle table, so it works on a black box. The paper's problems are, in its
//! numbering: 2, the worst path; 3, the repeatability D; and 4, the accuracy k.

mod basis;
mod dag;
mod extreme;
mod learner;
mod programs;
mod ranking;
mod span;
#[cfg(test)]
mod tests;

pub use dag::{Arc, Dag, Path};
pub use learner::{Accuracy, Learner, Measurement, Method, Order, Predictions};

/// What becomes of asking for a path.
pub enum Probe {
    /// Its cost in one or more runs.
    Measured(Vec<f64>),
    /// Sets of its arcs that no input takes together.
    Infeasible(Vec<Vec<usize>>),
    Unknown,
}

/// The program under test.
pub trait Oracle {
    fn probe(&mut self, path: &[usize]) -> Probe;
    /// True once there is no use in asking.
    fn is_spent(&self) -> bool;
}

/// Differences below this are rounding.
const TOLERANCE: f64 = 1e-6;
