//! Conjuncts that share variables, with everything that they depend on.

use std::hash::{Hash, Hasher};

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use crate::analysis::term::{Facts, Node, Range, Term, Terms};
use crate::hardware::ir::Operator;

/// A term, with its arguments as positions in the part's cone.
#[derive(Hash)]
pub enum PartNode {
    Constant(u32),
    Variable(Range),
    Apply(Operator, [u32; 3]),
    Lookup { table: u32, index: u32 },
}

pub struct Part {
    pub conjuncts: Vec<Term>,
    /// Arguments before their users, in an order that depends on structure alone.
    pub cone: Vec<Term>,
    /// Variable numbers, in the order of the cone.
    pub variables: Vec<u32>,
    pub has_floats: bool,
    /// For each variable, the values that plain comparisons among the conjuncts leave it.
    pub ranges: Vec<Range>,
    pub steps: Vec<PartNode>,
    pub tables: Vec<Vec<u32>>,
    /// The position of each conjunct.
    pub roots: Vec<u32>,
}

impl Part {
    /// The independent parts that hold a conjunct which is `wanted`.
    pub fn split(
        terms: &Terms,
        conjuncts: &[Term],
        mut wanted: impl FnMut(Term) -> bool,
    ) -> Vec<Self> {
        let cone = terms.cone(conjuncts, |_| false);
        let position: FxHashMap<Term, usize> = cone.iter().copied().zip(0..).collect();
        let mut sets = UnionFind::<usize>::new(cone.len());
        let mut table_users = FxHashMap::<u32, Option<Term>>::default();
        for (own, &term) in cone.iter().enumerate() {
            let mut join = |other: &Term| {
                _ = terms.value(*other).is_none() && sets.union(own, position[other])
            };
            match terms.node(term) {
                Node::Apply(_, arguments) => arguments.iter().for_each(join),
                Node::Lookup { table, index } => {
                    join(&index);
                    let first_unknown = table_users.entry(table).or_insert_with(|| {
                        terms.table(table).iter().for_each(&mut join);
                        terms
                            .table(table)
                            .iter()
                            .copied()
                            .find(|&entry| terms.value(entry).is_none())
                    });
                    first_unknown.iter().for_each(join);
                }
                Node::Constant(_) | Node::Variable(_) => {}
            }
        }
        let mut groups: Vec<Vec<Term>> = Vec::new();
        let mut numbers: FxHashMap<usize, usize> = FxHashMap::default();
        for &conjunct in conjuncts {
            let number = *numbers
                .entry(sets.find_mut(position[&conjunct]))
                .or_insert(groups.len());
            groups.resize_with(groups.len().max(number + 1), Vec::new);
            groups[number].push(conjunct);
        }
        groups
            .into_iter()
            .filter(|group| group.iter().any(|&conjunct| wanted(conjunct)))
            .map(|group| Self::new(terms, group))
            .collect()
    }

    /// Its size in additions. z3 builds a multiplier from many adders, and does not count that
    /// work.
    pub fn weight(&self) -> u64 {
        let is_constant =
            |position: u32| matches!(self.steps[position as usize], PartNode::Constant(_));
        let weight = |step: &PartNode| match *step {
            PartNode::Apply(Operator::Multiply, [_, b, _]) if is_constant(b) => 8,
            PartNode::Apply(Operator::Multiply, _) => 32,
            PartNode::Apply(Operator::MultiplyHighUnsigned | Operator::MultiplyHighSigned, _) => {
                128
            }
            _ => 0,
        };
        self.size() + self.steps.iter().map(weight).sum::<u64>()
    }

    fn new(terms: &Terms, conjuncts: Vec<Term>) -> Self {
        let mut part = Self {
            conjuncts,
            cone: Vec::new(),
            variables: Vec::new(),
            has_floats: false,
            ranges: Vec::new(),
            steps: Vec::new(),
            tables: Vec::new(),
            roots: Vec::new(),
        };
        let mut position = FxHashMap::<Term, u32>::default();
        let mut tables = FxHashMap::<u32, u32>::default();
        let mut stack: Vec<(Term, bool)> = part
            .conjuncts
            .iter()
            .rev()
            .map(|&term| (term, false))
            .collect();
        while let Some((term, is_ready)) = stack.pop() {
            if position.contains_key(&term) {
                continue;
            }
            let step = match terms.node(term) {
                Node::Constant(value) => PartNode::Constant(value),
                Node::Variable(number) => {
                    part.variables.push(number);
                    PartNode::Variable(terms.range(term))
                }
                Node::Apply(operator, arguments) if is_ready => {
                    part.has_floats |= operator.is_float() && operator != Operator::FloatCompare;
                    PartNode::Apply(operator, arguments.map(|argument| position[&argument]))
                }
                Node::Lookup { table, index } if is_ready => {
                    let table = *tables.entry(table).or_insert_with(|| {
                        part.tables.push(
                            terms
                                .table(table)
                                .iter()
                                .map(|entry| position[entry])
                                .collect(),
                        );
                        part.tables.len() as u32 - 1
                    });
                    PartNode::Lookup {
                        table,
                        index: position[&index],
                    }
                }
                Node::Apply(_, arguments) => {
                    stack.push((term, true));
                    stack.extend(arguments.map(|argument| (argument, false)));
                    continue;
                }
                Node::Lookup { table, index } => {
                    stack.extend([(term, true), (index, false)]);
                    if !tables.contains_key(&table) {
                        stack.extend(terms.table(table).iter().map(|&entry| (entry, false)));
                    }
                    continue;
                }
            };
            position.insert(term, part.cone.len() as u32);
            part.cone.push(term);
            part.steps.push(step);
        }
        part.roots = part
            .conjuncts
            .iter()
            .map(|conjunct| position[conjunct])
            .collect();
        let is_plain = |conjunct: &&Term| {
            let Node::Apply(_, [a, b, _]) = terms.node(terms.literal(**conjunct).0) else {
                return false;
            };
            let a = terms
                .arguments(a, Operator::Add)
                .filter(|[_, offset, _]| terms.value(*offset).is_some())
                .map_or(a, |[inner, ..]| inner);
            [a, b]
                .iter()
                .any(|&side| matches!(terms.node(side), Node::Variable(_)))
        };
        let mut facts = Facts::default();
        part.conjuncts
            .iter()
            .filter(is_plain)
            .take(256)
            .for_each(|&conjunct| {
                _ = facts.assume(terms, terms.literal(conjunct).0, terms.literal(conjunct).1)
            });
        part.ranges = part
            .variables
            .iter()
            .map(|&variable| facts.range(terms, terms.variables[variable as usize]))
            .collect();
        part
    }

    /// About how many word operations the solver will see.
    pub fn size(&self) -> u64 {
        let size = |step: &PartNode| {
            if let PartNode::Lookup { table, .. } = step {
                1 + self.tables[*table as usize].len() as u64 / 4
            } else {
                1
            }
        };
        self.steps.iter().map(size).sum()
    }

    /// The same for parts that differ only in which variables they use. A wrong match would be a
    /// wrong answer, so the hash is a cryptographic one.
    pub fn shape(&self) -> u128 {
        #[derive(Default)]
        struct Bytes(Vec<u8>);
        impl Hasher for Bytes {
            fn write(&mut self, bytes: &[u8]) {
                self.0.extend_from_slice(bytes);
            }
            fn finish(&self) -> u64 {
                self.0.len() as u64
            }
        }
        let mut bytes = Bytes::default();
        (&self.steps, &self.tables, &self.roots).hash(&mut bytes);
        blake3::hash(&bytes.0).as_bytes()[..16]
            .iter()
            .fold(0, |shape, &byte| shape << 8 | u128::from(byte))
    }
}
