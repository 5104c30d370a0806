//! Widens a bound to the runs in which more urgent handlers write the function's statics.
//!
//! That takes a second search. Where it finds no bound, as for a loop that drains a queue which a
//! handler fills, the first stands for the runs that nothing interrupts, and reports say so.

use super::goal::Goal;
use super::result::{Cause, Problem, SearchResult};
use crate::analysis::effort::{Limits, preempting};
use crate::analysis::unroll::Contest;
use crate::hardware::ir::Address;
use crate::program::subject::Subject;

/// What the second search is asked, after the first has given `alone`.
pub fn goal(goal: &Goal, alone: &SearchResult) -> Goal {
    let laps = preempting::most_laps(alone.statistics.most_contested);
    Goal {
        deny_panics: false,
        question: None,
        limits: Limits {
            iterations: goal.limits.iterations.min(laps),
            ..goal.limits
        },
        ..goal.clone()
    }
}

/// Adds what the second search has found to the result of the first.
pub fn cover(alone: &mut SearchResult, preempted: SearchResult) {
    alone.timed_out |= preempted.timed_out;
    alone.touched = alone.touched.take().map(|mut touched| {
        touched.extend(preempted.touched.into_iter().flatten());
        touched
    });
    alone.statistics.add(preempted.statistics);
    if preempted.bound.is_none() {
        let why = preempted.problems.into_iter().next();
        alone.preemption = why.or(Some(Problem::of(Cause::NoRunFound)));
    } else if preempted.bound > alone.bound {
        alone.bound = preempted.bound;
        alone.bound_is_tight = preempted.bound_is_tight;
        alone.worst_is_unreplayable = true;
        alone.reliance.extend(preempted.reliance);
    }
}

/// For a function with a local that `handler` can write. The survey does not tell which that is.
pub fn lend_local(alone: &mut SearchResult, handler: Address, subject: &Subject<'_>) {
    let address = subject.stack.origin;
    alone.reliance.contest = Some(Contest { handler, address });
    alone.preemption = Some(Problem::of(Cause::NoRunFound));
}
