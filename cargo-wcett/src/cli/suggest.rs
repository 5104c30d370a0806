//! `cargo wcett suggest`: a deadline with a margin for each marked function.

use serde_json::json;

use super::evaluate::Task;
use super::output::Console;
use super::session::Session;
use super::{Options, exit_code};
use crate::analysis::search::Verdict;
use crate::error::Result;
use crate::hardware::platform::Cost;
use crate::report::{Format, Growth, human, text};

#[derive(clap::Args)]
pub struct Arguments {
    /// Suggest only for functions whose paths hold this
    filter: Option<String>,
    /// What to add to the worst case: a percentage, or cycles
    #[arg(long, value_name = "AMOUNT", default_value = "10%")]
    margin: Growth,
    /// Go on until the longest run equals the bound, or the effort runs out
    #[arg(long)]
    exact: bool,
}

pub fn run(arguments: &Arguments, options: &Options, console: &Console) -> Result<u8> {
    console.require_format("suggest", &[Format::Human, Format::Json])?;
    let session = Session::open(options, &console.shell)?;
    let functions = session.matching(arguments.filter.as_deref())?;
    let mut report = session.evaluate(
        &functions,
        &Task {
            exact: arguments.exact,
            ..Task::default()
        },
    )?;
    let mut rows = vec![
        ["function", "place", "suggestion", "now", "worst case"]
            .map(String::from)
            .to_vec(),
    ];
    let mut entries = Vec::new();
    for (function, entry) in functions.iter().zip(&mut report.functions) {
        // A miss ends a search early, perhaps before there is a bound.
        if entry.figures.ceiling.is_none() && entry.verdict == Verdict::Fail && !arguments.exact {
            *entry = session
                .evaluate(
                    &[function],
                    &Task {
                        exact: true,
                        ..Task::default()
                    },
                )?
                .functions
                .remove(0);
        }
        let worst = entry.figures.ceiling;
        let clock_hz = session
            .clock_hz()
            .filter(|_| function.marked.micros.is_some());
        let suggested =
            worst.map(|worst| worst.saturating_add(arguments.margin.of(worst).ceil() as Cost));
        let option = suggested.map(|cycles| match clock_hz {
            Some(clock_hz) => format!(
                "micros = {}",
                text::grouped(
                    &(u128::from(cycles) * 1_000_000)
                        .div_ceil(clock_hz.into())
                        .to_string(),
                    '_'
                )
            ),
            None => format!("cycles = {}", text::grouped(&cycles.to_string(), '_')),
        });
        rows.push(vec![
            entry.name.clone(),
            entry.place.to_string(),
            option.unwrap_or("none: no bound is known".into()),
            text::optional(entry.deadline),
            text::optional(worst),
        ]);
        entries.push(json!({
            "name": entry.name,
            "file": entry.place.file,
            "line": entry.place.line,
            "deadline": entry.deadline,
            "worst_case": worst,
            "suggested": suggested,
        }));
    }
    report
        .functions
        .retain(|function| function.figures.ceiling.is_none());
    if !report.functions.is_empty() {
        console
            .shell
            .print(&human::diagnostics(&report, console.shell.color));
    }
    let document = json!({
        "schema": 1,
        "platform": report.platform,
        "toolchain": report.toolchain,
        "functions": entries,
    });
    console.out(&if console.format == Format::Json {
        text::json(&document)
    } else {
        text::align(&rows, 3).join("\n") + "\n"
    })?;
    Ok(exit_code(if report.functions.is_empty() {
        Verdict::Pass
    } else {
        Verdict::Undecided
    }))
}
