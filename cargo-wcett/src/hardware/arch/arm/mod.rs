//! ARM: A32 as ARMv4T has it, and Thumb as Cortex-M has it.
//!
//! In Thumb, an instruction's [`Mode`] is the state of its IT block.

mod a32;
mod abi;
mod elf;
mod launcher;
mod lifter;
mod system;
mod text;
mod thumb;

use object::elf::RelocationType;

use super::encoding::{bit, bits, sign_extend};
use super::{
    Abi, Architecture, BlockWord, Calculation, Features, Helper, Relocation, System, Untimed, Words,
};
use crate::hardware::ir::{Address, Flow, Instruction, Mode, Op, Register};

pub(super) use system::target_of;

pub(super) const HANDLER_PREFIX: &str = "__cortex_m_rt_";

/// The instructions that a core implements. Among the Thumb sets, each has those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InstructionSet {
    /// ARMv4T, in ARM state.
    Armv4t,
    Armv6m,
    Armv7m,
    /// ARMv7-M with the DSP extension.
    Armv7em,
    /// The same with the single-precision FPU.
    Armv7emFloat,
}

impl InstructionSet {
    pub fn is_thumb(self) -> bool {
        self != Self::Armv4t
    }

    /// Whether `mov lr, pc` comes just before `address`.
    fn follows_link(self, address: Address, words: Words<'_>) -> bool {
        let before = address.wrapping_sub(4);
        let Some(word) = words(before) else {
            return false;
        };
        let sets_link = |op: &Op| match op {
            Op::Move {
                to: Register::LR,
                from,
            } => from.constant() == Some(address + 4),
            _ => false,
        };
        self.decode(before, word, 0).ops.iter().any(sets_link)
    }
}

impl Architecture for InstructionSet {
    fn alignment(&self) -> u32 {
        if self.is_thumb() { 2 } else { 4 }
    }

    fn decode(&self, address: Address, word: u32, mode: Mode) -> Instruction {
        if self.is_thumb() {
            thumb::decode(*self, address, word, mode)
        } else {
            a32::decode(address, word)
        }
    }

    fn flow_in_context(
        &self,
        instruction: &Instruction,
        words: Words<'_>,
        is_local: &dyn Fn(Address) -> bool,
    ) -> Flow {
        match (self, instruction.flow) {
            // ARMv4T has no `blx`: it calls a pointer with `mov lr, pc`, then a jump.
            (Self::Armv4t, Flow::IndirectJump) if self.follows_link(instruction.address, words) => {
                Flow::IndirectCall
            }
            // ARMv6-M uses `bl` for branches within a long function.
            (Self::Armv6m, Flow::Call(target)) if is_local(target) => Flow::Jump(target),
            (_, flow) => flow,
        }
    }

    fn disassemble(&self, address: Address, word: u32) -> String {
        text::disassemble(*self, address, word)
    }

    fn mnemonic(&self, address: Address, word: u32) -> String {
        // A32 has its condition in the top four bits, and 14 is "always".
        let plain = if self.is_thumb() {
            word
        } else {
            word & 0x0FFF_FFFF | 14 << 28
        };
        let text = self.disassemble(address, plain);
        text.split(' ').next().unwrap_or_default().to_owned()
    }

    fn register_name(&self, register: Register) -> String {
        abi::register_name(register)
    }

    fn code_pointer(&self, address: Address) -> u32 {
        address | u32::from(self.is_thumb())
    }

    fn abi(&self) -> &'static Abi {
        abi::abi(*self)
    }

    fn features(&self) -> Features {
        let is_v7 = *self >= Self::Armv7m;
        Features {
            divides: is_v7,
            has_fpu: *self == Self::Armv7emFloat,
            has_atomic_updates: is_v7,
        }
    }

    fn system(&self) -> Option<&'static System> {
        system::system(*self)
    }

    fn untimed(&self, word: u32) -> Untimed {
        system::untimed(*self, word)
    }

    /// Only `movw` needs the block's symbol. The lengths are the reach of a load's offset.
    fn longest_unnamed_block(&self) -> u32 {
        match self {
            Self::Armv4t => 4096,
            Self::Armv6m => 128,
            _ => 0,
        }
    }

    fn failure_status(&self, word: u32) -> Option<Register> {
        system::failure_status(*self, word)
    }

    fn machine(&self) -> object::Architecture {
        object::Architecture::Arm
    }

    fn own_helper(&self, name: &str) -> Option<Helper> {
        abi::helper(name)
    }

    fn own_calculation(&self, name: &str) -> Option<Calculation> {
        abi::calculation(name)
    }

    fn is_only_a_vector(&self, name: &str) -> bool {
        ["DefaultHandler_", "HardFault_"].contains(&name)
    }

    fn relocation(&self, kind: RelocationType, at: Address, word: u32) -> Option<Relocation> {
        elf::relocation(*self, kind, at, word)
    }

    fn fixed_bits_of_branch(&self, word: u32, size: u8) -> u32 {
        elf::fixed_bits_of_branch(*self, word, size)
    }

    fn unused_sections(&self) -> &'static str {
        ".ARM.exidx .ARM.exidx.* .ARM.extab .ARM.extab.*"
    }

    fn launcher_block(&self) -> Vec<BlockWord> {
        launcher::block(*self)
    }

    fn launcher_code(&self, origin: Address, switch: Address, harnesses: &[Address]) -> Vec<u8> {
        launcher::code(*self, origin, switch, harnesses)
    }

    fn bare_call(&self, function: Address, argument: Address) -> Vec<u8> {
        launcher::bare_call(*self, self.code_pointer(function), argument)
    }
}
