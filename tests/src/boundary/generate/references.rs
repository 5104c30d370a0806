//! References and slices, whose addresses a function can see in its branches or in the time of a
//! copy.

use super::aggregates::Aggregate;
use super::{Part, Writer};

impl Writer {
    pub(super) fn references(&mut self) -> Part {
        let Aggregate {
            definition,
            alignment,
            drawn,
            ..
        } = self.aggregate();
        let is_mutable = self.random.bool();
        let key = self.random.u32(..);
        let work = self.work();
        let body = match self.random.u32(..6) {
            0..=2 if is_mutable => format!("if code§ == {key} {{ *b§ = *a§; }} else {{ {work} }}"),
            0 => format!("if core::ptr::eq(a§, b§) {{ {work} }}"),
            1 => format!("if code§ == {key} {{ black_box(*a§); }} else {{ {work} }}"),
            2 | 3 => format!(
                "if address(a§) {} address(b§) {{ {work} }}",
                self.pick(&["<", ">"])
            ),
            4 => format!(
                "if {} {{ {work} }}",
                self.address_test("address(b§)", alignment)
            ),
            _ => {
                let both = format!("(address(a§) {} address(b§))", self.pick(&["&", "^"]));
                format!("if {} {{ {work} }}", self.address_test(&both, alignment))
            }
        };
        let (second_type, second) = if is_mutable {
            ("&mut Data§", "&mut *b§")
        } else {
            ("&Data§", "if is_same§ { &*a§ } else { &*b§ }")
        };
        Part {
            topic: "references",
            items: definition,
            parameters: vec![
                "code§: u32".into(),
                "a§: &Data§".into(),
                format!("b§: {second_type}"),
            ],
            body,
            setup: format!(
                "let mut room§ = Room::<Data§>::EMPTY; let value§ = {drawn};\n    \
                 let (a§, b§) = room§.place_two(value§, value§, draw);\n    \
                 let code§ = draw.maybe({key}); let is_same§ = draw.below(4) == 0;"
            ),
            arguments: vec!["code§".into(), "&*a§".into(), second.into()],
            ..Part::default()
        }
    }

    pub(super) fn slices(&mut self) -> Part {
        let size = self.pick(&[1, 1, 2]);
        let element = format!("u{}", 8 * size);
        // `memcpy` and `memset` go by words from 16 bytes up.
        let most = self.random.usize(4..=20) / size;
        let is_mutable = self.random.bool();
        let work = self.work();
        let body = match self.random.u32(..4) {
            0 if is_mutable => {
                format!("if a§.len() == {most} && b§.len() == {most} {{ b§.copy_from_slice(a§); }}")
            }
            1 if is_mutable => "b§.fill(0);".into(),
            0 => format!(
                "if !b§.is_empty() && a§.as_ptr_range().contains(&b§.as_ptr()) {{ {work} }}"
            ),
            1 => "if let Some(head) = a§.first_chunk::<2>() { write(head[0] as u32 | (head[1] as \
                 u32) << 8); }"
                .into(),
            2 => format!("if a§.as_ptr_range().end == b§.as_ptr() {{ {work} }}"),
            _ => format!(
                "if {} {{ {work} }}",
                self.address_test("(address(a§) ^ address(b§))", size)
            ),
        };
        // Half of the buffer has room for a slice at eight offsets.
        let half = most + 7;
        let (second_type, slices) = if is_mutable {
            let halves = format!("let (low, high) = buffer§.split_at_mut({half});");
            let order = "let (one, other) = if draw.flag() { (low, high) } else { (high, low) };";
            let span = format!("draw.span({half}, {most})");
            (
                "&mut ",
                format!("{{ {halves} {order} (&one[{span}], &mut other[{span}]) }}"),
            )
        } else {
            let span = format!("draw.span({}, {most})", 2 * half);
            ("&", format!("(&buffer§[{span}], &buffer§[{span}])"))
        };
        Part {
            topic: "slices",
            options: format!(", max_len(a§ = {most}), max_len(b§ = {most})"),
            parameters: vec![
                format!("a§: &[{element}]"),
                format!("b§: {second_type}[{element}]"),
            ],
            body,
            setup: format!(
                "let mut buffer§ = [draw.word() as {element}; {}];\n    let (a§, b§) = \
                 black_box({slices});",
                2 * half
            ),
            arguments: vec!["a§".into(), "b§".into()],
            ..Part::default()
        }
    }

    /// The emulator starts the caller at any depth of the stack.
    pub(super) fn stack_address(&mut self) -> Part {
        // Below 8, the bits are the same in every call.
        let test = self.address_test("address(black_box(&local§))", 8);
        Part {
            topic: "stack address",
            body: format!(
                "let local§ = black_box(0u32); if {test} {{ {} }}",
                self.work()
            ),
            ..Part::default()
        }
    }
}
