//! Lowers the bound and raises the longest run, until they meet or the verdict is certain.
//!
//! The bound starts as the graph's longest path. Refuting paths one by one could take for ever, so parts are
//! bounded by themselves: each call of a compiler's routine, and then each group of stretches that an unsat core
//! shows cannot all be at their worst together. Groups merge until one input has them all at their proved worst.

use super::regret::{Caps, Unit, View};
use super::{FULL_STEPS, INSTRUCTIONS_FOR_A_STEP, QUICK_STEPS, Search};
use crate::platform::Cost;
use crate::smt::Answer;
use crate::term::{Term, Valuation};
use crate::unroll::{Graph, Unrolled};

/// Stretches whose regrets are bounded together.
struct Group {
    units: Vec<Unit>,
    /// No input has less regret in them.
    floor: u32,
    /// What the search for a long run allows them: more than the floor if the solver could not close the gap.
    allowance: u32,
}

/// What has been shown so far.
struct Progress {
    /// No path costs more.
    bound: Cost,
    /// Some input takes a path of this worst cost.
    reached: Cost,
    /// A bound of this much would do.
    wanted: Cost,
    caps: Caps,
    /// Only inputs that can be run count, so that `bound` is no bound for all.
    wants_replayable: bool,
    has_met_unreplayable: bool,
}

impl Progress {
    /// Only paths above this still matter.
    fn floor(&self) -> Cost {
        self.reached.max(self.wanted)
    }
}

/// Narrows `least..=most`, the possible values of the smallest regret. `ask` gives a regret within a slack.
fn narrow(mut least: u32, mut most: u32, mut slack: u32, mut ask: impl FnMut(u32) -> Answer<u32>) -> (u32, u32) {
    let mut hard = u32::MAX;
    while least < most.min(hard) {
        match ask(slack) {
            Answer::Possible(regret) => most = regret.min(slack),
            Answer::Impossible => least = slack + 1,
            Answer::Unknown => hard = slack,
        }
        slack = if hard < most {
            least + hard.saturating_sub(least) / 4
        } else {
            least + (most.saturating_sub(least) / 2).min(2 * least + 8)
        };
    }
    (least, most.max(least))
}

/// The cost of the longest path, with each capped region at its cap.
fn longest_path(graph: &Graph, caps: &Caps) -> Cost {
    let view = View::new(graph, caps, (0, graph.dag.sink()), 0);
    // A view keeps only paths that cost something, and with a limit on energy none may.
    view.longest(0).unwrap_or(view.left_out)
}

impl Search<'_> {
    pub(super) fn find_bound(&mut self, unrolled: &mut Unrolled) {
        let Some(graph) = unrolled.graph.clone().filter(|_| !self.has_run_all) else { return };
        if self.evidence.longest_of_all().is_none() && !self.finding.returns_unreplayably {
            return;
        }
        let caps = Caps::default();
        let bound = longest_path(&graph, &caps);
        let reached = self.evidence.check_longest(unrolled).unwrap_or(0);
        let mut progress =
            Progress { bound, reached, wanted: 0, caps, wants_replayable: false, has_met_unreplayable: false };
        self.close_gap(unrolled, &graph, &mut progress);
        if self.has_run_all {
            return;
        }
        self.finding.bound = Some(progress.bound);
        self.finding.bound_is_tight = progress.reached >= progress.bound;
        if progress.has_met_unreplayable {
            // The bound stands. What is left is to find the longest run among those that can be shown.
            let reached = self.evidence.check_longest(unrolled).unwrap_or(0);
            let mut shown = Progress { reached, wanted: 0, wants_replayable: true, ..progress };
            self.close_gap(unrolled, &graph, &mut shown);
            self.finding.worst_is_unreplayable = shown.bound < progress.bound;
        }
        if progress.bound > self.goal.limit && !self.evidence.has_counterexample() {
            self.wait_out_bounds(unrolled);
        }
    }

    fn close_gap(&mut self, unrolled: &mut Unrolled, graph: &Graph, progress: &mut Progress) {
        let exhaustive = self.exhaustive_cost(Some(unrolled));
        let (quick, full) = (self.goal.limits.scaled(QUICK_STEPS), self.goal.limits.scaled(FULL_STEPS));
        let wants_exact = self.goal.exact;
        // Rounds of growing effort. Before each, running every input is chosen if it would be no slower.
        let mut steps = quick;
        for round in 0.. {
            let is_open = progress.bound > self.goal.limit && !self.evidence.has_counterexample();
            let may_tighten = progress.reached < progress.bound
                && !self.solver.clock.has_run_out()
                && (round == 0 || wants_exact || is_open);
            if !may_tighten
                || exhaustive.is_some_and(|cost| cost <= if round == 0 { steps / 4 } else { 2 * steps })
                    && self.run_every_input(Some(unrolled))
            {
                break;
            }
            if steps > full {
                // The effort is used up. What an exact search leaves open may still be decided.
                if !is_open || progress.wanted > 0 || progress.reached > self.goal.limit {
                    break;
                }
                (progress.wanted, steps) = (self.goal.limit, full / 2);
            } else if round > 0 && !wants_exact {
                progress.wanted = self.goal.limit;
            }
            self.solver.budget = steps;
            self.tighten(unrolled, graph, progress);
            steps = steps.max(1) * 4;
        }
    }

    fn is_done(&self, progress: &Progress) -> bool {
        progress.bound <= progress.floor()
            || self.solver.is_spent()
            || progress.wanted > 0 && self.evidence.has_counterexample()
    }

    /// Spends the solver's budget, and about as long on random search.
    fn tighten(&mut self, unrolled: &mut Unrolled, graph: &Graph, progress: &mut Progress) {
        let steps = self.solver.budget;
        self.cap_regions(unrolled, graph, progress, steps / 4);
        let mut has_fuzzed = false;
        self.solver.budget = self.solver.budget.max(steps / 2);
        // A first try with little effort settles most functions.
        for most in [steps / 16, steps / 4, steps / 4] {
            let before = (progress.bound, progress.reached);
            if !self.is_done(progress) {
                self.refute(unrolled, graph, progress, most);
            }
            if progress.bound > progress.floor() && !std::mem::replace(&mut has_fuzzed, true) {
                self.fuzz(steps * INSTRUCTIONS_FOR_A_STEP / 4, progress.bound);
                progress.reached = progress.reached.max(self.evidence.check_longest(unrolled).unwrap_or(0));
            } else if before == (progress.bound, progress.reached) {
                break;
            }
        }
    }

    /// Bounds each call of a compiler's routine for any arguments in their ranges. Like calls share the answers.
    fn cap_regions(&mut self, unrolled: &mut Unrolled, graph: &Graph, progress: &mut Progress, most: u64) {
        let none = Caps::default();
        for (first, last, region) in graph.regions() {
            let mut view = View::new(graph, &none, (first, last), 0);
            let (Some(longest), units) = (view.longest(first), view.units(first, last)) else { continue };
            let (terms, region, solver) = (&mut unrolled.terms, &unrolled.regions[region], &mut self.solver);
            let (discount, _) = narrow(0, longest.min(View::MOST_SLACK) as u32, 0, |slack| {
                let regret = view.regret(terms, &units, slack);
                let (mut excerpt, roots) = terms.excerpt(&[regret.holds, regret.value], region.mark, &region.facts);
                let answer =
                    solver.aside(|solver| solver.satisfy(&mut excerpt, &roots[..1], &mut Valuation::default(), most));
                answer.map(|mut valuation| valuation.value(&excerpt, roots[1]))
            });
            let (_, cap) = progress.caps.entry(first).or_insert((last, longest));
            *cap = (longest - Cost::from(discount)).min(*cap);
        }
        progress.bound = progress.bound.min(longest_path(graph, &progress.caps));
    }

    /// Takes in values from the solver, and runs them if they can be run.
    fn try_valuation(
        &mut self,
        unrolled: &Unrolled,
        graph: &Graph,
        valuation: &mut Valuation,
        progress: &mut Progress,
    ) {
        let Some(path) = graph.walk(&unrolled.terms, valuation) else { return };
        progress.reached = progress.reached.max(graph.cost(&path));
        match self.evidence.valid_input(unrolled, valuation) {
            Some(input) => _ = self.evidence.run_and_locate(&input, unrolled),
            None => progress.has_met_unreplayable = true,
        }
    }

    fn refute(&mut self, unrolled: &mut Unrolled, graph: &Graph, progress: &mut Progress, most: u64) {
        let (caps, sink) = (progress.caps.clone(), graph.dag.sink());
        let mut view = View::new(graph, &caps, (0, sink), progress.floor());
        let Some(longest) = view.longest(0) else { return progress.bound = progress.bound.min(view.left_out) };
        let (mut given, mut groups) = (unrolled.given(), Vec::new());
        if progress.wants_replayable {
            given.extend(&unrolled.replayable);
        }
        let widest = longest.saturating_sub(progress.floor()).min(View::MOST_SLACK) as u32;
        for unit in view.units(0, sink) {
            // A stretch with only one way left, or only equal ones, has no regret to trade.
            let regret = view.regret(&mut unrolled.terms, &[unit], widest);
            if regret.value == Term::ZERO && Cost::from(widest) < View::MOST_SLACK {
                given.push(regret.holds);
            } else {
                groups.push(Group { units: vec![unit], floor: 0, allowance: 0 });
            }
        }
        let first_floor = progress.floor();
        loop {
            let floors: Cost = groups.iter().map(|group| Cost::from(group.floor)).sum();
            // What is shown holds for the paths above the floor, which are all that the view and `given` keep.
            let below = if floors > 0 { first_floor } else { view.left_out };
            progress.bound = progress.bound.min(longest.saturating_sub(floors).max(below));
            if self.is_done(progress) {
                return;
            }
            let targets: Vec<Term> = groups
                .iter()
                .map(|group| view.regret(&mut unrolled.terms, &group.units, group.allowance).holds)
                .collect();
            let mut hint = self.evidence.hint(unrolled);
            let conflicts =
                match self.solver.satisfy(&mut unrolled.terms, &[&given[..], &targets[..]].concat(), &mut hint, most) {
                    Answer::Possible(mut valuation) => {
                        return self.try_valuation(unrolled, graph, &mut valuation, progress);
                    }
                    Answer::Unknown => return,
                    Answer::Impossible => self.solver.conflicts(&mut unrolled.terms, &given, &targets, &mut hint, most),
                };
            if conflicts.iter().any(Vec::is_empty) {
                return progress.bound = progress.bound.min(first_floor);
            }
            // Without a core, the conflict is among all of them.
            let conflicts = if conflicts.is_empty() { vec![(0..groups.len()).collect()] } else { conflicts };
            let mut slots: Vec<Option<Group>> = groups.drain(..).map(Some).collect();
            let mut gap = longest.saturating_sub(floors + progress.floor());
            for conflict in conflicts {
                let members: Vec<Group> = conflict.iter().filter_map(|&index| slots[index].take()).collect();
                let (floor, allowance) = members
                    .iter()
                    .fold((0, 0), |(floor, allowance), member| (floor + member.floor, allowance + member.allowance));
                let mut units: Vec<Unit> = members.into_iter().flat_map(|member| member.units).collect();
                units.sort_unstable();
                let useless = (Cost::from(floor) + gap).min(View::MOST_SLACK) as u32;
                let (least, upper) =
                    self.least_regret(unrolled, graph, &mut view, progress, (&given, &units), (floor, useless), most);
                gap = gap.saturating_sub((least - floor).into());
                if upper <= allowance && least == floor {
                    return;
                }
                groups.push(Group { units, floor: least, allowance: upper });
            }
            groups.extend(slots.into_iter().flatten());
        }
    }

    /// Bounds on the least regret of some units, which is at least `floor`, and of no interest from `useless` on.
    #[expect(clippy::too_many_arguments, reason = "it is one step of `refute`, and needs all its state")]
    fn least_regret(
        &mut self,
        unrolled: &mut Unrolled,
        graph: &Graph,
        view: &mut View<'_>,
        progress: &mut Progress,
        (given, units): (&[Term], &[Unit]),
        (floor, useless): (u32, u32),
        most: u64,
    ) -> (u32, u32) {
        let mut hint = self.evidence.hint(unrolled);
        let loose = view.regret(&mut unrolled.terms, units, useless);
        let is_example =
            given.iter().chain([&loose.holds]).all(|&condition| hint.satisfies(&unrolled.terms, condition));
        let upper = if is_example { hint.value(&unrolled.terms, loose.value).min(useless) } else { useless };
        // The longest run is often already the best, and then one answer settles it.
        narrow(floor, upper, upper.saturating_sub(1), |slack| {
            let regret = view.regret(&mut unrolled.terms, units, slack);
            let answer = self.solver.satisfy(&mut unrolled.terms, &[given, &[regret.holds]].concat(), &mut hint, most);
            answer.map(|mut valuation| {
                self.try_valuation(unrolled, graph, &mut valuation, progress);
                valuation.value(&unrolled.terms, regret.value)
            })
        })
    }
}
