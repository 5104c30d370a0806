//! Searches once for each value of the address bits that the code looks at, and keeps the worst.
//!
//! Every address that a caller chooses is a variable, so one search would do. But a copy looks at
//! the low bits of its pointers and then forms addresses from them, and those are far easier to
//! follow as constants. So when unrolling meets such code, it asks for those bits to be pinned. The
//! cases together cover every address.

use std::collections::BTreeMap;

use super::goal::{Footing, Goal};
use super::opening::open;
use super::oracle::{BlackBox, Meter};
use super::preemption;
use super::result::{Cause, Problem, SearchResult};
use super::stages::{Role, Unfinished, search};
use super::tidy::tidy_inputs;
use crate::analysis::effort::{Clock, Limits, after_sweeping, unrolling};
use crate::analysis::smt::Solver;
use crate::analysis::unroll::{Unrolled, Unrolling};
use crate::error::{Error, Result};
use crate::hardware::platform::Region;
use crate::program::entry::{Caller, Choice};
use crate::program::image;
use crate::program::subject::Subject;
use crate::system::invariants::in_fresh_thread;

/// `meter` stands in for the simulator's cycle table.
pub fn analyse(
    subject: &Subject<'_>,
    goal: &Goal,
    clock: Clock,
    meter: Option<&mut (dyn Meter + Send)>,
) -> Result<SearchResult> {
    let _span = tracing::info_span!("function", name = subject.marked.name).entered();
    if matches!(subject.marked.role, image::Role::Async) {
        return Ok(SearchResult {
            problems: vec![Problem::of(Cause::NoPoll(subject.states.unsurveyed))],
            ..SearchResult::default()
        });
    }
    let opening = match meter {
        Some(_) => None,
        None => in_fresh_thread(|| open(subject, goal, clock))
            .map(Some)
            .map_err(Error::from)?,
    };
    let footing = opening
        .as_ref()
        .map(|own| own.footing(goal))
        .unwrap_or_default();
    let mut result = search_all(subject, goal, &footing, clock, meter.map(BlackBox::new))?;
    if let Some(opening) = opening {
        opening.complete(&mut result);
        result.timed_out |= clock.has_run_out();
    }
    let may_pass = result.bound.is_some() && result.counterexample(goal.limit).is_none();
    if let Some(handler) = subject.states.rivals.borrower.filter(|_| may_pass) {
        preemption::lend_local(&mut result, handler, subject);
    } else if may_pass && result.reliance.contest.is_some() {
        let _span = tracing::info_span!("preempted").entered();
        let preempted = Subject {
            is_preempted: true,
            ..subject.clone()
        };
        let goal = preemption::goal(goal, &result);
        preemption::cover(
            &mut result,
            search_all(&preempted, &goal, &Footing::default(), clock, None)?,
        );
    }
    tidy_inputs(subject, &mut result);
    tracing::info!(
        measured = result.measured(),
        bound = result.bound,
        problems = result.problems.len(),
        "searched"
    );
    Ok(result)
}

pub(super) fn search_all(
    subject: &Subject<'_>,
    goal: &Goal,
    footing: &Footing,
    clock: Clock,
    mut black_box: Option<BlackBox<'_>>,
) -> Result<SearchResult> {
    let mut pinned_bits = BTreeMap::new();
    loop {
        let cases = cases(subject, &pinned_bits);
        match search_cases(&cases, goal, footing, clock, black_box.as_mut()) {
            Ok(result) => return Ok(result),
            Err(Unfinished::Split(split)) => pinned_bits = split.pinned_bits,
            Err(Unfinished::Failed(error)) => return Err(error),
        }
        tracing::info!(
            ?pinned_bits,
            "starting again, with a case for each value of these bits"
        );
    }
}

/// Unrolls the first case of a function for `look`, and no more.
pub fn with_graph<T: Send>(
    subject: &Subject<'_>,
    limits: Limits,
    clock: Clock,
    look: impl FnOnce(&Unrolled) -> T + Send,
) -> Result<T> {
    let looked = in_fresh_thread(|| {
        let mut solver = Solver::new(limits, clock);
        let mut pinned_bits = BTreeMap::new();
        loop {
            solver.allow(unrolling::ESSENTIAL.at(&limits));
            let cases = cases(subject, &pinned_bits);
            match Unrolling::new(&cases[0], limits).run(&mut solver) {
                Ok(unrolled) => return look(&unrolled),
                Err(split) => pinned_bits = split.pinned_bits,
            }
        }
    });
    looked.map_err(Error::from)
}

/// The bytes of statics that the function which `setup` names can use, from their initial values.
pub fn statics_of_setup(
    subject: &Subject<'_>,
    limits: Limits,
    clock: Clock,
) -> Result<Vec<Region>> {
    let segments = subject
        .image
        .segments
        .iter()
        .filter(|segment| segment.writable);
    let pinned = &Subject {
        pinned: segments.map(|segment| segment.region()).collect(),
        ..subject.clone()
    };
    let found = in_fresh_thread(|| {
        let mut solver = Solver::new(limits, clock);
        solver.allow(unrolling::ESSENTIAL.at(&limits));
        Unrolling::new(pinned, limits).statics_of_setup(&mut solver)
    });
    found.map_err(Error::from)
}

/// A subject for each value of the pinned bits. The first has them all 0.
pub(super) fn cases<'a>(
    subject: &Subject<'a>,
    pinned_bits: &BTreeMap<usize, u32>,
) -> Vec<Subject<'a>> {
    let mut callers = vec![Caller::default()];
    for (index, object) in subject.layout.objects.iter().enumerate() {
        // What may lie in flash is put there, if that is slower.
        let flash = object
            .spare_flash
            .filter(|_| subject.is_slower_in_flash(object));
        let bits = pinned_bits.get(&index).copied();
        let Some(start) = flash.or(object.spare.filter(|_| bits.is_some())) else {
            continue;
        };
        let mut placed = Vec::new();
        for offset in (0..1u32 << bits.unwrap_or(0)).step_by(object.alignment as usize) {
            for mut caller in callers.iter().cloned() {
                caller.0.insert(Choice::Address(index), start + offset);
                placed.push(caller);
            }
        }
        callers = placed;
    }
    let case = |caller: Caller| Subject {
        caller,
        pinned_bits: pinned_bits.clone(),
        ..subject.clone()
    };
    callers.into_iter().map(case).collect()
}

/// The limits for each further one of `count` cases. Those of a settled function share one small
/// budget, unless its bound is loose.
fn shared_limits(limits: Limits, footing: &Footing, count: usize) -> Limits {
    if !footing.is_settled || footing.bound.is_none() {
        return limits;
    }
    let share = if footing.is_loose() { 1 } else { count };
    Limits {
        effort: limits.effort / (share as f64).sqrt(),
        instructions: limits
            .instructions
            .min(after_sweeping::INSTRUCTIONS / count as u64),
        ..limits
    }
}

fn search_cases(
    cases: &[Subject<'_>],
    goal: &Goal,
    footing: &Footing,
    clock: Clock,
    mut black_box: Option<&mut BlackBox<'_>>,
) -> Result<SearchResult, Unfinished> {
    let without_question = Goal {
        question: None,
        limits: shared_limits(goal.limits, footing, cases.len()),
        ..goal.clone()
    };
    let mut search = |case: &Subject<'_>, role: Role| {
        let _span =
            tracing::info_span!("case", addresses = format_args!("{:x?}", case.caller.0)).entered();
        let goal = if role == Role::Leading {
            goal
        } else {
            &without_question
        };
        // Each thread has its own context of z3, so that no search sways another's answers.
        let searched =
            in_fresh_thread(|| search(case, goal, footing, role, clock, black_box.as_deref_mut()));
        searched.unwrap_or_else(|broken| {
            let mut result = SearchResult::default();
            result.distrust(broken.0, None);
            Ok(result)
        })
    };
    let (first, others) = cases.split_first().expect("there is always a case");
    let mut worst = search(first, Role::Leading)?;
    for case in others {
        let cannot_pass = !worst.problems.is_empty() && !worst.has_no_runs();
        let is_settled = cannot_pass || worst.counterexample(goal.limit).is_some();
        if is_settled && !goal.exact || cannot_pass && footing.is_settled {
            // The cases left out could take longer still.
            worst.bound = None;
            break;
        }
        worst = if worst.has_no_runs() {
            search(case, Role::Leading)?.absorb(worst)
        } else {
            worst.absorb(search(case, Role::Further)?)
        };
    }
    Ok(worst)
}
