//! What `analyze` gives: the timing model, what it was learnt from, and the paths that it ranks.

use serde::{Deserialize, Serialize};

use super::sample::Sample;
use crate::analysis::model::{Accuracy, Arc, Method, Path};
use crate::analysis::sim::Input;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RankedPath {
    pub edges: Path,
    pub predicted: Option<f64>,
    pub sample: Sample,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FittedModel {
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

impl FittedModel {
    pub fn inputs(&mut self) -> impl Iterator<Item = &mut Input> {
        let lists = self
            .ranked
            .iter_mut()
            .chain(&mut self.shortest)
            .chain(&mut self.random);
        lists
            .chain(&mut self.by_input)
            .chain(&mut self.through_line)
            .map(|path| &mut path.sample.input)
    }
}

/// Without the LP solver's noise in the last digits.
pub fn rounded(value: f64) -> f64 {
    let noise = 1e-4 + 1e-9 * value.abs();
    if (value - value.round()).abs() < noise {
        // Adding 0 turns -0 into 0.
        value.round() + 0.0
    } else {
        (value * 1e6).round() / 1e6
    }
}
