//! An acyclic graph whose arcs may share weight variables.

use num_bigint::BigUint;

/// The arcs from the source to the sink, in order.
pub type Path = Vec<usize>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Arc {
    pub from: usize,
    pub to: usize,
    /// The index of its weight variable.
    pub weight: usize,
}

/// Vertices are numbered in topological order, from the source to the sink. Every one lies on a
/// path.
pub struct Dag {
    /// Ordered by the vertex that they leave.
    pub arcs: Vec<Arc>,
    pub weights: usize,
    /// For each vertex its first arc, and then the number of arcs.
    first_arcs: Vec<usize>,
}

impl Dag {
    pub fn new(vertices: usize, arcs: Vec<Arc>) -> Self {
        let first_arcs = (0..=vertices)
            .map(|vertex| arcs.partition_point(|arc| arc.from < vertex))
            .collect();
        Self {
            weights: arcs.iter().map(|arc| arc.weight + 1).max().unwrap_or(0),
            arcs,
            first_arcs,
        }
    }

    pub fn sink(&self) -> usize {
        self.first_arcs.len() - 2
    }

    pub fn outgoing(&self, vertex: usize) -> std::ops::Range<usize> {
        self.first_arcs[vertex]..self.first_arcs[vertex + 1]
    }

    /// The arcs of `path` that were chosen over others. They identify it.
    pub fn choices(&self, path: &[usize]) -> Vec<usize> {
        path.iter()
            .copied()
            .filter(|&arc| self.outgoing(self.arcs[arc].from).len() > 1)
            .collect()
    }

    pub fn count_paths(&self) -> BigUint {
        let mut counts = vec![BigUint::ZERO; self.sink() + 1];
        counts[0] = 1u32.into();
        for vertex in 0..self.sink() {
            let count = std::mem::take(&mut counts[vertex]);
            self.outgoing(vertex)
                .for_each(|arc| counts[self.arcs[arc].to] += &count);
        }
        counts.pop().unwrap_or_default()
    }

    /// Every path, unless there are more than `most`.
    pub fn all_paths(&self, most: usize) -> Option<Vec<Path>> {
        if self.count_paths() > most.into() {
            return None;
        }
        let mut paths: Vec<Path> = Vec::new();
        let mut open: Vec<Path> = vec![Path::new()];
        while let Some(path) = open.pop() {
            match path.last().map_or(0, |&arc| self.arcs[arc].to) {
                end if end == self.sink() => paths.push(path),
                end => open.extend(
                    self.outgoing(end)
                        .rev()
                        .map(|arc| [&path[..], &[arc]].concat()),
                ),
            }
        }
        Some(paths)
    }

    /// How often `path` uses each weight.
    pub fn counts(&self, path: &[usize]) -> Vec<f64> {
        let mut counts = vec![0.0; self.weights];
        path.iter()
            .for_each(|&arc| counts[self.arcs[arc].weight] += 1.0);
        counts
    }

    /// The value of each arc, given that of each weight.
    pub fn scores(&self, weights: &[f64]) -> Vec<f64> {
        self.arcs.iter().map(|arc| weights[arc.weight]).collect()
    }

    /// The path with the greatest sum of scores. An arc that scores minus infinity is not taken.
    pub fn longest(&self, scores: &[f64]) -> Option<(f64, Path)> {
        let mut best = vec![(f64::NEG_INFINITY, 0); self.sink() + 1];
        best[self.sink()].0 = 0.0;
        for (index, arc) in self.arcs.iter().enumerate().rev() {
            let through = scores[index] + best[arc.to].0;
            if through >= best[arc.from].0 {
                best[arc.from] = (through, index);
            }
        }
        let next =
            |&arc: &usize| (self.arcs[arc].to != self.sink()).then(|| best[self.arcs[arc].to].1);
        best[0].0.is_finite().then(|| {
            (
                best[0].0,
                std::iter::successors(Some(best[0].1), next).collect(),
            )
        })
    }
}

/// Whether `path` takes every arc of `cut`.
pub fn takes_all(path: &[usize], cut: &[usize]) -> bool {
    cut.iter().all(|arc| path.binary_search(arc).is_ok())
}
