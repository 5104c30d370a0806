//! The toy's core. Its prices depend on all that a price can depend on.
//!
//! An instruction takes 1 cycle, and 1 more if it is fetched from RAM. A load takes 2, unless it
//! follows another. A division takes 1 more for each bit of its dividend. A device adds 3.

use super::isa::Toy;
use crate::hardware::ir::{Class, Direction};
use crate::hardware::platform::{
    Core, Memory, MemoryKind, Pipeline, Platform, Price, Region, Situation, Timing, Values,
    Variation,
};

pub static CORE: Core = Core {
    name: "toy",
    family: "toy",
    targets: &["toy"],
    rustc_flags: &[],
    has_prebuilt_library: false,
    architecture: &Toy,
    timing: &Table,
    code: Region::new(0x1000, 0x7000),
    ram: Region::new(0x8000, 0x8_0000),
    devices: &[Region::new(0x4000_0000, 0x100)],
    buses: &[],
    overlaps_accesses: false,
    minds_word_boundaries: false,
    stands_for_target: true,
    takes_wait_states: false,
    takes_slow_multiplier: false,
    assumptions: &[],
};

const AFTER_LOAD: Pipeline = Pipeline(1);

fn division([dividend, _]: [Values; 2]) -> u32 {
    u32::BITS - dividend.unsigned.end().leading_zeros()
}

struct Table;

impl Timing for Table {
    fn price(&self, _: &Platform, situation: &Situation<'_>) -> Price {
        let least = 1 + u32::from(situation.fetched_from.kind == MemoryKind::Ram);
        let plain = Price {
            skipped: least,
            executed: least,
            ..Price::default()
        };
        match situation.instruction.class {
            Class::Multiple { count, .. } => Price {
                executed: count.into(),
                ..plain
            },
            Class::Single {
                direction: Direction::Load,
                ..
            } => {
                let start = u32::from(situation.pipeline != AFTER_LOAD);
                Price {
                    executed: least + start,
                    onward: AFTER_LOAD,
                    ..plain
                }
            }
            Class::Divide { operands, .. } => Price {
                variation: Some(Variation {
                    registers: operands,
                    timing: division,
                }),
                ..plain
            },
            _ => plain,
        }
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, _: Direction) -> u32 {
        if memory.kind == MemoryKind::Device {
            3
        } else {
            0
        }
    }
}
