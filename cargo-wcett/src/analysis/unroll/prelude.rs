//! What the harness does before the call, beyond making arguments.
//!
//! A function named by `input(..)` may write or test statics, and leaves each `RefCell` that it
//! makes unborrowed. But in the program any code may run between it and the call. No replay has
//! that code, so only the bound covers it.
//!
//! So it is with a caller's `Location`: the harness has one, and which others the program has is
//! not known.

use std::collections::BTreeSet;

use super::paths::Paths;
use super::result::{Reliance, Stretch};
use super::state::State;
use super::symbols::Symbols;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Direction, Operator};
use crate::program::subject::Subject;

/// The statics that the harness has used.
#[derive(Default)]
pub struct Prelude {
    written: BTreeSet<Stretch>,
    /// Since `assume` was tested. What that says of statics must go on holding.
    read: BTreeSet<Stretch>,
    /// All that it has used, until `setup` has returned.
    pub set_up: BTreeSet<Stretch>,
    is_set_up: bool,
}

impl Prelude {
    /// Takes note of an access that the harness makes to the image.
    pub fn note(&mut self, subject: &Subject<'_>, stretch: Stretch, direction: Direction) {
        let (first, _) = stretch;
        let ends_assume = Some(first) == subject.image.control_block;
        let is_writable = subject
            .image
            .segment(first)
            .is_some_and(|segment| segment.writable);
        if is_writable && !self.is_set_up {
            self.set_up.insert(stretch);
        }
        if ends_assume {
            self.read.clear();
            self.is_set_up = true;
        } else if subject.is_free_static(first) && direction == Direction::Store {
            self.written.insert(stretch);
        } else if subject.is_free_static(first) && subject.marked.shape().has_constructors() {
            self.read.insert(stretch);
        }
    }

    /// Lets all that the harness has fixed be anything again.
    pub fn undo(self, paths: &mut Paths<'_>, state: &mut State, reliance: &mut Reliance) {
        for &(first, last) in self.written.union(&self.read) {
            paths
                .symbols
                .change_unreplayably(&mut state.memory, first..last + 1);
            paths.keep_valid(state, first);
            reliance.outlives_constructor = true;
        }
        let objects = &paths.symbols.subject.layout.objects;
        for location in objects.iter().filter(|object| object.is_location) {
            paths.symbols.change_unreplayably(
                &mut state.memory,
                location.home..location.home + location.size,
            );
        }
        for object in objects
            .iter()
            .filter(|object| object.is_shared && object.is_built)
        {
            for offset in object.element.iter().flat_map(|ty| ty.borrow_counts()) {
                vary_borrows(&mut paths.symbols, state, object.home + offset);
                reliance.outlives_constructor = true;
            }
        }
    }
}

/// Lets the count of a `RefCell` be 0, 1, or -1, as it is while it is borrowed mutably.
fn vary_borrows(symbols: &mut Symbols<'_>, state: &mut State, count_at: Address) {
    let built = state.memory.load(symbols, count_at, 4);
    let raised = symbols.terms.with_constant(Operator::Add, built, 1);
    let varied = symbols.vary_unreplayably(raised, Range::between(0, 2));
    let count = symbols.terms.with_constant(Operator::Subtract, varied, 1);
    symbols.write(&mut state.memory, count_at, 4, count);
}
