//! Takes conditions; gives values that satisfy them, or the ones that conflict.
//!
//! "Impossible" is a proof, and "possible" comes with values that have been checked. Anything else
//! is "unknown". A file uses only those listed before it.

mod answer;
mod bits;
mod float;
mod part;

mod translate;
mod trial;

mod backend;

mod solver;

#[cfg(test)]
mod tests;

pub use answer::Answer;
pub use solver::{Solver, SolverUse};

/// Another version may give other answers within the same effort.
pub fn z3_version() -> &'static str {
    z3::full_version()
}
