//! More urgent handlers that write a function's statics while it runs.

use wcett_tests::project::{codes, number, text};

use crate::frameworks::{Surroundings, TIM2, runs_from_reset};
use crate::handlers::{EXTI0, any_bytes, binary, firmware};

const TIM3: u32 = TIM2 + 1;
const TIM4: u32 = TIM2 + 2;

#[test]
fn a_bound_covers_preemption_or_a_warning_says_that_it_does_not() {
    let project = binary("preempted");
    let report = project.report("check", 0);
    // The relaxed handlers come one at a time, so that none starves another.
    let relaxed = (EXTI0..EXTI0 + 5).chain([TIM4]);
    let run = |own| {
        runs_from_reset(
            &report,
            &mut Surroundings::new(&[TIM2, TIM2, TIM3, own], any_bytes),
        )
    };
    let runs: Vec<_> = relaxed.map(run).collect();
    for function in report.functions() {
        let own = runs
            .iter()
            .filter_map(|runs| runs.get(text(&function["name"])));
        let longest = *own.max().unwrap();
        let is_exceeded = longest > number(&function["bound"]);
        let expected = Vec::from_iter(is_exceeded.then_some("preempted"));
        assert_eq!(codes(function), expected, "{}", function["name"]);
        if function["name"] == "preempted::EXTI0" {
            assert!(longest > number(&function["measured"]) + 100);
        }
    }
    for name in ["EXTI1", "TIM4", "greedy"] {
        assert_eq!(codes(report.function(name)), ["preempted"]);
    }

    project
        .run("check EXTI1 --deny preemption")
        .expect(3)
        .says(&[
            "`TIM2` interrupts it and writes `PENDING`",
            "preempted.rs:26",
        ]);
    let source = project.read("src/bin/preempted.rs");
    project.write("src/bin/preempted.rs", source.replacen("1_000", "300", 1));
    project
        .run("check EXTI0")
        .expect(3)
        .says(&["not_replayable", "`TIM2` to write `IS_ON`"]);
}

/// Each has a slow path in `EXTI0` that only an interrupt opens.
const RACES: [(&str, &str, &str); 6] = [
    (
        "unsurveyed",
        "#[deadline(cycles = 200)] #[interrupt] fn EXTI0() { race(&FLAG) }",
        "if received() == 9 { unsafe { cortex_m::asm::bootload(0x1FFF_F000 as _) } }",
    ),
    (
        "enabled again",
        "#[interrupt] fn TIM3() { unmask(&[Interrupt::TIM2]) }
         #[deadline(cycles = 200)] #[interrupt]
         fn EXTI0() { NVIC::mask(Interrupt::TIM2); race(&FLAG) }",
        "",
    ),
    (
        "bits that the chip lacks",
        "#[deadline(cycles = 200)] #[interrupt]
         fn EXTI0() { cortex_m::register::basepri_max::write(1); race(&FLAG) }",
        "",
    ),
    (
        "masks from setup",
        "fn start() { cortex_m::interrupt::disable(); NVIC::mask(Interrupt::TIM2) }
         #[deadline(cycles = 200, setup = start)] #[interrupt] fn EXTI0() { race(&FLAG) }",
        "",
    ),
    (
        "after setup",
        "fn start() { FLAG.store(0, SeqCst) }
         #[deadline(cycles = 200, setup = start)] #[interrupt]
         fn EXTI0() { if FLAG.load(SeqCst) == 1 { (0..300).for_each(send) } }",
        "",
    ),
    (
        "a local",
        "static LENT: AtomicPtr<AtomicU32> = AtomicPtr::new(core::ptr::null_mut());
         #[interrupt] fn TIM3() {
             if let Some(local) = unsafe { LENT.load(SeqCst).as_ref() } { local.store(1, SeqCst) }
         }
         #[deadline(cycles = 200)] #[interrupt] fn EXTI0() {
             let mut local = AtomicU32::new(0);
             LENT.store(&raw mut local, SeqCst);
             race(&local);
             LENT.store(core::ptr::null_mut(), SeqCst);
         }",
        "",
    ),
];

fn racing(handlers: &str, start: &str) -> String {
    format!(
        "#![no_std] #![no_main] #![allow(unused)]
         use core::sync::atomic::{{AtomicPtr, AtomicU32, Ordering::SeqCst}};
         use handlers::{{received, send, unmask}};
         use stm32f1xx_hal::pac::{{Interrupt, NVIC, interrupt}};
         use wcett_runtime::deadline;
         static FLAG: AtomicU32 = AtomicU32::new(0);
         fn race(flag: &AtomicU32) {{
             flag.store(0, SeqCst);
             send(7);
             if flag.load(SeqCst) != 0 {{ (0..300).for_each(send) }}
         }}
         #[interrupt] fn TIM2() {{ FLAG.store(1, SeqCst) }}
         {handlers}
         #[cortex_m_rt::entry] fn main() -> ! {{
             let mut nvic = cortex_m::Peripherals::take().unwrap().NVIC;
             unsafe {{ nvic.set_priority(Interrupt::EXTI0, 0x80) }};
             {start}
             unmask(&[Interrupt::EXTI0, Interrupt::TIM2, Interrupt::TIM3]);
             loop {{ send(FLAG.load(SeqCst)) }}
         }}"
    )
}

#[test]
fn no_race_passes_in_silence() {
    let by_default = (
        "one handler for two vectors",
        "static OWN: AtomicU32 = AtomicU32::new(0);
         #[deadline(cycles = 200)] #[cortex_m_rt::exception]
         unsafe fn DefaultHandler(number: i16) {
             if number == 29 { OWN.store(1, SeqCst) } else { race(&OWN) }
         }",
        "send(core::hint::black_box(&OWN).load(SeqCst));",
    );
    for (name, handlers, start) in RACES.into_iter().chain([by_default]) {
        let project = firmware("racing", &racing(handlers, start));
        let outcome = project.run("check --deny preemption");
        assert_eq!(outcome.code, 3, "{name}: {}", outcome.stderr);
        assert!(
            outcome.stderr.contains(" write"),
            "{name}: {}",
            outcome.stderr
        );
    }
}
