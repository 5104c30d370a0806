//! Arguments, functions, state and control flow of every kind, and other people's crates.

use wcett_tests::project::{Project, codes, number, text};
use wcett_tests::truth::confirm;

use crate::assert_exact;

#[test]
fn the_slow_input_of_each_kind_is_found_and_printed_as_rust() {
    let report = Project::existing("tests/fixtures/ordinary").report("check --exact", 0);
    assert_exact(&report);
    let expected = [
        ("floats", "1.5, f64::NEG_INFINITY"),
        ("character", "'é'"),
        (
            "wrappers",
            "Some(777), Err(-5), core::num::NonZero::new(9).unwrap(), core::num::Wrapping(123456)",
        ),
        ("slices", "&mut [7, 70000], \"€\""),
        (
            "derived",
            "&Message { command: Command::Move(1000000, 3), tail: &[4, 5] }",
        ),
        ("constructed", "&even(1234)"),
        ("private", "11"),
        ("Counter::by_value", "Counter(21)"),
        ("Counter::by_reference", "&Counter(22), &Counter(23)"),
        ("Counter::by_mutable", "&mut Counter(24)"),
        ("Counter::associated", "25"),
        ("Counter::next", "&mut Counter(26)"),
        ("generic::<u8>", "28"),
        ("generic::<u32>", "28"),
        ("foreign", "29"),
        ("left::same_name", "30"),
        ("right::same_name", "-31"),
        ("dynamic", "true, 42"),
        ("fibonacci", "6"),
    ];
    for (name, arguments) in expected {
        let values: Vec<&str> = report.function(name)["input"]["args"]
            .as_object()
            .unwrap()
            .values()
            .map(text)
            .collect();
        assert_eq!(values.join(", "), arguments, "{name}");
    }
    assert!(
        text(&report.function("Window<u16, 3>::last")["input"]["args"]["self"]).ends_with(", 27])")
    );
    let calls = &report.function("every_4096th")["input"]["statics"][0];
    assert_eq!(
        (
            text(&calls["name"]),
            u32::from_str_radix(text(&calls["bytes"]), 16)
                .unwrap()
                .swap_bytes()
                % 4096
        ),
        ("CALLS", 4095)
    );
    let reads = |name: &str| {
        report.function(name)["input"]["device_reads"]
            .as_array()
            .unwrap()
            .iter()
            .map(|read| number(&read["value"]))
            .collect::<Vec<u64>>()
    };
    assert_eq!(
        (reads("two_reads"), reads("polled").len()),
        (vec![17, 0xABCD], 11)
    );
    assert!(
        text(&report.function("polled")["assumptions"][0]).ends_with("repeats at most 10 times")
    );
}

#[test]
fn every_optimisation_level_is_analysed() {
    for profile in ["dev", "light", "medium", "checked", "small"] {
        let report = Project::existing("tests/fixtures/ordinary")
            .report(&format!("check --profile {profile}"), 0);
        report
            .functions()
            .iter()
            .for_each(|function| _ = confirm(&report, function));
        assert_eq!(
            report.function("by_mode")["input"]["statics"][0]["bytes"],
            "03",
            "{profile}"
        );
    }
}

#[test]
fn an_ordinary_build_has_no_warning_and_the_same_code() {
    let body = "pub fn first(n: usize, words: &[u32; 8]) -> u32 { words[n] }";
    let assembly = |attribute: &str| {
        let project = Project::new(
            "unchanged",
            &format!("{attribute}\n#[inline(never)] {body}"),
        );
        let outcome = project
            .shell("cargo rustc -q --release --offline -- --emit asm=out.s")
            .expect(0);
        assert_eq!(outcome.stderr, "");
        project.read("out.s")
    };
    assert_eq!(
        assembly("const MOST: usize = 8; #[deadline(cycles = MOST * 9, assume = n < MOST)]"),
        assembly("")
    );
}

#[test]
fn pinned_statics_keep_their_initial_values() {
    let source = "pub static mut ROUNDS: u8 = 3;\n\
         #[deadline(cycles = 100)] pub fn work() { for round in 0..unsafe { ROUNDS } { \
         black_box(round); } }";
    let project = Project::new("pinned", source);
    project.run("check").expect(1).says(&["static ROUNDS = "]);
    for setting in ["\"all\"", "[\"ROUNDS\"]"] {
        project.write("wcett.toml", format!("pin_statics = {setting}"));
        project
            .run("check")
            .expect(0)
            .says(&["the static pinned::ROUNDS has its initial value"]);
    }
}

#[test]
fn a_dependency_can_be_given_a_loop_bound_and_a_routine_a_cost() {
    let project = Project::new(
        "stated",
        "#[deadline(cycles = 400)] pub fn send() -> u32 { driver::wait(); if driver::trap() == 9 \
         { driver::wait() } 1 }",
    );
    project.write(
        "Cargo.toml",
        project.read("Cargo.toml") + "driver = { path = \"driver\" }\n",
    );
    project.write(
        "driver/Cargo.toml",
        "[package]\nname = \"driver\"\nversion = \"0.1.0\"\nedition = \"2024\"",
    );
    let driver = "#![no_std]\n\
         pub fn wait() {\n    loop {\n        if unsafe { (0xF000_0010usize as *const \
         u32).read_volatile() } == 1 {\n            break;\n        }\n    }\n\
         }\n\
         #[inline(never)] pub fn trap() -> u32 { let result; unsafe { core::arch::asm!(\"svc \
         0\", out(\"r0\") result) }; result }";
    project.write("driver/src/lib.rs", driver);
    project.run("check").expect(1);
    let bound = |repeats: u32, cycles: u32| {
        project.write(
            "wcett.toml",
            format!(
                "[[loop]]\n\
             file = \"driver/src/lib.rs\"\n\
             line = 3\n\
             bound = {repeats}\n\
             [[routine]]\n\
             name = \"driver::trap\"\n\
             cycles = {cycles}"
            ),
        );
        let report = project.report("check --exact", 0);
        assert_eq!(
            report.function("send")["measured"],
            report.function("send")["bound"]
        );
        assert_eq!(
            report.function("send")["assumptions"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
        number(&report.function("send")["bound"])
    };
    // A load, a comparison and a branch in each of two loops.
    assert_eq!(
        (bound(6, 100) - bound(5, 100), bound(5, 150) - bound(5, 100)),
        (2 * 3, 50)
    );
}

#[test]
fn c_from_a_build_script_is_analysed() {
    let project = Project::new(
        "with_c",
        "unsafe extern \"C\" { safe fn steps(value: u8) -> u32; }\n\
         #[deadline(cycles = 900)] pub fn call(value: u8) -> u32 { steps(value) + 1 }",
    );
    project.write(
        "steps.c",
        "unsigned steps(unsigned char value) { volatile unsigned count = 0; while (value) { \
         value >>= 1; count++; } return count; }",
    );
    let script = r#"fn main() {
        let out = std::env::var("OUT_DIR").unwrap();
        let line = format!("clang --target=armv4t-none-eabi -O2 -c steps.c -o {out}/steps.o && ar crs {out}/libsteps.a {out}/steps.o");
        assert!(std::process::Command::new("sh").args(["-c", &line]).status().unwrap().success());
        println!("cargo:rustc-link-search={out}\ncargo:rustc-link-lib=static=steps");
    }"#;
    project.write("build.rs", script);
    assert_exact(&project.report("check --exact", 0));
}

#[test]
fn published_crates_get_verdicts() {
    let report = Project::existing("examples/published").report("check", 0);
    assert!(report.functions().len() >= 20);
    for function in report.functions() {
        confirm(&report, function);
        assert!(
            codes(function)
                .iter()
                .all(|&code| code == "reachable_panic"),
            "{}",
            function["name"]
        );
    }
}

#[test]
fn soft_float_and_long_division_are_covered() {
    let project = Project::existing("tests/fixtures/limits");
    let float = project.report("check multiply_add --exact", 0);
    let function = float.function("multiply_add");
    confirm(&float, function);
    assert!(number(&function["bound"]) * 100 <= number(&function["measured"]) * 115);
    let division = project.report("check long_divide", 0);
    confirm(&division, division.function("long_divide"));
}
