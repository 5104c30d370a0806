//! Takes a routine's address; gives its control-flow graph, with the marks of the loop bounds that users state.
//!
//! A stated bound belongs to a loop of the source, which LLVM may rotate, unroll, inline or merge with another. So
//! it is never put on a loop of the machine code. The graph gets a mark where the source loop is entered and one
//! where each of its iterations starts, and runs are counted by the marks that they pass.

mod by_lines;
mod explore;
mod follow;
mod laps;
mod recursion;
mod routine;
mod source;
mod trips;

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use laps::{Counter, Laps, Mark, Raised, Scope, Step};
pub use routine::{Block, Code, Point, Routine, Targets};
pub use trips::{Keeping, keeps_bounds};

use crate::image::Dwarf;
use crate::isa::Address;
use crate::sim::{Subject, reachable};

/// A routine, and where it starts in the image that holds the debug information, if that is known.
///
/// LLVM may merge two functions that state different bounds. Their twins then tell them apart.
pub type Callee = (Address, Option<Address>);

/// The routines of one function, each discovered once.
pub struct Routines<'a> {
    subject: &'a Subject<'a>,
    /// The targets of jump tables that are known so far.
    pub targets: Targets,
    known: FxHashMap<Callee, Rc<Routine>>,
    dwarf: OnceCell<Dwarf<'a>>,
    sources: source::Sources,
}

impl<'a> Routines<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        let (known, dwarf, sources) = Default::default();
        Self { subject, targets: Targets::default(), known, dwarf, sources }
    }

    pub fn marked_function(&self) -> Callee {
        (self.subject.marked.function, self.subject.marked.described_function)
    }

    /// False if no run of the marked function can come to a loop with a stated bound.
    pub fn may_meet_bounds(&self) -> bool {
        let Subject { loop_bounds, image, marked, platform, .. } = self.subject;
        let has_only_markers = loop_bounds.iter().all(|bound| bound.record.is_some());
        let start = marked.described_function.filter(|_| has_only_markers && image.twin.is_some());
        let may_reach = |start: Address| {
            let (functions, calls_pointers) = reachable(image.described(), platform.core.set, start);
            calls_pointers || functions.into_iter().any(|function| self.has_markers(function))
        };
        !loop_bounds.is_empty() && start.is_none_or(may_reach)
    }

    pub fn get(&mut self, callee: Callee) -> Rc<Routine> {
        if let Some(routine) = self.known.get(&callee) {
            return routine.clone();
        }
        let routine = Rc::new(self.discover(callee));
        self.known.insert(callee, routine.clone());
        routine
    }

    /// Forgets the graphs, which do not have the jumps that were learnt since.
    pub fn start_afresh(&mut self) {
        self.known.clear();
    }

    pub fn discovered(&self) -> impl Iterator<Item = &Rc<Routine>> {
        self.known.values()
    }

    fn dwarf(&self) -> &Dwarf<'a> {
        self.dwarf.get_or_init(|| Dwarf::new(self.subject.image))
    }

    /// Whether the function of the twin that starts at `start` has a marker of its own.
    fn has_markers(&self, start: Address) -> bool {
        let Some(twin) = &self.subject.image.twin else { return false };
        let region = twin.image.symbol_at(start).map(|symbol| symbol.region);
        region.is_some_and(|region| twin.markers.range(region.origin..region.end()).next().is_some())
    }

    fn twin_callees(&self, start: Address) -> BTreeSet<Address> {
        reachable(self.subject.image.described(), self.subject.platform.core.set, start).0
    }

    fn reaches_markers(&self, start: Address) -> bool {
        self.twin_callees(start).into_iter().any(|function| self.has_markers(function))
    }

    /// Whether a function of the twin is the only one that its name leads to in the timed image.
    fn has_own_original(&self, start: Address) -> bool {
        let twin = self.subject.image.twin.as_ref();
        twin.is_none_or(|twin| twin.original(start).and_then(|original| twin.start_of(original)) == Some(start))
    }

    /// For a routine that is called through a pointer. `Err` if it may be one of several with stated bounds.
    fn twin_by_name(&self, entry: Address) -> Result<Option<Address>, ()> {
        let Some(twin) = &self.subject.image.twin else { return Ok(Some(entry)) };
        let Some(start) = twin.start_of(entry) else { return Ok(None) };
        let functions = twin.image.symbols.iter().filter(|symbol| symbol.is_code).map(|symbol| symbol.region.origin);
        let mut merged = functions.filter(|&other| other != start && !self.has_own_original(other));
        let is_in_doubt = self.reaches_markers(start)
            && merged.any(|other| explore::beside_twin(self, entry, other).is_some() && self.reaches_markers(other));
        if is_in_doubt { Err(()) } else { Ok(Some(start)) }
    }

    fn discover(&self, (entry, twin): Callee) -> Routine {
        let subject = self.subject;
        let alone = || Routine::new(explore::alone(subject, entry, &self.targets));
        if subject.loop_bounds.is_empty() {
            return alone();
        }
        let Ok(twin) = twin.map_or_else(|| self.twin_by_name(entry), |twin| Ok(Some(twin))) else {
            return Routine { is_unmatched: true, ..alone() };
        };
        let has_lost_markers =
            subject.image.twin.is_none() && subject.loop_bounds.iter().any(|own| own.record.is_some());
        if let Some(mut points) =
            twin.filter(|_| !has_lost_markers).and_then(|twin| explore::beside_twin(self, entry, twin))
        {
            let is_unmatched = by_lines::insert_marks(self, &mut points).is_none();
            return Routine { is_unmatched, ..Routine::new(points) };
        }
        // Other code will do, if all that is marked lies in callees that their names are sure to find.
        let routine = alone();
        let hides_markers = twin.is_some_and(|twin| {
            let called = reachable(subject.image, subject.platform.core.set, entry).0;
            let is_called = |start: Address| {
                subject
                    .image
                    .twin
                    .as_ref()
                    .and_then(|twin| twin.original(start))
                    .is_some_and(|own| called.contains(&own))
            };
            let is_found = |start: Address| start != twin && self.has_own_original(start) && is_called(start);
            self.twin_callees(twin).into_iter().any(|start| self.has_markers(start) && !is_found(start))
        });
        let has_bounded_loops = hides_markers || has_lost_markers || by_lines::may_hold_bound(self, &routine);
        Routine { is_unmatched: hides_markers || has_bounded_loops && !routine.loops.is_empty(), ..routine }
    }
}

/// A routine's machine code alone, without marks.
pub fn plain_routine(subject: &Subject<'_>, entry: Address, targets: &Targets) -> Routine {
    Routine::new(explore::alone(subject, entry, targets))
}

/// The marked function and all that it calls directly or through `also`, with the jumps seen in `targets`.
pub fn reachable_routines(
    subject: &Subject<'_>,
    targets: &Targets,
    also: &BTreeSet<Address>,
) -> BTreeMap<Address, Routine> {
    let mut routines: BTreeMap<Address, Routine> = BTreeMap::new();
    let mut waiting: Vec<Address> = also.iter().copied().chain([subject.marked.function]).collect();
    while let Some(entry) = waiting.pop() {
        if !routines.contains_key(&entry) && !subject.is_panic(entry) {
            let routine = plain_routine(subject, entry, targets);
            waiting.extend(routine.callees());
            routines.insert(entry, routine);
        }
    }
    routines
}
