//! Chooses the calls that are walked apart from their callers.

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Context, Contexts};
use crate::hardware::ir::Address;

#[derive(Default)]
pub struct Parting {
    /// With more results than these, a routine is busy. `None` if every call is followed in place.
    pub most_results: Option<u32>,
    /// By their entries.
    recursive: FxHashSet<Address>,
    results: FxHashMap<Address, u32>,
}

impl Parting {
    pub fn count_result(&mut self, routine: Address) {
        *self.results.entry(routine).or_default() += 1;
    }

    /// For when a walk has failed. All calls are followed in place from now on. False if they were.
    pub fn blame(&mut self) -> bool {
        !self.recursive.is_empty() && self.most_results.take().is_some()
    }

    /// For the call that has led to `context`. Of routines that call each other in a ring, one is
    /// enough: the first that is seen within itself.
    ///
    /// A recursive parser calls its busy helpers in many places. Without recursion those are left in
    /// place, since an exit does not tell how its words are related.
    pub fn parts(&mut self, contexts: &Contexts, context: Context) -> bool {
        let Some(most_results) = self.most_results else {
            return false;
        };
        let entry = contexts.innermost(context).entry;
        let mut outer = contexts.chain(context).skip(1);
        let last = outer.find(|own| own.entry == entry || own.is_apart);
        if last.is_some_and(|own| own.entry == entry) {
            self.recursive.insert(entry);
        }
        let is_busy = self
            .results
            .get(&entry)
            .is_some_and(|&own| own > most_results);
        self.recursive.contains(&entry) || is_busy && !self.recursive.is_empty()
    }
}
