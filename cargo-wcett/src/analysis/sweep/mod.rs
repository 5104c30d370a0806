//! Takes a marked function; follows its paths on ranges of values; gives a first bound, without a
//! solver, and inputs that may reach it.
//!
//! Paths are kept apart, so a cursor that the data moves stays a constant on each. They are not
//! followed twice: what has been proved from some place on is used again for each state that
//! agrees on the few words that the proof needed. docs/how-it-works.md argues why that is sound.
//!
//! A file uses only those listed before it.

// What is known of words.
mod magnitude;

mod floats;
mod known;
mod value;

mod utf8;

mod comparison;
mod definition;

mod tables;

mod symbols;

mod identities;

mod ranges;

mod trial;

mod narrowing;

mod algebra;

// What an instruction does to a state.
mod place;

mod effects;

mod state;

mod machine;

mod stacks;

mod entry;

mod texts;

mod access;
mod pairs;
mod splits;

// The order in which code is visited.
mod outline;

mod code;

mod exits;
mod frames;
mod parting;

mod results;
mod step;

mod ways;

mod blur;

mod widen;

mod budget;
mod laps;
mod leg;
mod standstill;

mod walk;

mod cuts;
mod recursion;
mod sketch;
mod summaries;

mod detached;

mod example;

#[cfg(test)]
mod tests;

use fastrand::Rng;

use budget::{Budget, Legs};
use code::{Content, Context, Node, NodeId};
pub use entry::suits;
pub use machine::Refusal;
use step::{Cursor, Stepper};
use walk::Walker;

use crate::analysis::effort::{Clock, Limits, sweeping as effort};
use crate::analysis::sim::Fault;
use crate::analysis::sim::Input;
use crate::analysis::unroll::Reliance;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Cost, Pipeline};
use crate::program::subject::Subject;

pub struct Swept {
    /// No run that returns costs more. `None` if none returns.
    pub bound: Option<Cost>,
    /// The calls that lead to each panic that could not be ruled out.
    pub panics: Vec<Vec<Address>>,
    pub reliance: Reliance,
    /// The stretches of the image that the bound depends on.
    pub touched: Vec<(Address, Address)>,
    pub examples: Vec<Input>,
    /// What it has taken, without the examples.
    pub steps: u64,
}

/// How much an attempt keeps related. The later ones have more paths.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    First,
    LongLegs,
    Sketched,
    SplitSums,
    Uncut,
}

/// For a function that it `suits`. `steps` is the most work, in instructions.
pub fn sweep(
    subject: &Subject<'_>,
    limits: &Limits,
    steps: u64,
    clock: Clock,
) -> Result<Swept, Refusal> {
    let mut budget = Budget::new(limits, steps, clock);
    let stand_ins = &entry::with_stand_ins(subject);
    let (first, mut spent) = match attempt(subject, stand_ins, Attempt::First, budget) {
        Err(refused @ (Refusal::Endless | Refusal::Fault(_), _)) => refused,
        outcome => return outcome.map_err(|(refusal, _)| refusal),
    };
    // The path may be one that only a lost relation allows.
    budget.forks = budget.forks.min(effort::MOST_FORKS_AGAIN);
    for kind in [
        Attempt::LongLegs,
        Attempt::Sketched,
        Attempt::SplitSums,
        Attempt::Uncut,
    ] {
        budget.steps = effort::FURTHER_ATTEMPT.of(steps.saturating_sub(spent));
        match attempt(subject, stand_ins, kind, budget) {
            Ok(swept) => return Ok(swept),
            Err((_, own)) => spent += own,
        }
    }
    Err(first)
}

/// For a bound that seems loose. `None` unless it finds a lower one.
pub fn sweep_again(
    subject: &Subject<'_>,
    limits: &Limits,
    first: &Swept,
    clock: Clock,
) -> Option<Swept> {
    let steps = effort::AGAIN.at(limits);
    (first.steps < steps / 2).then_some(())?;
    let budget = Budget {
        exact_steps: steps,
        ..Budget::new(limits, steps, clock)
    };
    let stand_ins = &entry::with_stand_ins(subject);
    let all = [Attempt::LongLegs, Attempt::Uncut].into_iter();
    all.filter_map(|kind| attempt(subject, stand_ins, kind, budget).ok())
        .filter(|own| own.bound.is_some() && own.bound < first.bound)
        .min_by_key(|own| own.bound)
}

/// For tests: the bounds by the means that only a hard function otherwise comes to.
pub fn rare_bounds(subject: &Subject<'_>, limits: &Limits, clock: Clock) -> [Option<Cost>; 3] {
    let usual = Budget::new(limits, effort::AGAIN.at(limits), clock);
    let coarse = Budget {
        fine_steps: 0,
        ..usual
    };
    let all_busy = Budget {
        busy_results: 0,
        ..coarse
    };
    let stand_ins = &entry::with_stand_ins(subject);
    let all = [
        (Attempt::First, coarse),
        (Attempt::First, all_busy),
        (Attempt::Sketched, usual),
    ];
    all.map(|(kind, budget)| attempt(subject, stand_ins, kind, budget).ok()?.bound)
}

/// A refusal comes with the steps that it has taken.
fn attempt<'s>(
    subject: &'s Subject<'s>,
    stand_ins: &'s Subject<'s>,
    kind: Attempt,
    mut budget: Budget,
) -> Result<Swept, (Refusal, u64)> {
    budget.legs = match kind {
        Attempt::First => Legs::Short,
        Attempt::LongLegs | Attempt::Sketched | Attempt::SplitSums => Legs::Long,
        Attempt::Uncut => Legs::Whole,
    };
    let (mut machine, arguments) = entry::for_harness(subject);
    machine.state.symbols.follows_orders = kind == Attempt::Uncut;
    machine.splits_sums = kind == Attempt::SplitSums;
    let sizes = subject.layout.objects.iter().map(|object| object.size);
    let exponents = (budget.legs != Legs::Short).then_some(effort::LEAST_LARGE_AGAIN);
    let sizes = sizes.chain(exponents);
    let mut walker = Walker::new(machine, stand_ins, budget, sizes.max().unwrap_or(0));
    walker.stepper.parting.most_results = (kind == Attempt::First).then_some(budget.busy_results);
    let first = walker
        .stepper
        .code
        .at(subject.marked.entry, 0, Pipeline::AFTER_JUMP);
    let start = Cursor::new(first, Context::HARNESS);
    let mut bound = match kind {
        Attempt::Sketched => walker.longest_after_sketch(start),
        _ => walker.longest_from(start, Vec::new()),
    };
    let machine = &walker.stepper.machine;
    if machine.has_located && machine.assumes_soundness {
        bound = Err(Refusal::Fault(Fault::WildAccess));
    }
    log(&walker, bound);
    let bound = bound.map_err(|refusal| (refusal, walker.steps()))?;
    let mut swept = conclude(&walker, bound);
    walker.budget.steps = effort::for_example(walker.steps());
    // What has been followed of the path still makes a good start for the search.
    let _ = walker.follow_longest(start);
    swept.examples = walker.examples(&arguments, effort::EXAMPLES, &mut Rng::with_seed(0));
    Ok(swept)
}

/// The walker, and those of the summaries within it.
fn walkers<'w, 's>(walker: &'w Walker<'s>) -> impl Iterator<Item = &'w Walker<'s>> {
    std::iter::successors(Some(walker), |own| Some(&own.summaries.as_ref()?.walker))
}

fn log(walker: &Walker<'_>, bound: Result<Option<Cost>, Refusal>) {
    let refused = walkers(walker).filter(|own| own.is_under_way()).last();
    let busiest = walkers(walker).max_by_key(|own| own.own_steps());
    let busiest = refused
        .filter(|_| bound != Err(Refusal::Effort))
        .or(busiest)
        .unwrap_or(walker);
    let place = |node: NodeId| {
        walker
            .stepper
            .machine
            .subject
            .image
            .place_of(busiest.stepper.code[node].address)
    };
    tracing::debug!(
        "forks at {:x?}",
        Vec::from_iter(busiest.forks().take(effort::LOGGED_FORKS))
    );
    tracing::info!(
        ?bound,
        steps = walker.steps(),
        instructions = walker.stepper.instructions,
        cuts = walker.cuts,
        mib = walker.results.size >> 20,
        at = busiest.last.map(|last| place(last.node)),
        busiest = busiest
            .blurring
            .busiest()
            .map(|((node, _), what)| format!("{} {what}", place(node))),
        name = walker.stepper.machine.subject.marked.name,
        "swept"
    );
}

fn conclude(walker: &Walker<'_>, bound: Option<Cost>) -> Swept {
    let mut swept = Swept {
        bound,
        panics: walker.stepper.panics.iter().cloned().collect(),
        reliance: Reliance::default(),
        touched: Vec::new(),
        examples: Vec::new(),
        steps: walker.steps(),
    };
    for Stepper { machine, code, .. } in walkers(walker).map(|own| &own.stepper) {
        let subject = machine.subject;
        let is_assumed = |node: &&Node| match &node.content {
            Content::Instruction(own, _) => {
                node.is_timed && subject.platform.core.timing.is_assumed(own)
            }
            _ => false,
        };
        let mut reliance = Reliance {
            stays_within_objects: machine.assumes_soundness,
            assumed_instructions: code
                .nodes
                .iter()
                .filter(is_assumed)
                .map(|node| node.address)
                .collect(),
            ..Reliance::default()
        };
        machine.accesses.add_to(&mut reliance, subject);
        swept.reliance.extend(reliance);
        swept.touched.extend(&machine.accesses.touched);
        swept
            .touched
            .extend(code.nodes.iter().map(|node| (node.address, node.address)));
    }
    swept
}
