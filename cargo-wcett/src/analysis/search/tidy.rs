//! Leaves in an input just what its run depends on, so that a counterexample shows its cause and
//! nothing else.

use super::result::SearchResult;
use crate::analysis::sim::{Input, Simulator};
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;
use crate::program::entry::{Caller, Choice};
use crate::program::subject::Subject;

/// Each choice that is tried without takes a run, so a caller with more than this is left as it is.
const MOST_CHOICES: usize = 256;

/// Runs may cost this much, or as much as the longest. Those that panic have no known cost.
const LEAST_CUTOFF: Cost = 1_000_000;

pub fn tidy_inputs(subject: &Subject<'_>, result: &mut SearchResult) {
    let samples = result.longest.iter().chain(&result.overrun);
    let cutoff = samples
        .map(|sample| sample.cost)
        .fold(LEAST_CUTOFF, Cost::max);
    for input in result.inputs() {
        tidy(subject, input, cutoff);
    }
}

fn tidy(subject: &Subject<'_>, input: &mut Input, cutoff: Cost) {
    let mut simulator = Simulator::new(subject);
    simplify_caller(subject, &mut simulator, input, cutoff);
    simulator.machine.statics_read = Some(Default::default());
    simulator.run(input, cutoff);
    let read = simulator.machine.statics_read.take().into_iter().flatten();
    let free = read.filter(|&address| subject.is_free_static(address));
    input.statics = free
        .map(|address| (address, input.static_byte(subject, address)))
        .collect();
    input.device_reads.truncate(simulator.machine.reads.len());
}

fn simplify_caller(
    subject: &Subject<'_>,
    simulator: &mut Simulator<'_>,
    input: &mut Input,
    cutoff: Cost,
) {
    if input.caller.is_harness() {
        return;
    }
    let mut summary = |input: &Input| {
        let run = simulator.run(input, cutoff);
        (
            run.outcome,
            run.cost,
            run.trace,
            simulator.machine.reads.clone(),
        )
    };
    let wanted = summary(input);
    let mut adopt_if_alike = |input: &mut Input, caller: Caller| {
        let old = std::mem::replace(&mut input.caller, caller);
        if summary(input) != wanted {
            input.caller = old;
        }
    };
    adopt_if_alike(input, Caller::default());
    let choices: Vec<(Choice, u32)> = input.caller.clone().into();
    for (choice, value) in choices.into_iter().take(MOST_CHOICES) {
        let mut without = input.caller.clone();
        without.0.remove(&choice);
        if let Some(address) =
            plainer_address(subject, choice, value).filter(|&address| address != value)
        {
            let mut moved = input.caller.clone();
            moved.0.insert(choice, address);
            adopt_if_alike(input, moved);
        }
        adopt_if_alike(input, without);
    }
}

/// An object's spare place, as far past a word boundary as `address` is.
fn plainer_address(subject: &Subject<'_>, choice: Choice, address: Address) -> Option<Address> {
    let Choice::Address(object) = choice else {
        return None;
    };
    Some(subject.layout.objects[object].spare? + address % 4)
}
