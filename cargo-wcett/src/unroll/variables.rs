//! The unknowns of a run, and how they map to and from a concrete input.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::{Byte, Memory, Source};
use crate::entry::{Choice, Holder, MARGIN, STACK};
use crate::image::StaticRule;
use crate::isa::{Address, Operator};
use crate::sim::{Input, Subject};
use crate::term::{Base, Node, Range, Term, Terms, Valuation};

/// No object lies at or above this: there ARM keeps the core's own registers.
const END_OF_MEMORY: Address = 0xE000_0000;

#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// Up to four bytes of the input buffer.
    Argument {
        offset: u32,
        size: u32,
    },
    /// An aligned word of writable statics.
    Static {
        address: Address,
    },
    /// A device read, or a result of a stated routine, made if `guard` holds.
    Read {
        guard: Term,
    },
    Caller(Choice),
    /// Whether the run has a change from outside that no emulator can replay, or the value of such a change.
    Unreplayable,
    /// What no input determines, such as the flags at entry.
    Unknowable,
}

#[derive(Default)]
pub struct Variables {
    /// By variable number.
    pub origins: Vec<Origin>,
    /// Every real state satisfies these: statics have values of their types, and objects do not overlap.
    pub axioms: Vec<Term>,
    /// The caller's choices that any branch turns on. Known once unrolling has ended.
    pub observed: BTreeSet<Choice>,
    pub is_unreplayable: Option<Term>,
    /// Nominally. Known once the function has been called.
    pub entry_stack_pointer: Option<Address>,
    choices: FxHashMap<Choice, Term>,
    /// The object of each base.
    objects: Vec<usize>,
    bases: FxHashMap<usize, Base>,
    buffer: Vec<Byte>,
    statics: FxHashMap<Address, Term>,
    constrained: FxHashSet<Address>,
    neighbours: FxHashMap<Address, Byte>,
}

/// A valuation that follows an input as variables come into being.
#[derive(Clone, Default)]
pub struct Witness {
    pub valuation: Valuation,
    input: Input,
    reads_made: usize,
    /// What devices give once the input's list is used up.
    later_reads: u32,
}

impl Witness {
    pub fn new(input: Input, later_reads: u32) -> Self {
        Self { input, later_reads, ..Self::default() }
    }

    pub fn found(valuation: Valuation) -> Self {
        Self { valuation, ..Self::default() }
    }

    /// Gives values to the variables that have none yet.
    pub fn catch_up(&mut self, terms: &Terms, variables: &Variables, subject: &Subject<'_>) -> &mut Valuation {
        for origin in &variables.origins[self.valuation.variables().len()..] {
            let value = match *origin {
                Origin::Argument { offset, size } => {
                    let byte = |index: usize| {
                        self.input.bytes.get(offset as usize + index).copied().filter(|_| index < size as usize)
                    };
                    u32::from_le_bytes(std::array::from_fn(|index| byte(index).unwrap_or(0)))
                }
                Origin::Static { address } => {
                    u32::from_le_bytes([0, 1, 2, 3].map(|index| subject.static_byte(&self.input, address + index)))
                }
                Origin::Read { guard } => {
                    let value = self.input.device_reads.get(self.reads_made).copied().unwrap_or(self.later_reads);
                    self.reads_made += usize::from(self.valuation.satisfies(terms, guard));
                    value
                }
                Origin::Caller(choice) => {
                    let chosen = self.input.caller.0.get(&choice).or(subject.caller.0.get(&choice)).copied();
                    let spare =
                        if let Choice::Address(object) = choice { subject.layout.objects[object].spare } else { None };
                    chosen.or(spare).unwrap_or(0)
                }
                Origin::Unreplayable | Origin::Unknowable => 0,
            };
            self.valuation.push(terms, value);
        }
        &mut self.valuation
    }
}

impl Variables {
    /// One variable for each word of each number in the input buffer.
    pub fn new(terms: &mut Terms, subject: &Subject<'_>) -> Self {
        let mut variables = Self::default();
        for scalar in subject.marked.shape().scalars() {
            for start in (0..scalar.size).step_by(4) {
                let range =
                    if scalar.size <= 4 { Range::between(scalar.least as u32, scalar.most as u32) } else { Range::ANY };
                let size = scalar.size.min(4);
                let term = variables.add(terms, Origin::Argument { offset: scalar.offset + start, size }, range);
                variables.buffer.extend((0..size).map(|lane| Byte::new(term, lane)));
            }
        }
        variables
    }

    pub fn add(&mut self, terms: &mut Terms, origin: Origin, range: Range) -> Term {
        self.origins.push(origin);
        terms.variable(range)
    }

    pub fn choice(&self, choice: Choice) -> Option<Term> {
        self.choices.get(&choice).copied()
    }

    pub fn object_of(&self, base: Base) -> usize {
        self.objects[base]
    }

    /// The object that a pointer must be derived from to reach a nominal address. `None` for a plain address.
    pub fn base_at(&self, subject: &Subject<'_>, address: Address) -> Option<Base> {
        let object = if subject.stack.contains(address) { STACK } else { subject.layout.at_home(address)?.0 };
        self.bases.get(&object).copied()
    }

    /// Up to four bytes of the input buffer.
    pub fn argument_word(&self, terms: &mut Terms, offset: u32, size: u32) -> Term {
        Byte::join(terms, &self.buffer[offset as usize..][..size as usize])
    }

    /// Notes which choices `roots` depend on. True if they also depend on something that no input determines.
    pub fn observe(&mut self, terms: &Terms, roots: &[Term]) -> bool {
        let mut has_unknowable = false;
        for term in terms.cone(roots, |_| false) {
            let Node::Variable(number) = terms.node(term) else { continue };
            match self.origins[number as usize] {
                Origin::Caller(choice) => _ = self.observed.insert(choice),
                Origin::Unknowable => has_unknowable = true,
                _ => {}
            }
        }
        has_unknowable
    }

    pub fn valuation(&self, terms: &Terms, subject: &Subject<'_>, input: &Input) -> Valuation {
        let mut witness = Witness::new(input.clone(), 0);
        witness.catch_up(terms, self, subject);
        witness.valuation
    }

    pub fn input(&self, terms: &Terms, subject: &Subject<'_>, valuation: &mut Valuation) -> Input {
        let mut input = subject.blank_input();
        for (origin, &term) in self.origins.iter().zip(&terms.variables) {
            let value = valuation.value(terms, term);
            match *origin {
                Origin::Argument { offset, size } => input.bytes[offset as usize..][..size as usize]
                    .copy_from_slice(&value.to_le_bytes()[..size as usize]),
                Origin::Static { address } => input.statics.extend(
                    (address..).zip(value.to_le_bytes()).filter(|&(address, _)| subject.is_free_static(address)),
                ),
                Origin::Read { guard } => input.device_reads.extend(valuation.satisfies(terms, guard).then_some(value)),
                Origin::Caller(choice) if self.observed.contains(&choice) => _ = input.caller.0.insert(choice, value),
                Origin::Caller(_) | Origin::Unreplayable | Origin::Unknowable => {}
            }
        }
        input
    }
}

/// Memory as it is before anything is stored in it.
pub struct Initial<'a, 's> {
    pub terms: &'a mut Terms,
    pub variables: &'a mut Variables,
    pub subject: &'a Subject<'s>,
}

impl Source for Initial<'_, '_> {
    fn terms(&mut self) -> &mut Terms {
        self.terms
    }

    fn byte(&mut self, address: Address) -> Byte {
        let subject = self.subject;
        if let Some(top) = self.variables.entry_stack_pointer.filter(|_| subject.stack.contains(address)) {
            let word = self.choice(Choice::Stale(STACK, (address & !3).wrapping_sub(top) as i32));
            return Byte::new(word, address & 3);
        }
        if let Some((_, reach)) = subject.layout.at_home(address) {
            let is_own = (reach.origin + MARGIN..reach.end() - MARGIN).contains(&address);
            return if is_own { Byte::ZERO } else { self.neighbour(address) };
        }
        if subject.choices.contains(address) {
            return Byte::new(self.listed((address - subject.choices.origin) as usize / 4), address & 3);
        }
        if subject.arguments.contains(address) || subject.stack.contains(address) {
            return self
                .variables
                .buffer
                .get(address.wrapping_sub(subject.arguments.origin) as usize)
                .copied()
                .unwrap_or(Byte::ZERO);
        }
        if !subject.is_free_static(address) {
            return Byte::new(self.terms.constant(subject.static_byte(&Input::default(), address).into()), 0);
        }
        let word = address & !3;
        if !self.variables.statics.contains_key(&word) {
            let term = self.variables.add(self.terms, Origin::Static { address: word }, Range::ANY);
            self.variables.statics.insert(word, term);
        }
        if let Some((start, rules)) = subject.image.static_rules(address)
            && self.variables.constrained.insert(start)
        {
            let axiom = self.all_hold(rules, &Memory::default());
            self.variables.axioms.push(axiom);
        }
        Byte::new(self.variables.statics[&word], address & 3)
    }

    fn unknowable(&mut self) -> Byte {
        Byte::new(self.variables.add(self.terms, Origin::Unknowable, Range::between(0, 0xFF)), 0)
    }
}

impl Initial<'_, '_> {
    fn variable_for(&mut self, choice: Choice, range: Range) -> Term {
        let known = self.variables.choice(choice);
        let term = known.unwrap_or_else(|| self.variables.add(self.terms, Origin::Caller(choice), range));
        self.variables.choices.insert(choice, term);
        term
    }

    /// The variable of any choice but an address.
    pub fn choice(&mut self, choice: Choice) -> Term {
        self.variable_for(choice, Range::between(0, choice.most()))
    }

    /// The variable for an object's address: any that its alignment allows, with the low bits that are pinned.
    pub fn address(&mut self, index: usize, home: Address) -> Term {
        let (subject, choice) = (self.subject, Choice::Address(index));
        if let Some(known) = self.variables.choice(choice) {
            return known;
        }
        let object = &subject.layout.objects[index];
        let pinned = subject.pinned_bits.get(&index).map_or(0, |bits| (1 << bits) - 1);
        let certain = subject.caller.0.get(&choice).map_or(0, |address| address & pinned);
        let known_bits = Range { possible: !(pinned | (object.alignment - 1)) | certain, certain, ..Range::ANY };
        let least = object.alignment + if index == STACK { home - subject.stack.origin } else { 0 };
        let most = (END_OF_MEMORY - object.size).max(subject.stack.end());
        let term = self.variable_for(choice, Range::between(least, most).meet(known_bits));
        self.variables.bases.insert(index, self.terms.declare_base(term, home));
        self.variables.objects.push(index);
        term
    }

    pub fn unreplayable(&mut self) -> Term {
        let known = self.variables.is_unreplayable;
        let flag = known.unwrap_or_else(|| self.variables.add(self.terms, Origin::Unreplayable, Range::between(0, 1)));
        *self.variables.is_unreplayable.insert(flag)
    }

    /// The word of the harness's list of choices for a site.
    fn listed(&mut self, wanted: usize) -> Term {
        let objects = &self.subject.layout.objects;
        match objects.iter().position(|object| matches!(object.holder, Holder::Listed { site, .. } if site == wanted)) {
            Some(index) => self.address(index, objects[index].home),
            None => self.choice(Choice::Borrow(wanted)),
        }
    }

    /// A byte of whatever lies beside an object.
    fn neighbour(&mut self, address: Address) -> Byte {
        let known = self.variables.neighbours.get(&address).copied();
        let byte = known.unwrap_or_else(|| self.unknowable());
        self.variables.neighbours.insert(address, byte);
        byte
    }

    pub fn all_hold(&mut self, rules: &[StaticRule], memory: &Memory) -> Term {
        rules.iter().fold(Term::TRUE, |all, rule| {
            let holds = self.holds(rule, memory);
            self.terms.and(all, holds)
        })
    }

    fn holds(&mut self, rule: &StaticRule, memory: &Memory) -> Term {
        let (address, size, variants) = match rule {
            StaticRule::AtMost { address, size, most } => {
                let value = memory.load(self, *address, *size);
                return self.terms.within(value, 0, *most);
            }
            StaticRule::Outside { address, least, most } => {
                let value = memory.load(self, *address, 4);
                let inside = self.terms.within(value, *least, *most);
                return self.terms.not(inside);
            }
            StaticRule::Pointer { .. } => return Term::TRUE,
            StaticRule::Choice { address, size, variants } => (*address, *size, variants),
        };
        let (low, high) =
            (memory.load(self, address, size.min(4)), memory.load(self, address + 4, size.saturating_sub(4)));
        let untagged = variants
            .iter()
            .find(|(tag, _)| tag.is_none())
            .map_or(Term::FALSE, |(_, rules)| self.all_hold(rules, memory));
        variants.iter().filter_map(|(tag, rules)| Some(((*tag)?, rules))).fold(untagged, |others, (tag, rules)| {
            let [low, high] = [(low, tag as u32), (high, (tag >> 32) as u32)]
                .map(|(half, value)| self.terms.with_constant(Operator::Equal, half, value));
            let (chosen, own) = (self.terms.and(low, high), self.all_hold(rules, memory));
            self.terms.select(chosen, own, others)
        })
    }
}
