//! Writes cases into a crate, each in a file of its own.

use std::fmt::Write;

use super::{Case, Configuration, Kind, WAITS};
use crate::project::{Project, repository};

/// How a crate of cases is built.
#[derive(Clone, Copy)]
pub struct Layout {
    pub configuration: Configuration,
    /// The folder of wcett-runtime, from the repository's root.
    pub runtime: &'static str,
    /// For each function, so that a lost bound cannot hold the tests up for long.
    pub timeout_seconds: u32,
    /// More for `wcett.toml`.
    pub settings: &'static str,
}

/// What the emulator calls. The static keeps it in the image, and says where it is.
const CALLED_ENTRY: &str = "
#[used]
static CALLER: extern \"C\" fn(u32) = {
    extern \"C\" fn enter(seed: u32) {
        caller(&mut Draw(seed));
    }
    enter
};
";

const POLLING_ENTRY: &str = "
#[used]
static CALLER: extern \"C\" fn(u32, u32) = {
    extern \"C\" fn enter(seed: u32, count: u32) {
        let mut room = Room::EMPTY;
        let data = room.place([seed as u8; 64], &mut Draw(seed));
        black_box(black_box(timed as fn(_, _) -> _)(count as u8, &*data));
    }
    enter
};
";

impl Layout {
    pub const fn new(configuration: Configuration) -> Self {
        Self {
            configuration,
            runtime: "wcett-runtime",
            timeout_seconds: 120,
            settings: "",
        }
    }

    /// `deadline` gives each case's `LIMIT`.
    pub fn write(self, folder: &str, cases: &[Case], deadline: impl Fn(&Case) -> u64) -> Project {
        let project = Project::new(folder, "");
        let path = |runtime: &str| format!("{:?}", repository().join(runtime));
        let manifest = project
            .read("Cargo.toml")
            .replace(&path("wcett-runtime"), &path(self.runtime));
        project.write("Cargo.toml", manifest + &self.configuration.profile());
        let timeout = format!("timeout = {}\n", self.timeout_seconds);
        project.write(
            "wcett.toml",
            timeout + &self.configuration.settings() + self.settings,
        );
        project.write("src/support.rs", include_str!("templates/support.rs"));
        project.write("src/waits.rs", WAITS);

        let devices = self.configuration.platform().devices[0].origin;
        let mut root = String::from("#![no_std]\n#![allow(warnings)]\n");
        let _ = writeln!(
            root,
            "#[macro_use] pub mod support;\n#[macro_use] pub mod waits;"
        );
        let _ = writeln!(root, "const DEVICES: usize = {devices:#x};");
        for case in cases {
            let Case { name, kind, source } = case;
            let entry = if *kind == Kind::Polling {
                POLLING_ENTRY
            } else {
                CALLED_ENTRY
            };
            let limit = deadline(case);
            let module =
                format!("use crate::support::*;\nconst LIMIT: u64 = {limit};\n{source}\n{entry}");
            project.write(&format!("src/{name}.rs"), module);
            let _ = writeln!(root, "pub mod {name};");
        }
        project.write("src/lib.rs", root);
        project
    }
}
