//! Splits a question into parts that share no variable, and answers each as cheaply as it can.
//!
//! A part goes to z3 only if the caller's hint fails it, no part of the same shape has been
//! answered, and it has too many values to try them all.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::answer::{Answer, Values};
use super::backend::Backend;
use super::part::Part;
use super::trial::Trial;

use crate::analysis::effort::exchange::{OPERATIONS_FOR_A_STEP, TERMS_FOR_A_STEP};
use crate::analysis::effort::{Clock, Limits};
use crate::analysis::term::{Facts, Term, Terms, Valuation};

enum Remembered {
    Possible(Values),
    Impossible,
    UnknownWithin(u64),
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct SolverUse {
    /// Calls of z3.
    pub calls: u64,
    pub steps: u64,
    pub time: Duration,
}

pub struct Solver {
    /// Steps left. Questions asked without any get `Unknown`, unless they need no solving.
    budget: u64,
    pub statistics: SolverUse,
    pub clock: Clock,
    limits: Limits,
    remembered: FxHashMap<u128, Remembered>,
    backend: Option<Backend>,
}

impl Solver {
    pub fn new(limits: Limits, clock: Clock) -> Self {
        Self {
            budget: 0,
            statistics: SolverUse::default(),
            clock,
            limits,
            remembered: FxHashMap::default(),
            backend: None,
        }
    }

    /// Must be called between questions about different arenas.
    pub fn forget_terms(&mut self) {
        self.backend = None;
    }

    /// Sets the budget for what follows, whatever was left.
    pub fn allow(&mut self, steps: u64) {
        self.budget = steps;
    }

    pub fn steps_left(&self) -> u64 {
        self.budget
    }

    pub fn is_spent(&self) -> bool {
        self.budget == 0 || self.clock.has_run_out()
    }

    pub fn charge(&mut self, steps: u64) {
        self.budget = self.budget.saturating_sub(steps);
        self.statistics.steps += steps;
    }

    /// Finds values near `hint` that satisfy all `conditions`, spending at most `most` steps on any
    /// part.
    pub fn satisfy(
        &mut self,
        terms: &mut Terms,
        conditions: &[Term],
        hint: &mut Valuation,
        most: u64,
    ) -> Answer {
        if conditions
            .iter()
            .all(|&condition| hint.satisfies(terms, condition))
        {
            return Answer::Possible(hint.with(terms, &[]));
        }
        if self.is_spent() {
            return Answer::Unknown;
        }
        let conjuncts = terms.conjuncts(conditions);
        // Finding the parts takes a few passes over all the terms, whichever of them matter.
        self.charge(terms.mark().index() as u64 / TERMS_FOR_A_STEP);
        let conjuncts = terms.propagated(&conjuncts);
        let mut changes = Vec::new();
        let mut is_known = true;
        for part in self.failing_parts(terms, &conjuncts, hint) {
            match self.solve(terms, &part, most) {
                Answer::Possible(values) => {
                    changes.extend(part.variables.iter().copied().zip(values))
                }
                Answer::Impossible => return Answer::Impossible,
                Answer::Unknown => is_known = false,
            }
        }
        let mut found = hint.with(terms, &changes);
        // Checking costs little, and a solver's slip must not become an input.
        if is_known
            && conditions
                .iter()
                .all(|&condition| found.satisfies(terms, condition))
        {
            Answer::Possible(found)
        } else {
            Answer::Unknown
        }
    }

    /// Whether `conditions` are possible if every term older than `mark` can be anything in its
    /// range.
    pub fn check_locally(
        &mut self,
        terms: &Terms,
        conditions: &[Term],
        mark: Term,
        facts: &Facts,
        most: u64,
    ) -> Answer<()> {
        let (mut excerpt, conditions) = terms.excerpt(conditions, mark, facts);
        self.aside(|solver| {
            solver.satisfy(&mut excerpt, &conditions, &mut Valuation::default(), most)
        })
        .map(drop)
    }

    /// Asks about another arena, and then goes on with the present one.
    pub fn aside<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let backend = self.backend.take();
        let result = work(self);
        self.backend = backend;
        result
    }

    /// Disjoint sets of indices into `candidates`, each of which cannot all hold together with
    /// `given`.
    pub fn conflicts(
        &mut self,
        terms: &mut Terms,
        given: &[Term],
        candidates: &[Term],
        hint: &mut Valuation,
        most: u64,
    ) -> Vec<Vec<usize>> {
        let mut owners: FxHashMap<Term, Option<usize>> = terms
            .conjuncts(given)
            .into_iter()
            .map(|conjunct| (conjunct, None))
            .collect();
        for (index, &candidate) in candidates.iter().enumerate() {
            for conjunct in terms.conjuncts(&[candidate]) {
                owners.entry(conjunct).or_insert(Some(index));
            }
        }
        let mut conjuncts: Vec<Term> = owners.keys().copied().collect();
        conjuncts.sort_unstable();
        let mut conflicts: Vec<Vec<usize>> = Vec::new();
        let mut used: Vec<bool> = vec![false; candidates.len()];
        for part in self.failing_parts(terms, &conjuncts, hint) {
            if matches!(self.solve(terms, &part, most), Answer::Possible(_)) {
                continue;
            }
            loop {
                let left: Vec<Term> = part
                    .conjuncts
                    .iter()
                    .copied()
                    .filter(|conjunct| owners[conjunct].is_none_or(|owner| !used[owner]))
                    .collect();
                let Some(core) = self.core(terms, &part, &left, most) else {
                    break;
                };
                let mut conflict: Vec<usize> = core
                    .iter()
                    .filter_map(|conjunct| owners[conjunct])
                    .collect();
                conflict.sort_unstable();
                conflict.dedup();
                if conflict.is_empty() {
                    return vec![conflict];
                }
                conflict.iter().for_each(|&owner| used[owner] = true);
                conflicts.push(conflict);
            }
        }
        conflicts
    }

    /// The parts that `hint` does not satisfy, smallest first.
    fn failing_parts(
        &mut self,
        terms: &Terms,
        conjuncts: &[Term],
        hint: &mut Valuation,
    ) -> Vec<Part> {
        let mut parts = Part::split(terms, conjuncts, |conjunct| {
            !hint.satisfies(terms, conjunct)
        });
        parts.sort_by_key(Part::size);
        self.charge(parts.iter().map(Part::size).sum::<u64>() + conjuncts.len() as u64);
        parts
    }

    fn solve(&mut self, terms: &Terms, part: &Part, most: u64) -> Answer<Values> {
        let shape = part.shape();
        let allowed = most.min(self.budget);
        match self.remembered.get(&shape) {
            Some(Remembered::Possible(values)) => return Answer::Possible(values.clone()),
            Some(Remembered::Impossible) => return Answer::Impossible,
            Some(Remembered::UnknownWithin(steps)) if *steps >= allowed => return Answer::Unknown,
            _ => {}
        }
        let answer = self.solve_afresh(terms, part, allowed);
        let remembered = match &answer {
            Answer::Possible(values) => Remembered::Possible(values.clone()),
            Answer::Impossible => Remembered::Impossible,
            Answer::Unknown => Remembered::UnknownWithin(allowed),
        };
        self.remembered.insert(shape, remembered);
        answer
    }

    /// z3 gets no more effort than trying every value would take.
    fn solve_afresh(&mut self, terms: &Terms, part: &Part, allowed: u64) -> Answer<Values> {
        let mut trial = Trial::new(part);
        let bits = self.limits.exhaustive_bits;
        let exhaustive = trial
            .exhaustive_work(bits)
            .map(|work| work / OPERATIONS_FOR_A_STEP)
            .filter(|&steps| steps <= allowed);
        let least_for_z3 = 2 * Backend::STEPS_FOR_A_CALL + part.size() * Backend::STEPS_FOR_A_TERM;
        if exhaustive.is_none_or(|steps| steps > least_for_z3) {
            if let Some(values) = (bits > 0).then(|| trial.try_some()).flatten() {
                return Answer::Possible(values);
            }
            let most = exhaustive.unwrap_or(allowed);
            let clock = self.clock;
            let answer = self.ask(
                &mut Backend::for_values(part.has_floats),
                part,
                most,
                |backend| backend.values(terms, part, most, clock),
            );
            if !matches!(answer, Answer::Unknown) || exhaustive.is_none() {
                return answer;
            }
        }
        self.charge(exhaustive.unwrap_or(0));
        trial.try_all()
    }

    /// Some of a part's conjuncts that conflict.
    fn core(
        &mut self,
        terms: &Terms,
        part: &Part,
        conjuncts: &[Term],
        most: u64,
    ) -> Option<Vec<Term>> {
        let mut backend = self
            .backend
            .take()
            .filter(|backend| backend.suits(part))
            .unwrap_or_else(|| Backend::for_cores(part.has_floats));
        let most = most.min(self.budget);
        let clock = self.clock;
        let answer = self.ask(&mut backend, part, most, |backend| {
            backend.core(terms, part, conjuncts, most, clock)
        });
        // A search that was cut short may have left half-made clauses.
        self.backend = (!matches!(answer, Answer::Unknown)).then_some(backend);
        if let Answer::Possible(core) = answer {
            Some(core)
        } else {
            None
        }
    }

    /// Puts a question to z3, and pays for it.
    fn ask<T>(
        &mut self,
        backend: &mut Backend,
        part: &Part,
        most: u64,
        question: impl FnOnce(&mut Backend) -> Answer<T>,
    ) -> Answer<T> {
        let is_too_slow_to_read = part.weight() * Backend::STEPS_FOR_A_TERM > most;
        let is_too_large =
            part.size() * Backend::BYTES_FOR_A_TERM > u64::from(self.limits.memory_mib) << 20;
        if self.is_spent() || is_too_slow_to_read || is_too_large {
            tracing::trace!(
                size = part.size(),
                most,
                is_too_slow_to_read,
                is_too_large,
                "did not ask z3"
            );
            return Answer::Unknown;
        }
        let started = Instant::now();
        let answer = question(backend);
        let is_unknown = matches!(answer, Answer::Unknown);
        let steps = if is_unknown { most } else { backend.steps() };
        self.charge(
            Backend::STEPS_FOR_A_CALL
                + steps
                + (part.weight() - part.size()) * Backend::STEPS_FOR_A_TERM,
        );
        let time = started.elapsed();
        tracing::trace!(
            size = part.size(),
            steps,
            most,
            is_unknown,
            ?time,
            "asked z3"
        );
        self.statistics.calls += 1;
        self.statistics.time += time;
        answer
    }
}
