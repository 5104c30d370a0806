//! Tells whether one run keeps to the loop bounds that users state. A run that does not is none of
//! the program's.

use std::rc::Rc;

use super::{Input, Observer, Simulator};
use crate::hardware::ir::{Address, Flow};
use crate::hardware::platform::Cost;
use crate::program::bounds::{Callee, Routines};
use crate::program::flow::{Laps, PointKind, Routine};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    Throughout,
    /// Until it has cost this much. Then it breaks a bound, or comes to code whose bounds cannot be
    /// told.
    Until(Cost),
}

struct OpenCall {
    routine: Rc<Routine>,
    /// Of the instruction that last ran in it.
    position: usize,
    /// Where its caller goes on.
    back: Option<Address>,
}

struct Tracker<'r, 'a> {
    routines: &'r mut Routines<'a>,
    open_calls: Vec<OpenCall>,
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
pub fn keeps_bounds(
    routines: &mut Routines<'_>,
    simulator: &mut Simulator<'_>,
    input: &Input,
    cap: Cost,
) -> Keeping {
    loop {
        let mut tracker = Tracker {
            routines,
            open_calls: Vec::new(),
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
        self.open_calls.push(OpenCall {
            routine,
            position: 0,
            back,
        });
        Some(0)
    }

    /// The position that the last instruction led to, in what is then the innermost call.
    fn follow(&mut self, address: Address) -> Option<usize> {
        let (Some(flow), Some(call)) = (self.flow, self.open_calls.last()) else {
            return self.enter(self.routines.marked_function(), None);
        };
        let routine = call.routine.clone();
        let back = call.back;
        let point = &routine.points[call.position];
        let at = |position: usize| routine.points[position].address;
        match flow {
            Flow::Next | Flow::Unknown => point.next,
            Flow::Jump(_) => point.jumps.first().copied(),
            Flow::Call(_) | Flow::IndirectCall => {
                self.enter((address, point.callee_twin), point.next.map(at))
            }
            Flow::IndirectJump if back == Some(address) => {
                self.open_calls.pop();
                self.laps.return_to(self.open_calls.len());
                self.open_calls
                    .last()
                    .and_then(|caller| caller.routine.points[caller.position].next)
            }
            Flow::IndirectJump => {
                let known = point
                    .jumps
                    .iter()
                    .copied()
                    .find(|&position| at(position) == address);
                if known.is_some()
                    || !self
                        .routines
                        .subject
                        .image
                        .is_local_jump(point.address, address)
                {
                    return known.or_else(|| self.tail_call(address, back));
                }
                self.has_new_target = self.routines.graph.targets.insert((point.address, address));
                None
            }
        }
    }

    fn tail_call(&mut self, address: Address, back: Option<Address>) -> Option<usize> {
        self.open_calls.pop();
        self.laps.return_to(self.open_calls.len());
        self.enter((address, None), back)
    }

    /// `None` if the run does not keep to its bounds as far as `address`.
    fn arrive(&mut self, address: Address) -> Option<()> {
        let mut position = self.follow(address)?;
        let calls = self.open_calls.len();
        let call = self.open_calls.last_mut()?;
        while let PointKind::Mark(mark) = call.routine.points[position].kind {
            let most = u64::from(self.routines.subject.loop_bounds[mark.bound].repeats) + 1;
            let counts = self.laps.pass(mark, calls, 0, |count| count + 1);
            counts
                .iter()
                .all(|raised| raised.count <= most)
                .then_some(())?;
            position = call.routine.points[position].next?;
        }
        call.position = position;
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
