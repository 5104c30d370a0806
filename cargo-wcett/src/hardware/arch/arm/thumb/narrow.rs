//! The 16-bit Thumb instructions.

use super::{control, data, require};
use crate::hardware::arch::arm::lifter::{Alu, Indexing, Lifter, Single, direction};
use crate::hardware::arch::arm::{InstructionSet, bit, bits, sign_extend};
use crate::hardware::ir::{Class, Condition, Direction, Op, Operand, Operator, Register};

pub fn lift(lifter: &mut Lifter, set: InstructionSet, half: u32, in_block: bool) -> Option<()> {
    let low = half & 7;
    let middle = bits(half, 5, 3);
    let high = bits(half, 10, 8);
    let byte = half & 0xFF;
    let set_flags = !in_block;
    let transfer = |lifter: &mut Lifter, size: u8, register: u32, base: u32, offset: u32| {
        let single = Single {
            direction: direction(bit(half, 11)),
            size,
            signed: false,
            register,
            base,
        };
        lifter.single(single, (offset * u32::from(size)).into(), Indexing::OFFSET)
    };
    match half >> 11 {
        kind @ 0..=2 => {
            let shifted =
                lifter.shift_by_constant(lifter.read(middle), kind, bits(half, 10, 6), set_flags);
            lifter.alu(Alu::Move, Some(low), 0.into(), shifted, set_flags);
        }
        3 => {
            let second: Operand = if bit(half, 10) {
                bits(half, 8, 6).into()
            } else {
                lifter.read(bits(half, 8, 6))
            };
            lifter.alu(
                if bit(half, 9) {
                    Alu::Subtract
                } else {
                    Alu::Add
                },
                Some(low),
                lifter.read(middle),
                second,
                set_flags,
            );
        }
        kind @ 4..=7 => {
            let alu = [Alu::Move, Alu::Subtract, Alu::Add, Alu::Subtract][kind as usize - 4];
            lifter.alu(
                alu,
                (kind != 5).then_some(high),
                lifter.read(high),
                Operand::from(byte),
                set_flags || kind == 5,
            );
        }
        8 if bit(half, 10) => high_registers(lifter, half)?,
        8 => two_registers(lifter, half, set_flags),
        9 => transfer(lifter, 4, high, 15, byte)?,
        10 | 11 => {
            let kind = bits(half, 11, 9);
            let size = [4, 2, 1, 1, 4, 2, 1, 2][kind as usize];
            let single = Single {
                direction: direction(kind >= 3),
                size,
                signed: kind & 3 == 3,
                register: low,
                base: middle,
            };
            lifter.single(single, lifter.read(bits(half, 8, 6)), Indexing::OFFSET)?;
        }
        kind @ 12..=17 => transfer(
            lifter,
            [4, 1, 2][(kind as usize - 12) / 2],
            low,
            middle,
            bits(half, 10, 6),
        )?,
        18 | 19 => transfer(lifter, 4, high, 13, byte)?,
        20 => lifter.write(high, (lifter.pc & !3).wrapping_add(4 * byte)),
        21 => lifter.write(high, lifter.read(13).plus(4 * byte)),
        22 | 23 => miscellaneous(lifter, set, half, in_block)?,
        24 | 25 => lifter.multiple(
            direction(bit(half, 11)),
            high,
            byte,
            Indexing {
                before: false,
                up: true,
                write_back: true,
            },
        )?,
        26 | 27 => {
            require(bits(half, 11, 8) < 14 && !in_block)?;
            lifter.instruction.condition = Condition::from_code(bits(half, 11, 8));
            lifter.jump(sign_extend(byte << 1, 9));
        }
        _ => lifter.jump(sign_extend((half & 0x7FF) << 1, 12)),
    }
    Some(())
}

fn two_registers(lifter: &mut Lifter, half: u32, set_flags: bool) {
    let to = half & 7;
    let first = lifter.read(to);
    let second = lifter.read(bits(half, 5, 3));
    let (alu, keeps_result) = match bits(half, 9, 6) {
        opcode @ (2 | 3 | 4 | 7) => {
            let shifted = lifter.shift_by_register(first, (opcode - 2).min(3), second, set_flags);
            return lifter.alu(Alu::Move, Some(to), first, shifted, set_flags);
        }
        9 => {
            return lifter.alu(
                Alu::ReverseSubtract,
                Some(to),
                second,
                Operand::from(0),
                set_flags,
            );
        }
        13 => {
            let product = lifter.binary(Operator::Multiply, first, second);
            lifter.write(to, product);
            if set_flags {
                lifter.push(Op::Test { value: first });
            }
            return lifter.class(Class::Multiply);
        }
        0 => (Alu::And, true),
        1 => (Alu::Xor, true),
        5 => (Alu::AddCarry, true),
        6 => (Alu::SubtractCarry, true),
        8 => (Alu::And, false),
        10 => (Alu::Subtract, false),
        11 => (Alu::Add, false),
        12 => (Alu::Or, true),
        14 => (Alu::Clear, true),
        _ => (Alu::MoveNot, true),
    };
    lifter.alu(
        alu,
        keeps_result.then_some(to),
        first,
        second,
        set_flags || !keeps_result,
    );
}

fn high_registers(lifter: &mut Lifter, half: u32) -> Option<()> {
    let to = half & 7 | bits(half, 7, 7) << 3;
    let first = lifter.read(to);
    let second = lifter.read(bits(half, 6, 3));
    match bits(half, 9, 8) {
        0 => lifter.alu(Alu::Add, Some(to), first, second, false),
        1 => lifter.alu(Alu::Subtract, None, first, second, true),
        2 => lifter.write(to, second),
        _ => {
            require(half & 7 == 0)?;
            lifter.exchange(second);
            lifter.class(Class::Branch);
            if bit(half, 7) {
                lifter.link();
            }
        }
    }
    Some(())
}

fn miscellaneous(
    lifter: &mut Lifter,
    set: InstructionSet,
    half: u32,
    in_block: bool,
) -> Option<()> {
    let to = half & 7;
    let from = lifter.read(bits(half, 5, 3));
    let is_v7 = set >= InstructionSet::Armv7m;
    match bits(half, 11, 8) {
        0 => {
            let offset = 4 * (half & 0x7F);
            lifter.write(
                13,
                lifter.read(13).plus(if bit(half, 7) {
                    offset.wrapping_neg()
                } else {
                    offset
                }),
            );
        }
        1 | 3 | 9 | 11 => {
            require(is_v7 && !in_block)?;
            let tested = Register(to as u8);
            lifter.instruction.condition = if bit(half, 11) {
                Condition::NonZero(tested)
            } else {
                Condition::Zero(tested)
            };
            lifter.jump(bits(half, 9, 9) << 6 | bits(half, 7, 3) << 1);
        }
        2 => {
            let extended = lifter.field(from, 0, if bit(half, 6) { 8 } else { 16 }, !bit(half, 7));
            lifter.write(to, extended);
        }
        4 | 5 => {
            let list = half & 0xFF | bits(half, 8, 8) << 14;
            lifter.multiple(
                Direction::Store,
                13,
                list,
                Indexing {
                    before: true,
                    up: false,
                    write_back: true,
                },
            )?;
        }
        6 => {
            require(half & 0xEC == 0x60 && half & 3 != 0 && (is_v7 || half & 3 == 2))?;
            for (index, mask) in [(1, Register::PRIMASK), (0, Register::FAULTMASK)] {
                if bit(half, index) {
                    lifter.set(mask, bits(half, 4, 4));
                }
            }
            lifter.class(Class::Mask);
        }
        10 => {
            require(bits(half, 7, 6) != 2)?;
            let reversed = data::reverse(lifter, from, bits(half, 7, 6));
            lifter.write(to, reversed);
        }
        12 | 13 => {
            let list = half & 0xFF | bits(half, 8, 8) << 15;
            lifter.multiple(
                Direction::Load,
                13,
                list,
                Indexing {
                    before: false,
                    up: true,
                    write_back: true,
                },
            )?;
        }
        15 if half & 15 == 0 => control::hint(bits(half, 7, 4))?,
        15 => {
            require(is_v7 && !in_block && bits(half, 7, 4) != 15)?;
            lifter.instruction.mode = half as u8;
        }
        _ => return None,
    }
    Some(())
}
