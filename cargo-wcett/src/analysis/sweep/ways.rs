//! The ways into which a split divides a path, and what taking each shows.

use super::exits::ExitId;
use super::known::Known;
use super::machine::{LowBits, Split};
use super::place::{Held, Place};
use super::step::{Cursor, Stepper};
use super::value::Value;
use crate::analysis::term::Range;
use crate::hardware::ir::code_address;
use crate::hardware::platform::Cost;

/// One way of a split.
#[derive(Clone, Copy)]
pub enum Way {
    Holds(bool),
    Within(Range),
    Among(Known),
    Bits(LowBits),
    Ending(usize),
    Exit { id: ExitId, cost: Cost, link: u32 },
}

impl Stepper<'_> {
    pub fn ways(&mut self, split: Split) -> Vec<Way> {
        let machine = &mut self.machine;
        match split {
            Split::Condition(_) => vec![Way::Holds(true), Way::Holds(false)],
            Split::Values {
                symbol,
                most,
                sources,
            } => {
                let symbols = &mut machine.state.symbols;
                symbols.consulted = sources;
                let known = *symbols.known(symbol);
                machine.needed |= symbols.consulted;
                let few = known.within(Range::between(0, most)).into_iter();
                let rest = (known.range.most > most).then(|| Range::between(most + 1, u32::MAX));
                let each = few.flat_map(|few| few.values()).map(Range::exactly);
                each.chain(rest).map(Way::Within).collect()
            }
            Split::Entries {
                symbol,
                entry,
                sources,
            } => {
                let symbols = &mut machine.state.symbols;
                symbols.consulted = sources;
                let groups = symbols.grouped(symbol, entry);
                machine.needed |= symbols.consulted;
                groups.into_iter().map(Way::Among).collect()
            }
            Split::Endings(count) => (0..count).map(Way::Ending).collect(),
            Split::Exits => unreachable!("the call's result has those"),
            Split::LowBits { object, bits } => {
                let (known, sources) = machine.low_bits(object);
                machine.needed |= sources;
                let values = (known.value..1 << bits).step_by(1 << known.count);
                values
                    .map(|value| Way::Bits(LowBits { count: bits, value }))
                    .collect()
            }
        }
    }

    /// False if no run goes that way.
    pub fn take(&mut self, split: Split, way: Way, cursor: &mut Cursor) -> bool {
        let machine = &mut self.machine;
        let state = &mut machine.state;
        let is_open = match (split, way) {
            (Split::Condition(condition), Way::Holds(holds)) => {
                state.symbols.consulted = condition.sources;
                cursor.runs = cursor.runs.and(Some(holds));
                state.symbols.assume(condition.value, holds)
            }
            (
                Split::Values {
                    symbol, sources, ..
                },
                Way::Within(range),
            ) => {
                state.symbols.consulted = sources;
                state.symbols.assume_within(Value::of(symbol), range)
            }
            (
                Split::Entries {
                    symbol, sources, ..
                },
                Way::Among(known),
            ) => {
                state.symbols.consulted = sources;
                state.symbols.assume_known(Value::of(symbol), &known)
            }
            (Split::LowBits { object, .. }, Way::Bits(bits)) => {
                state.set(Place::low_bits(object), bits.packed().into());
                Some(())
            }
            (Split::Endings(_), Way::Ending(index)) => {
                cursor.ending = Some(index);
                Some(())
            }
            (Split::Exits, Way::Exit { id, cost, link }) => {
                let exit = self.exits.get(id);
                machine.take_exit(exit);
                let (operator, operand) = exit.back.way;
                let back = code_address(operator.apply(link, operand, 0));
                cursor.node = self.code.at(back, 0, exit.back.pipeline);
                cursor.cost += cost;
                Some(())
            }
            _ => unreachable!("a split has only its own ways"),
        };
        let condition = match split {
            Split::Condition(condition) => condition,
            _ => Held::default(),
        };
        let is_open = is_open.and_then(|()| machine.note_order(condition));
        match is_open {
            Some(()) => machine.note_comparison(condition),
            None => machine.needed |= machine.state.symbols.consulted,
        }
        is_open.is_some()
    }
}
