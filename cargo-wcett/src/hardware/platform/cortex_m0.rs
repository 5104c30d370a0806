//! The Cortex-M0 and M0+, which differ only in the length of their pipelines.

use super::{Core, ExceptionCost, Memory, Platform, Price, Situation, Timing, cortex_m};
use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::{Class, Direction, Flow};

const THREE_STAGES: Core = Core {
    name: "cortex-m0",
    targets: &["thumbv6m-none-eabi"],
    architecture: &InstructionSet::Armv6m,
    code: cortex_m::CODE,
    ram: cortex_m::RAM,
    devices: cortex_m::DEVICES,
    buses: &[cortex_m::CODE_BUS, cortex_m::PRIVATE_BUS],
    timing: &Table { refill: 2 },
    family: "Cortex-M",
    rustc_flags: &[],
    has_prebuilt_library: true,
    takes_wait_states: true,
    takes_slow_multiplier: true,
    overlaps_accesses: false,
    minds_word_boundaries: false,
    stands_for_target: true,
    assumptions: &["cycle figures from ARM's manuals, not checked on silicon"],
};

pub static M0: Core = THREE_STAGES;

pub static M0_PLUS: Core = Core {
    name: "cortex-m0plus",
    timing: &Table { refill: 1 },
    ..THREE_STAGES
};

struct Table {
    refill: u32,
}

impl Timing for Table {
    fn price(&self, platform: &Platform, situation: &Situation<'_>) -> Price {
        let instruction = situation.instruction;
        let jumps = instruction.flow != Flow::Next;
        let own = match instruction.class {
            // `bl`, `mrs`, `msr` and the barriers.
            _ if instruction.size == 4 => 2 + self.refill,
            Class::Multiple { count, .. } if jumps => 2 + self.refill + u32::from(count),
            Class::Multiple { count, .. } => 1 + u32::from(count),
            Class::Single { .. } => 2,
            Class::Multiply if platform.slow_multiplier => 32,
            _ if jumps => 1 + self.refill,
            _ => 1,
        };
        // No prefetch is credited: each word that the instruction lies in is fetched for it alone.
        let own_fetches = 1 + u32::from(instruction.straddles_words());
        // A taken branch waits for a fetch that it discards, and for one that refills the pipeline.
        let branch_fetches = 2 * u32::from(jumps);
        let wait_states = situation.fetched_from.wait_states;
        Price {
            skipped: 1 + own_fetches * wait_states,
            ..Price::fixed(own + (own_fetches + branch_fetches) * wait_states)
        }
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, _: Direction) -> u32 {
        memory.wait_states
    }

    /// Entry takes 16 cycles on the M0, and 15 on the M0+. No figure is published for the exit,
    /// which moves as many words.
    fn exception(&self, _: bool) -> Option<ExceptionCost> {
        let entry = 14 + self.refill;
        Some(ExceptionCost { entry, exit: entry })
    }
}
