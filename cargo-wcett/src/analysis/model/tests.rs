//! The model against brute force: every path listed, and each program solved as the paper prints
//! it, by a different solver.

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use super::dag::takes_all;
use super::span::dot;
use super::*;
use crate::analysis::effort::Clock;

struct Program {
    dag: Dag,
    truth: Vec<f64>,
    noise: f64,
    infeasible: Vec<Vec<usize>>,
    feasible: Vec<Path>,
    seed: u64,
}

impl Program {
    fn random(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let vertices = random.usize(3..7);
        let shares = random.bool();
        let mut arcs: Vec<Arc> = Vec::new();
        for from in 0..vertices - 1 {
            for index in 0..random.usize(1..4) {
                let to = if index == 0 {
                    from + 1
                } else {
                    random.usize(from + 1..vertices.min(from + 3))
                };
                let fresh = arcs.iter().map(|arc| arc.weight + 1).max().unwrap_or(0);
                arcs.push(Arc {
                    from,
                    to,
                    weight: if shares && random.u8(..4) == 0 {
                        random.usize(..=fresh)
                    } else {
                        fresh
                    },
                });
            }
        }
        let dag = Dag::new(vertices, arcs);
        let mut feasible = dag.all_paths(1000).unwrap();
        let mut infeasible = Vec::new();
        for _ in 0..random.usize(..4) {
            let path = &feasible[random.usize(..feasible.len())];
            let cut: Vec<usize> = path.iter().copied().filter(|_| random.bool()).collect();
            if feasible.iter().any(|path| !takes_all(path, &cut)) {
                feasible.retain(|path| !takes_all(path, &cut));
                infeasible.push(cut);
            }
        }
        let truth = (0..dag.weights)
            .map(|_| f64::from(random.u8(5..100)))
            .collect();
        Self {
            dag,
            truth,
            noise: [0.0, 2.0, 5.0][random.usize(..3)],
            infeasible,
            feasible,
            seed,
        }
    }

    fn baseline(&self, path: &[usize]) -> f64 {
        dot(&self.dag.counts(path), &self.truth)
    }

    fn cost(&self, path: &[usize]) -> f64 {
        let seed = path.iter().fold(self.seed, |seed, &arc| {
            seed.wrapping_mul(31).wrapping_add(arc as u64)
        });
        self.baseline(path) + self.noise * (2.0 * fastrand::Rng::with_seed(seed).f64() - 1.0)
    }

    /// Maximises a path's length, or with no path minimises the slack, subject to each measured
    /// path's `centre`.
    fn solve(
        &self,
        measured: &[Measurement],
        centre: impl Fn(&Measurement) -> f64,
        slack: Option<f64>,
        least_weight: f64,
        path: &[usize],
    ) -> f64 {
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let weights: Vec<_> = self
            .dag
            .counts(path)
            .iter()
            .map(|&count| problem.add_var(count, (least_weight, 1e4)))
            .collect();
        let spread = slack.map_or((-1.0, (0.0, 1e4)), |slack| (0.0, (slack, slack)));
        let spread = problem.add_var(spread.0, spread.1);
        for measurement in measured {
            let row = |sign: f64| {
                weights
                    .iter()
                    .copied()
                    .zip(self.dag.counts(&measurement.path))
                    .chain([(spread, sign)])
                    .collect::<Vec<_>>()
            };
            problem.add_constraint(row(1.0), ComparisonOp::Ge, centre(measurement));
            problem.add_constraint(row(-1.0), ComparisonOp::Le, centre(measurement));
        }
        problem.solve().unwrap().objective()
    }
}

impl Oracle for &Program {
    fn probe(&mut self, path: &[usize]) -> Probe {
        match self.infeasible.iter().find(|cut| takes_all(path, cut)) {
            Some(cut) => Probe::Infeasible(vec![cut.clone()]),
            None => Probe::Measured(vec![self.cost(path)]),
        }
    }

    fn is_spent(&self) -> bool {
        false
    }
}

fn assert_near(found: f64, expected: f64, what: &str, seed: u64) {
    assert!(
        (found - expected).abs() < 2e-3,
        "seed {seed}: {what} is {found}, not {expected}"
    );
}

fn learn(program: &Program, few_paths: usize) -> Learner<'_> {
    let mut learner = Learner::new(&program.dag, u64::MAX, Clock(None));
    learner.few_paths = few_paths;
    if program.seed.is_multiple_of(2) {
        learner.add(Measurement {
            costs: vec![program.cost(&program.feasible[0])],
            path: program.feasible[0].clone(),
        });
        learner.add_neighbours(&mut &*program);
    }
    learner.complete_basis(&mut &*program);
    learner.make_barycentric(&mut &*program);
    learner
}

fn compare_with_brute_force(seed: u64, few_paths: usize) {
    let program = Program::random(seed);
    let mut learner = learn(&program, few_paths);
    for path in &program.feasible {
        let counts = program.dag.counts(path);
        assert!(
            learner.span.contains(&counts)
                && learner
                    .span
                    .coefficients(&counts)
                    .iter()
                    .all(|c| c.abs() <= 2.0 + 1e-6),
            "seed {seed}"
        );
    }
    let target = [f64::INFINITY, 3.0, 2.0][seed as usize % 3];
    let Accuracy::Exactly(k) = learner.refine(target, seed as usize % 4, &mut &program) else {
        panic!("seed {seed}: k is not exact")
    };
    let measured = learner.measurements.clone();
    let true_k = program
        .feasible
        .iter()
        .map(|path| program.solve(&measured, |_| 0.0, Some(1.0), -1e4, path))
        .fold(0.0, f64::max);
    assert_near(k, true_k, "k", seed);
    assert!(k <= target + 1e-6, "seed {seed}");

    let mut predictions = learner.fit(Method::Paper, Order::LongestFirst).unwrap();
    let d = -program.solve(
        &measured,
        |measurement| measurement.costs[0],
        None,
        0.0,
        &[],
    );
    assert_near(predictions.repeatability, d, "D", seed);
    assert!(d <= program.noise + 1e-6, "seed {seed}");

    let value = |path: &Path| {
        program.solve(
            &measured,
            |measurement| measurement.costs[0],
            Some(d + 1e-7),
            0.0,
            path,
        )
    };
    let mut values: Vec<f64> = program.feasible.iter().map(value).collect();
    values.sort_by(|a, b| b.total_cmp(a));
    let mut given = Vec::new();
    for &expected in values.iter().take(4) {
        let path = predictions.next(&mut learner, &mut &program).unwrap().path;
        let predicted = predictions.predict(&mut learner, &path).unwrap();
        assert_near(predicted, expected, "a ranked prediction", seed);
        assert!(
            program.feasible.contains(&path) && !given.contains(&path),
            "seed {seed}"
        );
        assert!(
            (predicted - program.baseline(&path)).abs() <= 2.0 * k * program.noise + 1e-4,
            "seed {seed}: the error theorem fails"
        );
        given.push(path);
    }
    assert_near(
        predictions.ceiling.unwrap(),
        values[0],
        "the worst path",
        seed,
    );
    assert!(predictions.is_exact, "seed {seed}");
    assert_eq!(
        values.len() <= 4,
        predictions.next(&mut learner, &mut &program).is_none(),
        "seed {seed}"
    );
}

#[test]
fn one_lp_for_each_path_equals_brute_force() {
    (0..400).for_each(|seed| compare_with_brute_force(seed, 1000));
}

#[test]
fn the_integer_programs_equal_brute_force() {
    (1000..1200).for_each(|seed| compare_with_brute_force(seed, 0));
}

#[test]
fn accuracy_one_measures_every_feasible_path() {
    for seed in 0..100 {
        let program = Program::random(seed);
        let mut learner = learn(&program, 1000);
        assert_near(
            learner.refine(1.0, 0, &mut &program).value().unwrap(),
            1.0,
            "k",
            seed,
        );
        // With shared weights a path can be an average of others, and then tells nothing new.
        if program.dag.weights == program.dag.arcs.len() {
            assert_eq!(
                learner.measurements.len(),
                program.feasible.len(),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn gametime_stays_within_its_error_factor_and_ranks_both_ways() {
    for seed in 0..200 {
        let program = Program::random(seed);
        let mut learner = learn(&program, 1000);
        let factor = 2.0 * learner.basis_size() as f64 + 1.0;
        let mut predictions = learner.fit(Method::Gametime, Order::ShortestFirst).unwrap();
        let mut previous = f64::MIN;
        let mut count = 0;
        while let Some(Measurement { path, costs }) = predictions.next(&mut learner, &mut &program)
        {
            let predicted = predictions.predict(&mut learner, &path).unwrap();
            assert!(
                predicted >= previous - 1e-6
                    && (predicted - costs[0]).abs() <= factor * program.noise + 1e-6,
                "seed {seed}"
            );
            previous = predicted;
            count += 1;
        }
        assert_eq!(count, program.feasible.len(), "seed {seed}");
    }
}

#[test]
fn many_cuts_go_to_the_integer_program() {
    // Twenty pairs of switches, of which at most one in each pair can be slow.
    let dag = Dag::new(
        41,
        (0..80)
            .map(|arc| Arc {
                from: arc / 2,
                to: arc / 2 + 1,
                weight: arc % 2,
            })
            .collect(),
    );
    let cuts: Vec<Vec<usize>> = (0..20)
        .map(|pair| vec![4 * pair + 1, 4 * pair + 3])
        .collect();
    let mut work = programs::Work {
        left: u64::MAX,
        ..Default::default()
    };
    let (score, _) = ranking::Ranking::new(&dag, dag.scores(&[1.0, 10.0]))
        .best(&cuts, &mut work)
        .unwrap();
    assert_eq!((score, work.programs), (220.0, 1));
}
