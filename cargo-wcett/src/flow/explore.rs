//! Finds every point that a routine can reach without a call, alone or in step with its twin.

use rustc_hash::FxHashMap;

use super::Routines;
use super::follow::{Cursor, Follower, Likeness};
use super::laps::{Mark, Step};
use super::routine::{Code, Point, Routine, Targets};
use crate::image::{self, Marker};
use crate::isa::{Address, Condition, Flow, Instruction};
use crate::sim::Subject;

/// Where a point is in the timed code, and in the twin's if that is being followed.
type Start = (Cursor, Option<Cursor>);

struct Explorer<'a> {
    subject: &'a Subject<'a>,
    targets: &'a Targets,
    follower: Follower<'a>,
    starts: Vec<Start>,
    numbers: FxHashMap<Start, usize>,
}

/// The points in the order found, so that each comes after one that leads to it.
pub fn alone(subject: &Subject<'_>, entry: Address, targets: &Targets) -> Vec<Point> {
    let explorer = Explorer::new(subject, targets, Likeness::Instructions);
    explorer.explore(entry, None, |_, _| None).expect("only a twin can fail to match")
}

/// The same with a point for each of the twin's markers. `None` if the two have different code.
pub fn beside_twin(routines: &Routines<'_>, entry: Address, twin: Address) -> Option<Vec<Point>> {
    let mark = |marker: Marker, address: Address| {
        let bound = routines.subject.loop_bounds.iter().position(|bound| bound.record == Some(marker.record))?;
        let step = if marker.step == image::Step::Enter { Step::Enter } else { Step::Lap };
        // A generic helper can be inlined into itself. Then only its depth tells the two loops apart.
        let frames = routines.dwarf().described_frames(address);
        let is_located = frames.iter().any(|frame| frame.function.contains("__wcett_marker"))
            && frames.iter().all(|frame| frame.line != 0);
        let depth = is_located.then_some(frames.len() as u32);
        Some(Mark { bound, depth, step })
    };
    let (subject, targets) = (routines.subject, &routines.targets);
    let explore = |likeness: Likeness| Explorer::new(subject, targets, likeness).explore(entry, Some(twin), mark);
    explore(Likeness::Instructions).or_else(|| {
        is_unoptimised(subject, &alone(subject, entry, targets)).then(|| explore(Likeness::BranchesAndCalls))?
    })
}

/// A mark is a call of `black_box`, which any optimisation inlines.
fn is_unoptimised(subject: &Subject<'_>, points: &[Point]) -> bool {
    points.iter().any(|point| {
        let Code::Instruction(decoded) = &point.code else { return false };
        let Flow::Call(target) = decoded.instruction.flow else { return false };
        subject.image.names_at(target).any(|name| name.starts_with("core::hint::black_box"))
    })
}

/// Makes one point of equal marks that lead to the same point.
///
/// LLVM copies a loop's marks into each way back to its head. Unshared, they would let an outer loop's way back end
/// within the inner loop, and the two loops could not be unrolled one within the other.
fn share_marks(points: &mut Vec<Point>) {
    loop {
        let mut firsts: FxHashMap<(Mark, Option<usize>), usize> = FxHashMap::default();
        let mut stand_ins: FxHashMap<usize, usize> = FxHashMap::default();
        for (index, point) in points.iter().enumerate() {
            let Code::Mark(mark) = point.code else { continue };
            let first = *firsts.entry((mark, point.next)).or_insert(index);
            stand_ins.extend((first != index).then_some((index, first)));
        }
        if stand_ins.is_empty() {
            return;
        }
        for successor in points.iter_mut().flat_map(|point| point.next.iter_mut().chain(&mut point.jumps)) {
            *successor = stand_ins.get(successor).copied().unwrap_or(*successor);
        }
        Routine::renumber_from(points, 0);
    }
}

impl<'a> Explorer<'a> {
    fn new(subject: &'a Subject<'a>, targets: &'a Targets, likeness: Likeness) -> Self {
        let follower = Follower { timed: subject.image, set: subject.platform.core.set, likeness };
        Self { subject, targets, follower, starts: Vec::new(), numbers: FxHashMap::default() }
    }

    fn number(&mut self, start: Start) -> usize {
        *self.numbers.entry(start).or_insert_with(|| {
            self.starts.push(start);
            self.starts.len() - 1
        })
    }

    fn explore(
        mut self,
        entry: Address,
        twin: Option<Address>,
        mark: impl Fn(Marker, Address) -> Option<Mark>,
    ) -> Option<Vec<Point>> {
        self.number(((entry, 0), twin.map(|twin| self.follower.settle((twin, 0)))));
        let mut points = Vec::new();
        while let Some(&(own @ (address, it), cursor)) = self.starts.get(points.len()) {
            let subject = self.subject;
            let decoded = subject.decode(address, it);
            // Where the twin's other instructions are passed over, its marker comes too soon. It belongs to the call.
            let is_early = self.follower.likeness == Likeness::BranchesAndCalls
                && decoded.as_ref().is_some_and(|own| self.follower.passes_over(subject.image, &own.instruction));
            // So it does where both jump to it. Left before the jump, it would make a second way into its loop.
            let is_early = is_early || decoded.as_ref().is_some_and(|own| self.is_plain_jump(&own.instruction));
            let marker = cursor.filter(|_| !is_early).and_then(|cursor| Some((self.follower.marker(cursor)?, cursor)));
            points.push(match (marker, decoded) {
                _ if subject.is_panic(address) => Point::new(address, Code::Panic),
                _ if subject.stated.contains_key(&address) => Point::new(address, Code::Stated),
                (Some((marker, cursor)), _) => {
                    let next = Some(self.number((own, Some(self.follower.past_marker(cursor)))));
                    Point { next, ..Point::new(address, Code::Mark(mark(marker, cursor.0)?)) }
                }
                (None, None) => Point::new(address, Code::Missing),
                (None, Some(decoded)) => {
                    let point = self.link(&decoded.instruction, cursor)?;
                    Point { code: Code::Instruction(decoded), ..point }
                }
            });
        }
        share_marks(&mut points);
        Some(points)
    }

    fn is_plain_jump(&self, instruction: &Instruction) -> bool {
        let Flow::Jump(target) = instruction.flow else { return false };
        instruction.condition == Condition::Always && self.subject.is_local_jump(instruction.address, target)
    }

    /// A point with the ways on from `instruction`.
    fn link(&mut self, instruction: &Instruction, cursor: Option<Cursor>) -> Option<Point> {
        let (subject, address) = (self.subject, instruction.address);
        let ways = match cursor {
            Some(cursor) => Some(self.follower.step(instruction, cursor)?),
            None => None,
        };
        let twin_target = ways.and_then(|ways| ways.target);
        let mut point = Point { twin: ways.and_then(|ways| ways.at), ..Point::new(address, Code::Missing) };
        // A call that ends its function never returns.
        let returns = subject.image.symbol_at(address).is_none_or(|symbol| symbol.region.contains(instruction.next()));
        let falls_through = match instruction.flow {
            Flow::Next => true,
            Flow::Call(target) => {
                point.callee_twin = twin_target.map(|(address, _)| address);
                !subject.is_panic(target) && returns
            }
            Flow::IndirectCall => returns,
            Flow::Jump(target) => {
                point.jumps.push(self.number(((target, 0), twin_target)));
                false
            }
            Flow::IndirectJump => {
                for &(_, target) in self.targets.range((address, 0)..=(address, Address::MAX)) {
                    let cursor = match point.twin {
                        Some(at) => Some(self.follower.table_target(address, target, at)?),
                        None => None,
                    };
                    point.jumps.push(self.number(((target, 0), cursor)));
                }
                false
            }
            Flow::Unknown => false,
        };
        if falls_through || instruction.condition != Condition::Always {
            point.next = Some(self.number(((instruction.next(), instruction.it), ways.map(|ways| ways.next))));
        }
        Some(point)
    }
}
