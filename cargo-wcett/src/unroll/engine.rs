//! Steps states through instructions, from the harness's entry to the function's return.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::access::Stepper;
use super::caller::Mirror;
use super::calls::Frame;
use super::graph::{Builder, Edge};
use super::loops::Schedule;
use super::memory::Memory;
use super::prelude::Prelude;
use super::state::{Guard, Guards, State};
use super::variables::{Variables, Witness};
use super::waits::{Stretch, Wait};
use super::{Exit, ExitKind, Obstacle, Region, Reliance, Split, Stop, Unrolled};
use crate::effort::Limits;
use crate::entry::MOST_PINNED_BITS;
use crate::flow::{Code, Laps, Point, Routines};
use crate::isa::{Address, Domain, Flow, Register};
use crate::sim::{Decoded, EXIT, Fault, Input, Subject};
use crate::smt::{Answer, Solver};
use crate::term::{Facts, Term, Terms};

/// The most solver steps for one question asked while unrolling, at effort 1.
const STEPS_FOR_A_QUESTION: u64 = 4_000_000;
/// About what a term takes in the arena and in the witnesses.
const BYTES_FOR_A_TERM: u64 = 128;
const MOST_WITNESSES: usize = 8;
/// The search is repeated for each value of the address bits that are pinned. Beyond this many bits they stay variables.
const MOST_CASE_BITS: u32 = 6;

pub struct Engine<'a, 's> {
    pub subject: &'s Subject<'s>,
    pub solver: &'a mut Solver,
    pub limits: Limits,
    /// The caller can do without the graph, so unrolling ends when the solver's budget does.
    pub is_optional: bool,
    pub terms: Terms,
    pub variables: Variables,
    pub guards: Guards,
    pub graph: Builder,
    pub routines: &'a mut Routines<'s>,
    pub frames: Vec<Frame>,
    /// The instruction being run.
    pub address: Address,
    /// False while in the harness.
    pub is_timed: bool,
    /// The states with which the harness calls the function.
    pub entries: Vec<Box<State>>,
    pub exits: Vec<Exit>,
    pub stop: Option<Stop>,
    pub regions: Vec<Region>,
    /// The one that the present instruction lies in, and the guard at its start.
    pub region: Option<u32>,
    pub region_guard: Guard,
    /// The one that last served comes first.
    pub witnesses: Vec<Witness>,
    pub costly_addresses: Vec<Term>,
    pub mirrors: Vec<Mirror>,
    pub waits: Vec<Wait>,
    /// Whether the present instruction lies within a loop with a stated bound.
    pub is_in_wait: bool,
    pub prelude: Prelude,
    /// The lowest nominal address of the stack that has been accessed.
    pub lowest_stack: Address,
    /// Set along with `stop`, if that is only to start again with more address bits pinned.
    pub split: Option<Split>,
    pub reliance: Reliance,
    pub callees: BTreeSet<Address>,
    /// Each access to the image.
    pub touched: FxHashSet<Stretch>,
    /// How many have been run. It also serves as the time.
    pub instructions: u64,
    pub temporaries: [Term; 256],
}

impl<'a, 's> Engine<'a, 's> {
    pub fn new(
        subject: &'s Subject<'s>,
        solver: &'a mut Solver,
        limits: Limits,
        routines: &'a mut Routines<'s>,
        seeds: &[Input],
    ) -> Self {
        let mut terms = Terms::default();
        let variables = Variables::new(&mut terms, subject);
        let filled =
            |byte: u8| Input { bytes: vec![byte; subject.marked.input_size as usize], ..subject.blank_input() };
        let mut witnesses: Vec<Witness> =
            seeds.iter().take(MOST_WITNESSES - 2).map(|seed| Witness::new(seed.clone(), 0)).collect();
        witnesses.extend([Witness::new(filled(0), 0), Witness::new(filled(0xFF), u32::MAX)]);
        Self {
            subject,
            solver,
            limits,
            is_optional: false,
            terms,
            variables,
            guards: Guards::new(),
            graph: Builder::default(),
            routines,
            frames: Vec::new(),
            address: subject.marked.entry,
            is_timed: false,
            entries: Vec::new(),
            exits: Vec::new(),
            stop: None,
            regions: Vec::new(),
            region: None,
            region_guard: Guards::ROOT,
            witnesses,
            costly_addresses: Vec::new(),
            mirrors: Vec::new(),
            waits: Vec::new(),
            is_in_wait: false,
            prelude: Prelude::default(),
            lowest_stack: Address::MAX,
            split: None,
            reliance: Reliance::default(),
            callees: BTreeSet::new(),
            touched: FxHashSet::default(),
            instructions: 0,
            temporaries: [Term::ZERO; 256],
        }
    }

    pub fn run(mut self) -> Result<Unrolled, Split> {
        let (mut precondition, mut entry_facts, mut graph) = (Term::FALSE, Facts::default(), None);
        let mut returns = Term::FALSE;
        if let Some(mut state) = self.run_harness() {
            state.facts.settle();
            (precondition, entry_facts) = (self.guards.term(state.guard), state.facts.clone());
            self.is_timed = true;
            self.graph = Builder::default();
            self.lowest_stack = Address::MAX;
            let function = self.routines.marked_function();
            (state.vertex, state.edge) = (self.graph.add(self.vertex(function.0), []), Edge::new(Term::TRUE));
            let back =
                self.terms.value(state.registers[Register::LR.index()]).expect("a call links to a constant") & !1;
            if let Some(mut state) = self.enter(state, function, back).filter(|_| self.stop.is_none()) {
                self.end_edge(&mut state, back);
                returns = self.guards.term(state.guard);
                graph = Some(Rc::new(std::mem::take(&mut self.graph).finish(&mut self.terms)));
            }
        }
        if let Some(split) = self.split {
            return Err(split);
        }
        let edges = graph.iter().flat_map(|graph| &graph.edges).map(|edge| edge.condition);
        let exits = self.exits.iter().map(|exit| exit.guard).chain(self.stop.as_ref().map(|stop| stop.guard));
        let conditions: Vec<Term> = edges.chain(exits).chain([precondition]).collect();
        let has_unknowable = self.variables.observe(&self.terms, &conditions);
        let observed = self.variables.observed.clone();
        self.state_disjointness(&observed);
        let replayable = self.replayable(&observed);
        let is_predictable = !has_unknowable && (observed.is_empty() || self.subject.layout.has_room());
        self.reliance.pinned_statics = self.pinned_statics();
        let code =
            self.routines.discovered().flat_map(|routine| &routine.points).map(|point| (point.address, point.address));
        let touched = self.touched.iter().copied().chain(code).collect();
        let Self { terms, variables, subject, witnesses, .. } = self;
        let complete = |mut witness: Witness| witness.catch_up(&terms, &variables, subject).with(&terms, &[]);
        Ok(Unrolled {
            witnesses: witnesses.into_iter().map(complete).collect(),
            terms,
            variables,
            precondition,
            returns,
            replayable,
            is_predictable,
            touched,
            entry_facts,
            graph,
            exits: self.exits,
            stop: self.stop,
            regions: self.regions,
            costly_addresses: self.costly_addresses,
            reliance: self.reliance,
            instructions: self.instructions,
            targets: self.routines.targets.clone(),
            callees: self.callees,
        })
    }

    /// Where the pinned statics start that have been accessed.
    fn pinned_statics(&self) -> BTreeSet<Address> {
        let image = self.subject.image;
        let is_pinned = |&address: &Address| {
            image.segment(address).is_some_and(|segment| segment.writable) && !self.subject.is_free_static(address)
        };
        let statics =
            self.touched.iter().map(|&(first, _)| first).filter(is_pinned).filter_map(|own| image.symbol_at(own));
        let users = statics.filter(|symbol| !symbol.is_code && !image.reserved.contains(&symbol.region));
        users.map(|symbol| symbol.region.origin).collect()
    }

    fn run_harness(&mut self) -> Option<Box<State>> {
        let mut registers = [Term::ZERO; Register::ARCHITECTURAL];
        registers[Register::SP.index()] = self.terms.constant(self.subject.stack.end());
        registers[Register::LR.index()] =
            self.terms.constant(EXIT | u32::from(self.subject.platform.core.set.is_thumb()));
        let (vertex, edge) = (self.graph.add(self.vertex(self.address), []), Edge::new(Term::TRUE));
        let state = State {
            registers,
            memory: Memory::default(),
            guard: Guards::ROOT,
            facts: Facts::default(),
            vertex,
            edge,
            laps: Laps::default(),
        };
        self.place_referents();
        self.enter(Box::new(state), (self.subject.marked.entry, None), EXIT);
        let mut entries = std::mem::take(&mut self.entries);
        // The compiler may have copied the call. Where the function returns to makes no difference to it.
        let back = entries.first().filter(|_| self.stop.is_none())?.registers[Register::LR.index()];
        entries.iter_mut().for_each(|state| state.registers[Register::LR.index()] = back);
        let (mut state, _) = self.merge(entries)?;
        if !self.become_any_caller(&mut state) {
            self.give_up(&state, Obstacle::Handover);
            return None;
        }
        self.undo_prelude(&mut state);
        // Reading a tag out of a pointer is no test of its alignment.
        self.terms.take_looked_at();
        Some(state)
    }

    /// The calls that lead to the present instruction, and then its address.
    pub fn stack(&self) -> Vec<Address> {
        self.frames.iter().skip(1).map(|frame| frame.call).chain([self.address]).collect()
    }

    /// Notes that the inputs of `state` which satisfy `condition` leave here.
    pub fn leave_if(&mut self, state: &State, condition: Term, kind: ExitKind) {
        let guard = self.terms.and(self.guards.term(state.guard), condition);
        // A panic in the harness only rejects the input.
        if guard != Term::FALSE && (self.is_timed || kind != ExitKind::Panic) {
            self.exits.push(Exit { kind, guard, stack: self.stack() });
        }
    }

    pub fn leave(&mut self, state: &State, kind: ExitKind) {
        self.leave_if(state, Term::TRUE, kind);
    }

    pub fn give_up(&mut self, state: &State, obstacle: Obstacle) {
        self.stop = Some(Stop { obstacle, guard: self.guards.term(state.guard), stack: self.stack() });
    }

    /// Whether a known input satisfies `condition`. If so, it becomes the first witness.
    pub fn is_witnessed(&mut self, condition: Term) -> bool {
        let (terms, variables, subject) = (&self.terms, &self.variables, self.subject);
        let found = self
            .witnesses
            .iter_mut()
            .position(|witness| witness.catch_up(terms, variables, subject).satisfies(terms, condition));
        found.inspect(|&index| self.witnesses[..=index].rotate_right(1)).is_some()
    }

    /// Whether any input satisfies `condition`. If so, the first witness is one.
    pub fn is_possible(&mut self, condition: Term) -> Answer<()> {
        self.is_possible_within(condition, self.question_steps())
    }

    pub fn is_possible_within(&mut self, condition: Term, most: u64) -> Answer<()> {
        if self.is_witnessed(condition) {
            return Answer::Possible(());
        }
        let conditions = [&[condition], &self.variables.axioms[..]].concat();
        self.solver.satisfy(&mut self.terms, &conditions, &mut self.witnesses[0].valuation, most).map(|valuation| {
            self.witnesses.truncate(MOST_WITNESSES - 1);
            self.witnesses.insert(0, Witness::found(valuation));
        })
    }

    pub fn question_steps(&self) -> u64 {
        self.limits.scaled(STEPS_FOR_A_QUESTION)
    }

    /// A value that `term` takes for some input of `state` that satisfies `condition`.
    pub fn sample(&mut self, state: &State, condition: Term, term: Term) -> Answer<u32> {
        let both = self.terms.and(self.guards.term(state.guard), condition);
        self.is_possible(both).map(|()| self.witnesses[0].valuation.value(&self.terms, term))
    }

    fn check_limits(&mut self, state: &State) {
        let (nodes, instructions) = (self.graph.vertices.len() as u32, self.instructions);
        let memory_mib = ((u64::from(self.terms.mark().0) * BYTES_FOR_A_TERM) >> 20) as u32;
        if nodes > self.limits.nodes || instructions > self.limits.instructions || memory_mib > self.limits.memory_mib {
            self.give_up(state, Obstacle::Size { nodes, instructions, memory_mib });
        } else if self.solver.clock.has_run_out() {
            self.give_up(state, Obstacle::Timeout);
        }
    }

    /// Runs a state until it forks, ends, or must wait for others.
    pub fn advance(&mut self, schedule: &mut Schedule<'_>, mut position: usize, mut state: Box<State>) {
        let routine = schedule.routine;
        loop {
            let point = &routine.points[position];
            self.instructions += 1;
            if self.instructions.is_multiple_of(256) {
                self.check_limits(&state);
            }
            if self.stop.is_some() {
                return;
            }
            let decoded = match &point.code {
                Code::Instruction(decoded) => decoded,
                Code::Panic => return self.leave(&state, ExitKind::Panic),
                Code::Missing => return self.leave(&state, ExitKind::Fault(Fault::WildJump)),
                Code::Stated => return self.run_stated(schedule, point, state),
                Code::Mark(mark) => {
                    let next = point.next.expect("a mark leads on");
                    if self.pass_mark(*mark, &mut state) {
                        self.wait(schedule, point, next, state);
                    }
                    return;
                }
            };
            self.address = point.address;
            self.is_in_wait = point.is_in_wait || self.frames.last().is_some_and(|frame| frame.is_in_wait);
            if self.is_timed && self.subject.platform.is_assumed(&decoded.instruction) {
                self.reliance.assumed_instructions.insert(point.address);
            }
            state.edge.visit(point.address, decoded.instruction.size);
            let Some((next, after)) = self.step(schedule, point, decoded, state) else { return };
            if routine.points[next].is_join || routine.points[next].in_loop != point.in_loop {
                return self.wait(schedule, point, next, after);
            }
            (position, state) = (next, after);
        }
    }

    /// Gives the position and state to go on with, if there is just one.
    fn step(
        &mut self,
        schedule: &mut Schedule<'_>,
        point: &Point,
        decoded: &Decoded,
        mut state: Box<State>,
    ) -> Option<(usize, Box<State>)> {
        let Decoded { instruction, price } = decoded;
        let condition = Stepper { engine: self, state: &mut state }.holds(instruction.condition);
        let skip = |mut state: Box<State>| {
            state.edge.charge(price.skipped.into());
            state
        };
        match state.facts.decide(&self.terms, condition) {
            Some(true) => return self.execute(schedule, point, decoded, state),
            Some(false) => return Some((point.next?, skip(state))),
            None if instruction.flow == Flow::Next => {
                return Some((point.next?, self.predicate(decoded, state, condition)?));
            }
            None => {}
        }
        self.end_edge(&mut state, point.address);
        let (taken, otherwise) = (self.restricted(&state, condition), self.terms.not(condition));
        if let Some(next) = point.next
            && self.restrict(&mut state, otherwise)
        {
            self.wait(schedule, point, next, skip(state));
        }
        self.execute(schedule, point, decoded, taken?)
    }

    /// Applies an instruction's operations and price. False if no input gets past it.
    fn apply(&mut self, decoded: &Decoded, state: &mut State) -> bool {
        state.edge.charge(decoded.price.worst().into());
        let mut stepper = Stepper { engine: self, state };
        let gets_past = decoded.instruction.ops.iter().all(|op| stepper.execute(op).is_ok());
        self.consider_split(state);
        gets_past
    }

    /// Code that looks at the low bits of an address soon forms addresses from them. With those bits pinned, every
    /// address stays a constant. So the search starts again, once for each of their values, if there are few enough.
    fn consider_split(&mut self, state: &State) {
        let layout = &self.subject.layout;
        for (base, bits) in self.terms.take_looked_at() {
            let mut pinned_bits: BTreeMap<usize, u32> = self.subject.pinned_bits.clone();
            pinned_bits.insert(self.variables.object_of(base), bits);
            let open_bits = |(&index, bits): (&usize, &u32)| bits - layout.objects[index].alignment.ilog2();
            let is_affordable =
                bits <= MOST_PINNED_BITS && pinned_bits.iter().map(open_bits).sum::<u32>() <= MOST_CASE_BITS;
            if is_affordable && layout.has_room() && self.stop.is_none() {
                self.split = Some(Split { pinned_bits });
                self.give_up(state, Obstacle::Handover);
            }
        }
    }

    fn execute(
        &mut self,
        schedule: &mut Schedule<'_>,
        point: &Point,
        decoded: &Decoded,
        mut state: Box<State>,
    ) -> Option<(usize, Box<State>)> {
        if !self.apply(decoded, &mut state) {
            return None;
        }
        match decoded.instruction.flow {
            Flow::Next => Some((point.next?, state)),
            Flow::Jump(_) => Some((point.jumps[0], state)),
            Flow::Call(_) | Flow::IndirectCall => self.call(point, &decoded.instruction, state),
            Flow::IndirectJump => {
                self.jump(schedule, point, state);
                None
            }
            Flow::Unknown => {
                self.leave(&state, ExitKind::Fault(Fault::UnknownInstruction));
                None
            }
        }
    }

    /// A conditional instruction that does not jump. It is a branch in the graph only if its outcomes differ in cost.
    fn predicate(&mut self, decoded: &Decoded, mut state: Box<State>, condition: Term) -> Option<Box<State>> {
        let (Decoded { instruction, price }, (positive, holds)) = (decoded, self.terms.literal(condition));
        if !instruction.accesses_memory() && price.worst() == price.skipped {
            let before = state.registers;
            let registers = |mask: u64| (0..Register::ARCHITECTURAL).filter(move |index| mask >> index & 1 == 1);
            registers(instruction.read())
                .for_each(|index| state.registers[index] = self.terms.under(before[index], positive, holds));
            let read = state.registers;
            self.apply(decoded, &mut state);
            for (index, register) in state.registers.iter_mut().enumerate() {
                *register = if *register == read[index] {
                    before[index]
                } else {
                    self.terms.select(condition, *register, before[index])
                };
            }
            return Some(state);
        }
        let (mut lead, otherwise) =
            (std::mem::replace(&mut state.edge, Edge::new(Term::TRUE)), self.terms.not(condition));
        let taken =
            self.restricted(&state, condition).and_then(|mut taken| self.apply(decoded, &mut taken).then_some(taken));
        state.edge.charge(price.skipped.into());
        let (from, skipped) = (state.vertex, self.restrict(&mut state, otherwise).then_some(state));
        let mut outcomes: Vec<Box<State>> = taken.into_iter().chain(skipped).collect();
        if outcomes.len() == 2 && outcomes[0].edge.cost == outcomes[1].edge.cost {
            let (mut merged, survives) = self.merge(outcomes)?;
            lead.charge(price.skipped.into());
            lead.condition = self.terms.and(lead.condition, survives);
            merged.edge = lead;
            return Some(merged);
        }
        let fork = self.graph.add(self.vertex(instruction.address), [(from, lead)]);
        outcomes.iter_mut().for_each(|outcome| outcome.vertex = fork);
        self.join(outcomes, instruction.next())
    }
}
