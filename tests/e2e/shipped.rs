//! `cargo wcett build` confirms that what it made is what was timed.

use wcett_tests::project::{Project, codes, number, scratch};

/// Stripped firmware for a Cortex-M0+. `items` must define `step(u32) -> u32`.
pub fn firmware(name: &str, items: &str) -> Project {
    let project = Project::new(name, "");
    std::fs::remove_file(project.root.join("src/lib.rs")).unwrap();
    project.write(
        "Cargo.toml",
        project.read("Cargo.toml") + "[profile.release]\nstrip = true",
    );
    project.write(".cargo/config.toml", "build.target = 'thumbv6m-none-eabi'");
    project.write(
        "build.rs",
        "fn main() { println!(\"cargo:rustc-link-arg=-Tboard.ld\") }",
    );
    project.write(
        "board.ld",
        "ENTRY(reset) SECTIONS { .text 0x400 : { KEEP(*(.gap)) *(.first) *(.text .text.*) }
         .rodata : { *(.rodata .rodata.*) }
         .data 0x20000000 : { *(.data .data.* .bss .bss.*) } /DISCARD/ : { *(.ARM.exidx*) } }",
    );
    project.write(
        "src/main.rs",
        format!(
            "#![no_std] #![no_main]\nuse {{core::hint::black_box, wcett_runtime::deadline}};
            #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! {{ loop {{}} }}
            #[unsafe(no_mangle)] extern \"C\" fn reset() -> ! {{ loop {{ black_box(step(black_box(3))); }} }}\n{items}"
        ),
    );
    project
}

/// Is 1 in what ships, and 0 in what is timed.
const SHIPS: &str = "const SHIPS: u32 = option_env!(\"WCETT_HARNESS\").is_none() as u32;";

#[test]
fn firmware_is_confirmed_with_all_that_it_reaches() {
    let items = |rounds: &str| {
        format!(
            "{SHIPS} static ROUNDS: [u32; 4] = [1, 2, 3, {rounds}];
            #[inline(never)] fn spin(index: u32) {{ for round in 0..ROUNDS[index as usize] {{ black_box(round); }} }}
            #[deadline(cycles = 900)] #[inline(never)] fn step(x: u32) -> u32 {{ spin(x); black_box(x) }}
            #[deadline(cycles = 900)] fn spare(x: u32) -> u32 {{ x + 1 }}"
        )
    };
    let outcome = firmware("confirmed", &items("4")).run("build").expect(0);
    outcome.says(&[
        "the very code that was timed, for 1 function",
        "no copy of its own of `confirmed::spare`",
    ]);
    let report = firmware("confirmed", &items("4 + 5_000 * SHIPS")).report("build", 3);
    assert_eq!(codes(report.function("step")).last(), Some(&"not_as_timed"));
    assert_eq!(report.function("spare")["verdict"], "pass");
}

#[test]
fn code_that_ships_two_bytes_off_is_timed_there() {
    // Each `dmb` takes four bytes, so all of them straddle two words or none does.
    let items = |gap: &str| {
        format!(
            "{SHIPS} core::arch::global_asm!(\".section .gap, \\\"ax\\\"; .fill 2 + {{}}, 2, 0\", const {gap});
            #[deadline(cycles = 900)] #[inline(never)] #[unsafe(link_section = \".first\")]
            fn step(x: u32) -> u32 {{ unsafe {{ core::arch::asm!(\"dmb; dmb; dmb; dmb\") }}; black_box(x) }}"
        )
    };
    let bound = |command: &str, gap: &str| {
        let project = firmware("moved", &items(gap));
        project.write("wcett.toml", "flash_wait_states = 3");
        number(&project.report(command, 0).function("step")["bound"])
    };
    let (timed, there) = (bound("check", "0"), bound("check", "1"));
    assert_ne!(timed, there);
    assert_eq!(bound("build", "SHIPS"), there);
}

#[test]
fn a_library_is_built_for_the_target_and_confirmed() {
    let source = |rounds: &str| {
        format!(
            "{SHIPS} #[deadline(cycles = 900)] #[inline(never)]
            fn private(x: u32) -> u32 {{ for _ in 0..{rounds} {{ black_box(x); }} x / black_box(7) }}
            #[inline(never)] pub fn public(x: u32) -> u32 {{ private(x) + private(!x) }}"
        )
    };
    let project = Project::new("linked_later", &source("2"));
    let product = scratch().join("target/armv4t-none-eabi/release/liblinked_later.rlib");
    let _ = std::fs::remove_file(&product);
    project.run("build").expect(0).says(&[
        "the very code that was timed",
        "host, which is not what was timed",
    ]);
    assert!(product.exists() && !project.root.join("Cargo.lock").exists());
    project
        .run("build -- --config profile.release.lto=true -j 2")
        .expect(0)
        .says(&["the very code that was timed"]);
    project.set_source(&source("2 + SHIPS"));
    project
        .run("build")
        .expect(3)
        .says(&["wcett::not_as_timed"]);
}

/// The library's harness makes the instance that is timed, and the firmware the one that ships.
#[test]
fn a_generic_function_is_compared_with_the_instance_that_ships() {
    let project = firmware(
        "instances",
        "fn step(x: u32) -> u32 { instances::sum(black_box(&[x; 16])) }",
    );
    let library = "#![no_std] #[wcett_runtime::deadline(cycles = 900, instance(T = u32))] #[inline(never)]
        pub fn sum<T: Copy + Into<u32>>(items: &[T; 16]) -> u32 {
            items.iter().fold(option_env!(\"WCETT_HARNESS\").is_none() as u32, |sum, &item| sum ^ item.into())
        }";
    project.write("src/lib.rs", library);
    assert_eq!(
        codes(project.report("build", 3).function("sum::<u32>")),
        ["not_as_timed"]
    );
}
