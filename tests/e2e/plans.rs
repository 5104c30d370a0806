//! What is timed is built as the user's own cargo would build it, and what is left out is named.

use wcett_tests::project::{Outcome, Project, number, repository, text};

/// Quick unless `condition` holds. Its deadline is missed only then.
fn slow_if(condition: &str) -> String {
    format!(
        "#[wcett_runtime::deadline(cycles = 60)] #[inline(never)]\n\
         pub fn filter(mut x: u32) -> u32 {{\n    if cfg!({condition}) {{ for _ in 0..90 {{ x = \
         core::hint::black_box(x) ^ 3; }} }}\n    x + 1\n\
         }}\n"
    )
}

fn runtime() -> String {
    format!(
        "wcett-runtime = {{ path = {:?} }}\n",
        repository().join("wcett-runtime")
    )
}

/// `rest` starts in `[dependencies]`.
fn member(project: &Project, name: &str, rest: &str, source: &str) {
    let heading = format!(
        "[package]\nname = \"{name}\"\nversion = \"0.1.0\"\nedition = \"2024\"\n[dependencies]\n"
    );
    project.write(&format!("{name}/Cargo.toml"), heading + rest);
    project.write(&format!("{name}/src/lib.rs"), source);
}

#[test]
fn features_unify_over_members_without_deadlines() {
    let project = Project::new("unified", "");
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = \"3\"\nmembers = [\"dsp\", \"fw\"]",
    );
    member(
        &project,
        "dsp",
        &(runtime() + "[features]\nslow = []"),
        &format!("#![no_std]\n{}", slow_if("feature = \"slow\"")),
    );
    let slowed = "dsp = { path = \"../dsp\", features = [\"slow\"] }";
    member(&project, "fw", slowed, "#![no_std]\npub use dsp::filter;");
    project.run("check -p dsp").expect(0);
    project.run("check --workspace").expect(1);
    project.run("build -p dsp -- --features slow").expect(1);
    project
        .run("build -p dsp -- -Zbuild-std")
        .expect(2)
        .says(&["after `--`", "-Z"]);

    // A member for the host is left out only if that changes no feature.
    member(
        &project,
        "fw",
        slowed,
        "pub fn name() -> String { String::new() }",
    );
    project
        .run("check --workspace")
        .expect(2)
        .says(&["would turn on `slow` in dsp", "--exclude fw"]);
    member(
        &project,
        "fw",
        "dsp = { path = \"../dsp\" }",
        "pub fn name() -> String { String::new() }",
    );
    project.run("check --workspace").expect(0);
    project.write(
        "fw/src/lib.rs",
        "#![cfg_attr(any(), no_std)]\npub fn name() -> String { String::new() }",
    );
    project
        .run("check --workspace")
        .expect(0)
        .says(&["fails with `fw`"]);
}

#[test]
fn a_members_settings_apply_or_are_refused() {
    let project = Project::new("member_settings", "");
    project.write(
        "Cargo.toml",
        "[workspace]\nresolver = \"3\"\nmembers = [\"left\", \"right\"]",
    );
    for name in ["left", "right"] {
        member(
            &project,
            name,
            &runtime(),
            &format!("#![no_std]\n{}", slow_if("any()")),
        );
    }
    project.write("left/wcett.toml", "platform = \"ptarm-dram\"");
    assert_eq!(
        project
            .shell("cd left && cargo wcett list --format json")
            .expect(0)
            .report()
            .0["platform"],
        "ptarm-dram"
    );
    assert_eq!(project.report("list -p right", 0).0["platform"], "ptarm");
    project
        .run("list --workspace")
        .expect(2)
        .says(&["left/wcett.toml does not apply to `right`"]);
    project.write("wcett.toml", "");
    project
        .run("list -p left")
        .expect(2)
        .says(&["both wcett.toml and left/wcett.toml"]);
}

#[test]
fn a_target_without_a_platform_is_never_timed_as_another() {
    let project = Project::new("foreign", &slow_if("any()"));
    let refused =
        |outcome: Outcome, target: &str| _ = outcome.expect(2).says(&[target, "cortex-m0plus"]);
    for target in [
        "avr-none",
        "riscv32imc-esp-espidf",
        "thumbv7em-nuttx-eabihf",
        "board.json",
    ] {
        project.write(".cargo/config.toml", format!("build.target = {target:?}"));
        refused(project.run("check"), target);
    }
    project.write(
        ".cargo/config.toml",
        "build.target = ['thumbv6m-none-eabi', 'avr-none']",
    );
    refused(project.run("check"), "avr-none");
    project
        .run("check -q --platform ptarm")
        .expect(0)
        .says(&["warning: the crate builds for avr-none"]);
    refused(project.run("build --platform ptarm"), "avr-none");
    assert_eq!(
        project.report("check --target armv4t-none-eabi", 0).0["platform"],
        "ptarm"
    );

    project.write(".cargo/config.toml", "include = ['board.toml']");
    project.write(".cargo/board.toml", "build.target = 'included'");
    refused(project.run("check"), "included");
    refused(
        project.run("check --config build.target='overridden'"),
        "overridden",
    );
    project.write(".cargo/config", "build.target = 'bare'");
    refused(project.run("check"), "bare");
    std::fs::remove_dir_all(project.root.join(".cargo")).unwrap();
    project.write("home/config.toml", "build.target = 'at-home'");
    refused(
        Outcome::of(
            project
                .tool()
                .arg("check")
                .env("CARGO_HOME", project.root.join("home")),
        ),
        "at-home",
    );
    refused(project.run("build -- --target avr-none"), "avr-none");
    refused(
        project.run("check --platform ptarm --target thumbv6m-none-eabi"),
        "thumbv6m-none-eabi",
    );
}

#[test]
fn the_users_compiler_wrapper_and_overrides_are_used() {
    let project = Project::new("wrapped", &slow_if("tuned"));
    // Only the marked crate is affected, so that one build of its dependencies serves.
    let tuned =
        "[ \"$CARGO_PKG_NAME\" = wrapped ] && [ -n \"$TUNE\" ] && set -- \"$@\" --cfg tuned";
    project.write("compiler", format!("#!/bin/sh\n{tuned}\nexec rustc \"$@\""));
    project.write("wrapper", format!("#!/bin/sh\n{tuned}\nexec \"$@\""));
    project
        .shell("chmod +x compiler wrapper && touch -d 2020-01-01 compiler wrapper")
        .expect(0);
    for setting in ["rustc = './compiler'", "rustc-wrapper = './wrapper'"] {
        project.write(".cargo/config.toml", format!("[build]\n{setting}"));
        project.shell("TUNE=1 cargo wcett check").expect(1);
    }
    project.write(".cargo/config.toml", "");
    project.shell("cargo generate-lockfile --offline").expect(0);
    let report = project.report(
        "check --release --frozen --config build.rustflags=['--cfg=tuned']",
        1,
    );
    let function = report.function("filter");
    let replay = project.shell(text(&function["diagnostics"][0]["replay"]));
    replay
        .expect(1)
        .says(&[&format!("{} cycles", function["measured"])]);
}

#[test]
fn the_shared_core_ignores_the_configuration_around_it() {
    let project = Project::new(
        "divided",
        "#[deadline(cycles = 9_000)] pub fn share(x: u32) -> u32 { x / black_box(7) }",
    );
    let elsewhere = Project::new("around_the_cache", "");
    let settings = "[profile.release]\n\
         opt-level = 'z'\n\
         [profile.release.package.compiler_builtins]\n\
         opt-level = 0";
    elsewhere.write(".cargo/config.toml", settings);
    let mut tainted = project.tool();
    tainted
        .args(["check", "--exact", "--format=json"])
        .env("WCETT_CACHE_DIR", elsewhere.root.join("cache"));
    tainted.env("CARGO_TARGET_DIR", project.root.join("target"));
    let bound = number(
        &Outcome::of(&mut tainted)
            .expect(0)
            .report()
            .function("share")["bound"],
    );
    assert_eq!(
        bound,
        project.report("check --exact", 0).function("share")["bound"]
    );
}

#[test]
fn every_deadline_is_checked_or_named() {
    let marked =
        |name: &str| format!("#[wcett_runtime::deadline(cycles = 90)] pub fn {name}() {{}}\n");
    let firmware = |name: &str| {
        let handler = "#[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }";
        format!("#![no_std] #![no_main]\n{handler}\n{}", marked(name))
    };
    let source = format!(
        "{}#[cfg(feature = \"more\")] {}#[cfg(any())] mod off;",
        marked("seen"),
        marked("gated")
    );
    let project = Project::new("scattered", &source);
    let rest = "helper = { path = \"helper\" }\n[features]\nmore = []\n\
        [[bin]]\nname = \"board\"\nrequired-features = [\"more\"]";
    project.write("Cargo.toml", project.read("Cargo.toml") + rest);
    member(
        &project,
        "helper",
        &runtime(),
        &format!("#![no_std]\n{}", marked("borrowed")),
    );
    project.write(
        "src/off.rs",
        format!(
            "// #[deadline(cycles = 1)] fn remark() {{}}\n{}",
            marked("in_module")
        ),
    );
    project.write("src/bin/board.rs", firmware("in_binary"));
    project.write("src/bin/tool.rs", marked("on_host") + "fn main() {}");
    project.write("examples/demo.rs", firmware("in_example"));
    project.write("tests/one.rs", marked("in_test"));

    let report = project.report("check", 0);
    let named = report.0["not_checked"]
        .as_array()
        .expect("some are not checked");
    let expected = [
        ("in_example", "--example demo"),
        ("in_binary", "--bin board --features more"),
        ("on_host", "for the host"),
        ("gated", "turned off"),
        ("in_module", "its module"),
        ("in_test", "a test"),
    ];
    assert_eq!(named.len(), expected.len(), "{named:?}");
    for (entry, (name, reason)) in named.iter().zip(expected) {
        assert!(
            entry["name"] == name && text(&entry["reason"]).contains(reason),
            "{entry}"
        );
    }
    project.run("check").says(&[
        "not checked: `gated` at src/lib.rs:4",
        "1 deadline in dependencies",
        "`helper`",
    ]);
    project
        .run("check in_example")
        .expect(2)
        .says(&["--example demo"]);
    project
        .report("list --example demo", 0)
        .function("in_example");
    project
        .report("list --bin board --features more", 0)
        .function("in_binary");
}

#[test]
fn each_firmware_has_its_own_copy_of_a_librarys_function() {
    let project = Project::new("two_boards", &slow_if("any()"));
    let handler = "#[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }";
    for board in ["first", "second"] {
        project.write(
            &format!("src/bin/{board}.rs"),
            format!("#![no_std] #![no_main]\nuse two_boards as _;\n{handler}"),
        );
    }
    let report = project.report("list", 0);
    let names: Vec<&str> = report
        .functions()
        .iter()
        .map(|function| text(&function["name"]))
        .collect();
    assert_eq!(
        names,
        ["[first] two_boards::filter", "[second] two_boards::filter"]
    );
    project.write("src/bin/second.rs", "#![no_std] #![no_main] broken");
    project
        .run("list")
        .expect(2)
        .says(&["in the binary `second`", "`--bin`"]);
    assert_eq!(project.report("list --bin first", 0).functions().len(), 1);
}

#[test]
fn a_macros_trait_method_is_not_taken_for_another_of_its_name() {
    let source = |header: &str, stated: &str| {
        format!(
            "#[derive(Input)] pub struct Uart(u8);
            impl Uart {{ pub fn write(&mut self, _: u8) {{}} }}
            pub trait Bus<Word> {{ fn write(&mut self, word: Word); }}
            macro_rules! bus {{ ($t:ty, $word:ty, $bus:path) => {{ impl {header} for $t {{
                #[deadline(cycles = 60, instance(Self = $t {stated}))]
                fn write(&mut self, word: $word) {{ for _ in 0..90 {{ black_box(word); }} }}
            }} }} }}
            bus!(Uart, u8, Bus<u8>);"
        )
    };
    let project = Project::new("shadowed", "");
    for (header, stated) in [
        ("Bus<u8>", ""),
        ("$crate::Bus<$word>", ""),
        ("$bus", ", Trait = $bus"),
    ] {
        project.set_source(&source(header, stated));
        project.run("check").expect(1);
    }
    project.set_source(&source("$bus", ""));
    project
        .run("check")
        .expect(2)
        .says(&["hides which trait", "Trait = .."]);
    project.shell("cargo build --release --offline").expect(0);

    project.set_source(
        "pub struct Uart; pub fn flush() {}
        macro_rules! methods { ($($item:tt)*) => { impl Uart { $($item)* } } }
        methods! { #[deadline(cycles = 60)] pub fn flush() { for round in 0..90 { black_box(round); } } }",
    );
    project
        .run("check")
        .expect(2)
        .says(&["needs_instance_with_Self_and_Trait"]);
}

#[test]
fn items_in_a_methods_body_do_not_change_its_attribute() {
    let source = "
        const BUDGET: u32 = 60;
        #[derive(Input)] pub struct Port(u8);
        pub trait Bus { fn put(&self); fn flush(&self); }
        pub mod raw { pub trait Bus { fn put(&self) {} } impl Bus for super::Port {} }
        impl Bus for Port {
            #[deadline(cycles = 60)]
            fn put(&self) { use raw::Bus; for round in 0..90 { black_box(round); } }
            #[deadline(cycles = BUDGET)]
            fn flush(&self) { const BUDGET: u32 = 9_000; for round in 0..90 { black_box(round + BUDGET); } }
        }
        #[inline(never)] fn my_rust_begin_unwind() { for round in 1..90 { black_box(round); } }
        #[deadline(cycles = 60)] pub fn no_panic(key: u8) { if key == 7 { my_rust_begin_unwind() } }";
    let report = Project::new("captured", source).report("check", 1);
    assert_eq!(
        ["put", "flush", "no_panic"].map(|name| &report.function(name)["verdict"]),
        ["fail"; 3]
    );
}

/// In the firmware nothing sets the mode, so LTO drops the slow path there. The C library keeps it.
#[test]
fn a_static_library_beside_firmware_has_its_own_copy_too() {
    let project = Project::new("for_c_too", "");
    let members = "[workspace]\nresolver = \"3\"\nmembers = [\"dsp\", \"board\", \"for_c\"]\n";
    project.write(
        "Cargo.toml",
        format!("{members}[profile.release]\nlto = \"fat\"\n"),
    );
    let library = "#![no_std]\nstatic mut MODE: u32 = 0;\npub fn set_mode(mode: u32) { unsafe { MODE = mode } }
        #[wcett_runtime::deadline(cycles = 60)]
        pub fn step() { if unsafe { MODE } == 7 { for round in 0..90 { core::hint::black_box(round); } } }";
    member(&project, "dsp", &runtime(), library);
    let (uses_it, handler) = (
        "dsp = { path = \"../dsp\" }\n",
        "#[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }",
    );
    let exports =
        "#[unsafe(no_mangle)] extern \"C\" fn step(mode: u32) { dsp::set_mode(mode); dsp::step() }";
    let as_static = format!("{uses_it}[lib]\ncrate-type = [\"staticlib\"]\n");
    member(
        &project,
        "for_c",
        &as_static,
        &format!("#![no_std]\n{exports}\n{handler}"),
    );
    member(&project, "board", uses_it, "#![no_std]");
    project.write(
        "board/src/main.rs",
        format!("#![no_std] #![no_main]\nuse dsp as _;\n{handler}"),
    );
    project.run("check --workspace --exclude for_c").expect(0);
    project.run("check --workspace").expect(1);
}
