//! Statics of enum types, in which every variant must count as valid however its tag is stored.

use std::collections::BTreeSet;

use super::{Part, Writer};

/// A variant's field: its type, a constant, and a value in a caller. The last four have niches.
const PAYLOADS: [(&str, &str, &str); 7] = [
    ("u8", "0", "draw.word() as u8"),
    ("u16", "0", "draw.word() as u16"),
    ("i32", "0", "draw.word() as i32"),
    ("bool", "false", "draw.flag()"),
    (
        "char",
        "'a'",
        "char::from_u32(draw.word()).unwrap_or(char::MAX)",
    ),
    (
        "NonZero<u16>",
        "NonZero::<u16>::MIN",
        "NonZero::new(draw.word() as u16).unwrap_or(NonZero::<u16>::MAX)",
    ),
    (
        "core::cmp::Ordering",
        "core::cmp::Ordering::Less",
        "draw.below(3).cmp(&1)",
    ),
];

/// A `repr`, with its least and greatest discriminant.
const REPRS: [(&str, i128, i128); 8] = [
    ("i8", i8::MIN as i128, i8::MAX as i128),
    ("i16", i16::MIN as i128, i16::MAX as i128),
    ("i32", i32::MIN as i128, i32::MAX as i128),
    ("i64", i64::MIN as i128, i64::MAX as i128),
    ("u8", 0, u8::MAX as i128),
    ("u16", 0, u16::MAX as i128),
    ("u32", 0, u32::MAX as i128),
    ("u64", 0, u64::MAX as i128),
];

/// DWARF stores a discriminant in as few bytes as it can, so these are the values at which a sign
/// can be misread.
const EDGES: [i128; 14] = [
    -32_769, -32_768, -129, -128, -2, -1, 0, 1, 127, 128, 255, 256, 32_768, 65_535,
];

struct Variant {
    declaration: String,
    pattern: String,
    constant: String,
    drawn: String,
}

impl Writer {
    /// `count` different ones, in any order.
    fn discriminants(&mut self, count: usize, least: i128, most: i128) -> Vec<i128> {
        let fitting = EDGES
            .into_iter()
            .filter(|edge| (least..=most).contains(edge));
        let mut values: Vec<i128> = fitting
            .chain([least, most])
            .collect::<BTreeSet<i128>>()
            .into_iter()
            .collect();
        self.random.shuffle(&mut values);
        values.truncate(count);
        values
    }

    fn variant(
        &mut self,
        index: usize,
        may_have_field: bool,
        discriminant: Option<i128>,
    ) -> Variant {
        let payload = (may_have_field && self.random.bool()).then(|| self.pick(&PAYLOADS));
        let with = |field: Option<&str>| {
            field.map_or(format!("V{index}"), |field| format!("V{index}({field})"))
        };
        let discriminant = discriminant.map_or(String::new(), |value| format!(" = {value}"));
        Variant {
            declaration: with(payload.map(|(ty, _, _)| ty)) + &discriminant,
            pattern: format!("State§::{}", with(payload.map(|_| "_"))),
            constant: format!("State§::{}", with(payload.map(|(_, constant, _)| constant))),
            drawn: format!("State§::{}", with(payload.map(|(_, _, drawn)| drawn))),
        }
    }

    /// The definition of `State§`, and its variants.
    fn enumeration(&mut self) -> (String, Vec<Variant>) {
        let count = self.random.usize(2..=5);
        let has_fields = !self.one_in(3);
        let (repr, least, most) = self.pick(&REPRS);
        let (attribute, discriminants) = match self.random.u32(..4) {
            // The compiler's own layout, which keeps the tag in a niche if it can.
            0 if has_fields => (String::new(), Vec::new()),
            // The compiler's own choice of a tag's size. Discriminants are `isize`, which has 32
            // bits.
            0 => (
                String::new(),
                self.discriminants(count, i32::MIN.into(), i32::MAX.into()),
            ),
            _ => (
                format!("#[repr({repr})] "),
                self.discriminants(count, least, most),
            ),
        };
        let variants: Vec<Variant> = (0..count)
            .map(|index| self.variant(index, has_fields, discriminants.get(index).copied()))
            .collect();
        let list: Vec<&str> = variants
            .iter()
            .map(|variant| variant.declaration.as_str())
            .collect();
        (
            format!(
                "#[derive(Clone, Copy)] {attribute}pub enum State§ {{ {} }}",
                list.join(", ")
            ),
            variants,
        )
    }

    pub(super) fn enum_static(&mut self) -> Part {
        let (definition, variants) = self.enumeration();
        // `@` stands for the enum: its type, a pattern or a value. `None` lies in a niche of the
        // tag.
        let (outer_type, outer_value, other_value) = self.pick(&[
            ("@", "@", None),
            ("@", "@", None),
            ("(bool, @)", "(true, @)", None),
            ("Option<@>", "Some(@)", Some("None")),
            ("Option<Option<@>>", "Some(Some(@))", Some("Some(None)")),
        ]);
        let wrapped = |inner: &str| outer_value.replace('@', inner);
        let mut patterns: Vec<String> = variants
            .iter()
            .map(|variant| wrapped(&variant.pattern))
            .collect();
        let mut values: Vec<String> = variants
            .iter()
            .map(|variant| wrapped(&variant.drawn))
            .collect();
        patterns.extend(other_value.map(String::from));
        values.extend(other_value.map(String::from));

        let ty = outer_type.replace('@', "State§");
        let initial = wrapped(&variants[0].constant);
        let slow_pattern = &patterns[self.random.usize(..patterns.len())];
        let arms: String = values
            .iter()
            .enumerate()
            .map(|(index, value)| format!("{index} => {value}, "))
            .collect();
        Part {
            topic: "enum static",
            items: format!(
                "{definition}\npub static STATE§: Shared<{ty}> = Shared(Cell::new({initial}));"
            ),
            body: format!(
                "if let {slow_pattern} = STATE§.0.get() {{ {} }}",
                self.work()
            ),
            // The first value leaves its bytes wherever the second has none.
            setup: format!(
                "for _ in 0..black_box(2) {{ STATE§.0.set(match draw.below({}) {{ {arms}_ => \
                 {initial} }}); }}",
                values.len()
            ),
            ..Part::default()
        }
    }
}
