//! Searches one case of one function, stage by stage, and puts together what they find.

use std::time::{Duration, Instant};

use super::bound::{Bound, Bounder};
use super::exits::{Doubts, Examiner};
use super::goal::{Footing, Goal};
use super::graph;
use super::learn::{Learnt, learn};
use super::oracle::BlackBox;
use super::result::{Cause, Problem, SearchResult, Statistics};
use super::runs::Runs;
use super::workbench::Workbench;
use crate::analysis::effort::Clock;
use crate::analysis::unroll::{Obstacle, Split, Stop, Unrolled};
use crate::error::Error;
use crate::program::subject::Subject;

/// What a case is searched for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Everything, the timing model too.
    Leading,
    /// Its bound and its longest run.
    Further,
}

/// Why a case has no result.
pub enum Unfinished {
    /// It needs further cases.
    Split(Split),
    Failed(Error),
}

/// How long each stage took.
#[derive(Default)]
struct StageTimes(Vec<(String, Duration)>);

impl StageTimes {
    fn time<'a, T>(
        &mut self,
        stage: &str,
        bench: &mut Workbench<'a>,
        work: impl FnOnce(&mut Workbench<'a>) -> T,
    ) -> T {
        let _span = tracing::info_span!("stage", stage).entered();
        bench.show(stage, None);
        let started = Instant::now();
        let result = work(bench);
        let time = started.elapsed();
        let steps_left = bench.solver.steps_left();
        let timed_out = bench.solver.clock.has_run_out();
        tracing::info!(?time, steps_left, timed_out, "done");
        self.0.push((stage.into(), time));
        result
    }
}

pub fn search(
    subject: &Subject<'_>,
    goal: &Goal,
    footing: &Footing,
    role: Role,
    clock: Clock,
    mut black_box: Option<&mut BlackBox<'_>>,
) -> Result<SearchResult, Unfinished> {
    let mut bench = Workbench::new(subject, goal, clock, black_box.is_some());
    bench.footing = footing.clone();
    let mut times = StageTimes::default();

    times.time("sample", &mut bench, |bench| bench.sample());
    let (mut unrolled, all_run) = times
        .time("unroll", &mut bench, |bench| graph::unroll(bench))
        .map_err(Unfinished::Split)?;
    log_graph(&unrolled);
    let was_starved = bench.solver.steps_left() == 0;
    bench.runs.adopt(&mut unrolled);
    let doubts = times.time("exits", &mut bench, |bench| {
        Examiner::new(bench, &mut unrolled).examine(all_run.is_some())
    });
    let mut bound = Bound::default();
    if !bench.is_black_box {
        bound = times.time("bound", &mut bench, |bench| match all_run {
            Some(all_run) => all_run.into(),
            None => bound_graph(bench, &mut unrolled, &doubts),
        });
    }
    let mut learnt = Learnt::default();
    if bench.is_black_box || role == Role::Leading && !subject.is_preempted {
        let outcome = times.time("model", &mut bench, |bench| {
            learn(bench, &mut unrolled, bound, black_box.as_deref_mut())
        });
        if let Some(failure) = black_box
            .as_mut()
            .and_then(|black_box| black_box.failure.take())
        {
            return Err(Unfinished::Failed(failure));
        }
        learnt = outcome.map_err(Unfinished::Failed)?;
    }

    let mut result = SearchResult {
        longest: black_box.and_then(|black_box| black_box.longest.take()),
        bound: bound.cost,
        bound_is_tight: bound.is_tight,
        worst_is_unreplayable: bound.worst_is_unreplayable,
        returns_unreplayably: doubts.returns_unreplayably,
        problems: doubts.problems,
        panics: doubts.panics,
        prediction: learnt.prediction,
        model: learnt.model,
        is_black_box: bench.is_black_box,
        was_starved,
        statistics: Statistics {
            stages: times.0,
            linear_programs: learnt.linear_programs,
            ..Statistics::default()
        },
        ..SearchResult::default()
    };
    let has_endless_loop = |stop: &Stop| matches!(stop.obstacle, Obstacle::Loop { .. });
    let wants_waits = unrolled.stop.as_ref().is_some_and(has_endless_loop)
        && all_run.is_none()
        && !subject.is_preempted
        && footing.bound.is_none();
    conclude(&mut result, &mut bench, unrolled);
    if wants_waits {
        result.waits = graph::waits(&mut bench);
    }
    Ok(result)
}

fn log_graph(unrolled: &Unrolled) {
    tracing::info!(
        instructions = unrolled.instructions,
        terms = unrolled.terms.mark().index(),
        edges = unrolled.graph.as_ref().map(|graph| graph.edges.len()),
        exits = unrolled.exits.len(),
        stop = ?unrolled.stop.as_ref().map(|stop| stop.obstacle),
        "unrolled"
    );
}

fn bound_graph(bench: &mut Workbench<'_>, unrolled: &mut Unrolled, doubts: &Doubts) -> Bound {
    let returns = bench.runs.longest_of_all().is_some() || doubts.returns_unreplayably;
    match unrolled.graph.clone() {
        Some(graph) if returns => Bounder {
            bench,
            unrolled,
            graph: &graph,
        }
        .find(),
        _ => Bound::default(),
    }
}

/// Adds what the runs have shown, and holds it against the bound.
fn conclude(result: &mut SearchResult, bench: &mut Workbench<'_>, unrolled: Unrolled) {
    let runs = &mut bench.runs;
    if !result.is_black_box {
        runs.locate_longest(&unrolled);
        result.longest = runs.longest_of_all().cloned();
        // If the bound meets the limit, a run that passes the limit must break a stated bound
        // later, so it is no counterexample.
        let may_miss = result.bound.is_none_or(|bound| bound > bench.goal.limit);
        result.overrun = runs
            .overrun
            .take()
            .or(runs.cut_short.take().filter(|_| may_miss));
    }
    runs.audit(&unrolled);
    if let Some(disagreement) = runs.disagreement.take() {
        result.distrust(disagreement.what, Some(disagreement.input));
    }
    result.problems.extend(
        bench
            .subject
            .layout
            .gap
            .map(|gap| Problem::of(Cause::Gap(gap))),
    );
    replace_doubts(result, runs);
    if !result.problems.is_empty() {
        result.bound = None;
    }
    if let Some((bound, measured)) = result.bound.zip(result.measured())
        && measured > bound
    {
        result.distrust(
            format!("a run costs {measured}, above the bound of {bound}"),
            None,
        );
    }

    result.timed_out = bench.solver.clock.has_run_out();
    let is_whole = unrolled.stop.is_none();
    result.touched = is_whole.then(|| unrolled.footprint.touched.into_iter().collect());
    result.reliance = unrolled.reliance;
    let statistics = &mut result.statistics;
    statistics.solver = bench.solver.statistics;
    statistics.runs = runs.count;
    statistics.simulated_instructions = runs.instructions;
    statistics.unrolled_instructions = unrolled.instructions;
    statistics.most_contested = unrolled.most_contested;
    statistics.edges = unrolled.graph.map_or(0, |graph| graph.edges.len());
}

/// A fault or a panic that a run has shown takes the place of any doubt about it.
fn replace_doubts(result: &mut SearchResult, runs: &Runs<'_>) {
    for fault in runs.faults.values() {
        let is_same = |known: &Problem| {
            known.cause == fault.cause && known.stack.last() == fault.stack.last()
        };
        result.problems.retain(|known| !is_same(known));
        result.problems.push(fault.clone());
    }
    result
        .panics
        .retain(|doubt| !runs.panics.contains_key(&doubt.stack));
    result.panics.splice(0..0, runs.panics.values().cloned());
}
