//! Chooses the paths to measure: a basis, a 2-barycentric spanner, and then the paper's Algorithm
//! 1.

use super::dag::Path;
use super::extreme::{Extremes, Found};
use super::learner::{Accuracy, Learner, Measurement};
use super::programs::Row;
use super::ranking::{Ranking, force};
use super::span::Span;
use super::{Oracle, TOLERANCE};
use crate::analysis::effort::learning::NEIGHBOUR_TRIES;

impl<'a> Learner<'a> {
    /// The feasible path with the greatest magnitude under `weights`, if that is above `threshold`.
    /// The error is for running out of effort.
    fn find_beyond(
        &mut self,
        weights: &[f64],
        threshold: f64,
        oracle: &mut dyn Oracle,
    ) -> Result<Option<Measurement>, ()> {
        for sign in [1.0, -1.0] {
            let mut ranking = Ranking::new(
                self.dag,
                self.dag
                    .scores(weights)
                    .iter()
                    .map(|score| sign * score)
                    .collect(),
            );
            while let Some((_, path)) = ranking
                .best(&self.excluded, &mut self.work)
                .filter(|(score, _)| *score > threshold)
            {
                if self.is_spent(oracle) {
                    return Err(());
                }
                if let Some(measurement) = self.probe(path, oracle) {
                    return Ok(Some(measurement));
                }
            }
            if !ranking.is_exact {
                return Err(());
            }
        }
        Ok(None)
    }

    /// Measures, for each arc in turn, the path through it that strays least from the first one
    /// measured.
    ///
    /// Such a basis has few and small coefficients, which keeps k low and its integer program easy.
    pub fn add_neighbours(&mut self, oracle: &mut dyn Oracle) {
        let Some(base) = self.measurements.first().map(|first| first.path.clone()) else {
            return;
        };
        let closeness: Vec<f64> = (0..self.dag.arcs.len())
            .map(|arc| {
                if base.binary_search(&arc).is_ok() {
                    0.0
                } else {
                    -1.0
                }
            })
            .collect();
        for arc in (0..self.dag.arcs.len()).filter(|&arc| closeness[arc] < 0.0) {
            let mut scores = closeness.clone();
            force(self.dag, &[arc], &mut scores);
            let mut ranking = Ranking::new(self.dag, scores);
            for _ in 0..NEIGHBOUR_TRIES {
                let best = ranking
                    .best(&self.excluded, &mut self.work)
                    .filter(|(_, path)| self.is_new_direction(path));
                let Some((_, path)) = best.filter(|_| !self.is_spent(oracle)) else {
                    break;
                };
                self.probe(path, oracle)
                    .into_iter()
                    .for_each(|measurement| self.add(measurement));
            }
            if self.is_spent(oracle) {
                return;
            }
        }
    }

    /// Measures paths until those measured span every path that has not been ruled out.
    pub fn complete_basis(&mut self, oracle: &mut dyn Oracle) {
        let mut random = fastrand::Rng::with_seed(1);
        loop {
            let rank = self.span.rank();
            match self.find_beyond(&self.span.blind_weights(&mut random), 1e-4, oracle) {
                Ok(Some(measurement)) => self.add(measurement),
                outcome => {
                    self.has_basis = outcome.is_ok();
                    return;
                }
            }
            // Only rounding can make a path look new when it is not.
            if self.span.rank() == rank {
                return;
            }
        }
    }

    /// Exchanges basis paths until no feasible path needs a coefficient above 2. Drops all other
    /// measurements.
    pub fn make_barycentric(&mut self, oracle: &mut dyn Oracle) {
        self.measurements.truncate(self.span.rank());
        self.first_basis = self.measurements.clone();
        let mut index = 0;
        let mut unchanged = 0;
        while unchanged < self.span.rank() {
            match self.find_beyond(
                &self.span.weights_for_coefficient(index),
                2.0 + TOLERANCE,
                oracle,
            ) {
                Ok(Some(measurement))
                    if self.span.contains(&self.dag.counts(&measurement.path)) =>
                {
                    self.measurements[index] = measurement;
                    self.span = Span::new(self.dag.weights);
                    unchanged = 0;
                    self.measurements.iter().for_each(|measurement| {
                        _ = self.span.add(&self.dag.counts(&measurement.path))
                    });
                }
                Ok(Some(measurement)) => self.add(measurement),
                Ok(None) => (index, unchanged) = ((index + 1) % self.span.rank(), unchanged + 1),
                Err(()) => return,
            }
        }
    }

    fn unit_row(&self, path: &Path) -> Row {
        Row {
            counts: self.dag.counts(path),
            least: -1.0,
            most: 1.0,
        }
    }

    /// Algorithm 1: measures the least accurately known path until k is at most `target`, and at
    /// least `extra` paths beyond the basis are measured. Gives the k that was reached.
    pub fn refine(&mut self, target: f64, extra: usize, oracle: &mut dyn Oracle) -> Accuracy {
        if !self.spans() {
            return Accuracy::Unbounded;
        }
        // The first basis is measured already, and its sparse coefficients make the best
        // coordinates for Problem 4.
        let first = if extra > 0 {
            std::mem::take(&mut self.first_basis)
        } else {
            Vec::new()
        };
        let mut span = Span::new(self.dag.weights);
        let mut rows = Vec::new();
        let mut rest = Vec::new();
        let later = self
            .measurements
            .iter()
            .filter(|later| first.iter().all(|own| own.path != later.path));
        for row in first
            .iter()
            .chain(later)
            .map(|measurement| self.unit_row(&measurement.path))
        {
            if span.add(&row.counts) {
                rows.push(row)
            } else {
                rest.push(row)
            }
        }
        rows.extend(rest);
        for measurement in first {
            if self
                .measurements
                .iter()
                .all(|known| known.path != measurement.path)
            {
                self.add(measurement);
            }
        }
        let mut extremes = Extremes::new(self.dag, &span, rows, true, self.few_paths);
        loop {
            let wanted = if self.measurements.len() < self.span.rank() + extra {
                1.0
            } else {
                target
            };
            let Found { path, value, upper } =
                extremes.best(&self.excluded, wanted, &mut self.work);
            let is_exact = upper <= value + TOLERANCE;
            let Some(path) = path.filter(|_| value > 1.0 + TOLERANCE && !oracle.is_spent()) else {
                return self.accuracy(&mut extremes, upper, upper <= 1.0 + TOLERANCE);
            };
            // Even the last path is probed: k is exact only if some input takes the path that sets
            // it.
            match self.probe(path, oracle) {
                Some(measurement) if value > wanted + TOLERANCE && !self.work.is_spent() => {
                    extremes.polytope.add(self.unit_row(&measurement.path));
                    self.add(measurement);
                }
                Some(_) => return self.accuracy(&mut extremes, upper, is_exact),
                None if self.work.is_spent() => return self.accuracy(&mut extremes, upper, false),
                None => {}
            }
        }
    }

    /// Allows for the paths that the oracle could neither run nor refute.
    fn accuracy(&mut self, extremes: &mut Extremes<'a>, upper: f64, is_exact: bool) -> Accuracy {
        let upper = upper.max(1.0);
        let mut worst = 1.0f64;
        for path in self.doubtful_paths() {
            worst = worst.max(
                extremes
                    .value(&path, &mut self.work)
                    .unwrap_or(f64::INFINITY),
            );
        }
        match upper.max(worst) {
            value if !self.spans() || !value.is_finite() => Accuracy::Unbounded,
            value if is_exact && worst <= upper + TOLERANCE => Accuracy::Exactly(value),
            value => Accuracy::AtMost(value),
        }
    }
}
