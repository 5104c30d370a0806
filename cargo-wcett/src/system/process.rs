//! Child processes that cannot outlive the tool. Each leads a process group, so its own children
//! end with it.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::error::{Error, Result};

static GROUPS: Mutex<Vec<u32>> = Mutex::new(Vec::new());

fn groups() -> MutexGuard<'static, Vec<u32>> {
    GROUPS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn end_group(leader: u32) {
    // SAFETY: `kill` takes no pointer.
    unsafe { libc::kill(-(leader as i32), libc::SIGKILL) };
}

/// No child can start while the result is held.
pub(super) fn end_all() -> MutexGuard<'static, Vec<u32>> {
    let groups = groups();
    groups.iter().copied().for_each(end_group);
    groups
}

/// Dropping it ends the process and all that it started.
pub struct Child(pub std::process::Child);

impl Child {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let mut groups = groups();
        let started = command.process_group(0).spawn();
        let child = started.map_err(Error::io("start", command.get_program()))?;
        groups.push(child.id());
        Ok(Self(child))
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        self.0
            .wait()
            .map_err(Error::io("wait for", "a child process"))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        end_group(self.0.id());
        let _ = self.0.wait();
        groups().retain(|&leader| leader != self.0.id());
    }
}

pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end. `on_line` sees each line of its standard error as it comes.
pub fn capture(command: &mut Command, mut on_line: impl FnMut(&str)) -> Result<Output> {
    let mut child = Child::spawn(
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped()),
    )?;
    let out = child.0.stdout.take();
    let err = child.0.stderr.take();
    let mut stdout = Vec::new();
    let mut stderr = String::new();
    std::thread::scope(|scope| {
        scope.spawn(|| out.map(|mut out| out.read_to_end(&mut stdout)));
        for line in err
            .into_iter()
            .flat_map(|err| BufReader::new(err).split(b'\n').map_while(Result::ok))
        {
            let line = String::from_utf8_lossy(&line);
            on_line(&line);
            stderr.extend([&line, "\n"]);
        }
    });
    Ok(Output {
        success: child.wait()?.success(),
        stdout: String::from_utf8_lossy(&stdout).into_owned(),
        stderr,
    })
}

/// What a command prints, if it exists and succeeds.
pub fn answer(command: &mut Command) -> Option<String> {
    capture(command, |_| ())
        .ok()
        .filter(|output| output.success)
        .map(|output| output.stdout.trim().to_owned())
}

/// Turns this process into `command`. It returns only if that fails.
pub fn replace_with(command: &mut Command) -> std::io::Error {
    command.exec()
}

/// One word of a shell command, quoted if it needs to be.
pub fn quote(word: &str) -> String {
    // No shell can pass a NUL, and the command is only shown.
    let quoted = shlex::Quoter::new().allow_nul(true).quote(word);
    quoted.expect("only a NUL is refused").into_owned()
}
