//! What calls have done, so that a call that is like an earlier one need not be followed.

use rustc_hash::FxHashMap;

use super::shared::Stamp;
use super::state::{Held, State};
use super::value::Value;
use super::world::World;
use crate::hardware::ir::{Address, Register};

/// The most that are kept for one routine and one set of arguments.
const MOST_KEPT: usize = 8;

/// A routine, and the registers that it can depend on.
pub type Key = (Address, Vec<Value>);

struct Summary {
    started: Stamp,
    /// The keys of the shared objects that it read.
    reads: Vec<usize>,
    /// Each word of its callers' frames that it used, before the call and after.
    words: Vec<(Address, [Option<Value>; 2])>,
    /// `None` if it does not return.
    registers: Option<Vec<(Register, Value)>>,
}

#[derive(Default)]
pub struct Summaries(FxHashMap<Key, Vec<Summary>>);

/// How things stood when a call began.
pub struct Start {
    pub state: State,
    stamp: Stamp,
    stack_pointer: Address,
    touched: usize,
    reads: usize,
}

fn value_at(state: &State, word: Address) -> Option<Value> {
    state.memory.get(word).map(|held| held.value)
}

/// Sorts what a call has added to a list, and drops what it added twice or `keep` refuses.
fn tidy<T: Ord + Copy>(list: &mut Vec<T>, from: usize, keep: impl Fn(&T) -> bool) -> Vec<T> {
    let mut own = list.split_off(from);
    own.retain(keep);
    own.sort_unstable();
    own.dedup();
    list.extend(&own);
    own
}

impl Start {
    pub fn new(world: &World<'_>, state: State, stack_pointer: Address) -> Self {
        Self {
            state,
            stamp: world.shared.now,
            stack_pointer,
            touched: world.footprint.touched.len(),
            reads: world.footprint.reads.len(),
        }
    }
}

impl Summaries {
    /// Does to `state` what such a call has done before. Gives whether it returns, if one is known.
    pub fn apply(&self, world: &mut World<'_>, key: &Key, state: &mut State) -> Option<bool> {
        let fits = |summary: &&Summary| {
            let is_as_before = |&(word, [before, _]): &(Address, [Option<Value>; 2])| {
                value_at(state, word) == before
            };
            summary.words.iter().all(is_as_before)
                && world.shared.is_unchanged(&summary.reads, summary.started)
        };
        let summary = self.0.get(key)?.iter().find(fits)?;
        world.footprint.reads.extend(&summary.reads);
        world
            .footprint
            .touched
            .extend(summary.words.iter().map(|&(word, _)| word));
        let Some(registers) = &summary.registers else {
            return Some(false);
        };
        for &(word, [_, after]) in &summary.words {
            // It may have stored another value of the same set, so the identity is lost either way.
            let held: Option<Held> = after.map(|value| world.fresh(value, 0));
            state.memory.set(word, held);
        }
        for &(register, value) in registers {
            let held = world.fresh(value, 0);
            state.set(register, held);
        }
        state.forget_flags();
        Some(true)
    }

    /// `key` is `None` for a call that is not to be kept. `changed` are the registers that it may
    /// change.
    pub fn record(
        &mut self,
        world: &mut World<'_>,
        key: Option<Key>,
        start: &Start,
        end: Option<&State>,
        changed: &[Register],
    ) {
        let footprint = &mut world.footprint;
        let is_callers = |&word: &Address| word >= start.stack_pointer;
        let touched = tidy(&mut footprint.touched, start.touched, is_callers);
        let reads = tidy(&mut footprint.reads, start.reads, |_| true);
        let Some(key) = key else { return };
        let both = |word: Address| {
            let after = end.and_then(|end| value_at(end, word));
            (word, [value_at(&start.state, word), after])
        };
        let registers = |end: &State| {
            changed
                .iter()
                .map(|&own| (own, end.get(own).value))
                .collect()
        };
        let known = self.0.entry(key).or_default();
        known.truncate(MOST_KEPT - 1);
        known.insert(
            0,
            Summary {
                started: start.stamp,
                reads,
                words: touched.into_iter().map(both).collect(),
                registers: end.map(registers),
            },
        );
    }
}
