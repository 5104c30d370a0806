//! Takes a cargo workspace; gives linked images that hold its marked functions and their harnesses.
//!
//! Cargo builds the user's packages as it would for the chip, in a target folder of the tool's own.
//! Firmware is linked by its own script. A library is linked here.

mod cargo;
mod invocation;
mod link;
mod sysroot;
mod toolchain;
mod twin;
mod workspace;
mod wrapper;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub use invocation::Invocation;
pub use toolchain::Toolchain;
pub use twin::Twin;
pub use workspace::{CargoOptions, Workspace, users_cargo};
pub use wrapper::run_as_wrapper;

use crate::error::{Error, Result};
use crate::platform::Platform;
use crate::system::files;
use crate::system::shell::Shell;

/// One library or firmware binary of a selected package.
pub struct Artifact {
    pub package: String,
    pub crate_name: String,
    pub is_firmware: bool,
    /// What cargo produced.
    pub path: PathBuf,
    /// The same with debug information.
    twin: Twin<PathBuf>,
    /// How rustc was called for it.
    pub invocation: Invocation,
}

pub struct Linked {
    pub artifact: Artifact,
    /// `None` if it has no harness, or firmware already holds them all.
    pub elves: Option<Elves>,
}

pub struct Elves {
    /// Compiled with the user's own flags.
    pub timed: Vec<u8>,
    /// Compiled with debug information.
    pub twin: Twin<Vec<u8>>,
}

/// Changes whenever the wrapper's flags do, or what it leaves in the target folder.
const LAYOUT: u32 = 2;

/// Firmware comes first, since it holds a library's functions as they ship.
pub fn build(
    workspace: &Workspace,
    toolchain: &Toolchain,
    platform: &Platform,
    profile: &str,
    shell: &Shell,
) -> Result<Vec<Linked>> {
    // Cargo does not see the flags that the wrapper adds, so what decides them is in the folder's name.
    let identity = format!("{} {LAYOUT} {} {:?}", env!("CARGO_PKG_VERSION"), toolchain.version, toolchain.sysroot);
    let lock = |folder: &Path| files::lock(folder, || shell.note("waiting for another run of cargo wcett"));
    let mut folder = workspace.folder().join(&files::digest(&identity)[..8]);
    let mut _lock = lock(&folder)?;
    if !claim(&folder, workspace)? {
        folder.set_file_name(&files::digest(format!("{identity} {:?}", workspace.root))[..8]);
        _lock = lock(&folder)?;
    }
    let mut built = cargo::build(workspace, toolchain, platform, profile, &folder, shell)?;
    built.artifacts.sort_by_key(|artifact| (!artifact.is_firmware, artifact.crate_name.clone()));
    let lto = workspace.profile_setting(profile, "lto");
    let lto = lto.filter(|kind| !["false", "off", "no", "n"].contains(&kind.as_str()));
    let (mut linked, mut present) = (Vec::new(), BTreeSet::new());
    for artifact in std::mem::take(&mut built.artifacts) {
        let contents = read(&artifact.path)?;
        let harnesses = link::harnesses(&contents);
        let elves = if harnesses.is_subset(&present) {
            None
        } else if artifact.is_firmware {
            present.extend(harnesses);
            Some(Elves { timed: contents, twin: read_twin(artifact.twin.clone()) })
        } else {
            shell.progress(format!("linking {}", artifact.package));
            let linker = link::Linker { toolchain, platform, lto: lto.as_deref() };
            let name = format!("{}-{}-{profile}", artifact.crate_name, platform.core.name);
            let timed = link::Library {
                path: &artifact.path,
                invocation: &artifact.invocation,
                dependencies: &built.libraries,
                kept: &harnesses,
                folder: folder.join("link").join(&name),
            };
            let link_twin = || {
                let twin = link::Library {
                    path: &artifact.twin.clone()?,
                    invocation: &twin::Shadow::new(&folder, platform.core.target).invocation(&artifact.invocation),
                    dependencies: &built.twin_libraries,
                    kept: &harnesses,
                    folder: folder.join("twin/link").join(&name),
                };
                let image = linker.link(&twin).map_err(|error| error.to_string())?;
                image.map_err(|output| twin::first_error(&output).unwrap_or("it does not link").to_owned())
            };
            let (timed, twin) = std::thread::scope(|scope| {
                let twin = scope.spawn(|| read_twin(link_twin()));
                (linker.link(&timed), twin.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            });
            let timed = timed?.map_err(|output| link::failure(&artifact.package, &output, platform, shell))?;
            Some(Elves { timed: read(&timed)?, twin })
        };
        linked.push(Linked { artifact, elves });
    }
    Ok(linked)
}

/// Reserves the members' names in `folder` for this workspace, unless another has one of them.
///
/// Cargo knows a member by its name and relative path. So where two checkouts share a target directory, it can take
/// one's build for the other's, and a verdict would be about the wrong code.
fn claim(folder: &Path, workspace: &Workspace) -> Result<bool> {
    let root = workspace.root.as_os_str().as_encoded_bytes();
    let mut unclaimed = Vec::new();
    for member in &workspace.members {
        let record = folder.join("owners").join(member);
        match std::fs::read(&record) {
            Ok(owner) if owner == root => {}
            Ok(_) => return Ok(false),
            Err(_) => unclaimed.push(record),
        }
    }
    unclaimed.iter().try_for_each(|record| files::write_atomically(record, root)).map(|()| true)
}

fn read_twin(path: Twin<PathBuf>) -> Twin<Vec<u8>> {
    read(&path?).map_err(|error| error.to_string())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(Error::io("read", path))
}
