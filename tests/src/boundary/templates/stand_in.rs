//! What a case can use on the host: a `loop_bound!` that counts, and devices that follow or invent
//! a script.

use std::cell::RefCell;
pub use std::hint::black_box;

pub use crate::waits::*;

/// Ends a run that no stated bound ends. The longest wait of any case makes about 1,000 reads.
const MOST_READS: usize = 20_000;

macro_rules! loop_bound {
    ($bound:expr, $label:lifetime: $($rest:tt)*) => { counted!($bound, [$label:] [] $($rest)*) };
    ($bound:expr, $($rest:tt)*) => { counted!($bound, [] [] $($rest)*) };
}

/// Moves tokens into the second brackets until only the body is left, and then counts each arrival
/// at the loop's head.
macro_rules! counted {
    ($bound:expr, [$($label:tt)*] [loop] { $($body:tt)* }) => {{
        let laps = Laps::start($bound);
        $($label)* loop { laps.arrive(); $($body)* }
    }};
    ($bound:expr, [$($label:tt)*] [while $($condition:tt)*] { $($body:tt)* }) => {{
        let laps = Laps::start($bound);
        $($label)* loop { laps.arrive(); if $($condition)* { $($body)* } else { break } }
    }};
    ($bound:expr, [$($label:tt)*] [for $pattern:tt in $($items:tt)*] { $($body:tt)* }) => {{
        let mut items = IntoIterator::into_iter($($items)*);
        let laps = Laps::start($bound);
        $($label)* loop { laps.arrive(); let Some($pattern) = items.next() else { break }; $($body)* }
    }};
    ($bound:expr, $label:tt [$($head:tt)*] $next:tt $($rest:tt)+) => {
        counted!($bound, $label [$($head)* $next] $($rest)+)
    };
}

/// How invented devices behave. Each figure is a chance in sixteen.
#[derive(Clone, Copy)]
pub struct Temper {
    /// That a read gives any bits at all.
    pub noise: u32,
    /// That a read in a loop's last lap is not yet ready. A lap may make several.
    pub hesitation: u32,
    pub again: u32,
    pub busy: u32,
}

pub enum Devices {
    /// These values, and then 0.
    Scripted(Vec<u32>),
    /// They keep each loop going until its last lap, as far as their temper lets them.
    Invented { temper: Temper, seed: u32 },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Returned,
    /// A loop went round more often than stated.
    Overran,
    Endless,
}

pub struct Run {
    pub ending: Ending,
    pub reads: Vec<u32>,
    pub writes: usize,
}

struct World {
    devices: Devices,
    reads: Vec<u32>,
    writes: usize,
    /// For each loop with a stated bound that is running, outermost first: how often its head may
    /// still be reached.
    arrivals_left: Vec<u32>,
}

impl World {
    const fn new(devices: Devices) -> Self {
        Self { devices, reads: Vec::new(), writes: 0, arrivals_left: Vec::new() }
    }

    fn next_value(&mut self) -> u32 {
        let is_last_lap = self.arrivals_left.last() == Some(&0);
        match &mut self.devices {
            Devices::Scripted(script) => script.get(self.reads.len()).copied().unwrap_or(0),
            Devices::Invented { temper, seed } => invent(*temper, seed, is_last_lap),
        }
    }
}

thread_local! {
    static WORLD: RefCell<World> = const { RefCell::new(World::new(Devices::Scripted(Vec::new()))) };
}

/// Marsaglia's xorshift32.
pub fn random(seed: &mut u32) -> u32 {
    *seed ^= *seed << 13;
    *seed ^= *seed >> 17;
    *seed ^= *seed << 5;
    *seed
}

fn invent(temper: Temper, seed: &mut u32, is_last_lap: bool) -> u32 {
    let any_bits = random(seed);
    let mut happens = |chance: u32| random(seed) >> 28 < chance;
    let busy = if happens(temper.busy) { BUSY } else { 0 };
    let calm = any_bits & !(READY | ERROR | AGAIN | BUSY) | busy;
    if is_last_lap {
        if happens(temper.hesitation) { calm } else { calm | READY }
    } else if happens(temper.noise) {
        any_bits
    } else if happens(temper.again) {
        calm | AGAIN
    } else {
        calm
    }
}

fn abandon(ending: Ending) -> ! {
    std::panic::resume_unwind(Box::new(ending))
}

pub fn read(_offset: usize) -> u32 {
    WORLD.with_borrow_mut(|world| {
        if world.reads.len() == MOST_READS {
            abandon(Ending::Endless);
        }
        let value = world.next_value();
        world.reads.push(value);
        value
    })
}

pub fn write(_value: u32) {
    WORLD.with_borrow_mut(|world| world.writes += 1);
}

/// One entry of a loop with a stated bound.
pub struct Laps(());

impl Laps {
    /// A loop that goes round again `bound` times reaches its head once more than that.
    pub fn start(bound: u32) -> Self {
        WORLD.with_borrow_mut(|world| world.arrivals_left.push(bound + 1));
        Self(())
    }

    pub fn arrive(&self) {
        WORLD.with_borrow_mut(|world| {
            let left = world.arrivals_left.last_mut().expect("the loop has started");
            *left = left.checked_sub(1).unwrap_or_else(|| abandon(Ending::Overran));
        });
    }
}

impl Drop for Laps {
    fn drop(&mut self) {
        WORLD.with_borrow_mut(|world| world.arrivals_left.pop());
    }
}

pub fn run(case: fn(u8), count: u8, devices: Devices) -> Run {
    WORLD.set(World::new(devices));
    let ending = match std::panic::catch_unwind(|| case(count)) {
        Ok(()) => Ending::Returned,
        Err(payload) => *payload.downcast().expect("no case panics"),
    };
    WORLD.with_borrow_mut(|world| Run { ending, reads: std::mem::take(&mut world.reads), writes: world.writes })
}
