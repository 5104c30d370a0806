//! Takes the fields of an instruction apart.

/// Bits `high` down to `low` of `word`.
pub fn bits(word: u32, high: u32, low: u32) -> u32 {
    (word >> low) & (u32::MAX >> (31 - (high - low)))
}

pub fn bit(word: u32, index: u32) -> bool {
    word >> index & 1 == 1
}

/// Extends the sign of a value that is `width` bits wide.
pub fn sign_extend(value: u32, width: u32) -> u32 {
    ((value << (32 - width)) as i32 >> (32 - width)) as u32
}
