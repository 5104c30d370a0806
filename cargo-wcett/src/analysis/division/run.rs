//! Runs one routine by itself on terms, as far as the heads of its loops, or once round one.

use std::collections::BTreeMap;

use crate::analysis::term::{Range, Term, Terms};
use crate::hardware::arch::{Abi, Calculation};
use crate::hardware::ir::{
    Access, Address, Direction, Domain, Flow, Instruction, Operator, Register, code_address,
};
use crate::program::flow::{ImageGraph, Routine};

/// The stack pointer at the routine's entry, and how far from it words are kept.
const TOP: Address = 0x8000_0000;
const FRAME: u32 = 1 << 10;

/// Where a word is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Spot {
    Register(u8),
    /// By its address while the routine starts with the stack at `TOP`.
    Stack(Address),
}

#[derive(Clone)]
pub struct Frame {
    /// Holds for the calls that come here.
    pub guard: Term,
    pub words: BTreeMap<Spot, Term>,
}

/// The routine does something that is not followed here.
pub struct Unfollowed;

pub struct Runner<'a> {
    pub terms: Terms,
    /// These hold of the variables.
    pub axioms: Vec<Term>,
    graph: &'a ImageGraph<'a>,
    /// What each word has held from the start.
    firsts: BTreeMap<Spot, Term>,
    frame: Frame,
    temporaries: [Term; 256],
}

impl Domain for Runner<'_> {
    type Word = Term;
    type Fault = Unfollowed;

    fn constant(&mut self, value: u32) -> Term {
        self.terms.constant(value)
    }

    fn get(&mut self, register: Register) -> Term {
        match register {
            Register::ZERO => Term::ZERO,
            _ if register.index() >= Register::ARCHITECTURAL => self.temporaries[register.index()],
            _ => self.word(Spot::Register(register.0)),
        }
    }

    fn set(&mut self, register: Register, value: Term) {
        match register.index() >= Register::ARCHITECTURAL {
            true => self.temporaries[register.index()] = value,
            false => _ = self.frame.words.insert(Spot::Register(register.0), value),
        }
    }

    /// All that matters of a remainder is that it is below its divisor, which spares the solver a
    /// divider.
    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        let terms = &mut self.terms;
        let result = terms.apply(operator, a, b, c);
        let choice = terms
            .arguments(result, Operator::Select)
            .filter(|_| operator == Operator::Subtract);
        let Some(([whole, _, is_by_zero], [_, divisor, _])) = choice
            .and_then(|own| Some((own, terms.arguments(own[1], Operator::RemainderUnsigned)?)))
        else {
            return result;
        };
        let remainder = terms.variable(Range::ANY);
        let is_below = terms.binary(Operator::LessUnsigned, remainder, divisor);
        let divides_by_zero = terms.binary(Operator::Equal, divisor, Term::ZERO);
        self.axioms.push(terms.or(is_below, divides_by_zero));
        terms.select(is_by_zero, whole, remainder)
    }

    fn load(&mut self, access: Access, address: Term) -> Result<Term, Unfollowed> {
        match self.spot(access, address, Direction::Load)? {
            Some(spot) => Ok(self.word(spot)),
            None => Ok(self.terms.variable(Range::ANY)),
        }
    }

    fn store(&mut self, access: Access, address: Term, value: Term) -> Result<(), Unfollowed> {
        let spot = self.spot(access, address, Direction::Store)?;
        self.frame.words.extend(spot.map(|spot| (spot, value)));
        Ok(())
    }
}

impl<'a> Runner<'a> {
    pub fn new(graph: &'a ImageGraph<'a>) -> Self {
        Self {
            terms: Terms::default(),
            axioms: Vec::new(),
            graph,
            firsts: BTreeMap::new(),
            frame: Frame {
                guard: Term::TRUE,
                words: BTreeMap::new(),
            },
            temporaries: [Term::ZERO; 256],
        }
    }

    pub fn abi(&self) -> &'static Abi {
        self.graph.image.architecture.abi()
    }

    /// Of any call.
    pub fn at_entry(&mut self) -> Frame {
        let stack_pointer = Spot::Register(self.abi().stack_pointer.0);
        let words = BTreeMap::from([(stack_pointer, self.terms.constant(TOP))]);
        Frame {
            guard: Term::TRUE,
            words,
        }
    }

    /// A variable for all that `spot` can hold.
    pub fn anything(&mut self, spot: Spot) -> Term {
        let is_flag = matches!(spot, Spot::Register(own) if Register(own).is_flag());
        self.terms.variable(if is_flag {
            Range::CONDITION
        } else {
            Range::ANY
        })
    }

    pub fn word_of(&mut self, frame: &Frame, spot: Spot) -> Term {
        let known = frame.words.get(&spot).or(self.firsts.get(&spot)).copied();
        known.unwrap_or_else(|| {
            let first = self.anything(spot);
            self.firsts.insert(spot, first);
            first
        })
    }

    fn word(&mut self, spot: Spot) -> Term {
        let known = self.frame.words.get(&spot).copied();
        known.unwrap_or_else(|| self.word_of(&self.frame.clone(), spot))
    }

    /// `None` for a load from elsewhere. A store elsewhere could only come after the loops, so what
    /// makes one is not followed further.
    fn spot(
        &self,
        access: Access,
        address: Term,
        direction: Direction,
    ) -> Result<Option<Spot>, Unfollowed> {
        let own = self
            .terms
            .value(address)
            .filter(|own| own.abs_diff(TOP) < FRAME);
        match own {
            Some(own) if access.size == 4 && own.is_multiple_of(4) => Ok(Some(Spot::Stack(own))),
            _ if direction == Direction::Load => Ok(None),
            _ => Err(Unfollowed),
        }
    }

    fn merged(&mut self, one: Frame, other: &Frame) -> Frame {
        let spots: Vec<Spot> = one
            .words
            .keys()
            .chain(other.words.keys())
            .copied()
            .collect();
        let mut words = BTreeMap::new();
        for spot in spots {
            let [own, theirs] = [&one, other].map(|frame| self.word_of(frame, spot));
            words.insert(spot, self.terms.select(one.guard, own, theirs));
        }
        Frame {
            guard: self.terms.or(one.guard, other.guard),
            words,
        }
    }

    fn put_aside(&mut self, waiting: &mut BTreeMap<usize, Frame>, position: usize, frame: Frame) {
        let known = waiting.remove(&position);
        let all = known.map_or(frame.clone(), |known| self.merged(frame, &known));
        waiting.insert(position, all);
    }

    /// Runs from `start` through the positions for which `goes_on` holds. Gives the frames that
    /// wait at any other, or that have gone back. One that returns waits at `usize::MAX`.
    pub fn run(
        &mut self,
        routine: &Routine,
        (start, frame): (usize, Frame),
        goes_on: &dyn Fn(usize) -> bool,
    ) -> Result<BTreeMap<usize, Frame>, Unfollowed> {
        let mut waiting = BTreeMap::from([(start, frame)]);
        let mut stopped = BTreeMap::new();
        while let Some((position, frame)) = waiting.pop_first() {
            let point = &routine.points[position];
            let instruction = point.instruction().ok_or(Unfollowed)?;
            let guard = frame.guard;
            self.frame = frame;
            let runs = self.holds(instruction.condition);
            let is_skipped = self.terms.not(runs);
            let skipped = Frame {
                guard: self.terms.and(guard, is_skipped),
                ..self.frame.clone()
            };
            self.frame.guard = self.terms.and(guard, runs);
            self.execute_whole(instruction)?;
            let onward = match instruction.flow {
                Flow::Jump(_) => Some(point.jumps[0]),
                Flow::IndirectJump => Some(usize::MAX),
                _ => point.next,
            };
            for (next, frame) in [(onward, self.frame.clone()), (point.next, skipped)] {
                let Some(next) = next.filter(|_| frame.guard != Term::FALSE) else {
                    continue;
                };
                let is_on = next > position && next != usize::MAX && goes_on(next);
                self.put_aside(if is_on { &mut waiting } else { &mut stopped }, next, frame);
            }
        }
        Ok(stopped)
    }

    fn execute_whole(&mut self, instruction: &Instruction) -> Result<(), Unfollowed> {
        instruction.ops.iter().try_for_each(|op| self.execute(op))?;
        match instruction.flow {
            Flow::Call(entry) => self.call(entry, instruction.next()),
            Flow::IndirectCall | Flow::Unknown => Err(Unfollowed),
            _ => Ok(()),
        }
    }

    /// A division of words is taken to give their quotient.
    fn call(&mut self, entry: Address, back: Address) -> Result<(), Unfollowed> {
        let image = self.graph.image;
        let abi = image.architecture.abi();
        let calculation = image
            .names_at(entry)
            .find_map(|name| image.architecture.calculation(name));
        if matches!(
            calculation,
            Some(Calculation::Division {
                words: 1,
                is_signed: false,
                ..
            })
        ) {
            let [a, b] = [0, 1].map(|index| self.get(abi.arguments[index]));
            let scratch = abi
                .general
                .iter()
                .filter(|own| !abi.preserved.contains(own));
            for &register in scratch.chain(abi.flags.iter().map(|(flag, _)| flag)) {
                let anything = self.anything(Spot::Register(register.0));
                self.set(register, anything);
            }
            let quotient = self.terms.binary(Operator::DivideUnsigned, a, b);
            self.set(abi.results[0], quotient);
            return Ok(());
        }
        let routine = self.graph.routine(entry);
        let guard = std::mem::replace(&mut self.frame.guard, Term::TRUE);
        let is_plain = routine.loops.is_empty() && routine.callees().next().is_none();
        let start = is_plain
            .then(|| (0, self.frame.clone()))
            .ok_or(Unfollowed)?;
        let returned = self.run(&routine, start, &|_| true)?.remove(&usize::MAX);
        self.frame = Frame {
            guard,
            ..returned.ok_or(Unfollowed)?
        };
        let target = self.get(Register::TARGET);
        (self.terms.value(target).map(code_address) == Some(back))
            .then_some(())
            .ok_or(Unfollowed)
    }
}
