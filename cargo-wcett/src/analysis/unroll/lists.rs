//! Bounds the walks of libraries along their linked lists.
//!
//! The states at entry know where each link can point, but not that the links form no cycle. The
//! libraries see to that. So a walk takes at most one lap for each place where a node can lie.

use crate::program::bounds::Routines;
use crate::program::flow::Routine;
use crate::program::image::Span;
use crate::program::states::library::list_crate;

/// No node is smaller: it has a link, and something to link.
const LEAST_NODE: u64 = 8;

/// The crate of a loop that lies wholly in such a library, and the most laps that it can take.
pub fn limit(routines: &Routines<'_>, routine: &Routine, index: usize) -> Option<(String, u32)> {
    let subject = routines.subject;
    let points = &routine.points[routine.loops[index].positions.clone()];
    let places = |spans: &[Span]| -> u64 {
        let nodes = |span: &Span| {
            span.count()
                .min(u64::from(span.most - span.least) / LEAST_NODE + 1)
        };
        spans.iter().map(nodes).sum()
    };
    let reaches = points
        .iter()
        .filter_map(|point| subject.states.reach_of(point.address));
    let most = reaches.map(places).max()?;
    let crate_at = |address| {
        let frames = routines.dwarf().frames(address);
        frames.iter().find_map(|frame| list_crate(&frame.function))
    };
    let mut tests = routine
        .tests(index)
        .map(|test| crate_at(routine.points[test].address));
    let library = tests.next()??;
    let own = points
        .iter()
        .filter(|point| crate_at(point.address) == Some(library));
    // The compiler leaves some instructions without a place.
    let is_whole = 2 * own.count() > points.len() && tests.all(|other| other == Some(library));
    is_whole.then_some((library.to_owned(), u32::try_from(most).ok()?))
}
