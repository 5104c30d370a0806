//! What the program stores in the bytes that hold the priorities of its handlers.

use std::collections::{BTreeMap, BTreeSet};

use super::bytes::Lanes;
use super::value::{Value, Values};
use crate::analysis::term::Range;
use crate::hardware::arch::System;
use crate::hardware::ir::Address;
use crate::program::states::Priority;

#[derive(Default)]
pub struct Priorities {
    /// For each byte, the values that it is given. `None` is one that is not known.
    given: BTreeMap<Address, BTreeSet<Option<u8>>>,
    /// The words of the core's that the program has loaded.
    pub loaded: BTreeSet<Address>,
}

impl Priorities {
    /// For a store of `size` bytes, at any of `addresses`.
    pub fn note(
        &mut self,
        system: &System,
        values: &mut Values<'_>,
        addresses: Range,
        size: u32,
        value: Value,
    ) {
        let reached = addresses.least..addresses.most.saturating_add(size);
        let runs = system.priorities.iter();
        let bytes = runs.flat_map(|&(ref entries, first)| {
            first.max(reached.start)..(first + entries.len() as u32).min(reached.end)
        });
        let mut lane = |byte: Address| {
            let own = values.extract(value, Lanes::at(byte - addresses.single()?, 1));
            Some(values.range(own))
        };
        let stored: Vec<(Address, Option<Range>)> = bytes.map(|byte| (byte, lane(byte))).collect();
        let level = |range: Option<Range>| range?.single().map(|level| level as u8);
        // Where only whole words can be stored, one byte is set and the others are written back.
        let sets_one = self.loaded.contains(&addresses.least)
            && stored.iter().any(|&(_, range)| level(range).is_some());
        let is_kept = |range: Option<Range>| {
            sets_one && range.is_some_and(|range| (range.least, range.most) == (0, 0xFF))
        };
        for (byte, range) in stored.into_iter().filter(|&(_, range)| !is_kept(range)) {
            self.given.entry(byte).or_default().insert(level(range));
        }
    }

    /// That of a vector, if the program gives it just one, or leaves it as reset does.
    pub fn of(&self, system: &System, number: usize) -> Option<Priority> {
        let Some(byte) = system.priority_byte(number) else {
            let is_unmaskable = system.unmaskable.contains(&number);
            return Some(if is_unmaskable {
                Priority::Unmaskable
            } else {
                Priority::Level(0)
            });
        };
        match self.given.get(&byte) {
            None => Some(Priority::Level(0)),
            Some(given) if given.len() == 1 => (*given.first()?).map(Priority::Level),
            Some(_) => None,
        }
    }
}
