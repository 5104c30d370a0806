//! The part of every harness that does not depend on the function: finding the input, and hiding
//! the call.

use crate::description::Description;
use crate::input::{Cursor, Layout};

/// Changes whenever the description stream or `Control` does.
const PROTOCOL: usize = 2;

/// Words that `cargo wcett` fills in after linking, when it knows which memory is free.
#[repr(C)]
struct Control {
    protocol: usize,
    input: usize,
    /// Where to write the description, or 0 for a run.
    description: usize,
    /// Where the caller's choices are listed, or 0 for a caller that makes none.
    choices: usize,
}

static WCETT_CONTROL: Control = Control {
    protocol: PROTOCOL,
    input: 0,
    description: 0,
    choices: 0,
};

/// What a caller chooses that is no part of any value: where a referent lies, or how a `RefCell` is
/// borrowed.
///
/// Each such choice has its own `index`. 0 leaves it to the harness.
#[inline(always)]
pub(crate) fn choice(index: usize) -> usize {
    let choices = opaque(&WCETT_CONTROL.choices) as *const usize;
    // SAFETY: a list has a word for each choice of the layout.
    if choices.is_null() {
        0
    } else {
        unsafe { choices.add(index).read_volatile() }
    }
}

#[inline(always)]
pub(crate) fn description_address() -> usize {
    opaque(&WCETT_CONTROL.description)
}

/// What the tool wants from this call of a harness.
pub enum Harness {
    /// Describe the function.
    Describe(Description),
    /// Decode the arguments from here, and call it.
    Run(Cursor),
}

impl Harness {
    /// # Safety
    /// Only in an image that `cargo wcett` has prepared for arguments of this layout.
    #[inline(always)]
    pub unsafe fn start(layout: Layout) -> Self {
        let description = description_address();
        if description != 0 {
            // SAFETY: the tool maps the memory that it names.
            let mut out = unsafe { Description::new(description as *mut usize) };
            out.word(layout.bytes).word(layout.room);
            return Self::Describe(out);
        }
        // SAFETY: as above.
        Self::Run(unsafe { Cursor::new(opaque(&WCETT_CONTROL.input) as *mut u8, layout) })
    }

    /// Follows `setup` and the test of `assume`, so that the tool can tell their uses of statics
    /// from those that build arguments.
    #[inline(always)]
    pub fn assumed() {
        opaque(&WCETT_CONTROL.protocol);
        core::hint::black_box(());
    }

    /// Follows the call, which would otherwise become a tail call with no return to observe.
    #[inline(always)]
    pub fn finish<R>(result: R) {
        core::mem::forget(result);
        opaque(&WCETT_CONTROL.protocol);
    }
}

/// Reads a value in a way that the optimiser cannot see through.
#[inline(always)]
pub fn opaque<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid for reads.
    unsafe { core::ptr::read_volatile(value) }
}

/// Checks a limit at compile time.
pub const fn amount(value: i128) -> u64 {
    assert!(
        value >= 0 && value <= u64::MAX as i128,
        "a limit must be between 0 and u64::MAX"
    );
    value as u64
}
