//! What the end-to-end tests and the benchmark share: crates to run the tool on, and ways to check
//! what it says.

pub mod boundary;
pub mod call_graphs;
pub mod emulator;
pub mod generator;
pub mod nested;
pub mod parsers;
pub mod project;
pub mod qemu;
pub mod rtl;
pub mod truth;
