//! Ranges that follow from how two operands are related, where their own ranges would not tell.
//!
//! Each ends a kind of loop: one that shifts out zeros, multiplies up to a limit, or takes remainders.

use super::definition::{Definition, shifted};
use super::symbols::Symbols;
use super::value::{Symbol, Value};
use crate::analysis::term::Range;
use crate::hardware::ir::Operator::{self, *};

/// How many operations may lead from a word's lowest bit to a count of its trailing zeros. A core
/// without an instruction for it multiplies, shifts and looks up.
const COUNT_DEPTH: u32 = 5;

/// How many operations may lead from a word to the count of its bits, where halves are added up.
const ONES_DEPTH: u32 = 16;

impl Symbols<'_> {
    /// What `value` is if `given` has `number`. `None` if it turns on more than that.
    pub fn value_if(&mut self, value: Value, given: (Symbol, u32), depth: u32) -> Option<u32> {
        if value.drifts() || !value.is_symbolic() {
            return value.as_number();
        }
        self.known(value.symbol);
        if value.symbol == given.0 {
            return Some(value.at(given.1));
        }
        let depth = depth.checked_sub(1)?;
        let definition = *self.definition(value.symbol);
        let mut of = |own: Value| self.value_if(own, given, depth);
        let number = match definition {
            Definition::Free => return None,
            Definition::Apply(operator, [a, b, c]) => operator.apply(of(a)?, of(b)?, of(c)?),
            Definition::Bits(field) => shifted(of(field.source)?, field.shift) & field.mask,
            Definition::Lookup { address, size } => {
                let address = of(address)?;
                self.tables.entry(address, size)
            }
        };
        Some(value.at(number))
    }

    /// The word that `value` is, with each bit below its highest set too.
    fn smeared(&mut self, value: Value) -> Option<Value> {
        [16, 8, 4, 2, 1].into_iter().try_fold(value, |own, bits| {
            let [a, b, _] = self.operands(own, Or)?;
            let mut pairs = [(a, b), (b, a)].into_iter();
            let (word, _) =
                pairs.find(|&(word, lowered)| self.part(word, -bits, u32::MAX) == lowered)?;
            Some(word)
        })
    }

    /// The word whose leading zeros `count` is. A core without an instruction for that sets all the
    /// bits below the highest, and counts the others.
    pub fn leading_zeros_of(&mut self, count: Value) -> Option<Value> {
        let origins = self.origins(count, ONES_DEPTH);
        let mut found = origins.into_iter();
        let (symbol, word) = found.find_map(|own| Some((own, self.smeared(Value::of(own))?)))?;
        let is_count = (0..=u32::BITS).all(|zeros| {
            let ones = shifted(u32::MAX, -(zeros as i32));
            self.value_if(count, (symbol, ones), ONES_DEPTH) == Some(zeros)
        });
        is_count.then(|| self.folded(word))
    }

    /// The symbol of `count`, and those that lead to it as first operands.
    fn origins(&self, count: Value, depth: u32) -> Vec<Symbol> {
        let chain = std::iter::successors(Some(count.symbol), |&own| {
            Some(self.definition(own).operands().first()?.symbol)
        });
        chain.take(depth as usize).collect()
    }

    /// The range of `a`, shifted either way by what follows from its leading zeros. `a` has `range`.
    pub fn normalised(
        &mut self,
        shift: Operator,
        [a, by]: [Value; 2],
        range: Range,
    ) -> Option<Range> {
        let counts_zeros = |&own: &Symbol| {
            *self.definition(own) == Definition::Apply(LeadingZeros, [a, Value::ZERO, Value::ZERO])
        };
        let count = self
            .origins(by, COUNT_DEPTH)
            .into_iter()
            .find(counts_zeros)?;
        (range.least > 0).then_some(())?;
        let mut all: Option<Range> = None;
        for zeros in range.most.leading_zeros()..=range.least.leading_zeros() {
            let by = self.value_if(by, (count, zeros), COUNT_DEPTH)?;
            let word = Range::between(1 << (31 - zeros), u32::MAX >> zeros);
            let own = Range::of(shift, word, Range::exactly(by), Range::exactly(0));
            all = Some(all.map_or(own, |all| all.hull(own)));
        }
        all
    }

    /// Whether `count` is the number of trailing zeros of `word`, unless that is 0.
    fn counts_trailing_zeros(&mut self, count: Value, word: Value) -> bool {
        let negated = word.times(u32::MAX);
        self.origins(count, COUNT_DEPTH).into_iter().any(|symbol| {
            // What the symbol is for a word with so many.
            let definition = *self.definition(symbol);
            let with_zeros: fn(u32) -> u32 = match definition {
                Definition::Apply(And, [a, b, _])
                    if [(a, Some(b)), (b, Some(a))].contains(&(word, negated)) =>
                {
                    |zeros| 1 << zeros
                }
                Definition::Apply(LeadingZeros, [reversed, ..])
                    if self
                        .operands(reversed, ReverseBits)
                        .is_some_and(|[own, ..]| own == word) =>
                {
                    |zeros| zeros
                }
                _ => return false,
            };
            (0..u32::BITS).all(|zeros| {
                self.value_if(count, (symbol, with_zeros(zeros)), COUNT_DEPTH) == Some(zeros)
            })
        })
    }

    /// The range of `a >> by`, if that strips its trailing zeros. `a` has `range`.
    pub fn stripped(&mut self, a: Value, by: Value, range: Range) -> Option<Range> {
        (range.least > 0 && !a.drifts() && self.counts_trailing_zeros(by, a)).then_some(())?;
        let most = range.most >> range.possible.trailing_zeros();
        Some(Range::between(1, most).meet(Range::bits(u32::MAX, 1)))
    }

    /// Whether the path has shown `factor` to be at most some word divided by `divisor`.
    fn is_below_quotient(&mut self, factor: Value, divisor: Value) -> bool {
        (0..self.relations.len()).rev().take(2).any(|index| {
            let relation = self.relations[index];
            let Definition::Apply(LessUnsigned, [a, b, _]) = *self.definition(relation) else {
                return false;
            };
            let (low, high) = match self.known(relation).range.single() {
                Some(1) => (a, b),
                Some(_) => (b, a),
                None => return false,
            };
            let quotient = self.operands(high, DivideUnsigned);
            low == factor && quotient.is_some_and(|[_, own, _]| own == divisor)
        })
    }

    /// The range of `a * b`, if a test against a quotient has shown that it does not wrap.
    pub fn guarded_product(&mut self, [a, b]: [Value; 2], [x, y]: [Range; 2]) -> Option<Range> {
        let is_guarded = self.is_below_quotient(a, b) || self.is_below_quotient(b, a);
        is_guarded.then(|| Range::between(x.least.saturating_mul(y.least), u32::MAX))
    }

    /// The range of `a % b`, if `b` is itself a remainder by `a`, as in Euclid's algorithm. What is
    /// left of a number by a smaller one is less than its half.
    pub fn second_remainder(&mut self, a: Value, b: Value, range: Range) -> Option<Range> {
        let [_, divisor, _] = self.operands(b, RemainderUnsigned)?;
        (divisor == a).then(|| Range::between(0, range.most / 2))
    }
}
