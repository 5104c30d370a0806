//! What has been proved of the rest of the function from some place, and for which states it holds.
//!
//! A result names only the places by which its proof ruled anything out. So it serves every state
//! that agrees on those: one with the same cursor, say, however it came there.

use std::hash::{Hash, Hasher};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHasher};

use super::code::{Context, NodeId};
use super::exits::Costs;
use super::known::Known;
use super::place::Place;
use super::ranges::spread;
use super::state::State;
use super::value::{Symbol, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::platform::Cost;

pub type Site = (NodeId, Context);

/// What the longest path has shown of some places. A state that contradicts it has a shorter one.
pub type Witness = Vec<(Place, Known)>;

pub struct Proved {
    /// The most that the rest can cost. `None` if no run returns.
    pub cost: Option<Cost>,
    /// Within a call that is walked apart from its caller, the rest ends at one of these.
    pub exits: Costs,
    /// The most bytes of the stack, from that call's start, at which another such call starts.
    pub depth: u32,
    /// What each place must hold. A value's symbol counts from 1, among `unknowns`.
    pub needs: Vec<(Place, Value)>,
    pub unknowns: Vec<Known>,
    pub witness: Witness,
}

/// `value`, less `pattern`'s fixed part, and divided by its scale. `None` if that leaves a rest.
fn solved(value: Value, pattern: Value) -> Option<Value> {
    let scaled = value.nominal().moved(pattern.constant.wrapping_neg());
    if pattern.scale == 1 {
        return Some(scaled);
    }
    let divided = |word: u32| {
        let (word, scale) = (word as i32, pattern.scale as i32);
        (word.wrapping_rem(scale) == 0).then(|| word.wrapping_div(scale) as u32)
    };
    Some(Value {
        constant: divided(scaled.constant)?,
        scale: divided(scaled.scale)?,
        ..scaled
    })
}

/// The cost of a path that has been given up. Real costs can be added to it.
pub const LOST: Cost = Cost::MAX / 2;

impl Proved {
    /// For what `places` hold in `state`.
    pub fn new(
        state: &mut State<'_>,
        places: &[Place],
        cost: Option<Cost>,
        (exits, depth): (Costs, u32),
        witness: Witness,
    ) -> Self {
        let values: Vec<Value> = places.iter().map(|&place| state.peek(place)).collect();
        let mut symbols: Vec<Symbol> = Vec::new();
        let mut proved = Self {
            cost,
            exits,
            depth,
            needs: Vec::with_capacity(places.len()),
            unknowns: Vec::new(),
            witness,
        };
        for (&place, &(mut value)) in places.iter().zip(&values) {
            if value.is_symbolic() {
                let known = state.symbols.get(value.symbol).known;
                let is_shared = || {
                    values
                        .iter()
                        .filter(|own| own.symbol == value.symbol)
                        .count()
                        > 1
                };
                let is_any =
                    value.as_symbol().is_some() && Known::of(place.widest()).is_within(&known);
                if is_any && !is_shared() {
                    continue;
                }
                let index = symbols.iter().position(|&own| own == value.symbol);
                if index.is_none() {
                    symbols.push(value.symbol);
                    proved.unknowns.push(known);
                }
                value.symbol = Symbol(index.map_or(symbols.len(), |index| index + 1) as u32);
            }
            proved.needs.push((place, value));
        }
        proved
    }

    /// The nominal values that one of its needs allows.
    pub fn range_of(&self, need: Value) -> Range {
        let known = self.unknowns.get(need.symbol.index().wrapping_sub(1));
        spread(need, known.map_or(Range::ANY, |known| known.range))
    }

    /// `bound` is room for what each unknown stands for. `looks` counts the places.
    fn covers(&self, state: &mut State<'_>, bound: &mut Vec<Value>, looks: &mut u64) -> bool {
        bound.clear();
        self.needs.iter().all(|&(place, pattern)| {
            *looks += 1;
            let value = state.peek(place);
            if !pattern.is_symbolic() || value.drift != pattern.drift {
                return value == pattern;
            }
            let index = pattern.symbol.index() - 1;
            if let Some(&own) = bound.get(index) {
                return pattern.fixed_part().plus(own, pattern.scale) == Some(value);
            }
            let Some(own) = solved(value, pattern) else {
                return false;
            };
            bound.push(own);
            match own.as_number() {
                Some(number) => self.unknowns[index].contains(number),
                None => state.symbols.known_of(own).is_within(&self.unknowns[index]),
            }
        })
    }

    /// Whether the path that costs the most may be open to `state`.
    fn may_be_reached(&self, state: &mut State<'_>) -> bool {
        self.witness.iter().all(|(place, known)| {
            let value = state.peek(*place);
            match value.as_number() {
                Some(number) => known.contains(number),
                None => value.drifts() || state.symbols.known_of(value).meet(known).is_some(),
            }
        })
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&self.needs[..])
            + size_of_val(&self.unknowns[..])
            + size_of_val(&self.witness[..])
            + size_of_val(&self.exits.0[..])
    }
}

/// The results of one site that need numbers in the same words.
struct Shelf {
    places: Vec<Place>,
    /// By a hash of those numbers. The newest come last.
    results: FxHashMap<u64, Vec<Rc<Proved>>>,
}

fn hash_of(values: impl Iterator<Item = Value>) -> u64 {
    let mut hasher = FxHasher::default();
    values.for_each(|value| value.hash(&mut hasher));
    hasher.finish()
}

#[derive(Default)]
pub struct Results {
    /// The shelves that served last come first.
    sites: FxHashMap<Site, Vec<Shelf>>,
    bound: Vec<Value>,
    /// About how much memory it takes.
    pub size: usize,
    /// How many places have been looked at for results.
    pub looks: u64,
}

impl Results {
    pub fn add(&mut self, site: Site, proved: Rc<Proved>) {
        // Which bytes of a buffer matter moves with the cursor, so those do not tell the shelf.
        let is_key = |(place, value): &&(Place, Value)| {
            !value.is_symbolic() && !matches!(place, Place::Memory(_, ..4))
        };
        let keys = || proved.needs.iter().filter(is_key);
        let places = || keys().map(|&(place, _)| place);
        let shelves = self.sites.entry(site).or_default();
        let known = shelves
            .iter()
            .position(|own| own.places.iter().copied().eq(places()));
        if known.is_none() {
            shelves.push(Shelf {
                places: places().collect(),
                results: FxHashMap::default(),
            });
        }
        let index = known.unwrap_or(shelves.len() - 1);
        shelves[..=index].rotate_right(1);
        shelves.truncate(effort::MOST_SHELVES);
        self.size += proved.size();
        self.looks += effort::LOOKS_FOR_A_NEED * proved.needs.len() as u64;
        let hash = hash_of(keys().map(|&(_, value)| value));
        shelves[0].results.entry(hash).or_default().push(proved);
    }

    pub fn forget_lost(&mut self) {
        let shelves = self.sites.values_mut().flatten();
        for results in shelves.flat_map(|shelf| shelf.results.values_mut()) {
            results.retain(|own| own.cost < Some(LOST));
        }
    }

    /// A result that covers `state`. One that is plainly loose is given only if there are many, or
    /// with `takes_any`: there is then no time to follow a path again for a tighter one.
    pub fn find(
        &mut self,
        site: Site,
        state: &mut State<'_>,
        takes_any: bool,
    ) -> Option<Rc<Proved>> {
        let shelves = self.sites.get_mut(&site)?;
        let mut least: Option<&Rc<Proved>> = None;
        let mut loose = 0;
        let mut found = None;
        'search: for (index, shelf) in shelves.iter().enumerate() {
            self.looks += shelf.places.len() as u64;
            let hash = hash_of(shelf.places.iter().map(|&place| state.peek(place)));
            let candidates = shelf.results.get(&hash).into_iter().flatten().rev();
            for proved in candidates.take(effort::MOST_CANDIDATES) {
                if !proved.covers(state, &mut self.bound, &mut self.looks) {
                    continue;
                }
                least = least
                    .filter(|least| least.cost <= proved.cost)
                    .or(Some(proved));
                loose += 1;
                if takes_any || loose > effort::MOST_LOOSE || proved.may_be_reached(state) {
                    found = least.cloned().zip(Some(index));
                    break 'search;
                }
            }
        }
        let (proved, index) = found?;
        shelves[..=index].rotate_right(1);
        self.looks += effort::LOOKS_FOR_A_NEED * proved.needs.len() as u64;
        Some(proved)
    }
}
