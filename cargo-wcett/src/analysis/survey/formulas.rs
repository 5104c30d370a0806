//! Remembers how values were computed, to see what their ranges alone hide: that `x - x / 10 * 10`
//! is below 10.

use rustc_hash::FxHashMap;

use super::state::Held;
use super::value::Values;
use crate::analysis::term::{Range, Term, Terms};
use crate::hardware::ir::Operator;

/// A remainder takes at most so many operations in a row, where the core has no divider.
const DEEPEST: u32 = 9;

#[derive(Clone, Copy)]
struct Formula {
    operator: Operator,
    operands: [Held; 2],
    /// How many operations ago the last quotient was taken.
    since_quotient: u32,
}

/// By the identity of each result.
#[derive(Default)]
pub struct Formulas(FxHashMap<u32, Formula>);

struct Builder<'b, 'a> {
    formulas: &'b Formulas,
    values: &'b Values<'a>,
    terms: Terms,
    /// For an identity: its variable, and the offset that this stands for.
    leaves: FxHashMap<u32, (Term, u32)>,
}

impl Builder<'_, '_> {
    /// A term that is equal to `held` in the low bits of `mask`.
    fn term(&mut self, held: Held, mask: u32, depth: u32) -> Term {
        let range = self.values.range(held.value);
        if let Some(number) = range.single() {
            return self.terms.constant(number);
        }
        let formula = self.formulas.0.get(&held.identity);
        let (base, offset) = match formula.filter(|_| depth < DEEPEST) {
            Some(formula) => (self.expanded(formula, mask, depth + 1), 0),
            None if held.identity == 0 => (self.terms.variable(range), held.offset),
            None => *self
                .leaves
                .entry(held.identity)
                .or_insert_with(|| (self.terms.variable(range), held.offset)),
        };
        let term = self
            .terms
            .with_constant(Operator::Add, base, held.offset.wrapping_sub(offset));
        // The dividend is then one term, whether or not the code has cut it down.
        let kept = if self.formulas.may_be_remainder(held) {
            u32::MAX
        } else {
            mask
        };
        self.terms.with_constant(Operator::And, term, kept)
    }

    fn expanded(&mut self, formula: &Formula, mask: u32, depth: u32) -> Term {
        let [a, b] = formula.operands;
        let low_bits = self
            .values
            .single(b.value)
            .filter(|bits| bits & bits.wrapping_add(1) == 0);
        let [first, second] = match formula.operator {
            Operator::And => [low_bits.unwrap_or(u32::MAX) & mask, mask],
            Operator::Add | Operator::Subtract | Operator::Multiply => [mask; 2],
            Operator::ShiftLeft => [mask, u32::MAX],
            _ => [u32::MAX; 2],
        };
        let [a, b] = [self.term(a, first, depth), self.term(b, second, depth)];
        self.terms.binary(formula.operator, a, b)
    }
}

impl Formulas {
    pub fn may_be_remainder(&self, held: Held) -> bool {
        self.0
            .get(&held.identity)
            .is_some_and(|formula| formula.since_quotient < DEEPEST)
    }

    /// Notes how `result` came about. Gives a range for it, where that may be a remainder.
    pub fn note(
        &mut self,
        values: &Values<'_>,
        result: Held,
        operator: Operator,
        operands: [Held; 2],
    ) -> Option<Range> {
        use Operator::{
            Add, And, DivideUnsigned, Multiply, MultiplyHighUnsigned, ShiftLeft, ShiftRight,
            Subtract,
        };
        let [a, b] = operands.map(|operand| values.range(operand.value).possible);
        let operator = if operator == Operator::Or && a & b == 0 {
            Add
        } else {
            operator
        };
        let since = |operand: &Held| {
            self.0
                .get(&operand.identity)
                .map_or(DEEPEST, |formula| formula.since_quotient)
        };
        let since_quotient = match operator {
            DivideUnsigned | MultiplyHighUnsigned | ShiftRight => 0,
            Add | And | Multiply | ShiftLeft | Subtract => {
                DEEPEST.min(since(&operands[0]).min(since(&operands[1])) + 1)
            }
            _ => return None,
        };
        self.0.insert(
            result.identity,
            Formula {
                operator,
                operands,
                since_quotient,
            },
        );
        if since_quotient == DEEPEST || !matches!(operator, Add | And | Subtract) {
            return None;
        }
        let mut builder = Builder {
            formulas: self,
            values,
            terms: Terms::default(),
            leaves: FxHashMap::default(),
        };
        let term = builder.term(result, u32::MAX, 0);
        Some(builder.terms.range(term))
    }
}
