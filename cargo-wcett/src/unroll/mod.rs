//! Takes a marked function; runs it on symbolic values; gives an acyclic graph with a condition on each edge.
//!
//! Calls are inlined and loops unrolled. Paths are never enumerated: states merge wherever control flow meets
//! within one iteration of one call, so the graph and its formulas grow with the unrolled code.

#![expect(clippy::vec_box, reason = "states are large, and move from list to list")]

mod access;
mod caller;
mod calls;
mod engine;
mod graph;
mod loops;
mod memory;
mod prelude;
mod state;
mod stated;
mod variables;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

pub use graph::{Edge, Graph};
pub use variables::{Origin, Variables};

use crate::effort::Limits;
use crate::flow::{Routines, Targets};
use crate::isa::Address;
use crate::sim::{Fault, Input, Subject};
use crate::smt::Solver;
use crate::term::{Facts, Term, Terms, Valuation};

/// A way to leave the function other than by returning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitKind {
    Panic,
    Fault(Fault),
    /// Past a loop bound that the user stated.
    Excluded,
}

pub struct Exit {
    pub kind: ExitKind,
    /// Holds for the inputs that leave here.
    pub guard: Term,
    /// The calls that lead here, and then the instruction.
    pub stack: Vec<Address>,
}

/// Why unrolling gave up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    Loop {
        iterations: u32,
    },
    Recursion {
        depth: u32,
    },
    Size {
        nodes: u32,
        instructions: u64,
        memory_mib: u32,
    },
    Timeout,
    /// Which machine code is a loop with a stated bound cannot be told.
    UnmatchedBound,
    /// The compiler has merged a routine with a stated cost and another, and both may be called.
    MergedRoutine,
    /// The harness's call is not as its probe showed.
    Handover,
}

/// Unrolling wants to start again, for each value of these low bits of objects' addresses.
pub struct Split {
    pub pinned_bits: BTreeMap<usize, u32>,
}

pub struct Stop {
    pub obstacle: Obstacle,
    /// Holds for the inputs that get this far.
    pub guard: Term,
    pub stack: Vec<Address>,
}

/// One call of a routine of the compiler's, whose worst case can be found without looking at its caller.
pub struct Region {
    pub entry: Address,
    /// Terms from this one on were made during the call.
    pub mark: Term,
    pub facts: Facts,
}

/// What a result rests on, beyond the platform's table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reliance {
    /// Instructions that the real core lacks.
    pub assumed_instructions: BTreeSet<Address>,
    /// Indices into the subject's loop bounds.
    pub loop_bounds: BTreeSet<usize>,
    pub stated_routines: BTreeSet<Address>,
    /// Those of them that may write a result, for all that is known.
    pub routines_without_signature: BTreeSet<Address>,
    /// The compiler's routine for 64-bit division is taken to return.
    pub division_returns: bool,
    /// The function that builds an argument uses statics or makes a `RefCell`, which other code may change afterwards.
    pub outlives_constructor: bool,
    /// The function reads its caller's `Location`.
    pub reads_location: bool,
    /// Where the pinned statics that the function accesses start.
    pub pinned_statics: BTreeSet<Address>,
}

pub struct Unrolled {
    pub terms: Terms,
    pub variables: Variables,
    /// Holds for the inputs with which the harness calls the function.
    pub precondition: Term,
    /// Holds for those with which it then returns.
    pub returns: Term,
    /// These hold for the inputs that the simulator can run. The bound covers the others too.
    pub replayable: Vec<Term>,
    /// False if a path may turn on something that no input determines.
    pub is_predictable: bool,
    /// What the precondition says of the variables.
    pub entry_facts: Facts,
    /// The returning paths. `None` if there are none, or if unrolling stopped.
    pub graph: Option<Rc<Graph>>,
    pub exits: Vec<Exit>,
    pub stop: Option<Stop>,
    pub regions: Vec<Region>,
    /// Inputs met on the way. They tend to take loops far.
    pub witnesses: Vec<Valuation>,
    /// The addresses of the accesses whose cost depends on more than the path to them.
    pub costly_addresses: Vec<Term>,
    pub reliance: Reliance,
    /// The stretches of the image that any input can run or access.
    pub touched: BTreeSet<(Address, Address)>,
    /// The targets of jump tables, and the routines entered, that unrolling came to.
    pub targets: Targets,
    pub callees: BTreeSet<Address>,
    pub instructions: u64,
}

impl Unrolled {
    pub fn is_replayable(&self, valuation: &mut Valuation) -> bool {
        self.replayable.iter().all(|&condition| valuation.satisfies(&self.terms, condition))
    }

    /// What every input satisfies.
    pub fn given(&self) -> Vec<Term> {
        [&[self.precondition], &self.variables.axioms[..]].concat()
    }
}

/// `seeds` are inputs that may spare the solver questions about loops.
/// If the graph `is_optional`, unrolling ends when the solver's budget does.
pub fn unroll<'s>(
    subject: &'s Subject<'s>,
    solver: &mut Solver,
    limits: Limits,
    seeds: &[Input],
    is_optional: bool,
) -> Result<Unrolled, Split> {
    // The targets of a jump table are learnt by reaching it, and change the order in which code must be visited.
    let mut routines = Routines::new(subject);
    loop {
        solver.forget_terms();
        routines.start_afresh();
        let known = routines.targets.len();
        let unrolled =
            engine::Engine { is_optional, ..engine::Engine::new(subject, solver, limits, &mut routines, seeds) }
                .run()?;
        if routines.targets.len() == known || unrolled.stop.is_some() {
            return Ok(unrolled);
        }
    }
}
