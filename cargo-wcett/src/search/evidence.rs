//! Runs inputs on the simulator, and keeps the ones that show something.

use std::borrow::Cow;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::{Cause, Problem, Sample};
use crate::entry::{Caller, Choice, STACK};
use crate::flow::{Keeping, Routines, keeps_bounds};
use crate::isa::{Address, Flow};
use crate::model::Path;
use crate::platform::Cost;
use crate::sim::{Fault, Input, Observer, Outcome, Profile, Run, Simulator, Subject};
use crate::term::Valuation;
use crate::unroll::{ExitKind, Unrolled};

/// The most that a run may cost while nothing is known of the function, and at all.
const FIRST_CAP: Cost = 2_000_000;
const LAST_CAP: Cost = 1_000_000_000;
/// In place of the first, where loops have stated bounds. Most random inputs then poll for ever.
const POLLING_CAP: Cost = 20_000;
const MOST_KEPT: usize = 512;
const MOST_PANICS: usize = 12;
const COVERAGE_SLOTS: usize = 1 << 14;

/// For each way out of each block, the most times that one run took it.
struct Coverage {
    most: Vec<u32>,
    counts: Vec<u32>,
    used: Vec<usize>,
}

impl Observer for Coverage {
    #[inline(always)]
    fn block(&mut self, address: Address, flow: Flow, _: Cost) {
        let slot = (address as usize | usize::from(flow == Flow::Next)) % COVERAGE_SLOTS;
        if self.counts[slot] == 0 {
            self.used.push(slot);
        }
        self.counts[slot] += 1;
    }
}

impl Coverage {
    /// Ends a run. True if it counts and set a record.
    fn settle(&mut self, counts: bool) -> bool {
        self.used.drain(..).fold(false, |is_new, slot| {
            let count = std::mem::take(&mut self.counts[slot]) * u32::from(counts);
            let before = self.most[slot];
            self.most[slot] = before.max(count);
            is_new || count > before
        })
    }
}

pub struct Evidence<'a> {
    subject: &'a Subject<'a>,
    pub simulator: Simulator<'a>,
    limit: Cost,
    /// A run is stopped once it has cost this much.
    pub cap: Cost,
    pub longest: Option<Sample>,
    pub overrun: Option<Sample>,
    /// A run that passes the limit while it keeps to the stated loop bounds, though it breaks one later.
    pub cut_short: Option<Sample>,
    /// Stands in for the harness, once paths are known to turn on what a caller chooses.
    caller: Caller,
    /// The longest run from before then.
    longest_of_harness: Option<Sample>,
    /// The choices that are worth varying.
    pub choices: Vec<Choice>,
    /// What it takes to follow a run through its loops, if any has a stated bound.
    follower: Option<(Routines<'a>, Simulator<'a>)>,
    /// Returning runs, each on a path of its own.
    pub kept: Vec<Sample>,
    traces: FxHashSet<(u64, Cost)>,
    coverage: Coverage,
    /// By the instruction at fault, and by the calls that lead to the panic.
    pub faults: BTreeMap<Address, Problem>,
    pub panics: BTreeMap<Vec<Address>, Problem>,
    panic_traces: FxHashSet<Address>,
    pub disagreement: Option<Input>,
    pub runs: u64,
    pub instructions: u64,
}

impl<'a> Evidence<'a> {
    pub fn new(subject: &'a Subject<'a>, limit: Cost) -> Self {
        let routines = Some(Routines::new(subject)).filter(Routines::may_meet_bounds);
        Self {
            subject,
            simulator: Simulator::new(subject),
            limit,
            cap: if routines.is_some() { POLLING_CAP } else { FIRST_CAP },
            cut_short: None,
            caller: subject.caller.clone(),
            longest_of_harness: None,
            choices: Vec::new(),
            follower: routines.map(|routines| (routines, Simulator::stepping(subject))),
            longest: None,
            overrun: None,
            kept: Vec::new(),
            traces: FxHashSet::default(),
            coverage: Coverage { most: vec![0; COVERAGE_SLOTS], counts: vec![0; COVERAGE_SLOTS], used: Vec::new() },
            faults: BTreeMap::new(),
            panics: BTreeMap::new(),
            panic_traces: FxHashSet::default(),
            disagreement: None,
            runs: 0,
            instructions: 0,
        }
    }

    pub fn measured(&self) -> Option<Cost> {
        self.longest.as_ref().map(|longest| longest.cost)
    }

    pub fn longest_of_all(&self) -> Option<Sample> {
        self.longest.iter().chain(&self.longest_of_harness).max_by_key(|sample| sample.cost).cloned()
    }

    pub fn has_counterexample(&self) -> bool {
        let mut longest = self.longest.iter().chain(&self.longest_of_harness);
        self.overrun.is_some() || longest.any(|sample| sample.cost > self.limit)
    }

    pub fn has_stated_bounds(&self) -> bool {
        self.follower.is_some()
    }

    /// The same input from the caller that stands in for the harness.
    fn with_caller<'i>(&self, input: &'i Input) -> Cow<'i, Input> {
        if self.caller.0.keys().all(|choice| input.caller.0.contains_key(choice)) {
            return Cow::Borrowed(input);
        }
        let caller = Caller(self.caller.0.clone().into_iter().chain(input.caller.0.clone()).collect());
        Cow::Owned(Input { caller, ..input.clone() })
    }

    pub fn longest_inputs(&self, count: usize) -> Vec<Input> {
        let mut samples: Vec<&Sample> = self.kept.iter().chain(&self.overrun).collect();
        samples.sort_by_key(|sample| std::cmp::Reverse(sample.cost));
        samples.into_iter().take(count).map(|sample| sample.input.clone()).collect()
    }

    /// Runs an input, and keeps it if it shows something. One that breaks a stated bound is rejected.
    pub fn run(&mut self, input: &Input) -> Run {
        let input = &*self.with_caller(input);
        let run = self.simulator.observe(input, self.cap, &mut self.coverage);
        let is_novel = self.coverage.settle(run.outcome == Outcome::Returned);
        self.record(input, run, is_novel)
    }

    /// The same, a little faster, for when only the longest run matters.
    pub fn run_plainly(&mut self, input: &Input) -> Run {
        let input = &*self.with_caller(input);
        let run = self.simulator.run(input, self.cap);
        self.record(input, run, false)
    }

    fn record(&mut self, input: &Input, run: Run, is_novel: bool) -> Run {
        self.runs += 1;
        self.instructions += run.instructions;
        let is_longest = self.measured().is_none_or(|measured| run.cost > measured);
        let matters = match run.outcome {
            Outcome::Returned => {
                is_longest
                    || (is_novel || self.kept.len() < MOST_KEPT / 4) && !self.traces.contains(&(run.trace, run.cost))
            }
            Outcome::Stopped => run.entered && run.cost > self.limit && self.overrun.is_none(),
            Outcome::Faulted(_) => !self.faults.contains_key(&run.at),
            Outcome::Panicked => {
                self.panics.len() < MOST_PANICS
                    && self.panic_traces.len() < 256
                    && self.panic_traces.insert(run.trace as u32)
            }
            Outcome::Rejected => false,
        };
        if !matters {
            return run;
        }
        if let Keeping::Until(cost) = self.keeping(input, run) {
            if run.outcome == Outcome::Stopped && cost > self.limit {
                self.cut_short.get_or_insert(Sample { input: input.clone(), cost });
            }
            return Run { outcome: Outcome::Rejected, ..run };
        }
        let sample = Sample { input: input.clone(), cost: run.cost };
        let problem = |cause: Cause| Problem {
            cause,
            stack: Profile::of(self.subject, input, self.cap).last_stack,
            input: Some(input.clone()),
        };
        match run.outcome {
            Outcome::Returned => self.keep(sample, run.trace, is_longest),
            Outcome::Faulted(fault) => _ = self.faults.insert(run.at, problem(Cause::Fault(fault))),
            Outcome::Panicked => {
                let problem = problem(Cause::Panic);
                self.panics.entry(problem.stack.clone()).or_insert(problem);
            }
            Outcome::Stopped | Outcome::Rejected => self.overrun = Some(sample),
        }
        run
    }

    fn keep(&mut self, sample: Sample, trace: u64, is_longest: bool) {
        if is_longest {
            self.longest = Some(sample.clone());
        }
        self.traces.insert((trace, sample.cost));
        if self.kept.len() >= MOST_KEPT {
            // The oldest runs stay, since they are the most varied.
            let shortest = (MOST_KEPT / 2..self.kept.len()).min_by_key(|&index| self.kept[index].cost);
            self.kept.swap_remove(shortest.unwrap_or(0));
        }
        self.kept.push(sample);
    }

    /// How far a run keeps to the loop bounds that the user stated.
    fn keeping(&mut self, input: &Input, run: Run) -> Keeping {
        let Some((routines, simulator)) = &mut self.follower else { return Keeping::Throughout };
        keeps_bounds(routines, simulator, input, run.cost)
    }

    /// Whether the graph may rightly lack a run that returns, because of a stated bound or an access that it refused.
    fn is_left_out(&self, unrolled: &Unrolled, input: &Input) -> bool {
        let mut valuation = self.valuation(unrolled, input);
        let kinds = [ExitKind::Excluded, ExitKind::Fault(Fault::WildAccess)];
        let mut exits = unrolled.exits.iter().filter(|exit| kinds.contains(&exit.kind));
        exits.any(|exit| valuation.satisfies(&unrolled.terms, exit.guard))
    }

    pub fn valuation(&self, unrolled: &Unrolled, input: &Input) -> Valuation {
        unrolled.variables.valuation(&unrolled.terms, self.subject, &self.with_caller(input))
    }

    /// Values near which the solver should look.
    pub fn hint(&self, unrolled: &Unrolled) -> Valuation {
        self.valuation(unrolled, self.longest.as_ref().map_or(&Input::default(), |longest| &longest.input))
    }

    /// Takes in what unrolling found: what of the caller matters, how long runs can be, and more inputs.
    pub fn adopt(&mut self, unrolled: &mut Unrolled) {
        let longest_path = unrolled.graph.as_ref().and_then(|graph| {
            graph.dag.longest(&graph.edges.iter().map(|edge| edge.cost as f64).collect::<Vec<f64>>())
        });
        let overrun = self.overrun.clone().map(|overrun| overrun.input);
        let mut again: Vec<Input> = Vec::new();
        self.cap = FIRST_CAP;
        let is_value = |choice: &&Choice| !matches!(choice, Choice::Address(_));
        self.choices = unrolled.variables.observed.iter().filter(is_value).copied().collect();
        let stack = self.subject.layout.objects.get(STACK).and_then(|stack| stack.spare);
        match stack.filter(|_| !unrolled.variables.observed.is_empty() && self.caller.is_harness()) {
            Some(stack_pointer) => {
                // The graph knows nothing of what the harness leaves behind, so its runs cannot be found in it.
                self.caller.0.insert(Choice::Address(STACK), stack_pointer);
                self.longest_of_harness = self.longest.take();
                self.traces.clear();
                again = self.kept.drain(..).map(|sample| sample.input).collect();
            }
            None if stack.is_none() => self.choices.clear(),
            None => {}
        }
        if let Some((cost, _)) = longest_path {
            // Slack for runs that end in a panic, which the graph leaves out.
            (self.cap, self.overrun) = ((2.0 * cost + 1e4).min(LAST_CAP as f64) as Cost, None);
        }
        let witnesses = std::mem::take(&mut unrolled.witnesses).into_iter().filter(|_| longest_path.is_some());
        let found: Vec<Input> =
            witnesses.filter_map(|mut valuation| self.valid_input(unrolled, &mut valuation)).collect();
        for input in again.iter().chain(&overrun).chain(&found) {
            self.run(input);
        }
    }

    /// The input with these values, if they are those of a real state, and it can be run.
    pub fn valid_input(&self, unrolled: &Unrolled, valuation: &mut Valuation) -> Option<Input> {
        let is_valid = unrolled
            .given()
            .iter()
            .chain(&unrolled.replayable)
            .all(|&condition| valuation.satisfies(&unrolled.terms, condition));
        is_valid.then(|| unrolled.variables.input(&unrolled.terms, self.subject, valuation))
    }

    /// Lets one input run for as long as any may.
    pub fn run_to_end(&mut self, input: &Input) -> Run {
        let usual = std::mem::replace(&mut self.cap, LAST_CAP);
        let run = self.run_plainly(input);
        self.cap = usual;
        run
    }

    /// Lets one input run for as long as it takes to pass the limit.
    pub fn run_to_limit(&mut self, input: &Input) {
        let usual = std::mem::replace(&mut self.cap, self.limit.saturating_mul(2).clamp(FIRST_CAP, LAST_CAP));
        self.run_plainly(input);
        self.cap = usual;
    }

    /// Runs an input, and gives its path through the graph if it returns. The two must agree.
    pub fn run_and_locate(&mut self, input: &Input, unrolled: &Unrolled) -> Option<(Run, Path)> {
        let (run, graph) = (self.run(input), unrolled.graph.as_ref()?);
        let path = graph.walk(&unrolled.terms, &mut self.valuation(unrolled, input)).filter(|_| run.entered);
        let agrees = match &path {
            Some(path) => {
                let trace = path.iter().fold(0u64, |trace, &edge| trace.wrapping_add(graph.edges[edge].trace));
                run.outcome == Outcome::Stopped && run.cost <= graph.cost(path)
                    || run.outcome == Outcome::Returned && run.trace == trace && run.worst <= graph.cost(path)
            }
            None => run.outcome != Outcome::Returned || self.is_left_out(unrolled, input),
        };
        let agrees = agrees || run.outcome == Outcome::Rejected && run.entered;
        if !agrees && unrolled.is_predictable {
            self.disagreement = Some(input.clone());
        }
        Some(run).zip(path).filter(|(run, _)| agrees && run.outcome == Outcome::Returned)
    }

    /// The worst cost of the longest run's path.
    pub fn check_longest(&mut self, unrolled: &Unrolled) -> Option<Cost> {
        let (_, path) = self.run_and_locate(&self.longest.as_ref()?.input.clone(), unrolled)?;
        Some(unrolled.graph.as_ref()?.cost(&path))
    }
}
