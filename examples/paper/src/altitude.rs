//! Altitude hold for a small aircraft: from height error to a rate of climb. The paper's has 11
//! paths.

use wcett_runtime::{Input, deadline};

const DEADBAND: f32 = 0.5;
const MAX_CLIMB: f32 = 3.0;
const FLARE_HEIGHT: f32 = 15.0;

#[derive(Input)]
pub struct Hold {
    pub engaged: bool,
    pub target: f32,
    /// The rate of climb that is asked of the next controller.
    pub climb: f32,
    /// Grows while the aircraft is on target, and is carried along while it is not.
    pub trim: f32,
    pub error_before: f32,
}

#[deadline(cycles = 2_000)]
pub fn altitude_control(hold: &mut Hold, height: f32, gain: f32) {
    if !hold.engaged {
        return;
    }
    let error = hold.target - height;
    if error.abs() < DEADBAND {
        hold.trim += error;
    } else if error > 0.0 {
        hold.climb = gain * error;
    } else {
        hold.error_before = error;
        hold.climb = hold.trim + error;
    }
    if height < FLARE_HEIGHT {
        hold.climb *= 0.6;
    }
    if hold.climb > MAX_CLIMB {
        hold.trim -= 0.01;
        hold.climb = MAX_CLIMB;
    }
}
