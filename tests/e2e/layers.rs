//! The walls between the tool's modules, as docs/architecture.md gives them.

use std::path::{Path, PathBuf};

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../cargo-wcett/src")
}

/// The file of a module, or all those of its folder.
fn files_of(module: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(module) else {
        return vec![module.with_extension("rs")];
    };
    let paths = entries.map(|entry| entry.unwrap().path());
    let is_code = |path: &PathBuf| path.extension().is_none_or(|extension| extension == "rs");
    paths
        .filter(is_code)
        .flat_map(|path| files_of(&path))
        .collect()
}

/// Without its comments and its tests.
fn code(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.split("mod tests {").next().unwrap().lines();
    lines
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect::<Vec<_>>()
        .join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| !word.is_empty())
}

/// The names that directly follow `prefix`, alone or in braces.
fn named_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => list
            .split('}')
            .next()
            .unwrap()
            .split(',')
            .filter_map(|path| words(path).next())
            .collect(),
        None => Vec::from_iter(words(rest).next().filter(|word| rest.starts_with(word))),
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

#[test]
fn a_module_uses_only_those_listed_before_it() {
    for folder in [
        "",
        "hardware",
        "program",
        "analysis",
        "analysis/smt",
        "analysis/survey",
        "analysis/sweep",
        "analysis/unroll",
        "analysis/search",
        "analysis/stack",
        "analysis/schedule",
    ] {
        let path = source_root().join(folder);
        let listing = code(&path.join(if folder.is_empty() {
            "lib.rs"
        } else {
            "mod.rs"
        }));
        let order: Vec<&str> = named_after(&listing, "mod ");
        assert!(order.len() >= 3, "{folder}");
        let prefix = format!("crate/{folder}/")
            .replace("//", "/")
            .replace('/', "::");
        for (position, &module) in order
            .iter()
            .enumerate()
            .filter(|(_, module)| **module != "tests")
        {
            for file in files_of(&path.join(module)) {
                let code = code(&file);
                // Some messages show paths of the user's crate.
                let code = code.replace("\"crate::", "");
                let mut used = named_after(&code, &prefix);
                if file.parent() == Some(&path) || file == path.join(module).join("mod.rs") {
                    used.extend(named_after(&code, "super::"));
                }
                used.retain(|name| !order[..=position].contains(name));
                assert!(used.is_empty(), "{} uses {used:?}", file.display());
            }
        }
    }
}

#[test]
fn instruction_sets_are_named_only_by_their_own_modules_and_the_platforms() {
    let is_register = |word: &str| {
        let number = word
            .strip_prefix('r')
            .and_then(|number| number.parse::<u8>().ok());
        number.is_some_and(|number| number < 16)
            || [
                "lr",
                "primask",
                "basepri",
                "faultmask",
                "xpsr",
                "cpsr",
                "fpscr",
                "mstatus",
                "mtvec",
                "mepc",
            ]
            .contains(&word)
    };
    let is_of_a_set = |word: &String| {
        is_register(word)
            || word.contains("aeabi")
            || word.starts_with("r_arm")
            || word.starts_with("r_riscv")
            || word.starts_with("thumb")
            || word == "instructionset"
    };
    let root = source_root();
    let mut naming = Vec::new();
    for file in files_of(&root) {
        let text = std::fs::read_to_string(&file).unwrap();
        let found: Vec<String> = words(&text)
            .map(str::to_lowercase)
            .filter(is_of_a_set)
            .collect();
        naming.extend(
            (!found.is_empty()).then(|| (file.strip_prefix(&root).unwrap().to_owned(), found)),
        );
    }
    let is_allowed = |file: &Path| {
        let folders = [
            "hardware/arch/arm",
            "hardware/arch/riscv",
            "hardware/platform",
        ];
        folders.iter().any(|own| file.starts_with(own))
    };
    assert!(
        naming.iter().any(|(file, _)| is_allowed(file)),
        "the search for names finds none"
    );
    naming.retain(|(file, _)| !is_allowed(file));
    assert_eq!(naming, []);
}
