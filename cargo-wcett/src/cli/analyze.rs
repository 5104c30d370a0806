//! `cargo wcett analyze`: the timing model and ranked paths.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::evaluate::Task;
use super::output::{Console, Outputs};
use super::session::{Function, Session};
use super::{Options, cfg, exit_code, number, replay};
use crate::analysis::model::Method;
use crate::analysis::search::Question;
use crate::error::{Code, Error, Result};
use crate::hardware::ir::Address;
use crate::report::{Format, Locator};

#[derive(clap::Args)]
pub struct Arguments {
    /// Analyse only functions whose paths hold this
    filter: Option<String>,
    /// Show the K longest feasible paths
    #[arg(long, value_name = "K", value_parser = path_count)]
    #[arg(default_value_t = Question::default().top)]
    top: usize,
    /// Also show the K shortest, and the jitter
    #[arg(long, value_name = "K", value_parser = path_count)]
    shortest: Option<usize>,
    /// Also show K random ones
    #[arg(long, value_name = "K", value_parser = path_count)]
    random: Option<usize>,
    /// Measure more paths until the accuracy k is at most A. With 1, all are measured
    #[arg(long, value_name = "A", allow_negative_numbers = true, value_parser = accuracy)]
    accuracy: Option<f64>,
    /// Measure at least this many paths beyond the basis, since a bare basis always looks
    /// repeatable
    #[arg(long, value_name = "N", default_value_t = Question::default().extra_paths as u16)]
    extra_paths: u16,
    /// How to predict
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    method: Method,
    /// Falsify each measurement that the model sees by up to this much
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0, value_parser = percentage)]
    #[arg(allow_negative_numbers = true)]
    perturb: f64,
    /// For --perturb and --random
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Predict the path of this input, written as for `replay`
    #[arg(long, value_name = "INPUT", allow_hyphen_values = true)]
    input: Vec<String>,
    /// Predict the longest path through this source line
    #[arg(long, value_name = "[FILE:]LINE", value_parser = line)]
    through: Option<(Option<PathBuf>, u32)>,
    /// Also go on until the longest run equals the bound
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    pub outputs: Outputs,
}

fn path_count(text: &str) -> Result<usize, String> {
    text.replace('_', "")
        .parse::<u32>()
        .ok()
        .filter(|&count| count > 0)
        .map(|count| count as usize)
        .ok_or_else(|| "expected a number of paths, at least 1".into())
}

fn accuracy(text: &str) -> Result<f64, String> {
    number(
        text,
        |accuracy| accuracy >= 1.0,
        "at least 1, which is the accuracy when every path has been measured",
    )
}

fn percentage(text: &str) -> Result<f64, String> {
    number(
        text.trim_end_matches('%'),
        |percent| (0.0..=100.0).contains(&percent),
        "a percentage from 0 to 100",
    )
}

fn line(text: &str) -> Result<(Option<PathBuf>, u32), String> {
    let (file, line) = text
        .rsplit_once(':')
        .map_or((None, text), |(file, line)| (Some(file.into()), line));
    line.parse()
        .ok()
        .filter(|&line| line > 0)
        .map(|line| (file, line))
        .ok_or_else(|| "expected a line such as `42` or `src/lib.rs:42`".into())
}

fn code_of_line(
    session: &Session<'_>,
    function: &Function,
    file: Option<&PathBuf>,
    line: u32,
) -> Result<BTreeSet<Address>> {
    let subject = session.subject(function, &session.platform)?;
    let routines = cfg::routines(session, &subject)?;
    let locator = Locator::new(subject.image, &session.root);
    let file = file
        .cloned()
        .unwrap_or_else(|| function.marked.file.clone().into());
    let code = locator.code_of_line(&routines, &file, line);
    if !code.is_empty() {
        return Ok(code);
    }
    let nearby = (1..40)
        .flat_map(|distance| [line.saturating_add(distance), line.saturating_sub(distance)])
        .find(|&other| other > 0 && !locator.code_of_line(&routines, &file, other).is_empty());
    let help = nearby.map_or("check the file and the line".into(), |other| {
        format!(
            "the compiler may have merged it with another; line {other} is the nearest that has \
             code"
        )
    });
    Err(Error::new(
        Code::BadArgument,
        format!(
            "{}:{line} has no code in `{}`",
            file.display(),
            function.marked.name
        ),
    )
    .help(help))
}

pub fn run(arguments: &Arguments, options: &Options, console: &Console) -> Result<u8> {
    let session = Session::open(options, &console.shell)?;
    let is_for_one = !arguments.input.is_empty() || arguments.through.is_some();
    let functions = if is_for_one {
        vec![session.one(arguments.filter.as_deref())?]
    } else {
        session.matching(arguments.filter.as_deref())?
    };
    let input = || {
        replay::read_input(
            &session.subject(functions[0], &session.platform)?,
            &arguments.input,
            &console.shell,
        )
    };
    let question = Question {
        top: arguments.top,
        shortest: arguments.shortest.unwrap_or(0),
        random: arguments.random.unwrap_or(0),
        accuracy: arguments.accuracy.unwrap_or(f64::INFINITY),
        extra_paths: arguments.extra_paths.into(),
        method: arguments.method,
        perturbation: arguments.perturb,
        seed: arguments.seed,
        input: (!arguments.input.is_empty()).then(input).transpose()?,
        through: arguments
            .through
            .as_ref()
            .map(|(file, line)| code_of_line(&session, functions[0], file.as_ref(), *line))
            .transpose()?,
    };
    let wants_detail = arguments.outputs.wants(console.format, Format::Html);
    let report = session.evaluate(
        &functions,
        &Task {
            exact: arguments.exact,
            question: Some(question),
            wants_detail,
            ..Task::default()
        },
    )?;
    console.report(&report, &arguments.outputs.output)?;
    Ok(exit_code(report.verdict()))
}
