//! The IR: registers, operations on 32-bit words, and what the timing tables need to know of an
//! instruction.

use super::{Address, Operator};

/// What an instruction hands on to the decoder of the next. It is 0 after any jump.
pub type Mode = u8;

/// A slot of the machine's state, or a temporary. An architecture gives its registers the slots
/// below `ARCHITECTURAL` that have no name here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Register(pub u8);

impl Register {
    /// Always 0.
    pub const ZERO: Self = Self(15);
    /// The flags that some operations set. Each holds 0 or 1.
    pub const IS_NEGATIVE: Self = Self(16);
    pub const IS_ZERO: Self = Self(17);
    pub const CARRY: Self = Self(18);
    pub const OVERFLOW: Self = Self(19);
    /// Registers below this outlive an instruction.
    pub const ARCHITECTURAL: usize = 58;
    /// Where an indirect jump or call goes.
    pub const TARGET: Self = Self(58);
    pub const FIRST_TEMPORARY: u8 = 59;

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn is_flag(self) -> bool {
        (Self::IS_NEGATIVE.0..=Self::OVERFLOW.0).contains(&self.0)
    }

    /// Its bit in a set of architectural registers, or 0 if it is none.
    pub fn mask(self) -> u64 {
        if self == Self::ZERO || self.index() >= Self::ARCHITECTURAL {
            0
        } else {
            1 << self.0
        }
    }
}

/// A register plus a constant. One form for both keeps the simulator's operand fetch free of
/// branches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operand {
    pub register: Register,
    pub offset: u32,
}

impl Operand {
    pub fn plus(self, offset: u32) -> Self {
        Self {
            offset: self.offset.wrapping_add(offset),
            ..self
        }
    }

    pub fn constant(self) -> Option<u32> {
        (self.register == Register::ZERO).then_some(self.offset)
    }
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self {
            register,
            offset: 0,
        }
    }
}

impl From<u32> for Operand {
    fn from(offset: u32) -> Self {
        Self {
            register: Register::ZERO,
            offset,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Load,
    Store,
}

/// One transfer of 1, 2 or 4 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub size: u8,
    /// The address bits that must be 0.
    pub alignment_mask: u8,
}

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Move {
        to: Register,
        from: Operand,
    },
    Compute {
        operator: Operator,
        to: Register,
        a: Operand,
        b: Operand,
        c: Register,
    },
    /// `a + b + carry`, setting all four flags.
    AddWithFlags {
        to: Register,
        a: Operand,
        b: Operand,
        carry: Register,
    },
    /// `a - b`, setting all four flags.
    SubtractWithFlags {
        to: Register,
        a: Operand,
        b: Operand,
    },
    /// Sets the flags for a negative value and for 0.
    Test {
        value: Operand,
    },
    /// Zero-extends.
    Load {
        access: Access,
        to: Register,
        address: Operand,
    },
    Store {
        access: Access,
        from: Operand,
        address: Operand,
    },
}

impl Op {
    pub fn writes(&self) -> Option<Register> {
        match *self {
            Self::Move { to, .. }
            | Self::Compute { to, .. }
            | Self::AddWithFlags { to, .. }
            | Self::SubtractWithFlags { to, .. }
            | Self::Load { to, .. } => Some(to),
            Self::Test { .. } | Self::Store { .. } => None,
        }
    }

    pub fn reads(&self) -> [Register; 3] {
        let none = Register::ZERO;
        match *self {
            Self::Move { from: only, .. }
            | Self::Test { value: only }
            | Self::Load { address: only, .. } => [only.register, none, none],
            Self::Compute { a, b, c, .. } | Self::AddWithFlags { a, b, carry: c, .. } => {
                [a.register, b.register, c]
            }
            Self::SubtractWithFlags { a, b, .. }
            | Self::Store {
                from: a,
                address: b,
                ..
            } => [a.register, b.register, none],
        }
    }

    /// The direction and width of a load or store.
    pub fn access(&self) -> Option<(Direction, Access)> {
        match *self {
            Self::Load { access, .. } => Some((Direction::Load, access)),
            Self::Store { access, .. } => Some((Direction::Store, access)),
            _ => None,
        }
    }

    /// The direction and address of a load or store.
    pub fn transfer(&self) -> Option<(Direction, Operand)> {
        match *self {
            Self::Load { address, .. } => Some((Direction::Load, address)),
            Self::Store { address, .. } => Some((Direction::Store, address)),
            _ => None,
        }
    }
}

/// When an instruction runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Always,
    /// A test of the flags, by its number in [`super::Domain::holds`]. Opposites differ in bit 0.
    Flags(u8),
    Zero(Register),
    NonZero(Register),
    /// Whether `Equal`, `LessUnsigned` or `LessSigned` holds of two registers, or does not.
    Compare {
        operator: Operator,
        operands: [Register; 2],
        holds: bool,
    },
}

impl Condition {
    pub fn from_code(code: u32) -> Self {
        if code >= 14 {
            Self::Always
        } else {
            Self::Flags(code as u8)
        }
    }

    /// Its number as a test of the flags, had they been set by subtracting what it compares.
    pub fn code(self) -> Option<u8> {
        Some(match self {
            Self::Always => return None,
            Self::Flags(code) => code,
            Self::Zero(_) => 0,
            Self::NonZero(_) => 1,
            Self::Compare {
                operator, holds, ..
            } => {
                let if_true = match operator {
                    Operator::LessUnsigned => 3,
                    Operator::LessSigned => 11,
                    _ => 0,
                };
                if_true ^ u8::from(!holds)
            }
        })
    }
}

/// What follows an instruction that ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    Jump(Address),
    Call(Address),
    /// To [`Register::TARGET`]. Returns are of this kind.
    IndirectJump,
    IndirectCall,
    /// The tool does not know what this instruction does, or how long it takes.
    Unknown,
}

/// The rows of the cycle tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Data processing, including to pc.
    Alu,
    Branch,
    Multiply,
    MultiplyAccumulate,
    LongMultiply {
        signed: bool,
        operands: [Register; 2],
        accumulate: bool,
    },
    Divide {
        signed: bool,
        operands: [Register; 2],
    },
    /// One register. `narrow`: a halfword or signed transfer.
    Single {
        direction: Direction,
        write_back: bool,
        narrow: bool,
        addressing: Addressing,
    },
    /// Two registers.
    Pair {
        direction: Direction,
    },
    Multiple {
        direction: Direction,
        write_back: bool,
        count: u8,
    },
    Swap,
    TableBranch,
    /// Reads or writes a special register.
    Status,
    /// Masks or unmasks interrupts.
    Mask,
    Barrier,
    Float(FloatClass),
}

/// How a single access finds its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressing {
    /// A register and a constant.
    Offset,
    /// Two registers.
    Indexed,
    /// Beside the instruction itself.
    Literal,
    /// A register and a constant, for half of an atomic update.
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloatClass {
    /// Add, subtract, multiply and convert.
    Arithmetic,
    /// Compare, absolute value, negation, and moves within the FPU.
    Simple,
    /// A move to or from core registers.
    Move,
    Accumulate,
    /// Division and square root.
    Divide,
    Transfer {
        direction: Direction,
        words: u8,
        literal: bool,
    },
}

#[derive(Clone, Debug)]
pub struct Instruction {
    pub address: Address,
    pub size: u8,
    pub condition: Condition,
    pub ops: Vec<Op>,
    pub flow: Flow,
    pub class: Class,
    /// For the next instruction.
    pub mode: Mode,
}

impl Instruction {
    pub fn next(&self) -> Address {
        self.address.wrapping_add(self.size.into())
    }

    /// Whether it is a 32-bit instruction that lies in two words.
    pub fn straddles_words(&self) -> bool {
        self.size == 4 && self.address & 2 != 0
    }

    pub fn accesses_memory(&self) -> bool {
        self.ops.iter().any(|op| op.transfer().is_some())
    }

    /// The registers that it writes, as a mask over the architectural ones.
    pub fn written(&self) -> u64 {
        self.ops
            .iter()
            .filter_map(Op::writes)
            .fold(0, |mask, register| mask | register.mask())
    }

    /// The registers that it reads.
    pub fn read(&self) -> u64 {
        self.ops
            .iter()
            .flat_map(Op::reads)
            .fold(0, |mask, register| mask | register.mask())
    }

    /// The registers from which it forms addresses.
    pub fn address_sources(&self) -> u64 {
        let mut needed: Vec<Register> = Vec::new();
        for op in self.ops.iter().rev() {
            if op
                .writes()
                .is_some_and(|to| to.mask() == 0 && needed.contains(&to))
            {
                needed.extend(op.reads());
            }
            needed.extend(op.transfer().map(|(_, address)| address.register));
        }
        needed
            .into_iter()
            .fold(0, |mask, register| mask | register.mask())
    }

    /// Whether it does nothing but hand a mode on to those that follow.
    pub fn only_sets_mode(&self) -> bool {
        self.ops.is_empty() && self.mode != 0 && self.condition == Condition::Always
    }
}
