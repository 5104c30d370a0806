//! The core's own counters, which advance by the time that the path between two reads can take.
//!
//! A chip may be quicker than its table, so that time is only known as a range. No input decides
//! where in it a read falls.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::result::Clock;
use super::symbols::Symbols;
use super::variables::Origin;
use crate::analysis::term::{Range, Term, Terms};
use crate::hardware::arch::{Counters, Timer};
use crate::hardware::ir::{Address, Direction, Flow, Instruction, Operand, Operator};
use crate::hardware::platform::{MemoryKind, Price};
use crate::program::subject::Subject;

/// More than an access to a clock can take after the clock has answered.
const SKEW: u64 = 16;

/// The least and the most cycles that have gone by.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Elapsed {
    pub least: u64,
    pub most: u64,
}

/// What a counter has been seen to hold.
#[derive(Clone, Copy, PartialEq)]
struct Reading {
    /// Tells the calls and the instruction that made the last read.
    site: u64,
    /// The reads of one site count from the value before them, so that a loop builds no chain.
    base: Term,
    since_base: Elapsed,
    last: Term,
    since_last: Elapsed,
}

/// The reads of the timer's flag since some time.
#[derive(Clone, Copy, PartialEq)]
struct Window {
    has_shown_flag: Term,
    length: Elapsed,
}

/// What one state knows of them.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Clocks {
    counter: Option<Reading>,
    timer: Option<Reading>,
    window: Option<Window>,
    /// The least and the most that the timer starts again from.
    reload: Option<[u32; 2]>,
    is_on_core_clock: bool,
    may_be_stopped: bool,
}

/// One access to a clock's register.
pub struct Moment<'m, 's> {
    pub symbols: &'m mut Symbols<'s>,
    pub counters: &'static Counters,
    pub address: Address,
    /// The calls that lead to it, and then its instruction.
    pub stack: Vec<Address>,
}

impl Elapsed {
    /// What an instruction can take, whether it runs or not. One that does nothing may be folded
    /// into its neighbour.
    pub fn of(subject: &Subject<'_>, instruction: &Instruction, price: &Price) -> Self {
        let platform = subject.platform;
        let accesses = instruction.ops.iter().filter_map(|op| op.transfer());
        let slowest = |(direction, _): (Direction, Operand)| {
            let each = subject.slowest_memories().map(|memory| {
                // Devices are accessed aligned.
                let position = Address::from(memory.kind != MemoryKind::Device);
                platform.access_cost(memory, direction, 4, position)
            });
            each.max().unwrap_or(0)
        };
        let data = price.elsewhere + accesses.map(slowest).sum::<u32>();
        let is_idle = instruction.ops.is_empty() && instruction.flow == Flow::Next;
        Self {
            least: (!is_idle).into(),
            most: (price.executed.max(price.skipped) + price.spread() + data).into(),
        }
    }

    fn add(&mut self, more: Self) {
        self.least += more.least;
        self.most += more.most;
    }

    fn hull(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
        }
    }
}

impl Reading {
    fn of(value: Term) -> Self {
        let none = Elapsed::default();
        Self {
            site: 0,
            base: value,
            since_base: none,
            last: value,
            since_last: none,
        }
    }

    fn merge(self, other: Self, terms: &mut Terms, condition: Term) -> Self {
        Self {
            site: if self.site == other.site {
                self.site
            } else {
                0
            },
            base: terms.select(condition, self.base, other.base),
            since_base: self.since_base.hull(other.since_base),
            last: terms.select(condition, self.last, other.last),
            since_last: self.since_last.hull(other.since_last),
        }
    }

    /// Reads again. `advance` takes an earlier value and the time since.
    fn read(&mut self, stack: &[Address], advance: impl FnOnce(Term, Elapsed) -> Term) -> Term {
        let site = FxBuildHasher.hash_one(stack) | 1;
        if std::mem::replace(&mut self.site, site) != site {
            self.base = self.last;
            self.since_base = self.since_last;
        }
        self.last = advance(self.base, self.since_base);
        self.since_last = Elapsed::default();
        self.last
    }
}

/// Any number from `least` to `most`, as a word holds it.
fn unknowable(symbols: &mut Symbols<'_>, least: u64, most: u64) -> Term {
    let range = u32::try_from(most.max(least))
        .map_or(Range::ANY, |most| Range::between(least as u32, most));
    symbols.variable(Origin::Unknowable, range)
}

impl Clocks {
    /// At the function's first instruction.
    pub fn at_entry(subject: &Subject<'_>) -> Self {
        let setting = subject.states.timer;
        Self {
            reload: setting.reload.map(|reload| [reload; 2]),
            is_on_core_clock: setting.is_on_core_clock,
            ..Self::default()
        }
    }

    /// Whether the time matters to any later read.
    pub fn is_watched(&self) -> bool {
        self.counter.is_some() || self.timer.is_some() || self.window.is_some()
    }

    pub fn advance(&mut self, elapsed: Elapsed) {
        for reading in self.counter.iter_mut().chain(&mut self.timer) {
            reading.since_base.add(elapsed);
            reading.since_last.add(elapsed);
        }
        self.window
            .iter_mut()
            .for_each(|window| window.length.add(elapsed));
    }

    /// For code whose time is not known. The next read can give anything.
    pub fn forget_readings(&mut self) {
        self.counter = None;
        self.timer = None;
    }

    /// Keeps these where `condition` holds, and takes `other` elsewhere.
    pub fn merge(&mut self, other: &Self, terms: &mut Terms, condition: Term) {
        if self == other {
            return;
        }
        let mut both = |own: Option<Reading>, theirs: Option<Reading>| {
            Some(own?.merge(theirs?, terms, condition))
        };
        self.counter = both(self.counter, other.counter);
        self.timer = both(self.timer, other.timer).filter(|_| self.reload == other.reload);
        self.window = self.window.zip(other.window).map(|(own, theirs)| Window {
            has_shown_flag: terms.select(condition, own.has_shown_flag, theirs.has_shown_flag),
            length: own.length.hull(theirs.length),
        });
        self.reload = self
            .reload
            .zip(other.reload)
            .map(|(own, theirs)| [own[0].min(theirs[0]), own[1].max(theirs[1])]);
        self.is_on_core_clock &= other.is_on_core_clock;
        self.may_be_stopped |= other.may_be_stopped;
    }

    fn divider(&self, timer: &Timer) -> u32 {
        if self.is_on_core_clock {
            1
        } else {
            timer.other_divider
        }
    }

    /// What a load gives, where any device would give `free`. Also the clock that this rests on.
    pub fn read(&mut self, moment: Moment<'_, '_>, free: Term) -> (Term, Option<Clock>) {
        let timer = &moment.counters.timer;
        if Some(moment.address) == moment.counters.cycle_counter {
            let Some(reading) = &mut self.counter else {
                self.counter = Some(Reading::of(free));
                return (free, None);
            };
            let value = reading.read(&moment.stack, |base, elapsed| {
                // A read falls anywhere within its instruction's time.
                let cycles = unknowable(
                    moment.symbols,
                    elapsed.least.saturating_sub(1),
                    elapsed.most + SKEW,
                );
                moment.symbols.terms.binary(Operator::Add, base, cycles)
            });
            return (value, Some(Clock::CycleCounter));
        }
        let clock = Clock::Timer {
            divider: self.divider(timer),
        };
        match self.reload.filter(|_| !self.may_be_stopped) {
            Some([least, most]) if moment.address == timer.current && least == most => {
                (self.read_timer(moment, most), Some(clock))
            }
            Some([_, most]) if moment.address == timer.control => {
                (self.read_flag(moment, most, free), Some(clock))
            }
            // A simulated run may know more, and does not give what the input offers.
            _ => (unknowable(moment.symbols, 0, u32::MAX.into()), None),
        }
    }

    fn read_timer(&mut self, moment: Moment<'_, '_>, reload: u32) -> Term {
        let Moment {
            symbols,
            counters,
            stack,
            ..
        } = moment;
        let divider = u64::from(self.divider(&counters.timer));
        let Some(reading) = &mut self.timer else {
            let value = unknowable(symbols, 0, reload.into());
            self.timer = Some(Reading::of(value));
            return value;
        };
        reading.read(&stack, |base, elapsed| {
            if elapsed.most + SKEW > u64::from(reload) {
                return unknowable(symbols, 0, reload.into());
            }
            let ticks = unknowable(
                symbols,
                elapsed.least.saturating_sub(1) / divider,
                elapsed.most + SKEW,
            );
            let terms = &mut symbols.terms;
            let lowered = terms.binary(Operator::Subtract, base, ticks);
            if reload == counters.timer.mask {
                return terms.with_constant(Operator::And, lowered, reload);
            }
            let wraps = terms.binary(Operator::LessUnsigned, base, ticks);
            let wrapped = terms.with_constant(Operator::Add, lowered, reload + 1);
            terms.select(wraps, wrapped, lowered)
        })
    }

    /// The timer reaches 0 in any time that is longer than its period, and some read then shows so.
    fn read_flag(&mut self, moment: Moment<'_, '_>, reload: u32, free: Term) -> Term {
        let Moment {
            symbols, counters, ..
        } = moment;
        let timer = &counters.timer;
        let period = (u64::from(reload) + 2) * u64::from(self.divider(timer));
        let fresh = Window {
            has_shown_flag: Term::FALSE,
            length: Elapsed::default(),
        };
        let window = self.window.get_or_insert(fresh);
        let mut flag = unknowable(symbols, 0, 1);
        let terms = &mut symbols.terms;
        if window.length.least >= period {
            let is_due = terms.not(window.has_shown_flag);
            flag = terms.or(flag, is_due);
            *window = fresh;
        } else {
            window.has_shown_flag = terms.or(window.has_shown_flag, flag);
        }
        let others = terms.with_constant(Operator::And, free, !timer.has_wrapped);
        let placed = terms.with_constant(Operator::ShiftLeft, flag, timer.has_wrapped.ilog2());
        terms.or(others, placed)
    }

    /// `range` holds `value`.
    pub fn write(&mut self, counters: &Counters, address: Address, value: Term, range: Range) {
        let timer = &counters.timer;
        if Some(address) == counters.cycle_counter {
            self.counter = Some(Reading::of(value));
            return;
        }
        self.window = None;
        self.timer = None;
        if address == timer.reload {
            let fits = range.least > 0 && range.most <= timer.mask;
            self.reload = fits.then_some([range.least, range.most]);
        } else if address == timer.current {
            self.timer = Some(Reading::of(Term::ZERO));
        } else {
            self.may_be_stopped = range.certain & timer.runs == 0;
            self.is_on_core_clock |= range.certain & timer.on_core_clock != 0;
            self.is_on_core_clock &= range.possible & timer.on_core_clock != 0;
        }
    }
}
