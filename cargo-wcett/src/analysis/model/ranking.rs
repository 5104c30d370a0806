//! Paths in falling order of a linear score, leaving out those that take all the arcs of a cut.
//!
//! The longest path of a DAG needs no solver. One that breaks a cut splits the search into parts
//! that do not (Lawler's method). Where many cuts make those parts multiply, the integer program
//! takes over.

use super::dag::{Dag, Path, takes_all};
use super::programs::{self, Solved, Work};
use crate::analysis::effort::learning::MOST_SPLITS;

struct PathSet {
    /// No path in it scores more.
    score: f64,
    /// Its best path, once that has been looked for.
    best: Option<Path>,
    banned: Vec<usize>,
    forced: Vec<usize>,
}

pub struct Ranking<'a> {
    dag: &'a Dag,
    scores: Vec<f64>,
    /// `None` once the integer program has taken over.
    parts: Option<Vec<PathSet>>,
    /// The choices of the paths given so far.
    given: Vec<Vec<usize>>,
    /// False if the effort ran out, so that a better path may have been passed over.
    pub is_exact: bool,
}

impl<'a> Ranking<'a> {
    pub fn new(dag: &'a Dag, scores: Vec<f64>) -> Self {
        let whole = PathSet {
            score: f64::INFINITY,
            best: None,
            banned: Vec::new(),
            forced: Vec::new(),
        };
        Self {
            dag,
            scores,
            parts: Some(vec![whole]),
            given: Vec::new(),
            is_exact: true,
        }
    }

    /// Counts `path` as given, which the last call returned.
    pub fn pass(&mut self, path: &[usize]) {
        self.given.push(self.dag.choices(path));
    }

    /// The best path that has not been passed. `cuts` may grow between calls.
    pub fn best(&mut self, cuts: &[Vec<usize>], work: &mut Work) -> Option<(f64, Path)> {
        if let Some(found) = self.best_by_splitting(cuts, work) {
            return found;
        }
        self.parts = None;
        let all: Vec<&[usize]> = cuts.iter().chain(&self.given).map(Vec::as_slice).collect();
        let Solved { best, is_exact, .. } =
            programs::longest_path(self.dag, &self.scores, &all, work);
        self.is_exact &= is_exact;
        best.map(|path| (path.iter().map(|&arc| self.scores[arc]).sum(), path))
    }

    /// `None` on giving up.
    fn best_by_splitting(
        &mut self,
        cuts: &[Vec<usize>],
        work: &mut Work,
    ) -> Option<Option<(f64, Path)>> {
        let dag = self.dag;
        let parts = self.parts.as_mut()?;
        let mut splits = 0;
        let mut open = self.scores.clone();
        cuts.iter()
            .filter(|cut| cut.len() == 1)
            .for_each(|cut| open[cut[0]] = f64::NEG_INFINITY);
        loop {
            let top = (0..parts.len()).max_by(|&a, &b| {
                parts[a]
                    .score
                    .total_cmp(&parts[b].score)
                    .then(parts[a].best.is_some().cmp(&parts[b].best.is_some()))
            });
            let Some(mut part) = top.map(|top| parts.swap_remove(top)) else {
                return Some(None);
            };
            work.spend_on_arcs(dag.arcs.len() + parts.len() + cuts.len());
            if work.is_spent() && splits > 0 {
                return None;
            }
            let Some(path) = part.best.take() else {
                let mut scores = open.clone();
                part.banned
                    .iter()
                    .for_each(|&arc| scores[arc] = f64::NEG_INFINITY);
                force(dag, &part.forced, &mut scores);
                parts.extend(dag.longest(&scores).map(|(score, path)| PathSet {
                    score,
                    best: Some(path),
                    ..part
                }));
                continue;
            };
            let Some(broken) = cuts
                .iter()
                .chain(&self.given)
                .filter(|cut| takes_all(&path, cut))
                .min_by_key(|cut| cut.len())
            else {
                let score = part.score;
                parts.push(PathSet {
                    best: Some(path.clone()),
                    ..part
                });
                return Some(Some((score, path)));
            };
            splits += 1;
            let free: Vec<usize> = broken
                .iter()
                .copied()
                .filter(|arc| !part.forced.contains(arc))
                .collect();
            if splits > MOST_SPLITS || free.len() > 2_000 {
                return None;
            }
            for (index, &arc) in free.iter().enumerate() {
                let banned = [&part.banned[..], &[arc]].concat();
                let forced = [&part.forced[..], &free[..index]].concat();
                parts.push(PathSet {
                    score: part.score,
                    best: None,
                    banned,
                    forced,
                });
            }
        }
    }
}

/// Closes every arc that starts at or before a forced one and ends after its start.
pub fn force(dag: &Dag, forced: &[usize], scores: &mut [f64]) {
    let mut forced = forced.to_vec();
    forced.sort_unstable();
    for (index, arc) in dag.arcs.iter().enumerate() {
        let later = &forced[forced.partition_point(|&own| dag.arcs[own].from < arc.from)..];
        if later
            .iter()
            .take_while(|&&own| dag.arcs[own].from < arc.to)
            .any(|&own| own != index)
        {
            scores[index] = f64::NEG_INFINITY;
        }
    }
}
