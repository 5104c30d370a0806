//! All that the rest of the tool knows of an instruction set and its calling convention.

mod abi;
pub mod arm;
mod encoding;
mod helpers;
pub mod riscv;
mod system;

use object::elf::RelocationType;

pub use abi::{Abi, Control};
pub use helpers::{Arithmetic, Calculation, Helper};
pub use system::{Counters, Grouping, System, Timer, Traps, Untimed, Vectoring};

use super::ir::{Address, Flow, Instruction, Mode, Register};

/// Gives the word at an address of the program, if there is code there.
pub type Words<'a> = &'a dyn Fn(Address) -> Option<u32>;

/// What frameworks put before the name of a function when they make it a handler.
pub const HANDLER_PREFIXES: [&str; 2] = [arm::HANDLER_PREFIX, riscv::HANDLER_PREFIX];

/// The Rust target that an ELF file is built for, or else what it is built for in words. `None` if
/// it does not tell.
pub fn target_of(file: &[u8]) -> Option<Result<&'static str, String>> {
    arm::target_of(file).or_else(|| riscv::target_of(file))
}

/// The name of the core's own register that is lifted as a device at `address`, if one is.
pub fn control_at(address: Address) -> Option<String> {
    riscv::control_at(address)
}

/// An instruction set, with its calling convention and its ELF files.
pub trait Architecture: Sync + std::fmt::Debug {
    /// Every instruction starts at a multiple of this.
    fn alignment(&self) -> u32;

    /// Lifts the instruction that starts the little-endian `word`.
    fn decode(&self, address: Address, word: u32, mode: Mode) -> Instruction;

    /// How an instruction really goes on, where only the code around it tells a call from a jump.
    /// `is_local` tells whether an address lies within the instruction's own function.
    fn flow_in_context(
        &self,
        instruction: &Instruction,
        words: Words<'_>,
        is_local: &dyn Fn(Address) -> bool,
    ) -> Flow;

    /// Assembly text, for people. No result depends on it.
    fn disassemble(&self, address: Address, word: u32) -> String;

    /// The name of an instruction, whatever its condition and its operands.
    fn mnemonic(&self, address: Address, word: u32) -> String;

    fn register_name(&self, register: Register) -> String;

    /// The value of a pointer to the code at `address`.
    fn code_pointer(&self, address: Address) -> u32;

    fn abi(&self) -> &'static Abi;

    fn features(&self) -> Features;

    /// `None` if its programs have no vectors that the tool can read.
    fn system(&self) -> Option<&'static System> {
        None
    }

    fn traps(&self) -> Option<&'static Traps> {
        self.system()?.traps()
    }

    /// Whether an instruction that adds a constant may end an address which another has begun.
    /// Then no constant is an address by itself.
    fn splits_addresses(&self) -> bool {
        false
    }

    /// The longest block that LLVM merges statics into without leaving a symbol for it.
    fn longest_unnamed_block(&self) -> u32 {
        0
    }

    /// What the instruction that starts `word` does, where its flow is [`Flow::Unknown`].
    fn untimed(&self, _word: u32) -> Untimed {
        Untimed::Unknown
    }

    /// For a store that an interrupt makes fail: the register that then holds 1.
    fn failure_status(&self, _word: u32) -> Option<Register> {
        None
    }

    /// Whether it has every instruction of `other`.
    fn runs(&self, other: &dyn Architecture) -> bool {
        let [own, theirs] = [self.features(), other.features()];
        let has_all = (own.divides || !theirs.divides) && (own.has_fpu || !theirs.has_fpu);
        self.machine() == other.machine()
            && self.code_pointer(0) == other.code_pointer(0)
            && has_all
    }

    /// Its number in the header of an ELF file.
    fn machine(&self) -> object::Architecture;

    /// What a routine does, if only this architecture's compilers call it by that name.
    fn own_helper(&self, name: &str) -> Option<Helper>;

    /// What the routine of this name computes, if its ABI says so.
    fn own_calculation(&self, _name: &str) -> Option<Calculation> {
        None
    }

    fn calculation(&self, name: &str) -> Option<Calculation> {
        self.own_calculation(name)
            .or_else(|| Calculation::common(name))
    }

    /// What a routine does, if it is one that the compiler calls for arithmetic or copying.
    fn helper(&self, name: &str) -> Option<Helper> {
        self.own_helper(name).or_else(|| Helper::common(name))
    }

    /// Whether only the processor calls this function, and no pointer in the program leads to it.
    fn is_only_a_vector(&self, name: &str) -> bool;

    /// What the linker wrote into `word` at `at`. `None` for a kind that is not known.
    fn relocation(&self, kind: RelocationType, at: Address, word: u32) -> Option<Relocation>;

    /// The bits of a branch of `size` bytes that stay the same wherever its target is placed.
    fn fixed_bits_of_branch(&self, word: u32, size: u8) -> u32;

    /// The sections that no run needs, as a linker script's patterns.
    fn unused_sections(&self) -> &'static str;

    /// The words of the block from which the launcher loads a caller's registers, in order.
    fn launcher_block(&self) -> Vec<BlockWord>;

    /// The launcher's code, to be loaded at `origin`. It has a stub of [`STUB_SIZE`] bytes for each
    /// harness, and then what they share.
    ///
    /// A stub jumps to its harness if the word at `switch` is 0. Otherwise that word points to a
    /// block, whose registers it loads before it calls the function itself.
    fn launcher_code(&self, origin: Address, switch: Address, harnesses: &[Address]) -> Vec<u8>;

    /// Stands in for a harness: calls `function` with the word at `argument`, and returns. It runs
    /// at any multiple of 4, and its length is always the same.
    fn bare_call(&self, function: Address, argument: Address) -> Vec<u8>;
}

/// What only some cores have.
#[derive(Clone, Copy, Debug)]
pub struct Features {
    pub divides: bool,
    pub has_fpu: bool,
    /// Whether it can update memory atomically, and not just load and store it.
    pub has_atomic_updates: bool,
}

/// A word that depends on where the linker placed something.
#[derive(Clone, Copy, Debug)]
pub struct Relocation {
    /// The bits that do not.
    pub fixed: u32,
    /// The same of the next word, if the two hold the address between them.
    pub fixed_in_next: Option<u32>,
    pub value: Relocated,
}

impl Relocation {
    /// The address and the fixed bits of each of its words, if the first lies at `at`.
    pub fn words(self, at: Address) -> impl Iterator<Item = (Address, u32)> {
        let next = self.fixed_in_next.map(|fixed| (at.wrapping_add(4), fixed));
        std::iter::once((at, self.fixed)).chain(next)
    }
}

/// What such a word holds of an address.
#[derive(Clone, Copy, Debug)]
pub enum Relocated {
    Whole(Address),
    LowHalf(u32),
    HighHalf(u32),
    /// Some part of the symbol and the addend that the file lists for it.
    AsListed,
}

/// The bytes of each harness's own piece of the launcher: a jump, and three addresses.
pub const STUB_SIZE: u32 = 20;

/// One word of the launcher's block.
#[derive(Clone, Copy)]
pub enum BlockWord {
    /// The launcher keeps a register of its own caller's here.
    Saved,
    Register(Register),
    /// Where the function starts, as a pointer holds it.
    Function,
    /// Where in the shared code the function returns to.
    Return(u32),
}
