//! The unknowns of a run, and how they map to and from a concrete input.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::memory::Byte;
use crate::analysis::sim::Input;
use crate::analysis::term::{Base, Node, Range, Term, Terms, Valuation};
use crate::hardware::ir::Address;
use crate::program::entry::{Choice, STACK};
use crate::program::subject::Subject;

#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// Up to four bytes of the input buffer.
    Argument {
        offset: u32,
        size: u32,
    },
    /// A field of a writable static, or those bytes of an aligned word that lie in no field.
    Static {
        address: Address,
        size: u32,
        is_field: bool,
    },
    /// A device read, or a result of a stated routine, made if `guard` holds.
    Read {
        guard: Term,
    },
    Caller(Choice),
    /// Whether the run has a change from outside that no emulator can replay, or the value of such
    /// a change.
    Unreplayable,
    /// What no input determines, such as the flags at entry.
    Unknowable,
}

#[derive(Default)]
pub struct Variables {
    /// By variable number.
    pub origins: Vec<Origin>,
    /// Every real state satisfies these: statics have values of their types, and objects do not
    /// overlap.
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
        Self {
            input,
            later_reads,
            ..Self::default()
        }
    }

    pub fn found(valuation: Valuation) -> Self {
        Self {
            valuation,
            ..Self::default()
        }
    }

    /// Gives values to the variables that have none yet.
    pub fn catch_up(
        &mut self,
        terms: &Terms,
        variables: &Variables,
        subject: &Subject<'_>,
    ) -> &mut Valuation {
        for origin in &variables.origins[self.valuation.variables().len()..] {
            let value = match *origin {
                Origin::Argument { offset, size } => {
                    let byte = |index: usize| {
                        self.input
                            .bytes
                            .get(offset as usize + index)
                            .copied()
                            .filter(|_| index < size as usize)
                    };
                    u32::from_le_bytes(std::array::from_fn(|index| byte(index).unwrap_or(0)))
                }
                Origin::Static { address, size, .. } => {
                    let bytes =
                        [0, 1, 2, 3].map(|index| self.input.static_byte(subject, address + index));
                    u32::from_le_bytes(bytes) & Range::of_bytes(size).most
                }
                Origin::Read { guard } => {
                    let value = self
                        .input
                        .device_reads
                        .get(self.reads_made)
                        .copied()
                        .unwrap_or(self.later_reads);
                    self.reads_made += usize::from(self.valuation.satisfies(terms, guard));
                    value
                }
                Origin::Caller(choice) => {
                    let chosen = self
                        .input
                        .caller
                        .0
                        .get(&choice)
                        .or(subject.caller.0.get(&choice))
                        .copied();
                    let spare = if let Choice::Address(object) = choice {
                        subject.layout.objects[object].spare
                    } else {
                        None
                    };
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
                let range = if scalar.size <= 4 {
                    Range::between(scalar.least as u32, scalar.most as u32)
                } else {
                    Range::ANY
                };
                let size = scalar.size.min(4);
                let term = variables.add(
                    terms,
                    Origin::Argument {
                        offset: scalar.offset + start,
                        size,
                    },
                    range,
                );
                variables
                    .buffer
                    .extend((0..size).map(|lane| Byte::new(term, lane)));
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

    /// The variable of `choice`, which is made with `range` if there is none yet.
    pub fn for_choice(&mut self, terms: &mut Terms, choice: Choice, range: Range) -> Term {
        let term = self
            .choice(choice)
            .unwrap_or_else(|| self.add(terms, Origin::Caller(choice), range));
        self.choices.insert(choice, term);
        term
    }

    /// Notes that pointers into `object` are derived from `base`.
    pub fn add_base(&mut self, object: usize, base: Base) {
        assert_eq!(
            base,
            self.objects.len(),
            "bases are numbered in the order in which they are declared"
        );
        self.bases.insert(object, base);
        self.objects.push(object);
    }

    /// A byte of the input buffer.
    pub fn argument_byte(&self, offset: u32) -> Option<Byte> {
        self.buffer.get(offset as usize).copied()
    }

    pub fn object_of(&self, base: Base) -> usize {
        self.objects[base]
    }

    /// The object that a pointer must be derived from to reach a nominal address. `None` for a
    /// plain address.
    pub fn base_at(&self, subject: &Subject<'_>, address: Address) -> Option<Base> {
        let object = if subject.stack.contains(address) {
            STACK
        } else {
            subject.layout.at_home(address)?.0
        };
        self.bases.get(&object).copied()
    }

    /// Up to four bytes of the input buffer.
    pub fn argument_word(&self, terms: &mut Terms, offset: u32, size: u32) -> Term {
        Byte::join(terms, &self.buffer[offset as usize..][..size as usize])
    }

    /// Notes which choices `roots` depend on. True if they also depend on something that no input
    /// determines.
    pub fn observe(&mut self, terms: &Terms, roots: &[Term]) -> bool {
        let mut has_unknowable = false;
        for term in terms.cone(roots, |_| false) {
            let Node::Variable(number) = terms.node(term) else {
                continue;
            };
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
        let mut input = Input::blank(subject);
        for (origin, &term) in self.origins.iter().zip(&terms.variables) {
            let value = valuation.value(terms, term);
            match *origin {
                Origin::Argument { offset, size } => input.bytes[offset as usize..]
                    [..size as usize]
                    .copy_from_slice(&value.to_le_bytes()[..size as usize]),
                Origin::Static {
                    address,
                    size,
                    is_field,
                } => {
                    let is_own = |&(address, _): &(Address, u8)| {
                        subject.is_free_static(address)
                            && subject.states.fields.at(address).is_some() == is_field
                    };
                    let bytes = (address..address + size).zip(value.to_le_bytes());
                    input.statics.extend(bytes.filter(is_own));
                }
                Origin::Read { guard } => input
                    .device_reads
                    .extend(valuation.satisfies(terms, guard).then_some(value)),
                Origin::Caller(choice) if self.observed.contains(&choice) => {
                    _ = input.caller.0.insert(choice, value)
                }
                Origin::Caller(_) | Origin::Unreplayable | Origin::Unknowable => {}
            }
        }
        input
    }
}
