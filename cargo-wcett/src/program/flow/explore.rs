//! Finds every point that a routine can reach without a call, alone or in step with its twin.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::follow::{Cursor, Follower, Sameness};
use super::graph::{Ending, ImageGraph};
use super::laps::Mark;
use super::routine::{Point, PointKind, Routine};
use crate::hardware::ir::{Address, Condition, Flow, Instruction};
use crate::program::image::Marker;

/// Where a point is in the timed code, and in the twin's if that is being followed.
type Start = (Cursor, Option<Cursor>);

/// Gives the mark of the marker at an address of the twin. `None` if its bound is not known.
pub type MarkOf<'a> = &'a dyn Fn(Marker, Address) -> Option<Mark>;

struct Explorer<'a> {
    graph: &'a ImageGraph<'a>,
    follower: Follower<'a>,
    starts: Vec<Start>,
    numbers: FxHashMap<Start, usize>,
}

impl ImageGraph<'_> {
    /// A routine's machine code alone, without marks.
    pub fn routine(&self, entry: Address) -> Routine {
        let points = Explorer::new(self, Sameness::Instructions).explore(entry, None, &|_, _| None);
        Routine::new(points.expect("only a twin can fail to match"))
    }

    /// The routines at `roots`, and all that they call directly. Those that only panic are left
    /// out.
    pub fn routines_from(
        &self,
        roots: impl IntoIterator<Item = Address>,
    ) -> BTreeMap<Address, Routine> {
        let mut routines: BTreeMap<Address, Routine> = BTreeMap::new();
        let mut waiting: Vec<Address> = roots.into_iter().collect();
        while let Some(entry) = waiting.pop() {
            if !routines.contains_key(&entry) && !self.is_panic(entry) {
                let routine = self.routine(entry);
                waiting.extend(routine.callees());
                routines.insert(entry, routine);
            }
        }
        routines
    }

    /// A routine's points, with one for each marker of its `twin`, in the order found. `None` if
    /// the two have different code.
    pub fn beside_twin(
        &self,
        entry: Address,
        twin: Address,
        mark_of: MarkOf<'_>,
    ) -> Option<Vec<Point>> {
        let explore = |comparison: Sameness| {
            Explorer::new(self, comparison).explore(entry, Some(twin), mark_of)
        };
        match explore(Sameness::Instructions) {
            None if self.is_unoptimised(entry) => explore(Sameness::BranchesAndCalls),
            points => points,
        }
    }

    /// A mark is a call of `black_box`, which any optimisation inlines.
    fn is_unoptimised(&self, entry: Address) -> bool {
        let is_black_box = |name: &str| name.starts_with("core::hint::black_box");
        self.routine(entry)
            .callees()
            .any(|callee| self.image.names_at(callee).any(is_black_box))
    }
}

/// Makes one point of equal marks that lead to the same point.
///
/// LLVM copies a loop's marks into each way back to its head. Unshared, they would let an outer
/// loop's way back end within the inner loop, and the two loops could not be unrolled one within
/// the other.
fn share_marks(points: &mut Vec<Point>) {
    loop {
        let mut firsts: FxHashMap<(Mark, Option<usize>), usize> = FxHashMap::default();
        let mut stand_ins: FxHashMap<usize, usize> = FxHashMap::default();
        for (index, point) in points.iter().enumerate() {
            let PointKind::Mark(mark) = point.kind else {
                continue;
            };
            let first = *firsts.entry((mark, point.next)).or_insert(index);
            stand_ins.extend((first != index).then_some((index, first)));
        }
        if stand_ins.is_empty() {
            return;
        }
        for successor in points
            .iter_mut()
            .flat_map(|point| point.next.iter_mut().chain(&mut point.jumps))
        {
            *successor = stand_ins.get(successor).copied().unwrap_or(*successor);
        }
        Routine::renumber_from(points, 0);
    }
}

impl<'a> Explorer<'a> {
    fn new(graph: &'a ImageGraph<'a>, comparison: Sameness) -> Self {
        let follower = Follower {
            timed: graph.image,
            comparison,
        };
        Self {
            graph,
            follower,
            starts: Vec::new(),
            numbers: FxHashMap::default(),
        }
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
        mark_of: MarkOf<'_>,
    ) -> Option<Vec<Point>> {
        self.number(((entry, 0), twin.map(|twin| self.follower.settle((twin, 0)))));
        let mut points = Vec::new();
        while let Some(&start) = self.starts.get(points.len()) {
            points.push(self.point_at(start, mark_of)?);
        }
        share_marks(&mut points);
        Some(points)
    }

    fn point_at(&mut self, (own, cursor): Start, mark_of: MarkOf<'_>) -> Option<Point> {
        let (address, mode) = own;
        match self.graph.ending(address) {
            Some(Ending::Panic) => return Some(Point::new(address, PointKind::Panic)),
            Some(Ending::Stated) => return Some(Point::new(address, PointKind::Stated)),
            None => {}
        }
        let instruction = self.graph.image.decode(address, mode);
        let is_early = instruction
            .as_ref()
            .is_some_and(|own| self.comes_before_marker(own));
        if let Some(cursor) = cursor.filter(|_| !is_early)
            && let Some(marker) = self.follower.marker(cursor)
        {
            let next = Some(self.number((own, Some(self.follower.past_marker(cursor)))));
            return Some(Point {
                next,
                ..Point::new(address, PointKind::Mark(mark_of(marker, cursor.0)?))
            });
        }
        let Some(instruction) = instruction else {
            return Some(Point::new(address, PointKind::Missing));
        };
        let point = self.link(&instruction, cursor)?;
        Some(Point {
            kind: PointKind::Instruction(instruction),
            ..point
        })
    }

    /// Whether the twin, by passing over its own like of `instruction`, comes to a marker too soon.
    fn comes_before_marker(&self, instruction: &Instruction) -> bool {
        let image = self.graph.image;
        // In unoptimised code a marker belongs to its call.
        let is_before_call = self.follower.comparison == Sameness::BranchesAndCalls
            && self.follower.passes_over(image, instruction);
        // Left before a jump, it would make a second way into its loop.
        let is_local_jump = match instruction.flow {
            Flow::Jump(to) => image.is_local_jump(instruction.address, to),
            _ => false,
        };
        is_before_call || is_local_jump && instruction.condition == Condition::Always
    }

    /// A point with the ways on from `instruction`.
    fn link(&mut self, instruction: &Instruction, cursor: Option<Cursor>) -> Option<Point> {
        let graph = self.graph;
        let address = instruction.address;
        let ways = match cursor {
            Some(cursor) => Some(self.follower.step(instruction, cursor)?),
            None => None,
        };
        let twin_target = ways.and_then(|ways| ways.target);
        let mut point = Point {
            twin: ways.and_then(|ways| ways.at),
            ..Point::new(address, PointKind::Missing)
        };
        // A call that ends its function never returns.
        let returns = graph
            .image
            .symbol_at(address)
            .is_none_or(|symbol| symbol.region.contains(instruction.next()));
        let falls_through = match instruction.flow {
            Flow::Next => true,
            Flow::Call(target) => {
                point.callee_twin = twin_target.map(|(address, _)| address);
                !graph.is_panic(target) && returns
            }
            Flow::IndirectCall => returns,
            Flow::Jump(target) => {
                point.jumps.push(self.number(((target, 0), twin_target)));
                false
            }
            Flow::IndirectJump => {
                for &(_, target) in graph.targets.range((address, 0)..=(address, Address::MAX)) {
                    let cursor = match point.twin {
                        Some(at) => Some(self.follower.table_target(address, target, at)?),
                        None => None,
                    };
                    point.jumps.push(self.number(((target, 0), cursor)));
                }
                false
            }
            Flow::Unknown => graph.passes_untimed && returns,
        };
        if falls_through || instruction.condition != Condition::Always {
            point.next = Some(self.number((
                (instruction.next(), instruction.mode),
                ways.map(|ways| ways.next),
            )));
        }
        Some(point)
    }
}
