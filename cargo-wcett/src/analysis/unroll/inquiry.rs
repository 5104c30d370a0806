//! Asks whether any input satisfies a condition: first the inputs at hand, and then the solver.

use super::paths::Paths;
use super::state::State;
use super::symbols::Symbols;
use super::variables::Witness;
use crate::analysis::effort::{self, Limits};
use crate::analysis::sim::Input;
use crate::analysis::smt::{Answer, Solver};
use crate::analysis::term::{Term, Valuation};
use crate::program::subject::Subject;

pub struct Inquiry<'a> {
    pub solver: &'a mut Solver,
    /// The most steps for one question.
    pub question_steps: u64,
    /// The most terms and vertices that may be made.
    pub most_terms: u64,
    /// Never empty. The one that last served comes first.
    witnesses: Vec<Witness>,
}

impl<'a> Inquiry<'a> {
    /// `seeds` are inputs that may spare the solver questions about loops.
    pub fn new(
        solver: &'a mut Solver,
        limits: &Limits,
        subject: &Subject<'_>,
        seeds: &[Input],
    ) -> Self {
        let filled = |byte: u8| {
            let bytes = vec![byte; subject.marked.input_size as usize];
            Witness::new(
                Input {
                    bytes,
                    ..Input::blank(subject)
                },
                u32::from_le_bytes([byte; 4]),
            )
        };
        let seeds = seeds
            .iter()
            .take(effort::unrolling::SEEDS)
            .map(|seed| Witness::new(seed.clone(), 0));
        let witnesses = seeds.chain([filled(0), filled(0xFF)]).collect();
        let steps = solver.steps_left().max(effort::unrolling::LEAST_FOR_TERMS);
        Self {
            most_terms: steps / effort::exchange::STEPS_FOR_A_NEW_TERM,
            solver,
            question_steps: effort::unrolling::QUESTION.at(limits),
            witnesses,
        }
    }

    /// Whether a known input satisfies `condition`. If so, it becomes the first witness.
    pub fn is_witnessed(&mut self, symbols: &Symbols<'_>, condition: Term) -> bool {
        let Symbols {
            terms,
            variables,
            subject,
            ..
        } = symbols;
        let satisfies = |witness: &mut Witness| {
            witness
                .catch_up(terms, variables, subject)
                .satisfies(terms, condition)
        };
        let Some(index) = self.witnesses.iter_mut().position(satisfies) else {
            return false;
        };
        self.witnesses[..=index].rotate_right(1);
        true
    }

    /// Whether any input satisfies `condition`. If so, the first witness is one.
    pub fn is_possible(&mut self, symbols: &mut Symbols<'_>, condition: Term) -> Answer<()> {
        if self.is_witnessed(symbols, condition) {
            return Answer::Possible(());
        }
        let conditions = [&[condition], &symbols.variables.axioms[..]].concat();
        let hint = &mut self.witnesses[0].valuation;
        let answer =
            self.solver
                .satisfy(&mut symbols.terms, &conditions, hint, self.question_steps);
        answer.map(|valuation| {
            self.witnesses.truncate(effort::unrolling::WITNESSES - 1);
            self.witnesses.insert(0, Witness::found(valuation));
        })
    }

    /// A value that `term` takes for some input of `state` that satisfies `condition`.
    pub fn example(
        &mut self,
        paths: &mut Paths<'_>,
        state: &State,
        condition: Term,
        term: Term,
    ) -> Answer<u32> {
        let guard = paths.guard_of(state);
        let both = paths.symbols.terms.and(guard, condition);
        let answer = self.is_possible(&mut paths.symbols, both);
        answer.map(|()| {
            self.witnesses[0]
                .valuation
                .value(&paths.symbols.terms, term)
        })
    }

    /// The witnesses, each with a value for every variable.
    pub fn into_valuations(self, symbols: &Symbols<'_>) -> Vec<Valuation> {
        let Symbols {
            terms,
            variables,
            subject,
            ..
        } = symbols;
        let complete =
            |mut witness: Witness| witness.catch_up(terms, variables, subject).with(terms, &[]);
        self.witnesses.into_iter().map(complete).collect()
    }
}
