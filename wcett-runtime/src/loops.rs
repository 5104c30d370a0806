//! What `loop_bound!` needs on a bare-metal target, where it marks the start of its loop and of
//! each iteration.

/// What `loop_bound!` leaves in the image.
#[repr(C)]
#[allow(missing_docs)]
pub struct LoopBound {
    pub file: *const u8,
    pub file_length: usize,
    pub first_line: u32,
    pub repeats: u32,
    /// The word that stands before the loop in the twin. One more stands at each iteration.
    pub marker: u32,
}

// SAFETY: `file` points into a string literal.
unsafe impl Sync for LoopBound {}

/// Takes no space, but keeps the optimiser from merging or dropping the place where it stands.
///
/// An `asm!` would do the same, but cannot stand in a `const fn`.
#[cfg(not(wcett_twin))]
#[inline(always)]
pub const fn mark<F: FnOnce() + Copy>(_: F) {
    core::hint::black_box(());
}

/// In the build that `cargo wcett` compares with the real one, `marker` leaves a word that names
/// the place.
#[cfg(wcett_twin)]
#[inline(always)]
pub const fn mark<F: FnOnce() + Copy>(marker: F) {
    #[inline(always)]
    const fn at_compile_time<F: Copy>(_: F) {}

    #[inline(always)]
    fn at_run_time<F: FnOnce()>(marker: F) {
        marker();
    }

    core::intrinsics::const_eval_select((marker,), at_compile_time::<F>, at_run_time::<F>);
}
