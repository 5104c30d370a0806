//! Symbolic 32-bit words: a shared, simplified DAG in which every term knows a range of its values.
//!
//! A condition is a word that is 0 or 1. A term's arguments are always older than it, so age is a
//! topological order.

mod affine;
mod facts;
mod pointers;
mod range;
mod rewrite;
mod simplify;
#[cfg(test)]
pub mod tests;

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

pub use facts::Facts;
pub use pointers::{Base, Drift};
pub use range::{Range, filled};

use crate::hardware::ir::Operator;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term(pub u32);

impl Term {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);
    pub const ZERO: Self = Self::FALSE;

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Constant(u32),
    /// Numbered in the order of creation.
    Variable(u32),
    Apply(Operator, [Term; 3]),
    /// An entry of a table. An index past its end gives the last.
    Lookup {
        table: u32,
        index: Term,
    },
}

pub struct Terms {
    nodes: Vec<Node>,
    ranges: Vec<Range>,
    /// For each term, how far it lies above a multiplication that may stand for a division.
    distances: Vec<u8>,
    interned: FxHashMap<Node, Term>,
    tables: Vec<(Rc<[Term]>, Range)>,
    table_numbers: FxHashMap<Rc<[Term]>, u32>,
    pointers: pointers::Pointers,
    /// The term of each variable.
    pub variables: Vec<Term>,
}

impl Default for Terms {
    fn default() -> Self {
        let (interned, table_numbers) = Default::default();
        let mut terms = Self {
            nodes: Vec::new(),
            ranges: Vec::new(),
            distances: Vec::new(),
            interned,
            tables: Vec::new(),
            table_numbers,
            pointers: Default::default(),
            variables: Vec::new(),
        };
        // Small constants are their own numbers, which spares the commonest look-ups.
        for value in 0..Self::SMALL {
            terms.intern(Node::Constant(value), Range::exactly(value));
        }
        terms
    }
}

impl Terms {
    const SMALL: u32 = 257;

    /// A term that is newer than all that exist.
    pub fn mark(&self) -> Term {
        Term(self.nodes.len() as u32)
    }

    pub fn node(&self, term: Term) -> Node {
        self.nodes[term.index()]
    }

    pub fn range(&self, term: Term) -> Range {
        self.ranges[term.index()]
    }

    pub fn value(&self, term: Term) -> Option<u32> {
        if let Node::Constant(value) = self.node(term) {
            Some(value)
        } else {
            None
        }
    }

    pub fn is_condition(&self, term: Term) -> bool {
        self.range(term).most <= 1
    }

    pub fn table(&self, table: u32) -> &Rc<[Term]> {
        &self.tables[table as usize].0
    }

    /// The arguments of `term`, if it applies `operator`.
    pub fn arguments(&self, term: Term, operator: Operator) -> Option<[Term; 3]> {
        match self.node(term) {
            Node::Apply(own, arguments) if own == operator => Some(arguments),
            _ => None,
        }
    }

    fn intern(&mut self, node: Node, range: Range) -> Term {
        let fresh = self.mark();
        let term = *self.interned.entry(node).or_insert(fresh);
        if term == fresh {
            self.nodes.push(node);
            self.ranges.push(range);
            self.distances.push(self.distance_from_product(node));
            self.note_drift(node);
        }
        term
    }

    #[inline]
    pub fn constant(&mut self, value: u32) -> Term {
        if value < Self::SMALL {
            Term(value)
        } else {
            self.intern(Node::Constant(value), Range::exactly(value))
        }
    }

    /// A new unknown, which takes only values in `range`.
    pub fn variable(&mut self, range: Range) -> Term {
        let term = self.intern(Node::Variable(self.variables.len() as u32), range);
        self.variables.push(term);
        term
    }

    /// `entries` must not be empty.
    pub fn lookup(&mut self, entries: Rc<[Term]>, index: Term) -> Term {
        if let Some(index) = self.value(index) {
            return entries[(index as usize).min(entries.len() - 1)];
        }
        if entries.iter().all(|&entry| entry == entries[0]) {
            return entries[0];
        }
        let table = self
            .table_numbers
            .get(&entries)
            .copied()
            .unwrap_or_else(|| {
                let range = entries
                    .iter()
                    .fold(self.range(entries[0]), |range, &entry| {
                        range.hull(self.range(entry))
                    });
                self.tables.push((entries.clone(), range));
                self.table_numbers
                    .insert(entries, self.tables.len() as u32 - 1);
                self.tables.len() as u32 - 1
            });
        self.intern(Node::Lookup { table, index }, self.tables[table as usize].1)
    }

    pub fn binary(&mut self, operator: Operator, a: Term, b: Term) -> Term {
        self.apply(operator, a, b, Term::ZERO)
    }

    pub fn with_constant(&mut self, operator: Operator, a: Term, b: u32) -> Term {
        let b = self.constant(b);
        self.binary(operator, a, b)
    }

    pub fn not(&mut self, condition: Term) -> Term {
        self.binary(Operator::Xor, condition, Term::TRUE)
    }

    pub fn and(&mut self, a: Term, b: Term) -> Term {
        self.binary(Operator::And, a, b)
    }

    pub fn or(&mut self, a: Term, b: Term) -> Term {
        self.binary(Operator::Or, a, b)
    }

    pub fn select(&mut self, condition: Term, then: Term, otherwise: Term) -> Term {
        self.apply(Operator::Select, then, otherwise, condition)
    }

    /// Whether `least <= term <= most`.
    pub fn within(&mut self, term: Term, least: u32, most: u32) -> Term {
        let most = self.constant(most);
        let below = self.with_constant(Operator::LessUnsigned, term, least);
        let above = self.binary(Operator::LessUnsigned, most, term);
        let not_below = self.not(below);
        let not_above = self.not(above);
        self.and(not_below, not_above)
    }

    /// A condition without its negation, and whether it had none.
    pub fn literal(&self, condition: Term) -> (Term, bool) {
        match self.arguments(condition, Operator::Xor) {
            Some([inner, Term::TRUE, _]) if self.is_condition(inner) => (inner, false),
            _ => (condition, true),
        }
    }

    /// Every term that `roots` depend on, oldest first. Those for which `stop` holds are listed but
    /// not entered.
    pub fn cone(&self, roots: &[Term], stop: impl Fn(Term) -> bool) -> Vec<Term> {
        let mut seen = FxHashSet::default();
        let mut tables = FxHashSet::default();
        let mut stack = roots.to_vec();
        while let Some(term) = stack.pop() {
            if !seen.insert(term) || stop(term) {
                continue;
            }
            match self.node(term) {
                Node::Apply(_, arguments) => stack.extend(arguments),
                Node::Lookup { table, index } => {
                    stack.push(index);
                    if tables.insert(table) {
                        stack.extend(self.table(table).iter());
                    }
                }
                Node::Constant(_) | Node::Variable(_) => {}
            }
        }
        let mut cone: Vec<Term> = seen.into_iter().collect();
        cone.sort_unstable();
        cone
    }

    /// The constants that `term` chooses between, if that is all it does and there are at most
    /// `most`.
    pub fn choices(&self, term: Term, most: usize) -> Option<Vec<u32>> {
        let mut values = self.choices_within(term, &mut (4 * most))?;
        values.sort_unstable();
        values.dedup();
        (values.len() <= most).then_some(values)
    }

    /// If `term` is a function of one entry of a constant table: the index, and the span of those
    /// that give `value`.
    pub fn indices_giving(&self, term: Term, value: u32) -> Option<(Term, u32, u32)> {
        let mut base = term;
        while let Node::Apply(_, [inner, b, c]) = self.node(base) {
            self.value(b).and(self.value(c))?;
            base = inner;
        }
        let Node::Lookup { table, index } = self.node(base) else {
            return None;
        };
        let length = self.table(table).len();
        let values = self
            .choices_within(term, &mut (length + 16))
            .filter(|values| values.len() == length)?;
        let first = values.iter().position(|&own| own == value)?;
        let last = values.iter().rposition(|&own| own == value)?;
        Some((
            index,
            first as u32,
            if last + 1 == length {
                u32::MAX
            } else {
                last as u32
            },
        ))
    }

    fn choices_within(&self, term: Term, visits: &mut usize) -> Option<Vec<u32>> {
        *visits = visits.checked_sub(1)?;
        let mut gather = |terms: &[Term]| {
            Some(
                terms
                    .iter()
                    .map(|&term| self.choices_within(term, visits))
                    .collect::<Option<Vec<_>>>()?
                    .concat(),
            )
        };
        match self.node(term) {
            Node::Constant(value) => Some(vec![value]),
            Node::Lookup { table, .. } => gather(self.table(table)),
            Node::Apply(Operator::Select, [a, b, _]) => gather(&[a, b]),
            Node::Apply(operator, [a, b, c]) => {
                let b = self.value(b)?;
                let c = self.value(c)?;
                Some(
                    gather(&[a])?
                        .into_iter()
                        .map(|a| operator.apply(a, b, c))
                        .collect(),
                )
            }
            Node::Variable(_) => None,
        }
    }
}

/// Values for the variables, and through them for every term.
#[derive(Clone, Default)]
pub struct Valuation {
    variables: Vec<u32>,
    /// For the oldest terms; filled as far as anyone has asked.
    values: Vec<u32>,
}

impl Valuation {
    pub fn variables(&self) -> &[u32] {
        &self.variables
    }

    /// Gives the next variable a value, moved into its range.
    pub fn push(&mut self, terms: &Terms, value: u32) {
        self.variables.push(
            terms
                .range(terms.variables[self.variables.len()])
                .nearest(value),
        );
    }

    /// A copy in which some variables have other values.
    pub fn with(&self, terms: &Terms, changes: &[(u32, u32)]) -> Self {
        let mut changed = Self {
            variables: self.variables.clone(),
            values: Vec::new(),
        };
        while changed.variables.len() < terms.variables.len() {
            changed.push(terms, 0);
        }
        for &(variable, value) in changes {
            changed.variables[variable as usize] = value;
        }
        changed
    }

    /// A variable without a value counts as the least in its range.
    pub fn value(&mut self, terms: &Terms, term: Term) -> u32 {
        for index in self.values.len()..=term.index() {
            let of = |term: Term| self.values[term.index()];
            let value = match terms.nodes[index] {
                Node::Constant(value) => value,
                Node::Variable(number) => {
                    if self.variables.len() <= number as usize {
                        self.push(terms, 0);
                    }
                    self.variables[number as usize]
                }
                Node::Apply(operator, [a, b, c]) => operator.apply(of(a), of(b), of(c)),
                Node::Lookup { table, index } => {
                    let entries = terms.table(table);
                    of(entries[(of(index) as usize).min(entries.len() - 1)])
                }
            };
            self.values.push(value);
        }
        self.values[term.index()]
    }

    pub fn satisfies(&mut self, terms: &Terms, condition: Term) -> bool {
        self.value(terms, condition) != 0
    }
}
