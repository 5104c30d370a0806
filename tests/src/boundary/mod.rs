//! Tests of what lies around the proof: the state in which a function is entered, and which loop a
//! stated bound is for.
//!
//! A case is a function and a safe Rust caller in one image. The truth is what the function takes
//! on the emulator when that caller calls it, so it owes nothing to the harness.

mod campaign;
mod configuration;
mod generate;
mod host;
mod layout;
mod trial;

pub use campaign::{Batch, Tally, compare};
pub use configuration::{Configuration, Lto};
pub use layout::Layout;
pub use trial::{Trial, Truth};

/// A deadline that no case comes near, so that a function without a pass is one without a bound.
pub const ROOMY: u64 = 1_000_000;

const WAITS: &str = include_str!("templates/waits.rs");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The source has `fn caller(draw: &mut Draw)`, which calls `timed` in whatever way `draw`
    /// chooses.
    Called,
    /// The function is `timed(count: u8, data: &[u8; 64])`, and has loops with stated bounds. It
    /// runs on the host too. No branch may depend on what `data` holds.
    Polling,
}

/// A module with a function `timed`, whose deadline is `LIMIT`. It can use all of
/// `templates/support.rs`.
#[derive(Clone)]
pub struct Case {
    pub name: String,
    pub kind: Kind,
    pub source: String,
}
