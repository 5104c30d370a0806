//! Saturation, and the packed and halfword arithmetic of the DSP extension.

use super::{Fields, require};
use crate::hardware::arch::arm::lifter::Lifter;
use crate::hardware::arch::arm::{bit, bits};
use crate::hardware::ir::{Class, Operand, Operator, Register};

fn raise_q(lifter: &mut Lifter, saturated: Operand) {
    let sticky = lifter.or(Register::Q, saturated);
    lifter.set(Register::Q, sticky);
}

/// Clamps a signed word to `0..2^magnitude`, or if `signed` to `-2^magnitude..2^magnitude`.
pub fn saturate(lifter: &mut Lifter, value: Operand, signed: bool, magnitude: u32) -> Operand {
    let most = (1u32 << magnitude) - 1;
    let least = if signed { !most } else { 0 };
    let above = lifter.binary(Operator::LessSigned, most, value);
    let below = lifter.binary(Operator::LessSigned, value, least);
    let raised = lifter.select(below, least, value);
    lifter.select(above, most, raised)
}

pub fn saturate_setting_q(
    lifter: &mut Lifter,
    value: Operand,
    signed: bool,
    magnitude: u32,
) -> Operand {
    let clamped = saturate(lifter, value, signed, magnitude);
    let unchanged = lifter.binary(Operator::Equal, clamped, value);
    let changed = lifter.xor(unchanged, 1);
    raise_q(lifter, changed);
    clamped
}

/// Builds a word from lanes of `width` bits.
fn pack(
    lifter: &mut Lifter,
    width: u32,
    mut lane: impl FnMut(&mut Lifter, u32) -> Operand,
) -> Operand {
    (0..32 / width).fold(0.into(), |word, index| {
        let value = lane(lifter, index);
        let trimmed = lifter.field(value, 0, width, false);
        let placed = lifter.shift_left(trimmed, index * width);
        lifter.or(word, placed)
    })
}

/// `ssat16` and `usat16`.
pub fn saturate_halves(
    lifter: &mut Lifter,
    value: Operand,
    signed: bool,
    magnitude: u32,
) -> Operand {
    pack(lifter, 16, |lifter, index| {
        let half = lifter.field(value, 16 * index, 16, true);
        saturate_setting_q(lifter, half, signed, magnitude)
    })
}

/// `sxtab16` and its relatives.
pub fn extend_pair(lifter: &mut Lifter, value: Operand, addend: Operand, signed: bool) -> Operand {
    pack(lifter, 16, |lifter, index| {
        let byte = lifter.field(value, 16 * index, 8, signed);
        let half = lifter.field(addend, 16 * index, 16, false);
        lifter.add(byte, half)
    })
}

/// `sadd8`, `uqsub16`, `shasx` and the rest. `mode` is the prefix: plain, saturating or halving,
/// plus 4 if unsigned.
pub fn parallel(
    lifter: &mut Lifter,
    kind: u32,
    mode: u32,
    first: Operand,
    second: Operand,
) -> Option<Operand> {
    require(kind & 3 != 3 && mode & 3 != 3)?;
    let width = if kind & 3 == 0 { 8 } else { 16 };
    let exchanges = kind & 3 == 2;
    let signed = mode < 4;
    let mut greater: Operand = 0.into();
    let result = pack(lifter, width, |lifter, index| {
        let subtracts = (kind >= 4) != (exchanges && index == 0);
        let a = lifter.field(first, index * width, width, signed);
        let b = lifter.field(
            second,
            (index ^ u32::from(exchanges)) * width,
            width,
            signed,
        );
        let exact = if subtracts {
            lifter.subtract(a, b)
        } else {
            lifter.add(a, b)
        };
        match mode & 3 {
            0 => {
                let threshold: u32 = if signed || subtracts { 0 } else { 1 << width };
                let below = lifter.binary(Operator::LessSigned, exact, threshold);
                let flags = lifter.select(
                    below,
                    0,
                    if width == 8 {
                        1 << index
                    } else {
                        3 << (2 * index)
                    },
                );
                greater = lifter.or(greater, flags);
                exact
            }
            1 => saturate(lifter, exact, signed, width - u32::from(signed)),
            _ => lifter.binary(Operator::ShiftRightSigned, exact, 1),
        }
    });
    if mode & 3 == 0 {
        lifter.set(Register::GE, greater);
    }
    Some(result)
}

/// `sel`.
pub fn select_bytes(lifter: &mut Lifter, first: Operand, second: Operand) -> Operand {
    pack(lifter, 8, |lifter, index| {
        let greater = lifter.flag(Register::GE, index);
        let chosen = lifter.select(greater, first, second);
        lifter.field(chosen, 8 * index, 8, false)
    })
}

/// `qadd`, `qdadd`, `qsub` and `qdsub`, by number.
pub fn saturating(lifter: &mut Lifter, number: u32, a: Operand, b: Operand) -> Operand {
    let mut step = |subtracts: bool, a: Operand, b: Operand| {
        let (exact, check) = if subtracts {
            (Operator::Subtract, Operator::SubtractOverflow)
        } else {
            (Operator::Add, Operator::AddOverflow)
        };
        let wrapped = lifter.binary(exact, a, b);
        let overflow = lifter.binary(check, a, b);
        raise_q(lifter, overflow);
        let limit = lifter.flag(a, 31).plus(0x7FFF_FFFF);
        lifter.select(overflow, limit, wrapped)
    };
    let b = if number & 1 == 1 {
        step(false, b, b)
    } else {
        b
    };
    step(number >= 2, a, b)
}

fn widen(lifter: &mut Lifter, value: Operand) -> [Operand; 2] {
    [value, lifter.binary(Operator::ShiftRightSigned, value, 31)]
}

/// The product of one signed half of each operand.
fn half_product(lifter: &mut Lifter, a: Operand, a_top: bool, b: Operand, b_top: bool) -> Operand {
    let a = lifter.field(a, 16 * u32::from(a_top), 16, true);
    let b = lifter.field(b, 16 * u32::from(b_top), 16, true);
    lifter.binary(Operator::Multiply, a, b)
}

/// The sum or difference of the two halfword products, in 64 bits.
fn dual_product(
    lifter: &mut Lifter,
    a: Operand,
    b: Operand,
    exchanges: bool,
    subtracts: bool,
) -> [Operand; 2] {
    let low = half_product(lifter, a, false, b, exchanges);
    let high = half_product(lifter, a, true, b, !exchanges);
    let high = if subtracts {
        lifter.binary(Operator::Subtract, 0, high)
    } else {
        high
    };
    let low = widen(lifter, low);
    let high = widen(lifter, high);
    lifter.long_add(low, high)
}

/// Adds `addend`, and raises Q if the sum needs more than 32 bits.
fn accumulate(lifter: &mut Lifter, value: [Operand; 2], addend: Operand) -> Operand {
    let addend = widen(lifter, addend);
    let [low, high] = lifter.long_add(value, addend);
    let [_, sign] = widen(lifter, low);
    let fits = lifter.binary(Operator::Equal, high, sign);
    let overflow = lifter.xor(fits, 1);
    raise_q(lifter, overflow);
    low
}

pub fn multiply(lifter: &mut Lifter, word: u32) -> Option<()> {
    let Fields { n, t, d, m } = Fields::of(word);
    let a = lifter.read(n);
    let b = lifter.read(m);
    let addend = if t == 15 { 0.into() } else { lifter.read(t) };
    let kind = bits(word, 23, 20);
    let variant = bits(word, 7, 4);
    lifter.class(Class::MultiplyAccumulate);
    if kind >= 8 {
        let accumulator = [addend, lifter.read(d)];
        let [low, high] = long_multiply(lifter, word, [a, b], accumulator)?;
        lifter.write(t, low);
        lifter.write(d, high);
        return Some(());
    }
    let result = match (kind, variant) {
        (1, 0..=3) => {
            let product = half_product(lifter, a, bit(word, 5), b, bit(word, 4));
            let product = widen(lifter, product);
            accumulate(lifter, product, addend)
        }
        (2 | 4, 0 | 1) => {
            let products = dual_product(lifter, a, b, bit(word, 4), kind == 4);
            accumulate(lifter, products, addend)
        }
        (3, 0 | 1) => {
            let half = lifter.field(b, 16 * variant, 16, true);
            let scaled = lifter.shift_left(half, 16);
            let top = lifter.binary(Operator::MultiplyHighSigned, a, scaled);
            let top = widen(lifter, top);
            accumulate(lifter, top, addend)
        }
        (5 | 6, 0 | 1) if kind == 5 || t != 15 => {
            let mut product = lifter.long_product(a, b, true);
            if kind == 6 {
                let inverted = product.map(|half| lifter.xor(half, u32::MAX));
                product = lifter.long_add(inverted, [1.into(), 0.into()]);
            }
            lifter.long_add(product, [(variant << 31).into(), addend])[1]
        }
        (7, 0) => (0..4).fold(addend, |sum, index| {
            let x = lifter.field(a, 8 * index, 8, false);
            let y = lifter.field(b, 8 * index, 8, false);
            let less = lifter.binary(Operator::LessUnsigned, x, y);
            let up = lifter.subtract(y, x);
            let down = lifter.subtract(x, y);
            let distance = lifter.select(less, up, down);
            lifter.add(sum, distance)
        }),
        _ => return None,
    };
    lifter.write(d, result);
    Some(())
}

/// `smlalbb`, `smlald`, `smlsld` and `umaal`.
fn long_multiply(
    lifter: &mut Lifter,
    word: u32,
    [a, b]: [Operand; 2],
    accumulator: [Operand; 2],
) -> Option<[Operand; 2]> {
    let product = match (bits(word, 23, 20), bits(word, 7, 4)) {
        (12, 8..=11) => {
            let product = half_product(lifter, a, bit(word, 5), b, bit(word, 4));
            widen(lifter, product)
        }
        (kind @ (12 | 13), 12 | 13) => dual_product(lifter, a, b, bit(word, 4), kind == 13),
        (14, 6) => {
            let product = lifter.long_product(a, b, false);
            return Some(accumulator.into_iter().fold(product, |sum, addend| {
                lifter.long_add(sum, [addend, 0.into()])
            }));
        }
        _ => return None,
    };
    Some(lifter.long_add(product, accumulator))
}
