//! Decodes Thumb: ARMv6-M, and ARMv7-M with its DSP and single-precision extensions.

mod control;
mod data;
mod dsp;
mod fpu;
mod narrow;
mod transfer;

use super::lifter::Lifter;
use crate::hardware::arch::arm::{InstructionSet, bit, bits};
use crate::hardware::ir::{Address, Condition, Instruction};

pub fn decode(set: InstructionSet, address: Address, word: u32, it: u8) -> Instruction {
    let first = word & 0xFFFF;
    let in_block = it & 15 != 0;
    let condition = if in_block {
        Condition::from_code(u32::from(it >> 4))
    } else {
        Condition::Always
    };
    let is_wide = first >= 0xE800;
    let mut lifter = Lifter::new(address, if is_wide { 4 } else { 2 }, condition, set);
    lifter.instruction.mode = if it & 7 == 0 {
        0
    } else {
        it & 0xE0 | it << 1 & 0x1F
    };
    let known = if is_wide {
        wide(&mut lifter, set, word.rotate_left(16))
    } else {
        narrow::lift(&mut lifter, set, first, in_block)
    };
    lifter.finish(known)
}

/// `word` has the first halfword on top, as the manual draws it.
fn wide(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    if word & 0xF800_8000 == 0xF000_8000 {
        return control::lift(lifter, set, word);
    }
    if set == InstructionSet::Armv6m {
        return None;
    }
    match bits(word, 28, 24) {
        0b01000 | 0b01001 if bit(word, 22) => transfer::dual_or_exclusive(lifter, word),
        0b01000 | 0b01001 => transfer::multiple(lifter, word),
        0b01010 | 0b01011 => data::shifted_register(lifter, set, word),
        0b01100..=0b01110 if set == InstructionSet::Armv7emFloat => fpu::lift(lifter, word),
        0b10000..=0b10111 if bit(word, 25) => data::plain_immediate(lifter, set, word),
        0b10000..=0b10111 => data::modified_immediate(lifter, word),
        0b11000 | 0b11001 => transfer::single(lifter, word),
        0b11010 => data::register(lifter, set, word),
        0b11011 => data::multiply(lifter, set, word),
        _ => None,
    }
}

/// The register fields of a wide instruction.
#[derive(Clone, Copy)]
struct Fields {
    /// Bits 19 to 16.
    n: u32,
    /// Bits 15 to 12.
    t: u32,
    /// Bits 11 to 8.
    d: u32,
    /// Bits 3 to 0.
    m: u32,
}

impl Fields {
    fn of(word: u32) -> Self {
        Self {
            n: bits(word, 19, 16),
            t: bits(word, 15, 12),
            d: bits(word, 11, 8),
            m: word & 15,
        }
    }
}

/// Goes on only if `condition` holds.
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// Goes on only if none of these is sp or pc, whose use the manual calls unpredictable.
fn ordinary(registers: &[u32]) -> Option<()> {
    require(registers.iter().all(|&number| number != 13 && number != 15))
}
