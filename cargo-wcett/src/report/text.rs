//! Numbers, tables and escapes that several formats share.

use std::collections::BTreeMap;

use super::{Figures, FunctionReport, Report};
use crate::analysis::search::Verdict;
use crate::build::Unchecked;
use crate::hardware::platform::Cost;

pub fn json(value: &impl serde::Serialize) -> String {
    // Only a path that is not UTF-8 can fail, and cargo has refused those already.
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}

/// With at most two decimals, and none for a whole number.
pub fn decimal(value: f64) -> String {
    format!("{:.2}", value + 0.0)
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

pub fn optional(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Digits in threes, joined by `separator`.
pub fn grouped(digits: &str, separator: char) -> String {
    let is_break = |index: usize| index > 0 && (digits.len() - index).is_multiple_of(3);
    digits
        .chars()
        .enumerate()
        .flat_map(|(index, digit)| {
            is_break(index)
                .then_some(separator)
                .into_iter()
                .chain([digit])
        })
        .collect()
}

pub fn microseconds(cycles: Cost, clock_hz: u64) -> String {
    format!("{} µs", decimal(cycles as f64 * 1e6 / clock_hz as f64))
}

pub fn with_band(predicted: Option<f64>, guard_band: Option<f64>) -> String {
    match (predicted.map(decimal), guard_band) {
        (Some(predicted), Some(0.0)) => predicted,
        (Some(predicted), band) => format!("{predicted} ± {}", band.map_or("?".into(), decimal)),
        (None, _) => "-".into(),
    }
}

/// Text that is safe in XML and HTML, in content or in an attribute.
pub fn escape_markup(text: &str) -> String {
    let escape = |character: char| match character {
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '&' => "&amp;".into(),
        '"' => "&quot;".into(),
        '\'' => "&#39;".into(),
        // XML has no way to write these.
        '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}' => {
            character.escape_unicode().to_string()
        }
        _ => character.to_string(),
    };
    text.chars().map(escape).collect()
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Undecided => "undecided",
            Self::Fail => "fail",
        }
    }
}

/// Lines of aligned columns. The first `left` columns are text, and the rest numbers.
pub fn align(rows: &[Vec<String>], left: usize) -> Vec<String> {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
        if column < left {
            format!("{cell:<width$}")
        } else {
            format!("{cell:>width$}")
        }
    };
    rows.iter()
        .map(|row| {
            row.iter()
                .zip(&widths)
                .enumerate()
                .map(pad)
                .collect::<Vec<String>>()
                .join("  ")
                .trim_end()
                .to_owned()
        })
        .collect()
}

fn row(
    name: String,
    verdict: Verdict,
    limit: Option<Cost>,
    figures: &Figures,
    clock_hz: Option<u64>,
) -> Vec<String> {
    let timed = |cost: Option<Cost>| {
        cost.zip(clock_hz)
            .map_or(optional(cost), |(cost, clock_hz)| {
                format!("{cost} ({})", microseconds(cost, clock_hz))
            })
    };
    // What is proved to be spare, or measured to be lacking.
    let against = figures
        .measured
        .filter(|&measured| Some(measured) > limit)
        .or(figures.ceiling);
    let headroom = limit.zip(against).map(|(limit, cost)| {
        let spare = i128::from(limit) - i128::from(cost);
        if limit == 0 {
            spare.to_string()
        } else {
            format!("{spare} ({}%)", 100 * spare / i128::from(limit))
        }
    });
    let predicted = with_band(figures.predicted, figures.guard_band);
    vec![
        verdict.word().into(),
        name,
        timed(limit),
        timed(figures.measured),
        predicted,
        optional(figures.bound),
        optional(headroom),
    ]
}

/// The summary table: a heading, and then for each function a row for cycles and one for energy.
pub fn summary_rows(report: &Report) -> Vec<Vec<String>> {
    let heading = [
        "verdict",
        "function",
        "deadline",
        "measured",
        "predicted",
        "bound",
        "headroom",
    ]
    .map(String::from)
    .to_vec();
    let rows = |function: &FunctionReport| {
        let cycles = function.deadline.map(|_| {
            row(
                function.name.clone(),
                function.verdict,
                function.deadline,
                &function.figures,
                report.clock_hz,
            )
        });
        let energy = function.energy.as_ref().map(|energy| {
            row(
                format!("{} ({})", function.name, energy.unit),
                energy.verdict,
                Some(energy.limit),
                &energy.figures,
                None,
            )
        });
        cycles.into_iter().chain(energy)
    };
    [heading]
        .into_iter()
        .chain(report.functions.iter().flat_map(rows))
        .collect()
}

/// "2 passed, 1 failed on ptarm".
pub fn tally(report: &Report) -> String {
    let counted = [
        (Verdict::Pass, "passed"),
        (Verdict::Fail, "failed"),
        (Verdict::Undecided, "undecided"),
    ]
    .map(|(verdict, word)| {
        (
            report
                .functions
                .iter()
                .filter(|function| function.verdict == verdict)
                .count(),
            word,
        )
    });
    let parts: Vec<String> = counted
        .iter()
        .filter(|(number, _)| *number > 0)
        .map(|(number, word)| format!("{number} {word}"))
        .collect();
    let estimate = if report.black_box {
        ", through the runner: a pass is an estimate, not a proof"
    } else {
        ""
    };
    format!(
        "{} on {}{estimate}",
        if parts.is_empty() {
            "no function to check".into()
        } else {
            parts.join(", ")
        },
        report.platform
    )
}

/// A list of names, of which a long one shows only its start.
pub fn some_of(names: &[&str]) -> String {
    if names.len() > 3 {
        format!("{} and {} more", names[..2].join(", "), names.len() - 2)
    } else {
        names.join(", ")
    }
}

/// What a reader must know beside the table: assumptions, and changes from the baseline.
pub fn remarks(report: &Report) -> Vec<String> {
    let mut remarks = vec![format!("assuming {}", report.assumptions.join("; "))];
    let mut shared: Vec<(&String, Vec<&str>)> = Vec::new();
    for (function, assumption) in report.functions.iter().flat_map(|function| {
        function
            .assumptions
            .iter()
            .map(move |assumption| (function, assumption))
    }) {
        match shared.iter_mut().find(|(known, _)| *known == assumption) {
            Some((_, names)) => names.push(&function.name),
            None => shared.push((assumption, vec![&function.name])),
        }
    }
    remarks.extend(
        shared
            .iter()
            .map(|(assumption, names)| format!("assuming {assumption}, for {}", some_of(names))),
    );
    remarks.extend(
        report
            .baseline
            .iter()
            .flat_map(|comparison| comparison.remarks()),
    );
    remarks.extend(not_checked(&report.not_checked, &report.in_dependencies));
    remarks
}

/// A line for each reason why deadlines of the selected packages have no verdict, and one for all
/// those of dependencies.
pub fn not_checked(own: &[Unchecked], in_dependencies: &BTreeMap<String, usize>) -> Vec<String> {
    let mut by_reason: Vec<(&str, Vec<String>)> = Vec::new();
    for Unchecked {
        name,
        file,
        line,
        reason,
        ..
    } in own
    {
        let place = format!("`{name}` at {file}:{line}");
        match by_reason.iter_mut().find(|(known, _)| known == reason) {
            Some((_, places)) => places.push(place),
            None => by_reason.push((reason, vec![place])),
        }
    }
    let line = |(reason, places): &(&str, Vec<String>)| {
        format!("not checked: {}: {reason}", places.join(", "))
    };
    let mut lines: Vec<String> = by_reason.iter().map(line).collect();
    if !in_dependencies.is_empty() {
        let names: Vec<String> = in_dependencies
            .keys()
            .map(|name| format!("`{name}`"))
            .collect();
        let deadlines = count(in_dependencies.values().sum(), "deadline");
        lines.push(format!(
            "not checked: {deadlines} in dependencies that are not selected: {}",
            names.join(", ")
        ));
    }
    lines
}
