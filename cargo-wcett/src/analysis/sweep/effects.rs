//! What a call writes that its caller can see.

use std::collections::BTreeSet;
use std::ops::Range;

use super::place::Place;
use crate::analysis::effort::sweeping as effort;
use crate::hardware::ir::{Address, Direction};
use crate::hardware::platform::Region;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// A bit for each.
    pub registers: u64,
    /// The call's own part of the stack. `None` while no call is watched.
    own: Option<Range<Address>>,
    /// Outside that.
    pub cells: BTreeSet<Place>,
    /// How many bytes of arguments it has read from its stack.
    pub arguments: u32,
    /// Whether it has done more than this can tell.
    pub are_too_many: bool,
}

impl Effects {
    pub fn outside(own: Range<Address>) -> Self {
        Self {
            own: Some(own),
            ..Self::default()
        }
    }

    fn is_hidden(&self, bytes: Range<Address>) -> bool {
        let own = self.own.as_ref();
        own.is_none_or(|own| own.start <= bytes.start && bytes.end <= own.end)
    }

    #[inline]
    pub fn note_slot(&mut self, index: u16) {
        self.registers |= 1u64.checked_shl(index.into()).unwrap_or(0);
    }

    #[inline]
    pub fn note_store(&mut self, address: Address, size: u8) {
        if !self.are_too_many && !self.is_hidden(address..address + u32::from(size)) {
            self.cells.insert(Place::Memory(address, size));
            self.are_too_many = self.cells.len() > effort::MOST_EFFECTS;
        }
    }

    /// For a store that may change any of `bytes`.
    pub fn note_all(&mut self, bytes: Range<Address>) {
        self.are_too_many |= !self.is_hidden(bytes);
    }

    /// For an access to the first `count` bytes of the arguments on a spare stack. They are copies.
    pub fn note_arguments(&mut self, stack: Region, count: u32, direction: Direction) {
        let is_own = self.is_hidden(stack.origin..stack.origin + 1);
        self.are_too_many |= !is_own || direction == Direction::Store;
        self.arguments = self.arguments.max(count);
    }

    /// Takes in `others`. False if it had them all.
    pub fn grow(&mut self, others: Self) -> bool {
        let before = self.clone();
        self.registers |= others.registers;
        self.cells.extend(others.cells);
        self.arguments = self.arguments.max(others.arguments);
        self.are_too_many |= others.are_too_many || self.cells.len() > effort::MOST_EFFECTS;
        *self != before
    }
}
