//! Floats, in `core` and in crates. Without an FPU, all of this is soft float.

use micromath::F32Ext;
use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE)]
pub fn cubic(x: f32) -> f32 {
    ((0.25 * x - 1.5) * x + 2.75) * x + 0.125
}

#[deadline(cycles = AMPLE)]
pub fn dot_product(left: &[f32; 4], right: &[f32; 4]) -> f32 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

#[deadline(cycles = AMPLE)]
pub fn scale_a_reading(reading: u16, gain: f32) -> i32 {
    (f32::from(reading) / 4096.0 * gain) as i32
}

#[deadline(cycles = AMPLE)]
pub fn remainder(x: f32, y: f32) -> f32 {
    x % y
}

#[deadline(cycles = AMPLE)]
pub fn interpolate_f64(from: f64, to: f64, share: f64) -> f64 {
    from + (to - from) * share
}

#[deadline(cycles = AMPLE)]
pub fn libm_sinf(x: f32) -> f32 {
    libm::sinf(x)
}

#[deadline(cycles = AMPLE)]
pub fn libm_cosf(x: f32) -> f32 {
    libm::cosf(x)
}

#[deadline(cycles = AMPLE)]
pub fn libm_expf(x: f32) -> f32 {
    libm::expf(x)
}

#[deadline(cycles = AMPLE)]
pub fn libm_logf(x: f32) -> f32 {
    libm::logf(x)
}

#[deadline(cycles = AMPLE)]
pub fn libm_atan2f(y: f32, x: f32) -> f32 {
    libm::atan2f(y, x)
}

#[deadline(cycles = AMPLE)]
pub fn micromath_sin(x: f32) -> f32 {
    F32Ext::sin(x)
}
