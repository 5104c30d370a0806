//! Ways by which a large count reaches a static, and which the survey must not miss.

use wcett_tests::project::Project;

use crate::handlers::firmware;

/// Its handler loops by `N`, which is at most 2 but for `code`. The other's static is never large.
fn source(items: &str, start: &str, code: &str) -> String {
    format!(
        "#![no_std] #![no_main] #![allow(static_mut_refs, unused)]
        use core::sync::atomic::{{AtomicU32, Ordering::Relaxed}};
        use {{core::hint::black_box, handlers::*, wcett_runtime::deadline}};
        use stm32f1xx_hal::pac::{{Interrupt, interrupt}};
        static N: [AtomicU32; 4] = [const {{ AtomicU32::new(1) }}; 4];
        static SMALL: AtomicU32 = AtomicU32::new(1);
        const DMA: u32 = 0x4002_0014;
        fn set(register: u32, value: u32) {{ unsafe {{ (register as *mut u32).write_volatile(value) }} }}
        fn spin(count: &AtomicU32) {{ for lap in 0..count.swap(2, Relaxed) & 0xFFF {{ send(lap) }} }}
        extern \"C\" fn raise() {{ N[1].store(1_000, Relaxed) }}
        #[deadline(cycles = 300)] #[interrupt] fn EXTI0() {{ spin(&N[1]) }}
        #[deadline(cycles = 300)] #[interrupt] fn EXTI1() {{ spin(&SMALL) }}
        {items}
        #[cortex_m_rt::entry] fn main() -> ! {{ unsafe {{
            {start}; unmask(&[Interrupt::EXTI0, Interrupt::EXTI1]); loop {{ {code}; }}
        }} }}"
    )
}

const COPIED_REGISTER: &str = "let mut own = [core::ptr::null_mut::<u32>(); 2];
    let count = usize::from(received() & 1) + 1;
    own[..count].copy_from_slice(&black_box([REGISTER as *mut u32; 2])[..count]);
    black_box(&own)[0]";

#[test]
fn what_devices_and_other_vectors_store_is_covered() {
    let copied = |register: &str, value: &str| {
        format!(
            "{}.write_volatile({value})",
            COPIED_REGISTER.replace("REGISTER", register)
        )
    };
    let descriptor = "static DESCRIPTOR: [&AtomicU32; 2] = [&N[1]; 2];";
    let table = "#[repr(align(256))] struct Table([extern \"C\" fn(); 64]); static TABLE: Table = \
         Table([raise; 64]);";
    let unmaskable = "static FAILED: AtomicU32 = AtomicU32::new(0);
        #[cortex_m_rt::exception] unsafe fn NonMaskableInt() { FAILED.store(1, Relaxed) }";
    let ways = [
        (descriptor, "", "set(DMA, DESCRIPTOR.as_ptr() as u32)"),
        ("", "", "set(DMA, N[3].as_ptr() as u32)"),
        (
            "",
            "",
            "(DMA as *mut u16).write_volatile(N[1].as_ptr() as u16)",
        ),
        ("", "", &copied("DMA", "N[1].as_ptr() as u32")),
        (
            "",
            &format!(
                "raise(); {}; N[1].store(1, Relaxed)",
                copied("0xE000_E100u32", "1 << 6")
            ),
            "",
        ),
        (table, "", "set(0xE000_ED08, &raw const TABLE as u32)"),
        (unmaskable, "if FAILED.load(Relaxed) == 1 { raise() }", ""),
    ];
    for (items, start, code) in ways {
        let report = firmware("escapes", &source(items, start, code)).report("check", 1);
        let verdicts = ["EXTI0", "EXTI1"].map(|name| &report.function(name)["verdict"]);
        assert_eq!(verdicts, ["fail", "pass"], "{start} {code}");
    }
}

#[test]
fn a_pointer_kept_between_the_statics_and_the_stack_is_not_lost() {
    let items = "extern \"C\" fn idle() { send(3) }
        #[inline(never)] fn call(function: extern \"C\" fn()) { black_box(function)(); send(1) }";
    for place in ["0x2000_3000", "cortex_m_rt::heap_start()"] {
        let code = format!(
            "let place = {place} as *mut extern \"C\" fn(); place.write_volatile(raise); \
             call(idle); call(place.read_volatile())"
        );
        let report = firmware("kept", &source(items, "", &code)).report("check", 1);
        assert_eq!(report.function("EXTI0")["verdict"], "fail");
    }
}

/// On ARMv6-M no symbol tells that LLVM reaches the table from the address of the static before it.
#[test]
fn merged_statics_are_one_object() {
    let project = Project::new("merged_statics", "");
    std::fs::remove_file(project.root.join("src/lib.rs")).unwrap();
    project.write(
        "memory.x",
        Project::existing("tests/fixtures/handlers").read("memory.x"),
    );
    project.write(
        ".cargo/config.toml",
        "[build]\ntarget = 'thumbv6m-none-eabi'\nrustflags = ['-C', 'link-arg=-Tlink.x']",
    );
    project.write(
        "Cargo.toml",
        project.read("Cargo.toml") + "cortex-m-rt = '0.7'",
    );
    project.write(
        "src/main.rs",
        "#![no_std] #![no_main]
        use core::{hint::black_box, sync::atomic::{AtomicU32, Ordering::Relaxed}};
        #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }
        static COUNT: AtomicU32 = AtomicU32::new(0);
        static TABLE: [AtomicU32; 4] = [const { AtomicU32::new(0) }; 4];
        #[wcett_runtime::deadline(cycles = 300)] #[cortex_m_rt::exception] fn SysTick() {
            for lap in 0..TABLE[1].load(Relaxed) { black_box(lap); }
            TABLE[1].store(2, Relaxed);
            black_box(COUNT.load(Relaxed));
        }
        #[inline(never)] fn write(index: usize) { COUNT.store(1, Relaxed); TABLE[index & 3].store(1_000, Relaxed) }
        #[cortex_m_rt::entry] fn main() -> ! { loop { write(unsafe { (0x4000_0000 as *const usize).read_volatile() }) } }",
    );
    project
        .run("check --exact")
        .expect(1)
        .says(&["static TABLE = [.., 1: 1000, ..]"]);
}

#[test]
fn systick_is_seen_to_be_put_on_the_cores_clock() {
    let items = "#[deadline(cycles = 250)] #[interrupt] fn EXTI2() {
        let now = cortex_m::peripheral::SYST::get_current;
        let start = now();
        while start.wrapping_sub(now()) & 0xFF_FFFF < 100 {}
    }";
    for (clock, code) in [("Core", 0), ("External", 1)] {
        let start = format!(
            "let mut timer = cortex_m::Peripherals::steal().SYST;
            timer.set_reload(0xFF_FFFF);
            timer.set_clock_source(cortex_m::peripheral::syst::SystClkSource::{clock});
            timer.enable_counter()"
        );
        firmware("clocked", &source(items, &start, ""))
            .run("check")
            .expect(code);
    }
}
