//! One cycle of an engine controller: fuel and spark from the sensors, in fixed point. The paper's
//! has 506 paths.

use wcett_runtime::{Input, deadline};

#[derive(Input)]
pub struct Sensors {
    pub rpm: u16,
    /// In tenths of a per cent.
    pub throttle: u16,
    pub coolant_celsius: i16,
    pub lambda_millivolts: u16,
    pub knock: u8,
    pub battery_decivolts: u8,
}

#[derive(Input)]
pub struct Engine {
    pub fuel_trim: i32,
    pub retard: i32,
    pub last_throttle: u16,
    pub fuel_cuts: u32,
    pub knocks: u32,
}

pub struct Outputs {
    pub injection_micros: i32,
    pub advance_tenths: i32,
    pub dwell_micros: i32,
}

#[deadline(cycles = 200)]
pub fn engine_cycle(engine: &mut Engine, sensors: &Sensors) -> Outputs {
    let (rpm, throttle, coolant) = (
        i32::from(sensors.rpm),
        i32::from(sensors.throttle),
        i32::from(sensors.coolant_celsius),
    );
    if rpm > 6_800 {
        engine.fuel_cuts = engine.fuel_cuts.wrapping_add(1);
        return Outputs {
            injection_micros: 0,
            advance_tenths: 0,
            dwell_micros: 0,
        };
    }
    let (mut fuel, mut advance) = if rpm < 400 {
        (9_000 - 11 * rpm, 50)
    } else if throttle < 20 {
        (1_400 + (850 - rpm) * 3 / 8, 100 + (850 - rpm) / 16)
    } else if throttle < 800 {
        (
            1_500 + 9 * throttle + rpm / 8,
            140 + rpm / 32 - throttle / 16,
        )
    } else {
        (9_500 + (throttle - 800) * 13 + rpm / 4, 90 + rpm * 3 / 128)
    };
    if coolant < 60 {
        fuel = fuel.wrapping_add(fuel.wrapping_mul(60 - coolant) / 128);
        advance += 20;
    } else if coolant > 105 {
        fuel += fuel / 16 + coolant;
        advance -= (coolant - 105) * 5 / 2;
    }
    let opening = throttle
        - i32::from(core::mem::replace(
            &mut engine.last_throttle,
            sensors.throttle,
        ));
    if opening > 30 {
        fuel = fuel.wrapping_add(opening * 17 + rpm / 64);
    } else if opening < -30 {
        fuel = (fuel.wrapping_add(opening * 9) / 2).max(0);
    }
    let mixture = i32::from(sensors.lambda_millivolts) - 450;
    if mixture > 100 {
        engine.fuel_trim = engine.fuel_trim.saturating_sub(mixture / 32).max(-800);
    } else if mixture < -100 {
        engine.fuel_trim = engine.fuel_trim.saturating_sub(mixture / 16).min(800);
    }
    if sensors.knock > 40 {
        engine.knocks = engine.knocks.wrapping_add(1);
        engine.retard = engine
            .retard
            .saturating_add(i32::from(sensors.knock) / 4)
            .min(120);
    } else if engine.retard > 0 {
        engine.retard -= 1 + engine.retard / 64;
    }
    let mut dwell_micros = 3_000;
    if sensors.battery_decivolts < 120 {
        let sag = 120 - i32::from(sensors.battery_decivolts);
        dwell_micros += sag * sag / 2 + 25 * sag;
        fuel = fuel.wrapping_add(11 * sag);
    }
    Outputs {
        injection_micros: fuel.wrapping_add(engine.fuel_trim),
        advance_tenths: advance.wrapping_sub(engine.retard),
        dwell_micros,
    }
}
