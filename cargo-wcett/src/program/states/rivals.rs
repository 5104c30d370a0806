//! The handlers of a program, and which of them can interrupt which.

use super::findings::{Findings, Handler, Priority};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::image::{Image, Marked, Segment};

impl Handler {
    /// Stands for all handlers of a program that could not be surveyed.
    pub fn unknown(writes: Vec<Region>) -> Self {
        Self {
            entry: Address::MAX,
            number: None,
            priority: None,
            writes,
            enables: Vec::new(),
            stack: Region::default(),
        }
    }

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

/// The handlers that can interrupt a handler or a poll, and that change something meanwhile.
#[derive(Default)]
pub struct Rivals {
    pub all: Vec<Handler>,
    /// The entry of one that can write a local of the function's.
    pub borrower: Option<Address>,
}

impl Rivals {
    /// For any code that runs from `entry`, which is a vector's.
    pub fn of_thread(entry: Address, findings: &Findings) -> Self {
        let enabled = &findings.interrupts.enabled;
        let can_come = |rival: &&Handler| {
            rival.number.is_none_or(|own| enabled.contains(&own))
                && interrupts(rival, &findings.handlers, entry)
        };
        let all = findings.handlers.iter().filter(can_come);
        Self {
            all: all.cloned().collect(),
            borrower: None,
        }
    }

    /// On a core that traps, any interrupt can come once a handler has unmasked them, its own too.
    fn of_dispatched(function: Address, findings: &Findings) -> Self {
        let may_be_unmasked = findings.interrupts.unmasking.is_some()
            || findings.called_outside_traps.contains(&function);
        let is_rival = |own: &&Handler| {
            may_be_unmasked && own.priority != Some(Priority::Unmaskable) && !own.writes.is_empty()
        };
        let all: Vec<Handler> = findings.handlers.iter().filter(is_rival).cloned().collect();
        let borrows = |rival: &&Handler| all.iter().any(|own| rival.can_write(own.stack));
        Self {
            borrower: all.iter().find(borrows).map(|rival| rival.entry),
            all,
        }
    }

    pub fn of(image: &Image, marked: &Marked, findings: Option<&Findings>) -> Self {
        let mut vectors = image.vectors.iter().flat_map(|vectors| &vectors.handlers);
        let is_vector = vectors.any(|&(_, entry)| entry == marked.function);
        let Some(findings) = findings else {
            let statics = image.segments.iter().filter(|segment| segment.writable);
            let any = Handler::unknown(statics.map(Segment::region).collect());
            return Self {
                all: Vec::from_iter((is_vector || marked.is_dispatched).then_some(any)),
                borrower: None,
            };
        };
        if marked.is_dispatched {
            return Self::of_dispatched(marked.function, findings);
        }
        let polls = findings.polls.iter();
        let polls = polls.filter(|poll| poll.function == marked.function);
        let own = findings.handlers.iter();
        let own = own.filter(|handler| handler.entry == marked.function);
        let (entries, stacks): (Vec<Address>, Vec<Region>) = polls
            .filter_map(|poll| Some((poll.thread?, poll.stack)))
            .chain(own.map(|handler| (handler.entry, handler.stack)))
            .unzip();
        let all = among(&findings.handlers, &entries);
        let borrows = |rival: &&Handler| stacks.iter().any(|&stack| rival.can_write(stack));
        Self {
            borrower: all.iter().find(borrows).map(|rival| rival.entry),
            all,
        }
    }
}

/// Whether `rival` can interrupt the code from `entry`.
fn interrupts(rival: &Handler, handlers: &[Handler], entry: Address) -> bool {
    let mut own = handlers.iter().filter(|own| own.entry == entry).peekable();
    own.peek().is_none() || own.any(|own| rival.can_interrupt(own))
}

/// Those of `handlers` that are rivals of the code from `entries`.
fn among(handlers: &[Handler], entries: &[Address]) -> Vec<Handler> {
    let is_rival = |rival: &&Handler| {
        let has_effect = !rival.writes.is_empty() || !rival.enables.is_empty();
        has_effect
            && entries
                .iter()
                .any(|&entry| interrupts(rival, handlers, entry))
    };
    handlers.iter().filter(is_rival).cloned().collect()
}
