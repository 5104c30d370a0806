//! `cargo wcett cfg`: a function's graph as DOT.

use std::collections::BTreeMap;

use super::evaluate::Task;
use super::output::Console;
use super::session::{Function, Session};
use super::{Options, exit_code};
use crate::analysis::search::{Verdict, with_graph};
use crate::error::{Code, Error, Result};
use crate::hardware::ir::Address;
use crate::program::flow::Routine;
use crate::program::subject::Subject;
use crate::report::{Format, Locator, dot, human};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Level {
    /// The compiler's view of the source
    Mir,
    /// Blocks of machine code, with each routine that is called
    Machine,
    /// The acyclic graph that is timed: calls inlined, loops unrolled
    Unrolled,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Print only functions whose paths hold this
    filter: Option<String>,
    /// Which graph
    #[arg(long, value_enum, default_value = "machine", ignore_case = true)]
    level: Level,
}

/// The function and its callees. Only unrolling finds where jump tables and pointers lead.
pub fn routines(
    session: &Session<'_>,
    subject: &Subject<'_>,
) -> Result<BTreeMap<Address, Routine>> {
    with_graph(subject, session.limits(), session.clock(), |unrolled| {
        unrolled.footprint.routines(subject)
    })
}

/// `None` if the function cannot be unrolled.
fn render(session: &Session<'_>, function: &Function, level: Level) -> Result<Option<String>> {
    let subject = session.subject(function, &session.platform)?;
    let root = &session.root;
    let limits = session.limits();
    match level {
        Level::Mir => Ok(Some(dot::mir(
            &function.marked.name,
            &session.mir(function)?,
        ))),
        Level::Machine => Ok(Some(dot::machine(
            &subject,
            &Locator::new(subject.image, root),
            &routines(session, &subject)?,
        ))),
        Level::Unrolled => with_graph(&subject, limits, session.clock(), |unrolled| {
            Some(dot::unrolled(
                &subject,
                &Locator::new(subject.image, root),
                unrolled.graph.as_ref()?,
            ))
        }),
    }
}

pub fn run(arguments: &Arguments, options: &Options, console: &Console) -> Result<u8> {
    console
        .require_format("cfg", &[Format::Human])
        .map_err(|_| {
            Error::new(
                Code::BadArgument,
                "`cfg` prints DOT, and takes no `--format`",
            )
        })?;
    let session = Session::open(options, &console.shell)?;
    let filter = arguments.filter.as_deref();
    let mut verdict = Verdict::Pass;
    for function in session
        .one(filter)
        .map(|only| vec![only])
        .or_else(|_| session.matching(filter))?
    {
        console.shell.progress(function.marked.name.clone());
        if let Some(text) = render(&session, function, arguments.level)? {
            console.out(&text)?;
            continue;
        }
        console.shell.print(&human::diagnostics(
            &session.evaluate(&[function], &Task::default())?,
            console.shell.color,
        ));
        console.shell.print(&format!(
            "`{}` has no unrolled graph; `--level machine` shows its code",
            function.marked.name
        ));
        verdict = Verdict::Undecided;
    }
    Ok(exit_code(verdict))
}
