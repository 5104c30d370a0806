//! The inside of `cargo wcett`. It is public only for the project's own tests and benchmark, and may change at any time.
//! The stable interfaces are the command line, the report, and the `wcett-runtime` crate.
//!
//! A module uses only those listed before it.

#![doc(hidden)]

pub mod error;

pub mod system;

pub mod effort;

pub mod isa;

pub mod platform;

pub mod image;

pub mod entry;

pub mod build;

pub mod mir;

pub mod sim;

pub mod flow;

pub mod term;

pub mod smt;

pub mod model;

pub mod unroll;

pub mod search;

pub mod cache;

pub mod settings;

pub mod report;

pub mod runner;

pub mod cli;
