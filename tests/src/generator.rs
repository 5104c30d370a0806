//! Seeded random Rust functions of at most 16 input bits, and their comparison with running every
//! input.

use fastrand::Rng;

use crate::project::{Outcome, Project, codes};
use crate::truth::{every_input, longest, with_subject};

struct Generator {
    random: Rng,
    /// How many more statements may be written.
    fuel: u32,
}

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn variable(&mut self) -> &'static str {
        self.pick(&["a", "b", "c"])
    }

    fn constant(&mut self) -> u32 {
        [
            self.random.u32(..16),
            self.random.u32(..256),
            self.random.u32(..) >> self.random.u32(..32),
        ][self.random.usize(..3)]
    }

    fn expression(&mut self, depth: u32) -> String {
        if depth == 0 {
            return if self.random.u8(..4) == 0 {
                format!("{}u32", self.constant())
            } else {
                self.variable().into()
            };
        }
        let left = self.expression(depth - 1);
        let right = self.expression(depth - 1);
        let small = self.random.u32(1..13);
        match self.random.u8(..16) {
            0..=2 => format!(
                "{left}.{}({right})",
                self.pick(&[
                    "wrapping_add",
                    "wrapping_sub",
                    "saturating_sub",
                    "min",
                    "abs_diff"
                ])
            ),
            3..=5 => format!("({left} {} {right})", self.pick(&["^", "&", "|"])),
            6 => format!("({left} {} {small})", self.pick(&["<<", ">>"])),
            7 => format!("({left} {} {small})", self.pick(&["/", "%"])),
            8 => format!(
                "(({left} & 0xFFF) {} ({right} & 0xFF | 1))",
                self.pick(&["/", "%"])
            ),
            9 => format!("({left} & 0xFF).wrapping_mul({right})"),
            10 => format!("cells[({left} & 7) as usize]"),
            11 => format!("u32::from(TABLE[({left} % 11) as usize])"),
            12 => format!("(({left} as i8 as i32 >> {}) as u32)", small % 4),
            13 => format!("{}({left})", self.pick(&["mix", "digits"])),
            _ => left,
        }
    }

    fn condition(&mut self) -> String {
        let left = self.expression(1);
        let right = self.expression(0);
        match self.random.u8(..6) {
            0 => format!("{left} & {} == 0", 1 << self.random.u32(..8)),
            1 => format!("{left} & 0xFF == {}", self.random.u8(..)),
            2 => format!("({left} as i16) < ({right} as i16)"),
            3 => format!(
                "{} {} {left} > {right}",
                self.condition(),
                self.pick(&["&&", "||"])
            ),
            _ => format!("{left} {} {right}", self.pick(&["<", ">=", "!="])),
        }
    }

    fn block(&mut self, depth: u32) -> String {
        let count = self.random.u32(1..4);
        format!(
            "{{ {} }}",
            (0..count)
                .map(|_| self.statement(depth))
                .collect::<Vec<String>>()
                .join(" ")
        )
    }

    fn statement(&mut self, depth: u32) -> String {
        self.fuel = self.fuel.saturating_sub(1);
        let target = self.variable();
        let value = self.expression(2);
        match self
            .random
            .u8(..if depth == 0 || self.fuel == 0 { 4 } else { 12 })
        {
            0 | 1 => format!("{target} = {value};"),
            2 => format!("cells[({target} & 7) as usize] = {value};"),
            3 => format!("{target} = mix({value});"),
            4 | 5 => format!("if {} {}", self.condition(), self.block(depth - 1)),
            6 => format!(
                "if {} {} else {}",
                self.condition(),
                self.block(depth - 1),
                self.block(depth - 1)
            ),
            7 => format!(
                "for _ in 0..{} & 3 {}",
                self.variable(),
                self.block(depth - 1)
            ),
            8 => format!(
                "let mut rest = {value} & 0x3F; while rest != 0 {{ rest >>= 2; {} if {} {{ \
                 break; }} }}",
                self.block(0),
                self.condition()
            ),
            9 => format!(
                "match {target} % 6 {{ {} _ => {{}} }}",
                (0..5)
                    .map(|arm| format!("{arm} => {}", self.block(0)))
                    .collect::<String>()
            ),
            10 => format!("if {} {{ return {value}; }}", self.condition()),
            // This can panic.
            _ => format!("{target} ^= cells[({value} & 15) as usize];"),
        }
    }
}

/// Functions `f{seed}` for each seed.
pub fn source(seeds: std::ops::Range<u64>) -> String {
    let helpers = "static TABLE: [u8; 11] = [3, 141, 59, 26, 5, 35, 89, 79, 0, 238, 46];\n\
         #[inline(never)] fn mix(value: u32) -> u32 { if value & 4 == 0 { black_box(value) ^ \
         0x35 } else { value >> 1 } }\n\
         #[inline(never)] fn digits(value: u32) -> u32 { let (mut rest, mut count) = (value & \
         0x3FF, 0); while rest > 0 { rest /= 10; count += 1; } count }\n";
    let function = |seed: u64| {
        let mut generator = Generator {
            random: Rng::with_seed(seed),
            fuel: 9,
        };
        let (arguments, start) = [
            ("x: u8, y: u8", "x as u32, y as u32"),
            ("x: u16", "x as u32, x as u32 >> 7"),
            ("x: i8, y: bool", "x as u32, y as u32"),
        ][seed as usize % 3];
        let body: Vec<String> = (0..3).map(|_| generator.statement(2)).collect();
        format!(
            "#[deadline(cycles = 1_000_000)] #[allow(warnings, arithmetic_overflow, \
             unconditional_panic)]\n\
             pub fn f{seed}({arguments}) -> u32 {{\n\
             let (mut a, mut b, mut c) = ({start}, 5u32); let mut cells = [1u32, 2, 3, 5, 8, 13, \
             21, 34];\n\
             {}\n\
             a ^ b ^ c ^ cells[2] }}\n",
            body.join("\n")
        )
    };
    [helpers.to_owned()]
        .into_iter()
        .chain(seeds.map(function))
        .collect()
}

#[derive(Debug, Default)]
pub struct Tally {
    pub functions: usize,
    /// The bound and the longest run equal the truth; or every input panics, and the tool says so.
    pub exact: usize,
    /// The same when the tool may not run input spaces whole, and has a hundredth of its effort.
    pub exact_by_solver: usize,
    pub others: Vec<String>,
}

/// Panics if a bound is below the truth or the audit fails, with the tool as it is or with its
/// solver alone.
pub fn compare(seeds: std::ops::Range<u64>, platform: &str, tally: &mut Tally) {
    let project = Project::new(&format!("generated_{}", seeds.start), &source(seeds));
    let check = || {
        let mut tool = project.tool();
        tool.args([
            "check",
            "--exact",
            "--no-cache",
            "--timings",
            "--format",
            "json",
            "--platform",
            platform,
        ]);
        Outcome::of(tool.env("WCETT_AUDIT", "1")).report()
    };
    let report = check();
    project.write("wcett.toml", "[limits]\nexhaustive_bits = 0\neffort = 0.01");
    let by_solver = check();
    assert!(!report.functions().is_empty(), "{}", report.0);
    for (function, solved) in report.functions().iter().zip(by_solver.functions()) {
        let truth = with_subject(&report, function, |subject| {
            longest(subject, every_input(subject)?)
        });
        let is_exact = |function: &serde_json::Value| {
            assert!(
                function["bound"]
                    .as_u64()
                    .is_none_or(|bound| Some(bound) >= truth),
                "{function} is below {truth:?}"
            );
            let first = function["timings"]["first_bound"].as_u64();
            assert!(
                first.is_none_or(|first| Some(first) >= truth),
                "{function} starts below {truth:?}"
            );
            assert!(!codes(function).contains(&"internal"), "{function}");
            truth.map_or(codes(function) == ["always_panics"], |truth| {
                function["bound"] == truth && function["measured"] == truth
            })
        };
        tally.functions += 1;
        tally.exact += usize::from(is_exact(function));
        tally.exact_by_solver += usize::from(is_exact(solved));
        let [name, measured, bound] = ["name", "measured", "bound"].map(|key| &function[key]);
        tally.others.extend((!is_exact(function)).then(|| {
            format!(
                "{name}: measured {measured}, bound {bound}, {:?}",
                codes(function)
            )
        }));
    }
}
