//! `analyze` and `cfg`.

use serde_json::Value;
use wcett_tests::project::{Project, number, text};
use wcett_tests::truth::{input, longest, with_subject};

const SOURCE: &str = "
#[inline(never)] fn one() { black_box(1u8); }
#[inline(never)] fn two() { black_box([1u32, 2, 3]); }
#[deadline(cycles = 900)]
pub fn modes(level: u8, flags: u8) {
    if black_box(level) > 100 { two(); two(); }
    if flags & 1 == 1 { one(); one(); one(); }
    if black_box(level) < 50 {
        two();
        one();
    }
    // No code here.
    if flags & 2 == 2 { two(); one(); two(); }
}";

fn list<'a>(function: &'a Value, key: &str) -> &'a [Value] {
    function[key].as_array().unwrap()
}

fn costs(function: &Value, key: &str) -> Vec<u64> {
    list(function, key)
        .iter()
        .map(|path| number(&path["measured"]))
        .collect()
}

#[test]
fn ranked_paths_equal_running_every_input() {
    let project = Project::new("ranked", SOURCE);
    let report = project.report("analyze --top 100 --shortest 2 --random 3 --accuracy 1", 0);
    let function = report.function("modes");
    let class = |(level, flags): (u8, u8)| cargo_wcett::analysis::sim::Input {
        bytes: vec![level, flags],
        ..Default::default()
    };
    let classes = [0, 75, 200]
        .into_iter()
        .flat_map(|level| (0..4).map(move |flags| (level, flags)));
    let mut truth: Vec<u64> = with_subject(&report, function, |subject| {
        classes
            .map(|pair| longest(subject, [class(pair)]).unwrap())
            .collect()
    });
    truth.sort_by(|a, b| b.cmp(a));
    assert_eq!(costs(function, "paths"), truth);
    assert_eq!(costs(function, "shortest_paths"), [truth[11], truth[10]]);
    assert_eq!(
        (
            list(function, "random_paths").len(),
            list(function, "measurements").len(),
            &function["accuracy"]
        ),
        (3, 12, &1.0.into())
    );
    assert_eq!(
        (
            text(&function["sizes"]["paths"]),
            list(&function["graph"], "infeasible").len()
        ),
        ("16", 1)
    );
    for path in list(function, "paths") {
        assert_eq!(
            with_subject(&report, function, |subject| longest(
                subject,
                [input(subject, &path["input"])]
            )),
            path["measured"].as_u64()
        );
    }
    project.run("analyze --top 100").expect(0).says(&[
        "only 12 feasible paths",
        "repeatability D  0",
        "####",
    ]);

    let chosen = project.report(
        "analyze modes --input 75,1 --through 11 --method gametime",
        0,
    );
    let function = chosen.function("modes");
    assert_eq!(
        function["input_path"]["predicted"].as_f64(),
        with_subject(&chosen, function, |subject| longest(
            subject,
            [class((75, 1))]
        ))
        .map(|cost| cost as f64)
    );
    assert_eq!(
        function["line_path"]["measured"].as_u64(),
        with_subject(&chosen, function, |subject| longest(
            subject,
            [class((0, 3))]
        ))
    );
    assert_eq!(
        function["error_factor"].as_f64(),
        Some(2.0 * number(&function["basis"]) as f64 + 1.0)
    );

    for (flags, says) in [
        ("--accuracy 0.5", "at least 1"),
        ("--top 0", "at least 1"),
        ("--through 14", "src/lib.rs:14 has no code"),
        ("--perturb -1", "0 to 100"),
    ] {
        project
            .run(&format!("analyze {flags}"))
            .expect(2)
            .says(&[says]);
    }
    for (level, says) in [
        ("mir", "switchInt"),
        ("machine", "ranked::two"),
        ("unrolled", "style=bold"),
    ] {
        assert!(
            project
                .run(&format!("cfg modes --level {level}"))
                .expect(0)
                .says(&[says])
                .stdout
                .starts_with("digraph {")
        );
    }
    project
        .run("list")
        .expect(0)
        .says(&["ranked::modes  src/lib.rs:6  900 cycles"]);
}

#[test]
fn the_six_programs_have_the_papers_sizes_and_integer_ones_repeat_exactly() {
    let report = Project::existing("examples/paper").report("analyze", 0);
    let programs = [
        ("altitude_control", 11),
        ("stabilise", 216),
        ("climb_control", 657),
        ("engine_cycle", 506),
        ("react", 8_136),
        ("bottling_line", 33_755_520),
    ];
    for (index, (name, paths)) in programs.into_iter().enumerate() {
        let function = report.function(name);
        assert!(
            text(&function["sizes"]["paths"]).parse::<u64>().unwrap() >= paths,
            "{name}"
        );
        assert!(
            list(function, "measurements").len() as u64 > number(&function["basis"]),
            "{name}"
        );
        let (d, k) = (
            function["repeatability"].as_f64().unwrap(),
            function["accuracy"].as_f64().unwrap(),
        );
        assert!(
            (function["guard_band"].as_f64().unwrap() - 2.0 * k * d).abs() < 1e-3,
            "{name}"
        );
        assert_eq!(d == 0.0, index >= 3, "{name}");
        assert!(
            d > 0.0
                || list(function, "paths")
                    .iter()
                    .all(|path| path["predicted"].as_f64() == path["measured"].as_f64()),
            "{name}"
        );
    }
}

#[test]
fn perturbation_raises_d_and_more_paths_lower_k() {
    let figure = |flags: &str, key: &str| {
        Project::existing("examples/paper")
            .run(&format!("analyze engine_cycle --format json {flags}"))
            .report()
            .function("engine_cycle")[key]
            .as_f64()
            .unwrap()
    };
    assert!(
        [0, 10, 50]
            .map(|percent| figure(&format!("--perturb {percent}"), "repeatability"))
            .is_sorted_by(|a, b| a < b)
    );
    assert!(
        figure("--accuracy 3", "accuracy") <= 3.0 && figure("--extra-paths 0", "accuracy") > 3.0
    );
}

#[test]
fn energy_goes_by_the_users_costs_alone() {
    let source = "#[deadline(energy = 1_000)] #[unsafe(naked)]
        pub extern \"C\" fn sum(words: &[u32; 2]) { core::arch::naked_asm!(\"ldm r0, {{r0, r1}}\", \"cmp r0, #77\", \"muleq r0, r1, r0\", \"bx lr\") }";
    let project = Project::new("energy", source);
    project
        .run("check")
        .expect(2)
        .says(&["wcett::bad_setting", "no default costs"]);
    let table = |multiply: u32| {
        project.write(
            "wcett.toml",
            format!(
                "[energy]\n\
             unit = \"pJ\"\n\
             alu = 10\n\
             multiply = {multiply}\n\
             load = 100\n\
             store = 0\n\
             branch = 3\n\
             skipped = 1"
            ),
        )
    };
    table(787);
    assert_eq!(
        project.report("check", 0).function("sum")["energy"]["bound"],
        2 * 100 + 10 + 787 + 3
    );
    table(788);
    project
        .run("check")
        .expect(1)
        .says(&["wcett::energy_exceeded", "1001 pJ", "[77, "]);
    project
        .run("replay sum")
        .expect(1)
        .says(&["1001 pJ: 1 over the energy limit"]);
}
