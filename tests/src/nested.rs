//! Seeded random recursive parsers, held against every string of their alphabet.

use cargo_wcett::analysis::effort::{Clock, Limits};
use cargo_wcett::analysis::sweep::rare_bounds;
use fastrand::Rng;

use crate::parsers::{pick, strings};
use crate::project::{Project, codes};
use crate::truth::{longest, with_subject};

const ALPHABET: [u8; 5] = [b'(', b')', b'[', b'7', 2];

/// What a level passes on: numbers, of which the later go on the stack, or a pointer to a local.
const EXTRAS: [(&str, &str, &str); 5] = [
    ("", "", ""),
    (", n: u32", ", 0", ", n + 1"),
    (
        ", n: u32, a: u32, b: u32, d: u32",
        ", 1, 0, 2, 0",
        ", d + 1, n, a, b",
    ),
    (", up: &mut u32", ", &mut 0", ", &mut own"),
    (
        ", up: &mut u32",
        ", &mut 0",
        ", if c == b'(' { &mut own } else { &mut *up }",
    ),
];

/// A result in no register, in one, in two, and in memory: its type, a value, and its weight.
const RESULTS: [(&str, &str, &str); 4] = [
    ("()", "()", "0"),
    ("u32", "own & 3", "r"),
    ("(u32, u32)", "(own & 1, p.at as u32)", "r.0 + r.1"),
    ("[u32; 3]", "[own & 1, 1, p.at as u32]", "r[0] + r[2]"),
];

/// Each has a cost that turns on what an inner call has left, or an outer one has given.
fn step(random: &mut Rng, extras: &str) -> &'static str {
    let common = [
        "spin(own & 7);",
        "spin(p.at as u32);",
        "spin(p.seen); p.seen += 1;",
        "if p.b.get(p.at) == Some(&b')') { p.at += 1; } else { return None }",
        "if c == 2 { p.at += 2; }",
        "p.marks[p.at & 3] = 3; spin(p.marks[1].into());",
        "while p.b.get(p.at) == Some(&b'7') { p.at += 1; own += 1; }",
        "own += helper(p);",
    ];
    match extras {
        _ if random.u8(..3) > 0 || extras.is_empty() => pick(random, &common),
        ", up: &mut u32" => pick(random, &["*up += 1;", "spin(*up & 7); *up += 2;"]),
        ", n: u32" => pick(random, &["spin(n);", "if n > 2 { return None }"]),
        _ => "spin(n + a + b + d);",
    }
}

fn parser(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let (extras, first, passed) = EXTRAS[random.usize(..EXTRAS.len())];
    let (result, value, weight) = RESULTS[random.usize(..RESULTS.len())];
    let [before, round, square, after] = [(); 4].map(|()| step(&mut random, extras));
    let other = pick(&mut random, &["value", "list"]);
    let repeat = pick(&mut random, &["if", "while"]);
    format!(
        "#[allow(warnings)] pub mod nested{seed} {{
            use super::*;
            #[inline(never)] fn value(p: &mut Parser{extras}) -> Option<{result}> {{
                let (mut own, c) = (0u32, *p.b.get(p.at)?);
                p.at += 1;
                {before}
                if c == b'(' {{ let r = value(p{passed})?; own += {weight}; {round} }}
                if c == b'[' {{ let r = {other}(p{passed})?; own += {weight}; {square} }}
                {after}
                black_box(Some({value}))
            }}
            #[inline(never)] fn list(p: &mut Parser{extras}) -> Option<{result}> {{
                let (mut own, c) = (0u32, 0);
                {repeat} p.b.get(p.at) != Some(&b')') {{ let r = value(p{passed})?; own += {weight}; }}
                Some({value})
            }}
            #[deadline(cycles = 1_000_000, max_len(b = 6))] pub fn parse(b: &[u8]) -> bool {{
                let mut p = Parser {{ b, at: 0, seen: 0, marks: [0; 4] }};
                let is_valid = value(&mut p{first}).is_some();
                spin(p.at as u32 + p.seen);
                is_valid
            }}
        }}\n"
    )
}

const COMMON: &str = "
    struct Parser<'a> { b: &'a [u8], at: usize, seen: u32, marks: [u8; 4] }
    #[inline(never)] fn spin(laps: u32) { for lap in 0..laps.min(9) { black_box(lap); } }
    #[inline(never)] fn helper(p: &mut Parser) -> u32 {
        let count = p.b.iter().skip(p.at).take_while(|&&c| c == 2).count();
        p.at += count;
        count as u32
    }";

/// Panics if any bound is below a run. Gives how many of the functions have a bound when their
/// recursive calls are walked apart from the start, and how many of those are within a quarter of the longest run.
pub fn compare(seeds: std::ops::Range<u64>, platform: &str) -> (usize, usize) {
    let source: String = seeds.clone().map(parser).collect();
    let project = Project::new(&format!("nested_{}", seeds.start), &(source + COMMON));
    let flags = format!("check --no-cache --format json --platform {platform}");
    let report = project.run(&flags).report();
    assert_eq!(report.functions().len(), seeds.count());
    let (mut bounded, mut close) = (0, 0);
    for function in report.functions() {
        assert!(!codes(function).contains(&"internal"), "{function}");
        let (found, rare) = with_subject(&report, function, |subject| {
            let bounds = rare_bounds(subject, &Limits::default(), Clock::default());
            (longest(subject, strings(&ALPHABET)), bounds)
        });
        let found = found.max(function["measured"].as_u64());
        let found = found.expect("some run returns");
        for bound in rare
            .into_iter()
            .chain([function["bound"].as_u64()])
            .flatten()
        {
            assert!(
                bound >= found,
                "{}: {rare:?}, but {found}",
                function["name"]
            );
        }
        bounded += usize::from(rare[0].is_some());
        close += usize::from(rare[0].is_some_and(|own| 4 * own <= 5 * found));
    }
    (bounded, close)
}
