//! Attitude stabilisation: from three angle errors to three surface commands. The paper's has 216
//! paths.

use wcett_runtime::{Input, deadline};

#[derive(Input)]
pub struct Axis {
    pub error: f32,
    pub rate: f32,
    pub command: f32,
    pub integral: f32,
    /// How far past its range the error has been, for the pilot's display.
    pub overshoot: f32,
}

const FULL_TRAVEL: f32 = 9_600.0;

/// Past `limit` the surface goes to its stop. A fast rotation is damped as well.
#[inline(always)]
fn control(axis: &mut Axis, gain: f32, limit: f32) {
    if axis.error > limit {
        axis.overshoot = axis.error - limit;
        axis.command = FULL_TRAVEL;
    } else if axis.error < -limit {
        axis.integral *= 0.9;
        axis.command = -FULL_TRAVEL;
    } else {
        axis.command = gain * axis.error;
    }
    if axis.rate.abs() > 1.5 {
        axis.command -= axis.rate;
    }
}

#[deadline(cycles = 2_500)]
pub fn stabilise(roll: &mut Axis, pitch: &mut Axis, yaw: &mut Axis) {
    control(roll, 12_000.0, 0.8);
    control(pitch, 19_200.0, 0.5);
    control(yaw, 8_000.0, 1.2);
}
