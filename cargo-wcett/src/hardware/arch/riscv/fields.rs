//! Where an instruction keeps its registers and its constant.

use crate::hardware::arch::encoding::{bits, sign_extend};

/// Some bits of a constant: the highest and the lowest in the instruction, and where the lowest lies
/// in the constant.
pub type Piece = (u32, u32, u32);

pub const AUIPC: u32 = 0x17;
pub const JALR: u32 = 0x67;

pub const IMMEDIATE: &[Piece] = &[(31, 20, 0)];
pub const STORE: &[Piece] = &[(31, 25, 5), (11, 7, 0)];
pub const BRANCH: &[Piece] = &[(31, 31, 12), (30, 25, 5), (11, 8, 1), (7, 7, 11)];
pub const UPPER: &[Piece] = &[(31, 12, 12)];
pub const JUMP: &[Piece] = &[(31, 31, 20), (30, 21, 1), (20, 20, 11), (19, 12, 12)];

pub fn unsigned(word: u32, pieces: &[Piece]) -> u32 {
    let placed = |&(high, low, at): &Piece| bits(word, high, low) << at;
    pieces.iter().map(placed).sum()
}

/// The first piece starts with the sign.
pub fn signed(word: u32, pieces: &[Piece]) -> u32 {
    let (high, low, at) = pieces[0];
    sign_extend(unsigned(word, pieces), at + high - low + 1)
}

/// The bits of an instruction that hold `constant`.
pub fn placed(constant: u32, pieces: &[Piece]) -> u32 {
    let placed = |&(high, low, at): &Piece| bits(constant, at + high - low, at) << low;
    pieces.iter().map(placed).sum()
}

/// An instruction of 32 bits.
#[derive(Clone, Copy)]
pub struct Fields(pub u32);

impl Fields {
    pub fn opcode(self) -> u32 {
        bits(self.0, 6, 0)
    }

    pub fn destination(self) -> u32 {
        bits(self.0, 11, 7)
    }

    /// A register's number, or the small constant for a control register.
    pub fn first(self) -> u32 {
        bits(self.0, 19, 15)
    }

    /// A register's number, or the constant of a shift.
    pub fn second(self) -> u32 {
        bits(self.0, 24, 20)
    }

    pub fn control(self) -> u32 {
        bits(self.0, 31, 20)
    }

    pub fn constant(self, pieces: &[Piece]) -> u32 {
        signed(self.0, pieces)
    }
}
