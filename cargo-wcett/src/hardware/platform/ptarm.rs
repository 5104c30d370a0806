//! PTARM, Berkeley's precision-timed ARMv4 core, in thread cycles. `docs/platforms.md` gives each
//! figure's source.

use super::{Core, Memory, MemoryKind, Platform, Price, Region, Situation, Timing};
use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::{Class, Direction, Instruction};

const SCRATCHPAD: Core = Core {
    name: "ptarm",
    family: "PTARM",
    targets: &["armv4t-none-eabi"],
    // Rust has withdrawn atomic loads and stores from ARMv4T, but crates such as `heapless` count
    // on them. They are plain loads and stores here, so they are put back. No other code is
    // affected.
    rustc_flags: &["-Ctarget-feature=+atomics-32"],
    has_prebuilt_library: false,
    architecture: &InstructionSet::Armv4t,
    code: Region::new(0x4000_0000, 16 << 20),
    ram: Region::new(0x5000_0000, 16 << 20),
    devices: &[Region::new(0xF000_0000, 0x0FFF_0000)],
    buses: &[],
    timing: &Table {
        ram_load: 0,
        ram_store: 0,
    },
    takes_wait_states: false,
    takes_slow_multiplier: false,
    overlaps_accesses: false,
    minds_word_boundaries: false,
    stands_for_target: true,
    assumptions: &["thread cycles of 40 ns", "code and data in scratchpad"],
};

pub static PTARM: Core = SCRATCHPAD;

pub static PTARM_DRAM: Core = Core {
    name: "ptarm-dram",
    ram: Region::new(0x8000_0000, 512 << 20),
    timing: &Table {
        ram_load: 3,
        ram_store: 1,
    },
    assumptions: &[
        "thread cycles of 40 ns",
        "code in scratchpad; statics, arguments and stack in DRAM",
    ],
    ..SCRATCHPAD
};

/// The extra cycles of each load from RAM, and of each store.
struct Table {
    ram_load: u32,
    ram_store: u32,
}

impl Timing for Table {
    fn price(&self, _: &Platform, situation: &Situation<'_>) -> Price {
        Price::fixed(match situation.instruction.class {
            Class::Single { write_back, .. } => 1 + u32::from(write_back),
            Class::Multiple {
                count, write_back, ..
            } => u32::from(count) + u32::from(write_back),
            Class::LongMultiply { .. } | Class::Swap => 2,
            _ => 1,
        })
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, direction: Direction) -> u32 {
        match (memory.kind, direction) {
            (MemoryKind::Ram, Direction::Load) => self.ram_load,
            (MemoryKind::Ram, Direction::Store) => self.ram_store,
            (MemoryKind::Code | MemoryKind::Device, _) => 0,
        }
    }

    fn is_assumed(&self, instruction: &Instruction) -> bool {
        matches!(
            instruction.class,
            Class::MultiplyAccumulate
                | Class::LongMultiply { .. }
                | Class::Swap
                | Class::Single { narrow: true, .. }
        )
    }
}
