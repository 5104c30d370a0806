//! Builds terms in a simple form, so that a solver sees little and equal values tend to be one
//! term.

use super::{Facts, Node, Range, Term, Terms};
use crate::hardware::ir::Operator::{self, *};

/// How deep a test for a null pointer looks into choices.
const NESTED_OPTIONS: u32 = 4;

/// `source`, shifted left by `shift` or right by its negation, and masked.
#[derive(Clone, Copy)]
struct Field {
    source: Term,
    shift: i32,
    mask: u32,
}

fn shifted(value: u32, shift: i32) -> u32 {
    if shift >= 0 {
        ShiftLeft.apply(value, shift as u32, 0)
    } else {
        ShiftRight.apply(value, shift.unsigned_abs(), 0)
    }
}

impl Terms {
    #[inline]
    pub fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        if operator == Add && b == Term::ZERO {
            return a;
        }
        match (self.value(a), self.value(b), self.value(c)) {
            (Some(a), Some(b), Some(c)) => self.constant(operator.apply(a, b, c)),
            _ => self.build(operator, a, b, c),
        }
    }

    fn build(&mut self, operator: Operator, mut a: Term, mut b: Term, c: Term) -> Term {
        let commutes = matches!(
            operator,
            Add | Multiply
                | MultiplyHighUnsigned
                | MultiplyHighSigned
                | And
                | Or
                | Xor
                | Equal
                | Carry
                | AddOverflow
        );
        if commutes && (self.value(a).is_some(), a) > (self.value(b).is_some(), b) {
            std::mem::swap(&mut a, &mut b);
        }
        if let Some(&known) = self.interned.get(&Node::Apply(operator, [a, b, c])) {
            return known;
        }
        let range = self.range_of(operator, [a, b, c]);
        if let Some(value) = range.single() {
            return self.constant(value);
        }
        let of_pointers = match operator {
            And | Or => self.as_pointer_arithmetic(operator, a, b),
            _ => self.without_drift(operator, a, b),
        };
        if let Some(simpler) = of_pointers {
            return simpler;
        }
        let simpler = self
            .over_constant_choice(operator, a, b, c)
            .or_else(|| match operator {
                Add => self.sum(a, b),
                Subtract => self.difference(a, b),
                And | Or | Xor | ShiftLeft | ShiftRight | ShiftRightSigned | RotateRight
                | Multiply => self.bitwise(operator, a, b),
                Select => self.choice(c, a, b),
                _ => self.comparison(operator, a, b, c),
            });
        simpler.unwrap_or_else(|| {
            let range = self
                .sharper_range(operator, [a, b, c])
                .map_or(range, |sharper| range.meet(sharper));
            range
                .single()
                .map(|value| self.constant(value))
                .unwrap_or_else(|| self.intern(Node::Apply(operator, [a, b, c]), range))
        })
    }

    /// Ranges that cost more to find, and that indices depend on.
    fn sharper_range(&self, operator: Operator, arguments @ [a, b, c]: [Term; 3]) -> Option<Range> {
        match operator {
            Add | Subtract => {
                self.affine_range(Node::Apply(operator, arguments), &|term| self.range(term))
            }
            // A minimum, a clamp, or an index that wraps round.
            Select if !self.is_condition(a) || !self.is_condition(b) => {
                let Node::Apply(Equal | LessUnsigned | LessSigned, [x, y, _]) = self.node(c) else {
                    return None;
                };
                let base = |term: Term| self.split(term, Add).map_or(term, |(inner, _)| inner);
                let is_compared = |arm: Term| {
                    self.value(arm).is_none() && [base(x), base(y)].contains(&base(arm))
                };
                let arm = |arm: Term, holds: bool| {
                    let mut facts = Facts::default();
                    if is_compared(arm) && facts.assume(self, c, holds) {
                        facts.range(self, arm)
                    } else {
                        self.range(arm)
                    }
                };
                Some(arm(a, true).hull(arm(b, false)))
            }
            _ => None,
        }
    }

    fn range_of(&self, operator: Operator, [a, b, c]: [Term; 3]) -> Range {
        let range = Range::of(operator, self.range(a), self.range(b), self.range(c));
        // Dividing by something smaller leaves less than half, which is what ends Euclid's
        // algorithm.
        if operator == RemainderUnsigned
            && self
                .arguments(b, RemainderUnsigned)
                .is_some_and(|[_, divisor, _]| divisor == a)
        {
            return range.meet(Range::between(0, self.range(a).most.saturating_sub(1) / 2));
        }
        range
    }

    fn plain(&mut self, operator: Operator, a: Term, b: u32) -> Term {
        let arguments = [a, self.constant(b), Term::ZERO];
        let range = self.range_of(operator, arguments);
        if let Some(value) = range.single() {
            self.constant(value)
        } else {
            self.intern(Node::Apply(operator, arguments), range)
        }
    }

    /// The first argument and the constant second one, if `term` applies `operator` to such.
    pub(super) fn split(&self, term: Term, operator: Operator) -> Option<(Term, u32)> {
        let [a, b, _] = self.arguments(term, operator)?;
        Some((a, self.value(b)?))
    }

    /// Moves an operation with a constant into a small tree of choices between constants.
    fn over_constant_choice(
        &mut self,
        operator: Operator,
        a: Term,
        b: Term,
        c: Term,
    ) -> Option<Term> {
        fn is_tree(terms: &Terms, term: Term, depth: u32) -> bool {
            terms.value(term).is_some()
                || depth > 0
                    && terms.arguments(term, Select).is_some_and(|[a, b, _]| {
                        is_tree(terms, a, depth - 1) && is_tree(terms, b, depth - 1)
                    })
        }
        let [then, otherwise, condition] = self
            .arguments(a, Select)
            .filter(|_| operator != Select && self.value(b).is_some() && self.value(c).is_some())?;
        is_tree(self, a, 3).then(|| {
            let then = self.apply(operator, then, b, c);
            let otherwise = self.apply(operator, otherwise, b, c);
            self.select(condition, then, otherwise)
        })
    }

    /// Constants move outwards, where they meet.
    fn sum(&mut self, a: Term, b: Term) -> Option<Term> {
        if let Some(added) = self.value(b) {
            if let Some((inner, offset)) = self.split(a, Add) {
                return Some(self.with_constant(Add, inner, offset.wrapping_add(added)));
            }
            let minuend = self
                .arguments(a, Subtract)
                .and_then(|[minuend, rest, _]| Some((self.value(minuend)?, rest)));
            return (added == 0).then_some(a).or_else(|| {
                let total = self.constant(minuend?.0.wrapping_add(added));
                Some(self.binary(Subtract, total, minuend?.1))
            });
        }
        for (one, other) in [(a, b), (b, a)] {
            if let Some((inner, offset)) = self.split(one, Add) {
                let sum = self.binary(Add, inner, other);
                return Some(self.with_constant(Add, sum, offset));
            }
            if let Some([minuend, subtrahend, _]) = self.arguments(one, Subtract)
                && subtrahend == other
            {
                return Some(minuend);
            }
        }
        (a == b).then(|| self.with_constant(ShiftLeft, a, 1))
    }

    fn difference(&mut self, a: Term, b: Term) -> Option<Term> {
        if let Some(value) = self.value(b) {
            return Some(self.with_constant(Add, a, value.wrapping_neg()));
        }
        if a == b {
            return Some(Term::ZERO);
        }
        let (left, up) = self.split(a, Add).unwrap_or((a, 0));
        let (right, down) = self.split(b, Add).unwrap_or((b, 0));
        if (left, right) != (a, b) {
            let difference = self.binary(Subtract, left, right);
            return Some(self.with_constant(Add, difference, up.wrapping_sub(down)));
        }
        if let Some([x, y, _]) = self.arguments(a, Add)
            && (x == b || y == b)
        {
            return Some(if x == b { y } else { x });
        }
        // `a - a / d * d` is how a core with a divider takes a remainder.
        let [x, y, _] = self.arguments(b, Multiply)?;
        let (_, divisor) = [(x, y), (y, x)].into_iter().find(|&(quotient, divisor)| {
            let quotient = self.unless_zero(quotient, divisor);
            self.arguments(quotient, DivideUnsigned) == Some([a, divisor, Term::ZERO])
        })?;
        let by_zero = self.binary(Equal, divisor, Term::ZERO);
        let remainder = self.binary(RemainderUnsigned, a, divisor);
        Some(self.select(by_zero, a, remainder))
    }

    /// What `term` is wherever `divisor` is not 0. Cores differ in what they give for that.
    fn unless_zero(&self, term: Term, divisor: Term) -> Term {
        let choice = self.arguments(term, Select);
        let is_by_zero = |&[_, _, test]: &[Term; 3]| {
            self.arguments(test, Equal) == Some([divisor, Term::ZERO, Term::ZERO])
        };
        choice.filter(is_by_zero).map_or(term, |[_, own, _]| own)
    }

    fn as_field(&self, term: Term) -> Field {
        let (inner, mask) = self.split(term, And).unwrap_or((term, u32::MAX));
        let left = self
            .split(inner, ShiftLeft)
            .map(|(source, by)| (source, by as i32));
        let (source, shift) = left
            .or(self
                .split(inner, ShiftRight)
                .map(|(source, by)| (source, -(by as i32))))
            .unwrap_or((inner, 0));
        Field {
            source,
            shift,
            mask: mask & shifted(u32::MAX, shift),
        }
    }

    /// One form for all shifts and masks, so that a word taken apart into bytes comes back as
    /// itself.
    fn field(
        &mut self,
        Field {
            source,
            shift,
            mask,
        }: Field,
    ) -> Term {
        let live = |terms: &Self, term: Term| shifted(terms.range(term).possible, shift);
        if live(self, source) & mask == 0 {
            return Term::ZERO;
        }
        if self.may_drift(source) {
            if let Some(plain) = self.masked_source(source, shifted(mask, -shift)) {
                let moved = self.with_constant(
                    if shift < 0 { ShiftRight } else { ShiftLeft },
                    plain,
                    shift.unsigned_abs(),
                );
                return self.with_constant(And, moved, mask);
            }
            if shift == 0
                && let Some(rounded) = self.rounded_down(source, mask)
            {
                return rounded;
            }
        }
        if let Some([x, y, _]) = self.arguments(source, Or)
            && let Some((kept, _)) = [(x, y), (y, x)]
                .into_iter()
                .find(|&(_, dropped)| live(self, dropped) & mask == 0)
        {
            let moved = self.with_constant(
                if shift < 0 { ShiftRight } else { ShiftLeft },
                kept,
                shift.unsigned_abs(),
            );
            return self.with_constant(And, moved, mask);
        }
        let moved = if shift == 0 {
            source
        } else {
            self.plain(
                if shift < 0 { ShiftRight } else { ShiftLeft },
                source,
                shift.unsigned_abs(),
            )
        };
        match (self.value(moved), self.range(moved).possible) {
            (Some(value), _) => self.constant(value & mask),
            (_, possible) if possible & !mask == 0 => moved,
            (_, possible) => self.plain(And, moved, mask & possible),
        }
    }

    fn joined_fields(&mut self, a: Term, b: Term) -> Option<Term> {
        let one = self.as_field(a);
        let other = self.as_field(b);
        ((one.source, one.shift) == (other.source, other.shift)).then(|| {
            self.field(Field {
                mask: one.mask | other.mask,
                ..one
            })
        })
    }

    fn bitwise(&mut self, operator: Operator, a: Term, b: Term) -> Option<Term> {
        let Some(constant) = self.value(b) else {
            return self.logical(operator, a, b);
        };
        let field = self.as_field(a);
        Some(match operator {
            And => self.field(Field {
                mask: field.mask & constant,
                ..field
            }),
            Multiply if constant.is_power_of_two() => {
                self.with_constant(ShiftLeft, a, constant.trailing_zeros())
            }
            Multiply => return None,
            _ if constant == 0 => a,
            ShiftLeft | ShiftRight => {
                let by = constant.min(32) as i32 * if operator == ShiftLeft { 1 } else { -1 };
                self.field(Field {
                    source: field.source,
                    shift: field.shift + by,
                    mask: shifted(field.mask, by),
                })
            }
            ShiftRightSigned if self.range(a).signed_least >= 0 => self.binary(ShiftRight, a, b),
            ShiftRightSigned => {
                // Extending the sign of a value that already fits.
                let (inner, _) = self.split(a, ShiftLeft).filter(|&(_, by)| by == constant)?;
                let range = self.range(inner);
                let limit = 1i32 << (31 - constant);
                return (range.signed_least >= -limit && range.signed_most < limit)
                    .then_some(inner);
            }
            Xor => {
                let (inner, earlier) = self.split(a, Xor)?;
                self.with_constant(Xor, inner, earlier ^ constant)
            }
            _ => return None,
        })
    }

    /// Whether all its bits are alike. A core without conditional instructions chooses with that.
    fn is_mask(&self, term: Term) -> bool {
        let range = self.range(term);
        (range.signed_least, range.signed_most) == (-1, 0)
    }

    fn masked(&mut self, term: Term, mask: Term) -> Term {
        let is_clear = self.binary(Equal, mask, Term::ZERO);
        self.select(is_clear, Term::ZERO, term)
    }

    fn logical(&mut self, operator: Operator, a: Term, b: Term) -> Option<Term> {
        let opposite = self.literal(a).0 == self.literal(b).0;
        match operator {
            And | Or if a == b => Some(a),
            And if self.is_mask(a) => Some(self.masked(b, a)),
            And if self.is_mask(b) => Some(self.masked(a, b)),
            And if opposite => Some(Term::FALSE),
            Or | Xor if opposite => Some(if a == b { Term::FALSE } else { Term::TRUE }),
            Or => self.joined_fields(a, b).or_else(|| {
                [(a, b), (b, a)].into_iter().find_map(|(pair, single)| {
                    let [x, y, _] = self.arguments(pair, Or)?;
                    let (joined, rest) = self
                        .joined_fields(x, single)
                        .zip(Some(y))
                        .or_else(|| self.joined_fields(y, single).zip(Some(x)))?;
                    Some(self.or(joined, rest))
                })
            }),
            // N and V after a subtraction.
            Xor => [(a, b), (b, a)]
                .into_iter()
                .find_map(|(negative, overflow)| {
                    let [x, y, _] = self.arguments(overflow, SubtractOverflow)?;
                    let difference = self.binary(Subtract, x, y);
                    (self.binary(LessSigned, difference, Term::ZERO) == negative)
                        .then(|| self.binary(LessSigned, x, y))
                }),
            // "Not less, and not equal".
            And => [(a, b), (b, a)]
                .into_iter()
                .find_map(|(ordered, different)| {
                    let ((less, false), (equal, false)) =
                        (self.literal(ordered), self.literal(different))
                    else {
                        return None;
                    };
                    let Node::Apply(order @ (LessUnsigned | LessSigned), [x, y, _]) =
                        self.node(less)
                    else {
                        return None;
                    };
                    self.arguments(equal, Equal)?;
                    (self.binary(Equal, x, y) == equal).then(|| self.binary(order, y, x))
                }),
            _ => None,
        }
    }

    fn choice(&mut self, condition: Term, then: Term, otherwise: Term) -> Option<Term> {
        if let Some(value) = self.value(condition) {
            return Some(if value != 0 { then } else { otherwise });
        }
        if then == otherwise {
            return Some(then);
        }
        if let (positive, false) = self.literal(condition) {
            return Some(self.select(positive, otherwise, then));
        }
        let arms = (
            self.under(then, condition, true),
            self.under(otherwise, condition, false),
        );
        if arms != (then, otherwise) {
            return Some(self.select(condition, arms.0, arms.1));
        }
        if !self.is_condition(then) || !self.is_condition(otherwise) {
            return None;
        }
        let negated = self.not(condition);
        match (then, otherwise) {
            (_, Term::FALSE) => Some(self.and(condition, then)),
            (Term::FALSE, _) => Some(self.and(negated, otherwise)),
            (Term::TRUE, _) => Some(self.or(condition, otherwise)),
            (_, Term::TRUE) => Some(self.or(negated, then)),
            _ => None,
        }
    }

    /// What `term` is when `condition`, which has no negation, has the value `holds`.
    pub fn under(&self, term: Term, condition: Term, holds: bool) -> Term {
        match self.arguments(term, Select) {
            Some([then, otherwise, own]) if own == condition => {
                if holds {
                    then
                } else {
                    otherwise
                }
            }
            _ if self.literal(term).0 == condition => Term((self.literal(term).1 == holds).into()),
            _ => term,
        }
    }

    fn comparison(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Option<Term> {
        Some(match (operator, self.value(a), self.value(b)) {
            (Equal, ..) if a == b => Term::TRUE,
            (LessUnsigned | LessSigned | SubtractOverflow, ..) if a == b => Term::FALSE,
            (Equal, _, Some(constant)) => return self.equal_to_constant(a, constant),
            (Equal, ..) => {
                let (left, offset) = self.split(a, Add)?;
                let (right, other_offset) = self.split(b, Add)?;
                return (offset == other_offset).then(|| self.binary(Equal, left, right));
            }
            // The range has already decided a comparison with the greatest value.
            (LessUnsigned | LessSigned, Some(constant), _) => {
                let at_most = self.with_constant(operator, b, constant.wrapping_add(1));
                self.not(at_most)
            }
            (LessUnsigned, _, Some(1)) => self.binary(Equal, a, Term::ZERO),
            (LessSigned, ..)
                if self.range(a).signed_least >= 0 && self.range(b).signed_least >= 0 =>
            {
                self.binary(LessUnsigned, a, b)
            }
            (LessSigned, _, Some(0)) => {
                let [x, y] = match (self.arguments(a, Subtract), self.split(a, Add)) {
                    (Some([x, y, _]), _) => [x, y],
                    (_, Some((x, offset))) => [x, self.constant(offset.wrapping_neg())],
                    _ => return None,
                };
                let overflow = Range::of(
                    SubtractOverflow,
                    self.range(x),
                    self.range(y),
                    Range::exactly(0),
                );
                return (overflow.most == 0).then(|| self.binary(LessSigned, x, y));
            }
            (Carry, _, Some(constant)) if c == Term::FALSE => {
                let room = self.constant(!constant);
                self.binary(LessUnsigned, room, a)
            }
            (AddOverflow, _, Some(constant)) if c == Term::FALSE && constant != 1 << 31 => {
                self.with_constant(SubtractOverflow, a, constant.wrapping_neg())
            }
            _ => return None,
        })
    }

    fn equal_to_constant(&mut self, term: Term, constant: u32) -> Option<Term> {
        if self.is_condition(term) {
            return Some(if constant == 1 { term } else { self.not(term) });
        }
        if self.may_drift(term) {
            return self.equal_by_arms(term, constant, NESTED_OPTIONS);
        }
        let Node::Apply(operator @ (Add | Subtract | Xor | ShiftLeft), [x, y, _]) = self.node(term)
        else {
            return None;
        };
        Some(match (operator, self.value(x), self.value(y)) {
            (Add, _, Some(offset)) => self.with_constant(Equal, x, constant.wrapping_sub(offset)),
            (Xor, _, Some(flipped)) => self.with_constant(Equal, x, constant ^ flipped),
            (Subtract, Some(minuend), _) => {
                self.with_constant(Equal, y, minuend.wrapping_sub(constant))
            }
            (Subtract | Xor, ..) if constant == 0 => self.binary(Equal, x, y),
            (ShiftLeft, _, Some(by))
                if self.range(x).most.leading_zeros() >= by && constant.trailing_zeros() >= by =>
            {
                self.with_constant(Equal, x, constant >> by)
            }
            _ => return None,
        })
    }
}
