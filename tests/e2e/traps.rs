//! Firmware on riscv-rt: its handlers, its statics and its stack.

use wcett_tests::project::{Project, Report, codes, number};
use wcett_tests::rtl::{Rtl, Tally};

const HEADING: &str = "#![no_std] #![no_main] #![allow(unused, static_mut_refs)]
    use {core::hint::black_box, riscv::interrupt::*, wcett_runtime::deadline};
    #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }
    #[inline(never)] fn spin(rounds: u32) { for round in 0..rounds { black_box(round); } }
    fn device() -> u32 { unsafe { (0x4000_0000 as *const u32).read_volatile() } }\n";

/// `examples/riscv` with other source.
fn firmware(folder: &str, source: &str) -> Project {
    let example = Project::existing("examples/riscv");
    let project = Project::new(folder, "");
    std::fs::remove_file(project.root.join("src/lib.rs")).unwrap();
    let runtime = format!("{:?}", example.root.join("../../wcett-runtime"));
    for file in [
        "Cargo.toml",
        "Cargo.lock",
        "memory.x",
        "wcett.toml",
        ".cargo/config.toml",
    ] {
        let own = example.read(file).replace("tachometer", folder);
        project.write(file, own.replace("\"../../wcett-runtime\"", &runtime));
    }
    project.write("src/main.rs", [HEADING, source].concat());
    project
}

fn root_bytes(report: &Report, name: &str) -> u64 {
    let roots = report.0["stack"]["roots"].as_array().unwrap();
    number(&roots.iter().find(|own| own["name"] == name).unwrap()["bytes"])
}

#[test]
fn the_example_passes_as_it_ships_and_takes_as_long_on_the_rtl() {
    let project = Project::existing("examples/riscv");
    let modes = [
        ("", "_start_trap"),
        ("--features vectored", "_start_MachineTimer_trap"),
    ];
    for (features, entry) in modes {
        let report = project.report(&format!("check --exact {features}"), 0);
        let mut tally = Tally::default();
        Rtl::start(&[]).compare(&report, 0, &mut tally);
        assert_eq!((tally.runs, tally.equal), (2, 2), "{tally:?}");
        // The entry saves 16 registers.
        let tick = number(&report.function("tick")["stack"]["bound"]);
        assert!(root_bytes(&report, entry) >= 64 + tick);
    }
    let outcome = project.run("build").expect(0);
    outcome.says(&["holds the very code that was timed, for 2 functions"]);
}

#[test]
fn a_handler_meets_all_that_the_program_stores_and_no_more() {
    let source = "
        // The lower part of its address is 0.
        #[repr(align(4096))] struct Page([u32; 4]);
        static mut PAGE: Page = Page([0; 4]);
        static mut ROUNDS: u32 = 900;
        static mut EARLY: u32 = 70;
        static mut BY_ARM: u32 = 1;
        #[riscv_rt::entry] fn main() -> ! { unsafe {
            black_box(__riscv_rt_soft as extern \"C\" fn())();
            (&raw mut ROUNDS).write_volatile(20);
            (&raw mut EARLY).write_volatile(2);
            enable();
            loop {
                (&raw mut PAGE.0[device() as usize & 3]).write_volatile(30);
                match device() { 0 => spin(1), 1 => _ = device(), 2 => _ = black_box(2u8), 3 => spin(device() & 1),
                    4 => (&raw mut BY_ARM).write_volatile(40), 5 => _ = black_box(device()), _ => {} }
            }
        } }
        #[deadline(cycles = 9_000)] #[riscv_rt::core_interrupt(Interrupt::MachineTimer)]
        fn timer() { unsafe { spin((&raw const ROUNDS).read_volatile()) } }
        #[riscv_rt::core_interrupt(Interrupt::MachineExternal)] #[deadline(cycles = 9_000)]
        fn external() { unsafe { spin((&raw const PAGE.0[2]).read_volatile() + (&raw const BY_ARM).read_volatile()) } }
        #[deadline(cycles = 9_000)] #[riscv_rt::core_interrupt(Interrupt::MachineSoft)]
        fn soft() { unsafe { spin((&raw const EARLY).read_volatile()) } }
        fn registers(words: [usize; 16]) -> riscv_rt::TrapFrame { unsafe { core::mem::transmute(words) } }
        #[deadline(cycles = 9_000, input(frame = registers))] #[riscv_rt::exception(Exception::LoadFault)]
        fn fault(frame: &riscv_rt::TrapFrame) { spin(frame.a0 as u32 & 7) }
        #[deadline(cycles = 9_000)] fn twenty() { spin(black_box(20)) }
        #[deadline(cycles = 9_000)] fn seventy() { spin(black_box(70)) }";
    let report = firmware("trap_statics", source).report("check --exact", 0);
    let bound = |name: &str| number(&report.function(name)["bound"]);
    // Only the first values would give more, and only the later ones less.
    for (handler, like) in [
        ("timer", "twenty"),
        ("external", "seventy"),
        ("soft", "seventy"),
    ] {
        assert!(bound(handler).abs_diff(bound(like)) < 25, "{handler}");
    }
    assert!(bound("fault") < bound("twenty"));
}

#[test]
fn a_handler_that_lets_interrupts_in_has_no_stack_until_its_nesting_is_stated() {
    let source = |body: &str| {
        format!(
            "#[riscv_rt::entry] fn main() -> ! {{ unsafe {{ enable() }}; loop {{}} }}
            #[riscv_rt::core_interrupt(Interrupt::MachineTimer)]
            fn timer() {{ unsafe {{ {body}(|| {{ black_box(&mut [0u8; 400]); }}) }} }}"
        )
    };
    let project = firmware("trap_nesting", &source("free"));
    let once = project.report("stack", 0);
    assert!(root_bytes(&once, "_start_trap") >= 400);
    project.write("src/main.rs", [HEADING, &source("nested")].concat());
    let unknown = project.report("stack", 3);
    assert_eq!(codes(&unknown.0["stack"]), ["unknown_stack"]);
    let stated = "[[stack.routine]]\nname = \"_start_trap\"\nrecursion = ";
    project
        .run("stack")
        .says(&["may unmask interrupts", "name = \"_start_trap\""]);
    let settings = project.read("wcett.toml");
    project.write("wcett.toml", format!("{settings}{stated}3"));
    assert!(root_bytes(&project.report("stack", 0), "_start_trap") >= 3 * 400);
    let task = "[[task]]\nhandler = \"MachineTimer\"\nperiod_cycles = 9_000";
    project.write("wcett.toml", format!("{settings}{task}"));
    project
        .run("schedule")
        .expect(2)
        .says(&["ibex-small has no schedule"]);
}

#[test]
fn code_that_the_program_has_the_core_trap_to_counts_too() {
    let source = "
        static mut ROUNDS: u32 = 1;
        core::arch::global_asm!(\".balign 4; .global own_trap; own_trap: addi sp, sp, -800; sw a0, 0(sp); sw a1, 4(sp); \\
            la a0, {}; li a1, 70; sw a1, 0(a0); lw a1, 4(sp); lw a0, 0(sp); addi sp, sp, 800; mret\", sym ROUNDS);
        #[riscv_rt::entry] fn main() -> ! { unsafe {
            core::arch::asm!(\"la {0}, own_trap; csrw mtvec, {0}\", out(reg) _);
            enable();
            loop { (&raw mut ROUNDS).write_volatile(2); work() }
        } }
        #[deadline(cycles = 9_000)] fn work() { unsafe { spin((&raw const ROUNDS).read_volatile()) } }
        #[deadline(cycles = 9_000)] fn seventy() { spin(black_box(70)) }";
    let report = firmware("trap_own", source).report("check --exact", 0);
    let [work, seventy] = ["work", "seventy"].map(|name| number(&report.function(name)["bound"]));
    assert!(work.abs_diff(seventy) < 25);
    assert!(number(&report.0["stack"]["bound"]) >= 800);
}

#[test]
fn a_handler_that_lets_interrupts_in_meets_what_they_write() {
    let source = "
        static mut ROUNDS: u32 = 1;
        #[riscv_rt::entry] fn main() -> ! { unsafe { enable() }; loop {} }
        #[riscv_rt::core_interrupt(Interrupt::MachineTimer)]
        fn timer() { unsafe { (&raw mut ROUNDS).write_volatile(70) } }
        fn work() { unsafe { spin((&raw const ROUNDS).read_volatile()) } }
        #[deadline(cycles = 200)] #[riscv_rt::core_interrupt(Interrupt::MachineSoft)]
        fn open() { unsafe { (&raw mut ROUNDS).write_volatile(1); nested(work) } }
        #[deadline(cycles = 200)] #[riscv_rt::core_interrupt(Interrupt::MachineExternal)]
        fn closed() { unsafe { (&raw mut ROUNDS).write_volatile(1); work() } }";
    let project = firmware("trap_rivals", source);
    project.write("wcett.toml", "platform = \"ibex-small\"");
    let report = project.report("check", 3);
    assert!(number(&report.function("open")["bound"]) > 70 * 5);
    assert!(!codes(report.function("open")).contains(&"reachable_panic"));
    assert_eq!(report.function("closed")["verdict"], "pass");
}

#[test]
fn code_that_a_trap_may_go_or_return_to_is_not_left_out() {
    let ways = [
        (
            "core::arch::asm!(\"la {0}, 2f + 1; csrw mtvec, {0}; j 3f; .balign 64; 2: .rept 8; j {1}; .endr; 3:\", out(reg) _, sym rest);",
            "",
        ),
        ("device();", "riscv::register::mepc::write(rest as usize)"),
        (
            "riscv::register::mepc::write(rest as usize); core::arch::asm!(\"mret\");",
            "",
        ),
        (
            "core::arch::asm!(\"unimp\"); rest();",
            "riscv::register::mepc::write(riscv::register::mepc::read() + 2)",
        ),
    ];
    for (in_main, in_handler) in ways {
        let source = format!(
            "static mut ROUNDS: u8 = 1;
            extern \"C\" fn rest() -> ! {{ black_box(&mut [0u8; 900]); unsafe {{ (&raw mut ROUNDS).write_volatile(70) }}; loop {{}} }}
            #[riscv_rt::entry] fn main() -> ! {{ unsafe {{ (&raw mut ROUNDS).write_volatile(2); enable(); {in_main} }} loop {{}} }}
            #[riscv_rt::exception(Exception::LoadFault)] fn fault(_: &mut riscv_rt::TrapFrame) {{ unsafe {{ {in_handler} }} }}
            #[deadline(cycles = 9_000)] #[riscv_rt::core_interrupt(Interrupt::MachineSoft)]
            fn soft() {{ unsafe {{ spin((&raw const ROUNDS).read_volatile().into()) }} }}"
        );
        let project = firmware("trap_returns", &source);
        let outcome = project.run("check --format json").expect(3);
        assert!(number(&outcome.report().function("soft")["bound"]) > 70 * 5);
        outcome.says(&["may have a trap go or return to other code"]);
    }
}

#[test]
fn the_stack_needs_no_survey_to_find_the_handlers() {
    let source = "
        #[riscv_rt::entry] fn main() -> ! { unsafe { enable(); core::arch::asm!(\"ecall\") }; loop {} }
        #[riscv_rt::core_interrupt(Interrupt::MachineSoft)] fn soft() { black_box(&mut [0u8; 900]); }";
    let report = firmware("trap_unsurveyed", source).report("stack", 0);
    assert!((900..1_100).contains(&root_bytes(&report, "_start_trap")));
}
