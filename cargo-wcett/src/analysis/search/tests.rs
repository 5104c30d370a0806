//! Expected figures are worked by hand from the toy's table, or come from running every input.

use super::bracket::RegretBracket;
use super::cases::search_all;
use super::goal::Footing;
use super::regret::Regrets;
use super::view::{Caps, Leg, View};
use super::{Cause, Goal, Meter, SearchResult, Verdict, analyse};
use crate::analysis::effort::{Clock, Limits, unrolling};
use crate::analysis::sim::{Fault, Input, TaintTracker};
use crate::analysis::smt::{Answer, Solver};
use crate::analysis::toy::{self, Program};
use crate::analysis::unroll::Unrolling;
use crate::error::Result;
use crate::hardware::platform::Cost;

/// The example of docs/how-it-works.md. No input is slow in both choices.
const TWO_CHOICES: &str = "
    less t a 10; zero t .1; slow 27; jump .2; .1: slow 8;
    .2: less t a 21; some t .3; slow 22; go link; .3: slow 7; go link";

/// Running every input is turned off, so that the solver must prove the bound.
fn goal(limit: Cost, effort: f64) -> Goal {
    let limits = Limits {
        exhaustive_bits: 0,
        effort,
        ..Limits::default()
    };
    Goal {
        limit,
        exact: false,
        deny_panics: false,
        deny_preemption: false,
        audit: true,
        limits,
        question: None,
    }
}

fn exact(effort: f64) -> Goal {
    Goal {
        exact: true,
        ..goal(10_000, effort)
    }
}

fn search(source: &str, goal: &Goal) -> SearchResult {
    let result = analyse(
        &Program::new(source).subject(),
        goal,
        Clock::default(),
        None,
    )
    .unwrap();
    assert_eq!(result.broken_invariant, None, "{source}");
    result
}

/// Without the sweep, which leaves the solver nothing to prove in such small programs.
fn solve(source: &str, goal: &Goal) -> SearchResult {
    let program = Program::new(source);
    let footing = Footing::default();
    let result = search_all(&program.subject(), goal, &footing, Clock::default(), None).unwrap();
    assert_eq!(result.broken_invariant, None, "{source}");
    result
}

fn causes(result: &SearchResult) -> Vec<Cause> {
    result
        .problems
        .iter()
        .map(|problem| problem.cause)
        .collect()
}

#[test]
fn choices_that_exclude_each_other_lower_the_bound() {
    // With no effort it is the longest path, of 30 and 25.
    assert_eq!(solve(TWO_CHOICES, &exact(1e-9)).bound, Some(55));
    let result = solve(TWO_CHOICES, &exact(1.0));
    assert_eq!(
        (result.measured(), result.bound, result.bound_is_tight),
        (Some(40), Some(40), true)
    );
}

#[test]
fn the_verdict_turns_at_the_worst_case() {
    let verdict = |goal: Goal| solve(TWO_CHOICES, &goal).verdict(&goal);
    assert_eq!(verdict(goal(40, 1.0)), Verdict::Pass);
    assert_eq!(verdict(goal(39, 1.0)), Verdict::Fail);
    assert_eq!(verdict(goal(40, 1e-9)), Verdict::Undecided);
}

#[test]
fn a_call_of_a_helper_is_bounded_by_itself() {
    let helper =
        "helper: less u a 100; zero u .1; slow 9; .1: less u a 120; some u .2; slow 7; .2: go link";
    let result = search(
        &format!("add v link 0; call helper; add a b 0; call helper; go v; {helper}"),
        &exact(1.0),
    );
    assert_eq!(result.bound, Some(5 + 2 * (5 + 9)));
}

#[test]
fn statics_and_devices_are_inputs() {
    let source = "high t 1; load u t 3; xor u u 77; some u .end;
                  high t 16384; load u t 0; xor u u 99; some u .end; slow 100; .end: go link";
    let longest = search(source, &exact(1.0)).longest.unwrap();
    assert_eq!(longest.cost, 5 + 8 + 100 + 1);
    assert_eq!(
        longest.input.statics.into_iter().collect::<Vec<_>>(),
        [(0x1_0003, 77)]
    );
    assert_eq!(longest.input.device_reads[0] as u8, 99);
}

#[test]
fn a_panic_is_shown_with_its_input_and_fails_only_if_denied() {
    let source = "xor t a 200; some t .end; xor t b 100; some t .end; call panic; .end: go link";
    let result = search(source, &goal(100, 1.0));
    assert_eq!(result.panics[0].input.as_ref().unwrap().bytes, [200, 100]);
    assert_eq!(result.verdict(&goal(100, 1.0)), Verdict::Pass);
    assert_eq!(
        result.verdict(&Goal {
            deny_panics: true,
            ..goal(100, 1.0)
        }),
        Verdict::Fail
    );
}

#[test]
fn what_cannot_be_timed_has_no_bound() {
    let trap = "xor t a 200; some t .end; xor t b 100; some t .end; trap; .end: go link";
    for (source, cause) in [
        (trap, Cause::Fault(Fault::UnknownInstruction)),
        ("call panic", Cause::AlwaysPanics),
    ] {
        assert_eq!(causes(&search(source, &goal(100, 1.0))), [cause]);
        // With no effort, the solver can neither show it nor rule it out.
        for effort in [1.0, 1e-9] {
            let result = search(source, &goal(100, effort));
            assert_eq!(
                (result.bound, result.verdict(&goal(100, effort))),
                (None, Verdict::Undecided)
            );
        }
    }
}

#[test]
fn a_failed_assertion_ends_in_internal() {
    struct Broken;
    impl Meter for Broken {
        fn measure(&mut self, _: &Input) -> Result<Vec<Cost>> {
            panic!("the meter broke")
        }
    }
    let goal = goal(100, 1.0);
    let result = analyse(
        &Program::new(TWO_CHOICES).subject(),
        &goal,
        Clock::default(),
        Some(&mut Broken),
    )
    .unwrap();
    assert_eq!(
        (causes(&result), result.verdict(&goal)),
        (vec![Cause::Internal], Verdict::Undecided)
    );
    assert!(result.broken_invariant.unwrap().contains("the meter broke"));
}

#[test]
fn random_programs_are_never_bounded_below_a_run() {
    let mut lowered = 0;
    for seed in 0..30 {
        let source = toy::random::program(seed);
        let truth = Program::new(&source).truth();
        let [none, little, full] = [1e-9, 0.02, 1.0].map(|effort| solve(&source, &exact(effort)));
        let swept = search(&source, &exact(0.02));
        assert!(
            [&none, &little, &full, &swept]
                .iter()
                .all(|result| result.bound >= truth),
            "{source}"
        );
        assert!(full.bound_is_tight, "{source}");
        // A division is charged for the whole range of its dividend.
        assert!(full.bound == truth || source.contains("divide"), "{source}");
        lowered += usize::from(full.bound < none.bound);
    }
    assert!(
        lowered >= 10,
        "only {lowered} of the programs test the solver's proofs"
    );
}

#[test]
fn regret_is_what_a_path_lacks_of_the_longest() {
    for seed in 0..30 {
        let program = Program::new(&toy::random::program(seed));
        let subject = program.subject();
        let limits = Limits::default();
        let mut solver = Solver::new(limits, Clock::default());
        solver.allow(unrolling::ESSENTIAL.at(&limits));
        let mut unrolled = Unrolling::new(&subject, limits)
            .run(&mut solver)
            .ok()
            .unwrap();
        let graph = unrolled.graph.clone().unwrap();
        let caps = Caps::default();
        let whole = Leg::whole(&graph);
        let longest = View::new(&graph, &caps, whole, 0).ceiling();
        let slack = (seed as u32 * 3).min(longest as u32 - 1);
        // The view may leave out all paths with more regret than the slack.
        let view = View::new(&graph, &caps, whole, longest - Cost::from(slack) - 1);
        let legs = view.legs(whole);
        let regret = Regrets::new(view).of_legs(&mut unrolled.terms, &legs, slack);
        for (input, _) in program.every_run() {
            let mut valuation = unrolled
                .variables
                .valuation(&unrolled.terms, &subject, &input);
            let Some(path) = graph.walk(&unrolled.terms, &mut valuation) else {
                continue;
            };
            let lack = (longest - graph.cost(&path)) as u32;
            let is_within = valuation.satisfies(&unrolled.terms, regret.is_within);
            let value = is_within.then(|| valuation.value(&unrolled.terms, regret.value));
            assert_eq!(
                value,
                (lack <= slack).then_some(lack),
                "seed {seed}, {input:?}"
            );
        }
    }
}

#[test]
fn narrowing_proves_no_more_than_is_true_however_the_solver_gives_up() {
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..2_000 {
        let least = random.u32(..200);
        let gives_up = random.bool();
        let first = random.u32(..300);
        let found = RegretBracket {
            proved: 0,
            allowed: 300,
        }
        .narrowed(first, |slack| match slack {
            _ if gives_up && random.u8(..3) == 0 => Answer::Unknown,
            _ if slack < least => Answer::Impossible,
            _ => Answer::Possible(random.u32(least..=slack)),
        });
        assert!(found.proved <= least && least <= found.allowed);
        assert!(
            gives_up
                || found
                    == RegretBracket {
                        proved: least,
                        allowed: least
                    }
        );
    }
}

#[test]
fn running_every_input_does_not_hide_a_price_that_turns_on_the_caller() {
    // The harness leaves 0 in `u`, and another caller may leave 32 bits there.
    let program = Program::new("divide u b; go link");
    let subject = program.subject();
    assert!(TaintTracker::suits(&subject));
    assert!(!TaintTracker::new(&subject).is_same_for_every_caller(&toy::input(1, 1)));
    let program = Program::new("divide a b; go link");
    assert!(TaintTracker::new(&program.subject()).is_same_for_every_caller(&toy::input(1, 1)));
}
