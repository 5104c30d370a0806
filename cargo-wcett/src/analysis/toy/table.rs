//! The toy's core. Its prices depend on all that a price can depend on.
//!
//! An instruction takes 1 cycle, and 1 more if it is fetched from RAM. A load takes 2, unless it
//! follows another. A division takes 1 more for each bit of its dividend. A device adds 3.

use super::isa::Toy;
use crate::hardware::ir::{Class, Direction};
use crate::hardware::platform::{
    Core, MemoryKind, OperandTiming, Pipeline, Platform, Price, Region, Situation, Timing,
    Variation,
};

pub static CORE: Core = Core {
    name: "toy",
    family: "toy",
    target: "toy",
    rustc_flags: &[],
    has_prebuilt_library: false,
    architecture: &Toy,
    timing: &Table,
    code: Region::new(0x1000, 0x7000),
    ram: Region::new(0x8000, 0x8_0000),
    devices: &[Region::new(0x4000_0000, 0x100)],
    takes_wait_states: false,
    takes_slow_multiplier: false,
    assumptions: &[],
};

const AFTER_LOAD: Pipeline = Pipeline(1);

static DIVISION: OperandTiming = OperandTiming {
    typical: |[dividend, _]| u32::BITS - dividend.leading_zeros(),
    most: Some(|[dividend, _]| u32::BITS - dividend.end().leading_zeros()),
};

struct Table;

impl Timing for Table {
    fn price(&self, _: &Platform, situation: &Situation<'_>) -> Price {
        let least = 1 + u32::from(situation.fetched_from == MemoryKind::Ram);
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
                spread: u32::BITS,
                variation: Variation::Operands(operands, &DIVISION),
                ..plain
            },
            _ => plain,
        }
    }

    fn transfer_cost(&self, _: &Platform, memory: MemoryKind, _: Direction) -> u32 {
        if memory == MemoryKind::Device { 3 } else { 0 }
    }
}
