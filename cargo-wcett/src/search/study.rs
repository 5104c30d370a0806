//! The paper's method in full: a spanner, Algorithm 1, the fit, and ranked paths with their guard bands.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::finding::Prediction;
use super::oracle::Prober;
use super::predict::{FULL_WORK, rounded};
use super::{FULL_STEPS, Sample};
use crate::error::{Code, Error, Result};
use crate::flow::{self, reachable_routines};
use crate::isa::Address;
use crate::model::{Accuracy, Arc, Learner, Measurement, Method, Oracle, Order, Path, Predictions};
use crate::sim::Input;

/// How far past the K paths asked for the ranking is followed while the guard band leaves the order open.
const MOST_FURTHER: usize = 50;

/// What `analyze` is asked.
#[derive(Clone, Debug)]
pub struct Question {
    pub top: usize,
    pub shortest: usize,
    pub random: usize,
    /// The k to reach.
    pub accuracy: f64,
    /// The least number of paths to measure beyond the basis. D means little without any.
    pub extra_paths: usize,
    pub method: Method,
    /// In per cent.
    pub perturbation: f64,
    pub seed: u64,
    /// An input whose path to predict.
    pub input: Option<Input>,
    /// The instructions of a source line, to predict the longest path through.
    pub through: Option<BTreeSet<Address>>,
}

impl Default for Question {
    fn default() -> Self {
        Self {
            top: 5,
            shortest: 0,
            random: 0,
            accuracy: f64::INFINITY,
            extra_paths: 8,
            method: Method::Paper,
            perturbation: 0.0,
            seed: 0,
            input: None,
            through: None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RankedPath {
    pub edges: Path,
    pub predicted: Option<f64>,
    pub sample: Sample,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Study {
    pub method: Method,
    pub arcs: Vec<Arc>,
    pub vertices: usize,
    /// In decimal, since it can exceed any integer type.
    pub path_count: String,
    pub machine_blocks: usize,
    pub machine_edges: usize,
    pub infeasible: Vec<Vec<usize>>,
    pub measurements: Vec<(Path, f64)>,
    pub basis: usize,
    pub repeatability: f64,
    pub accuracy: Accuracy,
    /// What D is multiplied by to give the guard band: 2k, or for GameTime 2|B| + 1.
    pub error_factor: Option<f64>,
    pub guard_band: Option<f64>,
    /// Every path measured on the way down the ranking, in the order of the ranking.
    pub ranked: Vec<RankedPath>,
    pub shortest: Vec<RankedPath>,
    pub random: Vec<RankedPath>,
    pub by_input: Option<RankedPath>,
    pub through_line: Option<RankedPath>,
    /// The longest run of each path seen.
    pub path_costs: Vec<u64>,
    /// No path is left that could be among the longest.
    pub order_is_settled: bool,
    /// The effort ran out somewhere.
    pub is_partial: bool,
}

impl Study {
    pub fn inputs(&mut self) -> impl Iterator<Item = &mut Input> {
        let lists = self.ranked.iter_mut().chain(&mut self.shortest).chain(&mut self.random);
        lists.chain(&mut self.by_input).chain(&mut self.through_line).map(|path| &mut path.sample.input)
    }
}

impl Prober<'_, '_, '_> {
    /// Each stage gets a share of the effort, so that one hard stage does not starve the others.
    fn allow_stage(&mut self, learner: &mut Learner<'_>) {
        self.search.allow(FULL_STEPS / 2);
        learner.work.left = self.search.goal.limits.scaled(FULL_WORK);
    }

    fn ranked(
        &mut self,
        learner: &mut Learner<'_>,
        predictions: &mut Predictions<'_>,
        path: Path,
    ) -> Option<RankedPath> {
        Some(RankedPath {
            predicted: predictions.predict(learner, &path).map(rounded),
            sample: self.sample(&path)?,
            edges: path,
        })
    }

    /// `paths` have examples. A black box's `check` comes here too, since its verdict rests on the model.
    pub fn study(&mut self, learner: &mut Learner<'_>, paths: Vec<Path>) -> Result<()> {
        let question = self.search.goal.question.clone().unwrap_or_else(|| Question { top: 1, ..Question::default() });
        self.seed(learner, &paths[..paths.len().min(1)], 0);
        learner.add_neighbours(self);
        self.allow_stage(learner);
        self.seed(learner, &paths, 0);
        learner.complete_basis(self);
        self.allow_stage(learner);
        learner.make_barycentric(self);
        self.allow_stage(learner);
        let accuracy = learner.refine(question.accuracy, question.extra_paths, self);
        self.allow_stage(learner);
        let measurements = learner
            .measurements
            .iter()
            .flat_map(|Measurement { path, costs }| costs.iter().map(|&cost| (path.clone(), cost)))
            .collect();
        let Some(mut predictions) = learner.fit(question.method, Order::LongestFirst) else { return Ok(()) };
        let error_factor = if question.method == Method::Gametime {
            Some(2.0 * learner.basis_size() as f64 + 1.0)
        } else {
            accuracy.value().map(|k| 2.0 * k)
        };
        let repeatability = predictions.repeatability;
        let guard_band = if repeatability == 0.0 && learner.spans() {
            Some(0.0)
        } else {
            error_factor.map(|factor| rounded(factor * repeatability))
        };

        let further = if question.method == Method::Paper { MOST_FURTHER } else { 0 };
        let (ranked, order_is_settled) =
            self.follow_ranking(learner, &mut predictions, question.top, further, guard_band);
        if let Some(first) = ranked.iter().find(|path| path.predicted.is_some()) {
            let (value, input) =
                (predictions.ceiling.map(rounded).or(first.predicted).unwrap_or(0.0), first.sample.input.clone());
            self.search.finding.prediction =
                Some(Prediction { value, guard_band, input, is_complete: predictions.ceiling.is_some() });
        }
        let is_partial = !predictions.is_exact || accuracy.value().is_none_or(|k| k > question.accuracy + 1e-6);

        self.allow_stage(learner);
        let backwards = learner.fit(question.method, Order::ShortestFirst).filter(|_| question.shortest > 0);
        let mut shortest = backwards.map_or(Vec::new(), |mut backwards| {
            self.follow_ranking(learner, &mut backwards, question.shortest, 0, None).0
        });
        shortest.sort_by_key(|path| path.sample.cost);
        let drawn = learner.random_paths(question.random, question.seed, self);
        let random = drawn
            .into_iter()
            .filter_map(|measurement| self.ranked(learner, &mut predictions, measurement.path))
            .collect();
        let by_input =
            question.input.as_ref().map(|input| self.by_input(learner, &mut predictions, input)).transpose()?;
        let through_line = question.through.as_ref().and_then(|code| self.through(learner, &mut predictions, code));

        let routines = reachable_routines(self.search.subject, &self.unrolled.targets, &self.unrolled.callees);
        let blocks: Vec<flow::Block> = routines.values().flat_map(|routine| routine.blocks()).collect();
        let mut path_costs: Vec<u64> =
            self.examples.values().filter_map(|example| example.costs.iter().copied().max()).collect();
        path_costs.sort_unstable();
        let dag = &self.graph.dag;
        let study = Study {
            method: question.method,
            arcs: dag.arcs.clone(),
            vertices: dag.sink() + 1,
            path_count: dag.count_paths().to_string(),
            machine_blocks: blocks.len(),
            machine_edges: blocks.iter().map(|block| block.successors.len()).sum(),
            infeasible: learner.cuts.clone(),
            measurements,
            basis: learner.basis_size(),
            repeatability: rounded(repeatability),
            accuracy,
            error_factor: error_factor.map(rounded),
            guard_band,
            ranked,
            shortest,
            random,
            by_input,
            through_line,
            path_costs,
            order_is_settled,
            is_partial,
        };
        self.search.finding.study = self.search.goal.question.is_some().then_some(study);
        Ok(())
    }

    /// Measures `count` paths in the model's order, and up to `further` more while one could still outrun them.
    fn follow_ranking(
        &mut self,
        learner: &mut Learner<'_>,
        predictions: &mut Predictions<'_>,
        count: usize,
        further: usize,
        guard_band: Option<f64>,
    ) -> (Vec<RankedPath>, bool) {
        let mut ranked: Vec<RankedPath> = Vec::new();
        loop {
            if ranked.len() >= count {
                let mut costs: Vec<u64> = ranked.iter().map(|path| path.sample.cost).collect();
                costs.sort_unstable();
                let reach = ranked.last().and_then(|last| Some(last.predicted? + guard_band?));
                let is_settled = reach.is_some_and(|reach| reach <= costs[costs.len() - count] as f64);
                if is_settled || ranked.len() >= count + further || learner.work.is_spent() {
                    return (ranked, is_settled);
                }
            }
            let Some(measurement) = predictions.next(learner, self) else { return (ranked, predictions.is_exact) };
            ranked.extend(self.ranked(learner, predictions, measurement.path));
        }
    }

    fn by_input(
        &mut self,
        learner: &mut Learner<'_>,
        predictions: &mut Predictions<'_>,
        input: &Input,
    ) -> Result<RankedPath> {
        let refused = || {
            Error::new(Code::BadArgument, "--input has no path to predict: it breaks `assume`, or does not return")
                .help("`cargo wcett replay` shows what it does")
        };
        let path = self.learn(input).ok_or_else(refused)?;
        // The figures must be this input's own, though another may stand for its path.
        self.examples.remove(&path);
        self.learn(input);
        self.probe(&path);
        self.ranked(learner, predictions, path).ok_or_else(|| self.failure.take().unwrap_or_else(refused))
    }

    fn through(
        &mut self,
        learner: &mut Learner<'_>,
        predictions: &mut Predictions<'_>,
        code: &BTreeSet<Address>,
    ) -> Option<RankedPath> {
        let runs_line = |&arc: &usize| {
            self.graph.edges[arc].code.iter().any(|stretch| code.range(stretch.clone()).next().is_some())
        };
        let arcs: Vec<usize> = (0..self.graph.edges.len()).filter(runs_line).collect();
        let measurement = predictions.through(learner, self, &arcs)?;
        self.ranked(learner, predictions, measurement.path)
    }
}
