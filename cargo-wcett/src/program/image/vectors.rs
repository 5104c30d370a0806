//! Finds the table from which the processor takes its stack, its first routine and its handlers.

use std::collections::BTreeSet;

use super::Image;
use crate::hardware::arch::Vectoring;
use crate::hardware::ir::{Address, code_address};

#[derive(Clone, Debug)]
pub struct Vectors {
    pub stack_top: Address,
    pub reset: Address,
    /// Each with the number of its entry.
    pub handlers: Vec<(usize, Address)>,
    /// The first address of the table of pointers, and the one after it. Both are 0 without one.
    pub start: Address,
    pub end: Address,
    /// An address in the memory that the core starts from.
    pub home: Address,
    /// The entries that can have a handler.
    pub numbers: std::ops::Range<usize>,
    /// The values of the core's register with which it finds these.
    pub(super) settings: Vec<u32>,
    /// On a core that traps: the functions that `handlers` call for interrupts.
    pub dispatched: BTreeSet<Address>,
}

impl Vectors {
    /// `start` is the file's entry point, as a pointer holds it.
    pub(super) fn find(image: &Image, start: u32) -> Option<Self> {
        let system = image.architecture.system()?;
        let Vectoring::Table { alignment } = system.vectoring else {
            return Self::of_traps(image, system, start);
        };
        let function_at = |address: Address| {
            let pointer = image.word(address)?;
            let entry = code_address(pointer);
            let is_pointer = image.architecture.code_pointer(entry) == pointer;
            (is_pointer && image.starts_function(entry)).then_some(entry)
        };
        let is_table = |&table: &Address| {
            let has_stack = image
                .word(table)
                .is_some_and(|top| top != 0 && top.is_multiple_of(4));
            has_stack
                && image.symbol_at(table).is_none_or(|symbol| !symbol.is_code)
                && function_at(table + 4).is_some()
        };
        let starts = image.sections.iter().map(|section| section.region.origin);
        let mut tables = starts
            .filter(|start| start.is_multiple_of(alignment))
            .filter(is_table);
        // A file without an entry point must have its table first.
        let first = image.sections.first().map(|section| section.region.origin);
        let table =
            tables.find(|&table| image.word(table + 4) == Some(start) || Some(table) == first)?;
        let section = image
            .sections
            .iter()
            .find(|section| section.region.contains(table))?;
        let is_entry = |&(_, address): &(usize, Address)| {
            section.region.contains(address) && !image.starts_function(address)
        };
        let entries = (0..system.most_vectors).zip((table..).step_by(4));
        let entries: Vec<(usize, Address)> = entries.take_while(is_entry).collect();
        let handler = |&(number, address): &(usize, Address)| Some((number, function_at(address)?));
        Some(Self {
            stack_top: image.word(table)?,
            reset: function_at(table + 4)?,
            handlers: entries.iter().skip(2).filter_map(handler).collect(),
            start: table,
            end: table + 4 * entries.len() as u32,
            home: table,
            numbers: 2..entries.len(),
            // Chips show the table at 0 too.
            settings: vec![table, 0],
            dispatched: BTreeSet::new(),
        })
    }

    /// Whether the core finds these while its register holds `value`.
    pub fn lies_at(&self, value: u32) -> bool {
        self.settings.contains(&value)
    }

    /// Whether `function` stands in for the handlers that the program lacks.
    pub fn is_default(&self, function: Address) -> bool {
        // Two handlers may have been merged for being alike. A default has the core's unused ones.
        let own = self
            .handlers
            .iter()
            .filter(|&&(_, entry)| entry == function);
        own.count() > 2
    }

    /// Whether `function` is a handler that no critical section can be interrupted by.
    pub fn has_maskable(&self, image: &Image, function: Address) -> bool {
        let unmaskable = image
            .architecture
            .system()
            .map_or(&[][..], |system| system.unmaskable);
        let mut own = self
            .handlers
            .iter()
            .filter(|&&(_, entry)| entry == function)
            .peekable();
        own.peek().is_some() && own.all(|(number, _)| !unmaskable.contains(number))
    }

    /// Whether `function` handles an exception that can come at any time.
    pub fn has_unmaskable(&self, image: &Image, function: Address) -> bool {
        let is_handler = self.handlers.iter().any(|&(_, entry)| entry == function);
        is_handler && !self.has_maskable(image, function)
    }
}
