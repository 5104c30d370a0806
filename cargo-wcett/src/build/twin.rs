//! Compiles each crate a second time, with debug information, beside the compilation that is timed.
//!
//! Asking for debug information changes the code that LLVM generates. So the timed image is built
//! with the user's own flags, and lines and types come from its twin. Cargo knows nothing of the
//! twin. It stays as fresh as the timed crate because one call of the wrapper makes both, and cargo
//! hears of neither until both are there.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;

use super::Invocation;
use crate::system::files;

/// Merged functions would share one set of lines.
const FLAGS: [&str; 4] = [
    "-Cdebuginfo=2",
    "-Cstrip=none",
    "-Csplit-debuginfo=off",
    "-Zmerge-functions=disabled",
];

/// A twin, or why there is none.
pub type TwinOutcome<T> = Result<T, String>;

/// The folder in which twins lie as the timed crates do in cargo's.
pub struct Shadow {
    timed: PathBuf,
    twins: PathBuf,
}

impl Shadow {
    pub fn new(target_folder: &Path, target: &str) -> Self {
        Self {
            timed: target_folder.join(target),
            twins: target_folder.join("twin").join(target),
        }
    }

    /// `None` for what the two share, such as a procedural macro.
    pub fn of(&self, path: &Path) -> Option<PathBuf> {
        Some(self.twins.join(path.strip_prefix(&self.timed).ok()?))
    }

    /// Moves the path in `PATH` or `KEY=PATH`.
    fn moved(&self, value: &str) -> String {
        let whole = self
            .of(Path::new(value))
            .map(|path| path.display().to_string());
        let keyed = || {
            let (key, path) = value.split_once('=')?;
            Some(format!("{key}={}", self.of(Path::new(path))?.display()))
        };
        whole.or_else(keyed).unwrap_or_else(|| value.to_owned())
    }

    /// The call that makes the twin of what `timed` makes. It keeps `-C metadata`, so symbols keep
    /// their names.
    pub fn invocation(&self, timed: &Invocation) -> Invocation {
        let mut twin = timed.clone();
        twin.rewrite("--out-dir", |folder| Some(self.moved(folder)));
        twin.rewrite("--extern", |library| Some(self.moved(library)));
        // Build scripts run once, so their native libraries and linker scripts are shared.
        twin.rewrite("-L", |path| {
            Some(if path.starts_with("dependency=") {
                self.moved(path)
            } else {
                path.into()
            })
        });
        twin.rewrite("-C", |option| match option {
            _ if option.starts_with("incremental=") => Some(self.moved(option)),
            _ if option.starts_with("link-arg=")
                && option.contains("--compress-debug-sections") =>
            {
                None
            }
            _ => Some(option.into()),
        });
        twin.rewrite("-Z", |option| {
            (!option.starts_with("debuginfo-compression")).then(|| option.into())
        });
        twin.rewrite("--cap-lints", |_| None);
        twin.arguments.extend(
            FLAGS
                .into_iter()
                .chain(["--cap-lints=allow", "--cfg=wcett_twin"])
                .map(String::from),
        );
        // Unstable flags need the compiler to act as a nightly, which names symbols otherwise.
        if timed.has_legacy_mangling && timed.codegen_option("symbol-mangling-version").is_none() {
            twin.arguments.extend(
                ["-Zunstable-options", "-Csymbol-mangling-version=legacy"].map(String::from),
            );
        }
        twin.variables.push(("RUSTC_BOOTSTRAP".into(), "1".into()));
        twin.variables
            .push(("WCETT_TWIN".into(), timed.opt_level().into()));
        twin
    }

    /// The twin of a file that rustc wrote.
    pub fn find(&self, output: &Path) -> TwinOutcome<PathBuf> {
        let twin = self
            .of(output)
            .ok_or("it was built outside the target folder")?;
        if twin.is_file() {
            return Ok(twin);
        }
        Err(std::fs::read_to_string(failure_file(&twin))
            .unwrap_or_else(|_| format!("{} is missing", twin.display())))
    }
}

/// Holds the reason why `output` is missing.
fn failure_file(output: &Path) -> PathBuf {
    let mut name = output.as_os_str().to_owned();
    name.push(".failed");
    name.into()
}

/// Whether rustc says here that dependents can start, which cargo lets them do before the code is
/// generated.
fn announces_metadata(line: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(line)
        .is_ok_and(|message| message["emit"] == "metadata")
}

/// The line of rustc's or the linker's output that best says what went wrong.
pub fn first_error(output: &str) -> Option<&str> {
    let errors = || {
        output
            .lines()
            .filter_map(|line| Some(line.split_once("error: ")?.1))
    };
    errors()
        .find(|error| !error.starts_with("linking with"))
        .or(errors().next())
}

/// Runs the twin's compiler. `has_metadata` is dropped as soon as its dependents can start, or
/// never will.
fn follow(mut command: Command, has_metadata: mpsc::Sender<()>) -> TwinOutcome<()> {
    let mut has_metadata = Some(has_metadata);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .map_err(|error| format!("cannot start rustc: {error}"))?;
    let mut errors = String::new();
    for line in child.stderr.take().into_iter().flat_map(lines) {
        if announces_metadata(&line) {
            drop(has_metadata.take());
        }
        let message: serde_json::Value = serde_json::from_slice(&line).unwrap_or_default();
        if message["level"] == "error" {
            let notes = message["children"].as_array().into_iter().flatten();
            let texts = [&message]
                .into_iter()
                .chain(notes)
                .filter_map(|part| part["message"].as_str());
            errors += &format!("error: {}\n", texts.collect::<Vec<_>>().join("\n"));
        }
    }
    match child.wait() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(first_error(&errors)
            .map_or_else(|| format!("rustc ended with {status}"), str::to_owned)),
        Err(error) => Err(format!("cannot wait for rustc: {error}")),
    }
}

fn lines(stream: impl std::io::Read) -> impl Iterator<Item = Vec<u8>> {
    BufReader::new(stream).split(b'\n').map_while(Result::ok)
}

/// Makes the twin, or leaves the reason in its place. Either way nothing older is left.
fn make(twin: &Invocation, command: Command, has_metadata: mpsc::Sender<()>) {
    let outputs =
        [None, Some("rlib"), Some("rmeta"), Some("a")].map(|extension| twin.output(extension));
    let clear = || {
        outputs
            .iter()
            .flatten()
            .for_each(|output| _ = std::fs::remove_file(output))
    };
    clear();
    // If this fails then so does rustc, and says why.
    twin.values("--out-dir")
        .for_each(|folder| _ = std::fs::create_dir_all(folder));
    let mut dependencies = twin
        .values("--extern")
        .filter_map(|library| library.split_once('='));
    let inherited_failure = dependencies.find_map(|(_, path)| {
        let is_missing = !Path::new(path).is_file();
        is_missing
            .then(|| std::fs::read_to_string(failure_file(Path::new(path))).ok())
            .flatten()
    });
    if let Err(reason) = inherited_failure.map_or_else(|| follow(command, has_metadata), Err) {
        clear();
        for output in outputs.iter().flatten() {
            // Without the reason the twin is still seen to be missing.
            let _ = files::write_atomically(&failure_file(output), reason.as_bytes());
        }
    }
}

/// Runs both compilers at once. Cargo gets the messages and the status of the timed one alone.
pub fn compile_both(
    mut timed: Command,
    twin: &Invocation,
    twins_command: Command,
) -> std::io::Result<ExitStatus> {
    let mut child = timed.stderr(Stdio::piped()).spawn()?;
    let (has_metadata, twins_metadata) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| make(twin, twins_command, has_metadata));
        for mut line in child.stderr.take().into_iter().flat_map(lines) {
            if announces_metadata(&line) {
                // Nothing is ever sent: this returns when the sender is dropped.
                let _ = twins_metadata.recv();
            }
            line.push(b'\n');
            std::io::stderr().write_all(&line)?;
        }
        child.wait()
    })
}
