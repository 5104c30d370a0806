//! Steps states through routines: along branches, round loops, and into calls.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::calls::{Activation, Phase};
use super::clocks::Elapsed;
use super::execute::{Executor, Priced};
use super::laps::{self, LapJudge, Need, Ruling};
use super::result::{Depths, ExitKind, HelperCall, Obstacle, Reliance};
use super::schedule::{ActiveLoop, Schedule, Time, Turn};
use super::state::State;
use super::{helpers, lists, section, stated, targets};
use crate::analysis::effort::{self, Limits};
use crate::analysis::sim::Fault;
use crate::analysis::smt::Answer;
use crate::analysis::term::Term;
use crate::hardware::arch::Untimed;
use crate::hardware::ir::{Address, Condition, Domain, Flow, Instruction, Mode, Register};
use crate::hardware::platform::{Pipeline, Price};
use crate::program::bounds::{Callee, Routines};
use crate::program::flow::{Mark, Point, PointKind, Routine};
use crate::program::states::SectionStart;
use crate::program::subject::Subject;

/// About what a term takes in the arena and in the witnesses.
const BYTES_FOR_A_TERM: u64 = 128;
/// The limits are looked at after this many instructions, since reading the clock takes time.
const LIMITS_INTERVAL: u64 = 256;
/// And after so many new terms, which one store into a large buffer can make: some MiB.
const TERMS_INTERVAL: u32 = 1 << 16;

/// A state, and the position in its routine that it goes to.
type Onward = Option<(usize, Box<State>)>;

/// What a walk has met, apart from its paths.
#[derive(Default)]
pub struct Visited {
    /// How many terms there were when the limits were last looked at.
    pub terms: u32,
    pub reliance: Reliance,
    /// The routines that the function has entered.
    pub callees: BTreeSet<Address>,
    /// How many instructions have been unrolled. It also serves as the time.
    pub instructions: Time,
    pub most_contested: u32,
    /// `None` unless they are asked for.
    pub depths: Option<Depths>,
    pub intruders: Option<BTreeSet<Address>>,
}

pub struct Walker<'w, 'a, 's> {
    subject: &'s Subject<'s>,
    executor: &'w mut Executor<'a, 's>,
    routines: &'w mut Routines<'s>,
    visited: &'w mut Visited,
    limits: Limits,
    need: Need,
    prices: FxHashMap<(Address, Condition, Mode, Pipeline), Price>,
    /// For the head of a loop: whose list it walks, and how many nodes that can have.
    lists: FxHashMap<Address, Option<(String, u32)>>,
    /// The states with which the harness has called the marked function.
    at_entry: Vec<Box<State>>,
}

impl<'w, 'a, 's> Walker<'w, 'a, 's> {
    pub fn new(
        executor: &'w mut Executor<'a, 's>,
        routines: &'w mut Routines<'s>,
        visited: &'w mut Visited,
        limits: Limits,
        need: Need,
    ) -> Self {
        let subject = routines.subject;
        Self {
            subject,
            executor,
            routines,
            visited,
            limits,
            need,
            prices: FxHashMap::default(),
            lists: FxHashMap::default(),
            at_entry: Vec::new(),
        }
    }

    /// Runs the harness. Gives the states with which it calls the marked function.
    pub fn run_harness(mut self, state: Box<State>, back: Address) -> Vec<Box<State>> {
        self.enter(state, (self.subject.marked.entry, None), back);
        self.at_entry
    }

    /// Runs the marked function. Gives one state for all that return to `back`.
    pub fn run_function(mut self, state: Box<State>, back: Address) -> Option<Box<State>> {
        self.enter(state, self.routines.marked_function(), back)
    }

    /// Runs a section, from its start on and out through the calls that lead there. Gives one state
    /// for all that come to the end of the outermost.
    pub fn run_section(
        mut self,
        mut state: Box<State>,
        start: &SectionStart,
    ) -> Option<Box<State>> {
        for (index, call) in start.calls.iter().rev().enumerate() {
            let routine = self.routines.get((call.entry, None));
            let is_there = |point: &Point| {
                let is_first = |own: &Instruction| index > 0 || own.condition == start.condition;
                point.address == call.at && point.instruction().is_some_and(is_first)
            };
            self.executor.paths.calls.address = call.at;
            let found = routine.points.iter().position(is_there);
            let position = found.and_then(|own| {
                if index == 0 {
                    Some(own)
                } else {
                    routine.points[own].next
                }
            });
            let Some(position) = position else {
                self.executor
                    .paths
                    .leave(&state, ExitKind::Fault(Fault::WildJump));
                return None;
            };
            self.push_activation(&state, &routine, call.back, [Term::ZERO; 2]);
            let returned = self.run_from(&routine, position, state);
            state = self.executor.paths.join(returned, call.back)?;
        }
        Some(state)
    }

    /// For the call that was pushed last. Gives the states that return from it.
    fn run_from(
        &mut self,
        routine: &Routine,
        position: usize,
        state: Box<State>,
    ) -> Vec<Box<State>> {
        let schedule = Schedule::new(routine, position, self.visited.instructions, state);
        let mut returned = self.run_routine(schedule);
        let calls = &mut self.executor.paths.calls;
        calls.pop();
        for state in &mut returned {
            state.laps.return_to(calls.depth());
        }
        self.executor.bus.waits.return_to(calls.depth());
        returned
    }

    fn phase(&self) -> Phase {
        self.executor.paths.calls.phase
    }

    /// Runs a routine until it returns to `back`, and merges the states that do.
    fn enter(
        &mut self,
        mut state: Box<State>,
        callee: Callee,
        back: Address,
    ) -> Option<Box<State>> {
        let (entry, _) = callee;
        let is_harness = self.phase() == Phase::Harness;
        if is_harness
            && helpers::copy_for_harness(&mut self.executor.paths.symbols, &mut state, entry)
                .is_some()
        {
            return Some(state);
        }
        if !self.may_enter(&state, entry) {
            return None;
        }
        let call = self.executor.paths.calls.address;
        let routine = self.routines.get(callee);
        let operands = [0, 1].map(|index| state.get(self.subject.abi().arguments[index]));
        self.push_activation(&state, &routine, back, operands);
        let paths = &mut self.executor.paths;
        let starts_helper = paths.calls.helper_number().is_none()
            && self.subject.image.helpers_at(entry).next().is_some();
        if starts_helper {
            let helper = HelperCall {
                entry,
                mark: paths.symbols.terms.mark(),
                facts: state.facts.clone(),
            };
            paths.calls.start_helper(helper, state.guard);
        }
        if !is_harness {
            self.visited.callees.insert(entry);
        }

        let returned = self.run_from(&routine, 0, state);

        let paths = &mut self.executor.paths;
        let mut result = paths.join(returned, back);
        paths.calls.address = call;
        if starts_helper {
            paths.calls.end_helper();
            if let Some(state) = &mut result {
                helpers::summarise_division(&mut paths.symbols, state, entry, operands);
            }
        }
        result
    }

    /// False if the call is a panic, a recursion that no input makes, or one too deep.
    fn may_enter(&mut self, state: &State, entry: Address) -> bool {
        let Executor { paths, inquiry, .. } = self.executor;
        if self.subject.is_panic(entry) {
            paths.leave(state, ExitKind::Panic);
            return false;
        }
        let is_recursive = paths
            .calls
            .activations()
            .iter()
            .any(|activation| activation.entry == entry);
        let guard = paths.guard_of(state);
        if is_recursive
            && matches!(
                inquiry.is_possible(&mut paths.symbols, guard),
                Answer::Impossible
            )
        {
            return false;
        }
        if paths.calls.depth() as u32 > self.limits.depth {
            paths.give_up(
                state,
                Obstacle::Recursion {
                    depth: self.limits.depth,
                },
            );
            return false;
        }
        true
    }

    fn push_activation(
        &mut self,
        state: &State,
        routine: &Routine,
        back: Address,
        operands: [Term; 2],
    ) {
        let paths = &mut self.executor.paths;
        let abi = self.subject.abi();
        let entry = routine.points[0].address;
        let stack_pointer = paths.symbols.nominal_value(state.get(abi.stack_pointer));
        let is_caller_alone = paths
            .calls
            .activations()
            .last()
            .is_some_and(|caller| caller.alone.is_some());
        let is_within_division =
            is_caller_alone || paths.calls.is_in_long_division(self.subject.image);
        let after_operands = Term(operands[0].max(operands[1]).0 + 1);
        paths.calls.push(Activation {
            call: paths.calls.address,
            back,
            entry,
            stack_pointer,
            saved: abi
                .saved
                .iter()
                .map(|&register| state.get(register))
                .collect(),
            alone: is_within_division.then(|| HelperCall {
                entry,
                mark: after_operands,
                facts: state.facts.clone(),
            }),
            is_in_wait: paths.calls.is_in_wait,
        });
        if routine.is_unmatched {
            paths.calls.address = if routine.loops.is_empty() {
                entry
            } else {
                routine.test_of(0)
            };
            paths.give_up(state, Obstacle::UnmatchedBound);
        }
    }

    fn price(&mut self, instruction: &Instruction, pipeline: Pipeline) -> Price {
        let key = (
            instruction.address,
            instruction.condition,
            instruction.mode,
            pipeline,
        );
        let find = || self.subject.price(instruction, pipeline);
        *self.prices.entry(key).or_insert_with(find)
    }

    /// Gives the states that return.
    fn run_routine(&mut self, mut schedule: Schedule<'_>) -> Vec<Box<State>> {
        while !self.executor.paths.has_given_up() {
            match schedule.next_turn() {
                Turn::Run(position, states) => {
                    let address = schedule.routine.points[position].address;
                    let state = self
                        .executor
                        .paths
                        .join(states, address)
                        .expect("some state waits at a position");
                    self.advance(&mut schedule, position, state);
                }
                Turn::EndLap(active, states) => self.end_lap(&mut schedule, active, states),
                Turn::Done => return schedule.into_returned(),
            }
        }
        // A graph that outgrew its limits inside a loop that the input ends is that loop's doing.
        if let Some(active) = schedule
            .most_contested()
            .filter(|active| active.contested >= effort::unrolling::PATIENCE)
        {
            self.executor.paths.calls.address = schedule.routine.test_of(active.index);
            self.executor
                .paths
                .blame_size_on(laps::obstacle(schedule.routine, active));
        }
        Vec::new()
    }

    fn end_lap(
        &mut self,
        schedule: &mut Schedule<'_>,
        mut active: Box<ActiveLoop>,
        states: Vec<Box<State>>,
    ) {
        let Executor { paths, inquiry, .. } = self.executor;
        let routine = schedule.routine;
        paths.calls.address = routine.points[routine.loops[active.index].positions.start].address;
        let Some(state) = paths.join(states, paths.calls.address) else {
            return;
        };
        // Time moves on, so that what was put aside in the last lap is older than this one.
        self.visited.instructions += 1;
        let time = self.visited.instructions;
        active.start_lap(state.guard, time, paths.exit_count());
        self.visited.most_contested = self.visited.most_contested.max(active.contested);
        if active.iterations == 1 {
            let find = || lists::limit(self.routines, routine, active.index);
            active.list = self
                .lists
                .entry(paths.calls.address)
                .or_insert_with(find)
                .clone();
        }
        if let Some((library, _)) = active.list.take_if(|(_, nodes)| active.iterations > *nodes) {
            paths.leave(&state, ExitKind::Excluded);
            self.visited.reliance.lists.insert(library);
            return;
        }
        if active.list.is_some() {
            return schedule.go_round(time, active, state);
        }
        let mut judge = LapJudge {
            paths,
            inquiry,
            most_iterations: self.limits.iterations,
            need: self.need,
        };
        match judge.rule(schedule, &mut active, &state) {
            Ruling::GoRound => schedule.go_round(time, active, state),
            Ruling::Over => {}
            Ruling::AssumedOver => self.visited.reliance.division_returns = true,
            Ruling::GiveUp(obstacle) => paths.give_up(&state, obstacle),
        }
    }

    fn check_limits(&mut self, state: &State) {
        let paths = &mut self.executor.paths;
        let nodes = paths.vertex_count() as u32;
        let instructions = self.visited.instructions;
        let memory_mib =
            ((u64::from(paths.symbols.terms.mark().0) * BYTES_FOR_A_TERM) >> 20) as u32;
        let limits = &self.limits;
        if nodes > limits.nodes
            || instructions > limits.instructions
            || memory_mib > limits.memory_mib
        {
            paths.give_up(
                state,
                Obstacle::Size {
                    nodes,
                    instructions,
                    memory_mib,
                },
            );
        } else if self.executor.inquiry.solver.clock.has_run_out() {
            paths.give_up(state, Obstacle::Timeout);
        } else if u64::from(paths.symbols.terms.mark().0 + nodes) > self.executor.inquiry.most_terms
        {
            paths.give_up(state, Obstacle::Effort);
        }
    }

    /// Runs a state until it forks, ends, or must wait for others.
    fn advance(&mut self, schedule: &mut Schedule<'_>, mut position: usize, mut state: Box<State>) {
        let points = &schedule.routine.points;
        loop {
            self.visited.instructions += 1;
            let terms = self.executor.paths.symbols.terms.mark().0;
            let has_grown = terms.abs_diff(self.visited.terms) > TERMS_INTERVAL;
            if has_grown || self.visited.instructions.is_multiple_of(LIMITS_INTERVAL) {
                self.visited.terms = terms;
                self.check_limits(&state);
            }
            if self.executor.paths.has_given_up() {
                return;
            }
            let point = &points[position];
            let instruction = match &point.kind {
                PointKind::Instruction(instruction) => instruction,
                PointKind::Panic => return self.executor.paths.leave(&state, ExitKind::Panic),
                PointKind::Missing => {
                    return self
                        .executor
                        .paths
                        .leave(&state, ExitKind::Fault(Fault::WildJump));
                }
                PointKind::Stated => return self.run_stated(schedule, point, state),
                PointKind::Mark(mark) => return self.pass_mark(schedule, point, *mark, state),
            };
            let price = self.price(instruction, state.pipeline);
            self.arrive(point, instruction, &mut state);
            if state.clocks.is_watched() {
                state
                    .clocks
                    .advance(Elapsed::of(self.subject, instruction, &price));
            }
            state.pipeline = price.onward;
            let Some((next, mut after)) = self.step(
                schedule,
                point,
                Priced {
                    instruction,
                    price: &price,
                },
                state,
            ) else {
                return;
            };
            self.note_depth(instruction, &after);
            if !self.stays_in_section(&mut after) {
                return;
            }
            if points[next].is_join || points[next].in_loop != point.in_loop {
                return schedule.put_aside(self.visited.instructions, point, next, after);
            }
            position = next;
            state = after;
        }
    }

    /// For a state that has just run `instruction`.
    fn note_depth(&mut self, instruction: &Instruction, state: &State) {
        let paths = &mut self.executor.paths;
        let register = self.subject.abi().stack_pointer;
        let top = paths.symbols.variables.entry_stack_pointer;
        let Some((depths, top)) = self.visited.depths.as_mut().zip(top) else {
            return;
        };
        if instruction.written() & register.mask() == 0 {
            return;
        }
        let nominal = paths.symbols.terms.nominal(state.get(register));
        let lowest = state.facts.range(&paths.symbols.terms, nominal).least;
        let is_known = self.subject.stack.contains(lowest) || lowest == top;
        let bytes = if is_known {
            top.saturating_sub(lowest)
        } else {
            u32::MAX
        };
        let own = paths.guard_of(state);
        let guard = depths
            .entry((bytes, paths.calls.addresses()))
            .or_insert(Term::FALSE);
        *guard = paths.symbols.terms.or(*guard, own);
    }

    /// False if a section is what is timed, and it is over for all the inputs of `state`.
    fn stays_in_section(&mut self, state: &mut State) -> bool {
        let Some((_, waiter)) = self.subject.section else {
            return true;
        };
        let Executor { paths, bus, .. } = self.executor;
        let goes_on = section::go_on(paths, state, waiter);
        if goes_on && state.is_waiter_disabled != Term::FALSE {
            let unmasked = bus.preemption.unmasked(&paths.symbols, state);
            self.visited
                .intruders
                .get_or_insert_default()
                .extend(unmasked);
        }
        goes_on
    }

    /// Whether a section sleeps here until an interrupt is due, which its waiter's is.
    fn is_woken(&self, point: &Point, state: &State) -> bool {
        let Subject { image, section, .. } = self.subject;
        let untimed = image
            .architecture
            .untimed(image.word(point.address).unwrap_or(0));
        let abi = self.subject.abi();
        let is_clear =
            |mask: Register| Some(mask) == abi.interrupt_mask() || state.get(mask) == Term::ZERO;
        section.is_some()
            && untimed
                == Untimed::Waits {
                    wakes_if_masked: true,
                }
            && state.is_waiter_disabled == Term::FALSE
            && abi.masks().all(is_clear)
    }

    /// Notes that `state` has come to an instruction.
    fn arrive(&mut self, point: &Point, instruction: &Instruction, state: &mut State) {
        let calls = &mut self.executor.paths.calls;
        calls.address = point.address;
        calls.is_in_wait = point.is_in_wait || calls.innermost().is_in_wait;
        if calls.phase == Phase::Function
            && self.subject.platform.core.timing.is_assumed(instruction)
        {
            self.visited
                .reliance
                .assumed_instructions
                .insert(point.address);
        }
        state.edge.visit(point.address, instruction.size);
    }

    fn pass_mark(
        &mut self,
        schedule: &mut Schedule<'_>,
        point: &Point,
        mark: Mark,
        mut state: Box<State>,
    ) {
        self.visited.reliance.loop_bounds.insert(mark.bound);
        let Executor { paths, bus, .. } = self.executor;
        if bus
            .waits
            .pass_mark(paths, &mut state, mark, &bus.accesses.touched)
        {
            schedule.put_aside(
                self.visited.instructions,
                point,
                point.next.expect("a mark leads on"),
                state,
            );
        }
    }

    fn run_stated(&mut self, schedule: &mut Schedule<'_>, point: &Point, mut state: Box<State>) {
        if self.subject.stated[&point.address].is_merged {
            self.executor.paths.calls.address = point.address;
            return self.executor.paths.give_up(&state, Obstacle::MergedRoutine);
        }
        if stated::run(
            &mut self.executor.stepper(&mut state),
            point.address,
            &mut self.visited.reliance,
        ) {
            self.jump(schedule, point, state);
        }
    }

    /// Runs one instruction. Of two ways on from it, one is put aside.
    fn step(
        &mut self,
        schedule: &mut Schedule<'_>,
        point: &Point,
        priced: Priced<'_>,
        mut state: Box<State>,
    ) -> Onward {
        let Priced { instruction, price } = priced;
        let condition = self
            .executor
            .stepper(&mut state)
            .holds(instruction.condition);
        let next = || {
            point
                .next
                .expect("an instruction with a condition can be skipped")
        };
        let paths = &mut self.executor.paths;
        match state.facts.decide(&paths.symbols.terms, condition) {
            Some(true) => self.execute(schedule, point, priced, state),
            Some(false) => {
                state.edge.charge(price.skipped.into());
                Some((next(), state))
            }
            None if instruction.flow == Flow::Next => {
                Some((next(), self.executor.apply_if(priced, state, condition)?))
            }
            None => {
                paths.end_edge(&mut state, point.address);
                let taken = paths.restricted(&state, condition);
                let otherwise = paths.symbols.terms.not(condition);
                if paths.restrict(&mut state, otherwise) {
                    state.edge.charge(price.skipped.into());
                    schedule.put_aside(self.visited.instructions, point, next(), state);
                }
                self.execute(schedule, point, priced, taken?)
            }
        }
    }

    /// For a state whose inputs all run the instruction.
    fn execute(
        &mut self,
        schedule: &mut Schedule<'_>,
        point: &Point,
        priced: Priced<'_>,
        mut state: Box<State>,
    ) -> Onward {
        if !self.executor.apply(priced, &mut state) {
            return None;
        }
        let flow = priced.instruction.flow;
        if flow != Flow::Next {
            state.pipeline = priced.price.at_target;
            // No core refills its pipeline in less. The most is in the instruction's own time.
            state.clocks.advance(Elapsed { least: 1, most: 0 });
        }
        match flow {
            Flow::Next => Some((point.next.expect("control falls through"), state)),
            Flow::Jump(_) => Some((point.jumps[0], state)),
            Flow::Call(_) | Flow::IndirectCall => self.call(point, priced.instruction, state),
            Flow::IndirectJump => {
                self.jump(schedule, point, state);
                None
            }
            Flow::Unknown if self.is_woken(point, &state) => Some((point.next?, state)),
            Flow::Unknown => {
                self.executor
                    .paths
                    .leave(&state, ExitKind::Fault(Fault::UnknownInstruction));
                None
            }
        }
    }

    fn split_by_target(&mut self, state: Box<State>) -> Vec<(Address, Box<State>)> {
        let Executor {
            paths,
            inquiry,
            bus,
            ..
        } = self.executor;
        targets::split(paths, inquiry, state, bus.target())
    }

    /// Whether going to `target` through a pointer is the harness's call of the marked function.
    fn is_timed_call(&self, target: Address) -> bool {
        self.phase() == Phase::Harness && target == self.subject.marked.function
    }

    fn call(&mut self, point: &Point, instruction: &Instruction, state: Box<State>) -> Onward {
        let back = instruction.next();
        let ways = match instruction.flow {
            Flow::Call(target) => vec![(target, state)],
            _ => self.split_by_target(state),
        };
        let mut returned = Vec::new();
        for (target, state) in ways {
            // `assume` may itself call the function, but does so by its name.
            if instruction.flow == Flow::IndirectCall && self.is_timed_call(target) {
                self.at_entry.push(state);
            } else {
                returned.extend(self.enter(state, (target, point.callee_twin), back));
            }
        }
        let state = self.executor.paths.join(returned, back)?;
        if point.next.is_none() {
            // The compiler took it for a call that never returns.
            self.executor
                .paths
                .leave(&state, ExitKind::Fault(Fault::WildJump));
        }
        Some((point.next?, state))
    }

    /// A return, a jump through a table, or a tail call through a pointer.
    fn jump(&mut self, schedule: &mut Schedule<'_>, point: &Point, state: Box<State>) {
        let back = self.executor.paths.calls.innermost().back;
        let points = &schedule.routine.points;
        for (target, state) in self.split_by_target(state) {
            let known = point
                .jumps
                .iter()
                .find(|&&position| points[position].address == target);
            if self.is_timed_call(target) {
                // The compiler has outlined the harness's call, which then ends in a jump.
                self.at_entry.push(state);
            } else if target == back {
                schedule.finish(self.visited.instructions, state);
            } else if let Some(&position) = known {
                schedule.put_aside(self.visited.instructions, point, position, state);
            } else if self.subject.image.is_local_jump(point.address, target) {
                // These inputs are dropped. So this pass is void, and the next will know the
                // target.
                self.routines.graph.targets.insert((point.address, target));
            } else if let Some(state) = self.enter(state, (target, None), back) {
                schedule.finish(self.visited.instructions, state);
            }
        }
    }
}
