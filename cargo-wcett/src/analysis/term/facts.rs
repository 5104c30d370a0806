//! Ranges that hold on one path, learnt from its branches. They decide most later branches without
//! a solver.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Node, Range, Term, Terms};
use crate::hardware::ir::Operator;

/// Older facts are forgotten, which costs precision only.
const MOST_RECENT: usize = 48;
/// How far below a term facts are looked for.
const DEPTH: u32 = 4;

#[derive(Clone, Default)]
pub struct Facts {
    /// What the precondition gave.
    lasting: Rc<FxHashMap<Term, Range>>,
    recent: Rc<Vec<(Term, Range)>>,
}

impl Facts {
    fn stated(&self, term: Term) -> Option<Range> {
        let recent = self.recent.iter().rev().find(|(known, _)| *known == term);
        recent
            .map(|&(_, range)| range)
            .or_else(|| self.lasting.get(&term).copied())
    }

    pub fn range(&self, terms: &Terms, term: Term) -> Range {
        if self.recent.is_empty() && self.lasting.is_empty() {
            terms.range(term)
        } else {
            self.range_within(terms, term, DEPTH)
        }
    }

    fn range_within(&self, terms: &Terms, term: Term, depth: u32) -> Range {
        let general = terms.range(term);
        if general.single().is_some() {
            return general;
        }
        let own = self.stated(term).unwrap_or(general);
        let Node::Apply(operator, arguments) = terms.node(term) else {
            return own;
        };
        if depth == 0 || own.single().is_some() {
            return own;
        }
        let remainder = terms.affine_range(terms.node(term), &|term| {
            self.stated(term).unwrap_or(terms.range(term))
        });
        let own = remainder
            .map(|range| own.meet(range))
            .filter(|range| !range.is_empty())
            .unwrap_or(own);
        let [a, b, c] = arguments.map(|argument| self.range_within(terms, argument, depth - 1));
        if [a, b, c] == arguments.map(|argument| terms.range(argument)) {
            return own;
        }
        // Facts that contradict each other mean that no input comes here, and then any answer will
        // do.
        Some(own.meet(Range::of(operator, a, b, c)))
            .filter(|range| !range.is_empty())
            .unwrap_or(own)
    }

    /// Each term with a range of its own here.
    pub fn all(&self) -> impl Iterator<Item = (Term, Range)> {
        self.lasting
            .iter()
            .map(|(&term, &range)| (term, range))
            .chain(self.recent.iter().copied())
    }

    pub fn decide(&self, terms: &Terms, condition: Term) -> Option<bool> {
        self.range(terms, condition)
            .single()
            .map(|value| value != 0)
    }

    /// Learns that `condition` is `holds`. False if that cannot be.
    pub fn assume(&mut self, terms: &Terms, condition: Term, holds: bool) -> bool {
        self.restrict(terms, condition, Range::exactly(holds.into()), DEPTH + 2)
    }

    /// Takes it as known that `term` is in `range`.
    pub fn note(&mut self, terms: &Terms, term: Term, range: Range) {
        let recent = Rc::make_mut(&mut self.recent);
        recent.retain(|(known, _)| *known != term);
        if recent.len() >= MOST_RECENT {
            // Conditions are many and short-lived, so they go first.
            let oldest = recent[..MOST_RECENT / 2]
                .iter()
                .position(|(known, _)| terms.is_condition(*known));
            recent.remove(oldest.unwrap_or(0));
        }
        recent.push((term, range));
    }

    fn restrict(&mut self, terms: &Terms, term: Term, allowed: Range, depth: u32) -> bool {
        let before = self.range(terms, term);
        let range = before.meet(allowed);
        if range.is_empty() || range == before {
            return !range.is_empty();
        }
        let (positive, is_positive) = terms.literal(term);
        if !is_positive {
            return self.restrict(terms, positive, Range::exactly(range.least ^ 1), depth);
        }
        self.note(terms, term, range);
        let Node::Apply(operator, [a, b, _]) = terms.node(term) else {
            return true;
        };
        depth == 0
            || self
                .implied(terms, operator, a, b, range)
                .is_none_or(|[of_a, of_b]| {
                    self.restrict(terms, a, of_a, depth - 1)
                        && self.restrict(terms, b, of_b, depth - 1)
                })
    }

    /// What a result in `range` says about the two arguments.
    fn implied(
        &self,
        terms: &Terms,
        operator: Operator,
        a: Term,
        b: Term,
        range: Range,
    ) -> Option<[Range; 2]> {
        let x = self.range(terms, a);
        let y = self.range(terms, b);
        Some(match (operator, range.single()) {
            (Operator::And, Some(1)) if x.most <= 1 && y.most <= 1 => [range; 2],
            (Operator::Or, Some(0)) => [range; 2],
            (Operator::Equal | Operator::LessUnsigned | Operator::LessSigned, truth) => {
                Range::compared(operator, [x, y], truth == Some(1))?
            }
            (Operator::Add, _) if y.single().is_some() => [
                Range::of(Operator::Subtract, range, y, Range::exactly(0)),
                y,
            ],
            (Operator::ShiftRight, _) if y.single().is_some_and(|by| by < 32) => [
                Range::between(
                    range.least << y.least,
                    range.most << y.least | ((1 << y.least) - 1),
                ),
                y,
            ],
            _ => return None,
        })
    }

    /// Keeps what holds on this path or the other.
    pub fn merge(&mut self, terms: &Terms, other: &Self) {
        if !Rc::ptr_eq(&self.lasting, &other.lasting) {
            let shared = self
                .lasting
                .iter()
                .filter_map(|(&term, range)| Some((term, range.hull(*other.lasting.get(&term)?))));
            self.lasting = Rc::new(shared.collect());
        }
        if !Rc::ptr_eq(&self.recent, &other.recent) {
            let shared = self
                .recent
                .iter()
                .filter_map(|&(term, range)| Some((term, range.hull(other.stated(term)?))));
            self.recent = Rc::new(
                shared
                    .filter(|&(term, range)| range != terms.range(term))
                    .collect(),
            );
        }
    }

    /// Keeps every present fact for good.
    pub fn settle(&mut self) {
        Rc::make_mut(&mut self.lasting).extend(std::mem::take(&mut self.recent).iter().copied());
    }
}
