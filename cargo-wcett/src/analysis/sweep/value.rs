//! A word, as a constant plus a multiple of one unknown, plus the drifts of up to two objects.
//!
//! Drifts are as in `term::pointers`: without them, the word is its nominal value.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

/// An unknown word, by the order of creation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol(pub u32);

impl Symbol {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Up to two objects by their index in the layout, each with how often its drift counts. Each takes
/// a byte, and those that count come first, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Drift(u32);

impl Drift {
    pub const NONE: Self = Self(0);

    pub fn of(object: u8) -> Self {
        Self(u32::from_le_bytes([object, 1, 0, 0]))
    }

    /// The object that a pointer with this drift leads into.
    #[inline]
    pub fn object(self) -> Option<usize> {
        (self.0 >> 8 == 1).then_some(self.0 as usize & 0xFF)
    }

    #[inline]
    pub fn parts(self) -> impl Iterator<Item = (usize, u32)> {
        let [one, times, other, other_times] = self.0.to_le_bytes();
        let parts = [(one, times as i8), (other, other_times as i8)].into_iter();
        parts
            .filter(|&(_, times)| times != 0)
            .map(|(object, times)| (object.into(), times as u32))
    }

    /// `self + factor * other`, if that has this form.
    #[inline]
    fn plus(self, other: Self, factor: u32) -> Option<Self> {
        match factor {
            _ if other == Self::NONE => Some(self),
            1 if self == Self::NONE => Some(other),
            u32::MAX if self == other => Some(Self::NONE),
            _ => self.mixed(other, factor),
        }
    }

    fn mixed(self, other: Self, factor: u32) -> Option<Self> {
        let mut all: BTreeMap<usize, u32> = self.parts().collect();
        for (object, times) in other.parts() {
            let sum = all.entry(object).or_default();
            *sum = sum.wrapping_add(times.wrapping_mul(factor));
        }
        let mut bytes = [0; 4];
        for (index, (object, times)) in all.into_iter().filter(|&(_, times)| times != 0).enumerate()
        {
            let times = i8::try_from(times as i32).ok()?;
            bytes
                .chunks_mut(2)
                .nth(index)?
                .copy_from_slice(&[object as u8, times as u8]);
        }
        Some(Self(u32::from_le_bytes(bytes)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Value {
    pub constant: u32,
    pub symbol: Symbol,
    /// 0 just if there is no symbol.
    pub scale: u32,
    pub drift: Drift,
}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(u64::from(self.constant) << 32 | u64::from(self.symbol.0));
        hasher.write_u64(u64::from(self.scale) << 32 | u64::from(self.drift.0));
    }
}

impl Value {
    pub const ZERO: Self = Self::number(0);

    #[inline]
    pub const fn number(constant: u32) -> Self {
        Self {
            constant,
            symbol: Symbol::NONE,
            scale: 0,
            drift: Drift::NONE,
        }
    }

    #[inline]
    pub fn of(symbol: Symbol) -> Self {
        Self {
            symbol,
            scale: 1,
            ..Self::ZERO
        }
    }

    #[inline]
    pub fn as_number(self) -> Option<u32> {
        (self.scale == 0 && !self.drifts()).then_some(self.constant)
    }

    /// Its symbol, if it is nothing else.
    #[inline]
    pub fn as_symbol(self) -> Option<Symbol> {
        (self == Self::of(self.symbol)).then_some(self.symbol)
    }

    /// Its symbol, if it differs from that at most in the top bit.
    pub fn without_sign(self) -> Option<Symbol> {
        self.as_symbol().or(self.moved(1 << 31).as_symbol())
    }

    #[inline]
    pub fn is_symbolic(self) -> bool {
        self.scale != 0
    }

    #[inline]
    pub fn drifts(self) -> bool {
        self.drift != Drift::NONE
    }

    #[inline]
    pub fn nominal(self) -> Self {
        Self {
            drift: Drift::NONE,
            ..self
        }
    }

    /// The multiple of its symbol alone.
    pub fn variable_part(self) -> Self {
        Self {
            constant: 0,
            ..self.nominal()
        }
    }

    /// All but that.
    pub fn fixed_part(self) -> Self {
        self.with(0)
    }

    /// What it is when its symbol is `number`.
    #[inline]
    pub fn with(self, number: u32) -> Self {
        Self {
            constant: self.at(number),
            symbol: Symbol::NONE,
            scale: 0,
            ..self
        }
    }

    /// The same, nominally.
    #[inline]
    pub fn at(self, number: u32) -> u32 {
        self.constant.wrapping_add(self.scale.wrapping_mul(number))
    }

    #[inline]
    pub fn moved(self, distance: u32) -> Self {
        Self {
            constant: self.constant.wrapping_add(distance),
            ..self
        }
    }

    /// `self + factor * other`, if that has this form.
    #[inline]
    pub fn plus(self, other: Self, factor: u32) -> Option<Self> {
        if self.is_symbolic() && other.is_symbolic() && self.symbol != other.symbol {
            return None;
        }
        let sum = |own: u32, theirs: u32| own.wrapping_add(theirs.wrapping_mul(factor));
        let scale = sum(self.scale, other.scale);
        Some(Self {
            constant: sum(self.constant, other.constant),
            symbol: match scale {
                0 => Symbol::NONE,
                _ => self.symbol.max(other.symbol),
            },
            scale,
            drift: self.drift.plus(other.drift, factor)?,
        })
    }

    #[inline]
    pub fn times(self, factor: u32) -> Option<Self> {
        Self::ZERO.plus(self, factor)
    }

    /// The opposite of a condition.
    pub fn negated(self) -> Self {
        Self {
            constant: 1u32.wrapping_sub(self.constant),
            scale: self.scale.wrapping_neg(),
            ..self
        }
    }
}
