//! Hides `[unstable]` from a stable cargo that is made to act as a nightly.
//!
//! Older cargos use a lock file of the tool's own only as nightlies. They would then obey the
//! `[unstable]` table too, which the user's own build ignores. No flag undoes that table, so cargo
//! runs in a folder that has a copy of the configuration without it.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use toml::{Table, Value};

use super::Call;
use super::config::{self, Config};
use crate::error::{Code, Error, Result};
use crate::system::files;

const TABLE: &str = "unstable";

/// The keys whose paths start from the file that holds them. `*` is any name, or any item of a
/// list.
const PATHS: [&str; 7] = [
    "build.build-dir",
    "build.dep-info-basedir",
    "http.cainfo",
    "patch.*.*.path",
    "paths.*",
    "source.*.directory",
    "source.*.local-registry",
];
/// The same for programs, where a bare name is looked up in PATH.
const PROGRAMS: [&str; 2] = ["build.rustc-workspace-wrapper", "target.*.linker"];

/// The result must be kept for as long as `cargo` runs.
pub fn hide_unstable(cargo: &mut Command, call: &Call) -> Result<Option<TempDir>> {
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"CARGO_UNSTABLE_") {
            cargo.env_remove(name);
        }
    }
    if call.config.values(&[TABLE]).is_empty() {
        return Ok(None);
    }
    let top = tempfile::tempdir().map_err(Error::io("make a folder in", std::env::temp_dir()))?;
    let wanted = config::files_for(&call.directory);
    // Cargo reads these wherever it runs, and its flags too.
    let everywhere = config::files_for(top.path());
    let unmoved = Config::load(top.path(), &call.options.config)?;
    let has_path_in_flag = |flag: &String| {
        flag.parse()
            .is_ok_and(|table: Table| anchored(&table, &call.directory) != table)
    };
    let can_hide = unmoved.values(&[TABLE]).is_empty()
        && everywhere.iter().all(|file| wanted.contains(file))
        && !call.options.config.iter().any(has_path_in_flag);
    if !can_hide {
        let message = "Cargo.lock is missing or out of date, and cargo cannot build with a copy \
             of it without obeying `[unstable]`";
        return Err(Error::new(Code::BadSetting, message)
            .help("run `cargo fetch`, which writes Cargo.lock"));
    }

    // The deeper a folder, the stronger its file.
    let mut folder = top.path().to_owned();
    for file in wanted
        .iter()
        .rev()
        .filter(|file| !everywhere.contains(file))
    {
        for layer in config::layers_of(file)?.into_iter().rev() {
            let mut table = anchored(&layer.table, &layer.base);
            table.remove(TABLE);
            table.remove("include");
            folder.push("in");
            files::write_atomically(
                &folder.join(".cargo/config.toml"),
                table.to_string().as_bytes(),
            )?;
        }
    }
    if call.options.manifest_path.is_none() {
        cargo
            .arg("--manifest-path")
            .args(nearest_manifest(&call.directory));
    }
    cargo.current_dir(folder);
    Ok(Some(top))
}

fn nearest_manifest(directory: &Path) -> Option<PathBuf> {
    directory
        .ancestors()
        .map(|folder| folder.join("Cargo.toml"))
        .find(|manifest| manifest.is_file())
}

/// With its relative paths starting from `base`, wherever it is put.
fn anchored(table: &Table, base: &Path) -> Table {
    let anchor = |value: &mut Value| {
        // A build folder may start with a variable, such as `{workspace-root}`.
        if let Some(path) = value.as_str().filter(|path| !path.starts_with('{')) {
            *value = base.join(path).display().to_string().into();
        }
    };
    let mut whole = Value::Table(table.clone());
    for key in PATHS {
        each_value(&mut whole, key, &anchor);
    }
    for key in PROGRAMS {
        each_value(&mut whole, key, &|program| {
            if program.as_str().is_some_and(|name| name.contains('/')) {
                anchor(program);
            }
        });
    }
    each_value(&mut whole, "env.*", &|variable| {
        if variable.get("relative").and_then(Value::as_bool) == Some(true) {
            each_value(variable, "value", &anchor);
        }
    });
    let Value::Table(table) = whole else {
        unreachable!("only strings are replaced")
    };
    table
}

fn each_value(value: &mut Value, key: &str, change: &dyn Fn(&mut Value)) {
    if key.is_empty() {
        return change(value);
    }
    let (first, rest) = key.split_once('.').unwrap_or((key, ""));
    let inner: Vec<&mut Value> = match value {
        Value::Table(table) if first == "*" => table.iter_mut().map(|(_, inner)| inner).collect(),
        Value::Table(table) => table.get_mut(first).into_iter().collect(),
        Value::Array(items) if first == "*" => items.iter_mut().collect(),
        _ => Vec::new(),
    };
    for value in inner {
        each_value(value, rest, change);
    }
}
