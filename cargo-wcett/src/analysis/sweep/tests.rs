//! Whatever is said of a word is held against its value on sample numbers, and each bound against
//! running every input.

use fastrand::Rng;

use super::floats::Format;
use super::known::Known;
use super::magnitude::{Magnitude, SIGN};
use super::symbols::Symbols;
use super::value::Value;
use super::{Refusal, Swept, sweep};
use crate::analysis::effort::{Clock, Limits};
use crate::analysis::term::Range;
use crate::analysis::toy::{self, Program};
use crate::hardware::arch::Arithmetic;
use crate::hardware::ir::Operator::{self, *};

const OPERATORS: [Operator; 26] = [
    Add,
    Subtract,
    Subtract,
    Multiply,
    MultiplyHighUnsigned,
    DivideUnsigned,
    And,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRight,
    ShiftRightSigned,
    Equal,
    LessUnsigned,
    LessSigned,
    Carry,
    SubtractOverflow,
    LeadingZeros,
    Select,
    RotateRight,
    ReverseBits,
    AddOverflow,
    Add,
    FloatCompare,
];

fn word(random: &mut Rng) -> u32 {
    let edges = [
        0,
        1,
        2,
        8,
        16,
        23,
        24,
        31,
        32,
        0xFF,
        0xFFFF,
        !SIGN,
        SIGN,
        0xCCCC_CCCD,
        f32::INFINITY.to_bits(),
        u32::MAX,
    ];
    let any = random.u32(..) >> random.u32(..32);
    [edges[random.usize(..edges.len())], any, any.wrapping_neg()][random.usize(..3)]
}

/// A random operation on some of `pool`, which has each value with its number.
fn operate(symbols: &mut Symbols<'_>, pool: &[(Value, u32)], random: &mut Rng) -> (Value, u32) {
    let operator = OPERATORS[random.usize(..OPERATORS.len())];
    let recent = |random: &mut Rng| {
        pool[pool.len() - 1 - random.usize(..pool.len()).min(random.usize(..pool.len()))]
    };
    let number = match operator {
        ShiftLeft | ShiftRight | ShiftRightSigned => random.u32(..34),
        _ => word(random),
    };
    let (a, x) = recent(random);
    let (b, y) = match operator {
        LeadingZeros => (Value::ZERO, 0),
        _ if random.bool() => recent(random),
        _ => (Value::number(number), number),
    };
    let [a, b] = [a, b].map(|own| symbols.folded(own));
    let (c, z) = match operator {
        Carry | Select => (
            symbols.apply(LessUnsigned, b, a, Value::ZERO),
            u32::from(y < x),
        ),
        _ => (Value::ZERO, 0),
    };
    let c = symbols.folded(c);
    (symbols.apply(operator, a, b, c), operator.apply(x, y, z))
}

#[test]
fn nothing_that_is_learnt_rules_out_the_true_values() {
    let program = Program::new("go link");
    let subject = program.subject();
    let mut symbols = Symbols::new(&subject);
    let start = symbols.mark();
    let mut decided = 0;
    for seed in 0..20_000 {
        let mut random = Rng::with_seed(seed);
        symbols.go_back(start);
        symbols.follows_orders = seed % 2 == 0;
        symbols.tries_values = seed % 3 == 0;
        let mut pool = Vec::new();
        for _ in 0..random.usize(1..4) {
            let most = [0xFF, 0xFFFF, u32::MAX][random.usize(..3)];
            let number = word(&mut random) & most;
            let least = number.min(random.u32(..3));
            pool.push((symbols.free(Known::of(Range::between(least, most))), number));
        }
        for _ in 0..16 {
            let (value, number) = operate(&mut symbols, &pool, &mut random);
            pool.push((value, number));
            if symbols.range(value).most <= 1 && random.bool() {
                decided += 1;
                assert!(symbols.assume(value, number == 1).is_some(), "seed {seed}");
            }
            for &(value, number) in &pool {
                let known = symbols.known_of(value);
                assert!(
                    known.contains(number),
                    "seed {seed}: {number:#x} is not {known:x?}"
                );
            }
        }
    }
    assert!(decided > 20_000);
}

/// Holds what is said of `value` against its number, and gives its range.
fn checked(symbols: &mut Symbols<'_>, value: Value, number: u32) -> Range {
    let known = symbols.known_of(value);
    assert!(known.contains(number), "{number:#x} is not {known:x?}");
    known.range
}

#[test]
fn related_operands_give_narrow_ranges_that_hold_the_true_values() {
    let program = Program::new("go link");
    let subject = program.subject();
    let mut symbols = Symbols::new(&subject);
    let start = symbols.mark();
    let mut random = Rng::with_seed(0);
    let apply = |symbols: &mut Symbols<'_>, operator, a, b| {
        let [a, b] = [a, b].map(|own| symbols.folded(own));
        symbols.apply(operator, a, b, Value::ZERO)
    };
    for _ in 0..5_000 {
        symbols.go_back(start);
        let symbols = &mut symbols;
        let [x, y] = [(); 2].map(|()| word(&mut random).max(2));
        let [a, b] = [x, y].map(|own| {
            let most = own.saturating_add(word(&mut random)).max(1_000);
            symbols.free(Known::of(Range::between(2, most)))
        });

        let reversed = apply(symbols, ReverseBits, a, Value::ZERO);
        let zeros = apply(symbols, LeadingZeros, reversed, Value::ZERO);
        let odd = apply(symbols, ShiftRight, a, zeros);
        assert_eq!(
            checked(symbols, odd, x >> x.trailing_zeros()).certain & 1,
            1
        );
        let further = apply(symbols, ShiftRight, a, zeros.moved(1));
        checked(symbols, further, x >> x.trailing_zeros() >> 1);

        let zeros = apply(symbols, LeadingZeros, a, Value::ZERO);
        let even = apply(symbols, And, zeros, Value::number(30));
        let full = apply(symbols, ShiftLeft, a, even);
        assert!(checked(symbols, full, x << (x.leading_zeros() & 30)).least >= 1 << 30);
        let surplus = apply(symbols, Subtract, Value::number(11), zeros);
        let fraction = apply(symbols, ShiftRight, a, surplus);
        let number = ShiftRight.apply(x, 11u32.wrapping_sub(x.leading_zeros()), 0);
        assert!(checked(symbols, fraction, number).most < 1 << 21);
        let past = apply(symbols, ShiftLeft, a, zeros.moved(1));
        checked(symbols, past, x << x.leading_zeros() << 1);

        let quotient = apply(symbols, DivideUnsigned, a, b);
        let product = apply(symbols, Multiply, quotient, b);
        let left = apply(symbols, Subtract, a, product);
        let second = apply(symbols, RemainderUnsigned, b, left);
        let most = checked(symbols, second, y.checked_rem(x % y).unwrap_or(0)).most;
        assert!(most <= symbols.range(b).most / 2);

        let is_above = apply(symbols, LessUnsigned, quotient, b);
        symbols.assume(is_above, x / y < y).unwrap();
        let square = apply(symbols, Multiply, b, b);
        let least = checked(symbols, square, y.wrapping_mul(y)).least;
        assert!(least >= 4 || x / y < y);
    }
}

#[test]
fn results_of_floats_have_the_magnitudes_that_are_said() {
    let mut random = Rng::with_seed(0);
    let mut narrow = 0;
    for _ in 0..200_000 {
        let words = random.usize(1..3);
        let first = u64::from(word(&mut random)) << 32 | u64::from(word(&mut random));
        let near =
            (first ^ u64::from(SIGN) << 32).wrapping_add(random.u64(..) >> random.u32(8..64));
        let second =
            [near, u64::from(word(&mut random)) << 32 | random.u64(..2)][random.usize(..2)];
        let sizes = [first, second].map(|own| {
            let size = (own >> 32) as u32 & !SIGN;
            Magnitude::between(size, size)
        });
        let [a, b] = [first, second].map(|own| f32::from_bits((own >> 32) as u32));
        let [x, y] = [first, second].map(f64::from_bits);
        let results = [
            (Arithmetic::Add, a + b, x + y),
            (Arithmetic::Multiply, a * b, x * y),
            (Arithmetic::Divide, a / b, x / y),
        ];
        for (operation, single, double) in results {
            let top = if words == 1 {
                single.to_bits()
            } else {
                (double.to_bits() >> 32) as u32
            };
            let said = Format::of(words).result(operation, sizes);
            assert!(
                said.contains(top),
                "{operation:?} of {first:x} and {second:x} in {words} words"
            );
            narrow += u32::from(said.most.saturating_sub(said.least) < 1 << 26);
        }
    }
    assert!(narrow > 300_000, "{narrow}");
}

fn swept(source: &str) -> Result<Swept, Refusal> {
    let program = Program::new(source);
    sweep(
        &program.subject(),
        &Limits::default(),
        1_000_000,
        Clock::default(),
    )
}

#[test]
fn random_programs_are_never_bounded_below_a_run() {
    let mut exact = 0;
    for seed in 0..60 {
        let source = toy::random::program(seed);
        let truth = Program::new(&source).truth();
        let bound = swept(&source).unwrap().bound;
        assert!(bound >= truth, "{source}");
        exact += u32::from(bound == truth);
    }
    assert!(exact >= 30, "{exact}");
}

#[test]
fn a_wait_for_a_device_is_refused() {
    let wait = "high t 16384; .again: load u t 0; zero u .again; go link";
    assert_eq!(swept(wait).err(), Some(Refusal::Endless));
}
