//! What a cycle table is asked, and what it answers.
//!
//! A price can depend on the instruction, on the path that led to it, on the memory that holds it
//! and its data, and on its operands. The simulator asks with the facts of one run. The unroller
//! asks for many runs at once, so it knows less, and must never be told less.

use std::ops::RangeInclusive;

use super::Platform;
use crate::hardware::ir::{Address, Direction, Instruction, Register};

/// The kinds of memory that are timed differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryKind {
    Code,
    Ram,
    Device,
}

/// What a table remembers of the instructions just run. The meaning of each value is its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Pipeline(pub u8);

impl Pipeline {
    /// At a function's entry, and where paths meet that differ. No other may cost more,
    /// now or through what it hands on.
    pub const UNKNOWN: Self = Self(0);

    /// What holds after either of two paths.
    pub fn merge(self, other: Self) -> Self {
        if self == other { self } else { Self::UNKNOWN }
    }
}

/// An instruction that is about to run.
pub struct Situation<'a> {
    pub instruction: &'a Instruction,
    /// The instruction at the following address.
    pub next: &'a Instruction,
    pub pipeline: Pipeline,
    pub fetched_from: MemoryKind,
}

/// What an instruction costs, apart from the data that it loads and stores.
#[derive(Clone, Copy, Debug, Default)]
pub struct Price {
    /// When its condition fails.
    pub skipped: u32,
    /// The least when it runs.
    pub executed: u32,
    /// The most that `variation` can add.
    pub spread: u32,
    pub variation: Variation,
    /// For the instruction at the following address, whether or not this one ran.
    pub onward: Pipeline,
    /// For the instruction that it jumps to.
    pub at_target: Pipeline,
}

/// What decides how much of a price's spread is due.
#[derive(Clone, Copy, Debug, Default)]
pub enum Variation {
    #[default]
    Fixed,
    /// All of it, if the target is a 32-bit instruction that straddles two words.
    Refill,
    /// The values of two registers before the instruction.
    Operands([Register; 2], &'static OperandTiming),
}

/// The most that is due for any operands in two ranges. Wider ranges must not give less.
pub type RangeTiming = fn([RangeInclusive<u32>; 2]) -> u32;

#[derive(Debug)]
pub struct OperandTiming {
    /// What the simulator charges.
    pub typical: fn([u32; 2]) -> u32,
    /// What the bound charges. Without it, that is the whole spread.
    pub most: Option<RangeTiming>,
}

impl Price {
    /// If it is skipped, it takes 1.
    pub(super) fn fixed(executed: u32) -> Self {
        Self {
            skipped: 1,
            executed,
            ..Self::default()
        }
    }

    pub fn worst(self) -> u32 {
        self.executed + self.spread
    }
}

/// A table of cycles, or of energy.
pub trait Timing: Sync {
    fn price(&self, platform: &Platform, situation: &Situation<'_>) -> Price;

    /// The extra cost of one transfer on the bus.
    fn transfer_cost(&self, platform: &Platform, memory: MemoryKind, direction: Direction) -> u32;

    /// The further transfers into which the bus splits an access. Each also takes one cycle.
    fn further_transfers(&self, _size: u8, _address: Address) -> u32 {
        0
    }

    /// Whether the real core lacks this instruction, so that its price is assumed.
    fn is_assumed(&self, _instruction: &Instruction) -> bool {
        false
    }
}
