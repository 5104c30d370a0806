//! What is known of a word without a solver: an unsigned interval, a signed one, and fixed bits.

use crate::hardware::ir::Operator;
use crate::hardware::platform::Values;
use crate::program::image::Span;
use crate::program::states::Field;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Range {
    pub least: u32,
    pub most: u32,
    pub signed_least: i32,
    pub signed_most: i32,
    /// The bits that can be 1.
    pub possible: u32,
    /// The bits that must be.
    pub certain: u32,
}

/// The mask of every bit up to the highest one set.
#[inline]
pub fn filled(value: u32) -> u32 {
    u32::MAX.checked_shr(value.leading_zeros()).unwrap_or(0)
}

#[inline]
fn low_bits(count: u32) -> u32 {
    1u32.checked_shl(count).map_or(u32::MAX, |bit| bit - 1)
}

impl Range {
    pub const ANY: Self = Self {
        least: 0,
        most: u32::MAX,
        signed_least: i32::MIN,
        signed_most: i32::MAX,
        possible: u32::MAX,
        certain: 0,
    };
    pub const CONDITION: Self = Self {
        least: 0,
        most: 1,
        signed_least: 0,
        signed_most: 1,
        possible: 1,
        certain: 0,
    };

    /// Of an unsigned number of one to four bytes.
    #[inline]
    pub fn of_bytes(count: u32) -> Self {
        Self::between(0, u32::MAX >> (32 - 8 * count))
    }

    #[inline]
    pub fn exactly(value: u32) -> Self {
        Self {
            least: value,
            most: value,
            signed_least: value as i32,
            signed_most: value as i32,
            possible: value,
            certain: value,
        }
    }

    #[inline]
    pub fn between(least: u32, most: u32) -> Self {
        Self {
            least,
            most,
            ..Self::ANY
        }
        .tightened()
    }

    #[inline]
    pub fn signed(signed_least: i32, signed_most: i32) -> Self {
        Self {
            signed_least,
            signed_most,
            ..Self::ANY
        }
        .tightened()
    }

    #[inline]
    pub fn bits(possible: u32, certain: u32) -> Self {
        Self {
            possible,
            certain,
            ..Self::ANY
        }
    }

    /// The words that the integers `least..=most` wrap to.
    pub fn wrapping(least: i128, most: i128) -> Self {
        let mut range = Self::ANY;
        if least >> 32 == most >> 32 {
            range.least = least as u32;
            range.most = most as u32;
        }
        if (least + (1 << 31)) >> 32 == (most + (1 << 31)) >> 32 {
            range.signed_least = least as i32;
            range.signed_most = most as i32;
        }
        range
    }

    #[inline]
    fn decided(always: bool, never: bool) -> Self {
        if always || never {
            Self::exactly(always.into())
        } else {
            Self::CONDITION
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.least > self.most
            || self.signed_least > self.signed_most
            || self.certain & !self.possible != 0
    }

    #[inline]
    pub fn single(self) -> Option<u32> {
        (self.least == self.most).then_some(self.least)
    }

    #[inline]
    pub fn contains(self, value: u32) -> bool {
        (self.least..=self.most).contains(&value)
            && (self.signed_least..=self.signed_most).contains(&(value as i32))
            && value & !self.possible == 0
            && value & self.certain == self.certain
    }

    #[inline]
    pub fn is_within(self, other: Self) -> bool {
        self.least >= other.least
            && self.most <= other.most
            && self.signed_least >= other.signed_least
            && self.signed_most <= other.signed_most
            && self.possible & !other.possible == 0
            && other.certain & !self.certain == 0
    }

    /// As `of` with `Add`, and quicker.
    pub fn plus(self, number: u32) -> Self {
        if number == 0 {
            return self;
        }
        let low = low_bits(self.fixed_low_bits());
        let known = self.certain.wrapping_add(number) & low;
        let mut sum = Self::bits(known | !low, known);
        let signed = [self.signed_least as u32, self.signed_most as u32];
        for [first, last] in [[self.least, self.most], signed] {
            let [first, last] = [first.wrapping_add(number), last.wrapping_add(number)];
            if first <= last {
                sum.least = sum.least.max(first);
                sum.most = sum.most.min(last);
            }
            if first as i32 <= last as i32 {
                sum.signed_least = sum.signed_least.max(first as i32);
                sum.signed_most = sum.signed_most.min(last as i32);
            }
        }
        sum.tightened()
    }

    /// `value` if it is in the range, otherwise one that is.
    pub fn nearest(self, value: u32) -> u32 {
        [value, value & self.possible, self.most]
            .into_iter()
            .find(|&value| self.contains(value))
            .unwrap_or(self.least)
    }

    /// The shorter of its two intervals: the first value, and how many there are, wrapping.
    #[inline]
    pub fn span(self) -> (u32, u64) {
        let (length, first) = (self.most.saturating_sub(self.least), self.least).min((
            self.signed_most.abs_diff(self.signed_least),
            self.signed_least as u32,
        ));
        (first, u64::from(length) + 1)
    }

    /// How many bits hold every value.
    pub fn width(self) -> u32 {
        (32 - self.most.leading_zeros()).max(1)
    }

    /// How many low bits are the same in every value.
    #[inline]
    pub fn fixed_low_bits(self) -> u32 {
        (self.possible ^ self.certain).trailing_zeros()
    }

    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            signed_least: self.signed_least.min(other.signed_least),
            signed_most: self.signed_most.max(other.signed_most),
            possible: self.possible | other.possible,
            certain: self.certain & other.certain,
        }
    }

    #[inline]
    pub fn meet(self, other: Self) -> Self {
        Self {
            least: self.least.max(other.least),
            most: self.most.min(other.most),
            signed_least: self.signed_least.max(other.signed_least),
            signed_most: self.signed_most.min(other.signed_most),
            possible: self.possible & other.possible,
            certain: self.certain | other.certain,
        }
        .tightened()
    }

    /// For a range that has outgrown `old`: each end that has moved goes on to the next of `stops`,
    /// or else as far as it can. Only the low bits stay known.
    pub fn widened(self, old: Self, stops: &[u32]) -> Self {
        fn stretched<T: Ord + Copy>(
            [least, most]: [T; 2],
            old: [T; 2],
            ends: [T; 2],
            stops: &[T],
        ) -> [T; 2] {
            let below = stops.iter().copied().filter(|&stop| stop <= least).max();
            let above = stops.iter().copied().filter(|&stop| stop >= most).min();
            [
                if least < old[0] {
                    below.unwrap_or(ends[0])
                } else {
                    least
                },
                if most > old[1] {
                    above.unwrap_or(ends[1])
                } else {
                    most
                },
            ]
        }
        let unsigned = |range: Self| [range.least, range.most];
        let signed = |range: Self| [range.signed_least, range.signed_most];
        let signed_stops: Vec<i32> = stops.iter().map(|&stop| stop as i32).collect();
        let [least, most] = stretched(unsigned(self), unsigned(old), unsigned(Self::ANY), stops);
        let [signed_least, signed_most] =
            stretched(signed(self), signed(old), signed(Self::ANY), &signed_stops);
        let low = low_bits(self.fixed_low_bits());
        // An end that no stop holds may be passed, and the value wrap.
        let is_open = most == u32::MAX && most != self.most;
        Self {
            least,
            most,
            signed_least: if is_open { i32::MIN } else { signed_least },
            signed_most,
            possible: self.possible | !low,
            certain: self.certain & low,
        }
        .tightened()
    }

    /// The range without `value`, as far as intervals can say so.
    pub fn without(mut self, value: u32) -> Self {
        if self.single() == Some(value) {
            return Self {
                least: 1,
                most: 0,
                ..self
            };
        }
        self.least += u32::from(self.least == value && value != u32::MAX);
        self.most -= u32::from(self.most == value && value != 0);
        self.signed_least = self
            .signed_least
            .saturating_add((self.signed_least == value as i32).into());
        self.signed_most = self
            .signed_most
            .saturating_sub((self.signed_most == value as i32).into());
        self.tightened()
    }

    /// What two words of these ranges keep to, if a comparison of them `holds` or does not. `None`
    /// if it cannot be so.
    pub fn compared(operator: Operator, [x, y]: [Self; 2], holds: bool) -> Option<[Self; 2]> {
        let apart = |one: Self, other: Self| other.single().map_or(one, |value| one.without(value));
        Some(match (operator, holds) {
            (Operator::Equal, true) => [y, x],
            (Operator::Equal, false) => [apart(x, y), apart(y, x)],
            (Operator::LessUnsigned, true) => [
                Self::between(0, y.most.checked_sub(1)?),
                Self::between(x.least.checked_add(1)?, u32::MAX),
            ],
            (Operator::LessUnsigned, false) => {
                [Self::between(y.least, u32::MAX), Self::between(0, x.most)]
            }
            (Operator::LessSigned, true) => [
                Self::signed(i32::MIN, y.signed_most.checked_sub(1)?),
                Self::signed(x.signed_least.checked_add(1)?, i32::MAX),
            ],
            (Operator::LessSigned, false) => [
                Self::signed(y.signed_least, i32::MAX),
                Self::signed(i32::MIN, x.signed_most),
            ],
            _ => [Self::ANY; 2],
        })
    }

    /// Lets each of the three views sharpen the others.
    fn tightened(mut self) -> Self {
        if (self.signed_least < 0) == (self.signed_most < 0) {
            self.least = self.least.max(self.signed_least as u32);
            self.most = self.most.min(self.signed_most as u32);
        } else if self.signed_least < 0 {
            // The values lie at both ends of the unsigned line, and one end may be ruled out.
            if self.least > self.signed_most as u32 {
                self.least = self.least.max(self.signed_least as u32);
            } else if self.most < self.signed_least as u32 {
                self.most = self.most.min(self.signed_most as u32);
            }
        }
        self.least = self.least.max(self.certain);
        self.most = self.most.min(self.possible);
        let low = low_bits(self.fixed_low_bits());
        self.least = self
            .least
            .saturating_add(self.certain.wrapping_sub(self.least) & low);
        self.most = self
            .most
            .saturating_sub(self.most.wrapping_sub(self.certain) & low);
        let varying = filled(self.least ^ self.most);
        self.possible &= self.least | varying;
        self.certain |= self.least & !varying;
        if (self.least ^ self.most) >> 31 == 0 {
            self.signed_least = self.signed_least.max(self.least as i32);
            self.signed_most = self.signed_most.min(self.most as i32);
        }
        self
    }

    #[inline]
    fn unsigned_ends(self) -> [i128; 2] {
        [self.least.into(), self.most.into()]
    }

    #[inline]
    fn signed_ends(self) -> [i128; 2] {
        [self.signed_least.into(), self.signed_most.into()]
    }

    /// The least and greatest result of a function that is monotone in each argument.
    fn extremes(
        [a, b]: [i128; 2],
        [c, d]: [i128; 2],
        function: impl Fn(i128, i128) -> i128,
    ) -> (i128, i128) {
        let [w, x] = [function(a, c), function(a, d)];
        let [y, z] = [function(b, c), function(b, d)];
        (w.min(x).min(y.min(z)), w.max(x).max(y.max(z)))
    }

    /// Addition, subtraction and multiplication, which agree in both views and in their low bits.
    fn ring(a: Self, b: Self, function: impl Fn(i128, i128) -> i128) -> Self {
        let view = |a: [i128; 2], b: [i128; 2]| {
            let (least, most) = Self::extremes(a, b, &function);
            Self::wrapping(least, most)
        };
        let low = low_bits(a.fixed_low_bits().min(b.fixed_low_bits()));
        let known = function(a.certain.into(), b.certain.into()) as u32 & low;
        view(a.unsigned_ends(), b.unsigned_ends())
            .meet(view(a.signed_ends(), b.signed_ends()))
            .meet(Self::bits(known | !low, known))
    }

    fn overflow((least, most): (i128, i128)) -> Self {
        let bottom: i128 = i32::MIN.into();
        let top: i128 = i32::MAX.into();
        Self::decided(most < bottom || least > top, least >= bottom && most <= top)
    }

    /// A range that holds every result of `operator` on values of these.
    pub fn of(operator: Operator, a: Self, b: Self, c: Self) -> Self {
        if let (Some(a), Some(b), Some(c)) = (a.single(), b.single(), c.single()) {
            return Self::exactly(operator.apply(a, b, c));
        }
        let each_end = |least: u32, most: u32| {
            Self::between(
                operator.apply(a.least, least, 0),
                operator.apply(a.most, most, 0),
            )
        };
        let moved_bits = || {
            b.single().map_or(Self::ANY, |by| {
                Self::bits(
                    operator.apply(a.possible, by, 0),
                    operator.apply(a.certain, by, 0),
                )
            })
        };
        let range = match operator {
            Operator::Add => Self::ring(a, b, |a, b| a + b),
            Operator::Subtract => Self::ring(a, b, |a, b| a - b),
            Operator::Multiply => Self::ring(a, b, |a, b| a * b).meet(Self::bits(
                !low_bits(a.possible.trailing_zeros() + b.possible.trailing_zeros()),
                0,
            )),
            Operator::MultiplyHighUnsigned => each_end(b.least, b.most),
            Operator::MultiplyHighSigned => {
                let (least, most) =
                    Self::extremes(a.signed_ends(), b.signed_ends(), |a, b| (a * b) >> 32);
                Self::wrapping(least, most)
            }
            Operator::DivideUnsigned => Self::between(
                if b.least == 0 { 0 } else { a.least / b.most },
                a.most / b.least.max(1),
            ),
            Operator::DivideSigned if a.signed_least > i32::MIN => {
                let magnitude = a.signed_least.abs().max(a.signed_most.abs());
                Self::signed(
                    if a.signed_least >= 0 && b.signed_least >= 0 {
                        0
                    } else {
                        -magnitude
                    },
                    magnitude,
                )
            }
            Operator::RemainderUnsigned => Self::between(0, a.most.min(b.most.saturating_sub(1))),
            Operator::And => Self {
                most: a.most.min(b.most),
                ..Self::bits(a.possible & b.possible, a.certain & b.certain)
            },
            Operator::Or => Self {
                least: a.least.max(b.least),
                most: a.most.saturating_add(b.most),
                ..Self::bits(a.possible | b.possible, a.certain | b.certain)
            },
            Operator::Xor if b.single() == Some(u32::MAX) => {
                Self::ring(b, a, |a, b| a - b).meet(Self::bits(!a.certain, !a.possible))
            }
            Operator::Xor => Self::bits(
                (a.possible | b.possible) & !(a.certain & b.certain),
                a.certain & !b.possible | b.certain & !a.possible,
            ),
            Operator::ShiftLeft if b.most < 32 => Self::of(
                Operator::Multiply,
                a,
                Self::between(1 << b.least, 1 << b.most),
                c,
            )
            .meet(moved_bits()),
            Operator::ShiftRight => each_end(b.most, b.least).meet(moved_bits()),
            Operator::ShiftRightSigned => {
                let (least, most) =
                    Self::extremes(a.signed_ends(), b.unsigned_ends(), |a, b| a >> b.min(31));
                Self::wrapping(least, most).meet(moved_bits())
            }
            Operator::RotateRight | Operator::ReverseBits => moved_bits(),
            Operator::Equal => Self::decided(
                a.single().is_some() && a.single() == b.single(),
                a.meet(b).is_empty(),
            ),
            Operator::LessUnsigned => Self::decided(a.most < b.least, a.least >= b.most),
            Operator::LessSigned => Self::decided(
                a.signed_most < b.signed_least,
                a.signed_least >= b.signed_most,
            ),
            Operator::Carry => Self::between(
                operator.apply(a.least, b.least, c.least),
                operator.apply(a.most, b.most, c.most),
            ),
            Operator::AddOverflow => {
                let (least, most) = Self::extremes(a.signed_ends(), b.signed_ends(), |a, b| a + b);
                Self::overflow((least + i128::from(c.least), most + i128::from(c.most)))
            }
            Operator::SubtractOverflow => {
                Self::overflow(Self::extremes(a.signed_ends(), b.signed_ends(), |a, b| {
                    a - b
                }))
            }
            Operator::LeadingZeros => {
                Self::between(a.most.leading_zeros(), a.least.leading_zeros())
            }
            Operator::Select => c
                .single()
                .map_or(a.hull(b), |condition| if condition != 0 { a } else { b }),
            Operator::FloatCompare => Self::between(2, 8),
            Operator::FloatToHalf => Self::between(0, 0xFFFF),
            _ => Self::ANY,
        };
        range.tightened()
    }
}

impl From<Span> for Range {
    fn from(span: Span) -> Self {
        let low = span.step - 1;
        Self::between(span.least, span.most).meet(Self::bits(span.least | !low, span.least & low))
    }
}

impl From<&Field> for Range {
    fn from(field: &Field) -> Self {
        let spans = field.spans.iter().map(|&span| Self::from(span));
        spans.reduce(Self::hull).expect("a field has a value")
    }
}

impl From<Range> for Values {
    fn from(range: Range) -> Self {
        Self {
            unsigned: range.least..=range.most,
            signed: range.signed_least..=range.signed_most,
        }
    }
}
