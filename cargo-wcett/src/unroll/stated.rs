//! What users state: loop bounds, and the costs of routines.
//!
//! Both stand for something outside the code. A wait ends because an interrupt changes a flag, and a routine may
//! write its result. No emulator can replay that, so such changes are made only for inputs that are `unreplayable`:
//! the bound covers them, and no counterexample uses them.

use std::collections::BTreeSet;

use super::access::Stepper;
use super::engine::Engine;
use super::loops::Schedule;
use super::memory::Memory;
use super::state::{Guard, State};
use super::variables::Origin;
use super::{ExitKind, Obstacle};
use crate::flow::{Mark, Point, Raised, Scope, Step};
use crate::image::StaticRule;
use crate::isa::{Access, Address, Domain, InstructionSet, Operator, Register};
use crate::sim::{Returns, Subject};
use crate::term::{Range, Term};

/// The first and the last byte of an access.
pub type Stretch = (Address, Address);

/// What a loop with a stated bound reads, which may be what it waits for.
pub struct Wait {
    scope: Scope,
    /// In this iteration, and in the last.
    reads: BTreeSet<Stretch>,
    earlier_reads: BTreeSet<Stretch>,
    /// What may change in each iteration.
    awaited: BTreeSet<Stretch>,
    /// The state when the last iteration started.
    last: Option<(Guard, [Term; Register::ARCHITECTURAL], Memory)>,
}

impl Wait {
    fn new(scope: Scope) -> Self {
        let (reads, earlier_reads, awaited) = Default::default();
        Self { scope, reads, earlier_reads, awaited, last: None }
    }

    pub fn is_within(&self, calls: usize) -> bool {
        self.scope.calls <= calls
    }
}

impl Engine<'_, '_> {
    /// False if no input keeps to the stated bound past this mark.
    pub fn pass_mark(&mut self, mark: Mark, state: &mut State) -> bool {
        let scope = mark.scope(self.frames.len());
        self.reliance.loop_bounds.insert(mark.bound);
        let terms = &mut self.terms;
        let counts =
            state.laps.pass(mark, scope.calls, Term::ZERO, |count| terms.with_constant(Operator::Add, count, 1));
        let repeats = self.subject.loop_bounds[mark.bound].repeats;
        for Raised { count, is_sure } in counts {
            let mut is_within = self.terms.within(count, 0, repeats.saturating_add(1));
            if !is_sure && is_within != Term::TRUE {
                let is_unreplayable = self.initial().unreplayable();
                is_within = self.terms.or(is_within, is_unreplayable);
            }
            if is_within != Term::TRUE {
                let is_past = self.terms.not(is_within);
                self.leave_if(state, is_past, ExitKind::Excluded);
                if !self.restrict(state, is_within) {
                    return false;
                }
            }
        }
        if mark.step == Step::Enter {
            self.waits.retain(|wait| !scope.ends(wait.scope));
            self.waits.push(Wait::new(scope));
            return true;
        }
        matches!(mark.step, Step::Guess(_)) || self.let_time_pass(scope, repeats, state)
    }

    /// Whether something outside the function may write here while it runs.
    fn is_shared(&self, address: Address) -> bool {
        let layout = &self.subject.layout;
        let object = layout.at_home(address).map(|(index, _)| &layout.objects[index]);
        self.subject.is_free_static(address) || object.is_some_and(|object| object.is_shared && !object.is_constant)
    }

    /// A retry compares two reads within one iteration. So what is shared may change before each, unless interrupts are off.
    pub fn read_while_waiting(&mut self, state: &mut State, stretch @ (first, last): Stretch) {
        self.waits.iter_mut().for_each(|wait| _ = wait.reads.insert(stretch));
        let is_masked = state.registers[Register::PRIMASK.index()] == Term::TRUE;
        if self.is_in_wait && self.is_timed && !is_masked && self.is_shared(first) {
            self.change_unreplayably(state, first..last + 1);
            self.keep_valid(state, first);
        }
    }

    /// The user says that the loop can go round again. If it reads only memory, that memory must be able to change.
    fn let_time_pass(&mut self, scope: Scope, repeats: u32, state: &mut State) -> bool {
        let known = self.waits.iter().rposition(|wait| wait.scope.ends(scope));
        let mut wait = known.map_or_else(|| Wait::new(scope), |index| self.waits.remove(index));
        // An iteration that gives no input a way out, or that changes nothing, can only be waiting.
        let is_stuck = wait.last.as_ref().is_some_and(|(guard, ..)| *guard == state.guard);
        let is_idle = is_stuck
            && wait
                .last
                .as_ref()
                .is_some_and(|(_, registers, memory)| *registers == state.registers && *memory == state.memory);
        let was_waiting = wait.awaited.iter().any(|&(first, _)| self.is_shared(first));
        let is_awaited = |stretch: &&Stretch| {
            let is_read_again = is_stuck && wait.earlier_reads.contains(stretch) || repeats <= 1;
            let is_callers = self.subject.layout.at_home(stretch.0).is_some();
            self.is_shared(stretch.0)
                || is_callers && is_read_again
                || is_idle && self.subject.stack.contains(stretch.0)
        };
        let newly_awaited: Vec<Stretch> = wait.reads.iter().filter(is_awaited).copied().collect();
        wait.awaited.extend(newly_awaited);
        let mut changed = wait.awaited.clone();
        if !was_waiting && changed.iter().any(|&(first, _)| self.is_shared(first)) {
            // The handler that ends the wait may change other statics too, which the function has already used.
            changed.extend(self.touched.iter().filter(|(first, _)| self.is_shared(*first)));
        }
        for &(first, last) in &changed {
            self.change_unreplayably(state, first..last + 1);
        }
        let is_possible = changed.iter().all(|&(first, _)| self.keep_valid(state, first));
        wait.earlier_reads = std::mem::take(&mut wait.reads);
        wait.last = Some((state.guard, state.registers, state.memory.clone()));
        self.waits.push(wait);
        is_possible
    }

    /// Gives bytes any values, for the inputs that are not replayable.
    pub fn change_unreplayably(&mut self, state: &mut State, bytes: std::ops::Range<Address>) {
        let is_unreplayable = self.initial().unreplayable();
        let mut address = bytes.start;
        while address < bytes.end {
            let size = (bytes.end - address).min(4 - address % 4);
            let range = Range::between(0, u32::MAX >> (32 - 8 * size));
            let new = self.variables.add(&mut self.terms, Origin::Unreplayable, range);
            let old = state.memory.load(&mut self.initial(), address, size);
            // Only the oldest value matters to the other inputs, and only the newest to these.
            let old = self.terms.under(old, is_unreplayable, false);
            let value = self.terms.select(is_unreplayable, new, old);
            self.write(state, address, size, value);
            address += size;
        }
    }

    /// Whoever changes a static leaves a value of its type in it. False if no input is left.
    pub fn keep_valid(&mut self, state: &mut State, address: Address) -> bool {
        let rules = self.subject.image.static_rules(address).filter(|_| self.subject.is_free_static(address));
        let Some((_, rules)) = rules.filter(|(_, rules)| !rules.is_empty()) else { return true };
        let is_valid = self.initial().all_hold(rules, &state.memory);
        let is_unreplayable = self.initial().unreplayable();
        let holds = self.terms.select(is_unreplayable, is_valid, Term::TRUE);
        self.restrict(state, holds)
    }

    pub fn run_stated(&mut self, schedule: &mut Schedule<'_>, point: &Point, mut state: Box<State>) {
        let stated = &self.subject.stated[&point.address];
        if stated.is_merged {
            self.address = point.address;
            return self.give_up(&state, Obstacle::MergedRoutine);
        }
        self.reliance.stated_routines.insert(point.address);
        state.edge.visit(point.address, 2);
        state.edge.charge(stated.cost);
        let slot = state.registers[0];
        for register in Subject::result_registers(self.subject.platform) {
            state.registers[register.index()] = self.read_device(&mut state, 4);
        }
        match &stated.returns {
            Returns::Nothing => {}
            Returns::Narrow { bits, is_signed } => {
                let raised = self.terms.with_constant(Operator::ShiftLeft, state.registers[0], 32 - bits);
                let lower = if *is_signed { Operator::ShiftRightSigned } else { Operator::ShiftRight };
                state.registers[0] = self.terms.with_constant(lower, raised, 32 - bits);
            }
            Returns::PerhapsInMemory(size) => {
                self.perhaps_write_result(&mut state, slot, *size);
                self.perhaps_return_doubles(&mut state);
            }
            Returns::InMemory(size, ty) => {
                let rules = ty.as_ref().map_or_else(Vec::new, |ty| StaticRule::of(ty, 0));
                if !self.write_result(&mut state, slot, *size, &rules) {
                    return;
                }
            }
        }
        self.temporaries[Register::TARGET.index()] =
            self.terms.with_constant(Operator::And, state.registers[Register::LR.index()], !1);
        self.jump(schedule, point, state);
    }

    /// Writes any value that `rules` allow at `slot`. False if no input is left.
    fn write_result(&mut self, state: &mut State, slot: Term, size: u32, rules: &[StaticRule]) -> bool {
        let mut result = Memory::default();
        for offset in (0..size).step_by(4) {
            result.store(offset, 4, self.read_device(state, 4));
        }
        let is_valid = self.initial().all_hold(rules, &result);
        let edge = state.edge.clone();
        let is_written = (0..size).all(|offset| {
            let byte = result.load(&mut self.initial(), offset, 1);
            let address = self.terms.with_constant(Operator::Add, slot, offset);
            Stepper { engine: self, state }.store(Access { size: 1, alignment_mask: 0 }, address, byte).is_ok()
        });
        // The stated cost covers the stores.
        state.edge = super::Edge { condition: state.edge.condition, ..edge };
        is_written && self.restrict(state, is_valid)
    }

    /// C returns up to four doubles in registers, and a replay sets only the first two.
    fn perhaps_return_doubles(&mut self, state: &mut State) {
        if self.subject.platform.core.set != InstructionSet::Armv7emFloat {
            return;
        }
        let is_unreplayable = self.initial().unreplayable();
        for register in (4..8).map(Register::float) {
            let new = self.variables.add(&mut self.terms, Origin::Unreplayable, Range::ANY);
            state.registers[register.index()] =
                self.terms.select(is_unreplayable, new, state.registers[register.index()]);
        }
    }

    /// Without a signature, all that r0 may point to may be a result.
    fn perhaps_write_result(&mut self, state: &mut State, slot: Term, size: Option<u32>) {
        let nominal = self.terms.nominal(slot);
        let starts = match self.terms.choices(nominal, 16) {
            Some(starts) => starts,
            None => vec![state.facts.range(&self.terms, nominal).least],
        };
        for start in starts {
            let Some(end) = self.end_of_object(state, start) else { continue };
            let is_exact = state.facts.range(&self.terms, nominal).single().is_some();
            let end = size.filter(|_| is_exact).map_or(end, |size| end.min(start + size));
            self.change_unreplayably(state, start..end);
            self.reliance.routines_without_signature.insert(self.frames.last().map_or(0, |frame| frame.entry));
        }
    }

    /// The end of the writable object or of the locals that `start` lies in.
    fn end_of_object(&mut self, state: &State, start: Address) -> Option<Address> {
        let subject = self.subject;
        if let Some((index, _)) = subject.layout.at_home(start) {
            let object = Some(&subject.layout.objects[index]).filter(|object| !object.is_constant)?;
            return Some(object.home + object.size);
        }
        if !subject.stack.contains(start) {
            return subject
                .image
                .symbol_at(start)
                .filter(|_| subject.is_free_static(start))
                .map(|own| own.region.end());
        }
        let frame = self.frames.iter().rev().find(|frame| frame.stack_pointer.is_some_and(|top| top > start))?;
        let is_saved =
            |&address: &Address| state.memory.stored_word(address).is_some_and(|word| frame.saved.contains(&word));
        let top = frame.stack_pointer?;
        Some(
            (1..)
                .map(|count| top - 4 * count)
                .take_while(|&address| address > start)
                .take_while(is_saved)
                .last()
                .unwrap_or(top),
        )
    }
}
