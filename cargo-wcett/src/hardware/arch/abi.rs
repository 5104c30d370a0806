//! A calling convention, as the role of each register.

use crate::hardware::ir::{Address, Register};

#[derive(Debug)]
pub struct Abi {
    pub stack_pointer: Register,
    /// Holds the return address at a function's first instruction.
    pub link: Register,
    /// The stack pointer is a multiple of this at every call.
    pub stack_alignment: u32,
    /// One instruction may write this far below the stack pointer before it moves it.
    pub push_reach: u32,
    /// No object lies at or above this.
    pub end_of_memory: Address,
    /// These carry the first words of the arguments, and the stack the rest. The first also points
    /// to a result that is returned in memory.
    pub arguments: &'static [Register],
    /// Whether a number of two words starts at an even one of those. On the stack it always does.
    pub aligns_register_pairs: bool,
    /// Empty if floats are passed as integers are.
    pub float_arguments: &'static [Register],
    /// These may carry a result. The first carries one of a single word.
    pub results: &'static [Register],
    /// So may these, for a struct of doubles. A replay does not set them.
    pub further_results: &'static [Register],
    /// A result of more bytes is returned in memory, whatever its type.
    pub largest_result: u32,
    /// What a routine may push as it starts.
    pub saved: &'static [Register],
    /// What a call leaves as it was, beside the stack pointer.
    pub preserved: &'static [Register],
    /// Each of these holds an argument, or else whatever the caller last put there.
    pub general: &'static [Register],
    /// A caller may have set these, and a replay can.
    pub controls: &'static [Control],
    /// Whether all interrupts are masked at reset, and so in a harness, and as a handler starts.
    /// Otherwise they never are.
    pub starts_masked: bool,
    /// A caller leaves values in these, which no replay can set. Each has its greatest value.
    pub flags: &'static [(Register, u32)],
    /// These are taken to hold 0 at every call. While one holds 1, no interrupt is taken.
    pub cleared: &'static [Register],
}

/// A register that says which interrupts can be taken.
#[derive(Debug)]
pub struct Control {
    pub register: Register,
    /// Its greatest value.
    pub most: u32,
    /// Whether 1 in it keeps every interrupt from being taken. Otherwise any value but 0 is the
    /// most urgent priority that has to wait.
    pub masks_all: bool,
    /// Says in words what a value means.
    pub describe: fn(u32) -> String,
}

impl Control {
    /// One that holds 1 while no interrupt can be taken.
    pub const fn of_all_interrupts(register: Register) -> Self {
        Self {
            register,
            most: 1,
            masks_all: true,
            describe: |value| match value {
                0 => "interrupts are enabled".into(),
                _ => "interrupts are already disabled".into(),
            },
        }
    }
}

impl Abi {
    pub fn control(&self, register: Register) -> Option<&Control> {
        self.controls
            .iter()
            .find(|control| control.register == register)
    }

    /// What a call may change, each with its greatest value.
    pub fn scratch(&self) -> impl Iterator<Item = (Register, u32)> {
        let general = self.general.iter();
        let general = general.filter(|own| !self.preserved.contains(own));
        let words = general.chain(self.float_arguments).chain([&self.link]);
        let words = words.map(|&own| (own, u32::MAX));
        words.chain(self.flags.iter().copied())
    }

    /// Every register that can keep an interrupt waiting.
    pub fn masks(&self) -> impl Iterator<Item = Register> {
        let controls = self.controls.iter().map(|control| control.register);
        controls.chain(self.cleared.iter().copied())
    }

    /// The register that holds 1 at reset, if one does. All others may as well hold 0.
    pub fn set_at_reset(&self) -> Option<Register> {
        self.interrupt_mask().filter(|_| self.starts_masked)
    }

    /// The register that holds 1 while no interrupt can be taken, if there is one.
    pub fn interrupt_mask(&self) -> Option<Register> {
        let mask = self.controls.iter().find(|control| control.masks_all)?;
        Some(mask.register)
    }
}
