//! Narrows an unknown by trying its values, where what was computed from it cannot be undone.
//!
//! A test for a multiple of 10 is a product, a rotation and a comparison, or a remainder. No range
//! passes back through those. Yet a multiple that is not 0 is at least 10, so its quotient is not 0
//! either, which ends a loop that strips zeros.

use std::collections::BTreeMap;

use super::known::Known;
use super::symbols::Symbols;
use super::value::{Symbol, Value};
use crate::analysis::term::Range;

/// How many operations may lead from a word to its test. A remainder by shifts and sums has most.
const DEPTH: u32 = 7;

/// Values from this on are not tried. It leaves room for a divisor of 100.
pub const END: u32 = 100;

impl Symbols<'_> {
    /// All that `symbol` was computed from, the nearest first.
    fn ancestors(&self, symbol: Symbol) -> Vec<Symbol> {
        let mut found = vec![symbol];
        let mut visited = 0;
        for _ in 0..DEPTH {
            for index in std::mem::replace(&mut visited, found.len())..visited {
                for operand in self.definition(found[index]).operands() {
                    if operand.is_symbolic() && !found.contains(&operand.symbol) {
                        found.push(operand.symbol);
                    }
                }
            }
        }
        found.split_off(1)
    }

    /// The values of the small `index`, in groups that each give one `entry`. A `match` has far
    /// fewer arms than its table has entries. If that does not part them, each stands alone.
    pub fn grouped(&mut self, index: Symbol, entry: Value) -> Vec<Known> {
        let mut groups: BTreeMap<Option<u32>, Vec<u32>> = BTreeMap::new();
        let known = *self.known(index);
        for number in known.values() {
            let own = self.value_if(entry, (index, number), DEPTH);
            groups.entry(own).or_default().push(number);
        }
        let groups: Vec<Vec<u32>> = match groups.len() {
            1 => known.values().map(|number| vec![number]).collect(),
            _ => groups.into_values().collect(),
        };
        let as_known = |group: Vec<u32>| Known::of_values(group.into_iter());
        groups.into_iter().filter_map(as_known).collect()
    }

    /// The words that `test` turns on alone, each without its least values that give no `outcome`.
    pub fn tried(&mut self, test: Symbol, outcome: u32) -> Vec<(Symbol, Range)> {
        let mut left = Vec::new();
        for word in self.ancestors(test) {
            let least = self.get(word).known.range.least;
            if !(1..END).contains(&least) {
                continue;
            }
            let fails = |&number: &u32| {
                let own = self.value_if(Value::of(test), (word, number), DEPTH);
                own.is_some_and(|own| own != outcome)
            };
            if let Some(last) = (least..END).take_while(fails).last() {
                self.known(word);
                left.push((word, Range::between(last + 1, u32::MAX)));
            }
        }
        left
    }
}
