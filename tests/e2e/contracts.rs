//! What cargo, linkers and code hosts expect of the tool, and what it tells of itself.

use serde_json::json;
use wcett_tests::project::{Outcome, Project, number, text};

use crate::keyed;

#[test]
fn unstable_settings_are_ignored_as_a_stable_cargo_ignores_them() {
    let source = "#[deadline(cycles = 60)] pub fn spin() {
        const FILE: &[u8] = include_bytes!(env!(\"TABLE\"));
        for _ in 0..if cfg!(slow) { 100 } else { FILE.len() } { black_box(()); black_box(0); } }";
    let project = Project::new("unstable", source);
    project.write("table", "12");
    let settings =
        "[unstable]\nbuild-std = ['core']\n[env]\nTABLE = { value = 'table', relative = true }\n";
    project.write(".cargo/config.toml", settings);
    project.run("check").expect(0);
    // The rest of the configuration still applies.
    project.write(
        ".cargo/config.toml",
        format!("{settings}[build]\nrustflags = ['--cfg=slow']"),
    );
    project.run("check").expect(1);
    assert!(!project.root.join("Cargo.lock").exists());
    project
        .run("check --config unstable.build-std=['core']")
        .expect(2)
        .says(&["[unstable]", "cargo fetch"]);
}

#[test]
fn sarif_has_what_github_requires() {
    let project = Project::new("hosted", "");
    project.write(".git", "");
    let inner = Project {
        root: project.root.join("firmware"),
    };
    inner.write("Cargo.toml", project.read("Cargo.toml"));
    let line = "  #[deadline(cycles = 1)] // é𝄞";
    inner.set_source(&format!(
        "{line}\n\
         pub fn sum(pair: Pair) -> u8 {{ black_box(pair.x) }}\n\
         #[derive(Input)] pub struct Pair {{ x: u8 }}"
    ));
    let sarif = inner.run("check --format sarif").expect(1).report().0;
    let run = &sarif["runs"][0];
    let location = &run["results"][0]["locations"][0]["physicalLocation"];
    assert_eq!(location["artifactLocation"]["uri"], "firmware/src/lib.rs");
    // 29 characters of ASCII, and then one UTF-16 unit and two.
    let region = json!({ "startLine": 3, "startColumn": 3, "endLine": 3, "endColumn": 33 });
    assert_eq!(location["region"], region);
    assert!(text(&run["tool"]["driver"]["rules"][0]["help"]["text"]).contains("Replay it"));
    assert!(text(&run["results"][0]["message"]["text"]).contains("Pair {{ x: 0 }}"));
    inner
        .run("check --format github")
        .expect(1)
        .says(&["file=firmware/src/lib.rs,"]);
}

#[test]
fn lines_of_a_crate_that_cargo_put_in_the_workspace_are_not_the_users() {
    let project = Project::new(
        "downloaded",
        "#[deadline(cycles = 9)] pub fn slow(x: u32) -> u32 { spin::spin(x) + 1 }",
    );
    let folder = ".cargo-home/registry/src/index/spin-1.0.0";
    let manifest = project
        .read("Cargo.toml")
        .replace("[workspace]", "[workspace]\nexclude = ['.cargo-home']");
    project.write(
        "Cargo.toml",
        format!("{manifest}spin = {{ path = '{folder}' }}"),
    );
    project.write(
        &format!("{folder}/Cargo.toml"),
        "[package]\nname = 'spin'\nversion = '1.0.0'\nedition = '2024'",
    );
    project.write(
        &format!("{folder}/src/lib.rs"),
        "#![no_std]\n\
         pub fn spin(mut x: u32) -> u32 { for _ in 0..50 { x = core::hint::black_box(x) ^ 3 } x }",
    );
    let costliest = || project.report("check", 1).function("slow")["lines"][0]["file"].clone();
    assert_eq!(costliest(), format!("{folder}/src/lib.rs"));
    project.write(&format!("{folder}/.cargo-ok"), "");
    assert_eq!(costliest(), "src/lib.rs");
}

#[test]
fn compressed_debug_information_is_read() {
    let project = crate::shipped::firmware(
        "compressed",
        "#[deadline(cycles = 9)] #[inline(never)] fn step(x: u32) -> u32 {
             for round in 0..30 { black_box(round); } x }",
    );
    for kind in ["zlib", "zstd"] {
        let flags = format!("build.rustflags = ['-Clink-args=--compress-debug-sections={kind}']");
        project.write(
            ".cargo/config.toml",
            format!("build.target = 'thumbv6m-none-eabi'\n{flags}"),
        );
        let report = project.report("check", 1);
        let function = report.function("step");
        // Without debug information, every cycle would go to the attribute's line.
        let lines = function["lines"].as_array().unwrap();
        let body = number(&function["line"]) + 1;
        assert!(lines.iter().any(|line| line["line"] == body), "{kind}");
        let twin = std::fs::read(format!("{}.twin", text(&function["image"]["elf"]))).unwrap();
        assert!(
            !twin.windows(10).any(|name| name == b"black_box<"),
            "{kind} did not compress"
        );
    }
}

#[test]
fn the_log_tells_the_stages_and_stays_off_standard_output() {
    let project = Project::new("logged", &keyed(1_000, 30));
    let logged = |filter: &str| {
        Outcome::of(
            project
                .tool()
                .args(["check", "--no-cache", "--format", "json"])
                .env("WCETT_LOG", filter),
        )
    };
    let outcome =
        logged("debug")
            .expect(0)
            .says(&["logged::unlock", "unrolled", "the longest path"]);
    assert_eq!(outcome.report().functions().len(), 1);
    assert!(!logged("info").stderr.contains("the longest path"));
    assert!(!logged("").stderr.contains("unrolled"));
    logged("loud")
        .expect(2)
        .says(&["WCETT_LOG cannot be `loud`"]);
}
