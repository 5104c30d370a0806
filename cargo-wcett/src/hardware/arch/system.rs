//! How a core starts, takes interrupts and tells the time.

use std::ops::RangeInclusive;

use crate::hardware::ir::{Address, Register};

/// The first address of some registers, and the one after their last.
pub type Registers = std::ops::Range<Address>;

/// How a core finds its reset routine and its handlers.
#[derive(Debug)]
pub enum Vectoring {
    /// In a table of pointers that starts with the stack's top, and lies at a multiple of this.
    Table {
        alignment: u32,
    },
    Traps(Traps),
}

/// For a core that jumps to code which a register names. It masks all interrupts as it does, and
/// at reset. The code saves the registers, and finds the handler.
///
/// Only start-up tells where that code is, so it is found by the names that start-up gives it.
#[derive(Debug)]
pub struct Traps {
    /// The routines that may each take every trap.
    pub entries: &'static [&'static str],
    /// A run of jumps, one for each vector, and what is added to its address in the register.
    pub jumps: &'static str,
    pub jumps_mode: u32,
    /// Tables of pointers to the handlers of interrupts, and to those of exceptions.
    pub handler_tables: &'static [&'static str],
    pub exception_table: &'static str,
    /// What stands before and after a handler's name in that of its own entry.
    pub own_entry: [&'static str; 2],
    /// The register that holds the core's number.
    pub core_number: Address,
    /// The register that holds where a handler returns to.
    pub return_address: Address,
}

#[derive(Debug)]
pub struct System {
    pub vectoring: Vectoring,
    /// A table has at most so many entries.
    pub most_vectors: usize,
    /// The register that holds the table's address.
    pub table_register: Address,
    /// The entries that can be taken while interrupts are masked, or before any is enabled.
    pub unmaskable: &'static [usize],
    /// The entries that only an error raises.
    pub faults: std::ops::Range<usize>,
    /// The core's own registers.
    pub registers: Registers,
    /// No interrupt comes before one of these is written.
    pub enables: &'static [Registers],
    /// The entry of the first interrupt that has a bit in the two banks below.
    pub first_interrupt: usize,
    /// A 1 that is written here enables an interrupt, or disables it.
    pub set_enable: Address,
    pub clear_enable: Address,
    /// Entries that have a byte for their priority, each run with the byte of its first.
    pub priorities: &'static [(std::ops::Range<usize>, Address)],
    /// A chip may lack the other bits of a priority, and read them as 0.
    pub priority_bits: u8,
    /// No chip has more priorities that can interrupt each other.
    pub most_levels: usize,
    pub grouping: Option<Grouping>,
    /// The bytes that the core pushes as it takes an exception, and the further ones if the code
    /// that it interrupts has used the FPU.
    pub frame: u32,
    pub float_frame: u32,
    /// Further addresses of the RAM.
    pub aliases: &'static [Registers],
    pub clocks: Option<Counters>,
}

/// The core's own counters.
#[derive(Debug)]
pub struct Counters {
    /// Counts each cycle, upwards.
    pub cycle_counter: Option<Address>,
    pub timer: Timer,
}

impl System {
    pub fn traps(&self) -> Option<&Traps> {
        match &self.vectoring {
            Vectoring::Traps(traps) => Some(traps),
            Vectoring::Table { .. } => None,
        }
    }

    /// The entries whose interrupts may be enabled by a store among `bytes`, of a value that can
    /// have `bits` set.
    pub fn enabled_by(&self, bytes: RangeInclusive<Address>, bits: u32) -> Vec<usize> {
        let count = (self.most_vectors - self.first_interrupt) as u32;
        let (first, last) = bytes.into_inner();
        let start = first.saturating_sub(self.set_enable).saturating_mul(8);
        let end = last.saturating_add(1).saturating_sub(self.set_enable);
        let is_word = last - first == 3 && first.is_multiple_of(4);
        let reached = start..end.saturating_mul(8).min(count);
        let enabled = reached.filter(|bit| !is_word || bits >> (bit % 32) & 1 == 1);
        enabled
            .map(|bit| self.first_interrupt + bit as usize)
            .collect()
    }

    /// The registers that disable interrupts one by one.
    pub fn disabling(&self) -> Registers {
        let count = (self.most_vectors - self.first_interrupt) as u32;
        self.clear_enable..self.clear_enable + count.div_ceil(u8::BITS)
    }

    /// The byte that holds the priority of an entry, unless that is fixed.
    pub fn priority_byte(&self, number: usize) -> Option<Address> {
        let mut runs = self.priorities.iter();
        let (entries, first) = runs.find(|(entries, _)| entries.contains(&number))?;
        Some(first + (number - entries.start) as u32)
    }
}

impl Counters {
    /// The registers of the cycle counter and of the timer.
    pub fn registers(&self) -> impl Iterator<Item = Address> {
        let Timer {
            control,
            reload,
            current,
            ..
        } = self.timer;
        [control, reload, current]
            .into_iter()
            .chain(self.cycle_counter)
    }
}

/// A field that keeps the low bits of priorities from deciding which handler interrupts which.
#[derive(Debug)]
pub struct Grouping {
    pub register: Address,
    /// Its three bits start here. They hold the number of the highest such bit.
    pub shift: u32,
    /// A store with this bit restarts the chip.
    pub resets: u32,
}

/// Counts down to 0, and then starts again from the value of `reload`.
#[derive(Debug)]
pub struct Timer {
    pub name: &'static str,
    pub control: Address,
    pub reload: Address,
    pub current: Address,
    /// The bits that `reload` and `current` have.
    pub mask: u32,
    /// The bits of `control` that say that it runs, that it does so on the core's clock, and that
    /// it has reached 0 since `control` was last read.
    pub runs: u32,
    pub on_core_clock: u32,
    pub has_wrapped: u32,
    /// Its entry among the vectors, and the bit of `control` that lets it interrupt.
    pub vector: usize,
    pub interrupts: u32,
    /// On another clock, a tick is taken to last at most so many cycles.
    pub other_divider: u32,
}

/// What an instruction does that has no fixed time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Untimed {
    /// For an interrupt. `wakes_if_masked`: one that is masked along with all others will do.
    Waits {
        wakes_if_masked: bool,
    },
    /// Puts something of the core's in a register.
    Reads(Register),
    /// Moves the stack to where a register points.
    SetsStack(Register),
    /// Runs the handler of this entry among the vectors.
    Raises(usize),
    /// Leaves a handler.
    Returns,
    /// Takes part in running threads with stacks of their own.
    SwitchesStacks,
    Harmless,
    /// Nothing runs after it.
    Stops,
    Unknown,
}
