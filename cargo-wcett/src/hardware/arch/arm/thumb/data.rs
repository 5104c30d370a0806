//! Wide data processing: arithmetic, bit fields, extends, multiplies and divides.

use super::{Fields, dsp, ordinary, require};
use crate::hardware::arch::arm::lifter::{Alu, Lifter, Shifted};
use crate::hardware::arch::arm::{InstructionSet, bit, bits};
use crate::hardware::ir::{Class, Operand, Operator, Register};

/// The 5-bit amount that is split over bits 14 to 12 and 7 to 6.
fn shift_amount(word: u32) -> u32 {
    bits(word, 14, 12) << 2 | bits(word, 7, 6)
}

fn twelve_bits(word: u32) -> u32 {
    bits(word, 26, 26) << 11 | bits(word, 14, 12) << 8 | word & 0xFF
}

fn alu(
    lifter: &mut Lifter,
    word: u32,
    second: impl FnOnce(&mut Lifter, bool) -> Shifted,
) -> Option<()> {
    let Fields { n, d, .. } = Fields::of(word);
    let set_flags = bit(word, 20);
    let alu = match bits(word, 24, 21) {
        0 => Alu::And,
        1 => Alu::Clear,
        2 if n == 15 => Alu::Move,
        2 => Alu::Or,
        3 if n == 15 => Alu::MoveNot,
        3 => Alu::OrNot,
        4 => Alu::Xor,
        8 => Alu::Add,
        10 => Alu::AddCarry,
        11 => Alu::SubtractCarry,
        13 => Alu::Subtract,
        14 => Alu::ReverseSubtract,
        _ => return None,
    };
    require(d != 15 || set_flags && matches!(alu, Alu::And | Alu::Xor | Alu::Add | Alu::Subtract))?;
    require(n != 15 || matches!(alu, Alu::Move | Alu::MoveNot))?;
    let second = second(lifter, set_flags && alu.is_logical());
    lifter.alu(
        alu,
        (d != 15).then_some(d),
        lifter.read(n),
        second,
        set_flags,
    );
    Some(())
}

pub fn modified_immediate(lifter: &mut Lifter, word: u32) -> Option<()> {
    let encoded = twelve_bits(word);
    let second = if encoded >> 10 == 0 {
        Operand::from(
            (encoded & 0xFF) * [1, 0x0001_0001, 0x0100_0100, 0x0101_0101][encoded as usize >> 8],
        )
        .into()
    } else {
        let value = (0x80 | encoded & 0x7F).rotate_right(encoded >> 7);
        Shifted {
            value: value.into(),
            carry: Some((value >> 31).into()),
        }
    };
    alu(lifter, word, |_, _| second)
}

pub fn shifted_register(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let Fields { n, d, m, .. } = Fields::of(word);
    require(!bit(word, 15) && m != 15)?;
    let shift = |lifter: &mut Lifter, wants_carry: bool| {
        lifter.shift_by_constant(
            lifter.read(m),
            bits(word, 5, 4),
            shift_amount(word),
            wants_carry,
        )
    };
    if bits(word, 24, 21) != 6 {
        return alu(lifter, word, shift);
    }
    // `pkhbt` and `pkhtb`.
    require(set >= InstructionSet::Armv7em && !bit(word, 20) && !bit(word, 4))?;
    ordinary(&[n, d, m])?;
    let kept: u32 = if bit(word, 5) { 0xFFFF_0000 } else { 0xFFFF };
    let shifted = shift(lifter, false).value;
    let first = lifter.and(lifter.read(n), kept);
    let second = lifter.and(shifted, !kept);
    let packed = lifter.or(first, second);
    lifter.write(d, packed);
    Some(())
}

pub fn plain_immediate(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let Fields { n, d, .. } = Fields::of(word);
    let low = shift_amount(word);
    let top = word & 31;
    let opcode = bits(word, 24, 20);
    require(
        d != 15 && (opcode < 16 || !bit(word, 26) && !bit(word, 5) && (n != 15 || opcode == 22)),
    )?;
    let source = if n == 15 {
        (lifter.pc & !3).into()
    } else {
        lifter.read(n)
    };
    let result = match opcode {
        0 => source.plus(twelve_bits(word)),
        10 => source.plus(twelve_bits(word).wrapping_neg()),
        4 => (n << 12 | twelve_bits(word)).into(),
        12 => lifter
            .and(lifter.read(d), 0xFFFF)
            .plus((n << 12 | twelve_bits(word)) << 16),
        18 | 26 if low == 0 => {
            require(set >= InstructionSet::Armv7em && top < 16)?;
            dsp::saturate_halves(lifter, source, opcode == 18, top)
        }
        16 | 18 | 24 | 26 => {
            let shifted = lifter
                .shift_by_constant(source, opcode & 2, low, false)
                .value;
            dsp::saturate_setting_q(lifter, shifted, opcode < 24, top)
        }
        20 | 28 => {
            require(low + top < 32)?;
            lifter.field(source, low, top + 1, opcode == 20)
        }
        22 => {
            require(top >= low)?;
            let mask = (u32::MAX >> (31 - top)) & (u32::MAX << low);
            let moved = lifter.shift_left(if n == 15 { 0.into() } else { source }, low);
            let kept = lifter.and(lifter.read(d), !mask);
            let inserted = lifter.and(moved, mask);
            lifter.or(kept, inserted)
        }
        _ => return None,
    };
    lifter.write(d, result);
    Some(())
}

/// `rev`, `rev16`, `rbit` and `revsh`, by number.
pub fn reverse(lifter: &mut Lifter, value: Operand, number: u32) -> Operand {
    if number == 2 {
        return lifter.binary(Operator::ReverseBits, value, 0);
    }
    let down = lifter.field(value, 8, 24, false);
    let up = lifter.shift_left(value, 8);
    let low = lifter.and(down, 0x00FF_00FF);
    let high = lifter.and(up, 0xFF00_FF00);
    let swapped = lifter.or(low, high);
    match number {
        0 => lifter.binary(Operator::RotateRight, swapped, 16),
        1 => swapped,
        _ => lifter.field(swapped, 0, 16, true),
    }
}

pub fn register(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let Fields { n, t, d, m } = Fields::of(word);
    require(t == 15 && n != 13)?;
    ordinary(&[d, m])?;
    let first = lifter.read(n);
    let second = lifter.read(m);
    let has_dsp = set >= InstructionSet::Armv7em;
    let result = match (bits(word, 23, 20), bits(word, 7, 4)) {
        (kind @ 0..=5, 8..=11) => {
            require(has_dsp || n == 15 && kind >> 1 != 1)?;
            let rotated = lifter.binary(Operator::RotateRight, second, 8 * bits(word, 5, 4));
            let addend = if n == 15 { 0.into() } else { first };
            if kind >> 1 == 1 {
                dsp::extend_pair(lifter, rotated, addend, kind & 1 == 0)
            } else {
                let extended =
                    lifter.field(rotated, 0, if kind < 2 { 16 } else { 8 }, kind & 1 == 0);
                lifter.add(extended, addend)
            }
        }
        _ if n == 15 => return None,
        (kind @ 0..=7, 0) => {
            let shifted = lifter.shift_by_register(first, kind >> 1, second, bit(word, 20));
            lifter.alu(Alu::Move, Some(d), first, shifted, bit(word, 20));
            return Some(());
        }
        (9, kind @ 8..=11) if n == m => reverse(lifter, second, kind & 3),
        (11, 8) if n == m => lifter.binary(Operator::LeadingZeros, second, 0),
        (kind @ 8..=15, mode @ 0..=7) if has_dsp => {
            dsp::parallel(lifter, kind & 7, mode, first, second)?
        }
        (8, kind @ 8..=11) if has_dsp => dsp::saturating(lifter, kind & 3, second, first),
        (10, 8) if has_dsp => dsp::select_bytes(lifter, first, second),
        _ => return None,
    };
    lifter.write(d, result);
    Some(())
}

pub fn multiply(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let Fields { n, t, d, m } = Fields::of(word);
    ordinary(&[n, d, m])?;
    require(t != 13)?;
    let first = lifter.read(n);
    let second = lifter.read(m);
    match (bits(word, 23, 20), bits(word, 7, 4)) {
        (0, kind @ (0 | 1)) => {
            require(t != 15 || kind == 0)?;
            let product = lifter.binary(Operator::Multiply, first, second);
            let result = match (t, kind) {
                (15, _) => product,
                (_, 0) => lifter.add(lifter.read(t), product),
                _ => lifter.subtract(lifter.read(t), product),
            };
            lifter.write(d, result);
            lifter.class(if t == 15 {
                Class::Multiply
            } else {
                Class::MultiplyAccumulate
            });
        }
        (kind @ (9 | 11), 15) if t == 15 => {
            let signed = kind == 9;
            let quotient = lifter.binary(
                if signed {
                    Operator::DivideSigned
                } else {
                    Operator::DivideUnsigned
                },
                first,
                second,
            );
            lifter.write(d, quotient);
            lifter.class(Class::Divide {
                signed,
                operands: [n, m].map(|number| Register(number as u8)),
            });
        }
        (8.., _) if t == 15 || t == d => return None,
        (kind @ (8 | 10 | 12 | 14), 0) => {
            lifter.long_multiply([t, d], [n, m], kind & 2 == 0, kind & 4 != 0)
        }
        _ if set >= InstructionSet::Armv7em => dsp::multiply(lifter, word)?,
        _ => return None,
    }
    Some(())
}
