//! What one routine does to the stack by itself, and the calls that it makes.

use std::collections::BTreeSet;

use super::word::{Role, Slots, Tables, Word};
use crate::hardware::ir::Address;

/// Why a depth is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hindrance {
    /// The stack pointer moves by an amount that is not known, or to another stack.
    MovedStack,
    /// A routine returns with another stack pointer than it was given.
    Unbalanced,
    UnknownInstruction,
    /// A call or a jump may go where the image has no code.
    UnknownTarget,
    Recursion,
    /// A handler lets interrupts in, on a core with no priorities to limit how they nest.
    Reentered,
    /// A trap may go to code that is not known, or return to other code than it has come from.
    Diverted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Routine(Address),
    Pointer(Word),
    Outside,
}

/// A call, or a jump to another function.
#[derive(Clone, Debug)]
pub struct Call {
    pub at: Address,
    pub targets: Vec<Target>,
    /// The bytes that are in use.
    pub depth: u32,
    /// Those in registers.
    pub arguments: Vec<Word>,
    pub stack_pointer: Word,
    pub slots: Slots,
}

#[derive(Clone, Debug, Default)]
pub struct Frame {
    /// The most bytes that it takes by itself, and the instruction that does.
    pub deepest: (u32, Address),
    pub calls: Vec<Call>,
    pub role: Role,
    pub tables: Tables,
    /// As `Machine::outputs`.
    pub(super) outputs: BTreeSet<(usize, i32)>,
    pub hindrance: Option<(Hindrance, Address)>,
    pub returns: bool,
    pub uses_floats: bool,
    /// An instruction of its own that may unmask interrupts.
    pub unmasks: Option<Address>,
    /// One that may set where a trap goes, or returns to.
    pub diverts: Option<Address>,
    /// Whether it changes nothing but registers and its own frame, and no mask in a loop.
    pub is_idle: bool,
    /// Its instructions that an interrupt can make start again, or fail.
    pub restartable: BTreeSet<Address>,
    /// The functions whose addresses it forms.
    pub(super) pointers: BTreeSet<Address>,
    pub(super) names_vectors: bool,
    pub(super) moves_vectors: bool,
    /// The first place that it jumps back to, as a loop does.
    pub(super) first_lap: Option<Address>,
    /// Whether it has a jump whose targets are not known.
    pub(super) jumps_anywhere: bool,
}
