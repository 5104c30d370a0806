//! The flags that mean what they mean to cargo.

use std::path::PathBuf;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Cargo options")]
pub struct CargoOptions {
    /// Package to check
    #[arg(short, long, global = true, value_name = "SPEC")]
    pub package: Vec<String>,
    /// Check every package in the workspace
    #[arg(long, global = true, alias = "all")]
    pub workspace: bool,
    /// Leave a package out
    #[arg(long, global = true, value_name = "SPEC")]
    pub exclude: Vec<String>,
    /// Build the library
    #[arg(long, global = true)]
    pub lib: bool,
    /// Build this binary
    #[arg(long, global = true, value_name = "NAME")]
    pub bin: Vec<String>,
    /// Build every binary
    #[arg(long, global = true)]
    pub bins: bool,
    /// Build this example
    #[arg(long, global = true, value_name = "NAME")]
    pub example: Vec<String>,
    /// Build every example
    #[arg(long, global = true)]
    pub examples: bool,
    /// Features to turn on, separated by commas or spaces
    #[arg(short = 'F', long, global = true)]
    pub features: Vec<String>,
    /// Turn on every feature
    #[arg(long, global = true)]
    pub all_features: bool,
    /// Do not turn on the `default` feature
    #[arg(long, global = true)]
    pub no_default_features: bool,
    /// Profile to build with [default: release]
    #[arg(long, global = true, value_name = "NAME")]
    pub profile: Option<String>,
    /// The same as `--profile release`
    #[arg(short, long, global = true)]
    pub release: bool,
    /// Target to build for, which must be a platform's
    #[arg(long, global = true, value_name = "TRIPLE")]
    pub target: Vec<String>,
    /// Override cargo's configuration
    #[arg(long, global = true, value_name = "KEY=VALUE|PATH")]
    pub config: Vec<String>,
    /// Path to Cargo.toml
    #[arg(long, global = true, value_name = "PATH")]
    pub manifest_path: Option<PathBuf>,
    /// Folder for generated files
    #[arg(long, global = true, value_name = "FOLDER")]
    pub target_dir: Option<PathBuf>,
    /// Fail if Cargo.lock is missing or out of date
    #[arg(long, global = true)]
    pub locked: bool,
    /// Do not use the network
    #[arg(long, global = true)]
    pub offline: bool,
    /// Both `--locked` and `--offline`
    #[arg(long, global = true)]
    pub frozen: bool,
}

pub(super) fn repeated<T: ToString>(
    flag: &str,
    values: impl IntoIterator<Item = T>,
) -> Vec<String> {
    values
        .into_iter()
        .flat_map(|value| [flag.to_owned(), value.to_string()])
        .collect()
}

fn switch(flag: &str, is_on: bool) -> Vec<String> {
    is_on.then(|| flag.to_owned()).into_iter().collect()
}

impl CargoOptions {
    pub fn is_locked(&self) -> bool {
        self.locked || self.frozen
    }

    pub fn is_offline(&self) -> bool {
        self.offline || self.frozen
    }

    pub fn chooses_features(&self) -> bool {
        !self.feature_flags().is_empty()
    }

    pub fn chooses_examples(&self) -> bool {
        self.examples || !self.example.is_empty()
    }

    pub fn package_flags(&self) -> Vec<String> {
        let all = switch("--workspace", self.workspace);
        [
            repeated("--package", &self.package),
            repeated("--exclude", &self.exclude),
            all,
        ]
        .concat()
    }

    /// The flags that choose among a package's library, binaries and examples.
    pub fn crate_flags(&self) -> Vec<String> {
        [
            switch("--lib", self.lib),
            repeated("--bin", &self.bin),
            switch("--bins", self.bins),
            repeated("--example", &self.example),
            switch("--examples", self.examples),
        ]
        .concat()
    }

    pub fn feature_flags(&self) -> Vec<String> {
        [
            repeated("--features", &self.features),
            switch("--all-features", self.all_features),
            switch("--no-default-features", self.no_default_features),
        ]
        .concat()
    }

    /// The flags that every cargo command takes, and that say which workspace it sees.
    pub fn context_flags(&self) -> Vec<String> {
        [
            repeated(
                "--manifest-path",
                self.manifest_path.iter().map(|path| path.display()),
            ),
            repeated("--config", &self.config),
            switch("--offline", self.is_offline()),
        ]
        .concat()
    }

    /// All of them, as another command must be given them to see the same code.
    pub fn flags(&self) -> Vec<String> {
        [
            repeated("--profile", &self.profile),
            switch("--release", self.release),
            repeated("--target", &self.target),
            self.package_flags(),
            self.crate_flags(),
            self.feature_flags(),
            self.context_flags(),
            repeated(
                "--target-dir",
                self.target_dir.iter().map(|path| path.display()),
            ),
            switch("--locked", self.is_locked()),
        ]
        .concat()
    }
}
