//! Takes a marked function and a goal; gives the longest run, the proved bound and the model's prediction.
//!
//! Cheap evidence comes first: random runs, then the graph, then the solver where the two still differ.

mod bound;
mod cases;
mod evidence;
mod exhaust;
mod exits;
mod finding;
mod fuzz;
mod mutate;
mod oracle;
mod predict;
mod regret;
mod study;
mod tidy;

use std::time::Instant;

pub use cases::analyse;
pub use finding::{Cause, Finding, Goal, Problem, Sample, Statistics, Verdict};
pub use oracle::Meter;
pub use predict::rounded;
pub use study::{Question, RankedPath, Study};

use evidence::Evidence;

use crate::effort::{Clock, Limits};
use crate::error::{Code, Error, Result};
use crate::platform::Cost;
use crate::sim::Subject;
use crate::smt::{Solver, in_fresh_thread};
use crate::unroll::{Split, Unrolled, unroll};

/// Solver steps at effort 1, for what is only nice to have, and for what the goal depends on.
const QUICK_STEPS: u64 = 400_000;
const FULL_STEPS: u64 = 40_000_000;

/// About how many simulated instructions take as long as a solver step.
const INSTRUCTIONS_FOR_A_STEP: u64 = 80;

struct Search<'a> {
    subject: &'a Subject<'a>,
    goal: &'a Goal,
    evidence: Evidence<'a>,
    solver: Solver,
    random: fastrand::Rng,
    /// Every input has been run, so that nothing is left in doubt.
    has_run_all: bool,
    finding: Finding,
}

/// What a case is searched for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Everything, the timing model too.
    Leading,
    /// Its bound and its longest run.
    Further,
}

/// One case of one function, unless that turns out to need further cases.
fn search<'a>(
    subject: &'a Subject<'a>,
    goal: &'a Goal,
    role: Role,
    clock: Clock,
    meter: Option<&mut (dyn Meter + Send + '_)>,
) -> Result<Result<Finding, Split>> {
    let finding = Finding { is_black_box: meter.is_some(), ..Finding::default() };
    let (evidence, solver) = (Evidence::new(subject, goal.limit), Solver::new(goal.limits, clock));
    let mut search =
        Search { subject, goal, evidence, solver, random: fastrand::Rng::with_seed(0), has_run_all: false, finding };
    search.timed("sample", |search| search.first_runs());
    let mut unrolled = match search.timed("unroll", Search::unroll) {
        Ok(unrolled) => unrolled,
        Err(split) => return Ok(Err(split)),
    };
    search.evidence.adopt(&mut unrolled);
    search.timed("exits", |search| search.examine_exits(&mut unrolled));
    if meter.is_none() {
        search.timed("bound", |search| search.find_bound(&mut unrolled));
    }
    if meter.is_some() || role == Role::Leading {
        search.timed("model", |search| search.learn(&mut unrolled, meter))?;
    }
    Ok(Ok(search.conclude(unrolled)))
}

/// Unrolls the first case of a function for `look`, and no more.
pub fn with_graph<T: Send>(
    subject: &Subject<'_>,
    limits: Limits,
    clock: Clock,
    look: impl FnOnce(&Unrolled) -> T + Send,
) -> Result<T> {
    let unrolled = in_fresh_thread(|| {
        let mut solver = Solver::new(limits, clock);
        let mut pinned_bits = Default::default();
        loop {
            solver.budget = limits.scaled(FULL_STEPS);
            match unroll(&cases::cases(subject, &pinned_bits)[0], &mut solver, limits, &[], false) {
                Ok(unrolled) => return look(&unrolled),
                Err(split) => pinned_bits = split.pinned_bits,
            }
        }
    });
    unrolled.map_err(|_| Error::new(Code::Internal, format!("unrolling `{}` went wrong", subject.marked.name)))
}

impl Search<'_> {
    fn timed<T>(&mut self, stage: &str, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = Instant::now();
        let result = work(self);
        self.finding.statistics.stages.push((stage.into(), started.elapsed()));
        result
    }

    fn allow(&mut self, steps: u64) {
        self.solver.budget = self.goal.limits.scaled(steps);
    }

    /// Whether a run has broken the limit, and nothing more than the verdict is wanted.
    fn has_failed(&self) -> bool {
        !self.goal.exact
            && self.goal.question.is_none()
            && !self.finding.is_black_box
            && self.evidence.has_counterexample()
    }

    fn unroll(&mut self) -> Result<Unrolled, Split> {
        let limits = self.goal.limits;
        let is_settled = self.has_failed();
        let exhaustive =
            self.exhaustive_cost(None).filter(|_| self.goal.question.is_none() && !self.finding.is_black_box);
        let is_optional = is_settled || exhaustive.is_some();
        let brief = Limits {
            iterations: limits.iterations.min(5_000),
            instructions: limits.instructions.min(1_000_000),
            ..limits
        };
        self.allow(if is_settled {
            QUICK_STEPS
        } else {
            exhaustive.map_or(FULL_STEPS, |steps| steps / 4 + QUICK_STEPS / 20)
        });
        let seeds = self.evidence.longest_inputs(6);
        let unrolled =
            unroll(self.subject, &mut self.solver, if is_optional { brief } else { limits }, &seeds, is_optional)?;
        if unrolled.stop.is_none() || !is_optional || is_settled || self.run_every_input(None) || self.has_failed() {
            return Ok(unrolled);
        }
        self.allow(FULL_STEPS);
        unroll(self.subject, &mut self.solver, limits, &seeds, false)
    }

    fn conclude(mut self, unrolled: Unrolled) -> Finding {
        if !self.finding.is_black_box {
            self.evidence.check_longest(&unrolled);
            self.finding.longest = self.evidence.longest_of_all();
            // A run that must go on to break a stated bound is none of the program's, if all that return are in time.
            let may_miss = self.finding.bound.is_none_or(|bound| bound > self.goal.limit);
            self.finding.overrun =
                self.evidence.overrun.clone().or(self.evidence.cut_short.clone().filter(|_| may_miss));
        }
        let mut finding = self.finding;
        let beats_bound =
            finding.bound.zip(finding.measured()).is_some_and(|(bound, measured): (Cost, Cost)| measured > bound);
        if self.evidence.disagreement.is_some() || beats_bound {
            finding.problems.push(Problem {
                cause: Cause::Disagreement,
                stack: Vec::new(),
                input: self.evidence.disagreement.clone(),
            });
        }
        let gap = self.subject.layout.gap;
        finding.problems.extend(gap.map(|gap| Problem { cause: Cause::Gap(gap), stack: Vec::new(), input: None }));
        for problem in self.evidence.faults.values() {
            finding.problems.retain(|known| (known.cause, known.stack.last()) != (problem.cause, problem.stack.last()));
            finding.problems.push(problem.clone());
        }
        finding.panics.retain(|doubt| !self.evidence.panics.contains_key(&doubt.stack));
        finding.panics.splice(0..0, self.evidence.panics.values().cloned());
        finding.bound = finding.bound.filter(|_| finding.problems.is_empty());
        finding.timed_out = self.solver.clock.has_run_out();
        finding.touched = unrolled.stop.is_none().then(|| unrolled.touched.iter().copied().collect());
        let statistics = &mut finding.statistics;
        (statistics.solver, statistics.runs, statistics.simulated_instructions) =
            (self.solver.statistics, self.evidence.runs, self.evidence.instructions);
        (statistics.unrolled_instructions, statistics.edges) =
            (unrolled.instructions, unrolled.graph.map_or(0, |graph| graph.edges.len()));
        finding.reliance = unrolled.reliance;
        finding
    }
}
