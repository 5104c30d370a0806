//! A crate of cases that the tool has checked, and the means to find out whether it was right.

use fastrand::Rng;
use serde_json::Value;

use super::host::{Host, Script};
use super::{Case, Kind, Layout, ROOMY};
use crate::emulator::{Callee, Emulator, Ending, Junk, Run, Start};
use crate::project::{Project, Report, codes};

/// What a function took when its safe caller called it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Truth {
    pub calls: usize,
    /// The cycles of the longest call.
    pub longest: u64,
}

pub struct Trial {
    pub project: Project,
    pub report: Report,
    emulator: Emulator,
    /// There is one if any case polls.
    host: Option<Host>,
}

/// A start with junk in registers and memory, at some depth of the stack.
fn any_start(random: &mut Rng) -> Start {
    // As floats, 1 is the slowest subnormal to normalise, and all ones are a NaN.
    let junks = [
        Junk::Zeros,
        Junk::Repeated(1),
        Junk::Repeated(u32::MAX),
        Junk::Random(random.u64(..)),
    ];
    Start {
        // The caller's generator must not start from 0.
        arguments: vec![random.u32(1..)],
        // The ABI keeps the stack aligned to 8 bytes at a call.
        stack_depth: 8 * random.u32(..512),
        junk: junks[random.usize(..junks.len())],
        ..Start::default()
    }
}

impl Trial {
    /// Writes the crate, and runs `cargo wcett check` on it.
    pub fn check(
        folder: &str,
        layout: Layout,
        cases: &[Case],
        deadline: impl Fn(&Case) -> u64,
    ) -> Self {
        let project = layout.write(folder, cases, deadline);
        let outcome = project.run("check --no-cache --format json");
        assert!(
            matches!(outcome.code, 0 | 1 | 3),
            "{folder} has no verdict:\n{}\n{}",
            outcome.stderr,
            outcome.stdout
        );
        let report = outcome.report();
        let emulator = Emulator::load(layout.configuration.platform(), &report.functions()[0]);
        let polling: Vec<&Case> = cases
            .iter()
            .filter(|case| case.kind == Kind::Polling)
            .collect();
        let host = (!polling.is_empty()).then(|| Host::build(&project, &polling));
        Self {
            project,
            report,
            emulator,
            host,
        }
    }

    /// What the report says of a case.
    pub fn function(&self, case: &Case) -> &Value {
        self.report.function(&format!("{}::timed", case.name))
    }

    fn host(&self) -> &Host {
        self.host
            .as_ref()
            .expect("a crate with a polling case has a host program")
    }

    /// Runs a case's caller: `runs` times, or for a polling case once for each script that the host
    /// finds.
    pub fn truth(&mut self, case: &Case, runs: usize) -> Truth {
        let mut random = Rng::with_seed(0);
        let mut starts = Vec::new();
        match case.kind {
            Kind::Called => starts.resize_with(runs, || any_start(&mut random)),
            Kind::Polling => {
                for Script {
                    count,
                    device_reads,
                } in self.host().scripts(case)
                {
                    let mut start = Start {
                        device_reads,
                        ..any_start(&mut random)
                    };
                    start.arguments.push(count.into());
                    starts.push(start);
                }
            }
        }
        let caller = self
            .emulator
            .pointer_in(&format!("::{}::CALLER", case.name));
        let callee = Callee::of(self.function(case));
        let mut truth = Truth::default();
        for start in starts {
            let start = Start { caller, ..start };
            let run = self.emulator.call(&start, callee, ROOMY);
            assert_eq!(
                run.ending,
                Ending::Returned,
                "the caller of {} in {:?}",
                case.name,
                self.project.root
            );
            assert_eq!(
                run.device_reads,
                start.device_reads.len(),
                "{} goes another way on the host",
                case.name
            );
            truth.calls += run.calls.len();
            truth.longest = run.calls.into_iter().fold(truth.longest, u64::max);
        }
        truth
    }

    /// Whether the reported input bears out the report, and keeps to the stated bounds for as long
    /// as that takes.
    pub fn confirm(&mut self, case: &Case) -> Result<(), String> {
        let function = self.function(case).clone();
        if codes(&function).contains(&"internal") {
            return Err("the tool reports `wcett::internal`".into());
        }
        let claims_no_run = function["verdict"] == "undecided" && function["measured"].is_null();
        if claims_no_run {
            return Ok(());
        }
        if function["input"].is_null() {
            return Err("the report has no input".into());
        }
        let Run {
            ending,
            device_reads,
            ..
        } = self.emulator.confirm(&function)?;
        if case.kind == Kind::Called {
            return Ok(());
        }
        match self
            .host()
            .reads_before_overrun(case, &Script::reported(&function))
        {
            Some(reads) if ending == Ending::Returned || reads < device_reads => Err(format!(
                "the reported input takes a loop past its stated bound after {reads} device reads"
            )),
            _ => Ok(()),
        }
    }
}
