//! Turns terms into z3's bit-vectors, each no wider than its range needs.

use rustc_hash::FxHashMap;
use z3::ast::{BV, Bool};

use super::bits::{is_set, number};
use super::float;
use crate::analysis::term::{Node, Range, Term, Terms};
use crate::hardware::ir::Operator;

#[derive(Clone)]
enum Value {
    Condition(Bool),
    Word(BV),
}

#[derive(Default)]
pub struct Translator {
    values: FxHashMap<Term, Value>,
}

/// Zero-extends or truncates.
fn resized(word: &BV, width: u32) -> BV {
    match word.get_size() {
        own if own < width => word.zero_ext(width - own),
        own if own > width => word.extract(width - 1, 0),
        _ => word.clone(),
    }
}

impl Translator {
    pub fn knows(&self, term: Term) -> bool {
        self.values.contains_key(&term)
    }

    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn condition(&self, term: Term) -> Bool {
        match &self.values[&term] {
            Value::Condition(condition) => condition.clone(),
            Value::Word(word) => is_set(word, 0),
        }
    }

    pub fn word(&self, term: Term, width: u32) -> BV {
        match &self.values[&term] {
            Value::Condition(condition) => condition.ite(&number(1, width), &number(0, width)),
            Value::Word(word) => resized(word, width),
        }
    }

    /// The term's arguments must have been added.
    pub fn add(&mut self, terms: &Terms, term: Term, solver: &z3::Solver) {
        if self.knows(term) {
            return;
        }
        let range = terms.range(term);
        let width = range.width();
        let value = match terms.node(term) {
            Node::Constant(value) => Value::Word(number(value, width)),
            Node::Variable(_) => Value::Word(variable(term, range, solver)),
            Node::Apply(Operator::Multiply, [a, b, _]) if terms.value(b).is_none() => {
                // z3 spells a product of products out, which doubles its length at each squaring.
                let product = BV::new_const(format!("p{}", term.0), width);
                solver.assert(product.eq(self.word(a, width).bvmul(self.word(b, width))));
                Value::Word(product)
            }
            Node::Apply(operator, arguments) => match self.apply(terms, operator, arguments, width)
            {
                Value::Word(word) => Value::Word(resized(&word, width)),
                condition => condition,
            },
            Node::Lookup { table, index } => {
                Value::Word(self.lookup(terms.table(table), index, terms.range(index), width))
            }
        };
        self.values.insert(term, value);
    }

    /// A tree of choices on the index's bits.
    fn lookup(&self, entries: &[Term], index: Term, range: Range, width: u32) -> BV {
        let position = self.word(index, range.width());
        let last = entries.len() - 1;
        let mut level: Vec<BV> = entries
            .iter()
            .take((range.most as usize).saturating_add(1))
            .map(|&entry| self.word(entry, width))
            .collect();
        for bit in (0..).take_while(|&bit| bit < range.width() && last >> bit != 0) {
            let is_odd = is_set(&position, bit);
            level = level
                .chunks(2)
                .map(|pair| {
                    pair.get(1)
                        .map_or(pair[0].clone(), |odd| is_odd.ite(odd, &pair[0]))
                })
                .collect();
        }
        if range.most as usize <= last {
            return level[0].clone();
        }
        position
            .bvugt(number(last as u32, range.width()))
            .ite(&self.word(entries[last], width), &level[0])
    }

    fn apply(&self, terms: &Terms, operator: Operator, [a, b, c]: [Term; 3], width: u32) -> Value {
        let both = |width: u32| (self.word(a, width), self.word(b, width));
        let widest = terms.range(a).width().max(terms.range(b).width());
        if widest == 1 {
            let x = self.condition(a);
            let y = self.condition(b);
            match operator {
                Operator::And => return Value::Condition(x & y),
                Operator::Or => return Value::Condition(x | y),
                Operator::Xor if b == Term::TRUE => return Value::Condition(!x),
                Operator::Xor => return Value::Condition(x ^ y),
                Operator::Select => return Value::Condition(self.condition(c).ite(&x, &y)),
                _ => {}
            }
        }
        // The low bits of a sum, a product or a bitwise result depend on the low bits of its
        // arguments alone.
        let (x, y) = both(match operator {
            Operator::Add
            | Operator::Subtract
            | Operator::Multiply
            | Operator::And
            | Operator::Or
            | Operator::Xor
            | Operator::Select => width,
            Operator::DivideUnsigned
            | Operator::RemainderUnsigned
            | Operator::Equal
            | Operator::LessUnsigned
            | Operator::ShiftRight => widest,
            _ => 32,
        });
        let zero = || number(0, x.get_size());
        let unless_by_zero = |result: BV| y.eq(zero()).ite(&zero(), &result);
        let sum = || x.bvadd(&y).bvadd(self.word(c, 32));
        Value::Word(match operator {
            Operator::Add => x.bvadd(y),
            Operator::Subtract => x.bvsub(y),
            Operator::Multiply => x.bvmul(y),
            Operator::MultiplyHighUnsigned => x.zero_ext(32).bvmul(y.zero_ext(32)).extract(63, 32),
            Operator::MultiplyHighSigned => x.sign_ext(32).bvmul(y.sign_ext(32)).extract(63, 32),
            Operator::DivideUnsigned => unless_by_zero(x.bvudiv(&y)),
            Operator::DivideSigned => unless_by_zero(x.bvsdiv(&y)),
            Operator::RemainderUnsigned => unless_by_zero(x.bvurem(&y)),
            Operator::And => x.bvand(y),
            Operator::Or => x.bvor(y),
            Operator::Xor => x.bvxor(y),
            Operator::ShiftLeft => x.bvshl(y),
            Operator::ShiftRight => x.bvlshr(y),
            Operator::ShiftRightSigned => x.bvashr(y),
            Operator::RotateRight => {
                let by = y.bvand(number(31, 32));
                x.bvlshr(&by).bvor(x.bvshl(number(32, 32).bvsub(by)))
            }
            Operator::Equal => return Value::Condition(x.eq(y)),
            Operator::LessUnsigned => return Value::Condition(x.bvult(y)),
            Operator::LessSigned => return Value::Condition(x.bvslt(y)),
            Operator::Carry => x
                .zero_ext(1)
                .bvadd(y.zero_ext(1))
                .bvadd(self.word(c, 33))
                .extract(32, 32),
            Operator::AddOverflow => x.bvxor(sum()).bvand(y.bvxor(sum())).extract(31, 31),
            Operator::SubtractOverflow => x.bvxor(&y).bvand(x.bvxor(x.bvsub(&y))).extract(31, 31),
            Operator::LeadingZeros => (0..32).fold(number(32, 6), |count, bit| {
                is_set(&x, bit).ite(&number(31 - bit, 6), &count)
            }),
            Operator::ReverseBits => (1..32).fold(x.extract(0, 0), |reversed, bit| {
                reversed.concat(x.extract(bit, bit))
            }),
            Operator::Select => self.condition(c).ite(&x, &y),
            _ => float::apply(operator, &x, &y, &self.word(c, 32), b == Term::TRUE),
        })
    }
}

fn variable(term: Term, range: Range, solver: &z3::Solver) -> BV {
    let width = range.width();
    let free = BV::new_const(format!("v{}", term.0), width);
    let word = free
        .bvand(number(range.possible, width))
        .bvor(number(range.certain, width));
    if (range.least, range.most) != (range.certain, range.possible) {
        solver
            .assert(word.bvuge(number(range.least, width)) & word.bvule(number(range.most, width)));
    }
    if range.signed_least < 0 && (range.signed_least, range.signed_most) != (i32::MIN, i32::MAX) {
        let whole = resized(&word, 32);
        solver.assert(
            whole.bvsge(number(range.signed_least as u32, 32))
                & whole.bvsle(number(range.signed_most as u32, 32)),
        );
    }
    word
}
