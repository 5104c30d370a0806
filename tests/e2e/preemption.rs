//! More urgent handlers that write a function's statics while it runs.

use wcett_tests::project::{codes, number, text};

use crate::frameworks::{Surroundings, TIM2, runs_from_reset};
use crate::handlers::{EXTI0, any_bytes, binary};

const TIM3: u32 = TIM2 + 1;
const TIM4: u32 = TIM2 + 2;

#[test]
fn a_bound_covers_preemption_or_a_warning_says_that_it_does_not() {
    let project = binary("preempted");
    let report = project.report("check", 0);
    // The relaxed handlers come one at a time, so that none starves another.
    let relaxed = (EXTI0..EXTI0 + 5).chain([TIM4]);
    let run = |own| {
        runs_from_reset(
            &report,
            &mut Surroundings::new(&[TIM2, TIM2, TIM3, own], any_bytes),
        )
    };
    let runs: Vec<_> = relaxed.map(run).collect();
    for function in report.functions() {
        let own = runs
            .iter()
            .filter_map(|runs| runs.get(text(&function["name"])));
        let longest = *own.max().unwrap();
        let is_exceeded = longest > number(&function["bound"]);
        let expected = Vec::from_iter(is_exceeded.then_some("preempted"));
        assert_eq!(codes(function), expected, "{}", function["name"]);
        if function["name"] == "preempted::EXTI0" {
            assert!(longest > number(&function["measured"]) + 100);
        }
    }
    for name in ["EXTI1", "TIM4", "greedy"] {
        assert_eq!(codes(report.function(name)), ["preempted"]);
    }

    project
        .run("check EXTI1 --deny preemption")
        .expect(3)
        .says(&[
            "`TIM2` interrupts it and writes `PENDING`",
            "preempted.rs:26",
        ]);
    let source = project.read("src/bin/preempted.rs");
    project.write("src/bin/preempted.rs", source.replacen("1_000", "300", 1));
    project
        .run("check EXTI0")
        .expect(3)
        .says(&["not_replayable", "`TIM2` to write `IS_ON`"]);
}
