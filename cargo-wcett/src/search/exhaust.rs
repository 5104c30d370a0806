//! Runs every input of a function that has few. The longest run is then the bound, whatever the code does.

use super::Search;
use crate::image::{Scalar, ScalarKind};
use crate::sim::{Outcome, TaintTracker};
use crate::term::{Node, Term};
use crate::unroll::{Origin, Unrolled};

/// The most instructions that running every input may take, at effort 1.
const MOST_INSTRUCTIONS: u64 = 1_000_000_000;

/// One number of the buffer, and how many values it takes from `least` on, wrapping.
struct Digit {
    scalar: Scalar,
    count: u64,
}

impl Search<'_> {
    /// Every number of the buffer.
    fn all_digits(&self) -> Option<Vec<Digit>> {
        let digit = |scalar: Scalar| {
            Some(Digit { scalar, count: u64::try_from(scalar.most - scalar.least).ok()?.checked_add(1)? })
        };
        TaintTracker::suits(self.subject).then_some(())?;
        self.subject.marked.shape().scalars().into_iter().map(digit).collect()
    }

    /// The numbers that the graph depends on, within the precondition's ranges. `None` if it depends on more.
    fn digits_of_graph(unrolled: &Unrolled) -> Option<Vec<Digit>> {
        let terms = &unrolled.terms;
        let edges = unrolled.graph.as_ref()?.edges.iter().map(|edge| edge.condition);
        let exits = unrolled.exits.iter().map(|exit| exit.guard);
        let costs = unrolled.costly_addresses.iter().copied();
        let roots: Vec<Term> = edges.chain(exits).chain(costs).chain([unrolled.precondition]).collect();
        let number =
            |term: Term| if let Node::Variable(number) = terms.node(term) { Some((term, number)) } else { None };
        let digit = |(term, number): (Term, u32)| {
            let Origin::Argument { offset, size } = unrolled.variables.origins[number as usize] else { return None };
            let (least, count) = unrolled.entry_facts.range(terms, term).span();
            let scalar = Scalar { least: least.into(), ..Scalar::new(offset, size, ScalarKind::Unsigned) };
            Some(Digit { scalar, count })
        };
        terms.cone(&roots, |_| false).into_iter().filter_map(number).map(digit).collect()
    }

    /// The numbers that must vary, and whether the graph vouches that nothing else matters.
    fn digits(&self, unrolled: Option<&Unrolled>) -> Option<(Vec<Digit>, bool)> {
        let vouched = unrolled.and_then(Self::digits_of_graph).map(|digits| (digits, true));
        let has_state = |unrolled: &Unrolled| {
            unrolled
                .variables
                .origins
                .iter()
                .any(|origin| matches!(origin, Origin::Static { .. } | Origin::Read { .. } | Origin::Unreplayable))
        };
        vouched.or_else(|| Some((self.all_digits().filter(|_| !unrolled.is_some_and(has_state))?, false)))
    }

    /// About how many solver steps take as long as running every input, if that is affordable.
    pub(super) fn exhaustive_cost(&self, unrolled: Option<&Unrolled>) -> Option<u64> {
        let count = self.digits(unrolled)?.0.iter().try_fold(1u64, |count, digit| count.checked_mul(digit.count))?;
        let cost = count.checked_mul(30 + self.evidence.instructions / self.evidence.runs.max(1))?;
        let (limits, bits) = (self.goal.limits, self.goal.limits.exhaustive_bits.min(40));
        (bits > 0
            && count <= 1 << bits
            && cost <= limits.scaled(MOST_INSTRUCTIONS)
            && !self.evidence.has_stated_bounds())
        .then_some(cost / super::INSTRUCTIONS_FOR_A_STEP)
    }

    /// True if it got through them all, which sets the bound.
    pub(super) fn run_every_input(&mut self, unrolled: Option<&Unrolled>) -> bool {
        let Some((digits, is_vouched_for)) = self.digits(unrolled) else { return false };
        let mut tracker = (!is_vouched_for).then(|| TaintTracker::new(self.subject));
        let mut input = super::mutate::Mutator::new(self.subject, &[]).fresh(0, &mut self.random);
        let end = self.evidence.instructions + 3 * self.goal.limits.scaled(MOST_INSTRUCTIONS);
        // Otherwise only watching can tell that the buffer is the whole input.
        self.evidence.simulator.machine.statics_read = (!is_vouched_for).then(Default::default);
        let (mut worst, mut is_complete) = (None, true);
        for number in 0..digits.iter().map(|digit| digit.count).product() {
            digits.iter().fold(number, |rest: u64, digit| {
                digit.scalar.write(&mut input.bytes, digit.scalar.least + u128::from(rest % digit.count));
                rest / digit.count
            });
            let run = self.evidence.run_plainly(&input);
            worst = worst.max((run.outcome == Outcome::Returned).then_some(run.worst));
            let machine = &mut self.evidence.simulator.machine;
            let reads_state = machine.statics_read.as_mut().is_some_and(|read| {
                !machine.reads.is_empty()
                    || std::mem::take(read).into_iter().any(|address| self.subject.is_free_static(address))
            });
            let mut turns_on_caller = || {
                let has_ended = matches!(run.outcome, Outcome::Returned | Outcome::Panicked) && run.entered;
                tracker.as_mut().is_some_and(|tracker| has_ended && !tracker.is_same_for_every_caller(&input))
            };
            if reads_state
                || run.outcome == Outcome::Stopped
                || turns_on_caller()
                || self.evidence.instructions > end
                || number % 1024 == 0 && self.solver.clock.has_run_out()
            {
                is_complete = false;
                break;
            }
        }
        self.evidence.simulator.machine.statics_read = None;
        if is_complete {
            (self.finding.bound, self.finding.bound_is_tight, self.has_run_all) = (worst, true, true);
        }
        is_complete
    }
}
