//! Short ways to write z3's bit-vectors.

use z3::ast::{BV, Bool};

pub fn number(value: u32, width: u32) -> BV {
    BV::from_u64(value.into(), width)
}

pub fn is_set(word: &BV, bit: u32) -> Bool {
    word.extract(bit, bit).eq(number(1, 1))
}
