//! The inside of `cargo wcett`. It is public only for the project's own tests and benchmark, and
//! may change at any time. The stable interfaces are the command line, the report, and the
//! `wcett-runtime` crate.
//!
//! A module uses only those listed before it. `docs/architecture.md` gives the job of each.

#![doc(hidden)]

pub mod error;

pub mod system;

pub mod hardware;

pub mod program;

pub mod build;

pub mod analysis;

pub mod settings;

pub mod report;

pub mod runner;

pub mod cli;
