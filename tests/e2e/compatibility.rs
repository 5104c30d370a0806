//! What users of the first release have: its runtime in their lock files, and the files that its
//! tool wrote.

use serde_json::Value;
use wcett_tests::boundary::{Case, Configuration, Layout};
use wcett_tests::emulator::{Emulator, platform_of};
use wcett_tests::project::{Project, Report, number, text};

use crate::suite::{Answers, answers};
use crate::{entry, stated};

const FIXTURE: &str = "tests/fixtures/released";
const RELEASED_RUNTIME: Layout = Layout {
    runtime: "tests/fixtures/released/wcett-runtime",
    ..Layout::new(Configuration::release("cortex-m0plus"))
};

fn recorded_report() -> Report {
    Report(serde_json::from_str(&Project::existing(FIXTURE).read("report.json")).unwrap())
}

/// The fixture, after its owner has updated wcett-runtime.
fn updated() -> Project {
    let released = Project::existing(FIXTURE);
    let project = Project::new("released", "");
    for file in [
        "src/lib.rs",
        "wcett.toml",
        "baseline.json",
        "report.json",
        "inputs/copy.json",
        "inputs/drain.json",
    ] {
        project.write(file, released.read(file));
    }
    project
}

#[test]
fn plain_functions_still_pass_on_the_released_runtime() {
    let report = Project::existing(FIXTURE).report("check", 0);
    assert_eq!(
        report.functions().len(),
        recorded_report().functions().len()
    );
    let mut platform = platform_of(&report);
    // As in the fixture's wcett.toml.
    platform.peripheral_wait_states = 1;
    let mut emulator = Emulator::load(platform, &report.functions()[0]);
    // `configured` calls a stated routine, whose cost only the tool knows.
    for name in ["scalars", "checksum", "count_spaces", "copy", "drain"] {
        assert_eq!(
            emulator.confirm(report.function(name)).err(),
            None,
            "{name}"
        );
    }
    // A loop of ten trips, and three calls of a routine of 100 cycles.
    assert!(number(&report.function("configured")["bound"]) > 10 + 3 * 100);
}

fn assert_files_still_apply(project: &Project) {
    // Figures move with the compiler, but not twofold.
    let compared = project.report("check --baseline baseline.json --max-regression 100%", 0);
    let no_names = Value::Array(Vec::new());
    assert_eq!(
        [
            &compared.0["baseline"]["new"],
            &compared.0["baseline"]["vanished"]
        ],
        [&no_names; 2]
    );

    let replay =
        |name: &str, input: &str| project.report(&format!("replay {name} --input {input}"), 0);
    let cycles = |name: &str, input: &str| number(&replay(name, input).function(name)["measured"]);
    // The saved input has a `WCETT_PLACEMENT`, by which the copy cannot go a word at a time.
    assert!(cycles("copy", "inputs/copy.json") > 2 * cycles("copy", "[0;64],[0;64]"));

    // The saved static and status lead to eight more reads.
    let drained = replay("drain", "inputs/drain.json");
    let reads = drained.function("drain")["input"]["device_reads"]
        .as_array()
        .unwrap();
    assert_eq!((reads.len(), number(&reads[0]["value"])), (1 + 8, 0xA5));

    let recorded = recorded_report();
    for function in recorded.functions() {
        let name = text(&function["name"]);
        let replayed = replay(name, "report.json");
        assert_eq!(
            replayed.functions()[0]["input"]["args"],
            function["input"]["args"],
            "{name}"
        );
        let is_same_compiler = compared.0["toolchain"] == recorded.0["toolchain"];
        if is_same_compiler {
            assert_eq!(
                replayed.functions()[0]["measured"],
                function["measured"],
                "{name}"
            );
        }
    }
}

#[test]
fn released_files_still_apply_on_the_released_runtime() {
    assert_files_still_apply(&Project::existing(FIXTURE));
}

#[test]
fn released_files_still_apply_after_an_update_of_the_runtime() {
    assert_files_still_apply(&updated());
}

fn chosen(names: &[&str]) -> Vec<Case> {
    let mut cases = [
        entry::addresses::cases(),
        entry::cells::cases(),
        stated::loops::cases(),
    ]
    .concat();
    cases.retain(|case| names.contains(&&*case.name));
    assert_eq!(cases.len(), names.len());
    cases
}

#[test]
fn nothing_passes_wrongly_on_the_released_runtime() {
    let cases = chosen(&[
        "an_array_by_value_may_lie_at_any_address",
        "a_result_may_go_to_any_address",
        "two_references_may_both_be_odd",
        "a_brace_in_a_literal_does_not_extend_the_loop",
        "several_tests_in_one_condition_are_one_trip",
    ]);
    for (name, answers) in answers("released_addresses", RELEASED_RUNTIME, &cases) {
        println!("{name}");
        answers.assert_not_wrong();
    }
}

/// The released macro leaves no marks, so this also tests how a `[[loop]]` is found. Lines alone
/// can miss a first trip that the compiler has copied, so an input may have more trips than stated.
#[test]
fn a_loop_without_marks_has_a_true_bound_or_none() {
    let mut wrong = answers("released_loops", RELEASED_RUNTIME, &stated::loops::cases());
    for usual in [
        "a_wait_for_each_byte_of_a_slice_keeps_its_bound",
        "a_wait_keeps_its_bound_inside_an_ordinary_loop",
    ] {
        assert_eq!(wrong[usual].roomy.function["verdict"], "pass", "{usual}");
    }
    wrong.retain(
        |_,
         Answers {
             truth,
             roomy,
             tight,
         }| {
            let is_too_low = roomy.function["bound"]
                .as_u64()
                .is_some_and(|bound| bound < *truth);
            is_too_low || roomy.function["verdict"] == "fail" || tight.function["verdict"] == "pass"
        },
    );
    let summaries: Vec<_> = wrong
        .iter()
        .map(|(name, answers)| (name, answers.truth, answers.roomy.summary()))
        .collect();
    assert!(wrong.is_empty(), "{summaries:#?}");
}

/// Its harness says too little of a type for the tool to know where payloads, borrow flags and
/// cells lie.
#[test]
fn what_the_released_runtime_cannot_prove_asks_for_an_update() {
    let cases = chosen(&[
        "the_payload_of_none_may_hold_anything",
        "a_ref_cell_may_be_borrowed",
        "two_cells_may_be_one",
    ]);
    for (name, answers) in answers("released_cells", RELEASED_RUNTIME, &cases) {
        let function = &answers.roomy.function;
        assert_eq!(
            function["verdict"],
            "undecided",
            "{name}: {}",
            answers.roomy.summary()
        );
        let asks_for_update = |diagnostic: &Value| {
            let help = diagnostic["help"]
                .as_str()
                .unwrap_or_default()
                .to_lowercase();
            help.contains("update") && help.contains("wcett-runtime")
        };
        let diagnostics = function["diagnostics"].as_array().unwrap();
        assert!(
            diagnostics.iter().any(asks_for_update),
            "{name}: {diagnostics:?}"
        );
        answers.assert_not_wrong();
    }
}
