//! Finds a compiler that can build for a target, and a linker.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::sysroot;
use super::workspace::{Call, users_cargo};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::system::shell::Shell;
use crate::system::{files, process};

pub struct Toolchain {
    /// The one that builds the user's workspace, which may be a script of theirs.
    pub rustc: PathBuf,
    /// The compiler itself, which builds the `core` that all projects share.
    pub own_rustc: PathBuf,
    /// The compiler's own, which understands its library's manifests.
    pub cargo: PathBuf,
    /// The one that builds the user's workspace, and the `N` of its version `1.N`.
    pub workspace_cargo: (PathBuf, u32),
    /// As `rustc -V` prints it.
    pub version: String,
    pub linker: PathBuf,
    /// A sysroot built by this tool, if the toolchain has no `core` for the target.
    pub sysroot: Option<PathBuf>,
    /// False if the active toolchain could not serve.
    pub is_active: bool,
}

fn has_target(root: &Path, target: &str) -> bool {
    let is_core = |path: &PathBuf| {
        path.file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with("libcore-"))
    };
    files::entries(&root.join("lib/rustlib").join(target).join("lib"))
        .iter()
        .any(is_core)
}

fn has_source(root: &Path) -> bool {
    root.join("lib/rustlib/src/rust/library/core/Cargo.toml")
        .is_file()
}

pub(super) fn search_path() -> Vec<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect()
}

/// The roots of the other installed toolchains: rustup's, stable first, and then any on PATH.
fn other_roots() -> Vec<PathBuf> {
    let home = home::rustup_home().ok();
    let mut roots: Vec<PathBuf> = home
        .iter()
        .flat_map(|home| files::entries(&home.join("toolchains")))
        .rev()
        .collect();
    let on_path = which::which_all("rustc").into_iter().flatten();
    let on_path = on_path.filter_map(|rustc| std::fs::canonicalize(rustc).ok());
    roots.extend(on_path.filter_map(|rustc| Some(rustc.parent()?.parent()?.to_owned())));
    roots.retain(|root| root.join("bin/rustc").is_file());
    roots
}

fn find_linker(roots: &[PathBuf]) -> Option<PathBuf> {
    let bundled = roots
        .iter()
        .flat_map(|root| files::entries(&root.join("lib/rustlib")))
        .map(|host| host.join("bin/rust-lld"));
    let is_lld = |path: &PathBuf| {
        path.file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with("ld.lld"))
    };
    let installed = search_path()
        .into_iter()
        .flat_map(|folder| files::entries(&folder).into_iter().rev())
        .filter(is_lld);
    bundled.chain(installed).find(|path| path.is_file())
}

/// Asks rustc once, since starting it takes as long as the rest of a check with nothing changed.
fn remembered(
    rustc: &Path,
    question: &str,
    notes: Option<&Path>,
    ask: impl Fn() -> Option<String>,
) -> Option<String> {
    let name = files::digest(format!("{:?}", (rustc, files::stamp(rustc), question)));
    let note = notes.map(|folder| folder.join(name));
    let known = note
        .as_ref()
        .and_then(|note| std::fs::read_to_string(note).ok());
    known.filter(|answer| !answer.is_empty()).or_else(|| {
        let answer = ask()?;
        note.inspect(|note| _ = files::write_atomically(note, answer.as_bytes()));
        Some(answer)
    })
}

fn version(rustc: &Path, notes: Option<&Path>) -> Option<String> {
    remembered(rustc, "version", notes, || {
        process::answer(Command::new(rustc).arg("-V"))
    })
}

/// The `N` of version `1.N`.
fn minor(version: &str) -> u32 {
    version
        .split('.')
        .nth(1)
        .and_then(|minor| minor.parse().ok())
        .unwrap_or(u32::MAX)
}

impl Toolchain {
    /// The root of the toolchain that cargo would use.
    pub fn active_root(call: &Call) -> Option<PathBuf> {
        let mut rustc = Command::new(call.config.rustc().unwrap_or_else(|| "rustc".into()));
        process::answer(
            rustc
                .args(["--print", "sysroot"])
                .current_dir(&call.directory),
        )
        .map(PathBuf::from)
    }

    /// Finds the tools, without building anything. `notes` is a folder in which to remember their
    /// versions.
    pub fn find(
        call: &Call,
        active: Option<&Path>,
        target: &str,
        notes: Option<&Path>,
    ) -> Result<Self> {
        let roots: Vec<PathBuf> = active
            .map(Path::to_owned)
            .into_iter()
            .chain(other_roots())
            .collect();
        let missing =
            |message: String, help: String| Error::new(Code::MissingToolchain, message).help(help);
        let can_serve = |root: &Path| has_target(root, target) || has_source(root);
        let named = call.config.rustc();
        // A compiler that the user names may be a script that adds flags, so no other can stand in
        // for it.
        if let Some(named) = named.as_ref().filter(|_| !active.is_some_and(can_serve)) {
            let problem = if active.is_some() {
                format!("cannot build for {target}")
            } else {
                "does not run".into()
            };
            return Err(missing(
                format!(
                    "{}, which RUSTC or `build.rustc` names, {problem}",
                    named.display()
                ),
                "give it the target or `rust-src`, or leave the setting out so that another \
                 toolchain can serve"
                    .into(),
            ));
        }
        let Some(root) = roots.iter().find(|root| can_serve(root)) else {
            let rustup = if Platform::cores_for_target(target).any(|core| core.has_prebuilt_library)
            {
                format!("rustup target add {target}")
            } else {
                "rustup component add rust-src".into()
            };
            return Err(missing(
                format!("no installed Rust toolchain can build for {target}"),
                format!(
                    "run `{rustup}`\n\
                     without rustup, on Debian 12: `sudo apt-get install rustc-web cargo-web \
                     rust-web-src`"
                ),
            ));
        };
        let linker =
            find_linker(&[std::slice::from_ref(root), &roots].concat()).ok_or_else(|| {
                missing(
                    format!("no linker for {target} is installed"),
                    "run `sudo apt-get install lld`, or install Rust with rustup".into(),
                )
            })?;
        let own_cargo = root.join("bin/cargo");
        let rustc = named.unwrap_or_else(|| root.join("bin/rustc"));
        let own_rustc = Some(root.join("bin/rustc"))
            .filter(|own| own.is_file())
            .unwrap_or_else(|| rustc.clone());
        let version = version(&own_rustc, notes).ok_or_else(|| {
            missing(
                format!("{} does not run", rustc.display()),
                "reinstall that toolchain".into(),
            )
        })?;
        let sysroot = (!has_target(root, target))
            .then(|| sysroot::location(&version, target))
            .transpose()?;
        let cargo = if own_cargo.is_file() {
            own_cargo
        } else {
            users_cargo()
        };
        // The active cargo is known to reach the user's dependencies, and Debian 12's cannot fetch
        // from git. It can drive any compiler that is not older than itself.
        let active_cargo = active.and_then(|active| {
            Some((
                active.join("bin/cargo"),
                minor(&self::version(&active.join("bin/rustc"), notes)?),
            ))
        });
        let workspace_cargo = active_cargo
            .filter(|(cargo, own)| cargo.is_file() && *own <= minor(&version))
            .unwrap_or_else(|| (cargo.clone(), minor(&version)));
        Ok(Self {
            rustc,
            own_rustc,
            cargo,
            workspace_cargo,
            version,
            linker,
            sysroot,
            is_active: active == Some(root),
        })
    }

    /// Whether symbols get Rust's older names when no flag says. That turns on the version and the
    /// channel.
    pub fn has_legacy_mangling(&self, notes: &Path) -> bool {
        let question = format!(
            "mangling {} {:?}",
            self.version,
            std::env::var_os("RUSTC_BOOTSTRAP")
        );
        let ask = || {
            let source = notes.join("mangling.rs");
            files::write_atomically(&source, b"#![no_std]\npub static NAMED: u8 = 0;\n").ok()?;
            let mut rustc = Command::new(&self.rustc);
            rustc
                .args(["--crate-type=lib", "--emit=llvm-ir=-", "--out-dir"])
                .arg(notes)
                .arg(source);
            process::answer(&mut rustc).map(|code| code.contains("@_ZN").to_string())
        };
        remembered(&self.rustc, &question, Some(notes), ask).is_some_and(|answer| answer == "true")
    }

    /// Builds `core` for the target, unless that has been done.
    pub fn prepare(&self, call: &Call, target: &str, shell: &Shell) -> Result<()> {
        if !self.is_active {
            shell.note(&format!(
                "the active toolchain cannot build for {target}; using {} ({})",
                self.rustc.display(),
                self.version
            ));
        }
        self.sysroot.as_ref().map_or(Ok(()), |location| {
            sysroot::ensure(self, call, location, target, shell)
        })
    }
}
