//! The roles of the registers in the calling convention ILP32, and the compiler's routines.

use super::registers::{INTERRUPTS_MASKED, numbered};
use crate::hardware::arch::{Abi, Arithmetic, Calculation, Control, Helper};
use crate::hardware::ir::Register;

pub const RA: u32 = 1;
pub const SP: u32 = 2;
pub const T0: u32 = 5;
pub const T1: u32 = 6;
pub const T2: u32 = 7;
pub const A0: u32 = 10;

/// `ra`, and `s0` to `s11`.
pub const SAVED: [u32; 13] = [RA, 8, 9, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27];
/// `gp`, `tp`, and `s0` to `s11`.
const PRESERVED: [u32; 14] = [3, 4, 8, 9, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27];

const fn registers<const COUNT: usize>(numbers: [u32; COUNT]) -> [Register; COUNT] {
    let mut list = [Register::ZERO; COUNT];
    let mut index = 0;
    while index < COUNT {
        list[index] = numbered(numbers[index]);
        index += 1;
    }
    list
}

/// So many registers, from `first` on.
const fn from<const COUNT: usize>(first: u32) -> [Register; COUNT] {
    let mut numbers = [0; COUNT];
    let mut index = 0;
    while index < COUNT {
        numbers[index] = first + index as u32;
        index += 1;
    }
    registers(numbers)
}

pub static ILP32: Abi = Abi {
    stack_pointer: numbered(SP),
    link: numbered(RA),
    stack_alignment: 16,
    push_reach: 0,
    // No chip that is known has memory above this.
    end_of_memory: 0xE000_0000,
    arguments: &from::<8>(A0),
    aligns_register_pairs: false,
    float_arguments: &[],
    results: &from::<2>(A0),
    further_results: &[],
    largest_result: 8,
    saved: &registers(SAVED),
    preserved: &registers(PRESERVED),
    general: &from::<29>(SP + 1),
    controls: &[Control::of_all_interrupts(INTERRUPTS_MASKED)],
    starts_masked: true,
    flags: &[],
    cleared: &[],
};

/// For a name such as `__udivdi3`, which GCC has given its routines and LLVM has kept: what follows
/// the underscores.
fn routine(name: &str) -> Option<&str> {
    let rest = name.strip_prefix("__")?;
    let is_conversion = rest.starts_with("fix") || rest.starts_with("float");
    let is_plain = rest.bytes().all(|own| own.is_ascii_alphanumeric());
    let operands = rest.trim_end_matches(['2', '3', '4']);
    let has_mode = ["si", "di", "ti", "sf", "df"]
        .iter()
        .any(|mode| operands.ends_with(mode));
    (is_plain && has_mode && (is_conversion || operands != rest)).then_some(rest)
}

pub fn helper(name: &str) -> Option<Helper> {
    let rest = routine(name)?;
    let is_float = rest.contains("sf") || rest.contains("df");
    Some(if is_float {
        Helper::SoftFloat
    } else {
        Helper::Other
    })
}

pub fn calculation(name: &str) -> Option<Calculation> {
    let rest = routine(name)?;
    let float = |operation: Arithmetic| Calculation::Float {
        words: if rest.ends_with("sf3") { 1 } else { 2 },
        operation,
    };
    Some(match rest {
        "udivdi3" | "divdi3" => Calculation::Division {
            words: 2,
            is_signed: rest == "divdi3",
            has_remainder: false,
        },
        "addsf3" | "subsf3" | "adddf3" | "subdf3" => float(Arithmetic::Add),
        "mulsf3" | "muldf3" => float(Arithmetic::Multiply),
        "divsf3" | "divdf3" => float(Arithmetic::Divide),
        _ => return None,
    })
}
