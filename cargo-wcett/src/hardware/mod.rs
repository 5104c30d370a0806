//! The processor: what its instructions do, how functions call each other, and what that costs.
//!
//! A module uses only those listed before it.

pub mod ir;

pub mod arch;

pub mod platform;
