//! Holds the measurements and the cuts, fits them, and ranks paths by what the fit predicts.

use serde::{Deserialize, Serialize};

use super::dag::{Dag, Path, takes_all};
use super::extreme::{Extremes, Found};
use super::programs::{self, Polytope, Row, Work};
use super::ranking::Ranking;
use super::span::{Span, dot};
use super::{Oracle, Probe, TOLERANCE};
use crate::analysis::effort::Clock;
use crate::analysis::effort::learning::FEW_PATHS;

#[derive(Clone, Debug)]
pub struct Measurement {
    pub path: Path,
    /// One for each run. Never empty.
    pub costs: Vec<f64>,
}

/// The paper's k.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Accuracy {
    Exactly(f64),
    /// The effort ran out, and this is the solver's bound.
    AtMost(f64),
    /// The measured paths do not span all that may be feasible.
    Unbounded,
}

impl Accuracy {
    pub fn value(self) -> Option<f64> {
        if let Self::Exactly(value) | Self::AtMost(value) = self {
            Some(value)
        } else {
            None
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// Bundala and Seshia's: the extreme that all measurements allow
    #[default]
    Paper,
    /// The original GameTime estimate, from basis coefficients
    Gametime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LongestFirst,
    ShortestFirst,
}

pub struct Learner<'a> {
    pub dag: &'a Dag,
    /// The basis comes first.
    pub measurements: Vec<Measurement>,
    /// Sets of arcs that no input takes together.
    pub cuts: Vec<Vec<usize>>,
    pub work: Work,
    pub(super) span: Span,
    /// The cuts, and the choices of the doubtful paths.
    pub(super) excluded: Vec<Vec<usize>>,
    /// Paths that the oracle could neither run nor refute.
    doubtful: Vec<Path>,
    /// The basis as it was before it was made barycentric.
    pub(super) first_basis: Vec<Measurement>,
    pub(super) has_basis: bool,
    pub(super) few_paths: usize,
}

impl<'a> Learner<'a> {
    pub fn new(dag: &'a Dag, effort: u64, clock: Clock) -> Self {
        let work = Work {
            left: effort,
            clock,
            ..Work::default()
        };
        let span = Span::new(dag.weights);
        Self {
            dag,
            measurements: Vec::new(),
            cuts: Vec::new(),
            work,
            span,
            excluded: Vec::new(),
            doubtful: Vec::new(),
            first_basis: Vec::new(),
            has_basis: false,
            few_paths: FEW_PATHS,
        }
    }

    pub fn basis_size(&self) -> usize {
        self.span.rank()
    }

    pub fn is_new_direction(&self, path: &[usize]) -> bool {
        !self.span.contains(&self.dag.counts(path))
    }

    /// Whether every path that may be feasible is a combination of measured ones.
    pub fn spans(&self) -> bool {
        self.has_basis
            && self.span.rank() > 0
            && !self
                .doubtful_paths()
                .iter()
                .any(|path| self.is_new_direction(path))
    }

    pub(super) fn doubtful_paths(&self) -> Vec<Path> {
        self.doubtful
            .iter()
            .filter(|path| !self.cuts.iter().any(|cut| takes_all(path, cut)))
            .cloned()
            .collect()
    }

    pub(super) fn is_spent(&self, oracle: &dyn Oracle) -> bool {
        self.work.is_spent() || oracle.is_spent()
    }

    pub fn add(&mut self, measurement: Measurement) {
        if let Some(known) = self
            .measurements
            .iter_mut()
            .find(|known| known.path == measurement.path)
        {
            return known.costs.extend(measurement.costs);
        }
        let rank = self.span.rank();
        self.work.spend_on_arcs(rank * self.dag.weights);
        let place = if self.span.add(&self.dag.counts(&measurement.path)) {
            rank
        } else {
            self.measurements.len()
        };
        self.measurements.insert(place, measurement);
    }

    pub fn cut(&mut self, cut: Vec<usize>) {
        self.excluded.push(cut.clone());
        self.cuts.push(cut);
    }

    /// Measures a path, or sees to it that it is not chosen again.
    pub fn probe(&mut self, path: Path, oracle: &mut dyn Oracle) -> Option<Measurement> {
        match oracle.probe(&path) {
            Probe::Measured(costs) => return Some(Measurement { path, costs }),
            Probe::Infeasible(cuts) => cuts.into_iter().for_each(|cut| self.cut(cut)),
            Probe::Unknown => {
                self.excluded.push(self.dag.choices(&path));
                self.doubtful.push(path);
            }
        }
        None
    }

    /// Up to `count` different feasible paths, drawn by giving the arcs random scores.
    pub fn random_paths(
        &mut self,
        count: usize,
        seed: u64,
        oracle: &mut dyn Oracle,
    ) -> Vec<Measurement> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut found = Vec::new();
        let mut given = Vec::new();
        while found.len() < count && !self.is_spent(oracle) {
            let mut ranking = Ranking::new(
                self.dag,
                self.dag.arcs.iter().map(|_| random.f64() - 0.5).collect(),
            );
            let Some((_, path)) =
                ranking.best(&[&self.excluded[..], &given[..]].concat(), &mut self.work)
            else {
                break;
            };
            given.push(self.dag.choices(&path));
            found.extend(self.probe(path, oracle));
        }
        found
    }

    /// Each path's length may differ from its measurements by `slack`.
    fn rows(&self, slack: f64) -> Vec<Row> {
        let row = |Measurement { path, costs }: &Measurement| {
            let least = costs.iter().copied().fold(f64::MIN, f64::max) - slack;
            let most = costs.iter().copied().fold(f64::MAX, f64::min) + slack;
            Row {
                counts: self.dag.counts(path),
                least,
                most,
            }
        };
        self.measurements.iter().map(row).collect()
    }

    /// Solves Problem 3, and prepares to rank paths. `None` if nothing has been measured, or the
    /// solver fails.
    pub fn fit(&mut self, method: Method, order: Order) -> Option<Predictions<'a>> {
        self.measurements.first()?;
        let (repeatability, fitted) =
            programs::repeatability(&self.rows(0.0), self.dag.weights, &mut self.work)?;
        // The slack above D absorbs the solver's rounding, which could leave the polytope empty.
        let slack = repeatability + 1e-9 * (1.0 + repeatability);
        let sign = if order == Order::LongestFirst {
            1.0
        } else {
            -1.0
        };
        let mut weights = fitted;
        let mut polytope = None;
        let mut extremes = None;
        if method == Method::Gametime {
            let means: Vec<f64> = self
                .measurements
                .iter()
                .map(|measurement| {
                    measurement.costs.iter().sum::<f64>() / measurement.costs.len() as f64
                })
                .collect();
            weights = self.span.weights_for(&means[..self.span.rank()]);
        } else if repeatability > 0.0 {
            polytope = Some(Polytope::new(
                self.rows(slack),
                &self.span,
                self.dag.weights,
                false,
            ));
            if order == Order::LongestFirst && self.spans() {
                extremes = Some(Extremes::new(
                    self.dag,
                    &self.span,
                    self.rows(slack),
                    false,
                    self.few_paths,
                ));
            }
        }
        let ranking = Ranking::new(
            self.dag,
            self.dag
                .scores(&weights)
                .iter()
                .map(|score| sign * score)
                .collect(),
        );
        let is_exact = self.spans() && (polytope.is_none() || extremes.is_some());
        Some(Predictions {
            repeatability,
            weights,
            sign,
            polytope,
            extremes,
            ranking,
            given: Vec::new(),
            is_exact,
            ceiling: None,
        })
    }
}

/// A fitted model. It ranks paths, and further measurements do not change it.
pub struct Predictions<'a> {
    /// The paper's D.
    pub repeatability: f64,
    /// One solution of Problem 3. With D = 0 every solution gives a path of the span the same
    /// length.
    pub weights: Vec<f64>,
    sign: f64,
    polytope: Option<Polytope>,
    extremes: Option<Extremes<'a>>,
    ranking: Ranking<'a>,
    given: Vec<Vec<usize>>,
    /// False if a path may have been ranked out of turn.
    pub is_exact: bool,
    /// No path that may be feasible is predicted to be longer. Known once a longest path has been
    /// given.
    pub ceiling: Option<f64>,
}

impl Predictions<'_> {
    /// The extreme length that the measurements allow a path. `None` if they say nothing of it.
    pub fn predict(&mut self, learner: &mut Learner<'_>, path: &[usize]) -> Option<f64> {
        let counts =
            Some(learner.dag.counts(path)).filter(|counts| learner.span.contains(counts))?;
        let Some(polytope) = &mut self.polytope else {
            return Some(dot(&counts, &self.weights));
        };
        let signed: Vec<f64> = counts.iter().map(|count| self.sign * count).collect();
        polytope
            .maximise(&signed, &mut learner.work)
            .map(|(value, _)| self.sign * value)
    }

    /// The longest feasible path that takes any of `arcs`, by the fitted weights.
    pub fn through(
        &self,
        learner: &mut Learner<'_>,
        oracle: &mut dyn Oracle,
        arcs: &[usize],
    ) -> Option<Measurement> {
        let dag = learner.dag;
        let scores = learner.dag.scores(&self.weights);
        let through = |arc: usize| {
            let mut scores = scores.clone();
            super::ranking::force(dag, &[arc], &mut scores);
            scores
        };
        // For each arc, a score that no path through it exceeds. Only the highest needs a closer
        // look.
        let mut ceilings: Vec<(f64, usize)> = arcs
            .iter()
            .filter_map(|&arc| Some((dag.longest(&through(arc))?.0, arc)))
            .collect();
        while !oracle.is_spent() {
            ceilings.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (ceiling, arc) = ceilings.pop()?;
            let Some((score, path)) =
                Ranking::new(dag, through(arc)).best(&learner.excluded, &mut learner.work)
            else {
                continue;
            };
            ceilings.push((score, arc));
            if score + TOLERANCE >= ceiling
                && let Some(measurement) = learner.probe(path, oracle)
            {
                return Some(measurement);
            }
        }
        None
    }

    /// The next feasible path, measured. Its measurement is not added to the model.
    pub fn next(
        &mut self,
        learner: &mut Learner<'_>,
        oracle: &mut dyn Oracle,
    ) -> Option<Measurement> {
        loop {
            let (path, upper) = self.candidate(learner)?;
            let is_known = learner
                .measurements
                .iter()
                .any(|measurement| measurement.path == path);
            if !is_known && oracle.is_spent() {
                self.is_exact = false;
                return None;
            }
            let Some(measurement) = learner.probe(path, oracle) else {
                continue;
            };
            if self.given.is_empty() && learner.spans() {
                let doubtful: Option<Vec<f64>> = learner
                    .doubtful_paths()
                    .iter()
                    .map(|path| self.predict(learner, path))
                    .collect();
                self.ceiling = upper
                    .zip(doubtful)
                    .map(|(upper, doubtful)| doubtful.into_iter().fold(upper, f64::max));
            }
            self.is_exact &= learner.doubtful_paths().is_empty();
            self.given.push(learner.dag.choices(&measurement.path));
            self.ranking.pass(&measurement.path);
            return Some(measurement);
        }
    }

    /// The best path that is not known to be infeasible, and a bound on the value of any.
    fn candidate(&mut self, learner: &mut Learner<'_>) -> Option<(Path, Option<f64>)> {
        if let Some(extremes) = &mut self.extremes {
            let Found { path, value, upper } = extremes.best(
                &[&learner.excluded[..], &self.given[..]].concat(),
                f64::INFINITY,
                &mut learner.work,
            );
            self.is_exact &= upper <= value + TOLERANCE;
            return path.zip(Some(Some(upper)));
        }
        let best = self.ranking.best(&learner.excluded, &mut learner.work);
        self.is_exact &= self.ranking.is_exact;
        best.map(|(score, path)| {
            (
                path,
                (self.polytope.is_none() && self.ranking.is_exact).then_some(score),
            )
        })
    }
}
