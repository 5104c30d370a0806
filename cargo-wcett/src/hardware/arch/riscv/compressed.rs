//! Expands each instruction of 16 bits to the one of 32 that means the same.

use super::encodings::bits_of;
use super::fields::{self, Piece, placed, signed, unsigned};
use crate::hardware::arch::encoding::bits;

const RA: u32 = 1;
const SP: u32 = 2;

/// Where each kind keeps its constant.
const SMALL: &[Piece] = &[(12, 12, 5), (6, 2, 0)];
const UPPER: &[Piece] = &[(12, 12, 17), (6, 2, 12)];
const WORD: &[Piece] = &[(12, 10, 3), (6, 6, 2), (5, 5, 6)];
const LOCAL: &[Piece] = &[(12, 11, 4), (10, 7, 6), (6, 6, 2), (5, 5, 3)];
const FRAME: &[Piece] = &[(12, 12, 9), (6, 6, 4), (5, 5, 6), (4, 3, 7), (2, 2, 5)];
const LOCAL_LOAD: &[Piece] = &[(12, 12, 5), (6, 4, 2), (3, 2, 6)];
const LOCAL_STORE: &[Piece] = &[(12, 9, 2), (8, 7, 6)];
const BRANCH: &[Piece] = &[(12, 12, 8), (11, 10, 3), (6, 5, 6), (4, 3, 1), (2, 2, 5)];
const JUMP: &[Piece] = &[
    (12, 12, 11),
    (11, 11, 4),
    (10, 9, 8),
    (8, 8, 10),
    (7, 7, 6),
    (6, 6, 7),
    (5, 3, 1),
    (2, 2, 5),
];

#[derive(Clone, Copy)]
pub struct Compressed {
    /// Without its `c.`.
    pub name: &'static str,
    pub long: u32,
    /// Those operands of the long form that its text has, by their positions.
    pub shown: &'static [usize],
}

/// With a destination and two sources.
fn registers(name: &str, [to, first, second]: [u32; 3]) -> u32 {
    bits_of(name) | to << 7 | first << 15 | second << 20
}

fn immediate(name: &str, to: u32, first: u32, constant: u32) -> u32 {
    registers(name, [to, first, 0]) | placed(constant, fields::IMMEDIATE)
}

/// The operations on one of `x8` to `x15`, in place.
fn in_place(word: u32) -> Option<(&'static str, u32)> {
    let [own, other] = [bits(word, 9, 7), bits(word, 4, 2)].map(|number| 8 + number);
    let name = match (bits(word, 11, 10), bits(word, 12, 12)) {
        (2, _) => return Some(("andi", immediate("andi", own, own, signed(word, SMALL)))),
        // With this bit, they are of RV64.
        (_, 1) => return None,
        (0, _) => "srli",
        (1, _) => "srai",
        _ => ["sub", "xor", "or", "and"][bits(word, 6, 5) as usize],
    };
    let is_shift = bits(word, 11, 11) == 0;
    let second = if is_shift { bits(word, 6, 2) } else { other };
    Some((name, registers(name, [own, own, second])))
}

/// `None` for what is reserved, and for what needs floats or 64 bits.
pub fn expand(half: u16) -> Option<Compressed> {
    let word = u32::from(half);
    let [own, other] = [bits(word, 11, 7), bits(word, 6, 2)];
    let [base, data] = [own, other].map(|number| 8 + (number & 7));
    let has_top = bits(word, 12, 12) == 1;
    let small = signed(word, SMALL);
    let nonzero = |constant: u32| (constant != 0).then_some(constant);
    let store = |base: u32, data: u32, pieces: &[Piece]| {
        registers("sw", [0, base, data]) | placed(unsigned(word, pieces), fields::STORE)
    };
    let jump =
        |link: u32| registers("jal", [link, 0, 0]) | placed(signed(word, JUMP), fields::JUMP);
    let branch =
        |name: &str| registers(name, [0, base, 0]) | placed(signed(word, BRANCH), fields::BRANCH);
    let (name, long, shown): (_, _, &[usize]) = match (word & 3, word >> 13) {
        (0, 0) if word == 0 => ("unimp", bits_of("unimp"), &[]),
        (0, 0) => {
            let offset = nonzero(unsigned(word, LOCAL))?;
            ("addi4spn", immediate("addi", data, SP, offset), &[0, 1, 2])
        }
        (0, 2) => (
            "lw",
            immediate("lw", data, base, unsigned(word, WORD)),
            &[0, 1],
        ),
        (0, 6) => ("sw", store(base, data, WORD), &[0, 1]),
        (1, 0) if own == 0 => ("nop", bits_of("addi"), &[]),
        (1, 0) => ("addi", immediate("addi", own, own, small), &[0, 2]),
        (1, 1) => ("jal", jump(RA), &[1]),
        (1, 2) => ("li", immediate("addi", own, 0, small), &[0, 2]),
        (1, 3) if own == SP => {
            let step = nonzero(signed(word, FRAME))?;
            ("addi16sp", immediate("addi", SP, SP, step), &[0, 2])
        }
        (1, 3) => {
            let upper = nonzero(signed(word, UPPER))?;
            ("lui", registers("lui", [own, 0, 0]) | upper, &[0, 1])
        }
        (1, 4) => in_place(word).map(|(name, long)| (name, long, &[0, 2][..]))?,
        (1, 5) => ("j", jump(0), &[1]),
        (1, 6) => ("beqz", branch("beq"), &[0, 2]),
        (1, 7) => ("bnez", branch("bne"), &[0, 2]),
        (2, 0) if !has_top => ("slli", registers("slli", [own, own, other]), &[0, 2]),
        (2, 2) => {
            let offset = unsigned(word, LOCAL_LOAD);
            ("lwsp", immediate("lw", nonzero(own)?, SP, offset), &[0, 1])
        }
        (2, 4) if other != 0 && has_top => ("add", registers("add", [own, own, other]), &[0, 2]),
        (2, 4) if other != 0 => ("mv", registers("add", [own, 0, other]), &[0, 2]),
        (2, 4) if !has_top => ("jr", immediate("jalr", 0, nonzero(own)?, 0), &[1]),
        (2, 4) if own == 0 => ("ebreak", bits_of("ebreak"), &[]),
        (2, 4) => ("jalr", immediate("jalr", RA, own, 0), &[1]),
        (2, 6) => ("swsp", store(SP, other, LOCAL_STORE), &[0, 1]),
        _ => return None,
    };
    Some(Compressed { name, long, shown })
}
