//! What a function may take for granted of the strings that it is given.

use super::known::Known;
use super::machine::{Halt, Machine};
use super::place::{Held, Place};
use crate::analysis::term::Range;
use crate::hardware::ir::Address;

impl Machine<'_> {
    /// The harness's test for UTF-8 leaves a path for each length of a string, which would each be
    /// followed through the function. This makes them one again.
    pub fn free_texts(&mut self) {
        let symbols = &mut self.state.symbols;
        symbols.consulted = 0;
        for text in &self.texts {
            let capacity = Range::between(0, text.bytes.len() as u32);
            symbols.set(text.length, Known::of(capacity));
            for &byte in &text.bytes {
                symbols.set(byte, Known::of(Range::of_bytes(1)));
            }
        }
        symbols.keeps_lengths = false;
    }

    /// Leaves one way through that test, for a path that only has to get to the function.
    pub fn take_plain_texts(&mut self) {
        let symbols = &mut self.state.symbols;
        for text in &self.texts {
            let capacity = Range::exactly(text.bytes.len() as u32);
            symbols.set(text.length, Known::of(capacity));
            for &byte in &text.bytes {
                symbols.set(byte, Known::of(Range::between(0, 0x7F)));
            }
        }
    }

    /// For a load of `size` bytes from any of `addresses`. Code that reads a string relies on its
    /// UTF-8, and so reads on where other bytes would be followed by none. No run does that.
    pub fn keep_within_text(
        &mut self,
        address: Held,
        addresses: Range,
        size: u8,
    ) -> Result<(), Halt> {
        let subject = self.subject;
        let object = address.value.drift.object();
        let text = object
            .and_then(|own| subject.layout.objects.get(own))
            .filter(|_| size == 1 && self.is_timed)
            .and_then(|own| Some((own.home, own.length?.0)));
        let is_text =
            |&(_, offset): &(Address, u32)| self.texts.iter().any(|own| own.offset == offset);
        let Some((home, offset)) = text.filter(is_text) else {
            return Ok(());
        };
        let length = self
            .state
            .get(Place::Memory(subject.arguments.origin + offset, 4));
        let symbols = &mut self.state.symbols;
        symbols.consulted = length.sources | address.sources;
        let enough = Range::between(addresses.least - home + 1, u32::MAX);
        if symbols.range(length.value).is_within(enough) {
            return Ok(());
        }
        self.assumes_soundness = true;
        let is_possible = symbols.assume_within(length.value, enough);
        if is_possible.is_none() {
            self.needed |= self.state.symbols.consulted;
        }
        is_possible.ok_or(Halt::Unsound)
    }
}
