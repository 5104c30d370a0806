//! What a walk keeps of the stretch of a path that it is in.

use rustc_hash::FxHashSet;

use super::exits::Costs;
use super::place::{Place, Reads};
use super::results::{Site, Witness};
use super::state::Mark;
use super::symbols::Sources;
use super::value::Symbol;
use crate::hardware::platform::Cost;

/// All that lies between one cut and the next ones.
pub struct Leg {
    pub site: Site,
    /// The state at the cut.
    pub mark: Mark,
    /// The cost from the cut before.
    pub lead: Cost,
    /// Of the leg before, to go on with.
    pub outer: (Reads, Sources),
    /// Places that later legs need, and that this one leaves alone.
    pub passed: FxHashSet<Place>,
    pub longest: Option<(Cost, Witness)>,
    /// Within a call that is walked apart from its caller, as in a result.
    pub exits: Costs,
    pub depth: u32,
    /// The elements that are not as they started, the newest first.
    pub learnt: Vec<Symbol>,
    /// The cuts since the last fork.
    pub calm: u32,
    /// Whether widening has been told of it.
    pub is_watched: bool,
}
