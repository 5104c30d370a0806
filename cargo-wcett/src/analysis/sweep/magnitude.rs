//! What is known of a word apart from its top bit: of a float, how large it is, whatever its sign.

use crate::analysis::term::Range;

pub const SIGN: u32 = 1 << 31;

/// The low 31 bits lie in `least..=most`, or else are 0 if that is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Magnitude {
    pub can_be_zero: bool,
    /// At least 1. Above `most` if they can only be 0.
    pub least: u32,
    pub most: u32,
}

impl Magnitude {
    pub const ANY: Self = Self::between(0, !SIGN);
    pub const ZERO: Self = Self::between(0, 0);

    pub const fn between(least: u32, most: u32) -> Self {
        Self {
            can_be_zero: least == 0,
            least: if least == 0 { 1 } else { least },
            most: if most < SIGN { most } else { !SIGN },
        }
    }

    pub fn of(range: Range) -> Self {
        let halves = [Range::between(0, !SIGN), Range::between(SIGN, u32::MAX)];
        let halves = halves.into_iter().map(|half| range.meet(half));
        let each = halves.filter(|half| !half.is_empty());
        let each = each.map(|half| Self::between(half.least & !SIGN, half.most & !SIGN));
        let by_bits = Self::between(range.certain & !SIGN, range.possible & !SIGN);
        each.reduce(Self::hull)
            .map_or(by_bits, |own| own.meet(by_bits))
    }

    pub fn can_be_other(self) -> bool {
        self.least <= self.most
    }

    pub fn is_empty(self) -> bool {
        !self.can_be_zero && !self.can_be_other()
    }

    #[inline]
    pub fn contains(self, word: u32) -> bool {
        match word & !SIGN {
            0 => self.can_be_zero,
            size => (self.least..=self.most).contains(&size),
        }
    }

    /// Of the low 31 bits.
    pub fn range(self) -> Range {
        let most = if self.can_be_other() { self.most } else { 0 };
        Range::between(if self.can_be_zero { 0 } else { self.least }, most)
    }

    pub fn meet(self, other: Self) -> Self {
        Self {
            can_be_zero: self.can_be_zero && other.can_be_zero,
            least: self.least.max(other.least),
            most: self.most.min(other.most),
        }
    }

    pub fn hull(self, other: Self) -> Self {
        let can_be_zero = self.can_be_zero || other.can_be_zero;
        let (least, most) = match (self.can_be_other(), other.can_be_other()) {
            (true, true) => (self.least.min(other.least), self.most.max(other.most)),
            (true, false) => (self.least, self.most),
            (false, _) => (other.least, other.most),
        };
        Self {
            can_be_zero,
            least,
            most,
        }
    }

    #[inline]
    pub fn is_within(self, other: Self) -> bool {
        let fits = !self.can_be_other() || self.least >= other.least && self.most <= other.most;
        fits && (other.can_be_zero || !self.can_be_zero)
    }
}
