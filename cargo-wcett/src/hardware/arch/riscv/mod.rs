//! RISC-V: RV32IMAC with Zicsr, Zba, Zbb and Zbs. Encodings and meanings are those of the RISC-V
//! Instruction Set Manual, volume I.
//!
//! A compressed instruction is expanded first, so that each meaning is written once.

mod abi;
mod compressed;
mod elf;
mod encodings;
mod fields;
mod launcher;
mod lifter;
mod registers;
mod system;
mod text;

use object::elf::RelocationType;

pub(super) use elf::target_of;
pub use elf::{WITH_ATOMICS, WITHOUT_ATOMICS};
pub(super) use registers::control_at;
pub use registers::{CONTROLS, INTERRUPTS_MASKED, control_address, numbered};

use compressed::Compressed;
use encodings::{Encoding, Extension, Meaning};
use fields::Fields;

use super::{
    Abi, Architecture, BlockWord, Calculation, Features, Helper, Relocation, System, Untimed, Words,
};
use crate::hardware::ir::{Address, Flow, Instruction, Mode, Register};

pub(super) const HANDLER_PREFIX: &str = "__riscv_rt_";

/// What a core adds to RV32IMC with Zicsr.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InstructionSet {
    pub has_atomics: bool,
    /// Zba, Zbb and Zbs.
    pub manipulates_bits: bool,
    /// Whether a load or store may be misaligned. Otherwise it traps.
    pub splits_accesses: bool,
}

/// An instruction that a core has.
struct Found {
    encoding: &'static Encoding,
    /// In its long form.
    fields: Fields,
    compressed: Option<Compressed>,
}

/// The bytes of the instruction that starts `word`.
fn size_of(word: u32) -> u8 {
    if word & 3 == 3 { 4 } else { 2 }
}

impl InstructionSet {
    fn has(self, extension: Extension) -> bool {
        match extension {
            Extension::Base => true,
            Extension::Atomics => self.has_atomics,
            Extension::Bits => self.manipulates_bits,
        }
    }

    fn find(self, word: u32) -> Option<Found> {
        let compressed = match size_of(word) {
            2 => Some(compressed::expand(word as u16)?),
            _ => None,
        };
        let fields = Fields(compressed.map_or(word, |own| own.long));
        let encoding = encodings::find(fields).filter(|own| self.has(own.extension))?;
        Some(Found {
            encoding,
            fields,
            compressed,
        })
    }
}

/// Where a `jalr` goes, if it is the second half of a call or a tail call.
///
/// Compilers make those with the four registers below alone, and only ever jump to the first half.
/// They compress every other jump through one of them, or else compress nothing, so the end of an
/// earlier instruction cannot pass for the first half.
fn far_target(address: Address, words: Words<'_>) -> Option<Address> {
    let before = address.wrapping_sub(4);
    let [upper, lower] = [words(before)?, words(address)?].map(Fields);
    let base = lower.first();
    let is_usual = match lower.destination() {
        0 => [abi::T1, abi::T2].contains(&base),
        link => link == base && [abi::RA, abi::T0].contains(&link),
    };
    let is_pair = (upper.opcode(), lower.opcode()) == (fields::AUIPC, fields::JALR);
    let distance = upper
        .constant(fields::UPPER)
        .wrapping_add(lower.constant(fields::IMMEDIATE));
    (is_pair && is_usual && upper.destination() == base).then(|| before.wrapping_add(distance) & !1)
}

impl Architecture for InstructionSet {
    fn alignment(&self) -> u32 {
        2
    }

    fn decode(&self, address: Address, word: u32, _: Mode) -> Instruction {
        lifter::lift(*self, address, size_of(word), self.find(word))
    }

    fn flow_in_context(
        &self,
        instruction: &Instruction,
        words: Words<'_>,
        _: &dyn Fn(Address) -> bool,
    ) -> Flow {
        let target = || far_target(instruction.address, words);
        match instruction.flow {
            Flow::IndirectCall => target().map_or(Flow::IndirectCall, Flow::Call),
            Flow::IndirectJump => target().map_or(Flow::IndirectJump, Flow::Jump),
            flow => flow,
        }
    }

    /// It has no pseudo-instructions.
    fn disassemble(&self, address: Address, word: u32) -> String {
        match self.find(word) {
            Some(found) => text::of(&found, address),
            None if size_of(word) == 2 => format!(".half {:#06x}", word as u16),
            None => format!(".word {word:#010x}"),
        }
    }

    fn mnemonic(&self, address: Address, word: u32) -> String {
        let unknown = || self.disassemble(address, word);
        self.find(word)
            .map_or_else(unknown, |found| found.encoding.name.into())
    }

    fn register_name(&self, register: Register) -> String {
        let mut named = (0..).map(numbered).zip(registers::NAMES);
        let own = named.find(|&(own, _)| own == register);
        own.map_or("mstatus", |(_, name)| name).into()
    }

    fn code_pointer(&self, address: Address) -> u32 {
        address
    }

    fn abi(&self) -> &'static Abi {
        &abi::ILP32
    }

    fn features(&self) -> Features {
        Features {
            divides: true,
            has_fpu: false,
            has_atomic_updates: self.has_atomics,
        }
    }

    fn system(&self) -> Option<&'static System> {
        Some(&system::MACHINE_MODE)
    }

    fn splits_addresses(&self) -> bool {
        true
    }

    fn untimed(&self, word: u32) -> Untimed {
        // Both lengths of `unimp`: the short one is no instruction at all.
        let name = self.find(word).map(|found| found.encoding.name);
        match name {
            None if word as u16 == 0 => Untimed::Stops,
            Some("unimp") => Untimed::Stops,
            Some("wfi") => Untimed::Waits {
                wakes_if_masked: true,
            },
            // After it, a debugger leaves its answer in `a0`.
            Some("ebreak") => Untimed::Reads(numbered(abi::A0)),
            Some("ecall") => Untimed::Raises(system::EXCEPTIONS),
            Some("mret") => Untimed::Returns,
            Some("fence.i") => Untimed::Harmless,
            _ => Untimed::Unknown,
        }
    }

    fn failure_status(&self, word: u32) -> Option<Register> {
        let found = self.find(word)?;
        let status = numbered(found.fields.destination());
        let is_reserved = matches!(found.encoding.meaning, Meaning::StoreReserved);
        (is_reserved && status != Register::ZERO).then_some(status)
    }

    fn machine(&self) -> object::Architecture {
        object::Architecture::Riscv32
    }

    fn own_helper(&self, name: &str) -> Option<Helper> {
        abi::helper(name)
    }

    fn own_calculation(&self, name: &str) -> Option<Calculation> {
        abi::calculation(name)
    }

    fn is_only_a_vector(&self, _: &str) -> bool {
        false
    }

    fn relocation(&self, kind: RelocationType, _: Address, word: u32) -> Option<Relocation> {
        elf::relocation(kind, word)
    }

    fn fixed_bits_of_branch(&self, word: u32, _: u8) -> u32 {
        elf::fixed_bits_of_branch(word)
    }

    fn unused_sections(&self) -> &'static str {
        ".eh_frame .eh_frame_hdr"
    }

    fn launcher_block(&self) -> Vec<BlockWord> {
        launcher::block()
    }

    fn launcher_code(&self, _: Address, switch: Address, harnesses: &[Address]) -> Vec<u8> {
        launcher::code(switch, harnesses)
    }

    fn bare_call(&self, function: Address, argument: Address) -> Vec<u8> {
        launcher::bare_call(function, argument)
    }
}
