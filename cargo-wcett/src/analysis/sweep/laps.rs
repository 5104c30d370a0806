//! Ends the loops of 64-bit division, by what has been proved of them.

use rustc_hash::FxHashMap;

use super::code::NodeId;
use super::machine::Machine;
use super::place::{Held, Place};
use super::step::Stepper;
use super::value::Value;
use crate::analysis::division::{Lemma, SLACK, Spot, lemma};
use crate::analysis::effort::Clock;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Register};
use crate::program::flow::Routine;

pub struct Laps {
    clock: Clock,
    routines: FxHashMap<Address, Routine>,
    /// For each instruction of theirs that has been met.
    lemmas: FxHashMap<Address, Option<Lemma>>,
}

impl Machine<'_> {
    fn word_at(&mut self, spot: Spot) -> Held {
        match spot {
            Spot::Register(register) => self.read(Register(register)),
            Spot::Stack(offset) => {
                let top = self.read(self.subject.abi().stack_pointer);
                self.needed |= top.sources;
                self.state
                    .get(Place::Memory(top.value.constant.wrapping_add(offset), 4))
            }
        }
    }

    /// Counts a lap, and keeps what is left to twice the number. False if no run starts that lap.
    fn start_lap(&mut self, lemma: &Lemma) -> bool {
        let laps = self.state.get(Place::LAPS);
        self.needed |= laps.sources;
        let value = laps.value.moved(1);
        self.state.set(Place::LAPS, Held { value, ..laps });
        let [low, high] = lemma.number.map(|spot| self.word_at(spot));
        let left = self.word_at(lemma.left[1]);
        let symbols = &mut self.state.symbols;
        symbols.consulted = low.sources | high.sources | left.sources;
        let [low, high] = [low, high].map(|own| u64::from(symbols.range(own.value).most));
        let most = (high << 32 | low).saturating_mul(2).saturating_add(SLACK);
        let is_open = symbols.assume_within(
            left.value,
            Range::between(lemma.is_left_wide.into(), (most >> 32) as u32),
        );
        if is_open.is_none() {
            self.needed |= symbols.consulted;
        }
        is_open.is_some() && value.constant <= lemma.most_laps
    }
}

impl Laps {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            routines: FxHashMap::default(),
            lemmas: FxHashMap::default(),
        }
    }

    /// For each place where paths may meet. False if no run does.
    #[inline]
    pub fn allow(&mut self, stepper: &mut Stepper<'_>, node: NodeId) -> bool {
        let node = &stepper.code[node];
        let Some(entry) = node.long_division else {
            return true;
        };
        let machine = &mut stepper.machine;
        if node.address == entry {
            machine.state.set(Place::LAPS, Value::ZERO.into());
        }
        let graph = || machine.subject.graph();
        let routine = self
            .routines
            .entry(entry)
            .or_insert_with(|| graph().routine(entry));
        let prove = || {
            let mut heads = routine.loops.iter().map(|own| own.positions.start);
            let head = heads.find(|&head| routine.points[head].address == node.address)?;
            lemma(&graph(), routine, head, self.clock)
        };
        let lemma = self.lemmas.entry(node.address).or_insert_with(prove);
        lemma.as_ref().is_none_or(|lemma| machine.start_lap(lemma))
    }
}
