//! Ibex, OpenTitan's core, in two of its configurations. The tests compare each figure with its RTL.

use super::riscv::{self, CONTROL_REGISTERS};
use super::{Bus, Core, Memory, Platform, Price, Region, Situation, Timing, Values, Variation};
use crate::hardware::arch::riscv::InstructionSet;
use crate::hardware::ir::{Address, Class, Direction, Flow, Instruction};

const RV32IMC: InstructionSet = InstructionSet {
    has_atomics: false,
    manipulates_bits: false,
    splits_accesses: true,
};

/// The memory is where OpenTitan's Earl Grey has it.
const fn ibex(name: &'static str, table: &'static Table) -> Core {
    const DEVICES: &[Region] = &[Region::new(0x4000_0000, 0x2000_0000), CONTROL_REGISTERS];
    Core {
        name,
        code: Region::new(0x2000_0000, 4 << 20),
        ram: Region::new(0x1000_0000, 4 << 20),
        devices: DEVICES,
        buses: &[(CONTROL_REGISTERS, Bus::Private)],
        assumptions: &[
            "no instruction cache, branch predictor, dummy instructions or data-independent timing",
        ],
        ..riscv::core(&RV32IMC, table)
    }
}

/// Ibex's default parameters.
pub static SMALL: Core = ibex(
    "ibex-small",
    &Table {
        transfer: 2,
        load_use: 0,
        multiply: 3,
        taken_branch: 3,
    },
);

/// With `RV32MSingleCycle`, `BranchTargetALU` and `WritebackStage`.
pub static MAXPERF: Core = ibex(
    "ibex-maxperf",
    &Table {
        transfer: 1,
        load_use: 1,
        multiply: 1,
        taken_branch: 2,
    },
);

const JUMP: u32 = 2;
const FLUSH: u32 = 3;
const DIVISION: u32 = 37;
const DIVISION_BY_ZERO: u32 = 2;

struct Table {
    /// A load or a store.
    transfer: u32,
    /// More, if the next instruction reads what is loaded.
    load_use: u32,
    /// The upper half of a product takes 1 more.
    multiply: u32,
    taken_branch: u32,
}

/// Whether it writes a control register that enables interrupts or protects memory. The core lets
/// the pipeline drain after that.
fn flushes(instruction: &Instruction) -> bool {
    let written = riscv::written_control(instruction);
    matches!(written, Some(0x300 | 0x304 | 0x3A0..=0x3BF | 0x747))
}

fn by_divisor([_, divisor]: [Values; 2]) -> u32 {
    match divisor.unsigned.end() {
        0 => 0,
        _ => DIVISION - DIVISION_BY_ZERO,
    }
}

impl Timing for Table {
    fn price(&self, _: &Platform, situation: &Situation<'_>) -> Price {
        let instruction = situation.instruction;
        let is_used = instruction.written() & riscv::sources(situation.next) != 0;
        let mut variation = None;
        let own = match instruction.class {
            Class::Branch if instruction.condition.code().is_some() => self.taken_branch,
            _ if instruction.flow != Flow::Next => JUMP,
            Class::Single { .. } => self.transfer + self.load_use * u32::from(is_used),
            Class::Multiply => self.multiply,
            Class::LongMultiply { .. } => self.multiply + 1,
            Class::Divide { operands, .. } => {
                variation = Some(Variation {
                    registers: operands,
                    timing: by_divisor,
                });
                DIVISION_BY_ZERO
            }
            Class::Status if flushes(instruction) => FLUSH,
            _ => 1,
        };
        Price {
            variation,
            ..riscv::fetched(situation, own, false)
        }
    }

    fn transfer_cost(&self, _: &Platform, memory: Memory, _: Direction) -> u32 {
        riscv::transfer_cost(memory)
    }

    fn further_transfers(&self, size: u8, address: Address) -> u32 {
        u32::from(address % 4 + u32::from(size) > 4)
    }
}
