//! Where objects can lie: for any real caller, and for one that the simulator can run.
//!
//! Only the addresses that some path turns on are spoken of. The others may be anything.

use super::symbols::Symbols;
use crate::analysis::term::{Term, Terms};
use crate::hardware::ir::{Address, Operator};
use crate::program::entry::{Choice, Link, MOST_PINNED_BITS, Neighbour, Object, STACK};

/// Where the constant referents are this small, a counterexample may have two at one address.
const MOST_SHARED_BYTES: u32 = 1024;

#[derive(Clone, Copy)]
struct Extent {
    start: Term,
    length: Term,
}

fn any(terms: &mut Terms, conditions: Vec<Term>) -> Term {
    conditions
        .into_iter()
        .fold(Term::FALSE, |any, condition| terms.or(any, condition))
}

/// Whether two extents have no byte in common.
fn are_apart(terms: &mut Terms, one: Extent, other: Extent) -> Term {
    let mut are_apart = Term::FALSE;
    for (earlier, later) in [(one, other), (other, one)] {
        let end = terms.binary(Operator::Add, earlier.start, earlier.length);
        let overlaps = terms.binary(Operator::LessUnsigned, later.start, end);
        let is_before = terms.not(overlaps);
        let is_empty = terms.binary(Operator::Equal, earlier.length, Term::ZERO);
        let either = terms.or(is_before, is_empty);
        are_apart = terms.or(are_apart, either);
    }
    are_apart
}

/// The objects whose addresses some path turns on.
fn observed_objects(symbols: &Symbols<'_>) -> Vec<usize> {
    let object = |choice: &Choice| {
        if let Choice::Address(index) = *choice {
            Some(index)
        } else {
            None
        }
    };
    symbols
        .variables
        .observed
        .iter()
        .filter_map(object)
        .collect()
}

/// The bytes that an object really has: for a slice its length, and for the stack all that is used.
fn real_extent(symbols: &mut Symbols<'_>, index: usize, lowest_stack: Option<Address>) -> Extent {
    let object = &symbols.subject.layout.objects[index];
    let start = symbols.address_of(index);
    let Symbols {
        terms, variables, ..
    } = symbols;
    if index == STACK {
        let used = variables
            .entry_stack_pointer
            .zip(lowest_stack)
            .map_or(0, |(top, lowest)| top.saturating_sub(lowest));
        let start = terms.with_constant(Operator::Subtract, start, used);
        return Extent {
            start,
            length: terms.constant(used + object.size),
        };
    }
    let Some((offset, element_size)) = object.length else {
        return Extent {
            start,
            length: terms.constant(object.size),
        };
    };
    let count = variables.argument_word(terms, offset, 4);
    Extent {
        start,
        length: terms.with_constant(Operator::Multiply, count, element_size),
    }
}

/// Adds what every caller sees to as axioms: no object overlaps another, unless both are shared.
pub fn state_disjointness(symbols: &mut Symbols<'_>, lowest_stack: Option<Address>) {
    let objects = &symbols.subject.layout.objects;
    let indices = observed_objects(symbols);
    for (position, &one) in indices.iter().enumerate() {
        for &other in &indices[..position] {
            if objects[one].is_shared && objects[other].is_shared {
                continue;
            }
            let [one, other] = [one, other].map(|index| real_extent(symbols, index, lowest_stack));
            let axiom = are_apart(&mut symbols.terms, one, other);
            symbols.variables.axioms.push(axiom);
        }
    }
}

/// The conditions under which the simulator can run an input, and other emulators replay it.
pub fn conditions(symbols: &mut Symbols<'_>) -> Vec<Term> {
    let mut conditions = Vec::new();
    if let Some(is_unreplayable) = symbols.variables.is_unreplayable {
        conditions.push(symbols.terms.not(is_unreplayable));
    }
    if !symbols.variables.observed.is_empty() && !symbols.subject.layout.has_room() {
        return vec![Term::FALSE];
    }
    let indices = observed_objects(symbols);
    for (position, &one) in indices.iter().enumerate() {
        conditions.push(has_a_place(symbols, one));
        for &other in indices[..position].iter().filter(|&&other| other != STACK) {
            conditions.push(can_both_be_placed(symbols, one, other));
        }
    }
    conditions
}

/// Whether an object lies in its spare place, in the memory that is open to all, or in a static.
fn has_a_place(symbols: &mut Symbols<'_>, index: usize) -> Term {
    let subject = symbols.subject;
    let layout = &subject.layout;
    let object = &layout.objects[index];
    let address = symbols.address_of(index);
    let slack = (1 << MOST_PINNED_BITS) - 1;
    // The stack may start up to a quarter lower, which leaves the function most of it.
    let leeway = if index == STACK {
        subject.stack.length / 4
    } else {
        0
    };
    let mut ways = Vec::new();
    for spare in [object.spare, object.spare_flash].into_iter().flatten() {
        ways.push(symbols.terms.within(address, spare - leeway, spare + slack));
    }
    if index != STACK && layout.open.length >= object.size {
        ways.push(symbols.terms.within(
            address,
            layout.open.origin,
            layout.open.end() - object.size,
        ));
    }
    for link in layout
        .links
        .iter()
        .filter(|link| link.object == index && link.is_whole)
    {
        if matches!(link.neighbour, Neighbour::Static(_)) {
            ways.push(symbols.is_linked(link));
        }
    }
    any(&mut symbols.terms, ways)
}

/// The harness writes every object whole, so two may overlap only where that changes neither.
fn can_both_be_placed(symbols: &mut Symbols<'_>, one: usize, other: usize) -> Term {
    let layout = &symbols.subject.layout;
    let [whole, other_whole] = [one, other].map(|index| Extent {
        start: symbols.address_of(index),
        length: symbols.terms.constant(layout.objects[index].size),
    });
    let mut ways = vec![are_apart(&mut symbols.terms, whole, other_whole)];
    let leads = |link: &Link, from: usize, to: usize| {
        link.object == from && link.neighbour == Neighbour::Object(to)
    };
    for link in layout
        .links
        .iter()
        .filter(|link| leads(link, one, other) || leads(link, other, one))
    {
        if link.is_whole {
            ways.push(symbols.is_linked(link));
        }
    }
    if let Some(is_same_value) =
        is_same_constant(symbols, &layout.objects[one], &layout.objects[other])
    {
        let is_same_place = symbols
            .terms
            .binary(Operator::Equal, whole.start, other_whole.start);
        ways.push(symbols.terms.and(is_same_place, is_same_value));
    }
    any(&mut symbols.terms, ways)
}

/// Whether two constant referents are made from the same bytes. `None` unless they have one type.
fn is_same_constant(symbols: &mut Symbols<'_>, one: &Object, other: &Object) -> Option<Term> {
    let are_alike = one.is_constant
        && other.is_constant
        && one.element == other.element
        && one.size == other.size;
    // A slice's length comes first, and may differ.
    let [own, theirs] =
        [one, other].map(|object| object.source.start + 4 * u32::from(object.length.is_some()));
    let length = one.source.end - own;
    if !are_alike || length > MOST_SHARED_BYTES || length != other.source.end - theirs {
        return None;
    }
    let Symbols {
        terms, variables, ..
    } = symbols;
    let mut is_same = Term::TRUE;
    for offset in 0..length {
        let [a, b] = [own, theirs].map(|start| variables.argument_word(terms, start + offset, 1));
        let is_equal = terms.binary(Operator::Equal, a, b);
        is_same = terms.and(is_same, is_equal);
    }
    Some(is_same)
}
