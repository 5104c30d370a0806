//! The routines that the compiler calls where the source has only an operator or a move.

use crate::hardware::ir::Register;

/// What such a routine does. Its operands are in the first of the ABI's argument registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Helper {
    /// Takes where to, where from, and how many bytes.
    Copy,
    /// Takes where, and how many bytes.
    Clear,
    /// Takes where, and then a byte and how many, of which the latter is the argument `length`.
    Fill {
        length: usize,
    },
    /// Divides one word by another, and gives the quotient as its result.
    Divide {
        is_signed: bool,
        remainder: Option<Register>,
    },
    /// The loop of a division in 64 bits, which halves its divisor in each lap.
    LongDivision,
    SoftFloat,
    Other,
}

/// Subtraction counts as addition, since signs are not told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Multiply,
    Divide,
}

/// What a routine computes from numbers of `words` words each, and nothing else. It takes them in
/// the first of the argument registers, and leaves its results there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Calculation {
    /// The quotient, and then perhaps the remainder.
    Division {
        words: usize,
        is_signed: bool,
        has_remainder: bool,
    },
    Float {
        words: usize,
        operation: Arithmetic,
    },
    LeadingZeros,
}

impl Calculation {
    /// The words of all its operands.
    pub fn operand_words(self) -> usize {
        match self {
            Self::Division { words, .. } | Self::Float { words, .. } => 2 * words,
            Self::LeadingZeros => 1,
        }
    }

    /// For the names that every architecture has.
    pub(super) fn common(name: &str) -> Option<Self> {
        // A caller that wants the remainder too may get it in a register, or compute it.
        let quotient = Self::Division {
            words: 1,
            is_signed: false,
            has_remainder: false,
        };
        match name {
            "__clzsi2" => Some(Self::LeadingZeros),
            _ => (name.starts_with("compiler_builtins::") && name.ends_with("u32_div_rem"))
                .then_some(quotient),
        }
    }
}

impl Helper {
    /// For the names that every architecture has.
    pub(super) fn common(name: &str) -> Option<Self> {
        let is_long_division =
            name.starts_with("compiler_builtins::") && name.ends_with("u64_div_rem");
        match name {
            "memcpy" | "memmove" => Some(Self::Copy),
            "memset" => Some(Self::Fill { length: 2 }),
            "memcmp" | "bcmp" => Some(Self::Other),
            _ if is_long_division => Some(Self::LongDivision),
            _ if name.contains("compiler_builtins::float") => Some(Self::SoftFloat),
            _ if name.contains("compiler_builtins::") => Some(Self::Other),
            _ => None,
        }
    }
}
