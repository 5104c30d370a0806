//! How a program sets up its interrupts, and where it keeps them waiting.

use std::collections::{BTreeMap, BTreeSet};

use super::findings::{Field, Priority};
use crate::hardware::ir::{Address, Condition, Register};
use crate::hardware::platform::Region;

#[derive(Clone, Debug, Default)]
pub struct Interrupts {
    /// By entry among the vectors: those that are only ever given one.
    pub priorities: BTreeMap<usize, Priority>,
    /// The entries that can be taken.
    pub enabled: BTreeSet<usize>,
    /// What a further table of vectors can hold beside the first's handlers, each with an entry
    /// that can be taken.
    pub other_handlers: Vec<(usize, Address)>,
    /// How many low bits of a priority may have no say in which handler interrupts which.
    pub ignored_bits: u32,
    /// On a core that masks interrupts as it traps: where a handler may unmask them.
    pub unmasking: Option<Address>,
}

/// What a register or a word of the stack can hold.
#[derive(Clone, Debug)]
pub struct Content {
    pub values: Field,
    /// Two with the same number here differ by their offsets alone. 0 is none.
    pub identity: u32,
    pub offset: u32,
}

/// A call that has not returned, and the instruction that it has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OpenCall {
    pub entry: Address,
    pub at: Address,
    pub back: Address,
}

/// The state at an instruction that may start to keep interrupts waiting.
#[derive(Clone, Debug)]
pub struct SectionStart {
    /// Outermost first. The first is made by the processor, and the last is at the instruction.
    pub calls: Vec<OpenCall>,
    pub condition: Condition,
    pub stack: Region,
    pub registers: Vec<(Register, Content)>,
    /// Any other word of the stack can hold anything.
    pub words: BTreeMap<Address, Content>,
}

impl SectionStart {
    /// The entry of the handler that it lies in, or of the code from reset.
    pub fn thread(&self) -> Address {
        self.calls[0].entry
    }

    /// The calls that lead to it, and then its instruction.
    pub fn addresses(&self) -> Vec<Address> {
        self.calls.iter().map(|call| call.at).collect()
    }
}

/// A handler whose wait is to be bounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiter {
    /// Its entry among the vectors.
    pub number: usize,
    /// A mask of priorities holds it back if that is not 0, and at most this.
    pub last_masking_level: u8,
}
