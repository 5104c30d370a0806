//! What the tool could not follow to its end never counts as impossible.

use wcett_tests::boundary::{Case, Configuration, Kind, Layout, Lto, ROOMY};
use wcett_tests::emulator::{Emulator, Ending, platform_of};
use wcett_tests::project::codes;

use crate::suite::answers;

const M0_PLUS: Configuration = Configuration::release("cortex-m0plus");

fn case(source: &str) -> [Case; 1] {
    [Case {
        name: "only".into(),
        kind: Kind::Called,
        source: source.into(),
    }]
}

/// The run that panics is far longer than any that returns.
#[test]
fn a_panic_after_long_work_is_still_denied() {
    let source = "
        #[deadline(cycles = LIMIT)]
        pub fn timed(key: u32) { if key == 0x1234_5678 { for round in 0..5_000 { write(round) } panic!() } }
        fn caller(_: &mut Draw) {}";
    let project = Layout::new(M0_PLUS).write("unknown_panic", &case(source), |_| ROOMY);
    let report = project.report("check --deny panics", 1);
    let function = report.function("timed");
    assert_eq!(codes(function), ["reachable_panic"]);
    let run = Emulator::load(platform_of(&report), function).replay(
        function,
        &function["diagnostics"][0]["input"],
        ROOMY,
    );
    assert_eq!(run.ending, Ending::Panicked);
    assert_eq!(
        codes(project.report("check", 0).function("timed")),
        ["reachable_panic"]
    );
}

/// With fat LTO, LLVM merges the two functions that loop for ever.
#[test]
fn an_endless_loop_is_no_panic_for_looking_like_the_handler() {
    let source = "
        #[panic_handler]
        fn on_panic(_: &core::panic::PanicInfo) -> ! { loop {} }
        #[inline(never)] #[cold]
        fn halt() -> ! { loop {} }
        #[deadline(cycles = LIMIT)]
        pub fn timed(key: u32) -> u32 { if key == 0x1234_5678 { halt() } key }
        fn caller(_: &mut Draw) {}";
    let layout = Layout::new(Configuration {
        lto: Lto::Fat,
        ..M0_PLUS
    });
    let report = layout
        .write("unknown_halt", &case(source), |_| 100)
        .run("check --format json")
        .report();
    let function = report.function("timed");
    assert_ne!(
        function["verdict"],
        "pass",
        "bound {}, {:?}",
        function["bound"],
        codes(function)
    );
    assert!(function["bound"].is_null(), "{}", function["bound"]);
}

/// Only one key in 2^64 makes the loop long, and no solver can find it. The caller knows it.
#[test]
fn a_loop_is_not_cut_short_for_being_in_a_division_routine() {
    let source = "
        const KEY: u64 = 0x0123_4567_89AB_CDEF;
        const fn scramble(mut key: u64) -> u64 {
            key = (key ^ key >> 31).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            key = (key ^ key >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9);
            (key ^ key >> 32).wrapping_mul(0x94D0_49BB_1331_11EB)
        }
        #[unsafe(export_name = \"__aeabi_uldivmod\")] #[inline(never)]
        pub extern \"C\" fn divide(key: u64) {
            let mut rounds = black_box(if scramble(key) == const { scramble(KEY) } { 300 } else { key as u32 & 7 });
            while black_box(rounds) > 0 { rounds -= 1 }
        }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(key: u64) { divide(key ^ 0x5A5A_A5A5_3C3C_C3C3); write(0) }
        fn caller(_: &mut Draw) { timed(black_box(KEY ^ 0x5A5A_A5A5_3C3C_C3C3)) }";
    // The solver cannot succeed, so it may as well give up soon.
    let layout = Layout {
        settings: "[limits]\neffort = 0.02\n",
        ..Layout::new(Configuration::release("ptarm"))
    };
    answers("unknown_division", layout, &case(source))["only"].assert_not_wrong();
}
