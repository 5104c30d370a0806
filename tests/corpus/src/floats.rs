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
pub fn clamp_and_round(x: f32) -> u16 {
    (x.clamp(0.0, 1.0) * 65_535.0 + 0.5) as u16
}

#[deadline(cycles = AMPLE)]
pub fn peak(samples: &[f32; 8]) -> f32 {
    samples.iter().map(|own| own.abs()).fold(0.0, f32::max)
}

#[deadline(cycles = AMPLE)]
pub fn mean_f64(sum: i64, count: u32) -> f32 {
    (sum as f64 / f64::from(count)) as f32
}

#[deadline(cycles = AMPLE)]
pub fn duration_in_seconds(micros: u32) -> f32 {
    core::time::Duration::from_micros(micros.into()).as_secs_f32()
}

#[deadline(cycles = AMPLE)]
pub fn duration_from_seconds(seconds: f32) -> Option<core::time::Duration> {
    core::time::Duration::try_from_secs_f32(seconds).ok()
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
