//! Unrolls from the harness's entry to the function's return, until no new jump is learnt.

use std::rc::Rc;

use super::bus::Bus;
use super::calls::Phase;
use super::clocks::Clocks;
use super::execute::Executor;
use super::graph::Graph;
use super::inquiry::Inquiry;
use super::laps::Need;
use super::paths::Paths;
use super::result::{ExitKind, Footprint, Obstacle, Split, Unrolled};
use super::state::State;
use super::symbols::Symbols;
use super::walk::{Visited, Walker};
use super::{caller, replay, section};
use crate::analysis::effort::Limits;
use crate::analysis::sim::{EXIT, Input};
use crate::analysis::smt::Solver;
use crate::analysis::term::{Facts, Term};
use crate::hardware::ir::code_address;
use crate::hardware::platform::{Pipeline, Region};
use crate::program::bounds::Routines;
use crate::program::states::SectionStart;
use crate::program::subject::Subject;

/// What to unroll, and how.
#[derive(Clone, Copy)]
pub struct Unrolling<'a> {
    pub subject: &'a Subject<'a>,
    pub limits: Limits,
    /// Inputs that may spare the solver questions about loops.
    pub seeds: &'a [Input],
    pub need: Need,
    /// Whether to keep what an audit checks.
    pub keeps_claims: bool,
    pub keeps_depths: bool,
}

impl<'a> Unrolling<'a> {
    pub fn new(subject: &'a Subject<'a>, limits: Limits) -> Self {
        Self {
            subject,
            limits,
            seeds: &[],
            need: Need::Essential,
            keeps_claims: false,
            keeps_depths: false,
        }
    }

    /// The bytes of statics that the function which `setup` names can use. They must all be pinned.
    pub fn statics_of_setup(self, solver: &mut Solver) -> Vec<Region> {
        let mut routines = Routines::new(self.subject);
        loop {
            solver.forget_terms();
            routines.start_afresh();
            let known = routines.graph.targets.len();
            let mut pass = Pass::new(self, solver, &mut routines);
            pass.run_harness();
            let used = pass.executor.bus.prelude.set_up;
            if routines.graph.targets.len() == known {
                return used
                    .into_iter()
                    .map(|(first, last)| Region::new(first, last - first + 1))
                    .collect();
            }
        }
    }

    pub fn run(self, solver: &mut Solver) -> Result<Unrolled, Split> {
        // A jump table's targets are learnt by reaching it, and change the order of the visit.
        let mut routines = Routines::new(self.subject);
        loop {
            solver.forget_terms();
            routines.start_afresh();
            let known = routines.graph.targets.len();
            let unrolled = Pass::new(self, solver, &mut routines).run()?;
            if routines.graph.targets.len() == known || unrolled.stop.is_some() {
                return Ok(unrolled);
            }
            tracing::debug!(
                targets = routines.graph.targets.len(),
                "a jump table has new targets; starting again"
            );
        }
    }
}

struct Pass<'a, 's> {
    unrolling: Unrolling<'s>,
    executor: Executor<'a, 's>,
    routines: &'a mut Routines<'s>,
    visited: Visited,
}

/// What holds at the function's first instruction, and what becomes of it.
struct Course {
    precondition: Term,
    entry_facts: Facts,
    /// The guard at the return, and the ways there.
    returning: Option<(Term, Graph)>,
}

impl<'a, 's> Pass<'a, 's> {
    fn new(
        unrolling: Unrolling<'s>,
        solver: &'a mut Solver,
        routines: &'a mut Routines<'s>,
    ) -> Self {
        let Unrolling {
            subject,
            limits,
            seeds,
            keeps_claims,
            ..
        } = unrolling;
        let executor = Executor {
            paths: Paths::new(Symbols::new(subject), keeps_claims),
            inquiry: Inquiry::new(solver, &limits, subject, seeds),
            bus: Bus::new(),
            split: None,
        };
        Self {
            unrolling,
            executor,
            routines,
            visited: Visited {
                depths: unrolling.keeps_depths.then(Default::default),
                ..Visited::default()
            },
        }
    }

    fn walker(&mut self) -> Walker<'_, 'a, 's> {
        Walker::new(
            &mut self.executor,
            self.routines,
            &mut self.visited,
            self.unrolling.limits,
            self.unrolling.need,
        )
    }

    fn run(mut self) -> Result<Unrolled, Split> {
        if let Some((start, _)) = self.unrolling.subject.section {
            let course = self.run_section(start);
            return Ok(self.conclude(course));
        }
        let course = match self.state_at_entry() {
            Some(state) => self.run_function(state),
            None => Course {
                precondition: Term::FALSE,
                entry_facts: Facts::default(),
                returning: None,
            },
        };
        match self.executor.split.take() {
            Some(split) => Err(split),
            None => Ok(self.conclude(course)),
        }
    }

    /// Gives the states with which it calls the function.
    fn run_harness(&mut self) -> Vec<Box<State>> {
        let subject = self.unrolling.subject;
        let abi = subject.abi();
        let paths = &mut self.executor.paths;
        let mut state = Box::new(State::new());
        state.set(
            abi.stack_pointer,
            paths.symbols.terms.constant(subject.stack.end()),
        );
        state.set(
            abi.link,
            paths
                .symbols
                .terms
                .constant(subject.image.architecture.code_pointer(EXIT)),
        );
        if let Some(mask) = abi.set_at_reset() {
            state.set(mask, paths.symbols.terms.constant(1));
        }
        paths.start_graph(&mut state, subject.marked.entry);
        paths.symbols.place_referents();
        self.walker().run_harness(state, EXIT)
    }

    /// Runs the harness, and turns its call into that of any caller.
    fn state_at_entry(&mut self) -> Option<Box<State>> {
        let subject = self.unrolling.subject;
        let abi = subject.abi();
        let mut calls = self.run_harness();
        let paths = &mut self.executor.paths;
        if paths.has_given_up() {
            return None;
        }
        // The compiler may have copied the call. Where the function returns to makes no difference.
        let back = calls.first()?.get(abi.link);
        for call in &mut calls {
            call.set(abi.link, back);
        }
        let (mut state, _) = paths.merge(calls)?;
        if !caller::become_any(&mut paths.symbols, &mut state) {
            paths.give_up(&state, Obstacle::Handover);
            return None;
        }
        std::mem::take(&mut self.executor.bus.prelude).undo(
            paths,
            &mut state,
            &mut self.visited.reliance,
        );
        // Reading a tag out of a pointer is no test of its alignment.
        paths.symbols.terms.take_looked_at();
        state.facts.settle();
        state.pipeline = Pipeline::AFTER_JUMP;
        state.disabled = 0;
        state.clocks = Clocks::at_entry(subject);
        Some(state)
    }

    fn run_function(&mut self, mut state: Box<State>) -> Course {
        let subject = self.unrolling.subject;
        let paths = &mut self.executor.paths;
        let precondition = paths.guard_of(&state);
        let entry_facts = state.facts.clone();
        paths.calls.phase = Phase::Function;
        paths.start_graph(&mut state, subject.marked.function);
        let link = paths.symbols.terms.value(state.get(subject.abi().link));
        let back = code_address(link.expect("a call links to a constant"));
        let returned = self.walker().run_function(state, back);

        let paths = &mut self.executor.paths;
        let returned = returned.filter(|_| !paths.has_given_up());
        let returning = returned
            .map(|mut state| (paths.guard_of(&state), paths.finish_graph(&mut state, back)));
        Course {
            precondition,
            entry_facts,
            returning,
        }
    }

    /// A section's ends stand for the returns of a function.
    fn run_section(&mut self, start: &SectionStart) -> Course {
        let paths = &mut self.executor.paths;
        paths.calls.phase = Phase::Function;
        let mut state = section::state_at_start(&mut paths.symbols, start);
        state.clocks = Clocks::at_entry(self.unrolling.subject);
        paths.start_graph(&mut state, start.thread());
        let section = self.unrolling.subject.section;
        let starts =
            section.is_some_and(|(_, waiter)| section::keep_free(paths, &mut state, waiter));
        let left = starts
            .then(|| self.walker().run_section(state, start))
            .flatten();
        let paths = &mut self.executor.paths;
        if let Some(state) = left.filter(|_| !paths.has_given_up()) {
            paths.leave(&state, ExitKind::StaysMasked);
        }
        Course {
            precondition: Term::TRUE,
            entry_facts: Facts::default(),
            returning: (!paths.has_given_up())
                .then(|| paths.finish_section())
                .flatten(),
        }
    }

    fn conclude(
        self,
        Course {
            precondition,
            entry_facts,
            returning,
        }: Course,
    ) -> Unrolled {
        let Executor {
            paths,
            inquiry,
            bus,
            ..
        } = self.executor;
        let Visited {
            mut reliance,
            callees,
            instructions,
            most_contested,
            depths,
            intruders,
            ..
        } = self.visited;
        let (mut symbols, calls, departures, claims) = paths.into_parts();
        let subject = symbols.subject;
        let (returns, graph) = returning.unzip();

        let edges = graph
            .iter()
            .flat_map(|graph| &graph.edges)
            .map(|edge| edge.condition);
        let exits = departures.exits.iter().map(|exit| exit.guard);
        let stop = departures.stop.as_ref().map(|stop| stop.guard);
        let conditions: Vec<Term> = edges
            .chain(exits)
            .chain(stop)
            .chain([precondition])
            .collect();
        let has_unknowable = symbols.variables.observe(&symbols.terms, &conditions);
        let can_run_callers = symbols.variables.observed.is_empty() || subject.layout.has_room();
        // A section has no caller, and no run of it is replayed.
        let mut replayable = vec![Term::FALSE];
        if subject.section.is_none() {
            replay::state_disjointness(&mut symbols, bus.accesses.lowest_stack);
            replayable = replay::conditions(&mut symbols);
        }
        let mut depths = depths.unwrap_or_default();
        let both = symbols
            .variables
            .entry_stack_pointer
            .zip(bus.accesses.lowest_stack);
        let accessed = both.map_or(0, |(top, lowest)| top.saturating_sub(lowest));
        // Assembly may store below the stack pointer.
        if depths.last_key_value().map_or(0, |((bytes, _), _)| *bytes) < accessed {
            depths.insert((accessed, Vec::new()), precondition);
        }

        bus.accesses.add_to(&mut reliance, subject);
        reliance.contest = bus.preemption.most_contested();
        let points = self
            .routines
            .discovered()
            .flat_map(|routine| &routine.points);
        let code = points.map(|point| (point.address, point.address));
        let touched = bus.accesses.touched.into_iter().chain(code).collect();
        Unrolled {
            witnesses: inquiry.into_valuations(&symbols),
            terms: symbols.terms,
            variables: symbols.variables,
            precondition,
            returns: returns.unwrap_or(Term::FALSE),
            replayable,
            is_predictable: !has_unknowable && can_run_callers,
            entry_facts,
            graph: graph.map(Rc::new),
            exits: departures.exits,
            stop: departures.stop,
            waits: departures.waits,
            helper_calls: calls.into_helper_calls(),
            costly_terms: bus.accesses.costly_terms,
            claims,
            reliance,
            footprint: Footprint {
                touched,
                targets: self.routines.graph.targets.clone(),
                callees,
            },
            instructions,
            most_contested,
            depths,
            intruders,
        }
    }
}
