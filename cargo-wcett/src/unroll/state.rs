//! The symbolic state of the inputs that are at one point, and how states fork and merge.

use std::collections::BTreeMap;

use super::engine::Engine;
use super::graph::{Edge, Vertex};
use super::memory::Memory;
use super::variables::Initial;
use crate::flow::Laps;
use crate::isa::{Address, Register};
use crate::term::{Facts, Term};

/// A node in the tree of path conditions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Guard(usize);

struct GuardNode {
    parent: Guard,
    /// What it adds to its parent.
    condition: Term,
    /// The whole condition.
    term: Term,
}

/// Parents come before their children. The root is "true".
pub struct Guards(Vec<GuardNode>);

impl Guards {
    pub const ROOT: Guard = Guard(0);

    pub fn new() -> Self {
        Self(vec![GuardNode { parent: Self::ROOT, condition: Term::TRUE, term: Term::TRUE }])
    }

    pub fn term(&self, guard: Guard) -> Term {
        self.0[guard.0].term
    }

    /// What `guard` adds to `ancestor`.
    pub fn since(&self, guard: Guard, ancestor: Guard) -> Vec<Term> {
        let lineage = std::iter::successors(Some(guard), |guard| Some(self.0[guard.0].parent));
        lineage.take_while(|&guard| guard > ancestor).map(|guard| self.0[guard.0].condition).collect()
    }
}

#[derive(Clone)]
pub struct State {
    pub registers: [Term; Register::ARCHITECTURAL],
    pub memory: Memory,
    pub guard: Guard,
    pub facts: Facts,
    /// The last vertex, and the edge that is growing from it.
    pub vertex: usize,
    pub edge: Edge,
    pub laps: Laps<Term>,
}

/// States on their way up the tree of guards.
struct Climber {
    state: Box<State>,
    /// Tells these inputs from the others under the guard that it has reached.
    condition: Term,
    /// The last condition that it climbed past, which all its inputs satisfy.
    last: Term,
}

impl Engine<'_, '_> {
    fn narrow(&mut self, guard: Guard, condition: Term) -> Guard {
        if condition == Term::TRUE {
            return guard;
        }
        let term = self.terms.and(self.guards.term(guard), condition);
        self.guards.0.push(GuardNode { parent: guard, condition, term });
        Guard(self.guards.0.len() - 1)
    }

    /// Keeps only the inputs that satisfy `condition`. False if there can be none.
    pub fn restrict(&mut self, state: &mut State, condition: Term) -> bool {
        if !state.facts.assume(&self.terms, condition, true) {
            return false;
        }
        state.guard = self.narrow(state.guard, condition);
        state.edge.condition = self.terms.and(state.edge.condition, condition);
        let (positive, holds) = self.terms.literal(condition);
        for register in &mut state.registers {
            *register = self.terms.under(*register, positive, holds);
        }
        true
    }

    /// A copy for the inputs that satisfy `condition`, if there can be any.
    pub fn restricted(&mut self, state: &State, condition: Term) -> Option<Box<State>> {
        let mut copy = Box::new(state.clone());
        self.restrict(&mut copy, condition).then_some(copy)
    }

    /// Nominally, if it is the same for all inputs of the state.
    pub fn stack_pointer(&mut self, state: &State) -> Option<Address> {
        let nominal = self.terms.nominal(state.registers[Register::SP.index()]);
        self.terms.value(nominal)
    }

    pub fn vertex(&self, address: Address) -> Vertex {
        Vertex { address, region: self.region }
    }

    /// Ends the state's edge at a new vertex, from which copies can go different ways.
    pub fn end_edge(&mut self, state: &mut State, address: Address) {
        let edge = std::mem::replace(&mut state.edge, Edge::new(Term::TRUE));
        state.vertex = self.graph.add(self.vertex(address), [(state.vertex, edge)]);
    }

    /// Merges states at a new vertex.
    pub fn join(&mut self, mut states: Vec<Box<State>>, address: Address) -> Option<Box<State>> {
        if states.len() <= 1 {
            return states.pop();
        }
        let edges =
            states.iter_mut().map(|state| (state.vertex, std::mem::replace(&mut state.edge, Edge::new(Term::TRUE))));
        let vertex = self.graph.add(self.vertex(address), edges);
        let (mut merged, _) = self.merge(states)?;
        merged.vertex = vertex;
        Some(merged)
    }

    /// Gives one state for all, and what its guard adds to the last that they shared.
    ///
    /// The states that parted last merge first. Then the two sides of a branch cancel, and each choice between
    /// values depends on a condition near it rather than on the whole path.
    pub fn merge(&mut self, states: Vec<Box<State>>) -> Option<(Box<State>, Term)> {
        let mut climbers: BTreeMap<Guard, Climber> = BTreeMap::new();
        for state in states {
            self.arrive(&mut climbers, state.guard, Climber { state, condition: Term::TRUE, last: Term::TRUE });
        }
        loop {
            let (guard, mut climber) = climbers.pop_last()?;
            if climbers.is_empty() {
                climber.state.guard = self.narrow(guard, climber.condition);
                return Some((climber.state, climber.condition));
            }
            let GuardNode { parent, condition, .. } = self.guards.0[guard.0];
            (climber.condition, climber.last) = (self.terms.and(condition, climber.condition), condition);
            self.arrive(&mut climbers, parent, climber);
        }
    }

    fn arrive(&mut self, climbers: &mut BTreeMap<Guard, Climber>, guard: Guard, climber: Climber) {
        let Some(waiting) = climbers.get_mut(&guard) else { return drop(climbers.insert(guard, climber)) };
        let chooser = if self.terms.not(climber.last) == waiting.last { waiting.last } else { waiting.condition };
        self.combine(&mut waiting.state, chooser, &climber.state);
        (waiting.condition, waiting.last) = (self.terms.or(waiting.condition, climber.condition), Term::TRUE);
    }

    /// Keeps `state` where `condition` holds, and takes `other` elsewhere.
    fn combine(&mut self, state: &mut State, condition: Term, other: &State) {
        let mut learnt = Vec::new();
        for (mine, &theirs) in
            state.registers.iter_mut().zip(&other.registers).filter(|(mine, theirs)| **mine != **theirs)
        {
            let (own, merged) = (*mine, self.terms.select(condition, *mine, theirs));
            *mine = merged;
            let [own, theirs, merged] = [own, theirs, merged].map(|word| self.terms.nominal(word));
            // What each path knew of its own value holds of the choice between them.
            if !self.terms.is_condition(merged) {
                let range = state.facts.range(&self.terms, own).hull(other.facts.range(&self.terms, theirs));
                let general = self.terms.range(merged);
                learnt.extend(
                    Some((merged, range.meet(general)))
                        .filter(|(_, range)| !range.is_empty() && range.span().1 < general.span().1.min(1 << 24)),
                );
            }
        }
        let dead = self.subject.stack.origin..self.stack_pointer(state).unwrap_or(0);
        let mut initial = Initial { terms: &mut self.terms, variables: &mut self.variables, subject: self.subject };
        state.memory.merge(&mut initial, condition, &other.memory, &dead);
        state.facts.merge(&self.terms, &other.facts);
        learnt.into_iter().for_each(|(term, range)| state.facts.note(&self.terms, term, range));
        state.laps.merge(&other.laps, Term::ZERO, |mine, theirs| self.terms.select(condition, mine, theirs));
    }
}
