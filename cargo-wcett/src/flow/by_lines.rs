//! Marks loops that have no markers: those of `[[loop]]`, and of the first release of `loop_bound!`.
//!
//! All that is known of them is the source position of each instruction. A cycle of the graph is taken for the loop
//! if no instruction on it lies outside the loop's source. A branch on that cycle is counted if its position lies
//! in no other loop within that one, at any level of inlining, so that it runs at most once in an iteration.

use std::path::{Component, Path};

use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;

use super::Routines;
use super::laps::{Mark, Step};
use super::routine::{Code, Point, Routine};
use super::source::Construct;
use crate::image::{Frame, LoopBound};
use crate::isa::Condition;

/// Functions of `core` that have no loop, and that a loop's test is often inlined from. Their source may be missing.
const WITHOUT_LOOPS: [&str; 8] = [
    "core::ptr::read",
    "core::cmp::impls::",
    "core::sync::atomic::atomic_load",
    "core::iter::range::",
    "<core::ops::range::Range<",
    "core::option::Option<T>::is_",
    "core::result::Result<T,E>::is_",
    "as core::ops::try_trait::Try>::branch",
];

/// Whether `file` ends with `written`. A dependency's folder may be written without its version.
fn is_same_file(file: &Path, written: &Path) -> bool {
    let mut actual = file.components().rev().map(|component| component.as_os_str().to_string_lossy());
    let is_versioned = |rest: &str| {
        rest.strip_prefix('-').is_some_and(|version| version.starts_with(|first: char| first.is_ascii_digit()))
    };
    let parts = written.components().rev();
    parts.take_while(|component| !matches!(component, Component::ParentDir | Component::CurDir)).all(|component| {
        let wanted = component.as_os_str().to_string_lossy();
        let rest = actual.next().and_then(|name| name.strip_prefix(&*wanted).map(str::to_owned));
        rest.is_some_and(|rest| rest.is_empty() || is_versioned(&rest))
    })
}

/// How an instruction stands to one stated loop.
#[derive(Clone, PartialEq)]
enum Standing {
    /// The compiler merged it with others, or made it up.
    Unknown,
    Outside,
    /// At this index of its frames.
    Inside(usize),
}

struct Matcher<'r, 'a> {
    routines: &'r Routines<'a>,
    number: usize,
    bound: &'r LoopBound,
    /// Of each point, innermost first.
    frames: &'r [Vec<Frame>],
}

fn bounds<'r>(routines: &'r Routines<'_>) -> impl Iterator<Item = (usize, &'r LoopBound)> {
    routines.subject.loop_bounds.iter().enumerate().filter(|(_, bound)| bound.record.is_none())
}

/// For a routine whose lines are known only roughly: whether any of them is near a stated loop.
pub fn may_hold_bound(routines: &Routines<'_>, routine: &Routine) -> bool {
    bounds(routines).any(|(number, bound)| {
        let in_loops = routine.points.iter().filter(|point| point.in_loop.is_some());
        let frames: Vec<Vec<Frame>> = in_loops.map(|point| routines.dwarf().frames(point.address)).collect();
        let matcher = Matcher { routines, number, bound, frames: &frames };
        (0..frames.len()).any(|point| matches!(matcher.standing(point), Standing::Inside(_)))
    })
}

/// `None` if a stated loop is among the points, but its iterations cannot be counted.
pub fn insert_marks(routines: &Routines<'_>, points: &mut Vec<Point>) -> Option<()> {
    if bounds(routines).next().is_none() || cycles(points, |_| true).is_empty() {
        return Some(());
    }
    let of_point = |point: &Point| point.twin.map_or_else(Vec::new, |twin| routines.dwarf().described_frames(twin));
    let frames: Vec<Vec<Frame>> = points.iter().map(of_point).collect();
    let mut marks = Vec::new();
    for (number, bound) in bounds(routines) {
        marks.extend(Matcher { routines, number, bound, frames: &frames }.marks(points)?);
    }
    // Tests come first, so that an entry goes before the test's own mark.
    marks.sort_by_key(|insertion| insertion.mark.step == Step::Enter);
    let mut front: Vec<usize> = (0..points.len()).collect();
    for Insertion { mark, before, unless_from } in marks {
        let (old, new) = (front[before], points.len());
        let is_redirected = |from: usize| !unless_from.contains(&from);
        for (_, point) in points.iter_mut().enumerate().filter(|&(from, _)| is_redirected(from)) {
            point.next.iter_mut().chain(&mut point.jumps).filter(|to| **to == old).for_each(|to| *to = new);
        }
        points.push(Point { next: Some(old), ..Point::new(points[before].address, Code::Mark(mark)) });
        if mark.step != Step::Enter {
            front[before] = new;
        }
    }
    Routine::renumber_from(points, front[0]);
    Some(())
}

/// A mark that goes before a point, on every way into it but those from some others.
struct Insertion {
    mark: Mark,
    before: usize,
    unless_from: Vec<usize>,
}

/// The sets of points that lie on cycles together, among those that are kept.
fn cycles(points: &[Point], is_kept: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let arcs = points.iter().enumerate().flat_map(|(from, point)| point.successors().map(move |to| (from, to)));
    let graph: DiGraphMap<usize, ()> = arcs.filter(|&(from, to)| is_kept(from) && is_kept(to)).collect();
    let is_cycle = |set: &Vec<usize>| set.len() > 1 || graph.contains_edge(set[0], set[0]);
    kosaraju_scc(&graph).into_iter().filter(is_cycle).collect()
}

fn is_branch(point: &Point) -> bool {
    matches!(&point.code, Code::Instruction(decoded)
        if decoded.instruction.condition != Condition::Always && decoded.instruction.flow != crate::isa::Flow::Next)
}

impl Matcher<'_, '_> {
    /// The stated loop, if `frame` is in its file.
    fn construct(&self, frame: &Frame) -> Option<Construct> {
        is_same_file(&frame.file, &self.bound.file).then_some(())?;
        self.routines.sources.get(&frame.file)?.at_line(self.bound.first_line).cloned()
    }

    fn standing(&self, point: usize) -> Standing {
        let frames = &self.frames[point];
        let is_inside =
            |frame: &Frame| self.construct(frame).is_some_and(|own| own.span.contains(&(frame.line, frame.column)));
        match frames.iter().rposition(is_inside) {
            Some(index) => Standing::Inside(index),
            None if frames.is_empty() || frames.iter().any(|frame| frame.line == 0) => Standing::Unknown,
            None => Standing::Outside,
        }
    }

    /// The calls around the stated loop, at a point inside it.
    fn context(&self, point: usize) -> Option<&[Frame]> {
        if let Standing::Inside(index) = self.standing(point) { Some(&self.frames[point][index + 1..]) } else { None }
    }

    /// How many loops and macros stand around a frame's position. `None` if that is not known.
    fn nesting(&self, frame: &Frame) -> Option<usize> {
        if WITHOUT_LOOPS.iter().any(|name| frame.function.contains(name)) {
            return Some(0);
        }
        let source = self.routines.sources.get(&frame.file).filter(|_| frame.line != 0)?;
        Some(source.around((frame.line, frame.column)).count())
    }

    /// Whether the point runs at most once in an iteration of the stated loop.
    fn is_own(&self, point: usize) -> bool {
        let Standing::Inside(index) = self.standing(point) else { return false };
        let (inner, frame) = (&self.frames[point][..index], &self.frames[point][index]);
        let innermost = self
            .routines
            .sources
            .get(&frame.file)
            .and_then(|source| source.around((frame.line, frame.column)).last().cloned());
        innermost == self.construct(frame) && inner.iter().all(|frame| self.nesting(frame) == Some(0))
    }

    /// The point that gives a branch its position. One that the compiler merged has none, but its comparison has.
    fn located(&self, points: &[Point], branch: usize) -> usize {
        let is_merged = self.frames[branch].first().is_none_or(|frame| frame.line == 0);
        let mut before = (0..points.len()).filter(|&other| points[other].successors().any(|to| to == branch));
        match (before.next(), before.next()) {
            (Some(only), None) if is_merged => only,
            _ => branch,
        }
    }

    /// Whether a loop around the stated one may have left no trace, so that its iterations look like the inner one's.
    ///
    /// That takes an inner loop with two ways out: one to go round the outer loop again, and one to leave it.
    fn may_hide_outer_loop(&self, points: &[Point], cycle: &[usize], inside: usize) -> bool {
        let Standing::Inside(index) = self.standing(inside) else { return true };
        let outer = &self.frames[inside][index..];
        let has_one_exit = self.construct(&outer[0]).is_some_and(|own| own.exits <= 1);
        let own_nesting = self.routines.sources.get(&outer[0].file).zip(self.construct(&outer[0]));
        let own_nesting = own_nesting
            .map(|(source, own)| source.around(*own.span.start()).take_while(|other| **other != own).count());
        let source_loops: Option<usize> = outer[1..].iter().map(|frame| self.nesting(frame)).chain([own_nesting]).sum();
        let lies_in_wider_cycle =
            cycles(points, |_| true).iter().any(|wide| wide.contains(&inside) && wide.len() > cycle.len());
        !has_one_exit && source_loops.is_none_or(|count| count > usize::from(lies_in_wider_cycle))
    }

    fn marks(&self, points: &[Point]) -> Option<Vec<Insertion>> {
        let on_cycles: Vec<usize> = cycles(points, |_| true).concat();
        let is_test = |&point: &usize| is_branch(&points[point]) && self.is_own(self.located(points, point));
        let mut contexts: Vec<&[Frame]> = on_cycles.iter().filter_map(|&point| self.context(point)).collect();
        contexts.sort_unstable();
        contexts.dedup();
        let mut insertions = Vec::new();
        for context in contexts {
            let is_in_it = |point: usize| self.context(point) == Some(context);
            let depth = Some(context.len() as u32);
            let mark = |step: Step| Mark { bound: self.number, depth, step };
            let own_cycles = cycles(points, |point| is_in_it(point) || self.standing(point) == Standing::Unknown);
            let mut is_counted = false;
            for cycle in &own_cycles {
                let tests: Vec<usize> = cycle.iter().copied().filter(is_test).collect();
                let Some(&first) = tests.first() else { continue };
                if self.may_hide_outer_loop(points, cycle, self.located(points, first)) {
                    return None;
                }
                is_counted = true;
                insertions.extend(tests.iter().map(|&test| {
                    let step =
                        Step::Test { address: points[test].address, place: self.place(self.located(points, test)) };
                    Insertion { mark: mark(step), before: test, unless_from: Vec::new() }
                }));
                let is_entered = |&&point: &&usize| {
                    (0..points.len())
                        .any(|from| !cycle.contains(&from) && points[from].successors().any(|to| to == point))
                };
                let entries = cycle.iter().filter(is_entered);
                insertions.extend(entries.map(|&before| Insertion {
                    mark: mark(Step::Enter),
                    before,
                    unless_from: cycle.clone(),
                }));
            }
            // With no cycle of its own it may be unrolled, and then needs no bound. With one, it must be counted.
            let has_cycle = own_cycles.iter().flatten().any(|&point| is_in_it(point));
            if has_cycle && !is_counted && !own_cycles.iter().all(|cycle| self.is_inner_loop(cycle)) {
                return None;
            }
        }
        Some(insertions)
    }

    /// Whether a cycle is known to be some loop within the stated one.
    fn is_inner_loop(&self, cycle: &[usize]) -> bool {
        cycle.iter().all(|&point| !self.is_own(point))
    }

    /// What the copies of a test share. All that a macro expands to has one position, so that tells nothing.
    fn place(&self, point: usize) -> Option<u64> {
        let frames = &self.frames[point];
        let is_in_macro = self.construct(&frames[0]).is_some_and(|own| own.is_macro);
        (!is_in_macro).then(|| std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, frames))
    }
}
