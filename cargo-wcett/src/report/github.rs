//! Workflow commands, which GitHub Actions shows as annotations.

use super::{Report, Severity, text};

fn data(text: &str) -> String {
    text.replace('%', "%25")
        .replace('\r', "%0D")
        .replace('\n', "%0A")
}

fn property(text: &str) -> String {
    data(text).replace(':', "%3A").replace(',', "%2C")
}

pub fn render(report: &Report) -> String {
    let annotations = report.all_diagnostics().map(|(_, diagnostic)| {
        let level = if diagnostic.severity == Severity::Warning {
            "warning"
        } else {
            "error"
        };
        let place = diagnostic.place.as_ref().map(|place| {
            format!(
                "file={},line={},",
                property(&place.in_repository(&report.root)),
                place.line
            )
        });
        format!(
            "::{level} {}title={}::{}\n",
            place.unwrap_or_default(),
            property(diagnostic.code.name()),
            data(&diagnostic.in_full())
        )
    });
    let summary = [vec![text::tally(report)], text::remarks(report)]
        .concat()
        .join("\n");
    annotations
        .chain(
            report
                .diagnostics
                .is_empty()
                .then(|| format!("::notice title=cargo wcett::{}\n", data(&summary))),
        )
        .collect()
}
