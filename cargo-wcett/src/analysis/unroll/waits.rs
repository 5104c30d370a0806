//! Loops with stated bounds: counts their iterations, and lets what they wait for change.
//!
//! A wait ends because an interrupt changes a flag. No emulator can replay that, so such changes
//! are made only for inputs that are unreplayable: the bound covers them, and no counterexample
//! uses them.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::calls::Phase;
use super::memory::Memory;
use super::paths::Paths;
use super::result::{ExitKind, Stretch};
use super::state::{Guard, Registers, State};
use crate::analysis::term::Term;
use crate::hardware::ir::{Address, Operator};
use crate::program::flow::{Mark, Raised, Scope, Step};
use crate::program::subject::Subject;

/// The loops with stated bounds that have been entered.
#[derive(Default)]
pub struct Waits(Vec<Wait>);

/// What one of them reads, which may be what it waits for.
struct Wait {
    scope: Scope,
    /// In this iteration, and in the last.
    reads: BTreeSet<Stretch>,
    earlier_reads: BTreeSet<Stretch>,
    /// What may change in each iteration.
    awaited: BTreeSet<Stretch>,
    /// The state when the last iteration started.
    last: Option<(Guard, Registers, Memory)>,
}

/// Whether something outside the function may write here while it runs.
fn is_shared(subject: &Subject<'_>, address: Address) -> bool {
    let object = subject
        .layout
        .at_home(address)
        .map(|(index, _)| &subject.layout.objects[index]);
    subject.is_free_static(address)
        || subject.is_set_up(address)
        || object.is_some_and(|object| object.is_shared && !object.is_constant)
}

/// Has the inputs leave whose count is past a bound of `repeats`. False if there can be no others.
fn demand_count(
    paths: &mut Paths<'_>,
    state: &mut State,
    raised: Raised<Term>,
    repeats: u32,
) -> bool {
    let symbols = &mut paths.symbols;
    // A loop that goes round again so often starts one iteration more.
    let mut is_within = symbols
        .terms
        .within(raised.count, 0, repeats.saturating_add(1));
    if !raised.is_sure && is_within != Term::TRUE {
        // The count may be too high, so it limits only the runs that are shown.
        let is_unreplayable = symbols.unreplayable();
        is_within = symbols.terms.or(is_within, is_unreplayable);
    }
    is_within == Term::TRUE || paths.demand(state, is_within, ExitKind::Excluded)
}

impl Waits {
    /// False if no input keeps to the stated bound past this mark. `touched` is all of the image
    /// that has been accessed.
    pub fn pass_mark(
        &mut self,
        paths: &mut Paths<'_>,
        state: &mut State,
        mark: Mark,
        touched: &FxHashSet<Stretch>,
    ) -> bool {
        let scope = mark.scope(paths.calls.depth());
        let repeats = paths.symbols.subject.loop_bounds[mark.bound].repeats;
        let add_one = |count: Term| paths.symbols.terms.with_constant(Operator::Add, count, 1);
        let counts = state.laps.pass(mark, scope.calls, Term::ZERO, add_one);
        if !counts
            .into_iter()
            .all(|raised| demand_count(paths, state, raised, repeats))
        {
            return false;
        }
        match mark.step {
            Step::Enter => {
                self.0.retain(|wait| !scope.ends(wait.scope));
                self.0.push(Wait::new(scope));
                true
            }
            Step::Guess(_) => true,
            Step::Lap | Step::Test { .. } => {
                let known = self.0.iter().rposition(|wait| wait.scope.ends(scope));
                let mut wait = known.map_or_else(|| Wait::new(scope), |index| self.0.remove(index));
                let is_any_left = wait.let_time_pass(paths, state, repeats, touched);
                self.0.push(wait);
                is_any_left
            }
        }
    }

    /// Comes before each read of RAM. A retry compares two reads within one iteration, so what is
    /// shared may change before each, unless interrupts are off.
    pub fn before_read(&mut self, paths: &mut Paths<'_>, state: &mut State, stretch: Stretch) {
        for wait in &mut self.0 {
            wait.reads.insert(stretch);
        }
        let is_waiting = paths.calls.is_in_wait && paths.calls.phase == Phase::Function;
        let subject = paths.symbols.subject;
        let (first, last) = stretch;
        let is_masked = || {
            subject
                .abi()
                .interrupt_mask()
                .is_some_and(|mask| state.get(mask) == Term::TRUE)
        };
        if is_waiting && !is_masked() && is_shared(subject, first) {
            paths
                .symbols
                .change_unreplayably(&mut state.memory, first..last + 1);
            paths.keep_valid(state, first);
        }
    }

    /// All but the first `calls` calls have returned.
    pub fn return_to(&mut self, calls: usize) {
        self.0.retain(|wait| wait.scope.calls <= calls);
    }
}

impl Wait {
    fn new(scope: Scope) -> Self {
        Self {
            scope,
            reads: BTreeSet::new(),
            earlier_reads: BTreeSet::new(),
            awaited: BTreeSet::new(),
            last: None,
        }
    }

    fn awaits_shared(&self, subject: &Subject<'_>) -> bool {
        self.awaited
            .iter()
            .any(|&(first, _)| is_shared(subject, first))
    }

    /// Adds what the last iteration read to what is awaited, if the loop may be waiting for it.
    fn note_awaited(&mut self, subject: &Subject<'_>, state: &State, repeats: u32) {
        // An iteration that gives no input a way out, or that changes nothing, can only be waiting.
        let stuck = self
            .last
            .as_ref()
            .filter(|(guard, ..)| *guard == state.guard);
        let is_idle = stuck.is_some_and(|(_, registers, memory)| {
            *registers == state.registers && *memory == state.memory
        });
        for &stretch in &self.reads {
            let (first, _) = stretch;
            let was_read_before = stuck.is_some() && self.earlier_reads.contains(&stretch);
            // With one repeat there is no time to see whether it is read again.
            let is_read_again = was_read_before || repeats <= 1;
            let is_polled_referent = is_read_again && subject.layout.at_home(first).is_some();
            let is_polled_local = is_idle && subject.stack.contains(first);
            if is_shared(subject, first) || is_polled_referent || is_polled_local {
                self.awaited.insert(stretch);
            }
        }
    }

    /// The user says that the loop can go round again. If it reads only memory, that memory must be
    /// able to change. False if no input is left.
    fn let_time_pass(
        &mut self,
        paths: &mut Paths<'_>,
        state: &mut State,
        repeats: u32,
        touched: &FxHashSet<Stretch>,
    ) -> bool {
        let subject = paths.symbols.subject;
        let was_waiting = self.awaits_shared(subject);
        self.note_awaited(subject, state, repeats);
        let mut changed = self.awaited.clone();
        if !was_waiting && self.awaits_shared(subject) {
            // The handler that ends the wait may also change statics that the function has used.
            changed.extend(
                touched
                    .iter()
                    .filter(|&&(first, _)| is_shared(subject, first)),
            );
        }
        for &(first, last) in &changed {
            paths
                .symbols
                .change_unreplayably(&mut state.memory, first..last + 1);
        }
        let is_any_left = changed
            .iter()
            .all(|&(first, _)| paths.keep_valid(state, first));
        self.earlier_reads = std::mem::take(&mut self.reads);
        self.last = Some((state.guard, state.registers, state.memory.clone()));
        is_any_left
    }
}
