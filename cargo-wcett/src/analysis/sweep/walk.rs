//! Follows every path, depth first, and follows no rest of one twice.
//!
//! Now and then a path is *cut*. When all that follows a cut has been followed, the greatest cost
//! is kept as a result, with the places that it needs. A later path that a result covers ends
//! there.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::blur::Blurring;
use super::budget::Budget;
use super::code::{Code, Contexts};
use super::entry::StandIn;
use super::exits::Exits;
use super::frames::Frames;
use super::known::Known;
use super::laps::Laps;
use super::leg::Leg;
use super::machine::{LowBits, Machine, Refusal, Split};
use super::parting::Parting;
use super::results::{Proved, Results};
use super::standstill::Standstill;
use super::state::Mark;
use super::step::{Cursor, Event, Stepper};
use super::value::Symbol;
use super::ways::Way;
use super::widen::Widening;
use crate::analysis::effort::sweeping as effort;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Cost, Pipeline};
use crate::program::subject::Subject;

/// The limits are looked at after this many steps, since reading the clock takes time.
const LIMITS_INTERVAL: u64 = 2_048;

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

/// Which of an attempt's walks it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Only,
    /// A path is given up after a few laps of a loop, and the walk goes on.
    Sketch,
    AfterSketch,
}

pub struct Walker<'s> {
    pub stepper: Stepper<'s>,
    pub budget: Budget,
    pub results: Results,
    pub blurring: Blurring,
    pub widening: Widening,
    laps: Laps,
    pub frames: Frames,
    pub standstill: Standstill,
    pub pass: Pass,
    /// What the summaries are made on. They are made when the first is needed.
    pub stand_ins: &'s Subject<'s>,
    pub summaries: Option<Box<Summaries<'s>>>,
    pub legs: Vec<Leg>,
    forks: Vec<Fork>,
    pub cuts: u32,
    /// The steps at which the limits are next looked at.
    next_look: u64,
    must_restart: bool,
    /// The loop heads that the path has passed since it was last cut.
    pub uncut_laps: u32,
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
                parting: Parting::default(),
                exits: Exits::default(),
                instructions: 0,
                length: 0,
            },
            blurring: Blurring::new(longest_buffer),
            widening: Widening::default(),
            laps: Laps::new(budget.clock),
            standstill: Standstill::default(),
            frames: Frames::default(),
            pass: Pass::Only,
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
        self.stepper.is_coarse |=
            steps >= self.budget.fine_steps.min(effort::BEFORE_COARSE.of(exact));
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
        let bytes = self.results.size + self.stepper.exits.size + open_path;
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
        self.coarsen();
        loop {
            let longest = self.walk(start, learnt.clone());
            let is_lost = matches!(longest, Err(Refusal::Endless | Refusal::Fault(_)));
            let stands_still = self.standstill.take();
            let is_blamed = is_lost && (self.blurring.blame(stands_still) || self.widening.blame());
            // A call that is walked apart may have lost a pointer or a relation that it needs.
            let may_be_parted = is_lost || longest == Err(Refusal::Unsuited);
            let is_blamed = is_blamed || may_be_parted && self.stepper.parting.blame();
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
        self.stepper.length = 0;
        self.forget_elements(&mut learnt);
        Ok(self.walk_from(start, learnt)?.cost)
    }

    /// The result for a call that is walked apart from its caller, whose path stays open.
    pub fn walk_within(&mut self, start: Cursor) -> Result<Rc<Proved>, Refusal> {
        let leg = self.legs.last().expect("a path lies in a leg");
        self.stepper.machine.state.settle(leg.mark);
        let mut learnt = self.learnt();
        self.forget_elements(&mut learnt);
        if let Some(proved) = self.result_for(&start) {
            return Ok(proved);
        }
        let (length, losses) = (self.stepper.length, self.widening.mark());
        let proved = self.walk_from(start, learnt)?;
        self.stepper.length = length;
        self.widening.go_back(losses);
        Ok(proved)
    }

    /// Cuts the path, and follows all that comes after.
    fn walk_from(
        &mut self,
        mut cursor: Cursor,
        learnt: Vec<Symbol>,
    ) -> Result<Rc<Proved>, Refusal> {
        let outer_legs = self.legs.len();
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
                if self.legs.len() == outer_legs {
                    return Ok(proved);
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
                // It has passed over the return from a call.
                Event::Return if self.stepper.contexts.is_within_one_apart(cursor.context) => {
                    return Err(Refusal::Unsuited);
                }
                Event::Exit(back) => self.leave(cursor, back),
                Event::Apart if self.call_apart(cursor)? => {}
                Event::Return => self.offer(cursor.cost, &[]),
                Event::Fork(split) => self.fork(split, *cursor),
                Event::Meeting { is_entry } if self.meet(cursor, is_entry)? => {}
                Event::Meeting { .. } | Event::Call(_) | Event::Passage(_) | Event::Apart => {
                    continue;
                }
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

    fn fork(&mut self, split: Split, cursor: Cursor) {
        let ways = self.stepper.ways(split);
        self.fork_into(split, ways, cursor);
    }

    pub fn fork_into(&mut self, split: Split, mut ways: Vec<Way>, mut cursor: Cursor) {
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
}
