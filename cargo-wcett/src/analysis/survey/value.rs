//! Sets of words, each of which remembers the object that it was derived from.
//!
//! Sets are interned, so a state is cheap to copy and to compare, and each operation is done once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::objects::Objects;
use crate::analysis::term::Range;
use crate::hardware::ir::Operator;
use crate::hardware::platform::Region;
use crate::program::states::NULL_PAGE;

/// More numbers than these are kept as their range. A state machine has about as many states.
pub const MOST_NUMBERS: usize = 12;
/// The same for pointers into one object, such as to the tasks in an arena.
const MOST_POINTERS: usize = 32;
/// The most parts of a result that is kept whole, as the targets of a jump table must be.
pub const MOST_IN_TABLE: usize = 1024;
/// The compiler may start a pointer so far before its object, to step before each access. On
/// ARMv6-M, it also reaches statics that it has merged from as far.
const FARTHEST_BIAS: u32 = 128;
/// A result below this is a test of a pointer's alignment, and no pointer itself.
pub const LEAST_POINTER: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Source {
    Number,
    /// Bytes that were not stored as this word, or that a store may only have reached because its
    /// address was not known well. No pointer is made of them.
    Noise,
    /// Derived from a pointer into this memory.
    Object(Region),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    pub source: Source,
    pub range: Range,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Value(u32);

/// A word, or half of one, whose own halves were stored apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Halves {
    /// Of each half.
    pub size: u32,
    pub values: [Value; 2],
}

/// Any of its parts, or any two values of its halves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub parts: Rc<[Part]>,
    pub halves: Option<Halves>,
}

pub struct Values<'a> {
    pub objects: &'a Objects<'a>,
    /// How many parts have been put in order.
    pub work: Cell<u64>,
    /// The ends of the objects near which a made-up address lies. It may mean the next object.
    ambiguous: RefCell<FxHashSet<u32>>,
    nodes: Vec<Node>,
    interned: FxHashMap<Node, Value>,
    constants: FxHashMap<u32, Value>,
    joins: FxHashMap<[Value; 2], Value>,
    pub results: FxHashMap<(Operator, [Value; 3]), Value>,
}

impl Value {
    /// Of memory that holds no value. It can be moved, and is any number to all else.
    pub const NONE: Self = Self(0);
    pub const ANY: Self = Self(1);
    pub const NOISE: Self = Self(2);
}

impl Part {
    pub fn number(range: Range) -> Self {
        Self {
            source: Source::Number,
            range,
        }
    }

    pub fn object(self) -> Option<Region> {
        match self.source {
            Source::Object(region) => Some(region),
            _ => None,
        }
    }

    /// Whether a number is known so well that it may be the address of a device.
    pub fn may_be_address(self) -> bool {
        self.range.least >= NULL_PAGE && self.range.least >> 28 == self.range.most >> 28
    }

    /// Whether a number is known so badly that it tells of no address.
    pub fn is_wild(self) -> bool {
        self.object().is_none() && self.range.single().is_none() && !self.may_be_address()
    }

    /// Parts of one group are merged when there are too many. Devices stay apart from small
    /// numbers.
    fn group(self) -> (Source, u32) {
        match self.source {
            Source::Number => (self.source, self.range.least >> 28),
            _ => (self.source, 0),
        }
    }

    fn covers(self, other: Self) -> bool {
        let has_source = match (self.source, other.source) {
            (Source::Object(own), Source::Object(theirs)) => own.hull(theirs) == own,
            (own, theirs) => own == theirs,
        };
        has_source && self.range.hull(other.range) == self.range
    }
}

impl<'a> Values<'a> {
    pub fn new(objects: &'a Objects<'a>) -> Self {
        let mut values = Self {
            objects,
            work: Cell::new(0),
            ambiguous: RefCell::default(),
            nodes: Vec::new(),
            interned: FxHashMap::default(),
            constants: FxHashMap::default(),
            joins: FxHashMap::default(),
            results: FxHashMap::default(),
        };
        values.intern(Node::default());
        for source in [Source::Number, Source::Noise] {
            let range = Range::ANY;
            values.of([Part { source, range }]);
        }
        values
    }

    pub fn intern(&mut self, node: Node) -> Value {
        if let Some(&known) = self.interned.get(&node) {
            return known;
        }
        let value = Value(self.nodes.len() as u32);
        self.nodes.push(node.clone());
        self.interned.insert(node, value);
        value
    }

    pub fn node(&self, value: Value) -> &Node {
        &self.nodes[value.0 as usize]
    }

    pub fn of(&mut self, parts: impl IntoIterator<Item = Part>) -> Value {
        let parts = self.tidied(parts.into_iter().collect(), false).into();
        self.intern(Node {
            parts,
            halves: None,
        })
    }

    /// The same without merging any two numbers.
    pub fn table(&mut self, parts: Vec<Part>) -> Value {
        let parts = self.tidied(parts, true).into();
        self.intern(Node {
            parts,
            halves: None,
        })
    }

    /// A number as the code makes it up, which may be an address.
    pub fn exact_part(&self, number: u32) -> Part {
        let object = self.objects.pointed_to(number);
        if let Some(object) = object.filter(|object| object.end() - number <= FARTHEST_BIAS) {
            self.ambiguous.borrow_mut().insert(object.end());
        }
        Part {
            source: object.map_or(Source::Number, Source::Object),
            range: Range::exactly(number),
        }
    }

    pub fn constant(&mut self, number: u32) -> Value {
        if let Some(&known) = self.constants.get(&number) {
            return known;
        }
        let value = self.of([self.exact_part(number)]);
        self.constants.insert(number, value);
        value
    }

    pub fn number(&mut self, range: Range) -> Value {
        self.of([Part::number(range)])
    }

    pub fn pointer(&mut self, address: u32, object: Region) -> Value {
        self.of([Part {
            source: Source::Object(object),
            range: Range::exactly(address),
        }])
    }

    /// For the log.
    pub fn show(&self, value: Value) -> String {
        let show = |part: &Part| {
            let Range { least, most, .. } = part.range;
            let range = if least == most {
                format!("{least:x}")
            } else {
                format!("{least:x}..={most:x}")
            };
            match part.source {
                Source::Number => range,
                Source::Noise => format!("noise {range}"),
                Source::Object(object) => {
                    format!("{range} in {:x}+{}", object.origin, object.length)
                }
            }
        };
        let Node { parts, halves } = self.node(value);
        let halves = halves.map(|halves| {
            format!(
                "[{}]",
                halves.values.map(|half| self.show(half)).join(" : ")
            )
        });
        parts
            .iter()
            .map(show)
            .chain(halves)
            .collect::<Vec<String>>()
            .join(" | ")
    }

    /// Its one number, if it has only one.
    pub fn single(&self, value: Value) -> Option<u32> {
        let Node { parts, halves } = self.node(value);
        let first = parts.first()?.range;
        let is_alone = halves.is_none() && parts.iter().all(|part| part.range == first);
        first.single().filter(|_| is_alone)
    }

    /// Parts that hold all its values. Never empty.
    pub fn parts(&self, value: Value) -> Rc<[Part]> {
        let node = self.node(value);
        match node.halves {
            None if node.parts.is_empty() => self.node(Value::ANY).parts.clone(),
            None => node.parts.clone(),
            Some(halves) => [&node.parts[..], &self.joined(halves)].concat().into(),
        }
    }

    pub fn range(&self, value: Value) -> Range {
        let parts = self.parts(value);
        let ranges = parts.iter().map(|part| part.range);
        ranges.reduce(Range::hull).expect("a value has a part")
    }

    /// The whole that two halves make. A pointer may have been copied byte by byte.
    fn joined(&self, Halves { size, values }: Halves) -> Vec<Part> {
        let zero = Range::exactly(0);
        let [low, high] = values.map(|half| self.range(half).meet(Range::of_bytes(size)));
        let raised = Range::of(Operator::ShiftLeft, high, Range::exactly(8 * size), zero);
        let range = Range::of(Operator::Or, raised, low, zero);
        let halves = values.map(|half| self.parts(half)).concat();
        let objects = halves.iter().filter(|part| part.object().is_some());
        let sources = objects.map(|part| part.source).chain([Source::Noise]);
        match range.single() {
            Some(number) => vec![self.exact_part(number)],
            None => sources.map(|source| Part { source, range }).collect(),
        }
    }

    /// Whether a value may be the address of anything but an instruction.
    pub fn has_data_pointer(&self, value: Value) -> bool {
        let mut objects = self
            .node(value)
            .parts
            .iter()
            .filter_map(|part| part.object());
        objects.any(|object| !self.objects.is_instruction(object.origin))
    }

    /// Whether a pointer lies past the static that it is sure to be derived from.
    pub fn has_overrun(&self, part: Part) -> bool {
        part.object().is_some_and(|object| {
            let is_sure = !self.ambiguous.borrow().contains(&object.end());
            part.range.least >= object.end() && self.objects.is_static(object.origin) && is_sure
        })
    }

    /// A pointer that is about to lose its exact value keeps the object that it has come to lie in.
    /// The compiler may have started it from a neighbour's address, or from its own object's end.
    pub fn settled(&self, part: Part) -> Part {
        let (Some(object), Some(address)) = (part.object(), part.range.single()) else {
            return part;
        };
        if (object.origin..=object.end()).contains(&address) || self.has_overrun(part) {
            return part;
        }
        let reached = match self.objects.stack_at(address) {
            Some(stack) if !stack.contains(object.origin) => None,
            Some(_) if address < object.origin => Some(Region::new(address, 0)),
            Some(stack) => Some(Region::new(address, stack.end() - address)),
            None => self.objects.at(address).and_then(|other| {
                let own = self.objects.at(object.origin)?;
                (own.kind == other.kind).then_some(other.region)
            }),
        };
        let source = Source::Object(reached.map_or(object, |other| object.hull(other)));
        Part { source, ..part }
    }

    /// One part for all of a group.
    pub fn merged(&self, group: &[Part]) -> Part {
        let merge = |a: Part, b: Part| {
            let objects = a.object().zip(b.object());
            Part {
                source: objects.map_or(a.source, |(a, b)| Source::Object(a.hull(b))),
                range: a.range.hull(b.range),
            }
        };
        let settled = group.iter().map(|&part| self.settled(part));
        settled.reduce(merge).expect("a group has a part")
    }

    /// In order, with no part that another covers, and with few in each group.
    fn tidied(&self, mut parts: Vec<Part>, is_table: bool) -> Vec<Part> {
        parts.retain(|part| !part.range.is_empty());
        if parts.len() <= 1 {
            return parts;
        }
        self.work.set(self.work.get() + parts.len() as u64);
        let order = |part: &Part| (part.group(), part.range.least, part.range.most);
        parts.sort_by_key(order);
        parts.dedup();
        let mut kept = Vec::new();
        for group in parts.chunk_by(|a, b| a.group() == b.group()) {
            let (exact, wide): (Vec<Part>, Vec<Part>) =
                group.iter().partition(|part| part.range.single().is_some());
            let wide = (!wide.is_empty()).then(|| self.merged(&wide));
            let is_apart = |part: &&Part| wide.is_none_or(|wide| !wide.covers(**part));
            let most = match group[0].source {
                _ if is_table => MOST_IN_TABLE,
                Source::Object(_) => MOST_POINTERS,
                _ => MOST_NUMBERS,
            };
            if exact.iter().filter(is_apart).count() > most {
                kept.push(self.merged(group));
            } else {
                kept.extend(exact.iter().filter(is_apart).chain(&wide));
            }
        }
        let wide: Vec<Part> = kept
            .iter()
            .copied()
            .filter(|part| part.range.single().is_none())
            .collect();
        kept.retain(|part| !wide.iter().any(|wide| wide != part && wide.covers(*part)));
        kept.sort_by_key(order);
        kept.dedup();
        kept
    }

    pub fn join(&mut self, a: Value, b: Value) -> Value {
        if a == b || b == Value::NONE {
            return a;
        }
        if a == Value::NONE {
            return b;
        }
        if let Some(&known) = self.joins.get(&[a, b]) {
            return known;
        }
        let [one, other] = [a, b].map(|value| self.node(value).clone());
        let mut parts = [one.parts, other.parts].concat();
        let halves = match (one.halves, other.halves) {
            (Some(one), Some(other)) if one.size == other.size => Some(Halves {
                values: [0, 1].map(|half| self.join(one.values[half], other.values[half])),
                ..one
            }),
            (Some(one), Some(other)) => {
                let [narrow, wide] =
                    std::cmp::min_by_key([one, other], [other, one], |[first, _]| first.size);
                parts.extend(self.joined(narrow));
                Some(wide)
            }
            (one, other) => one.or(other),
        };
        let parts = self.tidied(parts, false).into();
        let value = self.intern(Node { parts, halves });
        self.joins.insert([a, b], value);
        value
    }

    /// What is left of `value` once `narrow` has seen each range. `None` if nothing is.
    pub fn narrowed(&mut self, value: Value, narrow: impl Fn(Range) -> Range) -> Option<Value> {
        let parts = self.parts(value);
        let narrow = |part: &Part| Part {
            range: narrow(part.range),
            ..*part
        };
        let left: Vec<Part> = parts.iter().map(narrow).collect();
        if *left == *parts {
            return Some(value);
        }
        Some(self.table(left)).filter(|&left| left != Value::NONE)
    }

    /// A pointer that the program keeps goes no further than its object's end.
    pub fn within_objects(&mut self, value: Value) -> Value {
        let Node { parts, halves } = self.node(value).clone();
        let cut = |part: &Part| match part.object() {
            Some(object) if object.contains(part.range.least) || self.has_overrun(*part) => Part {
                range: part.range.meet(Range::between(object.origin, object.end())),
                ..*part
            },
            _ => *part,
        };
        let parts = parts
            .iter()
            .map(cut)
            .filter(|part| !part.range.is_empty())
            .collect();
        self.intern(Node { parts, halves })
    }

    /// A value that covers `new`, and that leaps ahead wherever that has outgrown `old`. A range
    /// stops at the first of `thresholds` that is far enough, and a pointer at its object's end.
    pub fn widen(&mut self, old: Value, new: Value, thresholds: &[u32]) -> Value {
        self.leap(old, new, thresholds, false)
    }

    /// The same for what was a range already. A set of numbers can only grow a few times.
    pub fn widen_ranges(&mut self, old: Value, new: Value, thresholds: &[u32]) -> Value {
        self.leap(old, new, thresholds, true)
    }

    fn leap(&mut self, old: Value, new: Value, thresholds: &[u32], spares_sets: bool) -> Value {
        if old == new {
            return new;
        }
        let [old, new] = [old, new].map(|value| self.node(value).clone());
        let mut parts = Vec::new();
        for group in new.parts.chunk_by(|a, b| a.group() == b.group()) {
            let is_of_group = |part: &Part| part.group() == group[0].group();
            let before: Vec<Part> = old.parts.iter().copied().filter(is_of_group).collect();
            let is_spared = spares_sets && before.iter().all(|part| part.range.single().is_some());
            if before.is_empty() || before == group || is_spared {
                parts.extend(group);
                continue;
            }
            let [before, after] = [&before[..], group].map(|parts| self.merged(parts));
            let ends = after.object().map(|object| [object.origin, object.end()]);
            let stops = [thresholds, ends.as_slice().as_flattened()].concat();
            let range = after.range.widened(before.range, &stops);
            parts.push(Part { range, ..after });
        }
        let halves = match (old.halves, new.halves) {
            (Some(old), Some(new)) if old.size == new.size => {
                let values = [0, 1].map(|half| {
                    let wide =
                        self.leap(old.values[half], new.values[half], thresholds, spares_sets);
                    self.truncated(wide, new.size)
                });
                Some(Halves { values, ..new })
            }
            (_, halves) => halves,
        };
        let parts = self.tidied(parts, false).into();
        self.intern(Node { parts, halves })
    }

    /// Without any number that `size` bytes cannot hold.
    fn truncated(&mut self, value: Value, size: u32) -> Value {
        let Node { parts, halves } = self.node(value).clone();
        let fit = |part: &Part| Part {
            range: part.range.meet(Range::of_bytes(size)),
            ..*part
        };
        let parts = self.tidied(parts.iter().map(fit).collect(), false).into();
        self.intern(Node { parts, halves })
    }
}
