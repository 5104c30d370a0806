//! `replay`, with an input in each form.

use wcett_tests::project::{Project, number, text};

use crate::keyed;

#[test]
fn every_form_of_an_input_gives_the_same_run() {
    let project = Project::new("replayed", &keyed(100, 30));
    let report = project.report("check --output json=report.json", 1);
    let (measured, bytes) = (
        number(&report.function("unlock")["measured"]),
        text(&report.function("unlock")["input"]["bytes"]),
    );
    for input in [
        "",
        "--input 0xC0DE_CAFE,1",
        "--input seed=2 --input key=3235826430",
        &format!("--input {bytes}"),
        &format!("--input hex:{bytes}"),
        "--input report.json",
    ] {
        let replayed = project.report(&format!("replay unlock {input}"), 1);
        let function = replayed.function("unlock");
        assert_eq!(number(&function["measured"]), measured, "{input}");
        assert_eq!(
            function["lines"]
                .as_array()
                .unwrap()
                .iter()
                .map(|line| number(&line["cost"]))
                .sum::<u64>(),
            measured
        );
    }
    project
        .run("replay unlock --by instruction")
        .expect(1)
        .says(&["eor", "src/lib.rs:7"]);
    for (input, says) in [
        ("1", "takes 2 arguments"),
        ("key=-1,seed=0", "expected a u32"),
        ("kay=1,seed=0", "no argument `kay`"),
        ("hex:00", "16 hex digits"),
        ("((", "not Rust"),
    ] {
        project
            .run(&format!("replay unlock --input {input}"))
            .expect(2)
            .says(&[says]);
    }

    let test = project.run("replay unlock --test").expect(0).stdout;
    project.set_source(&(keyed(100, 2) + &test));
    project
        .run("replay unlock")
        .expect(0)
        .says(&["key = 3235826430", "within the deadline of 100"]);
    project
        .shell("cargo test --offline --lib")
        .expect(0)
        .says(&["unlock_worst_case ... ok"]);
}

#[test]
fn every_printed_input_parses_back_and_replays() {
    let project = Project::existing("tests/fixtures/ordinary");
    for function in project.report("check arguments", 0).functions() {
        let values: Vec<&str> = function["input"]["args"]
            .as_object()
            .unwrap()
            .values()
            .map(text)
            .collect();
        let outcome = wcett_tests::project::Outcome::of(project.tool().args([
            "replay",
            text(&function["name"]),
            "--format",
            "json",
            "--input",
            &values.join(", "),
        ]));
        assert_eq!(
            outcome.expect(0).report().functions()[0]["measured"],
            function["measured"],
            "{}",
            function["name"]
        );
    }
}
