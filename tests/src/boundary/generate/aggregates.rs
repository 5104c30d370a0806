//! Arrays and structs, as arguments by value and as results. Both are passed by an address that the
//! caller chooses.

use super::{Part, Writer};

/// A `Copy` type called `Data§`.
pub struct Aggregate {
    pub definition: String,
    pub alignment: usize,
    /// A constant of the type.
    pub zero: String,
    /// A value, in a caller.
    pub drawn: String,
    /// What follows a value to name an integer in it.
    pub field: String,
}

/// An integer of `size` bytes, or an array of them.
struct Field {
    size: usize,
    length: Option<usize>,
}

impl Field {
    fn ty(&self) -> String {
        self.filled_with(&format!("u{}", 8 * self.size))
    }

    fn filled_with(&self, element: &str) -> String {
        self.length.map_or(element.to_owned(), |length| {
            format!("[{element}; {length}]")
        })
    }
}

impl Writer {
    /// Up to 64 bytes. From about 16 up, a copy is a call of `memcpy`, whose time depends on
    /// alignment.
    fn array(&mut self, size: usize) -> Field {
        Field {
            size,
            length: Some(self.random.usize(3..=64 / size)),
        }
    }

    pub(super) fn aggregate(&mut self) -> Aggregate {
        let alignment = self.pick(&[1, 1, 1, 2, 2, 4]);
        if self.random.bool() {
            let array = self.array(alignment);
            return Aggregate {
                definition: format!("pub type Data§ = {};", array.ty()),
                alignment,
                zero: array.filled_with("0"),
                drawn: array.filled_with("draw.word() as _"),
                field: "[1]".into(),
            };
        }
        // A byte before a wider field leaves padding in C's layout, and so may the array at the end
        // in either.
        let element_size = self.pick(&[1, alignment]);
        let fields = [
            Field {
                size: 1,
                length: None,
            },
            Field {
                size: alignment,
                length: None,
            },
            self.array(element_size),
        ];
        let list = |each: &dyn Fn(&Field) -> String| {
            fields.iter().map(each).collect::<Vec<String>>().join(", ")
        };
        let layout = self.pick(&["", "#[repr(C)] "]);
        Aggregate {
            definition: format!(
                "#[derive(Clone, Copy, Input)] {layout}pub struct Data§({});",
                list(&Field::ty)
            ),
            alignment,
            zero: format!("Data§({})", list(&|field| field.filled_with("0"))),
            drawn: format!(
                "Data§({})",
                list(&|field| field.filled_with("draw.word() as _"))
            ),
            field: ".1".into(),
        }
    }

    pub(super) fn by_value(&mut self) -> Part {
        let Aggregate {
            definition,
            alignment,
            zero,
            drawn,
            field,
        } = self.aggregate();
        let work = self.work();
        let body = match self.random.u32(..5) {
            0 | 1 => "LAST§.0.set(value§);".into(),
            2 => format!("if value§{field} & 1 == 1 {{ LAST§.0.set(value§); }} else {{ {work} }}"),
            3 => format!("write(value§{field} as u32); black_box(value§);"),
            _ => format!(
                "if {} {{ {work} }}",
                self.address_test("address(&value§)", alignment)
            ),
        };
        // In a tuple of the arguments, this moves the value off a word boundary.
        let lead = self.pick(&["u8", "u16", "[u8; 3]"]);
        Part {
            topic: "by value",
            items: format!(
                "{definition}\npub static LAST§: Shared<Data§> = Shared(Cell::new({zero}));"
            ),
            parameters: vec![format!("lead§: {lead}"), "value§: Data§".into()],
            body,
            setup: format!(
                "let mut room§ = Room::EMPTY; let value§: &Data§ = room§.place({drawn}, draw);"
            ),
            arguments: vec![format!("<{lead}>::default()"), "*value§".into()],
            lent: Some("value§"),
            ..Part::default()
        }
    }

    pub(super) fn returned(&mut self) -> Part {
        let Aggregate {
            definition,
            zero,
            drawn,
            field,
            ..
        } = self.aggregate();
        let (ty, value) = match self.random.u32(..4) {
            0 => ("Data§", zero.clone()),
            1 => (
                "Option<Data§>",
                format!("Some(LAST§.0.get()).filter(|last| last{field} & 1 == 1)"),
            ),
            _ => ("Data§", "LAST§.0.get()".into()),
        };
        Part {
            topic: "returned",
            items: format!(
                "{definition}\npub static LAST§: Shared<Data§> = Shared(Cell::new({zero}));"
            ),
            result: Some((ty.into(), value)),
            setup: format!("LAST§.0.set({drawn});"),
            ..Part::default()
        }
    }
}
