//! The counterparts of the paper's five tables.

use serde_json::Value;
use wcett_tests::project::{Project, number, text};

use crate::{decimal, row, seconds, table};

pub const PROGRAMS: [&str; 6] = [
    "altitude_control",
    "stabilise",
    "engine_cycle",
    "climb_control",
    "react",
    "bottling_line",
];

pub fn analyze(program: &str, flags: &str) -> Value {
    let outcome = Project::existing("examples/paper").run(&format!(
        "analyze {program} --no-cache --timings --format json {flags}"
    ));
    outcome.report().function(program).clone()
}

fn accuracy(function: &Value, factor: f64) -> String {
    let prefix = if function["accuracy_is_upper_bound"] == true {
        "≤ "
    } else {
        ""
    };
    format!(
        "{prefix}{}",
        decimal(&function["accuracy"].as_f64().map(|k| factor * k).into())
    )
}

fn length(list: &Value) -> String {
    list.as_array().map_or(0, Vec::len).to_string()
}

pub fn tables() {
    let plain = PROGRAMS.map(|program| analyze(program, ""));
    table("Sizes", "Program | MIR blocks | Nodes | Edges | Paths");
    for (program, function) in PROGRAMS.iter().zip(&plain) {
        let sizes = &function["sizes"];
        let graph = &function["graph"];
        row(&[
            format!("`{program}`"),
            sizes["mir"]["blocks"].to_string(),
            (number(&graph["sink"]) + 1).to_string(),
            length(&graph["edges"]),
            text(&sizes["paths"]).into(),
        ]);
    }
    table("D under perturbation", "Program | 0% | 10% | 25% | 50%");
    for (program, function) in PROGRAMS.iter().zip(&plain) {
        let perturbed = [10, 25, 50].map(|percent| {
            decimal(
                &analyze(
                    program,
                    &format!("--perturb {percent} --top 1 --effort 0.3"),
                )["repeatability"],
            )
        });
        row(&[
            &[format!("`{program}`"), decimal(&function["repeatability"])],
            &perturbed[..],
        ]
        .concat());
    }
    table(
        "Accuracy on the bare basis",
        "Program | Basis paths | GameTime, twice the basis | Ours, 2k",
    );
    for program in PROGRAMS {
        let function = analyze(program, "--extra-paths 0 --top 1");
        row(&[
            format!("`{program}`"),
            function["basis"].to_string(),
            (2 * number(&function["basis"])).to_string(),
            accuracy(&function, 2.0),
        ]);
    }
    table(
        "Algorithm 1",
        "Program | Desired k | Reached k | Paths measured | Seconds",
    );
    for program in PROGRAMS {
        for desired in if program == "bottling_line" {
            [22, 15, 13]
        } else {
            [10, 5, 2]
        } {
            let function = analyze(
                program,
                &format!("--accuracy {desired} --extra-paths 1 --top 1"),
            );
            row(&[
                format!("`{program}`"),
                desired.to_string(),
                accuracy(&function, 1.0),
                length(&function["measurements"]),
                format!("{:.2}", seconds(&function)),
            ]);
        }
    }
    longest_paths(&plain);
}

fn longest_paths(plain: &[Value]) {
    table(
        "The five longest paths",
        "Program | GameTime: predicted → measured | Ours: predicted → measured | Guard band 2kD \
         | Outside it",
    );
    let mut outside = 0;
    let mut total = 0;
    for (program, ours) in PROGRAMS.iter().zip(plain) {
        let pairs = |function: &Value| {
            let pair = |path: &Value| {
                format!(
                    "{:.0} → {}",
                    path["predicted"].as_f64().unwrap_or(f64::NAN),
                    path["measured"]
                )
            };
            function["paths"]
                .as_array()
                .into_iter()
                .flatten()
                .map(pair)
                .collect::<Vec<String>>()
                .join(", ")
        };
        let band = ours["guard_band"].as_f64().unwrap_or(f64::NAN);
        let ranking = ours["ranking"].as_array().cloned().unwrap_or_default();
        let strays = ranking
            .iter()
            .filter(|pair| {
                pair[0].as_f64().is_none_or(|predicted| {
                    (predicted - number(&pair[1]) as f64).abs() > band + 1e-6
                })
            })
            .count();
        outside += strays;
        total += ranking.len();
        row(&[
            format!("`{program}`"),
            pairs(&analyze(program, "--method gametime")),
            pairs(ours),
            decimal(&band.into()),
            format!("{strays} of {}", ranking.len()),
        ]);
    }
    println!(
        "\n\
         {outside} of the {total} paths measured on the way down the rankings lie outside their \
         guard band."
    );
}
