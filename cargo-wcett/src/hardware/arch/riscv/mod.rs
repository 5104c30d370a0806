//! RISC-V: RV32IMAC with Zicsr, Zba, Zbb and Zbs. Encodings and meanings are those of the RISC-V
//! Instruction Set Manual, volume I.
//!
//! A compressed instruction is expanded first, so that each meaning is written once.

mod compressed;
mod encodings;
mod fields;
mod lifter;
mod registers;
mod text;

pub use registers::{INTERRUPTS_MASKED, control_address, numbered};

use compressed::Compressed;
use encodings::{Encoding, Extension};
use fields::Fields;

use crate::hardware::ir::{Address, Instruction};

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

    /// Lifts the instruction that starts the little-endian `word`.
    pub fn decode(self, address: Address, word: u32) -> Instruction {
        lifter::lift(self, address, size_of(word), self.find(word))
    }

    /// Assembly text without pseudo-instructions, or else the raw value.
    pub fn disassemble(self, address: Address, word: u32) -> String {
        match self.find(word) {
            Some(found) => text::of(&found, address),
            None if size_of(word) == 2 => format!(".half {:#06x}", word as u16),
            None => format!(".word {word:#010x}"),
        }
    }
}
