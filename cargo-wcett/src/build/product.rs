//! The build that ships: the plan's, with no harness, in the user's own target folder.
//!
//! What ships has no relocations, and may have no symbols or not be linked at all. So its code is
//! read from a stand-in: firmware is built once more and shown to load the very same bytes, and a
//! library is linked.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::invocation::HARNESS;
use super::link::{self, Library, Linker};
use super::selection::Selection;
use super::timed::{self, Built, Units};
use super::{Artifact, Invocation, Plan, Program, cargo, program, read, twin};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::system::files;
use crate::system::process::{self, Output};
use crate::system::shell::Shell;

pub struct Products<'a> {
    plan: &'a Plan,
    built: &'a Built,
    units: Units,
    /// By the name of their unit.
    paths: BTreeMap<String, PathBuf>,
    libraries: Vec<PathBuf>,
}

/// Runs `cargo build` with the plan's profile, and shows what it says.
fn build(plan: &Plan, finish: impl Fn(&mut Command), shell: &Shell) -> Result<Output> {
    let command = || {
        let mut command = cargo::command(plan, "build", None)?;
        command.args([
            "--profile",
            &plan.profile,
            "--message-format=json-render-diagnostics",
        ]);
        command.args(["--color", if shell.color { "always" } else { "never" }]);
        finish(&mut command);
        Ok(command)
    };
    let output = cargo::run(plan, command, |line| shell.progress(line.trim()))?;
    if !output.stderr.is_empty() {
        shell.print(&output.stderr);
    }
    if output.success {
        return Ok(output);
    }
    Err(Error::new(
        Code::BuildFailed,
        "every deadline holds, but `cargo build` failed",
    )
    .help("see its messages above"))
}

/// The user's plain `cargo build`, where that is for the host. `extra` are flags that change no
/// code.
pub fn build_for_host(plan: &Plan, extra: &[String], shell: &Shell) -> Result<()> {
    let options = &plan.call.options;
    let finish = |command: &mut Command| {
        command
            .args(options.package_flags())
            .args(options.crate_flags())
            .args(extra);
        // The active compiler may be unable to build for the target, but it is the one for the
        // host.
        command.env(
            "RUSTC",
            plan.call.config.rustc().unwrap_or_else(|| "rustc".into()),
        );
    };
    build(plan, finish, shell).map(drop)
}

impl<'a> Products<'a> {
    /// `extra` are flags that change no code.
    pub fn build(
        plan: &'a Plan,
        built: &'a Built,
        extra: &[String],
        shell: &Shell,
    ) -> Result<Self> {
        let has_dropped_members =
            built.selection.members.len() < Selection::widest(plan).members.len();
        if has_dropped_members {
            let message = format!(
                "every deadline holds, but not every selected member builds for {}",
                plan.target
            );
            return Err(Error::new(Code::BuildFailed, message)
                .help("select only those for the chip, with `-p`"));
        }
        let flags = built.selection.flags(plan);
        let output = build(
            plan,
            |command| {
                _ = command
                    .args(["--target", plan.target])
                    .args(&flags)
                    .args(extra)
            },
            shell,
        )?;
        let mut products = Self {
            plan,
            built,
            units: Units::new(),
            paths: BTreeMap::new(),
            libraries: Vec::new(),
        };
        let folders = [
            &*plan.workspace.target_directory,
            &*plan.workspace.build_directory,
        ];
        for artifact in cargo::artifacts(&output.stdout) {
            let Some(path) = timed::product(&artifact, &folders, plan.target) else {
                continue;
            };
            let unit = timed::unit(&artifact);
            products
                .libraries
                .extend(artifact.executable.is_none().then(|| path.clone()));
            products.paths.insert(unit.0.clone(), path);
            products.units.insert(unit);
        }
        products.libraries.sort();
        Ok(products)
    }

    pub fn path(&self, artifact: &Artifact) -> Option<&Path> {
        self.paths.get(&artifact.unit).map(PathBuf::as_path)
    }

    /// The code of what was made in place of `artifact`, or why that is not known to be the timed
    /// crate's. `wanted` are the functions that a library is linked for.
    pub fn program(
        &self,
        artifact: &Artifact,
        wanted: &BTreeSet<String>,
        platform: &Platform,
        shell: &Shell,
    ) -> Result<Result<Program, String>> {
        if let Some((unit, how)) = self.units.symmetric_difference(&self.built.units).next() {
            return Ok(Err(format!(
                "only one of the two builds has the {unit} with {how}"
            )));
        }
        let Some(path) = self.path(artifact) else {
            return Ok(Err(format!("cargo made no {}", artifact.unit)));
        };
        shell.progress(format!("comparing {}", path.display()));
        let folder = self.built.folder.join("shipped");
        let _lock = files::lock(&folder, || {
            shell.note("waiting for another run of cargo wcett")
        })?;
        let linker = Linker {
            plan: self.plan,
            platform,
        };
        let folder = linker.folder(&folder, artifact);
        let invocation = self.invocation(&artifact.invocation);
        let elf = if artifact.is_firmware {
            rebuild(path, invocation, &folder)?
        } else {
            let exported = link::exported(&read(path)?);
            // A private function is kept only through those that call it.
            let kept = if wanted.is_subset(&exported) {
                wanted
            } else {
                &exported
            };
            let library = Library {
                path,
                invocation: &invocation,
                dependencies: &self.libraries,
                kept,
                folder,
            };
            match linker.link(&library)? {
                Ok(image) => Ok(read(&image)?),
                Err(output) => Err(format!(
                    "it does not link: {}",
                    twin::first_error(&output).unwrap_or(&output)
                )),
            }
        };
        Ok(elf.and_then(|elf| Program::read(&elf, platform.core.architecture)))
    }

    /// The timed call, with no harness and with the user's own folder. Cargo names the files in
    /// both alike.
    fn invocation(&self, timed: &Invocation) -> Invocation {
        let from = self.built.folder.display().to_string();
        let to = self.plan.workspace.build_directory.display().to_string();
        let mut invocation = timed.clone();
        invocation.variables.retain(|(name, _)| name != HARNESS);
        let values = invocation.variables.iter_mut().map(|(_, value)| value);
        invocation
            .arguments
            .iter_mut()
            .chain(values)
            .for_each(|text| *text = text.replace(&from, &to));
        invocation
    }
}

/// Builds firmware again with symbols and relocations. That stands for it only if it loads the same
/// bytes.
fn rebuild(
    firmware: &Path,
    mut invocation: Invocation,
    folder: &Path,
) -> Result<Result<Vec<u8>, String>> {
    let shipped = read(firmware)?;
    let path = folder.join("image.elf");
    let stamp_file = folder.join("stamp");
    let stamp = format!("{} {:?}", files::digest(&shipped), files::stamp(firmware));
    let is_fresh =
        path.is_file() && std::fs::read_to_string(&stamp_file).is_ok_and(|old| old == stamp);
    if !is_fresh {
        files::write_atomically(&stamp_file, b"")?;
        invocation.detach();
        // An incremental build divides the crate otherwise, so this must stay one, in a folder of
        // its own.
        let incremental = format!("incremental={}", folder.join("incremental").display());
        invocation.rewrite("-C", |option| {
            Some(
                if option.starts_with("incremental=") {
                    &incremental
                } else {
                    option
                }
                .into(),
            )
        });
        let mut command = invocation.command();
        command
            .arg(format!("--emit=link={}", path.display()))
            .arg("--out-dir")
            .arg(folder);
        let output = process::capture(&mut command, |_| ())?;
        if !output.success {
            let error = twin::first_error(&output.stderr).unwrap_or(&output.stderr);
            return Ok(Err(format!(
                "it does not build again with its symbols: {error}"
            )));
        }
    }
    let stand_in = read(&path)?;
    if !program::load_alike(&stand_in, &shipped) {
        return Ok(Err(
            "building it again with its symbols gives other bytes, so its functions cannot \
                 be found"
                .into(),
        ));
    }
    files::write_atomically(&stamp_file, stamp.as_bytes())?;
    Ok(Ok(stand_in))
}
