//! Settles the ways out of a function other than returning: faults, panics, and wherever unrolling gave up.

use std::collections::BTreeMap;

use super::{Cause, FULL_STEPS, Problem, QUICK_STEPS, Search};
use crate::isa::Address;
use crate::sim::{Input, Outcome};
use crate::smt::Answer;
use crate::term::Term;
use crate::unroll::{ExitKind, Unrolled};

/// How many of the places where a stated bound ends a run are tried for a counterexample.
const MOST_WAITS: usize = 4;

impl Search<'_> {
    /// An input for which all `conditions` hold. If they hold only for some that cannot be run, that is unknown.
    pub(super) fn input_for(&mut self, unrolled: &mut Unrolled, conditions: &[Term], most: u64) -> Answer<Input> {
        let mut answer = self.solve(unrolled, conditions, most);
        if let Answer::Possible(valuation) = &mut answer
            && !unrolled.is_replayable(valuation)
        {
            answer = match self.solve(unrolled, &[conditions, &unrolled.replayable].concat(), most) {
                Answer::Impossible => Answer::Unknown,
                other => other,
            };
        }
        answer.map(|mut valuation| unrolled.variables.input(&unrolled.terms, self.subject, &mut valuation))
    }

    fn solve(&mut self, unrolled: &mut Unrolled, conditions: &[Term], most: u64) -> Answer {
        let (mut hint, all) = (self.evidence.hint(unrolled), [conditions, &unrolled.variables.axioms].concat());
        self.solver.satisfy(&mut unrolled.terms, &all, &mut hint, most)
    }

    pub(super) fn examine_exits(&mut self, unrolled: &mut Unrolled) {
        self.allow(if self.has_failed() { QUICK_STEPS } else { FULL_STEPS });
        if self.has_run_all {
            return self.explain_absence_of_runs(unrolled);
        }
        if let Some(stop) = &unrolled.stop {
            let (cause, stack, guard) = (Cause::Obstacle(stop.obstacle), stop.stack.clone(), stop.guard);
            // An input that gets as far as unrolling did may well pass the limit.
            if !self.has_failed() {
                if let Answer::Possible(input) = self.input_for(unrolled, &[guard], self.solver.budget / 16) {
                    self.evidence.run_to_limit(&input);
                }
                self.evidence.longest_inputs(1).iter().for_each(|input| self.evidence.run_to_limit(input));
                self.fuzz(self.goal.limits.scaled(20_000_000), self.goal.limit.saturating_add(1));
            }
            return self.finding.problems.push(Problem { cause, stack, input: None });
        }
        self.rule_out(unrolled, |kind| matches!(kind, ExitKind::Fault(_)));
        self.explain_absence_of_runs(unrolled);
        self.allow(if self.goal.deny_panics {
            FULL_STEPS
        } else if self.goal.exact {
            4 * QUICK_STEPS
        } else {
            QUICK_STEPS
        });
        self.rule_out(unrolled, |kind| kind == ExitKind::Panic);
    }

    /// For each place with exits of the wanted kind: finds an input that leaves there, or shows that none does.
    fn rule_out(&mut self, unrolled: &mut Unrolled, is_wanted: impl Fn(ExitKind) -> bool) {
        let mut places: BTreeMap<Vec<Address>, (ExitKind, Term)> = BTreeMap::new();
        for exit in unrolled.exits.iter().filter(|exit| is_wanted(exit.kind)) {
            let (_, guard) = places.entry(exit.stack.clone()).or_insert((exit.kind, Term::FALSE));
            *guard = unrolled.terms.or(*guard, exit.guard);
        }
        let most = self.solver.budget / 3;
        for (stack, (kind, guard)) in places {
            let cause = if let ExitKind::Fault(fault) = kind { Cause::Fault(fault) } else { Cause::Panic };
            if self.evidence.panics.contains_key(&stack) || cause != Cause::Panic && !self.evidence.faults.is_empty() {
                continue;
            }
            match self.input_for(unrolled, &[guard], most) {
                Answer::Impossible => {}
                Answer::Possible(input) => {
                    let mut run = self.evidence.run(&input);
                    if run.outcome == Outcome::Stopped {
                        // The cap on a run comes from the paths that return, and this one may be far longer.
                        let overrun = self.evidence.overrun.take_if(|overrun| overrun.input == input);
                        run = self.evidence.run_to_end(&input);
                        self.evidence.overrun =
                            self.evidence.overrun.take().or(overrun.filter(|_| run.outcome == Outcome::Stopped));
                    }
                    let problem = Problem { cause, stack: stack.clone(), input: Some(input.clone()) };
                    match run.outcome {
                        Outcome::Panicked if cause == Cause::Panic => {
                            _ = self.evidence.panics.entry(stack).or_insert(problem)
                        }
                        Outcome::Faulted(_) if !self.evidence.faults.is_empty() => {}
                        // The unroller also refuses an access that is valid but could go to too many places.
                        _ if cause != Cause::Panic => self.finding.problems.push(Problem { input: None, ..problem }),
                        Outcome::Returned if unrolled.is_predictable => self.evidence.disagreement = Some(input),
                        _ => self.finding.panics.push(Problem { input: None, ..problem }),
                    }
                }
                Answer::Unknown if cause == Cause::Panic => {
                    self.finding.panics.push(Problem { cause, stack, input: None })
                }
                Answer::Unknown => self.finding.problems.push(Problem { cause, stack, input: None }),
            }
        }
    }

    /// Runs an input that waits until a stated bound ends it, in case it has passed the limit by then.
    pub(super) fn wait_out_bounds(&mut self, unrolled: &mut Unrolled) {
        let exits = unrolled.exits.iter().filter(|exit| exit.kind == ExitKind::Excluded);
        // The last in the graph have had the most time to pass the limit.
        let guards: Vec<Term> = exits.rev().take(MOST_WAITS).map(|exit| exit.guard).collect();
        self.allow(QUICK_STEPS);
        for guard in guards {
            if let Answer::Possible(input) = self.input_for(unrolled, &[guard], self.solver.budget / 2) {
                self.evidence.run_to_limit(&input);
            }
        }
    }

    /// Whether some run returns, though only after a change from outside, such as the one that a wait is for.
    fn returns_unreplayably(&mut self, unrolled: &mut Unrolled) -> bool {
        matches!(self.solve(unrolled, &[unrolled.returns], self.solver.budget / 2), Answer::Possible(_))
    }

    /// A pass needs at least one run that returns.
    fn explain_absence_of_runs(&mut self, unrolled: &mut Unrolled) {
        if self.evidence.longest.is_some() {
            return;
        }
        let answer = if self.has_run_all {
            Answer::Impossible
        } else {
            self.input_for(unrolled, &[unrolled.returns], self.solver.budget / 2)
        };
        let cause = match answer {
            Answer::Possible(input) if self.evidence.run(&input).outcome == Outcome::Returned => return,
            _ if !self.evidence.faults.is_empty() || !self.finding.problems.is_empty() => return,
            Answer::Unknown if self.returns_unreplayably(unrolled) => {
                self.finding.returns_unreplayably = true;
                return;
            }
            Answer::Impossible => {
                self.rule_out(unrolled, |kind| kind == ExitKind::Panic);
                if self.evidence.panics.is_empty() { Cause::NoValidInput } else { Cause::AlwaysPanics }
            }
            _ => Cause::NoRunFound,
        };
        let example = self.evidence.panics.values().next().filter(|_| cause == Cause::AlwaysPanics);
        let (stack, input) = example.map_or((Vec::new(), None), |panic| (panic.stack.clone(), panic.input.clone()));
        self.finding.problems.push(Problem { cause, stack, input });
    }
}
