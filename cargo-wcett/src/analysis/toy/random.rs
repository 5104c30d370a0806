//! Seeded programs for the toy: branches that depend on each other, loops, calls and panics.

use fastrand::Rng;

/// It keeps `t`, and its second choice depends on its first.
const HELPER: &str =
    "helper: less u a 100; zero u .1; slow 9; .1: less u a 120; some u .2; slow 7; .2: go link";

struct Writer {
    random: Rng,
    labels: u32,
}

/// Its time turns on all of `a`, and on the low two bits of `b`.
pub fn program(seed: u64) -> String {
    let mut writer = Writer {
        random: Rng::with_seed(seed),
        labels: 0,
    };
    let body: String = (0..5).map(|_| writer.statement(2, true)).collect();
    format!("and b b 3; add v link 0; {body} go v; {HELPER}")
}

impl Writer {
    fn label(&mut self) -> String {
        self.labels += 1;
        format!(".l{}", self.labels)
    }

    /// Leaves 0 in `u` for some inputs.
    fn test(&mut self) -> String {
        match self.random.u8(..3) {
            0 => format!("less u a {};", self.random.u8(..)),
            1 => format!("and u a {};", 1 << self.random.u8(..8)),
            _ => format!("xor u b {};", self.random.u8(..4)),
        }
    }

    fn statement(&mut self, depth: u32, may_loop: bool) -> String {
        let one = self.label();
        let other = self.label();
        match self.random.u8(..if depth == 0 { 5 } else { 12 }) {
            0 | 1 => format!("slow {};", self.random.u8(1..30)),
            2 => "mix a b; and a a 255;".into(),
            3 => "call helper;".into(),
            4 => "add u a 0; divide u b;".into(),
            5 if may_loop => {
                let body = self.statement(depth - 1, false);
                format!(
                    "and t a 7; {one}: zero t {other}; {body} shift t t 1; jump {one}; {other}: "
                )
            }
            6 => format!(
                "xor u a {}; some u {one}; call panic; {one}: ",
                self.random.u8(..)
            ),
            _ => {
                let test = self.test();
                let [then, otherwise] = [(); 2].map(|()| self.statement(depth - 1, may_loop));
                format!("{test} zero u {one}; {then} jump {other}; {one}: {otherwise} {other}: ")
            }
        }
    }
}
