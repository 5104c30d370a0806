//! Where results go: a document on standard output, diagnostics on standard error, and files.

use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use clap::ValueEnum;

use crate::error::{Code, Error, Result};
use crate::report::{Format, Report, human, text};
use crate::system::files;
use crate::system::shell::Shell;

#[derive(Clone)]
pub struct OutputFile {
    format: Format,
    path: PathBuf,
}

#[derive(Clone, clap::Args)]
pub struct Outputs {
    /// Also write the report to a file, as in `sarif=wcett.sarif`. May be repeated
    #[arg(short, long, value_name = "FORMAT=FILE", value_parser = output)]
    pub output: Vec<OutputFile>,
}

impl Outputs {
    /// Whether `format` is written to a file, or is the one `printed`.
    pub fn wants(&self, printed: Format, format: Format) -> bool {
        printed == format || self.output.iter().any(|output| output.format == format)
    }
}

fn output(text: &str) -> Result<OutputFile, String> {
    let parsed = text
        .split_once('=')
        .filter(|(_, path)| !path.is_empty())
        .and_then(|(format, path)| {
            Some(OutputFile {
                format: Format::from_str(format, true).ok()?,
                path: path.into(),
            })
        });
    parsed.ok_or_else(|| {
        "expected FORMAT=FILE, where FORMAT is human, json, sarif, junit, github, markdown or \
         html"
            .into()
    })
}

pub struct Console {
    pub shell: Shell,
    pub format: Format,
    /// Whether standard output takes colour.
    color: bool,
    has_printed: AtomicBool,
}

impl Console {
    pub fn new(shell: Shell, format: Format, color: bool) -> Self {
        Self {
            shell,
            format,
            color,
            has_printed: AtomicBool::new(false),
        }
    }

    /// A reader that has gone away, as `head` does, is no error.
    pub fn out(&self, text: &str) -> Result<()> {
        self.shell.finish();
        self.has_printed.store(true, Ordering::Relaxed);
        let written = std::io::stdout()
            .write_all(text.as_bytes())
            .and_then(|()| std::io::stdout().flush());
        written
            .or_else(|error| {
                if error.kind() == std::io::ErrorKind::BrokenPipe {
                    Ok(())
                } else {
                    Err(error)
                }
            })
            .map_err(Error::io("write to", "standard output"))
    }

    /// For commands that have fewer formats than `check`.
    pub fn require_format(&self, command: &str, formats: &[Format]) -> Result<()> {
        if formats.contains(&self.format) {
            return Ok(());
        }
        self.has_printed.store(true, Ordering::Relaxed);
        let names: Vec<String> = formats
            .iter()
            .map(|format| format!("{format:?}").to_lowercase())
            .collect();
        Err(Error::new(
            Code::BadArgument,
            format!("`{command}` does not have that format"),
        )
        .help(format!("it has {}", names.join(" and "))))
    }

    pub fn report(&self, report: &Report, outputs: &[OutputFile]) -> Result<()> {
        self.shell.finish();
        let diagnostics = human::diagnostics(report, self.shell.color);
        if !diagnostics.is_empty() {
            let _ = write!(std::io::stderr(), "{diagnostics}");
        }
        if self.format != Format::Human {
            self.out(&report.render(self.format))?;
        } else if !self.shell.quiet
            || report
                .functions
                .iter()
                .any(|function| function.figures.analysis.is_some())
        {
            self.out(&human::summary(report, self.color))?;
        }
        // Otherwise the summary has said it.
        if self.format != Format::Human || self.shell.quiet {
            text::not_checked(&report.not_checked, &Default::default())
                .iter()
                .for_each(|line| self.shell.warn(line));
        }
        for (function, timings) in report
            .functions
            .iter()
            .filter_map(|function| Some((function, function.timings.as_ref()?)))
            .filter(|_| self.format != Format::Json)
        {
            let stages: Vec<String> = timings
                .stages
                .iter()
                .map(|(stage, seconds)| format!("{stage} {seconds:.3} s"))
                .collect();
            let work = format!(
                "{}, {}",
                text::count(timings.solver_calls as usize, "z3 call"),
                text::count(timings.runs as usize, "run")
            );
            self.shell.print(&format!(
                "{}: {}{}; {work}",
                function.name,
                if timings.cached {
                    "cached; at first "
                } else {
                    ""
                },
                stages.join(", ")
            ));
        }
        self.has_printed.store(true, Ordering::Relaxed);
        outputs.iter().try_for_each(|output| {
            files::write_atomically(&output.path, report.render(output.format).as_bytes())
        })
    }

    /// Shows an error. A document that was asked for says so too, so that none from an earlier run
    /// is taken for this one's.
    pub fn fail(&self, error: &Error, outputs: &[OutputFile]) {
        self.shell.finish();
        self.shell.print(&human::error(error, self.shell.color));
        if self.has_printed.load(Ordering::Relaxed) {
            return;
        }
        let report = Report::of_error(error);
        if self.format != Format::Human {
            let _ = self.out(&report.render(self.format));
        }
        outputs.iter().for_each(|output| {
            _ = files::write_atomically(&output.path, report.render(output.format).as_bytes())
        });
    }
}
