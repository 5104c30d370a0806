//! Control and signal arithmetic from published crates, in fixed point and in soft float.

#![no_std]

use biquad::{Biquad, Coefficients, DirectForm2Transposed};
use fixed::types::{I8F8, I16F16};
use pid::Pid;
use wcett_runtime::deadline;

/// A PI controller with any gains, one step after its start.
fn controller(setpoint: f32, gains: (f32, f32), earlier: f32) -> Pid<f32> {
    let mut pid = Pid::new(setpoint, 100.0);
    pid.p(gains.0, 100.0)
        .i(gains.1, 50.0)
        .next_control_output(earlier);
    pid
}

#[deadline(cycles = 5_000, input(pid = controller))]
pub fn pid_step(pid: &mut Pid<f32>, measurement: f32) -> f32 {
    pid.next_control_output(measurement).output
}

#[deadline(cycles = 200, input(a = I16F16::from_bits, b = I16F16::from_bits, c = I16F16::from_bits))]
pub fn fixed_multiply_add(a: I16F16, b: I16F16, c: I16F16) -> I16F16 {
    a.saturating_mul_add(b, c)
}

#[deadline(cycles = 600, input(a = I8F8::from_bits, b = I8F8::from_bits))]
pub fn fixed_divide(a: I8F8, b: I8F8) -> Option<I8F8> {
    a.checked_div(b)
}

#[deadline(cycles = 1_000, input(a = I16F16::from_bits))]
pub fn fixed_square_root(a: I16F16) -> Option<I16F16> {
    a.checked_sqrt()
}

#[deadline(cycles = 600)]
pub fn libm_sqrtf(x: f32) -> f32 {
    libm::sqrtf(x)
}

#[deadline(cycles = 400)]
pub fn libm_floorf(x: f32) -> f32 {
    libm::floorf(x)
}

#[deadline(cycles = 1_500)]
pub fn libm_scalbnf(x: f32, exponent: i32) -> f32 {
    libm::scalbnf(x, exponent)
}

#[deadline(cycles = 800)]
pub fn micromath_invsqrt(x: f32) -> f32 {
    micromath::F32(x).invsqrt().0
}

fn filter([a1, a2, b0, b1, b2]: [f32; 5], state: (f32, f32)) -> DirectForm2Transposed<f32> {
    let mut filter = DirectForm2Transposed::<f32>::new(Coefficients { a1, a2, b0, b1, b2 });
    (filter.s1, filter.s2) = state;
    filter
}

#[deadline(cycles = 4_000, input(filter = filter))]
pub fn biquad_step(filter: &mut DirectForm2Transposed<f32>, sample: f32) -> f32 {
    filter.run(sample)
}
