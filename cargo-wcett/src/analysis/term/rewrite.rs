//! Rewrites whole formulas before they are solved.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Facts, Node, Term, Terms};
use crate::hardware::ir::Operator;

impl Terms {
    /// Splits conditions at every "and", keeping their order.
    pub fn conjuncts(&mut self, conditions: &[Term]) -> Vec<Term> {
        let mut seen = FxHashSet::default();
        let mut found = Vec::new();
        let mut stack: Vec<Term> = conditions.iter().rev().copied().collect();
        while let Some(condition) = stack.pop() {
            if condition == Term::TRUE || !seen.insert(condition) {
                continue;
            }
            let (positive, holds) = self.literal(condition);
            match self.arguments(positive, if holds { Operator::And } else { Operator::Or }) {
                Some([a, b, _]) if self.is_condition(a) && self.is_condition(b) => {
                    stack.extend([b, a].map(|part| if holds { part } else { self.not(part) }));
                }
                _ => found.push(condition),
            }
        }
        found
    }

    /// `term` again, over the replacements of its arguments.
    fn rebuilt(&mut self, term: Term, replacements: &FxHashMap<Term, Term>) -> Term {
        let new = |term: Term| replacements.get(&term).copied().unwrap_or(term);
        match self.node(term) {
            Node::Apply(operator, arguments) if arguments.map(new) != arguments => {
                let [a, b, c] = arguments.map(new);
                self.apply(operator, a, b, c)
            }
            Node::Lookup { table, index } => {
                let entries = self.table(table).iter().copied().map(new).collect();
                self.lookup(entries, new(index))
            }
            _ => term,
        }
    }

    /// Equivalent conjuncts, in which each has been used to simplify the later ones.
    ///
    /// The conditions of one path thereby lose the choices that merging other paths put into them.
    pub fn propagated(&mut self, conjuncts: &[Term]) -> Vec<Term> {
        let mut known = FxHashMap::default();
        for &conjunct in conjuncts {
            let (positive, holds) = self.literal(conjunct);
            if known.insert(positive, holds) == Some(!holds) {
                return vec![Term::FALSE];
            }
        }
        let mut replacements = FxHashMap::default();
        let mut result = Vec::new();
        for term in self.cone(conjuncts, |_| false) {
            let mut new = self.rebuilt(term, &replacements);
            if let Some(&holds) = known.get(&term) {
                result.push(if holds { new } else { self.not(new) });
                new = Term(holds.into());
            }
            if new != term {
                replacements.insert(term, new);
            }
        }
        self.conjuncts(&result)
    }

    /// A copy of `roots` in an arena of its own, where terms older than `mark` are unknowns within
    /// the ranges that `facts` give them.
    ///
    /// Whatever is impossible there is impossible here, where the facts hold.
    pub fn excerpt(&self, roots: &[Term], mark: Term, facts: &Facts) -> (Terms, Vec<Term>) {
        let mut copy = Terms::default();
        let mut copies = FxHashMap::<Term, Term>::default();
        for term in self.cone(roots, |term| term < mark) {
            let new = match self.node(term) {
                Node::Constant(value) => copy.constant(value),
                Node::Apply(operator, [a, b, c]) if term >= mark => {
                    copy.apply(operator, copies[&a], copies[&b], copies[&c])
                }
                Node::Lookup { table, index } if term >= mark => copy.lookup(
                    self.table(table)
                        .iter()
                        .map(|entry| copies[entry])
                        .collect(),
                    copies[&index],
                ),
                _ => copy.variable(facts.range(self, term)),
            };
            copies.insert(term, new);
        }
        (copy, roots.iter().map(|root| copies[root]).collect())
    }
}
