//! Runs inputs on the simulator, and keeps the ones that show something.

use std::borrow::Cow;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::coverage::Coverage;
use super::goal::Goal;
use super::result::{Cause, Problem};
use super::sample::Sample;
use crate::analysis::effort::sampling::{self, MOST_KEPT};
use crate::analysis::model::Path;
use crate::analysis::sim::{Fault, Input, Keeping, Outcome, Profile, Run, Simulator, keeps_bounds};
use crate::analysis::term::Valuation;
use crate::analysis::unroll::{ExitKind, Graph, Unrolled, audit};
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;
use crate::program::bounds::Routines;
use crate::program::entry::{Caller, Choice, STACK};
use crate::program::image::Dwarf;
use crate::program::states::library::list_crate;
use crate::program::subject::Subject;

/// Up to this many, any run on a new path is kept. After that it must set a record.
const KEPT_FREELY: usize = MOST_KEPT / 4;
/// More warnings than this for one function would not be read.
const MOST_PANICS: usize = 12;
/// Finding where a run panics takes a slow run, so only this many paths get one.
const MOST_PANIC_PATHS: usize = 256;

/// A run that is not as unrolling claimed.
pub struct Disagreement {
    pub what: String,
    pub input: Input,
}

pub struct Runs<'a> {
    subject: &'a Subject<'a>,
    pub simulator: Simulator<'a>,
    limit: Cost,
    denies_panics: bool,
    /// A run is stopped once it has cost this much.
    pub cutoff: Cost,
    /// Stands in for the harness, once paths are known to turn on what a caller chooses.
    caller: Caller,
    /// The choices that are worth varying.
    pub choices: Vec<Choice>,
    /// What it takes to follow a run through its loops, if any has a stated bound.
    lap_counter: Option<(Routines<'a>, Simulator<'a>)>,

    pub longest: Option<Sample>,
    /// The longest run from before a caller stood in for the harness.
    longest_of_harness: Option<Sample>,
    /// A run that had passed the limit when it was stopped.
    pub overrun: Option<Sample>,
    /// A run that passes the limit while it keeps to the stated bounds, though it breaks one later.
    pub cut_short: Option<Sample>,
    /// Returning runs, each on a path of its own.
    pub kept: Vec<Sample>,
    /// Inputs that were made for a long path. A test that they fail may be all that is in the way.
    pub leads: Vec<Input>,
    /// By the instruction at fault.
    pub faults: BTreeMap<Address, Problem>,
    /// By the calls that lead to the panic.
    pub panics: BTreeMap<Vec<Address>, Problem>,
    pub disagreement: Option<Disagreement>,

    traces: FxHashSet<(u64, Cost)>,
    panic_traces: FxHashSet<u32>,
    coverage: Coverage,
    /// Every input that was run, if there is to be an audit.
    to_audit: Option<FxHashSet<Input>>,
    pub count: u64,
    /// How many runs have taken some branch more often than any before them.
    pub records: u64,
    pub instructions: u64,
}

impl<'a> Runs<'a> {
    pub fn new(subject: &'a Subject<'a>, goal: &Goal) -> Self {
        let routines = Some(Routines::new(subject)).filter(Routines::may_meet_bounds);
        Self {
            subject,
            simulator: Simulator::new(subject),
            limit: goal.limit,
            denies_panics: goal.deny_panics,
            cutoff: if routines.is_some() {
                sampling::POLLING_CUTOFF
            } else {
                sampling::FIRST_CUTOFF
            },
            caller: subject.caller.clone(),
            choices: Vec::new(),
            lap_counter: routines.map(|routines| (routines, Simulator::stepping(subject))),
            longest: None,
            longest_of_harness: None,
            overrun: None,
            cut_short: None,
            kept: Vec::new(),
            leads: Vec::new(),
            faults: BTreeMap::new(),
            panics: BTreeMap::new(),
            disagreement: None,
            traces: FxHashSet::default(),
            panic_traces: FxHashSet::default(),
            coverage: Coverage::new(),
            to_audit: goal.audit.then(FxHashSet::default),
            count: 0,
            records: 0,
            instructions: 0,
        }
    }

    pub fn measured(&self) -> Option<Cost> {
        self.longest.as_ref().map(|longest| longest.cost)
    }

    /// From any caller, the harness too.
    pub fn longest_of_all(&self) -> Option<&Sample> {
        self.longest
            .iter()
            .chain(&self.longest_of_harness)
            .max_by_key(|sample| sample.cost)
    }

    pub fn has_counterexample(&self) -> bool {
        let returns_late = self
            .longest_of_all()
            .is_some_and(|sample| sample.cost > self.limit);
        self.overrun.is_some() || returns_late
    }

    pub fn has_stated_bounds(&self) -> bool {
        self.lap_counter.is_some()
    }

    pub fn longest_inputs(&self, count: usize) -> Vec<Input> {
        let mut samples: Vec<&Sample> = self.kept.iter().chain(&self.overrun).collect();
        samples.sort_by_key(|sample| std::cmp::Reverse(sample.cost));
        samples
            .into_iter()
            .take(count)
            .map(|sample| sample.input.clone())
            .collect()
    }

    /// The same input from the caller that stands in for the harness.
    fn with_caller<'i>(&self, input: &'i Input) -> Cow<'i, Input> {
        if self
            .caller
            .0
            .keys()
            .all(|choice| input.caller.0.contains_key(choice))
        {
            return Cow::Borrowed(input);
        }
        let mut caller = self.caller.clone();
        caller.0.extend(&input.caller.0);
        Cow::Owned(Input {
            caller,
            ..input.clone()
        })
    }

    /// Runs an input, and keeps it if it shows something. One that breaks a stated bound is
    /// rejected.
    pub fn run(&mut self, input: &Input) -> Run {
        let input = &*self.with_caller(input);
        let run = self
            .simulator
            .observe(input, self.cutoff, &mut self.coverage);
        let is_record = self.coverage.end_run(run.outcome == Outcome::Returned);
        self.records += u64::from(is_record);
        self.record(input, run, is_record)
    }

    /// The same, a little faster, for when only the longest run matters.
    pub fn run_up_to(&mut self, input: &Input, cutoff: Cost) -> Run {
        let usual = std::mem::replace(&mut self.cutoff, cutoff);
        let input = &*self.with_caller(input);
        let run = self.simulator.run(input, cutoff);
        let run = self.record(input, run, false);
        self.cutoff = usual;
        run
    }

    /// Lets one input run for as long as it takes to pass the limit.
    pub fn run_to_limit(&mut self, input: &Input) {
        self.run_up_to(input, sampling::cutoff_beyond(self.limit));
    }

    fn record(&mut self, input: &Input, run: Run, is_record: bool) -> Run {
        self.count += 1;
        self.instructions += run.instructions;
        if let Some(inputs) = &mut self.to_audit {
            inputs.insert(input.clone());
        }
        if !self.is_news(run, is_record) {
            return run;
        }
        if !self.starts_validly(input, run) {
            return Run {
                outcome: Outcome::Rejected,
                ..run
            };
        }
        if let Keeping::Until(cost) = self.keeping(input, run) {
            if run.outcome == Outcome::Stopped && cost > self.limit {
                self.cut_short.get_or_insert(Sample {
                    input: input.clone(),
                    cost,
                });
            }
            return Run {
                outcome: Outcome::Rejected,
                ..run
            };
        }
        let sample = Sample {
            input: input.clone(),
            cost: run.cost,
        };
        match run.outcome {
            Outcome::Returned => self.keep(sample, run),
            Outcome::Stopped => self.overrun = Some(sample),
            Outcome::Faulted(fault) => {
                self.faults
                    .insert(run.at, self.problem(Cause::Fault(fault), input));
            }
            Outcome::Panicked => {
                let problem = self.problem(Cause::Panic, input);
                self.panics.entry(problem.stack.clone()).or_insert(problem);
            }
            Outcome::Rejected => unreachable!("a rejected input is no news"),
        }
        run
    }

    /// Whether the statics that a run reads are in a state that the function can start in. A panic
    /// counts only if nothing was in use that a critical section guards, unless panics are denied.
    fn starts_validly(&mut self, input: &Input, run: Run) -> bool {
        let states = &self.subject.states;
        if states.is_unconstrained() {
            return true;
        }
        let machine = &mut self.simulator.machine;
        let watched = machine.statics_read.replace(Default::default());
        self.simulator.run(input, run.cost);
        let read = std::mem::replace(&mut self.simulator.machine.statics_read, watched);
        let free = read
            .into_iter()
            .flatten()
            .filter(|&address| self.subject.is_free_static(address));
        let read: Vec<Address> = free.collect();
        // Sampled bytes make no sound heap, and sampled links may form a cycle.
        let has_read_heap = read
            .iter()
            .any(|&address| states.heaps().iter().any(|heap| heap.contains(address)));
        match run.outcome {
            Outcome::Returned => {}
            _ if has_read_heap => return false,
            Outcome::Stopped if self.stops_in_list(input) => return false,
            _ => {}
        }
        let mut input = input.clone();
        let memory = input.memory(self.subject);
        let is_usual = |&address: &Address| states.usual.allows(&memory, address);
        let must_be_usual = run.outcome == Outcome::Panicked && !self.denies_panics;
        states.allows(&memory, read.iter().copied())
            && (!must_be_usual || read.iter().all(is_usual))
    }

    fn stops_in_list(&self, input: &Input) -> bool {
        let dwarf = Dwarf::new(self.subject.image);
        let stack = Profile::of(self.subject, input, self.cutoff).last_stack;
        let mut frames = stack.into_iter().flat_map(|address| dwarf.frames(address));
        frames.any(|frame| list_crate(&frame.function).is_some())
    }

    fn is_longest(&self, run: Run) -> bool {
        self.measured().is_none_or(|measured| run.cost > measured)
    }

    fn is_news(&mut self, run: Run, is_record: bool) -> bool {
        match run.outcome {
            Outcome::Returned => {
                let has_room = is_record || self.kept.len() < KEPT_FREELY;
                self.is_longest(run) || (has_room && !self.traces.contains(&(run.trace, run.cost)))
            }
            Outcome::Stopped => run.entered && run.cost > self.limit && self.overrun.is_none(),
            Outcome::Faulted(_) => !self.faults.contains_key(&run.at),
            Outcome::Panicked => {
                let has_room =
                    self.panics.len() < MOST_PANICS && self.panic_traces.len() < MOST_PANIC_PATHS;
                has_room && self.panic_traces.insert(run.trace as u32)
            }
            Outcome::Rejected => false,
        }
    }

    fn problem(&self, cause: Cause, input: &Input) -> Problem {
        let stack = Profile::of(self.subject, input, self.cutoff).last_stack;
        Problem {
            cause,
            stack,
            input: Some(input.clone()),
        }
    }

    fn keep(&mut self, sample: Sample, run: Run) {
        if self.is_longest(run) {
            self.longest = Some(sample.clone());
        }
        self.traces.insert((run.trace, run.cost));
        if self.kept.len() >= MOST_KEPT {
            // The older half stays, since it is the most varied.
            let newer = MOST_KEPT / 2..self.kept.len();
            let shortest = newer.min_by_key(|&index| self.kept[index].cost);
            self.kept.swap_remove(shortest.expect("the list is full"));
        }
        self.kept.push(sample);
    }

    /// How far a run keeps to the loop bounds that the user stated.
    fn keeping(&mut self, input: &Input, run: Run) -> Keeping {
        match &mut self.lap_counter {
            Some((routines, simulator)) => keeps_bounds(routines, simulator, input, run.cost),
            None => Keeping::Throughout,
        }
    }

    pub fn valuation(&self, unrolled: &Unrolled, input: &Input) -> Valuation {
        unrolled
            .variables
            .valuation(&unrolled.terms, self.subject, &self.with_caller(input))
    }

    /// Values near which the solver should look.
    pub fn hint(&self, unrolled: &Unrolled) -> Valuation {
        match &self.longest {
            Some(longest) => self.valuation(unrolled, &longest.input),
            None => self.valuation(unrolled, &Input::default()),
        }
    }

    /// The input with these values, if they are those of a real state, and it can be run.
    pub fn valid_input(&self, unrolled: &Unrolled, valuation: &mut Valuation) -> Option<Input> {
        let is_real = unrolled
            .given()
            .iter()
            .all(|&condition| valuation.satisfies(&unrolled.terms, condition));
        let is_valid = is_real && unrolled.is_replayable(valuation);
        is_valid.then(|| {
            unrolled
                .variables
                .input(&unrolled.terms, self.subject, valuation)
        })
    }

    /// Takes in what unrolling found: what of the caller matters, how long runs can be, and more
    /// inputs.
    pub fn adopt(&mut self, unrolled: &mut Unrolled) {
        let mut inputs = self.adopt_caller(unrolled);
        inputs.extend(self.overrun.iter().map(|overrun| overrun.input.clone()));
        let witnesses = std::mem::take(&mut unrolled.witnesses);
        self.cutoff = sampling::FIRST_CUTOFF;
        if let Some(graph) = &unrolled.graph {
            // With this cutoff, the run that was stopped may return.
            self.cutoff = sampling::cutoff_for_path(longest_path(graph));
            self.overrun = None;
            let valid = |mut valuation: Valuation| self.valid_input(unrolled, &mut valuation);
            inputs.extend(witnesses.into_iter().filter_map(valid));
        }
        for input in &inputs {
            self.run(input);
        }
    }

    /// Gives the inputs that must be run again, from the new caller.
    fn adopt_caller(&mut self, unrolled: &Unrolled) -> Vec<Input> {
        let stack = self.subject.layout.objects.get(STACK);
        let Some(stack_pointer) = stack.and_then(|stack| stack.spare) else {
            // There is no room for any caller but the harness.
            return Vec::new();
        };
        let observed = &unrolled.variables.observed;
        let is_value = |choice: &Choice| !matches!(choice, Choice::Address(_));
        self.choices = observed.iter().copied().filter(is_value).collect();
        if observed.is_empty() || !self.caller.is_harness() {
            return Vec::new();
        }
        // The graph knows nothing of what the harness leaves behind, so its runs cannot be found in
        // it.
        self.caller.0.insert(Choice::Address(STACK), stack_pointer);
        self.longest_of_harness = self.longest.take();
        self.traces.clear();
        self.kept.drain(..).map(|sample| sample.input).collect()
    }

    /// Runs an input, and gives its path through the graph if it returns. The two must agree.
    pub fn run_and_locate(&mut self, input: &Input, unrolled: &Unrolled) -> Option<(Run, Path)> {
        let run = self.run(input);
        let graph = unrolled.graph.as_ref()?;
        let mut valuation = self.valuation(unrolled, input);
        let path = graph
            .walk(&unrolled.terms, &mut valuation)
            .filter(|_| run.entered);
        let agrees = match (run.outcome, &path) {
            (Outcome::Returned, Some(path)) => {
                run.trace == graph.trace(path) && run.cost <= graph.cost(path)
            }
            (Outcome::Returned, None) => is_left_out(unrolled, &mut valuation),
            (Outcome::Stopped, Some(path)) => run.cost <= graph.cost(path),
            // It broke a stated bound, which the graph need not know.
            (Outcome::Rejected, Some(_)) => true,
            (Outcome::Panicked | Outcome::Faulted(_), Some(_)) => false,
            (_, None) => true,
        };
        if !agrees && unrolled.is_predictable {
            self.disagree("a run is not as its path in the graph", input);
        }
        let is_located = agrees && run.outcome == Outcome::Returned;
        Some((run, path.filter(|_| is_located)?))
    }

    /// The worst cost of the longest run's path.
    pub fn locate_longest(&mut self, unrolled: &Unrolled) -> Option<Cost> {
        let input = self.longest.as_ref()?.input.clone();
        let (_, path) = self.run_and_locate(&input, unrolled)?;
        Some(unrolled.graph.as_ref()?.cost(&path))
    }

    pub fn disagree(&mut self, what: impl Into<String>, input: &Input) {
        self.disagreement = Some(Disagreement {
            what: what.into(),
            input: input.clone(),
        });
    }

    /// Holds each run so far against all that unrolling has claimed, if an audit was asked for.
    pub fn audit(&mut self, unrolled: &Unrolled) {
        let Some(inputs) = self.to_audit.take() else {
            return;
        };
        if unrolled.stop.is_some() {
            // No bound rests on it, and it may be as large as the limits allow.
            return;
        }
        tracing::debug!(
            inputs = inputs.len(),
            claims = unrolled.claims.len(),
            "auditing"
        );
        for input in inputs {
            // The first runs were made by the harness, which the graph may not know.
            let input = self.with_caller(&input);
            let run = self.simulator.run(&input, self.cutoff);
            if let Err(what) = audit(unrolled, &mut self.valuation(unrolled, &input), &run) {
                return self.disagree(what, &input);
            }
        }
    }
}

fn longest_path(graph: &Graph) -> f64 {
    let costs: Vec<f64> = graph.edges.iter().map(|edge| edge.cost as f64).collect();
    let (cost, _) = graph.dag.longest(&costs).expect("a graph has a path");
    cost
}

/// Whether the graph may rightly lack a run that returns, because of a stated bound or an access
/// that unrolling refused.
fn is_left_out(unrolled: &Unrolled, valuation: &mut Valuation) -> bool {
    let kinds = [
        ExitKind::Excluded,
        ExitKind::Unreachable,
        ExitKind::Fault(Fault::WildAccess),
    ];
    let mut exits = unrolled
        .exits
        .iter()
        .filter(|exit| kinds.contains(&exit.kind));
    exits.any(|exit| valuation.satisfies(&unrolled.terms, exit.guard))
}
