//! Calls into `core` and into published crates, as firmware makes them. The benchmark's section
//! `corpus` checks each on three platforms.
//!
//! No function is narrowed to suit the tool: `max_len` gives a buffer's size, and `assume` only
//! what the callee itself demands.

#![no_std]

pub mod core_numbers;
pub mod core_slices;
pub mod core_text;
pub mod decoders;
pub mod floats;
pub mod formatters;
pub mod others;
pub mod parsers;

/// No deadline is in the way, so that each check runs as it does for a pass.
const AMPLE: u64 = 50_000_000;
