//! Assembly text, for people. No result depends on it.

use capstone::arch::arm::{ArchExtraMode, ArchMode};
use capstone::prelude::{BuildsCapstone, BuildsCapstoneExtraMode, Capstone};

use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::Address;

/// The instruction that starts the little-endian `word`, or its raw value.
pub fn disassemble(set: InstructionSet, address: Address, word: u32) -> String {
    let builder = Capstone::new().arm();
    let builder = if set.is_thumb() {
        builder
            .mode(ArchMode::Thumb)
            .extra_mode([ArchExtraMode::MClass].into_iter())
    } else {
        builder.mode(ArchMode::Arm)
    };
    let text = builder.build().ok().and_then(|capstone| {
        let decoded = capstone
            .disasm_count(&word.to_le_bytes(), address.into(), 1)
            .ok()?;
        let instruction = decoded.first()?;
        Some(
            format!("{} {}", instruction.mnemonic()?, instruction.op_str()?)
                .trim_end()
                .to_owned(),
        )
    });
    text.unwrap_or_else(|| format!(".word {word:#010x}"))
}
