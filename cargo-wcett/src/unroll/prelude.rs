//! What the harness does before the call, beyond making arguments.
//!
//! A function named by `input(..)` may write or test statics, and leaves each `RefCell` that it makes unborrowed. But in
//! the program any code may run between it and the call. No replay has that code, so only the bound covers it.
//!
//! So it is with a caller's `Location`: the harness has one, and which others the program has is not known.

use std::collections::BTreeSet;

use super::engine::Engine;
use super::state::State;
use super::waits::Stretch;
use crate::isa::{Direction, Operator};
use crate::term::Range;

#[derive(Default)]
pub struct Prelude {
    written: BTreeSet<Stretch>,
    /// Since `assume` was tested. What that says of statics must go on holding.
    read: BTreeSet<Stretch>,
}

impl Engine<'_, '_> {
    /// Takes note of an access that the harness makes.
    pub fn note_prelude(&mut self, stretch: Stretch, direction: Direction) {
        let subject = self.subject;
        if stretch.0 == subject.image.control_block {
            self.prelude.read.clear();
        } else if subject.is_free_static(stretch.0) && direction == Direction::Store {
            self.prelude.written.insert(stretch);
        } else if subject.is_free_static(stretch.0) && subject.marked.shape().has_constructors() {
            self.prelude.read.insert(stretch);
        }
    }

    pub fn undo_prelude(&mut self, state: &mut State) {
        let Prelude { written, read } = std::mem::take(&mut self.prelude);
        for &(first, last) in written.union(&read) {
            self.change_unreplayably(state, first..last + 1);
            self.keep_valid(state, first);
            self.reliance.outlives_constructor = true;
        }
        let subject = self.subject;
        for location in subject.layout.objects.iter().filter(|object| object.is_location) {
            self.change_unreplayably(state, location.home..location.home + location.size);
        }
        for object in subject.layout.objects.iter().filter(|object| object.is_shared && object.is_built) {
            for offset in object.element.iter().flat_map(|ty| ty.borrow_counts()) {
                // A count is -1 while it is borrowed mutably.
                let built = state.memory.load(&mut self.initial(), object.home + offset, 4);
                let raised = self.terms.with_constant(Operator::Add, built, 1);
                let varied = self.vary_unreplayably(raised, Range::between(0, 2));
                let value = self.terms.with_constant(Operator::Subtract, varied, 1);
                self.write(state, object.home + offset, 4, value);
                self.reliance.outlives_constructor = true;
            }
        }
    }
}
