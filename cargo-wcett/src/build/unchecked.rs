//! Finds the deadlines in the selected packages' sources that no image holds, and says why.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use cargo_metadata::{Package, Target};
use proc_macro2::{Delimiter, TokenStream, TokenTree};

use super::workspace::{package_folder, runtime_kinds};
use super::{Artifact, Plan, selection};
use crate::program::bounds::Position;
use crate::program::image::Marked;
use crate::system::files;

/// A deadline that has no verdict.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Unchecked {
    /// The function's own name, without its path.
    pub name: String,
    pub package: String,
    /// Relative to the workspace.
    pub file: String,
    pub line: u32,
    pub reason: String,
}

struct Attribute {
    span: std::ops::RangeInclusive<Position>,
    function: String,
}

/// The Rust files of a package, leaving out other packages and what builds leave behind.
fn rust_files(folder: &Path, plan: &Plan, found: &mut BTreeSet<PathBuf>) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        // A link to a folder is not followed, since it may lead in a circle.
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
            let is_foreign = ["Cargo.toml", "CACHEDIR.TAG"]
                .iter()
                .any(|name| path.join(name).exists());
            let is_output =
                path == plan.workspace.target_directory || path.ends_with("target/wcett");
            if !is_hidden && !is_foreign && !is_output {
                rust_files(&path, plan, found);
            }
        } else if path.extension().is_some_and(|extension| extension == "rs") && path.is_file() {
            found.insert(canonical(&path));
        }
    }
}

fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

/// The Rust files that rustc read for a crate. Its list has a line of `FILE:` for each.
fn compiled_files(artifact: &Artifact) -> Vec<PathBuf> {
    let list = artifact
        .invocation
        .output(None)
        .and_then(|path| std::fs::read_to_string(path.with_extension("d")).ok());
    let files = list
        .iter()
        .flat_map(|list| list.lines())
        .filter_map(|line| line.strip_suffix(".rs:"));
    files
        .map(|file| {
            canonical(
                &artifact
                    .invocation
                    .directory
                    .join(file.replace("\\ ", " ") + ".rs"),
            )
        })
        .collect()
}

/// `deadline`, and what `use` renames it to in this source.
fn attribute_names(source: &str) -> Vec<&str> {
    let words: Vec<&str> = source
        .split(|one: char| !one.is_alphanumeric() && one != '_')
        .filter(|word| !word.is_empty())
        .collect();
    let renamed = words
        .windows(3)
        .filter(|words| words[..2] == ["deadline", "as"])
        .map(|words| words[2]);
    renamed.chain(["deadline"]).collect()
}

/// Whether an attribute calls one of `names`, by any path and under any `cfg_attr`.
fn is_deadline(attribute: TokenStream, names: &[&str]) -> bool {
    let tokens: Vec<TokenTree> = attribute.into_iter().collect();
    tokens.windows(2).any(|pair| match pair {
        [TokenTree::Ident(name), TokenTree::Group(options)] if name == "cfg_attr" => {
            is_deadline(options.stream(), names)
        }
        [TokenTree::Ident(name), TokenTree::Group(_)] => names.iter().any(|known| name == known),
        _ => false,
    })
}

fn function_name(after: &[TokenTree]) -> String {
    let mut rest = after
        .iter()
        .skip_while(|token| !matches!(token, TokenTree::Ident(word) if word == "fn"))
        .skip(1);
    match rest.next() {
        Some(TokenTree::Punct(dollar)) => format!(
            "{dollar}{}",
            rest.next().map_or(String::new(), ToString::to_string)
        ),
        name => name.map_or(String::new(), ToString::to_string),
    }
}

/// Reads tokens and not items, so that it sees into macros and past any `cfg`.
fn attributes(stream: TokenStream, names: &[&str], found: &mut Vec<Attribute>) {
    let position = |at: proc_macro2::LineColumn| (at.line as u32, at.column as u32 + 1);
    let tokens: Vec<TokenTree> = stream.into_iter().collect();
    for (index, token) in tokens.iter().enumerate() {
        let TokenTree::Group(group) = token else {
            continue;
        };
        let hash = tokens[..index]
            .last()
            .filter(|before| matches!(before, TokenTree::Punct(one) if one.as_char() == '#'));
        match hash.filter(|_| group.delimiter() == Delimiter::Bracket) {
            Some(hash) if is_deadline(group.stream(), names) => found.push(Attribute {
                span: position(hash.span().start())..=position(group.span_close().start()),
                function: function_name(&tokens[index..]),
            }),
            Some(_) => {}
            None => attributes(group.stream(), names, found),
        }
    }
}

/// The crate that a file most likely belongs to: the one that starts there, or else in the nearest
/// folder above.
fn crate_of<'a>(package: &'a Package, file: &Path) -> Option<&'a Target> {
    let nearness = |target: &Target| {
        let root = canonical(target.src_path.as_std_path());
        let folder = root.parent().filter(|folder| file.starts_with(folder))?;
        Some((
            root == file,
            folder.components().count(),
            selection::is_library(target),
        ))
    };
    let near = package
        .targets
        .iter()
        .filter_map(|target| Some((nearness(target)?, target)));
    let near = near.filter(|((is_root, ..), target)| *is_root || !target.is_custom_build());
    near.max_by_key(|(nearness, _)| *nearness)
        .map(|(_, target)| target)
}

/// Why a file that rustc did not read is not part of the build.
fn reason(plan: &Plan, package: &Package, file: &Path, artifacts: &[Artifact]) -> String {
    let Some(target) = crate_of(package, file) else {
        return "its file is in no crate of the package".into();
    };
    let name = &target.name;
    let features = target.required_features.join(",");
    let with_features = if features.is_empty() {
        String::new()
    } else {
        format!(" --features {features}")
    };
    let chooses_crates = !plan.call.options.crate_flags().is_empty();
    if artifacts
        .iter()
        .any(|artifact| artifact.root_file == target.src_path)
    {
        "its module is turned off by a feature or `cfg`, or is not declared".into()
    } else if target.is_example() {
        format!("it is in an example; check it with `--example {name}{with_features}`")
    } else if target.is_test() || target.is_bench() {
        format!(
            "it is in a {}, which is not built for the chip",
            if target.is_test() {
                "test"
            } else {
                "benchmark"
            }
        )
    } else if target.is_bin() && !selection::is_firmware(plan, package, target) {
        format!("the binary `{name}` lacks `#![no_main]`, so it is taken to be for the host")
    } else if target.is_bin() && (chooses_crates || !features.is_empty()) {
        let why = if chooses_crates {
            "is not selected"
        } else {
            "lacks its required features"
        };
        format!("the binary `{name}` {why}; check it with `--bin {name}{with_features}`")
    } else if selection::is_library(target) && chooses_crates {
        "its library is not selected; check it with `--lib`".into()
    } else {
        format!(
            "the crate `{name}` is not built as a library or firmware for {}",
            plan.target
        )
    }
}

/// `checked` has each marked function that an image holds, with the crate that it is in.
pub fn find_unchecked(
    plan: &Plan,
    artifacts: &[Artifact],
    checked: &[(&Marked, &Artifact)],
) -> Vec<Unchecked> {
    let checked: Vec<(PathBuf, Position)> = checked
        .iter()
        .map(|(marked, artifact)| {
            (
                canonical(&artifact.invocation.directory.join(&marked.file)),
                (marked.line, marked.column),
            )
        })
        .collect();
    // `--remap-path-prefix` can give a file a name that is not on disk.
    let is_same = |named: &Path, file: &Path| {
        named == file || named.file_name() == file.file_name() && !named.exists()
    };
    let root = canonical(&plan.workspace.root);
    let mut unchecked = Vec::new();
    for package in plan
        .workspace
        .packages
        .iter()
        .filter(|package| runtime_kinds(package).next().is_some())
    {
        let own = artifacts
            .iter()
            .filter(|artifact| artifact.package == *package.name);
        let compiled: BTreeSet<PathBuf> = own.flat_map(compiled_files).collect();
        let mut all = compiled.clone();
        all.extend(
            package
                .targets
                .iter()
                .map(|target| canonical(target.src_path.as_std_path())),
        );
        rust_files(package_folder(package), plan, &mut all);
        for file in &all {
            let source = files::read_text(file, crate::error::Code::Io).unwrap_or_default();
            let mut found = Vec::new();
            if source.contains("deadline") {
                // What is not made of Rust's tokens cannot be compiled either.
                attributes(
                    source.parse().unwrap_or_default(),
                    &attribute_names(&source),
                    &mut found,
                );
            }
            found.retain(|attribute| {
                !checked
                    .iter()
                    .any(|(named, at)| attribute.span.contains(at) && is_same(named, file))
            });
            unchecked.extend(found.into_iter().map(|attribute| {
                Unchecked {
                    name: attribute.function,
                    package: package.name.to_string(),
                    file: file
                        .strip_prefix(&root)
                        .unwrap_or(file)
                        .display()
                        .to_string(),
                    line: attribute.span.start().0,
                    reason: if compiled.contains(file) {
                        "it is turned off by a feature or `cfg`, or is in a macro that this build \
                     does not use"
                            .into()
                    } else {
                        reason(plan, package, file, artifacts)
                    },
                }
            }));
        }
    }
    unchecked
}
