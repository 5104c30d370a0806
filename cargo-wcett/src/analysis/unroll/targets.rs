//! Splits a state by where its computed jump or call goes.

use super::inquiry::Inquiry;
use super::paths::Paths;
use super::result::ExitKind;
use super::state::State;
use crate::analysis::sim::Fault;
use crate::analysis::smt::Answer;
use crate::analysis::term::Term;
use crate::hardware::ir::{Address, Operator};

/// The most places that one computed jump may go. No `match` in firmware has as many arms.
const MOST_TARGETS: usize = 4096;

/// A state for each value of `target`. Inputs with any other value leave by a fault.
pub fn split(
    paths: &mut Paths<'_>,
    inquiry: &mut Inquiry<'_>,
    mut state: Box<State>,
    target: Term,
) -> Vec<(Address, Box<State>)> {
    let states = &paths.symbols.subject.states;
    if let Some(callees) = states.callees_of(paths.calls.address) {
        let is_known = paths.symbols.is_among(target, callees);
        if !paths.demand(&mut state, is_known, ExitKind::Unreachable) {
            return Vec::new();
        }
    }
    if let Some(address) = paths.symbols.terms.value(target) {
        return vec![(address, state)];
    }
    let listed = paths.symbols.terms.choices(target, MOST_TARGETS);
    let addresses = listed.unwrap_or_else(|| solve_for_targets(paths, inquiry, &state, target));
    paths.end_edge(&mut state, paths.calls.address);
    let way = |address: Address| {
        let is_chosen = paths
            .symbols
            .terms
            .with_constant(Operator::Equal, target, address);
        let mut way = paths.restricted(&state, is_chosen)?;
        learn_index(paths, &mut way, target, address);
        Some((address, way))
    };
    addresses.into_iter().filter_map(way).collect()
}

/// In an arm of a `match`, the value matched on is known, and the arm may index with it.
fn learn_index(paths: &mut Paths<'_>, state: &mut State, target: Term, address: Address) {
    let terms = &mut paths.symbols.terms;
    let Some((index, least, most)) = terms.indices_giving(target, address) else {
        return;
    };
    let is_within = terms.within(index, least, most);
    state.facts.assume(terms, is_within, true);
    paths.claim(state);
}

/// Whether `address` starts a function, lies in the present one, or is where a call returns to.
fn is_plausible(paths: &Paths<'_>, address: Address) -> bool {
    let image = paths.symbols.subject.image;
    let is_local = image
        .symbol_at(paths.calls.address)
        .is_some_and(|own| own.region.contains(address));
    image.names_at(address).next().is_some() || is_local || paths.calls.returns_to(address)
}

/// Asks for a target that is none of those found so far, until there is none.
fn solve_for_targets(
    paths: &mut Paths<'_>,
    inquiry: &mut Inquiry<'_>,
    state: &State,
    target: Term,
) -> Vec<Address> {
    let mut addresses = Vec::new();
    let mut elsewhere = Term::TRUE;
    loop {
        match inquiry.example(paths, state, elsewhere, target) {
            Answer::Impossible => return addresses,
            Answer::Possible(address)
                if addresses.len() < MOST_TARGETS && is_plausible(paths, address) =>
            {
                addresses.push(address);
                let terms = &mut paths.symbols.terms;
                let is_here = terms.with_constant(Operator::Equal, target, address);
                let is_not_here = terms.not(is_here);
                elsewhere = terms.and(elsewhere, is_not_here);
            }
            Answer::Possible(_) | Answer::Unknown => {
                paths.leave_if(state, elsewhere, ExitKind::Fault(Fault::WildJump));
                return addresses;
            }
        }
    }
}
