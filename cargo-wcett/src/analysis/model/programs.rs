//! The linear and integer programs, solved by HiGHS.

use std::time::{Duration, Instant};

use good_lp::{Constraint, Expression, ProblemVariables, SolverModel, Variable, variable};
use highs::{HighsModelStatus, HighsSolutionStatus, RowProblem, Sense, SolvedModel};

use super::TOLERANCE;
use super::dag::{Dag, Path, takes_all};
use super::span::Span;
use crate::analysis::effort::Clock;
use crate::analysis::effort::learning::MOST_ARCS;

const HEURISTICS: [&str; 6] = [
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_allow_restart",
    "mip_allow_cut_separation_at_nodes",
];

/// The effort left for the model, in units of about a simplex iteration.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub left: u64,
    pub clock: Clock,
    pub programs: u64,
    pub time: Duration,
}

impl Work {
    pub fn is_spent(&self) -> bool {
        self.left == 0 || self.clock.has_run_out()
    }

    /// For a pass over this many arcs or entries.
    pub fn spend_on_arcs(&mut self, arcs: usize) {
        self.left = self.left.saturating_sub(1 + arcs as u64 / 2_000);
    }

    fn solve(&mut self, mut model: highs::Model) -> Option<SolvedModel> {
        let started = Instant::now();
        let size = model.num_rows() as u64;
        model.make_quiet();
        model.set_option("threads", 1);
        // A node takes some tens of iterations.
        model.set_option(
            "mip_max_nodes",
            (self.left / (20 + size / 10)).clamp(1, 1 << 30) as i32,
        );
        model.set_option("mip_rel_gap", 0.0);
        // Climbing has found a good path already, and without these the search measured four times
        // faster. An older HiGHS lacks some of them.
        for option in HEURISTICS {
            let _ = model.try_set_option(option, false);
        }
        let _ = model.try_set_option("mip_heuristic_effort", 0.0);
        let _ = model.try_set_option("mip_pscost_minreliable", 0);
        if let Some(seconds) = self.clock.seconds_left() {
            model.set_option("time_limit", seconds.max(1.0));
        }
        let solved = model.try_solve().ok();
        let count = |name: &std::ffi::CStr| {
            solved
                .as_ref()
                .and_then(|solved| solved.int_info_value(name).ok())
                .unwrap_or(0)
                .max(0) as u64
        };
        self.left = self
            .left
            .saturating_sub(5 + count(c"simplex_iteration_count") * (1 + size / 400));
        self.programs += 1;
        self.time += started.elapsed();
        solved
    }
}

/// A measured path: its weight counts, and the least and greatest length allowed it.
pub struct Row {
    pub counts: Vec<f64>,
    pub least: f64,
    pub most: f64,
}

fn combination(factors: &[f64], variables: &[Variable]) -> Expression {
    factors
        .iter()
        .zip(variables)
        .filter(|(factor, _)| **factor != 0.0)
        .map(|(&factor, &variable)| factor * variable)
        .sum()
}

fn maximise(
    variables: ProblemVariables,
    objective: Expression,
    constraints: Vec<Constraint>,
) -> Option<highs::Model> {
    variables
        .maximise(objective)
        .using(good_lp::highs)
        .with_all(constraints)
        .try_into_inner()
        .ok()
}

/// Problem 3: the least D that lets non-negative weights explain every row, and such weights.
///
/// Here a row's `least` is its longest measurement and its `most` the shortest, before D widens
/// them.
pub fn repeatability(rows: &[Row], width: usize, work: &mut Work) -> Option<(f64, Vec<f64>)> {
    let mut variables = ProblemVariables::new();
    let weights = variables.add_vector(variable().min(0), width);
    let slack = variables.add(variable().min(0));
    let sides = |row: &Row| {
        [
            (combination(&row.counts, &weights) + slack).geq(row.least),
            (combination(&row.counts, &weights) - slack).leq(row.most),
        ]
    };
    let solved = work.solve(maximise(
        variables,
        -slack,
        rows.iter().flat_map(sides).collect(),
    )?)?;
    let mut values = solved.get_solution().columns().to_vec();
    let repeatability = values
        .pop()
        .filter(|_| solved.status() == HighsModelStatus::Optimal)?;
    Some((
        if repeatability < TOLERANCE {
            0.0
        } else {
            repeatability
        },
        values,
    ))
}

/// The weights that agree with some rows. It keeps its solver, so each question starts from the
/// last answer.
pub struct Polytope {
    pub rows: Vec<Row>,
    /// The last answer's dual: how much of each row makes up the path that was asked about.
    pub multiples: Vec<f64>,
    /// Signed weights are those of Problem 4. Only the span's pivots are then free, as in a
    /// spanning tree's complement: the others could be shifted without changing the length of any
    /// path.
    is_signed: bool,
    columns: Vec<highs::Col>,
    model: Option<highs::Model>,
}

impl Polytope {
    pub fn new(rows: Vec<Row>, span: &Span, width: usize, is_signed: bool) -> Self {
        let mut problem = RowProblem::new();
        let pivots = span
            .pivots()
            .map(|(pivot, _)| pivot)
            .collect::<Vec<usize>>();
        let bounds = |weight: usize| match (is_signed, pivots.contains(&weight)) {
            (false, _) => 0.0..=f64::INFINITY,
            (true, true) => f64::NEG_INFINITY..=f64::INFINITY,
            (true, false) => 0.0..=0.0,
        };
        let columns = (0..width)
            .map(|weight| problem.add_column(0.0, bounds(weight)))
            .collect();
        let mut polytope = Self {
            rows: Vec::new(),
            multiples: Vec::new(),
            is_signed,
            columns,
            model: problem.try_optimise(Sense::Maximise).ok(),
        };
        rows.into_iter().for_each(|row| polytope.add(row));
        polytope
    }

    pub fn add(&mut self, row: Row) {
        let factors = self
            .columns
            .iter()
            .copied()
            .zip(row.counts.iter().copied())
            .filter(|(_, count)| *count != 0.0);
        self.model = self.model.take().and_then(|mut model| {
            model
                .try_add_row(row.least..=row.most, factors)
                .ok()
                .map(|_| model)
        });
        self.rows.push(row);
    }

    /// The greatest length that `counts` can have, and weights that give it. `None` if there is no
    /// greatest.
    pub fn maximise(&mut self, counts: &[f64], work: &mut Work) -> Option<(f64, Vec<f64>)> {
        let mut model = self.model.take()?;
        self.columns
            .iter()
            .zip(counts)
            .for_each(|(&column, &count)| model.change_column_cost(column, count));
        model.set_option("presolve", "off");
        let solved = work.solve(model)?;
        let result = (solved.status() == HighsModelStatus::Optimal).then(|| {
            (
                solved.objective_value(),
                solved.get_solution().columns().to_vec(),
            )
        });
        self.multiples = solved.get_solution().dual_rows().to_vec();
        self.model = Some(solved.into());
        result
    }

    /// Problem 2 or 4, over the paths of the span that break no cut.
    ///
    /// Within the span a path's length depends only on one combination of weights for each pivot.
    /// Each of those has a narrow range, found by an LP, which makes a far tighter program than one
    /// big M does.
    pub fn extreme_path(
        &mut self,
        dag: &Dag,
        span: &Span,
        cuts: &[&[usize]],
        above: f64,
        work: &mut Work,
    ) -> Solved {
        let Some(mut program) = PathProgram::new(dag, cuts, work) else {
            return Solved::UNKNOWN;
        };
        let weights: Vec<Variable> = (0..dag.weights)
            .map(|_| {
                program.variables.add(if self.is_signed {
                    variable()
                } else {
                    variable().min(0)
                })
            })
            .collect();
        let mut on_pivots = vec![0.0; dag.weights];
        let mut objective = Expression::default();
        for (pivot, row) in span.pivots() {
            let unit: Vec<f64> = (0..dag.weights)
                .map(|weight| f64::from(weight == pivot))
                .collect();
            let factors = if self.is_signed { &unit } else { row };
            let Some((most, _)) = self.maximise(factors, work) else {
                return Solved::UNKNOWN;
            };
            let negated: Vec<f64> = factors.iter().map(|factor| -factor).collect();
            let Some(least) = (if self.is_signed {
                Some(-most)
            } else {
                self.maximise(&negated, work).map(|(value, _)| -value)
            }) else {
                return Solved::UNKNOWN;
            };
            on_pivots[pivot] = 1.0;
            for arc in (0..dag.arcs.len()).filter(|&arc| dag.arcs[arc].weight == pivot) {
                let product = program
                    .variables
                    .add(variable().min(least.min(0.0)).max(most.max(0.0)));
                let taken = program.taken[arc];
                program.constraints.push((product - most * taken).leq(0));
                program
                    .constraints
                    .push((product - combination(factors, &weights) - least * taken).leq(-least));
                objective += product;
            }
        }
        for row in &self.rows {
            let counts: Vec<f64> = row
                .counts
                .iter()
                .zip(&on_pivots)
                .map(|(count, on)| if self.is_signed { count * on } else { *count })
                .collect();
            program.constraints.extend([
                combination(&counts, &weights).geq(row.least),
                combination(&counts, &weights).leq(row.most),
            ]);
        }
        program.solve(dag, cuts, objective, above, work)
    }
}

pub struct Solved {
    pub best: Option<Path>,
    /// No path's value is above this, unless it is at most the `above` that was asked for.
    pub upper: f64,
    pub is_exact: bool,
}

impl Solved {
    const UNKNOWN: Self = Self {
        best: None,
        upper: f64::INFINITY,
        is_exact: false,
    };
}

/// One unit of flow from the source to the sink, with a 0-1 variable for each arc.
struct PathProgram {
    variables: ProblemVariables,
    taken: Vec<Variable>,
    constraints: Vec<Constraint>,
}

impl PathProgram {
    fn new(dag: &Dag, cuts: &[&[usize]], work: &Work) -> Option<Self> {
        if dag.arcs.len() > MOST_ARCS || work.is_spent() {
            return None;
        }
        let mut variables = ProblemVariables::new();
        let taken = variables.add_vector(variable().binary(), dag.arcs.len());
        let mut balances = vec![Expression::default(); dag.sink() + 1];
        for (arc, &taken) in dag.arcs.iter().zip(&taken) {
            balances[arc.from] += taken;
            balances[arc.to] -= taken;
        }
        let flow = balances
            .into_iter()
            .take(dag.sink())
            .enumerate()
            .map(|(vertex, balance)| balance.eq(f64::from(vertex == 0)));
        let excluded = cuts.iter().map(|cut| {
            cut.iter()
                .map(|&arc| taken[arc])
                .sum::<Expression>()
                .leq(cut.len() as f64 - 1.0)
        });
        Some(Self {
            constraints: flow.chain(excluded).collect(),
            variables,
            taken,
        })
    }

    fn solve(
        self,
        dag: &Dag,
        cuts: &[&[usize]],
        objective: Expression,
        above: f64,
        work: &mut Work,
    ) -> Solved {
        let Self {
            variables,
            mut constraints,
            ..
        } = self;
        constraints.extend(above.is_finite().then(|| objective.clone().geq(above)));
        let Some(solved) =
            maximise(variables, objective, constraints).and_then(|model| work.solve(model))
        else {
            return Solved::UNKNOWN;
        };
        if solved.status() == HighsModelStatus::Infeasible {
            return Solved {
                best: None,
                upper: f64::NEG_INFINITY,
                is_exact: true,
            };
        }
        let has_solution = solved.primal_solution_status() == HighsSolutionStatus::Feasible;
        let values = solved.get_solution().columns().to_vec();
        let best: Option<Path> = has_solution.then(|| {
            (0..dag.arcs.len())
                .filter(|&arc| values[arc] > 0.5)
                .collect()
        });
        let best = best.filter(|path| !cuts.iter().any(|cut| takes_all(path, cut)));
        let upper = solved
            .double_info_value(c"mip_dual_bound")
            .unwrap_or(f64::INFINITY);
        let is_exact = solved.status() == HighsModelStatus::Optimal && best.is_some();
        work.left = if is_exact { work.left } else { 0 };
        Solved {
            best,
            upper,
            is_exact,
        }
    }
}

/// The path of greatest score that breaks no cut.
pub fn longest_path(dag: &Dag, scores: &[f64], cuts: &[&[usize]], work: &mut Work) -> Solved {
    let Some(mut program) = PathProgram::new(dag, cuts, work) else {
        return Solved::UNKNOWN;
    };
    let closed = scores
        .iter()
        .zip(&program.taken)
        .filter(|(score, _)| !score.is_finite());
    program
        .constraints
        .extend(closed.map(|(_, &taken)| Expression::from(taken).eq(0)));
    let open: Vec<f64> = scores
        .iter()
        .map(|&score| if score.is_finite() { score } else { 0.0 })
        .collect();
    let objective = combination(&open, &program.taken);
    program.solve(dag, cuts, objective, f64::NEG_INFINITY, work)
}
