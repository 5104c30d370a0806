//! Deadlines for real-time Rust, checked by `cargo wcett`.
//!
//! ```
//! use wcett_runtime::deadline;
//!
//! #[deadline(cycles = 1_200)]
//! pub fn checksum(frame: &[u8; 32]) -> u16 {
//!     frame.iter().map(|&byte| u16::from(byte)).sum()
//! }
//! # assert_eq!(checksum(&[1; 32]), 32);
//! ```
//!
//! In an ordinary build the attribute only checks its arguments, and generates no code.
//! Under `cargo wcett` it adds a harness that turns a byte buffer into arguments and calls the
//! function.

#![no_std]
#![warn(missing_docs)]
// Only `cargo wcett` sets this, for a build that never ships.
#![cfg_attr(
    wcett_twin,
    feature(core_intrinsics, const_eval_select),
    allow(internal_features)
)]

mod constructor;
mod description;
mod harness;
mod input;
mod loops;
mod polling;
mod probe;
mod references;

pub use input::Input;
#[cfg(not(target_os = "none"))]
pub use wcett_macros::loop_bound;
#[cfg(target_os = "none")]
pub use wcett_macros::marked_loop_bound as loop_bound;
pub use wcett_macros::{Input, deadline};

/// What the macros expand to. Not a stable interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::constructor::Constructor;
    pub use crate::description::{Description, Style, Tag};
    pub use crate::harness::{Harness, amount, opaque};
    pub use crate::input::{Cursor, Layout};
    pub use crate::loops::{LoopBound, mark};
    pub use crate::polling::{IsInput, IsNoInput, Perhaps, drive, timed};
    pub use crate::probe::Probe;
    pub use crate::references::Bounded;
}
