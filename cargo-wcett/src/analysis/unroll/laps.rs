//! Decides whether a loop goes round again.
//!
//! It does, unless no input can start the next lap. Ranges often show that, since then no state
//! comes back to the head. Otherwise the solver is asked now and then. Its "unknown" means going
//! on.

use super::inquiry::Inquiry;
use super::paths::Paths;
use super::result::Obstacle;
use super::schedule::{ActiveLoop, Schedule};
use super::state::{Guard, State};
use super::variables::Origin;
use crate::analysis::effort::unrolling::{self as effort, PATIENCE};
use crate::analysis::smt::Answer;
use crate::program::flow::{Point, Routine, Step};

/// How much depends on getting a graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Essential,
    /// The verdict can be had without it, so unrolling ends when the solver's budget does.
    Optional,
    /// Only the loops that wait for a device are wanted. Each is noted, and left after a few laps.
    Waits,
}

/// What becomes of the inputs that have come round to a loop's head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    GoRound,
    /// There are none.
    Over,
    /// They would stay in the compiler's 64-bit division for ever, and that is taken to be correct.
    AssumedOver,
    GiveUp(Obstacle),
}

pub struct LapJudge<'r, 'a, 's> {
    pub paths: &'r mut Paths<'s>,
    pub inquiry: &'r mut Inquiry<'a>,
    /// The limit on contested iterations.
    pub most_iterations: u32,
    pub need: Need,
}

/// What to report if no end of a loop is found.
pub fn obstacle(routine: &Routine, active: &ActiveLoop) -> Obstacle {
    let may_be_stated = routine
        .marks(active.index)
        .any(|mark| matches!(mark.step, Step::Guess(_)));
    if may_be_stated {
        Obstacle::UnmatchedBound
    } else {
        Obstacle::Loop {
            iterations: active.iterations,
        }
    }
}

impl LapJudge<'_, '_, '_> {
    /// `state` is about to start the lap that `active` has just counted.
    pub fn rule(
        &mut self,
        schedule: &mut Schedule<'_>,
        active: &mut ActiveLoop,
        state: &State,
    ) -> Ruling {
        let routine = schedule.routine;
        let is_dividing = self.is_dividing();
        let is_stuck = active.repeats_itself(state, is_dividing);
        if is_stuck && is_dividing {
            return Ruling::AssumedOver;
        }
        if self.need == Need::Waits && self.is_waiting(routine, active, is_stuck) {
            self.paths.calls.address = routine.test_of(active.index);
            self.paths.note_wait();
            return Ruling::Over;
        }
        let is_endless = is_stuck || self.is_too_long(routine, active);
        if !is_endless && !self.is_question_due(routine, active) {
            return Ruling::GoRound;
        }
        let answer = self.can_start(state.guard, active.iterations);
        tracing::debug!(
            at = self.paths.place(),
            lap = active.iterations,
            ?answer,
            "can the loop go round again?"
        );
        match answer {
            Answer::Impossible => {
                self.drop_impossible_laps(schedule, active);
                return Ruling::Over;
            }
            _ if is_endless => {
                self.paths.calls.address = routine.test_of(active.index);
                return Ruling::GiveUp(obstacle(routine, active));
            }
            Answer::Possible(()) => {
                active.unproved.clear();
                active.next_question = effort::question_after_yes(active.iterations);
            }
            Answer::Unknown if self.need != Need::Essential && self.inquiry.solver.is_spent() => {
                return Ruling::GiveUp(Obstacle::Loop {
                    iterations: active.iterations,
                });
            }
            Answer::Unknown => {
                active.next_question = effort::question_after_unknown(active.iterations)
            }
        }
        Ruling::GoRound
    }

    /// Whether a loop without a stated bound is still going on by what devices give. This is only a
    /// guess, for advice.
    fn is_waiting(&mut self, routine: &Routine, active: &mut ActiveLoop, is_stuck: bool) -> bool {
        let origins = &self.paths.symbols.variables.origins;
        let new = &origins[std::mem::replace(&mut active.variables, origins.len())..];
        let has_read = new
            .iter()
            .any(|origin| matches!(origin, Origin::Read { .. }));
        let has_timer = new
            .iter()
            .any(|origin| matches!(origin, Origin::Unknowable));
        let is_innermost = routine
            .loops
            .iter()
            .all(|other| other.parent != Some(active.index));
        let is_polling =
            has_read && !has_timer && is_innermost && active.contested >= effort::POLLING_LAPS;
        (is_stuck || is_polling) && self.stated_bound(routine, active.index).is_none()
    }

    fn is_dividing(&self) -> bool {
        self.paths
            .calls
            .is_in_long_division(self.paths.symbols.subject.image)
    }

    fn is_question_due(&self, routine: &Routine, active: &ActiveLoop) -> bool {
        if active.iterations < active.next_question {
            return false;
        }
        let may_pay = || active.contested > 0 && !self.is_soon_over(routine, active.index);
        active.iterations >= PATIENCE || may_pay()
    }

    /// Whether any input starts a lap under `guard`. A "yes" may be a guess, since it drops
    /// nothing.
    fn can_start(&mut self, guard: Guard, iterations: u32) -> Answer<()> {
        let condition = self.paths.guards().term(guard);
        if self.inquiry.is_witnessed(&self.paths.symbols, condition) {
            return Answer::Possible(());
        }
        // The compiler's routines end whatever their arguments, and one answer serves every call.
        if let Some((call, conditions)) = self.paths.calls.within_helper(self.paths.guards(), guard)
        {
            let is_dividing = self.is_dividing();
            let steps = self.inquiry.question_steps;
            let most = if is_dividing {
                effort::LONG_DIVISION.of(steps)
            } else {
                steps
            };
            let terms = &self.paths.symbols.terms;
            match self.inquiry.solver.check_locally(
                terms,
                &conditions,
                call.mark,
                &call.facts,
                most,
            ) {
                Answer::Impossible => return Answer::Impossible,
                _ if is_dividing => return Answer::Unknown,
                _ if iterations < PATIENCE && !self.is_copying() => return Answer::Possible(()),
                _ => {}
            }
        }
        self.inquiry.is_possible(&mut self.paths.symbols, condition)
    }

    /// The length of a copy is the caller's to bound.
    fn is_copying(&self) -> bool {
        let symbol = self
            .paths
            .symbols
            .subject
            .image
            .symbol_at(self.paths.calls.address);
        symbol.is_some_and(|symbol| symbol.name.contains("mem"))
    }

    /// The stated bound whose marks lie in a loop, and that nothing within it starts afresh.
    fn stated_bound(&self, routine: &Routine, index: usize) -> Option<u32> {
        let is_entered = |bound: usize| {
            routine
                .marks(index)
                .any(|mark| mark.bound == bound && mark.step == Step::Enter)
        };
        let own = routine.marks(index).filter(|mark| !is_entered(mark.bound));
        own.map(|mark| self.paths.symbols.subject.loop_bounds[mark.bound].repeats)
            .max()
    }

    /// Whether a small stated bound ends the loop, sooner than any question would pay.
    fn is_soon_over(&self, routine: &Routine, index: usize) -> bool {
        if self.paths.symbols.subject.loop_bounds.is_empty() {
            return false;
        }
        // Only the marks that lie in no inner loop show that this one is the stated loop itself.
        let is_own_lap = |point: &Point| {
            point.in_loop == Some(index)
                && point.mark().is_some_and(|mark| mark.step != Step::Enter)
        };
        let is_stated = routine.points[routine.loops[index].positions.clone()]
            .iter()
            .any(is_own_lap);
        is_stated
            && self
                .stated_bound(routine, index)
                .is_some_and(|repeats| repeats <= effort::FEW_REPEATS)
    }

    /// A loop may be contested as often as the limit allows, and as often again as its stated
    /// bound.
    fn is_too_long(&self, routine: &Routine, active: &ActiveLoop) -> bool {
        let excess = active.contested.saturating_sub(self.most_iterations);
        excess > 0 && excess > self.stated_bound(routine, active.index).unwrap_or(0)
    }

    /// The last lap is impossible. Finds an early one that is too, and forgets all that came of it.
    fn drop_impossible_laps(&mut self, schedule: &mut Schedule<'_>, active: &ActiveLoop) {
        let laps = &active.unproved;
        // Each lap's guard implies those before it. `impossible` is always one that is shown to be.
        let mut first = 0;
        let mut impossible = laps.len() - 1;
        while first < impossible {
            let middle = first.midpoint(impossible);
            match self.can_start(laps[middle].guard, laps[middle].number) {
                Answer::Impossible => impossible = middle,
                Answer::Possible(()) | Answer::Unknown => first = middle + 1,
            }
        }
        self.paths.forget_exits_after(laps[impossible].exits);
        schedule.forget_since(laps[impossible].time);
    }
}
