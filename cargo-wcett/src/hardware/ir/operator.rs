//! The IR's pure functions of up to three words, and their concrete meaning.

use super::float;

/// Comparisons give 0 or 1. Shifts by 32 or more shift every bit out. Unused arguments are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    MultiplyHighUnsigned,
    MultiplyHighSigned,
    /// Division by 0 gives 0, as on Cortex-M.
    DivideUnsigned,
    DivideSigned,
    /// By 0 it gives 0, so that it is never above the divisor.
    RemainderUnsigned,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    RotateRight,
    Equal,
    LessUnsigned,
    LessSigned,
    /// Whether `a + b + c` carries, for `c` of 0 or 1.
    Carry,
    /// Whether `a + b + c` overflows as signed, for `c` of 0 or 1.
    AddOverflow,
    SubtractOverflow,
    LeadingZeros,
    ReverseBits,
    /// `a` if `c` is 1, `b` if it is 0.
    Select,
    FloatAdd,
    FloatSubtract,
    FloatMultiply,
    FloatDivide,
    FloatSquareRoot,
    /// `a * b + c`, rounded once.
    FloatFused,
    /// NZCV in the low four bits.
    FloatCompare,
    /// Saturating. `b` is 1 to round to nearest, 0 to round towards zero.
    FloatToSigned,
    FloatToUnsigned,
    FloatFromSigned,
    FloatFromUnsigned,
    FloatFromHalf,
    FloatToHalf,
}

impl Operator {
    #[inline(always)]
    pub fn apply(self, a: u32, b: u32, c: u32) -> u32 {
        let signed_a = a as i32;
        let signed_b = b as i32;
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Multiply => a.wrapping_mul(b),
            Self::MultiplyHighUnsigned => ((u64::from(a) * u64::from(b)) >> 32) as u32,
            Self::MultiplyHighSigned => ((i64::from(signed_a) * i64::from(signed_b)) >> 32) as u32,
            Self::DivideUnsigned => a.checked_div(b).unwrap_or(0),
            Self::DivideSigned if b == 0 => 0,
            Self::DivideSigned => signed_a.wrapping_div(signed_b) as u32,
            Self::RemainderUnsigned => a.checked_rem(b).unwrap_or(0),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::ShiftLeft => a.checked_shl(b).unwrap_or(0),
            Self::ShiftRight => a.checked_shr(b).unwrap_or(0),
            Self::ShiftRightSigned => (signed_a >> b.min(31)) as u32,
            Self::RotateRight => a.rotate_right(b),
            Self::Equal => (a == b).into(),
            Self::LessUnsigned => (a < b).into(),
            Self::LessSigned => (signed_a < signed_b).into(),
            Self::Carry => ((u64::from(a) + u64::from(b) + u64::from(c)) >> 32) as u32,
            Self::AddOverflow => {
                let sum = a.wrapping_add(b).wrapping_add(c);
                ((a ^ sum) & (b ^ sum)) >> 31
            }
            Self::SubtractOverflow => signed_a.overflowing_sub(signed_b).1.into(),
            Self::LeadingZeros => a.leading_zeros(),
            Self::ReverseBits => a.reverse_bits(),
            Self::Select if c != 0 => a,
            Self::Select => b,
            _ => float::apply(self, a, b, c),
        }
    }

    pub fn is_float(self) -> bool {
        self >= Self::FloatAdd
    }
}
