//! Compilers turn `x % 10` into multiplications and shifts, after which intervals know nothing of
//! the result. Following it as a linear function of `x`, with a bounded rounding error, shows that
//! it is below 10.

use super::{Node, Range, Term, Terms};
use crate::hardware::ir::Operator;

/// Numbers here are in fixed point.
const FRACTION: u32 = 72;
const ONE: i128 = 1 << FRACTION;
/// How far above a multiplication this is tried.
const REACH: u8 = 12;

/// Modulo 2^32, a term's value is the sum of multiples of some terms and of an error within an
/// interval.
#[derive(Clone)]
struct Form {
    multiples: Vec<(Term, i128)>,
    error: (i128, i128),
}

impl Form {
    fn of(term: Term) -> Self {
        Self {
            multiples: vec![(term, ONE)],
            error: (0, 0),
        }
    }

    fn times(mut self, factor: i128) -> Option<Self> {
        self.multiples.iter_mut().try_for_each(|(_, multiple)| {
            multiple
                .checked_mul(factor)
                .map(|product| *multiple = product)
        })?;
        let a = self.error.0.checked_mul(factor)?;
        let b = self.error.1.checked_mul(factor)?;
        Some(Self {
            error: (a.min(b), a.max(b)),
            ..self
        })
    }

    fn plus(mut self, other: Self) -> Option<Self> {
        for (term, multiple) in other.multiples {
            match self.multiples.iter_mut().find(|(own, _)| *own == term) {
                Some((_, own)) => *own = own.checked_add(multiple)?,
                None => self.multiples.push((term, multiple)),
            }
        }
        Some(Self {
            error: (
                self.error.0.checked_add(other.error.0)?,
                self.error.1.checked_add(other.error.1)?,
            ),
            ..self
        })
    }

    /// Divides an integer by `2^bits`, rounding down.
    fn floored(mut self, bits: u32) -> Option<Self> {
        self.multiples.iter_mut().try_for_each(|(_, multiple)| {
            (multiple.trailing_zeros() >= bits).then(|| *multiple >>= bits)
        })?;
        let lost = ONE - (ONE >> bits);
        Some(Self {
            error: ((self.error.0 >> bits) - lost, -(-self.error.1 >> bits)),
            ..self
        })
    }

    /// The least and greatest integer that it can be.
    fn extremes(&self, range_of: &dyn Fn(Term) -> Range) -> Option<(i128, i128)> {
        let (least, most) =
            self.multiples
                .iter()
                .try_fold(self.error, |(least, most), &(term, multiple)| {
                    let range = range_of(term);
                    let a = multiple.checked_mul(range.least.into())?;
                    let b = multiple.checked_mul(range.most.into())?;
                    Some((least.checked_add(a.min(b))?, most.checked_add(a.max(b))?))
                })?;
        Some((-(least.checked_neg()? >> FRACTION), most >> FRACTION))
    }
}

impl Terms {
    /// How many operations lie between a node and a multiplication by a constant beneath it, up to
    /// `REACH`.
    pub(super) fn distance_from_product(&self, node: Node) -> u8 {
        use Operator::{Add, And, Multiply, MultiplyHighUnsigned, ShiftLeft, ShiftRight, Subtract};
        match node {
            Node::Apply(MultiplyHighUnsigned, [_, b, _]) if self.value(b).is_some() => 0,
            Node::Apply(ShiftRight, [a, ..]) if self.split(a, Multiply).is_some() => 0,
            Node::Apply(Add | Subtract | Multiply | ShiftLeft | ShiftRight | And, [a, b, _]) => {
                (self.distances[a.index()].min(self.distances[b.index()]) + 1).min(REACH)
            }
            _ => REACH,
        }
    }

    /// The operand of the nearest such multiplication.
    fn dividend(&self, mut node: Node) -> Option<Term> {
        loop {
            let Node::Apply(operator, [a, b, _]) = node else {
                return None;
            };
            if self.distance_from_product(node) == 0 {
                return Some(if operator == Operator::ShiftRight {
                    self.split(a, Operator::Multiply)?.0
                } else {
                    a
                });
            }
            // Of two multiplications, the newer divides what the older one gave.
            let beneath = [a, b]
                .into_iter()
                .filter(|term| self.distances[term.index()] < REACH)
                .max()?;
            node = self.node(beneath);
        }
    }

    /// A range for a sum or difference, if a division by a constant lies beneath it.
    pub(super) fn affine_range(
        &self,
        node: Node,
        range_of: &dyn Fn(Term) -> Range,
    ) -> Option<Range> {
        if !matches!(node, Node::Apply(Operator::Add | Operator::Subtract, _))
            || self.distance_from_product(node) >= REACH
        {
            return None;
        }
        let operand = self.dividend(node)?;
        let unshifted = self
            .split(operand, Operator::ShiftRight)
            .map(|(inner, _)| inner);
        let ranges = [operand]
            .into_iter()
            .chain(unshifted)
            .filter_map(|dividend| {
                let (least, most) = Expander {
                    terms: self,
                    range_of,
                    dividend,
                    visits: 64,
                }
                .form_of_node(node)?
                .extremes(range_of)?;
                Some(Range::wrapping(least, most))
            });
        ranges
            .chain(self.even_remainder_range(node, operand, range_of))
            .reduce(Range::meet)
    }

    /// With an even divisor, the low bits of `x` are shifted out before the division. Then
    /// `x - multiple` is those bits plus a multiple of their weight, so the ends of its range can
    /// be rounded inwards.
    fn even_remainder_range(
        &self,
        node: Node,
        shifted: Term,
        range_of: &dyn Fn(Term) -> Range,
    ) -> Option<Range> {
        let Node::Apply(Operator::Subtract, [whole, multiple, _]) = node else {
            return None;
        };
        let (_, bits) = self
            .split(shifted, Operator::ShiftRight)
            .filter(|&(inner, bits)| {
                inner == whole
                    && bits < 32
                    && self.range(multiple).possible.trailing_zeros() >= bits
            })?;
        let taken = Expander {
            terms: self,
            range_of,
            dividend: shifted,
            visits: 64,
        }
        .form(multiple)
        .times(-1)?;
        let (least, most) = Form::of(shifted)
            .times(1 << bits)?
            .plus(taken)?
            .extremes(range_of)?;
        let low_bits: i128 = (1 << bits) - 1;
        let least = (least + low_bits) & !low_bits;
        let most = most | low_bits;
        (least <= most).then(|| Range::wrapping(least, most))
    }
}

struct Expander<'a> {
    terms: &'a Terms,
    range_of: &'a dyn Fn(Term) -> Range,
    /// It stays one unknown, however it was computed, so that its two uses cancel.
    dividend: Term,
    visits: u32,
}

impl Expander<'_> {
    fn form(&mut self, term: Term) -> Form {
        if let Some(value) = self
            .terms
            .value(term)
            .map(|value| i128::from(value as i32) << FRACTION)
        {
            return Form {
                multiples: Vec::new(),
                error: (value, value),
            };
        }
        Some(term)
            .filter(|&term| term > self.dividend)
            .and_then(|term| self.form_of_node(self.terms.node(term)))
            .unwrap_or_else(|| Form::of(term))
    }

    /// A form that is the value itself, and not just congruent to it.
    fn exact_form(&mut self, term: Term) -> Form {
        let is_exact = |(least, most): (i128, i128)| least >= 0 && most <= u32::MAX.into();
        Some(self.form(term))
            .filter(|form| form.extremes(self.range_of).is_some_and(is_exact))
            .unwrap_or_else(|| Form::of(term))
    }

    fn form_of_node(&mut self, node: Node) -> Option<Form> {
        let Node::Apply(operator, [a, b, _]) = node else {
            return None;
        };
        self.visits = self.visits.checked_sub(1)?;
        match (operator, self.terms.value(b)) {
            (Operator::Add, _) => self.form(a).plus(self.form(b)),
            (Operator::Subtract, _) => self.form(a).plus(self.form(b).times(-1)?),
            (Operator::Multiply, Some(factor)) => self.form(a).times((factor as i32).into()),
            (Operator::ShiftLeft, Some(bits)) => self.form(a).times(1 << bits.min(32)),
            (Operator::ShiftRight, Some(bits)) => self.exact_form(a).floored(bits.min(32)),
            (Operator::MultiplyHighUnsigned, Some(factor)) => {
                self.exact_form(a).times(factor.into())?.floored(32)
            }
            // Clearing low bits is a shift down and up again.
            (Operator::And, Some(mask))
                if (self.terms.range(a).possible & !mask) >> mask.trailing_zeros().min(31) == 0 =>
            {
                self.exact_form(a)
                    .floored(mask.trailing_zeros())?
                    .times(1 << mask.trailing_zeros())
            }
            _ => None,
        }
    }
}
