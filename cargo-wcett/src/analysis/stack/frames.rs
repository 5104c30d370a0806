//! Takes an image; gives the frame of each routine, and what follows from all of them together.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::explorer::{Found, find};
use super::frame::{Frame, Target};
use super::word::function_at;
use crate::hardware::ir::Address;
use crate::program::image::Image;

pub struct Frames {
    by_entry: FxHashMap<Address, Frame>,
    /// Every function whose address the image holds or forms.
    pub pointed_to: Vec<Address>,
}

impl Frames {
    /// It recurses as the image's calls do.
    pub fn of(image: &Image) -> Self {
        let mut found = Found::default();
        let functions = image.symbols.iter().filter(|symbol| symbol.is_code);
        let handlers = image.vectors.iter().flat_map(|own| &own.handlers);
        let entries = functions.map(|symbol| symbol.region.origin);
        for entry in entries.chain(handlers.map(|&(_, entry)| entry)) {
            if !image.is_fragment(entry) {
                find(image, &mut found, entry);
            }
        }
        let found = found.into_iter();
        let by_entry: FxHashMap<Address, Frame> = found
            .filter_map(|(entry, own)| Some((entry, own?)))
            .collect();
        let formed = by_entry.values().flat_map(|frame| &frame.pointers);
        let mut pointed_to: BTreeSet<Address> =
            formed.copied().chain(held_in_data(image)).collect();
        if let Some(vectors) = &image.vectors {
            // Start-up only tells the core where they are.
            let mut others = by_entry
                .iter()
                .filter(|&(&entry, _)| entry != vectors.reset);
            if others.any(|(_, frame)| frame.names_vectors) {
                pointed_to.extend(vectors.handlers.iter().map(|&(_, entry)| entry));
            }
        }
        Self {
            pointed_to: pointed_to
                .into_iter()
                .filter(|own| by_entry.contains_key(own))
                .collect(),
            by_entry,
        }
    }

    /// `None` where the image has no code.
    pub fn get(&self, entry: Address) -> Option<&Frame> {
        self.by_entry.get(&entry)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (Address, &Frame)> {
        self.by_entry.iter().map(|(&entry, frame)| (entry, frame))
    }

    /// Whether some code may give the core another table of vectors.
    pub fn move_vectors(&self) -> bool {
        self.by_entry.values().any(|frame| frame.moves_vectors)
    }

    /// Whether a routine surely comes to a panic or a halt, and so neither returns nor works for ever.
    pub fn ends_program(&self, image: &Image, entry: Address) -> bool {
        let is_final = |own: Address| {
            self.get(own)
                .is_some_and(|frame| !frame.returns && frame.hindrance.is_none())
        };
        let mut seen = BTreeSet::from([entry]);
        let mut waiting = vec![entry];
        while let Some(own) = waiting.pop() {
            if image.panic_entries.contains_key(&own) || self.halts(own) {
                continue;
            }
            let Some(frame) = self
                .get(own)
                .filter(|frame| is_final(own) && frame.first_lap.is_none())
            else {
                return false;
            };
            for &target in frame.calls.iter().flat_map(|call| &call.targets) {
                match target {
                    Target::Routine(callee) if is_final(callee) && seen.insert(callee) => {
                        waiting.push(callee)
                    }
                    _ => {}
                }
            }
        }
        true
    }

    pub fn use_floats(&self) -> bool {
        self.by_entry.values().any(|frame| frame.uses_floats)
    }

    /// Whether the routine only stops the program, as the handler of an unexpected exception does.
    pub fn halts(&self, entry: Address) -> bool {
        let mut seen = BTreeSet::new();
        let mut waiting = vec![entry];
        while let Some(entry) = waiting.pop() {
            let is_idle = |frame: &&Frame| frame.is_idle && frame.hindrance.is_none();
            let Some(frame) = self.get(entry).filter(is_idle) else {
                return false;
            };
            for &target in frame.calls.iter().flat_map(|call| &call.targets) {
                match target {
                    Target::Routine(callee) => {
                        waiting.extend(seen.insert(callee).then_some(callee))
                    }
                    _ => return false,
                }
            }
        }
        self.get(entry).is_some_and(|frame| !frame.returns)
    }
}

/// The functions that constants and statics point to, apart from the vectors.
fn held_in_data(image: &Image) -> impl Iterator<Item = Address> {
    let table = image
        .vectors
        .as_ref()
        .map_or(0..0, |own| own.start..own.end);
    let is_data = move |address: Address| {
        let is_in_function = image.symbol_at(address).is_some_and(|own| own.is_code);
        !table.contains(&address) && (!is_in_function || image.data_in_code(address).is_some())
    };
    let sections = image.sections.iter().map(|section| section.region);
    let words = sections.flat_map(|region| {
        let bytes = image
            .bytes(region.origin, region.length)
            .unwrap_or_default();
        (region.origin..).zip(bytes.windows(4))
    });
    words.filter_map(move |(address, bytes)| {
        let value = u32::from_le_bytes(bytes.try_into().ok()?);
        function_at(image, value).filter(|_| is_data(address))
    })
}
