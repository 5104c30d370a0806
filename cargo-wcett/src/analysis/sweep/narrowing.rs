//! From what a path has shown of a result to what that says of its operands.
//!
//! Each function gives `None` if no value is left, so that no run takes the path.

use super::comparison::compared;
use super::definition::{Definition, Field, shifted};
use super::known::Known;
use super::magnitude::{Magnitude, SIGN};
use super::ranges::{binary, spread};
use super::symbols::Symbols;
use super::value::{Symbol, Value};
use crate::analysis::term::Range;
use crate::hardware::ir::Operator::{self, *};

/// How many definitions a lesson is carried back through.
const DEPTH: u32 = 12;

/// How many comparisons of two unknowns are looked at again after each branch.
const RELATIONS: usize = 3;

/// What `value`'s symbol keeps to, if `value` has `range`. The symbol has `own` so far.
fn unspread(value: Value, range: Range, own: Range) -> Range {
    let scaled = range.plus(value.constant.wrapping_neg());
    let scale = value.scale as i32;
    if scale == 1 {
        return scaled;
    }
    let mut found = Range::ANY;
    if value.scale.is_power_of_two() {
        let bits = value.scale.ilog2();
        let lost = !(u32::MAX >> bits);
        found = Range::bits(scaled.possible >> bits | lost, scaled.certain >> bits);
    }
    let positive = match scale {
        ..0 if scale != i32::MIN => binary(Subtract, Range::exactly(0), scaled),
        _ => scaled,
    };
    let size = scale.unsigned_abs();
    if own.most.checked_mul(size).is_some() {
        found = found.meet(Range::between(
            positive.least.div_ceil(size),
            positive.most / size,
        ));
    }
    let fits = |end: i32| i32::try_from(i64::from(end) * i64::from(size)).is_ok();
    if fits(own.signed_least) && fits(own.signed_most) {
        let floor = |end: i32| i64::from(end).div_euclid(size.into()) as i32;
        found = found.meet(Range::signed(
            floor(positive.signed_least),
            floor(positive.signed_most),
        ));
    }
    found
}

impl Symbols<'_> {
    pub fn assume(&mut self, condition: Value, holds: bool) -> Option<()> {
        let earlier = self.relations.len();
        self.narrow(condition, Range::exactly(holds.into()), DEPTH)?;
        // What has just been learnt may bear on two unknowns that were compared before.
        for index in earlier.saturating_sub(RELATIONS)..earlier {
            let relation = self.relations[index];
            if let Definition::Apply(operator, operands) = *self.definition(relation) {
                let outcome = self.known(relation).range;
                self.undo(operator, operands, outcome, DEPTH)?;
            }
        }
        Some(())
    }

    pub fn assume_within(&mut self, value: Value, range: Range) -> Option<()> {
        self.narrow(value, range, DEPTH)
    }

    pub fn assume_known(&mut self, value: Value, known: &Known) -> Option<()> {
        let Some(symbol) = value.as_symbol() else {
            return self.narrow(value, known.range, DEPTH);
        };
        let new = self.refreshed(symbol).meet(known)?;
        self.learn(symbol, new, DEPTH)
    }

    fn narrow(&mut self, value: Value, range: Range, depth: u32) -> Option<()> {
        if value.drifts() || !value.is_symbolic() {
            return (!self.range(value).meet(range).is_empty()).then_some(());
        }
        let old = self.refreshed(value.symbol);
        let new = if value.as_symbol().is_some() {
            old.within(range)?
        } else if old.is_small() {
            old.filtered(|own| range.contains(value.at(own)))?
        } else {
            let left = Some(spread(value, old.range).meet(range)).filter(|own| !own.is_empty())?;
            let new = old.within(unspread(value, left, old.range))?;
            let doubled = left.plus(value.constant.wrapping_neg());
            match value.scale {
                2 => new.with_magnitude(Magnitude::between(
                    doubled.least.div_ceil(2),
                    doubled.most / 2,
                ))?,
                _ => new,
            }
        };
        self.learn(value.symbol, new, depth)
    }

    fn exclude(&mut self, value: Value, number: u32, depth: u32) -> Option<()> {
        if value.scale != 1 || value.drifts() {
            let left = self.range(value).without(number);
            return self.narrow(value, left, depth);
        }
        let old = self.refreshed(value.symbol);
        let new = old.without(number.wrapping_sub(value.constant))?;
        self.learn(value.symbol, new, depth)
    }

    fn learn(&mut self, symbol: Symbol, new: Known, depth: u32) -> Option<()> {
        let before = *self.known(symbol);
        if new == before {
            return Some(());
        }
        self.set(symbol, new);
        self.time += 1;
        let definition = *self.definition(symbol);
        let Some(depth) = depth
            .checked_sub(1)
            .filter(|_| definition != Definition::Free)
        else {
            return Some(());
        };
        let leaf = self.get(symbol).leaf;
        if leaf != Symbol::NONE && !is_plain_test(&definition, leaf) {
            let old = self.refreshed(leaf);
            // What has been forgotten of a leaf may have left it large.
            if old.is_small() {
                let is_condition = before.range.most == 1;
                let function = self.as_function(symbol);
                let left = match is_condition {
                    true => old.meet(function.by_truth[new.range.least as usize].as_ref()?)?,
                    false => old.filtered(|own| new.contains(function.values[own as usize]))?,
                };
                return self.learn(leaf, left, depth);
            }
        }
        if let Definition::Apply(Equal | LessUnsigned | LessSigned, [a, b, _]) = definition
            && a.is_symbolic()
            && b.is_symbolic()
        {
            self.relations.push(symbol);
        }
        if let Some(outcome) = new.range.single().filter(|_| self.tries_values) {
            for (word, range) in self.tried(symbol, outcome) {
                self.narrow(Value::of(word), range, depth)?;
            }
        }
        match definition {
            Definition::Apply(FloatCompare, [a, b, _]) => {
                self.undo_comparison([a, b], true, &new, depth)?;
                self.undo_comparison([b, a], false, &new, depth)
            }
            Definition::Apply(operator, operands)
                if let Some(word) = self.signed_word(operator, operands) =>
            {
                self.narrow_magnitude(word, new.magnitude(), depth)?;
                self.undo(operator, operands, new.range, depth)
            }
            Definition::Apply(operator, operands) => {
                self.undo(operator, operands, new.range, depth)
            }
            Definition::Bits(field) => self.undo_bits(field, new.range, depth),
            Definition::Free | Definition::Lookup { .. } => Some(()),
        }
    }

    fn undo_comparison(
        &mut self,
        [own, other]: [Value; 2],
        is_first: bool,
        outcomes: &Known,
        depth: u32,
    ) -> Option<()> {
        let Some((symbol, number)) = own.as_symbol().zip(other.as_number()) else {
            return Some(());
        };
        let new = compared(&self.refreshed(symbol), number, is_first, outcomes)?;
        self.learn(symbol, new, depth)
    }

    fn undo_bits(&mut self, field: Field, result: Range, depth: u32) -> Option<()> {
        let source = self.range(field.source);
        self.narrow(field.source, source_of(field, result, source), depth)?;
        if field.leaves_sign() && field.taken() & SIGN >> 1 != 0 {
            let size = source_of(field, result, self.magnitude(field.source).range());
            self.narrow_magnitude(
                field.source,
                Magnitude::between(size.least, size.most),
                depth,
            )?;
        }
        Some(())
    }

    fn narrow_magnitude(&mut self, value: Value, size: Magnitude, depth: u32) -> Option<()> {
        let Some(symbol) = value.without_sign() else {
            return Some(());
        };
        let new = self.refreshed(symbol).with_magnitude(size)?;
        self.learn(symbol, new, depth)
    }

    fn undo(
        &mut self,
        operator: Operator,
        operands: [Value; 3],
        result: Range,
        depth: u32,
    ) -> Option<()> {
        let [a, b, c] = operands;
        let [x, y, z] = [self.range(a), self.range(b), self.range(c)];
        let [of_a, of_b] = match (operator, result.single()) {
            (Equal, Some(0)) => {
                return match (x.single(), y.single()) {
                    (_, Some(number)) => self.exclude(a, number, depth),
                    (Some(number), _) => self.exclude(b, number, depth),
                    _ => Some(()),
                };
            }
            (Equal | LessUnsigned | LessSigned, Some(truth)) => {
                Range::compared(operator, [x, y], truth == 1)?
            }
            (Select, _) if let Some(which) = z.single() => {
                return self.narrow(if which == 1 { a } else { b }, result, depth);
            }
            _ => operands_of(operator, [x, y, z], result),
        };
        for (operand, range) in [(a, of_a), (b, of_b)] {
            if range != Range::ANY {
                self.narrow(operand, range, depth)?;
            }
        }
        Some(())
    }
}

/// Whether it compares `leaf` itself with a number. That is undone exactly, and sooner than by
/// trying each value.
fn is_plain_test(definition: &Definition, leaf: Symbol) -> bool {
    let Definition::Apply(Equal | LessUnsigned | LessSigned, [a, b, _]) = *definition else {
        return false;
    };
    let is_test = |one: Value, other: Value| one.as_symbol() == Some(leaf) && !other.is_symbolic();
    is_test(a, b) || is_test(b, a)
}

/// What a result says of the first two operands, which have `x` and `y` so far.
fn operands_of(operator: Operator, [x, y, z]: [Range; 3], result: Range) -> [Range; 2] {
    let each = |given: &dyn Fn(Range) -> Range| [given(y), given(x)];
    let first = |range: Range| [range, Range::ANY];
    match operator {
        Add => each(&|other| binary(Subtract, result, other)),
        Subtract => [binary(Add, result, y), binary(Subtract, x, result)],
        And => each(&|other| Range {
            least: result.least,
            ..Range::bits(result.possible | !other.certain, result.certain)
        }),
        Or => each(&|other| Range {
            least: result.least.saturating_sub(other.most),
            most: result.most,
            ..Range::bits(result.possible, result.certain & !other.possible)
        }),
        Xor => each(&|other| binary(Xor, result, other)),
        Carry if result.least == 1 => each(&|other| {
            let least = (1u64 << 32) - u64::from(other.most) - u64::from(z.most);
            Range::between(least.min(u32::MAX.into()) as u32, u32::MAX)
        }),
        Carry if result.most == 0 => {
            each(&|other| Range::between(0, (!other.least).saturating_sub(z.least)))
        }
        DivideUnsigned if result.least > 0 && y.least > 0 => first(Range::between(
            result.least.saturating_mul(y.least),
            u32::MAX,
        )),
        MultiplyHighUnsigned if result.least > 0 => each(&|other| {
            let least = (u64::from(result.least) << 32).div_ceil(other.most.max(1).into());
            Range::between(u32::try_from(least).unwrap_or(u32::MAX), u32::MAX)
        }),
        RotateRight if let Some(bits) = y.single() => first(Range::bits(
            result.possible.rotate_left(bits),
            result.certain.rotate_left(bits),
        )),
        ReverseBits => first(Range::bits(
            result.possible.reverse_bits(),
            result.certain.reverse_bits(),
        )),
        LeadingZeros => first(Range::between(
            shifted(1 << 31, -(result.most as i32)),
            shifted(u32::MAX, -(result.least as i32)),
        )),
        ShiftRightSigned if let Some(bits @ ..32) = y.single() => {
            let raised = |end: i32, low: i64| {
                (i64::from(end) << bits | low).clamp(i32::MIN.into(), i32::MAX.into()) as i32
            };
            first(Range::signed(
                raised(result.signed_least, 0),
                raised(result.signed_most, (1 << bits) - 1),
            ))
        }
        _ => [Range::ANY; 2],
    }
}

/// What a field's source keeps to, if the field has `result`. It has `source` so far.
fn source_of(field: Field, result: Range, source: Range) -> Range {
    let back = |word: u32| shifted(word, -field.shift);
    let taken = field.taken();
    let range = Range::bits(back(result.possible) | !taken, back(result.certain));
    let above = u32::MAX
        .checked_shl(32 - taken.leading_zeros())
        .unwrap_or(0);
    if (source.least ^ source.most) & above != 0 {
        return range;
    }
    let top = source.least & above;
    let others = source.possible & !taken & !above;
    let most = top.saturating_add(back(result.most)).saturating_add(others);
    range.meet(Range::between(top | back(result.least), most))
}
