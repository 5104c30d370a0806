//! The manual says what the tool does.

use cargo_wcett::error::Code;
use wcett_tests::project::{Project, repository};

/// Each fenced block: its info string and its text.
fn blocks(page: &str) -> Vec<(String, String)> {
    let text = Project::existing("").read(page);
    text.split("```")
        .skip(1)
        .step_by(2)
        .map(|block| {
            block
                .split_once('\n')
                .map(|(info, body)| (info.to_owned(), body.to_owned()))
                .unwrap()
        })
        .collect()
}

/// Figures vary with the compiler.
fn without_figures(text: &str) -> String {
    text.replace(
        |character: char| character.is_ascii_digit() || character.is_whitespace(),
        "",
    )
}

#[test]
fn the_tutorial_runs_as_written() {
    follow("tutorial", Some("src/lib.rs"));
}

#[test]
fn the_page_for_firmware_runs_as_written() {
    follow("firmware", None);
}

/// A block that names a file is that file, and any other `rust` block is `source`. In a `console`
/// block, each command must print the lines under it.
fn follow(page: &str, source: Option<&str>) {
    // Outside the repository's workspace, as a reader's crate would be.
    let parent = std::env::temp_dir().join(format!("wcett-{page}-{}", std::process::id()));
    std::fs::create_dir_all(&parent).unwrap();
    let (mut project, mut commands, mut last_code) = (
        Project {
            root: parent.clone(),
        },
        0,
        0,
    );
    for (info, body) in blocks(&format!("docs/{page}.md")) {
        let named = info.split_once(' ').map(|(_, file)| file);
        if let Some(file) = named.or(source.filter(|_| info == "rust")) {
            project.write(file, &body);
        }
        for step in format!("\n{body}")
            .split("\n$ ")
            .skip(1)
            .filter(|_| info == "console")
        {
            let (line, expected) = step.split_once('\n').unwrap_or((step, ""));
            if let Some(folder) = line.strip_prefix("cd ") {
                project.root.push(folder);
                continue;
            }
            let outcome = project.shell(
                &line
                    .replace("../cargo-wcett", &repository().display().to_string())
                    .replace("$?", &last_code.to_string()),
            );
            let printed = without_figures(&(outcome.stderr.clone() + &outcome.stdout));
            for wanted in expected.lines() {
                assert!(
                    printed.contains(&without_figures(wanted)),
                    "`{line}` did not print {wanted:?}:\n{}{}",
                    outcome.stderr,
                    outcome.stdout
                );
            }
            assert!(
                line != "echo $?" || outcome.stdout.trim() == expected.trim(),
                "the exit code was {last_code}"
            );
            (commands, last_code) = (commands + 1, outcome.code);
            assert!(last_code <= 1, "`{line}` failed: {}", outcome.stderr);
        }
    }
    assert!(commands >= 8);
    std::fs::remove_dir_all(parent).unwrap();
}

#[test]
fn the_readme_shows_a_real_diagnostic() {
    let (_, shown) = blocks("README.md")
        .into_iter()
        .find(|(_, body)| body.contains("wcett::deadline_missed"))
        .unwrap();
    let printed = without_figures(&Project::existing("examples/missed").run("check").stderr);
    assert!(printed.contains(&without_figures(&shown)), "{printed}");
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let repository = Project::existing("");
    let pages = std::fs::read_dir(repository.root.join("docs")).unwrap();
    let pages = pages.map(|entry| entry.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|own| own == "md"));
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |own: char| own.is_alphanumeric() || " -_".contains(own);
        words.replace(|own| !is_kept(own), "").replace(' ', "-")
    };
    for page in pages.chain([repository.root.join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        assert!(text.starts_with("# "), "{} has no title", page.display());
        let links = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading()),
                "{link} in {}",
                page.display()
            );
        }
    }
}

#[test]
fn every_code_is_explained_in_the_tool_and_in_the_manual() {
    let (repository, page) = (
        Project::existing(""),
        Project::existing("").read("docs/diagnostics.md"),
    );
    for code in Code::ALL {
        repository
            .run(&format!("explain {}", code.name()))
            .expect(0)
            .says(&[code.explanation().split(' ').next().unwrap()]);
        assert!(
            page.contains(&format!("| `{}` | {} |", code.name(), code.explanation())),
            "{}",
            code.name()
        );
    }
    repository
        .run("explain deadline_mised")
        .expect(2)
        .says(&["did you mean `wcett::deadline_missed`"]);
}
