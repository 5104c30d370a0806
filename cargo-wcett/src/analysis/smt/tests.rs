//! z3's reading of each operator must be the simulator's.

use super::part::Part;
use super::{Answer, Solver};
use crate::analysis::effort::{Clock, Limits};
use crate::analysis::term::tests::{INTEGER_OPERATORS, expressions, word};
use crate::analysis::term::{Range, Term, Terms, Valuation};
use crate::hardware::ir::Operator::{self, *};

fn solver() -> Solver {
    let mut solver = Solver::new(
        Limits {
            exhaustive_bits: 0,
            ..Limits::default()
        },
        Clock(None),
    );
    solver.allow(u64::MAX);
    solver
}

/// With the variables pinned, z3 must find that no term can differ from its expected value, and
/// that all can equal it.
fn assert_forced(terms: &mut Terms, pins: &[(Term, u32)], expected: &[(Term, u32)], context: &str) {
    let mut all_equal = |pairs: &[(Term, u32)]| {
        pairs.iter().fold(Term::TRUE, |all, &(term, value)| {
            let equal = terms.with_constant(Equal, term, value);
            terms.and(all, equal)
        })
    };
    let pinned = all_equal(pins);
    let right = all_equal(expected);
    let wrong = terms.not(right);
    for (outcome, is_possible) in [(wrong, false), (right, true)] {
        let whole = terms.and(pinned, outcome);
        let part = Part::split(terms, &[whole], |_| true).remove(0);
        let result = super::backend::Backend::for_values(part.has_floats).values(
            terms,
            &part,
            u64::MAX,
            Clock(None),
        );
        assert!(
            if is_possible {
                matches!(result, Answer::Possible(_))
            } else {
                matches!(result, Answer::Impossible)
            },
            "{context}"
        );
    }
}

#[test]
fn integer_operators_and_tables_translate_exactly() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut terms, pool) = expressions(&mut random, &INTEGER_OPERATORS, 14);
        let mut values: Vec<(Term, u32)> = pool
            .iter()
            .map(|(term, values)| (*term, values[0]))
            .collect();
        let entries = values[..random.usize(1..14)].to_vec();
        let index = values[random.usize(..14)];
        let entry = terms.lookup(entries.iter().map(|entry| entry.0).collect(), index.0);
        values.push((entry, entries[(index.1 as usize).min(entries.len() - 1)].1));
        assert_forced(
            &mut terms,
            &values[..3],
            &values[3..],
            &format!("seed {seed}"),
        );
    }
}

#[test]
fn float_operators_translate_exactly() {
    let special = [
        0,
        1 << 31,
        1,
        0x7F80_0000,
        0xFF80_0000,
        0x7FC0_0001,
        0x7F80_0001,
        0x3F80_0000,
        0xBFC0_0000,
        0x4F00_0000,
        0x7C01,
    ];
    let operators: [Operator; 13] = [
        FloatAdd,
        FloatSubtract,
        FloatMultiply,
        FloatDivide,
        FloatSquareRoot,
        FloatFused,
        FloatCompare,
        FloatToSigned,
        FloatToUnsigned,
        FloatFromSigned,
        FloatFromUnsigned,
        FloatFromHalf,
        FloatToHalf,
    ];
    let mut random = fastrand::Rng::with_seed(7);
    for operator in operators.into_iter().cycle().take(13 * 8) {
        let mut terms = Terms::default();
        let mut pins = [(); 3].map(|()| {
            (
                terms.variable(Range::ANY),
                [
                    special[random.usize(..11)],
                    word(&mut random),
                    random.u32(..),
                ][random.usize(..3)],
            )
        });
        if matches!(operator, FloatToSigned | FloatToUnsigned) {
            pins[1] = if random.bool() {
                (Term::TRUE, 1)
            } else {
                (Term::FALSE, 0)
            };
        }
        let [a, b, c] = pins;
        let result = (
            terms.apply(operator, a.0, b.0, c.0),
            operator.apply(a.1, b.1, c.1),
        );
        assert_forced(
            &mut terms,
            &pins,
            &[result],
            &format!("{operator:?} of {pins:x?}"),
        );
    }
}

#[test]
fn conflicts_name_only_the_candidates_at_fault() {
    let mut terms = Terms::default();
    let [x, y] = [(); 2].map(|()| terms.variable(Range::ANY));
    let candidates = [
        terms.within(x, 0, 5),
        terms.within(y, 7, 9),
        terms.within(x, 2, 1000),
        terms.within(x, 100, 200),
    ];
    let mut solver = solver();
    assert!(matches!(
        solver.satisfy(&mut terms, &candidates, &mut Valuation::default(), u64::MAX),
        Answer::Impossible
    ));
    assert_eq!(
        solver.conflicts(
            &mut terms,
            &[],
            &candidates,
            &mut Valuation::default(),
            u64::MAX
        ),
        [[0, 3]]
    );
}

#[test]
fn a_spent_budget_never_refutes_what_is_possible() {
    let mut terms = Terms::default();
    let [x, y] = [(); 2].map(|()| terms.variable(Range::ANY));
    let product = terms.binary(MultiplyHighUnsigned, x, y);
    let factored = terms.with_constant(Equal, product, 0x1234_5677);
    let mut solver = solver();
    solver.allow(2_000);
    assert!(matches!(
        solver.satisfy(&mut terms, &[factored], &mut Valuation::default(), u64::MAX),
        Answer::Unknown
    ));
}

#[test]
fn trying_every_value_agrees_with_z3() {
    let mut compared = 0;
    for seed in 0..1500 {
        let (terms, pool) =
            expressions(&mut fastrand::Rng::with_seed(seed), &INTEGER_OPERATORS, 20);
        let conditions: Vec<Term> = pool
            .iter()
            .map(|(term, _)| *term)
            .filter(|&term| terms.is_condition(term) && terms.value(term).is_none())
            .collect();
        for part in Part::split(&terms, &conditions, |_| true) {
            let mut trial = super::trial::Trial::new(&part);
            if trial.exhaustive_work(16).is_some() {
                let theirs = super::backend::Backend::for_values(false).values(
                    &terms,
                    &part,
                    u64::MAX,
                    Clock(None),
                );
                assert_eq!(
                    matches!(trial.try_all(), Answer::Possible(_)),
                    matches!(theirs, Answer::Possible(_)),
                    "seed {seed}"
                );
                compared += 1;
            }
        }
    }
    assert!(compared > 200);
}
