//! Looks for long runs without a solver: random inputs, and hill climbing from the best so far.

use super::Search;
use super::mutate::Mutator;
use crate::platform::Cost;
use crate::sim::{Input, Outcome};

/// What a run costs beyond its instructions, counted in instructions.
const OVERHEAD: u64 = 60;
const FIRST_INSTRUCTIONS: u64 = 400_000;

impl Search<'_> {
    pub(super) fn first_runs(&mut self) {
        self.fuzz(FIRST_INSTRUCTIONS, Cost::MAX);
        if self.evidence.overrun.is_some()
            && self.evidence.measured().is_none_or(|measured| measured <= self.goal.limit)
        {
            // A counterexample that returns says more than one that does not, and short runs allow many tries.
            let usual =
                std::mem::replace(&mut self.evidence.cap, self.goal.limit.saturating_mul(4).saturating_add(2_000));
            self.fuzz(10 * FIRST_INSTRUCTIONS, self.goal.limit + 1);
            self.evidence.cap = usual;
        }
    }

    /// Runs about `instructions` instructions, or until a run costs `enough`.
    pub(super) fn fuzz(&mut self, instructions: u64, enough: Cost) {
        let (mut mutator, mut spent) = (Mutator::new(self.subject, &self.evidence.choices), 0);
        let mut current: Option<(Input, Cost)> = None;
        let (mut number, mut since_gain) = (0u64, 0u64);
        // The patterns get their turn however long a run is.
        while (spent < instructions || number < 4 && self.evidence.overrun.is_none())
            && self.evidence.measured().is_none_or(|measured| measured < enough)
        {
            if number % 64 == 0 && self.solver.clock.has_run_out() || number > 0 && mutator.is_empty() {
                return;
            }
            let is_fresh = number < 24 || self.random.u8(..if self.evidence.kept.is_empty() { 2 } else { 24 }) == 0;
            if current.is_none() || since_gain > 300 {
                (current, since_gain) = (self.starting_point(), 0);
            }
            let input = match current.as_ref().filter(|_| !is_fresh) {
                Some((parent, _)) => {
                    let (mut input, kept) = (parent.clone(), &self.evidence.kept);
                    let donor = kept.get(self.random.usize(..kept.len().max(1))).map_or(parent, |sample| &sample.input);
                    (0..1 + self.random.u32(1..16).trailing_zeros())
                        .for_each(|_| mutator.mutate(&mut input, donor, &mut self.random));
                    input
                }
                None => mutator.fresh(number, &mut self.random),
            };
            // Watching statics slows a run, so only some are watched.
            self.evidence.simulator.machine.statics_read = (number < 8 || number % 64 == 0).then(Default::default);
            let run = self.evidence.run(&input);
            let machine = &mut self.evidence.simulator.machine;
            mutator.extend(&machine.statics_read.take().unwrap_or_default(), machine.reads.len());
            (number, since_gain, spent) =
                (number + 1, since_gain + 1, spent + run.instructions + OVERHEAD + input.bytes.len() as u64 / 4);
            let before = current.as_ref().map_or(0, |(_, cost)| *cost);
            // Taking equal runs, and now and then a slightly shorter one, gets across plateaus.
            let tolerance = if self.random.u8(..32) == 0 { before / 32 } else { 0 };
            if run.outcome == Outcome::Returned && run.cost + tolerance >= before {
                since_gain *= u64::from(run.cost <= before);
                current = Some((input, run.cost));
            }
        }
    }

    fn starting_point(&mut self) -> Option<(Input, Cost)> {
        let (evidence, random) = (&self.evidence, &mut self.random);
        let Some(longest) = &evidence.longest else {
            return evidence.overrun.as_ref().map(|overrun| (overrun.input.clone(), 0));
        };
        let [one, other] = [(); 2].map(|()| &evidence.kept[random.usize(..evidence.kept.len())]);
        let chosen = if random.bool() { longest } else { std::cmp::max_by_key(one, other, |sample| sample.cost) };
        Some((chosen.input.clone(), chosen.cost))
    }
}
