//! Shows `cargo wcett` how arguments are passed, which Rust leaves to the compiler.
//!
//! Each harness has a function with the signature of the marked one, that only copies its arguments
//! out. The tool calls it with telling values in each register, and sees where they end up.

use crate::harness::description_address;

/// The writing end of a probe's output.
pub struct Probe {
    next: *mut u8,
}

impl Probe {
    /// # Safety
    /// Only when `cargo wcett` calls the probe, and has mapped room for its output.
    #[inline(always)]
    pub unsafe fn start() -> Self {
        Self {
            next: description_address() as *mut u8,
        }
    }

    /// Appends the size and the alignment of `T`, and gives the aligned place after them.
    #[inline(always)]
    fn announce<T>(&mut self) -> *mut T {
        let header = self.next.cast::<usize>();
        // SAFETY: `start` requires the room, and `next` is always aligned for a word.
        unsafe {
            header.write_volatile(size_of::<T>());
            header.add(1).write_volatile(align_of::<T>());
        }
        let place = (header.wrapping_add(2) as usize).next_multiple_of(align_of::<T>());
        self.next = (place + size_of::<T>()).next_multiple_of(align_of::<usize>()) as *mut u8;
        place as *mut T
    }

    /// Copies an argument out.
    #[inline(always)]
    pub fn argument<T>(&mut self, value: T) {
        // SAFETY: `announce` gives an aligned place with room for it.
        unsafe { self.announce::<T>().write_volatile(value) }
    }

    /// Copies a result in.
    ///
    /// # Safety
    /// The result is no valid value, so nothing may use it.
    #[inline(always)]
    pub unsafe fn result<R>(mut self) -> R {
        // SAFETY: as above.
        unsafe { self.announce::<R>().read_volatile() }
    }
}
