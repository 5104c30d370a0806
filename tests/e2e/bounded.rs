//! Functions whose loops only their data or their arithmetic ends.

use serde_json::Value;
use wcett_tests::nested;
use wcett_tests::parsers::{Tally, compare};
use wcett_tests::project::{Project, Report, codes, number};
use wcett_tests::truth::confirm;

const SOURCE: &str = "
#[deadline(cycles = 100_000)]
pub fn settle(v: &mut [i16; 7]) {
    let mut changed = true;
    while changed {
        changed = false;
        for i in (0..6).rev() { if v[i] < v[i + 1] { v.swap(i, i + 1); changed = true } }
    }
}
#[deadline(cycles = 100_000, assume = x.abs() <= 6.3)]
pub fn dead_loop(mut x: f32) -> f32 {
    if x.to_bits() & 0x7fff_ffff > 0x4dc9_0fdb { while x as i32 & 1 == 0 { x = x * 0.37 + 1.0 } }
    x
}
#[deadline(cycles = 100_000, max_len(b = 32))]
pub fn utf8(b: &[u8]) -> bool { core::str::from_utf8(b).is_ok() }
#[deadline(cycles = 100_000, assume = by <= 32)]
pub fn rotate(buffer: &mut [u8; 32], by: usize) { buffer.rotate_left(by) }
#[deadline(cycles = 100_000)]
pub fn cubic(x: f32) -> f32 { ((0.25 * x - 1.5) * x + 2.75) * x + 0.125 }
";

const DIVISIONS: &str = "
#[deadline(cycles = 100_000)]
pub fn seconds(micros: u64) -> u64 { micros / 1_000_000 }
#[deadline(cycles = 100_000)]
pub fn quotient(a: u64, b: u64) -> Option<u64> { a.checked_div(b) }
#[deadline(cycles = 100_000)]
pub fn wide(a: u128, b: u128) -> Option<u128> { a.checked_div(b) }
";

/// Its input replays, no other run is above its bound, and that is at most `most` times the run.
fn assert_within(report: &Report, function: &Value, most: f64) {
    confirm(report, function);
    let ratio = number(&function["bound"]) as f64 / number(&function["measured"]) as f64;
    assert!(ratio <= most, "{}: {ratio:.2}", function["name"]);
    assert_eq!(codes(function), [""; 0], "{}", function["name"]);
}

#[test]
fn cursors_that_the_data_moves_are_bounded_closely() {
    let report = Project::existing("tests/fixtures/limits")
        .report("check cursors --platform cortex-m0plus", 0);
    assert_eq!(report.functions().len(), 6);
    for function in report.functions() {
        assert_within(&report, function, 1.1);
    }
}

#[test]
fn sorting_validating_rotating_and_soft_float_are_bounded_closely() {
    let report = Project::new("bounded", SOURCE).report("check --platform cortex-m0plus", 0);
    for function in report.functions() {
        assert_within(&report, function, 1.25);
    }
    assert!(number(&report.function("dead_loop")["bound"]) < 40);
}

#[test]
fn long_division_is_bounded_with_nothing_assumed() {
    let project = Project::new("divisions", DIVISIONS);
    for platform in ["cortex-m0plus", "cortex-m4f"] {
        let report = project.report(&format!("check --platform {platform}"), 0);
        for function in report.functions() {
            assert_within(&report, function, 1.25);
            assert!(
                !function["assumptions"].to_string().contains("division"),
                "{function}"
            );
        }
    }
}

#[test]
fn repeated_squaring_does_not_swell_the_solver() {
    let source = "#[deadline(cycles = 100_000)]
        pub fn power(base: u32, exponent: u32) -> Option<u32> { base.checked_pow(exponent) }";
    let report = Project::new("squaring", source).report("check --platform cortex-m4f", 0);
    confirm(&report, report.function("power"));
}

#[test]
fn a_wait_under_a_huge_deadline_is_named() {
    let source = "#[deadline(cycles = 4_000_000_000)] pub fn wait() {
        while unsafe { (0x4000_0000 as *const u32).read_volatile() } == 0 {} }";
    let report = Project::new("huge_deadline", source).report("check --platform cortex-m0plus", 3);
    assert_eq!(codes(report.function("wait")), ["unbounded_loop"]);
}

#[test]
fn too_little_time_or_effort_is_named_and_no_pointer_is_called_wild() {
    let project = Project::new("starved", SOURCE);
    for (flag, code) in [
        ("--timeout 0.001", "timeout"),
        ("--effort 0.0001", "effort_limit"),
    ] {
        let report = project.report(&format!("check utf8 --platform cortex-m0plus {flag}"), 3);
        assert_eq!(codes(report.function("utf8")), [code]);
    }
}

#[test]
fn a_timeout_is_named_beside_a_pass() {
    // No machine finds the exact figure of so long a chain in that time.
    let source = "#[deadline(cycles = 10_000_000)] pub fn chain(v: &[f32; 24], x: f32) -> f32 {
        v.iter().fold(0.0, |sum, c| (sum * x + c) / (x - 0.5)) }";
    let flags = "check --exact --effort 1000 --timeout 6 --platform cortex-m0plus";
    let report = Project::new("long_chain", source).report(flags, 0);
    let diagnostic = &report.function("chain")["diagnostics"][0];
    assert_eq!(
        [&diagnostic["code"], &diagnostic["severity"]],
        ["wcett::timeout", "warning"]
    );
}

#[test]
fn a_path_whose_cost_varies_is_measured_with_several_inputs() {
    let source = "#[deadline(cycles = 10_000)] pub fn few(a: f32, b: f32, k: u8) -> f32 {
        if k == 0 { a * b } else if k == 1 { a + b * 0.3 } else { a / b } }";
    let report = Project::new("few_paths", source).report("analyze", 0);
    let function = report.function("few");
    let figure = |value: &Value| value.as_f64().unwrap();
    assert!(figure(&function["repeatability"]) > 0.0);
    let longest = &function["paths"][0];
    let reach = figure(&longest["predicted"]) + figure(&longest["guard_band"]);
    assert!(reach >= figure(&function["bound"]), "{longest}");
}

#[test]
fn unoptimised_soft_float_that_tests_its_results_is_ranked() {
    let source = include_str!("../fixtures/controller.rs");
    let project = Project::new("controller", source);
    let output = project
        .tool()
        .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
        .args(["analyze", "--format", "json"])
        .output()
        .unwrap();
    let report = Report(serde_json::from_slice(&output.stdout).unwrap());
    let model = report.function("pid");
    assert!(model["ranking"].as_array().unwrap().len() >= 5, "{model}");
    assert!(model["guard_band"].is_number(), "{model}");
}

#[test]
fn calls_that_pass_over_bytes_are_bounded_by_themselves() {
    let source = "#[deadline(cycles = 100_000, max_len(b = 40))]
    pub fn names(mut b: &[u8], last: &mut [u8; 40]) -> Option<usize> {
        let mut count = 0;
        while let [high, low, rest @ ..] = b {
            let (name, next) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?;
            let text = core::str::from_utf8(name).ok()?;
            last[..text.len()].copy_from_slice(text.as_bytes());
            count += text.len();
            b = next;
        }
        Some(count)
    }
    #[deadline(cycles = 100_000)] pub fn remainder(x: f32, y: f32) -> f32 { x % y }";
    let project = Project::new("passages", source);
    for platform in ["cortex-m0plus", "cortex-m4f", "ptarm"] {
        let report = project.report(&format!("check --platform {platform}"), 0);
        for function in report.functions() {
            assert_within(&report, function, 1.5);
        }
    }
}

#[test]
fn a_parser_of_raw_pointers_and_a_sine_get_a_bound() {
    let source = "#[deadline(cycles = 100_000, max_len(bytes = 32))]
    pub fn request(bytes: &[u8]) -> bool {
        let mut headers = [httparse::EMPTY_HEADER; 2];
        httparse::Request::new(&mut headers).parse(bytes).is_ok()
    }
    #[deadline(cycles = 100_000, assume = x.abs() <= 6.3)]
    pub fn sine(x: f32) -> f32 { libm::sinf(x) }";
    let project = Project::new("published_calls", source);
    let dependencies = "httparse = { version = '=1.10.1', default-features = false }
        libm = { version = '=0.2.16', default-features = false }";
    project.write("Cargo.toml", project.read("Cargo.toml") + dependencies);
    let report = project.report("check --platform cortex-m4f", 0);
    for function in report.functions() {
        assert_within(&report, function, 2.5);
    }
}

#[test]
fn the_first_bound_stands_where_the_solver_may_do_nothing() {
    let project = Project::new("no_solver", SOURCE);
    project.write("wcett.toml", "[limits]\nnodes = 1");
    let report = project.report("check utf8 --timings --platform cortex-m0plus", 0);
    let function = report.function("utf8");
    assert_eq!(function["bound"], function["timings"]["first_bound"]);
    assert_within(&report, function, 1.1);
}

#[test]
fn generated_parsers_and_floats_are_never_bounded_below_a_run() {
    let mut tally = Tally::default();
    compare(0..16, "cortex-m0plus", &mut tally);
    assert_eq!(tally.with_first_bound, 16, "{tally:?}");
}

#[test]
fn generated_recursive_parsers_are_never_bounded_below_a_run() {
    let (bounded, close) = nested::compare(0..12, "cortex-m0plus");
    assert!(bounded == 12 && close >= 10, "{bounded} and {close}");
}

#[test]
fn nested_json_and_the_shortest_print_of_a_float_get_a_bound() {
    let source = "#[deadline(cycles = 100_000, max_len(bytes = 20))]
    pub fn skip(bytes: &[u8]) -> bool {
        serde_json_core::from_slice::<serde::de::IgnoredAny>(bytes).is_ok()
    }
    #[deadline(cycles = 100_000)]
    pub fn print(value: f32) -> usize { ryu::Buffer::new().format(value).len() }";
    let project = Project::new("published_loops", source);
    let dependencies = "ryu = { version = '=1.0.23', default-features = false }
        serde = { version = '1', default-features = false }
        serde-json-core = { version = '=0.7.0', default-features = false }";
    project.write("Cargo.toml", project.read("Cargo.toml") + dependencies);
    let report = project.report("check --platform cortex-m4f", 0);
    for function in report.functions() {
        assert_within(&report, function, 2.5);
    }
}

#[test]
fn stripping_zeros_ends_only_for_a_number_that_is_not_zero() {
    let source = "#[inline(always)] fn strip(mut n: u32) -> u32 {
        while n % 10 == 0 { n /= 10; black_box(()); }
        n
    }
    #[deadline(cycles = 100_000, assume = n != 0)] pub fn ends(n: u32) -> u32 { strip(n) }
    #[deadline(cycles = 100_000, assume = n == 1_000_000_000)] pub fn worst(n: u32) -> u32 { strip(n) }
    #[deadline(cycles = 100_000, assume = n != 0)] pub fn hangs(n: u32) -> u32 { strip(n ^ 77_777) }";
    let flags = "check --timings --format json --platform cortex-m4f";
    let report = Project::new("stripping", source).run(flags).report();
    let first = number(&report.function("ends")["timings"]["first_bound"]);
    let worst = number(&report.function("worst")["measured"]);
    assert!(
        (worst..=worst + worst / 4).contains(&first),
        "{first} for {worst}"
    );
    assert!(report.function("hangs")["bound"].is_null());
}
