//! Lowers the bound by showing that parts of the function cannot all be at their worst together.
//!
//! Refuting paths one by one could take for ever, so the graph is cut into legs, and the legs are
//! put in groups. Each group has a proved least regret. No leg is in two groups, so those add up,
//! and no input costs more than the longest path less their sum.
//!
//! At first each leg is a group, with 0. The solver is asked for an input that has every group at
//! its least. If there is one, the bound is reached. If not, the groups that conflict are merged,
//! and the least regret of the merged group is sought, which is more than its members' together.

use std::ops::ControlFlow;

use super::bracket::{CostBracket, RegretBracket};
use super::regret::{MOST_SLACK, Regrets, as_slack};
use super::view::{Leg, View};
use super::workbench::Workbench;
use crate::analysis::smt::Answer;
use crate::analysis::term::{Term, Valuation};
use crate::analysis::unroll::{Graph, Unrolled};
use crate::hardware::platform::Cost;

/// Legs whose regrets are bounded together.
#[derive(Default)]
struct Group {
    legs: Vec<Leg>,
    least: RegretBracket,
}

impl Group {
    fn merged(members: impl Iterator<Item = Self>) -> Self {
        let mut merged = Self::default();
        for member in members {
            merged.legs.extend(member.legs);
            // To claim less regret than is proved is safe.
            merged.least.proved = (merged.least.proved + member.least.proved).min(MOST_SLACK);
            merged.least.allowed = (merged.least.allowed + member.least.allowed).min(MOST_SLACK);
        }
        merged.legs.sort_unstable();
        merged
    }
}

/// Whether more work on the bound would be of no use, or is not allowed.
pub fn is_finished(bench: &Workbench<'_>, bracket: &CostBracket) -> bool {
    let wants_verdict_alone = bracket.wanted.is_some();
    let has_failed = wants_verdict_alone && bench.runs.has_counterexample();
    bracket.is_closed() || bench.solver.is_spent() || has_failed
}

/// One attempt, with at most `steps` for any question.
pub fn refute(
    bench: &mut Workbench<'_>,
    unrolled: &mut Unrolled,
    graph: &Graph,
    bracket: &mut CostBracket,
    steps: u64,
) {
    let caps = bracket.caps.clone();
    let floor = bracket.floor();
    let view = View::new(graph, &caps, Leg::whole(graph), floor);
    let Some(longest) = view.longest(0) else {
        bracket.lower_bound_to(view.left_out, "no path is above the floor");
        return;
    };
    let mut given = unrolled.given();
    if bracket.is_of_replayable {
        given.extend(&unrolled.replayable);
    }
    let regrets = Regrets::new(view);
    Refutation {
        bench,
        unrolled,
        bracket,
        regrets,
        floor,
        longest,
        given,
        steps,
    }
    .run();
}

/// All that it shows is of the inputs that cost more than `floor`. The others need no proof, as
/// the bound is never set below what they can cost.
struct Refutation<'r, 'a> {
    bench: &'r mut Workbench<'a>,
    unrolled: &'r mut Unrolled,
    bracket: &'r mut CostBracket,
    regrets: Regrets<'r>,
    /// As it was when the view was made. The bracket's may rise meanwhile.
    floor: Cost,
    /// The longest path of the view.
    longest: Cost,
    /// Every input that costs more than `floor` satisfies these.
    given: Vec<Term>,
    steps: u64,
}

impl Refutation<'_, '_> {
    fn run(mut self) {
        let mut groups = self.first_groups();
        loop {
            let proved: Cost = groups
                .iter()
                .map(|group| Cost::from(group.least.proved))
                .sum();
            self.lower_bound(proved);
            if is_finished(self.bench, self.bracket) {
                return;
            }
            let ControlFlow::Continue(conflicts) = self.ask_for_all_at_least(&groups) else {
                return;
            };
            let ControlFlow::Continue(merged) = self.merge(groups, conflicts, proved) else {
                return;
            };
            groups = merged;
        }
    }

    /// One for each leg that has regret to trade.
    fn first_groups(&mut self) -> Vec<Group> {
        // An input with more regret than this in any leg is at or below the floor.
        let slack = as_slack(self.longest.saturating_sub(self.floor));
        let mut groups = Vec::new();
        for leg in self.regrets.view.legs(Leg::whole(self.regrets.view.graph)) {
            let regret = self
                .regrets
                .of_legs(&mut self.unrolled.terms, &[leg], slack);
            let has_only_best_ways = regret.value == Term::ZERO && slack < MOST_SLACK;
            if has_only_best_ways {
                self.given.push(regret.is_within);
            } else {
                groups.push(Group {
                    legs: vec![leg],
                    ..Group::default()
                });
            }
        }
        groups
    }

    /// Every input above the floor has at least the regret `proved`.
    fn lower_bound(&mut self, proved: Cost) {
        let above_floor = self.longest.saturating_sub(proved);
        // The view may keep paths at or below the floor too. While nothing is proved, the longest
        // path covers those, so only what was left out needs a figure of its own.
        let others = if proved > 0 {
            self.floor
        } else {
            self.regrets.view.left_out
        };
        self.bracket
            .lower_bound_to(above_floor.max(others), "regret");
    }

    /// Asks for an input that has each group within what it is allowed. If there is none, gives
    /// disjoint sets of groups, by index, that cannot be so together.
    fn ask_for_all_at_least(&mut self, groups: &[Group]) -> ControlFlow<(), Vec<Vec<usize>>> {
        let mut targets = Vec::new();
        for group in groups {
            let regret =
                self.regrets
                    .of_legs(&mut self.unrolled.terms, &group.legs, group.least.allowed);
            targets.push(regret.is_within);
        }
        let mut hint = self.bench.runs.hint(self.unrolled);
        match self.ask(&targets, &mut hint) {
            Answer::Possible(_) | Answer::Unknown => return ControlFlow::Break(()),
            Answer::Impossible => {}
        }
        let terms = &mut self.unrolled.terms;
        let conflicts =
            self.bench
                .solver
                .conflicts(terms, &self.given, &targets, &mut hint, self.steps);
        if conflicts.iter().any(Vec::is_empty) {
            // A conflict of no groups is one within `given`.
            self.bracket
                .lower_bound_to(self.floor, "no input is above the floor");
            return ControlFlow::Break(());
        }
        if conflicts.is_empty() {
            // The solver could not say which are to blame, so all are.
            return ControlFlow::Continue(vec![(0..groups.len()).collect()]);
        }
        ControlFlow::Continue(conflicts)
    }

    /// Makes one group of each conflict. Breaks off if nothing new is learnt of one, since the next
    /// question would then be the same. `proved` is the sum over `groups`.
    fn merge(
        &mut self,
        groups: Vec<Group>,
        conflicts: Vec<Vec<usize>>,
        proved: Cost,
    ) -> ControlFlow<(), Vec<Group>> {
        let mut unmerged: Vec<Option<Group>> = groups.into_iter().map(Some).collect();
        let mut merged = Vec::new();
        // How much more regret would bring the bound down to the floor.
        let mut gap = self.longest.saturating_sub(proved + self.bracket.floor());
        for conflict in conflicts {
            if gap == 0 && !merged.is_empty() {
                // Enough is proved. The conflicts that are left would only seem to teach nothing.
                break;
            }
            let take = |index: usize| unmerged[index].take().expect("conflicts are disjoint");
            let group = Group::merged(conflict.into_iter().map(take));
            let before = group.least;
            let enough = as_slack(Cost::from(before.proved) + gap);
            let least = self.least_regret(
                &group.legs,
                RegretBracket {
                    allowed: enough,
                    ..before
                },
            );
            tracing::trace!(
                legs = group.legs.len(),
                ?before,
                ?least,
                "merged a conflict"
            );
            if least.proved == before.proved && least.allowed <= before.allowed {
                return ControlFlow::Break(());
            }
            gap = gap.saturating_sub((least.proved - before.proved).into());
            merged.push(Group { least, ..group });
        }
        merged.extend(unmerged.into_iter().flatten());
        ControlFlow::Continue(merged)
    }

    fn least_regret(&mut self, legs: &[Leg], mut known: RegretBracket) -> RegretBracket {
        let mut hint = self.bench.runs.hint(self.unrolled);
        let terms = &mut self.unrolled.terms;
        let regret = self.regrets.of_legs(terms, legs, known.allowed);
        let mut holds = |condition: Term| hint.satisfies(terms, condition);
        if self.given.iter().copied().all(&mut holds) && holds(regret.is_within) {
            known.allowed = known.allowed.min(hint.value(terms, regret.value));
        }
        // The longest run is often the best already, and then one question settles it.
        known.narrowed(known.allowed.saturating_sub(1), |slack| {
            let regret = self.regrets.of_legs(&mut self.unrolled.terms, legs, slack);
            let answer = self.ask(&[regret.is_within], &mut hint);
            answer.map(|mut valuation| valuation.value(&self.unrolled.terms, regret.value))
        })
    }

    /// Asks for an input above the floor that satisfies `conditions`, and tries any that is found.
    fn ask(&mut self, conditions: &[Term], hint: &mut Valuation) -> Answer {
        let all = [&self.given, conditions].concat();
        let mut answer =
            self.bench
                .solver
                .satisfy(&mut self.unrolled.terms, &all, hint, self.steps);
        if let Answer::Possible(valuation) = &mut answer {
            self.try_valuation(valuation);
        }
        answer
    }

    fn try_valuation(&mut self, valuation: &mut Valuation) {
        let graph = self.regrets.view.graph;
        // It is good in the legs that were asked about, and may panic in another.
        let Some(path) = graph.walk(&self.unrolled.terms, valuation) else {
            return;
        };
        self.bracket.reach(graph.cost(&path));
        match self.bench.runs.valid_input(self.unrolled, valuation) {
            Some(input) => {
                self.bench.runs.run_and_locate(&input, self.unrolled);
            }
            None => self.bracket.has_met_unreplayable = true,
        }
    }
}
