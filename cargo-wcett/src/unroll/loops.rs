//! Visits a routine's points in order, and goes round each loop until no input can.

use std::collections::BTreeMap;

use super::Obstacle;
use super::engine::Engine;
use super::memory::Memory;
use super::state::{Guard, State};
use crate::flow::{Code, Laps, Point, Routine, Step};
use crate::isa::{Flow, Register};
use crate::smt::Answer;
use crate::term::Term;

/// A loop with no exit that the input decides is first questioned after this many iterations.
const PATIENCE: u32 = 64;

/// Each question costs as much as the whole path before it, so a loop with a bound as small as this gets none.
const FEW_REPEATS: u32 = 16;

/// States, each with the time at which it was put aside.
type Waiting = Vec<(u64, Box<State>)>;

/// The start of an iteration.
struct Lap {
    number: u32,
    guard: Guard,
    time: u64,
    exits: usize,
}

struct ActiveLoop {
    index: usize,
    iterations: u32,
    /// The iterations in which some inputs left while others stayed.
    contested: u32,
    is_contested: bool,
    /// The states that have come round to the head again.
    back: Vec<Box<State>>,
    /// The laps since the last that some input is known to start.
    unproved: Vec<Lap>,
    next_question: u32,
    /// A small stated bound ends it, sooner than any question would pay.
    is_soon_over: bool,
    snapshot: Option<([Term; Register::ARCHITECTURAL], Memory, Laps<Term>)>,
}

pub struct Schedule<'r> {
    pub routine: &'r Routine,
    waiting: BTreeMap<usize, Waiting>,
    returned: Waiting,
    /// Outermost first.
    active: Vec<ActiveLoop>,
}

impl Schedule<'_> {
    /// Puts aside a state that has returned.
    pub fn finish(&mut self, time: u64, state: Box<State>) {
        self.active.iter_mut().for_each(|active| active.is_contested = true);
        self.returned.push((time, state));
    }

    /// The outermost loop that holds `position` and has not been entered.
    fn loop_to_enter(&self, position: usize) -> Option<usize> {
        let current = self.active.last().map(|active| active.index);
        let nest =
            std::iter::successors(self.routine.points[position].in_loop, |&index| self.routine.loops[index].parent);
        nest.take_while(|&index| Some(index) != current).last()
    }

    /// Whether code from `position` runs straight into a panic.
    fn only_panics(&self, mut position: usize) -> bool {
        for _ in 0..24 {
            let point = &self.routine.points[position];
            let mut successors = point.successors();
            match (&point.code, successors.next(), successors.next()) {
                (Code::Instruction(_) | Code::Mark(_), Some(only), None) => position = only,
                (Code::Instruction(decoded), None, _) => return matches!(decoded.instruction.flow, Flow::Call(_)),
                (code, ..) => return matches!(code, Code::Panic),
            }
        }
        false
    }
}

impl Engine<'_, '_> {
    /// Gives the states that return.
    pub fn run_routine(&mut self, routine: &Routine, state: Box<State>) -> Vec<Box<State>> {
        let waiting = BTreeMap::from([(0, vec![(self.instructions, state)])]);
        let mut schedule = Schedule { routine, waiting, returned: Vec::new(), active: Vec::new() };
        while self.stop.is_none() {
            let next = schedule.waiting.keys().next().copied();
            if schedule
                .active
                .last()
                .is_some_and(|active| next.is_none_or(|next| next >= routine.loops[active.index].positions.end))
            {
                self.end_iteration(&mut schedule);
                continue;
            }
            let Some((position, states)) = schedule.waiting.pop_first() else { break };
            let Some(state) =
                self.join(states.into_iter().map(|(_, state)| state).collect(), routine.points[position].address)
            else {
                continue;
            };
            while let Some(index) = schedule.loop_to_enter(position) {
                let (back, unproved) = (Vec::new(), Vec::new());
                schedule.active.push(ActiveLoop {
                    index,
                    iterations: 0,
                    contested: 0,
                    is_contested: false,
                    back,
                    unproved,
                    next_question: 1,
                    is_soon_over: self.is_soon_over(routine, index),
                    snapshot: None,
                });
            }
            self.advance(&mut schedule, position, state);
        }
        if self.stop.is_some() {
            self.blame_loop(&schedule);
            return Vec::new();
        }
        schedule.returned.into_iter().map(|(_, state)| state).collect()
    }

    /// Puts a state aside until all others that can reach `position` have.
    pub fn wait(&mut self, schedule: &mut Schedule<'_>, from: &Point, position: usize, state: Box<State>) {
        let leaves_for_good =
            from.in_loop.is_some_and(|index| !schedule.routine.loops[index].positions.contains(&position))
                && !schedule.only_panics(position);
        for active in schedule.active.iter_mut().rev() {
            let positions = &schedule.routine.loops[active.index].positions;
            if positions.start == position {
                return active.back.push(state);
            }
            active.is_contested |= leaves_for_good && !positions.contains(&position);
        }
        schedule.waiting.entry(position).or_default().push((self.instructions, state));
    }

    fn end_iteration(&mut self, schedule: &mut Schedule<'_>) {
        let Some(mut active) = schedule.active.pop() else { return };
        let head = schedule.routine.loops[active.index].positions.start;
        self.address = schedule.routine.points[head].address;
        let Some(state) = self.join(std::mem::take(&mut active.back), self.address) else { return };
        active.iterations += 1;
        active.contested += u32::from(std::mem::take(&mut active.is_contested));
        // Time moves on, so that what was put aside in the last lap is older than this one.
        self.instructions += 1;
        if active.unproved.last().is_none_or(|lap| lap.guard != state.guard) {
            active.unproved.push(Lap {
                number: active.iterations,
                guard: state.guard,
                time: self.instructions,
                exits: self.exits.len(),
            });
        }
        let is_dividing = self.is_in_long_division();
        let is_stuck = active.repeats_itself(&state, is_dividing);
        if is_stuck && is_dividing {
            // These inputs would never return, and the compiler's routine is taken to be correct.
            self.reliance.division_returns = true;
            return;
        }
        let is_endless = is_stuck || self.is_too_long(schedule.routine, &active);
        let is_due =
            active.iterations >= active.next_question && (active.contested > 0 || active.iterations >= PATIENCE);
        let is_due = is_due && (!active.is_soon_over || active.iterations >= PATIENCE);
        if is_endless || is_due {
            match self.can_start(state.guard, active.iterations) {
                Answer::Impossible => return self.drop_impossible_laps(schedule, &active),
                _ if is_endless => {
                    self.address = schedule.routine.test_of(active.index);
                    return self.give_up(&state, active.obstacle(schedule.routine));
                }
                Answer::Possible(()) => {
                    active.unproved.clear();
                    active.next_question = active.iterations + 1 + active.iterations / 4;
                }
                Answer::Unknown if self.is_optional && self.solver.is_spent() => {
                    return self.give_up(&state, Obstacle::Loop { iterations: active.iterations });
                }
                Answer::Unknown => active.next_question = 2 * active.iterations + 2,
            }
        }
        schedule.active.push(active);
        schedule.waiting.entry(head).or_default().push((self.instructions, state));
    }

    /// Whether any input starts a lap under `guard`.
    fn can_start(&mut self, guard: Guard, iterations: u32) -> Answer<()> {
        let condition = self.guards.term(guard);
        if self.is_witnessed(condition) {
            return Answer::Possible(());
        }
        // The compiler's routines end whatever their arguments, and one answer then serves every call.
        if let Some(region) = self.region.map(|region| &self.regions[region as usize]) {
            let is_dividing = self.is_in_long_division();
            let mut conditions = self.guards.since(guard, self.region_guard);
            let inner = self.frames.last().and_then(|frame| frame.alone.as_ref());
            conditions.retain(|&condition| inner.is_none_or(|inner| condition >= inner.mark));
            let region = inner.unwrap_or(region);
            let most = self.question_steps() / if is_dividing { 100 } else { 1 };
            match self.solver.check_locally(&self.terms, &conditions, region.mark, &region.facts, most) {
                Answer::Impossible => return Answer::Impossible,
                // The solver seldom sees how soon a division in 64 bits ends, and asking again only takes time.
                _ if is_dividing => return Answer::Unknown,
                _ if iterations < PATIENCE && !self.is_copying() => return Answer::Possible(()),
                _ => {}
            }
        }
        self.is_possible(condition)
    }

    /// Whether this is a loop of the compiler's own routine for 64-bit division, which halves its divisor in each lap.
    pub fn is_in_long_division(&self) -> bool {
        let is_long_division = |name: &str| name.starts_with("compiler_builtins::") && name.ends_with("u64_div_rem");
        self.region.is_some()
            && self.subject.image.symbol_at(self.address).is_some_and(|own| is_long_division(&own.name))
    }

    /// The stated bound whose marks lie in a loop, and that nothing within it starts afresh.
    fn stated_bound(&self, routine: &Routine, index: usize) -> Option<u32> {
        let is_entered =
            |bound: usize| routine.marks(index).any(|mark| (mark.bound, mark.step) == (bound, Step::Enter));
        let own = routine.marks(index).filter(|mark| !is_entered(mark.bound));
        own.map(|mark| self.subject.loop_bounds[mark.bound].repeats).max()
    }

    /// Only the marks that lie in no inner loop show that this one is the stated loop itself.
    fn is_soon_over(&self, routine: &Routine, index: usize) -> bool {
        let is_own_lap = |point: &Point| {
            point.in_loop == Some(index) && matches!(point.code, Code::Mark(mark) if mark.step != Step::Enter)
        };
        !self.subject.loop_bounds.is_empty()
            && routine.points[routine.loops[index].positions.clone()].iter().any(is_own_lap)
            && self.stated_bound(routine, index).is_some_and(|repeats| repeats <= FEW_REPEATS)
    }

    /// A loop may be contested as often as the limits allow, and as often again as its stated bounds do.
    fn is_too_long(&self, routine: &Routine, active: &ActiveLoop) -> bool {
        let most = self.limits.iterations;
        active.contested > most && active.contested - most > self.stated_bound(routine, active.index).unwrap_or(0)
    }

    /// The length of a copy is the caller's to bound.
    fn is_copying(&self) -> bool {
        self.subject.image.symbol_at(self.address).is_some_and(|symbol| symbol.name.contains("mem"))
    }

    /// The last lap is impossible. Finds the first that is, and forgets all that came of it.
    fn drop_impossible_laps(&mut self, schedule: &mut Schedule<'_>, active: &ActiveLoop) {
        let laps = &active.unproved;
        // Each lap's guard implies those before it, so halving finds one that is known to be impossible.
        let (mut first, mut impossible) = (0, laps.len() - 1);
        while first < impossible {
            let middle = first.midpoint(impossible);
            match self.can_start(laps[middle].guard, laps[middle].number) {
                Answer::Impossible => impossible = middle,
                _ => first = middle + 1,
            }
        }
        let lap = &laps[impossible];
        self.exits.truncate(lap.exits);
        schedule.returned.retain(|(time, _)| *time < lap.time);
        schedule.waiting.retain(|_, states| {
            states.retain(|(time, _)| *time < lap.time);
            !states.is_empty()
        });
    }

    /// A graph that outgrew its limits inside a loop that the input ends is that loop's doing.
    fn blame_loop(&mut self, schedule: &Schedule<'_>) {
        let Some(active) =
            schedule.active.iter().filter(|active| active.contested >= PATIENCE).max_by_key(|active| active.contested)
        else {
            return;
        };
        self.address = schedule.routine.test_of(active.index);
        let stack = self.stack();
        if let Some(stop) = self.stop.as_mut().filter(|stop| matches!(stop.obstacle, Obstacle::Size { .. })) {
            (stop.obstacle, stop.stack) = (active.obstacle(schedule.routine), stack);
        }
    }
}

impl ActiveLoop {
    /// What to report if no end of it is found.
    fn obstacle(&self, routine: &Routine) -> Obstacle {
        let may_be_stated = routine.marks(self.index).any(|mark| matches!(mark.step, Step::Guess(_)));
        if may_be_stated { Obstacle::UnmatchedBound } else { Obstacle::Loop { iterations: self.iterations } }
    }

    /// Whether the state is as it was one iteration ago, so that the loop can never end.
    ///
    /// That is looked at ever more seldom, unless `is_watched`.
    fn repeats_itself(&mut self, state: &State, is_watched: bool) -> bool {
        let repeats = self.snapshot.take().is_some_and(|(registers, memory, laps)| {
            registers == state.registers && memory == state.memory && laps == state.laps
        });
        let is_due = is_watched || self.iterations.is_power_of_two();
        self.snapshot = is_due.then(|| (state.registers, state.memory.clone(), state.laps.clone()));
        repeats
    }
}
