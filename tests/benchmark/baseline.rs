//! The paper's programs as printed: one big M, a weight for each unrolled edge, and every round
//! solved afresh.
//!
//! It is spared the simulator and z3. It starts from the tool's basis and infeasible sets, and a
//! new path's length is read off the fitted weights. Only its linear and integer programs are
//! timed.

use std::time::{Duration, Instant};

use good_lp::{
    Constraint, Expression, ProblemVariables, Solution, SolverModel, Variable, variable,
};
use serde_json::Value;
use wcett_tests::project::number;

use crate::paper::{PROGRAMS, analyze};
use crate::{row, seconds, table};

const CAP: Duration = Duration::from_secs(120);
/// Above any weight that Problem 4 needs.
const BIG_M: f64 = 1_000.0;

type Path = Vec<usize>;

struct Baseline {
    edges: Vec<(usize, usize)>,
    sink: usize,
    cuts: Vec<Path>,
    measurements: Vec<(Path, f64)>,
    end: Instant,
}

fn sum(path: &[usize], variables: &[Variable]) -> Expression {
    path.iter().map(|&edge| variables[edge]).sum()
}

impl Baseline {
    /// `None` once the time is up.
    fn solve(
        &self,
        variables: ProblemVariables,
        objective: &Expression,
        constraints: Vec<Constraint>,
    ) -> Option<impl Solution + use<>> {
        let left = self.end.checked_duration_since(Instant::now())?;
        let model = variables
            .maximise(objective)
            .using(good_lp::highs)
            .set_threads(1)
            .set_time_limit(left.as_secs_f64());
        model
            .with_all(constraints)
            .solve()
            .ok()
            .filter(|_| Instant::now() < self.end)
    }

    /// Problem 3.
    fn repeatability(&self) -> Option<(f64, Vec<f64>)> {
        let mut variables = ProblemVariables::new();
        let weights = variables.add_vector(variable().min(0), self.edges.len());
        let slack = variables.add(variable().min(0));
        let rows = self.measurements.iter().flat_map(|(path, length)| {
            [
                (sum(path, &weights) + slack).geq(*length),
                (sum(path, &weights) - slack).leq(*length),
            ]
        });
        let solution = self.solve(variables, &-slack, rows.collect())?;
        Some((
            solution.value(slack),
            weights
                .iter()
                .map(|&weight| solution.value(weight))
                .collect(),
        ))
    }

    /// Problem 2 if `repeatability` is given, otherwise Problem 4 with the objective times `sign`.
    fn longest(&self, repeatability: Option<f64>, sign: f64) -> Option<(f64, Path)> {
        let big = repeatability.map_or(BIG_M, |_| {
            1.0 + self
                .measurements
                .iter()
                .map(|(_, length)| *length)
                .fold(0.0, f64::max)
        });
        let mut variables = ProblemVariables::new();
        let count = self.edges.len();
        let least = repeatability.map_or(-big, |_| 0.0);
        let [weights, products] =
            [(); 2].map(|()| variables.add_vector(variable().min(least).max(big), count));
        let taken = variables.add_vector(variable().binary(), count);
        let mut rows = Vec::new();
        for (path, length) in &self.measurements {
            let (centre, slack) = repeatability.map_or((0.0, 1.0), |slack| (*length, slack + 1e-6));
            rows.extend([
                sum(path, &weights).geq(centre - slack),
                sum(path, &weights).leq(centre + slack),
            ]);
        }
        for vertex in 0..self.sink {
            let balance: Expression = self
                .edges
                .iter()
                .zip(&taken)
                .map(|(&(from, to), &taken)| {
                    (f64::from(from == vertex) - f64::from(to == vertex)) * taken
                })
                .sum();
            rows.push(balance.eq(f64::from(vertex == 0)));
        }
        for edge in 0..count {
            rows.extend([
                (products[edge] - big * taken[edge]).leq(0),
                (products[edge] - sign * weights[edge] - least * taken[edge]).leq(-least),
            ]);
        }
        rows.extend(
            self.cuts
                .iter()
                .map(|cut| sum(cut, &taken).leq(cut.len() as f64 - 1.0)),
        );
        let objective: Expression = products.iter().sum();
        let solution = self.solve(variables, &objective, rows)?;
        Some((
            solution.eval(&objective),
            (0..count)
                .filter(|&edge| solution.value(taken[edge]) > 0.5)
                .collect(),
        ))
    }

    fn run(&mut self, accuracy: f64) -> Option<()> {
        let (_, fitted) = self.repeatability()?;
        loop {
            let one = self.longest(None, 1.0)?;
            let other = self.longest(None, -1.0)?;
            let (k, path) = if one.0 >= other.0 { one } else { other };
            if k <= accuracy + 1e-3 {
                break;
            }
            self.measurements
                .push((path.clone(), path.iter().map(|&edge| fitted[edge]).sum()));
        }
        let (repeatability, _) = self.repeatability()?;
        (0..5).try_for_each(|_| {
            self.longest(Some(repeatability), 1.0)
                .map(|(_, path)| self.cuts.push(path))
        })
    }
}

fn each<T>(list: &Value, read: impl Fn(&Value) -> T) -> Vec<T> {
    list.as_array().into_iter().flatten().map(read).collect()
}

pub fn compare() {
    table(
        "Against the paper's programs as printed",
        "Program | Accuracy | Ours, s | Baseline, s",
    );
    let mut ours_total = 0.0;
    let mut baseline_total = 0.0;
    for program in PROGRAMS {
        // The paper's middle accuracy, and its best for the state machine.
        let accuracy = if program == "bottling_line" {
            15.0
        } else {
            5.0
        };
        let function = analyze(program, &format!("--top 5 --accuracy {accuracy}"));
        assert!(
            function["accuracy"]
                .as_f64()
                .is_some_and(|k| k <= accuracy + 1e-6),
            "{program} did not reach its accuracy"
        );
        let graph = &function["graph"];
        let index = |value: &Value| number(value) as usize;
        let started = Instant::now();
        let mut measurements = each(&function["measurements"], |measurement| {
            (
                each(&measurement["edges"], index),
                number(&measurement["cycles"]) as f64,
            )
        });
        measurements.truncate(index(&function["basis"]));
        let edges = each(&graph["edges"], |edge| {
            (index(&edge["from"]), index(&edge["to"]))
        });
        let cuts = each(&graph["infeasible"], |cut| each(cut, index));
        let finished = Baseline {
            edges,
            sink: index(&graph["sink"]),
            cuts,
            measurements,
            end: started + CAP,
        }
        .run(accuracy)
        .is_some();
        let ours = seconds(&function);
        let theirs = started.elapsed().min(CAP).as_secs_f64();
        row(&[
            format!("`{program}`"),
            accuracy.to_string(),
            format!("{ours:.2}"),
            format!("{theirs:.1}{}", if finished { "" } else { ", unfinished" }),
        ]);
        ours_total += ours;
        baseline_total += theirs;
    }
    row(&[
        "Total".into(),
        String::new(),
        format!("{ours_total:.2}"),
        format!(
            "{baseline_total:.1}: {:.0} times ours",
            baseline_total / ours_total
        ),
    ]);
}
