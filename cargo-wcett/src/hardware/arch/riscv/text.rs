//! Assembly text, for people. No result depends on it.

use super::Found;
use super::encodings::{Form, Meaning};
use super::fields::{self, Fields, Piece};
use super::registers::NAMES;
use crate::hardware::arch::encoding::bits;
use crate::hardware::ir::Address;

/// The accesses in one set of a fence.
fn accesses(set: u32) -> String {
    let kinds = "iorw".chars().zip([8, 4, 2, 1]);
    let named: String = kinds
        .filter(|(_, bit)| set & bit != 0)
        .map(|(name, _)| name)
        .collect();
    if set == 0 { "0".into() } else { named }
}

fn operands(form: Form, fields: Fields, address: Address) -> Vec<String> {
    let numbers = [fields.destination(), fields.first(), fields.second()];
    let [to, first, second] = numbers.map(|own| NAMES[own as usize].to_owned());
    let constant = |pieces: &[Piece]| fields.constant(pieces) as i32;
    let place = |pieces: &[Piece]| format!("{}({first})", constant(pieces));
    let target = |pieces: &[Piece]| format!("{:#x}", address.wrapping_add_signed(constant(pieces)));
    let control = format!("{:#x}", fields.control());
    match form {
        Form::Three => vec![to, first, second],
        Form::Two => vec![to, first],
        Form::Immediate => vec![to, first, constant(fields::IMMEDIATE).to_string()],
        Form::Count => vec![to, first, fields.second().to_string()],
        Form::Offset => vec![to, place(fields::IMMEDIATE)],
        Form::Stored => vec![second, place(fields::STORE)],
        Form::Near => vec![first, second, target(fields::BRANCH)],
        Form::Far => vec![to, target(fields::JUMP)],
        Form::Upper => vec![to, format!("{:#x}", fields.0 >> 12)],
        Form::Reserving => vec![to, format!("({first})")],
        Form::Atomic => vec![to, second, format!("({first})")],
        Form::Control => vec![to, control, first],
        Form::ControlImmediate => vec![to, control, fields.first().to_string()],
        Form::Sets => [24, 20]
            .map(|low| accesses(bits(fields.0, low + 3, low)))
            .into(),
        Form::Whole => Vec::new(),
    }
}

pub fn of(found: &Found, address: Address) -> String {
    let &Found {
        encoding,
        fields,
        compressed,
    } = found;
    let mut operands = operands(encoding.form, fields, address);
    let mut name = encoding.name.to_owned();
    if matches!(encoding.form, Form::Reserving | Form::Atomic) {
        name += ["", ".rl", ".aq", ".aqrl"][bits(fields.0, 26, 25) as usize];
    }
    if let Some(short) = compressed {
        name = format!("c.{}", short.name);
        operands = match encoding.meaning {
            // It has no offset.
            Meaning::JumpToRegister => vec![NAMES[fields.first() as usize].into()],
            _ => short
                .shown
                .iter()
                .map(|&own| operands[own].clone())
                .collect(),
        };
    }
    format!("{name} {}", operands.join(", ")).trim_end().into()
}
