//! Builds `core`, `alloc` and the compiler's routines for a target, once for all projects of a
//! user.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use etcetera::BaseStrategy;

use super::config::{self, Config};
use super::{Call, Toolchain};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::system::shell::Shell;
use crate::system::{files, process};

/// The settings of the library that rustup ships, so that timings carry over to it.
const MANIFEST: &str = r#"
[package]
name = "sysroot"
version = "0.0.0"
edition = "2021"
[lib]
path = "lib.rs"
[workspace]
[profile.release]
debug = 1
codegen-units = 1
"#;

/// Part of the cache's name. It changes with the way in which `core` is built, so that no older one
/// is taken.
const RECIPE: &str = "apart from cargo's configuration";

/// The tables of cargo's configuration that say how to reach a registry, or have nothing to do with
/// building.
const HARMLESS_TABLES: [&str; 9] = [
    "alias",
    "cache",
    "cargo-new",
    "http",
    "net",
    "registries",
    "registry",
    "source",
    "term",
];

/// Flags for every crate of a target.
pub fn target_flags(target: &str) -> &'static [&'static str] {
    let core = Platform::cores_for_target(target).next();
    core.map_or(&[], |core| core.rustc_flags)
}

fn library_flags(target: &str) -> String {
    let mut flags: Vec<String> = ["-Cembed-bitcode=yes"]
        .iter()
        .chain(target_flags(target))
        .map(|&flag| flag.into())
        .collect();
    if flags.iter().any(|flag| flag.contains("+atomics-32")) {
        flags.extend(
            [
                "-Aexplicit_builtin_cfgs_in_flags",
                "--cfg=target_has_atomic_load_store",
            ]
            .map(String::from),
        );
        flags.extend(
            ["8", "16", "32", "ptr"]
                .map(|width| format!("--cfg=target_has_atomic_load_store=\"{width}\"")),
        );
    }
    flags.join("\x1f")
}

pub fn location(version: &str, target: &str) -> Result<PathBuf> {
    let named = std::env::var_os("WCETT_CACHE_DIR").filter(|value| !value.is_empty());
    let usual = || {
        Some(
            etcetera::base_strategy::Xdg::new()
                .ok()?
                .cache_dir()
                .join("cargo-wcett"),
        )
    };
    let cache = named.map(PathBuf::from).or_else(usual);
    let cache = cache.and_then(|cache| std::path::absolute(cache).ok());
    let cache = cache.ok_or_else(|| {
        Error::new(Code::Io, "there is no home folder to keep `core` in")
            .help("set WCETT_CACHE_DIR")
    })?;
    Ok(cache.join(format!(
        "{target}-{}",
        files::digest([version, RECIPE, MANIFEST, &library_flags(target)].concat())
    )))
}

/// Cargo reads the configuration of every folder above the one it runs in, so it runs in the
/// topmost.
const TOP: &str = "/";

fn require_plain_top() -> Result<()> {
    for path in cargo_config2::Walk::with_cargo_home(Path::new(TOP), None) {
        if let Some(key) = config::read_table(&path)?
            .keys()
            .find(|key| !HARMLESS_TABLES.contains(&key.as_str()))
        {
            let message = format!(
                "`{key}` in {} would change the `core` that all projects share",
                path.display()
            );
            return Err(Error::new(Code::BadSetting, message).help(
                "move that file into the project or into another CARGO_HOME, or install the \
                 target with rustup",
            ));
        }
    }
    Ok(())
}

/// What cargo must be told to find the crates that it downloaded: the sources that replace
/// crates.io.
fn sources(config: &Config) -> toml::Table {
    let mut sources = toml::Table::new();
    for (table, base) in config.values(&["source"]) {
        for (name, source) in table.as_table().into_iter().flatten() {
            let merged = sources.entry(name).or_insert(toml::Table::new().into());
            let (Some(merged), Some(source)) = (merged.as_table_mut(), source.as_table()) else {
                continue;
            };
            for (key, value) in source {
                let path = value
                    .as_str()
                    .filter(|_| key == "directory" || key == "local-registry");
                merged
                    .entry(key)
                    .or_insert(path.map_or(value.clone(), |path| {
                        base.join(path).display().to_string().into()
                    }));
            }
        }
    }
    // A source can be replaced with a registry too.
    for (table, _) in config.values(&["registries"]) {
        for (name, registry) in table.as_table().into_iter().flatten() {
            let is_replacement = |source: &toml::Value| {
                source.get("replace-with").and_then(toml::Value::as_str) == Some(name)
            };
            if let Some(index) = registry
                .get("index")
                .filter(|_| sources.values().any(is_replacement))
            {
                sources
                    .entry(name)
                    .or_insert(toml::Table::from_iter([("registry".into(), index.clone())]).into());
            }
        }
    }
    toml::Table::from_iter([("source".into(), sources.into())])
}

/// A CARGO_HOME that shares the user's downloads, and none of their settings but where those come
/// from.
fn plain_home(project: &Path) -> Result<tempfile::TempDir> {
    let home = tempfile::tempdir_in(project).map_err(Error::io("make a folder in", project))?;
    let users = home::cargo_home().ok();
    for name in ["registry", ".package-cache", ".package-cache-mutate"] {
        if let Some(shared) = users
            .as_ref()
            .map(|users| users.join(name))
            .filter(|shared| shared.exists())
        {
            files::link(&shared, &home.path().join(name))?;
        }
    }
    let sources = sources(&Config::load(Path::new(TOP), &[])?);
    files::write_atomically(
        &home.path().join("config.toml"),
        sources.to_string().as_bytes(),
    )?;
    Ok(home)
}

/// Builds with no setting of the user's. Only downloading sees those, since it may need a proxy or
/// a mirror.
fn compile(
    toolchain: &Toolchain,
    call: &Call,
    project: &Path,
    target: &str,
    shell: &Shell,
) -> Result<process::Output> {
    let cargo = |subcommand: &str| {
        let mut command = Command::new(&toolchain.cargo);
        command.args([
            subcommand,
            "-Zbuild-std=core,alloc,compiler_builtins",
            "--target",
            target,
        ]);
        command
            .arg("--manifest-path")
            .arg(project.join("Cargo.toml"))
            .current_dir(TOP);
        command
    };
    let compiler = [
        ("RUSTC", toolchain.own_rustc.as_os_str()),
        ("RUSTC_BOOTSTRAP", "1".as_ref()),
    ];
    let build = || {
        let home = plain_home(project)?;
        let mut command = cargo("build");
        command.args([
            "--release",
            "--offline",
            "--message-format=json-render-diagnostics",
        ]);
        let is_setting = |name: &str| {
            ["CARGO", "__CARGO", "RUST"]
                .iter()
                .any(|start| name.starts_with(start))
        };
        for (name, _) in std::env::vars_os() {
            if name
                .to_str()
                .is_some_and(|name| is_setting(name) && !name.starts_with("RUSTUP"))
            {
                command.env_remove(name);
            }
        }
        command
            .envs(compiler)
            .env("CARGO_HOME", home.path())
            .env("CARGO_ENCODED_RUSTFLAGS", library_flags(target));
        process::capture(&mut command, |line| shell.progress(line.trim()))
    };
    let output = build()?;
    let lacks_downloads = !output.success && !output.stderr.contains("Compiling");
    if !lacks_downloads || call.options.is_offline() {
        return Ok(output);
    }
    let fetched = process::capture(cargo("fetch").envs(compiler), |line| {
        shell.progress(line.trim())
    })?;
    if fetched.success {
        build()
    } else {
        Ok(fetched)
    }
}

pub fn ensure(
    toolchain: &Toolchain,
    call: &Call,
    location: &Path,
    target: &str,
    shell: &Shell,
) -> Result<()> {
    let libraries = location.join("lib/rustlib").join(target).join("lib");
    if libraries.is_dir() {
        return Ok(());
    }
    let _lock = files::lock(location, || {
        shell.note(&format!(
            "waiting for another run to build `core` for {target}"
        ))
    })
    .map_err(|error| error.help("set WCETT_CACHE_DIR to a folder that you can write to"))?;
    if libraries.is_dir() {
        return Ok(());
    }
    require_plain_top()?;
    shell.note(&format!(
        "building `core` for {target}; this happens once, into {}",
        location.display()
    ));
    let project = location.join("build");
    files::write_atomically(&project.join("Cargo.toml"), MANIFEST.as_bytes())?;
    files::write_atomically(&project.join("lib.rs"), b"#![no_std]")?;
    let output = compile(toolchain, call, &project, target, shell)?;
    if !output.success {
        shell.print(&output.stderr);
        return Err(Error::new(
            Code::MissingToolchain,
            format!("{} cannot build `core` for {target}", toolchain.version),
        )
        .help(
            "its dependencies are downloaded once, which `--offline` forbids\n\
             if they are there, reinstall the library's source: `rustup component add rust-src`",
        ));
    }
    // One rename makes the finished folder appear.
    let install = || -> std::io::Result<()> {
        let staging = project.join("lib");
        fs::create_dir_all(&staging)?;
        for artifact in super::cargo::artifacts(&output.stdout)
            .filter(|artifact| artifact.target.name != "sysroot")
        {
            for file in artifact
                .filenames
                .iter()
                .filter(|file| matches!(file.extension(), Some("rlib" | "rmeta")))
            {
                fs::copy(file, staging.join(file.file_name().unwrap_or_default()))?;
            }
        }
        fs::create_dir_all(libraries.parent().unwrap_or(location))?;
        fs::rename(&staging, &libraries)?;
        fs::remove_dir_all(&project)
    };
    install().map_err(Error::io("install `core` in", location))
}
