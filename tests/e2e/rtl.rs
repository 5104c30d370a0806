//! The Ibex platforms against the core's own RTL.

use wcett_tests::generator;
use wcett_tests::project::{Project, number, text};
use wcett_tests::rtl::{CORES, Rtl, Tally, analyses, assembly, longest_paths, program};

use crate::keyed;
use crate::riscv::naked;

#[test]
fn generated_functions_take_as_long_as_on_the_rtl() {
    let source = generator::source(0..10) + &assembly::source(0..40);
    let mut tally = Tally::default();
    Rtl::start(&[]).compare_source("rtl_generated", &source, 5, &mut tally);
    assert!(
        tally.functions >= 96 && tally.equal == tally.runs,
        "{tally:#?}"
    );
}

#[test]
fn the_classics_are_exact_and_take_as_long_on_the_rtl() {
    for core in CORES {
        let project = Project::existing("examples/classics");
        let report = project.report(&format!("check --exact --platform {core}"), 0);
        crate::assert_exact(&report);
        let mut tally = Tally::default();
        Rtl::start(&[]).compare(&report, 3, &mut tally);
        assert!(
            tally.functions >= 15 && tally.equal == tally.runs,
            "{tally:#?}"
        );
    }
}

#[test]
fn a_misaligned_access_is_timed_at_its_worst_address() {
    let source = naked("word", "bytes: &[u8; 4]", "lw a1, 0(a0)")
        + &naked("half", "bytes: &mut [u8; 2]", "sh a1, 0(a0)")
        + &naked("aligned", "word: &u32", "lw a1, 0(a0)");
    let project = Project::new("rtl_misaligned", &source);
    // The access, and the return.
    for (core, aligned) in CORES.into_iter().zip([2 + 2, 1 + 2]) {
        let report = project.report(&format!("check --exact --platform {core}"), 0);
        for (name, cycles) in [
            ("word", aligned + 1),
            ("half", aligned + 1),
            ("aligned", aligned),
        ] {
            let function = report.function(name);
            let real = Rtl::start(&[]).time(&report, function, &function["input"]);
            assert_eq!([number(&function["bound"]), real], [cycles; 2], "{name}");
        }
    }
}

#[test]
fn wait_states_are_never_charged_less_than_they_take() {
    let copy = "static TABLE: [u32; 8] = [7; 8];
        #[deadline(cycles = 9_000)] pub fn tables(index: u8) -> u32 { (0..8).fold(0, |sum, own| unsafe {
            sum ^ (&raw const TABLE[(index as usize + own) % 8]).read_volatile() ^ (0x4000_0000 as *const u32).read_volatile() }) }";
    let project = Project::new("rtl_waits", &(assembly::source(40..60) + copy));
    for (core, flash) in CORES.into_iter().zip([1, 3]) {
        let settings = format!("flash_wait_states = {flash}\nperipheral_wait_states = 2");
        project.write("wcett.toml", settings);
        let report = project.report(&format!("check --effort 0.02 --platform {core}"), 0);
        let [mut slow, mut fast] = [Rtl::start(&[&flash.to_string(), "2"]), Rtl::start(&[])];
        for function in report.functions() {
            let [real, least] =
                [&mut slow, &mut fast].map(|rtl| rtl.time(&report, function, &function["input"]));
            let measured = number(&function["measured"]);
            assert!(least < real && real <= measured, "{}", function["name"]);
        }
    }
}

#[test]
fn the_runner_confirms_a_counterexample() {
    let project = Project::new("rtl_replay", &keyed(50, 30));
    let report = project.report("check --platform ibex-maxperf", 1);
    let function = report.function("unlock");
    // With a wait state, only the runner's count is another.
    for (arguments, is_same) in [("0", true), ("1", false)] {
        project.write(
            "wcett.toml",
            format!("runner = [{:?}, {arguments:?}]", program()),
        );
        let replay = text(&function["diagnostics"][0]["replay"]);
        let replayed = project
            .shell(&format!("{replay} --format json"))
            .expect(1)
            .report();
        let cycles = &replayed.function("unlock")["measured"];
        assert_eq!(*cycles == function["measured"], is_same);
    }
}

#[test]
fn analyze_finds_the_same_longest_paths_through_the_runner() {
    let [simulated, real] = analyses("react", "ibex-small").map(|own| longest_paths(&own));
    assert!(
        simulated.len() == 5 && simulated == real,
        "{simulated:?} {real:?}"
    );
}
