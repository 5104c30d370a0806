//! Finds the tables of jumps that lie among the constants, and not within their functions.

use std::collections::BTreeSet;

use super::Image;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

impl Image {
    /// The word at `address`, if that is among the constants and in no function.
    fn constant_word(&self, address: Address) -> Option<u32> {
        let is_constant = !self.segment(address)?.writable
            && self.symbol_at(address).is_none_or(|own| !own.is_code);
        self.word(address).filter(|_| is_constant)
    }

    /// The addresses within `function`, after its first, that constants hold.
    pub fn labels_in(&self, function: Region) -> impl Iterator<Item = Address> {
        let find = || -> BTreeSet<Address> {
            let sections = self.sections.iter().map(|section| section.region);
            let places = sections.flat_map(|own| (own.origin..own.end()).step_by(4));
            let is_label = |&value: &u32| {
                value.is_multiple_of(self.architecture.alignment())
                    && self.architecture.code_pointer(value) == value
                    && self.symbol_at(value).is_some_and(|own| own.is_code)
            };
            let words = places.filter_map(|own| self.constant_word(own));
            words.filter(is_label).collect()
        };
        let inside = function.origin.saturating_add(1).min(function.end())..function.end();
        self.labels.get_or_init(find).range(inside).copied()
    }

    /// The entries of the table of `function`'s jumps that `address` lies in, with those of any that
    /// adjoins it. An arm that cannot be reached may lead to the function's end.
    pub fn jump_table(&self, function: Region, address: Address) -> Option<Vec<Address>> {
        let entry = |address: Address| {
            let value = self.constant_word(address)?;
            (function.origin..=function.end())
                .contains(&value)
                .then_some(value)
        };
        let run = |step: i32| {
            let next = move |own: &Address| own.checked_add_signed(step);
            std::iter::successors(Some(address), next).map_while(entry)
        };
        let entries: Vec<Address> = run(-4).chain(run(4)).collect();
        let mut labels = self.labels_in(function);
        labels.any(|own| entries.contains(&own)).then_some(entries)
    }
}
