//! Loops with stated bounds: nested, inside and around ordinary loops, through helpers and macros,
//! with early exits.
//!
//! Every one ends on `READY`, as `templates/waits.rs` sets out.

use super::Writer;

/// How often the innermost statement may run, which keeps the unrolled function small.
const MOST_TRIPS: u32 = 36;
/// How many loops a function may have, apart from those in shared helpers.
const MOST_LOOPS: u32 = 4;

/// Where a statement stands.
#[derive(Clone)]
struct Scope {
    /// How often it may still be repeated.
    trips: u32,
    /// The labels of the loops around it, within the same function or closure.
    labels: Vec<String>,
}

impl Scope {
    fn inside(&self, label: &str, trips: u32) -> Self {
        Self {
            trips: self.trips / trips.max(1),
            labels: [&self.labels[..], &[label.to_owned()]].concat(),
        }
    }
}

struct Poller<'a> {
    writer: &'a mut Writer,
    loops: u32,
    helpers: Vec<String>,
    /// Between statements. With a space, a whole nest of loops is on one line.
    separator: &'static str,
}

impl Poller<'_> {
    fn new_label(&mut self) -> String {
        self.loops += 1;
        format!("'l{}", self.loops)
    }

    fn block(&mut self, scope: &Scope) -> String {
        let count = self.writer.pick(&[0, 1, 1, 1, 2]);
        (0..count)
            .map(|_| self.statement(scope) + self.separator)
            .collect()
    }

    fn statement(&mut self, scope: &Scope) -> String {
        // The shared helpers reach their loops' heads three times.
        let has_room = scope.trips >= 3 && self.loops < MOST_LOOPS;
        match self.writer.random.u32(..if has_room { 14 } else { 4 }) {
            0 => format!("write({});", self.writer.random.u8(..)),
            1 => "if read(8) & BUSY != 0 { write(1); write(2); write(3); }".into(),
            2 | 3 => self.early_exit(scope),
            4..=7 => self.stated_loop(scope),
            8..=10 => self.ordinary_loop(scope),
            _ => self.indirect_wait(scope),
        }
    }

    fn early_exit(&mut self, scope: &Scope) -> String {
        let label = self.writer.random.choice(&scope.labels);
        match (label, self.writer.random.u32(..3)) {
            (Some(label), 0) => format!("if read(0) & ERROR != 0 {{ break {label}; }}"),
            (Some(label), 1) => format!("if read(0) & AGAIN != 0 {{ continue {label}; }}"),
            _ => "if read(0) & ERROR != 0 { return; }".into(),
        }
    }

    fn stated_loop(&mut self, scope: &Scope) -> String {
        let bound = self
            .writer
            .pick(&[0, 1, 2, 2, 3, 3, 4, 5, 7, 11])
            .min(scope.trips - 1);
        let label = self.new_label();
        let body = self.block(&scope.inside(&label, bound + 1));
        let gap = self.separator;
        let leave = "if ready() { break; }";
        let (head, body) = match self.writer.random.u32(..10) {
            0..=2 => ("while !ready()".into(), body),
            3 => (
                "while read(0) & READY == 0 && read(4) & ERROR == 0".into(),
                body,
            ),
            4 => (
                format!(
                    "while !(0..{}).any(channel_done)",
                    self.writer.random.u32(2..=4)
                ),
                body,
            ),
            5 => ("while let 0 = read(0) & READY".into(), body),
            6 => ("loop".into(), format!("{leave}{gap}{body}")),
            7 => ("loop".into(), format!("{body}{leave}{gap}")),
            // The code's own limit may lie below the stated one, or far above it.
            8 => {
                let limit = self.writer.pick(&[2, bound, bound + 1, 1_000]);
                (
                    format!("for _ in 0..{limit}"),
                    format!("{body}{leave}{gap}"),
                )
            }
            _ => ("for _ in 0..count".into(), format!("{leave}{gap}{body}")),
        };
        format!("loop_bound!({bound}, {label}: {head} {{{gap}{body}}});")
    }

    fn ordinary_loop(&mut self, scope: &Scope) -> String {
        let trips = self.writer.pick(&[2, 3, 3, 4, 7, 12]).min(scope.trips);
        let label = self.new_label();
        let body = self.block(&scope.inside(&label, trips));
        let gap = self.separator;
        match self.writer.random.u32(..3) {
            0 => format!("{label}: for round in 0..{trips} {{{gap}{body}write(round);{gap}}}"),
            1 => format!("{label}: for _ in 0..count.min({trips}) {{{gap}write(0);{gap}{body}}}"),
            _ => format!(
                "{label}: for &byte in &data[..{trips}] {{{gap}{body}write(byte.into());{gap}}}"
            ),
        }
    }

    /// A wait in a macro, a function or a closure's caller.
    fn indirect_wait(&mut self, scope: &Scope) -> String {
        let apart = Scope {
            trips: scope.trips,
            labels: Vec::new(),
        };
        match self.writer.random.u32(..4) {
            0 => "write(receive());".into(),
            1 => {
                let bound = self.writer.random.u32(1..scope.trips.min(6));
                self.writer
                    .pick(&["wait_at_most!(@);", "wait_while!(@, !ready());"])
                    .replace('@', &bound.to_string())
            }
            2 => {
                self.loops += 1;
                format!(
                    "wait_doing(|| {{ {} }});",
                    self.block(&Scope {
                        trips: scope.trips / 3,
                        ..apart
                    })
                )
            }
            _ => {
                let calls = self.writer.pick(&[1, 1, 2]);
                let body = self.stated_loop(&Scope {
                    trips: scope.trips / calls,
                    ..apart
                });
                let inline = self
                    .writer
                    .pick(&["", "#[inline(always)] ", "#[inline(never)] "]);
                let name = format!("helper{}", self.helpers.len());
                self.helpers.push(format!(
                    "{inline}fn {name}(count: u8, data: &[u8; 64]) {{\n{body}\n}}\n"
                ));
                format!("{name}(count, data);").repeat(calls as usize)
            }
        }
    }
}

pub fn source(writer: &mut Writer) -> String {
    let separator = writer.pick(&["\n", "\n", " "]);
    let mut poller = Poller {
        writer,
        loops: 0,
        helpers: Vec::new(),
        separator,
    };
    let scope = Scope {
        trips: MOST_TRIPS,
        labels: Vec::new(),
    };
    let first = match poller.writer.random.u32(..4) {
        0 => poller.indirect_wait(&scope),
        1 => {
            let label = poller.new_label();
            let wait = poller.stated_loop(&scope.inside(&label, 3));
            format!(
                "{label}: for _ in 0..count & 3 \
                 {{{separator}{wait}{separator}write(read(4));{separator}}}"
            )
        }
        _ => poller.stated_loop(&scope),
    };
    let rest = poller.block(&scope);
    let helpers = poller.helpers.concat();
    format!(
        "#[deadline(cycles = LIMIT)]\n\
         pub fn timed(count: u8, data: &[u8; 64]) {{\n\
         {first}{separator}{rest}}}\n\
         {helpers}"
    )
}
