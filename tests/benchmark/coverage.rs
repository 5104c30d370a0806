//! How near the bound comes: on published crates, on each core, and on generated functions.

use wcett_tests::generator::{Tally, compare};
use wcett_tests::project::{Project, number};
use wcett_tests::truth::{confirm, longest, random_inputs, with_subject};

use crate::{row, seconds, short_name, table};

fn gap(function: &serde_json::Value) -> f64 {
    100.0
        * (function["bound"].as_f64().unwrap_or(f64::INFINITY)
            / number(&function["measured"]) as f64
            - 1.0)
}

pub fn published() {
    let report =
        Project::existing("examples/published").report("check --exact --no-cache --timings", 0);
    table(
        "Published crates on ptarm, with `--exact`",
        "Function | Measured | Bound | Gap | Longest of 10,000 random runs | Seconds",
    );
    for function in report.functions() {
        confirm(&report, function);
        let random = with_subject(&report, function, |subject| {
            longest(subject, random_inputs(subject, 10_000))
        });
        let random = random.map_or("none was valid".into(), |cost| cost.to_string());
        row(&[
            short_name(function),
            function["measured"].to_string(),
            function["bound"].to_string(),
            format!("{:.0}%", gap(function)),
            random,
            format!("{:.2}", seconds(function)),
        ]);
    }
}

pub fn cores() {
    table(
        "`examples/classics` and `examples/sensor` on each core, with `--exact`",
        "Core | Functions | Exact | Bound within 10% | Widest gap",
    );
    for core in [
        "cortex-m0",
        "cortex-m0plus",
        "cortex-m3",
        "cortex-m4",
        "cortex-m4f",
        "ibex-small",
        "ibex-maxperf",
        "hazard3",
    ] {
        let reports = ["classics", "sensor"].map(|name| {
            Project::existing(&format!("examples/{name}"))
                .run(&format!("check --exact --format json --platform {core}"))
                .report()
        });
        let mut gaps: Vec<(f64, String)> = reports
            .iter()
            .flat_map(|report| report.functions())
            .map(|function| (gap(function), short_name(function)))
            .collect();
        gaps.sort_by(|a, b| b.0.total_cmp(&a.0));
        let within = |most: f64| {
            gaps.iter()
                .filter(|(gap, _)| *gap <= most)
                .count()
                .to_string()
        };
        row(&[
            core.into(),
            gaps.len().to_string(),
            within(0.0),
            within(10.0),
            if gaps[0].0 > 0.0 {
                format!("{:.0}%, {}", gaps[0].0, gaps[0].1)
            } else {
                "-".into()
            },
        ]);
    }
}

pub fn generated() {
    table(
        "Generated functions against running every input",
        "Platform | Functions | Bound below the truth | Exact | Exact by the solver alone",
    );
    let mut others = Vec::new();
    for (platform, batches) in [
        ("ptarm", 1..9),
        ("cortex-m0plus", 9..11),
        ("ibex-maxperf", 11..12),
    ] {
        let mut tally = Tally::default();
        // `compare` stops the benchmark at any bound below the truth.
        batches.for_each(|batch| compare(100 * batch..100 * (batch + 1), platform, &mut tally));
        row(&[
            &[platform.to_owned()],
            &[tally.functions, 0, tally.exact, tally.exact_by_solver]
                .map(|count| count.to_string())[..],
        ]
        .concat());
        others.extend(tally.others);
    }
    others.iter().for_each(|other| println!("- {other}"));
}
