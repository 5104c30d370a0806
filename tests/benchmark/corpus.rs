//! How many of the corpus's functions get a bound, how close, and how soon.

use serde_json::Value;
use wcett_tests::nested;
use wcett_tests::parsers::{Tally, compare};
use wcett_tests::project::{Project, Report, codes, text};
use wcett_tests::truth::confirm;

use crate::speed::measure;
use crate::{row, seconds, short_name, table};

const PLATFORMS: [&str; 4] = ["cortex-m0plus", "cortex-m4f", "ptarm", "ibex-small"];

/// The bound over the longest run.
fn ratio(function: &Value) -> Option<f64> {
    Some(function["bound"].as_f64()? / function["measured"].as_f64()?)
}

/// The report of a plain `check`, and its peak MiB.
fn check(project: &Project, flags: &str) -> (Report, f64) {
    project.run(&format!("list {flags}")).expect(0);
    let arguments = format!("check --no-cache --timings --jobs 1 --format json {flags}");
    let (output, _, peak) = measure(project.tool().args(arguments.split(' ')));
    (
        Report(serde_json::from_str(&output).expect("a report")),
        peak,
    )
}

fn is_arithmetic(function: &Value) -> bool {
    let name = text(&function["name"]);
    name.contains("::floats::") || name.contains("::divide")
}

pub fn calls() {
    table(
        "Plain `check` of the corpus",
        "Platform | Functions | With a bound | Within 1.3 times | Floats and long divisions \
         within 1.25 times | Median, s | Longest, s | Peak MiB | `internal` or `wild_pointer`",
    );
    let mut misses = Vec::new();
    for platform in PLATFORMS {
        let features = match platform {
            "ptarm" => " --no-default-features",
            _ => "",
        };
        let (report, peak) = check(
            &Project::existing("tests/corpus"),
            &format!("--platform {platform}{features}"),
        );
        let functions = report.functions();
        let count =
            |holds: &dyn Fn(&Value) -> bool| functions.iter().filter(|own| holds(own)).count();
        let is_within =
            |function: &Value, most: f64| ratio(function).is_some_and(|own| own <= most);
        let is_wrong = |own: &Value| {
            codes(own)
                .iter()
                .any(|code| ["internal", "wild_pointer"].contains(code))
        };
        let mut times: Vec<f64> = functions.iter().map(seconds).collect();
        times.sort_by(f64::total_cmp);
        row(&[
            platform.into(),
            functions.len().to_string(),
            count(&|own| ratio(own).is_some()).to_string(),
            count(&|own| is_within(own, 1.3)).to_string(),
            format!(
                "{} of {}",
                count(&|own| is_arithmetic(own) && is_within(own, 1.25)),
                count(&is_arithmetic)
            ),
            format!("{:.2}", times[times.len() / 2]),
            format!("{:.1}", times[times.len() - 1]),
            format!("{peak:.0}"),
            count(&is_wrong).to_string(),
        ]);
        for function in functions.iter().filter(|own| ratio(own).is_some()) {
            confirm(&report, function);
        }
        let is_missed = |own: &&Value| !is_within(own, if is_arithmetic(own) { 1.25 } else { 1.3 });
        let named = |own: &Value| {
            format!(
                "{} {}",
                short_name(own),
                ratio(own).map_or("none".into(), |own| format!("{own:.2}"))
            )
        };
        let own: Vec<String> = functions.iter().filter(is_missed).map(named).collect();
        misses.push(format!("- {platform}: {}", own.join(", ")));
    }
    println!("\n{}", misses.join("\n"));
}

pub fn cursors() {
    table(
        "Cursors that the data moves, on cortex-m0plus",
        "Function | Measured | Bound | Seconds",
    );
    let (report, _) = check(
        &Project::existing("tests/fixtures/limits"),
        "cursors --platform cortex-m0plus",
    );
    for function in report.functions() {
        confirm(&report, function);
        row(&[
            short_name(function),
            function["measured"].to_string(),
            function["bound"].to_string(),
            format!("{:.2}", seconds(function)),
        ]);
    }
}

pub fn generated() {
    table(
        "Generated parsers and floats",
        "Platform | Functions | With a first bound | That within 1.25 times the longest run",
    );
    for (batch, platform) in (1..).zip(PLATFORMS) {
        let mut tally = Tally::default();
        // `compare` stops the benchmark at any bound below a run.
        compare(100 * batch..100 * (batch + 1), platform, &mut tally);
        let counts = [
            tally.functions,
            tally.with_first_bound,
            tally.first_within_a_quarter,
        ];
        row(&[
            &[platform.to_owned()],
            &counts.map(|count| count.to_string())[..],
        ]
        .concat());
    }
    table(
        "Generated recursive parsers, walked apart from the start",
        "Platform | Functions | With a bound | That within 1.25 times the longest run",
    );
    for (batch, platform) in (1..).zip(PLATFORMS) {
        let seeds = 100 * batch..100 * batch + 40;
        let (bounded, close) = nested::compare(seeds.clone(), platform);
        let counts = [seeds.count(), bounded, close].map(|count| count.to_string());
        row(&[&[platform.to_owned()], &counts[..]].concat());
    }
}
