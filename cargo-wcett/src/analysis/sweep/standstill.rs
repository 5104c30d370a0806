//! Sees early that a loop which no longer forks will never end.
//!
//! It is a guess, and can only cost a bound.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHasher;

use super::machine::Machine;
use super::place::Place;
use super::results::Site;

#[derive(Default)]
pub struct Standstill {
    /// Where the last of such legs ended, and a hash of what its branches had turned on.
    last: Option<(Site, u64)>,
    is_reached: bool,
}

impl Standstill {
    /// For the end of a leg of many laps without a fork. True if all that has kept it going is as
    /// it was a leg before.
    pub fn is_reached(&mut self, site: Site, machine: &mut Machine<'_>) -> bool {
        let state = &mut machine.state;
        let places: Vec<Place> = state.reads.among(machine.needed).collect();
        let mut hasher = FxHasher::default();
        for place in places {
            let value = state.peek(place);
            (place, state.symbols.range(value.nominal())).hash(&mut hasher);
        }
        let now = (site, hasher.finish());
        self.is_reached = self.last.replace(now) == Some(now);
        self.is_reached
    }

    /// Whether the last path has ended so.
    pub fn take(&mut self) -> bool {
        std::mem::take(self).is_reached
    }

    /// For the end of any other leg.
    pub fn forget(&mut self) {
        self.last = None;
    }
}
