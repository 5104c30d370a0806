//! Small functions whose worst cases are hard to find in different ways.

#![no_std]

use core::hint::black_box;

use wcett_runtime::deadline;

/// Work that the compiler can neither shorten nor merge with other work.
#[inline(never)]
fn slow(mut value: u32, rounds: u32) -> u32 {
    for _ in 0..rounds {
        value = black_box(value).rotate_left(5) ^ 0x9E37;
    }
    value
}

/// The first figure of Bundala and Seshia's paper.
#[deadline(cycles = 40)]
pub fn first_figure(x: i32) -> i32 {
    match (x % 2 == 0, x & 101 != 0) {
        (true, true) => x.wrapping_add(1),
        (true, false) => x.wrapping_add(7),
        (false, _) => x,
    }
}

#[deadline(cycles = 8_000)]
pub fn modexp(base: u8, mut exponent: u8) -> u32 {
    const MODULUS: u32 = 65_521;
    let (mut result, mut square) = (1, u32::from(base));
    for _ in 0..8 {
        if exponent & 1 == 1 {
            result = result * square % MODULUS;
        }
        square = square * square % MODULUS;
        exponent >>= 1;
    }
    result
}

#[deadline(cycles = 1_000)]
pub fn insertion_sort(values: &mut [u8; 8]) {
    for sorted in 1..values.len() {
        let (value, mut place) = (values[sorted], sorted);
        while place > 0 && values[place - 1] > value {
            values[place] = values[place - 1];
            place -= 1;
        }
        values[place] = value;
    }
}

#[deadline(cycles = 300)]
pub fn binary_search(table: &[u16; 32], key: u16) -> Option<usize> {
    let (mut low, mut high) = (0, table.len());
    while low < high {
        let middle = (low + high) / 2;
        match table[middle].cmp(&key) {
            core::cmp::Ordering::Less => low = middle + 1,
            core::cmp::Ordering::Equal => return Some(middle),
            core::cmp::Ordering::Greater => high = middle,
        }
    }
    None
}

#[deadline(cycles = 3_000)]
pub fn gcd(mut a: u8, mut b: u8) -> u8 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

const fn crc_step(mut crc: u32) -> u32 {
    let mut bit = 0;
    while bit < 8 {
        crc = if crc & 1 == 1 {
            crc >> 1 ^ 0xEDB8_8320
        } else {
            crc >> 1
        };
        bit += 1;
    }
    crc
}

#[deadline(cycles = 2_000)]
pub fn crc_bitwise(data: &[u8; 16]) -> u32 {
    !data
        .iter()
        .fold(!0, |crc, &byte| crc_step(crc ^ u32::from(byte)))
}

static CRC_TABLE: [u32; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < 256 {
        table[index] = crc_step(index as u32);
        index += 1;
    }
    table
};

#[deadline(cycles = 1_500)]
pub fn crc_table(data: &[u8; 64]) -> u32 {
    !data.iter().fold(!0, |crc: u32, &byte| {
        crc >> 8 ^ CRC_TABLE[usize::from(crc as u8 ^ byte)]
    })
}

#[deadline(cycles = 400)]
pub fn state_machine(state: u8, event: u8) -> u32 {
    match state {
        0 if event == b'$' => 1,
        1 => slow(event.into(), 2),
        2 if event.is_ascii_digit() => slow(event.into(), 9),
        3 => slow(event.into(), u32::from(event & 7)),
        4 if event == b'*' => slow(4, 12),
        5 => u32::from(event) * 3,
        6 => slow(event.into(), 3) + 1,
        _ => 0,
    }
}

/// The longest path takes both slow branches, but no input does.
#[deadline(cycles = 600)]
pub fn exclusive_branches(level: u32, mut value: u32) -> u32 {
    if black_box(level) > 1_000 {
        value = slow(value, 30);
    }
    if black_box(level) < 10 {
        value = slow(value, 20);
    }
    value
}

/// One input in 2^64 is slow.
#[deadline(cycles = 900)]
pub fn needle(key: u64) -> u32 {
    if (key ^ key >> 29).wrapping_add(0x1234_5678_9ABC) == 0xC0DE_5EED_F00D_CAFE {
        slow(key as u32, 50)
    } else {
        0
    }
}

#[deadline(cycles = 600, assume = divisor != 0)]
pub fn divide(dividend: u32, divisor: u32) -> u32 {
    dividend / divisor
}

#[deadline(cycles = 3_000)]
pub fn collatz_steps(start: u8) -> u32 {
    let (mut value, mut steps) = (u32::from(start), 0);
    while value > 1 {
        value = if value % 2 == 0 {
            value / 2
        } else {
            3 * value + 1
        };
        steps += 1;
    }
    steps
}

#[deadline(cycles = 400)]
pub fn square_root(mut rest: u16) -> u16 {
    let (mut root, mut bit) = (0, 1 << 14);
    while bit > rest {
        bit >>= 2;
    }
    while bit != 0 {
        if rest >= root + bit {
            rest -= root + bit;
            root += 2 * bit;
        }
        (root, bit) = (root >> 1, bit >> 2);
    }
    root
}

#[deadline(cycles = 700)]
pub fn set_bits(mut word: u32) -> u32 {
    let mut count = 0;
    while word != 0 {
        word = black_box(word & (word - 1));
        count += 1;
    }
    count
}

#[deadline(cycles = 600)]
pub fn histogram(samples: &[u8; 16], counts: &mut [u16; 8]) {
    for &sample in samples {
        let bin = &mut counts[usize::from(sample >> 5)];
        *bin = bin.saturating_add(1);
    }
}

#[deadline(cycles = 700, assume = length <= 40)]
pub fn copy_prefix(from: &[u8; 40], to: &mut [u8; 40], length: usize) {
    to[..length].copy_from_slice(&from[..length]);
}

#[deadline(cycles = 300, assume = n <= 8)]
pub fn factorial(n: u8) -> u32 {
    if n == 0 {
        1
    } else {
        black_box(factorial(n - 1)) * u32::from(n)
    }
}

#[deadline(cycles = 100)]
pub fn clamp_pair((low, high): (i16, i16), value: i128, inclusive: bool) -> i16 {
    if value < low.into() || !inclusive && value == low.into() {
        low
    } else {
        value.min(high.into()) as i16
    }
}
