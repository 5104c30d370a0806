//! Takes a cargo workspace; gives linked images that hold its marked functions and their harnesses.
//!
//! Cargo builds the user's packages as it would for the chip, in a target folder of the tool's own.
//! Firmware is linked by its own script. A library is linked here. The same plan also builds what
//! ships.

mod cargo;
mod config;
mod invocation;
mod likeness;
mod link;
pub mod mir;
mod options;
mod plain;
mod plan;
mod product;
mod program;
mod selection;
mod stable;
mod sysroot;
mod timed;
mod toolchain;
mod twin;
mod unchecked;
mod workspace;
mod wrapper;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub use invocation::Invocation;
pub use likeness::{Likeness, Pair, identifier};
pub use options::CargoOptions;
pub use plain::without_harnesses;
pub use plan::Plan;
pub use product::{Products, build_for_host};
pub use program::Program;
pub use timed::Built;
pub use toolchain::Toolchain;
pub use twin::TwinOutcome;
pub use unchecked::{Unchecked, find_unchecked};
pub use workspace::{Call, Workspace, package_folder};
pub use wrapper::run_as_wrapper;

use crate::error::{Error, Result};
use crate::hardware::platform::Platform;
use crate::system::shell::Shell;
use link::{Library, Linker};

/// One library or firmware binary of a selected package.
pub struct Artifact {
    pub package: String,
    pub crate_name: String,
    /// As `--bin` or `--example` takes it.
    pub target_name: String,
    pub is_firmware: bool,
    /// Its `lib.rs` or `main.rs`.
    root_file: PathBuf,
    /// Names it in any build of the plan.
    unit: String,
    /// What cargo produced.
    pub path: PathBuf,
    /// The same with debug information.
    twin: TwinOutcome<PathBuf>,
    /// How rustc was called for it.
    pub invocation: Invocation,
}

impl Artifact {
    /// Such a product holds its own copies of the libraries' functions, which no firmware has been
    /// fitted to.
    pub fn is_static_library(&self) -> bool {
        self.invocation.makes_static_library()
    }
}

pub struct Linked {
    pub artifact: Artifact,
    /// `None` for a library that has no harness, or only those that firmware already holds.
    pub elves: Option<Elves>,
}

pub struct Elves {
    /// The harnesses to time in it. Firmware has `None`: its link may have fitted any library's
    /// functions to it.
    pub harnesses: Option<BTreeSet<String>>,
    /// Compiled with the user's own flags.
    pub timed: Vec<u8>,
    /// Compiled with debug information.
    pub twin: TwinOutcome<Vec<u8>>,
}

/// Firmware comes first, since it holds a library's functions as they ship.
pub fn build(plan: &Plan, platform: &Platform, shell: &Shell) -> Result<(Vec<Linked>, Built)> {
    let (folder, _lock) = timed::lock_folder(plan, shell)?;
    let (mut artifacts, built) = timed::build(plan, platform, &folder, shell)?;
    artifacts.sort_by_key(|artifact| {
        (
            !artifact.is_firmware,
            artifact.crate_name.clone(),
            artifact.unit.clone(),
        )
    });
    let ships_libraries = artifacts.iter().any(Artifact::is_static_library);
    let mut linked = Vec::new();
    let mut in_firmware = BTreeSet::new();
    for artifact in artifacts {
        let contents = read(&artifact.path)?;
        let mut harnesses = link::harnesses(&contents);
        let elves = if artifact.is_firmware {
            in_firmware.extend(harnesses.iter().chain(&plan.call.symbols).cloned());
            Some(Elves {
                harnesses: None,
                timed: contents,
                twin: read_twin(artifact.twin.clone()),
            })
        } else {
            harnesses.retain(|harness| artifact.invocation.owns_harness(harness));
            let exported = link::exported(&contents);
            harnesses.extend(
                plan.call
                    .symbols
                    .iter()
                    .filter(|&symbol| exported.contains(symbol))
                    .cloned(),
            );
            let is_timed_here =
                |harness: &&String| ships_libraries || !in_firmware.contains(*harness);
            let timed_here: BTreeSet<String> =
                harnesses.iter().filter(is_timed_here).cloned().collect();
            let elves = (!timed_here.is_empty())
                .then(|| link_both(plan, platform, &built, &artifact, &harnesses, shell));
            elves.transpose()?.map(|elves| Elves {
                harnesses: Some(timed_here),
                ..elves
            })
        };
        linked.push(Linked { artifact, elves });
    }
    Ok((linked, built))
}

/// Links a library and its twin at once.
fn link_both(
    plan: &Plan,
    platform: &Platform,
    built: &Built,
    artifact: &Artifact,
    harnesses: &BTreeSet<String>,
    shell: &Shell,
) -> Result<Elves> {
    shell.progress(format!("linking {}", artifact.package));
    let linker = Linker { plan, platform };
    let timed = Library {
        path: &artifact.path,
        invocation: &artifact.invocation,
        dependencies: &built.libraries,
        kept: harnesses,
        folder: linker.folder(&built.folder, artifact),
    };
    let link_twin = || {
        let twin = Library {
            path: &artifact.twin.clone()?,
            invocation: &twin::Shadow::new(&built.folder, plan.target)
                .invocation(&artifact.invocation),
            dependencies: &built.twin_libraries,
            kept: harnesses,
            folder: linker.folder(&built.folder.join("twin"), artifact),
        };
        let image = linker.link(&twin).map_err(|error| error.to_string())?;
        image.map_err(|output| {
            twin::first_error(&output)
                .unwrap_or("it does not link")
                .to_owned()
        })
    };
    let (timed, twin) = std::thread::scope(|scope| {
        let twin = scope.spawn(|| read_twin(link_twin()));
        (linker.link(&timed), joined(twin))
    });
    let timed =
        timed?.map_err(|output| link::failure(&artifact.package, &output, platform, shell))?;
    Ok(Elves {
        harnesses: None,
        timed: read(&timed)?,
        twin,
    })
}

fn joined<T>(thread: std::thread::ScopedJoinHandle<'_, T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn read_twin(path: TwinOutcome<PathBuf>) -> TwinOutcome<Vec<u8>> {
    read(&path?).map_err(|error| error.to_string())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(Error::io("read", path))
}
