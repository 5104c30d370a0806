//! A code lock on an nRF51822. Its keypad sends each key to the serial port.

#![no_std]
#![no_main]

use defmt_rtt as _;
use embassy_executor::Spawner;
use embassy_futures::yield_now;
use embassy_nrf::gpio::{Level, Output, OutputDrive};
use embassy_nrf::interrupt::InterruptExt;
use embassy_nrf::{interrupt, pac};
use embassy_sync::blocking_mutex::raw::CriticalSectionRawMutex;
use embassy_sync::channel::Channel;
use embassy_sync::signal::Signal;
use panic_probe as _;
use wcett_runtime::deadline;

const CODE: [u8; 4] = *b"2718";

static KEYS: Channel<CriticalSectionRawMutex, u8, 8> = Channel::new();
/// How many of the last keys were wrong.
static VERDICT: Signal<CriticalSectionRawMutex, u32> = Signal::new();

#[deadline(cycles = 600)]
#[interrupt]
fn UART0() {
    pac::UART0.events_rxdrdy().write_value(0);
    let _ = KEYS.try_send(pac::UART0.rxd().read().rxd());
}

/// It looks at every key, so that its time does not tell which was wrong.
#[deadline(cycles = 2_500)]
#[embassy_executor::task]
async fn compare() {
    loop {
        let mut wrong = 0;
        for expected in CODE {
            wrong += u32::from(KEYS.receive().await != expected);
        }
        VERDICT.signal(wrong);
        // Or else keys that come faster than this task takes them would never let its poll end.
        yield_now().await;
    }
}

#[embassy_executor::task]
#[deadline(cycles = 5_000)]
async fn operate(mut bolt: Output<'static>) {
    loop {
        let wrong = VERDICT.wait().await;
        bolt.set_level(Level::from(wrong == 0));
        if wrong > 0 {
            defmt::info!("refused");
        }
    }
}

#[embassy_executor::main]
async fn main(spawner: Spawner) {
    let chip = embassy_nrf::init(Default::default());
    let bolt = Output::new(chip.P0_13, Level::Low, OutputDrive::Standard);
    spawner.spawn(compare().unwrap());
    spawner.spawn(operate(bolt).unwrap());
    let port = pac::UART0;
    port.enable()
        .write(|register| register.set_enable(pac::uart::vals::Enable::Enabled));
    port.intenset().write(|register| register.set_rxdrdy(true));
    port.tasks_startrx().write_value(1);
    // SAFETY: no critical section here relies on it being masked.
    unsafe { interrupt::UART0.enable() };
}
