//! A cheap prediction of the worst path, for `check`, where a pass rests on the bound.

use super::fitted::rounded;
use super::oracle::PathOracle;
use super::sample::Prediction;
use crate::analysis::effort::learning as effort;
use crate::analysis::model::{Learner, Method, Order, Path};

/// `paths` have examples, and the longest comes first.
pub fn predict(
    oracle: &mut PathOracle<'_, '_, '_>,
    learner: &mut Learner<'_>,
    paths: &[Path],
) -> Option<Prediction> {
    oracle.seed(learner, paths, effort::EXTRA_PATHS);
    complete_basis(oracle, learner);
    let mut predictions = learner.fit(Method::Paper, Order::LongestFirst)?;
    // The predicted path is measured. If the model had not seen its like, it learns from that and
    // predicts again.
    let mut top = predictions.next(learner, oracle);
    while let Some(measurement) = top.take_if(|top| learner.is_new_direction(&top.path)) {
        learner.add(measurement);
        predictions = learner.fit(Method::Paper, Order::LongestFirst)?;
        top = predictions.next(learner, oracle);
    }
    let is_complete = top.is_some() && predictions.is_exact;
    // Out of effort, the best that it can offer is the longest of the paths known to be feasible.
    let path = top.map(|top| top.path).or(paths.first().cloned())?;
    let value = predictions.predict(learner, &path)?;
    let guard_band = if predictions.repeatability > 0.0 {
        // The accuracy is taken only if it is to be had for nothing.
        learner.work.left = 0;
        let accuracy = learner.refine(f64::INFINITY, 0, oracle).value();
        accuracy.map(|accuracy| rounded(2.0 * accuracy * predictions.repeatability))
    } else {
        Some(0.0)
    };
    Some(Prediction {
        value: rounded(value),
        guard_band,
        input: oracle.sample(&path)?.input,
        is_complete,
    })
}

/// With a share of the effort. As much again is added afterwards to what it leaves.
fn complete_basis(oracle: &mut PathOracle<'_, '_, '_>, learner: &mut Learner<'_>) {
    let steps = effort::BASIS.of(oracle.bench.solver.steps_left());
    let work = effort::BASIS.of(learner.work.left);
    oracle.bench.solver.allow(steps);
    learner.work.left = work;
    learner.complete_basis(oracle);
    let solver = &mut oracle.bench.solver;
    solver.allow(solver.steps_left() + steps);
    learner.work.left += work;
}
