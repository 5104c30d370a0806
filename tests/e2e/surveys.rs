//! Generated firmware, in which values reach the statics by many ways. No run from reset may take
//! longer than a bound that rests on the survey.

use fastrand::Rng;
use wcett_tests::emulator::board::FIRST_INTERRUPT;

use crate::frameworks::{Surroundings, longest_runs};
use crate::handlers::{any_bytes, firmware};

/// The first of the STM32F103's interrupts, in order.
const INTERRUPTS: &str = "WWDG PVD TAMPER RTC FLASH RCC EXTI0 EXTI1 EXTI2 EXTI3 EXTI4 \
     DMA1_CHANNEL1 DMA1_CHANNEL2 DMA1_CHANNEL3 DMA1_CHANNEL4 DMA1_CHANNEL5 DMA1_CHANNEL6";

/// The statics, what stores the byte `x`, and the count that a handler loops by. `K` is a limit.
const WAYS: [[&str; 3]; 16] = [
    ["static mut S: u8 = 0;", "S = x % K", "S"],
    [
        "static mut S: u8 = 0;",
        "S = if S < K { S + 1 } else { 0 }",
        "S",
    ],
    [
        "static mut S: [u8; 40] = [0; 40];",
        "S[x as usize % 40] = received() % K",
        "S[37]",
    ],
    [
        "static mut S: (u8, u16, u8) = (1, 2, 3);",
        "S = (x, x.into(), x % K)",
        "S.2",
    ],
    [
        "static mut S: u32 = 0;",
        "S = S << 8 | u32::from(x % K)",
        "S >> 24",
    ],
    [
        "static mut A: u8 = 1; static mut B: u8 = 2; static mut S: *mut u8 = &raw mut A;",
        "*S = x % K; S = if x > 99 { &raw mut B } else { &raw mut A }",
        "B",
    ],
    [
        "static mut S: fn() -> u8 = || 1;",
        "S = [(|| 2) as fn() -> u8, || K, || 3][x as usize % 3]",
        "S()",
    ],
    [
        "static mut S: &[u8] = &[];",
        "S = &[1; 99][..usize::from(x % K)]",
        "S.len()",
    ],
    [
        "static mut S: [&[u8]; 40] = [&[]; 40];",
        "S[x as usize % 40] = &[1; 99][..usize::from(received() % K)]",
        "S[9].len()",
    ],
    [
        "#[repr(C)] struct P { head: [u8; 6], count: u8 } static mut S: P = P { head: [0; 6], \
         count: 0 };",
        "for at in 0..usize::from(x % 8) { (&raw mut S).cast::<u8>().add(at).write_volatile(x % \
         K) }",
        "S.count",
    ],
    [
        "static mut S: Option<(u8, u32)> = None;",
        "S = (x > 9).then_some((x % K, 7))",
        "S.map_or(0, |pair| pair.0)",
    ],
    [
        "static mut Q: heapless::Deque<u8, 4> = heapless::Deque::new(); static mut S: u8 = 0;",
        "if Q.push_back(x % K).is_err() { S = Q.pop_front().unwrap() }",
        "S",
    ],
    [
        "trait T { fn n(&self) -> u8; } impl T for u8 { fn n(&self) -> u8 { *self } } impl T for \
         () { fn n(&self) -> u8 { 1 } } static mut S: &dyn T = &();",
        "S = if x > 99 { &K as &dyn T } else { &() }",
        "S.n()",
    ],
    [
        "static mut A: [u8; 50] = [0; 50]; static mut S: [u8; 50] = [0; 50];",
        "A[x as usize % 50] = x % K; let n = usize::from(received() % 51); \
         S[..n].copy_from_slice(&A[..n])",
        "S[41]",
    ],
    [
        "static mut S: u64 = 0;",
        "S = u64::from(x % K) << 40",
        "(S >> 40) as u8",
    ],
    [
        "static mut S: u8 = 0; fn down(n: u8, to: &mut u8) { if n > 0 { down(n - 1, to); \
         *black_box(to) += 1 } }",
        "let mut n = 0; down(x % 9, &mut n); S = n % K",
        "S",
    ],
];

fn source(random: &mut Rng) -> String {
    let mut names: Vec<&str> = INTERRUPTS.split(' ').collect();
    let all = names
        .iter()
        .map(|name| format!("Interrupt::{name}"))
        .collect::<Vec<_>>()
        .join(", ");
    random.shuffle(&mut names);
    let writer = names.pop().unwrap();
    let (mut modules, mut writes) = (String::new(), [String::new(), String::new(), String::new()]);
    for (index, ([statics, store, count], name)) in WAYS.into_iter().zip(names).enumerate() {
        let limit = random.u8(5..60);
        modules += &format!(
            "mod way{index} {{ use super::*; const K: u8 = {limit}; {statics}
                pub fn store() {{ let x = received(); free(|_| unsafe {{ {store} }}) }}
                #[deadline(cycles = 50_000)] #[interrupt]
                fn {name}() {{ for lap in 0..(unsafe {{ {count} }} as u32).min(200) {{ send(lap) }} }} }}\n"
        );
        // It is stored at start-up, and then by the main loop or by a handler.
        for place in [0, random.usize(1..3)] {
            writes[place] += &format!("way{index}::store(); ");
        }
    }
    let [early, looping, handling] = writes;
    format!(
        "#![no_std] #![no_main] #![allow(static_mut_refs, unused)]
        use {{core::hint::black_box, cortex_m::interrupt::free, handlers::*, wcett_runtime::deadline}};
        use stm32f1xx_hal::pac::{{Interrupt, interrupt}};
        {modules}
        #[interrupt] fn {writer}() {{ {handling} }}
        #[cortex_m_rt::entry] fn main() -> ! {{ {early} unmask(&[{all}]); loop {{ {looping} }} }}"
    )
}

#[test]
fn no_run_from_reset_exceeds_a_bound() {
    let sources: Vec<u32> = (FIRST_INTERRUPT..).take(WAYS.len() + 1).collect();
    for (seed, level) in ["'s'", "3", "'z'", "1"].into_iter().enumerate() {
        let project = firmware("generated", &source(&mut Rng::with_seed(seed as u64)));
        let profile = format!("[profile.release.package.handlers]\nopt-level = {level}\n");
        project.write("Cargo.toml", project.read("Cargo.toml") + &profile);
        let mut report = project.run("check --format json").report();
        // Where the survey is not exact, the compiler may know more, and its code then never ends.
        let functions = report.0["functions"].as_array_mut().unwrap();
        functions.retain(|function| function["verdict"] == "pass");
        let longest = longest_runs(&report, &mut Surroundings::new(&sources, any_bytes));
        assert!(longest.len() + 2 >= WAYS.len(), "{longest:?} at {level}");
        // Statics that held any bytes would give each 200 laps.
        let is_close = |function: &&serde_json::Value| {
            function["bound"].as_u64() < Some(2 * longest[function["name"].as_str().unwrap()])
        };
        let close = report.functions().iter().filter(is_close).count();
        assert!(
            2 * close >= WAYS.len(),
            "only {close} bounds are close at {level}"
        );
    }
}
