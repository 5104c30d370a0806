//! The log that `WCETT_LOG` switches on. It goes to standard error.

use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::time::Uptime;
use tracing_subscriber::layer::SubscriberExt;

use crate::error::{Code, Error, Result};

const VARIABLE: &str = "WCETT_LOG";

pub fn start() -> Result<()> {
    let Some(filter) = std::env::var(VARIABLE)
        .ok()
        .filter(|filter| !filter.is_empty())
    else {
        return Ok(());
    };
    let is_ours = |(target, _): (&str, _)| target.starts_with(env!("CARGO_CRATE_NAME"));
    // Any other word would be taken for the name of a module, and nothing would be logged.
    let targets = filter
        .parse::<Targets>()
        .ok()
        .filter(|targets| targets.iter().all(is_ours));
    let targets = targets.ok_or_else(|| {
        Error::new(
            Code::BadArgument,
            format!("{VARIABLE} cannot be `{filter}`"),
        )
        .help(
            "set it to `info`, `debug` or `trace`, or for one module to \
                 `cargo_wcett::analysis::unroll=trace`",
        )
    })?;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_timer(Uptime::default())
        .with_target(false);
    let subscriber = tracing_subscriber::registry().with(lines).with(targets);
    tracing::subscriber::set_global_default(subscriber).expect("the log is started once");
    Ok(())
}
