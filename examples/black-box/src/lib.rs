//! Timed by QEMU rather than by the simulator: see wcett.toml. One key in 2^32 misses the deadline.

#![no_std]

use core::hint::black_box;

use wcett_runtime::deadline;

fn stir(mut value: u32, rounds: u32) -> u32 {
    for _ in 0..rounds {
        value = black_box(value).rotate_left(7) ^ 0x5A;
    }
    value
}

#[deadline(cycles = 200)]
pub fn unlock(key: u32, retries: u8) -> u32 {
    let value = if retries > 3 { stir(key, 4) } else { key };
    if key ^ key >> 7 == 0x1BAD_B002 {
        stir(value, 100)
    } else {
        value
    }
}

#[deadline(cycles = 400)]
pub fn smooth(samples: &[u16; 4]) -> u32 {
    samples.iter().fold(0, |sum, &sample| {
        if sample > 1_000 {
            stir(sum, 5)
        } else {
            sum ^ u32::from(sample)
        }
    })
}
