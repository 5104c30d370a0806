//! Makes each poll of a marked `async fn` one call that `cargo wcett` can find and time.
//!
//! Only a build for `cargo wcett` uses this. Any other has the function as it was written.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};

use crate::harness::opaque;
use crate::input::{Cursor, Input, Layout};

/// A future, with all else that one poll of it uses. So a poll depends on no stack but its own.
pub struct Timed<F: Future, H> {
    future: F,
    waker: MaybeUninit<Waker>,
    context: MaybeUninit<Context<'static>>,
    output: MaybeUninit<Poll<F::Output>>,
    /// Gives the address of the harness that has the deadline.
    harness: H,
}

// SAFETY: the other fields hold values only during a poll.
unsafe impl<F: Future + Send, H> Send for Timed<F, H> {}
// SAFETY: as above.
unsafe impl<F: Future + Sync, H> Sync for Timed<F, H> {}

/// Wraps the body of a marked function.
#[inline(always)]
pub fn timed<F: Future, H: Fn() -> usize>(future: F, harness: H) -> Timed<F, H> {
    Timed {
        future,
        waker: MaybeUninit::uninit(),
        context: MaybeUninit::uninit(),
        output: MaybeUninit::uninit(),
        harness,
    }
}

/// The tool knows this by its path, and reads both arguments from the call.
///
/// # Safety
/// `this` must be pinned, and its context set.
#[inline(never)]
unsafe extern "C" fn poll_once<F: Future, H>(this: *mut Timed<F, H>, _harness: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        let future = Pin::new_unchecked(&mut (*this).future);
        let context = &mut *(&raw mut (*this).context).cast::<Context<'_>>();
        (&raw mut (*this).output)
            .cast::<Poll<F::Output>>()
            .write(future.poll(context));
    }
}

impl<F: Future, H: Fn() -> usize> Future for Timed<F, H> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // SAFETY: nothing is moved. The copy of the waker is never dropped, and is used only while
        // the original is borrowed.
        unsafe {
            let this: *mut Self = self.get_unchecked_mut();
            let waker = (&raw mut (*this).waker).cast::<Waker>();
            waker.write(core::ptr::read(context.waker()));
            (*this).context.write(Context::from_waker(&*waker));
            let poll: unsafe extern "C" fn(*mut Self, usize) = poll_once::<F, H>;
            opaque(&poll)(this, ((*this).harness)());
            (*this).output.assume_init_read()
        }
    }
}

/// Polls a future until it is ready, with a waker that does nothing.
#[inline(always)]
pub fn drive(future: impl Future) {
    let mut future = pin!(future);
    let mut context = Context::from_waker(Waker::noop());
    while future.as_mut().poll(&mut context).is_pending() {}
}

/// Stands for a type that may or may not be an `Input`. Call its methods on `&Perhaps`.
pub struct Perhaps<T>(pub PhantomData<T>);

/// What a harness needs of an argument that is an `Input`. Method calls find this first.
pub trait IsInput<T> {
    /// As `Input::LAYOUT`.
    fn layout(&self) -> Layout;
    /// As `Input::decode`.
    fn decode(&self, at: Cursor) -> Option<T>;
}

impl<T: Input> IsInput<T> for Perhaps<T> {
    #[inline(always)]
    fn layout(&self) -> Layout {
        T::LAYOUT
    }

    #[inline(always)]
    fn decode(&self, at: Cursor) -> Option<T> {
        T::decode(at)
    }
}

/// The same for any other argument, of which the harness can make no value.
pub trait IsNoInput<T> {
    /// Nothing.
    #[inline(always)]
    fn layout(&self) -> Layout {
        Layout::plain(0)
    }

    /// `None`.
    #[inline(always)]
    fn decode(&self, _: Cursor) -> Option<T> {
        None
    }
}

impl<T> IsNoInput<T> for &Perhaps<T> {}
