//! Finds the code that a core traps to, and the handlers that this calls, by their names.

use std::collections::BTreeSet;

use super::{Image, Symbol, Vectors, elf};
use crate::hardware::arch::{System, Traps};
use crate::hardware::ir::{Address, Condition, Flow};

/// Each jump of a table has so many bytes.
const JUMP_SIZE: usize = 4;

impl Image {
    fn symbol_named(&self, name: &str) -> Option<&Symbol> {
        self.symbols.iter().find(|symbol| symbol.name == name)
    }

    /// The code that each vector of `table` runs, by its number.
    fn jumps(&self, table: &Symbol, most: usize) -> Vec<(usize, Address)> {
        let target = |(number, address): (usize, Address)| {
            let instruction = self.decode(address, 0)?;
            match (instruction.flow, instruction.condition) {
                (Flow::Jump(target), Condition::Always) => Some((number, target)),
                (Flow::Unknown, _) => None,
                _ => Some((number, address)),
            }
        };
        let places = (table.region.origin..table.region.end()).step_by(JUMP_SIZE);
        // A controller may have more vectors than the core. Those count as the last.
        let numbered = (0..).map(|number: usize| number.min(most - 1)).zip(places);
        numbered.filter_map(target).collect()
    }

    /// The functions in the table of handlers that `address` lies in, if it lies in one.
    pub fn handlers_in(&self, address: Address) -> Option<Vec<Address>> {
        let traps = self.architecture.traps()?;
        let table = self.symbol_at(address).filter(|own| {
            let name = own.name.as_str();
            name == traps.exception_table || traps.handler_tables.contains(&name)
        })?;
        (!self.segment(address)?.writable).then_some(())?;
        let places = (table.region.origin..table.region.end()).step_by(4);
        let words = places.filter_map(|own| self.word(own));
        Some(words.filter(|&own| self.starts_function(own)).collect())
    }

    /// The functions that the code for traps calls for interrupts.
    fn interrupt_handlers(&self, traps: &Traps) -> BTreeSet<Address> {
        let tables = traps.handler_tables.iter();
        let tables = tables.filter_map(|name| self.symbol_named(name));
        let words = tables.flat_map(|table| (table.region.origin..table.region.end()).step_by(4));
        let listed = words.filter_map(|address| self.word(address));
        let [before, after] = traps.own_entry;
        let with_entries = self.symbols.iter().filter_map(|entry| {
            let name = entry.name.strip_prefix(before)?.strip_suffix(after)?;
            Some(self.symbol_named(name)?.region.origin)
        });
        let all = listed.chain(with_entries);
        all.filter(|&own| self.starts_function(own)).collect()
    }
}

impl Vectors {
    /// `None` unless the image has such code, and runs on one core alone.
    pub(super) fn of_traps(image: &Image, system: &System, reset: Address) -> Option<Self> {
        let traps = system.traps()?;
        let last_core = image.landmarks.get(elf::LAST_CORE);
        (last_core.is_none_or(|&own| own == 0) && image.starts_function(reset)).then_some(())?;
        let mut handlers = Vec::new();
        let mut settings = Vec::new();
        let table = image.symbol_named(traps.jumps);
        if let Some(table) = table {
            handlers = image.jumps(table, system.most_vectors);
            handlers.first()?;
            settings.push(table.region.origin + traps.jumps_mode);
        }
        for entry in traps
            .entries
            .iter()
            .filter_map(|name| image.symbol_named(name))
        {
            // It stands for the exceptions, and for all interrupts.
            handlers.extend([0, 1].map(|number| (number, entry.region.origin)));
            settings.push(entry.region.origin);
        }
        handlers.sort_unstable();
        handlers.dedup();
        let numbers = 0..handlers.last()?.0 + 1;
        Some(Self {
            stack_top: *image.landmarks.get(elf::STACK_START)?,
            reset,
            handlers,
            start: 0,
            end: 0,
            home: reset,
            numbers,
            settings,
            dispatched: image.interrupt_handlers(traps),
        })
    }
}
