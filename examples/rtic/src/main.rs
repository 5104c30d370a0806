//! A thermostat on an STM32F103. A sensor sends its readings to the serial port, a byte for each.

#![no_std]
#![no_main]

use defmt_rtt as _;
use panic_probe as _;

#[rtic::app(device = stm32f1xx_hal::pac, dispatchers = [SPI1, SPI2])]
mod app {
    use embassy_futures::yield_now;
    use heapless::Vec;
    use rtic_sync::channel::{Receiver, Sender};
    use rtic_sync::make_channel;
    use stm32f1xx_hal::gpio::{Output, PC13, PinState};
    use stm32f1xx_hal::pac::{TIM2, USART1};
    use stm32f1xx_hal::prelude::*;
    use stm32f1xx_hal::serial::{Config, Rx};
    use stm32f1xx_hal::timer::{CounterHz, Event};
    use wcett_runtime::deadline;

    /// The readings that can wait to be filtered.
    const BACKLOG: usize = 4;

    /// In half degrees.
    pub struct Band {
        lowest: u8,
        highest: u8,
    }

    #[shared]
    struct Shared {
        /// Since the last decision.
        readings: Vec<u8, 24>,
        is_heating: bool,
    }

    #[local]
    struct Local {
        port: Rx<USART1>,
        timer: CounterHz<TIM2>,
        heater: PC13<Output>,
        band: Band,
        sender: Sender<'static, u8, BACKLOG>,
    }

    #[init]
    fn init(cx: init::Context) -> (Shared, Local) {
        let mut rcc = cx.device.RCC.constrain();
        let port_a = cx.device.GPIOA.split(&mut rcc);
        let mut port_c = cx.device.GPIOC.split(&mut rcc);
        let heater = port_c.pc13.into_push_pull_output(&mut port_c.crh);
        let settings = Config::default().baudrate(9_600.bps());
        let mut port = cx.device.USART1.rx(port_a.pa10, settings, &mut rcc);
        port.listen();
        let mut timer = cx.device.TIM2.counter_hz(&mut rcc);
        defmt::assert!(timer.start(10.Hz()).is_ok());
        timer.listen(Event::Update);
        let (sender, receiver) = make_channel!(u8, BACKLOG);
        defmt::assert!(filter::spawn(receiver).is_ok());
        let shared = Shared {
            readings: Vec::new(),
            is_heating: false,
        };
        let band = Band {
            lowest: 40,
            highest: 42,
        };
        (
            shared,
            Local {
                port,
                timer,
                heater,
                band,
                sender,
            },
        )
    }

    #[deadline(cycles = 500)]
    #[task(binds = USART1, priority = 3, local = [port, sender])]
    fn receive(cx: receive::Context) {
        if let Ok(reading) = cx.local.port.read() {
            let _ = cx.local.sender.try_send(reading);
        }
    }

    /// Passes on the median of each three readings, which drops a single spike.
    #[task(priority = 1, shared = [readings])]
    #[deadline(cycles = 3_000)]
    async fn filter(mut cx: filter::Context, mut receiver: Receiver<'static, u8, BACKLOG>) {
        loop {
            let mut window = [0; 3];
            for reading in &mut window {
                *reading = receiver.recv().await.unwrap_or_default();
            }
            let [first, second, third] = window;
            let median = first.min(second).max(first.max(second).min(third));
            let _ = cx.shared.readings.lock(|readings| readings.push(median));
            // Or else a sensor that is faster than this task would never let its poll end.
            yield_now().await;
        }
    }

    #[task(binds = TIM2, priority = 2, shared = [readings, is_heating], local = [timer, heater, band])]
    #[deadline(cycles = 600)]
    fn decide(mut cx: decide::Context) {
        cx.local.timer.clear_interrupt(Event::Update);
        let mean = cx.shared.readings.lock(|readings| {
            let sum: usize = readings.iter().copied().map(usize::from).sum();
            let mean = sum.checked_div(readings.len());
            readings.clear();
            mean
        });
        let Some(mean) = mean.map(|mean| mean as u8) else {
            return;
        };
        let Band { lowest, highest } = *cx.local.band;
        let (was_heating, is_heating) = cx.shared.is_heating.lock(|is_heating| {
            let was_heating = *is_heating;
            *is_heating = mean < lowest || was_heating && mean < highest;
            (was_heating, *is_heating)
        });
        cx.local.heater.set_state(PinState::from(is_heating));
        if is_heating != was_heating {
            let _ = announce::spawn(mean);
        }
    }

    #[deadline(cycles = 4_000)]
    #[task(priority = 1)]
    async fn announce(_: announce::Context, mean: u8) {
        defmt::info!("switched at {}", mean);
    }
}
