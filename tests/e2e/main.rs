//! The built tool, run on crates as a user would run it.

mod addresses;
mod analyze;
mod baselines;
mod boundary;
mod bounded;
mod cache;
mod chips;
mod compatibility;
mod contracts;
mod decoders;
mod emulator;
mod entry;
mod escapes;
mod exactness;
mod formats;
mod frameworks;
mod handlers;
mod layers;
mod manual;
mod memories;
mod nesting;
mod ordinary;
mod plans;
mod prebuilt;
mod preemption;
mod replay;
mod riscv;
mod rtl;
mod runners;
mod schedule;
mod settings;
mod shipped;
mod stack;
mod stated;
mod suite;
mod surveys;
mod traps;
mod trouble;
mod twins;
mod unknown;
mod unreplayable;
mod workspaces;

use wcett_tests::project::{Report, number, text};
use wcett_tests::truth::confirm;

/// A slow branch that one key takes. The attribute is at line 3.
fn keyed(cycles: u64, rounds: u32) -> String {
    format!(
        "#[deadline(cycles = {cycles})]\n\
         pub fn unlock(key: u32, mut seed: u32) -> u32 {{\n    if key == 0xC0DE_CAFE {{\n        \
         for _ in 0..{rounds} {{\n            seed = black_box(seed) ^ 0x55;\n        }}\n    \
         }}\n    seed\n\
         }}\n"
    )
}

/// All three figures agree, the input replays, and wherever every input can be run, none is longer.
fn assert_exact(report: &Report) {
    for function in report.functions() {
        let (name, measured) = (text(&function["name"]), number(&function["measured"]));
        assert_eq!(
            (function["bound"].as_u64(), function["predicted"].as_f64()),
            (Some(measured), Some(measured as f64)),
            "{name}"
        );
        assert_eq!(
            confirm(report, function).unwrap_or(measured),
            measured,
            "{name}"
        );
    }
}
