//! How much work each stage of one function's analysis may do.
//!
//! Work is counted in the solver's steps and in simulated instructions, never in seconds, so that
//! results do not depend on the machine. No figure here bears on soundness: with less effort a
//! bound is higher, or there is none.

mod limits;
mod policy;

pub use limits::{Clock, Limits};
pub use policy::*;
