//! How large the result of an operation on floats can be, by how large its operands can be.
//!
//! It goes by exponents, and so serves `f32` and the high word of `f64` alike.

use super::magnitude::{Magnitude, SIGN};
use crate::hardware::arch::Arithmetic;

#[derive(Clone, Copy)]
pub struct Format {
    /// The bits of the fraction in the word that has the sign, and in all.
    fraction_in_word: u32,
    fraction: i32,
}

/// Exponents as they are stored. Those of subnormal numbers count on below 1.
#[derive(Clone, Copy)]
struct Band {
    least: i32,
    most: i32,
}

impl Format {
    pub fn of(words: usize) -> Self {
        let (fraction_in_word, fraction) = if words == 1 { (23, 23) } else { (20, 52) };
        Self {
            fraction_in_word,
            fraction,
        }
    }

    /// The exponent of infinities and of NaN.
    fn top(self) -> i32 {
        (!SIGN >> self.fraction_in_word) as i32
    }

    /// Whether a magnitude of 0 may be that of a number other than zero.
    fn hides_numbers(self) -> bool {
        self.fraction as u32 > self.fraction_in_word
    }

    /// Of the numbers other than zero.
    fn band(self, size: Magnitude) -> Option<Band> {
        let has_hidden = size.can_be_zero && self.hides_numbers();
        let exponent = |word: u32| (word >> self.fraction_in_word) as i32;
        let least = if has_hidden { 0 } else { exponent(size.least) };
        (size.can_be_other() || has_hidden).then(|| Band {
            least: if least == 0 { -self.fraction } else { least },
            most: exponent(size.range().most),
        })
    }

    /// What is too small may become zero.
    fn magnitude(self, Band { least, most }: Band) -> Magnitude {
        let [least, most] = [least, most].map(|end| end.clamp(0, self.top()) as u32);
        let fraction = (1 << self.fraction_in_word) - 1;
        Magnitude::between(
            least << self.fraction_in_word,
            most << self.fraction_in_word | fraction,
        )
    }

    /// The same, widened to whole exponents, so that like operands are one.
    pub fn widened(self, size: Magnitude) -> Magnitude {
        let fraction = (1 << self.fraction_in_word) - 1;
        Magnitude {
            least: (size.least & !fraction).max(1),
            most: size.most | fraction,
            ..size
        }
    }

    pub fn result(self, operation: Arithmetic, [a, b]: [Magnitude; 2]) -> Magnitude {
        let bias = self.top() / 2;
        let [x, y] = [a, b].map(|own| self.band(own));
        let mut results = Vec::new();
        let not_finite = self.magnitude(Band {
            least: self.top(),
            most: self.top(),
        });
        let is_not_finite = |band: Option<Band>| band.is_some_and(|own| own.most == self.top());
        let is_division = operation == Arithmetic::Divide;
        if is_not_finite(x) || is_not_finite(y) || is_division && b.can_be_zero {
            results.push(not_finite);
        }
        match operation {
            Arithmetic::Add => results.extend(
                [a.can_be_zero.then_some(b), b.can_be_zero.then_some(a)]
                    .into_iter()
                    .flatten(),
            ),
            Arithmetic::Multiply => {
                results.extend((a.can_be_zero || b.can_be_zero).then_some(Magnitude::ZERO))
            }
            Arithmetic::Divide => {
                results.extend((a.can_be_zero || is_not_finite(y)).then_some(Magnitude::ZERO))
            }
        }
        if let Some((x, y)) = x.zip(y) {
            // Each upper end has one to spare, for rounding up.
            let (least, most) = match operation {
                Arithmetic::Multiply => (x.least + y.least - bias, x.most + y.most - bias + 2),
                Arithmetic::Divide => (x.least - y.most + bias - 1, x.most - y.least + bias + 1),
                Arithmetic::Add => {
                    let larger = x.least.max(y.least);
                    let may_cancel = x.least <= y.most + 1 && y.least <= x.most + 1;
                    results.extend(may_cancel.then_some(Magnitude::ZERO));
                    let lost = if may_cancel { self.fraction + 1 } else { 1 };
                    (larger - lost, x.most.max(y.most) + 1)
                }
            };
            results.push(self.magnitude(Band { least, most }));
        }
        let all = results
            .into_iter()
            .reduce(Magnitude::hull)
            .unwrap_or(Magnitude::ANY);
        // Some libraries flush what is subnormal to zero.
        let may_be_flushed = all.least >> self.fraction_in_word == 0;
        if may_be_flushed {
            all.hull(Magnitude::ZERO)
        } else {
            all
        }
    }
}
