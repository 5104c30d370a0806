//! A sensor driver's arithmetic. Every deadline here holds.

#![no_std]

use wcett_runtime::{Input, deadline};

#[deadline(cycles = 1_200)]
pub fn checksum(frame: &[u8; 32]) -> u16 {
    let (mut sum, mut weighted) = (0u8, 0u8);
    for &byte in frame {
        sum = sum.wrapping_add(byte);
        weighted = weighted.wrapping_add(sum);
    }
    u16::from_le_bytes([sum, weighted])
}

#[deadline(cycles = 900, assume = n <= 16)]
pub fn average(n: usize, samples: &[u16; 16]) -> u16 {
    let total: u32 = samples[..n].iter().map(|&sample| u32::from(sample)).sum();
    total.checked_div(n as u32).unwrap_or(0) as u16
}

pub struct Packet {
    pub channel: u8,
    pub reading: u16,
}

/// A frame is a start byte, a channel, a reading, padding, and a byte that makes the sum 0.
#[deadline(cycles = 1_000, max_len(frame = 64))]
pub fn decode(frame: &[u8]) -> Option<Packet> {
    let [0x7E, channel, low, high, .., _] = *frame else {
        return None;
    };
    let sum = frame.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    (sum == 0).then(|| Packet {
        channel,
        reading: u16::from_le_bytes([low, high]),
    })
}

#[derive(Input)]
pub struct Pid {
    kp: i32,
    integral: i32,
}

impl Pid {
    #[deadline(cycles = 300)]
    pub fn step(&mut self, error: i32) -> i32 {
        self.integral = self.integral.saturating_add(error).clamp(-10_000, 10_000);
        self.kp
            .saturating_mul(error)
            .saturating_add(self.integral / 16)
    }
}
