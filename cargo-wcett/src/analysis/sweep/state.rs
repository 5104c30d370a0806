//! Registers and memory along one path, with the places that each word was computed from.

use rustc_hash::FxHashMap;

use super::effects::Effects;
use super::known::Known;
use super::place::{Held, Place, Reads, SPARE_STACKS};
use super::symbols::{Sources, Symbols, SymbolsMark};
use super::value::{Symbol, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Operator};
use crate::program::subject::Subject;

#[derive(Clone, Copy, Default)]
struct Slot {
    held: Held,
    /// The stretch in which it was written. `held.sources` means nothing in any other.
    stretch: u32,
    size: u8,
}

#[derive(Clone, Copy)]
pub struct Mark {
    pub symbols: SymbolsMark,
    slot_changes: usize,
    cell_changes: usize,
}

pub struct State<'s> {
    pub symbols: Symbols<'s>,
    pub reads: Reads,
    /// Of the innermost call that is walked apart from its caller, on any of its paths.
    pub effects: Effects,
    /// The work of going through cells one by one, for accesses that span several.
    pub steps: u64,
    slots: Vec<Slot>,
    /// By their first addresses. No two overlap.
    cells: FxHashMap<Address, Slot>,
    slot_changes: Vec<(u16, Slot)>,
    cell_changes: Vec<(Address, Option<Slot>)>,
    /// For each slot, the last of `marks` since which it has changed.
    changed_after: Vec<u64>,
    marks: u64,
    /// The slots that the present instruction has written, as they were.
    overwritten: Vec<(u16, Slot)>,
    /// Gives the cell that an address lies in before anything is stored there.
    first_cell: fn(&mut Symbols<'_>, Address) -> (Address, u8, Value),
}

impl<'s> State<'s> {
    pub fn new(
        subject: &'s Subject<'s>,
        first_cell: fn(&mut Symbols<'_>, Address) -> (Address, u8, Value),
    ) -> Self {
        let count = Place::FIRST_OBJECT + subject.layout.objects.len() + SPARE_STACKS;
        Self {
            symbols: Symbols::new(subject),
            reads: Reads::default(),
            effects: Effects::default(),
            steps: 0,
            slots: vec![Slot::default(); count],
            cells: FxHashMap::default(),
            slot_changes: Vec::new(),
            cell_changes: Vec::new(),
            changed_after: vec![0; count],
            marks: 1,
            overwritten: Vec::new(),
            first_cell,
        }
    }

    #[inline]
    fn tracked(&mut self, place: Place, slot: Slot) -> Held {
        let sources = match slot.stretch == self.symbols.stretch.number {
            true => slot.held.sources,
            false => {
                let count = self.reads.places.len();
                let source = self.reads.source(place);
                let value = slot.held.value;
                let is_old = value.symbol < self.symbols.stretch.first;
                if self.reads.places.len() > count
                    && value.is_symbolic()
                    && !value.drifts()
                    && is_old
                {
                    self.reads.firsts.push((place, value));
                }
                source
            }
        };
        self.folded(Held {
            sources,
            ..slot.held
        })
    }

    #[inline]
    fn folded(&mut self, held: Held) -> Held {
        if !held.value.is_symbolic() {
            return held;
        }
        self.computed(held.sources, |symbols| symbols.folded(held.value))
    }

    /// A word that is computed from others, which have `sources`.
    #[inline]
    pub fn computed(
        &mut self,
        sources: Sources,
        compute: impl FnOnce(&mut Symbols<'s>) -> Value,
    ) -> Held {
        self.symbols.consulted = sources;
        let value = compute(&mut self.symbols);
        Held {
            value,
            sources: self.symbols.consulted,
        }
    }

    #[inline]
    pub fn get(&mut self, place: Place) -> Held {
        match place {
            Place::Slot(index) => self.tracked(place, self.slots[usize::from(index)]),
            Place::Memory(address, size) => self.load(address, size),
        }
    }

    /// What a place holds, without counting as a read if it is one whole cell.
    #[inline]
    pub fn peek(&mut self, place: Place) -> Value {
        match self.whole(place) {
            Some(slot) => self.symbols.folded(slot.held.value),
            None => self.get(place).value,
        }
    }

    #[inline]
    fn whole(&self, place: Place) -> Option<&Slot> {
        match place {
            Place::Slot(index) => Some(&self.slots[usize::from(index)]),
            Place::Memory(address, size) => self.cells.get(&address).filter(|own| own.size == size),
        }
    }

    /// Whether a slot was given a symbol, even if that has only one value left.
    #[inline]
    pub fn is_symbolic(&self, place: Place) -> bool {
        self.whole(place)
            .is_some_and(|slot| slot.held.value.is_symbolic())
    }

    /// The symbol in a place that this stretch has left alone.
    #[inline]
    pub fn untouched(&self, place: Place) -> Option<Symbol> {
        let slot = self.whole(place)?;
        (slot.stretch != self.symbols.stretch.number).then_some(slot.held.value.symbol)
    }

    #[inline]
    pub fn set(&mut self, place: Place, held: Held) {
        match place {
            Place::Slot(index) => self.effects.note_slot(index),
            Place::Memory(address, size) => self.effects.note_store(address, size),
        }
        self.restate(place, held);
    }

    /// As `set`, where the program itself writes nothing.
    #[inline]
    fn restate(&mut self, place: Place, held: Held) {
        let index = match place {
            Place::Slot(index) => index,
            Place::Memory(address, size) => return self.store(address, size, held),
        };
        let slot = &mut self.slots[usize::from(index)];
        if std::mem::replace(&mut self.changed_after[usize::from(index)], self.marks) != self.marks
        {
            self.slot_changes.push((index, *slot));
        }
        self.overwritten.push((index, *slot));
        slot.held = held;
        slot.stretch = self.symbols.stretch.number;
    }

    /// Sets a place to another unknown for the same word, which stays the one that was compared.
    pub fn replace(&mut self, place: Place, old: Held, new: Held) {
        self.symbols.inherit(new.value, &[old.value]);
        self.restate(place, new);
        for compared in Place::COMPARED {
            if old.value.is_symbolic() && self.peek(compared) == old.value {
                let sources = self.get(compared).sources | old.sources | new.sources;
                self.set(compared, Held { sources, ..new });
            }
        }
    }

    #[inline]
    pub fn start_instruction(&mut self) {
        self.overwritten.clear();
    }

    /// Gives the registers the values that they had before the present instruction.
    pub fn take_back_instruction(&mut self) {
        while let Some((index, slot)) = self.overwritten.pop() {
            self.slots[usize::from(index)] = slot;
        }
    }

    fn put(&mut self, address: Address, cell: Option<Slot>) {
        let old = match cell {
            Some(cell) => self.cells.insert(address, cell),
            None => self.cells.remove(&address),
        };
        self.cell_changes.push((address, old));
    }

    fn put_new(&mut self, address: Address, size: u8, held: Held) {
        let stretch = self.symbols.stretch.number;
        self.put(
            address,
            Some(Slot {
                held,
                stretch,
                size,
            }),
        );
    }

    fn existing_cell(&self, address: Address) -> Option<(Address, Slot)> {
        (0..4).find_map(|lane: u8| {
            let start = address.wrapping_sub(lane.into());
            let cell = self.cells.get(&start).filter(|own| own.size > lane)?;
            Some((start, *cell))
        })
    }

    /// The cell that `address` lies in, and its size. It is made if there is none.
    pub fn cell(&mut self, address: Address) -> (Address, u8, Held) {
        let (start, cell) = self.existing_cell(address).unwrap_or_else(|| {
            self.symbols.consulted = 0;
            let (mut start, mut size, mut value) = (self.first_cell)(&mut self.symbols, address);
            if (start..start + u32::from(size)).any(|own| self.existing_cell(own).is_some()) {
                (start, size) = (address, 1);
                value = self.symbols.free(Known::of(Range::of_bytes(1)));
            }
            // It has been there all along, so it belongs to no stretch.
            let cell = Slot {
                held: value.into(),
                stretch: u32::MAX,
                size,
            };
            self.put(start, Some(cell));
            (start, cell)
        });
        (
            start,
            cell.size,
            self.tracked(Place::Memory(start, cell.size), cell),
        )
    }

    /// `count` bytes of a word, from `lane` on.
    pub fn bytes_of(&mut self, word: Held, lane: u32, count: u32) -> Held {
        let mask = u32::MAX >> (32 - 8 * count);
        self.computed(word.sources, |symbols| {
            symbols.part(word.value, -8 * lane as i32, mask)
        })
    }

    fn load(&mut self, address: Address, size: u8) -> Held {
        let place = Place::Memory(address, size);
        if let Some(&cell) = self.whole(place) {
            return self.tracked(place, cell);
        }
        let mut whole = Held::default();
        let mut done = 0;
        while done < u32::from(size) {
            let (start, own_size, cell) = self.cell(address + done);
            let lane = address + done - start;
            let count = (u32::from(own_size) - lane).min(u32::from(size) - done);
            let piece = self.bytes_of(cell, lane, count);
            whole = self.computed(whole.sources | piece.sources, |symbols| {
                let bits = Value::number(8 * done);
                let raised = symbols.apply(Operator::ShiftLeft, piece.value, bits, Value::ZERO);
                symbols.apply(Operator::Or, whole.value, raised, Value::ZERO)
            });
            done += count;
            self.steps += 1;
        }
        whole
    }

    fn store(&mut self, address: Address, size: u8, held: Held) {
        let held = if size < 4 {
            self.bytes_of(held, 0, size.into())
        } else {
            held
        };
        if size == 4 && held.value.is_symbolic() && held.value.as_symbol().is_none() {
            self.symbols.get_mut(held.value.symbol).is_spilled = true;
        }
        if self.whole(Place::Memory(address, size)).is_none() {
            self.clear(address..address + u32::from(size));
        }
        self.put_new(address, size, held);
    }

    /// Takes away the cells that meet `bytes`, and keeps what they hold beyond those.
    fn clear(&mut self, bytes: std::ops::Range<Address>) {
        for address in bytes.clone() {
            let Some((start, cell)) = self.existing_cell(address) else {
                continue;
            };
            self.put(start, None);
            for kept in (start..start + u32::from(cell.size)).filter(|own| !bytes.contains(own)) {
                let word = self.tracked(Place::Memory(start, cell.size), cell);
                let byte = self.bytes_of(word, kept - start, 1);
                self.put_new(kept, 1, byte);
            }
        }
    }

    /// For each of `size` bytes, the cell that starts there and its size.
    pub fn take(&mut self, address: Address, size: u32) -> Vec<Option<(Held, u8)>> {
        let mut taken = Vec::new();
        while let left @ 1.. = size - taken.len() as u32 {
            let at = address + taken.len() as u32;
            let (start, own, _) = self.cell(at);
            let own = if start == at && u32::from(own) <= left {
                own
            } else {
                1
            };
            taken.push(Some((self.load(at, own), own)));
            taken.extend((1..own).map(|_| None));
        }
        taken
    }

    /// Stores what `take` has given.
    pub fn put_all(&mut self, address: Address, cells: &[Option<(Held, u8)>]) {
        for (at, cell) in (address..).zip(cells) {
            if let Some((held, size)) = *cell {
                self.set(Place::Memory(at, size), held);
            }
        }
    }

    /// Has the memory in `bytes` be as if nothing had been stored in it.
    pub fn forget(&mut self, bytes: std::ops::Range<Address>) {
        self.effects.note_all(bytes.clone());
        self.steps += self.cells.len() as u64 / effort::LOOKS_IN_A_STEP;
        let cells = self.cells.keys().copied();
        let inside: Vec<Address> = cells.filter(|own| bytes.contains(own)).collect();
        self.steps += inside.len() as u64;
        inside.into_iter().for_each(|own| self.put(own, None));
        // Going through a table takes as long as it has ever been.
        self.cells.shrink_to(2 * self.cells.len());
    }

    /// The same for those cells alone that may hold anything.
    pub fn forget_unknown(&mut self, bytes: std::ops::Range<Address>) {
        for address in bytes {
            let is_unknown = self.cells.get(&address).is_some_and(|cell| {
                let symbol = cell.held.value.as_symbol();
                let any = Known::of(Range::of_bytes(cell.size.into()));
                symbol.is_some_and(|own| any.is_within(&self.symbols.get(own).known))
            });
            if is_unknown {
                self.put(address, None);
            }
        }
        self.cells.shrink_to_fit();
    }

    /// The places whose words move with `object`.
    pub fn places_with_drift(&mut self, object: usize) -> Vec<Place> {
        self.steps += self.cells.len() as u64 / effort::LOOKS_IN_A_STEP;
        let slots = (0..).map(Place::Slot).zip(&self.slots);
        let cells = self.cells.iter();
        let cells = cells.map(|(&at, cell)| (Place::Memory(at, cell.size), cell));
        let moves = |slot: &Slot| slot.held.value.drift.parts().any(|(own, _)| own == object);
        let found = slots.chain(cells).filter(|(_, slot)| moves(slot));
        found.map(|(place, _)| place).collect()
    }

    /// Whether a register holds something of `symbol`.
    pub fn is_in_register(&self, symbol: Symbol) -> bool {
        self.slots
            .iter()
            .any(|slot| slot.held.value.symbol == symbol)
    }

    /// Before `symbol` is forgotten. A cursor that it has moved may have been stored, and keeps what
    /// is known of it, under another symbol.
    pub fn part_spills_from(&mut self, symbol: Symbol) {
        if !self.symbols.get(symbol).is_spilled {
            return;
        }
        let recent = self.cell_changes.iter().rev().take(effort::RECENT_STORES);
        let places: Vec<Place> = recent.map(|&(at, _)| Place::Memory(at, 4)).collect();
        let mut heir = None;
        for place in places {
            let value = self.whole(place).map(|slot| slot.held.value);
            if value.is_none_or(|own| own.symbol != symbol || own.as_symbol().is_some()) {
                continue;
            }
            let held = self.get(place);
            let parted = self.computed(held.sources, |symbols| {
                let known = *symbols.known(symbol);
                let heir = *heir.get_or_insert_with(|| symbols.free(known));
                let moved = held.value.fixed_part().plus(heir, held.value.scale);
                moved.expect("one has a symbol, and the other a drift")
            });
            self.replace(place, held, parted);
        }
    }

    /// Brings all that has been written since `mark` up to date, while its definitions still hold.
    pub fn settle(&mut self, mark: Mark) {
        let slots = self.slot_changes[mark.slot_changes..].iter();
        let slots = slots.map(|&(index, _)| &self.slots[usize::from(index)]);
        let cells = self.cell_changes[mark.cell_changes..].iter();
        let cells = cells.filter_map(|(address, _)| self.cells.get(address));
        for slot in slots
            .chain(cells)
            .filter(|slot| slot.held.value.is_symbolic())
        {
            self.symbols.refreshed(slot.held.value.symbol);
        }
    }

    pub fn mark(&mut self) -> Mark {
        self.marks += 1;
        Mark {
            symbols: self.symbols.mark(),
            slot_changes: self.slot_changes.len(),
            cell_changes: self.cell_changes.len(),
        }
    }

    pub fn go_back(&mut self, mark: Mark) {
        self.marks += 1;
        self.symbols.go_back(mark.symbols);
        for (index, slot) in self.slot_changes.drain(mark.slot_changes..).rev() {
            self.slots[usize::from(index)] = slot;
        }
        for (address, old) in self.cell_changes.drain(mark.cell_changes..).rev() {
            match old {
                Some(cell) => self.cells.insert(address, cell),
                None => self.cells.remove(&address),
            };
        }
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        self.symbols.size()
            + size_of_val(&self.slot_changes[..])
            + size_of_val(&self.cell_changes[..])
    }
}
