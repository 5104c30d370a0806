//! A bottling line: eight stations, each a state machine of its own, stepped together.
//! The paper's state machine has 33,755,520 paths.

use wcett_runtime::{Input, deadline};

#[derive(Clone, Copy, Input)]
pub enum Phase {
    Waiting,
    Working,
    Releasing,
    Jammed,
}

#[derive(Input)]
pub struct Station {
    pub phase: Phase,
    pub ticks: u32,
    pub finished: u32,
    pub actuator: u32,
}

#[derive(Clone, Copy, Input)]
pub struct Signals {
    pub bottle_present: bool,
    pub reset: bool,
    pub progress: u32,
}

#[inline(never)]
fn command(station: &mut Station, phase: Phase, actuator: u32) {
    (station.phase, station.ticks, station.actuator) = (phase, 0, actuator);
}

/// A station works until its sensor reaches `goal`, and counts as jammed after `patience` ticks.
#[inline(always)]
fn step(station: &mut Station, signals: Signals, goal: u32, patience: u32) {
    match station.phase {
        Phase::Waiting if signals.bottle_present => command(station, Phase::Working, goal),
        Phase::Working if signals.progress >= goal => {
            station.finished = station.finished.wrapping_add(1);
            command(station, Phase::Releasing, 0);
        }
        Phase::Working if station.ticks > patience => command(station, Phase::Jammed, 0),
        Phase::Working => {
            station.ticks += 1;
            station.actuator = (goal - signals.progress) / 4 + 1;
        }
        Phase::Releasing if !signals.bottle_present => command(station, Phase::Waiting, 0),
        Phase::Jammed if signals.reset => command(station, Phase::Releasing, 1),
        Phase::Waiting | Phase::Releasing | Phase::Jammed => {}
    }
}

#[deadline(cycles = 400)]
pub fn bottling_line(stations: &mut [Station; 8], signals: &[Signals; 8]) {
    let [
        feeder,
        rinser,
        filler,
        topper,
        capper,
        labeller,
        printer,
        packer,
    ] = stations;
    step(feeder, signals[0], 100, 50);
    step(rinser, signals[1], 240, 200);
    step(filler, signals[2], 3_200, 900);
    step(topper, signals[3], 130, 120);
    step(capper, signals[4], 18, 60);
    step(labeller, signals[5], 360, 150);
    step(printer, signals[6], 12, 30);
    step(packer, signals[7], 24, 2_000);
}
