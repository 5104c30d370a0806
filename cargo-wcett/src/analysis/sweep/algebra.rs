//! Applies an operator to values. The result keeps its relation to the operands where it can.

use super::definition::{Definition, Field, shifted};
use super::known::Known;
use super::magnitude::SIGN;
use super::symbols::Symbols;
use super::value::{Symbol, Value};
use crate::analysis::term::{Range, Term, Terms};
use crate::hardware::ir::Operator::{self, *};

/// How far below a difference a division by a constant is looked for.
const REMAINDER_DEPTH: u32 = 9;
/// Times this, the top byte of a word is the sum of all four.
const SUM_OF_BYTES: u32 = 0x0101_0101;
/// With so many terms their arena is made afresh.
const MOST_TERMS: usize = 1 << 12;

impl Symbols<'_> {
    /// The operands must be folded.
    pub fn apply(&mut self, operator: Operator, a: Value, b: Value, c: Value) -> Value {
        if let (Some(a), Some(b), Some(c)) = (a.as_number(), b.as_number(), c.as_number()) {
            return Value::number(operator.apply(a, b, c));
        }
        let commutes = matches!(operator, Add | Multiply | And | Or | Xor | Equal);
        let rank = |value: Value| (value.as_number().is_some(), value.symbol);
        let (a, b) = if commutes && rank(a) > rank(b) {
            (b, a)
        } else {
            (a, b)
        };
        let simpler = match (operator, b.as_number()) {
            (Add, _) => Some(self.sum(a, b, 1)),
            (Subtract, _) => Some(self.sum(a, b, u32::MAX)),
            (Multiply, Some(factor)) => a.times(factor),
            (ShiftLeft, Some(bits)) => a.times(shifted(1, bits.min(32) as i32)),
            (ShiftRight, Some(24)) if a.scale == SUM_OF_BYTES => Some(self.counted_bits(a)),
            (ShiftRight, Some(bits)) => Some(self.part(a, -(bits.min(32) as i32), u32::MAX)),
            (ShiftRightSigned, Some(bits)) => self.shifted_signed(a, bits),
            (And, Some(mask)) => Some(self.part(a, 0, mask)),
            (Or | Xor | RotateRight, Some(0)) => Some(a),
            (Xor, Some(u32::MAX)) => b.plus(a, u32::MAX),
            (Xor, Some(1)) if self.is_condition(a) => Some(a.negated()),
            (And | Or, None) if a == b => Some(a),
            (Xor, None) if a == b => Some(Value::ZERO),
            (Or, _) => self.joined(a, b),
            (And | Xor, None) => self.order_of_flags(operator, a, b),
            (Equal, _) => return self.equality(a, b),
            (LessUnsigned | LessSigned, _) => return self.ordering(operator, a, b),
            (Carry, Some(added)) if c == Value::ZERO => {
                return self.ordering(LessUnsigned, Value::number(!added), a);
            }
            (AddOverflow, Some(added)) if c == Value::ZERO && added != SIGN => {
                let taken = Value::number(added.wrapping_neg());
                return self.flag(SubtractOverflow, [a, taken, c]);
            }
            (Carry | AddOverflow | SubtractOverflow, _) => return self.flag(operator, [a, b, c]),
            (Select, _) if a == b => Some(a),
            (Select, _) => c.as_number().map(|which| if which != 0 { a } else { b }),
            _ => None,
        };
        simpler.unwrap_or_else(|| self.defined(Definition::Apply(operator, [a, b, c])))
    }

    pub fn defined(&mut self, definition: Definition) -> Value {
        let symbol = self.find(&definition).unwrap_or_else(|| {
            let known = self.first_known(&definition);
            let symbol = self.add(known, definition);
            self.get_mut(symbol).checked = self.time;
            symbol
        });
        self.known(symbol);
        self.folded(Value::of(symbol))
    }

    /// The top byte of `sum`, which may end a count of leading zeros.
    fn counted_bits(&mut self, sum: Value) -> Value {
        let count = self.part(sum, -24, u32::MAX);
        match self.leading_zeros_of(count) {
            Some(word) => self.apply(LeadingZeros, word, Value::ZERO, Value::ZERO),
            None => count,
        }
    }

    /// Most flags are never looked at, so each is evaluated only when it is.
    fn flag(&mut self, operator: Operator, operands: [Value; 3]) -> Value {
        let definition = Definition::Apply(operator, operands);
        let known = self.find(&definition);
        let symbol = known.unwrap_or_else(|| self.add(Known::CONDITION, definition));
        self.known(symbol);
        Value::of(symbol)
    }

    /// It does not evaluate a flag.
    fn is_condition(&mut self, value: Value) -> bool {
        let is_literal = value.as_symbol().or(value.negated().as_symbol()).is_some();
        is_literal && self.known(value.symbol).range.most <= 1
    }

    /// `a + factor * b`, for a factor of 1 or -1.
    fn sum(&mut self, a: Value, b: Value, factor: u32) -> Value {
        if let Some(sum) = a.plus(b, factor) {
            return sum;
        }
        let Some(fixed) = a.fixed_part().plus(b.fixed_part(), factor) else {
            return self.free(Known::ANY);
        };
        if factor == 1
            && let Some(whole) = self.joined(a, b)
        {
            return whole;
        }
        if factor != 1
            && let Some(remainder) = self.left_by_division(a, b)
        {
            return remainder;
        }
        let operator = if factor == 1 { Add } else { Subtract };
        // What is kept whole stays related to a comparison of the same two.
        let (operands, rest) = match a.drifts() || b.drifts() {
            true => ([a.variable_part(), b.variable_part(), Value::ZERO], fixed),
            false => ([a, b, Value::ZERO], Value::ZERO),
        };
        let sum = self.defined(Definition::Apply(operator, operands));
        if let Some(range) = self.as_remainder(sum) {
            // With nothing left no run comes here, and then any answer will do.
            let _ = self.assume_within(sum, range);
        }
        rest.plus(sum, 1)
            .expect("one has a symbol, and the other a drift")
    }

    /// `a - product` as a remainder, if `product` is a quotient of `a` times its unknown divisor.
    fn left_by_division(&mut self, a: Value, product: Value) -> Option<Value> {
        let [x, y, _] = self.operands(product, Multiply)?;
        [(x, y), (y, x)].into_iter().find_map(|(quotient, factor)| {
            let [dividend, divisor, _] = self.operands(quotient, DivideUnsigned)?;
            let is_same = (dividend, divisor) == (a, factor) && self.range(divisor).least > 0;
            let remainder = Definition::Apply(RemainderUnsigned, [a, divisor, Value::ZERO]);
            is_same.then(|| self.defined(remainder))
        })
    }

    /// A range for a sum in which a quotient is multiplied back. `Terms` knows those.
    fn as_remainder(&mut self, sum: Value) -> Option<Range> {
        if !self.has_quotient(sum.symbol, REMAINDER_DEPTH / 2 + 1) {
            return None;
        }
        let kept = self.terms.take();
        let mut terms = kept
            .filter(|own| own.mark().index() < MOST_TERMS)
            .unwrap_or_default();
        let term = self.export(sum, &mut terms, &mut Vec::new(), REMAINDER_DEPTH);
        Some(self.terms.insert(terms).range(term))
    }

    fn has_quotient(&self, symbol: Symbol, depth: u32) -> bool {
        let is_product = |value: Value| value.scale.count_ones() > 2 && value.scale < 1 << 31;
        let definition = self.definition(symbol);
        match *definition {
            Definition::Apply(DivideUnsigned, _) => true,
            Definition::Apply(MultiplyHighUnsigned, [a, b, _]) => {
                a.is_symbolic() != b.is_symbolic()
            }
            Definition::Bits(field) if field.shift < 0 && is_product(field.source) => true,
            Definition::Apply(Add | Subtract | Multiply, _) | Definition::Bits(_) if depth > 0 => {
                let mut operands = definition.operands().iter();
                operands.any(|own| own.is_symbolic() && self.has_quotient(own.symbol, depth - 1))
            }
            _ => false,
        }
    }

    /// `made` has the terms of the symbols so far.
    fn export(
        &mut self,
        value: Value,
        terms: &mut Terms,
        made: &mut Vec<(Symbol, Term)>,
        depth: u32,
    ) -> Term {
        if value.drifts() || !value.is_symbolic() {
            let range = self.range(value);
            return match range.single() {
                Some(number) => terms.constant(number),
                None => terms.variable(range),
            };
        }
        let symbol = value.symbol;
        let known = made
            .iter()
            .find(|(own, _)| *own == symbol)
            .map(|&(_, term)| term);
        let term = known.unwrap_or_else(|| {
            let range = self.known(symbol).range;
            match *self.definition(symbol) {
                Definition::Apply(operator, operands) if depth > 0 => {
                    let [a, b, c] = operands.map(|own| self.export(own, terms, made, depth - 1));
                    terms.apply(operator, a, b, c)
                }
                Definition::Bits(field) if depth > 0 => {
                    let source = self.export(field.source, terms, made, depth - 1);
                    let shift = if field.shift < 0 {
                        ShiftRight
                    } else {
                        ShiftLeft
                    };
                    let moved = terms.with_constant(shift, source, field.shift.unsigned_abs());
                    terms.with_constant(And, moved, field.mask)
                }
                _ => terms.variable(range),
            }
        });
        made.push((symbol, term));
        let scaled = terms.with_constant(Multiply, term, value.scale);
        terms.with_constant(Add, scaled, value.constant)
    }

    fn as_field(&mut self, value: Value) -> Field {
        let is_shifted = value == value.variable_part() && value.scale.is_power_of_two();
        let (source, shift) = match is_shifted {
            true => (Value::of(value.symbol), value.scale.ilog2() as i32),
            false => (value, 0),
        };
        let inner = match *self.definition(value.symbol) {
            Definition::Bits(inner) if is_shifted => inner,
            _ => Field {
                source,
                shift: 0,
                mask: u32::MAX,
            },
        };
        self.known(value.symbol);
        Field {
            shift: inner.shift + shift,
            mask: shifted(inner.mask, shift),
            ..inner
        }
    }

    /// `value`, shifted left by `shift` or right by its negation, and masked.
    pub fn part(&mut self, value: Value, shift: i32, mask: u32) -> Value {
        if let Some(number) = value.as_number() {
            return Value::number(shifted(number, shift) & mask);
        }
        if shift == 0 && self.range(value).possible & !mask == 0 {
            return value;
        }
        let field = self.as_field(value);
        self.field(Field {
            shift: field.shift + shift,
            mask: shifted(field.mask, shift) & mask,
            ..field
        })
    }

    /// One form for all shifts and masks, so that a word taken apart comes back as itself.
    fn field(&mut self, mut field: Field) -> Value {
        field.source = self.folded(field.source);
        if let Some(number) = field.source.as_number() {
            return Value::number(shifted(number, field.shift) & field.mask);
        }
        let live = shifted(self.range(field.source).possible, field.shift);
        if field.shift >= 0
            && live & !field.mask == 0
            && let Some(whole) = field.source.times(shifted(1, field.shift))
        {
            return whole;
        }
        // Cutting a number down again after its sign was extended gives it back.
        if let Some([raised, bits, _]) = self.operands(field.source, ShiftRightSigned)
            && let Some(bits @ ..32) = bits.as_number()
            && field.shift <= 0
            && shifted(field.mask, -field.shift) & !(u32::MAX >> bits) == 0
        {
            return self.part(raised, field.shift - bits as i32, field.mask);
        }
        if let Some(only) = self.sole_contributor(field) {
            return self.part(only, field.shift, field.mask);
        }
        if let Some(narrower) = self.within_byte(field) {
            return self.field(narrower);
        }
        self.defined(Definition::Bits(field))
    }

    /// The one of two joined words that has all the bits which a field takes.
    fn sole_contributor(&mut self, field: Field) -> Option<Value> {
        let [a, b, _] = self.operands(field.source, Or)?;
        let mut pairs = [(a, b), (b, a)].into_iter();
        let (only, _) =
            pairs.find(|&(_, other)| self.range(other).possible & field.taken() == 0)?;
        Some(self.folded(only))
    }

    /// Some bits of one byte of a halfword, as a field of that byte. What is learnt of one such
    /// field then bears on the others.
    fn within_byte(&mut self, field: Field) -> Option<Field> {
        let taken = field.taken();
        let lane = [0, 8]
            .into_iter()
            .find(|lane| taken & !(0xFF << lane) == 0)?;
        let most = self.range(field.source).most;
        (taken != 0xFF << lane && (0x100..=0xFFFF).contains(&most)).then_some(())?;
        let source = self.field(Field {
            source: field.source,
            shift: -lane,
            mask: 0xFF,
        });
        (source != field.source).then_some(Field {
            source,
            shift: field.shift + lane,
            mask: field.mask,
        })
    }

    /// Two parts of one word, as one.
    fn joined(&mut self, a: Value, b: Value) -> Option<Value> {
        let [one, other] = [a, b].map(|value| self.as_field(value));
        let are_parts = (one.source, one.shift) == (other.source, other.shift);
        (are_parts && one.mask & other.mask == 0).then(|| {
            self.field(Field {
                mask: one.mask | other.mask,
                ..one
            })
        })
    }

    fn shifted_signed(&mut self, a: Value, bits: u32) -> Option<Value> {
        if bits == 0 {
            return Some(a);
        }
        if self.range(a).signed_least >= 0 {
            return Some(self.part(a, -(bits.min(32) as i32), u32::MAX));
        }
        // Extending the sign of a value that already fits.
        let low = shifted(1, bits as i32).checked_sub(1)?;
        let inner = Value {
            constant: (a.constant as i32 >> bits) as u32,
            scale: (a.scale as i32 >> bits) as u32,
            ..a
        };
        if a.drifts() || (a.constant | a.scale) & low != 0 {
            return None;
        }
        let range = self.range(inner);
        let limit = 1i32 << (31 - bits);
        (range.signed_least >= -limit && range.signed_most < limit).then_some(inner)
    }

    fn equality(&mut self, a: Value, b: Value) -> Value {
        let (a, b) = match a.plus(b, u32::MAX) {
            Some(difference) if let Some(number) = difference.as_number() => {
                return Value::number((number == 0).into());
            }
            Some(difference) if !difference.drifts() => match difference.scale {
                u32::MAX => (
                    Value::of(difference.symbol),
                    Value::number(difference.constant),
                ),
                _ => (
                    difference.variable_part(),
                    Value::number(difference.constant.wrapping_neg()),
                ),
            },
            _ if a.drift == b.drift => (a.nominal(), b.nominal()),
            _ => (a, b),
        };
        if b == Value::ZERO
            && let Some([x, y, _]) = self.operands(a, Subtract).or_else(|| self.operands(a, Xor))
            && self.range(a).contains(0)
        {
            let (x, y) = if x.symbol <= y.symbol { (x, y) } else { (y, x) };
            return self.flag(Equal, [x, y, Value::ZERO]);
        }
        self.flag(Equal, [a, b, Value::ZERO])
    }

    fn ordering(&mut self, operator: Operator, a: Value, b: Value) -> Value {
        if a == b {
            return Value::ZERO;
        }
        // How a core without flags tests a difference for 0.
        let is_difference = |symbols: &mut Self, own: Value| symbols.operands(own, Xor).is_some();
        match (operator, a.as_number(), b.as_number()) {
            (LessUnsigned, _, Some(1)) if is_difference(self, a) => {
                return self.equality(a, Value::ZERO);
            }
            (LessUnsigned, Some(0), _) if is_difference(self, b) => {
                return self.equality(b, Value::ZERO).negated();
            }
            _ => {}
        }
        if operator == LessSigned
            && b == Value::ZERO
            && let Some([x, y]) = self.exact_difference(a)
        {
            return self.flag(LessSigned, [x, y, Value::ZERO]);
        }
        let object = a
            .drift
            .object()
            .filter(|_| a.drift == b.drift && operator == LessUnsigned);
        if let Some(object) = object {
            // Two pointers into one object are in the order of their offsets, unless one wraps.
            let (home, addresses) = self.objects[object];
            let offsets = [a, b].map(|own| own.nominal().moved(home.wrapping_neg()));
            let [x, y] = offsets.map(|own| self.range(own));
            let both = x.hull(y);
            let least = addresses.least.checked_add_signed(both.signed_least);
            if least
                .and(addresses.most.checked_add_signed(both.signed_most))
                .is_some()
            {
                return self.apply(LessSigned, offsets[0], offsets[1], Value::ZERO);
            }
        }
        self.flag(operator, [a, b, Value::ZERO])
    }

    /// The two signed words whose difference `value` is, if that cannot overflow.
    fn exact_difference(&mut self, value: Value) -> Option<[Value; 2]> {
        let [a, b, _] = self.operands(value, Subtract)?;
        let [x, y] = [a, b].map(|own| self.range(own));
        let overflows = Range::of(SubtractOverflow, x, y, Range::exactly(0));
        (overflows.single() == Some(0)).then(|| [a, b].map(|own| self.folded(own)))
    }

    /// What two flags of one subtraction say together.
    fn order_of_flags(&mut self, operator: Operator, a: Value, b: Value) -> Option<Value> {
        [(a, b), (b, a)].into_iter().find_map(|(one, other)| {
            if operator == Xor {
                let [x, y, _] = self.operands(other, SubtractOverflow)?;
                let [x, y] = [x, y].map(|own| self.folded(own));
                let difference = self.apply(Subtract, x, y, Value::ZERO);
                let is_negative = self.apply(LessSigned, difference, Value::ZERO, Value::ZERO);
                return (is_negative == one).then(|| self.apply(LessSigned, x, y, Value::ZERO));
            }
            // "Not less, and not equal".
            self.operands(other.negated(), Equal)?;
            let orders = [LessUnsigned, LessSigned].into_iter();
            let mut found =
                orders.filter_map(|own| Some((own, self.operands(one.negated(), own)?)));
            let (order, [x, y, _]) = found.next()?;
            let [x, y] = [x, y].map(|own| self.folded(own));
            let is_equal = self.apply(Equal, x, y, Value::ZERO);
            (is_equal == other.negated()).then(|| self.apply(order, y, x, Value::ZERO))
        })
    }
}
