//! The path that can be longest under any weights of a polytope: what Problems 2 and 4 have in
//! common.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::TOLERANCE;
use super::dag::{Dag, Path, takes_all};
use super::programs::{Polytope, Row, Work};
use super::ranking::Ranking;
use super::span::Span;
use crate::analysis::effort::learning::{CLIMBS, MOST_OPEN};

struct Listed {
    /// At least its value. Rows are only ever added, so an old value is still such a bound.
    value: f64,
    /// The number of rows when the value was exact.
    rows: usize,
    /// How many shortcuts have been tried on it.
    shortcuts: usize,
    path: Path,
}

/// Multiples of the rows beyond the basis that served one path. With the basis making up the
/// difference they bound any other, and a similar one tightly enough to spare its LP.
struct Shortcut {
    /// The greatest length of those multiples, and their coefficients in the basis.
    length: f64,
    coefficients: Vec<f64>,
}

/// The greatest length of a combination of paths, given each one's least and greatest.
fn greatest(
    multiples: impl Iterator<Item = f64>,
    lengths: impl Iterator<Item = (f64, f64)>,
) -> f64 {
    multiples
        .zip(lengths)
        .map(|(multiple, (least, most))| (multiple * least).max(multiple * most))
        .sum()
}

impl Ord for Listed {
    fn cmp(&self, other: &Self) -> Ordering {
        self.value
            .total_cmp(&other.value)
            .then(self.rows.cmp(&other.rows))
            .then_with(|| other.path.cmp(&self.path))
    }
}

impl PartialOrd for Listed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Listed {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Listed {}

pub struct Found {
    pub path: Option<Path>,
    pub value: f64,
    /// No path's value is above this.
    pub upper: f64,
}

pub struct Extremes<'a> {
    dag: &'a Dag,
    span: Span,
    /// The least and greatest length of each basis path.
    basis_lengths: Vec<(f64, f64)>,
    pub polytope: Polytope,
    listed: Option<BinaryHeap<Listed>>,
    shortcuts: Vec<Shortcut>,
    optimum: Option<(f64, Vec<f64>)>,
    random: fastrand::Rng,
}

impl<'a> Extremes<'a> {
    /// The first rows must be those of the span's basis, in order. Paths outside the span are
    /// ignored.
    pub fn new(
        dag: &'a Dag,
        span: &Span,
        rows: Vec<Row>,
        is_signed: bool,
        few_paths: usize,
    ) -> Self {
        let basis_lengths = rows
            .iter()
            .take(span.rank())
            .map(|row| (row.least, row.most))
            .collect();
        let polytope = Polytope::new(rows, span, dag.weights, is_signed);
        let mut extremes = Self {
            dag,
            span: span.clone(),
            basis_lengths,
            polytope,
            listed: None,
            shortcuts: Vec::new(),
            optimum: None,
            random: fastrand::Rng::with_seed(0),
        };
        let list = |path: Path| {
            let counts = dag.counts(&path);
            let value = greatest(
                span.coefficients(&counts).into_iter(),
                extremes.basis_lengths.iter().copied(),
            );
            span.contains(&counts).then_some(Listed {
                value,
                rows: 0,
                shortcuts: 0,
                path,
            })
        };
        // Listing costs a pass over the span for each path.
        let affordable = few_paths.min((1 << 30) / (span.rank() * dag.weights + dag.arcs.len()));
        extremes.listed = dag
            .all_paths(affordable)
            .map(|paths| paths.into_iter().filter_map(list).collect());
        extremes
    }

    pub fn value(&mut self, path: &[usize], work: &mut Work) -> Option<f64> {
        self.polytope
            .maximise(&self.dag.counts(path), work)
            .map(|(value, _)| value)
    }

    /// The best path that breaks no cut. A path whose value is above `enough` will do, even if it
    /// is not the best.
    pub fn best(&mut self, cuts: &[Vec<usize>], enough: f64, work: &mut Work) -> Found {
        // A list is exact, but climbing is quicker where any good path will do.
        if let Some(listed) = self
            .listed
            .take_if(|listed| enough.is_infinite() || listed.len() <= 4 * CLIMBS)
        {
            return self.best_listed(listed, cuts, work);
        }
        let mut found = self.climb(cuts, enough, work);
        if found.value > enough + TOLERANCE || found.value + TOLERANCE >= found.upper {
            return found;
        }
        if let Some(listed) = self.listed.take() {
            return self.best_listed(listed, cuts, work);
        }
        // The integer program need only show that nothing beats what climbing found.
        let all = cuts.iter().map(Vec::as_slice).collect::<Vec<_>>();
        let above = found.value + 1e-4;
        let solved = self
            .polytope
            .extreme_path(self.dag, &self.span, &all, above, work);
        if let Some(path) = solved.best
            && let Some(value) = self.value(&path, work).filter(|&value| value > found.value)
        {
            found.path = Some(path);
            found.value = value;
        }
        found.upper = if solved.is_exact {
            found.value
        } else {
            found.upper.min(solved.upper).max(found.value)
        };
        found
    }

    fn best_listed(
        &mut self,
        mut listed: BinaryHeap<Listed>,
        cuts: &[Vec<usize>],
        work: &mut Work,
    ) -> Found {
        let rows = self.polytope.rows.len();
        let found = loop {
            let Some(top) = listed.pop() else {
                break Found {
                    path: None,
                    value: f64::NEG_INFINITY,
                    upper: f64::NEG_INFINITY,
                };
            };
            if cuts.iter().any(|cut| takes_all(&top.path, cut)) {
                continue;
            }
            let next = listed.peek().map_or(f64::NEG_INFINITY, |next| next.value);
            if top.rows != rows && top.shortcuts + top.shortcuts / 8 < self.shortcuts.len() {
                let value = top
                    .value
                    .min(self.bound_by_shortcuts(&top.path, top.shortcuts, work));
                listed.push(Listed {
                    value,
                    shortcuts: self.shortcuts.len(),
                    ..top
                });
                continue;
            }
            let value = if top.rows == rows {
                top.value
            } else {
                self.value_with_shortcut(&top.path, work)
                    .unwrap_or(top.value)
            };
            let is_best = value + TOLERANCE >= next;
            let found = (is_best || work.is_spent()).then(|| Found {
                path: Some(top.path.clone()),
                value,
                upper: if is_best { value } else { next },
            });
            listed.push(Listed { value, rows, ..top });
            if let Some(found) = found {
                break found;
            }
        };
        self.listed = Some(listed);
        found
    }

    fn bound_by_shortcuts(&self, path: &[usize], first: usize, work: &mut Work) -> f64 {
        let own = self.span.coefficients(&self.dag.counts(path));
        let shortcuts = &self.shortcuts[first..];
        work.left = work
            .left
            .saturating_sub((shortcuts.len() * own.len() / 10_000) as u64);
        let bound = |Shortcut {
                         length,
                         coefficients,
                     }: &Shortcut| {
            length
                + greatest(
                    own.iter()
                        .zip(coefficients)
                        .map(|(own, theirs)| own - theirs),
                    self.basis_lengths.iter().copied(),
                )
        };
        shortcuts.iter().map(bound).fold(f64::INFINITY, f64::min)
    }

    fn value_with_shortcut(&mut self, path: &[usize], work: &mut Work) -> Option<f64> {
        let value = self.value(path, work)?;
        let further = || {
            self.polytope
                .multiples
                .iter()
                .copied()
                .zip(&self.polytope.rows)
                .skip(self.span.rank())
                .filter(|(multiple, _)| *multiple != 0.0)
        };
        let mut counts = vec![0.0; self.dag.weights];
        further().for_each(|(multiple, row)| {
            counts
                .iter_mut()
                .zip(&row.counts)
                .for_each(|(count, own)| *count += multiple * own)
        });
        let length = greatest(
            further().map(|(multiple, _)| multiple),
            further().map(|(_, row)| (row.least, row.most)),
        );
        self.shortcuts.push(Shortcut {
            length,
            coefficients: self.span.coefficients(&counts),
        });
        Some(value)
    }

    /// What the basis alone allows: a bound on every path's value, and lengths of the basis paths
    /// that come near it.
    ///
    /// Most coefficients have one sign on all paths, which fixes the end of their basis path's
    /// range that matters. For a few others both ends are tried. Any more are each counted at their
    /// most harmful.
    fn basis_optimum(&self, work: &mut Work) -> (f64, Vec<f64>) {
        let longest = |weights: &[f64], sign: f64| {
            let scores: Vec<f64> = self
                .dag
                .scores(weights)
                .iter()
                .map(|score| sign * score)
                .collect();
            self.dag.longest(&scores).map_or(0.0, |(score, _)| score)
        };
        let mut lengths = Vec::new();
        let mut open = Vec::new();
        for (index, &(least, most)) in self.basis_lengths.iter().enumerate() {
            let weights = self.span.weights_for_coefficient(index);
            let above = longest(&weights, 1.0);
            let below = longest(&weights, -1.0);
            lengths.push(if above >= below { most } else { least });
            open.extend(
                (above.min(below) > TOLERANCE)
                    .then_some(((most - least) * above.min(below), index)),
            );
        }
        open.sort_by(|a, b| b.0.total_cmp(&a.0));
        let allowance: f64 = open
            .drain(open.len().min(MOST_OPEN)..)
            .map(|(harm, _)| harm)
            .sum();
        work.spend_on_arcs(
            (2 * self.span.rank() + (1 << open.len())) * (self.dag.arcs.len() + self.span.rank()),
        );
        let choose = |choice: usize| {
            for (bit, &(_, index)) in open.iter().enumerate() {
                lengths[index] = if choice >> bit & 1 == 1 {
                    self.basis_lengths[index].1
                } else {
                    self.basis_lengths[index].0
                };
            }
            (
                longest(&self.span.weights_for(&lengths), 1.0) + allowance,
                lengths.clone(),
            )
        };
        (0..1 << open.len())
            .map(choose)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or_default()
    }

    /// Alternates between the best path for some weights and the best weights for that path.
    fn climb(&mut self, cuts: &[Vec<usize>], enough: f64, work: &mut Work) -> Found {
        let (upper, best_lengths) = self
            .optimum
            .take()
            .unwrap_or_else(|| self.basis_optimum(work));
        self.optimum = Some((upper, best_lengths.clone()));
        let mut found = Found {
            path: None,
            value: f64::NEG_INFINITY,
            upper,
        };
        for attempt in 0..CLIMBS {
            let is_optimal = found.value + TOLERANCE >= upper;
            let is_enough = attempt > CLIMBS / 8 && found.value > enough + TOLERANCE;
            let is_spent = attempt > 0 && work.is_spent();
            if is_optimal || is_enough || is_spent {
                break;
            }
            // Starts lie ever further from the basis's optimum. A little noise picks among equal
            // paths.
            let start = |(&best, &(least, most)): (&f64, &(f64, f64))| {
                let pull = if self.random.usize(..2 * CLIMBS) < attempt {
                    1.0
                } else {
                    0.01 * self.random.f64()
                };
                best + pull * (least + most - 2.0 * best)
            };
            let lengths: Vec<f64> = best_lengths
                .iter()
                .zip(&self.basis_lengths)
                .map(start)
                .collect();
            let mut weights = self.span.weights_for(&lengths);
            let mut reached = f64::NEG_INFINITY;
            while let Some((_, path)) =
                Ranking::new(self.dag, self.dag.scores(&weights)).best(cuts, work)
                && let Some((value, better)) = self.polytope.maximise(&self.dag.counts(&path), work)
                && value > reached + TOLERANCE
            {
                weights = better;
                reached = value;
                if value > found.value + TOLERANCE {
                    found.path = Some(path);
                    found.value = value;
                }
            }
        }
        found
    }
}
