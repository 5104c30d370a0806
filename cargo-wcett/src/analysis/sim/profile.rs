//! Where one run's cost goes: by call stack and instruction.

use std::collections::{BTreeMap, BTreeSet};

use super::{Input, Observer, Run, Simulator};
use crate::hardware::ir::{Address, Flow};
use crate::hardware::platform::Cost;
use crate::program::subject::Subject;

/// One instruction under one call stack.
pub struct StackCost {
    /// The calls that lead to it, outermost first, and then its own address.
    pub stack: Vec<Address>,
    pub count: u64,
    pub cost: Cost,
}

pub struct Profile {
    pub run: Run,
    /// In the order of their stacks.
    pub samples: Vec<StackCost>,
    /// The stack at the last instruction.
    pub last_stack: Vec<Address>,
    /// Each pair of instructions that ran one after the other.
    pub steps: BTreeSet<(Address, Address)>,
    pub device_reads: Vec<(Address, u32)>,
}

/// Deeper calls are charged to the frame at this depth.
const MOST_DEPTH: usize = 64;

#[derive(Default)]
struct Recorder {
    calls: Vec<Address>,
    last: Option<(Address, Flow)>,
    steps: rustc_hash::FxHashSet<(Address, Address)>,
    totals: BTreeMap<Vec<Address>, BTreeMap<Address, (u64, Cost)>>,
}

impl Recorder {
    fn arrive(&mut self, address: Address) {
        self.steps
            .extend(self.last.map(|(last, _)| (last, address)));
        match self.last.take() {
            Some((call, Flow::Call(_) | Flow::IndirectCall)) => self.calls.push(call),
            Some((_, Flow::IndirectJump))
                if self
                    .calls
                    .last()
                    .is_some_and(|call| matches!(address.wrapping_sub(*call), 2 | 4)) =>
            {
                self.calls.pop();
            }
            _ => {}
        }
    }
}

impl Observer for Recorder {
    fn block(&mut self, address: Address, flow: Flow, cost: Cost) {
        self.arrive(address);
        let calls = &self.calls[..self.calls.len().min(MOST_DEPTH)];
        if !self.totals.contains_key(calls) {
            self.totals.insert(calls.to_vec(), BTreeMap::new());
        }
        if let Some(totals) = self.totals.get_mut(calls) {
            let total = totals.entry(address).or_default();
            *total = (total.0 + 1, total.1 + cost);
        }
        self.last = Some((address, flow));
    }
}

impl Profile {
    pub fn of(subject: &Subject<'_>, input: &Input, limit: Cost) -> Self {
        let mut simulator = Simulator::stepping(subject);
        let mut recorder = Recorder::default();
        let run = simulator.observe(input, limit, &mut recorder);
        let last = if run.outcome == super::Outcome::Panicked {
            recorder.last.map_or(run.at, |(call, _)| call)
        } else {
            run.at
        };
        if recorder.last.is_some_and(|(address, _)| address != last) {
            recorder.arrive(last);
        }
        let samples = recorder.totals.into_iter().flat_map(|(calls, totals)| {
            totals
                .into_iter()
                .map(move |(address, (count, cost))| StackCost {
                    stack: [&calls[..], &[address]].concat(),
                    count,
                    cost,
                })
        });
        let mut samples: Vec<StackCost> = samples.collect();
        samples.sort_by(|a, b| a.stack.cmp(&b.stack));
        recorder.calls.push(last);
        Self {
            run,
            samples,
            last_stack: recorder.calls,
            steps: recorder.steps.into_iter().collect(),
            device_reads: simulator.machine.reads,
        }
    }
}
