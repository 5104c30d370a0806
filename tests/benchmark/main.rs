//! The benchmark. It prints the tables of docs/benchmarks.md: `scripts/bench [SECTION]..`

mod baseline;
mod boundary;
mod corpus;
mod coverage;
mod paper;
mod rtl;
mod silicon;
mod speed;
mod stack;

use serde_json::Value;

const SECTIONS: [(&str, fn()); 16] = [
    ("cases", speed::cases),
    ("ratios", speed::ratios),
    ("baseline", baseline::compare),
    ("simulator", speed::simulator),
    ("paper", paper::tables),
    ("published", coverage::published),
    ("corpus", corpus::calls),
    ("cursors", corpus::cursors),
    ("parsers", corpus::generated),
    ("silicon", silicon::compare),
    ("rtl", rtl::runs),
    ("black-box", rtl::paths),
    ("cores", coverage::cores),
    ("generated", coverage::generated),
    ("boundary", boundary::generated),
    ("stack", stack::growth),
];

fn main() {
    let wanted: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    if let Some(unknown) = wanted
        .iter()
        .find(|name| !SECTIONS.iter().any(|(known, _)| known == name))
    {
        eprintln!(
            "there is no section `{unknown}`; there are {}",
            SECTIONS.map(|(name, _)| name).join(", ")
        );
        std::process::exit(2);
    }
    SECTIONS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
        .for_each(|(_, run)| run());
}

/// Starts a Markdown table.
fn table(title: &str, columns: &str) {
    println!(
        "\n### {title}\n\n| {columns} |\n|---|{}",
        "--:|".repeat(columns.matches('|').count())
    );
}

fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

fn short_name(function: &Value) -> String {
    let name = function["name"]
        .as_str()
        .unwrap_or_default()
        .replace("::<", "<");
    format!("`{}`", name.rsplit("::").next().unwrap_or_default())
}

/// Seconds of analysis, without the build.
fn seconds(function: &Value) -> f64 {
    function["timings"]["stages"]
        .as_object()
        .into_iter()
        .flat_map(|stages| stages.values())
        .filter_map(Value::as_f64)
        .sum()
}

fn decimal(value: &Value) -> String {
    value
        .as_f64()
        .map_or("-".into(), cargo_wcett::report::text::decimal)
}
