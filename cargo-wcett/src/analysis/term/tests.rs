//! Random expressions, built as terms and computed directly, must agree.

use super::{Facts, Range, Term, Terms, Valuation};
use crate::hardware::ir::Operator::{self, *};

pub const INTEGER_OPERATORS: [Operator; 24] = [
    Add,
    Subtract,
    Multiply,
    MultiplyHighUnsigned,
    MultiplyHighSigned,
    DivideUnsigned,
    DivideSigned,
    RemainderUnsigned,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    RotateRight,
    Equal,
    LessUnsigned,
    LessSigned,
    Carry,
    AddOverflow,
    SubtractOverflow,
    LeadingZeros,
    ReverseBits,
    Select,
];

pub fn word(random: &mut fastrand::Rng) -> u32 {
    match random.u8(..6) {
        0 => random.u32(..),
        1 => random.u32(..4),
        2 => [8, 16, 24, 31, 32, 0xFF, 0xFFFF, 0xFF00][random.usize(..8)],
        3 => (1u32 << random.u32(..32)).wrapping_sub(random.u32(..2)),
        4 => random.u32(..300).wrapping_neg(),
        _ => random.u32(..) >> random.u32(..32),
    }
}

pub const SAMPLES: usize = 12;

/// Terms over three variables, each with its true value under every sample. The variables come
/// first.
pub fn expressions(
    random: &mut fastrand::Rng,
    operators: &[Operator],
    count: usize,
) -> (Terms, Vec<(Term, [u32; SAMPLES])>) {
    let mut terms = Terms::default();
    let mut pool = Vec::new();
    for _ in 0..3 {
        let range = Range::between(
            0,
            [1, 0xFF, 1000, 0xFFFF, u32::MAX, u32::MAX][random.usize(..6)],
        );
        pool.push((
            terms.variable(range),
            std::array::from_fn(|_| range.nearest(word(random))),
        ));
    }
    grow(random, operators, count, terms, pool)
}

/// Adds random terms, made from those before them, until there are `count`.
fn grow(
    random: &mut fastrand::Rng,
    operators: &[Operator],
    count: usize,
    mut terms: Terms,
    mut pool: Vec<(Term, [u32; SAMPLES])>,
) -> (Terms, Vec<(Term, [u32; SAMPLES])>) {
    while pool.len() < count {
        let favourites = [Add, Subtract, And, Or, Xor, ShiftLeft, ShiftRight, Select];
        let operator = if random.u8(..3) == 0 {
            favourites[random.usize(..8)]
        } else {
            operators[random.usize(..operators.len())]
        };
        let mut pick = |terms: &mut Terms, condition: bool| {
            let candidates: Vec<_> = pool
                .iter()
                .filter(|(term, _)| !condition || terms.is_condition(*term))
                .collect();
            if candidates.is_empty() || random.u8(..4) == 0 {
                let value = if condition {
                    random.u32(..2)
                } else {
                    word(random)
                };
                return (terms.constant(value), [value; SAMPLES]);
            }
            let back = if random.bool() {
                candidates.len().min(4)
            } else {
                candidates.len()
            };
            *candidates[candidates.len() - 1 - random.usize(..back)]
        };
        let none = (Term::ZERO, [0; SAMPLES]);
        let logical = matches!(operator, And | Or | Xor) && pool.len().is_multiple_of(2);
        let a = pick(&mut terms, logical);
        let b = pick(&mut terms, logical);
        let b = if matches!(operator, LeadingZeros | ReverseBits)
            || operator >= FloatSquareRoot && !matches!(operator, FloatFused | FloatCompare)
        {
            none
        } else {
            b
        };
        let c = if matches!(operator, Select | Carry | AddOverflow | FloatFused) {
            pick(&mut terms, operator != FloatFused)
        } else {
            none
        };
        pool.push((
            terms.apply(operator, a.0, b.0, c.0),
            std::array::from_fn(|sample| operator.apply(a.1[sample], b.1[sample], c.1[sample])),
        ));
    }
    (terms, pool)
}

pub fn valuation(terms: &Terms, pool: &[(Term, [u32; SAMPLES])], sample: usize) -> Valuation {
    Valuation::default().with(
        terms,
        &[0, 1, 2].map(|variable| (variable, pool[variable as usize].1[sample])),
    )
}

#[test]
fn simplified_terms_keep_their_values_and_ranges_hold_them() {
    let linear = [MultiplyHighUnsigned, Multiply, ShiftRight, Subtract];
    for seed in 0..40_000 {
        let operators = if seed % 2 == 0 {
            &INTEGER_OPERATORS[..]
        } else {
            &linear[..]
        };
        let (terms, pool) = expressions(&mut fastrand::Rng::with_seed(seed), operators, 30);
        for sample in 0..SAMPLES {
            let mut valuation = valuation(&terms, &pool, sample);
            for (term, values) in &pool {
                assert_eq!(
                    valuation.value(&terms, *term),
                    values[sample],
                    "seed {seed}: {:?}",
                    terms.node(*term)
                );
                assert!(
                    terms.range(*term).contains(values[sample]),
                    "seed {seed}: {:?}",
                    terms.node(*term)
                );
            }
        }
    }
}

const HOMES: [u32; 2] = [0x7000_0040, 0x7000_0400];

/// The same, where the first two variables are the addresses of objects.
fn pointer_expressions(random: &mut fastrand::Rng) -> (Terms, Vec<(Term, [u32; SAMPLES])>) {
    let mut terms = Terms::default();
    let mut pool = Vec::new();
    for home in HOMES {
        let low_bits = (1 << random.u32(..4)) - 1;
        let certain = random.u32(..) & low_bits & if random.bool() { 0 } else { u32::MAX };
        let known_bits = Range {
            possible: !low_bits | certain,
            certain,
            ..Range::ANY
        };
        let range = Range::between(8, 0xDFFF_FF00).meet(known_bits);
        let address = terms.variable(range);
        terms.declare_base(address, home);
        pool.push((
            address,
            std::array::from_fn(|_| word(random).clamp(8, 0xDFFF_FE00) & !low_bits | certain),
        ));
    }
    let offsets = Range::between(0, [1, 3, 64, u32::MAX][random.usize(..4)]);
    pool.push((
        terms.variable(offsets),
        std::array::from_fn(|_| offsets.nearest(word(random))),
    ));
    grow(
        random,
        &[
            Add,
            Subtract,
            Select,
            And,
            Or,
            Xor,
            Equal,
            LessUnsigned,
            Carry,
        ],
        24,
        terms,
        pool,
    )
}

#[test]
fn a_pointer_is_its_nominal_value_moved_with_its_object() {
    let mut derived = 0;
    for seed in 0..20_000 {
        let (mut terms, pool) = pointer_expressions(&mut fastrand::Rng::with_seed(seed));
        for (term, values) in &pool {
            let (nominal, drift) = terms.take_apart(*term);
            let owners = [None, Some(0), Some(1)].map(|base| (base, terms.belongs_to(drift, base)));
            let (known_bits, low_drift) = terms.known_drift(drift);
            let range = terms.real_range(*term, &Facts::default());
            for (sample, &value) in values.iter().enumerate().take(3) {
                let mut valuation = valuation(&terms, &pool, sample);
                assert_eq!(valuation.value(&terms, *term), value, "seed {seed}");
                assert!(range.contains(value), "seed {seed}");
                let moved = value.wrapping_sub(valuation.value(&terms, nominal));
                assert!(
                    (moved ^ low_drift).trailing_zeros() >= known_bits,
                    "seed {seed}"
                );
                for (base, belongs) in owners {
                    let expected =
                        base.map_or(0, |base| pool[base].1[sample].wrapping_sub(HOMES[base]));
                    let belongs = valuation.satisfies(&terms, belongs);
                    assert!(!belongs || moved == expected, "seed {seed}");
                    derived += u32::from(
                        belongs && base.is_some() && *term != pool[0].0 && *term != pool[1].0,
                    );
                }
            }
        }
    }
    assert!(
        derived > 10_000,
        "only {derived} terms were derived from an object"
    );
}

#[test]
fn pointers_that_are_compared_by_nominal_values_keep_their_order() {
    let mut compared = 0;
    for seed in 0..5_000 {
        let (mut terms, pool) = pointer_expressions(&mut fastrand::Rng::with_seed(seed));
        for ((a, of_a), (b, of_b)) in pool
            .iter()
            .flat_map(|one| pool.iter().map(move |other| (one, other)))
        {
            let Some(is_less) = terms
                .nominally_less(*a, *b, &Facts::default())
                .filter(|_| a != b)
            else {
                continue;
            };
            compared += 1;
            for sample in 0..3 {
                let found = valuation(&terms, &pool, sample).satisfies(&terms, is_less);
                assert_eq!(found, of_a[sample] < of_b[sample], "seed {seed}");
            }
        }
    }
    assert!(compared > 1_000, "only {compared} pairs were compared");
}

#[test]
fn facts_never_exclude_the_values_that_they_were_learnt_from() {
    for seed in 0..10_000 {
        let (mut terms, pool) =
            expressions(&mut fastrand::Rng::with_seed(seed), &INTEGER_OPERATORS, 30);
        let conditions: Vec<_> = pool
            .iter()
            .filter(|(term, _)| terms.is_condition(*term))
            .collect();
        let learnt = |sample: usize| {
            let mut facts = Facts::default();
            assert!(
                conditions.iter().all(|(term, values)| facts.assume(
                    &terms,
                    *term,
                    values[sample] == 1
                )),
                "seed {seed}"
            );
            facts
        };
        let first = learnt(0);
        let mut both = learnt(1);
        both.merge(&terms, &first);
        for (term, values) in &pool {
            assert!(
                first.range(&terms, *term).contains(values[0]),
                "seed {seed}"
            );
            assert!(
                values[..2]
                    .iter()
                    .all(|&value| both.range(&terms, *term).contains(value)),
                "seed {seed}"
            );
        }
        let path: Vec<Term> = conditions
            .iter()
            .map(|(term, values)| {
                if values[0] == 1 {
                    *term
                } else {
                    terms.not(*term)
                }
            })
            .collect();
        let conjuncts = terms.conjuncts(&path);
        let propagated = terms.propagated(&conjuncts);
        for sample in 0..SAMPLES {
            let mut valuation = valuation(&terms, &pool, sample);
            let same_path = conditions
                .iter()
                .all(|(_, values)| values[sample] == values[0]);
            assert_eq!(
                propagated
                    .iter()
                    .all(|&conjunct| valuation.satisfies(&terms, conjunct)),
                same_path,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_word_rebuilt_from_its_bytes_is_itself() {
    let mut terms = Terms::default();
    let word = terms.variable(Range::ANY);
    let [a, b, c, d] = [0, 8, 16, 24].map(|by| {
        let moved = terms.with_constant(ShiftRight, word, by);
        terms.with_constant(And, moved, 0xFF)
    });
    let mut join = |low, high, by| {
        let moved = terms.with_constant(ShiftLeft, high, by);
        terms.or(low, moved)
    };
    let low = join(a, b, 8);
    let high = join(c, d, 8);
    assert_eq!(join(low, high, 16), word);
}

#[test]
fn remainders_by_multiplication_are_known_to_be_small() {
    let mut random = fastrand::Rng::with_seed(3);
    // A divisor, and the shift before, the multiplier and the shift after that LLVM uses for it.
    for (divisor, before, multiplier, after) in [
        (3, 0, 0xAAAA_AAAB, 1),
        (10, 0, 0xCCCC_CCCD, 3),
        (100, 0, 0x51EB_851F, 5),
        (14, 1, 0x9249_2493, 2),
    ] {
        let mut terms = Terms::default();
        let dividend = terms.variable(Range::ANY);
        let steps = [
            (ShiftRight, before),
            (MultiplyHighUnsigned, multiplier),
            (ShiftRight, after),
            (Multiply, divisor),
        ];
        let multiple = steps
            .into_iter()
            .fold(dividend, |term, (operator, constant)| {
                terms.with_constant(operator, term, constant)
            });
        let remainder = terms.binary(Subtract, dividend, multiple);
        assert_eq!(
            (terms.range(remainder).least, terms.range(remainder).most),
            (0, divisor - 1)
        );
        for value in (0..100).map(|_| word(&mut random)) {
            assert_eq!(
                Valuation::default()
                    .with(&terms, &[(0, value)])
                    .value(&terms, remainder),
                value % divisor
            );
        }
    }
}
