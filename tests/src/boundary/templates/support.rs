//! What a case can use on the target: devices, work to do, and ways for a safe caller to vary its
//! arguments.

pub use core::cell::{Cell, RefCell};
pub use core::hint::black_box;
use core::mem::MaybeUninit;
pub use core::num::NonZero;

pub use wcett_runtime::{Input, deadline, loop_bound};

pub use crate::waits::*;

#[inline(always)]
pub fn read(offset: usize) -> u32 {
    // SAFETY: the platform has devices there.
    unsafe { ((crate::DEVICES + offset) as *const u32).read_volatile() }
}

#[inline(always)]
pub fn write(value: u32) {
    // SAFETY: as above.
    unsafe { (crate::DEVICES as *mut u32).write_volatile(value) }
}

/// Takes a few cycles for each round.
#[inline(never)]
pub fn spend(mut rounds: u32) {
    while rounds > 0 {
        write(rounds);
        rounds -= 1;
    }
}

/// Takes about 1,000 cycles: far more than the rest of any case.
pub fn slow() {
    spend(300);
}

pub fn address<T: ?Sized>(reference: &T) -> usize {
    (reference as *const T).addr()
}

/// A static that safe code can write, as a critical section's mutex gives.
pub struct Shared<T>(pub Cell<T>);

// SAFETY: there is one thread, and no interrupt.
unsafe impl<T> Sync for Shared<T> {}

/// A caller's choices, all made from one seed.
pub struct Draw(pub u32);

impl Draw {
    /// Marsaglia's xorshift32.
    #[inline(never)]
    pub fn bits(&mut self) -> u32 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 17;
        self.0 ^= self.0 << 5;
        self.0
    }

    #[inline(never)]
    pub fn below(&mut self, count: usize) -> usize {
        // This scales 16 bits rather than divides, since some cores have no divider.
        ((self.bits() >> 16) as usize * count) >> 16
    }

    pub fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    /// Often a value at an edge. As floats, the small ones are subnormal.
    #[inline(never)]
    pub fn word(&mut self) -> u32 {
        match self.below(8) {
            0 => 0,
            1 => 1,
            2 => u32::MAX,
            3 | 4 => self.bits() >> self.below(32),
            _ => self.bits(),
        }
    }

    pub fn float(&mut self) -> f32 {
        f32::from_bits(self.word())
    }

    /// `key` half of the time.
    pub fn maybe(&mut self, key: u32) -> u32 {
        if self.flag() { key } else { self.word() }
    }

    /// Up to `most` neighbouring items, anywhere in `items`. Half of the time there are just
    /// `most`.
    #[inline(never)]
    pub fn span(&mut self, items: usize, most: usize) -> core::ops::Range<usize> {
        let length = if self.flag() { most } else { self.below(most + 1) };
        let start = self.below(items - length + 1);
        start..start + length
    }
}

/// Its size is an odd multiple of `T`'s alignment, so an array of them holds a `T` at every offset
/// that `T` allows.
#[repr(C)]
struct Slot<T>(MaybeUninit<T>, MaybeUninit<T>, MaybeUninit<u8>);

/// Enough to vary the four lowest address bits that a type leaves free.
const SLOTS: usize = 16;

/// Stack memory in which to place values. It keeps whatever the stack held.
pub struct Room<T>([Slot<T>; SLOTS]);

impl<T> Room<T> {
    pub const EMPTY: Self =
        Self([const { Slot(MaybeUninit::uninit(), MaybeUninit::uninit(), MaybeUninit::uninit()) }; SLOTS]);

    pub fn place(&mut self, value: T, draw: &mut Draw) -> &mut T {
        black_box(self.0[draw.below(SLOTS) % SLOTS].0.write(value))
    }

    /// Two values, in either order.
    pub fn place_two(&mut self, first: T, second: T, draw: &mut Draw) -> (&mut T, &mut T) {
        let (low, high) = self.0.split_at_mut(SLOTS / 2);
        let low = &mut low[draw.below(SLOTS / 2) % (SLOTS / 2)].0;
        let high = &mut high[draw.below(SLOTS / 2) % (SLOTS / 2)].0;
        let (one, other) = if draw.flag() { (low, high) } else { (high, low) };
        black_box((one.write(first), other.write(second)))
    }
}

/// Where `call` passes a copy of `value` to a function that only reads it, LLVM passes `value`
/// itself, wherever it lies.
#[inline(never)]
pub fn lend<T>(value: &T, call: impl FnOnce(&T)) {
    call(value);
    black_box(());
}

/// A value `N` bytes past a word boundary, or as near after that as its type allows.
#[repr(C, align(4))]
pub struct Shifted<const N: usize, T>(pub [u8; N], pub T);

/// Makes a call whose result goes straight into a field at any offset from a word boundary.
macro_rules! return_anywhere {
    ($draw:expr, $call:expr) => {
        match $draw.below(4) {
            0 => _ = black_box(&Shifted([0; 0], $call)),
            1 => _ = black_box(&Shifted([0; 1], $call)),
            2 => _ = black_box(&Shifted([0; 2], $call)),
            _ => _ = black_box(&Shifted([0; 3], $call)),
        }
    };
}

/// `new`, written over `old`: the bytes that `new` does not use stay as they were.
#[inline(never)]
pub fn over<T: Copy>(old: T, new: impl FnOnce() -> T) -> T {
    let mut place = old;
    *black_box(&mut place) = new();
    *black_box(&place)
}
