//! The ways in which a call can return, as its caller sees them.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::known::Known;
use super::machine::Machine;
use super::place::{Held, Place};
use super::value::{Drift, Value};
use crate::hardware::ir::Operator;
use crate::hardware::platform::{Cost, Pipeline};

/// What a call leaves in one place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Left {
    Fixed(Value),
    Unknown {
        /// Of its nominal value.
        known: Known,
        drift: Drift,
        locates: bool,
    },
}

impl Left {
    /// An address of which nothing is known.
    pub const LOST: Self = Self::Unknown {
        known: Known::ANY,
        drift: Drift::NONE,
        locates: true,
    };
}

#[derive(PartialEq, Eq, Hash)]
pub struct Exit {
    pub back: Back,
    pub words: Vec<(Place, Left)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExitId(u32);

/// Every exit that has been met.
#[derive(Default)]
pub struct Exits {
    all: Vec<Rc<Exit>>,
    numbers: FxHashMap<Rc<Exit>, ExitId>,
    /// About how much memory it takes.
    pub size: usize,
}

impl Exits {
    pub fn number(&mut self, exit: Exit) -> ExitId {
        if let Some(&known) = self.numbers.get(&exit) {
            return known;
        }
        let fresh = ExitId(self.all.len() as u32);
        self.size += size_of_val(&exit.words[..]);
        let exit = Rc::new(exit);
        self.all.push(exit.clone());
        self.numbers.insert(exit, fresh);
        fresh
    }

    pub fn get(&self, id: ExitId) -> &Exit {
        &self.all[id.0 as usize]
    }
}

/// The most that it costs to come to each of some exits, in their order.
#[derive(Default)]
pub struct Costs(pub Vec<(ExitId, Cost)>);

/// What a return does to the link to make its target.
pub type LinkUse = (Operator, u32);

/// Each that any architecture has. A call that returns otherwise is followed in place.
pub const LINK_USES: [LinkUse; 4] = [
    (Operator::And, u32::MAX),
    (Operator::And, !1),
    (Operator::And, !3),
    (Operator::Xor, 1),
];

/// How a path has come back from a call that is walked apart from its caller.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Back {
    pub pipeline: Pipeline,
    pub way: LinkUse,
}

impl Costs {
    /// Adds the paths that cost `lead`, and then go on to one of `later`.
    pub fn join(&mut self, lead: Cost, later: &[(ExitId, Cost)]) {
        if later.is_empty() {
            return;
        }
        let mut earlier = std::mem::take(&mut self.0).into_iter().peekable();
        self.0.reserve(earlier.len().max(later.len()));
        for &(id, cost) in later {
            let before = std::iter::from_fn(|| earlier.next_if(|&(own, _)| own < id));
            self.0.extend(before);
            let same = earlier.next_if(|&(own, _)| own == id);
            let so_far = same.map_or(0, |(_, cost)| cost);
            self.0.push((id, so_far.max(lead + cost)));
        }
        self.0.extend(earlier);
    }
}

impl Machine<'_> {
    /// What an exit says of `held`. The path relies on it.
    pub fn left_in(&mut self, held: Held) -> Left {
        let Held { value, sources } = self.evaluated(held);
        if !value.is_symbolic() {
            self.needed |= sources;
            return Left::Fixed(value);
        }
        let symbols = &mut self.state.symbols;
        let known = symbols.known_of(value.nominal());
        if known != Known::ANY || value.drifts() {
            self.needed |= symbols.consulted;
        }
        Left::Unknown {
            known,
            drift: value.drift,
            locates: symbols.get(value.symbol).locates,
        }
    }

    /// Writes what a call has left.
    pub fn take_exit(&mut self, exit: &Exit) {
        for &(place, left) in &exit.words {
            let held = self.state.computed(0, |symbols| match left {
                Left::Fixed(value) => value,
                Left::Unknown {
                    known,
                    drift,
                    locates,
                } => {
                    let value = symbols.free(known);
                    symbols.get_mut(value.symbol).locates = locates;
                    Value { drift, ..value }
                }
            });
            self.state.set(place, held);
        }
        self.state.steps += exit.words.len() as u64;
    }
}
