//! A tachometer on riscv-rt. One handler keeps the times of pulses, and another averages them.

#![no_std]
#![no_main]

use core::cell::RefCell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use critical_section::Mutex;
use heapless::Deque;
use riscv::interrupt::Interrupt;
use wcett_runtime::deadline;

/// The ticks between the last two pulses. Reading it clears the interrupt.
const CAPTURE: *const u32 = 0x4000_0000 as *const u32;
const DISPLAY: *mut u32 = 0x4000_0010 as *mut u32;
const TICKS_IN_A_MINUTE: u32 = 60_000_000;

static PERIODS: Mutex<RefCell<Deque<u16, 8>>> = Mutex::new(RefCell::new(Deque::new()));
static RPM: AtomicU32 = AtomicU32::new(0);

#[deadline(cycles = 120)]
#[riscv_rt::core_interrupt(Interrupt::MachineExternal)]
fn pulse() {
    let period = unsafe { CAPTURE.read_volatile() } as u16;
    critical_section::with(|section| {
        let mut periods = PERIODS.borrow_ref_mut(section);
        if periods.is_full() {
            periods.pop_front();
        }
        let _ = periods.push_back(period);
    });
}

#[deadline(cycles = 300)]
#[riscv_rt::core_interrupt(Interrupt::MachineTimer)]
fn tick() {
    let (sum, count) = critical_section::with(|section| {
        let periods = PERIODS.borrow_ref(section);
        let sum: u32 = periods.iter().map(|&period| u32::from(period)).sum();
        (sum, periods.len() as u32)
    });
    let rpm = (TICKS_IN_A_MINUTE * count).checked_div(sum);
    RPM.store(rpm.unwrap_or(0), Relaxed);
}

#[riscv_rt::entry]
fn main() -> ! {
    unsafe {
        riscv::interrupt::enable_interrupt(Interrupt::MachineExternal);
        riscv::interrupt::enable_interrupt(Interrupt::MachineTimer);
        riscv::interrupt::enable();
    }
    loop {
        riscv::asm::wfi();
        unsafe { DISPLAY.write_volatile(RPM.load(Relaxed)) };
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        riscv::asm::wfi();
    }
}
