//! What the RISC-V cores share: their targets, how they fetch, and which registers they wait for.

use super::{Core, Memory, MemoryKind, Pipeline, Price, Region, Situation, Timing};
use crate::hardware::arch::riscv::{
    CONTROLS, InstructionSet, WITH_ATOMICS, WITHOUT_ATOMICS, control_address,
};
use crate::hardware::ir::{Address, Condition, Direction, Flow, Instruction, Op, Register};

pub const CONTROL_REGISTERS: Region = Region::new(control_address(0), 4 * CONTROLS);

/// The instruction follows the one before it in memory, and so is fetched already.
const IN_SEQUENCE: Pipeline = Pipeline(1);

/// A jump waits for the two fetches that can be under way.
const FETCHES_UNDER_WAY: u32 = 2;

/// A core, apart from its name and its memory.
pub const fn core(set: &'static InstructionSet, timing: &'static dyn Timing) -> Core {
    Core {
        name: "",
        family: "RISC-V",
        // It runs what is built for either. An instruction that it lacks is unknown.
        targets: if set.has_atomics {
            &[WITH_ATOMICS, WITHOUT_ATOMICS]
        } else {
            &[WITHOUT_ATOMICS, WITH_ATOMICS]
        },
        stands_for_target: false,
        rustc_flags: &[],
        has_prebuilt_library: true,
        architecture: set,
        timing,
        code: Region::new(0, 0),
        ram: Region::new(0, 0),
        devices: &[],
        buses: &[],
        takes_wait_states: true,
        takes_slow_multiplier: false,
        overlaps_accesses: false,
        minds_word_boundaries: true,
        assumptions: &[],
    }
}

/// The price of an instruction that takes so many cycles once it is fetched. `refetches`: if its
/// condition fails, the next instruction is fetched anew.
pub fn fetched(situation: &Situation<'_>, executed: u32, refetches: bool) -> Price {
    let instruction = situation.instruction;
    let straddles = u32::from(instruction.straddles_words());
    let second_word = straddles * u32::from(situation.pipeline != IN_SEQUENCE);
    // No prefetch is credited: each word that the instruction lies in is fetched for it alone.
    let waits = |discards: bool| {
        let fetches = 1 + straddles + FETCHES_UNDER_WAY * u32::from(discards);
        second_word + fetches * situation.fetched_from.wait_states
    };
    let always_jumps = instruction.condition == Condition::Always && instruction.flow != Flow::Next;
    Price {
        skipped: 1 + u32::from(refetches) + waits(refetches),
        executed: executed + waits(refetches || instruction.flow != Flow::Next),
        onward: match refetches || always_jumps {
            true => Pipeline::AFTER_JUMP,
            false => IN_SEQUENCE,
        },
        ..Price::default()
    }
}

/// Slow flash has one port, so a load from it takes a whole turn away from the fetches.
pub fn transfer_cost(memory: Memory) -> u32 {
    let is_slow_flash = memory.kind == MemoryKind::Code && memory.wait_states > 0;
    memory.wait_states + u32::from(is_slow_flash)
}

/// The registers that an instruction reads, with those of its condition.
pub fn sources(instruction: &Instruction) -> u64 {
    let compared = match instruction.condition {
        Condition::Compare { operands, .. } => operands.map(Register::mask),
        _ => [0; 2],
    };
    instruction.read() | compared[0] | compared[1]
}

/// The control register that an instruction writes, by its number.
pub fn written_control(instruction: &Instruction) -> Option<u32> {
    let mut transfers = instruction.ops.iter().filter_map(Op::transfer);
    let (_, place) = transfers.find(|&(direction, _)| direction == Direction::Store)?;
    let address: Address = place.constant()?;
    let offset = address.wrapping_sub(CONTROL_REGISTERS.origin);
    CONTROL_REGISTERS.contains(address).then_some(offset / 4)
}
