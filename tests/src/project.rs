//! A crate on disk, and the built tool run in it as a user would.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the tests are in the repository")
        .to_owned()
}

/// The folder of the built tool.
pub fn tool_folder() -> PathBuf {
    let test = std::env::current_exe().expect("a test has a path");
    test.ancestors()
        .nth(2)
        .expect("a test is in the profile's `deps`")
        .to_owned()
}

/// Kept between runs, so that the macros' dependencies are built once.
pub fn scratch() -> PathBuf {
    tool_folder().with_file_name("e2e")
}

pub struct Project {
    pub root: PathBuf,
}

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Project {
    /// An example or a fixture, by its path in the repository.
    pub fn existing(path: &str) -> Self {
        Self {
            root: repository().join(path),
        }
    }

    /// A new `no_std` library, in a folder called `folder`, that has `deadline` and `black_box` in
    /// scope.
    pub fn new(folder: &str, source: &str) -> Self {
        let project = Self {
            root: scratch().join("crates").join(folder),
        };
        let _ = std::fs::remove_dir_all(&project.root);
        let name = folder.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        let runtime = repository().join("wcett-runtime");
        let manifest = format!(
            "[workspace]\n\
             [package]\n\
             name = {name:?}\n\
             version = \"0.1.0\"\n\
             edition = \"2024\"\n\
             [dependencies]\n\
             wcett-runtime = {{ path = {runtime:?} }}\n"
        );
        project.write("Cargo.toml", manifest);
        project.set_source(source);
        project
    }

    /// It starts at line 3 of `src/lib.rs`.
    pub fn set_source(&self, source: &str) {
        let heading = "#![no_std] #![allow(unused_imports)]\n\
             use {core::hint::black_box, wcett_runtime::{Input, deadline}};\n";
        self.write("src/lib.rs", [heading, source].concat());
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        let path = self.root.join(file);
        std::fs::create_dir_all(path.parent().expect("a file has a folder"))
            .and_then(|()| std::fs::write(path, contents))
            .expect("the scratch folder is writable");
    }

    pub fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.root.join(file))
            .unwrap_or_else(|error| panic!("{file}: {error}"))
    }

    /// A program that runs in the crate, with the tool on its PATH.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = std::env::join_paths(
            [tool_folder()]
                .into_iter()
                .chain(std::env::split_paths(&inherited)),
        )
        .expect("PATH joins");
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env("PATH", path)
            .env("CARGO_TARGET_DIR", scratch().join("target"));
        for name in [
            "CARGO_TERM_COLOR",
            "CARGO_INCREMENTAL",
            "GITHUB_WORKSPACE",
            "RUSTFLAGS",
            "LD_LIBRARY_PATH",
        ] {
            command.env_remove(name);
        }
        command
    }

    pub fn tool(&self) -> Command {
        self.command(tool_folder().join("cargo-wcett"))
    }

    /// `arguments` are split at spaces.
    pub fn run(&self, arguments: &str) -> Outcome {
        Outcome::of(self.tool().args(arguments.split_whitespace()))
    }

    pub fn shell(&self, line: &str) -> Outcome {
        Outcome::of(self.command("sh").args(["-c", line]))
    }

    /// The JSON report of a command that must end with `code`.
    #[track_caller]
    pub fn report(&self, arguments: &str, code: i32) -> Report {
        self.run(&format!("{arguments} --format json"))
            .expect(code)
            .report()
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().expect("the program starts");
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(
            self.code, code,
            "standard error:\n{}\nstandard output:\n{:.3000}",
            self.stderr, self.stdout
        );
        self
    }

    /// Both streams together must hold each of `parts`.
    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        for part in parts {
            assert!(
                self.stdout.contains(part) || self.stderr.contains(part),
                "no {part:?} in:\n{}\n{}",
                self.stderr,
                self.stdout
            );
        }
        self
    }

    #[track_caller]
    pub fn report(&self) -> Report {
        Report(
            serde_json::from_str(&self.stdout)
                .unwrap_or_else(|error| panic!("{error} in:\n{}\n{}", self.stderr, self.stdout)),
        )
    }
}

pub struct Report(pub Value);

impl Report {
    pub fn functions(&self) -> &[Value] {
        self.0["functions"]
            .as_array()
            .expect("a report has functions")
    }

    /// The function whose path ends with `name`.
    #[track_caller]
    pub fn function(&self, name: &str) -> &Value {
        let found = self.functions().iter().find(|function| {
            format!("::{}", text(&function["name"])).ends_with(&format!("::{name}"))
        });
        found.unwrap_or_else(|| panic!("no function {name}"))
    }
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is no string"))
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is no whole number"))
}

/// The codes of a function's diagnostics, without their prefix.
pub fn codes(function: &Value) -> Vec<&str> {
    function["diagnostics"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|diagnostic| text(&diagnostic["code"]).trim_start_matches("wcett::"))
        .collect()
}
