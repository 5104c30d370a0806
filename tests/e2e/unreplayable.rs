//! What can happen in the program, but in no replay, still keeps a function from passing.

use wcett_tests::boundary::{Case, Configuration, Kind, Layout};
use wcett_tests::project::{Project, codes};

use crate::suite::answers;

const DEVICE: &str = "
#[inline(always)] fn read(offset: usize) -> u32 { unsafe { ((0x4000_0000 + offset) as *const u32).read_volatile() } }
#[inline(always)] fn write(value: u32) { unsafe { (0x4000_0100 as *mut u32).write_volatile(value) } }
#[inline(never)] fn slow() { for round in 0..300 { write(round) } }
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
pub static SHARED: AtomicU32 = AtomicU32::new(0);
";

#[test]
fn a_real_callers_run_is_covered() {
    let sources = [
        (
            "static_after_constructor",
            "pub static MODE: Shared<u32> = Shared(Cell::new(0));
            pub struct Driver(u8);
            fn driver(unit: u8) -> Driver { MODE.0.set(0); Driver(unit) }
            #[deadline(cycles = LIMIT, input(own = driver))] #[inline(never)]
            pub fn timed(own: &Driver) { if MODE.0.get() != 0 { slow() } }
            fn caller(_: &mut Draw) { let own = driver(0); MODE.0.set(1); timed(black_box(&own)) }",
        ),
        (
            "static_that_a_constructor_tests",
            "pub static BUSY: Shared<bool> = Shared(Cell::new(false));
            pub struct Token(u8);
            fn token(unit: u8) -> Token { assert!(!BUSY.0.get()); Token(unit) }
            #[deadline(cycles = LIMIT, input(own = token))] #[inline(never)]
            pub fn timed(own: &Token) { if BUSY.0.get() { slow() } }
            fn caller(_: &mut Draw) { let own = token(0); BUSY.0.set(true); timed(black_box(&own)); BUSY.0.set(false) }",
        ),
        (
            "borrow_after_constructor",
            "fn cell(value: u32) -> RefCell<u32> { RefCell::new(value) }
            #[deadline(cycles = LIMIT, input(own = cell))] #[inline(never)]
            pub fn timed(own: &RefCell<u32>) { if own.try_borrow_mut().is_err() { slow() } }
            fn caller(_: &mut Draw) { let own = cell(0); let _held = own.borrow(); timed(black_box(&own)) }",
        ),
        (
            "constant_by_value",
            "static TABLE: [u32; 64] = [7; 64];
            #[deadline(cycles = LIMIT)] #[inline(never)]
            pub fn timed(words: [u32; 64]) -> u32 { (0..64).fold(0, |sum: u32, index| sum.rotate_left(1) ^ words[index]) }
            fn caller(_: &mut Draw) { lend(&TABLE, |words| _ = black_box(timed(*words))) }",
        ),
        (
            "constant_without_its_cell",
            "#[derive(Input)] pub enum Source { Table([u32; 64]), Live(Cell<u32>) }
            #[deadline(cycles = LIMIT)] #[inline(never)]
            pub fn timed(source: &Source) -> u32 {
                let Source::Table(words) = source else { return 0 };
                words.iter().fold(0, |sum: u32, word| sum.rotate_left(3) ^ word)
            }
            fn caller(_: &mut Draw) { black_box(timed(black_box(&Source::Table([7; 64])))); }",
        ),
    ];
    let cases = sources.map(|(name, source)| Case {
        name: name.into(),
        kind: Kind::Called,
        source: source.into(),
    });
    let layout = Layout::new(Configuration {
        flash_wait_states: 5,
        ..Configuration::release("cortex-m4f")
    });
    for (name, answers) in answers("unreplayable", layout, &cases) {
        println!("{name}");
        assert_eq!(
            answers.roomy.function["verdict"],
            "pass",
            "{}",
            answers.roomy.summary()
        );
        answers.assert_not_wrong();
    }
}

/// A trip has at least a load and a branch, so a thousand take over 2,000 cycles.
#[test]
fn a_retry_is_charged_for_its_stated_trips() {
    let source = "
        use wcett_runtime::loop_bound;
        #[deadline(cycles = 2_000)]
        pub fn snapshot() -> u32 {
            loop_bound!(1_000, loop { let before = SHARED.load(SeqCst); let value = read(0); if SHARED.load(SeqCst) == before { break value } })
        }
        #[deadline(cycles = 2_000)]
        pub fn drain() { loop_bound!(1_000, loop { SHARED.store(0, SeqCst); write(1); if SHARED.load(SeqCst) == 0 { break } }); }
        #[deadline(cycles = 100)]
        pub fn never_again() { loop_bound!(0, while read(0) == 0 { slow() }); }
        fn unit(value: u8) -> u8 { value }
        #[deadline(cycles = 100, assume = SHARED.load(SeqCst) == 0, input(value = unit))]
        pub fn assumed(value: u8) { if SHARED.load(SeqCst) != 0 { slow() } }";
    let report = Project::new("unreplayable_retries", &[DEVICE, source].concat())
        .report("check --platform cortex-m0plus", 3);
    let found = ["snapshot", "drain", "never_again", "assumed"]
        .map(|name| codes(report.function(name)).join(" "));
    assert_eq!(found, ["not_replayable", "not_replayable", "", ""]);
}

/// LLVM ends one way round the outer loop with a jump to the inner loop's head.
#[test]
fn a_line_read_into_a_static_has_a_bound() {
    let source = "
        use wcett_runtime::loop_bound;
        pub static mut LINE: [u8; 32] = [0; 32];
        pub static mut LENGTH: u8 = 0;
        #[deadline(cycles = 20_000)]
        pub fn line() { unsafe {
            LENGTH = 0;
            loop_bound!(40, loop {
                loop_bound!(5, while read(0) & 2 == 0 {});
                let byte = read(4) as u8;
                if byte == 10 { break }
                if (LENGTH as usize) < 32 { LINE[LENGTH as usize] = byte; LENGTH += 1 }
            });
        } }";
    let report = Project::new("unreplayable_line", &[DEVICE, source].concat())
        .report("check --platform cortex-m3", 0);
    // Each of 41 iterations may poll six times, with a load, a shift and a branch.
    assert!(report.function("line")["bound"].as_u64().unwrap() > 41 * 6 * 3);
}

/// Only a caller on line 4,242 makes these slow, and the harness is on no such line.
#[test]
fn the_callers_location_is_a_variable() {
    let source = "
        use core::panic::Location;
        #[track_caller] #[inline(never)] fn log() { if Location::caller().line() == 4_242 { slow() } }
        #[track_caller] #[inline(never)] #[deadline(cycles = 100)] pub fn in_callee() { log() }
        #[track_caller] #[deadline(cycles = 100)] pub fn inlined() { if Location::caller().line() == 4_242 { slow() } }
        #[track_caller] #[deadline(cycles = 100, max_len(bytes = 4))]
        pub fn only_panics<'a>(bytes: &'a [u8], index: &u8, _: u64, _: [u32; 5]) -> &'a u8 { &bytes[*index as usize] }
        #[derive(wcett_runtime::Input)] pub struct Word(u32);
        impl Word { #[track_caller] #[deadline(cycles = 100)] pub fn method(&self, _: &u8) -> &u32 { log(); &self.0 } }
        impl core::ops::Index<u8> for Word {
            type Output = u32;
            #[deadline(cycles = 100)] fn index(&self, _: u8) -> &u32 { log(); &self.0 }
        }
        pub trait Tracked { #[track_caller] fn inherited(&self); }
        impl Tracked for Word { #[deadline(cycles = 100)] fn inherited(&self) { log() } }
        #[track_caller] #[deadline(cycles = 100)] pub fn file() { if Location::caller().file() == \"q.rs\" { slow() } }";
    let project = Project::new("unreplayable_location", &[DEVICE, source].concat());
    let report = project.report("check --platform cortex-m0plus", 3);
    let found = |name| codes(report.function(name)).join(" ");
    assert_eq!(
        ["in_callee", "inlined", "method", "index"].map(found),
        ["not_replayable"; 4]
    );
    assert_eq!(["inherited", "file"].map(found), ["callers_not_covered"; 2]);
    assert_eq!(report.function("only_panics")["verdict"], "pass");
}

#[test]
fn a_setting_covers_only_what_it_names() {
    let source = "
        #[inline(always)] fn wait() -> bool {
            loop { // stated
                let status = read(0);
                if status & 3 != 0 { return status & 2 == 0 }
            }
        }
        #[deadline(cycles = 2_000)] pub fn retries() { if !wait() { retries() } }
        #[deadline(cycles = 2_000)] pub fn polls() {
            while read(16) & 1 == 0 {} // stated
        }
        #[inline(never)] pub fn alike() { for round in 0..400 { write(round) } }
        #[inline(never)] pub fn vendor() { for round in 0..400 { write(round) } }
        #[deadline(cycles = 300)] pub fn calls_another() { alike(); write(1) }
        #[inline(never)] pub extern \"C\" fn byte() -> u8 { read(8) as u8 }
        #[deadline(cycles = 20_000)] pub fn repeats() { for round in 0..byte() { write(round.into()) } }
        #[repr(C)] pub struct Doubles(f64, f64, f64, f64);
        #[inline(never)] pub extern \"C\" fn doubles() -> Doubles { black_box(Doubles(0.0, 0.0, 0.0, 0.0)) }
        #[deadline(cycles = 300)] pub fn last_double() { if doubles().3.to_bits() == 77 { slow() } }";
    let project = Project::new("unreplayable_settings", &[DEVICE, source].concat());
    let text = project.read("src/lib.rs");
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| line.ends_with("// stated"));
    let loops = lines
        .map(|(line, _)| format!("[[loop]]\nfile = \"src/lib.rs\"\nline = {line}\nbound = 3\n"));
    let routines = ["vendor", "byte", "doubles"]
        .map(|name| format!("[[routine]]\nname = {name:?}\ncycles = 10\n"));
    project.write("wcett.toml", loops.chain(routines).collect::<String>());
    let report = project.report("check --platform cortex-m4f", 1);
    let found = [
        "retries",
        "polls",
        "calls_another",
        "repeats",
        "last_double",
    ]
    .map(|name| codes(report.function(name)).join(" "));
    assert_eq!(
        found,
        [
            "unmatched_loop_bound",
            "",
            "unknown_call_target",
            "",
            "deadline_missed"
        ]
    );
    assert_eq!(
        report.function("polls")["input"]["device_reads"]
            .as_array()
            .unwrap()
            .len(),
        4
    );
}
