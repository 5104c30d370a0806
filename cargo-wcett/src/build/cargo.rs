//! Runs cargo by a plan, without ever writing the user's lock file.

use std::path::{Path, PathBuf};
use std::process::Command;

use cargo_metadata::diagnostic::DiagnosticLevel;
use cargo_metadata::{CompilerMessage, Message};
use tempfile::TempDir;

use super::wrapper::Instructions;
use super::{Plan, stable};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::{CORES, Core, Platform};
use crate::system::files;
use crate::system::process::{self, Output};
use crate::system::shell::Shell;

fn messages(stdout: &str) -> impl Iterator<Item = Message> {
    Message::parse_stream(stdout.as_bytes()).flatten()
}

pub fn artifacts(stdout: &str) -> impl Iterator<Item = cargo_metadata::Artifact> {
    messages(stdout).filter_map(|message| {
        if let Message::CompilerArtifact(artifact) = message {
            Some(artifact)
        } else {
            None
        }
    })
}

pub fn errors(stdout: &str) -> impl Iterator<Item = CompilerMessage> {
    messages(stdout)
        .filter_map(|message| {
            if let Message::CompilerMessage(message) = message {
                Some(message)
            } else {
                None
            }
        })
        .filter(|message| message.message.level == DiagnosticLevel::Error)
}

/// A cargo command with the plan's compiler, configuration and features. Only a `timed_folder` gets
/// harnesses.
pub fn command(plan: &Plan, subcommand: &str, timed_folder: Option<&Path>) -> Result<Command> {
    let Plan {
        call, toolchain, ..
    } = plan;
    let instructions = Instructions {
        target: plan.target.into(),
        sysroot: toolchain.sysroot.clone(),
        linker: toolchain.linker.clone(),
        next: call.config.rustc_wrapper(),
        has_legacy_mangling: plan.has_legacy_mangling,
        timed_folder: timed_folder.map(Path::to_owned),
        inherited: std::env::vars_os()
            .filter_map(|(name, _)| name.into_string().ok())
            .collect(),
    };
    let mut command = Command::new(&toolchain.workspace_cargo.0);
    instructions
        .install(&mut command)
        .map_err(Error::io("find", "this program"))?;
    command
        .env("RUSTC", &toolchain.rustc)
        .env_remove("CARGO")
        .current_dir(&call.directory);
    command
        .arg(subcommand)
        .args(call.options.context_flags())
        .args(call.options.feature_flags());
    if let Some(folder) = timed_folder {
        command
            .env("CARGO_TARGET_DIR", folder)
            .env("CARGO_BUILD_BUILD_DIR", folder);
        // Harnesses must stay out of the user's own build folder, even if a flag names that.
        if !call.options.config.is_empty() {
            let folder = toml::Value::from(folder.display().to_string());
            command
                .arg("--config")
                .arg(format!("build.build-dir={folder}"));
        }
    } else {
        command.env("CARGO_TARGET_DIR", &plan.workspace.target_directory);
    }
    // Linkers such as flip-link look for rust-lld by name.
    let path = super::toolchain::search_path()
        .into_iter()
        .chain(toolchain.linker.parent().map(Path::to_owned));
    command.envs(std::env::join_paths(path).map(|path| ("PATH", path)));
    Ok(command)
}

/// Runs a command with the user's lock file, or with a copy if that is missing or out of date.
pub fn run(
    plan: &Plan,
    command: impl Fn() -> Result<Command>,
    mut on_line: impl FnMut(&str),
) -> Result<Output> {
    let users_lock = plan.workspace.root.join("Cargo.lock");
    let is_locked = plan.call.options.is_locked();
    if is_locked || users_lock.is_file() {
        let attempt = process::capture(command()?.arg("--locked"), &mut on_line)?;
        let is_out_of_date = !attempt.success && attempt.stderr.contains("--locked");
        if is_locked || !is_out_of_date {
            return Ok(attempt);
        }
    }
    let copy = copy_lock(&users_lock, &plan.workspace)?;
    let mut command = command()?;
    let _configuration = use_lock(&mut command, plan, &copy)?;
    process::capture(&mut command, on_line)
}

/// A lock file of the tool's own, which starts afresh from the user's whenever that changes.
fn copy_lock(users_lock: &Path, workspace: &super::Workspace) -> Result<PathBuf> {
    let contents = std::fs::read(users_lock).unwrap_or_default();
    let name = files::digest([workspace.root.as_os_str().as_encoded_bytes(), &contents].concat());
    let copy = workspace
        .folder()
        .join("locks")
        .join(name)
        .join("Cargo.lock");
    if !copy.is_file() {
        files::write_atomically(
            &copy,
            if contents.is_empty() {
                b"version = 4\n"
            } else {
                &contents
            },
        )?;
    }
    Ok(copy)
}

/// Cargo has had three ways to name a lock file, the first two unstable. The result must be kept
/// for as long as the command runs.
fn use_lock(command: &mut Command, plan: &Plan, lock: &Path) -> Result<Option<TempDir>> {
    const VARIABLE: &str = "CARGO_RESOLVER_LOCKFILE_PATH";
    match plan.toolchain.workspace_cargo.1 {
        ..=93 => command
            .args(["-Zunstable-options", "--lockfile-path"])
            .arg(lock),
        94..=96 => command.arg("-Zlockfile-path").env(VARIABLE, lock),
        _ => {
            command.env(VARIABLE, lock);
            return Ok(None);
        }
    };
    command.env("RUSTC_BOOTSTRAP", "1");
    let is_made_nightly = std::env::var_os("RUSTC_BOOTSTRAP").is_some_and(|value| value == "1");
    if is_made_nightly || plan.toolchain.version.contains("-nightly") {
        return Ok(None);
    }
    stable::hide_unstable(command, &plan.call)
}

/// Shows cargo's errors, unless they come down to a crate that needs `std`.
pub fn failure(output: &Output, platform: &Platform, shell: &Shell) -> Error {
    let errors: Vec<CompilerMessage> = errors(&output.stdout).collect();
    let target = platform.target;
    if let Some(first) = errors
        .iter()
        .find(|error| error.message.message.contains("can't find crate for `std`"))
    {
        let name = &first.target.name;
        let source = first.target.src_path.as_std_path();
        let help = if first.package_id.repr.starts_with("path+") {
            format!(
                "put `#![no_std]` at the top of {}; `#![cfg_attr(not(test), no_std)]` keeps std \
                 for unit tests",
                source.display()
            )
        } else {
            format!(
                "depend on `{name}` with `default-features = false`; `cargo tree -e features -i \
                 {name}` shows what turns its `std` on"
            )
        };
        return Error::new(
            Code::NeedsStd,
            format!("the crate `{name}` needs `std`, which {target} does not have"),
        )
        .help(help);
    }
    let rendered: String = errors
        .iter()
        .filter_map(|error| error.message.rendered.as_deref())
        .collect();
    let is_status = |line: &&str| {
        [
            "Compiling",
            "Downloading",
            "Downloaded",
            "Updating",
            "Locking",
            "Adding",
            "Blocking",
        ]
        .iter()
        .any(|word| line.trim_start().starts_with(word))
    };
    shell.print(
        &[
            rendered.clone(),
            output
                .stderr
                .lines()
                .filter(|line| !is_status(line))
                .collect::<Vec<_>>()
                .join("\n"),
        ]
        .concat(),
    );
    let error = Error::new(Code::BuildFailed, format!("the build for {target} failed"));
    let is_binary = |error: &&CompilerMessage| error.target.is_bin() || error.target.is_example();
    if let Some(first) = errors
        .first()
        .filter(|_| errors.iter().all(|error| is_binary(&error)))
        && !rendered.contains("Atomic")
    {
        let name = &first.target.name;
        let message = format!("the build for {target} failed, in the binary `{name}`");
        return Error::new(Code::BuildFailed, message).help(
            "correct the errors above; to check another binary meanwhile, name it with `--bin`",
        );
    }
    if rendered.contains("Atomic") && !platform.core.architecture.features().has_atomic_updates {
        let family = platform.core.family;
        let has_more = |core: &&&Core| core.architecture.features().has_atomic_updates;
        let others = CORES.iter().filter(has_more);
        let nearest = others.max_by_key(|core| (core.family == family, core.name == "cortex-m4"));
        error.help(format!(
            "atomics on this core can only be loaded and stored; for more, choose another, such \
             as `--platform {}`",
            nearest.expect("some core has them").name
        ))
    } else {
        error.help("correct the errors above")
    }
}
