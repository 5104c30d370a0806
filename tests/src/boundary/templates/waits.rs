//! Polling that cases share, on the target and on the host. To a case, it is code in another file.
//!
//! Every device register has the same bits, so that the host knows how to keep a loop going and how
//! to end it.

use crate::support::*;

/// Ends the innermost loop that has a stated bound.
pub const READY: u32 = 1;
/// Leaves early: by `return`, or by a `break` of an outer loop.
pub const ERROR: u32 = 2;
/// Skips the rest of a lap, by `continue`.
pub const AGAIN: u32 = 4;
/// Asks for more work.
pub const BUSY: u32 = 8;

pub fn ready() -> bool {
    read(0) & READY != 0
}

pub fn channel_done(channel: usize) -> bool {
    read(4 * channel) & READY != 0
}

/// One loop in the source, which many callers inline.
#[inline]
pub fn receive() -> u32 {
    loop_bound!(2, while !ready() {});
    read(4)
}

/// Runs `meanwhile` between polls. If that calls this again, the loop is nested in itself.
#[inline(always)]
pub fn wait_doing(mut meanwhile: impl FnMut()) {
    loop_bound!(
        2,
        while !ready() {
            meanwhile();
        }
    );
}

macro_rules! wait_while {
    ($bound:expr, $condition:expr) => {
        loop_bound!($bound, while $condition {})
    };
}

macro_rules! wait_at_most {
    ($bound:expr) => {
        loop_bound!(
            $bound,
            while !ready() {
                core::hint::black_box(());
            }
        )
    };
}
