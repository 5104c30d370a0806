//! `cargo wcett gdb-runner`: a runner that times a Cortex-M through a GDB server.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::error::{Code, Error, Result};
use crate::hardware::platform::stopwatch::{CycleCounter, GDB_DIALECT};
use crate::runner::gdb::Client;
use crate::runner::target::Target;
use crate::runner::{Greeting, Reply, Request, VERSION};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the GDB server listens
    #[arg(long, value_name = "HOST:PORT")]
    connect: String,
    /// What counts the cycles
    #[arg(long, value_enum, default_value = "dwt", ignore_case = true)]
    counter: CycleCounter,
    /// How long to wait for the server, and for each call
    #[arg(long, value_name = "SECONDS", default_value_t = 10.0, value_parser = super::seconds)]
    patience: f64,
    /// A command that starts the server. It is stopped at the end
    #[arg(last = true, value_name = "SERVER")]
    server: Vec<String>,
}

/// It stays in this process's group, so that whatever ends the runner ends it too.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn say(message: &impl serde::Serialize) -> Result<()> {
    writeln!(
        std::io::stdout(),
        "{}",
        serde_json::to_string(message).unwrap_or_default()
    )
    .map_err(Error::io("write to", "standard output"))
}

pub fn run(arguments: &Arguments) -> Result<u8> {
    let start = |(program, rest): (&String, &[String])| {
        Command::new(program)
            .args(rest)
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .spawn()
            .map(Server)
            .map_err(Error::io("start", program))
    };
    let _server = arguments.server.split_first().map(start).transpose()?;
    let client = Client::connect(
        &arguments.connect,
        &GDB_DIALECT,
        Duration::from_secs_f64(arguments.patience),
    );
    let mut target = Target::new(
        client.map_err(|error| {
            Error::new(Code::RunnerFailed, error.to_string())
                .help("start the GDB server, with the target halted")
        })?,
        arguments.counter,
    );
    say(&Greeting { wcett: VERSION })?;
    for line in std::io::stdin().lines().map_while(std::io::Result::ok) {
        let measured = serde_json::from_str::<Request>(&line)
            .map_err(std::io::Error::other)
            .and_then(|request| target.measure(&request));
        say(&Reply {
            error: measured.as_ref().err().map(ToString::to_string),
            cycles: measured.ok(),
        })?;
    }
    Ok(0)
}
