//! The Ibex platforms against the core's own RTL.

use serde_json::Value;
use wcett_tests::generator;
use wcett_tests::project::Project;
use wcett_tests::rtl::{CORES, Rtl, Tally, analyses, assembly, longest_paths};

use crate::{row, table};

const INTEGER_PROGRAMS: [&str; 3] = ["engine_cycle", "react", "bottling_line"];
const RANDOM_INPUTS: usize = 10;

/// Gives a function for each seed.
type Source = fn(std::ops::Range<u64>) -> String;

fn tally_row(what: &str, tally: &Tally) {
    let counts = [tally.functions, tally.runs, tally.equal].map(|count| count.to_string());
    row(&[&[what.to_owned()], &counts[..]].concat());
    for difference in &tally.differences {
        eprintln!("{difference}");
    }
}

pub fn runs() {
    table(
        "The simulator against the RTL, on both Ibex cores",
        "Code | Functions, on either core | Runs | Equal to the cycle",
    );
    let mut rtl = Rtl::start(&[]);
    for example in ["classics", "sensor", "paper", "published"] {
        let project = Project::existing(&format!("examples/{example}"));
        let mut tally = Tally::default();
        for core in CORES {
            let command = format!("check --exact --format json --platform {core}");
            let report = project.run(&command).report();
            let has_run = |function: &Value| function["measured"].is_u64();
            assert!(report.functions().iter().all(has_run), "{}", report.0);
            rtl.compare(&report, 0, &mut tally);
        }
        tally_row(&format!("`examples/{example}`"), &tally);
    }
    let sources: [(&str, Source); 2] = [
        ("Generated Rust", generator::source),
        ("Generated assembly", assembly::source),
    ];
    for (what, source) in sources {
        let mut tally = Tally::default();
        for first in (1_000..2_000).step_by(50) {
            let source = source(first..first + 50);
            rtl.compare_source("rtl_benchmark", &source, RANDOM_INPUTS, &mut tally);
        }
        tally_row(what, &tally);
    }
}

pub fn paths() {
    table(
        "The five longest paths, through the RTL runner",
        "Program | Core | On the simulator | On the RTL | The same edges",
    );
    for program in INTEGER_PROGRAMS {
        for core in CORES {
            let both = analyses(program, core);
            let [simulated, real] = both.each_ref().map(|function| {
                let each = longest_paths(function).into_iter();
                Vec::from_iter(each.map(|cycles| cycles.to_string())).join(", ")
            });
            let [one, other] = both.each_ref().map(|function| {
                let paths = function["paths"].as_array().into_iter().flatten();
                Vec::from_iter(paths.map(|path| &path["edges"]))
            });
            let same = one.iter().filter(|own| other.contains(own)).count();
            let same = format!("{same} of {}", one.len());
            row(&[format!("`{program}`"), core.into(), simulated, real, same]);
        }
    }
}
