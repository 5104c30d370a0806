//! Follows every path, depth first, and follows no rest of one twice.
//!
//! Now and then a path is *cut*. When all that follows a cut has been followed, the greatest cost
//! is kept as a result, with the places that it needs. A later path that a result covers ends
//! there.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::blur::Blurring;
use super::budget::{Budget, Legs};
use super::code::{Code, Contexts};
use super::entry::StandIn;
use super::known::Known;
use super::laps::Laps;
use super::machine::{LowBits, Machine, Refusal, Split};
use super::place::{Place, Reads};
use super::results::{Proved, Results, Site, Witness};
use super::state::Mark;
use super::step::{Cursor, Event, Stepper, Way};
use super::symbols::{Role, Sources};
use super::value::Symbol;
use super::widen::Widening;
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Cost, Pipeline};
use crate::program::subject::Subject;

/// The limits are looked at after this many steps, since reading the clock takes time.
const LIMITS_INTERVAL: u64 = 2_048;

/// All that lies between one cut and the next ones.
struct Leg {
    site: Site,
    /// The state at the cut.
    mark: Mark,
    /// The cost from the cut before.
    lead: Cost,
    /// Of the leg before, to go on with.
    outer: (Reads, Sources),
    /// Places that later legs need, and that this one leaves alone.
    passed: FxHashSet<Place>,
    longest: Option<(Cost, Witness)>,
    /// The elements that are not as they started, the newest first.
    learnt: Vec<Symbol>,
    /// The cuts since the last fork.
    calm: u32,
    /// Whether widening has been told of it.
    is_watched: bool,
}

struct Fork {
    split: Split,
    /// Those that are left, the next one last.
    ways: Vec<Way>,
    cursor: Cursor,
    mark: Mark,
    /// How many legs were open, and how long the path was.
    legs: usize,
    length: u64,
    losses: usize,
}

/// What a routine that is bounded by itself is given in one register.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operand {
    Word(Known),
    Pointer(StandIn, LowBits),
}

/// What the calls of such routines cost.
pub struct Summaries<'s> {
    pub walker: Walker<'s>,
    /// By the routine and its operands. `None` where a call does not return.
    pub costs: FxHashMap<(Address, Pipeline, Vec<Operand>), Option<Cost>>,
    /// The state before any call.
    pub start: Mark,
}

pub struct Walker<'s> {
    pub stepper: Stepper<'s>,
    pub budget: Budget,
    pub results: Results,
    pub blurring: Blurring,
    widening: Widening,
    laps: Laps,
    /// What the summaries are made on. They are made when the first is needed.
    pub stand_ins: &'s Subject<'s>,
    pub summaries: Option<Box<Summaries<'s>>>,
    legs: Vec<Leg>,
    forks: Vec<Fork>,
    pub cuts: u32,
    /// The steps at which the limits are next looked at.
    next_look: u64,
    must_restart: bool,
    /// The loop heads that the path has passed since it was last cut.
    uncut_laps: u32,
    /// Where the path was when the walk ended.
    pub last: Option<Cursor>,
}

impl<'s> Walker<'s> {
    /// `longest_buffer` is the most elements that a cursor may pass.
    pub fn new(
        machine: Machine<'s>,
        stand_ins: &'s Subject<'s>,
        budget: Budget,
        longest_buffer: u32,
    ) -> Self {
        Self {
            stepper: Stepper {
                code: Code::new(machine.subject),
                machine,
                contexts: Contexts::new(),
                panics: BTreeSet::new(),
                most_depth: budget.depth,
                is_coarse: false,
                instructions: 0,
                length: 0,
            },
            blurring: Blurring::new(longest_buffer),
            widening: Widening::default(),
            laps: Laps::new(budget.clock),
            stand_ins,
            summaries: None,
            budget,
            results: Results::default(),
            legs: Vec::new(),
            forks: Vec::new(),
            cuts: 0,
            next_look: LIMITS_INTERVAL,
            must_restart: false,
            uncut_laps: 0,
            last: None,
        }
    }

    pub fn steps(&self) -> u64 {
        self.own_steps() + self.summaries.as_ref().map_or(0, |own| own.walker.steps())
    }

    pub fn is_under_way(&self) -> bool {
        !self.legs.is_empty()
    }

    /// Where the present path has forked, from its start on.
    pub fn forks(&self) -> impl Iterator<Item = Address> {
        self.forks
            .iter()
            .map(|fork| self.stepper.code[fork.cursor.node].address)
    }

    /// Without those of the summaries.
    pub fn own_steps(&self) -> u64 {
        self.stepper.instructions
            + self.stepper.machine.state.steps
            + self.results.looks / effort::LOOKS_IN_A_STEP
            + effort::STEPS_FOR_A_CUT * u64::from(self.cuts)
    }

    /// Keeps less apart as the steps go by. True if that has just changed.
    fn coarsen(&mut self) -> bool {
        let steps = self.own_steps();
        let before = [self.stepper.is_coarse, self.widening.is_on];
        let exact = self.budget.exact_steps;
        self.stepper.is_coarse |= steps > effort::FINE_STEPS.min(effort::BEFORE_COARSE.of(exact));
        self.widening.is_on |= steps > exact;
        before != [self.stepper.is_coarse, self.widening.is_on]
    }

    fn check_limits(&mut self) -> Result<(), Refusal> {
        if self.own_steps() < self.next_look {
            return Ok(());
        }
        self.next_look = self.own_steps() + LIMITS_INTERVAL;
        if self.coarsen() {
            // The forks that are open would each be followed as finely as before.
            self.must_restart = true;
            return Err(Refusal::Effort);
        }
        let open = size_of_val(&self.legs[..]) * 2 + size_of_val(&self.forks[..]);
        let open_path = self.stepper.machine.state.size() + open;
        let bytes = self.results.size + open_path;
        match self.budget {
            Budget { forks, .. } if self.forks.len() > forks => Err(Refusal::Endless),
            Budget { length, .. } if self.stepper.length > length => Err(Refusal::Endless),
            Budget { steps, clock, .. } if self.steps() > steps || clock.has_run_out() => {
                Err(Refusal::Effort)
            }
            Budget { bytes: most, .. } if bytes > most && open_path > self.results.size => {
                Err(Refusal::Endless)
            }
            Budget { bytes: most, .. } if bytes > most => Err(Refusal::Effort),
            _ => Ok(()),
        }
    }

    /// The most that the rest of the function can cost from `start`. It leaves the state as it was,
    /// unless it refuses.
    pub fn longest_from(
        &mut self,
        start: Cursor,
        learnt: Vec<Symbol>,
    ) -> Result<Option<Cost>, Refusal> {
        let outside = self.stepper.machine.state.mark();
        loop {
            let longest = self.walk(start, learnt.clone());
            let is_lost = matches!(longest, Err(Refusal::Endless | Refusal::Fault(_)));
            let is_blamed = is_lost && (self.blurring.blame() || self.widening.blame());
            if !(is_blamed || std::mem::take(&mut self.must_restart)) {
                return longest.inspect(|_| self.stepper.machine.state.go_back(outside));
            }
            self.forget_path();
            self.stepper.machine.state.go_back(outside);
        }
    }

    /// After a refusal. The state is left to the caller.
    pub fn forget_path(&mut self) {
        let machine = &mut self.stepper.machine;
        if let Some(first) = self.legs.drain(..).next() {
            (machine.state.reads, machine.needed) = first.outer;
        }
        machine.wish = None;
        self.forks.clear();
        self.blurring.forget_path();
        self.widening.forget_path();
    }

    fn walk(&mut self, start: Cursor, mut learnt: Vec<Symbol>) -> Result<Option<Cost>, Refusal> {
        let mut cursor = start;
        self.stepper.length = 0;
        self.forget_elements(&mut learnt);
        self.cut(&mut cursor, learnt, false);
        loop {
            self.last = Some(cursor);
            self.follow(&mut cursor)
                .inspect_err(|_| self.last = Some(cursor))?;
            cursor = loop {
                self.check_limits()?;
                if self
                    .forks
                    .last()
                    .is_some_and(|fork| fork.legs == self.legs.len())
                {
                    match self.next_way() {
                        Some(cursor) => break cursor,
                        None => continue,
                    }
                }
                let (proved, lead) = self.close_leg();
                if self.legs.is_empty() {
                    return Ok(proved.cost);
                }
                self.end_with(&proved, lead);
            };
        }
    }

    /// Goes on until the path ends or forks.
    fn follow(&mut self, cursor: &mut Cursor) -> Result<(), Refusal> {
        loop {
            self.check_limits()?;
            match self.advance(cursor)? {
                Event::End => {}
                Event::Return => self.offer(cursor.cost, &[]),
                Event::Fork(split) => self.fork(split, *cursor),
                Event::Meeting { is_entry } if self.meet(cursor, is_entry)? => {}
                Event::Meeting { .. } | Event::Call(_) | Event::Passage(_) => continue,
            }
            return Ok(());
        }
    }

    /// Runs a path to its next event other than a call.
    pub fn advance(&mut self, cursor: &mut Cursor) -> Result<Event, Refusal> {
        match self.stepper.run(cursor)? {
            Event::Call(calculation) => self.summarise(cursor, calculation),
            Event::Passage(passage) => {
                let in_place = Event::Meeting { is_entry: false };
                Ok(self.detach(cursor, &passage)?.unwrap_or(in_place))
            }
            Event::Meeting { .. } if !self.laps.allow(&mut self.stepper, cursor.node) => {
                Ok(Event::End)
            }
            event => Ok(event),
        }
    }

    /// Ends the path if a result covers it, and else cuts it if that is due. True if it has ended.
    fn meet(&mut self, cursor: &mut Cursor, must_cut: bool) -> Result<bool, Refusal> {
        if self.ends_with_result(cursor) {
            return Ok(true);
        }
        if !must_cut && !self.is_cut_due(cursor) {
            return Ok(false);
        }
        let leg = self.legs.last().expect("a path lies in a leg");
        self.stepper.machine.state.settle(leg.mark);
        let mut learnt = self.learnt();
        let count = learnt.len();
        self.forget_elements(&mut learnt);
        let site = (cursor.node, cursor.context);
        let state = &mut self.stepper.machine.state;
        let is_watched = self.widening.is_on && self.stepper.code[cursor.node].is_loop_head;
        let is_blurred = self.blurring.apply(site, state);
        let is_widened = is_watched && self.widening.apply(site, state);
        let has_changed = is_blurred || is_widened || learnt.len() < count;
        if has_changed && self.ends_with_result(cursor) {
            return Ok(true);
        }
        if self.blurring.has_lost_end(site) {
            return Err(Refusal::Endless);
        }
        if is_watched {
            self.widening.enter(site, &mut self.stepper.machine.state)?;
        }
        self.cut(cursor, learnt, is_watched);
        Ok(false)
    }

    fn ends_with_result(&mut self, cursor: &Cursor) -> bool {
        let state = &mut self.stepper.machine.state;
        let has_results = self.stepper.code[cursor.node].has_results;
        let site = (cursor.node, cursor.context);
        let found = has_results.then(|| self.results.find(site, state, self.widening.is_on));
        found
            .flatten()
            .inspect(|proved| self.end_with(proved, cursor.cost))
            .is_some()
    }

    fn fork(&mut self, split: Split, mut cursor: Cursor) {
        let mut ways = self.stepper.ways(split);
        ways.reverse();
        cursor.forks += ways.len().next_power_of_two().ilog2();
        self.forks.push(Fork {
            split,
            ways,
            cursor,
            mark: self.stepper.machine.state.mark(),
            legs: self.legs.len(),
            length: self.stepper.length,
            losses: self.widening.mark(),
        });
    }

    /// `None` if the next way of the last fork is closed, or if there is none.
    fn next_way(&mut self) -> Option<Cursor> {
        let fork = self.forks.last_mut()?;
        let Some(way) = fork.ways.pop() else {
            self.forks.pop();
            return None;
        };
        self.stepper.machine.state.go_back(fork.mark);
        self.stepper.length = fork.length;
        self.widening.go_back(fork.losses);
        let mut cursor = fork.cursor;
        self.stepper
            .take(fork.split, way, &mut cursor)
            .then_some(cursor)
    }

    /// A cut lets later paths end here, and loses how the words of this one are related.
    fn is_cut_due(&mut self, cursor: &Cursor) -> bool {
        let node = &self.stepper.code[cursor.node];
        let enough = match self.budget.legs {
            Legs::Whole if cursor.is_timed => return false,
            Legs::Long => effort::FORKS_IN_A_LONG_LEG,
            _ if node.has_results => 1,
            _ => effort::FORKS_IN_A_LEG,
        };
        let is_calm = cursor.forks == 0
            && self
                .legs
                .last()
                .is_some_and(|leg| leg.calm > effort::CALM_CUTS);
        if node.is_loop_head {
            self.uncut_laps += 1;
            return !is_calm || self.uncut_laps >= effort::CALM_CUTS;
        }
        let is_full = self.stepper.machine.state.reads.places.len() > effort::MOST_READS;
        !node.has_live_flags && (cursor.forks >= enough || is_full)
    }

    /// The elements that are not as they started, the newest first.
    fn learnt(&self) -> Vec<Symbol> {
        let leg = self.legs.last().expect("a path lies in a leg");
        let symbols = &self.stepper.machine.state.symbols;
        let changed = symbols.changed_since(leg.mark.symbols);
        let elements = changed.filter(|&own| matches!(symbols.get(own).role, Role::Element(_)));
        let mut learnt = Vec::new();
        for symbol in elements.chain(leg.learnt.iter().copied()) {
            if !learnt.contains(&symbol) {
                learnt.push(symbol);
            }
        }
        learnt
    }

    /// Forgets what was learnt of all but the last few elements. Otherwise a second pass over a
    /// buffer would be followed for each way through the first.
    fn forget_elements(&mut self, learnt: &mut Vec<Symbol>) {
        let state = &mut self.stepper.machine.state;
        let remembered = if self.stepper.is_coarse {
            1
        } else {
            effort::REMEMBERED
        };
        let mut count = 0;
        learnt.retain(|&symbol| {
            count += 1;
            let is_kept = count <= remembered || state.is_in_register(symbol);
            if let (false, Role::Element(most)) = (is_kept, state.symbols.get(symbol).role) {
                state.part_spills_from(symbol);
                state.symbols.consulted = 0;
                state
                    .symbols
                    .set(symbol, Known::of(Range::between(0, most)));
            }
            is_kept
        });
    }

    fn cut(&mut self, cursor: &mut Cursor, learnt: Vec<Symbol>, is_watched: bool) {
        self.blurring.enter((cursor.node, cursor.context));
        let machine = &mut self.stepper.machine;
        self.cuts += 1;
        self.uncut_laps = 0;
        let before = machine.state.mark();
        machine.state.symbols.cut(self.cuts);
        let calm = self
            .legs
            .last()
            .filter(|_| cursor.forks == 0)
            .map_or(0, |leg| leg.calm + 1);
        self.legs.push(Leg {
            site: (cursor.node, cursor.context),
            mark: before,
            lead: std::mem::take(&mut cursor.cost),
            outer: (
                std::mem::take(&mut machine.state.reads),
                std::mem::take(&mut machine.needed),
            ),
            passed: FxHashSet::default(),
            longest: None,
            learnt,
            calm,
            is_watched,
        });
        cursor.forks = 0;
    }

    /// Gives the last leg's result, and its cost from the cut before.
    fn close_leg(&mut self) -> (Rc<Proved>, Cost) {
        let leg = self.legs.pop().expect("a leg is open");
        let machine = &mut self.stepper.machine;
        let (outer_reads, outer_needed) = leg.outer;
        let reads = std::mem::replace(&mut machine.state.reads, outer_reads);
        let mut places = Vec::from_iter(leg.passed);
        places.extend(reads.among(std::mem::replace(&mut machine.needed, outer_needed)));
        places.sort_unstable();
        places.dedup();
        machine.state.go_back(leg.mark);
        let (cost, witness) = leg.longest.unzip();
        let proved = Rc::new(Proved::new(
            &mut machine.state,
            &places,
            cost,
            witness.unwrap_or_default(),
        ));
        self.blurring.leave(leg.site, &proved, machine.subject);
        if leg.is_watched {
            self.widening.leave(leg.site, &proved, machine.subject);
        }
        // A walk may start within an instruction.
        if !self.legs.is_empty() {
            self.stepper.code[leg.site.0].has_results = true;
            self.results.add(leg.site, proved.clone());
        }
        (proved, leg.lead)
    }

    /// Ends the path with a result that covers it, after it has cost `lead` in this leg.
    fn end_with(&mut self, proved: &Proved, lead: Cost) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        let machine = &mut self.stepper.machine;
        let state = &mut machine.state;
        for &(place, _) in &proved.needs {
            let symbol = state.untouched(place).unwrap_or_else(|| {
                let held = state.get(place);
                machine.needed |= held.sources;
                held.value.symbol
            });
            if state.untouched(place).is_some() {
                leg.passed.insert(place);
            }
            state.symbols.consulted = 0;
            state.symbols.refreshed(symbol);
            machine.needed |= state.symbols.consulted;
        }
        if let Some(cost) = proved.cost {
            self.offer(lead + cost, &proved.witness);
        }
    }

    /// Notes a path that costs `cost` from the last cut, and of which `later` is known.
    fn offer(&mut self, cost: Cost, later: &[(Place, Known)]) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        if leg
            .longest
            .as_ref()
            .is_some_and(|(longest, _)| *longest >= cost)
        {
            return;
        }
        let state = &mut self.stepper.machine.state;
        let mut witness = Witness::new();
        for (place, known) in later {
            let value = state.peek(*place);
            // A contradiction only leaves the witness weaker.
            let _ = state.symbols.assume_known(value, known);
        }
        let changed: Vec<Symbol> = state.symbols.changed_since(leg.mark.symbols).collect();
        let own = state
            .reads
            .firsts
            .iter()
            .filter(|(_, value)| changed.contains(&value.symbol));
        for &(place, value) in own.take(effort::LONGEST_WITNESS) {
            witness.push((place, state.symbols.known_of(value)));
        }
        let is_new = |(place, _): &&(Place, Known)| {
            state.untouched(*place).is_some() && !state.reads.places.contains(place)
        };
        let room = effort::LONGEST_WITNESS - witness.len();
        witness.extend(later.iter().filter(is_new).take(room));
        leg.longest = Some((cost, witness));
    }
}
