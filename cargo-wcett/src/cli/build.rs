//! `cargo wcett build`: the gate, then the ordinary build, and then the proof that this made what
//! was timed.

use std::num::NonZeroI32;

use clap::{ColorChoice, FromArgMatches, Parser};

use super::compiled::Compiled;
use super::output::Console;
use super::{Options, check, confirm};
use crate::analysis::search::Verdict;
use crate::build::{CargoOptions, Products, build_for_host};
use crate::error::{Code, Error, Result};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub check: check::Arguments,
    /// Arguments of `cargo build`. They apply to the check too
    #[arg(last = true, value_name = "CARGO ARGUMENTS")]
    rest: Vec<String>,
}

/// What may follow `--`: the flags that the plan covers, and those that change no code.
#[derive(Parser)]
#[command(
    no_binary_name = true,
    args_override_self = true,
    disable_help_flag = true
)]
struct Trailing {
    #[command(flatten)]
    cargo: CargoOptions,
    #[arg(short, long, allow_negative_numbers = true)]
    jobs: Option<NonZeroI32>,
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    #[arg(short, long)]
    quiet: bool,
    #[arg(long)]
    keep_going: bool,
    #[arg(long)]
    timings: bool,
    #[arg(long)]
    future_incompat_report: bool,
    /// These two have no effect, since the tool reads cargo's messages itself.
    #[arg(long)]
    color: Option<ColorChoice>,
    #[arg(long)]
    message_format: Vec<String>,
}

impl Trailing {
    /// `before` are the flags before `--`, which these add to.
    fn parse_after(before: &CargoOptions, rest: &[String]) -> Result<Self> {
        let words = before.flags().into_iter().chain(rest.iter().cloned());
        let matches = <Self as clap::CommandFactory>::command().try_get_matches_from(words);
        matches
            .and_then(|matches| Self::from_arg_matches(&matches))
            .map_err(|error| {
                let text = error.to_string();
                let problem = text
                    .lines()
                    .next()
                    .unwrap_or_default()
                    .trim_start_matches("error: ");
                Error::new(Code::BadArgument, format!("after `--`: {problem}")).help(
                "what is built must be what is checked, so `build` takes only the cargo options \
                 in `--help`, and those that change no code, such as `--jobs`",
            )
            })
    }

    /// The flags that change no code.
    fn extra(&self, is_quiet: bool) -> Vec<String> {
        let switches = [
            ("--quiet", (self.quiet || is_quiet) && self.verbose == 0),
            ("--keep-going", self.keep_going),
            ("--timings", self.timings),
            ("--future-incompat-report", self.future_incompat_report),
        ];
        let switches = switches
            .into_iter()
            .filter(|(_, is_on)| *is_on)
            .map(|(flag, _)| flag);
        let verbosity = std::iter::repeat_n("--verbose", self.verbose.into());
        switches
            .chain(verbosity)
            .map(String::from)
            .chain(self.jobs.map(|jobs| format!("--jobs={jobs}")))
            .collect()
    }
}

pub fn run(arguments: &Arguments, options: &Options, console: &Console) -> Result<u8> {
    let trailing = Trailing::parse_after(&options.cargo, &arguments.rest)?;
    let extra = trailing.extra(options.quiet);
    let options = Options {
        cargo: trailing.cargo,
        must_match_target: true,
        ..options.clone()
    };
    let shell = &console.shell;
    let gate = check::Gate::open(&arguments.check, &options, console)?;
    let session = &gate.session;
    let Compiled { plan, built, .. } = session.require_sources("`build`")?;
    let functions = gate.functions()?;
    let mut report = gate.judge(&functions)?;
    if report.verdict() != Verdict::Pass {
        let code = gate.publish(&functions, report)?;
        shell.note("nothing was built");
        return Ok(code);
    }
    let products = Products::build(plan, built, &extra, shell)?;
    confirm::confirm(&gate, &products, &functions, &mut report)?;
    let is_for_host = plan.call.targets().is_empty();
    if report.verdict() != Verdict::Pass {
        shell.warn("what was built is not shown to meet its deadlines");
    } else if is_for_host {
        build_for_host(plan, &extra, shell)?;
        shell.warn(&format!(
            "no target is configured, so this also built for the host, which is not what was \
             timed; to build for the chip alone, pass `--target {}`",
            plan.target
        ));
    }
    gate.publish(&functions, report)
}
