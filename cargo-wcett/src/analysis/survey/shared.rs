//! The memory that threads share: for each word, all that any of them ever stores there.
//!
//! Order is forgotten. So this covers every interleaving, whatever the priorities and locks.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::bytes::Lanes;
use super::objects::Kind;
use super::value::{Value, Values};
use crate::analysis::term::Range;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::states::Field;

/// A range may grow so often before loads see it leap ahead. Most copies are complete by then.
const PATIENCE: u32 = 2;
/// After growing so often it leaps past every threshold.
const MOST_LEAPS: u32 = 14;
/// A longer array of bytes is a buffer, whose values are not worth following one by one.
const LONGEST_BY_BYTES: u32 = 128;
/// Stands for all stacks, among the numbers of objects.
const STACKS: usize = usize::MAX;

/// When something last changed.
pub type Stamp = u64;

#[derive(Clone, Copy, Default)]
struct Cell {
    stored: Value,
    /// What loads give: all that is stored, and perhaps more.
    assumed: Value,
    growths: u32,
}

/// A store of `size` bytes at any of several addresses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Smear {
    /// All that it can cover.
    pub region: Region,
    /// 1 if it may be misaligned.
    pub size: u32,
}

pub struct Shared {
    /// By the address of each word. One that is absent holds what it started with.
    cells: FxHashMap<Address, Cell>,
    /// What other threads store on a thread's stack, or in the statics during start-up.
    intruding: FxHashMap<Address, Cell>,
    /// By the number of their object.
    smears: FxHashMap<usize, BTreeMap<Smear, Cell>>,
    /// Numbers that a word has been compared with.
    thresholds: FxHashMap<Address, BTreeSet<u32>>,
    /// The frames whose addresses other threads can know.
    pub frames: BTreeSet<Region>,
    /// What libraries keep to, by the address of each field.
    invariants: BTreeMap<Address, Field>,
    /// Whether code that is not in the image can write statics.
    pub is_open: bool,
    pub now: Stamp,
    changes: FxHashMap<usize, Stamp>,
    /// Nothing that was worked out before this holds any more.
    pub last_upheaval: Stamp,
}

/// The bytes that the image gives the word at `address`, unless start-up leaves them as they are.
pub fn initial(values: &mut Values<'_>, address: Address) -> Value {
    let image = values.objects.image;
    if values.objects.stack_at(address).is_some() || values.objects.is_in_future(address) {
        return Value::NONE;
    }
    let is_cleared = |lane: u32| !image.is_uninitialised(address + lane);
    let byte = |lane: u32| image.bytes(address + lane, 1).map_or(0, |bytes| bytes[0]);
    if (0..4).all(is_cleared) {
        values.constant(u32::from_le_bytes([0, 1, 2, 3].map(byte)))
    } else {
        Value::NOISE
    }
}

impl Cell {
    fn of(value: Value) -> Self {
        Self {
            stored: value,
            assumed: value,
            growths: 0,
        }
    }

    /// Whether loads now give more.
    fn add(&mut self, values: &mut Values<'_>, value: Value, thresholds: &[u32]) -> bool {
        self.stored = values.join(self.stored, value);
        let grown = values.join(self.assumed, value);
        if grown == self.assumed {
            return false;
        }
        let stops = if self.growths < MOST_LEAPS {
            thresholds
        } else {
            &[]
        };
        let leapt = values.widen_ranges(self.assumed, grown, stops);
        self.growths += u32::from(leapt != grown);
        self.assumed = if self.growths > PATIENCE {
            leapt
        } else {
            grown
        };
        true
    }
}

impl Shared {
    pub fn new(invariants: BTreeMap<Address, Field>, is_open: bool) -> Self {
        Self {
            cells: FxHashMap::default(),
            intruding: FxHashMap::default(),
            smears: FxHashMap::default(),
            thresholds: FxHashMap::default(),
            frames: BTreeSet::new(),
            invariants,
            is_open,
            now: 1,
            changes: FxHashMap::default(),
            last_upheaval: 0,
        }
    }

    /// What a change at `address` is filed under.
    pub fn key(values: &Values<'_>, address: Address) -> usize {
        values.objects.number_at(address).unwrap_or(STACKS)
    }

    /// A word may lie in several objects.
    fn keys(values: &Values<'_>, word: Address) -> impl Iterator<Item = usize> + use<> {
        let [first, last] = [word, word + 3].map(|address| values.objects.number_at(address));
        match (first.or(last), last.or(first)) {
            (Some(first), Some(last)) => first..=last,
            _ => STACKS..=STACKS,
        }
    }

    fn note_change(&mut self, keys: impl Iterator<Item = usize>) {
        self.now += 1;
        self.changes.extend(keys.map(|key| (key, self.now)));
    }

    pub fn upset(&mut self) {
        self.now += 1;
        self.last_upheaval = self.now;
    }

    /// Whether the objects with these keys are as they were at `stamp`.
    pub fn is_unchanged(&self, keys: &[usize], stamp: Stamp) -> bool {
        let is_old = |key: &usize| self.changes.get(key).is_none_or(|&change| change <= stamp);
        self.last_upheaval <= stamp && keys.iter().all(is_old)
    }

    pub fn holds_frame(&self, address: Address) -> bool {
        self.frames.iter().any(|frame| frame.contains(address))
    }

    /// Whole words are shared, since memory is kept by words.
    pub fn share(&mut self, frame: Region) {
        let origin = frame.origin & !3;
        let frame = Region::new(origin, frame.end().next_multiple_of(4) - origin);
        if !self.frames.iter().any(|known| known.hull(frame) == *known) {
            self.frames.retain(|known| frame.hull(*known) != frame);
            self.frames.insert(frame);
            self.upset();
        }
    }

    pub fn note_threshold(&mut self, address: Address, number: u32) {
        let near = [number.wrapping_sub(1), number, number.wrapping_add(1)];
        self.thresholds
            .entry(address & !3)
            .or_default()
            .extend(near);
    }

    fn first_value(&self, values: &mut Values<'_>, word: Address) -> Value {
        let value = initial(values, word);
        let is_static = values.objects.stack_at(word).is_none();
        if self.is_open && is_static {
            Value::ANY
        } else {
            value
        }
    }

    /// Gives a word the value that start-up has left in it, in place of the image's.
    pub fn replace(&mut self, values: &Values<'_>, word: Address, value: Value) {
        self.cells.insert(word, Cell::of(value));
        self.note_change(Self::keys(values, word));
    }

    /// What smears may have put in a word.
    pub fn smeared(&self, values: &mut Values<'_>, word: Address, lanes: Lanes) -> Value {
        let own = Region::new(word + lanes.offset, lanes.size);
        let mut found = Value::NONE;
        let smears = Self::keys(values, word).filter_map(|key| self.smears.get(&key));
        for (smear, cell) in smears.flatten() {
            if smear.region.overlaps(own) {
                let value = match smear.size.cmp(&lanes.size) {
                    std::cmp::Ordering::Less => values.blurred(cell.assumed, lanes.size),
                    _ => {
                        let offset = lanes.offset % smear.size;
                        values.extract(cell.assumed, Lanes { offset, ..lanes })
                    }
                };
                found = values.join(found, value);
            }
        }
        found
    }

    /// `word` with what smears may have put in it. They may have reached only some of its bytes.
    pub fn with_smears(&self, values: &mut Values<'_>, address: Address, word: Value) -> Value {
        let own = Region::new(address, 4);
        let smears = Self::keys(values, address).filter_map(|key| self.smears.get(&key));
        let is_partial = |smear: &Smear| {
            let is_coarse = smear.size == 4 || smear.region.length > LONGEST_BY_BYTES;
            let is_whole = is_coarse && smear.region.hull(own) == smear.region;
            smear.region.overlaps(own) && !is_whole
        };
        if !smears.flat_map(BTreeMap::keys).any(is_partial) {
            let smeared = self.smeared(values, address, Lanes::at(0, 4));
            return values.join(word, smeared);
        }
        let mut changed = word;
        for lanes in (0..4).map(|offset| Lanes::at(offset, 1)) {
            let smeared = self.smeared(values, address, lanes);
            let new = values.insert(changed, lanes, smeared);
            changed = values.join(changed, new);
        }
        changed
    }

    /// Notes in `reads` which objects the result depends on.
    pub fn load(&self, values: &mut Values<'_>, word: Address, reads: &mut Vec<usize>) -> Value {
        reads.extend(Self::keys(values, word));
        let own = match self.cells.get(&word) {
            Some(cell) => cell.assumed,
            None => self.first_value(values, word),
        };
        self.with_smears(values, word, own)
    }

    /// `own`, with all that may be put in its place by a smear, or on a stack by another thread.
    pub fn disturbed(
        &self,
        values: &mut Values<'_>,
        word: Address,
        own: Value,
        reads: &mut Vec<usize>,
    ) -> Value {
        reads.extend(Self::keys(values, word));
        let intruding = self.intruding.get(&word).map(|cell| cell.assumed);
        let own = values.join(own, intruding.unwrap_or_default());
        self.with_smears(values, word, own)
    }

    /// Keeps a value that was loaded from a library's field to that library's invariant.
    pub fn kept_in_range(&self, values: &mut Values<'_>, place: Region, value: Value) -> Value {
        let field = self.invariants.get(&place.origin);
        let Some(field) = field.filter(|field| field.size == place.length) else {
            return value;
        };
        let range = Range::between(field.least(), field.most());
        if field.is_external {
            return values.number(range);
        }
        let narrowed = values.narrowed(value, |own| own.meet(range));
        narrowed.unwrap_or(value)
    }

    /// `is_own`: the word lies on the stack of the thread that stores it.
    pub fn store(&mut self, values: &mut Values<'_>, word: Address, value: Value, is_own: bool) {
        let thresholds: Vec<u32> = self
            .thresholds
            .get(&word)
            .into_iter()
            .flatten()
            .copied()
            .collect();
        let first = self.first_value(values, word);
        let cell = self.cells.entry(word).or_insert(Cell::of(first));
        let mut has_grown = cell.add(values, value, &thresholds);
        if !is_own && values.objects.stack_at(word).is_some() {
            let cell = self.intruding.entry(word).or_default();
            has_grown |= cell.add(values, value, &thresholds);
        }
        if has_grown {
            tracing::debug!("{word:x} gets {}", values.show(value));
            self.note_change(Self::keys(values, word));
        }
    }

    /// Notes a store that start-up may see, though it takes the statics for its own.
    pub fn intrude(&mut self, values: &mut Values<'_>, word: Address, value: Value) {
        if self
            .intruding
            .entry(word)
            .or_default()
            .add(values, value, &[])
        {
            self.note_change(Self::keys(values, word));
        }
    }

    pub fn smear(&mut self, values: &mut Values<'_>, smear: Smear, value: Value) {
        let objects = values.objects;
        let is_reached = |&number: &usize| {
            let object = objects.all[number];
            object.kind == Kind::Static && object.region.overlaps(smear.region)
        };
        let keys: Vec<usize> = match objects.stack_at(smear.region.origin) {
            Some(_) => vec![STACKS],
            None => (0..objects.all.len()).filter(is_reached).collect(),
        };
        for key in keys {
            let smears = self.smears.entry(key).or_default();
            if smears.entry(smear).or_default().add(values, value, &[]) {
                tracing::debug!("{:x?} may get {}", smear.region, values.show(value));
                self.note_change([key].into_iter());
            }
        }
    }

    /// All that is ever stored in a word. It is no more than loads gave, and often less.
    pub fn stored(&self, values: &mut Values<'_>, word: Address) -> Value {
        let own = match self.cells.get(&word) {
            Some(cell) => cell.stored,
            None => self.first_value(values, word),
        };
        self.with_smears(values, word, own)
    }
}
