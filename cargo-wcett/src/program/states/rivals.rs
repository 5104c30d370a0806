//! The handlers of a program, and which of them can interrupt which.

use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

/// As the core orders them: a lower one is more urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Unmaskable,
    Level(u8),
    /// The code from reset, which every handler interrupts.
    Background,
}

/// Code that an exception starts, and that returns.
#[derive(Clone, Debug)]
pub struct Handler {
    pub entry: Address,
    /// Its place among the vectors. `None` for code that the survey has followed apart from its
    /// caller, or from another table.
    pub number: Option<usize>,
    /// `None` unless the program only ever gives it one.
    pub priority: Option<Priority>,
    /// The shared memory that it can write.
    pub writes: Vec<Region>,
}

impl Handler {
    /// The most urgent that it may be.
    pub fn urgency(&self) -> Priority {
        self.priority.unwrap_or(Priority::Level(0))
    }

    pub fn can_write(&self, bytes: Region) -> bool {
        self.writes.iter().any(|own| own.overlaps(bytes))
    }

    fn can_interrupt(&self, other: &Self) -> bool {
        let is_same = self.entry == other.entry && self.number == other.number;
        !is_same && self.urgency() < other.priority.unwrap_or(Priority::Level(u8::MAX))
    }
}

/// Those of `handlers` that write something, and that can interrupt the code from `entries`.
pub fn rivals<'a>(handlers: &'a [Handler], entries: &[Address]) -> Vec<&'a Handler> {
    let can_interrupt = |rival: &Handler, &entry: &Address| {
        let mut own = handlers.iter().filter(|own| own.entry == entry).peekable();
        own.peek().is_none() || own.any(|own| rival.can_interrupt(own))
    };
    let is_rival = |rival: &&Handler| {
        !rival.writes.is_empty() && entries.iter().any(|entry| can_interrupt(rival, entry))
    };
    handlers.iter().filter(is_rival).collect()
}
