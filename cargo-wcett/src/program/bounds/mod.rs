//! Takes a routine's address; gives its control-flow graph, with the marks of the loop bounds that
//! users state.
//!
//! A stated bound belongs to a loop of the source, which LLVM may rotate, unroll, inline or merge
//! with another. So it is never put on a loop of the machine code. The graph gets a mark where the
//! source loop is entered and one where each of its iterations starts, and runs are counted by the
//! marks that they pass.

mod by_lines;
mod recursion;
mod source;

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::flow::{ImageGraph, Mark, Point, Reach, Routine, Step};
use super::image::{Dwarf, Marker, MarkerKind};
use super::subject::Subject;
use crate::hardware::ir::Address;
pub use source::Position;

/// A routine, and where it starts in the image that holds the debug information, if that is known.
///
/// LLVM may merge two functions that state different bounds. Their twins then tell them apart.
pub type Callee = (Address, Option<Address>);

/// The routines of one function, each discovered once.
pub struct Routines<'a> {
    pub subject: &'a Subject<'a>,
    /// It has the targets of the jump tables that are known so far.
    pub graph: ImageGraph<'a>,
    known: FxHashMap<Callee, Rc<Routine>>,
    dwarf: OnceCell<Dwarf<'a>>,
    sources: source::Sources,
}

impl<'a> Routines<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        let (known, dwarf, sources) = Default::default();
        Self {
            subject,
            graph: subject.graph(),
            known,
            dwarf,
            sources,
        }
    }

    pub fn marked_function(&self) -> Callee {
        (
            self.subject.marked.function,
            self.subject.marked.described_function,
        )
    }

    /// False if no run of the marked function can come to a loop with a stated bound.
    pub fn may_meet_bounds(&self) -> bool {
        let Subject {
            loop_bounds,
            image,
            marked,
            ..
        } = self.subject;
        let has_only_markers = loop_bounds.iter().all(|bound| bound.record.is_some());
        let start = marked
            .described_function
            .filter(|_| has_only_markers && image.twin.is_some());
        let may_reach = |start: Address| {
            let reach = Reach::of(image.described(), start);
            reach.calls_pointers
                || reach
                    .functions
                    .into_iter()
                    .any(|function| self.has_markers(function))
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

    pub fn dwarf(&self) -> &Dwarf<'a> {
        self.dwarf.get_or_init(|| Dwarf::new(self.subject.image))
    }

    /// Whether the function of the twin that starts at `start` has a marker of its own.
    fn has_markers(&self, start: Address) -> bool {
        let Some(twin) = &self.subject.image.twin else {
            return false;
        };
        let region = twin.image.symbol_at(start).map(|symbol| symbol.region);
        region.is_some_and(|region| {
            twin.markers
                .range(region.origin..region.end())
                .next()
                .is_some()
        })
    }

    fn twin_callees(&self, start: Address) -> BTreeSet<Address> {
        Reach::of(self.subject.image.described(), start).functions
    }

    fn reaches_markers(&self, start: Address) -> bool {
        self.twin_callees(start)
            .into_iter()
            .any(|function| self.has_markers(function))
    }

    /// Whether a function of the twin is the only one that its name leads to in the timed image.
    fn has_own_original(&self, start: Address) -> bool {
        let twin = self.subject.image.twin.as_ref();
        twin.is_none_or(|twin| {
            twin.original(start)
                .and_then(|original| twin.start_of(original))
                == Some(start)
        })
    }

    fn mark_of(&self, marker: Marker, address: Address) -> Option<Mark> {
        let bound = self
            .subject
            .loop_bounds
            .iter()
            .position(|bound| bound.record == Some(marker.record))?;
        let step = match marker.kind {
            MarkerKind::Enter => Step::Enter,
            MarkerKind::Lap => Step::Lap,
        };
        // A generic helper can be inlined into itself. Then only its depth tells the two loops
        // apart.
        let frames = self.dwarf().described_frames(address);
        let is_in_marker = frames
            .iter()
            .any(|frame| frame.function.contains("__wcett_marker"));
        let is_located = is_in_marker && frames.iter().all(|frame| frame.line != 0);
        Some(Mark {
            bound,
            depth: is_located.then_some(frames.len() as u32),
            step,
        })
    }

    fn beside_twin(&self, entry: Address, twin: Address) -> Option<Vec<Point>> {
        self.graph.beside_twin(entry, twin, &|marker, address| {
            self.mark_of(marker, address)
        })
    }

    /// For a routine that is called through a pointer. `Err` if it may be one of several with
    /// stated bounds.
    fn twin_by_name(&self, entry: Address) -> Result<Option<Address>, ()> {
        let Some(twin) = &self.subject.image.twin else {
            return Ok(Some(entry));
        };
        let Some(start) = twin.start_of(entry) else {
            return Ok(None);
        };
        let functions = twin
            .image
            .symbols
            .iter()
            .filter(|symbol| symbol.is_code)
            .map(|symbol| symbol.region.origin);
        let mut merged = functions.filter(|&other| other != start && !self.has_own_original(other));
        let is_in_doubt = self.reaches_markers(start)
            && merged.any(|other| {
                self.beside_twin(entry, other).is_some() && self.reaches_markers(other)
            });
        if is_in_doubt {
            Err(())
        } else {
            Ok(Some(start))
        }
    }

    fn discover(&self, (entry, twin): Callee) -> Routine {
        let subject = self.subject;
        let alone = || self.graph.routine(entry);
        if subject.loop_bounds.is_empty() {
            return alone();
        }
        let Ok(twin) = twin.map_or_else(|| self.twin_by_name(entry), |twin| Ok(Some(twin))) else {
            return Routine {
                is_unmatched: true,
                ..alone()
            };
        };
        let has_lost_markers = subject.image.twin.is_none()
            && subject.loop_bounds.iter().any(|own| own.record.is_some());
        if let Some(mut points) = twin
            .filter(|_| !has_lost_markers)
            .and_then(|twin| self.beside_twin(entry, twin))
        {
            let is_unmatched = by_lines::insert_marks(self, &mut points).is_none();
            return Routine {
                is_unmatched,
                ..Routine::new(points)
            };
        }
        // Other code will do, if all that is marked lies in callees that their names are sure to
        // find.
        let routine = alone();
        let hides_markers = twin.is_some_and(|twin| {
            let called = Reach::of(subject.image, entry).functions;
            let is_called = |start: Address| {
                subject
                    .image
                    .twin
                    .as_ref()
                    .and_then(|twin| twin.original(start))
                    .is_some_and(|own| called.contains(&own))
            };
            let is_found =
                |start: Address| start != twin && self.has_own_original(start) && is_called(start);
            self.twin_callees(twin)
                .into_iter()
                .any(|start| self.has_markers(start) && !is_found(start))
        });
        let has_bounded_loops =
            hides_markers || has_lost_markers || by_lines::may_hold_bound(self, &routine);
        Routine {
            is_unmatched: hides_markers || has_bounded_loops && !routine.loops.is_empty(),
            ..routine
        }
    }
}
