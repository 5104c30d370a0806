//! The unknowns of one path: what is known of each, how it was computed, and how to go back.
//!
//! A definition holds only until the path is next cut. From then on the symbol is just a range.

use rustc_hash::FxHashMap;

use super::definition::Definition;
use super::known::Known;
use super::tables::{Function, Tables};
use super::value::{Symbol, Value};
use crate::analysis::term::{Range, Terms};
use crate::hardware::ir::{Address, Operator};
use crate::program::subject::Subject;

/// A bit for each of the places that a path has read since it was last cut.
pub type Sources = u64;

/// The most operations that are run for each value of a byte.
const MOST_WEIGHT: u8 = 24;

/// A test of a pointer against a smaller number is one for null, or for a niche.
const LEAST_ADDRESS: u32 = 16;
/// These bits of an address, as an alignment or a tag has them, do not tell what it lies in.
const PLACELESS_BITS: u32 = 0xFFFF;

/// What an unknown is to the program. It guides the sweep, and proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    /// Of a slice.
    Length,
    /// One of many numbers in a buffer, with the greatest value that it started with.
    Element(u32),
}

#[derive(Clone, Copy)]
pub struct Unknown {
    pub known: Known,
    pub definition: Definition,
    pub role: Role,
    /// The small unknown that it is a function of, if there is just one, and in how many steps.
    pub leaf: Symbol,
    weight: u8,
    /// Whether it tells something of where an object lies, beyond its alignment.
    pub locates: bool,
    /// Whether it comes from a word that was widened. Splitting on it would undo that.
    pub is_widened: bool,
    /// Whether a whole word of memory may hold a sum with it.
    pub is_spilled: bool,
    /// What `known` rests on, if it was learnt in this stretch of the path.
    why: Sources,
    stretch: u32,
    /// When its definition was last evaluated.
    pub checked: u64,
}

/// The part of a path from one cut to the next.
#[derive(Clone, Copy, Default)]
pub struct Stretch {
    pub number: u32,
    /// Older symbols have no definitions.
    pub first: Symbol,
}

#[derive(Clone, Copy)]
pub struct SymbolsMark {
    count: usize,
    changes: usize,
    relations: usize,
    stretch: Stretch,
}

struct Change {
    symbol: Symbol,
    known: Known,
    why: Sources,
    stretch: u32,
}

pub struct Symbols<'s> {
    pub subject: &'s Subject<'s>,
    all: Vec<Unknown>,
    changes: Vec<Change>,
    /// May name symbols that are gone, or that have become others.
    defined: FxHashMap<Definition, Symbol>,
    /// The comparisons of two unknowns whose outcomes the path has chosen.
    pub relations: Vec<Symbol>,
    /// Whether a slice's length stays a symbol when it has only one value left.
    pub keeps_lengths: bool,
    pub stretch: Stretch,
    /// Advances whenever something is learnt or taken back.
    pub time: u64,
    /// All that the present operation has rested on so far.
    pub consulted: Sources,
    /// For each object: its home, and the addresses that it can have.
    pub objects: Vec<(Address, Range)>,
    pub tables: Tables<'s>,
    /// Kept for the next use, since making one takes long.
    pub terms: Option<Terms>,
    /// Whether an order between unknowns follows from chains of comparisons. It needs a path that
    /// is never cut.
    pub follows_orders: bool,
    /// Whether a test is tried on the least values of what it tests.
    pub tries_values: bool,
}

impl<'s> Symbols<'s> {
    /// Once `defined` has so many entries, it is emptied at the next cut. It then fits a cache.
    const MOST_DEFINED: usize = 1 << 12;

    pub fn new(subject: &'s Subject<'s>) -> Self {
        let mut symbols = Self {
            subject,
            all: Vec::new(),
            changes: Vec::new(),
            defined: FxHashMap::default(),
            relations: Vec::new(),
            keeps_lengths: false,
            stretch: Stretch::default(),
            time: 1,
            consulted: 0,
            objects: Vec::new(),
            tables: Tables::new(subject.image),
            terms: None,
            follows_orders: false,
            tries_values: false,
        };
        symbols.add(Known::of(Range::exactly(0)), Definition::Free);
        symbols
    }

    #[inline]
    pub fn get(&self, symbol: Symbol) -> &Unknown {
        &self.all[symbol.index()]
    }

    #[inline]
    pub fn get_mut(&mut self, symbol: Symbol) -> &mut Unknown {
        &mut self.all[symbol.index()]
    }

    /// What is known of `symbol`, as last evaluated.
    #[inline]
    pub fn known(&mut self, symbol: Symbol) -> &Known {
        let unknown = &self.all[symbol.index()];
        if unknown.stretch == self.stretch.number {
            self.consulted |= unknown.why;
        }
        &unknown.known
    }

    #[inline]
    pub fn definition(&self, symbol: Symbol) -> &Definition {
        match symbol >= self.stretch.first {
            true => &self.get(symbol).definition,
            false => &Definition::Free,
        }
    }

    /// The operands of `value`, if it is just the result of `operator`.
    pub fn operands(&mut self, value: Value, operator: Operator) -> Option<[Value; 3]> {
        let symbol = value.as_symbol()?;
        match *self.definition(symbol) {
            Definition::Apply(own, operands) if own == operator => {
                self.known(symbol);
                Some(operands)
            }
            _ => None,
        }
    }

    /// `value`, without its symbol if that has only one value left.
    #[inline]
    pub fn folded(&mut self, value: Value) -> Value {
        let unknown = self.get(value.symbol);
        match unknown.known.range.single() {
            Some(only)
                if value.is_symbolic()
                    && !(unknown.locates && only > 1)
                    && !(self.keeps_lengths && unknown.role == Role::Length) =>
            {
                self.known(value.symbol);
                value.with(only)
            }
            _ => value,
        }
    }

    pub fn free(&mut self, known: Known) -> Value {
        let symbol = self.add(known, Definition::Free);
        Value::of(symbol)
    }

    pub fn widened(&mut self, known: Known) -> Value {
        let value = self.free(known);
        self.get_mut(value.symbol).is_widened = true;
        value
    }

    /// For a word that stands for what was computed from `origins`, but has no definition.
    pub fn inherit(&mut self, value: Value, origins: &[Value]) {
        let locates = |own: &Value| own.drift != value.drift || self.get(own.symbol).locates;
        if value.is_symbolic() && origins.iter().any(locates) {
            self.get_mut(value.symbol).locates = true;
        }
    }

    pub fn add(&mut self, known: Known, definition: Definition) -> Symbol {
        let (leaf, weight) = self.leaf_of(&definition).unwrap_or_default();
        let symbol = Symbol(self.all.len() as u32);
        let mut operands = definition.operands().iter();
        self.all.push(Unknown {
            known,
            definition,
            role: Role::Plain,
            leaf,
            weight,
            locates: self.locates(&definition),
            is_widened: operands.any(|own| self.get(own.symbol).is_widened),
            is_spilled: false,
            why: self.consulted,
            stretch: self.stretch.number,
            checked: 0,
        });
        if definition != Definition::Free {
            self.defined.insert(definition, symbol);
        }
        symbol
    }

    /// The symbol that has this definition, if there is one.
    pub fn find(&self, definition: &Definition) -> Option<Symbol> {
        let symbol = *self.defined.get(definition)?;
        (symbol.index() < self.all.len() && self.definition(symbol) == definition).then_some(symbol)
    }

    fn locates(&self, definition: &Definition) -> bool {
        let is_below_all = |own: Value| own.as_number().is_some_and(|own| own < LEAST_ADDRESS);
        let is_pointer = |own: Value| {
            let home = own.drift.object().map(|object| self.objects[object].0);
            home.is_some_and(|home| home.abs_diff(own.constant) <= PLACELESS_BITS)
        };
        let shows_address = match *definition {
            Definition::Apply(Operator::Equal, [a, b, _]) if is_pointer(a) && is_below_all(b) => {
                false
            }
            Definition::Apply(
                Operator::Equal
                | Operator::LessUnsigned
                | Operator::LessSigned
                | Operator::SubtractOverflow,
                [a, b, _],
            ) => a.drift != b.drift,
            Definition::Apply(_, [a, b, _]) => a.drifts() || b.drifts(),
            Definition::Bits(field) => field.source.drifts() && field.taken() > PLACELESS_BITS,
            Definition::Free | Definition::Lookup { .. } => false,
        };
        let mut operands = definition.operands().iter();
        shows_address || operands.any(|own| self.get(own.symbol).locates)
    }

    fn leaf_of(&self, definition: &Definition) -> Option<(Symbol, u8)> {
        // It has four outcomes, so it is a leaf itself: a test of several flags narrows it exactly.
        if matches!(definition, Definition::Apply(Operator::FloatCompare, _)) {
            return None;
        }
        let mut found = None;
        let mut weight = 1;
        for operand in definition.operands() {
            if operand.drifts() {
                return None;
            }
            if !operand.is_symbolic() {
                continue;
            }
            let unknown = self.get(operand.symbol);
            let leaf = if operand.symbol >= self.stretch.first && unknown.leaf != Symbol::NONE {
                weight += unknown.weight;
                unknown.leaf
            } else {
                unknown.known.is_small().then_some(operand.symbol)?
            };
            if *found.get_or_insert(leaf) != leaf {
                return None;
            }
        }
        found.filter(|_| weight <= MOST_WEIGHT).zip(Some(weight))
    }

    fn number_of_function(&mut self, symbol: Symbol, leaf: Symbol) -> Symbol {
        if symbol == Symbol::NONE || symbol == leaf {
            return symbol.min(Tables::SAME);
        }
        let definition = self.get(symbol).definition.map(|operand| Value {
            symbol: self.number_of_function(operand.symbol, leaf),
            ..operand
        });
        self.tables.number(definition)
    }

    /// `symbol`, as a function of its leaf.
    pub fn as_function(&mut self, symbol: Symbol) -> &Function {
        self.tables.tidy();
        let number = self.number_of_function(symbol, self.get(symbol).leaf);
        self.tables.function(number)
    }

    /// Takes `known` for `symbol`, on the strength of all that has been consulted.
    pub fn set(&mut self, symbol: Symbol, known: Known) {
        self.known(symbol);
        let unknown = &mut self.all[symbol.index()];
        self.changes.push(Change {
            symbol,
            known: unknown.known,
            why: unknown.why,
            stretch: unknown.stretch,
        });
        unknown.known = known;
        unknown.why = self.consulted;
        unknown.stretch = self.stretch.number;
    }

    /// The symbols that have been narrowed since `mark`, the last first. One may come twice.
    pub fn changed_since(&self, mark: SymbolsMark) -> impl Iterator<Item = Symbol> {
        let changes = self.changes[mark.changes..].iter().rev();
        changes.map(|change| change.symbol)
    }

    /// Starts the stretch with this number.
    pub fn cut(&mut self, number: u32) {
        self.stretch = Stretch {
            number,
            first: Symbol(self.all.len() as u32),
        };
        if self.defined.len() > Self::MOST_DEFINED {
            self.defined.clear();
        }
    }

    pub fn mark(&self) -> SymbolsMark {
        SymbolsMark {
            count: self.all.len(),
            changes: self.changes.len(),
            relations: self.relations.len(),
            stretch: self.stretch,
        }
    }

    pub fn go_back(&mut self, mark: SymbolsMark) {
        for change in self.changes.drain(mark.changes..).rev() {
            let unknown = &mut self.all[change.symbol.index()];
            unknown.known = change.known;
            unknown.why = change.why;
            unknown.stretch = change.stretch;
        }
        self.all.truncate(mark.count);
        self.relations.truncate(mark.relations);
        self.stretch = mark.stretch;
        self.time += 1;
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of_val(&self.all[..]) + size_of_val(&self.changes[..])
    }
}
