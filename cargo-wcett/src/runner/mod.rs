//! Black-box platforms: a program of the user's times each input. `docs/runners.md` defines the
//! protocol.

pub mod gdb;
pub mod target;

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel, sync_channel};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Code, Error, Result};
use crate::hardware::platform::Cost;
use crate::report::{ImageReport, InputReport};
use crate::system::process::Child;

pub const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 64 << 10;
/// Above this a count is taken for nonsense, such as a negative difference that wrapped.
const MOST_CYCLES: Cost = 1 << 48;

/// The runner's first line.
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub wcett: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub platform: String,
    pub image: ImageReport,
    pub input: InputReport,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cycles: Option<Cost>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A running runner. Dropping it ends the program and all that it started.
pub struct Runner {
    name: String,
    timeout: Duration,
    requests: Option<Sender<String>>,
    lines: Receiver<String>,
    child: Child,
}

impl Runner {
    pub fn start(command: &[String], directory: &Path, timeout: Duration) -> Result<Self> {
        let name = command.first().cloned().unwrap_or_default();
        let mut process = Command::new(if name.contains('/') {
            directory.join(&name)
        } else {
            name.clone().into()
        });
        process
            .args(command.iter().skip(1))
            .current_dir(directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = Child::spawn(&mut process).map_err(|error| {
            Error::new(Code::RunnerFailed, error.to_string()).help("check `runner` in wcett.toml")
        })?;
        let (requests, to_send) = channel::<String>();
        let (received, lines) = sync_channel(16);
        // Threads do the blocking, so that a runner which neither reads nor writes cannot hang the
        // tool.
        if let (Some(mut stdin), Some(stdout)) = (child.0.stdin.take(), child.0.stdout.take()) {
            std::thread::spawn(move || {
                to_send
                    .iter()
                    .try_for_each(|line| writeln!(stdin, "{line}"))
            });
            std::thread::spawn(move || {
                let mut stdout = BufReader::new(stdout);
                let mut line = Vec::new();
                while (&mut stdout)
                    .take(LONGEST_LINE)
                    .read_until(b'\n', &mut line)
                    .is_ok_and(|length| length > 0)
                {
                    if received
                        .send(
                            String::from_utf8_lossy(&std::mem::take(&mut line))
                                .trim()
                                .to_owned(),
                        )
                        .is_err()
                    {
                        break;
                    }
                }
            });
        }
        let mut runner = Self {
            name,
            timeout,
            requests: Some(requests),
            lines,
            child,
        };
        match runner
            .receive::<Greeting>(r#"the greeting {"wcett": 1}"#)?
            .wcett
        {
            VERSION => Ok(runner),
            other => Err(runner.failure(format!(
                "speaks version {other} of the protocol, and this tool version {VERSION}"
            ))),
        }
    }

    fn failure(&self, what: String) -> Error {
        Error::new(
            Code::RunnerFailed,
            format!("the runner `{}` {what}", self.name),
        )
        .help(
            "the manual's page on runners gives the protocol; `runner_timeout` sets how long \
                 to wait",
        )
    }

    fn receive<T: serde::de::DeserializeOwned>(&mut self, expected: &str) -> Result<T> {
        match self.lines.recv_timeout(self.timeout) {
            Ok(line) => serde_json::from_str(&line).map_err(|_| {
                self.failure(format!(
                    "printed {:?} in place of {expected}",
                    line.chars().take(80).collect::<String>()
                ))
            }),
            Err(RecvTimeoutError::Timeout) => {
                Err(self.failure(format!("did not answer within {:?}", self.timeout)))
            }
            Err(RecvTimeoutError::Disconnected) => {
                let status = self
                    .wait_briefly()
                    .map_or("closed its output".into(), |status| {
                        format!("ended ({status})")
                    });
                Err(self.failure(format!("{status} before giving {expected}")))
            }
        }
    }

    fn wait_briefly(&mut self) -> Option<std::process::ExitStatus> {
        (0..100).find_map(|_| {
            self.child.0.try_wait().ok().flatten().or_else(|| {
                std::thread::sleep(Duration::from_millis(5));
                None
            })
        })
    }

    pub fn measure(&mut self, request: &Request) -> Result<Cost> {
        // A reply too many would be taken for the next input's.
        if let Ok(line) = self.lines.try_recv() {
            return Err(self.failure(format!(
                "printed {:?} unasked",
                line.chars().take(80).collect::<String>()
            )));
        }
        // If the runner has gone, receiving says so.
        let _ = self
            .requests
            .as_ref()
            .map(|requests| requests.send(serde_json::to_string(request).unwrap_or_default()));
        match self.receive::<Reply>(r#"a reply like {"cycles": 120}"#)? {
            Reply {
                error: Some(error), ..
            } => Err(self.failure(format!("reports: {error}"))),
            Reply {
                cycles: Some(cycles @ 1..=MOST_CYCLES),
                ..
            } => Ok(cycles),
            Reply {
                cycles: Some(cycles),
                ..
            } => Err(self.failure(format!("reports {cycles} cycles, which no call can take"))),
            Reply { .. } => {
                Err(self.failure("gave a reply with neither `cycles` nor `error`".into()))
            }
        }
    }
}

impl Drop for Runner {
    /// Closing its input asks it to let go of its target.
    fn drop(&mut self) {
        self.requests = None;
        self.wait_briefly();
    }
}
