//! Answers the model's requests for paths: z3 finds an input, the simulator confirms its path, and
//! it is measured.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::sample::Sample;
use super::workbench::Workbench;
use crate::analysis::effort::learning as effort;
use crate::analysis::model::{Learner, Oracle, Path, Probe};
use crate::analysis::sim::Input;
use crate::analysis::smt::Answer;
use crate::analysis::term::Term;
use crate::analysis::unroll::{Graph, Unrolled};
use crate::error::{Error, Result};
use crate::hardware::platform::Cost;

/// Times inputs by other means than the cycle table.
pub trait Meter {
    /// The cycles of each of several runs.
    fn measure(&mut self, input: &Input) -> Result<Vec<Cost>>;
}

/// A meter, and what has come of asking it.
pub struct BlackBox<'m> {
    meter: &'m mut (dyn Meter + Send),
    pub longest: Option<Sample>,
    /// After one, nothing more is measured.
    pub failure: Option<Error>,
}

impl<'m> BlackBox<'m> {
    pub fn new(meter: &'m mut (dyn Meter + Send)) -> Self {
        Self {
            meter,
            longest: None,
            failure: None,
        }
    }

    pub fn measure(&mut self, input: &Input) -> Option<Vec<Cost>> {
        if self.failure.is_some() {
            return None;
        }
        let costs = match self.meter.measure(input) {
            Ok(costs) => costs,
            Err(error) => {
                self.failure = Some(error);
                return None;
            }
        };
        for &cost in &costs {
            if self
                .longest
                .as_ref()
                .is_none_or(|longest| cost > longest.cost)
            {
                self.longest = Some(Sample {
                    input: input.clone(),
                    cost,
                });
            }
        }
        Some(costs)
    }
}

/// The input that stands for a path.
struct Example {
    input: Input,
    /// Empty until a black box has been asked.
    costs: Vec<Cost>,
}

pub struct PathOracle<'p, 'a, 'm> {
    pub bench: &'p mut Workbench<'a>,
    pub unrolled: &'p mut Unrolled,
    /// The graph as the model sees it.
    pub graph: &'p Graph,
    black_box: Option<&'p mut BlackBox<'m>>,
    /// The most solver steps for one path.
    steps: u64,
    examples: FxHashMap<Path, Example>,
}

impl<'p, 'a, 'm> PathOracle<'p, 'a, 'm> {
    pub fn new(
        bench: &'p mut Workbench<'a>,
        unrolled: &'p mut Unrolled,
        graph: &'p Graph,
        black_box: Option<&'p mut BlackBox<'m>>,
    ) -> Self {
        let steps = effort::PATH.of(bench.solver.steps_left());
        Self {
            bench,
            unrolled,
            graph,
            black_box,
            steps,
            examples: FxHashMap::default(),
        }
    }

    /// Notes the path of an input that returns. The first input for a path stays its example.
    pub fn learn(&mut self, input: &Input) -> Option<Path> {
        let (run, _) = self.bench.runs.run_and_locate(input, self.unrolled)?;
        let mut valuation = self.bench.runs.valuation(self.unrolled, input);
        let path = self.graph.walk(&self.unrolled.terms, &mut valuation)?;
        let costs = if self.black_box.is_some() {
            Vec::new()
        } else {
            vec![run.cost]
        };
        self.examples
            .entry(path.clone())
            .or_insert_with(|| Example {
                input: input.clone(),
                costs,
            });
        Some(path)
    }

    /// Makes `input` the example of its path, though another may have stood for it.
    pub fn insist_on(&mut self, input: &Input) -> Option<Path> {
        let path = self.learn(input)?;
        self.examples.remove(&path);
        self.learn(input);
        self.probe(&path);
        Some(path)
    }

    /// The path's input, and its longest run.
    pub fn sample(&self, path: &Path) -> Option<Sample> {
        let example = self.examples.get(path)?;
        Some(Sample {
            input: example.input.clone(),
            cost: *example.costs.iter().max()?,
        })
    }

    /// The longest run of each path that has been measured, from the shortest up.
    pub fn path_costs(&self) -> Vec<Cost> {
        let longest = |example: &Example| example.costs.iter().copied().max();
        let mut costs: Vec<Cost> = self.examples.values().filter_map(longest).collect();
        costs.sort_unstable();
        costs
    }

    /// Measures those of `paths` that add a direction, and up to `extra` others.
    pub fn seed(&mut self, learner: &mut Learner<'_>, paths: &[Path], mut extra: usize) {
        for path in paths {
            if !learner.is_new_direction(path) {
                let Some(left) = extra.checked_sub(1) else {
                    continue;
                };
                extra = left;
            }
            if let Some(measurement) = learner.probe(path.clone(), self) {
                learner.add(measurement);
            }
        }
    }

    /// `Ok` once the path has an example.
    fn find_example(&mut self, path: &[usize]) -> Result<(), Probe> {
        let conditions = self.graph.conditions(path);
        let all = [self.unrolled.given(), conditions.clone()].concat();
        match self.bench.input_for(self.unrolled, &all, self.steps) {
            Answer::Possible(input) if self.learn(&input).is_some_and(|taken| taken == path) => {
                Ok(())
            }
            Answer::Possible(_) | Answer::Unknown => Err(Probe::Unknown),
            Answer::Impossible => Err(Probe::Infeasible(self.cuts(path, &conditions))),
        }
    }

    /// Sets of an infeasible path's edges that no input takes together.
    fn cuts(&mut self, path: &[usize], conditions: &[Term]) -> Vec<Vec<usize>> {
        let given = self.unrolled.given();
        let mut hint = self.bench.runs.hint(self.unrolled);
        let terms = &mut self.unrolled.terms;
        let mut conflicts = self
            .bench
            .solver
            .conflicts(terms, &given, conditions, &mut hint, self.steps);
        conflicts.retain(|conflict| !conflict.is_empty());
        if conflicts.is_empty() {
            return vec![self.graph.dag.choices(path)];
        }
        let edges = |conflict: Vec<usize>| conflict.into_iter().map(|index| path[index]).collect();
        conflicts.into_iter().map(edges).collect()
    }

    /// The costs as `--perturb` falsifies them. They are alike whenever the path is asked for.
    fn perturbed(&self, path: &[usize]) -> Vec<f64> {
        let question = self.bench.goal.question.as_ref();
        let (fraction, seed) = question.map_or((0.0, 0), |question| {
            (question.perturbation / 100.0, question.seed)
        });
        let mut random = fastrand::Rng::with_seed(FxBuildHasher.hash_one((seed, path)));
        let perturb = |&cost: &Cost| cost as f64 * (1.0 + fraction * (2.0 * random.f64() - 1.0));
        self.examples[path].costs.iter().map(perturb).collect()
    }
}

impl Oracle for PathOracle<'_, '_, '_> {
    fn probe(&mut self, path: &[usize]) -> Probe {
        if !self.examples.contains_key(path) {
            self.bench
                .solver
                .charge(effort::path_overhead(self.unrolled.terms.mark().index()));
            if let Err(probe) = self.find_example(path) {
                return probe;
            }
        }
        let example = self
            .examples
            .get_mut(path)
            .expect("the path has an example by now");
        if let Some(black_box) = &mut self.black_box
            && example.costs.is_empty()
        {
            let Some(costs) = black_box.measure(&example.input) else {
                return Probe::Unknown;
            };
            example.costs = costs;
        }
        Probe::Measured(self.perturbed(path))
    }

    fn is_spent(&self) -> bool {
        let has_failed = self
            .black_box
            .as_ref()
            .is_some_and(|black_box| black_box.failure.is_some());
        self.bench.solver.is_spent() || has_failed
    }
}
