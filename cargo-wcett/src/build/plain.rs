//! Compiles firmware once more without any harness, so that its handlers are those that ship.
//!
//! A harness is one more caller, which can change how the compiler fits code to the others. Only
//! the crates that have one, and those that use them, are compiled again.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::invocation::HARNESS;
use super::twin::{self, Shadow, TwinOutcome};
use super::{Artifact, Built, Elves, Invocation, Plan, joined, link, read};
use crate::error::{Code, Error, Result};
use crate::system::shell::Shell;
use crate::system::{files, process};

/// Finds the crates to compile again.
struct Affected<'a> {
    built: &'a Built,
    /// For each library that has been looked at, without its extension: whether it is among
    /// `calls`.
    known: BTreeMap<PathBuf, bool>,
    /// Each comes after those that it uses.
    calls: Vec<Invocation>,
}

fn libraries_of(call: &Invocation) -> Vec<PathBuf> {
    let paths = call
        .values("--extern")
        .filter_map(|library| library.split_once('='));
    paths
        .map(|(_, path)| Path::new(path).with_extension(""))
        .collect()
}

impl Affected<'_> {
    fn visit(&mut self, library: &Path) -> bool {
        if let Some(&known) = self.known.get(library) {
            return known;
        }
        let archive = library.with_extension("rlib");
        let stem = library.file_name().unwrap_or_default().to_string_lossy();
        let name = stem
            .strip_prefix("lib")
            .and_then(|rest| rest.split('-').next());
        let call = name.and_then(|name| Invocation::find(&self.built.folder, name, &archive));
        let is_affected = call.is_some_and(|(call, _)| {
            let uses_affected = self.visit_all(&call);
            let is_affected = uses_affected || link::harnesses_in_archive(&archive) > 0;
            self.calls.extend(is_affected.then_some(call));
            is_affected
        });
        self.known.insert(library.to_owned(), is_affected);
        is_affected
    }

    /// Whether any library that `call` uses is affected.
    fn visit_all(&mut self, call: &Invocation) -> bool {
        let affected = libraries_of(call)
            .into_iter()
            .filter(|library| self.visit(library));
        affected.count() > 0
    }
}

/// Runs `calls` with their outputs under `to` in place of `from`. Gives the last one's executable.
fn compile(calls: Vec<Invocation>, from: &Path, to: &Path) -> TwinOutcome<PathBuf> {
    let moved = |path: &str| {
        Some(
            to.join(Path::new(path).strip_prefix(from).ok()?)
                .display()
                .to_string(),
        )
    };
    let mut made: Vec<PathBuf> = Vec::new();
    let mut last = PathBuf::new();
    for mut call in calls {
        call.variables.retain(|(name, _)| name != HARNESS);
        let output = call.output(Some("rlib")).unwrap_or_default();
        call.rewrite("--out-dir", moved);
        call.rewrite("--extern", |library| {
            let own = library
                .split_once('=')
                .filter(|(_, path)| made.contains(&Path::new(path).with_extension("")));
            Some(
                own.and_then(|(name, path)| Some(format!("{name}={}", moved(path)?)))
                    .unwrap_or(library.into()),
            )
        });
        call.rewrite("-C", |option| {
            let folder = option.strip_prefix("incremental=").and_then(moved);
            Some(folder.map_or(option.into(), |folder| format!("incremental={folder}")))
        });
        let searched = call
            .values("-L")
            .filter_map(|path| moved(path.strip_prefix("dependency=")?));
        let searched: Vec<String> = searched.collect();
        for folder in searched
            .iter()
            .map(String::as_str)
            .chain(call.values("--out-dir"))
        {
            std::fs::create_dir_all(folder)
                .map_err(|error| format!("cannot make {folder}: {error}"))?;
        }
        call.arguments.extend(
            searched
                .iter()
                .map(|folder| format!("-Ldependency={folder}")),
        );
        call.rewrite("--error-format", |_| None);
        call.rewrite("--json", |_| None);
        let said =
            process::capture(&mut call.command(), |_| ()).map_err(|error| error.to_string())?;
        if !said.success {
            return Err(twin::first_error(&said.stderr)
                .unwrap_or(&said.stderr)
                .to_owned());
        }
        made.push(output.with_extension(""));
        last = call.output(None).unwrap_or_default();
    }
    Ok(last)
}

/// `firmware` as `cargo build` makes it, but with its symbols. `stamp` names the build with
/// harnesses.
pub fn without_harnesses(
    plan: &Plan,
    built: &Built,
    firmware: &Artifact,
    stamp: &str,
    shell: &Shell,
) -> Result<Elves> {
    let folder = built.folder.join("plain");
    let _lock = files::lock(&built.folder, || {
        shell.note("waiting for another run of cargo wcett")
    })?;
    let kept = |extension: &str| {
        folder
            .join(files::digest(&firmware.unit))
            .with_extension(extension)
    };
    let elves = |twin: TwinOutcome<Vec<u8>>| {
        Ok(Elves {
            harnesses: None,
            timed: read(&kept("elf"))?,
            twin,
        })
    };
    if std::fs::read_to_string(kept("stamp")).is_ok_and(|old| old == stamp) {
        return elves(Ok(read(&kept("twin"))?));
    }
    files::write_atomically(&kept("stamp"), b"")?;
    shell.progress(format!("building {} as it ships", firmware.crate_name));
    let mut affected = Affected {
        built,
        known: BTreeMap::new(),
        calls: Vec::new(),
    };
    if built
        .libraries
        .iter()
        .any(|library| link::harnesses_in_archive(library) > 0)
    {
        affected.visit_all(&firmware.invocation);
    }
    let calls = [affected.calls, vec![firmware.invocation.clone()]].concat();
    let shadow = Shadow::new(&built.folder, plan.target);
    let twins = calls.iter().map(|call| shadow.invocation(call)).collect();
    let (timed, twin) = std::thread::scope(|scope| {
        let twin = scope.spawn(|| compile(twins, &built.folder, &folder));
        (compile(calls, &built.folder, &folder), joined(twin))
    });
    let timed = timed.map_err(|why| {
        let message = format!(
            "`{}` does not build without its harnesses: {why}",
            firmware.crate_name
        );
        Error::new(Code::BuildFailed, message).help("see whether `cargo build` succeeds")
    })?;
    files::write_atomically(&kept("elf"), &read(&timed)?)?;
    let twin = super::read_twin(twin);
    if let Ok(twin) = &twin {
        files::write_atomically(&kept("twin"), twin)?;
        files::write_atomically(&kept("stamp"), stamp.as_bytes())?;
    }
    elves(twin)
}
