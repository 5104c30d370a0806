//! The control law, which knows nothing of the hardware.

use wcett_runtime::deadline;

/// Revolutions a minute for one encoder step in one period.
const SPEED_OF_A_STEP: f32 = 300.0;

pub struct Controller {
    speed: f32,
    integral: f32,
    periods: u32,
}

impl Controller {
    pub const fn new() -> Self {
        Self {
            speed: 0.0,
            integral: 0.0,
            periods: 0,
        }
    }

    /// Gives the duty cycle, from 0 to 1.
    pub fn step(&mut self, wanted: f32, steps: i32) -> f32 {
        self.speed += 0.05 * (steps as f32 * SPEED_OF_A_STEP - self.speed);
        self.periods = self.periods.wrapping_add(1);
        if cfg!(feature = "recalibrate") && self.periods % 65_536 == 0 {
            for _ in 0..40 {
                self.integral = 0.5 * (self.integral + self.speed / (1.0 + self.integral));
            }
        }
        let error = wanted - self.speed;
        let duty = 0.000_4 * error + self.integral;
        // The integrator rests while the bridge is saturated.
        if duty > 1.0 {
            1.0
        } else if duty < 0.0 {
            0.0
        } else {
            self.integral += 0.000_002 * error;
            duty
        }
    }
}

/// The wanted speed: up to 3,000 revolutions a minute in the first two seconds.
#[deadline(cycles = 100)]
pub fn ramp(milliseconds: u32) -> f32 {
    1.5 * milliseconds.min(2_000) as f32
}
