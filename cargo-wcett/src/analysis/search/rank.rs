//! The paper's method in full: a spanner, Algorithm 1, the fit, and ranked paths with their guard
//! bands. A black box's `check` comes here too, since its verdict rests on the model.

use std::collections::BTreeSet;

use super::fitted::{FittedModel, RankedPath, rounded};
use super::goal::Question;
use super::oracle::PathOracle;
use super::sample::Prediction;
use crate::analysis::effort::learning as effort;
use crate::analysis::model::{Accuracy, Learner, Measurement, Method, Order, Path, Predictions};
use crate::analysis::sim::Input;
use crate::error::{Code, Error, Result};
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;
use crate::program::flow::Block;

/// What the LP solver's tolerance may add to an accuracy.
const TOLERANCE: f64 = 1e-6;

pub struct Ranker<'r, 'p, 'a, 'm, 'd> {
    pub oracle: &'r mut PathOracle<'p, 'a, 'm>,
    pub learner: &'r mut Learner<'d>,
    pub question: &'r Question,
}

/// Measured paths, in the model's order.
struct RankedPaths {
    paths: Vec<RankedPath>,
    /// No path is left that could be among those asked for.
    is_settled: bool,
}

impl Ranker<'_, '_, '_, '_, '_> {
    /// `paths` have examples, and the longest comes first. `None` if no model could be fitted.
    pub fn rank(mut self, paths: &[Path]) -> Result<Option<(FittedModel, Option<Prediction>)>> {
        let question = self.question;
        let accuracy = self.measure_paths(paths);
        self.allow_stage();
        let measurements = self.measurements();
        let Some(mut predictions) = self.learner.fit(question.method, Order::LongestFirst) else {
            return Ok(None);
        };
        let repeatability = predictions.repeatability;
        let error_factor = match question.method {
            Method::Gametime => Some(2.0 * self.learner.basis_size() as f64 + 1.0),
            Method::Paper => accuracy.value().map(|k| 2.0 * k),
        };
        let fits_exactly = repeatability == 0.0 && self.learner.spans();
        let guard_band = if fits_exactly {
            Some(0.0)
        } else {
            error_factor.map(|factor| rounded(factor * repeatability))
        };

        let further = if question.method == Method::Paper {
            effort::FURTHER_PATHS
        } else {
            0
        };
        let longest = self.follow(&mut predictions, question.top, further, guard_band);
        let prediction = prediction(&longest.paths, predictions.ceiling, guard_band);
        let lacks_accuracy = accuracy
            .value()
            .is_none_or(|k| k > question.accuracy + TOLERANCE);
        let is_partial = !predictions.is_exact || lacks_accuracy;

        self.allow_stage();
        let shortest = self.shortest();
        let random = self.random(&mut predictions);
        let by_input = question
            .input
            .as_ref()
            .map(|input| self.by_input(&mut predictions, input))
            .transpose()?;
        let through_line = question
            .through
            .as_ref()
            .and_then(|code| self.through(&mut predictions, code));

        let routines = self
            .oracle
            .unrolled
            .footprint
            .routines(self.oracle.bench.subject);
        let blocks: Vec<Block> = routines
            .values()
            .flat_map(|routine| routine.blocks())
            .collect();
        let dag = &self.oracle.graph.dag;
        let model = FittedModel {
            method: question.method,
            arcs: dag.arcs.clone(),
            vertices: dag.sink() + 1,
            path_count: dag.count_paths().to_string(),
            machine_blocks: blocks.len(),
            machine_edges: blocks.iter().map(|block| block.successors.len()).sum(),
            infeasible: self.learner.cuts.clone(),
            measurements,
            basis: self.learner.basis_size(),
            repeatability: rounded(repeatability),
            accuracy,
            error_factor: error_factor.map(rounded),
            guard_band,
            ranked: longest.paths,
            shortest,
            random,
            by_input,
            through_line,
            path_costs: self.oracle.path_costs(),
            order_is_settled: longest.is_settled,
            is_partial,
        };
        Ok(Some((model, prediction)))
    }

    fn allow_stage(&mut self) {
        self.oracle.bench.allow(effort::STAGE);
        self.learner.work.left = effort::THOROUGH.work.at(&self.oracle.bench.goal.limits);
    }

    /// A basis, made into a spanner, and then the paths of Algorithm 1.
    fn measure_paths(&mut self, paths: &[Path]) -> Accuracy {
        let longest = &paths[..paths.len().min(1)];
        self.oracle.seed(self.learner, longest, 0);
        self.learner.add_neighbours(self.oracle);
        self.allow_stage();
        self.oracle.seed(self.learner, paths, 0);
        self.learner.complete_basis(self.oracle);
        self.allow_stage();
        self.learner.make_barycentric(self.oracle);
        self.allow_stage();
        self.learner.refine(
            self.question.accuracy,
            self.question.extra_paths,
            self.oracle,
        )
    }

    fn measurements(&self) -> Vec<(Path, f64)> {
        let mut measurements = Vec::new();
        for Measurement { path, costs } in &self.learner.measurements {
            measurements.extend(costs.iter().map(|&cost| (path.clone(), cost)));
        }
        measurements
    }

    fn ranked(&mut self, predictions: &mut Predictions<'_>, path: Path) -> Option<RankedPath> {
        let predicted = predictions.predict(self.learner, &path).map(rounded);
        Some(RankedPath {
            predicted,
            sample: self.oracle.sample(&path)?,
            edges: path,
        })
    }

    /// Measures `count` paths in the model's order, and up to `further` more while one could still
    /// outrun them.
    fn follow(
        &mut self,
        predictions: &mut Predictions<'_>,
        count: usize,
        further: usize,
        guard_band: Option<f64>,
    ) -> RankedPaths {
        let mut paths: Vec<RankedPath> = Vec::new();
        loop {
            if paths.len() >= count {
                let is_settled = is_settled(&paths, count, guard_band);
                if is_settled || paths.len() >= count + further || self.learner.work.is_spent() {
                    return RankedPaths { paths, is_settled };
                }
            }
            let Some(measurement) = predictions.next(self.learner, self.oracle) else {
                return RankedPaths {
                    paths,
                    is_settled: predictions.is_exact,
                };
            };
            paths.extend(self.ranked(predictions, measurement.path));
        }
    }

    fn shortest(&mut self) -> Vec<RankedPath> {
        let backwards = self.learner.fit(self.question.method, Order::ShortestFirst);
        let Some(mut backwards) = backwards.filter(|_| self.question.shortest > 0) else {
            return Vec::new();
        };
        let mut paths = self
            .follow(&mut backwards, self.question.shortest, 0, None)
            .paths;
        paths.sort_by_key(|path| path.sample.cost);
        paths
    }

    fn random(&mut self, predictions: &mut Predictions<'_>) -> Vec<RankedPath> {
        let drawn =
            self.learner
                .random_paths(self.question.random, self.question.seed, self.oracle);
        drawn
            .into_iter()
            .filter_map(|measurement| self.ranked(predictions, measurement.path))
            .collect()
    }

    fn by_input(&mut self, predictions: &mut Predictions<'_>, input: &Input) -> Result<RankedPath> {
        let path = self.oracle.insist_on(input);
        path.and_then(|path| self.ranked(predictions, path))
            .ok_or_else(|| {
                Error::new(
                    Code::BadArgument,
                    "--input has no path to predict: it breaks `assume`, or does not return",
                )
                .help("`cargo wcett replay` shows what it does")
            })
    }

    /// The longest path that runs any of `code`.
    fn through(
        &mut self,
        predictions: &mut Predictions<'_>,
        code: &BTreeSet<Address>,
    ) -> Option<RankedPath> {
        let edges = &self.oracle.graph.edges;
        let runs_code = |&arc: &usize| {
            edges[arc]
                .code
                .iter()
                .any(|stretch| code.range(stretch.clone()).next().is_some())
        };
        let arcs: Vec<usize> = (0..edges.len()).filter(runs_code).collect();
        let measurement = predictions.through(self.learner, self.oracle, &arcs)?;
        self.ranked(predictions, measurement.path)
    }
}

/// Whether no path after these in the model's order can outrun the `count` longest of them.
fn is_settled(paths: &[RankedPath], count: usize, guard_band: Option<f64>) -> bool {
    let mut costs: Vec<Cost> = paths.iter().map(|path| path.sample.cost).collect();
    costs.sort_unstable();
    let reach = paths
        .last()
        .and_then(|last| Some(last.predicted? + guard_band?));
    reach.is_some_and(|reach| reach <= costs[costs.len() - count] as f64)
}

/// `ceiling` is the most that the model predicts for any path that may be feasible.
fn prediction(
    ranked: &[RankedPath],
    ceiling: Option<f64>,
    guard_band: Option<f64>,
) -> Option<Prediction> {
    let (first, predicted) = ranked
        .iter()
        .find_map(|path| Some((path, path.predicted?)))?;
    Some(Prediction {
        value: ceiling.map_or(predicted, rounded),
        guard_band,
        input: first.sample.input.clone(),
        is_complete: ceiling.is_some(),
    })
}
