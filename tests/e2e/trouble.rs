//! What cannot be shown never passes, and says why, where, and what to do.

use wcett_tests::project::{Project, codes, number, text};

use crate::keyed;

#[test]
fn each_kind_of_trouble_has_its_own_code_and_place() {
    let project = Project::existing("tests/fixtures/trouble");
    let (report, source) = (project.report("check", 1), project.read("src/lib.rs"));
    let expected = [
        (
            "unbounded_loop",
            "undecided",
            "unbounded_loop",
            "for round in 0..count",
        ),
        ("long_loop", "fail", "deadline_missed", "#[deadline"),
        ("rare_hang", "fail", "deadline_missed", "#[deadline"),
        ("polling", "fail", "deadline_missed", "#[deadline"),
        (
            "deep_recursion",
            "undecided",
            "unbounded_recursion",
            "deep_recursion(depth - 1)",
        ),
        (
            "unknown_instruction",
            "undecided",
            "unknown_instruction",
            "svc 7",
        ),
        (
            "wild_pointer",
            "undecided",
            "wild_pointer",
            "(address as *const u8).read_volatile()",
        ),
        (
            "stack_overflow",
            "undecided",
            "stack_overflow",
            "first.write_volatile(1)",
        ),
        (
            "impossible_assume",
            "undecided",
            "no_valid_input",
            "assume = key > 10",
        ),
        ("always_panics", "undecided", "always_panics", "panic!"),
        (
            "sometimes_panics",
            "pass",
            "reachable_panic",
            "table[usize::from(index)]",
        ),
        (
            "undefined_call",
            "undecided",
            "unknown_call_target",
            "vendor_routine(key)",
        ),
        (
            "unknown_callback",
            "undecided",
            "unknown_call_target",
            "CALLBACK",
        ),
    ];
    assert_eq!(report.functions().len(), expected.len());
    for (name, verdict, code, code_text) in expected {
        let (function, diagnostic) = (
            report.function(name),
            &report.function(name)["diagnostics"][0],
        );
        assert_eq!(
            (text(&function["verdict"]), codes(function)[0]),
            (verdict, code),
            "{name}"
        );
        // The compiler may give a function's last instructions the line of its closing brace.
        let lines: Vec<&str> = source
            .lines()
            .take(number(&diagnostic["line"]) as usize)
            .collect();
        let line = lines.iter().rfind(|line| **line != "}").unwrap();
        assert!(line.contains(code_text), "{name}: {diagnostic}");
        assert!(
            !text(&diagnostic["help"]).is_empty()
                && (verdict != "undecided" || function["bound"].is_null()),
            "{name}"
        );
    }
    let hang = report.function("rare_hang");
    assert_eq!(
        (
            text(&hang["input"]["args"]["key"]),
            hang["measured"].is_null()
        ),
        ("3735928559", true)
    );
    assert!(number(&report.function("long_loop")["measured"]) > 500);
    project.run("check wild_pointer").expect(3);
    project
        .run("check sometimes_panics")
        .expect(0)
        .says(&["can panic", "index = "]);
    project
        .run("check sometimes_panics --deny panics")
        .expect(1);
}

#[test]
fn limits_give_undecided_with_the_figures_reached() {
    let project = Project::new(
        "limited",
        "#[deadline(cycles = 9_000_000)] pub fn long(key: u64) { for round in 0..5_000 { \
         black_box(key + round); } }",
    );
    project.write("wcett.toml", "[limits]\ninstructions = 2_000");
    project
        .run("check")
        .expect(3)
        .says(&["wcett::graph_too_large", "of 2000 instructions"]);
}

#[test]
fn a_branch_that_the_solver_cannot_settle_stays_possible() {
    let source = "#[deadline(cycles = 200)] pub fn preimage(mut key: u64) -> u64 {
        for _ in 0..4 { key = (key ^ key >> 31).wrapping_mul(0x9E37_79B9_7F4A_7C15); }
        if key == 12_345 { for _ in 0..200 { key = black_box(key); } } key }";
    let project = Project::new("hard", source);
    let report = project.report("check --effort 0.01", 3);
    assert_eq!(codes(report.function("preimage")), ["effort_limit"]);
    assert!(number(&report.function("preimage")["bound"]) > 200);
    assert_eq!(
        codes(
            project
                .report("check --effort 1000 --timeout 0.5", 3)
                .function("preimage")
        ),
        ["timeout"]
    );
}

#[test]
fn what_keeps_the_tool_from_running_is_an_error() {
    let project = Project::new("errors", &keyed(100, 1));
    project
        .run("check unlokc")
        .expect(2)
        .says(&["wcett::no_marked_function", "did you mean `unlock`"]);
    project
        .run("check --platform cortex-m9")
        .expect(2)
        .says(&["ptarm, ptarm-dram, cortex-m0, cortex-m0plus, cortex-m3, cortex-m4, cortex-m4f"]);
    project.set_source("pub fn unmarked() {}");
    assert_eq!(
        project.report("check", 2).0["diagnostics"][0]["code"],
        "wcett::no_marked_function"
    );
    project.set_source("pub fn broken() -> u8 { 256.0 }");
    project
        .run("check")
        .expect(2)
        .says(&["mismatched types", "wcett::build_failed"]);
    project.write(
        "src/lib.rs",
        "#[wcett_runtime::deadline(cycles = 9)] pub fn one() -> u8 { 1 }",
    );
    project
        .run("check")
        .expect(2)
        .says(&["wcett::needs_std", "#![no_std]"]);
}

#[test]
fn a_missing_toolchain_names_the_command_that_installs_one() {
    let project = Project::new("toolless", &keyed(100, 1));
    // A compiler whose sysroot is empty, and no other to be found.
    project.write(
        "bin/rustc",
        format!("#!/bin/sh\necho {}", project.root.display()),
    );
    project.shell("chmod +x bin/rustc").expect(0);
    let outcome = wcett_tests::project::Outcome::of(
        project
            .tool()
            .arg("doctor")
            .current_dir("/")
            .env("PATH", project.root.join("bin"))
            .env("RUSTUP_HOME", &project.root)
            .env_remove("RUSTC"),
    );
    outcome
        .expect(2)
        .says(&["MISSING", "rustup component add rust-src"]);
    project.run("doctor").expect(0).says(&["ok       compiler"]);
}

#[test]
fn a_doubt_that_more_effort_would_settle_says_so() {
    let source = "#[deadline(cycles = 100_000)] pub fn shift(bytes: &mut [u8; 40], at: u8, n: u8) {
        let (from, to) = (usize::from(at & 7), usize::from(at >> 5));
        bytes.copy_within(from..from + usize::from(n & 31), to); }";
    Project::new("starved", source)
        .run("check --platform cortex-m4f --effort 0.001")
        .expect(3)
        .says(&["effort ran out first", "`--effort`"]);
}
