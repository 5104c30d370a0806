//! ARM's registers, their roles in its procedure call standard, and its run-time routines.

use super::InstructionSet;
use crate::hardware::arch::{Abi, Arithmetic, Calculation, Control, Helper};
use crate::hardware::ir::Register;

/// r0 to r14 have their own numbers. The program counter is folded into operands.
impl Register {
    pub const SP: Self = Self(13);
    pub const LR: Self = Self(14);
    pub const N: Self = Self::IS_NEGATIVE;
    pub const Z: Self = Self::IS_ZERO;
    pub const C: Self = Self::CARRY;
    pub const V: Self = Self::OVERFLOW;
    pub const Q: Self = Self(20);
    /// The four GE flags, in bits 0 to 3.
    pub const GE: Self = Self(21);
    /// The float comparison flags, in bits 0 to 3 as V, C, Z, N.
    pub const FLOAT_FLAGS: Self = Self(22);
    pub const PRIMASK: Self = Self(23);
    pub const BASEPRI: Self = Self(24);
    pub const FAULTMASK: Self = Self(25);
    const FIRST_FLOAT: u8 = 26;

    /// `s0` to `s31`.
    pub const fn float(index: u32) -> Self {
        Self(Self::FIRST_FLOAT + (index & 31) as u8)
    }
}

/// `core` registers from r`first` on, and then float registers from s`first` on.
const fn registers<const COUNT: usize>(first: u8, core: usize) -> [Register; COUNT] {
    let mut list = [Register::ZERO; COUNT];
    let mut index = 0;
    while index < COUNT {
        list[index] = if index < core {
            Register(first + index as u8)
        } else {
            Register::float(first as u32 + (index - core) as u32)
        };
        index += 1;
    }
    list
}

/// r4 to r11, and s16 to s31.
const PRESERVED_WITH_FLOATS: [Register; 24] = {
    let mut list = registers::<24>(4, 8);
    let mut index = 8;
    while index < list.len() {
        list[index] = Register::float(8 + index as u32);
        index += 1;
    }
    list
};

const PRIMASK: Control = Control::of_all_interrupts(Register::PRIMASK);

const BASEPRI: Control = Control {
    register: Register::BASEPRI,
    most: 0xFF,
    masks_all: false,
    describe: |value| format!("BASEPRI is {value:#x}"),
};

const ARMV4T: Abi = Abi {
    stack_pointer: Register::SP,
    link: Register::LR,
    stack_alignment: 8,
    // `vpush` of 32 registers.
    push_reach: 128,
    // The core keeps its own registers from here on.
    end_of_memory: 0xE000_0000,
    arguments: &registers::<4>(0, 4),
    aligns_register_pairs: true,
    float_arguments: &[],
    results: &registers::<4>(0, 4),
    further_results: &[],
    // Four doubles.
    largest_result: 32,
    saved: &registers::<11>(4, 11),
    preserved: &registers::<8>(4, 8),
    general: &registers::<13>(0, 13),
    controls: &[],
    starts_masked: false,
    flags: &[
        (Register::N, 1),
        (Register::Z, 1),
        (Register::C, 1),
        (Register::V, 1),
        (Register::Q, 1),
        (Register::GE, 0b1111),
        (Register::FLOAT_FLAGS, 0b1111),
    ],
    cleared: &[Register::FAULTMASK],
};

const ARMV6M: Abi = Abi {
    controls: &[PRIMASK],
    ..ARMV4T
};

const ARMV7M: Abi = Abi {
    controls: &[PRIMASK, BASEPRI],
    ..ARMV4T
};

const HARD_FLOAT: Abi = Abi {
    float_arguments: &registers::<16>(0, 0),
    results: &registers::<8>(0, 4),
    further_results: &registers::<4>(4, 0),
    preserved: &PRESERVED_WITH_FLOATS,
    general: &registers::<45>(0, 13),
    ..ARMV7M
};

pub fn abi(set: InstructionSet) -> &'static Abi {
    match set {
        InstructionSet::Armv4t => &ARMV4T,
        InstructionSet::Armv6m => &ARMV6M,
        InstructionSet::Armv7m | InstructionSet::Armv7em => &ARMV7M,
        InstructionSet::Armv7emFloat => &HARD_FLOAT,
    }
}

pub fn register_name(register: Register) -> String {
    match register.0.checked_sub(Register::FIRST_FLOAT) {
        Some(index) => format!("s{index}"),
        None => format!("r{}", register.0),
    }
}

/// The routines of ARM's run-time ABI.
pub fn helper(name: &str) -> Option<Helper> {
    let rest = name.strip_prefix("__aeabi_")?;
    // `fadd`, `d2iz`, `ul2f` and the like.
    let is_float = rest.starts_with(['f', 'd']) || rest.ends_with("2f") || rest.ends_with("2d");
    Some(match rest {
        "uidiv" | "uidivmod" | "idiv" | "idivmod" => Helper::Divide {
            is_signed: rest.starts_with('i'),
            remainder: rest.ends_with("mod").then_some(Register(1)),
        },
        _ if rest.starts_with("memclr") => Helper::Clear,
        _ if rest.starts_with("memset") => Helper::Fill { length: 1 },
        _ if rest.starts_with("mem") => Helper::Copy,
        _ if is_float => Helper::SoftFloat,
        _ => Helper::Other,
    })
}

/// From the Run-time ABI for the ARM Architecture, sections 4.1.2 and 4.3.1.
pub fn calculation(name: &str) -> Option<Calculation> {
    let rest = name.strip_prefix("__aeabi_")?;
    let float = |operation: Arithmetic| Calculation::Float {
        words: if rest.starts_with('f') { 1 } else { 2 },
        operation,
    };
    Some(match rest {
        "uidiv" | "uidivmod" | "idiv" | "idivmod" | "uldivmod" | "ldivmod" => {
            Calculation::Division {
                words: if rest.contains('l') { 2 } else { 1 },
                is_signed: !rest.starts_with('u'),
                has_remainder: rest.ends_with("mod"),
            }
        }
        "fadd" | "fsub" | "dadd" | "dsub" => float(Arithmetic::Add),
        "fmul" | "dmul" => float(Arithmetic::Multiply),
        "fdiv" | "ddiv" => float(Arithmetic::Divide),
        _ => return None,
    })
}
