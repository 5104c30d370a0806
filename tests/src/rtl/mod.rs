//! Ibex's RTL behind the runner of `examples/ibex-rtl`, and its comparison with the simulator.

pub mod assembly;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use cargo_wcett::analysis::sim::Input;
use cargo_wcett::program::subject::Subject;
use cargo_wcett::runner::Runner;
use serde_json::{Value, json};

use crate::project::{Outcome, Project, Report, number, repository, scratch, text};
use crate::truth::{longest, random_inputs, with_subject};

pub const CORES: [&str; 2] = ["ibex-small", "ibex-maxperf"];

/// The runner's program. It is built the first time.
pub fn program() -> &'static Path {
    static PROGRAM: OnceLock<PathBuf> = OnceLock::new();
    PROGRAM.get_or_init(|| {
        let folder = scratch().join("ibex");
        let build = repository().join("examples/ibex-rtl/build");
        Outcome::of(Command::new(build).arg(&folder)).expect(0);
        folder.join("runner")
    })
}

/// `analyze` of one of the paper's programs, on the simulator and then through the runner.
pub fn analyses(name: &str, core: &str) -> [Value; 2] {
    let project = Project::new("rtl_paper", "");
    let library = repository().join("examples/paper/src/lib.rs");
    let manifest = project.read("Cargo.toml");
    project.write("Cargo.toml", format!("{manifest}[lib]\npath = {library:?}"));
    [String::new(), format!("runner = [{:?}]", program())].map(|settings| {
        project.write("wcett.toml", &settings);
        let command = format!("analyze {name} --no-cache --format json --platform {core}");
        let report = project.run(&command).report();
        assert_eq!(report.0["black_box"] == true, !settings.is_empty());
        report.function(name).clone()
    })
}

/// The cycles of the longest paths that `analyze` has found.
pub fn longest_paths(function: &Value) -> Vec<u64> {
    let paths = function["paths"].as_array().into_iter().flatten();
    paths.map(|path| number(&path["measured"])).collect()
}

pub struct Rtl(Runner);

#[derive(Debug, Default)]
pub struct Tally {
    pub functions: usize,
    pub runs: usize,
    /// Of those, the runs that the simulator times as the RTL does.
    pub equal: usize,
    pub differences: Vec<String>,
}

impl Rtl {
    /// `arguments` are the runner's.
    pub fn start(arguments: &[&str]) -> Self {
        let program = program().display().to_string();
        let words = [&*program].into_iter().chain(arguments.iter().copied());
        let command: Vec<String> = words.map(String::from).collect();
        let runner = Runner::start(&command, &repository(), Duration::from_secs(600));
        Self(runner.expect("the runner starts"))
    }

    /// The cycles of a report's function on `input`, which is as a report has it.
    pub fn time(&mut self, report: &Report, function: &Value, input: &Value) -> u64 {
        let request =
            json!({"platform": report.0["platform"], "image": function["image"], "input": input});
        let request = serde_json::from_value(request).expect("it is a request");
        let cycles = self.0.measure(&request);
        cycles.unwrap_or_else(|error| panic!("{}: {error}", function["name"]))
    }

    /// Runs each function's longest run, and so many random inputs. It panics if one is above the
    /// bound.
    pub fn compare(&mut self, report: &Report, inputs: usize, tally: &mut Tally) {
        let has_run = |function: &&Value| function["measured"].is_u64();
        for function in report.functions().iter().filter(has_run) {
            let mut runs = vec![(function["input"].clone(), number(&function["measured"]))];
            if inputs > 0 {
                let random = |subject: &Subject<'_>| random_runs(subject, inputs);
                runs.extend(with_subject(report, function, random));
            }
            tally.functions += 1;
            for (input, simulated) in runs {
                let name = text(&function["name"]);
                let real = self.time(report, function, &input);
                let bound = function["bound"].as_u64().unwrap_or(u64::MAX);
                assert!(real <= bound, "{name} takes {real}, above {bound}: {input}");
                tally.runs += 1;
                tally.equal += usize::from(real == simulated);
                let difference =
                    || format!("{name}: {simulated} and {real}, on {}", input["bytes"]);
                tally
                    .differences
                    .extend((real != simulated).then(difference));
            }
        }
    }

    /// The same for a crate of `source`, on both cores. Little effort goes into the bounds.
    pub fn compare_source(&mut self, folder: &str, source: &str, inputs: usize, tally: &mut Tally) {
        let project = Project::new(folder, source);
        for core in CORES {
            let command = format!("check --effort 0.02 --format json --platform {core}");
            self.compare(&project.run(&command).report(), inputs, tally);
        }
    }
}

/// Those that return, each with its cycles on the simulator.
fn random_runs(subject: &Subject<'_>, count: usize) -> Vec<(Value, u64)> {
    let run = |input: Input| {
        let bytes = hex::encode(&input.bytes);
        let reported = json!({"args": {}, "bytes": bytes, "statics": [], "device_reads": []});
        Some((reported, longest(subject, [input])?))
    };
    random_inputs(subject, count).filter_map(run).collect()
}
