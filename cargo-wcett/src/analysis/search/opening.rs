//! What comes before any solver: random runs, a sweep for a first bound, and runs of its longest
//! path.
//!
//! The stages that follow can only tighten that bound. Whatever they leave undone, it stands.

use super::goal::{Footing, Goal};
use super::result::{Cause, Problem, SearchResult, Statistics};
use super::workbench::Workbench;
use crate::analysis::effort::{Clock, sampling, sweeping, unrolling};
use crate::analysis::sim::Input;
use crate::analysis::sweep::{Refusal, Swept, suits, sweep, sweep_again};
use crate::analysis::unroll::Obstacle;
use crate::hardware::platform::Cost;
use crate::program::subject::Subject;

pub struct Opening {
    /// What the runs have shown.
    runs: SearchResult,
    swept: Result<Swept, Refusal>,
    seeds: Vec<Input>,
}

pub fn open(subject: &Subject<'_>, goal: &Goal, clock: Clock) -> Opening {
    let started = std::time::Instant::now();
    let mut bench = Workbench::new(subject, goal, clock, false);
    let mut swept = Err(Refusal::Unsuited);
    if suits(subject) {
        bench.sample();
        bench.show("sweep", None);
        let steps = if bench.has_failed() {
            sweeping::AFTER_FAILURE
        } else {
            sweeping::STEPS
        };
        swept = sweep(subject, &goal.limits, steps.at(&goal.limits), clock);
    }
    if let Ok(first) = &mut swept {
        approach(&mut bench, first);
    }
    let runs = &bench.runs;
    let mut seeds = runs.longest_inputs(unrolling::SEEDS);
    seeds
        .iter_mut()
        .for_each(|seed| seed.caller = Default::default());
    Opening {
        runs: SearchResult {
            longest: runs.longest.clone(),
            problems: runs.faults.values().cloned().collect(),
            panics: runs.panics.values().cloned().collect(),
            statistics: Statistics {
                stages: vec![("sweep".into(), started.elapsed())],
                runs: runs.count,
                simulated_instructions: runs.instructions,
                ..Statistics::default()
            },
            ..SearchResult::default()
        },
        swept,
        seeds,
    }
}

/// Runs the inputs that a sweep has made, and searches from them until a run costs `enough`.
fn run_examples(bench: &mut Workbench<'_>, swept: &Swept, enough: Cost) {
    // With the cutoff of a bound, the run that was stopped may return.
    let stopped = bench.runs.overrun.take().map(|overrun| overrun.input);
    for input in swept.examples.iter().chain(&stopped) {
        bench.runs.run(input);
    }
    bench.runs.leads = swept.examples.clone();
    if !bench.has_failed() {
        bench.fuzz(sweeping::SAMPLING.at(&bench.goal.limits), enough);
    }
}

/// Brings the longest run and the first bound closer together.
fn approach(bench: &mut Workbench<'_>, swept: &mut Swept) {
    let Some(mut bound) = swept.bound else {
        return;
    };
    let limits = &bench.goal.limits;
    let is_far = |bench: &Workbench<'_>, bound: Cost| {
        !bench.has_failed() && bench.runs.measured() < Some(sweeping::near(bound))
    };
    bench.runs.cutoff = sampling::cutoff_for_path(bound as f64);
    run_examples(bench, swept, bound);
    if is_far(bench, bound)
        && let Some(tighter) = sweep_again(bench.subject, limits, swept, bench.solver.clock)
    {
        bound = tighter.bound.unwrap_or(bound);
        *swept = tighter;
        run_examples(bench, swept, bound);
    }
    if is_far(bench, bound) {
        bench.show("search", Some(bound));
        bench.fuzz(sweeping::SAMPLING_IF_FAR.at(limits), sweeping::near(bound));
    }
}

impl Opening {
    fn bound(&self) -> Option<Cost> {
        self.swept.as_ref().ok()?.bound
    }

    /// What the later stages start from.
    pub fn footing(&self, goal: &Goal) -> Footing {
        let swept = self
            .swept
            .as_ref()
            .ok()
            .filter(|swept| swept.bound.is_some());
        let is_late = self.runs.counterexample(goal.limit).is_some();
        let is_in_time =
            self.bound().is_some_and(|bound| bound <= goal.limit) && self.runs.longest.is_some();
        let may_panic = goal.deny_panics && swept.is_none_or(|swept| !swept.panics.is_empty());
        let is_exact = self.bound().is_some() && self.bound() == self.runs.measured();
        let wants_more = goal.question.is_some() || goal.exact && !is_exact;
        Footing {
            bound: self.bound(),
            measured: self.runs.measured().unwrap_or(0),
            is_settled: !wants_more && (is_late || is_in_time && !may_panic),
            refusal: self.swept.as_ref().err().copied().filter(|_| !wants_more),
            seeds: self.seeds.clone(),
        }
    }

    /// Adds itself to what the later stages have found.
    pub fn complete(self, result: &mut SearchResult) {
        let Self { runs, swept, .. } = self;
        if runs.measured() > result.measured() {
            result.longest = runs.longest;
        }
        result.add_shown(runs.problems, runs.panics);
        result
            .statistics
            .stages
            .splice(0..0, runs.statistics.stages);
        result.statistics.runs += runs.statistics.runs;
        result.statistics.simulated_instructions += runs.statistics.simulated_instructions;
        match swept {
            Ok(swept) if swept.bound.is_some() => stand_on(swept, result),
            Err(Refusal::Effort) if result.was_starved => blame_effort(result),
            _ => {}
        }
        if !result.problems.is_empty() {
            result.bound = None;
        }
        if let Some((bound, measured)) = result
            .bound
            .into_iter()
            .chain(result.first_bound)
            .min()
            .zip(result.measured())
            && measured > bound
            && result.problems.is_empty()
        {
            result.distrust(
                format!("a run costs {measured}, above the bound of {bound}"),
                None,
            );
        }
    }
}

/// Puts the first bound in the place of all that the solver has left in doubt.
fn stand_on(swept: Swept, result: &mut SearchResult) {
    result.first_bound = swept.bound;
    // The sweep has shown every loop to end.
    result.reliance.division_returns = false;
    let is_complete = result.problems.is_empty() && result.bound.is_some();
    if is_complete && result.bound <= swept.bound {
        // The solver may have started from the first bound.
        result.reliance.stays_within_objects |=
            swept.reliance.stays_within_objects && result.bound == swept.bound;
        result
            .reliance
            .assumed_instructions
            .extend(swept.reliance.assumed_instructions);
        result
            .touched
            .iter_mut()
            .for_each(|own| own.extend(&swept.touched));
        return;
    }
    let has_run = result.longest.is_some();
    let has_followed_all = result.touched.is_some() && result.bound.is_some();
    result.problems.retain(|problem| match problem.cause {
        Cause::Fault(_) => problem.input.is_some(),
        Cause::Obstacle(_) => false,
        Cause::NoRunFound | Cause::NoValidInput | Cause::AlwaysPanics => !has_run,
        _ => true,
    });
    if !has_run && result.problems.is_empty() {
        result.problems.push(Problem::of(Cause::NoRunFound));
    }
    if !has_followed_all {
        let doubt = |stack: Vec<_>| Problem {
            stack,
            ..Problem::of(Cause::Panic)
        };
        result.add_shown(Vec::new(), swept.panics.into_iter().map(doubt).collect());
    }
    result.bound = swept.bound;
    result.bound_is_tight = result.bound == result.measured();
    result.worst_is_unreplayable = false;
    result.waits.clear();
    result.reliance = swept.reliance;
    result.touched = Some(swept.touched);
}

/// Where both the sweep and the solver have run out of effort, nothing says that a loop has no end.
fn blame_effort(result: &mut SearchResult) {
    let is_loop =
        |problem: &&mut Problem| matches!(problem.cause, Cause::Obstacle(Obstacle::Loop { .. }));
    for problem in result.problems.iter_mut().filter(is_loop) {
        problem.cause = Cause::Obstacle(Obstacle::Effort);
    }
}
