//! All that decides which code is built, resolved once. What is timed and what ships are both built
//! from it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Call, Toolchain, Workspace, config};
use crate::error::Result;
use crate::system::files;
use crate::system::shell::Shell;

/// Changes whenever the wrapper's flags do, or what it leaves in the target folder.
const LAYOUT: u32 = 3;

pub struct Plan {
    pub call: Call,
    pub workspace: Arc<Workspace>,
    pub toolchain: Toolchain,
    pub target: &'static str,
    pub profile: String,
    /// The profile's kind of link-time optimisation, which cargo tells only to the crate that is
    /// linked.
    pub(super) lto: Option<String>,
    pub(super) has_legacy_mangling: bool,
}

impl Plan {
    /// `active` is the root of the toolchain that cargo would use. Builds `core` if that is needed.
    pub fn resolve(
        call: Call,
        workspace: Arc<Workspace>,
        active: Option<&Path>,
        target: &'static str,
        profile: String,
        shell: &Shell,
    ) -> Result<Self> {
        let notes = workspace.folder().join("versions");
        let toolchain = Toolchain::find(&call, active, target, Some(&notes))?;
        let has_legacy_mangling = toolchain.has_legacy_mangling(&notes);
        toolchain.prepare(&call, target, shell)?;
        // Cargo has read this manifest already.
        let lto = call.config.lto(
            &profile,
            &config::read_table(&workspace.root.join("Cargo.toml"))?,
        );
        Ok(Self {
            call,
            workspace,
            toolchain,
            target,
            profile,
            lto,
            has_legacy_mangling,
        })
    }

    /// What changes the code although cargo does not see it, and so must be in the name of the
    /// target folder.
    pub(super) fn identity(&self) -> String {
        let programs = [self.call.config.rustc(), self.call.config.rustc_wrapper()];
        let programs = programs
            .map(|program| program.map(|program| (files::stamp(&located(&program)), program)));
        let Toolchain {
            version, sysroot, ..
        } = &self.toolchain;
        format!(
            "{} {LAYOUT} {version} {sysroot:?} {programs:?}",
            env!("CARGO_PKG_VERSION")
        )
    }
}

fn located(program: &Path) -> PathBuf {
    which::which(program).unwrap_or_else(|_| program.to_owned())
}
