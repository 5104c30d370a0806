//! Takes a seed; gives a small function, and a safe caller that varies all that it can.

mod aggregates;
mod cells;
mod floats;
mod polling;
mod references;
mod statics;

use fastrand::Rng;

use super::{Case, Kind};

/// One thing for a function to do, with the arguments that it needs and the caller's code that
/// makes them.
#[derive(Default)]
struct Part {
    topic: &'static str,
    /// Types, statics and helpers.
    items: String,
    /// Options of the attribute, each after a comma.
    options: String,
    parameters: Vec<String>,
    body: String,
    /// The type and the expression of a result.
    result: Option<(String, String)>,
    /// The caller's statements, which have `draw` to choose with.
    setup: String,
    arguments: Vec<String>,
    /// The caller's reference to an aggregate that it passes by value.
    lent: Option<&'static str>,
}

/// A source of choices. In what it writes, `§` stands for a suffix that keeps the names of two
/// parts apart.
struct Writer {
    random: Rng,
}

impl Writer {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    /// A statement that takes longer than the branch around it.
    fn work(&mut self) -> String {
        format!("spend({});", self.random.u32(6..24))
    }

    /// A test of those low bits of an address that an alignment leaves free.
    fn address_test(&mut self, address: &str, alignment: usize) -> String {
        let mask = self.random.usize(1..8) * alignment;
        format!("{address} & {mask} == {}", self.random.usize(..) & mask)
    }

    fn part(&mut self) -> Part {
        // Soft floats and slices of any length are the slowest to check, so they are the rarest.
        match self.random.u32(..20) {
            0..=2 => self.by_value(),
            3..=6 => self.references(),
            7 => self.slices(),
            8..=10 => self.cells(),
            11 | 12 => self.ref_cells(),
            13 => self.stack_address(),
            14 | 15 => self.optional_float(),
            _ => self.enum_static(),
        }
    }

    fn parts(&mut self) -> Vec<Part> {
        // Most have one part, since a run must be near the worst in every part to show a bound that
        // is too low.
        match self.random.u32(..10) {
            0 => vec![self.returned()],
            1 => vec![self.part(), self.returned()],
            2 => vec![self.part(), self.part()],
            _ => vec![self.part()],
        }
    }
}

/// Joins what `piece` gives for each part, with that part's own suffix in its names.
fn join(parts: &[Part], separator: &str, piece: impl Fn(&Part) -> String) -> String {
    let named = parts
        .iter()
        .enumerate()
        .map(|(index, part)| piece(part).replace('§', &index.to_string()));
    named
        .filter(|text| !text.is_empty())
        .collect::<Vec<String>>()
        .join(separator)
}

/// The caller's statement that calls `timed`, in one of three ways that the compiler treats
/// differently.
fn call(parts: &[Part]) -> String {
    let arguments = join(parts, ", ", |part| part.arguments.join(", "));
    let holes = vec!["_"; parts.iter().map(|part| part.arguments.len()).sum()].join(", ");
    let has_result = parts.iter().any(|part| part.result.is_some());
    let call_of = |callee: &str| match has_result {
        true => format!("return_anywhere!(draw, {callee}({arguments}))"),
        false => format!("{callee}({arguments})"),
    };
    // A hidden call keeps the arguments that the callee does not use.
    let through_pointer = call_of(&format!("black_box(timed as fn({holes}) -> _)"));
    let Some(index) = parts.iter().rposition(|part| part.lent.is_some()) else {
        return through_pointer;
    };

    // A direct call may pass an aggregate where it lies, and a `dyn Fn` passes it from a tuple of
    // the arguments.
    let lent = parts[index]
        .lent
        .unwrap_or_default()
        .replace('§', &index.to_string());
    let direct = format!("lend({lent}, |{lent}| {})", call_of("timed"));
    let through_tuple = call_of(&format!("black_box(&timed as &dyn Fn({holes}) -> _)"));
    format!("match draw.below(4) {{ 0 => {through_pointer}, 1 => {through_tuple}, _ => {direct} }}")
}

fn source(parts: &[Part]) -> String {
    let items = join(parts, "\n", |part| part.items.clone());
    let options = join(parts, "", |part| part.options.clone());
    let parameters = join(parts, ", ", |part| part.parameters.join(", "));
    let result_type = join(parts, "", |part| {
        part.result
            .iter()
            .map(|(ty, _)| format!(" -> {ty}"))
            .collect()
    });
    let body = join(parts, "\n    ", |part| part.body.clone());
    let result = join(parts, "", |part| {
        part.result.iter().map(|(_, value)| value.clone()).collect()
    });
    let setup = join(parts, "\n    ", |part| part.setup.clone());
    let call = call(parts);
    format!(
        "{items}\n#[deadline(cycles = LIMIT{options})]\n#[inline(never)]\n\
         pub fn timed({parameters}){result_type} {{\n    {body}\n    {result}\n}}\n\
         fn caller(draw: &mut Draw) {{\n    {setup}\n    {call};\n}}\n"
    )
}

/// The case `f{seed}`, and the topics that it tries.
pub fn generate(seed: u64) -> (Case, String) {
    let mut writer = Writer {
        random: Rng::with_seed(seed),
    };
    let name = format!("f{seed}");
    if writer.one_in(3) {
        return (
            Case {
                name,
                kind: Kind::Polling,
                source: polling::source(&mut writer),
            },
            "polling".into(),
        );
    }
    let parts = writer.parts();
    let topics = join(&parts, ", ", |part| part.topic.into());
    (
        Case {
            name,
            kind: Kind::Called,
            source: source(&parts),
        },
        topics,
    )
}
