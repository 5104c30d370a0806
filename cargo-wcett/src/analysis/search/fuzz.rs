//! Looks for long runs without a solver: random inputs, and hill climbing from the best so far.

use fastrand::Rng;

use super::mutate::{Mutator, PATTERNS};
use super::runs::Runs;
use super::sample::Sample;
use super::steering::Steering;
use crate::analysis::effort::{Clock, sampling, steering};
use crate::analysis::sim::{Input, Outcome, Run};
use crate::hardware::platform::Cost;
use crate::program::subject::Subject;

/// Reading the clock and watching statics both slow a run, so only one in this many does.
const INTERVAL: u64 = 64;
/// The first runs are all watched, since they show most of the statics that matter.
const WATCHED_FIRST: u64 = 8;

pub struct Fuzzer<'f, 'a> {
    subject: &'a Subject<'a>,
    runs: &'f mut Runs<'a>,
    random: &'f mut Rng,
    mutator: Mutator<'a>,
    /// Made once the search is longer than the first.
    steering: Option<Steering<'a>>,
    /// Where the climb is.
    current: Option<Sample>,
    tries: u64,
    tries_since_gain: u64,
}

impl<'f, 'a> Fuzzer<'f, 'a> {
    pub fn new(subject: &'a Subject<'a>, runs: &'f mut Runs<'a>, random: &'f mut Rng) -> Self {
        let mutator = Mutator::new(subject, &runs.choices);
        Self {
            subject,
            runs,
            random,
            mutator,
            steering: None,
            current: None,
            tries: 0,
            tries_since_gain: 0,
        }
    }

    /// Runs about `instructions` instructions, or until a run costs `enough`.
    pub fn search(mut self, instructions: u64, enough: Cost, clock: Clock) {
        let mut spent = 0;
        loop {
            // The patterns get their turn however long a run is.
            let owes_pattern = self.tries < PATTERNS && self.runs.overrun.is_none();
            let traced = self.steering.as_ref().map_or(0, Steering::spent);
            let is_spent = spent + traced >= instructions && !owes_pattern;
            let has_enough = self
                .runs
                .measured()
                .is_some_and(|measured| measured >= enough);
            let is_late = self.tries.is_multiple_of(INTERVAL) && clock.has_run_out();
            let has_one_input = self.tries > 0 && self.mutator.is_empty();
            if is_spent || has_enough || is_late || has_one_input {
                return;
            }
            let is_steered = spent > sampling::FIRST && self.random.bool();
            let steered = is_steered.then(|| self.steered_input()).flatten();
            let input = steered.unwrap_or_else(|| self.next_input());
            let run = self.run(&input);
            spent += run.instructions + sampling::RUN_OVERHEAD + input.bytes.len() as u64 / 4;
            self.climb(input, run);
        }
    }

    /// `None` where no comparison is known to turn on the arguments.
    fn steered_input(&mut self) -> Option<Input> {
        let leads = || {
            let longest = self.runs.longest_inputs(steering::MOST_LEADS);
            let leads = longest.into_iter().rev().chain(self.runs.leads.clone());
            Steering::new(self.subject, leads.collect())
        };
        let steering = self.steering.get_or_insert_with(leads);
        let current = self.current.as_ref()?;
        // Tracing must not crowd out the runs, as it would if it found nothing.
        (steering.spent() < self.runs.instructions / 2).then_some(())?;
        steering.next(&current.input, &self.mutator, self.random)
    }

    fn next_input(&mut self) -> Input {
        let odds_of_fresh = if self.runs.kept.is_empty() { 2 } else { 24 };
        let is_fresh = self.tries < sampling::FRESH_INPUTS || self.random.u8(..odds_of_fresh) == 0;
        if self.current.is_none() || self.tries_since_gain > sampling::PATIENCE {
            self.current = self.starting_point();
            self.tries_since_gain = 0;
        }
        let Some(parent) = self.current.as_ref().filter(|_| !is_fresh) else {
            return self.mutator.fresh(self.tries, self.random);
        };
        let kept = &self.runs.kept;
        let donor = kept
            .get(self.random.usize(..kept.len().max(1)))
            .unwrap_or(parent);
        // One to four changes, each about half as likely as the one before.
        let changes = 1 + self.random.u32(1..16).trailing_zeros();
        let mut input = parent.input.clone();
        for _ in 0..changes {
            self.mutator.mutate(&mut input, &donor.input, self.random);
        }
        input
    }

    /// The longest run, or the better of two others.
    fn starting_point(&mut self) -> Option<Sample> {
        let Some(longest) = &self.runs.longest else {
            // Any run that returns is a gain on one that does not.
            return self
                .runs
                .overrun
                .clone()
                .map(|overrun| Sample { cost: 0, ..overrun });
        };
        let kept = &self.runs.kept;
        let one = &kept[self.random.usize(..kept.len())];
        let other = &kept[self.random.usize(..kept.len())];
        let better = std::cmp::max_by_key(one, other, |sample| sample.cost);
        Some(if self.random.bool() { longest } else { better }.clone())
    }

    /// Also learns which statics and device reads there are to vary.
    fn run(&mut self, input: &Input) -> Run {
        let is_watched = self.tries < WATCHED_FIRST || self.tries.is_multiple_of(INTERVAL);
        self.runs.simulator.machine.statics_read = is_watched.then(Default::default);
        let records = self.runs.records;
        let run = self.runs.run(input);
        if let Some(steering) = self
            .steering
            .as_mut()
            .filter(|_| self.runs.records > records)
        {
            steering.add(input.clone());
        }
        let machine = &mut self.runs.simulator.machine;
        let statics = machine.statics_read.take().unwrap_or_default();
        self.mutator.extend(&statics, machine.reads.len());
        self.tries += 1;
        self.tries_since_gain += 1;
        run
    }

    fn climb(&mut self, input: Input, run: Run) {
        let before = self.current.as_ref().map_or(0, |current| current.cost);
        // Taking equal runs, and now and then a slightly shorter one, gets across plateaus.
        let tolerance = if self.random.u8(..32) == 0 {
            before / 32
        } else {
            0
        };
        if run.outcome != Outcome::Returned || run.cost + tolerance < before {
            return;
        }
        if run.cost > before {
            self.tries_since_gain = 0;
        }
        self.current = Some(Sample {
            input,
            cost: run.cost,
        });
    }
}
