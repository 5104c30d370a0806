//! The relocations of ARM's ELF files. A Thumb instruction's first half is the word's low half.

use object::elf::{self, RelocationType};

use super::InstructionSet;
use crate::hardware::arch::{Architecture, Relocated, Relocation};
use crate::hardware::ir::{Address, Flow};

/// The bits of each kind of instruction that are not its distance or its constant.
const A32_BRANCH: u32 = 0xFF00_0000;
const THUMB_BRANCH: u32 = 0xD000_F800;
const THUMB_CONDITIONAL_BRANCH: u32 = 0xD000_FBC0;
const THUMB_MOVE: u32 = 0x8F00_FBF0;

/// The constant of `movw` or `movt`, from its four fields.
fn moved_half(word: u32) -> u32 {
    (word & 0xF) << 12 | (word >> 10 & 1) << 11 | (word >> 28 & 7) << 8 | word >> 16 & 0xFF
}

pub fn relocation(
    set: InstructionSet,
    kind: RelocationType,
    at: Address,
    word: u32,
) -> Option<Relocation> {
    let target = || match set.decode(at, word, 0).flow {
        Flow::Jump(target) | Flow::Call(target) => Some(Relocated::Whole(target)),
        _ => None,
    };
    let (fixed, value) = match kind {
        elf::R_ARM_ABS32 | elf::R_ARM_TARGET1 => (0, Relocated::Whole(word)),
        elf::R_ARM_CALL | elf::R_ARM_JUMP24 | elf::R_ARM_PC24 => (A32_BRANCH, target()?),
        elf::R_ARM_THM_PC22 | elf::R_ARM_THM_JUMP24 => (THUMB_BRANCH, target()?),
        elf::R_ARM_THM_JUMP19 => (THUMB_CONDITIONAL_BRANCH, target()?),
        elf::R_ARM_THM_MOVW_ABS_NC => (THUMB_MOVE, Relocated::LowHalf(moved_half(word))),
        elf::R_ARM_THM_MOVT_ABS => (THUMB_MOVE, Relocated::HighHalf(moved_half(word))),
        _ => return None,
    };
    Some(Relocation {
        fixed,
        fixed_in_next: None,
        value,
    })
}

/// A short branch's distance counts as fixed too.
pub fn fixed_bits_of_branch(set: InstructionSet, word: u32, size: u8) -> u32 {
    let is_conditional = word & 0x5000_0000 == 0;
    match size {
        _ if !set.is_thumb() => A32_BRANCH,
        4 if is_conditional => THUMB_CONDITIONAL_BRANCH,
        4 => THUMB_BRANCH,
        _ => u32::MAX,
    }
}
