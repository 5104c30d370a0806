//! The unknowns of a run, and how they map to and from a concrete input.

use rustc_hash::{FxHashMap, FxHashSet};

use super::memory::{Byte, Source};
use crate::image::StaticRule;
use crate::isa::{Address, Operator};
use crate::sim::{Input, Subject};
use crate::term::{Range, Term, Terms, Valuation};

#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// Up to four bytes of the input buffer.
    Argument { offset: u32, size: u32 },
    /// An aligned word of writable statics.
    Static { address: Address },
    /// A device read, or a result of a stated routine, made if `guard` holds.
    Read { guard: Term },
}

#[derive(Default)]
pub struct Variables {
    /// By variable number.
    pub origins: Vec<Origin>,
    /// The types of the statics read so far allow only values that satisfy these.
    pub axioms: Vec<Term>,
    buffer: Vec<Byte>,
    statics: FxHashMap<Address, Term>,
    constrained: FxHashSet<Address>,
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

    pub fn valuation(&self, terms: &Terms, subject: &Subject<'_>, input: &Input) -> Valuation {
        let mut witness = Witness::new(input.clone(), 0);
        witness.catch_up(terms, self, subject);
        witness.valuation
    }

    pub fn input(&self, terms: &Terms, subject: &Subject<'_>, valuation: &mut Valuation) -> Input {
        let mut input = Input { bytes: vec![0; subject.marked.input_size as usize], ..Input::default() };
        for (origin, &term) in self.origins.iter().zip(&terms.variables) {
            let value = valuation.value(terms, term);
            match *origin {
                Origin::Argument { offset, size } => input.bytes[offset as usize..][..size as usize]
                    .copy_from_slice(&value.to_le_bytes()[..size as usize]),
                Origin::Static { address } => input.statics.extend(
                    (address..).zip(value.to_le_bytes()).filter(|&(address, _)| subject.is_free_static(address)),
                ),
                Origin::Read { guard } => input.device_reads.extend(valuation.satisfies(terms, guard).then_some(value)),
            }
        }
        input
    }
}

/// Memory as it is before the harness runs.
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
            let axiom = self.all_hold(rules);
            self.variables.axioms.push(axiom);
        }
        Byte::new(self.variables.statics[&word], address & 3)
    }
}

impl Initial<'_, '_> {
    fn read(&mut self, address: Address, size: u32) -> Term {
        let bytes: Vec<Byte> = (address..address + size).map(|address| self.byte(address)).collect();
        Byte::join(self.terms, &bytes)
    }

    fn all_hold(&mut self, rules: &[StaticRule]) -> Term {
        rules.iter().fold(Term::TRUE, |all, rule| {
            let holds = self.holds(rule);
            self.terms.and(all, holds)
        })
    }

    fn holds(&mut self, rule: &StaticRule) -> Term {
        let (address, size, variants) = match rule {
            StaticRule::AtMost { address, size, most } => {
                let value = self.read(*address, *size);
                return self.terms.within(value, 0, *most);
            }
            StaticRule::Outside { address, least, most } => {
                let value = self.read(*address, 4);
                let inside = self.terms.within(value, *least, *most);
                return self.terms.not(inside);
            }
            StaticRule::Pointer { .. } => return Term::TRUE,
            StaticRule::Choice { address, size, variants } => (*address, *size, variants),
        };
        let (low, high) = (self.read(address, size.min(4)), self.read(address + 4, size.saturating_sub(4)));
        let untagged =
            variants.iter().find(|(tag, _)| tag.is_none()).map_or(Term::FALSE, |(_, rules)| self.all_hold(rules));
        variants.iter().filter_map(|(tag, rules)| Some(((*tag)?, rules))).fold(untagged, |others, (tag, rules)| {
            let [low, high] = [(low, tag as u32), (high, (tag >> 32) as u32)]
                .map(|(half, value)| self.terms.with_constant(Operator::Equal, half, value));
            let (chosen, own) = (self.terms.and(low, high), self.all_hold(rules));
            self.terms.select(chosen, own, others)
        })
    }
}
