//! A pass covers every state in which a safe caller can enter the function.

use wcett_tests::boundary::{Case, Configuration, Kind, Layout, ROOMY};
use wcett_tests::emulator::{Callee, Emulator, Ending, Start};
use wcett_tests::project::number;

use crate::suite::suite;

suite! { addresses, Layout::new(Configuration::release("cortex-m0plus")), Kind::Called;
    an_array_by_value_may_lie_at_any_address describes ["frame"] => "
        pub static LAST: Shared<[u8; 64]> = Shared(Cell::new([0; 64]));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(frame: [u8; 64]) { LAST.0.set(frame) }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            lend(room.place([draw.word() as u8; 64], draw), |frame| timed(*frame));
        }";

    /// The arguments of a `dyn Fn` are packed into a tuple, and passed from there.
    an_array_by_value_may_follow_a_byte describes ["frame"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(tag: u8, frame: [u8; 64]) { if address(&frame) & 1 != 0 { slow() } }
        fn caller(draw: &mut Draw) { black_box(&timed as &dyn Fn(_, _))(0u8, [draw.word() as u8; 64]) }";

    a_result_may_go_to_any_address describes [] => "
        pub static LAST: Shared<[u8; 64]> = Shared(Cell::new([0; 64]));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() -> [u8; 64] { LAST.0.get() }
        fn caller(draw: &mut Draw) {
            LAST.0.set([draw.word() as u8; 64]);
            return_anywhere!(draw, timed());
        }";

    /// Aligned, the copy is shorter than most of the many paths through the loop.
    alignment_counts_on_a_path_that_is_otherwise_short describes ["src", "dst"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(code: u32, src: &[u8; 64], dst: &mut [u8; 64]) {
            if code == 0x5752_4954 {
                *dst = *src
            } else {
                for &byte in &src[..40] { if byte & 1 != 0 { write(1) } }
            }
        }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            let (src, dst) = room.place_two([1; 64], [2; 64], draw);
            timed(draw.maybe(0x5752_4954), src, dst);
        }";

    two_references_may_both_be_odd describes ["left", "right"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(left: &[u8; 4], right: &[u8; 4]) {
            if left.as_ptr() as usize & right.as_ptr() as usize & 1 != 0 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            let (left, right) = room.place_two([1; 4], [2; 4], draw);
            timed(left, right);
        }";

    address_bits_above_the_lowest_two_are_free describes ["word"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(word: &u32) { if address(word) & 0xFC == 0xB4 { slow() } }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            timed(room.place(0, draw));
        }";

    the_second_reference_may_lie_below_the_first => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(left: &mut u32, right: &mut u32) { if address(right) < address(left) { slow() } }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            let (left, right) = room.place_two(1, 2, draw);
            timed(left, right);
        }";

    two_shared_references_may_be_one describes ["left", "right"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(left: &u32, right: &u32) { if core::ptr::eq(left, right) { slow() } }
        fn caller(draw: &mut Draw) {
            let words = [1, 2];
            timed(&words[draw.below(2)], &words[draw.below(2)]);
        }";

    one_slice_may_start_where_another_ends => "
        #[deadline(cycles = LIMIT, max_len(head = 4, tail = 4))] #[inline(never)]
        pub fn timed(head: &[u8], tail: &mut [u8]) { if head.as_ptr_range().end == tail.as_ptr() { slow() } }
        fn caller(draw: &mut Draw) {
            let mut bytes = [0; 4];
            let (head, tail) = bytes.split_at_mut(draw.below(5));
            timed(head, tail);
        }";

    the_stack_may_be_at_any_depth describes [] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() {
            let local = black_box(0u8);
            if address(black_box(&local)) & 0xF8 == 0x48 { slow() }
        }
        fn caller(_: &mut Draw) { timed() }";

    a_ninth_reference_may_be_odd describes ["ninth"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(eight: [&u8; 8], ninth: &u8) { if address(ninth) & 1 != 0 { slow() } }
        fn caller(draw: &mut Draw) {
            let mut room = Room::EMPTY;
            timed([&0; 8], room.place(0, draw));
        }";

    /// LLVM multiplies first, and looks at the tag afterwards.
    the_payload_of_none_may_hold_anything describes ["gain"] => "
        #[inline(never)]
        pub fn apply(gain: Option<f32>, x: f32) -> Option<f32> { gain.map(|gain| gain * x) }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(gain: Option<f32>, x: f32) -> f32 { apply(gain, x).unwrap_or_else(|| { spend(60); 0.0 }) }
        fn caller(draw: &mut Draw) {
            black_box(timed(over(Some(draw.float()), || None), draw.float()));
        }";

    /// To `None`, the bytes of the float are padding, which the copy carries along.
    padding_may_hold_anything_after_a_copy describes ["sample"] => "
        #[derive(Clone, Copy, Input)] pub struct Sample { channel: u8, volts: Option<f32>, history: [u32; 2] }
        #[inline(never)]
        pub fn apply(gain: Option<f32>, x: f32) -> Option<f32> { gain.map(|gain| gain * x) }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(sample: &Sample, x: f32) -> f32 {
            let copy = black_box(*sample);
            apply(copy.volts, x).unwrap_or_else(|| { spend(60); 0.0 })
        }
        fn caller(draw: &mut Draw) {
            let mut sample = Sample { channel: 0, volts: Some(draw.float()), history: [0; 2] };
            black_box(&mut sample).volts = None;
            black_box(timed(&sample, draw.float()));
        }";
}

suite! { cells, Layout::new(Configuration::release("ptarm")), Kind::Called;
    two_trait_objects_may_be_one describes ["left", "right"] => "
        pub trait Register { fn put(&self, value: u32); fn take(&self) -> u32; }
        impl Register for Cell<u32> { fn put(&self, value: u32) { self.set(value) } fn take(&self) -> u32 { self.get() } }
        fn cell(value: u32) -> Cell<u32> { Cell::new(value) }
        #[deadline(cycles = LIMIT, input(left = cell), input(right = cell))] #[inline(never)]
        pub fn timed(left: &dyn Register, right: &dyn Register) { left.put(0); right.put(1); if left.take() == 1 { slow() } }
        fn caller(_: &mut Draw) { let one = cell(0); timed(black_box(&one), black_box(&one)) }";

    a_constructors_cells_may_be_one describes ["pair"] => "
        pub struct Pair<'a>(&'a Cell<u32>, &'a Cell<u32>);
        fn join<'a>(left: &'a Cell<u32>, right: &'a Cell<u32>) -> Pair<'a> { Pair(left, right) }
        #[deadline(cycles = LIMIT, input(pair = join))] #[inline(never)]
        pub fn timed(pair: Pair<'_>) { pair.0.set(0); pair.1.set(1); if pair.0.get() == 1 { slow() } }
        fn caller(_: &mut Draw) { let one = Cell::new(0); timed(black_box(join(&one, &one))) }";

    a_cell_may_lie_in_a_union describes ["slot", "counter"] => "
        #[derive(Input)] pub struct Counter(Cell<u32>);
        pub struct Slot(core::mem::MaybeUninit<Counter>);
        impl Slot { fn get(&self) -> &Counter { unsafe { self.0.assume_init_ref() } } }
        fn filled(counter: Counter) -> Slot { Slot(core::mem::MaybeUninit::new(counter)) }
        #[deadline(cycles = LIMIT, input(slot = filled))] #[inline(never)]
        pub fn timed(slot: &Slot, counter: &Counter) { slot.get().0.set(0); counter.0.set(1); if slot.get().0.get() == 1 { slow() } }
        fn caller(_: &mut Draw) { let slot = filled(Counter(Cell::new(0))); timed(black_box(&slot), black_box(slot.get())) }";

    a_users_type_may_be_called_cell describes ["battery", "faults"] => "
        pub mod battery {
            #[derive(wcett_runtime::Input)] pub struct Millivolts(pub u16);
            #[derive(wcett_runtime::Input)] pub struct Cell<T> { pub voltage: T, pub faults: core::cell::Cell<u32> }
        }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(battery: &battery::Cell<battery::Millivolts>, faults: &Cell<u32>) {
            battery.faults.set(0); faults.set(1); if battery.faults.get() == 1 { slow() }
        }
        fn caller(_: &mut Draw) {
            let battery = battery::Cell { voltage: battery::Millivolts(0), faults: Cell::new(0) };
            timed(black_box(&battery), black_box(&battery.faults))
        }";

    a_ref_cell_may_be_borrowed describes ["cell"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(cell: &RefCell<u32>) -> u32 {
            match cell.try_borrow_mut() { Ok(value) => *value, Err(_) => { slow(); 0 } }
        }
        fn caller(draw: &mut Draw) {
            let cell = RefCell::new(1);
            let reader = draw.flag().then(|| cell.borrow());
            black_box(timed(black_box(&cell)));
        }";

    a_ref_cell_in_a_struct_may_be_borrowed_mutably describes ["driver"] => "
        #[derive(Input)] pub struct Driver { port: u8, queue: RefCell<[u16; 3]> }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(driver: &Driver) { if driver.queue.try_borrow().is_err() { slow() } }
        fn caller(draw: &mut Draw) {
            let driver = Driver { port: 0, queue: RefCell::new([0; 3]) };
            let writer = draw.flag().then(|| driver.queue.borrow_mut());
            timed(black_box(&driver));
        }";

    /// A guard that was forgotten leaves its borrow behind.
    even_an_exclusive_ref_cell_may_be_borrowed describes ["cell"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(cell: &mut RefCell<u32>) { if cell.try_borrow_mut().is_err() { slow() } }
        fn caller(draw: &mut Draw) {
            let mut cell = RefCell::new(1);
            if draw.flag() { core::mem::forget(cell.borrow()) }
            timed(black_box(&mut cell));
        }";

    two_cells_may_be_one describes ["left", "right"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(left: &Cell<u32>, right: &Cell<u32>) {
            left.set(0);
            right.set(1);
            if left.get() == 1 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let cells = [Cell::new(0), Cell::new(0)];
            timed(&cells[draw.below(2)], &cells[draw.below(2)]);
        }";

    a_cell_may_lie_in_another_argument describes ["counters", "cell"] => "
        #[derive(Input)] pub struct Counters { sent: Cell<u32>, lost: Cell<u16>, late: Cell<u16> }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(counters: &Counters, cell: &Cell<u16>) {
            counters.late.set(0);
            cell.set(1);
            if counters.late.get() == 1 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let counters = Counters { sent: Cell::new(0), lost: Cell::new(0), late: Cell::new(0) };
            timed(&counters, if draw.flag() { &counters.lost } else { &counters.late });
        }";

    slices_of_cells_may_overlap_in_part describes ["left", "right"] => "
        #[deadline(cycles = LIMIT, max_len(left = 4, right = 4))] #[inline(never)]
        pub fn timed(left: &[Cell<u8>], right: &[Cell<u8>]) {
            let ([_, _, third, ..], [first, ..]) = (left, right) else { return };
            third.set(0);
            first.set(1);
            if third.get() == 1 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let mut bytes = [0; 8];
            let cells = Cell::from_mut(&mut bytes[..]).as_slice_of_cells();
            timed(&cells[draw.span(8, 4)], &cells[draw.span(8, 4)]);
        }";

    a_cell_may_be_part_of_a_wider_one describes ["whole", "part"] => "
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(whole: &Cell<[u8; 4]>, part: &Cell<u8>) {
            whole.set([0; 4]);
            part.set(1);
            if whole.get()[3] == 1 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let whole = Cell::new([0; 4]);
            let unsized_whole: &Cell<[u8]> = &whole;
            timed(&whole, &unsized_whole.as_slice_of_cells()[draw.below(4)]);
        }";

    a_cell_may_lie_in_a_static describes ["cell"] => "
        pub static TICKS: Shared<u32> = Shared(Cell::new(0));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(cell: &Cell<u32>) {
            TICKS.0.set(0);
            cell.set(1);
            if TICKS.0.get() == 1 { slow() }
        }
        fn caller(draw: &mut Draw) {
            let own = Cell::new(0);
            timed(if draw.flag() { &own } else { &TICKS.0 });
        }";

    a_static_may_have_a_negative_tag => "
        #[derive(Clone, Copy)] #[repr(i32)] pub enum Status { Error(u8) = -1, Idle = 0, Busy(u16) = 1 }
        pub static STATUS: Shared<Status> = Shared(Cell::new(Status::Idle));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() { if let Status::Error(_) = STATUS.0.get() { slow() } }
        fn caller(draw: &mut Draw) {
            STATUS.0.set([Status::Error(1), Status::Idle, Status::Busy(2)][draw.below(3)]);
            timed();
        }";

    /// A reader of debug information that extends every sign would take this tag for -1.
    a_static_may_have_a_tag_of_255 => "
        #[derive(Clone, Copy)] #[repr(i32)] pub enum Status { Error(u8) = 255, Idle = 0 }
        pub static STATUS: Shared<Status> = Shared(Cell::new(Status::Idle));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() { if let Status::Error(_) = STATUS.0.get() { slow() } }
        fn caller(draw: &mut Draw) {
            STATUS.0.set(if draw.flag() { Status::Error(1) } else { Status::Idle });
            timed();
        }";

    /// `None` takes the value next to the least tag.
    a_static_may_have_a_negative_niche => "
        #[derive(Clone, Copy)] #[repr(i16)] pub enum Trend { Plunging = -3, Falling = -2 }
        pub static TREND: Shared<Option<Trend>> = Shared(Cell::new(Some(Trend::Falling)));
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() { if TREND.0.get().is_none() { slow() } }
        fn caller(draw: &mut Draw) {
            TREND.0.set([None, Some(Trend::Plunging), Some(Trend::Falling)][draw.below(3)]);
            timed();
        }";
}

/// Five wait states make a load from flash cost far more than one from RAM.
const SLOW_FLASH: Configuration = Configuration {
    flash_wait_states: 5,
    ..Configuration::release("cortex-m0plus")
};

suite! { flash, Layout::new(SLOW_FLASH), Kind::Called;
    a_slice_may_lie_in_flash describes ["bytes"] => "
        static TABLE: [u8; 16] = *b\"0123456789abcdef\";
        #[deadline(cycles = LIMIT, max_len(bytes = 16))] #[inline(never)]
        pub fn timed(bytes: &[u8]) -> u32 {
            bytes.first_chunk::<16>().map_or(0, |all| all.iter().map(|&byte| u32::from(byte)).sum())
        }
        fn caller(draw: &mut Draw) {
            let copy = TABLE;
            black_box(timed(black_box(if draw.flag() { &copy } else { &TABLE })));
        }";

    an_array_may_lie_in_flash describes ["words"] => "
        static TABLE: [u32; 12] = [1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233];
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed(words: &[u32; 12], copy: &mut [u32; 12]) { *copy = *words }
        fn caller(draw: &mut Draw) {
            let in_ram = TABLE;
            timed(black_box(if draw.flag() { &in_ram } else { &TABLE }), black_box(&mut [0; 12]));
        }";
}

/// Only the tool knows a stated routine's cost, so this input replays on the tool alone.
#[test]
fn a_stated_routine_may_return_anything_through_memory() {
    let source = "
        #[inline(never)]
        pub fn vendor_read() -> Result<[u16; 4], u8> { if ready() { Ok([read(4) as u16; 4]) } else { Err(read(8) as u8) } }
        #[deadline(cycles = LIMIT)] #[inline(never)]
        pub fn timed() -> u16 { match vendor_read() { Ok(values) => values[3], Err(_) => { slow(); 0 } } }
        fn caller(_: &mut Draw) { black_box(timed()); }";
    let case = Case {
        name: "sensor".into(),
        kind: Kind::Called,
        source: source.into(),
    };
    // The real routine takes about ten cycles, so no real call is longer than the stated cost makes
    // it.
    let settings = "[[routine]]\nname = \"vendor_read\"\ncycles = 20\n";
    let layout = Layout {
        settings,
        ..Layout::new(Configuration::release("ptarm"))
    };
    let cases = [case];
    let report = layout
        .write("entry_routine", &cases, |_| ROOMY)
        .report("check", 0);
    let function = report.function("timed");

    // Devices give 0, so the routine fails.
    let mut emulator = Emulator::load(layout.configuration.platform(), function);
    let start = Start {
        caller: emulator.pointer_in("::sensor::CALLER"),
        ..Start::default()
    };
    let run = emulator.call(&start, Callee::of(function), ROOMY);
    assert_eq!((run.ending, run.calls.len()), (Ending::Returned, 1));
    let truth = run.calls[0];
    let bound = number(&function["bound"]);
    assert!(
        bound >= truth,
        "a caller takes {truth}; the bound is {bound}"
    );

    let project = layout.write("entry_routine", &cases, |_| truth * 9 / 10);
    let missed = project.report("check --output json=report.json", 1);
    let replayed = project.report("replay timed --input report.json", 1);
    assert_eq!(
        number(&replayed.function("timed")["measured"]),
        number(&missed.function("timed")["measured"])
    );
}
