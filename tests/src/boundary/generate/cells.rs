//! Shared references that can be written through: cells that overlap, and `RefCell`s that are
//! already borrowed.

use super::{Part, Writer};

/// An argument that leads to a cell.
#[derive(Clone, Copy)]
struct View {
    ty: &'static str,
    /// What follows the argument to name the cell.
    cell: &'static str,
    /// A value, in a caller that has the `Holder§`s `one§` and `other§`.
    drawn: &'static str,
}

/// `Int§` is the integer type in the cells.
const ANY_CELL: View = View {
    ty: "&Cell<Int§>",
    cell: "",
    drawn: "[&one§.cell, &other§.cell, &one§.row[1], &one§.row[2], &GLOBAL§.0][draw.below(5)]",
};
const VIEWS: [View; 5] = [
    ANY_CELL,
    ANY_CELL,
    View {
        ty: "&Holder§",
        cell: ".cell",
        drawn: "[&*one§, &*other§][draw.below(2)]",
    },
    View {
        ty: "&Holder§",
        cell: ".row[1]",
        drawn: "[&*one§, &*other§][draw.below(2)]",
    },
    View {
        ty: "&[Cell<Int§>; 2]",
        cell: "[1]",
        drawn: "one§.row[draw.below(2)..].first_chunk::<2>().unwrap()",
    },
];

impl Writer {
    pub(super) fn cells(&mut self) -> Part {
        let integer = self.pick(&["u8", "u16", "u32"]);
        let first = self.pick(&VIEWS);
        let second = self.pick(&VIEWS);
        let a = format!("a§{}", first.cell);
        let b = if self.one_in(5) {
            "GLOBAL§.0".into()
        } else {
            format!("b§{}", second.cell)
        };
        let work = self.work();
        let body = match self.random.u32(..4) {
            0 | 1 => format!("{a}.set(0); {b}.set(1); if {a}.get() == 1 {{ {work} }}"),
            2 => format!(
                "let old§ = {a}.get(); {b}.set(!{b}.get()); if {a}.get() != old§ {{ {work} }}"
            ),
            _ => format!("{a}.set(1); {b}.set(9); spend(u32::from({a}.get() & 15));"),
        };
        Part {
            topic: "cells",
            items: format!(
                "pub type Int§ = {integer};\n\
                 #[derive(Input)] pub struct Holder§ {{ tag: u8, cell: Cell<Int§>, row: \
                 [Cell<Int§>; 3] }}\n\
                 pub static GLOBAL§: Shared<Int§> = Shared(Cell::new(0));\n\
                 fn holder§(value: Int§) -> Holder§ {{\n    Holder§ {{ tag: 0, cell: \
                 Cell::new(value), row: [Cell::new(value), Cell::new(1), Cell::new(0)] }}\n\
                 }}"
            ),
            parameters: vec![format!("a§: {}", first.ty), format!("b§: {}", second.ty)],
            body,
            setup: format!(
                "let mut room§ = Room::EMPTY;\n    let (one§, other§) = \
                 room§.place_two(holder§(draw.word() as _), holder§(0), draw);\n    let a§ = \
                 {};\n    let b§ = {};",
                first.drawn, second.drawn
            ),
            arguments: vec!["a§".into(), "b§".into()],
            ..Part::default()
        }
    }

    pub(super) fn ref_cells(&mut self) -> Part {
        let integer = self.pick(&["u8", "u32", "u64"]);
        let work = self.work();
        let body = match self.random.u32(..4) {
            0 => format!(
                "match a§.try_borrow_mut() {{ Ok(mut value) => *value = 1, Err(_) => {{ {work} \
                 }} }}"
            ),
            1 => format!(
                "match b§.try_borrow() {{ Ok(value) => write(*value as u32), Err(_) => {{ {work} \
                 }} }}"
            ),
            // Only shared borrows lead to the work.
            2 => format!("if a§.try_borrow().is_ok() && a§.try_borrow_mut().is_err() {{ {work} }}"),
            // Only one cell passed twice leads to the work.
            _ => format!(
                "if b§.try_borrow().is_ok() {{ let held = a§.try_borrow_mut(); \
                 if b§.try_borrow().is_err() {{ {work} }} drop(held); }}"
            ),
        };
        Part {
            topic: "RefCells",
            parameters: vec![
                format!("a§: &RefCell<{integer}>"),
                format!("b§: &RefCell<{integer}>"),
            ],
            body,
            setup: format!(
                "let cells§ = [RefCell::new(draw.word() as {integer}), RefCell::new(0)];\n    \
                 let reader§ = draw.flag().then(|| cells§[draw.below(2)].try_borrow());\n    \
                 let writer§ = draw.flag().then(|| cells§[draw.below(2)].try_borrow_mut());\n    \
                 let (a§, b§) = black_box((&cells§[draw.below(2)], &cells§[draw.below(2)]));"
            ),
            arguments: vec!["a§".into(), "b§".into()],
            ..Part::default()
        }
    }
}
