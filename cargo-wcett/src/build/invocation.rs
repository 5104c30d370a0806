//! One call of rustc: reading its flags, changing them, and keeping a record of it.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::system::files;

/// The variable that asks the macros for harnesses. Its value tells this crate's from those of
/// others.
pub(super) const HARNESS: &str = "WCETT_HARNESS";
const RECORD_EXTENSION: &str = "wcett";

/// One call of rustc, kept so that the crate can be linked alike, and compiled again for its MIR.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Invocation {
    /// The user's RUSTC_WRAPPER.
    pub wrapper: Option<PathBuf>,
    pub rustc: PathBuf,
    pub arguments: Vec<String>,
    pub directory: PathBuf,
    /// What cargo and build scripts added to the environment. The user's own variables may be
    /// secret.
    pub variables: Vec<(String, String)>,
    /// This compiler gives symbols Rust's older names, unless a flag says otherwise.
    pub has_legacy_mangling: bool,
}

/// The value in `-Cx` or `--flag=x`. It is empty if the value is the next argument.
fn joined_value<'a>(argument: &'a str, flag: &str) -> Option<&'a str> {
    match argument.strip_prefix(flag)? {
        "" => Some(""),
        joined if flag.starts_with("--") => joined.strip_prefix('='),
        joined => Some(joined),
    }
}

pub(super) fn wrapped(wrapper: Option<&Path>, rustc: &Path) -> Command {
    let mut command = Command::new(wrapper.unwrap_or(rustc));
    command.args(wrapper.map(|_| rustc));
    command
}

impl Invocation {
    pub fn makes_static_library(&self) -> bool {
        self.values("--crate-type").any(|kind| kind == "staticlib")
    }

    /// The same call again.
    pub fn command(&self) -> Command {
        let mut command = wrapped(self.wrapper.as_deref(), &self.rustc);
        command
            .args(&self.arguments)
            .envs(self.variables.iter().cloned())
            .current_dir(&self.directory);
        command
    }

    /// Whether `symbol` is the harness of a function in this very crate.
    pub fn owns_harness(&self, symbol: &str) -> bool {
        let unit = self
            .variables
            .iter()
            .find(|(name, _)| name == HARNESS)
            .map(|(_, unit)| unit);
        symbol
            .strip_prefix(crate::program::image::ENTRY_PREFIX)
            .zip(unit)
            .is_some_and(|(rest, unit)| rest.starts_with(unit))
    }

    /// Makes it write no file but those that `--emit` names next, and speak to people.
    pub fn detach(&mut self) {
        for flag in ["--out-dir", "--emit", "--error-format", "--json"] {
            self.rewrite(flag, |_| None);
        }
    }

    /// The values of a flag, whether written `-C x`, `-Cx` or `--flag=x`.
    pub fn values<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        self.arguments
            .iter()
            .enumerate()
            .filter_map(
                move |(index, argument)| match joined_value(argument, flag)? {
                    "" => self.arguments.get(index + 1).map(String::as_str),
                    joined => Some(joined),
                },
            )
    }

    /// Gives each use of a flag the value that `change` makes of its own, or drops it for `None`.
    pub fn rewrite(&mut self, flag: &str, change: impl Fn(&str) -> Option<String>) {
        let mut old = std::mem::take(&mut self.arguments).into_iter();
        while let Some(argument) = old.next() {
            let value = match joined_value(&argument, flag) {
                Some("") => old.next().unwrap_or_default(),
                Some(joined) => joined.to_owned(),
                None => {
                    self.arguments.push(argument);
                    continue;
                }
            };
            if let Some(value) = change(&value) {
                self.arguments.extend([flag.to_owned(), value]);
            }
        }
    }

    pub fn codegen_option(&self, name: &str) -> Option<&str> {
        self.values("-C")
            .filter_map(|option| option.strip_prefix(name)?.strip_prefix('='))
            .last()
    }

    /// `-O` and `-C opt-level` say the same thing, and the last one counts.
    pub(super) fn opt_level(&self) -> &str {
        let mut levels = self
            .arguments
            .iter()
            .filter_map(|argument| match argument.as_str() {
                "-O" => Some("3"),
                other => other.trim_start_matches("-C").strip_prefix("opt-level="),
            });
        levels.next_back().unwrap_or("0")
    }

    /// What the names of its outputs are made from.
    pub(super) fn stem(&self) -> Option<String> {
        let name = self.values("--crate-name").next()?;
        Some(format!(
            "{name}{}",
            self.codegen_option("extra-filename").unwrap_or_default()
        ))
    }

    /// Where it writes the library with this extension, or the executable for `None`.
    pub(super) fn output(&self, extension: Option<&str>) -> Option<PathBuf> {
        let stem = self.stem()?;
        let name = extension.map_or(stem.clone(), |extension| format!("lib{stem}.{extension}"));
        Some(Path::new(self.values("--out-dir").next()?).join(name))
    }

    /// The record of the call that produced `artifact`, and the name under which it did. Cargo
    /// links that to another.
    pub(super) fn find(
        target_folder: &Path,
        crate_name: &str,
        artifact: &Path,
    ) -> Option<(Self, PathBuf)> {
        let may_be_record = |path: &PathBuf| {
            path.file_name()
                .is_some_and(|name| name.to_string_lossy().starts_with(crate_name))
        };
        let extension = artifact
            .extension()
            .and_then(|extension| extension.to_str());
        files::entries(&Self::folder(target_folder))
            .into_iter()
            .filter(may_be_record)
            .find_map(|path| {
                let record: Self = serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
                let output = record.output(extension)?;
                (files::stamp(&output) == files::stamp(artifact)).then_some((record, output))
            })
    }

    fn folder(target_folder: &Path) -> PathBuf {
        target_folder.join("invocations")
    }

    pub(super) fn save(&self, target_folder: &Path) -> crate::error::Result<()> {
        let unit = files::digest(self.values("--out-dir").collect::<String>());
        let name = format!(
            "{}-{unit}.{RECORD_EXTENSION}",
            self.stem().unwrap_or_default()
        );
        files::write_atomically(
            &Self::folder(target_folder).join(name),
            serde_json::json!(self).to_string().as_bytes(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::Invocation;

    fn call(line: &str) -> Invocation {
        Invocation {
            arguments: line.split(' ').map(String::from).collect(),
            ..Invocation::default()
        }
    }

    #[test]
    fn a_flag_is_rewritten_however_it_is_spelt() {
        let mut invocation =
            call("--cap-lints warn --cap-lints=deny --cap-lints-other -La -L b lib.rs");
        invocation.rewrite("--cap-lints", |_| None);
        invocation.rewrite("-L", |path| Some(path.to_uppercase()));
        assert_eq!(
            invocation.arguments.join(" "),
            "--cap-lints-other -L A -L B lib.rs"
        );
    }

    #[test]
    fn the_last_opt_level_counts() {
        assert_eq!(call("lib.rs").opt_level(), "0");
        assert_eq!(call("-C opt-level=3 -Copt-level=z").opt_level(), "z");
        assert_eq!(call("-C opt-level=s -O").opt_level(), "3");
    }
}
