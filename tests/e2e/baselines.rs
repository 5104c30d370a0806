//! Baselines, and the commands that sit around the gate.

use wcett_tests::project::{Project, codes, number};

use crate::keyed;

#[test]
fn growth_beyond_the_allowance_fails_within_the_deadline() {
    let other =
        |name: &str| format!("#[deadline(cycles = 50)] pub fn {name}(x: u8) -> u8 {{ x / 3 }}\n");
    let project = Project::new("baselined", &(keyed(9_000, 100) + &other("old")));
    project
        .run("check --baseline base.json")
        .expect(2)
        .says(&["--save-baseline"]);
    let old = number(
        &project
            .report("check --save-baseline base.json", 0)
            .function("unlock")["bound"],
    );
    project.run("check --baseline base.json").expect(0);

    project.set_source(&(other("new") + &keyed(9_000, 104)));
    let report = project.report("check --baseline base.json --max-regression 2%", 1);
    let new = number(&report.function("unlock")["bound"]);
    assert_eq!(codes(report.function("unlock")), ["regression"]);
    assert_eq!(
        (
            &report.0["baseline"]["new"][0],
            &report.0["baseline"]["vanished"][0]
        ),
        (&"baselined::new".into(), &"baselined::old".into())
    );
    project.run("check --baseline base.json").expect(1).says(&[
        &format!("grew from {old} to {new} cycles"),
        "black_box(seed)",
        "── from ",
    ]);
    project
        .run("check --baseline base.json --max-regression 5%")
        .expect(0);
    project
        .run(&format!(
            "check --baseline base.json --max-regression {}",
            new - old
        ))
        .expect(0);
    project
        .run(&format!(
            "check --baseline base.json --max-regression {}",
            new - old - 1
        ))
        .expect(1);

    // A filter updates its own entries, and keeps the rest.
    project
        .run("check unlock --save-baseline base.json")
        .expect(0);
    assert!(
        project.read("base.json").contains("baselined::old")
            && project
                .read("base.json")
                .contains(&format!("\"cycles\": {new}"))
    );
    project.run("check --save-baseline Cargo.toml").expect(2);
    project
        .run("check --baseline base.json --platform ptarm-dram")
        .expect(2)
        .says(&["the baseline is for ptarm"]);
}

/// Files as the first release wrote them.
#[test]
fn stored_files_of_version_1_still_open() {
    let project = Project::new("stored", &keyed(9_000, 100));
    let baseline = r#"{"version": 1, "platform": "ptarm", "functions": {"stored::unlock": {"package": "stored", "cycles": 20, "lines": {"src/lib.rs: seed": 1}}}}"#;
    project.write(
        "base.json",
        [
            &[0xFF, 0xFE][..],
            &baseline
                .replace(", ", ",\r\n")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<u8>>(),
        ]
        .concat(),
    );
    project
        .run("check --baseline base.json")
        .expect(1)
        .says(&["grew from 20"]);
    project.write(
        "base.json",
        baseline.replace("\"version\": 1", "\"version\": 2"),
    );
    project
        .run("check --baseline base.json")
        .expect(2)
        .says(&["has version 2"]);
    let input = r#"{"version": 1, "function": "stored::unlock", "input": {"args": {"key": "7", "seed": "1"}, "bytes": "0700000001000000", "statics": [], "device_reads": []}}"#;
    project.write("input.json", input);
    project
        .run("replay unlock --input input.json")
        .expect(0)
        .says(&["key = 7"]);
}

#[test]
fn build_makes_nothing_after_a_miss_and_suggest_gives_a_deadline_that_holds() {
    let project = Project::new("gated", &keyed(10, 30));
    let product = wcett_tests::project::scratch().join("target/release/libgated.rlib");
    let _ = std::fs::remove_file(&product);
    project.run("build").expect(1);
    assert!(!product.exists());
    let suggestion = project.report("suggest --margin 50%", 0);
    let (worst, suggested) = (
        number(&suggestion.function("unlock")["worst_case"]),
        number(&suggestion.function("unlock")["suggested"]),
    );
    assert_eq!(suggested, worst + worst.div_ceil(2));
    project.set_source(&keyed(suggested, 30));
    project.run("build").expect(0);
    assert!(product.exists());
}

#[test]
fn partitions_share_out_every_function_once() {
    let project = Project::existing("examples/sensor");
    let names = |flags: &str| {
        project
            .report(&format!("check {flags}"), 0)
            .functions()
            .iter()
            .map(|function| function["name"].to_string())
            .collect::<Vec<String>>()
    };
    let mut shared: Vec<String> = (1..=5)
        .flat_map(|index| names(&format!("--partition {index}/5")))
        .collect();
    shared.sort();
    assert_eq!(shared, names(""));
    project.run("check --partition 6/5").expect(2);
}
