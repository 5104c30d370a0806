//! How an unknown was computed from others.

use std::hash::{Hash, Hasher};

use super::value::Value;
use crate::hardware::ir::Operator;

#[derive(Clone, Copy, Debug, Eq)]
pub enum Definition {
    Free,
    Apply(Operator, [Value; 3]),
    Bits(Field),
    /// A load from memory that cannot be written.
    Lookup {
        address: Value,
        size: u8,
    },
}

/// `source`, shifted left by `shift` or right by its negation, and masked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    pub source: Value,
    pub shift: i32,
    pub mask: u32,
}

#[inline]
pub fn shifted(word: u32, shift: i32) -> u32 {
    match shift {
        0.. => word.checked_shl(shift as u32),
        _ => word.checked_shr(shift.unsigned_abs()),
    }
    .unwrap_or(0)
}

impl Field {
    /// The bits of the source that it takes.
    pub fn taken(self) -> u32 {
        shifted(self.mask, -self.shift)
    }

    pub fn leaves_sign(self) -> bool {
        self.taken() >> 31 == 0
    }
}

// These are written out, since the derived ones are not inlined, and a sweep spends much time here.
impl PartialEq for Definition {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Free, Self::Free) => true,
            (Self::Apply(own, [a, b, c]), Self::Apply(theirs, [x, y, z])) => {
                own == theirs && a == x && b == y && c == z
            }
            (Self::Bits(own), Self::Bits(theirs)) => own == theirs,
            (
                Self::Lookup { address, size },
                Self::Lookup {
                    address: theirs,
                    size: their_size,
                },
            ) => address == theirs && size == their_size,
            _ => false,
        }
    }
}

impl Hash for Definition {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let (kind, a, b) = match *self {
            Self::Free => (0, Value::ZERO, Value::ZERO),
            Self::Apply(operator, [a, b, _]) => (operator as u32, a, b),
            Self::Bits(field) => (field.mask ^ field.shift as u32, field.source, Value::ZERO),
            Self::Lookup { address, size } => (size.into(), address, Value::ZERO),
        };
        hasher.write_u32(kind);
        a.hash(hasher);
        b.hash(hasher);
    }
}

impl Definition {
    /// The same of other operands.
    #[inline]
    pub fn map(self, mut new: impl FnMut(Value) -> Value) -> Self {
        match self {
            Self::Free => self,
            Self::Apply(operator, [a, b, c]) => Self::Apply(operator, [new(a), new(b), new(c)]),
            Self::Bits(field) => Self::Bits(Field {
                source: new(field.source),
                ..field
            }),
            Self::Lookup { address, size } => Self::Lookup {
                address: new(address),
                size,
            },
        }
    }

    #[inline]
    pub fn operands(&self) -> &[Value] {
        match self {
            Self::Free => &[],
            Self::Apply(_, operands) => operands,
            Self::Bits(Field { source: only, .. }) | Self::Lookup { address: only, .. } => {
                std::slice::from_ref(only)
            }
        }
    }
}
