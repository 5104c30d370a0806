//! Wide branches, hints, barriers and special registers.

use super::{Fields, ordinary, require};
use crate::hardware::arch::arm::lifter::Lifter;
use crate::hardware::arch::arm::{InstructionSet, bit, bits, sign_extend};
use crate::hardware::ir::{Class, Condition, Operand, Operator, Register};

const STATUS: [Register; 5] = [
    Register::N,
    Register::Z,
    Register::C,
    Register::V,
    Register::Q,
];

/// `nop`, `yield` and `sev` are known. `wfe` and `wfi` take as long as the outside world likes.
pub fn hint(number: u32) -> Option<()> {
    require(matches!(number, 0 | 1 | 4))
}

pub fn lift(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let is_v7 = set >= InstructionSet::Armv7m;
    let sign = bits(word, 26, 26);
    let j1 = bits(word, 13, 13);
    let j2 = bits(word, 11, 11);
    let low = (word & 0x7FF) << 1;
    if bit(word, 12) {
        require(is_v7 || bit(word, 14))?;
        let high = sign << 2 | (j1 ^ sign ^ 1) << 1 | (j2 ^ sign ^ 1);
        lifter.jump(sign_extend(high << 22 | bits(word, 25, 16) << 12 | low, 25));
        if bit(word, 14) {
            lifter.link();
        }
        return Some(());
    }
    require(!bit(word, 14))?;
    if bits(word, 25, 22) < 14 {
        require(is_v7 && lifter.instruction.condition == Condition::Always)?;
        lifter.instruction.condition = Condition::from_code(bits(word, 25, 22));
        lifter.jump(sign_extend(
            sign << 20 | j2 << 19 | j1 << 18 | bits(word, 21, 16) << 12 | low,
            21,
        ));
        return Some(());
    }
    match word & 0xFFFF_FF00 {
        0xF3AF_8000 if is_v7 => hint(word & 0xFF),
        // `clrex`: without interrupts a store-exclusive always succeeds, so there is no monitor to
        // clear.
        0xF3BF_8F00 if is_v7 && word & 0xFF == 0x2F => Some(()),
        0xF3BF_8F00 => {
            lifter.class(Class::Barrier);
            require((4..=6).contains(&bits(word, 7, 4)))
        }
        _ if word & 0xFFFF_F000 == 0xF3EF_8000 => read_special(lifter, set, word),
        _ if word & 0xFFF0_F300 == 0xF380_8000 => write_special(lifter, set, word),
        _ => None,
    }
}

fn status_flags(set: InstructionSet) -> &'static [Register] {
    &STATUS[..if set == InstructionSet::Armv6m { 4 } else { 5 }]
}

/// The function is taken to start in thread mode on the main stack, with no interrupt masked.
fn read_special(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let to = Fields::of(word).d;
    ordinary(&[to])?;
    let value: Operand = match word & 0xFF {
        0 => {
            let flags = lifter.pack_flags(status_flags(set));
            let greater = lifter.shift_left(Register::GE, 16);
            lifter.or(flags, greater)
        }
        8 => Register::SP.into(),
        16 => Register::PRIMASK.into(),
        17 | 18 if set >= InstructionSet::Armv7m => Register::BASEPRI.into(),
        19 if set >= InstructionSet::Armv7m => Register::FAULTMASK.into(),
        _ => return None,
    };
    lifter.write(to, value);
    lifter.class(Class::Status);
    Some(())
}

fn write_special(lifter: &mut Lifter, set: InstructionSet, word: u32) -> Option<()> {
    let from = Fields::of(word).n;
    ordinary(&[from])?;
    require(
        bits(word, 11, 10) == 2
            || bit(word, 10) && word & 0xFF == 0 && set >= InstructionSet::Armv7em,
    )?;
    let value = lifter.read(from);
    match word & 0xFF {
        0 => {
            if bit(word, 11) {
                lifter.unpack_flags(status_flags(set), value, 31);
            }
            if bit(word, 10) {
                let greater = lifter.field(value, 16, 4, false);
                lifter.set(Register::GE, greater);
            }
        }
        16 => lifter.unpack_flags(&[Register::PRIMASK], value, 0),
        19 if set >= InstructionSet::Armv7m => {
            lifter.unpack_flags(&[Register::FAULTMASK], value, 0)
        }
        number @ (17 | 18) if set >= InstructionSet::Armv7m => {
            let mut priority = lifter.and(value, 0xFF);
            if number == 18 {
                // BASEPRI_MAX only tightens the mask. Less one, 0 ("no mask") becomes the loosest.
                let current = Operand::from(Register::BASEPRI);
                let tighter = lifter.binary(
                    Operator::LessUnsigned,
                    priority.plus(u32::MAX),
                    current.plus(u32::MAX),
                );
                priority = lifter.select(tighter, priority, current);
            }
            lifter.set(Register::BASEPRI, priority);
        }
        _ => return None,
    }
    lifter.class(Class::Status);
    Some(())
}
