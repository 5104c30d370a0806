//! Keeps two unknowns related where much may turn on both, by splitting the path on one.

use super::definition::Definition;
use super::machine::{Machine, Split};
use super::place::{Held, Place};
use super::symbols::Role;
use super::value::{Symbol, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::Operator::{self, *};

impl Machine<'_> {
    /// Wishes for a way for each value of `held`'s symbol up to `most`, if it has any.
    fn wish_for_values(&mut self, held: Held, most: u32) {
        let symbols = &mut self.state.symbols;
        symbols.consulted = held.sources;
        let symbol = held.value.symbol;
        let range = symbols.refreshed(symbol).range;
        if range.least <= most && range.single().is_none() && !symbols.get(symbol).is_widened {
            let sources = symbols.consulted;
            self.wish.get_or_insert(Split::Values {
                symbol,
                most,
                sources,
            });
        }
    }

    /// What has been compared with a slice's length, and has not been split on yet.
    fn inner_length(&mut self) -> Symbol {
        self.state.peek(Place::ORDERED[1]).symbol
    }

    /// Wishes for the split that keeps a slice's length related to what it is combined with.
    pub fn consider_length(&mut self, operator: Operator, a: Held, b: Held) {
        let inner = self.inner_length();
        let symbols = &self.state.symbols;
        let is_outer = |held: Held| symbols.get(held.value.symbol).role == Role::Length;
        let is_inner = |held: Held| held.value.is_symbolic() && held.value.symbol == inner;
        let (length, other) = match () {
            _ if is_outer(a) => (a, b),
            _ if is_outer(b) || is_inner(b) => (b, a),
            _ if is_inner(a) => (a, b),
            _ => return,
        };
        let most = symbols.get(length.value.symbol).known.range.most;
        let is_apart = other.value.is_symbolic() && other.value.symbol != length.value.symbol;
        let is_plain = is_outer(length) && !a.value.drifts() && !b.value.drifts();
        match operator {
            _ if most > effort::MOST_LENGTHS => {}
            // Where the two are only compared, `note_order` does as well.
            LessUnsigned if is_apart && is_plain && (inner == Symbol::NONE || is_inner(other)) => {}
            LessUnsigned if is_apart && is_plain => {
                let earlier = self.state.get(Place::ORDERED[1]);
                self.wish_for_values(earlier, effort::MOST_LENGTHS);
                self.wish_for_values(other, most);
            }
            _ if is_apart && is_plain && self.is_comparing => {}
            Add | Subtract | LessUnsigned | LessSigned | Equal if is_apart => {
                self.wish_for_values(other, most)
            }
            And | ShiftRight | MultiplyHighUnsigned | DivideUnsigned if !is_apart => {
                self.wish_for_values(length, most)
            }
            _ => {}
        }
    }

    /// Comes after each branch. It remembers if that has shown something to be within a slice's
    /// length, and carries what is learnt of either over to the other. `None` if no run is left.
    pub fn note_order(&mut self, condition: Held) -> Option<()> {
        let symbols = &mut self.state.symbols;
        let is_length = |value: Value| symbols.get(value.symbol).role == Role::Length;
        if let Definition::Apply(LessUnsigned, [a, b, _]) =
            *symbols.definition(condition.value.symbol)
            && let Some(is_less) = symbols.get(condition.value.symbol).known.range.single()
            && let (high, low) = if is_less == 1 { (b, a) } else { (a, b) }
            && is_length(high)
            && low.is_symbolic()
            && !(high.drifts() || low.drifts() || is_length(low))
        {
            symbols.consulted = condition.sources;
            symbols.known(condition.value.symbol);
            let sources = symbols.consulted;
            for (place, value) in Place::ORDERED.into_iter().zip([high, low.moved(is_less)]) {
                self.state.set(place, Held { value, sources });
            }
        }
        if !self.state.is_symbolic(Place::ORDERED[1]) {
            return Some(());
        }
        let [high, low] = Place::ORDERED.map(|place| self.state.get(place));
        let symbols = &mut self.state.symbols;
        symbols.consulted = high.sources | low.sources;
        let [above, below] = [high, low].map(|own| symbols.range(own.value));
        symbols.assume_within(high.value, Range::between(below.least, u32::MAX))?;
        symbols.assume_within(low.value, Range::between(0, above.most))?;
        if below.single().is_some() {
            Place::ORDERED
                .into_iter()
                .for_each(|place| self.state.set(place, Held::default()));
        }
        Some(())
    }

    /// A word's sign flips it for its absolute value, or is shifted into a wider word. Ranges see how
    /// large the result is only if each sign has a path of its own.
    pub fn consider_sign(&mut self, operator: Operator, a: Held, b: Held) {
        for (mask, other) in [(a, b), (b, a)] {
            let Definition::Apply(ShiftRightSigned, [word, bits, _]) =
                *self.state.symbols.definition(mask.value.symbol)
            else {
                continue;
            };
            let is_used = match operator {
                Xor => other.value == word,
                ShiftLeft => other.value.as_number().is_some(),
                _ => false,
            };
            if is_used && bits == Value::number(31) {
                let zero = Held::default();
                let word = Held {
                    value: word,
                    ..mask
                };
                let is_negative = self.compute(LessSigned, word, zero, zero);
                let is_negative = self.evaluated(is_negative);
                if is_negative.value.is_symbolic() {
                    self.wish.get_or_insert(Split::Condition(is_negative));
                }
            }
        }
    }

    /// Whether two words are equal. If that is open, it wishes for a way for each answer.
    pub fn decide_equality(&mut self, a: Held, b: Held) -> Held {
        let are_equal = self.compute(Equal, a, b, Held::default());
        let are_equal = self.evaluated(are_equal);
        if are_equal.value.is_symbolic() {
            self.wish.get_or_insert(Split::Condition(are_equal));
        }
        are_equal
    }

    /// A core without flags chooses between a word and 0 with a mask, where another has a condition.
    pub fn consider_mask(&mut self, a: Held, b: Held) {
        for (mask, other) in [(a, b), (b, a)] {
            let is_choice =
                other.value.drifts() || self.is_timed && self.subject.abi().flags.is_empty();
            if is_choice && mask.value.is_symbolic() && !mask.value.drifts() {
                let range = self.state.symbols.range(mask.value);
                if (range.signed_least, range.signed_most) == (-1, 0) {
                    self.decide_equality(mask, Held::default());
                }
            }
        }
    }

    /// A flag that sums up tests, as `all &= test` does, says nothing of them once the path is cut.
    pub fn consider_flags(&mut self, a: Held, b: Held) {
        if !(self.splits_flags && self.is_timed) || self.is_testing {
            return;
        }
        let both = [a, b].map(|own| self.evaluated(own));
        let mut is_flag = |own: &Held| self.state.symbols.range(own.value).most == 1;
        if both.iter().all(&mut is_flag)
            && let Some(&open) = both.iter().find(|own| own.value.is_symbolic())
        {
            self.wish.get_or_insert(Split::Condition(open));
        }
    }

    /// A long number is shifted word by word, and ranges see how large it is only for each distance.
    pub fn consider_shift(&mut self, operator: Operator, distance: Held) {
        let is_shift = matches!(operator, ShiftLeft | ShiftRight);
        if self.splits_scales && is_shift && distance.value.is_symbolic() {
            let known = self.state.symbols.refreshed(distance.value.symbol);
            if known.count() <= effort::MOST_DISTANCES {
                self.wish_for_values(distance, u32::MAX);
            }
        }
    }

    /// The most of `room`, if it looks like what is left of a packet, and `step` like a length that
    /// was read from that.
    fn room_for_step(&mut self, step: Held, room: Held) -> Option<u32> {
        let symbols = &mut self.state.symbols;
        let [of_step, of_room] = [step, room].map(|own| symbols.get(own.value.symbol).role);
        let is_read = matches!(of_step, Role::Element(_)) && step.value.as_symbol().is_some();
        (is_read && of_room == Role::Plain).then_some(())?;
        let most = symbols.range(room.value).most;
        (u64::from(most) < effort::MOST_ADDRESSES).then_some(most)
    }

    /// A sum of two unknowns is related to neither. It stays so to one, if the other is a constant.
    pub fn consider_sum(&mut self, operator: Operator, a: Held, b: Held) {
        let symbols = &mut self.state.symbols;
        let [one, other] = [a, b].map(|held| symbols.folded(held.value).symbol);
        let are_apart = one != other && one != Symbol::NONE && other != Symbol::NONE;
        if !(matches!(operator, Add | Subtract) && are_apart) {
            return;
        }
        for (step, room) in [(b, a), (a, b)] {
            if let Some(most) = self
                .room_for_step(step, room)
                .filter(|_| operator == Subtract)
            {
                return self.wish_for_values(step, most);
            }
        }
        if !self.splits_sums {
            return;
        }
        let symbols = &mut self.state.symbols;
        let counted = [b, a].map(|held| (symbols.refreshed(held.value.symbol).count(), held));
        let [(first, _), (second, _)] = counted;
        let (_, fewer) = counted[usize::from(second < first)];
        if first.max(second) <= effort::MOST_SUMMANDS {
            self.wish_for_values(fewer, u32::MAX);
        }
    }
}
