//! Calls, returns and computed jumps.

use super::engine::Engine;
use super::loops::Schedule;
use super::state::State;
use super::{ExitKind, Obstacle, Region};
use crate::flow::{Callee, Point};
use crate::isa::{Address, Flow, Instruction, Operator, Register};
use crate::sim::Fault;
use crate::smt::Answer;
use crate::term::Term;

/// The most places that one computed jump may go.
const MOST_TARGETS: usize = 4096;

pub struct Frame {
    /// The instruction that made it.
    pub call: Address,
    pub back: Address,
    pub entry: Address,
    /// Nominally, at its first instruction.
    pub stack_pointer: Option<Address>,
    /// What r4 to lr held then.
    pub saved: Vec<Term>,
    /// Set for what a division in 64 bits calls. Its operands are too hard for the solver,
    /// so questions about its loops are asked for any operands in their ranges.
    pub alone: Option<Region>,
    /// Whether it, or a call around it, was made within a loop with a stated bound.
    pub is_in_wait: bool,
}

/// Whether a routine is one that the compiler calls for arithmetic or copying.
fn is_compilers(name: &str) -> bool {
    name.starts_with("__aeabi_")
        || name.contains("compiler_builtins::")
        || ["memcpy", "memmove", "memset", "memcmp", "bcmp"].contains(&name)
}

impl Engine<'_, '_> {
    /// Runs the routine at `entry` until it returns to `back`, and merges the states that do.
    pub fn enter(&mut self, mut state: Box<State>, callee: Callee, back: Address) -> Option<Box<State>> {
        let (entry, _) = callee;
        if self.copy_for_harness(&mut state, entry).is_some() {
            return Some(state);
        }
        if self.subject.is_panic(entry) {
            self.leave(&state, ExitKind::Panic);
            return None;
        }
        if self.frames.iter().any(|frame| frame.entry == entry)
            && matches!(self.is_possible(self.guards.term(state.guard)), Answer::Impossible)
        {
            return None;
        }
        if self.frames.len() as u32 > self.limits.depth {
            self.give_up(&state, Obstacle::Recursion { depth: self.limits.depth });
            return None;
        }
        let (subject, call) = (self.subject, self.address);
        let routine = self.routines.get(callee);
        let stack_pointer = self.stack_pointer(&state);
        let operands = [state.registers[0], state.registers[1]];
        let after_operands = Term(operands[0].max(operands[1]).0 + 1);
        let is_within_division =
            self.is_in_long_division() || self.frames.last().is_some_and(|own| own.alone.is_some());
        let alone = is_within_division.then(|| Region { entry, mark: after_operands, facts: state.facts.clone() });
        self.frames.push(Frame {
            alone,
            is_in_wait: self.is_in_wait,
            call,
            back,
            entry,
            stack_pointer,
            saved: state.registers[4..=Register::LR.index()].to_vec(),
        });
        if routine.is_unmatched {
            self.address = if routine.loops.is_empty() { entry } else { routine.test_of(0) };
            self.give_up(&state, Obstacle::UnmatchedBound);
        }
        let starts_region = self.region.is_none() && subject.image.names_at(entry).any(is_compilers);
        if starts_region {
            self.region = Some(self.regions.len() as u32);
            self.regions.push(Region { entry, mark: self.terms.mark(), facts: state.facts.clone() });
            self.region_guard = state.guard;
        }
        if self.is_timed {
            self.callees.insert(entry);
        }
        let mut returned = self.run_routine(&routine, state);
        self.is_in_wait = self.frames.pop().is_some_and(|frame| frame.is_in_wait);
        let calls = self.frames.len();
        returned.iter_mut().for_each(|state| state.laps.return_to(calls));
        self.waits.retain(|wait| wait.is_within(calls));
        let mut result = self.join(returned, back);
        self.address = call;
        if starts_region {
            self.region = None;
            result.iter_mut().for_each(|state| self.summarise_division(state, entry, operands));
        }
        result
    }

    /// Replaces the results of a division routine with the solver's own division. Its cost stays that of its paths.
    ///
    /// The range of a quotient or remainder is then plain to see, and later branches do not depend on the routine's loop.
    fn summarise_division(&mut self, state: &mut State, entry: Address, [a, b]: [Term; 2]) {
        // A name, whether it is signed, and the register of its remainder.
        const ROUTINES: [(&str, bool, Option<usize>); 4] = [
            ("__aeabi_uidiv", false, None),
            ("__aeabi_uidivmod", false, Some(1)),
            ("__aeabi_idiv", true, None),
            ("__aeabi_idivmod", true, Some(1)),
        ];
        let Some(&(_, signed, remainder_at)) =
            self.subject.image.names_at(entry).find_map(|name| ROUTINES.iter().find(|known| known.0 == name))
        else {
            return;
        };
        if self.subject.stated.contains_key(&entry) {
            return;
        }
        let terms = &mut self.terms;
        let signed = signed && [a, b].iter().any(|&operand| state.facts.range(terms, operand).signed_least < 0);
        let quotient = terms.binary(if signed { Operator::DivideSigned } else { Operator::DivideUnsigned }, a, b);
        let remainder = if signed {
            let product = terms.binary(Operator::Multiply, quotient, b);
            terms.binary(Operator::Subtract, a, product)
        } else {
            terms.binary(Operator::RemainderUnsigned, a, b)
        };
        let by_zero = terms.binary(Operator::Equal, b, Term::ZERO);
        let by_zero = if state.facts.decide(terms, by_zero) == Some(false) { Term::FALSE } else { by_zero };
        for (register, value) in [(0, quotient)].into_iter().chain(remainder_at.zip(Some(remainder))) {
            state.registers[register] = terms.select(by_zero, state.registers[register], value);
        }
    }

    pub fn call(&mut self, point: &Point, instruction: &Instruction, state: Box<State>) -> Option<(usize, Box<State>)> {
        let (back, mut returned) = (instruction.next(), Vec::new());
        let ways =
            if let Flow::Call(target) = instruction.flow { vec![(target, state)] } else { self.split_by_target(state) };
        for (target, state) in ways {
            if !self.is_timed && instruction.flow == Flow::IndirectCall && target == self.subject.marked.function {
                self.entries.push(state);
            } else {
                returned.extend(self.enter(state, (target, point.callee_twin), back));
            }
        }
        let state = self.join(returned, back)?;
        if point.next.is_none() {
            self.leave(&state, ExitKind::Fault(Fault::WildJump));
        }
        Some((point.next?, state))
    }

    /// A return, a jump through a table, or a tail call through a pointer.
    pub fn jump(&mut self, schedule: &mut Schedule<'_>, point: &Point, state: Box<State>) {
        let back = self.frames.last().map_or(0, |frame| frame.back);
        for (target, state) in self.split_by_target(state) {
            if !self.is_timed && target == self.subject.marked.function {
                // The compiler has outlined the harness's call, which then ends in a jump.
                self.entries.push(state);
            } else if target == back {
                schedule.finish(self.instructions, state);
            } else if let Some(&position) =
                point.jumps.iter().find(|&&position| schedule.routine.points[position].address == target)
            {
                self.wait(schedule, point, position, state);
            } else if self.subject.is_local_jump(point.address, target) {
                // This pass is void, and the next one will know the target.
                self.routines.targets.insert((point.address, target));
            } else if let Some(state) = self.enter(state, (target, None), back) {
                schedule.finish(self.instructions, state);
            }
        }
    }

    /// A state for each value of the target register. Inputs with any other value leave by a fault.
    fn split_by_target(&mut self, mut state: Box<State>) -> Vec<(Address, Box<State>)> {
        let target = self.temporaries[Register::TARGET.index()];
        if let Some(address) = self.terms.value(target) {
            return vec![(address, state)];
        }
        let addresses =
            self.terms.choices(target, MOST_TARGETS).unwrap_or_else(|| self.solve_for_targets(&state, target));
        self.end_edge(&mut state, self.address);
        let way = |address: Address| {
            let chosen = self.terms.with_constant(Operator::Equal, target, address);
            let mut way = self.restricted(&state, chosen)?;
            self.learn_index(&mut way, target, address);
            Some((address, way))
        };
        addresses.into_iter().filter_map(way).collect()
    }

    /// In an arm of a `match`, the value matched on is known, and the arm may index with it.
    fn learn_index(&mut self, state: &mut State, target: Term, address: Address) {
        if let Some((index, least, most)) = self.terms.indices_giving(target, address) {
            let within = self.terms.within(index, least, most);
            state.facts.assume(&self.terms, within, true);
        }
    }

    fn solve_for_targets(&mut self, state: &State, target: Term) -> Vec<Address> {
        let (mut addresses, mut elsewhere) = (Vec::new(), Term::TRUE);
        let starts_code = |engine: &Self, address: Address| {
            let own = engine.subject.image.symbol_at(engine.address);
            engine.subject.image.names_at(address).next().is_some()
                || own.is_some_and(|own| own.region.contains(address))
                || engine.frames.iter().any(|frame| frame.back == address)
        };
        loop {
            match self.sample(state, elsewhere, target) {
                Answer::Impossible => return addresses,
                Answer::Possible(address) if addresses.len() < MOST_TARGETS && starts_code(self, address) => {
                    addresses.push(address);
                    let here = self.terms.with_constant(Operator::Equal, target, address);
                    let not_here = self.terms.not(here);
                    elsewhere = self.terms.and(elsewhere, not_here);
                }
                _ => {
                    self.leave_if(state, elsewhere, ExitKind::Fault(Fault::WildJump));
                    return addresses;
                }
            }
        }
    }
}
