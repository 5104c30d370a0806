//! The Cortex-M3, M4 and M4F. docs/platforms.md gives each rule's source, and how the whole
//! compares with silicon.

mod operands;
mod state;

mod execute;
mod fetch;

#[cfg(test)]
mod tests;

use state::State;

use super::{
    Bus, Core, ExceptionCost, Memory, MemoryKind, Pipeline, Platform, Price, Situation, Timing,
    cortex_m,
};
use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::{Address, Direction};

const BASE: Core = Core {
    name: "cortex-m3",
    targets: &["thumbv7m-none-eabi"],
    architecture: &InstructionSet::Armv7m,
    code: cortex_m::CODE,
    ram: cortex_m::RAM,
    devices: cortex_m::DEVICES,
    buses: &[
        cortex_m::CODE_BUS,
        cortex_m::PRIVATE_BUS,
        cortex_m::RAM_BIT_BAND,
        cortex_m::DEVICE_BIT_BAND,
    ],
    timing: &Table {
        multiplier: execute::Multiplier::Iterating,
    },
    family: "Cortex-M",
    rustc_flags: &[],
    has_prebuilt_library: true,
    takes_wait_states: true,
    takes_slow_multiplier: false,
    overlaps_accesses: true,
    minds_word_boundaries: true,
    stands_for_target: true,
    assumptions: &[
        "cycle figures that the CMEmu project's counts on an STM32F100 and a CC2650 never exceed; \
         peripherals, and more than 2 wait states, were not compared with silicon",
    ],
};

pub static M3: Core = BASE;

const COMPARED_M4: &str = "cycle figures that the CMEmu project's counts on a CC2652 never \
     exceed; DSP and FPU instructions, peripherals, and more than 2 wait states, were not \
     compared with silicon";

const WITH_DSP: Core = Core {
    name: "cortex-m4",
    targets: &["thumbv7em-none-eabi"],
    architecture: &InstructionSet::Armv7em,
    timing: &Table {
        multiplier: execute::Multiplier::SingleCycle,
    },
    assumptions: &[COMPARED_M4],
    ..BASE
};

pub static M4: Core = WITH_DSP;

pub static M4F: Core = Core {
    name: "cortex-m4f",
    targets: &["thumbv7em-none-eabihf"],
    architecture: &InstructionSet::Armv7emFloat,
    assumptions: &[
        COMPARED_M4,
        "the FPU in its reset mode, with no lazy stacking pending",
    ],
    ..WITH_DSP
};

/// What a store to a bit-band alias adds: the bus reads the word and writes it back, unbuffered.
const BIT_BAND_STORE: u32 = 4;

struct Table {
    multiplier: execute::Multiplier,
}

impl Timing for Table {
    fn price(&self, platform: &Platform, situation: &Situation<'_>) -> Price {
        let before = State::from(situation.pipeline);
        let work = execute::work(platform, situation, before, self.multiplier);
        let fetch = fetch::fetch(platform, situation, before, &work);
        let onward = State {
            was_overlapped: work.next_answers_for_overlap,
            is_link_fresh: work.leaves_link_fresh,
            ..fetch.onward
        };
        Price {
            skipped: 1 + work.stall + fetch.when_skipped,
            executed: work.cycles + work.stall + fetch.when_executed,
            variation: work.variation,
            elsewhere: work.elsewhere,
            onward: onward.into(),
            at_target: State::after(situation.instruction).into(),
        }
    }

    fn merge(&self, one: Pipeline, other: Pipeline) -> Pipeline {
        State::from(one).or_worse(other.into()).into()
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, direction: Direction) -> u32 {
        let wait_states = memory.wait_states;
        let is_store = direction == Direction::Store;
        match memory.bus {
            Bus::BitBand if is_store => 2 * wait_states + BIT_BAND_STORE,
            _ if memory.kind == MemoryKind::Device => wait_states,
            // A slow memory ends the fetch that it is busy with first. The next fetch then waits
            // for the data, with a cycle for its address.
            _ if wait_states > 0 => 2 * wait_states + 1,
            // A buffered store can keep the next fetch from the same memory waiting.
            Bus::Code => is_store.into(),
            _ => 0,
        }
    }

    /// For the M4's exit ARM gives 10 cycles, and TI 12.
    fn exception(&self, has_floats: bool) -> Option<ExceptionCost> {
        let (entry, exit) = if has_floats { (29, 27) } else { (12, 12) };
        Some(ExceptionCost { entry, exit })
    }

    /// An unaligned access is made of aligned bytes and halfwords.
    fn further_transfers(&self, size: u8, address: Address) -> u32 {
        match (size, address % 4) {
            (4, 1 | 3) => 2,
            (4, 2) | (2, 1 | 3) => 1,
            _ => 0,
        }
    }
}
