//! Takes an image; gives the control-flow graph of each routine in it, and which calls which.
//!
//! A graph can also hold the marks of the loop bounds that users state.

mod explore;
mod follow;
mod graph;
mod laps;
mod reach;
mod routine;

pub use explore::MarkOf;
pub use graph::{Ending, ImageGraph};
pub use laps::{Laps, Mark, Raised, Scope, Step, TestKey};
pub use reach::Reach;
pub use routine::{Block, Point, PointKind, Routine, Targets, predecessors};
