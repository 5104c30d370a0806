//! SARIF 2.1.0, for code-scanning services.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{Diagnostic, Place, Report, Severity, text};
use crate::error::Code;

/// A path as a URI reference.
fn encoded(path: &str) -> String {
    path.bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect()
}

fn location(place: &Place) -> Value {
    let artifact = if place.file.starts_with('/') {
        json!({ "uri": format!("file://{}", encoded(&place.file)) })
    } else {
        json!({ "uri": encoded(&place.file), "uriBaseId": "%SRCROOT%" })
    };
    json!({ "artifactLocation": artifact, "region": { "startLine": place.line.max(1) } })
}

/// In SARIF's plain text, `[text](1)` is a link.
fn message(text: &str) -> Value {
    json!({ "text": text.replace("](", "]\\(") })
}

fn level(diagnostic: &Diagnostic) -> &'static str {
    if diagnostic.severity == Severity::Warning {
        "warning"
    } else {
        "error"
    }
}

pub fn render(report: &Report) -> String {
    let codes: Vec<Code> = report
        .all_diagnostics()
        .map(|(_, diagnostic)| diagnostic.code)
        .collect::<BTreeSet<Code>>()
        .into_iter()
        .collect();
    let rule = |code: &Code| {
        let summary = code
            .explanation()
            .split_inclusive(". ")
            .next()
            .unwrap_or_default()
            .trim();
        json!({ "id": code.name(), "shortDescription": { "text": summary }, "fullDescription": { "text": code.explanation() } })
    };
    let results = report.functions.iter().flat_map(|function| {
        function
            .diagnostics
            .iter()
            .map(move |diagnostic| (function, diagnostic))
    });
    let results = results.map(|(function, diagnostic)| {
        let related = diagnostic.labels.iter().enumerate().map(|(id, (place, label))| json!({ "id": id, "physicalLocation": location(place), "message": message(label) }));
        let logical = json!([{ "fullyQualifiedName": function.name, "kind": "function" }]);
        json!({
            "ruleId": diagnostic.code.name(),
            "ruleIndex": codes.binary_search(&diagnostic.code).unwrap_or(0),
            "level": level(diagnostic),
            "message": message(&diagnostic.in_full()),
            "locations": [{ "physicalLocation": location(diagnostic.place.as_ref().unwrap_or(&function.place)), "logicalLocations": logical }],
            "relatedLocations": related.collect::<Vec<Value>>(),
            "properties": { "deadline": function.deadline, "measured": function.figures.measured, "bound": function.figures.bound },
        })
    });
    let notifications: Vec<Value> = report.diagnostics.iter().map(|error| json!({ "level": level(error), "message": message(&error.in_full()), "descriptor": { "id": error.code.name() } })).collect();
    text::json(&json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": { "name": "cargo-wcett", "version": env!("CARGO_PKG_VERSION"), "rules": codes.iter().map(rule).collect::<Vec<Value>>() } },
            "invocations": [{ "executionSuccessful": notifications.is_empty(), "toolExecutionNotifications": notifications }],
            "results": results.collect::<Vec<Value>>(),
            "properties": { "platform": report.platform, "summary": text::tally(report), "remarks": text::remarks(report) },
        }],
    }))
}
