//! What RISC-V's ELF files say of their relocations and their instruction set. The source is the
//! RISC-V ELF psABI.

use object::elf::{self, RelocationType};
use object::read::elf::FileHeader;
use object::{LittleEndian, Object, ObjectSection};

use super::fields::{self, AUIPC, Fields, Piece};
use crate::hardware::arch::{Relocated, Relocation};

pub const WITH_ATOMICS: &str = "riscv32imac-unknown-none-elf";
pub const WITHOUT_ATOMICS: &str = "riscv32imc-unknown-none-elf";

/// The bits of a compressed jump or branch that are not its distance, and all of what follows it.
const SHORT_JUMP: u32 = 0xFFFF_E003;
const SHORT_BRANCH: u32 = 0xFFFF_E383;

/// The bits of an instruction that are not its constant.
fn apart_from(pieces: &[Piece]) -> u32 {
    !fields::placed(u32::MAX, pieces)
}

pub fn relocation(kind: RelocationType, word: u32) -> Option<Relocation> {
    let mut fixed_in_next = None;
    let fixed = match kind {
        elf::R_RISCV_32 => 0,
        elf::R_RISCV_HI20 | elf::R_RISCV_PCREL_HI20 => apart_from(fields::UPPER),
        elf::R_RISCV_LO12_I | elf::R_RISCV_PCREL_LO12_I => apart_from(fields::IMMEDIATE),
        elf::R_RISCV_LO12_S | elf::R_RISCV_PCREL_LO12_S => apart_from(fields::STORE),
        elf::R_RISCV_CALL | elf::R_RISCV_CALL_PLT if Fields(word).opcode() == AUIPC => {
            fixed_in_next = Some(apart_from(fields::IMMEDIATE));
            apart_from(fields::UPPER)
        }
        // A call that the linker has shortened may keep its kind.
        elf::R_RISCV_CALL
        | elf::R_RISCV_CALL_PLT
        | elf::R_RISCV_JAL
        | elf::R_RISCV_BRANCH
        | elf::R_RISCV_RVC_JUMP
        | elf::R_RISCV_RVC_BRANCH => fixed_bits_of_branch(word),
        _ => return None,
    };
    Some(Relocation {
        fixed,
        fixed_in_next,
        value: Relocated::AsListed,
    })
}

pub fn fixed_bits_of_branch(word: u32) -> u32 {
    // Of the two lengths, one bit each tells a jump from a branch.
    match super::size_of(word) {
        2 if word & 0xC000 == 0xC000 => SHORT_BRANCH,
        2 => SHORT_JUMP,
        _ if word & 4 == 0 => apart_from(fields::BRANCH),
        _ => apart_from(fields::JUMP),
    }
}

/// The Rust target that an ELF file is built for, or else what it is built for in words. `None` if
/// it is not for RISC-V.
pub fn target_of(file: &[u8]) -> Option<Result<&'static str, String>> {
    let header = elf::FileHeader32::<LittleEndian>::parse(file).ok()?;
    (header.e_machine(LittleEndian) == elf::EM_RISCV).then_some(())?;
    let flags = header.e_flags(LittleEndian).0;
    if flags & (elf::EF_RISCV_FLOAT_ABI | elf::EF_RISCV_RVE.0) != 0 {
        return Some(Err("RISC-V with another convention than ILP32".into()));
    }
    let parsed = object::File::parse(file).ok()?;
    let section = parsed.section_by_name(".riscv.attributes");
    let attributes = section.and_then(|own| own.data().ok()).unwrap_or_default();
    // They name each extension with its version, as in `rv32i2p1_m2p0_a2p1`.
    let has_atomics = String::from_utf8_lossy(attributes).contains("_a2p");
    Some(Ok(if has_atomics {
        WITH_ATOMICS
    } else {
        WITHOUT_ATOMICS
    }))
}
