//! A data logger on an STM32F103. It samples at 1 kHz, and takes commands from the serial port.

#![no_std]
#![no_main]

use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicU16, AtomicU32, Ordering::Relaxed};

use cortex_m::interrupt::{Mutex, free};
use cortex_m_rt::{entry, exception};
use heapless::HistoryBuf;
use heapless::spsc::{Producer, Queue};
use logger::{Command, Receiver};
use stm32f1xx_hal::gpio::{Output, PC13};
use stm32f1xx_hal::pac::{self, interrupt};
use stm32f1xx_hal::prelude::*;
use stm32f1xx_hal::serial::{Config, Rx};
use stm32f1xx_hal::timer::{CounterHz, Event, SysEvent, Timer};
use wcett_runtime::{deadline, loop_bound};

type Shared<T> = Mutex<RefCell<Option<T>>>;

static LED: Shared<PC13<Output>> = Mutex::new(RefCell::new(None));
static TIMER: Shared<CounterHz<pac::TIM2>> = Mutex::new(RefCell::new(None));
static PORT: Shared<Rx<pac::USART1>> = Mutex::new(RefCell::new(None));
static COMMANDS: Shared<Producer<'static, Command>> = Mutex::new(RefCell::new(None));
static RECEIVER: Mutex<RefCell<Receiver>> = Mutex::new(RefCell::new(Receiver::new()));
static READINGS: Mutex<RefCell<HistoryBuf<u16, 16>>> = Mutex::new(RefCell::new(HistoryBuf::new()));
static THRESHOLD: AtomicU16 = AtomicU16::new(2_000);
static MILLISECONDS: AtomicU32 = AtomicU32::new(0);
/// What is done twice a second.
static PATTERN: Mutex<Cell<fn(&mut PC13<Output>)>> = Mutex::new(Cell::new(stay_dark));

fn stay_dark(led: &mut PC13<Output>) {
    led.set_high();
}

fn blink(led: &mut PC13<Output>) {
    led.toggle();
}

#[deadline(cycles = 150)]
#[exception]
fn SysTick() {
    if MILLISECONDS.fetch_add(1, Relaxed) % 512 != 0 {
        return;
    }
    free(|section| {
        if let Some(led) = LED.borrow(section).borrow_mut().as_mut() {
            PATTERN.borrow(section).get()(led);
        }
    });
}

#[deadline(cycles = 600)]
#[interrupt]
fn USART1() {
    free(|section| {
        let byte = PORT.borrow(section).borrow_mut().as_mut()?.read().ok()?;
        let command = RECEIVER.borrow(section).borrow_mut().take(byte)?;
        COMMANDS
            .borrow(section)
            .borrow_mut()
            .as_mut()?
            .enqueue(command)
            .ok()
    });
}

/// A conversion takes 14 cycles of the converter's clock, which is a quarter of the core's.
fn convert() -> u16 {
    // SAFETY: after start-up, only `TIM2` uses the converter.
    let converter = unsafe { &*pac::ADC1::ptr() };
    converter
        .cr2()
        .modify(|_, control| control.adon().set_bit());
    loop_bound!(12, while converter.sr().read().eoc().bit_is_clear() {});
    converter.dr().read().data().bits()
}

#[deadline(micros = 500)]
#[interrupt]
fn TIM2() {
    let reading = convert();
    let mean = free(|section| {
        if let Some(timer) = TIMER.borrow(section).borrow_mut().as_mut() {
            timer.clear_interrupt(Event::Update);
        }
        let mut readings = READINGS.borrow(section).borrow_mut();
        readings.write(reading);
        let sum: u32 = readings.iter().copied().map(u32::from).sum();
        (sum / readings.len() as u32) as u16
    });
    if mean > THRESHOLD.load(Relaxed) {
        defmt::info!("{}", mean);
    }
}

#[entry]
fn main() -> ! {
    let (Some(core), Some(device)) = (cortex_m::Peripherals::take(), pac::Peripherals::take())
    else {
        defmt::panic!("the peripherals are taken");
    };
    let queue = cortex_m::singleton!(: Queue<Command, 8> = Queue::new());
    let (producer, mut commands) = defmt::unwrap!(queue).split();
    let mut rcc = device.RCC.constrain();
    let mut port_a = device.GPIOA.split(&mut rcc);
    let mut port_c = device.GPIOC.split(&mut rcc);
    let led = port_c.pc13.into_push_pull_output(&mut port_c.crh);
    let pins = (
        port_a.pa9.into_alternate_push_pull(&mut port_a.crh),
        port_a.pa10,
    );
    let settings = Config::default().baudrate(115_200.bps());
    let (mut reply, mut port) = device.USART1.serial(pins, settings, &mut rcc).split();
    port.listen();
    let _converter = stm32f1xx_hal::adc::Adc::new(device.ADC1, &mut rcc);
    let mut timer = device.TIM2.counter_hz(&mut rcc);
    defmt::assert!(timer.start(1.kHz()).is_ok());
    timer.listen(Event::Update);
    free(|section| {
        LED.borrow(section).replace(Some(led));
        TIMER.borrow(section).replace(Some(timer));
        PORT.borrow(section).replace(Some(port));
        COMMANDS.borrow(section).replace(Some(producer));
    });
    let mut ticks = Timer::syst(core.SYST, &rcc.clocks).counter_hz();
    defmt::assert!(ticks.start(1.kHz()).is_ok());
    ticks.listen(SysEvent::Update);
    // SAFETY: no critical section here relies on these being masked.
    unsafe {
        pac::NVIC::unmask(pac::Interrupt::TIM2);
        pac::NVIC::unmask(pac::Interrupt::USART1);
    }
    defmt::info!("running");
    loop {
        while let Some(command) = commands.dequeue() {
            match command {
                Command::Threshold(threshold) => THRESHOLD.store(threshold, Relaxed),
                Command::Blink(true) => free(|section| PATTERN.borrow(section).set(blink)),
                Command::Blink(false) => free(|section| PATTERN.borrow(section).set(stay_dark)),
            }
            let _ = core::fmt::Write::write_fmt(
                &mut reply,
                format_args!("ok {}\n", MILLISECONDS.load(Relaxed)),
            );
        }
        cortex_m::asm::wfi();
    }
}
