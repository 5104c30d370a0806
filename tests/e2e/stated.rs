//! A stated bound belongs to one loop of the source, whatever LLVM makes of it.
//!
//! The truth comes from scripts of device reads under which the same source, on the host, keeps to
//! its bounds.

use wcett_tests::boundary::{Case, Configuration, Kind, Layout, ROOMY, Trial};
use wcett_tests::project::Project;

use crate::suite::{Answer, suite};

const PTARM: Layout = Layout::new(Configuration::release("ptarm"));

suite! { loops, PTARM, Kind::Polling;
    a_brace_in_a_literal_does_not_extend_the_loop => "
        fn rx() -> u8 { if ready() { 123 } else { 0 } }
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(3, while rx() != b'{' {});
            for index in 0..count { write(index.into()) }
        }";

    inner_loops_do_not_take_the_bound_of_an_unrolled_one => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) -> bool {
            let data = &data[..usize::from(count).min(64)];
            loop_bound!(2, for _ in 0..2 {
                for &byte in data { write(byte.into()) }
                if ready() { return true }
            });
            false
        }";

    several_tests_in_one_condition_are_one_trip => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(20, while !(0..4).any(channel_done) {});
        }";

    a_search_in_the_condition_does_not_take_the_bound => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(3, while !(0..count & 31).any(|_| ready()) { if read(4) & ERROR != 0 { break } });
        }";

    two_reads_in_an_inlined_condition_are_one_trip => "
        fn either() -> bool { channel_done(0) || channel_done(1) }
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(20, while !either() {});
        }";

    a_wait_at_the_head_of_a_loop_with_two_ways_back_is_bounded => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(40, loop {
                loop_bound!(5, while !ready() {});
                let status = read(4);
                if status & ERROR != 0 { break }
                if status & 0xF0 != 0 { write(status) }
            });
        }";

    a_bound_in_a_macro_from_another_file_stays_there => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            wait_while!(3, !ready());
            for &byte in &data[..usize::from(count).min(64)] { write(byte.into()) }
        }";

    a_function_keeps_its_bound_beside_an_earlier_twin => "
        #[deadline(cycles = 1_000_000)]
        pub fn brief(count: u8, data: &[u8; 64]) {
            loop_bound!(3, while read(12) & READY == 0 {});
        }
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(1_000, while read(12) & READY == 0 {});
        }";

    a_function_keeps_its_bound_beside_a_later_twin => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(1_000, while read(16) & READY == 0 {});
        }
        #[deadline(cycles = 1_000_000)]
        pub fn unhurried(count: u8, data: &[u8; 64]) {
            loop_bound!(3, while read(16) & READY == 0 {});
        }";

    two_branches_that_are_alike_keep_their_own_bounds => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            if count < 100 {
                loop_bound!(2, while !ready() {});
            } else {
                loop_bound!(200, while !ready() {});
            }
        }";

    a_wait_keeps_its_bound_inside_an_ordinary_loop => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            for _ in 0..count & 15 {
                loop_bound!(3, while !ready() {});
                read(4);
            }
        }";

    two_loops_on_one_line_keep_their_own_bounds => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(2, while !ready() {}); loop_bound!(40, while !channel_done(1) {});
        }";

    two_loops_with_one_head_keep_their_own_bounds => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(5, loop {
                loop_bound!(3, while !ready() {});
                if channel_done(1) { break }
            });
        }";

    a_retry_after_an_error_starts_the_wait_afresh => "
        fn status_when_ready() -> u32 {
            loop_bound!(3, loop {
                let status = read(0);
                if status & READY != 0 { break status }
            })
        }
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            let mut left = count & 3;
            loop_bound!(12, while left > 0 {
                if status_when_ready() & ERROR == 0 { write(left.into()); left -= 1 }
            });
        }";

    a_wait_for_each_byte_of_a_slice_keeps_its_bound => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            for &byte in &data[..usize::from(count & 7)] {
                loop_bound!(3, while !ready() {});
                write(byte.into());
            }
        }";

    a_bound_over_several_lines_is_not_for_the_loop_around_it => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            for _ in 0..count & 15 {
                loop_bound!(
                    2,
                    while !ready() {}
                );
                write(read(4));
            }
        }";

    a_later_loop_on_one_line_does_not_bound_an_earlier => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(40, while !ready() {}); loop_bound!(2, while !channel_done(1) {});
        }";

    /// The array's length lets LLVM unroll it whole, by a narrow margin.
    a_queue_can_be_drained_into_a_static => "
        pub static mut BUFFER: [u8; 32] = [0; 32];
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) -> usize {
            let mut length = 0;
            loop_bound!(8, while !ready() { unsafe { BUFFER[length] = read(4) as u8 }; length += 1 });
            length
        }";

    a_label_can_be_continued_from_an_inner_loop => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(4, 'outer: loop {
                loop_bound!(6, 'inner: loop {
                    let status = read(0);
                    if status & READY != 0 { break 'inner }
                    if status & AGAIN != 0 { continue 'outer }
                    if status & ERROR != 0 { break 'outer }
                });
                if channel_done(1) { break }
            });
        }";

    while_let_can_have_a_bound => "
        fn pending() -> Option<u32> { Some(read(0)).filter(|status| status & READY == 0) }
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(9, while let Some(status) = pending() { write(status) });
        }";

    a_loop_with_a_bound_can_break_with_a_value => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) -> u32 {
            let status = loop_bound!(9, loop {
                let status = read(0);
                if status & READY != 0 { break status }
            });
            for _ in 0..count & 31 { write(status) }
            status
        }";

    /// The last trip may run the body too, so long as it does not go round again.
    the_body_of_a_while_can_run_once_more_than_its_bound => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            loop_bound!(1, while read(0) & ERROR == 0 {
                for &byte in &data[..8] { write(byte.into()) }
                if ready() { break }
            });
        }";

    a_loop_can_be_nested_in_itself => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) {
            wait_doing(|| wait_doing(|| wait_doing(|| write(1))));
        }";

    each_call_of_an_inlined_wait_starts_afresh => "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) -> u32 {
            (0..count & 7).fold(0, |sum, _| sum ^ receive() ^ receive())
        }";
}

suite! { constants, PTARM, Kind::Called;
    a_const_fn_with_a_bound_runs_at_compile_time_too => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub const fn timed(mut value: u32) -> u32 {
            let mut digits = 0;
            loop_bound!(4, while value != 0 { value /= 10; digits += 1 });
            digits
        }
        const _: () = assert!(timed(9_999) == 4);
        fn caller(draw: &mut Draw) { black_box(timed(draw.word() % 10_000)); }";
}

fn answer(folder: &str, layout: Layout, case: &Case, deadline: u64) -> Answer {
    Answer::of(
        &mut Trial::check(folder, layout, std::slice::from_ref(case), |_| deadline),
        case,
    )
}

/// LLVM gives the two loops one head.
#[test]
fn a_loop_around_a_wait_does_not_take_its_bound() {
    let source = "
        #[deadline(cycles = LIMIT)]
        pub fn timed(count: u8, data: &[u8; 64]) -> Result<(), ()> {
            loop {
                loop_bound!(3, loop {
                    let status = read(0);
                    if status & ERROR != 0 { return Err(()) }
                    if status & READY != 0 { break }
                });
                if read(4) == 10 { return Ok(()) }
            }
        }";
    let case = Case {
        name: "skip_line".into(),
        kind: Kind::Polling,
        source: source.into(),
    };
    let answer = answer(
        "stated_line",
        Layout::new(Configuration::release("cortex-m0plus")),
        &case,
        200,
    );
    assert_eq!(answer.function["verdict"], "fail", "{}", answer.summary());
    assert!(
        answer.function["bound"].is_null(),
        "a line can be of any length; {}",
        answer.summary()
    );
    assert_eq!(answer.confirmation, Ok(()));
}

/// An interrupt handler ends the wait, so to the function the static changes by itself.
#[test]
fn a_wait_on_a_static_is_charged_for_its_stated_trips() {
    let source = "
        use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
        pub static DONE: AtomicBool = AtomicBool::new(false);
        #[deadline(cycles = LIMIT)]
        pub fn timed() { loop_bound!(1_000, while !DONE.load(Relaxed) {}); }
        fn caller(_: &mut Draw) { DONE.store(true, Relaxed) }";
    let case = Case {
        name: "wait".into(),
        kind: Kind::Called,
        source: source.into(),
    };
    // A trip is at least a load, a comparison and a branch, which take a cycle each.
    let all_trips = 3 * 1_000;
    let roomy = answer("stated_static", PTARM, &case, ROOMY);
    assert!(
        roomy.function["bound"].as_u64() >= Some(all_trips),
        "{}",
        roomy.summary()
    );
    assert_eq!(roomy.function["verdict"], "pass", "{}", roomy.summary());
    assert_eq!(roomy.confirmation, Ok(()));

    let tight = answer("stated_static", PTARM, &case, all_trips * 9 / 10);
    assert_eq!(tight.function["verdict"], "fail", "{}", tight.summary());
    assert_eq!(tight.confirmation, Ok(()));
}

#[test]
fn on_the_host_a_bound_changes_nothing_and_warns_of_nothing() {
    let source = "
        use wcett_runtime::loop_bound;
        pub const fn digits(mut value: u32) -> u32 {
            let mut digits = 0;
            loop_bound!(4, while value != 0 { value /= 10; digits += 1 });
            digits
        }
        pub fn first_odd<T: Copy + Into<u32>>(rows: &[&[T]]) -> Option<u32> {
            let mut rows = rows.iter();
            loop_bound!(1 + 1, 'rows: loop {
                let mut items = rows.next()?.iter().map(|&item| item.into());
                loop_bound!(3, while let Some(item) = items.next() {
                    if item == 0 { continue 'rows }
                    if item % 2 == 1 { break 'rows Some(item) }
                });
            })
        }
        pub fn sum(items: &[u32]) -> u32 {
            let mut sum = 0;
            loop_bound!(2, for item in items { sum += item },);
            sum
        }
        #[test]
        fn each_form_runs() {
            const AT_COMPILE_TIME: u32 = digits(1_234);
            assert_eq!((AT_COMPILE_TIME, digits(black_box(56))), (4, 2));
            assert_eq!(first_odd::<u8>(&[&[2, 0, 3], &[4, 5]]), Some(5));
            // A bound is a statement, and no check.
            assert_eq!(sum(&[1, 2, 3, 4]), 10);
        }";
    let outcome = Project::new("stated_host", source)
        .shell("cargo test --offline --lib")
        .expect(0);
    assert!(!outcome.stderr.contains("warning"), "{}", outcome.stderr);
    outcome.says(&["each_form_runs ... ok"]);
}
