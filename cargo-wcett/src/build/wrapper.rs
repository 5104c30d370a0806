//! Cargo calls rustc through this program. It adds no flag that changes the user's code, but for
//! the target's own.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use super::invocation::{HARNESS, Invocation};
use super::twin::{self, Shadow};
use crate::system::{files, process};

const VARIABLE: &str = "WCETT_WRAPPER";

/// What the wrapper is told, through the environment.
#[derive(Serialize, Deserialize)]
pub struct Instructions {
    pub target: String,
    pub sysroot: Option<PathBuf>,
    pub linker: PathBuf,
    /// The user's own wrapper, which gets each call after this one.
    pub next: Option<PathBuf>,
    pub has_legacy_mangling: bool,
    /// Cargo's target folder, in a build that is to be timed. Any other gets no harness and no
    /// twin.
    pub timed_folder: Option<PathBuf>,
    /// The names of the variables that the tool was started with.
    pub inherited: Vec<String>,
}

/// Whether a codegen option makes the linker drop the symbols, or write over the map of the user's
/// own build.
fn spoils_link(option: &str) -> bool {
    let Some(argument) = option.strip_prefix("link-arg=") else {
        return false;
    };
    let argument = argument.trim_start_matches("-Wl,");
    ["-s", "--strip-all", "-S", "--strip-debug"].contains(&argument)
        || argument.trim_start_matches('-').starts_with("Map=")
}

/// Code is compared by its relocations. `None` for a linker whose flags are not known.
fn relocations_flag(linker: &str) -> Option<&'static str> {
    let name = Path::new(linker).file_name()?.to_str()?;
    if name.contains("lld") || name.contains("flip-link") || name.ends_with("ld") {
        return Some("-Clink-arg=--emit-relocs");
    }
    (name.contains("gcc") || name.contains("clang")).then_some("-Clink-arg=-Wl,--emit-relocs")
}

impl Instructions {
    pub fn install(&self, cargo: &mut Command) -> std::io::Result<()> {
        cargo
            .env("RUSTC_WRAPPER", std::env::current_exe()?)
            .env(VARIABLE, serde_json::to_string(self)?);
        Ok(())
    }

    fn is_inherited(&self, variable: &str) -> bool {
        self.inherited.iter().any(|inherited| inherited == variable)
    }

    /// Adds what any compilation for the target needs.
    fn add_target(&self, invocation: &mut Invocation) {
        invocation.arguments.extend(
            super::sysroot::target_flags(&self.target)
                .iter()
                .map(|&flag| flag.into()),
        );
        let has_sysroot = invocation.values("--sysroot").next().is_some();
        if let Some(sysroot) = self.sysroot.as_ref().filter(|_| !has_sysroot) {
            invocation
                .arguments
                .push(format!("--sysroot={}", sysroot.display()));
        }
        if invocation.codegen_option("linker").is_none() {
            invocation
                .arguments
                .push(format!("-Clinker={}", self.linker.display()));
        }
    }

    /// Asks for the harnesses, and for a link that keeps symbols and relocations.
    fn add_harness(&self, invocation: &mut Invocation) {
        invocation.rewrite("-C", |option| (!spoils_link(option)).then(|| option.into()));
        invocation.arguments.push("-Cstrip=none".into());
        let relocations = relocations_flag(invocation.codegen_option("linker").unwrap_or_default());
        invocation.arguments.extend(relocations.map(String::from));

        let is_for_crate = |name: &str| {
            !self.is_inherited(name)
                || name.starts_with("CARGO_PKG")
                || name.starts_with("CARGO_MANIFEST")
        };
        let is_for_this_run = |name: &str| {
            [
                VARIABLE,
                "RUSTC_BOOTSTRAP",
                "CARGO_MAKEFLAGS",
                "RUSTC_WRAPPER",
            ]
            .contains(&name)
        };
        invocation.variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, _)| is_for_crate(name) && !is_for_this_run(name))
            .collect();
        // The macros add a harness when they see this, and make its symbols unique with it.
        let metadata: String = invocation
            .values("-C")
            .filter(|option| option.starts_with("metadata="))
            .collect();
        invocation
            .variables
            .push((HARNESS.into(), files::digest(metadata)));
    }

    fn command(&self, rustc: &Path) -> Command {
        let mut command = super::invocation::wrapped(self.next.as_deref(), rustc);
        if !self.is_inherited("RUSTC_BOOTSTRAP") {
            // It was set for cargo's sake, and must not make the compiler a nightly.
            command.env_remove("RUSTC_BOOTSTRAP");
        }
        command
    }

    fn command_for(&self, invocation: &Invocation) -> Command {
        let mut command = self.command(&invocation.rustc);
        command
            .args(&invocation.arguments)
            .envs(invocation.variables.iter().cloned());
        command
    }

    /// Gives rustc's exit code, unless this process becomes rustc.
    fn run(&self, mut invocation: Invocation) -> std::io::Result<i32> {
        if !invocation
            .values("--target")
            .any(|target| target == self.target)
        {
            let mut rustc = self.command(&invocation.rustc);
            return Err(process::replace_with(
                rustc.args(std::env::args_os().skip(2)),
            ));
        }
        self.add_target(&mut invocation);
        // Cargo and build scripts also call rustc to learn what it can do.
        let is_crate = invocation
            .values("--json")
            .any(|wanted| wanted.contains("artifacts"));
        let Some(folder) = self.timed_folder.as_ref().filter(|_| is_crate) else {
            return Err(process::replace_with(&mut self.command_for(&invocation)));
        };
        self.add_harness(&mut invocation);
        invocation.save(folder).map_err(std::io::Error::other)?;
        let twin = Shadow::new(folder, &self.target).invocation(&invocation);
        let status = twin::compile_both(
            self.command_for(&invocation),
            &twin,
            self.command_for(&twin),
        )?;
        status
            .code()
            .ok_or_else(|| std::io::Error::other(format!("it ended with {status}")))
    }
}

/// If cargo started this process as its wrapper, does rustc's work and exits. Otherwise returns.
pub fn run_as_wrapper() {
    let text = std::env::var(VARIABLE).unwrap_or_default();
    let Ok(instructions) = serde_json::from_str::<Instructions>(&text) else {
        return;
    };
    let mut arguments = std::env::args_os().skip(1);
    let rustc = PathBuf::from(arguments.next().unwrap_or_default());
    let invocation = Invocation {
        rustc: rustc.clone(),
        arguments: arguments
            .map(|argument| argument.to_string_lossy().into_owned())
            .collect(),
        directory: std::env::current_dir().unwrap_or_default(),
        variables: Vec::new(),
        wrapper: instructions.next.clone(),
        has_legacy_mangling: instructions.has_legacy_mangling,
    };
    let code = instructions.run(invocation).unwrap_or_else(|error| {
        eprintln!("cannot run {}: {error}", rustc.display());
        2
    });
    std::process::exit(code);
}
