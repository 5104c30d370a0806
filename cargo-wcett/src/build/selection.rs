//! Chooses the members and crates to build, so that features unify as they do in the user's own
//! build.
//!
//! Every selected member takes part, since one without a deadline can turn on a feature of one
//! with. But a member that is for the host cannot be built for the target. It is left out if that
//! is shown to change no feature.

use std::collections::BTreeSet;

use cargo_metadata::{Package, Target, TargetKind};

use super::options::repeated;
use super::workspace::says;
use super::{Plan, cargo};
use crate::error::{Code, Error, Result};

#[derive(Clone)]
pub struct Selection {
    pub members: Vec<Package>,
    pub left_out: Vec<Package>,
    /// Binaries that cargo would skip by itself, but refuses when they are named.
    lacking_features: Vec<String>,
}

pub fn is_library(target: &Target) -> bool {
    target.kind.iter().any(|kind| {
        matches!(
            kind,
            TargetKind::Lib | TargetKind::RLib | TargetKind::StaticLib
        )
    })
}

/// Binaries beside a library may be tools for the host. Firmware says `no_main`.
pub fn is_firmware(plan: &Plan, package: &Package, target: &Target) -> bool {
    let is_all_there_is = plan.call.is_marked(package) && !package.targets.iter().any(is_library);
    target.is_bin() && (is_all_there_is || says(target, "no_main"))
}

/// A procedural macro is built for the host whatever the target.
fn may_build_for_target(plan: &Plan, package: &Package) -> bool {
    match package
        .targets
        .iter()
        .find(|target| is_library(target) || target.is_proc_macro())
    {
        Some(library) => library.is_proc_macro() || says(library, "no_std"),
        None => package
            .targets
            .iter()
            .any(|target| is_firmware(plan, package, target)),
    }
}

pub fn names(packages: &[Package]) -> String {
    packages
        .iter()
        .map(|package| format!("`{}`", package.name))
        .collect::<Vec<_>>()
        .join(", ")
}

fn package_flags(packages: &[Package]) -> Vec<String> {
    repeated("--package", packages.iter().map(|package| &package.id))
}

impl Selection {
    fn of(plan: &Plan, takes_part: impl Fn(&Package) -> bool) -> Self {
        let packages = plan.workspace.packages.iter().cloned();
        let (members, left_out) =
            packages.partition(|package| plan.call.is_marked(package) || takes_part(package));
        Self {
            members,
            left_out,
            lacking_features: Vec::new(),
        }
    }

    /// Every selected member that may build for the target.
    pub fn widest(plan: &Plan) -> Self {
        // Then cargo unifies the features of all members, and builds only the crates that are
        // named.
        let names_crates = !plan.call.options.crate_flags().is_empty();
        let builds_libraries = plan.call.options.lib;
        Self::of(plan, |package| {
            names_crates && !builds_libraries || may_build_for_target(plan, package)
        })
    }

    /// Only those that can hold deadlines.
    pub fn marked(plan: &Plan) -> Self {
        Self::of(plan, |_| false)
    }

    /// Drops a binary that cargo refused for lack of its features. False if `errors` names none.
    pub fn skip_refused_binary(&mut self, plan: &Plan, errors: &str) -> bool {
        let is_refused = |target: &&Target| {
            let start = format!("error: target `{}` in package", target.name);
            let is_new = !self.lacking_features.contains(&target.name);
            is_new
                && errors
                    .lines()
                    .any(|line| line.starts_with(&start) && line.contains("requires the features"))
        };
        let refused = self
            .members
            .iter()
            .flat_map(|package| &package.targets)
            .find(is_refused);
        let refused = refused
            .filter(|_| plan.call.options.crate_flags().is_empty())
            .map(|target| target.name.clone());
        self.lacking_features.extend(refused.clone());
        refused.is_some()
    }

    pub fn flags(&self, plan: &Plan) -> Vec<String> {
        let targets = || {
            self.members
                .iter()
                .flat_map(|package| package.targets.iter().map(move |one| (package, one)))
        };
        let has_host_binary = targets()
            .any(|(package, target)| target.is_bin() && !is_firmware(plan, package, target));
        let mut crates = plan.call.options.crate_flags();
        // With no such flags cargo builds every library and binary, and skips binaries that lack
        // their features.
        if crates.is_empty() && has_host_binary {
            let firmware = targets().filter(|(package, target)| is_firmware(plan, package, target));
            let names = firmware
                .map(|(_, target)| &target.name)
                .filter(|name| !self.lacking_features.contains(name));
            crates = repeated("--bin", names);
            let has_library = targets().any(|(_, target)| is_library(target));
            crates.extend(has_library.then(|| "--lib".to_owned()));
        }
        [package_flags(&self.members), crates].concat()
    }

    /// It is an error if the members that are left out would turn on a feature of a crate that is
    /// built.
    pub fn require_same_features(&self, plan: &Plan) -> Result<()> {
        let can_matter = self
            .left_out
            .iter()
            .any(|package| !package.dependencies.is_empty());
        if !can_matter {
            return Ok(());
        }
        let built = features(plan, &self.members)?;
        let unified = features(plan, &plan.workspace.packages)?;
        let Some((package, own)) = built.difference(&unified).next() else {
            return Ok(());
        };
        let all = unified
            .iter()
            .filter(|(other, _)| other == package)
            .flat_map(|(_, features)| features);
        let added: Vec<String> = all
            .filter(|name| !own.contains(name))
            .map(|name| format!("`{name}`"))
            .collect();
        let message = format!(
            "{} cannot be built for {}, but would turn on {} in {package}",
            names(&self.left_out),
            plan.target,
            added.join(", ")
        );
        let excluded = repeated(
            "--exclude",
            self.left_out.iter().map(|package| &package.name),
        )
        .join(" ");
        Err(Error::new(Code::BadArgument, message).help(format!(
            "select the packages as the build for the chip does: with `-p`, `--bin`, or \
             `--workspace {excluded}`"
        )))
    }
}

/// Each package that is built for the target when `members` are, with its features.
fn features(plan: &Plan, members: &[Package]) -> Result<BTreeSet<(String, Vec<String>)>> {
    let command = || {
        let mut command = cargo::command(plan, "tree", None)?;
        command.args(package_flags(members)).args([
            "--target",
            plan.target,
            "--edges",
            "normal,no-proc-macro",
        ]);
        command.args([
            "--prefix", "none", "--color", "never", "--format", "{f}|{p}",
        ]);
        Ok(command)
    };
    let output = cargo::run(plan, command, |_| ())?;
    if !output.success {
        let message = format!(
            "cargo cannot resolve the features of the selected packages: {}",
            output.stderr.trim()
        );
        return Err(Error::new(Code::BuildFailed, message)
            .help("select only those for the chip, with `-p`"));
    }
    let entry = |line: &str| {
        let (features, package) = line.trim_end_matches(" (*)").split_once('|')?;
        let name_and_version: Vec<&str> = package.split(' ').take(2).collect();
        Some((
            name_and_version.join(" "),
            features.split_terminator(',').map(String::from).collect(),
        ))
    };
    Ok(output.stdout.lines().filter_map(entry).collect())
}
