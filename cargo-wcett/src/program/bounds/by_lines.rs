//! Marks loops that have no markers: those of `[[loop]]`, and of the first release of
//! `loop_bound!`.
//!
//! All that is known of them is the source position of each instruction. A cycle of the graph is
//! taken for the loop if no instruction on it lies outside the loop's source. A branch on that
//! cycle is counted if its position lies in no other loop within that one, at any level of
//! inlining, so that it runs at most once in an iteration.
//!
//! But LLVM gives an inner loop's exit the position of the test that follows it. So where the
//! stated loop holds another, its accesses and calls are counted instead, which keep their own
//! positions.

use std::path::{Component, Path};

use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;

use super::Routines;
use super::source::{Construct, ConstructKind, StatedLoop};
use crate::hardware::arch::Abi;
use crate::hardware::ir::{Condition, Flow, Op};
use crate::program::flow::{Mark, Point, PointKind, Routine, Step, TestKey, predecessors};
use crate::program::image::{Frame, LoopBound};

/// Functions of `core` that have no loop, and that a loop's test is often inlined from. Their
/// source may be missing.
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
    let mut actual = file
        .components()
        .rev()
        .map(|component| component.as_os_str().to_string_lossy());
    let is_versioned = |rest: &str| {
        rest.strip_prefix('-')
            .is_some_and(|version| version.starts_with(|first: char| first.is_ascii_digit()))
    };
    let parts = written.components().rev();
    parts
        .take_while(|component| !matches!(component, Component::ParentDir | Component::CurDir))
        .all(|component| {
            let wanted = component.as_os_str().to_string_lossy();
            let rest = actual
                .next()
                .and_then(|name| name.strip_prefix(&*wanted).map(str::to_owned));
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
    predecessors: &'r [Vec<usize>],
}

fn bounds<'r>(routines: &'r Routines<'_>) -> impl Iterator<Item = (usize, &'r LoopBound)> {
    routines
        .subject
        .loop_bounds
        .iter()
        .enumerate()
        .filter(|(_, bound)| bound.record.is_none())
}

/// For a routine whose lines are known only roughly: whether any of them is near a stated loop.
pub fn may_hold_bound(routines: &Routines<'_>, routine: &Routine) -> bool {
    bounds(routines).any(|(number, bound)| {
        let in_loops = routine
            .points
            .iter()
            .filter(|point| point.in_loop.is_some());
        let frames: Vec<Vec<Frame>> = in_loops
            .map(|point| routines.dwarf().frames(point.address))
            .collect();
        let matcher = Matcher {
            routines,
            number,
            bound,
            frames: &frames,
            predecessors: &[],
        };
        (0..frames.len()).any(|point| matches!(matcher.standing(point), Standing::Inside(_)))
    })
}

/// `None` if a stated loop is among the points, but its iterations cannot be counted.
pub fn insert_marks(routines: &Routines<'_>, points: &mut Vec<Point>) -> Option<()> {
    if bounds(routines).next().is_none() || cycles(points, |_| true).is_empty() {
        return Some(());
    }
    let of_point = |point: &Point| {
        let twin = point.twin.filter(|_| !has_borrowed_position(point));
        twin.map_or_else(Vec::new, |twin| routines.dwarf().described_frames(twin))
    };
    let frames: Vec<Vec<Frame>> = points.iter().map(of_point).collect();
    let predecessors = predecessors(points);
    let mut marks = Vec::new();
    for (number, bound) in bounds(routines) {
        marks.extend(
            Matcher {
                routines,
                number,
                bound,
                frames: &frames,
                predecessors: &predecessors,
            }
            .marks(points)?,
        );
    }
    // Tests come first, so that an entry goes before the test's own mark.
    marks.sort_by_key(|(mark, _)| mark.step == Step::Enter);
    let mut front: Vec<usize> = (0..points.len()).collect();
    for (
        mark,
        Placed {
            before,
            unless_from,
            ..
        },
    ) in marks
    {
        let old = front[before];
        let new = points.len();
        let is_redirected = |from: usize| !unless_from.contains(&from);
        for (_, point) in points
            .iter_mut()
            .enumerate()
            .filter(|&(from, _)| is_redirected(from))
        {
            point
                .next
                .iter_mut()
                .chain(&mut point.jumps)
                .filter(|to| **to == old)
                .for_each(|to| *to = new);
        }
        points.push(Point {
            next: Some(old),
            ..Point::new(points[before].address, PointKind::Mark(mark))
        });
        if mark.step != Step::Enter {
            front[before] = new;
        }
    }
    Routine::renumber_from(points, front[0]);
    Some(())
}

/// A step that goes before a point, on every way into it but those from some others.
struct Placed {
    step: Step,
    before: usize,
    unless_from: Vec<usize>,
}

impl Placed {
    fn new(step: Step, before: usize) -> Self {
        Self {
            step,
            before,
            unless_from: Vec::new(),
        }
    }
}

/// The sets of points that lie on cycles together, among those that are kept.
fn cycles(points: &[Point], is_kept: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let arcs = points
        .iter()
        .enumerate()
        .flat_map(|(from, point)| point.successors().map(move |to| (from, to)));
    let graph: DiGraphMap<usize, ()> = arcs
        .filter(|&(from, to)| is_kept(from) && is_kept(to))
        .collect();
    let is_cycle = |set: &Vec<usize>| set.len() > 1 || graph.contains_edge(set[0], set[0]);
    kosaraju_scc(&graph).into_iter().filter(is_cycle).collect()
}

fn is_branch(point: &Point) -> bool {
    matches!(&point.kind, PointKind::Instruction(instruction)
        if instruction.condition != Condition::Always && instruction.flow != Flow::Next)
}

/// A conditional return has the position of its function's end, though it is the test of a loop. So
/// has its prefix.
fn has_borrowed_position(point: &Point) -> bool {
    let PointKind::Instruction(instruction) = &point.kind else {
        return false;
    };
    instruction.only_sets_mode() || is_branch(point) && instruction.flow == Flow::IndirectJump
}

fn key_of(positions: impl std::hash::Hash) -> u64 {
    std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, positions)
}

/// A call, or an access that the source asks for. Spills and literal loads take the position of
/// their neighbours.
fn has_effect(point: &Point, abi: &Abi) -> bool {
    let PointKind::Instruction(instruction) = &point.kind else {
        return false;
    };
    let sources = instruction.address_sources();
    let is_access = sources != 0 && sources & abi.stack_pointer.mask() == 0;
    is_access || matches!(instruction.flow, Flow::Call(_) | Flow::IndirectCall)
}

fn is_load(point: &Point, abi: &Abi) -> bool {
    let PointKind::Instruction(instruction) = &point.kind else {
        return false;
    };
    has_effect(point, abi)
        && instruction
            .ops
            .iter()
            .any(|op| matches!(op, Op::Load { .. }))
}

impl Matcher<'_, '_> {
    /// The stated loop, if `frame` is in its file.
    fn stated(&self, frame: &Frame) -> Option<StatedLoop> {
        is_same_file(&frame.file, &self.bound.file).then_some(())?;
        let source = self.routines.sources.get(&frame.file)?;
        let line = self.bound.first_line;
        if self.bound.is_setting {
            source.at_line(line)
        } else {
            source.bounded_at(line)
        }
    }

    fn construct(&self, frame: &Frame) -> Option<Construct> {
        self.stated(frame).map(|stated| stated.construct)
    }

    /// Whether a point lies in what may be the stated loop, or may be another.
    fn is_in_doubt(&self, point: usize) -> bool {
        let Standing::Inside(index) = self.standing(point) else {
            return false;
        };
        let shares_line = |(_, other): (usize, &LoopBound)| {
            (&other.file, other.first_line) == (&self.bound.file, self.bound.first_line)
                && other.repeats != self.bound.repeats
        };
        let is_certain = self
            .stated(&self.frames[point][index])
            .is_some_and(|stated| stated.is_certain);
        let may_recurse = |frame: &Frame| {
            self.routines
                .sources
                .get(&frame.file)
                .is_some_and(|source| source.may_recurse((frame.line, frame.column)))
        };
        // LLVM turns a recursion into a loop, which then has no source of its own.
        let may_be_recursion = self.frames[point].iter().any(may_recurse);
        !is_certain
            || may_be_recursion
            || self.is_nested_in_itself(point)
            || bounds(self.routines).any(shares_line)
    }

    fn is_inside(&self, frame: &Frame) -> bool {
        self.construct(frame)
            .is_some_and(|own| own.span.contains(&(frame.line, frame.column)))
    }

    /// Whether the stated loop is inlined into itself at a point. A closure in its body only adds a
    /// frame.
    fn is_nested_in_itself(&self, point: usize) -> bool {
        let functions: Vec<&String> = self.frames[point]
            .iter()
            .filter(|frame| self.is_inside(frame))
            .map(|frame| &frame.function)
            .collect();
        // Names can hold generic arguments, which differ from one level to the next.
        let plain_functions = functions.iter().filter(|name| !name.ends_with('}')).count();
        plain_functions > 1
            || (1..functions.len()).any(|index| functions[..index].contains(&functions[index]))
    }

    fn standing(&self, point: usize) -> Standing {
        let frames = &self.frames[point];
        match frames.iter().rposition(|frame| self.is_inside(frame)) {
            Some(index) => Standing::Inside(index),
            None if frames.is_empty() || frames.iter().any(|frame| frame.line == 0) => {
                Standing::Unknown
            }
            None => Standing::Outside,
        }
    }

    /// The calls around the stated loop, at a point inside it.
    fn context(&self, point: usize) -> Option<&[Frame]> {
        if let Standing::Inside(index) = self.standing(point) {
            Some(&self.frames[point][index + 1..])
        } else {
            None
        }
    }

    /// The loops and macros around a frame's position, outermost first. `None` if they are not
    /// known.
    fn around(&self, frame: &Frame) -> Option<Vec<Construct>> {
        if WITHOUT_LOOPS
            .iter()
            .any(|name| frame.function.contains(name))
        {
            return Some(Vec::new());
        }
        let source = self
            .routines
            .sources
            .get(&frame.file)
            .filter(|_| frame.line != 0)?;
        Some(source.around((frame.line, frame.column)).cloned().collect())
    }

    /// Whether the point runs at most once in an iteration of the stated loop.
    fn is_own(&self, point: usize) -> bool {
        let Standing::Inside(index) = self.standing(point) else {
            return false;
        };
        let inner = &self.frames[point][..index];
        let frame = &self.frames[point][index];
        let innermost = self
            .routines
            .sources
            .get(&frame.file)
            .and_then(|source| source.around((frame.line, frame.column)).last().cloned());
        innermost == self.construct(frame)
            && inner
                .iter()
                .all(|frame| self.around(frame).is_some_and(|outer| outer.is_empty()))
    }

    /// The point that gives a branch its position. One that the compiler merged has none, but its
    /// comparison has.
    fn located(&self, points: &[Point], branch: usize) -> usize {
        let is_merged = |point: usize| {
            self.frames[point]
                .first()
                .is_none_or(|frame| frame.line == 0)
        };
        let before = |point: usize| self.only_predecessor(point);
        let comparison = before(branch).and_then(|near| {
            if has_borrowed_position(&points[near]) {
                before(near)
            } else {
                Some(near)
            }
        });
        comparison.filter(|_| is_merged(branch)).unwrap_or(branch)
    }

    /// The points of a cycle that run at most once in an iteration.
    fn tests(&self, points: &[Point], cycle: &[usize]) -> Vec<usize> {
        let may_be_in_inner_loop = |&point: &usize| match self.standing(point) {
            Standing::Inside(_) if self.frames[point][0].line != 0 => !self.is_own(point),
            _ => has_effect(&points[point], self.routines.subject.abi()),
        };
        let holds_loop = cycle.iter().any(may_be_in_inner_loop);
        let is_test = |&point: &usize| match holds_loop {
            true => has_effect(&points[point], self.routines.subject.abi()) && self.is_own(point),
            false => is_branch(&points[point]) && self.is_own(self.located(points, point)),
        };
        cycle.iter().copied().filter(is_test).collect()
    }

    /// Whether a loop around the stated one may go round without a trace, so that its trips look
    /// like the inner one's.
    ///
    /// LLVM threads jumps and folds tests together, which can do that to any `loop` or `while`,
    /// even if another way round it is plain to see. A `for` whose iterator can end must step it on
    /// every way round.
    fn may_hide_outer_loop(&self, points: &[Point], cycle: &[usize], inside: usize) -> bool {
        let Standing::Inside(index) = self.standing(inside) else {
            return true;
        };
        let frames = &self.frames[inside];
        let stated = self.construct(&frames[index]);
        let branch_position =
            |&point: &usize| is_branch(&points[point]).then(|| self.located(points, point));
        let is_nameless = |point: usize| self.standing(point) == Standing::Unknown;
        let may_hold_outer_test = cycle.iter().filter_map(branch_position).any(is_nameless);
        let elsewhere = (0..points.len()).filter(|point| !cycle.contains(point));
        let other_tests: Vec<usize> = elsewhere
            .filter_map(|point| branch_position(&point))
            .collect();
        let leaves_trace = |level: usize, outer: &Construct| {
            let ConstructKind::For { body, is_counted } = outer.kind else {
                return false;
            };
            let is_in_head = |frame: &Frame| {
                frame.file == frames[level].file
                    && (*outer.span.start()..body).contains(&(frame.line, frame.column))
            };
            let tests_head = |&test: &usize| {
                let within = self.frames[test].strip_suffix(&frames[level + 1..]);
                within.and_then(<[Frame]>::last).is_some_and(is_in_head)
            };
            !may_hold_outer_test && (is_counted || other_tests.iter().any(tests_head))
        };
        let all_leave_traces = |level: usize| {
            let Some(around) = self.around(&frames[level]) else {
                return false;
            };
            let mut outer = around
                .iter()
                .take_while(|&other| level > index || Some(other) != stated.as_ref());
            outer.all(|outer| leaves_trace(level, outer))
        };
        !(index..frames.len()).all(all_leave_traces)
    }

    fn marks(&self, points: &[Point]) -> Option<Vec<(Mark, Placed)>> {
        let on_cycles: Vec<usize> = cycles(points, |_| true).concat();
        if on_cycles.iter().any(|&point| self.is_in_doubt(point)) {
            return None;
        }
        let mut contexts: Vec<&[Frame]> = on_cycles
            .iter()
            .filter_map(|&point| self.context(point))
            .collect();
        contexts.sort_unstable();
        contexts.dedup();
        let mut insertions = Vec::new();
        for context in contexts {
            let depth = Some(context.len() as u32);
            let steps = self.steps_of_copy(points, &on_cycles, context)?;
            let mark = |step: Step| Mark {
                bound: self.number,
                depth,
                step,
            };
            insertions.extend(steps.into_iter().map(|placed| (mark(placed.step), placed)));
        }
        Some(insertions)
    }

    /// The steps of the copy of the stated loop that is inlined in `context`. `None` if it cannot
    /// be counted.
    fn steps_of_copy(
        &self,
        points: &[Point],
        on_cycles: &[usize],
        context: &[Frame],
    ) -> Option<Vec<Placed>> {
        let is_in_it = |point: usize| self.context(point) == Some(context);
        let own_cycles = cycles(points, |point| {
            is_in_it(point) || self.standing(point) == Standing::Unknown
        });
        if own_cycles.is_empty() {
            // It is unrolled, and needs no bound, or a stray position lies on its cycle.
            let reads = on_cycles.iter().filter(|&&point| {
                is_in_it(point) && is_load(&points[point], self.routines.subject.abi())
            });
            return Some(reads.map(|&read| self.guess_at_read(read)).collect());
        }
        let mut steps = Vec::new();
        let mut is_counted = false;
        for cycle in &own_cycles {
            let tests = self.tests(points, cycle);
            if let Some(&first) = tests.first() {
                if self.may_hide_outer_loop(points, cycle, self.located(points, first)) {
                    return None;
                }
                is_counted = true;
            } else if self.is_other_stated_loop(cycle)
                || !cycle.iter().any(|&point| is_in_it(point))
            {
                continue;
            }
            steps.extend(self.steps_of_cycle(points, cycle, &tests));
        }
        let has_cycle = own_cycles.iter().flatten().any(|&point| is_in_it(point));
        let needs_count = has_cycle && !own_cycles.iter().all(|cycle| self.is_inner_loop(cycle));
        (is_counted || !needs_count).then_some(steps)
    }

    fn steps_of_cycle(&self, points: &[Point], cycle: &[usize], tests: &[usize]) -> Vec<Placed> {
        let mut steps = Vec::new();
        if tests.is_empty() {
            // It may be a loop within the stated one, or that one with only such a loop's positions
            // left.
            let branches = cycle.iter().filter(|&&point| is_branch(&points[point]));
            steps
                .extend(branches.map(|&branch| {
                    Placed::new(Step::Guess(points[branch].address.into()), branch)
                }));
        }
        for &test in tests {
            steps.push(Placed::new(
                Step::Test {
                    address: points[test].address,
                    place: self.place(points, test),
                },
                test,
            ));
        }
        // Some copies of a test have no branch of their own, but each has its read.
        let reads = cycle.iter().filter(|&&point| {
            is_load(&points[point], self.routines.subject.abi()) && self.is_own(point)
        });
        steps.extend(reads.map(|&read| self.guess_at_read(read)));
        let entries = cycle.iter().filter(|&&point| {
            self.predecessors[point]
                .iter()
                .any(|from| !cycle.contains(from))
        });
        steps.extend(entries.map(|&before| Placed {
            step: Step::Enter,
            before,
            unless_from: cycle.to_vec(),
        }));
        steps
    }

    fn guess_at_read(&self, read: usize) -> Placed {
        Placed::new(Step::Guess(key_of(&self.frames[read])), read)
    }

    /// The point that leads to `point`, if there is just one.
    fn only_predecessor(&self, point: usize) -> Option<usize> {
        if let [only] = self.predecessors[point][..] {
            Some(only)
        } else {
            None
        }
    }

    /// Whether a cycle lies in a loop within this one that has a stated bound of its own.
    fn is_other_stated_loop(&self, cycle: &[usize]) -> bool {
        bounds(self.routines)
            .filter(|&(number, _)| number != self.number)
            .any(|(number, bound)| {
                let other = Matcher {
                    number,
                    bound,
                    ..*self
                };
                cycle.iter().any(|&point| other.is_own(point))
            })
    }

    /// Whether a cycle is known to be some loop within the stated one.
    fn is_inner_loop(&self, cycle: &[usize]) -> bool {
        cycle.iter().all(|&point| !self.is_own(point))
    }

    /// What the copies of a branch share: the positions of the accesses and calls that lead
    /// straight to it.
    ///
    /// Its own position is no sure sign, since LLVM gives one to all parts of a condition.
    fn place(&self, points: &[Point], test: usize) -> TestKey {
        let earlier = |&point: &usize| {
            self.only_predecessor(point)
                .filter(|&before| !is_branch(&points[before]))
        };
        let lead = std::iter::successors(Some(test), earlier).take(points.len());
        let effects: Vec<usize> = lead
            .filter(|&point| has_effect(&points[point], self.routines.subject.abi()))
            .collect();
        // All that a macro expands to has one position, and so may accesses that were merged.
        let is_vague = |frame: &Frame| {
            frame.column == 0 || self.construct(frame).is_some_and(|own| own.is_macro())
        };
        let is_telling =
            |&point: &usize| self.is_own(point) && !self.frames[point].iter().any(is_vague);
        let is_sure =
            is_branch(&points[test]) && !effects.is_empty() && effects.iter().all(is_telling);
        let telling = if is_sure {
            effects
        } else {
            vec![self.located(points, test)]
        };
        let positions: Vec<&Vec<Frame>> =
            telling.iter().map(|&point| &self.frames[point]).collect();
        TestKey {
            key: key_of(positions),
            is_sure,
        }
    }
}
