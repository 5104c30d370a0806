//! Carries the last comparison of two unknowns past a cut, to where they are subtracted.

use super::definition::Definition;
use super::machine::Machine;
use super::place::{Held, Place};
use super::symbols::{Role, Sources};
use super::value::Value;
use crate::analysis::term::Range;
use crate::hardware::ir::Operator::{self, Equal, LessUnsigned, Subtract};

/// A bit for each way in which one word can stand to another.
const BELOW: u32 = 1;
const SAME: u32 = 2;
const ABOVE: u32 = 4;
const ANY: u32 = BELOW | SAME | ABOVE;

fn mirrored(ways: u32) -> u32 {
    ways.reverse_bits() >> ANY.leading_zeros()
}

impl Machine<'_> {
    /// How `a` can stand to `b`, and what that rests on. `None` unless they are the pair.
    fn ways_between(&mut self, a: Value, b: Value) -> Option<(u32, Sources)> {
        let [one, other, _] = Place::COMPARED.map(|place| self.state.peek(place));
        let is_pair = [one, other] == [a, b] || [other, one] == [a, b];
        (is_pair && a.is_symbolic() && b.is_symbolic()).then_some(())?;
        let held = Place::COMPARED.map(|place| self.state.get(place));
        let sources = held.iter().fold(0, |all, own| all | own.sources);
        let ways = held[2].value.as_number()?;
        Some((if one == a { ways } else { mirrored(ways) }, sources))
    }

    /// Comes after each branch that is open.
    pub fn note_comparison(&mut self, condition: Held) {
        let symbols = &mut self.state.symbols;
        let symbol = condition.value.symbol;
        let Definition::Apply(operator, [a, b, _]) = *symbols.definition(symbol) else {
            return;
        };
        let is_plain = |own: Value| {
            let symbol = own.as_symbol();
            symbol.is_some_and(|own| symbols.get(own).role == Role::Plain)
        };
        if !is_plain(a) || !is_plain(b) {
            return;
        }
        symbols.consulted = condition.sources;
        let ways = match (operator, symbols.known(symbol).range.single()) {
            (Equal, Some(0)) => BELOW | ABOVE,
            (LessUnsigned, Some(0)) => SAME | ABOVE,
            (LessUnsigned, Some(_)) => BELOW,
            _ => return,
        };
        let own = symbols.consulted;
        let (before, earlier) = self.ways_between(a, b).unwrap_or((ANY, 0));
        let sources = own | earlier;
        let values = [a, b, Value::number(ways & before)];
        for (place, value) in Place::COMPARED.into_iter().zip(values) {
            self.state.set(place, Held { value, sources });
        }
    }

    /// Narrows the result of `operator` by how its operands have been shown to stand.
    pub fn consider_pair(&mut self, operator: Operator, [a, b]: [Held; 2], result: Held) {
        if !matches!(operator, Subtract | Equal) {
            return;
        }
        let Some((ways, sources)) = self.ways_between(a.value, b.value) else {
            return;
        };
        let symbols = &mut self.state.symbols;
        symbols.consulted = result.sources | sources;
        let [x, y] = [a, b].map(|own| symbols.range(own.value));
        let most = match ways & BELOW {
            0 => x.most.saturating_sub(y.least),
            _ => u32::MAX,
        };
        let range = match (operator, ways & SAME) {
            (Equal, 0) => Range::exactly(0),
            (Equal, _) => return,
            (_, same) => Range::between((same == 0).into(), most),
        };
        // With nothing left no run comes here, and then any answer will do.
        let _ = symbols.assume_within(result.value, range);
    }
}
