//! Speed control of a brushed motor on an nRF52840, at 20 kHz.

#![no_std]
#![no_main]

mod control;

use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use cortex_m::interrupt::{Mutex, free};
use cortex_m_rt::{entry, exception};
use defmt_rtt as _;
use nrf52840_pac::{self as pac, interrupt};
use wcett_runtime::deadline;

use control::Controller;

/// Timer ticks in one period of the bridge.
const PERIOD: u32 = 800;

static CONTROLLER: Mutex<RefCell<Controller>> = Mutex::new(RefCell::new(Controller::new()));
static WANTED_SPEED: Mutex<Cell<f32>> = Mutex::new(Cell::new(0.0));
static MILLISECONDS: AtomicU32 = AtomicU32::new(0);

#[deadline(micros = 12)]
#[interrupt]
fn TIMER1() {
    // SAFETY: after start-up, only this handler uses the timer and the decoder.
    let (timer, decoder) = unsafe { (&*pac::TIMER1::ptr(), &*pac::QDEC::ptr()) };
    timer.events_compare[1].reset();
    decoder
        .tasks_readclracc
        .write(|task| unsafe { task.bits(1) });
    let steps = decoder.accread.read().bits() as i32;
    let duty = free(
        |section| match CONTROLLER.borrow(section).try_borrow_mut() {
            Ok(mut controller) => controller.step(WANTED_SPEED.borrow(section).get(), steps),
            Err(_) => 0.0,
        },
    );
    timer.cc[0].write(|compare| unsafe { compare.bits((duty * PERIOD as f32) as u32) });
}

#[deadline(cycles = 100)]
#[exception]
fn SysTick() {
    MILLISECONDS.fetch_add(1, Relaxed);
}

#[entry]
fn main() -> ! {
    let (Some(mut core), Some(device)) = (cortex_m::Peripherals::take(), pac::Peripherals::take())
    else {
        panic!()
    };
    core.SYST
        .set_clock_source(cortex_m::peripheral::syst::SystClkSource::Core);
    core.SYST.set_reload(63_999);
    core.SYST.enable_interrupt();
    core.SYST.enable_counter();
    device
        .QDEC
        .enable
        .write(|register| register.enable().enabled());
    device
        .QDEC
        .tasks_start
        .write(|task| unsafe { task.bits(1) });
    device
        .TIMER1
        .prescaler
        .write(|register| unsafe { register.bits(0) });
    device.TIMER1.cc[1].write(|compare| unsafe { compare.bits(PERIOD) });
    device
        .TIMER1
        .shorts
        .write(|register| register.compare1_clear().enabled());
    device
        .TIMER1
        .intenset
        .write(|register| register.compare1().set());
    device
        .TIMER1
        .tasks_start
        .write(|task| unsafe { task.bits(1) });
    // SAFETY: no critical section here relies on this interrupt being masked.
    unsafe { pac::NVIC::unmask(pac::Interrupt::TIMER1) };
    defmt::info!("running");
    loop {
        let speed = control::ramp(MILLISECONDS.load(Relaxed));
        free(|section| WANTED_SPEED.borrow(section).set(speed));
        cortex_m::asm::wfi();
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    defmt::error!("panicked");
    loop {
        cortex_m::asm::bkpt();
    }
}
