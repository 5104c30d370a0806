//! Cargo's own flags and files mean what they mean to cargo, and nothing of the user's is written.

use wcett_tests::project::{Project, number, repository};

use crate::keyed;

#[test]
fn packages_features_and_rustflags_are_honoured() {
    let project = Project::new("sélection with spaces", "");
    let member = |name: &str, rest: &str, source: &str| {
        project.write(
            &format!("{name}/Cargo.toml"),
            format!(
                "[package]\nname = \"{name}\"\nversion = \"0.1.0\"\nedition = \"2024\"\n{rest}"
            ),
        );
        project.write(&format!("{name}/src/lib.rs"), source);
    };
    let runtime = format!(
        "[dependencies]\nwcett-runtime = {{ path = {:?} }}\n",
        repository().join("wcett-runtime")
    );
    let heading = "#![no_std]\nuse {core::hint::black_box, wcett_runtime::deadline};\n";
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = \"3\"\nmembers = [\"base\", \"upper\", \"host_tool\"]",
    );
    member("base", &runtime, &format!("{heading}{}", keyed(9_000, 3)));
    let upper = "#[deadline(cycles = 9_000)] pub fn top(key: u32) -> u32 { if cfg!(any(feature = \
         \"slow\", tuned)) { black_box([key; 9]); } base::unlock(key, 0) }";
    member(
        "upper",
        &format!("{runtime}base = {{ path = \"../base\" }}\n[features]\nslow = []"),
        &format!("{heading}{upper}"),
    );
    member(
        "host_tool",
        "",
        "pub fn needs_std() -> String { String::new() }",
    );

    let names = |flags: &str| {
        project
            .report(&format!("list {flags}"), 0)
            .functions()
            .iter()
            .map(|function| function["name"].as_str().unwrap().to_owned())
            .collect::<Vec<String>>()
    };
    assert_eq!(names("--workspace"), ["base::unlock", "upper::top"]);
    assert_eq!(names("-p upper"), ["upper::top"]);
    assert_eq!(names("--workspace --exclude upper"), ["base::unlock"]);
    assert_eq!(names("--manifest-path upper/Cargo.toml"), ["upper::top"]);
    project
        .run("list -p uper")
        .expect(2)
        .says(&["did you mean `upper`"]);

    let bound = |flags: &str| {
        number(
            &project
                .report(&format!("check -p upper {flags}"), 0)
                .function("top")["bound"],
        )
    };
    let (plain, slow) = (bound(""), bound("--features slow"));
    assert!(plain < slow);
    project.write(
        ".cargo/config.toml",
        "[target.armv4t-none-eabi]\nrustflags = [\"--cfg\", \"tuned\"]",
    );
    assert_eq!(bound(""), slow);
    assert_eq!(
        project.report("check -p upper", 0).function("top")["file"],
        "upper/src/lib.rs"
    );
}

#[test]
fn the_lock_file_is_never_written() {
    let project = Project::new("unlocked", &keyed(9_000, 3));
    project.run("check").expect(0);
    project.run("check --locked").expect(2);
    assert!(!project.root.join("Cargo.lock").exists());
    let stale = "version = 4\n\n[[package]]\nname = \"unlocked\"\nversion = \"0.1.0\"\n";
    project.write("Cargo.lock", stale);
    project.run("check").expect(0);
    assert_eq!(project.read("Cargo.lock"), stale);
}

#[test]
fn checkouts_that_share_a_target_directory_keep_their_own_code_and_lines() {
    // Both are the package `twin_crate`, and the slow one's source is the older.
    let slow = Project::new("twin crate", &keyed(100, 50));
    let quick = Project::new("twin-crate", &keyed(100, 2));
    quick.run("check").expect(0);
    assert_eq!(
        slow.report("check", 1).function("unlock")["lines"][0]["line"],
        7
    );
    quick.run("check").expect(0);
}

#[test]
fn a_target_directory_may_be_spelt_in_two_ways() {
    let source = "#[deadline(cycles = 200)] pub fn wait() {
        wcett_runtime::loop_bound!(3, while unsafe { (0xF000_0000 as *const u32).read_volatile() } == 0 {});
    }";
    let project = Project::new("spellings", source);
    project.run("check --target-dir spelt").expect(0);
    project.run("check --target-dir src/../spelt").expect(0);
}
