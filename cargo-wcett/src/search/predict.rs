//! Learns the paper's timing model from runs, and has it predict the worst path.

use std::rc::Rc;

use super::finding::Prediction;
use super::oracle::{Meter, Prober};
use super::{FULL_STEPS, QUICK_STEPS, Search};
use crate::error::Result;
use crate::model::{Learner, Method, Order, Path};
use crate::unroll::{Graph, Unrolled};

/// Units of the model's effort, at effort 1.
const QUICK_WORK: u64 = 6_000;
pub const FULL_WORK: u64 = 400_000;
/// Beyond this, elimination over the weights would take longer than all the rest.
const MOST_WEIGHTS: usize = 3_000;

/// `__aeabi_fadd`, `__aeabi_d2iz`, `__aeabi_ul2f` and the like.
fn is_soft_float(name: &str) -> bool {
    name.contains("compiler_builtins::float")
        || name
            .strip_prefix("__aeabi_")
            .is_some_and(|rest| rest.starts_with(['f', 'd']) || rest.ends_with("2f") || rest.ends_with("2d"))
}

impl Search<'_> {
    /// The graph with each soft-float routine as one edge. As in the paper, their varying time is the platform's noise.
    fn model_graph(&self, unrolled: &mut Unrolled) -> Option<Rc<Graph>> {
        let graph = unrolled.graph.clone()?;
        let is_chosen = |region: usize| self.subject.image.names_at(unrolled.regions[region].entry).any(is_soft_float);
        Some(if (0..unrolled.regions.len()).any(is_chosen) {
            Rc::new(graph.summarised(&mut unrolled.terms, is_chosen))
        } else {
            graph
        })
    }

    pub(super) fn learn(&mut self, unrolled: &mut Unrolled, meter: Option<&mut (dyn Meter + Send + '_)>) -> Result<()> {
        let (goal, clock, is_black_box) = (self.goal, self.solver.clock, meter.is_some());
        let is_thorough = is_black_box || goal.question.is_some();
        let graph = self.model_graph(unrolled).filter(|graph| graph.dag.weights <= MOST_WEIGHTS || is_thorough);
        let Some(graph) = graph else {
            // With every input measured, the model has nothing to predict but the longest of them.
            let longest = self
                .evidence
                .longest
                .clone()
                .filter(|_| self.has_run_all || self.finding.bound == self.evidence.measured());
            self.finding.prediction = longest.map(|longest| Prediction {
                value: longest.cost as f64,
                guard_band: Some(0.0),
                input: longest.input,
                is_complete: true,
            });
            if let Some(meter) = meter {
                // Nothing can pass without a graph, but a run can still fail.
                let mut samples = self.evidence.kept.clone();
                samples.sort_by_key(|sample| std::cmp::Reverse(sample.cost));
                samples.iter().take(8).try_for_each(|sample| self.measure_outside(meter, &sample.input).map(drop))?;
            }
            return Ok(());
        };
        self.allow(if is_thorough { FULL_STEPS } else { QUICK_STEPS / 4 });
        if is_thorough {
            self.fuzz(4_000_000, u64::MAX);
        }
        let mut learner =
            Learner::new(&graph.dag, goal.limits.scaled(if is_thorough { FULL_WORK } else { QUICK_WORK }), clock);
        // Mapping a run to its path costs a pass over the terms.
        let count = (if is_thorough { 200_000_000 } else { 3_000_000 }
            / (unrolled.terms.mark().index() + 20 * graph.dag.weights))
            .max(2);
        let inputs = self.evidence.longest_inputs(count);
        let perturbation =
            goal.question.as_ref().map_or((0.0, 0), |question| (question.perturbation / 100.0, question.seed));
        let most = self.solver.budget / 8;
        let mut prober = Prober {
            search: self,
            unrolled,
            graph: &graph,
            meter,
            most,
            perturbation,
            examples: Default::default(),
            failure: None,
        };
        let mut paths: Vec<Path> = Vec::new();
        for path in inputs.iter().filter_map(|input| prober.learn(input)).collect::<Vec<Path>>() {
            if !paths.contains(&path) {
                paths.push(path);
            }
        }
        if is_thorough {
            prober.study(&mut learner, paths)?;
        } else {
            prober.predict_quickly(&mut learner, paths);
        }
        prober.search.finding.statistics.linear_programs = learner.work.programs;
        prober.failure.map_or(Ok(()), Err)
    }
}

impl Prober<'_, '_, '_> {
    /// Measures those of `paths` that add a direction, and up to `extra` others.
    pub fn seed(&mut self, learner: &mut Learner<'_>, paths: &[Path], mut extra: usize) {
        for path in paths {
            if !learner.is_new_direction(path) {
                let Some(left) = extra.checked_sub(1) else { continue };
                extra = left;
            }
            if let Some(measurement) = learner.probe(path.clone(), self) {
                learner.add(measurement);
            }
        }
    }

    /// For `check`, where the bound decides and the prediction only has to be cheap.
    fn predict_quickly(&mut self, learner: &mut Learner<'_>, paths: Vec<Path>) -> Option<()> {
        self.seed(learner, &paths, 16);
        let (steps, work) = (self.search.solver.budget, learner.work.left);
        (self.search.solver.budget, learner.work.left) = (steps / 2, work / 2);
        learner.complete_basis(self);
        self.search.solver.budget += steps / 2;
        learner.work.left += work / 2;
        let mut predictions = learner.fit(Method::Paper, Order::LongestFirst)?;
        // The predicted path is measured. If the model had not seen its like, it learns from that and predicts again.
        let mut top = predictions.next(learner, self);
        while let Some(measurement) = top.take_if(|top| learner.is_new_direction(&top.path)) {
            learner.add(measurement);
            predictions = learner.fit(Method::Paper, Order::LongestFirst)?;
            top = predictions.next(learner, self);
        }
        // Out of effort, the best that it can offer is the longest of the paths known to be feasible.
        let is_complete = top.is_some() && predictions.is_exact;
        let path = top.map(|top| top.path).or(paths.first().cloned())?;
        let value = predictions.predict(learner, &path)?;
        learner.work.left = 0;
        let accuracy =
            if predictions.repeatability > 0.0 { learner.refine(f64::INFINITY, 0, self).value() } else { Some(0.0) };
        let guard_band = accuracy.map(|accuracy| 2.0 * accuracy * predictions.repeatability);
        self.search.finding.prediction = Some(Prediction {
            value: rounded(value),
            guard_band: guard_band.map(rounded),
            input: self.sample(&path)?.input,
            is_complete,
        });
        Some(())
    }
}

/// Without the solver's noise in the last digits.
pub fn rounded(value: f64) -> f64 {
    if (value - value.round()).abs() < 1e-4 + 1e-9 * value.abs() {
        value.round() + 0.0
    } else {
        (value * 1e6).round() / 1e6
    }
}
