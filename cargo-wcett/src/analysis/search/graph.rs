//! Unrolls the function, as far as the goal needs it.

use super::exhaust::{self, AllRun};
use super::workbench::Workbench;
use crate::analysis::effort::{preempting, unrolling};
use crate::analysis::sweep::Refusal;
use crate::analysis::unroll::{Need, Split, Unrolled, Unrolling};
use crate::hardware::ir::Address;

/// Every loop that waits for a device, as the calls that lead to it and its test.
pub fn waits(bench: &mut Workbench<'_>) -> Vec<Vec<Address>> {
    bench.allow(unrolling::AFTER_FAILURE);
    let unrolling = Unrolling {
        need: Need::Waits,
        ..Unrolling::new(bench.subject, unrolling::brief(bench.goal.limits))
    };
    let unrolled = unrolling.run(&mut bench.solver);
    unrolled.map_or(Vec::new(), |unrolled| unrolled.waits)
}

/// Where a graph is hard to get and the inputs are few, it runs them all instead.
pub fn unroll(bench: &mut Workbench<'_>) -> Result<(Unrolled, Option<AllRun>), Split> {
    let seeds = bench.runs.longest_inputs(unrolling::SEEDS);
    let limits = bench.goal.limits;
    let in_full = Unrolling {
        seeds: &seeds,
        keeps_claims: bench.goal.audit,
        ..Unrolling::new(bench.subject, limits)
    };
    let briefly = Unrolling {
        limits: unrolling::brief(limits),
        need: Need::Optional,
        ..in_full
    };

    if bench.has_failed() {
        bench.allow(unrolling::AFTER_FAILURE);
        return Ok((briefly.run(&mut bench.solver)?, None));
    }
    if bench.subject.is_preempted {
        bench.allow(preempting::UNROLLING);
        return Ok((briefly.run(&mut bench.solver)?, None));
    }
    if bench.footing.is_settled && bench.footing.bound.is_some() {
        bench.allow_if_needed(unrolling::ESSENTIAL);
        return Ok((briefly.run(&mut bench.solver)?, None));
    }
    if let Some(steps) = exhaust::cost(bench, None).filter(|_| !bench.needs_model()) {
        bench.allow(unrolling::instead_of_exhausting(steps));
        let unrolled = briefly.run(&mut bench.solver)?;
        if unrolled.stop.is_none() {
            return Ok((unrolled, None));
        }
        let all_run = exhaust::run_every_input(bench, None);
        if all_run.is_some() || bench.has_failed() {
            return Ok((unrolled, all_run));
        }
    }
    bench.allow_if_needed(unrolling::ESSENTIAL);
    // A loop that neither the sweep nor the solver can end will not end by being unrolled further.
    let need = match bench.footing.refusal {
        Some(Refusal::Unsuited) | None => Need::Essential,
        Some(_) => Need::Optional,
    };
    Ok((Unrolling { need, ..in_full }.run(&mut bench.solver)?, None))
}
