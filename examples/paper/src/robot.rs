//! A floor robot's statechart, with regions for driving, power and sound. The paper's has 8,136
//! paths.

use wcett_runtime::{Input, deadline};

#[derive(Clone, Copy, Input)]
pub enum Motion {
    Paused,
    Cruising,
    Reversing,
    Turning,
    Skirting,
    Rejoining,
}

#[derive(Clone, Copy, Input)]
pub enum Power {
    Charged,
    Low,
    Docked,
}

#[derive(Input)]
pub struct Sensors {
    pub button: bool,
    pub bumper: bool,
    pub cliff: bool,
    pub on_dock: bool,
    pub bin_is_full: bool,
    pub wall_distance: i32,
    pub travelled: i32,
    pub heading: i32,
    pub tilt: i32,
    pub charge: i32,
    pub brush_current: i32,
    pub dirt: i32,
}

#[derive(Input)]
pub struct Robot {
    pub motion: Motion,
    pub power: Power,
    pub mark: i32,
    pub course: i32,
    pub wheels: [i32; 2],
    pub brush: i32,
    pub suction: i32,
    pub notes: [i32; 2],
    pub obstacles: u32,
}

impl Robot {
    /// Sets the wheels' speeds, easing each from its last.
    #[inline(never)]
    fn drive(&mut self, left: i32, right: i32) {
        for (wheel, speed) in self.wheels.iter_mut().zip([left, right]) {
            *wheel = wheel.wrapping_add(speed.wrapping_sub(*wheel) / 4);
        }
    }

    #[inline(never)]
    fn play(&mut self, pitch: i32) {
        self.notes = [pitch, self.notes[0]];
    }

    #[inline(always)]
    fn enter(&mut self, motion: Motion, mark: i32, wheels: (i32, i32)) {
        (self.motion, self.mark) = (motion, mark);
        self.drive(wheels.0, wheels.1);
    }

    #[deadline(cycles = 300)]
    pub fn react(&mut self, sensors: &Sensors) {
        let (moved, turned) = (
            sensors.travelled.wrapping_sub(self.mark),
            sensors.heading.wrapping_sub(self.mark),
        );
        match self.motion {
            Motion::Paused if sensors.button => {
                self.course = sensors.heading;
                self.enter(Motion::Cruising, sensors.travelled, (200, 200));
            }
            Motion::Paused => self.drive(0, 0),
            _ if sensors.button => self.enter(Motion::Paused, 0, (0, 0)),
            Motion::Cruising | Motion::Skirting | Motion::Rejoining
                if sensors.cliff || sensors.bumper =>
            {
                self.obstacles = self.obstacles.wrapping_add(1);
                self.play(440);
                self.enter(Motion::Reversing, sensors.travelled, (-150, -150));
            }
            Motion::Cruising => {
                let drift = sensors.heading.wrapping_sub(self.course) / 8;
                self.drive(200i32.wrapping_add(drift), 200i32.wrapping_sub(drift));
            }
            Motion::Reversing if moved < -120 => {
                self.enter(Motion::Turning, sensors.heading, (100, -100))
            }
            Motion::Reversing => self.drive(-150, -150),
            Motion::Turning if turned > 80 => {
                self.enter(Motion::Skirting, sensors.travelled, (150, 150))
            }
            Motion::Turning => self.drive(100, -100),
            Motion::Skirting if moved > 600 => {
                self.enter(Motion::Rejoining, sensors.heading, (-100, 100))
            }
            Motion::Skirting if sensors.wall_distance < 40 => self.drive(170, 120),
            Motion::Skirting => self.drive(130, 160),
            Motion::Rejoining if sensors.heading <= self.course => {
                self.enter(Motion::Cruising, sensors.travelled, (200, 200))
            }
            Motion::Rejoining => self.drive(-100, 100),
        }
        // On a slope, lean into the hill.
        if sensors.tilt > 12 {
            self.drive(
                self.wheels[0].wrapping_add(sensors.tilt),
                self.wheels[1].wrapping_add(sensors.tilt),
            );
        } else if sensors.tilt < -12 {
            self.play(330);
            self.drive(self.wheels[0] / 2, self.wheels[1] / 2);
        }
        match self.power {
            Power::Charged if sensors.charge < 200 => {
                self.power = Power::Low;
                self.play(220);
            }
            Power::Low if sensors.on_dock => {
                self.power = Power::Docked;
                self.enter(Motion::Paused, 0, (0, 0));
            }
            Power::Docked if sensors.charge > 950 => {
                self.power = Power::Charged;
                self.play(880);
                self.play(1_320);
            }
            Power::Charged | Power::Low | Power::Docked => {}
        }
        if sensors.brush_current > 900 {
            self.brush = self.brush.wrapping_neg() / 2;
            self.play(110);
        } else if sensors.brush_current < 100 {
            self.brush = self.brush.wrapping_add(100i32.wrapping_sub(self.brush) / 8);
        }
        if sensors.dirt > 700 {
            self.suction = 100;
            self.drive(60, 60);
        } else if sensors.dirt > 200 {
            self.suction = self.suction.wrapping_mul(3).wrapping_add(sensors.dirt / 8) / 4;
        }
        if sensors.bin_is_full {
            self.play(550);
            self.suction = 0;
        }
        if self.obstacles > 50 {
            self.obstacles = 0;
            self.play(660);
        }
    }
}
