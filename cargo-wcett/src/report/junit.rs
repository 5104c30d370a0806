//! JUnit XML: a test case for each function. A miss is a failure, and an undecided function an
//! error.

use super::text::{self, escape_markup};
use super::{Diagnostic, FunctionReport, Report, Severity};
use crate::analysis::search::Verdict;

fn attribute(value: &str) -> String {
    escape_markup(value).replace('\n', "&#10;")
}

fn outcome(element: &str, diagnostics: &[&Diagnostic]) -> String {
    let Some(first) = diagnostics.first() else {
        return String::new();
    };
    let body = diagnostics
        .iter()
        .map(|diagnostic| diagnostic.in_full())
        .collect::<Vec<String>>()
        .join("\n\n");
    format!(
        "      <{element} type=\"{}\" message=\"{}\">{}</{element}>\n",
        first.code.name(),
        attribute(&first.message),
        escape_markup(&body)
    )
}

fn case(function: &FunctionReport) -> String {
    let (errors, warnings): (Vec<&Diagnostic>, Vec<&Diagnostic>) = function
        .diagnostics
        .iter()
        .partition(|diagnostic| diagnostic.severity == Severity::Error);
    let [deadline, measured, bound] = [
        function.deadline,
        function.figures.measured,
        function.figures.bound,
    ]
    .map(text::optional);
    let assumptions = function
        .assumptions
        .iter()
        .map(|assumption| format!("assuming {assumption}"));
    let output = [format!(
        "deadline {deadline}, measured {measured}, bound {bound}"
    )]
    .into_iter()
    .chain(assumptions)
    .chain(warnings.iter().map(|warning| warning.in_full()));
    format!(
        "    <testcase name=\"{}\" classname=\"{}\" file=\"{}\" line=\"{}\">\n\
         {}      <system-out>{}</system-out>\n    </testcase>\n",
        attribute(&function.name),
        attribute(&function.package),
        attribute(&function.place.file),
        function.place.line,
        outcome(
            if function.verdict == Verdict::Fail {
                "failure"
            } else {
                "error"
            },
            &errors
        ),
        escape_markup(&output.collect::<Vec<String>>().join("\n")),
    )
}

pub fn render(report: &Report) -> String {
    let count = |verdict: Verdict| {
        report
            .functions
            .iter()
            .filter(|function| function.verdict == verdict)
            .count()
    };
    let tests = report.functions.len() + report.diagnostics.len();
    let failures = count(Verdict::Fail);
    let errors = count(Verdict::Undecided) + report.diagnostics.len();
    let totals = format!("tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\"");
    let broken = report.diagnostics.iter().map(|error| {
        format!(
            "    <testcase name=\"cargo wcett\" classname=\"cargo wcett\">\n{}    </testcase>\n",
            outcome("error", &[error])
        )
    });
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <testsuites name=\"cargo wcett\" {totals}>\n  <testsuite name=\"deadlines on {}\" \
         {totals}>\n\
         {}    <system-out>{}</system-out>\n  </testsuite>\n\
         </testsuites>\n",
        attribute(&report.platform),
        broken
            .chain(report.functions.iter().map(case))
            .collect::<String>(),
        escape_markup(
            &[vec![text::tally(report)], text::remarks(report)]
                .concat()
                .join("\n")
        ),
    )
}
