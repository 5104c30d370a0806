//! Generated functions against their safe callers, on each platform and with each profile.
//!
//! `WCETT_BOUNDARY="1234 cortex-m3 z lto" scripts/bench boundary` runs one seed, or a range such as
//! `1200..1300`. Several go with commas between them. A batch's crate stays in `target/e2e/crates`.

use std::sync::Mutex;

use wcett_tests::boundary::{Batch, Configuration, Tally, compare};

use crate::{row, table};

const FUNCTIONS: u64 = 10_000;
/// Cargo builds one crate at a time, so one is checked while the next is built.
const WORKERS: usize = 2;

fn batches() -> Vec<Batch> {
    if let Ok(chosen) = std::env::var("WCETT_BOUNDARY") {
        let parse = |text: &str| {
            text.trim()
                .parse()
                .unwrap_or_else(|error| panic!("WCETT_BOUNDARY: {error}"))
        };
        return chosen.split(',').map(parse).collect();
    }
    let configurations = Configuration::all();
    let count = configurations.len() as u64;
    let first_seed = |index: u64| index * FUNCTIONS / count;
    let batch = |(index, configuration)| Batch {
        seeds: first_seed(index)..first_seed(index + 1),
        configuration,
    };
    (0..).zip(configurations).map(batch).collect()
}

/// A tally for each batch, in their order.
fn run(batches: &[Batch]) -> Vec<Tally> {
    let mut tallies: Vec<Tally> = batches.iter().map(|_| Tally::default()).collect();
    let waiting = Mutex::new(batches.iter().zip(&mut tallies));
    let next = || {
        waiting
            .lock()
            .expect("no worker panics with the lock")
            .next()
    };
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| {
                while let Some((batch, tally)) = next() {
                    *tally = compare(&format!("boundary_{}", batch.seeds.start), batch);
                }
            });
        }
    });
    tallies
}

fn print_row(name: String, tally: &Tally) {
    let counts = [
        tally.functions,
        tally.runs,
        tally.below_a_run.len(),
        tally.undecided.len(),
    ];
    row(&[name]
        .into_iter()
        .chain(counts.map(|count| count.to_string()))
        .collect::<Vec<String>>());
}

pub fn generated() {
    let batches = batches();
    table(
        "Generated functions against their safe callers",
        "Platform, opt-level and LTO | Functions | Runs compared | Bounds below a run | Undecided",
    );
    let mut total = Tally::default();
    for (batch, tally) in batches.iter().zip(run(&batches)) {
        print_row(batch.configuration.to_string(), &tally);
        total.add(tally);
    }
    print_row("All".into(), &total);
    println!("\n{}", total.remarks());
    assert!(
        total.below_a_run.is_empty(),
        "{} bounds are below a run",
        total.below_a_run.len()
    );
    assert!(
        total.wrong_reports.is_empty(),
        "{} reports are wrong",
        total.wrong_reports.len()
    );
    assert!(
        total.has_few_undecided(),
        "{} functions are undecided",
        total.undecided.len()
    );
}
