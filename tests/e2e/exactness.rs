//! Figures against running every input, and verdicts at the very edge.

use wcett_tests::generator::{Tally, compare};
use wcett_tests::project::{Project, codes, number, text};

use crate::{assert_exact, keyed};

#[test]
fn the_classics_are_exact() {
    let report = Project::existing("examples/classics").report("check --exact", 0);
    assert!(report.functions().len() >= 15);
    assert_exact(&report);
}

#[test]
fn the_first_examples_pass_and_miss() {
    assert_exact(&Project::existing("examples/sensor").report("check --exact", 0));
    Project::existing("examples/missed")
        .run("check")
        .expect(1)
        .says(&["wcett::deadline_missed", "command = 51966"]);
}

#[test]
fn a_deadline_at_the_worst_case_passes_and_one_cycle_less_fails() {
    let project = Project::new("edge", &keyed(10_000, 30));
    let worst = number(&project.report("check --exact", 0).function("unlock")["bound"]);
    project.set_source(&keyed(worst, 30));
    project.run("check").expect(0);
    project.set_source(&keyed(worst - 1, 30));
    let report = project.report("check", 1);
    let function = report.function("unlock");
    assert_eq!(
        (
            codes(function),
            number(&function["measured"]),
            text(&function["input"]["args"]["key"])
        ),
        (vec!["deadline_missed"], worst, "3235826430")
    );
    project
        .shell(text(&function["diagnostics"][0]["replay"]))
        .expect(1)
        .says(&[&format!("{worst} cycles: 1 over the deadline")]);
}

/// The figures are worked by hand from the tables in docs/platforms.md.
#[test]
fn each_row_of_ptarms_table_is_charged() {
    let source = r#"
        core::arch::global_asm!(
            ".global rows", ".type rows, %function", "rows:",
            "push {{r4, r5, lr}}",     // 3 + 1
            "ldr r1, [r0]",            // 1
            "ldr r2, [r0, #4]!",       // 1 + 1
            "strb r2, [r0], #1",       // 1 + 1
            "umull r4, r5, r1, r2",    // 2
            "mla r3, r1, r2, r4",      // 1
            "cmp r0, r0",              // 1
            "ldmne sp, {{r1-r3}}",     // 1, skipped
            "ldmeq sp, {{r1-r3}}",     // 3
            "pop {{r4, r5, lr}}",      // 3 + 1
            "bx lr",                   // 1
            ".size rows, . - rows",
        );
        unsafe extern "C" { fn rows(words: *mut u32); }
        #[deadline(cycles = 100)] #[unsafe(naked)]
        pub extern "C" fn table(words: &mut [u32; 4]) { core::arch::naked_asm!("b {}", sym rows) }  // 1
    "#;
    let project = Project::new("rows", source);
    assert_eq!(project.report("check", 0).function("table")["bound"], 23);
    // Eight loads at +3 and four stores at +1.
    let report = project.report("check --platform ptarm-dram", 0);
    assert_eq!(
        [
            &report.function("table")["measured"],
            &report.function("table")["bound"]
        ],
        [23 + 8 * 3 + 4; 2]
    );
}

#[test]
fn a_copy_is_timed_at_its_worst_alignment() {
    let source = "#[deadline(cycles = 9_000)] pub fn copy(from: &[u8; 64], to: &mut [u32; 16]) {
        unsafe { core::ptr::copy_nonoverlapping(from.as_ptr(), to.as_mut_ptr().cast(), 64) } }";
    let (project, report) = (Project::new("alignment", source), |project: &Project| {
        project.report("check --exact", 0)
    });
    let worst = report(&project);
    assert_exact(&worst);
    let words = worst.function("copy")["input"]["caller"]["words"].to_string();
    assert!(
        words.contains("`from` lies at") && words.contains("past a word boundary"),
        "{words}"
    );
    let aligned = project.report("replay copy --input [0;64],[0;16]", 0);
    assert!(
        number(&aligned.function("copy")["measured"]) < number(&worst.function("copy")["bound"])
    );
}

#[test]
fn generated_functions_match_running_every_input() {
    let mut tally = Tally::default();
    compare(0..24, "ptarm", &mut tally);
    compare(24..36, "cortex-m0plus", &mut tally);
    assert!(
        tally.exact == 36 && tally.exact_by_solver >= 18,
        "{tally:?}"
    );
}
