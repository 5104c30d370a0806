//! Decodes the user-mode ARM-state instructions of ARMv4T.

use super::lifter::{Alu, Indexing, Lifter, NZCV, Shifted, Single, direction};
use crate::hardware::arch::arm::{InstructionSet, bit, bits, sign_extend};
use crate::hardware::ir::{
    Access, Address, Class, Condition, Instruction, Op, Operand, Operator, Register,
};

/// The mode bits of the status register in user mode.
const USER_MODE: u32 = 0x10;

pub fn decode(address: Address, word: u32) -> Instruction {
    let mut lifter = Lifter::new(
        address,
        4,
        Condition::from_code(word >> 28),
        InstructionSet::Armv4t,
    );
    let known = if word >> 28 == 15 {
        None
    } else {
        lift(&mut lifter, word)
    };
    lifter.finish(known)
}

fn lift(lifter: &mut Lifter, word: u32) -> Option<()> {
    match bits(word, 27, 25) {
        0b000 if word & 0x0FFF_FFF0 == 0x012F_FF10 => {
            lifter.exchange(lifter.read(word & 15));
            lifter.class(Class::Branch);
            Some(())
        }
        0b000 if word & 0xF0 == 0x90 && bit(word, 24) => swap(lifter, word),
        0b000 if word & 0xF0 == 0x90 => multiply(lifter, word),
        0b000 if word & 0x90 == 0x90 => narrow_transfer(lifter, word),
        0b000 | 0b001 if word & 0x0190_0000 == 0x0100_0000 => status(lifter, word),
        0b000 | 0b001 => data_processing(lifter, word),
        0b011 if bit(word, 4) => None,
        0b010 | 0b011 => {
            let offset = if bit(word, 25) {
                shifted_register(lifter, word, false).value
            } else {
                (word & 0xFFF).into()
            };
            single(
                lifter,
                word,
                if bit(word, 22) { 1 } else { 4 },
                false,
                offset,
            )
        }
        0b100 if bit(word, 22) => None,
        0b100 => {
            let indexing = Indexing {
                before: bit(word, 24),
                up: bit(word, 23),
                write_back: bit(word, 21),
            };
            lifter.multiple(
                direction(bit(word, 20)),
                bits(word, 19, 16),
                word & 0xFFFF,
                indexing,
            )
        }
        0b101 => {
            lifter.jump(sign_extend(word << 2 & 0x03FF_FFFF, 26));
            if bit(word, 24) {
                lifter.link();
            }
            Some(())
        }
        _ => None,
    }
}

fn shifted_register(lifter: &mut Lifter, word: u32, wants_carry: bool) -> Shifted {
    let value = lifter.read(word & 15);
    let kind = bits(word, 6, 5);
    if bit(word, 4) {
        lifter.shift_by_register(value, kind, lifter.read(bits(word, 11, 8)), wants_carry)
    } else {
        lifter.shift_by_constant(value, kind, bits(word, 11, 7), wants_carry)
    }
}

fn second_operand(lifter: &mut Lifter, word: u32, wants_carry: bool) -> Shifted {
    if !bit(word, 25) {
        return shifted_register(lifter, word, wants_carry);
    }
    let rotation = 2 * bits(word, 11, 8);
    let value = (word & 0xFF).rotate_right(rotation);
    Shifted {
        value: value.into(),
        carry: (rotation != 0).then(|| (value >> 31).into()),
    }
}

fn data_processing(lifter: &mut Lifter, word: u32) -> Option<()> {
    use Alu::*;
    const BY_OPCODE: [Alu; 16] = [
        And,
        Xor,
        Subtract,
        ReverseSubtract,
        Add,
        AddCarry,
        SubtractCarry,
        ReverseSubtractCarry,
        And,
        Xor,
        Subtract,
        Add,
        Or,
        Move,
        Clear,
        MoveNot,
    ];
    let opcode = bits(word, 24, 21);
    let set_flags = bit(word, 20);
    let to = bits(word, 15, 12);
    let first = bits(word, 19, 16);
    let shifts_by_register = !bit(word, 25) && bit(word, 4);
    if set_flags && to == 15
        || shifts_by_register && [to, first, word & 15, bits(word, 11, 8)].contains(&15)
    {
        return None;
    }
    let alu = BY_OPCODE[opcode as usize];
    let second = second_operand(lifter, word, set_flags && alu.is_logical());
    lifter.alu(
        alu,
        (opcode >> 2 != 2).then_some(to),
        lifter.read(first),
        second,
        set_flags,
    );
    Some(())
}

/// `mrs` and `msr`, of which user mode can change only the flags.
fn status(lifter: &mut Lifter, word: u32) -> Option<()> {
    if word & 0x0FFF_0FFF == 0x010F_0000 && bits(word, 15, 12) != 15 {
        let flags = lifter.pack_flags(&NZCV);
        lifter.write(bits(word, 15, 12), flags.plus(USER_MODE));
    } else if word & 0x0FF0_FFF0 == 0x0120_F000 || word & 0x0FF0_F000 == 0x0320_F000 {
        if bit(word, 19) {
            let value = second_operand(lifter, word, false).value;
            lifter.unpack_flags(&NZCV, value, 31);
        }
    } else {
        return None;
    }
    lifter.class(Class::Status);
    Some(())
}

fn multiply(lifter: &mut Lifter, word: u32) -> Option<()> {
    let high = bits(word, 19, 16);
    let low = bits(word, 15, 12);
    let a = word & 15;
    let b = bits(word, 11, 8);
    let accumulate = bit(word, 21);
    let set_flags = bit(word, 20);
    if [high, low, a, b].contains(&15) || bits(word, 23, 22) == 1 || bit(word, 23) && high == low {
        return None;
    }
    if bit(word, 23) {
        lifter.long_multiply([low, high], [a, b], bit(word, 22), accumulate);
    } else {
        let product = lifter.binary(Operator::Multiply, lifter.read(a), lifter.read(b));
        let result = if accumulate {
            lifter.add(product, lifter.read(low))
        } else {
            product
        };
        lifter.write(high, result);
        lifter.class(if accumulate {
            Class::MultiplyAccumulate
        } else {
            Class::Multiply
        });
    }
    if set_flags {
        lifter.push(Op::Test {
            value: lifter.read(high),
        });
        if bit(word, 23) {
            let low_is_zero = lifter.binary(Operator::Equal, lifter.read(low), 0);
            let zero = lifter.and(low_is_zero, Register::Z);
            lifter.set(Register::Z, zero);
        }
    }
    Some(())
}

fn swap(lifter: &mut Lifter, word: u32) -> Option<()> {
    let base = bits(word, 19, 16);
    let to = bits(word, 15, 12);
    let from = word & 15;
    if word & 0x0FB0_0FF0 != 0x0100_0090 || [base, to, from].contains(&15) {
        return None;
    }
    let size = if bit(word, 22) { 1 } else { 4 };
    let access = Access {
        size,
        alignment_mask: size - 1,
    };
    let old = lifter.load(access, lifter.read(base));
    lifter.store(access, lifter.read(base), lifter.read(from));
    lifter.write(to, old);
    lifter.class(Class::Swap);
    Some(())
}

fn narrow_transfer(lifter: &mut Lifter, word: u32) -> Option<()> {
    let signed = bit(word, 6);
    if signed && !bit(word, 20) {
        return None;
    }
    let offset = if bit(word, 22) {
        (bits(word, 11, 8) << 4 | word & 15).into()
    } else {
        lifter.read(word & 15)
    };
    single(
        lifter,
        word,
        if bit(word, 5) { 2 } else { 1 },
        signed,
        offset,
    )
}

fn single(lifter: &mut Lifter, word: u32, size: u8, signed: bool, offset: Operand) -> Option<()> {
    let single = Single {
        direction: direction(bit(word, 20)),
        size,
        signed,
        register: bits(word, 15, 12),
        base: bits(word, 19, 16),
    };
    let indexing = Indexing {
        before: bit(word, 24),
        up: bit(word, 23),
        write_back: !bit(word, 24) || bit(word, 21),
    };
    lifter.single(single, offset, indexing)
}
