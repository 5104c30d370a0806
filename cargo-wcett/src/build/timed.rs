//! The build that is timed: the plan's, with harnesses, in a target folder of the tool's own.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use cargo_metadata::PackageId;

use super::selection::{self, Selection};
use super::twin::Shadow;
use super::{Artifact, Invocation, Plan, Workspace, cargo, joined, link};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::system::files;
use crate::system::process::Output;
use crate::system::shell::Shell;

/// What cargo says of each crate that it built for the target: which one it is, and its features
/// and profile.
pub type Units = BTreeSet<(String, String)>;

pub struct Built {
    pub(super) folder: PathBuf,
    pub(super) selection: Selection,
    pub(super) units: Units,
    /// Every library built for the target, dependencies included.
    pub(super) libraries: Vec<PathBuf>,
    /// The twins of those that have one.
    pub(super) twin_libraries: Vec<PathBuf>,
    /// How many deadlines there are in each package that is built but not selected.
    pub dependencies: BTreeMap<String, usize>,
}

/// The target folder, which is this run's alone until the file is dropped.
pub fn lock_folder(plan: &Plan, shell: &Shell) -> Result<(PathBuf, File)> {
    let locked = |identity: &str| {
        let folder = plan.workspace.folder().join(&files::digest(identity)[..8]);
        files::lock(&folder, || {
            shell.note("waiting for another run of cargo wcett")
        })
        .map(|lock| (folder, lock))
    };
    let identity = plan.identity();
    let (folder, lock) = locked(&identity)?;
    if claim(&folder, &plan.workspace)? {
        return Ok((folder, lock));
    }
    drop(lock);
    locked(&format!("{identity} {:?}", plan.workspace.root))
}

/// Reserves the members' names in `folder` for this workspace, unless another has one of them.
///
/// Cargo knows a member by its name and relative path. So where two checkouts share a target
/// directory, it can take one's build for the other's, and a verdict would be about the wrong code.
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
    unclaimed
        .iter()
        .try_for_each(|record| files::write_atomically(record, root))
        .map(|()| true)
}

fn compile(plan: &Plan, selection: &mut Selection, folder: &Path, shell: &Shell) -> Result<Output> {
    loop {
        let command = || {
            let mut command = cargo::command(plan, "build", Some(folder))?;
            command
                .args(["--target", plan.target, "--profile", &plan.profile])
                .args(selection.flags(plan));
            command.args(["--color", "never", "--message-format"]);
            command.arg(if shell.color {
                "json-diagnostic-rendered-ansi"
            } else {
                "json"
            });
            Ok(command)
        };
        let output = cargo::run(plan, command, |line| {
            shell.progress(line.trim());
            shell.detail(line);
        })?;
        if output.success || !selection.skip_refused_binary(plan, &output.stderr) {
            return Ok(output);
        }
    }
}

/// Gives the libraries and firmware of the selected packages, and what else is known of the build.
pub fn build(
    plan: &Plan,
    platform: &Platform,
    folder: &Path,
    shell: &Shell,
) -> Result<(Vec<Artifact>, Built)> {
    let mut selection = Selection::widest(plan);
    let widest = selection.clone();
    let (output, same_features) = std::thread::scope(|scope| {
        let same_features = scope.spawn(|| widest.require_same_features(plan));
        (
            compile(plan, &mut selection, folder, shell),
            joined(same_features),
        )
    });
    let mut output = output?;
    // A member may say `no_std` and still be for another chip, or need `std` by default.
    let mut marked = Selection::marked(plan);
    let is_marked = |id: &PackageId| marked.members.iter().any(|package| package.id == *id);
    let others_may_be_at_fault = !output.success
        && marked.members.len() < selection.members.len()
        && plan.call.options.crate_flags().is_empty()
        && !cargo::errors(&output.stdout).any(|error| is_marked(&error.package_id));
    if others_may_be_at_fault {
        let without_them = compile(plan, &mut marked, folder, shell)?;
        if without_them.success && marked.require_same_features(plan).is_ok() {
            let others = selection::names(&marked.left_out);
            shell.warn(&format!(
                "the build for {} fails with {others}, which this leaves out",
                plan.target
            ));
            return collect(plan, marked, &without_them.stdout, folder);
        }
        output.stderr += "note: the selected members that have no deadline take part too; \
             `--exclude` leaves one out\n";
    }
    if !output.success {
        return Err(cargo::failure(&output, platform, shell));
    }
    same_features?;
    collect(plan, selection, &output.stdout, folder)
}

/// The library or executable of a crate that is built for the target, into one of `folders`.
pub fn product(
    artifact: &cargo_metadata::Artifact,
    folders: &[&Path],
    target: &str,
) -> Option<PathBuf> {
    let with_extension = |extension: &str| {
        artifact
            .filenames
            .iter()
            .find(|file| file.extension() == Some(extension))
    };
    let path = PathBuf::from(
        artifact
            .executable
            .as_ref()
            .or(with_extension("rlib"))
            .or(with_extension("a"))?,
    );
    folders
        .iter()
        .any(|folder| path.starts_with(folder.join(target)))
        .then_some(path)
}

/// Names a crate, and says how it is built.
pub fn unit(artifact: &cargo_metadata::Artifact) -> (String, String) {
    let kinds: Vec<String> = artifact
        .target
        .kind
        .iter()
        .map(ToString::to_string)
        .collect();
    let name = format!(
        "{} `{}` of {}",
        kinds.join(" and "),
        artifact.target.name,
        artifact.package_id
    );
    (
        name,
        format!(
            "features {:?} and {:?}",
            artifact.features, artifact.profile
        ),
    )
}

fn collect(
    plan: &Plan,
    selection: Selection,
    stdout: &str,
    folder: &Path,
) -> Result<(Vec<Artifact>, Built)> {
    let mut artifacts = Vec::new();
    let mut built = Built {
        folder: folder.to_owned(),
        selection,
        units: Units::new(),
        libraries: Vec::new(),
        twin_libraries: Vec::new(),
        dependencies: BTreeMap::new(),
    };
    let shadow = Shadow::new(folder, plan.target);
    for artifact in cargo::artifacts(stdout) {
        let Some(path) = product(&artifact, &[folder], plan.target) else {
            continue;
        };
        let unit = unit(&artifact);
        built.units.insert(unit.clone());
        let crate_name = artifact.target.name.replace('-', "_");
        let record = LazyCell::new(|| Invocation::find(folder, &crate_name, &path));
        let twin = shadow
            .find(&path)
            .or_else(|missing| shadow.find(&record.as_ref().ok_or(missing)?.1));
        if artifact.executable.is_none() {
            built.libraries.push(path.clone());
            built.twin_libraries.extend(twin.clone());
        }
        let Some(package) = plan
            .workspace
            .packages
            .iter()
            .find(|package| package.id == artifact.package_id)
        else {
            let harnesses = link::harnesses_in_archive(&path);
            built
                .dependencies
                .extend((harnesses > 0).then(|| (artifact.target.name.clone(), harnesses)));
            continue;
        };
        // Without its flags a library would be linked otherwise than it was compiled.
        let Some((invocation, _)) = (*record).clone() else {
            let message = format!("there is no record of how {} was compiled", path.display());
            return Err(
                Error::new(Code::BuildFailed, message).help(format!("delete {}", folder.display()))
            );
        };
        artifacts.push(Artifact {
            package: package.name.to_string(),
            crate_name: crate_name.clone(),
            target_name: artifact.target.name.clone(),
            is_firmware: artifact.executable.is_some(),
            root_file: artifact.target.src_path.clone().into(),
            unit: unit.0,
            path: path.clone(),
            twin,
            invocation,
        });
    }
    built.libraries.sort();
    built.twin_libraries.sort();
    Ok((artifacts, built))
}
