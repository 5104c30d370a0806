//! Tells whether one run keeps to the loop bounds that users state. A run that does not is none of the program's.

use std::rc::Rc;

use super::laps::Laps;
use super::routine::{Code, Routine};
use super::{Callee, Routines};
use crate::isa::{Address, Flow};
use crate::platform::Cost;
use crate::sim::{Input, Observer, Simulator};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    Throughout,
    /// Until it has cost this much. Then it breaks a bound, or comes to code whose bounds cannot be told.
    Until(Cost),
}

struct Frame {
    routine: Rc<Routine>,
    /// Of the instruction that last ran in it.
    position: usize,
    /// Where its caller goes on.
    back: Option<Address>,
}

struct Tracker<'r, 'a> {
    routines: &'r mut Routines<'a>,
    frames: Vec<Frame>,
    /// How the last instruction went on.
    flow: Option<Flow>,
    laps: Laps<u64>,
    reads: usize,
    cost: Cost,
    keeping: Keeping,
    /// A jump table led to a place that the graphs lack.
    has_new_target: bool,
}

/// Follows the run on `input` for at most `cap`. `simulator` must be a stepping one.
pub fn keeps_bounds(routines: &mut Routines<'_>, simulator: &mut Simulator<'_>, input: &Input, cap: Cost) -> Keeping {
    loop {
        let mut tracker = Tracker {
            routines,
            frames: Vec::new(),
            flow: None,
            laps: Laps::default(),
            reads: 0,
            cost: 0,
            keeping: Keeping::Throughout,
            has_new_target: false,
        };
        simulator.observe(input, cap, &mut tracker);
        if !tracker.has_new_target {
            return tracker.keeping;
        }
        routines.start_afresh();
    }
}

impl Tracker<'_, '_> {
    fn enter(&mut self, callee: Callee, back: Option<Address>) -> Option<usize> {
        let routine = Some(self.routines.get(callee)).filter(|routine| !routine.is_unmatched)?;
        self.frames.push(Frame { routine, position: 0, back });
        Some(0)
    }

    /// The position that the last instruction led to, in what is then the innermost frame.
    fn follow(&mut self, address: Address) -> Option<usize> {
        let (Some(flow), Some(frame)) = (self.flow, self.frames.last()) else {
            return self.enter(self.routines.marked_function(), None);
        };
        let (routine, back) = (frame.routine.clone(), frame.back);
        let point = &routine.points[frame.position];
        let at = |position: usize| routine.points[position].address;
        match flow {
            Flow::Next | Flow::Unknown => point.next,
            Flow::Jump(_) => point.jumps.first().copied(),
            Flow::Call(_) | Flow::IndirectCall => self.enter((address, point.callee_twin), point.next.map(at)),
            Flow::IndirectJump if back == Some(address) => {
                self.frames.pop();
                self.laps.return_to(self.frames.len());
                self.frames.last().and_then(|caller| caller.routine.points[caller.position].next)
            }
            Flow::IndirectJump => {
                let known = point.jumps.iter().copied().find(|&position| at(position) == address);
                if known.is_some() || !self.routines.subject.is_local_jump(point.address, address) {
                    return known.or_else(|| self.tail_call(address, back));
                }
                self.has_new_target = self.routines.targets.insert((point.address, address));
                None
            }
        }
    }

    fn tail_call(&mut self, address: Address, back: Option<Address>) -> Option<usize> {
        self.frames.pop();
        self.laps.return_to(self.frames.len());
        self.enter((address, None), back)
    }

    /// `None` if the run does not keep to its bounds as far as `address`.
    fn arrive(&mut self, address: Address) -> Option<()> {
        let mut position = self.follow(address)?;
        let calls = self.frames.len();
        let frame = self.frames.last_mut()?;
        while let Code::Mark(mark) = frame.routine.points[position].code {
            let most = u64::from(self.routines.subject.loop_bounds[mark.bound].repeats) + 1;
            let counts = self.laps.pass(mark, calls, 0, |count| count + 1);
            counts.iter().all(|raised| raised.count <= most).then_some(())?;
            position = frame.routine.points[position].next?;
        }
        frame.position = position;
        Some(())
    }
}

impl Observer for Tracker<'_, '_> {
    fn block(&mut self, address: Address, flow: Flow, cost: Cost) {
        if self.arrive(address).is_none() {
            self.keeping = Keeping::Until(self.cost);
        }
        self.flow = Some(flow);
        self.cost += cost;
    }

    fn reads(&mut self, count: usize) {
        if std::mem::replace(&mut self.reads, count) < count {
            self.laps.note_read();
        }
    }

    fn has_seen_enough(&self) -> bool {
        self.keeping != Keeping::Throughout
    }
}
