//! A slice of the benchmark's generated functions, each against its safe caller.

use wcett_tests::boundary::{Tally, compare};

/// Each platform and opt-level twice: once with LTO and once without.
const BATCHES: [&str; 8] = [
    "0..25 ptarm 0 lto",
    "25..50 ptarm 3 no-lto",
    "50..75 cortex-m0plus 3 lto",
    "75..100 cortex-m0plus s no-lto",
    "100..125 cortex-m3 s lto",
    "125..150 cortex-m3 z no-lto",
    "150..175 cortex-m4f z lto",
    "175..200 cortex-m4f 0 no-lto",
];

#[test]
fn no_bound_is_below_a_safe_callers_run() {
    let mut tally = Tally::default();
    for batch in BATCHES {
        tally.add(compare("slice", &batch.parse().unwrap()));
    }
    let remarks = tally.remarks();
    assert!(
        tally.below_a_run.is_empty() && tally.wrong_reports.is_empty(),
        "\n{remarks}"
    );
    assert!(tally.has_few_undecided(), "\n{remarks}");
    assert!(tally.never_called.is_empty(), "\n{remarks}");
}
