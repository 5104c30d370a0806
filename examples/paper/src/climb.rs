//! Climb control: from a wanted rate of climb to throttle and pitch. The paper's has 657 paths.

use wcett_runtime::{Input, deadline};

#[derive(Input)]
pub enum Mode {
    Manual,
    /// Throttle holds the climb, and pitch the speed.
    Throttle,
    /// Pitch holds the climb, at cruise power.
    Pitch,
}

#[derive(Input)]
pub struct Flight {
    pub wanted_climb: f32,
    pub climb: f32,
    pub airspeed: f32,
    pub bank: f32,
    pub battery_volts: f32,
    pub current: f32,
    pub gear_is_down: bool,
}

pub struct Commands {
    pub throttle: f32,
    pub pitch: f32,
}

const CRUISE_THROTTLE: f32 = 0.55;
const STALL_SPEED: f32 = 11.0;
const TOP_SPEED: f32 = 28.0;

#[deadline(cycles = 3_500)]
pub fn climb_control(
    mode: Mode,
    flight: &Flight,
    integral: &mut f32,
    charge_used: &mut f32,
) -> Option<Commands> {
    let (mut throttle, mut pitch) = match mode {
        Mode::Manual => return None,
        Mode::Throttle if flight.wanted_climb > 0.0 => {
            (CRUISE_THROTTLE + 0.1 * flight.wanted_climb, 0.05)
        }
        Mode::Throttle => (CRUISE_THROTTLE, 0.02 * flight.wanted_climb),
        Mode::Pitch if flight.wanted_climb > 2.0 => (1.0, 0.25),
        Mode::Pitch => (CRUISE_THROTTLE, 0.12 * flight.wanted_climb),
    };
    // The integrator unwinds when it is full, and rests while the climb rate is implausible.
    if integral.abs() > 0.3 {
        *integral *= 0.9;
    } else if flight.climb.abs() < 10.0 {
        *integral += flight.wanted_climb - flight.climb;
    }
    if flight.airspeed < STALL_SPEED {
        pitch -= 0.1;
    } else if flight.airspeed > TOP_SPEED {
        throttle *= 0.7;
    }
    if flight.bank > 0.4 {
        pitch += 0.03;
    } else if flight.bank < -0.4 {
        pitch += 0.035;
    }
    if flight.battery_volts < 9.9 {
        throttle *= 0.5;
    } else if flight.battery_volts < 11.1 {
        throttle += 0.04;
    }
    if flight.climb < -4.0 {
        throttle += 0.2;
    }
    if flight.current > 0.5 {
        *charge_used += flight.current;
    }
    if flight.gear_is_down {
        *integral -= 0.002;
    }
    Some(Commands { throttle, pitch })
}
