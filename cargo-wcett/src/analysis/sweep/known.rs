//! What is known of one unknown word: a range, and for a byte exactly the values that are left.

use super::magnitude::{Magnitude, SIGN};
use crate::analysis::term::Range;

/// A bit for each value of a byte: the lower half, and the upper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct ByteSet(u128, u128);

const ALL_BYTES: ByteSet = ByteSet(u128::MAX, u128::MAX);

/// For each bit of a byte, the values that have it set.
const WITH_BIT: [ByteSet; 8] = {
    let mut all = [ByteSet(0, u128::MAX); 8];
    let mut bit = 0;
    while bit < 7 {
        let half = !(u128::MAX / ((1 << (1 << bit)) + 1));
        all[bit] = ByteSet(half, half);
        bit += 1;
    }
    all
};

/// Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Known {
    pub range: Range,
    /// It has every bit set unless the word is small.
    bytes: ByteSet,
    /// Only what `range` may not tell.
    size: Magnitude,
}

impl ByteSet {
    const NONE: Self = Self(0, 0);

    /// The values below `end`.
    #[inline]
    fn below(end: u32) -> Self {
        let half = |count: u32| !u128::MAX.checked_shl(count).unwrap_or(0);
        Self(half(end), half(end.saturating_sub(128)))
    }

    /// Empty unless `value` is a byte.
    #[inline]
    fn of(value: u32) -> Self {
        let half = |bit: u32| 1u128.checked_shl(bit).unwrap_or(0);
        Self(half(value), half(value.wrapping_sub(128)))
    }

    #[inline]
    fn and(self, other: Self) -> Self {
        Self(self.0 & other.0, self.1 & other.1)
    }

    #[inline]
    fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0, self.1 & !other.1)
    }
}

/// `range` must hold only bytes.
fn set_of(range: Range) -> ByteSet {
    let mut set = ByteSet::below(range.most + 1).without(ByteSet::below(range.least));
    for (bit, &with) in WITH_BIT.iter().enumerate() {
        if range.certain >> bit & 1 == 1 {
            set = set.and(with);
        } else if range.possible >> bit & 1 == 0 {
            set = set.without(with);
        }
    }
    set
}

impl Known {
    pub const ANY: Self = Self {
        range: Range::ANY,
        bytes: ALL_BYTES,
        size: Magnitude::ANY,
    };
    pub const CONDITION: Self = Self {
        range: Range::CONDITION,
        bytes: ByteSet(0b11, 0),
        size: Magnitude::ANY,
    };

    /// A range without any value stands for no run, so that anything may be said of it.
    pub fn of(range: Range) -> Self {
        Self::ANY.within(range).unwrap_or(Self::ANY)
    }

    fn of_set(bytes: ByteSet) -> Option<Self> {
        let ByteSet(lower, upper) = bytes;
        let most = upper
            .checked_ilog2()
            .map(|own| own + 128)
            .or(lower.checked_ilog2())?;
        let least = if lower == 0 {
            128 + upper.trailing_zeros()
        } else {
            lower.trailing_zeros()
        };
        let mut range = Range {
            least,
            most,
            signed_least: least as i32,
            signed_most: most as i32,
            possible: 0,
            certain: 0,
        };
        for (bit, &with) in WITH_BIT.iter().enumerate() {
            let set = bytes.and(with);
            range.possible |= u32::from(set != ByteSet::NONE) << bit;
            range.certain |= u32::from(set == bytes) << bit;
        }
        Some(Self {
            range,
            bytes,
            size: Magnitude::ANY,
        })
    }

    /// The least that holds all of `values`. `None` if there are none.
    pub fn of_values(values: impl Iterator<Item = u32>) -> Option<Self> {
        let mut missing = ALL_BYTES;
        let mut hull: Option<Range> = None;
        for value in values {
            missing = missing.without(ByteSet::of(value));
            let own = Range::exactly(value);
            hull = Some(hull.map_or(own, |hull| hull.hull(own)));
        }
        match hull? {
            range if range.most > 0xFF => Some(Self::of(range)),
            _ => Self::of_set(ALL_BYTES.without(missing)),
        }
    }

    #[inline]
    pub fn is_small(&self) -> bool {
        self.range.most <= 0xFF
    }

    #[inline]
    pub fn contains(&self, value: u32) -> bool {
        match self.is_small() {
            true => self.bytes.and(ByteSet::of(value)) != ByteSet::NONE,
            false => self.range.contains(value) && self.size.contains(value),
        }
    }

    /// At least as many as it has values.
    pub fn count(&self) -> u64 {
        if self.is_small() {
            return (self.bytes.0.count_ones() + self.bytes.1.count_ones()).into();
        }
        let (_, span) = self.range.span();
        span.div_ceil(1 << self.range.fixed_low_bits())
    }

    /// Each of its values. Ask `count` first.
    pub fn values(self) -> impl Iterator<Item = u32> {
        let (first, span) = self.range.span();
        let stride = 1u64 << self.range.fixed_low_bits();
        let skipped = u64::from(self.range.certain.wrapping_sub(first)) % stride;
        let steps = (skipped..span).step_by(stride as usize);
        let steps = steps.map(move |step| first.wrapping_add(step as u32));
        steps.filter(move |&value| self.contains(value))
    }

    /// What is left of a small word. `None` if nothing is.
    #[inline]
    pub fn filtered(&self, mut keep: impl FnMut(u32) -> bool) -> Option<Self> {
        let mut kept = |first: u32, mut half: u128| {
            let mut left = half;
            while left != 0 {
                let bit = left.trailing_zeros();
                left &= left - 1;
                half &= !(u128::from(!keep(first + bit)) << bit);
            }
            half
        };
        let bytes = ByteSet(kept(0, self.bytes.0), kept(128, self.bytes.1));
        match bytes == self.bytes {
            true => Some(*self),
            false => Self::of_set(bytes),
        }
    }

    /// `None` if nothing is left.
    pub fn within(&self, range: Range) -> Option<Self> {
        let range = self.range.meet(range);
        match range {
            _ if range == self.range => Some(*self),
            _ if range.is_empty() => None,
            _ if range.most > 0xFF => Self { range, ..*self }.reconciled(),
            _ => Self::of_set(self.bytes.and(set_of(range))),
        }
    }

    /// `None` if nothing is left.
    pub fn without(&self, value: u32) -> Option<Self> {
        if !self.is_small() {
            return self.within(self.range.without(value));
        }
        Self::of_set(self.bytes.without(ByteSet::of(value)))
    }

    /// `None` if they have nothing in common.
    pub fn meet(&self, other: &Self) -> Option<Self> {
        match (self.is_small(), other.is_small()) {
            (true, true) => Self::of_set(self.bytes.and(other.bytes)),
            (false, true) => other.within(self.range),
            (_, false) => self.within(other.range)?.with_magnitude(other.size),
        }
    }

    pub fn magnitude(&self) -> Magnitude {
        self.size.meet(Magnitude::of(self.range))
    }

    /// Whether more is known of its magnitude than its range says.
    #[inline]
    pub fn has_magnitude(&self) -> bool {
        self.size != Magnitude::ANY
    }

    /// `None` if nothing is left.
    pub fn with_magnitude(&self, size: Magnitude) -> Option<Self> {
        if size == Magnitude::ANY || self.magnitude().is_within(size) {
            return Some(*self);
        }
        if self.is_small() {
            return self.filtered(|own| size.contains(own));
        }
        let size = self.size.meet(size);
        Self { size, ..*self }.reconciled()
    }

    /// Lets the magnitude of a large word narrow its range.
    fn reconciled(self) -> Option<Self> {
        if !self.has_magnitude() {
            return Some(self);
        }
        let size = Some(self.magnitude())
            .filter(|size| !size.is_empty())?
            .range();
        let signs = [size, size.plus(SIGN)].map(|half| self.range.meet(half));
        let range = signs
            .into_iter()
            .filter(|half| !half.is_empty())
            .reduce(Range::hull)?;
        let is_large = range.most > 0xFF;
        Some(if is_large {
            Self { range, ..self }
        } else {
            Self::of(range)
        })
    }

    #[inline]
    pub fn is_within(&self, other: &Self) -> bool {
        self.range.is_within(other.range)
            && self.bytes.and(other.bytes) == self.bytes
            && (other.size == Magnitude::ANY || self.magnitude().is_within(other.size))
    }
}
