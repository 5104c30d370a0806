//! Settles the ways out of a function other than returning: faults, panics, and wherever unrolling
//! gave up.
//!
//! An exit is dismissed only if the solver shows that no input takes it. One that a run takes is
//! kept with the runs. Any other is a doubt.

use std::collections::BTreeMap;

use super::result::{Cause, Problem};
use super::workbench::Workbench;
use crate::analysis::effort::{exits as effort, sampling};
use crate::analysis::sim::{Input, Outcome};
use crate::analysis::smt::Answer;
use crate::analysis::term::Term;
use crate::analysis::unroll::{ExitKind, Unrolled};
use crate::hardware::ir::Address;

/// What could be neither shown by a run nor ruled out.
#[derive(Default)]
pub struct Doubts {
    /// Each keeps the function from passing.
    pub problems: Vec<Problem>,
    pub panics: Vec<Problem>,
    /// Some run returns, but only after a change from outside, such as the one that a wait is for.
    pub returns_unreplayably: bool,
}

pub struct Examiner<'e, 'a> {
    bench: &'e mut Workbench<'a>,
    unrolled: &'e mut Unrolled,
    doubts: Doubts,
}

impl<'e, 'a> Examiner<'e, 'a> {
    pub fn new(bench: &'e mut Workbench<'a>, unrolled: &'e mut Unrolled) -> Self {
        Self {
            bench,
            unrolled,
            doubts: Doubts::default(),
        }
    }

    pub fn examine(mut self, has_run_all: bool) -> Doubts {
        let goal = self.bench.goal;
        match self.bench.has_failed() {
            true => self.bench.allow(effort::ADVISORY),
            false => self.bench.allow_if_needed(effort::DECISIVE),
        }
        if has_run_all {
            if self.bench.runs.longest.is_none() {
                self.explain_absence_of_runs(Answer::Impossible);
            }
        } else if let Some(stop) = &self.unrolled.stop {
            let problem = Problem {
                stack: stop.stack.clone(),
                ..Problem::of(Cause::Obstacle(stop.obstacle))
            };
            self.doubts.problems.push(problem);
            self.look_past_stop(stop.guard);
        } else {
            self.rule_out(|kind| matches!(kind, ExitKind::Fault(_)));
            self.find_returning_run();
            if self.bench.subject.is_preempted {
                return self.doubts;
            }
            self.bench.allow(match (goal.deny_panics, goal.exact) {
                (true, _) => effort::DECISIVE,
                (false, true) => effort::ADVISORY_IF_EXACT,
                (false, false) => effort::ADVISORY,
            });
            self.rule_out(|kind| kind == ExitKind::Panic);
        }
        self.doubts
    }

    /// An input that gets as far as unrolling did may well pass the limit.
    fn look_past_stop(&mut self, guard: Term) {
        let bench = &mut *self.bench;
        if bench.has_failed() || bench.subject.is_preempted || bench.footing.is_settled {
            return;
        }
        if bench.goal.limit > sampling::LONGEST_WAIT.at(&bench.goal.limits) {
            return;
        }
        let steps = effort::PAST_STOP.of(bench.solver.steps_left());
        if let Answer::Possible(input) = bench.input_for(self.unrolled, &[guard], steps) {
            bench.runs.run_to_limit(&input);
        }
        for input in bench.runs.longest_inputs(1) {
            bench.runs.run_to_limit(&input);
        }
        bench.fuzz(
            effort::SAMPLING_PAST_STOP.at(&bench.goal.limits),
            bench.goal.limit.saturating_add(1),
        );
    }

    /// For each place with exits of the wanted kind: finds an input that leaves there, or shows
    /// that none does.
    fn rule_out(&mut self, is_wanted: impl Fn(ExitKind) -> bool) {
        let mut places: BTreeMap<Vec<Address>, (ExitKind, Term)> = BTreeMap::new();
        for exit in self
            .unrolled
            .exits
            .iter()
            .filter(|exit| is_wanted(exit.kind))
        {
            let (_, guard) = places
                .entry(exit.stack.clone())
                .or_insert((exit.kind, Term::FALSE));
            *guard = self.unrolled.terms.or(*guard, exit.guard);
        }
        let steps = effort::PLACE.of(self.bench.solver.steps_left());
        for (stack, (kind, guard)) in places {
            let cause = if let ExitKind::Fault(fault) = kind {
                Cause::Fault(fault)
            } else {
                Cause::Panic
            };
            let runs = &self.bench.runs;
            let is_shown = cause == Cause::Panic && runs.panics.contains_key(&stack);
            // One fault is enough to keep the function from passing.
            let is_moot = cause != Cause::Panic && !runs.faults.is_empty();
            if is_shown || is_moot {
                continue;
            }
            let problem = Problem {
                cause,
                stack,
                input: None,
            };
            let is_warning = cause == Cause::Panic && !self.bench.goal.deny_panics;
            // The solver knows nothing of what a heap holds, so its inputs would not replay.
            if is_warning
                && !self.bench.subject.states.heaps().is_empty()
                && !self.unrolled.is_predictable
            {
                self.doubt(problem);
                continue;
            }
            let usual = if is_warning {
                self.unrolled.usual(self.bench.subject)
            } else {
                Term::TRUE
            };
            match self.bench.input_for(self.unrolled, &[guard, usual], steps) {
                Answer::Impossible => {}
                Answer::Possible(input) => self.confirm(problem, input),
                Answer::Unknown => self.doubt(problem),
            }
        }
    }

    fn doubt(&mut self, problem: Problem) {
        let image = self.bench.subject.image;
        let at = problem.stack.last().map(|&address| image.place_of(address));
        tracing::debug!(cause = ?problem.cause, at, "not ruled out");
        match problem.cause {
            Cause::Panic => self.doubts.panics.push(problem),
            _ => self.doubts.problems.push(problem),
        }
    }

    /// Runs an input that the solver says has `problem`.
    fn confirm(&mut self, problem: Problem, input: Input) {
        let outcome = self.run_to_end(&input);
        let runs = &mut self.bench.runs;
        let is_panic = problem.cause == Cause::Panic;
        match outcome {
            Outcome::Panicked if is_panic => {
                runs.panics.entry(problem.stack.clone()).or_insert(Problem {
                    input: Some(input),
                    ..problem
                });
            }
            Outcome::Faulted(_) if !runs.faults.is_empty() => {}
            Outcome::Returned if is_panic && self.unrolled.is_predictable => {
                runs.disagree("a run returns where the graph has it panic", &input);
            }
            // Unrolling also refuses an access that is valid but could go to too many places.
            _ => self.doubt(problem),
        }
    }

    fn run_to_end(&mut self, input: &Input) -> Outcome {
        let runs = &mut self.bench.runs;
        let outcome = runs.run(input).outcome;
        if outcome != Outcome::Stopped {
            return outcome;
        }
        // The cutoff on a run comes from the paths that return, and this one may be far longer. It
        // is an overrun only if it does not end with the greatest cutoff either.
        let overrun = runs.overrun.take_if(|overrun| overrun.input == *input);
        let outcome = runs.run_up_to(input, sampling::LAST_CUTOFF).outcome;
        if outcome == Outcome::Stopped && runs.overrun.is_none() {
            runs.overrun = overrun;
        }
        outcome
    }

    /// A pass needs at least one run that returns.
    fn find_returning_run(&mut self) {
        if self.bench.runs.longest.is_some() {
            return;
        }
        let returns = self.unrolled.returns;
        let steps = effort::EXAMPLE.of(self.bench.solver.steps_left());
        let answer = self.bench.input_for(self.unrolled, &[returns], steps);
        if let Answer::Possible(input) = &answer
            && self.bench.runs.run(input).outcome == Outcome::Returned
        {
            return;
        }
        self.explain_absence_of_runs(answer.map(drop));
    }

    /// `answer` tells whether any input that can be run returns.
    fn explain_absence_of_runs(&mut self, answer: Answer<()>) {
        let is_explained = !self.bench.runs.faults.is_empty() || !self.doubts.problems.is_empty();
        if is_explained {
            return;
        }
        let problem = match answer {
            Answer::Unknown if self.can_return_at_all() => {
                self.doubts.returns_unreplayably = true;
                return;
            }
            Answer::Unknown | Answer::Possible(()) => Problem::of(Cause::NoRunFound),
            Answer::Impossible => {
                self.rule_out(|kind| kind == ExitKind::Panic);
                match self.bench.runs.panics.values().next() {
                    Some(panic) => Problem {
                        cause: Cause::AlwaysPanics,
                        ..panic.clone()
                    },
                    None => Problem::of(Cause::NoValidInput),
                }
            }
        };
        self.doubts.problems.push(problem);
    }

    fn can_return_at_all(&mut self) -> bool {
        let returns = self.unrolled.returns;
        let steps = effort::EXAMPLE.of(self.bench.solver.steps_left());
        matches!(
            self.bench.solve(self.unrolled, &[returns], steps),
            Answer::Possible(_)
        )
    }
}

/// Runs inputs that wait until a stated bound ends them, in case one has passed the limit by then.
pub fn wait_out_bounds(bench: &mut Workbench<'_>, unrolled: &mut Unrolled) {
    let exits = unrolled
        .exits
        .iter()
        .filter(|exit| exit.kind == ExitKind::Excluded);
    // The last in the graph have had the most time to pass the limit.
    let guards: Vec<Term> = exits
        .rev()
        .take(effort::WAITS)
        .map(|exit| exit.guard)
        .collect();
    bench.allow(effort::ADVISORY);
    for guard in guards {
        let steps = effort::EXAMPLE.of(bench.solver.steps_left());
        if let Answer::Possible(input) = bench.input_for(unrolled, &[guard], steps) {
            bench.runs.run_to_limit(&input);
        }
    }
}
