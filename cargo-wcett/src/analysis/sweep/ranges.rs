//! From what is known of operands to what is known of results.

use super::definition::{Definition, Field};
use super::known::Known;
use super::magnitude::{Magnitude, SIGN};
use super::symbols::Symbols;
use super::value::{Symbol, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::Operator::{self, *};

/// How far below a symbol its definitions are evaluated again, when something has been learnt.
const DEPTH: u32 = 6;

pub fn binary(operator: Operator, a: Range, b: Range) -> Range {
    Range::of(operator, a, b, Range::exactly(0))
}

/// The nominal range of `value`, where its symbol has `range`.
#[inline]
pub fn spread(value: Value, range: Range) -> Range {
    match value.scale {
        0 => Range::exactly(value.constant),
        1 => range.plus(value.constant),
        u32::MAX => binary(Subtract, Range::exactly(value.constant), range),
        scale if scale.is_power_of_two() => {
            binary(ShiftLeft, range, Range::exactly(scale.ilog2())).plus(value.constant)
        }
        scale => binary(Multiply, range, Range::exactly(scale)).plus(value.constant),
    }
}

pub fn shifted_range(range: Range, shift: i32) -> Range {
    match shift {
        0 => range,
        1.. => binary(ShiftLeft, range, Range::exactly(shift as u32)),
        _ => binary(ShiftRight, range, Range::exactly(shift.unsigned_abs())),
    }
}

impl Symbols<'_> {
    /// What is known of `symbol`, with all that has been learnt of its operands.
    #[inline]
    pub fn refreshed(&mut self, symbol: Symbol) -> Known {
        self.refresh(symbol, DEPTH);
        *self.known(symbol)
    }

    /// The real values of `value`.
    pub fn range(&mut self, value: Value) -> Range {
        self.range_at(value, DEPTH)
    }

    /// All that is known of `value`, which has no drift.
    pub fn known_of(&mut self, value: Value) -> Known {
        match value.as_symbol() {
            Some(symbol) => self.refreshed(symbol),
            None => Known::of(self.range(value)),
        }
    }

    #[inline]
    fn range_at(&mut self, value: Value, depth: u32) -> Range {
        let mut nominal = Range::exactly(value.constant);
        if value.is_symbolic() {
            self.refresh(value.symbol, depth);
            let known = self.known(value.symbol);
            // Doubling a word drops its top bit.
            let is_unsigned = known.has_magnitude() && value.scale.is_multiple_of(2);
            nominal = spread(
                value,
                if is_unsigned {
                    known.magnitude().range()
                } else {
                    known.range
                },
            );
        }
        match value.drift.object() {
            _ if !value.drifts() => nominal,
            Some(object) => {
                let (home, addresses) = self.objects[object];
                binary(Add, addresses, nominal.plus(home.wrapping_neg()))
            }
            None => Range::ANY,
        }
    }

    #[inline]
    fn refresh(&mut self, symbol: Symbol, depth: u32) {
        if symbol >= self.stretch.first && self.get(symbol).checked != self.time && depth > 0 {
            self.evaluate_again(symbol, depth);
        }
    }

    fn evaluate_again(&mut self, symbol: Symbol, depth: u32) {
        let time = self.time;
        let unknown = self.get_mut(symbol);
        unknown.checked = time;
        if matches!(unknown.definition, Definition::Free) || unknown.known.range.single().is_some()
        {
            return;
        }
        let (definition, old) = (unknown.definition, unknown.known);
        let outer = std::mem::take(&mut self.consulted);
        // With nothing left no run comes here, and then any answer will do.
        let new = self.evaluate(&definition, &old, depth - 1).unwrap_or(old);
        if new != old {
            self.set(symbol, new);
        }
        self.consulted = outer;
    }

    /// For a new symbol.
    pub fn first_known(&mut self, definition: &Definition) -> Known {
        let known = self.evaluate(definition, &Known::ANY, DEPTH);
        known.unwrap_or(Known::ANY)
    }

    /// What is left of `old`.
    fn evaluate(&mut self, definition: &Definition, old: &Known, depth: u32) -> Option<Known> {
        match *definition {
            Definition::Free => Some(*old),
            Definition::Apply(operator, operands) => {
                let known = old.within(self.result(operator, operands, depth))?;
                match self.signed_word(operator, operands) {
                    Some(word) => known.with_magnitude(self.magnitude(word)),
                    None => Some(known),
                }
            }
            Definition::Bits(field) => {
                let source = self.range_at(field.source, depth);
                let known = old.within(bits(field, source))?;
                if !field.leaves_sign() || !self.known(field.source.symbol).has_magnitude() {
                    return Some(known);
                }
                let size = self.magnitude(field.source);
                let known = known.within(bits(field, size.range()))?;
                match (field.shift, field.mask) == (0, !SIGN) {
                    true => known.with_magnitude(size),
                    false => Some(known),
                }
            }
            Definition::Lookup { address, size } => {
                let addresses = self.range_at(address, depth);
                // What the index was known to be may have been forgotten.
                if Known::of(addresses).count() > effort::LONGEST_TABLE {
                    return Some(*old);
                }
                let index = *self.known(address.symbol);
                if !index.is_small() || index.count() == index.range.span().1 {
                    return old.meet(&self.tables.entries(addresses, size));
                }
                let entries = index
                    .values()
                    .map(|own| self.tables.entry(address.at(own), size));
                old.meet(&Known::of_values(entries)?)
            }
        }
    }

    fn result(&mut self, operator: Operator, operands: [Value; 3], depth: u32) -> Range {
        let [a, b, c] = operands;
        let [x, y, z] = [
            self.range_at(a, depth),
            self.range_at(b, depth),
            self.range_at(c, depth),
        ];
        let plain = Range::of(operator, x, y, z);
        if plain.single().is_some() {
            return plain;
        }
        let are_related = a.is_symbolic() && a.variable_part() == b.variable_part();
        let are_both_unknown = a.is_symbolic() && b.is_symbolic();
        let sharper = match operator {
            LessUnsigned | LessSigned if are_related && a.drift == b.drift => {
                order_by_distance(operator, x, b.constant.wrapping_sub(a.constant))
            }
            Equal if let Some((symbol, number)) = a.as_symbol().zip(b.as_number()) => {
                (!self.known(symbol).contains(number)).then(|| Range::exactly(0))
            }
            LessUnsigned | LessSigned if are_both_unknown && self.follows_orders => {
                self.order_by_chain(operator, a, b)
            }
            ShiftLeft if are_both_unknown => self.normalised(operator, [a, b], x),
            ShiftRight if are_both_unknown => self
                .stripped(a, b, x)
                .or_else(|| self.normalised(operator, [a, b], x)),
            Multiply if are_both_unknown => self.guarded_product([a, b], [x, y]),
            RemainderUnsigned if are_both_unknown => self.second_remainder(a, b, x),
            Add if are_both_unknown => self.unwrapped_sum([a, b], [x, y]),
            Subtract if are_both_unknown => self.ordered_difference([a, b], [x, y]),
            _ => None,
        };
        sharper.map_or(plain, |sharper| plain.meet(sharper))
    }

    /// The magnitude of `value`.
    pub fn magnitude(&mut self, value: Value) -> Magnitude {
        match value.without_sign() {
            Some(symbol) => self.refreshed(symbol).magnitude(),
            None => Magnitude::of(self.range(value)),
        }
    }

    /// The operand whose magnitude the result has, if the other can only be a sign.
    pub fn signed_word(&mut self, operator: Operator, [a, b, _]: [Value; 3]) -> Option<Value> {
        matches!(operator, Add | Or | Xor).then_some(())?;
        let mut is_sign = |own: Value| {
            let is_plain = !own.drifts() && own.constant & !SIGN == 0;
            is_plain
                && self
                    .known(own.symbol)
                    .range
                    .possible
                    .wrapping_mul(own.scale)
                    & !SIGN
                    == 0
                && (own.scale == 0 || own.scale.is_power_of_two())
        };
        [(a, b), (b, a)]
            .into_iter()
            .find(|&(_, sign)| is_sign(sign))
            .map(|(word, _)| word)
    }

    /// A number whose sign was extended is that number itself, once it is known to have none.
    fn unextended(&mut self, value: Value) -> Value {
        let mut inner = || match *self.definition(value.as_symbol()?) {
            Definition::Apply(ShiftRightSigned, [raised, bits, _]) => {
                let bits = bits.as_number().filter(|&bits| bits < 32)?;
                let inner = Value::of(raised.symbol);
                let has_no_sign = self.known(raised.symbol).range.most >> (31 - bits) == 0;
                (inner.times(1 << bits) == Some(raised) && has_no_sign).then_some(inner)
            }
            _ => None,
        };
        inner().unwrap_or(value)
    }

    /// Whether the comparisons so far lead from `low` up to `high`, and if so whether strictly.
    fn chain(&mut self, operator: Operator, low: Value, high: Value) -> Option<bool> {
        let [low, high] = [low, high].map(|own| self.unextended(own));
        let relations = self.relations.clone();
        let step = |relation: Symbol| match *self.definition(relation) {
            Definition::Apply(own, [a, b, _]) if own == operator => {
                let is_less = self.known(relation).range.single()? == 1;
                let [a, b] = [a, b].map(|own| self.unextended(own));
                Some(if is_less { (a, b, true) } else { (b, a, false) })
            }
            _ => None,
        };
        let steps: Vec<(Value, Value, bool)> = relations.into_iter().filter_map(step).collect();
        let mut reached = vec![(low, false)];
        let mut visited = 0;
        while let Some(&(from, is_strict)) = reached.get(visited) {
            for &(_, to, is_less) in steps.iter().filter(|(own, ..)| *own == from) {
                let next = (to, is_strict || is_less);
                reached.extend((!reached.contains(&next)).then_some(next));
            }
            visited += 1;
        }
        reached
            .iter()
            .filter(|(own, _)| *own == high)
            .map(|&(_, is_strict)| is_strict)
            .max()
    }

    /// Whether `a < b`, if that follows from the comparisons so far.
    fn order_by_chain(&mut self, operator: Operator, a: Value, b: Value) -> Option<Range> {
        (self.relations.len() <= effort::MOST_CHAINED).then_some(())?;
        let is_less = self.chain(operator, a, b) == Some(true);
        (is_less || self.chain(operator, b, a).is_some()).then(|| Range::exactly(is_less.into()))
    }

    /// What a comparison of `a` and `b` gives, if the path has made it.
    fn order(&mut self, operator: Operator, a: Value, b: Value) -> Option<bool> {
        let symbol = self.find(&Definition::Apply(operator, [a, b, Value::ZERO]))?;
        Some(self.known(symbol).range.single()? == 1)
    }

    /// The range of `a + b`, if the path has shown that it does not carry.
    fn unwrapped_sum(&mut self, [a, b]: [Value; 2], [x, y]: [Range; 2]) -> Option<Range> {
        let carries = self
            .order(Carry, a, b)
            .or_else(|| self.order(Carry, b, a))?;
        let least = x.least.checked_add(y.least).filter(|_| !carries)?;
        Some(Range::between(least, x.most.saturating_add(y.most)))
    }

    /// The range of `a - b`, if the path has shown that `a` is no less.
    fn ordered_difference(&mut self, [a, b]: [Value; 2], [x, y]: [Range; 2]) -> Option<Range> {
        let widest = [
            (LessUnsigned, x.most.checked_sub(y.least)),
            (
                LessSigned,
                u32::try_from(i64::from(x.signed_most) - i64::from(y.signed_least)).ok(),
            ),
        ];
        widest.into_iter().find_map(|(operator, most)| {
            let is_greater = self.order(operator, b, a) == Some(true);
            let is_no_less = is_greater || self.order(operator, a, b) == Some(false);
            is_no_less.then_some(Range::between(is_greater.into(), most?))
        })
    }
}

/// Whether a word of `range` is less than itself plus `distance`, if that is the same for all.
fn order_by_distance(operator: Operator, range: Range, distance: u32) -> Option<Range> {
    let ends = match operator {
        LessSigned => [range.signed_least as u32, range.signed_most as u32],
        _ => [range.least, range.most],
    };
    let [first, last] = ends.map(|end| operator.apply(end, end.wrapping_add(distance), 0));
    (first == last).then(|| Range::exactly(first))
}

fn bits(field: Field, source: Range) -> Range {
    let moved = shifted_range(source, field.shift);
    let masked = binary(And, moved, Range::exactly(field.mask));
    let dropped = moved.possible & !field.mask;
    let above = u32::MAX
        .checked_shl(32 - field.mask.leading_zeros())
        .unwrap_or(0);
    let is_one_run = (dropped & !above) >> field.mask.trailing_zeros().min(31) == 0;
    // If all the higher bits are fixed, the order of the values is kept.
    if is_one_run && (moved.least ^ moved.most) & above == 0 {
        let ends = [moved.least, moved.most].map(|end| end & !above);
        let low = !(u32::MAX << field.mask.trailing_zeros().min(31));
        return masked.meet(Range::between(ends[0] & !low, ends[1]));
    }
    masked
}
