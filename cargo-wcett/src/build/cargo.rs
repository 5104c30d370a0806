//! Runs `cargo build` for the platform's target, without ever writing the user's lock file.

use std::path::{Path, PathBuf};
use std::process::Command;

use cargo_metadata::diagnostic::DiagnosticLevel;
use cargo_metadata::{Message, Package, Target, TargetKind};

use super::twin::Shadow;
use super::wrapper::Instructions;
use super::{Artifact, Invocation, Toolchain, Workspace};
use crate::error::{Code, Error, Result};
use crate::isa::InstructionSet;
use crate::platform::Platform;
use crate::system::shell::Shell;
use crate::system::{files, process};

pub struct Built {
    pub artifacts: Vec<Artifact>,
    /// Every library built for the target, dependencies included.
    pub libraries: Vec<PathBuf>,
    /// The twins of those that have one.
    pub twin_libraries: Vec<PathBuf>,
}

fn messages(stdout: &str) -> impl Iterator<Item = Message> {
    Message::parse_stream(stdout.as_bytes()).flatten()
}

pub fn artifacts(stdout: &str) -> impl Iterator<Item = cargo_metadata::Artifact> {
    messages(stdout)
        .filter_map(|message| if let Message::CompilerArtifact(artifact) = message { Some(artifact) } else { None })
}

fn is_library(target: &Target) -> bool {
    target.kind.iter().any(|kind| matches!(kind, TargetKind::Lib | TargetKind::RLib | TargetKind::StaticLib))
}

/// Binaries beside a library may be tools for the host. Firmware says `no_main`.
fn is_firmware(package: &Package, target: &Target) -> bool {
    let says_no_main = || std::fs::read_to_string(&target.src_path).is_ok_and(|source| source.contains("no_main"));
    target.is_bin() && (!package.targets.iter().any(is_library) || says_no_main())
}

pub fn build(
    workspace: &Workspace,
    toolchain: &Toolchain,
    platform: &Platform,
    profile: &str,
    folder: &Path,
    shell: &Shell,
) -> Result<Built> {
    let target = platform.core.target;
    let inherited = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).collect();
    let instructions = Instructions {
        target: target.into(),
        sysroot: toolchain.sysroot.clone(),
        linker: toolchain.linker.clone(),
        folder: folder.to_owned(),
        inherited,
    };
    let run = |lock: &dyn Fn(&mut Command)| {
        let mut command = toolchain.drive(&toolchain.workspace_cargo.0);
        instructions.install(&mut command).map_err(Error::io("find", "this program"))?;
        command.arg("build").args(["--target", target, "--profile", profile]).arg("--target-dir").arg(folder);
        command
            .env("CARGO_BUILD_BUILD_DIR", folder)
            .current_dir(&workspace.directory)
            .args(workspace.options.feature_flags());
        command.args(selection(workspace)).args(["--color", "never", "--message-format"]);
        command.arg(if shell.color { "json-diagnostic-rendered-ansi" } else { "json" });
        // Linkers such as flip-link look for rust-lld by name.
        let path = std::env::var_os("PATH").unwrap_or_default();
        command.envs(
            std::env::join_paths(std::env::split_paths(&path).chain(toolchain.linker.parent().map(Path::to_owned)))
                .map(|path| ("PATH", path)),
        );
        lock(&mut command);
        process::capture(&mut command, |line| {
            shell.progress(line.trim());
            shell.detail(line);
        })
    };
    let (users_lock, mut output) = (workspace.root.join("Cargo.lock"), None);
    if workspace.options.locked || users_lock.is_file() {
        let attempt = run(&|command| _ = command.arg("--locked"))?;
        output =
            (workspace.options.locked || attempt.success || !attempt.stderr.contains("--locked")).then_some(attempt);
    }
    let output = match output {
        Some(output) => output,
        None => {
            let copy = copy_lock(&users_lock, folder)?;
            run(&|command| use_lock(command, toolchain, &copy))?
        }
    };
    if !output.success {
        return Err(failure(&output, platform, shell));
    }
    collect(workspace, &output.stdout, folder, target)
}

fn selection(workspace: &Workspace) -> Vec<String> {
    let mut flags: Vec<String> = Vec::new();
    let mut all_binaries = true;
    for package in &workspace.packages {
        flags.extend(["--package".into(), package.id.repr.clone()]);
        all_binaries &= package.targets.iter().all(|target| !target.is_bin() || is_firmware(package, target));
    }
    // With no target flags cargo builds every library and binary, and skips binaries that lack their features.
    if !all_binaries {
        flags.push("--lib".into());
        for package in &workspace.packages {
            let firmware = package.targets.iter().filter(|target| is_firmware(package, target));
            flags.extend(firmware.flat_map(|target| ["--bin".into(), target.name.clone()]));
        }
    }
    flags
}

/// A lock file of the tool's own, which starts afresh from the user's whenever that changes.
fn copy_lock(users_lock: &Path, folder: &Path) -> Result<PathBuf> {
    let contents = std::fs::read(users_lock).unwrap_or_default();
    let copy = folder.join("locks").join(files::digest(&contents)).join("Cargo.lock");
    if !copy.is_file() {
        files::write_atomically(&copy, if contents.is_empty() { b"version = 4\n" } else { &contents })?;
    }
    Ok(copy)
}

/// Cargo has had three ways to name a lock file, the first two unstable.
fn use_lock(command: &mut Command, toolchain: &Toolchain, lock: &Path) {
    match toolchain.workspace_cargo.1 {
        ..=93 => command.env("RUSTC_BOOTSTRAP", "1").args(["-Zunstable-options", "--lockfile-path"]).arg(lock),
        94..=96 => command.env("RUSTC_BOOTSTRAP", "1").arg("-Zlockfile-path").env("CARGO_RESOLVER_LOCKFILE_PATH", lock),
        _ => command.env("CARGO_RESOLVER_LOCKFILE_PATH", lock),
    };
}

fn collect(workspace: &Workspace, stdout: &str, folder: &Path, target: &str) -> Result<Built> {
    let mut built = Built { artifacts: Vec::new(), libraries: Vec::new(), twin_libraries: Vec::new() };
    let shadow = Shadow::new(folder, target);
    for artifact in artifacts(stdout) {
        let with_extension =
            |extension: &str| artifact.filenames.iter().find(|file| file.extension() == Some(extension));
        let product = artifact.executable.as_ref().or(with_extension("rlib")).or(with_extension("a"));
        let Some(path) = product.map(PathBuf::from).filter(|path| path.starts_with(folder.join(target))) else {
            continue;
        };
        let crate_name = artifact.target.name.replace('-', "_");
        let record = std::cell::LazyCell::new(|| Invocation::find(folder, &crate_name, &path));
        let twin = shadow.find(&path).or_else(|missing| shadow.find(&record.as_ref().ok_or(missing)?.1));
        if artifact.executable.is_none() {
            built.libraries.push(path.clone());
            built.twin_libraries.extend(twin.clone());
        }
        let Some(package) = workspace.packages.iter().find(|package| package.id == artifact.package_id) else {
            continue;
        };
        // Without its flags a library would be linked otherwise than it was compiled.
        let Some((invocation, _)) = (*record).clone() else {
            let message = format!("there is no record of how {} was compiled", path.display());
            return Err(Error::new(Code::BuildFailed, message).help(format!("delete {}", folder.display())));
        };
        built.artifacts.push(Artifact {
            package: package.name.to_string(),
            crate_name,
            is_firmware: artifact.executable.is_some(),
            path,
            twin,
            invocation,
        });
    }
    built.libraries.sort();
    built.twin_libraries.sort();
    Ok(built)
}

fn failure(output: &process::Output, platform: &Platform, shell: &Shell) -> Error {
    let errors: Vec<_> = messages(&output.stdout)
        .filter_map(|message| if let Message::CompilerMessage(message) = message { Some(message) } else { None })
        .filter(|message| message.message.level == DiagnosticLevel::Error)
        .collect();
    let target = platform.core.target;
    if let Some(first) = errors.iter().find(|error| error.message.message.contains("can't find crate for `std`")) {
        let (name, source) = (&first.target.name, first.target.src_path.as_std_path());
        let help = if first.package_id.repr.starts_with("path+") {
            format!(
                "put `#![no_std]` at the top of {}; `#![cfg_attr(not(test), no_std)]` keeps std for unit tests",
                source.display()
            )
        } else {
            format!(
                "depend on `{name}` with `default-features = false`; `cargo tree -e features -i {name}` shows what turns its `std` on"
            )
        };
        return Error::new(Code::NeedsStd, format!("the crate `{name}` needs `std`, which {target} does not have"))
            .help(help);
    }
    let rendered: String = errors.iter().filter_map(|error| error.message.rendered.as_deref()).collect();
    let is_status = |line: &&str| {
        ["Compiling", "Downloading", "Downloaded", "Updating", "Locking", "Adding", "Blocking"]
            .iter()
            .any(|word| line.trim_start().starts_with(word))
    };
    shell.print(
        &[rendered.clone(), output.stderr.lines().filter(|line| !is_status(line)).collect::<Vec<_>>().join("\n")]
            .concat(),
    );
    let error = Error::new(Code::BuildFailed, format!("the build for {target} failed"));
    if rendered.contains("Atomic") && platform.core.set <= InstructionSet::Armv6m {
        error.help("atomics on this core can only be loaded and stored; for more, choose another, such as `--platform cortex-m4`")
    } else {
        error.help("correct the errors above")
    }
}
