//! Libraries on the RISC-V platforms. All are built for one target, so that `core` is built once.

use wcett_tests::project::{Project, codes, number, text};

use crate::{assert_exact, keyed};

pub const TARGET: &str = "riscv32imc-unknown-none-elf";

fn on(platform: &str) -> String {
    format!("--platform {platform} --target {TARGET}")
}

/// A function of these instructions, and then `ret`. It starts on a word boundary.
pub fn naked(name: &str, arguments: &str, code: &str) -> String {
    format!(
        "#[deadline(cycles = 1_000)] #[unsafe(naked)] pub extern \"C\" fn {name}({arguments}) {{ \
         core::arch::naked_asm!(\".option push; .option arch, +m, +a, +zba, +zbb, +zbs; \
         .option norvc; {code}; ret; .option pop\") }}\n"
    )
}

#[test]
fn a_target_alone_chooses_no_platform() {
    let project = Project::new("riscv_choice", &keyed(100, 3));
    let listed = [
        "does not tell which core",
        "ibex-small, ibex-maxperf, hazard3",
    ];
    for target in [TARGET, "riscv32imac-unknown-none-elf"] {
        project.write(
            ".cargo/config.toml",
            format!("[build]\ntarget = {target:?}"),
        );
        project.run("check").expect(2).says(&listed);
        for platform in ["ibex-maxperf", "hazard3"] {
            let doctor = project.run(&format!("doctor --platform {platform}"));
            doctor.says(&[&format!("{platform}, built as {target}")]);
        }
    }
    let report = project.report(&format!("check {}", on("hazard3")), 0);
    let image = text(&report.function("unlock")["image"]["elf"]);
    project.write(
        "wcett.toml",
        "[[deadline]]\nsymbol = \"unlock\"\ncycles = 100",
    );
    let prebuilt = format!("check --elf {image}");
    project.run(&prebuilt).expect(2).says(&listed);
    let other = project.run(&format!("{prebuilt} --platform cortex-m4"));
    other.expect(2).says(&["which cortex-m4 cannot run"]);
}

/// The figures are worked by hand from the table in docs/platforms.md. Each has 2 for `ret`.
#[test]
fn each_row_of_hazard3s_table_is_charged() {
    let rows = [
        (
            "alu",
            "add a1, a1, a2; sh2add a1, a1, a2; clz a1, a1; bset a1, a1, a2",
            4,
        ),
        ("products", "mul a1, a1, a2; mulhu a1, a1, a2", 2),
        ("divisions", "divu a1, a1, a2; rem a1, a1, a2", 19 + 20),
        ("load_unused", "lw a1, 0(a0); addi a2, a2, 1", 2),
        ("load_used", "lw a1, 0(a0); addi a1, a1, 1", 3),
        ("load_stored", "lw a1, 0(a0); sw a1, 4(a0)", 2),
        ("load_compared", "lw a1, 0(a0); bltu a1, zero, 2f; 2:", 3),
        (
            "forward",
            "beq a1, a1, 2f; nop; 2: bne a1, a1, 3f; 3:",
            2 + 1,
        ),
        (
            "backward",
            "li a1, 3; 2: addi a1, a1, -1; bnez a1, 2b",
            1 + 3 * 3,
        ),
        ("straddling", "j 2f; .half 1; 2: nop", 2 + 2),
        ("update", "amoadd.w a1, a2, (a0); nop", 4 + 1),
        (
            "exclusives",
            "lr.w a1, (a0); sc.w a3, a2, (a0); nop",
            2 + 1 + 1,
        ),
        (
            "controls",
            "csrr a1, mcause; csrw pmpaddr0, a2; csrci mstatus, 8",
            1 + 3 + 1,
        ),
    ];
    let function = |&(name, code, _): &(&str, &str, u64)| {
        naked(name, "words: &mut [u32; 2], a: u32, b: u32", code)
    };
    let project = Project::new(
        "hazard3_rows",
        &String::from_iter(rows.iter().map(function)),
    );
    let report = project.report(&format!("check --exact {}", on("hazard3")), 0);
    for (name, _, cycles) in rows {
        let function = report.function(name);
        let figures = [&function["measured"], &function["bound"]];
        assert_eq!(figures, [cycles + 2; 2], "{name}");
    }
    assert!(
        report.0["assumptions"]
            .to_string()
            .contains("do not check against RTL")
    );
    let ibex = project.report(&format!("check {}", on("ibex-small")), 3);
    for (name, ..) in rows {
        let is_lacking = ["alu", "update", "exclusives"].contains(&name);
        let expected = Vec::from_iter(is_lacking.then_some("unknown_instruction"));
        assert_eq!(codes(ibex.function(name)), expected, "{name}");
    }
}

#[test]
fn the_classics_are_within_a_fifth_on_hazard3() {
    let project = Project::existing("examples/classics");
    let report = project.report(&format!("check --exact {}", on("hazard3")), 0);
    for function in report.functions() {
        wcett_tests::truth::confirm(&report, function);
        let [measured, bound] = ["measured", "bound"].map(|key| number(&function[key]));
        assert!(5 * bound <= 6 * measured, "{}", function["name"]);
    }
}

#[test]
fn stated_loops_and_routines_and_the_stack_hold_at_each_level() {
    let source = "
        #[deadline(cycles = 100_000)] pub fn wait() -> u32 {
            let mut polls = 0;
            wcett_runtime::loop_bound!(9, while unsafe { (0x4000_0000 as *const u32).read_volatile() } == 0 { polls += 1; });
            polls
        }
        unsafe extern \"C\" { fn elsewhere(x: u32) -> u32; }
        #[deadline(cycles = 100_000)] pub fn calls(x: u32) -> u32 { unsafe { elsewhere(x) ^ elsewhere(7) } }
        #[inline(never)] fn fill(x: u8) -> u8 { black_box(&mut [x; 200])[3] }
        #[deadline(cycles = 100_000, stack = 1_000)] pub fn arms(x: u8) -> u8 {
            match x { 0 => black_box(3), 1 => black_box(x) + 1, 2 => black_box(9) ^ 4, 3 => fill(x) ^ 1,
                4 => black_box(x) * 3, 5 => black_box(1) + black_box(2), _ => 0 }
        }";
    let project = Project::new("riscv_stated", source);
    project.write(
        "wcett.toml",
        "[[routine]]\nname = \"elsewhere\"\ncycles = 5_000",
    );
    for level in ["0", "3", "z"] {
        let mut tool = project.tool();
        tool.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", level);
        let command = format!("check --exact --format json {}", on("ibex-maxperf"));
        let outcome = wcett_tests::project::Outcome::of(tool.args(command.split(' ')));
        let report = outcome.expect(0).report();
        let [wait, calls, arms] = ["wait", "calls", "arms"].map(|name| report.function(name));
        assert_eq!(wait["input"]["device_reads"].as_array().unwrap().len(), 10);
        assert_eq!(wait["measured"], wait["bound"]);
        assert!((10_000..10_100).contains(&number(&calls["bound"])));
        assert_eq!(arms["stack"]["measured"], arms["stack"]["bound"]);
        assert!(number(&arms["stack"]["bound"]) >= 200);
    }
}

#[test]
fn the_cache_tells_a_move_from_a_change() {
    let source = |before: &str, rounds: u32| {
        format!(
            "{before} static ROUNDS: [u8; 2] = [1, {rounds}];
            #[inline(never)] fn spin(rounds: u8) {{ for round in 0..rounds {{ black_box(round); }} }}
            #[deadline(cycles = 900)] pub fn zz(slow: bool) -> u8 {{ spin(black_box(&ROUNDS)[slow as usize]); 1 }}"
        )
    };
    // A name of its own keeps the entries of earlier test runs out of it.
    let project = Project::new(&format!("riscv_cache_{}", std::process::id()), "");
    let check = |source: String| {
        project.set_source(&source);
        let command = format!("check zz --exact --timings {}", on("ibex-small"));
        let report = project.report(&command, 0);
        assert_exact(&report);
        let function = report.function("zz");
        (
            number(&function["bound"]),
            function["timings"]["cached"] == true,
        )
    };
    // The longer neighbour changes both parts of each address.
    let [short, long] =
        [1, 1_500].map(|count| naked("aa", "", &format!(".rept {count}; nop; .endr")));
    let (first, _) = check(source(&short, 5));
    assert_eq!(check(source(&long, 5)), (first, true));
    assert!(check(source(&long, 9)).0 > first);
}

/// Each of these is compiled to an idiom that cores with flags have no need of.
#[test]
fn the_first_bound_sees_through_masks_differences_and_counts_of_zeros() {
    let source = "
        #[deadline(cycles = 99_000)] pub fn zeros(x: u32) { for lap in 0..x.leading_zeros() { black_box(lap); } }
        #[deadline(cycles = 99_000, max_len(text = 12))] pub fn chars(text: &str) -> u32 { text.chars().map(u32::from).sum() }
        #[inline(never)] fn next(bytes: &mut core::slice::Iter<u8>) -> Option<u8> { bytes.next().copied() }
        #[deadline(cycles = 99_000, max_len(bytes = 12))] pub fn cursor(bytes: &[u8]) {
            let mut rest = bytes.iter();
            while let Some(byte) = next(&mut rest) { black_box(byte); }
        }
        #[deadline(cycles = 99_000)] pub fn quotient(a: u64, b: u64) -> u64 { a / b.max(1) }";
    let project = Project::new("riscv_idioms", source);
    let report = project.report(
        &format!("check --timings --no-cache {}", on("ibex-small")),
        0,
    );
    for function in report.functions() {
        wcett_tests::truth::confirm(&report, function);
        let first = number(&function["timings"]["first_bound"]);
        assert!(4 * first <= 5 * number(&function["measured"]), "{function}");
    }
}
