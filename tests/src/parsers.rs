//! Seeded random parsers and computations on floats, and their comparison with many runs.

use cargo_wcett::analysis::effort::{Clock, Limits};
use cargo_wcett::analysis::sim::Input;
use cargo_wcett::analysis::sweep::rare_bounds;
use cargo_wcett::program::subject::Subject;
use fastrand::Rng;

use crate::project::{Project, codes, text};
use crate::truth::{longest, with_subject};

/// The bytes that parsers test for, and one of each class between those.
const ALPHABET: [u8; 7] = [0, 1, 3, b' ', b'7', b'x', 0xC3];
const MOST_BYTES: usize = 6;
const FLOAT_RUNS: usize = 20_000;

pub fn pick(random: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[random.usize(..choices.len())]
}

/// A test of the byte `c`.
fn test(random: &mut Rng) -> &'static str {
    pick(
        random,
        &[
            "c == b' '",
            "c != 0",
            "c < 3",
            "c.is_ascii_digit()",
            "c & 0x80 != 0",
            "CLASS[usize::from(c & 7)] == 1",
            "c != last",
            "state == 1",
        ],
    )
}

fn step(random: &mut Rng, depth: u32) -> String {
    let test = test(random);
    match random.u8(..if depth == 0 { 9 } else { 12 }) {
        0 => format!("while let Some(&c) = b.get(i) && {test} {{ i += 1; }}"),
        1 => "i += usize::from(c & 3);".into(),
        2 => "let Some(value) = b.get(i..i + usize::from(c)) else { return 1 }; for &v in value { \
             sum = black_box(sum ^ u32::from(v)); } i += value.len();"
            .into(),
        3 => "state = (state + usize::from(c)) % 3;".into(),
        4 => "if let Some(place) = out.get_mut(kept) { *place = c; kept += 1; }".into(),
        5 => format!("for &c in &out[..kept] {{ if {test} {{ sum = black_box(sum + 1); }} }}"),
        6 => "let Some(more) = sum.checked_mul(1000) else { return 2 }; sum = more | u32::from(c);"
            .into(),
        7 => format!("sum += b.iter().rev().take_while(|&&c| {test}).count() as u32;"),
        8 => "if let Some(rest) = b.get(i..) { let n = rest.len().min(4); \
             out[..n].copy_from_slice(&rest[..n]); }"
            .into(),
        9 => format!("if {test} {{ {} }}", step(random, depth - 1)),
        10 => format!(
            "if {test} {{ {} }} else {{ {} }}",
            step(random, depth - 1),
            step(random, depth - 1)
        ),
        _ => format!(
            "match state {{ 0 => {{ {} }} 1 => {{ {} }} _ => break }}",
            step(random, depth - 1),
            step(random, 0)
        ),
    }
}

fn parser(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let steps: Vec<String> = (0..random.usize(1..4))
        .map(|_| step(&mut random, 2))
        .collect();
    format!(
        "#[deadline(cycles = 1_000_000, max_len(b = {MOST_BYTES}))] #[allow(warnings)]
         pub fn parser{seed}(b: &[u8]) -> u32 {{
             const CLASS: [u8; 8] = [0, 1, 1, 2, 0, 3, 1, 1];
             let (mut i, mut sum, mut state, mut last, mut kept) = (0, 0u32, 0, 0, 0);
             let mut out = [0u8; 4];
             while let Some(&c) = b.get(i) {{ i += 1; {{ {} }} last = c; }}
             sum ^ u32::from_le_bytes(out) ^ state as u32
         }}\n",
        steps.join(" } { ")
    )
}

fn formula(random: &mut Rng, depth: u32) -> String {
    if depth == 0 {
        return pick(
            random,
            &["x", "y", "x", "y", "0.37", "1.0", "1e-30", "(n as Float)"],
        )
        .into();
    }
    let (left, right) = (formula(random, depth - 1), formula(random, depth / 2));
    match random.u8(..8) {
        0 => format!("(if x.abs() < 2.5 && x > y {{ {left} }} else {{ {right} }})"),
        1 => format!("(({left}) as i32 as Float)"),
        _ => format!(
            "({left} {} {right})",
            pick(random, &["+", "-", "*", "*", "/"])
        ),
    }
}

fn computation(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let float = if seed % 8 == 1 { "f64" } else { "f32" };
    format!(
        "#[deadline(cycles = 1_000_000)] #[allow(warnings)]
         pub fn float{seed}(x: {float}, y: {float}, n: i8) -> {float} {{ type Float = {float}; x + {} }}\n",
        formula(&mut random, 3)
    )
}

fn input(bytes: Vec<u8>) -> Input {
    Input {
        bytes,
        ..Input::default()
    }
}

/// Every string of up to `MOST_BYTES` bytes of an alphabet.
pub fn strings(alphabet: &[u8]) -> Vec<Input> {
    let of_length = |length: usize| {
        (0..alphabet.len().pow(length as u32)).map(move |number| {
            let letter =
                |place: usize| alphabet[number / alphabet.len().pow(place as u32) % alphabet.len()];
            let bytes = (length as u32)
                .to_le_bytes()
                .into_iter()
                .chain((0..MOST_BYTES).map(letter));
            input(bytes.collect())
        })
    };
    (0..=MOST_BYTES).flat_map(of_length).collect()
}

/// Many are subnormal, huge, or nearly each other's opposite.
fn floats(subject: &Subject<'_>) -> Vec<Input> {
    let size = subject.marked.input_size as usize / 2;
    let mut random = Rng::with_seed(0);
    let float = |random: &mut Rng| {
        let any = random.u64(..) >> random.u32(..64);
        [random.u64(..), any, !any, any ^ 0x3F80 << 48][random.usize(..4)] ^ random.u64(..2) << 63
    };
    let one = |_| {
        let x = float(&mut random);
        let near = (x ^ 1 << 63).wrapping_add(random.u64(..) >> random.u32(6..64));
        let y = if random.bool() {
            near
        } else {
            float(&mut random)
        };
        let [x, y] = [x, y].map(u64::to_le_bytes);
        input([&x[8 - size..], &y[8 - size..], &[random.u8(..)]].concat())
    };
    (0..FLOAT_RUNS).map(one).collect()
}

#[derive(Debug, Default)]
pub struct Tally {
    pub functions: usize,
    pub with_first_bound: usize,
    /// Of the longest run that the tool or the test has found.
    pub first_within_a_quarter: usize,
}

/// Even seeds give parsers. Panics if any bound is below a run.
pub fn compare(seeds: std::ops::Range<u64>, platform: &str, tally: &mut Tally) {
    let function = |seed: u64| {
        if seed.is_multiple_of(2) {
            parser(seed)
        } else {
            computation(seed)
        }
    };
    let source: String = seeds.clone().map(function).collect();
    let project = Project::new(&format!("parsers_{}", seeds.start), &source);
    let report = project
        .run(&format!(
            "check --no-cache --timings --format json --platform {platform}"
        ))
        .report();
    assert_eq!(report.functions().len(), seeds.count());
    for function in report.functions() {
        assert!(!codes(function).contains(&"internal"), "{function}");
        let is_parser = text(&function["name"]).contains("::parser");
        let (found, rare) = with_subject(&report, function, |subject| {
            let inputs = match is_parser {
                true => strings(&ALPHABET),
                false => floats(subject),
            };
            let rare =
                is_parser.then(|| rare_bounds(subject, &Limits::default(), Clock::default()));
            (longest(subject, inputs), rare.unwrap_or_default())
        });
        let found = found
            .max(function["measured"].as_u64())
            .expect("some run returns");
        let first = function["timings"]["first_bound"].as_u64();
        for bound in rare
            .into_iter()
            .chain([first, function["bound"].as_u64()])
            .flatten()
        {
            assert!(bound >= found, "{function} is below {found}");
        }
        tally.functions += 1;
        tally.with_first_bound += usize::from(first.is_some());
        tally.first_within_a_quarter +=
            usize::from(first.is_some_and(|first| 4 * first <= 5 * found));
    }
}
