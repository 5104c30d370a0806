//! Hazard3, as the RP2350 has it. `docs/platforms.md` gives each figure's source.

use super::riscv::{self, CONTROL_REGISTERS};
use super::{Bus, Core, Memory, Platform, Price, Region, Situation, Timing};
use crate::hardware::arch::riscv::InstructionSet;
use crate::hardware::ir::{Addressing, Class, Condition, Direction, Flow, Instruction};

const RV32IMAC_ZB: InstructionSet = InstructionSet {
    has_atomics: true,
    manipulates_bits: true,
    splits_accesses: false,
};

/// Each core's own registers, such as the pins', which never keep it waiting.
const SIO: Region = Region::new(0xD000_0000, 0x4_0000);

pub static HAZARD3: Core = Core {
    name: "hazard3",
    code: Region::new(0x1000_0000, 16 << 20),
    ram: Region::new(0x2000_0000, 4 << 20),
    devices: &[
        Region::new(0x4000_0000, 0x2000_0000),
        SIO,
        CONTROL_REGISTERS,
    ],
    buses: &[(SIO, Bus::Private), (CONTROL_REGISTERS, Bus::Private)],
    assumptions: &[
        "no miss in the XIP cache",
        "cycle figures that the tests do not check against RTL",
    ],
    ..riscv::core(&RV32IMAC_ZB, &Table)
};

/// A jump, or a branch that is not predicted rightly.
const REFILL: u32 = 2;
/// With a sign it takes 1 more.
const DIVISION: u32 = 19;
/// An exclusive load and an exclusive store, of 2 cycles each.
const ATOMIC_UPDATE: u32 = 4;
/// A write to a control register that bears on fetching.
const FLUSH: u32 = 3;

/// Those of memory protection, and of triggers.
const FLUSHING: [std::ops::Range<u32>; 3] = [0x3A0..0x3F0, 0x7A0..0x7A6, 0xBD0..0xBD1];

struct Table;

fn is_exclusive(instruction: &Instruction) -> bool {
    matches!(
        instruction.class,
        Class::Swap
            | Class::Single {
                addressing: Addressing::Exclusive,
                ..
            }
    )
}

/// Whether `next` waits a cycle for the access before it.
fn stalls(access: &Instruction, next: &Instruction) -> bool {
    // A plain store needs its data only a stage later.
    let needed = match next.class {
        Class::Single { .. } if !is_exclusive(next) => next.address_sources(),
        _ => riscv::sources(next),
    };
    access.written() & needed != 0 || is_exclusive(access) && is_exclusive(next)
}

impl Timing for Table {
    fn price(&self, _: &Platform, situation: &Situation<'_>) -> Price {
        let instruction = situation.instruction;
        let stall = u32::from(stalls(instruction, situation.next));
        let flushes = riscv::written_control(instruction)
            .is_some_and(|number| FLUSHING.iter().any(|own| own.contains(&number)));
        // Only a backward branch can be predicted as taken. It is charged as predicted wrongly.
        let goes_back = matches!(instruction.flow, Flow::Jump(to) if to <= instruction.address);
        let may_be_predicted = goes_back && instruction.condition != Condition::Always;
        let own = match instruction.class {
            _ if instruction.flow != Flow::Next => REFILL,
            Class::Single { .. } => 1 + stall,
            Class::Swap => ATOMIC_UPDATE + stall,
            Class::Divide { signed, .. } => DIVISION + u32::from(signed),
            _ if flushes => FLUSH,
            _ => 1,
        };
        riscv::fetched(situation, own, may_be_predicted || flushes)
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, _: Direction) -> u32 {
        riscv::transfer_cost(memory)
    }
}
