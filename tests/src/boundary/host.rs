//! Runs the source of polling cases on the host, where a stand-in for `loop_bound!` counts each
//! loop's real trips.

use std::fmt::Write;
use std::fs::File;

use serde_json::Value;

use super::{Case, WAITS};
use crate::emulator::Start;
use crate::project::{Outcome, Project};

/// All that decides which way a polling case goes.
pub struct Script {
    /// The argument `count`.
    pub count: u8,
    pub device_reads: Vec<u32>,
}

impl Script {
    /// That of a function's reported input. `count` is the first argument, and so the first byte of
    /// the buffer.
    pub fn reported(function: &Value) -> Self {
        let start = Start::reported(function, &function["input"]);
        let (_, buffer) = &start.writes[0];
        Self {
            count: buffer[0],
            device_reads: start.device_reads,
        }
    }
}

/// The compiled host program.
pub struct Host {
    project: Project,
}

impl Host {
    /// Builds it in the folder `host` of a crate. Each case has the source that it has there, less
    /// its deadline.
    pub fn build(of: &Project, cases: &[&Case]) -> Self {
        let project = Project {
            root: of.root.join("host"),
        };
        let mut modules = String::from(
            "#![allow(warnings)]\n#[macro_use] mod support;\n#[macro_use] mod waits;\n",
        );
        let mut table = String::new();
        for Case { name, source, .. } in cases {
            let lines: Vec<&str> = source
                .lines()
                .filter(|line| !line.trim_start().starts_with("#[deadline"))
                .collect();
            project.write(
                &format!("{name}.rs"),
                format!("use crate::support::*;\n{}", lines.join("\n")),
            );
            let _ = writeln!(modules, "mod {name};");
            let _ = writeln!(
                table,
                "({name:?}, |count| _ = {name}::timed(count, &[0; 64])),"
            );
        }
        let main = include_str!("templates/host_main.rs");
        project.write(
            "main.rs",
            format!("{modules}const CASES: &[(&str, fn(u8))] = &[\n{table}];\n{main}"),
        );
        project.write("support.rs", include_str!("templates/stand_in.rs"));
        project.write("waits.rs", WAITS);
        Outcome::of(project.command("rustc").args([
            "--edition=2024",
            "-Cdebug-assertions=off",
            "main.rs",
        ]))
        .expect(0);
        Self { project }
    }

    /// Scripts under which a case returns, and every loop keeps to its stated bound. Many drive the
    /// loops to it.
    pub fn scripts(&self, case: &Case) -> Vec<Script> {
        let script = |line: &str| {
            let mut numbers = line
                .split(' ')
                .map(|number| number.parse::<u32>().expect("a number"));
            Script {
                count: numbers.next().expect("a script has a count") as u8,
                device_reads: numbers.collect(),
            }
        };
        self.ask(&format!("scripts {}", case.name))
            .split_terminator(';')
            .map(script)
            .collect()
    }

    /// How many reads a case makes before a loop goes round more often than stated. `None` if none
    /// does.
    pub fn reads_before_overrun(&self, case: &Case, script: &Script) -> Option<usize> {
        let reads: Vec<String> = script.device_reads.iter().map(u32::to_string).collect();
        let answer = self.ask(&format!(
            "judge {} {} {}",
            case.name,
            script.count,
            reads.join(" ")
        ));
        (!answer.is_empty()).then(|| answer.parse().expect("a number"))
    }

    fn ask(&self, question: &str) -> String {
        self.project.write("question", question);
        let input = File::open(self.project.root.join("question")).expect("it was just written");
        let outcome = Outcome::of(
            self.project
                .command(self.project.root.join("main"))
                .stdin(input),
        );
        outcome.expect(0).stdout.trim().to_owned()
    }
}
