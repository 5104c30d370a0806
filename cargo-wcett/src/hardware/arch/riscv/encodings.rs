//! Each instruction of 32 bits: its name, its fixed bits, its operands and what it does.

use super::fields::Fields;
use crate::hardware::ir::Operator::{self, *};

use Binary::*;
use Form::*;
use Meaning::*;
use Unary::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extension {
    Base,
    Atomics,
    Bits,
}

/// Which operands an instruction has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// So many registers.
    Three,
    Two,
    /// Two registers, and a constant of 12 bits or of 5.
    Immediate,
    Count,
    /// A destination, and a register with an offset.
    Offset,
    /// A source, and a register with an offset.
    Stored,
    /// Two registers and a distance.
    Near,
    /// A destination and a distance.
    Far,
    /// A destination and the upper 20 bits of a word.
    Upper,
    /// A destination, an address in a register, and two bits of ordering.
    Reserving,
    /// The same with a source.
    Atomic,
    /// A destination, a control register, and a source or a constant of 5 bits.
    Control,
    ControlImmediate,
    /// The two sets of accesses that a fence orders.
    Sets,
    /// None.
    Whole,
}

/// A function of two words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binary {
    Plain(Operator),
    /// With the second inverted.
    Inverted(Operator),
    /// By the low five bits of the second. They also name the bit for the next four.
    Shift(Operator),
    RotateLeft,
    WithBit(Operator),
    ClearBit,
    TakeBit,
    /// The first, shifted left by so many bits, plus the second.
    Scaled(u32),
    /// By this order.
    Least(Operator),
    Most(Operator),
    /// The second.
    Swap,
}

/// A function of one word.
#[derive(Clone, Copy)]
pub enum Unary {
    HighZeros,
    LowZeros,
    Ones,
    /// So many low bytes, with their sign.
    Extended(u8),
    LowHalf,
    /// 0xFF for each byte that is not 0.
    FilledBytes,
    SwappedBytes,
}

#[derive(Clone, Copy)]
pub enum Meaning {
    Alu(Binary),
    Of(Unary),
    Constant,
    /// Its own address, plus a constant.
    Here,
    Product,
    HighProduct(Operator),
    /// The high word, of a signed word and an unsigned one.
    MixedProduct,
    Quotient(Operator),
    Remainder(Operator),
    /// Of so many bytes.
    Load(u8),
    SignedLoad(u8),
    Store(u8),
    Reserve,
    StoreReserved,
    /// Gives a word of memory, and leaves a function of it and a source there.
    Update(Binary),
    /// The same for a control register.
    Exchange(Binary),
    /// If this comparison holds, or if it does not.
    Branch(Operator, bool),
    Jump,
    JumpToRegister,
    Fence,
    /// It traps, waits, or empties the pipeline.
    Untimed,
}

pub struct Encoding {
    pub name: &'static str,
    /// What it has wherever its form has no operand.
    bits: u32,
    pub form: Form,
    pub meaning: Meaning,
    pub extension: Extension,
}

impl Form {
    /// The bits that hold no operand.
    fn fixed(self) -> u32 {
        match self {
            Far | Upper => 0x0000_007F,
            Immediate | Offset | Stored | Near | Control | ControlImmediate => 0x0000_707F,
            Atomic => 0xF800_707F,
            Reserving => 0xF9F0_707F,
            Three | Count => 0xFE00_707F,
            Two => 0xFFF0_707F,
            Sets => 0xF00F_FFFF,
            Whole => u32::MAX,
        }
    }
}

const fn base(name: &'static str, bits: u32, form: Form, meaning: Meaning) -> Encoding {
    Encoding {
        name,
        bits,
        form,
        meaning,
        extension: Extension::Base,
    }
}

const fn atomic(name: &'static str, bits: u32, form: Form, meaning: Meaning) -> Encoding {
    Encoding {
        extension: Extension::Atomics,
        ..base(name, bits, form, meaning)
    }
}

const fn bits(name: &'static str, bits: u32, form: Form, meaning: Meaning) -> Encoding {
    Encoding {
        extension: Extension::Bits,
        ..base(name, bits, form, meaning)
    }
}

/// The first that fits counts.
#[rustfmt::skip]
static ALL: &[Encoding] = &[
    base("lui", 0x0000_0037, Upper, Constant),
    base("auipc", 0x0000_0017, Upper, Here),
    base("jal", 0x0000_006F, Far, Jump),
    base("jalr", 0x0000_0067, Offset, JumpToRegister),
    base("beq", 0x0000_0063, Near, Branch(Equal, true)),
    base("bne", 0x0000_1063, Near, Branch(Equal, false)),
    base("blt", 0x0000_4063, Near, Branch(LessSigned, true)),
    base("bge", 0x0000_5063, Near, Branch(LessSigned, false)),
    base("bltu", 0x0000_6063, Near, Branch(LessUnsigned, true)),
    base("bgeu", 0x0000_7063, Near, Branch(LessUnsigned, false)),
    base("lb", 0x0000_0003, Offset, SignedLoad(1)),
    base("lh", 0x0000_1003, Offset, SignedLoad(2)),
    base("lw", 0x0000_2003, Offset, Load(4)),
    base("lbu", 0x0000_4003, Offset, Load(1)),
    base("lhu", 0x0000_5003, Offset, Load(2)),
    base("sb", 0x0000_0023, Stored, Store(1)),
    base("sh", 0x0000_1023, Stored, Store(2)),
    base("sw", 0x0000_2023, Stored, Store(4)),
    base("addi", 0x0000_0013, Immediate, Alu(Plain(Add))),
    base("slti", 0x0000_2013, Immediate, Alu(Plain(LessSigned))),
    base("sltiu", 0x0000_3013, Immediate, Alu(Plain(LessUnsigned))),
    base("xori", 0x0000_4013, Immediate, Alu(Plain(Xor))),
    base("ori", 0x0000_6013, Immediate, Alu(Plain(Or))),
    base("andi", 0x0000_7013, Immediate, Alu(Plain(And))),
    base("slli", 0x0000_1013, Count, Alu(Shift(ShiftLeft))),
    base("sll", 0x0000_1033, Three, Alu(Shift(ShiftLeft))),
    base("srli", 0x0000_5013, Count, Alu(Shift(ShiftRight))),
    base("srl", 0x0000_5033, Three, Alu(Shift(ShiftRight))),
    base("srai", 0x4000_5013, Count, Alu(Shift(ShiftRightSigned))),
    base("sra", 0x4000_5033, Three, Alu(Shift(ShiftRightSigned))),
    base("add", 0x0000_0033, Three, Alu(Plain(Add))),
    base("sub", 0x4000_0033, Three, Alu(Plain(Subtract))),
    base("slt", 0x0000_2033, Three, Alu(Plain(LessSigned))),
    base("sltu", 0x0000_3033, Three, Alu(Plain(LessUnsigned))),
    base("xor", 0x0000_4033, Three, Alu(Plain(Xor))),
    base("or", 0x0000_6033, Three, Alu(Plain(Or))),
    base("and", 0x0000_7033, Three, Alu(Plain(And))),
    base("fence", 0x0000_000F, Sets, Fence),
    base("fence.i", 0x0000_100F, Whole, Untimed),
    base("ecall", 0x0000_0073, Whole, Untimed),
    base("ebreak", 0x0010_0073, Whole, Untimed),
    base("mret", 0x3020_0073, Whole, Untimed),
    base("wfi", 0x1050_0073, Whole, Untimed),
    base("unimp", 0xC000_1073, Whole, Untimed),
    // Zicsr.
    base("csrrw", 0x0000_1073, Control, Exchange(Swap)),
    base("csrrwi", 0x0000_5073, ControlImmediate, Exchange(Swap)),
    base("csrrs", 0x0000_2073, Control, Exchange(Plain(Or))),
    base("csrrsi", 0x0000_6073, ControlImmediate, Exchange(Plain(Or))),
    base("csrrc", 0x0000_3073, Control, Exchange(Inverted(And))),
    base("csrrci", 0x0000_7073, ControlImmediate, Exchange(Inverted(And))),
    // M.
    base("mul", 0x0200_0033, Three, Product),
    base("mulh", 0x0200_1033, Three, HighProduct(MultiplyHighSigned)),
    base("mulhsu", 0x0200_2033, Three, MixedProduct),
    base("mulhu", 0x0200_3033, Three, HighProduct(MultiplyHighUnsigned)),
    base("div", 0x0200_4033, Three, Quotient(DivideSigned)),
    base("divu", 0x0200_5033, Three, Quotient(DivideUnsigned)),
    base("rem", 0x0200_6033, Three, Remainder(DivideSigned)),
    base("remu", 0x0200_7033, Three, Remainder(DivideUnsigned)),
    // A.
    atomic("lr.w", 0x1000_202F, Reserving, Reserve),
    atomic("sc.w", 0x1800_202F, Atomic, StoreReserved),
    atomic("amoswap.w", 0x0800_202F, Atomic, Update(Swap)),
    atomic("amoadd.w", 0x0000_202F, Atomic, Update(Plain(Add))),
    atomic("amoxor.w", 0x2000_202F, Atomic, Update(Plain(Xor))),
    atomic("amoand.w", 0x6000_202F, Atomic, Update(Plain(And))),
    atomic("amoor.w", 0x4000_202F, Atomic, Update(Plain(Or))),
    atomic("amomin.w", 0x8000_202F, Atomic, Update(Least(LessSigned))),
    atomic("amomax.w", 0xA000_202F, Atomic, Update(Most(LessSigned))),
    atomic("amominu.w", 0xC000_202F, Atomic, Update(Least(LessUnsigned))),
    atomic("amomaxu.w", 0xE000_202F, Atomic, Update(Most(LessUnsigned))),
    // Zba.
    bits("sh1add", 0x2000_2033, Three, Alu(Scaled(1))),
    bits("sh2add", 0x2000_4033, Three, Alu(Scaled(2))),
    bits("sh3add", 0x2000_6033, Three, Alu(Scaled(3))),
    // Zbb.
    bits("andn", 0x4000_7033, Three, Alu(Inverted(And))),
    bits("orn", 0x4000_6033, Three, Alu(Inverted(Or))),
    bits("xnor", 0x4000_4033, Three, Alu(Inverted(Xor))),
    bits("min", 0x0A00_4033, Three, Alu(Least(LessSigned))),
    bits("minu", 0x0A00_5033, Three, Alu(Least(LessUnsigned))),
    bits("max", 0x0A00_6033, Three, Alu(Most(LessSigned))),
    bits("maxu", 0x0A00_7033, Three, Alu(Most(LessUnsigned))),
    bits("rol", 0x6000_1033, Three, Alu(RotateLeft)),
    bits("ror", 0x6000_5033, Three, Alu(Shift(RotateRight))),
    bits("rori", 0x6000_5013, Count, Alu(Shift(RotateRight))),
    bits("clz", 0x6000_1013, Two, Of(HighZeros)),
    bits("ctz", 0x6010_1013, Two, Of(LowZeros)),
    bits("cpop", 0x6020_1013, Two, Of(Ones)),
    bits("sext.b", 0x6040_1013, Two, Of(Extended(1))),
    bits("sext.h", 0x6050_1013, Two, Of(Extended(2))),
    bits("zext.h", 0x0800_4033, Two, Of(LowHalf)),
    bits("orc.b", 0x2870_5013, Two, Of(FilledBytes)),
    bits("rev8", 0x6980_5013, Two, Of(SwappedBytes)),
    // Zbs.
    bits("bclr", 0x4800_1033, Three, Alu(ClearBit)),
    bits("bclri", 0x4800_1013, Count, Alu(ClearBit)),
    bits("bext", 0x4800_5033, Three, Alu(TakeBit)),
    bits("bexti", 0x4800_5013, Count, Alu(TakeBit)),
    bits("binv", 0x6800_1033, Three, Alu(WithBit(Xor))),
    bits("binvi", 0x6800_1013, Count, Alu(WithBit(Xor))),
    bits("bset", 0x2800_1033, Three, Alu(WithBit(Or))),
    bits("bseti", 0x2800_1013, Count, Alu(WithBit(Or))),
];

pub fn find(Fields(word): Fields) -> Option<&'static Encoding> {
    ALL.iter().find(|own| word & own.form.fixed() == own.bits)
}

/// The bits that every instruction of this name has.
pub fn bits_of(name: &str) -> u32 {
    let found = ALL.iter().find(|own| own.name == name);
    found.expect("compressed instructions expand to these").bits
}
