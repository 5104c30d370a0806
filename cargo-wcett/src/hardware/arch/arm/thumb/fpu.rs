//! The single-precision FPU of the Cortex-M4F.
//!
//! FPSCR's modes and exception flags are not modelled, so moving it to or from a core register is
//! unknown.

use super::{Fields, ordinary, require};
use crate::hardware::arch::arm::lifter::{Lifter, NZCV, WORD, direction};
use crate::hardware::arch::arm::{bit, bits};
use crate::hardware::ir::{Class, FloatClass, Op, Operand, Operator, Register};

const SIGN: u32 = 1 << 31;

/// The single register named by a four-bit field and one more bit.
fn single(word: u32, field_low: u32, extra: u32) -> u32 {
    bits(word, field_low + 3, field_low) << 1 | bits(word, extra, extra)
}

/// The first of the singles in a register operand that bit 8 may make a double.
fn first_single(word: u32, field_low: u32, extra: u32) -> u32 {
    if bit(word, 8) {
        (bits(word, extra, extra) << 4 | bits(word, field_low + 3, field_low)) * 2
    } else {
        single(word, field_low, extra)
    }
}

pub fn lift(lifter: &mut Lifter, word: u32) -> Option<()> {
    require(bits(word, 11, 9) == 0b101)?;
    let class = match bits(word, 25, 21) {
        0b00010 => move_pair(lifter, word)?,
        0b10000.. if bit(word, 4) => move_single(lifter, word)?,
        0b10000.. if bit(word, 8) => return None,
        0b10000.. => compute(lifter, word)?,
        _ => transfer(lifter, word)?,
    };
    lifter.class(Class::Float(class));
    Some(())
}

fn transfer(lifter: &mut Lifter, word: u32) -> Option<FloatClass> {
    let base = Fields::of(word).n;
    let first = first_single(word, 12, 22);
    let length = 4 * (word & 0xFF);
    let before = bit(word, 24);
    let up = bit(word, 23);
    let write_back = bit(word, 21);
    let loads = bit(word, 20);
    let start = if base == 15 {
        (lifter.pc & !3).into()
    } else {
        lifter.read(base)
    };
    let moved = start.plus(if up { length } else { length.wrapping_neg() });
    let is_single = before && !write_back;
    let words = if is_single {
        1 + bits(word, 8, 8)
    } else {
        word & 0xFF
    };
    require(
        words > 0
            && first + words <= 32
            && (is_single && (loads || base != 15) || before != up && base != 15),
    )?;
    require(!bit(word, 8) || words % 2 == 0)?;
    for index in 0..words {
        let address = if before { moved } else { start }.plus(4 * index);
        let register = Register::float(first + index);
        if loads {
            lifter.push(Op::Load {
                access: WORD,
                to: register,
                address,
            })
        } else {
            lifter.store(WORD, address, register)
        }
    }
    if write_back {
        lifter.write(base, moved);
    }
    Some(FloatClass::Transfer {
        direction: direction(loads),
        words: words as u8,
        literal: base == 15,
    })
}

fn move_between(lifter: &mut Lifter, to_core: bool, core: u32, float: u32) -> Option<FloatClass> {
    ordinary(&[core])?;
    require(float < 32)?;
    if to_core {
        lifter.write(core, Register::float(float))
    } else {
        lifter.set(Register::float(float), lifter.read(core))
    }
    Some(FloatClass::Move)
}

fn move_pair(lifter: &mut Lifter, word: u32) -> Option<FloatClass> {
    let Fields { n, t, .. } = Fields::of(word);
    require(word & 0xD0 == 0x10 && !(bit(word, 20) && n == t))?;
    move_between(lifter, bit(word, 20), t, first_single(word, 0, 5))?;
    move_between(lifter, bit(word, 20), n, first_single(word, 0, 5) + 1)
}

fn move_single(lifter: &mut Lifter, word: u32) -> Option<FloatClass> {
    if word == 0xEEF1_FA10 {
        lifter.unpack_flags(&NZCV, Register::FLOAT_FLAGS.into(), 3);
        return Some(FloatClass::Simple);
    }
    require(word & 0x00C0_006F == 0 && (bit(word, 8) || !bit(word, 21)))?;
    move_between(
        lifter,
        bit(word, 20),
        Fields::of(word).t,
        first_single(word, 16, 7) + bits(word, 21, 21),
    )
}

fn compute(lifter: &mut Lifter, word: u32) -> Option<FloatClass> {
    let to = Register::float(single(word, 12, 22));
    let [a, b] = [single(word, 16, 7), single(word, 0, 5)]
        .map(|index| Operand::from(Register::float(index)));
    let negate_if = |lifter: &mut Lifter, negates: bool, value: Operand| {
        if negates {
            lifter.xor(value, SIGN)
        } else {
            value
        }
    };
    let alternative = bit(word, 6);
    let (result, class) = match bits(word, 23, 23) << 2 | bits(word, 21, 20) {
        kind @ 0..=2 => {
            let product = lifter.binary(Operator::FloatMultiply, a, b);
            let product = negate_if(lifter, alternative, product);
            if kind == 2 {
                (product, FloatClass::Arithmetic)
            } else {
                let addend = negate_if(lifter, kind == 1, to.into());
                (
                    lifter.binary(Operator::FloatAdd, addend, product),
                    FloatClass::Accumulate,
                )
            }
        }
        3 => (
            lifter.binary(
                if alternative {
                    Operator::FloatSubtract
                } else {
                    Operator::FloatAdd
                },
                a,
                b,
            ),
            FloatClass::Arithmetic,
        ),
        4 if !alternative => (
            lifter.binary(Operator::FloatDivide, a, b),
            FloatClass::Divide,
        ),
        kind @ (5 | 6) => {
            let a = negate_if(lifter, alternative, a);
            let addend = negate_if(lifter, kind == 5, to.into());
            (
                lifter.ternary(Operator::FloatFused, a, b, addend),
                FloatClass::Accumulate,
            )
        }
        7 if alternative => return unary(lifter, word, to, b),
        7 if word & 0xA0 == 0 => {
            let byte = bits(word, 19, 16) << 4 | word & 15;
            let exponent = if bit(byte, 6) {
                0x3E00_0000
            } else {
                0x4000_0000
            };
            (
                ((byte & 0x80) << 24 | exponent | (byte & 0x3F) << 19).into(),
                FloatClass::Simple,
            )
        }
        _ => return None,
    };
    lifter.set(to, result);
    Some(class)
}

fn unary(lifter: &mut Lifter, word: u32, to: Register, from: Operand) -> Option<FloatClass> {
    let top = bit(word, 7);
    let (result, class) = match bits(word, 19, 16) {
        0 if top => (lifter.and(from, !SIGN), FloatClass::Simple),
        0 => (from, FloatClass::Simple),
        1 if top => (
            lifter.binary(Operator::FloatSquareRoot, from, 0),
            FloatClass::Divide,
        ),
        1 => (lifter.xor(from, SIGN), FloatClass::Simple),
        2 => {
            let half = lifter.field(from, 16 * u32::from(top), 16, false);
            (
                lifter.binary(Operator::FloatFromHalf, half, 0),
                FloatClass::Arithmetic,
            )
        }
        3 => {
            let half = lifter.binary(Operator::FloatToHalf, from, 0);
            let placed = lifter.shift_left(half, 16 * u32::from(top));
            let kept = lifter.and(to, if top { 0xFFFF } else { 0xFFFF_0000 });
            (lifter.or(placed, kept), FloatClass::Arithmetic)
        }
        kind @ (4 | 5) => {
            require(kind == 4 || word & 0x2F == 0)?;
            let flags = lifter.binary(
                Operator::FloatCompare,
                to,
                if kind == 4 { from } else { 0.into() },
            );
            lifter.set(Register::FLOAT_FLAGS, flags);
            return Some(FloatClass::Simple);
        }
        8 => (
            lifter.binary(
                if top {
                    Operator::FloatFromSigned
                } else {
                    Operator::FloatFromUnsigned
                },
                from,
                0,
            ),
            FloatClass::Arithmetic,
        ),
        kind @ (12 | 13) => {
            let operator = if kind == 13 {
                Operator::FloatToSigned
            } else {
                Operator::FloatToUnsigned
            };
            (
                lifter.binary(operator, from, u32::from(!top)),
                FloatClass::Arithmetic,
            )
        }
        10 | 11 | 14 | 15 => (fixed_point(lifter, word, to)?, FloatClass::Arithmetic),
        _ => return None,
    };
    lifter.set(to, result);
    Some(class)
}

/// `vcvt` to or from fixed point. Scaling by a power of two is exact, so it adds no rounding.
fn fixed_point(lifter: &mut Lifter, word: u32, register: Register) -> Option<Operand> {
    let width: u32 = if bit(word, 7) { 32 } else { 16 };
    let signed: bool = !bit(word, 16);
    let fraction = width.checked_sub(single(word, 0, 5))?;
    if !bit(word, 18) {
        let integer = lifter.field(register, 0, width, signed);
        let float = lifter.binary(
            if signed {
                Operator::FloatFromSigned
            } else {
                Operator::FloatFromUnsigned
            },
            integer,
            0,
        );
        return Some(lifter.binary(Operator::FloatMultiply, float, (127 - fraction) << 23));
    }
    let scaled = lifter.binary(Operator::FloatMultiply, register, (127 + fraction) << 23);
    let integer = lifter.binary(
        if signed || width == 16 {
            Operator::FloatToSigned
        } else {
            Operator::FloatToUnsigned
        },
        scaled,
        0,
    );
    Some(if width == 16 {
        super::dsp::saturate(lifter, integer, signed, 16 - u32::from(signed))
    } else {
        integer
    })
}
