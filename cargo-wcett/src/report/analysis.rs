//! What `analyze` adds to a function's report, and how it reads on a terminal.

use serde::Serialize;

use super::text::{self, decimal, with_band};
use super::{Case, InputReport};
use crate::analysis::model::{Accuracy, Arc, Method};
use crate::analysis::search::{FittedModel, RankedPath};
use crate::hardware::platform::Cost;

const HISTOGRAM_ROWS: u64 = 10;

#[derive(Serialize)]
pub struct Analysis {
    pub method: Method,
    pub graph: GraphReport,
    pub sizes: Sizes,
    pub measurements: Vec<MeasurementReport>,
    pub basis: usize,
    pub repeatability: f64,
    pub accuracy: Option<f64>,
    /// The effort ran out, so that `accuracy` is only a bound on k.
    pub accuracy_is_upper_bound: bool,
    pub error_factor: Option<f64>,
    /// The longest of `ranking`, longest first.
    pub paths: Vec<PathReport>,
    /// Each path's prediction and measurement, in the model's order, as far down as it was
    /// followed.
    pub ranking: Vec<(Option<f64>, Cost)>,
    pub order_is_settled: bool,
    pub shortest_paths: Vec<PathReport>,
    pub random_paths: Vec<PathReport>,
    pub input_path: Option<PathReport>,
    pub line_path: Option<PathReport>,
    pub is_partial: bool,
    #[serde(skip)]
    path_costs: Vec<Cost>,
    #[serde(skip)]
    remarks: Vec<String>,
}

#[derive(Serialize)]
pub struct GraphReport {
    source: usize,
    sink: usize,
    edges: Vec<Arc>,
    infeasible: Vec<Vec<usize>>,
}

#[derive(Serialize)]
pub struct Sizes {
    mir: Option<crate::build::mir::Size>,
    machine_blocks: usize,
    machine_edges: usize,
    /// In decimal.
    paths: String,
}

#[derive(Serialize)]
pub struct MeasurementReport {
    edges: Vec<usize>,
    cycles: serde_json::Number,
}

#[derive(Serialize)]
pub struct PathReport {
    edges: Vec<usize>,
    pub predicted: Option<f64>,
    pub guard_band: Option<f64>,
    pub measured: Cost,
    input: InputReport,
}

impl Analysis {
    pub fn new(case: &Case<'_, '_>, model: &FittedModel) -> Self {
        let question = case.goal.question.clone().unwrap_or_default();
        let path = |path: &RankedPath| PathReport {
            edges: path.edges.clone(),
            predicted: path.predicted,
            guard_band: model.guard_band,
            measured: path.sample.cost,
            input: case.input(&path.sample.input),
        };
        let mut longest: Vec<&RankedPath> = model.ranked.iter().collect();
        longest.sort_by_key(|path| std::cmp::Reverse(path.sample.cost));
        let measurement = |(edges, cost): &(Vec<usize>, f64)| {
            let cycles = serde_json::Number::from_f64(*cost)
                .filter(|_| cost.fract() != 0.0)
                .unwrap_or((*cost as u64).into());
            MeasurementReport {
                edges: edges.clone(),
                cycles,
            }
        };
        let remarks = [
            (
                longest.len() < question.top && !model.is_partial,
                format!(
                    "the function has only {}",
                    text::count(longest.len(), "feasible path")
                ),
            ),
            (
                longest.len() >= question.top
                    && !model.order_is_settled
                    && model.method == Method::Paper,
                format!(
                    "after {} paths the guard band still leaves the order open",
                    longest.len()
                ),
            ),
            (
                model.is_partial,
                "the effort ran out, so these figures are what was reached; raise `--effort` to \
                 go on"
                    .into(),
            ),
            (
                question.perturbation > 0.0,
                format!(
                    "the model was given measurements perturbed by up to {}%; those shown here \
                     are true",
                    decimal(question.perturbation)
                ),
            ),
            (
                question.through.is_some() && model.through_line.is_none(),
                "no path that returns was found through that line".into(),
            ),
        ];
        Self {
            method: model.method,
            graph: GraphReport {
                source: 0,
                sink: model.vertices - 1,
                edges: model.arcs.clone(),
                infeasible: model.infeasible.clone(),
            },
            sizes: Sizes {
                mir: case.mir,
                machine_blocks: model.machine_blocks,
                machine_edges: model.machine_edges,
                paths: model.path_count.clone(),
            },
            measurements: model.measurements.iter().map(measurement).collect(),
            basis: model.basis,
            repeatability: model.repeatability,
            accuracy: model.accuracy.value().map(crate::analysis::search::rounded),
            accuracy_is_upper_bound: matches!(model.accuracy, Accuracy::AtMost(_)),
            error_factor: model.error_factor,
            paths: longest.into_iter().take(question.top).map(path).collect(),
            ranking: model
                .ranked
                .iter()
                .map(|path| (path.predicted, path.sample.cost))
                .collect(),
            order_is_settled: model.order_is_settled,
            shortest_paths: model.shortest.iter().map(path).collect(),
            random_paths: model.random.iter().map(path).collect(),
            input_path: model.by_input.as_ref().map(path),
            line_path: model.through_line.as_ref().map(path),
            is_partial: model.is_partial,
            path_costs: model.path_costs.clone(),
            remarks: remarks
                .into_iter()
                .filter_map(|(applies, remark)| applies.then_some(remark))
                .collect(),
        }
    }

    fn overview(&self) -> Vec<Vec<String>> {
        let Sizes {
            mir,
            machine_blocks,
            machine_edges,
            paths,
        } = &self.sizes;
        let mir = mir.map_or("not found".into(), |size| {
            [
                (size.blocks, "block"),
                (size.edges, "edge"),
                (size.loops, "loop"),
                (size.calls, "call"),
            ]
            .map(|(number, noun)| text::count(number, noun))
            .join(", ")
        });
        let paths = if paths.len() > 60 {
            format!("about {}.{}e{}", &paths[..1], &paths[1..3], paths.len() - 1)
        } else {
            text::grouped(paths, ',')
        };
        let accuracy = match self.accuracy.map(decimal) {
            Some(k) if self.accuracy_is_upper_bound => format!("at most {k}"),
            k => k.unwrap_or("unbounded: the measured paths do not span the rest".into()),
        };
        let formula = if self.method == Method::Gametime {
            "(2|B| + 1) D"
        } else {
            "2kD"
        };
        let rows = [
            ("MIR", mir),
            (
                "machine code",
                format!(
                    "{}, {}, callees included",
                    text::count(*machine_blocks, "block"),
                    text::count(*machine_edges, "edge")
                ),
            ),
            (
                "unrolled",
                format!(
                    "{} nodes, {}, {paths} path{}",
                    self.graph.sink + 1,
                    text::count(self.graph.edges.len(), "edge"),
                    if paths == "1" { "" } else { "s" }
                ),
            ),
            (
                "measured",
                format!(
                    "{}, on a basis of {}",
                    text::count(self.measurements.len(), "run"),
                    text::count(self.basis, "path")
                ),
            ),
            (
                "infeasible",
                format!(
                    "{} of edges",
                    text::count(self.graph.infeasible.len(), "set")
                ),
            ),
            ("repeatability D", decimal(self.repeatability)),
            ("accuracy k", accuracy),
            (
                "guard band",
                format!(
                    "{}, as {formula}",
                    self.paths
                        .first()
                        .and_then(|path| path.guard_band)
                        .map_or("unknown".into(), decimal)
                ),
            ),
        ];
        rows.map(|(label, value)| vec![label.into(), value])
            .to_vec()
    }

    fn histogram(&self) -> Vec<String> {
        let (Some(&least), Some(&most)) = (self.path_costs.first(), self.path_costs.last()) else {
            return Vec::new();
        };
        let width = (most - least + 1).div_ceil(HISTOGRAM_ROWS);
        let bins = (least..=most).step_by(width as usize).map(|start| {
            (
                start,
                self.path_costs
                    .iter()
                    .filter(|cost| (start..start + width).contains(cost))
                    .count(),
            )
        });
        let bins: Vec<(Cost, usize)> = bins.collect();
        let tallest = bins.iter().map(|(_, count)| *count).max().unwrap_or(1);
        let label = |start: Cost| {
            if width == 1 {
                start.to_string()
            } else {
                format!("{start}-{}", start + width - 1)
            }
        };
        let rows: Vec<Vec<String>> = bins
            .iter()
            .map(|&(start, count)| vec![label(start), count.to_string()])
            .collect();
        text::align(&rows, 0)
            .into_iter()
            .zip(&bins)
            .map(|(row, (_, count))| {
                format!("{row} {}", "#".repeat((40 * count).div_ceil(tallest)))
            })
            .collect()
    }

    pub fn render(&self, title: &str) -> String {
        let mut lines = vec![title.to_owned()];
        let mut section = |heading: String, body: Vec<String>| {
            lines.extend((!heading.is_empty()).then(|| format!("\n  {heading}")));
            lines.extend(body.iter().map(|line| {
                format!("  {}{line}", if heading.is_empty() { "" } else { "  " })
                    .trim_end()
                    .to_owned()
            }));
        };
        section(String::new(), text::align(&self.overview(), 2));
        let lists = [
            ("longest paths", &self.paths[..]),
            ("shortest paths", &self.shortest_paths[..]),
            ("random paths", &self.random_paths[..]),
            ("the input's path", self.input_path.as_slice()),
            (
                "the longest path through the line",
                self.line_path.as_slice(),
            ),
        ];
        for (heading, paths) in lists.into_iter().filter(|(_, paths)| !paths.is_empty()) {
            let row = |path: &PathReport| {
                vec![
                    with_band(path.predicted, path.guard_band),
                    path.measured.to_string(),
                ]
            };
            let rows: Vec<Vec<String>> = [vec!["predicted".into(), "measured".into()]]
                .into_iter()
                .chain(paths.iter().map(row))
                .collect();
            let shortened = |input: String| {
                if input.chars().count() > 88 {
                    input.chars().take(87).chain(['…']).collect()
                } else {
                    input
                }
            };
            let inputs = ["input".to_owned()].into_iter().chain(
                paths
                    .iter()
                    .map(|path| shortened(path.input.describe().join(", "))),
            );
            section(
                heading.into(),
                text::align(&rows, 0)
                    .into_iter()
                    .zip(inputs)
                    .map(|(row, input)| format!("{row}  {input}"))
                    .collect(),
            );
        }
        if let (Some(longest), Some(shortest)) = (self.paths.first(), self.shortest_paths.first()) {
            section(
                format!(
                    "jitter: {}, from {} to {}",
                    longest.measured.saturating_sub(shortest.measured),
                    shortest.measured,
                    longest.measured
                ),
                Vec::new(),
            );
        }
        section(
            format!(
                "times of the {} run",
                text::count(self.path_costs.len(), "path")
            ),
            self.histogram(),
        );
        self.remarks
            .iter()
            .for_each(|remark| section(format!("note: {remark}"), Vec::new()));
        lines.join("\n") + "\n\n"
    }
}
