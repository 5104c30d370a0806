//! Follows a thread through its routines, until each state covers all that can arrive at its place.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::helpers;
use super::masking::Masking;
use super::state::{Held, Phase, State};
use super::step::Stepper;
use super::summaries::{Key, Start, Summaries};
use super::value::Value;
use super::world::World;
use crate::analysis::effort::surveying as effort;
use crate::analysis::sim::EXIT;
use crate::hardware::arch::{Helper, Untimed};
use crate::hardware::ir::{Address, Condition, Domain, Flow, Instruction, Register};
use crate::hardware::platform::Region;
use crate::program::flow::{ImageGraph, Point, PointKind, Routine};
use crate::program::states::{Doubt, OpenCall};

/// A routine may be within so many calls of itself. Formatting nests about as deep.
const MOST_RECURSION: usize = 3;
/// A loop's head takes in so many laps as they are, before what still grows leaps ahead.
const LAPS_BEFORE_WIDENING: u32 = 2;
/// After so many it leaps past every threshold.
const MOST_LAPS_WITH_THRESHOLDS: u32 = 12;

pub struct Walker<'a> {
    pub world: World<'a>,
    pub graph: ImageGraph<'a>,
    routines: FxHashMap<Address, Rc<Routine>>,
    helpers: FxHashMap<Address, Helper>,
    summaries: Summaries,
    temporaries: Box<[Held; 256]>,
    /// The routines that have not returned, outermost first.
    calls: Vec<OpenCall>,
    /// Only where critical sections are asked for.
    pub masking: Option<Masking>,
    /// The registers that a call may change.
    changed: Vec<Register>,
    pub steps: u64,
    pub most_steps: u64,
}

/// One call that is being followed.
pub struct Activation {
    pub routine: Rc<Routine>,
    /// Where it returns to.
    pub back: Address,
    /// Whether it is a piece of its caller, which keeps to no calling convention.
    pub is_fragment: bool,
    waiting: BTreeMap<usize, State>,
    /// The states that leave it, each with where it goes.
    pub leaving: Vec<(Address, State)>,
    /// For each loop, whether a test in this lap has kept every run in it.
    is_counted: Vec<bool>,
    /// A jump has a new target, so the routine must be followed again.
    pub is_stale: bool,
}

impl<'a> Walker<'a> {
    pub fn new(world: World<'a>) -> Self {
        let image = world.values.objects.image;
        let abi = image.architecture.abi();
        let helper = |entry: Address| {
            let known = image
                .helpers_at(entry)
                .find(|&helper| helpers::is_known(helper));
            Some((entry, known?))
        };
        let functions = image.symbols.iter().filter(|symbol| symbol.is_code);
        let scratch = abi
            .general
            .iter()
            .filter(|own| !abi.preserved.contains(own));
        let flags = abi.flags.iter().map(|(flag, _)| flag);
        let controls = abi.controls.iter().map(|control| &control.register);
        Self {
            helpers: functions
                .filter_map(|symbol| helper(symbol.region.origin))
                .collect(),
            changed: scratch.chain(flags).chain(controls).copied().collect(),
            world,
            graph: ImageGraph::of_whole_program(image),
            routines: FxHashMap::default(),
            summaries: Summaries::default(),
            temporaries: Box::new([Held::default(); 256]),
            calls: Vec::new(),
            masking: None,
            steps: 0,
            most_steps: effort::MOST_STEPS,
        }
    }

    pub fn stepper<'r>(&'r mut self, state: &'r mut State) -> Stepper<'r, 'a> {
        Stepper {
            world: &mut self.world,
            state,
            temporaries: &mut self.temporaries,
        }
    }

    fn key(&self, entry: Address, state: &State) -> Option<Key> {
        let abi = self.graph.image.architecture.abi();
        let controls = abi.controls.iter().map(|control| &control.register);
        let registers = abi
            .arguments
            .iter()
            .chain(controls)
            .chain([&abi.stack_pointer]);
        let values = registers.map(|&register| state.get(register).value);
        (state.phase == Phase::Preemptible).then(|| (entry, values.collect()))
    }

    /// Follows a call of a function. Gives the state with which it returns, if it can.
    pub fn call(&mut self, entry: Address, mut state: State, back: Address) -> Option<State> {
        let abi = self.graph.image.architecture.abi();
        if let Some(&helper) = self.helpers.get(&entry) {
            self.world.at = entry;
            self.stepper(&mut state).stand_in(helper);
            return Some(state);
        }
        if self.graph.image.segment(entry).is_none() {
            return Some(self.call_outside(state));
        }
        if self
            .calls
            .iter()
            .filter(|known| known.entry == entry)
            .count()
            > MOST_RECURSION
        {
            let arguments = self.stepper(&mut state).arguments();
            self.world.detach(entry, &arguments);
            self.stepper(&mut state).run_unknown(&arguments);
            return Some(state);
        }
        self.world.note_poll(entry, &state);
        self.note_caller(entry, &state);
        let key = self.key(entry, &state);
        let known = key
            .as_ref()
            .and_then(|key| self.summaries.apply(&mut self.world, key, &mut state));
        if let Some(returns) = known {
            return returns.then_some(state);
        }
        let stack_pointer = self.world.stack_pointer(&state);
        let uses_of_masks = |walker: &Self| walker.masking.as_ref().map(|own| own.uses);
        let earlier_uses = uses_of_masks(self);
        let start = Start::new(&self.world, state.clone(), stack_pointer);
        let callers_top = std::mem::replace(&mut self.world.thread.frame_top, stack_pointer);
        // What the callee cannot use must not stay in what it is known to store.
        for &register in abi.preserved {
            let hidden = self.hide(state.get(register));
            state.set(register, hidden);
        }
        for &register in abi.float_arguments {
            state.set(register, Value::ANY);
        }
        state.set(
            abi.stack_pointer,
            self.world
                .values
                .pointer(stack_pointer, Region::new(stack_pointer, 0)),
        );
        state.forget_flags();
        let mut end: Option<State> = None;
        for (_, mut state) in self.follow(entry, state, back, false) {
            state
                .memory
                .forget(self.world.thread.stack.origin..stack_pointer);
            for &register in abi.preserved.iter().chain([&abi.stack_pointer]) {
                state.set(register, start.state.get(register));
            }
            match &mut end {
                Some(end) => self.world.join(end, state),
                None => end = Some(state),
            }
        }
        self.world.thread.frame_top = callers_top;
        let key = key.filter(|_| uses_of_masks(self) == earlier_uses);
        self.summaries
            .record(&mut self.world, key, &start, end.as_ref(), &self.changed);
        end
    }

    /// A harness is no caller that the program has.
    fn note_caller(&mut self, entry: Address, state: &State) {
        let world = &mut self.world;
        let is_in_trap = world.thread.is_trap && world.is_masked(state);
        let mut vectors = self.graph.image.vectors.iter();
        let is_dispatched = vectors.any(|own| own.dispatched.contains(&entry));
        if is_dispatched && !is_in_trap && world.thread.entry.is_some() && !self.calls.is_empty() {
            world.called_outside_traps.insert(entry);
        }
    }

    /// What a callee gets in place of `held`. A section that it starts may go on in its caller.
    fn hide(&mut self, held: Held) -> Held {
        let Some(masking) = &mut self.masking else {
            return Value::NONE.into();
        };
        let stand_in = self.world.fresh(Value::NONE, 0);
        masking.hidden.insert(stand_in.identity, held);
        stand_in
    }

    /// Gives the states that leave the routine, each with where it goes.
    fn follow(
        &mut self,
        entry: Address,
        state: State,
        back: Address,
        is_fragment: bool,
    ) -> Vec<(Address, State)> {
        let at = entry;
        self.calls.push(OpenCall { entry, at, back });
        let thresholds = self.world.footprint.thresholds.len();
        let leaving = loop {
            let graph = &self.graph;
            let routine = self
                .routines
                .entry(entry)
                .or_insert_with(|| Rc::new(graph.routine(entry)));
            let mut activation = Activation {
                routine: routine.clone(),
                back,
                is_fragment,
                waiting: BTreeMap::from([(0, state.clone())]),
                leaving: Vec::new(),
                is_counted: vec![false; routine.loops.len()],
                is_stale: false,
            };
            let count = activation.routine.points.len();
            self.run_span(&mut activation, 0..count, None);
            if !activation.is_stale {
                break activation.leaving;
            }
            self.routines.remove(&entry);
        };
        self.world.footprint.thresholds.truncate(thresholds);
        self.calls.pop();
        leaving
    }

    /// Runs the states that wait at `positions`, which lie in the loop `within`.
    fn run_span(
        &mut self,
        activation: &mut Activation,
        positions: std::ops::Range<usize>,
        within: Option<usize>,
    ) {
        let routine = activation.routine.clone();
        while let Some((&position, _)) = activation.waiting.range(positions.clone()).next() {
            let innermost = routine.points[position].in_loop;
            let nest = std::iter::successors(innermost, |&index| routine.loops[index].parent);
            match nest.take_while(|&index| Some(index) != within).last() {
                Some(index) => self.run_loop(activation, index),
                None => {
                    let state = activation
                        .waiting
                        .remove(&position)
                        .expect("it waits there");
                    self.advance(activation, position, state);
                }
            }
        }
    }

    fn run_lap(
        &mut self,
        activation: &mut Activation,
        index: usize,
        state: Option<State>,
    ) -> Option<State> {
        let positions = activation.routine.loops[index].positions.clone();
        activation.is_counted[index] = false;
        if let Some(state) = state {
            self.advance(activation, positions.start, state);
        }
        self.run_span(activation, positions.start + 1..positions.end, Some(index));
        activation.waiting.remove(&positions.start)
    }

    /// Takes laps one by one while a counter decides them. Then finds a state that covers the rest.
    fn run_loop(&mut self, activation: &mut Activation, index: usize) {
        let head = activation.routine.loops[index].positions.start;
        let first_step = self.steps;
        let first_threshold = self.world.footprint.thresholds.len();
        let mut state = activation.waiting.remove(&head);
        let mut covered = loop {
            let Some(next) = self.run_lap(activation, index, state) else {
                return;
            };
            let clears_memory = next.phase == Phase::Alone && self.calls.len() <= 2;
            let most = if clears_memory {
                effort::START_UP_LOOP
            } else {
                effort::COUNTED_LOOP
            };
            if !activation.is_counted[index] || self.steps - first_step > most {
                break next;
            }
            state = Some(next);
        };
        let mut renewed = BTreeSet::new();
        for laps in 0.. {
            let Some(next) = self.run_lap(activation, index, Some(covered.clone())) else {
                return;
            };
            let thresholds = self.thresholds(first_threshold, laps);
            if !self
                .world
                .cover(&mut covered, next, thresholds.as_deref(), &mut renewed)
            {
                return;
            }
        }
    }

    /// Where a loop's values may stop growing. `None` while they are not to leap at all.
    fn thresholds(&mut self, from: usize, laps: u32) -> Option<Vec<u32>> {
        let all = &mut self.world.footprint.thresholds;
        let mut own = all.split_off(from);
        own.sort_unstable();
        own.dedup();
        all.extend(&own);
        if laps > MOST_LAPS_WITH_THRESHOLDS {
            own.clear();
        }
        let near = |number: u32| [number.wrapping_sub(1), number];
        (laps >= LAPS_BEFORE_WIDENING).then(|| own.into_iter().flat_map(near).collect())
    }

    pub fn put_aside(&mut self, activation: &mut Activation, position: usize, state: State) {
        match activation.waiting.get_mut(&position) {
            Some(known) => self.world.join(known, state),
            None => _ = activation.waiting.insert(position, state),
        }
    }

    /// Runs a state until it ends, or must wait for others.
    fn advance(&mut self, activation: &mut Activation, mut position: usize, mut state: State) {
        let routine = activation.routine.clone();
        loop {
            self.steps += 1;
            let point = &routine.points[position];
            self.world.at = point.address;
            if self.steps + self.world.values.work.get() / effort::PARTS_IN_STEP > self.most_steps {
                self.world.give_up(Doubt::TooLarge);
            }
            if self.world.doubt.is_some() {
                return;
            }
            tracing::trace!("{}", self.show(point, &state));
            let is_tail_call = position > 0 && self.is_not_followed(point);
            if is_tail_call {
                let returned = self.call(point.address, state, activation.back);
                return activation
                    .leaving
                    .extend(returned.map(|state| (activation.back, state)));
            }
            let instruction = match &point.kind {
                PointKind::Instruction(instruction) => instruction,
                PointKind::Missing => return self.world.give_up(Doubt::UnknownJump),
                _ => return,
            };
            if let Some(ways) = self.split_by_receiver(&routine, point, &state) {
                return ways
                    .into_iter()
                    .for_each(|way| self.advance(activation, position, way));
            }
            let Some((next, after)) = self.step(activation, point, instruction, state) else {
                return;
            };
            let is_conditional =
                instruction.condition != Condition::Always && instruction.mode == 0;
            let must_wait =
                routine.points[next].is_join || routine.points[next].in_loop != point.in_loop;
            if must_wait || is_conditional {
                return self.put_aside(activation, next, after);
            }
            position = next;
            state = after;
        }
    }

    /// An instruction and the registers that it reads, for the log.
    fn show(&self, point: &Point, state: &State) -> String {
        let image = self.graph.image;
        let read = point.instruction().map_or(0, Instruction::read);
        let registers = image
            .architecture
            .abi()
            .general
            .iter()
            .filter(|own| own.mask() & read != 0);
        let values: Vec<String> = registers
            .map(|&own| self.world.values.show(state.get(own).value))
            .collect();
        format!(
            "{:x} {} with {}",
            point.address,
            image.disassemble(point.address),
            values.join("; ")
        )
    }

    /// Whether a routine's graph goes on into a function that is to be called.
    fn is_not_followed(&self, point: &Point) -> bool {
        let is_missing = matches!(point.kind, PointKind::Missing);
        self.helpers.contains_key(&point.address)
            || is_missing && self.graph.image.symbol_at(point.address).is_some()
    }

    /// Runs one instruction. Of two ways on from it, one is run or put aside here.
    fn step(
        &mut self,
        activation: &mut Activation,
        point: &Point,
        instruction: &Instruction,
        mut state: State,
    ) -> Option<(usize, State)> {
        let condition = instruction.condition;
        if condition == Condition::Always {
            return self.execute(activation, point, instruction, state);
        }
        let next = point
            .next
            .expect("an instruction with a condition can be skipped");
        let mut stepper = self.stepper(&mut state);
        stepper.note_limits(condition);
        let decided = stepper.decide(condition);
        if let (Some(index), Some(_)) = (point.in_loop, decided) {
            let positions = &activation.routine.loops[index].positions;
            let can_leave = point.successors().any(|own| !positions.contains(&own));
            activation.is_counted[index] |= can_leave || instruction.flow == Flow::IndirectJump;
        }
        match decided {
            Some(true) => return self.execute(activation, point, instruction, state),
            Some(false) => return Some((next, state)),
            None => {}
        }
        let mut skipped = state.clone();
        if self.stepper(&mut skipped).assume(condition, false) {
            // Those that follow may have the same condition, so the two ways stay apart.
            if instruction.mode != 0 {
                self.advance(activation, next, skipped);
            } else {
                self.put_aside(activation, next, skipped);
            }
        }
        self.world.at = point.address;
        self.stepper(&mut state)
            .assume(condition, true)
            .then_some(())?;
        self.execute(activation, point, instruction, state)
    }

    fn execute(
        &mut self,
        activation: &mut Activation,
        point: &Point,
        instruction: &Instruction,
        mut state: State,
    ) -> Option<(usize, State)> {
        let image = self.graph.image;
        let word = || image.word(point.address).unwrap_or(0);
        if instruction.accesses_memory()
            && let Some(status) = image.architecture.failure_status(word())
        {
            let mut failed = state.clone();
            failed.set(status, self.world.values.constant(1));
            self.put_aside(activation, point.next?, failed);
            self.stepper(&mut state).run(instruction).then_some(())?;
            self.put_aside(activation, point.next?, state);
            return None;
        }
        self.run(instruction, &mut state).then_some(())?;
        let target = self.stepper(&mut state).get(Register::TARGET).value;
        match instruction.flow {
            Flow::Next => Some((point.next?, state)),
            Flow::Jump(_) => Some((point.jumps[0], state)),
            Flow::Call(entry) if image.is_fragment(entry) => {
                for (address, state) in self.follow(entry, state, instruction.next(), true) {
                    match point.next.filter(|_| address == instruction.next()) {
                        Some(next) => self.put_aside(activation, next, state),
                        None => self.world.give_up(Doubt::UnknownJump),
                    }
                }
                None
            }
            Flow::Call(entry) if self.graph.is_panic(entry) => None,
            Flow::Call(entry) => self
                .call(entry, state, instruction.next())
                .and_then(|state| Some((point.next?, state))),
            Flow::IndirectCall => {
                for state in self.call_any(target, state, instruction.next()) {
                    self.put_aside(activation, point.next?, state);
                }
                None
            }
            Flow::IndirectJump => {
                self.jump(activation, point, target, state);
                None
            }
            Flow::Unknown => {
                let untimed = image.architecture.untimed(word());
                if untimed == Untimed::Returns
                    && self.world.thread.is_trap
                    && activation.back == EXIT
                {
                    activation.leaving.push((EXIT, state));
                    return None;
                }
                self.run_untimed(untimed, &mut state).then_some(())?;
                Some((point.next?, state))
            }
        }
    }

    /// False if no run gets past it.
    fn run(&mut self, instruction: &Instruction, state: &mut State) -> bool {
        let mut stepper = Stepper {
            world: &mut self.world,
            state,
            temporaries: &mut self.temporaries,
        };
        let Some(masking) = &mut self.masking else {
            return stepper.run(instruction);
        };
        let innermost = self.calls.last_mut().expect("code runs only within a call");
        innermost.at = instruction.address;
        masking.run(&mut stepper, instruction, &self.calls)
    }

    /// False if no run gets past it.
    fn run_untimed(&mut self, untimed: Untimed, state: &mut State) -> bool {
        if matches!(untimed, Untimed::Stops | Untimed::Reads(_)) {
            self.world.trapping.get_or_insert(self.world.at);
        }
        match untimed {
            Untimed::Waits { .. } => self.world.hand_over(state),
            Untimed::Reads(register) => state.set(register, self.world.fresh(Value::ANY, 0)),
            Untimed::SetsStack(register) => {
                let address = self.world.values.single(state.get(register).value);
                let stack_pointer = self.graph.image.architecture.abi().stack_pointer;
                if address.is_none()
                    || address != self.world.values.single(state.get(stack_pointer).value)
                {
                    self.world.give_up(Doubt::OwnStacks);
                }
            }
            Untimed::SwitchesStacks | Untimed::Returns => self.world.give_up(Doubt::OwnStacks),
            Untimed::Raises(_) => self.world.give_up(Doubt::SystemCall),
            Untimed::Harmless => {}
            Untimed::Stops => return false,
            Untimed::Unknown => self.world.give_up(Doubt::UnknownInstruction),
        }
        true
    }
}
