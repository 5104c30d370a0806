//! The core's own counters, which advance with the cycles of a run. An input says where they start.

use crate::hardware::arch::{Counters, Timer};
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;
use crate::program::states::TimerSetting;
use crate::program::subject::Subject;

#[derive(Clone, Copy)]
pub struct Clocks {
    counters: &'static Counters,
    setting: TimerSetting,
    /// What the cycle counter held at cycle 0, once that is known.
    counter: Option<u32>,
    /// A cycle, and what the timer held then.
    phase: Option<(Cost, u32)>,
    /// The cycle since which the timer's flag has been clear.
    cleared: Cost,
    is_stopped: bool,
}

impl Clocks {
    /// `None` for a core without any, and where costs are not cycles.
    pub fn of(subject: &Subject<'_>) -> Option<Self> {
        Some(Self {
            counters: subject.clocks()?,
            setting: subject.states.timer,
            counter: None,
            phase: None,
            cleared: 0,
            is_stopped: false,
        })
    }

    pub fn has(&self, address: Address) -> bool {
        self.counters.registers().any(|own| own == address)
    }

    fn timer(&self) -> &'static Timer {
        &self.counters.timer
    }

    /// How often the timer has reached 0 by cycle `now`, and what it holds then.
    fn timer_at(&self, now: Cost) -> Option<(u64, u32)> {
        let period = u64::from(self.setting.reload?) + 1;
        let (since, start) = self.phase?;
        let ticks = now.saturating_sub(since) / u64::from(self.setting.divider(self.timer()));
        let elapsed = (period - u64::from(start) % period) % period + ticks;
        Some((
            elapsed / period,
            ((period - elapsed % period) % period) as u32,
        ))
    }

    /// What a load of a word gives at cycle `now`, where the input offers `supplied`.
    pub fn read(&mut self, address: Address, now: Cost, supplied: u32) -> u32 {
        let timer = self.timer();
        if Some(address) == self.counters.cycle_counter {
            let start = self
                .counter
                .get_or_insert(supplied.wrapping_sub(now as u32));
            return start.wrapping_add(now as u32);
        }
        let Some(reload) = self.setting.reload.filter(|_| !self.is_stopped) else {
            return supplied;
        };
        if address == timer.current {
            self.phase.get_or_insert((now, supplied.min(reload)));
            return self.timer_at(now).map_or(supplied, |(_, value)| value);
        }
        if address != timer.control {
            return supplied;
        }
        let cleared = std::mem::replace(&mut self.cleared, now);
        let before = self.timer_at(cleared);
        let Some(((before, _), (after, _))) = before.zip(self.timer_at(now)) else {
            self.phase = Some((now, reload));
            return supplied;
        };
        supplied & !timer.has_wrapped | if after > before { timer.has_wrapped } else { 0 }
    }

    pub fn write(&mut self, address: Address, now: Cost, value: u32) {
        let timer = self.timer();
        if Some(address) == self.counters.cycle_counter {
            self.counter = Some(value.wrapping_sub(now as u32));
        } else if address == timer.reload {
            self.setting.reload = Some(value & timer.mask).filter(|&reload| reload > 0);
            self.phase = None;
        } else if address == timer.current {
            self.phase = Some((now, 0));
            self.cleared = now;
        } else if address == timer.control {
            let present = self
                .timer_at(now)
                .filter(|_| !self.is_stopped)
                .map(|(_, value)| value);
            self.phase = present
                .or(self.phase.map(|(_, value)| value))
                .map(|value| (now, value));
            self.setting.is_on_core_clock |= value & timer.on_core_clock != 0;
            self.is_stopped = value & timer.runs == 0;
        }
    }
}
