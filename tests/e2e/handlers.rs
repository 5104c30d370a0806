//! Handlers, their statics and their waits, and `async` functions.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;
use wcett_tests::emulator::board::FIRST_INTERRUPT;
use wcett_tests::emulator::{Emulator, platform_of};
use wcett_tests::project::{Project, codes, number, repository, scratch, text};

use crate::frameworks::{Surroundings, TIM2, longest_runs};

pub const EXTI0: u32 = FIRST_INTERRUPT + 6;

fn fixture() -> Project {
    Project::existing("tests/fixtures/handlers")
}

/// A project in a folder that tests take turns to use, since each folder builds the HAL anew.
pub struct Firmware {
    project: Project,
    _turn: MutexGuard<'static, ()>,
}

impl std::ops::Deref for Firmware {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

pub fn binary(name: &str) -> Firmware {
    firmware(name, &fixture().read(&format!("src/bin/{name}.rs")))
}

/// The fixture's library and settings, with one binary of its own.
pub fn firmware(name: &str, source: &str) -> Firmware {
    static FOLDER: Mutex<()> = Mutex::new(());
    let turn = FOLDER.lock().unwrap_or_else(PoisonError::into_inner);
    let project = Project::new("on_a_hal", "");
    for file in [
        "Cargo.lock",
        ".cargo/config.toml",
        "memory.x",
        "wcett.toml",
        "src/lib.rs",
    ] {
        project.write(file, fixture().read(file));
    }
    let root = repository().display().to_string();
    project.write(
        "Cargo.toml",
        fixture().read("Cargo.toml").replace("../../..", &root),
    );
    project.write(&format!("src/bin/{name}.rs"), source);
    Firmware {
        project,
        _turn: turn,
    }
}

pub fn any_bytes(random: &mut fastrand::Rng) -> Vec<u8> {
    vec![random.u8(..)]
}

#[test]
fn containers_and_wakers_in_statics_need_no_settings() {
    let project = binary("containers");
    let report = project.report("check", 0);
    let sources = [EXTI0, EXTI0 + 1, EXTI0 + 2, EXTI0 + 3, EXTI0 + 4, TIM2];
    let longest = longest_runs(&report, &mut Surroundings::new(&sources, any_bytes));
    assert_eq!(longest.len(), sources.len());
    for function in report.functions() {
        let (name, bound) = (text(&function["name"]), number(&function["bound"]));
        assert!(
            2 * bound <= 3 * longest[name],
            "{name}: {bound} for {}",
            longest[name]
        );
    }
}

#[test]
fn borrows_in_critical_sections_are_no_warnings_and_all_fits_on_a_screen() {
    let outcome = binary("containers").run("check").expect(0);
    let printed = outcome.stderr + &outcome.stdout;
    // Cargo's own lines, which are indented, name crates such as panic-probe.
    let own = printed
        .lines()
        .filter(|line| !line.starts_with("   ") || !line.contains("ing "));
    let printed = own.collect::<Vec<_>>().join("\n");
    assert!(
        !printed.contains("panic") && printed.lines().count() <= 24,
        "{printed}"
    );
    assert_eq!(printed.matches("that the program is sound").count(), 1);
}

#[test]
fn an_allocator_is_bounded_for_any_holes() {
    let project = binary("heap");
    let report = project.report("check", 0);
    let longest = longest_runs(&report, &mut Surroundings::new(&[EXTI0], any_bytes));
    assert_eq!(longest.len(), 1);
}

#[test]
fn pinning_what_the_program_writes_is_warned_of_and_never_advised() {
    let project = firmware("pinned", &fixture().read("src/bin/containers.rs"));
    project.write(
        "wcett.toml",
        project.read("wcett.toml") + "pin_statics = ['BYTES']",
    );
    assert!(codes(project.report("check EXTI0", 0).function("EXTI0")).contains(&"written_pin"));
    let library = Project::new(
        "unpinned",
        "pub static mut HOOK: fn() = || {};\n\
         #[deadline(cycles = 99)] pub fn call() { unsafe { HOOK() } }",
    );
    let outcome = library.run("check").expect(3).says(&["setup = "]);
    assert!(!outcome.stderr.contains("pin_statics"));
}

#[test]
fn statics_are_printed_as_values_and_hold_what_the_program_stores() {
    binary("modes").run("check --exact").expect(1).says(&[
        "static LAMP = Lamp { mode: Blinking { times: 31 }, brightness: ",
        "it is not known whether the program can reach this state",
    ]);
}

#[test]
fn delays_on_the_cores_counters_have_bounds() {
    let report = binary("waits").report("check", 1);
    // 72 cycles, and 10 µs at 8 MHz.
    for (name, least) in [("EXTI0", 72), ("EXTI1", 80)] {
        let function = report.function(name);
        assert_eq!(function["verdict"], "pass", "{name}");
        assert!(
            (least..4 * least).contains(&number(&function["bound"])),
            "{function}"
        );
        assert!(number(&function["measured"]) > least);
    }
}

#[test]
fn every_wait_of_a_function_is_named_with_settings_that_bound_it() {
    let project = firmware("transfer", &fixture().read("src/bin/waits.rs"));
    let report = project.report("check EXTI2", 1);
    let diagnostics = report.function("EXTI2")["diagnostics"].as_array().unwrap();
    let unbounded = diagnostics
        .iter()
        .find(|own| own["code"] == "wcett::unbounded_loop")
        .unwrap();
    let help = text(&unbounded["help"]);
    let settings = help[help.find("[[loop]]").unwrap()..].replace('…', "10");
    assert_eq!(settings.matches("[[loop]]").count(), 2);
    project.write("wcett.toml", project.read("wcett.toml") + &settings);
    project.run("check EXTI2").expect(0);
}

#[test]
fn a_test_for_an_input_with_statics_runs_where_it_says() {
    let project = firmware("tested", &fixture().read("src/bin/modes.rs"));
    project.run("check").expect(1);
    let source = project.run("replay EXTI0 --test").stdout;
    let after = |prefix: &str| source.split_once(prefix).unwrap().1;
    project.write(after("Put this in ").split(',').next().unwrap(), &source);
    let command = after("//     ").lines().next().unwrap();
    project
        .shell(command)
        .expect(101)
        .says(&["it must end within its deadline"]);
    let mended = project
        .read("src/bin/tested.rs")
        .replace("cycles = 100", "cycles = 400");
    project.write("src/bin/tested.rs", mended);
    project.shell(command).expect(0).says(&["1 passed"]);
}

/// The bytes that are loaded, without those that the tool adds after them.
fn assert_starts_alike(function: &Value, product: &std::path::Path) {
    let architecture = cargo_wcett::hardware::platform::Platform::core_named("cortex-m3")
        .unwrap()
        .architecture;
    let read = |path: &std::path::Path| {
        cargo_wcett::program::image::Image::read(path, std::fs::read(path).unwrap(), architecture)
            .unwrap()
    };
    let (timed, product) = (
        read(text(&function["image"]["elf"]).as_ref()),
        read(product),
    );
    assert!(product.segments.len() >= 2);
    for segment in &product.segments {
        assert_eq!(
            timed.bytes(segment.address, segment.bytes.len() as u32),
            Some(&segment.bytes[..])
        );
    }
}

#[test]
fn a_handler_is_timed_in_the_very_image_that_ships() {
    let project = Project::new("very", "");
    std::fs::remove_file(project.root.join("src/lib.rs")).unwrap();
    for file in [".cargo/config.toml", "memory.x"] {
        project.write(
            file,
            fixture()
                .read(file)
                .replace(", \"-C\", \"link-arg=-Tdefmt.x\"", ""),
        );
    }
    project.write(
        "Cargo.toml",
        project.read("Cargo.toml") + "cortex-m-rt = '0.7'",
    );
    project.write(
        "wcett.toml",
        "platform = 'cortex-m3'\n[[deadline]]\nsymbol = 'PendSV'\ncycles = 50",
    );
    project.write(
        "src/main.rs",
        "#![no_std] #![no_main]
        use {core::hint::black_box, cortex_m_rt::{entry, exception}, wcett_runtime::deadline};
        #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }
        #[deadline(cycles = 50)] #[exception] fn SysTick() { black_box(scale(3)); }
        #[exception] fn PendSV() { black_box(5); }
        #[deadline(cycles = 50)] fn scale(x: u32) -> u32 { black_box(x) * 7 }
        #[entry] fn main() -> ! { loop {} }",
    );
    let report = project.report("build", 0);
    let product = scratch().join("target/thumbv7m-none-eabi/release/very");
    assert_starts_alike(report.function("SysTick"), &product);
    assert_starts_alike(report.function("PendSV"), &product);
}

const TICK: &str = "
    struct Tick(bool);
    impl Future for Tick {
        type Output = ();
        fn poll(mut self: core::pin::Pin<&mut Self>, _: &mut core::task::Context) -> core::task::Poll<()> {
            if core::mem::replace(&mut self.0, true) { core::task::Poll::Ready(()) } else { core::task::Poll::Pending }
        }
    }";

#[test]
fn every_poll_of_an_async_function_is_covered() {
    let source = |cycles: u32| {
        format!(
            "#[deadline(cycles = {cycles})] pub async fn later(x: u32) {{
            Tick(false).await;
            for _ in 0..1_000 {{ unsafe {{ (0x4000_0000 as *mut u32).write_volatile(x) }} }}
            Tick(false).await;
        }}{TICK}"
        )
    };
    let project = Project::new("later", &source(500));
    let report = project.report("check --platform cortex-m3", 1);
    let function = report.function("later");
    assert!(number(&function["measured"]) > 1_000);
    Emulator::load(platform_of(&report), function)
        .confirm(function)
        .unwrap();
    project.set_source(&source(8_000));
    project.run("check --platform cortex-m3").expect(0);
}

#[test]
fn the_attribute_on_async_code_never_breaks_an_ordinary_build() {
    let project = Project::new(
        "any_async",
        "pub struct Port;
        impl Port { #[deadline(cycles = 9)] pub async fn read<'a>(&mut self, into: &'a mut [u8]) -> &'a [u8] { into } }
        #[deadline(cycles = 9)] pub async fn generic<T: Future>(inner: T, _: impl Fn(), _: &dyn Send) { inner.await; }",
    );
    let outcome = project.shell("cargo check").expect(0);
    assert!(!outcome.stderr.contains("warning"), "{}", outcome.stderr);
}

#[test]
fn setup_gives_the_statics_their_state() {
    let project = Project::new(
        "set_up",
        "static mut ROUNDS: &[u8] = &[];
        fn start(count: u8) { unsafe { ROUNDS = &[7; 20][..usize::from(count.min(20))] } }
        #[deadline(cycles = 10, setup = start)]
        pub fn walk() { for byte in unsafe { ROUNDS } { black_box(byte); } }
        #[deadline(cycles = 1_000)]
        pub fn twenty() { for byte in black_box(&[7u8; 20][..]) { black_box(byte); } }",
    );
    let report = project.report("check --exact", 1);
    let [walk, twenty] = ["walk", "twenty"].map(|name| number(&report.function(name)["bound"]));
    assert!(walk.abs_diff(twenty) < 20, "{walk} against {twenty}");
    assert_eq!(report.function("walk")["measured"], walk);
}

/// At `z`, LLVM outlines what the two harnesses have in common.
#[test]
fn every_level_of_optimisation_gets_a_verdict() {
    let project = Project::new(
        "levels",
        "#[deadline(cycles = 99)] pub fn either(a: u32, b: u32) -> u32 { a ^ b }
        #[deadline(cycles = 99)] pub fn any(a: u32, b: u32) -> u32 { a | b }",
    );
    let manifest = project.read("Cargo.toml");
    for (level, lto, platform) in [
        ("'z'", "'fat'", "cortex-m3"),
        ("'z'", "false", "cortex-m4f"),
        ("'z'", "'thin'", "cortex-m0plus"),
        ("'s'", "false", "ptarm"),
        ("0", "'fat'", "cortex-m3"),
        ("1", "false", "cortex-m0plus"),
        ("2", "'thin'", "cortex-m4f"),
        ("3", "'fat'", "ptarm"),
    ] {
        project.write(
            "Cargo.toml",
            format!("{manifest}[profile.release]\nopt-level = {level}\nlto = {lto}"),
        );
        let report = project.report(&format!("check --platform {platform}"), 0);
        assert_eq!(report.functions().len(), 2);
    }
}
