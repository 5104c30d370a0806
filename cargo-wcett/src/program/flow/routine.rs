//! The control-flow graph of one routine's machine code, in an order where only a loop's back edges
//! go backwards.

use std::collections::BTreeSet;

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxHashMap;

use super::laps::{Mark, Step};
use crate::hardware::ir::{Address, Flow, Instruction};

/// Known pairs of an indirect jump and a target within the same function.
pub type Targets = BTreeSet<(Address, Address)>;

pub enum PointKind {
    Instruction(Instruction),
    /// The start of a routine that only panics.
    Panic,
    /// The start of a routine with a stated cost.
    Stated,
    /// A step of a loop with a stated bound. It takes no time, and has the address of what follows
    /// it.
    Mark(Mark),
    Missing,
}

pub struct Point {
    pub address: Address,
    pub kind: PointKind,
    /// The position of the next instruction, if control can fall into it.
    pub next: Option<usize>,
    /// The positions that it can jump to.
    pub jumps: Vec<usize>,
    /// Whether more than one way leads here.
    pub is_join: bool,
    /// The innermost loop that holds it.
    pub in_loop: Option<usize>,
    /// Whether a loop with a stated bound can go round again after it.
    pub is_in_wait: bool,
    /// Where the twin has the same instruction, and the routine that it calls there.
    pub twin: Option<Address>,
    pub callee_twin: Option<Address>,
}

impl Point {
    pub fn new(address: Address, kind: PointKind) -> Self {
        let (next, in_loop, twin, callee_twin) = Default::default();
        Self {
            address,
            kind,
            next,
            jumps: Vec::new(),
            is_join: false,
            in_loop,
            is_in_wait: false,
            twin,
            callee_twin,
        }
    }

    pub fn instruction(&self) -> Option<&Instruction> {
        if let PointKind::Instruction(instruction) = &self.kind {
            Some(instruction)
        } else {
            None
        }
    }

    pub fn mark(&self) -> Option<Mark> {
        if let PointKind::Mark(mark) = self.kind {
            Some(mark)
        } else {
            None
        }
    }

    pub fn successors(&self) -> impl Iterator<Item = usize> {
        self.next.into_iter().chain(self.jumps.iter().copied())
    }
}

pub struct Loop {
    /// Its points, the head first.
    pub positions: std::ops::Range<usize>,
    pub parent: Option<usize>,
}

/// A straight run of points.
pub struct Block {
    pub positions: Vec<usize>,
    /// The first position of each block that can follow.
    pub successors: Vec<usize>,
}

/// Everything reachable from an entry without a call, so tail calls are part of it. The entry is at
/// position 0.
pub struct Routine {
    pub points: Vec<Point>,
    /// Outer loops come before those inside them.
    pub loops: Vec<Loop>,
    /// It has a loop with a stated bound, and which of its code that is cannot be told.
    pub is_unmatched: bool,
}

/// For each point, those that lead to it, each once.
pub fn predecessors(points: &[Point]) -> Vec<Vec<usize>> {
    let mut before = vec![Vec::new(); points.len()];
    for (from, point) in points.iter().enumerate() {
        point.successors().for_each(|to| before[to].push(from));
    }
    before.iter_mut().for_each(Vec::dedup);
    before
}

/// Goes back from each iteration's mark as far as its loop's entry.
fn find_waits(points: &mut [Point]) {
    let marks: Vec<Option<Mark>> = points.iter().map(Point::mark).collect();
    let bounds: BTreeSet<usize> = marks.iter().flatten().map(|mark| mark.bound).collect();
    if bounds.is_empty() {
        return;
    }
    let before = predecessors(points);
    for bound in bounds {
        let step_at = |point: usize| {
            marks[point]
                .filter(|mark| mark.bound == bound)
                .map(|mark| mark.step)
        };
        let is_lap = |&point: &usize| matches!(step_at(point), Some(Step::Lap | Step::Test { .. }));
        let mut waiting: Vec<usize> = (0..points.len()).filter(is_lap).collect();
        let mut seen = BTreeSet::new();
        while let Some(point) = waiting.pop() {
            if step_at(point) != Some(Step::Enter) && seen.insert(point) {
                points[point].is_in_wait = true;
                waiting.extend(&before[point]);
            }
        }
    }
}

impl Routine {
    /// Puts points in the order in which they are found from `entry`.
    pub fn renumber_from(points: &mut Vec<Point>, entry: usize) {
        let mut order = vec![entry];
        let mut numbers = vec![None; points.len()];
        numbers[entry] = Some(0);
        let mut visited = 0;
        while let Some(&point) = order.get(visited) {
            for successor in points[point].successors() {
                numbers[successor].get_or_insert_with(|| {
                    order.push(successor);
                    order.len() - 1
                });
            }
            visited += 1;
        }
        let mut old: Vec<Option<Point>> = points.drain(..).map(Some).collect();
        points.extend(order.into_iter().filter_map(|index| old[index].take()));
        for successor in points
            .iter_mut()
            .flat_map(|point| point.next.iter_mut().chain(&mut point.jumps))
        {
            *successor = numbers[*successor].expect("a successor has been found");
        }
    }

    /// Each of `points` must come after one that leads to it.
    pub fn new(mut points: Vec<Point>) -> Self {
        find_waits(&mut points);
        let mut order = Vec::new();
        let mut loops = Vec::new();
        let mut in_loop = vec![None; points.len()];
        arrange(
            &points,
            &(0..points.len()).collect::<Vec<_>>(),
            None,
            &mut order,
            &mut loops,
            &mut in_loop,
        );
        let mut position = vec![0; points.len()];
        let mut arrivals = vec![0; points.len()];
        order
            .iter()
            .enumerate()
            .for_each(|(place, &point)| position[point] = place);
        points
            .iter()
            .flat_map(Point::successors)
            .chain([0])
            .for_each(|successor| arrivals[successor] += 1);
        let mut points: Vec<(usize, Point)> = points.into_iter().enumerate().collect();
        points.sort_by_key(|(index, _)| position[*index]);
        let renumbered = |(index, point): (usize, Point)| Point {
            next: point.next.map(|next| position[next]),
            jumps: point.jumps.iter().map(|&jump| position[jump]).collect(),
            is_join: arrivals[index] > 1,
            in_loop: in_loop[index],
            ..point
        };
        Self {
            points: points.into_iter().map(renumbered).collect(),
            loops,
            is_unmatched: false,
        }
    }

    pub fn blocks(&self) -> Vec<Block> {
        let only_successor = |&position: &usize| {
            let point = &self.points[position];
            let mut successors = self.points[position].successors();
            successors.next().filter(|&next| {
                successors.next().is_none() && !self.points[next].is_join && point.jumps.is_empty()
            })
        };
        let inner: BTreeSet<usize> = (0..self.points.len())
            .filter_map(|position| only_successor(&position))
            .collect();
        let block = |first: usize| {
            let positions: Vec<usize> =
                std::iter::successors(Some(first), only_successor).collect();
            Block {
                successors: self.points[positions[positions.len() - 1]]
                    .successors()
                    .collect(),
                positions,
            }
        };
        (0..self.points.len())
            .filter(|position| !inner.contains(position))
            .map(block)
            .collect()
    }

    /// The positions of the branches that can leave a loop.
    pub fn tests(&self, index: usize) -> impl Iterator<Item = usize> {
        let positions = &self.loops[index].positions;
        positions.clone().filter(move |&position| {
            let point = &self.points[position];
            let is_computed = point
                .instruction()
                .is_some_and(|instruction| instruction.flow == Flow::IndirectJump);
            let returns = is_computed && point.jumps.is_empty();
            let leaves = point
                .successors()
                .any(|successor| !positions.contains(&successor));
            point.in_loop == Some(index) && (returns || leaves)
        })
    }

    /// The marks within a loop.
    pub fn marks(&self, index: usize) -> impl Iterator<Item = Mark> {
        self.points[self.loops[index].positions.clone()]
            .iter()
            .filter_map(Point::mark)
    }

    /// The address by which to name a loop: of its last test, or of its head.
    pub fn test_of(&self, index: usize) -> Address {
        self.points[self
            .tests(index)
            .last()
            .unwrap_or(self.loops[index].positions.start)]
        .address
    }

    /// The routines that it calls directly.
    pub fn callees(&self) -> impl Iterator<Item = Address> {
        self.points
            .iter()
            .filter_map(|point| match point.instruction()?.flow {
                Flow::Call(target) => Some(target),
                _ => None,
            })
    }
}

/// Bourdoncle's weak topological order: each cycle is a loop, whose body is ordered in turn without
/// its head.
fn arrange(
    points: &[Point],
    members: &[usize],
    parent: Option<usize>,
    order: &mut Vec<usize>,
    loops: &mut Vec<Loop>,
    in_loop: &mut [Option<usize>],
) {
    let mut graph = DiGraph::<(), ()>::new();
    let nodes: FxHashMap<usize, NodeIndex> = members
        .iter()
        .map(|&member| (member, graph.add_node(())))
        .collect();
    for member in members {
        in_loop[*member] = parent;
        for successor in points[*member]
            .successors()
            .filter_map(|successor| nodes.get(&successor))
        {
            graph.add_edge(nodes[member], *successor, ());
        }
    }
    for component in kosaraju_scc(&graph).into_iter().rev() {
        let mut inside: Vec<usize> = component.iter().map(|node| members[node.index()]).collect();
        inside.sort_unstable();
        let head = inside[0];
        let start = order.len();
        order.push(head);
        if inside.len() > 1 || points[head].successors().any(|successor| successor == head) {
            loops.push(Loop {
                positions: start..start + inside.len(),
                parent,
            });
            in_loop[head] = Some(loops.len() - 1);
            arrange(points, &inside[1..], in_loop[head], order, loops, in_loop);
        }
    }
}
