//! How much a walk may do, and how finely.

use crate::analysis::effort::{Clock, Limits, sweeping as effort};

/// How often paths are cut. Longer legs keep words related for longer, and multiply paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Legs {
    Short,
    Long,
    /// Each path of the function is followed to its end.
    Whole,
}

/// How much a walk may do.
#[derive(Clone, Copy)]
pub struct Budget {
    /// In instructions, and in other work that takes as long.
    pub steps: u64,
    /// The most after which less is kept apart.
    pub fine_steps: u64,
    /// Those after which loops are widened.
    pub exact_steps: u64,
    pub bytes: usize,
    /// The most forks on one path, and the most instructions.
    pub forks: usize,
    pub length: u64,
    pub legs: Legs,
    /// With more results than these, a helper of a recursive routine is walked apart too.
    pub busy_results: u32,
    /// The most calls within each other.
    pub depth: u32,
    pub clock: Clock,
}

impl Budget {
    pub fn new(limits: &Limits, steps: u64, clock: Clock) -> Self {
        Self {
            steps,
            fine_steps: effort::FINE_STEPS,
            exact_steps: steps - effort::WIDENING.of(steps),
            bytes: (limits.memory_mib as usize) << 19,
            forks: effort::MOST_FORKS.min(limits.iterations as usize),
            length: effort::LONGEST_PATH.min(limits.instructions),
            legs: Legs::Short,
            busy_results: effort::BUSY_RESULTS,
            depth: limits.depth,
            clock,
        }
    }
}
