//! Loops with stated bounds: counts their iterations, and lets what they wait for change.
//!
//! A wait ends because an interrupt changes a flag. No emulator can replay that, so such changes are made only for
//! inputs that are `unreplayable`: the bound covers them, and no counterexample uses them.

use std::collections::BTreeSet;

use super::ExitKind;
use super::engine::Engine;
use super::memory::Memory;
use super::state::{Guard, State};
use super::variables::Origin;
use crate::flow::{Mark, Raised, Scope, Step};
use crate::isa::{Address, Operator, Register};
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

    /// Any value of `range` for the inputs that are not replayable, and `old` for the others.
    pub fn vary_unreplayably(&mut self, old: Term, range: Range) -> Term {
        let is_unreplayable = self.initial().unreplayable();
        let new = self.variables.add(&mut self.terms, Origin::Unreplayable, range);
        // Only the oldest value matters to the other inputs, and only the newest to these.
        let old = self.terms.under(old, is_unreplayable, false);
        self.terms.select(is_unreplayable, new, old)
    }

    /// Gives bytes any values, for the inputs that are not replayable.
    pub fn change_unreplayably(&mut self, state: &mut State, bytes: std::ops::Range<Address>) {
        let mut address = bytes.start;
        while address < bytes.end {
            let size = (bytes.end - address).min(4 - address % 4);
            let old = state.memory.load(&mut self.initial(), address, size);
            let value = self.vary_unreplayably(old, Range::between(0, u32::MAX >> (32 - 8 * size)));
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
}
