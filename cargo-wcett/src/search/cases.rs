//! Searches once for each value of the address bits that the code looks at, and keeps the worst.
//!
//! Every address that a caller chooses is a variable, so one search would do. But a copy looks at the low bits of its
//! pointers and then forms addresses from them, and those are far easier to follow as constants. So when unrolling
//! meets such code, it asks for those bits to be pinned. The cases together cover every address.

use std::collections::BTreeMap;

use super::oracle::Meter;
use super::tidy::tidy;
use super::{Cause, Finding, Goal, Problem, Role, search};
use crate::effort::Clock;
use crate::entry::{Caller, Choice, Layout};
use crate::error::Result;
use crate::sim::Subject;
use crate::smt::in_fresh_thread;
use crate::unroll::Split;

/// A subject for each value of the pinned bits. The first has them all 0.
pub(super) fn cases<'a>(subject: &Subject<'a>, pinned_bits: &BTreeMap<usize, u32>) -> Vec<Subject<'a>> {
    let mut callers = vec![Caller::default()];
    for (index, object) in subject.layout.objects.iter().enumerate() {
        let flash = object.spare_flash.filter(|_| Layout::is_slower_in_flash(object, subject.platform));
        let bits = pinned_bits.get(&index).copied();
        let Some(start) = flash.or(object.spare.filter(|_| bits.is_some())) else { continue };
        let offsets = (0..1u32 << bits.unwrap_or(0)).step_by(object.alignment as usize);
        let with_offset = |offset: u32| {
            let choice = (Choice::Address(index), start + offset);
            callers.iter().map(move |others| Caller(others.0.clone().into_iter().chain([choice]).collect()))
        };
        callers = offsets.flat_map(with_offset).collect();
    }
    callers.into_iter().map(|caller| Subject { caller, pinned_bits: pinned_bits.clone(), ..subject.clone() }).collect()
}

/// `meter` is a black box that stands in for the simulator's cycle table.
pub fn analyse(
    subject: &Subject<'_>,
    goal: &Goal,
    clock: Clock,
    mut meter: Option<&mut (dyn Meter + Send)>,
) -> Result<Finding> {
    let mut pinned_bits = BTreeMap::new();
    let mut finding = loop {
        match search_cases(&cases(subject, &pinned_bits), goal, clock, meter.as_deref_mut().map(|meter| meter as _))? {
            Ok(finding) => break finding,
            Err(split) => pinned_bits = split.pinned_bits,
        }
    };
    let samples = [&finding.longest, &finding.overrun].into_iter().flatten();
    let cap = samples.map(|sample| sample.cost).fold(1_000_000, u64::max);
    finding.inputs().for_each(|input| tidy(subject, input, cap));
    Ok(finding)
}

fn search_cases(
    cases: &[Subject<'_>],
    goal: &Goal,
    clock: Clock,
    mut meter: Option<&mut (dyn Meter + Send)>,
) -> Result<Result<Finding, Split>> {
    let plain = Goal { question: None, ..goal.clone() };
    let mut worst: Option<Finding> = None;
    for case in cases {
        let is_settled = |worst: &&mut Finding| {
            worst.counterexample(goal.limit).is_some() || !worst.problems.is_empty() && !worst.has_no_runs()
        };
        if let Some(worst) = worst.as_mut().filter(is_settled).filter(|_| !goal.exact) {
            // The cases left out could take longer still.
            worst.bound = None;
            break;
        }
        let leads = worst.as_ref().is_none_or(Finding::has_no_runs);
        let (goal, role) = if leads { (goal, Role::Leading) } else { (&plain, Role::Further) };
        let crashed = |_| {
            let problems = vec![Problem { cause: Cause::Disagreement, stack: Vec::new(), input: None }];
            Ok(Ok(Finding { problems, ..Finding::default() }))
        };
        let meter = meter.as_deref_mut();
        let found = match in_fresh_thread(|| search(case, goal, role, clock, meter)).unwrap_or_else(crashed)? {
            Ok(found) => found,
            Err(split) => return Ok(Err(split)),
        };
        worst = Some(match worst {
            None => found,
            Some(worst) if leads => found.absorb(worst),
            Some(worst) => worst.absorb(found),
        });
    }
    Ok(Ok(worst.expect("there is always a case")))
}

impl Finding {
    /// Whether it is shown that no run returns, as where `assume` rules out the case's addresses.
    fn has_no_runs(&self) -> bool {
        let says_so = |problem: &Problem| matches!(problem.cause, Cause::NoValidInput | Cause::AlwaysPanics);
        !self.problems.is_empty() && self.problems.iter().all(says_so)
    }

    /// The worse of this and what was found in another case.
    fn absorb(mut self, mut other: Self) -> Self {
        if other.has_no_runs() && !self.has_no_runs() {
            other.problems.clear();
            other.bound = Some(0);
            other.prediction.clone_from(&self.prediction);
        }
        if other.measured() > self.measured() {
            self.longest = other.longest;
        }
        self.overrun = self.overrun.take().or(other.overrun);
        if other.bound > self.bound {
            self.bound_is_tight = other.bound_is_tight;
            self.worst_is_unreplayable = other.worst_is_unreplayable;
        }
        self.bound = self.bound.zip(other.bound).map(|(mine, theirs)| mine.max(theirs));
        let theirs = if self.is_black_box { other.prediction } else { self.prediction.clone() };
        self.prediction = self.prediction.take().zip(theirs).map(|(mine, theirs)| {
            let (guard_band, is_complete) =
                (mine.guard_band.zip(theirs.guard_band).map(|(a, b)| a.max(b)), mine.is_complete && theirs.is_complete);
            super::finding::Prediction {
                guard_band,
                is_complete,
                ..if theirs.value > mine.value { theirs } else { mine }
            }
        });
        self.returns_unreplayably |= other.returns_unreplayably;
        self.timed_out |= other.timed_out;
        for (mine, theirs) in [(&mut self.problems, other.problems), (&mut self.panics, other.panics)] {
            let new: Vec<Problem> = theirs
                .into_iter()
                .filter(|new| {
                    !mine.iter().any(|old| {
                        (old.cause, &old.stack) == (new.cause, &new.stack) && old.input.is_some() >= new.input.is_some()
                    })
                })
                .collect();
            mine.extend(new);
        }
        self.reliance.assumed_instructions.extend(other.reliance.assumed_instructions);
        self.reliance.loop_bounds.extend(other.reliance.loop_bounds);
        self.reliance.pinned_statics.extend(other.reliance.pinned_statics);
        self.reliance.stated_routines.extend(other.reliance.stated_routines);
        self.reliance.routines_without_signature.extend(other.reliance.routines_without_signature);
        self.reliance.outlives_constructor |= other.reliance.outlives_constructor;
        self.reliance.reads_location |= other.reliance.reads_location;
        self.reliance.division_returns |= other.reliance.division_returns;
        self.touched = self.touched.take().zip(other.touched).map(|(mine, theirs)| [mine, theirs].concat());
        let (mine, theirs) = (&mut self.statistics, other.statistics);
        mine.stages.iter_mut().zip(theirs.stages).for_each(|((_, mine), (_, theirs))| *mine += theirs);
        mine.solver.calls += theirs.solver.calls;
        mine.solver.steps += theirs.solver.steps;
        mine.solver.time += theirs.solver.time;
        mine.linear_programs += theirs.linear_programs;
        mine.runs += theirs.runs;
        mine.simulated_instructions += theirs.simulated_instructions;
        self
    }
}
