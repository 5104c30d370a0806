//! The Cortex-M3, M4 and M4F. Every penalty in the manuals is charged, and no saving is credited.

use super::cortex_m::{self, NOT_CHECKED_ON_SILICON, WithWaitStates};
use super::{Core, OperandTiming, Platform, Price, Situation, Variation};
use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::{Class, FloatClass, Flow};

const BASE: Core = Core {
    name: "cortex-m3",
    target: "thumbv7m-none-eabi",
    architecture: &InstructionSet::Armv7m,
    code: cortex_m::CODE,
    ram: cortex_m::RAM,
    devices: cortex_m::DEVICES,
    timing: &WithWaitStates(|platform, situation| {
        table(platform, situation, Multiplier::Iterating)
    }),
    family: "Cortex-M",
    rustc_flags: &[],
    has_prebuilt_library: true,
    takes_wait_states: true,
    takes_slow_multiplier: false,
    assumptions: &[NOT_CHECKED_ON_SILICON],
};

pub static M3: Core = BASE;

const WITH_DSP: Core = Core {
    name: "cortex-m4",
    target: "thumbv7em-none-eabi",
    architecture: &InstructionSet::Armv7em,
    timing: &WithWaitStates(|platform, situation| {
        table(platform, situation, Multiplier::SingleCycle)
    }),
    ..BASE
};

pub static M4: Core = WITH_DSP;

pub static M4F: Core = Core {
    name: "cortex-m4f",
    target: "thumbv7em-none-eabihf",
    architecture: &InstructionSet::Armv7emFloat,
    assumptions: &[
        NOT_CHECKED_ON_SILICON,
        "the FPU in its reset mode, with no lazy stacking pending",
    ],
    ..WITH_DSP
};

/// A pipeline refill when the target is not fetched early. A straddling target adds one.
const REFILL: u32 = 2;

/// A division takes from 2 to 12 cycles.
const DIVISION_SPREAD: u32 = 10;

static UNSIGNED_DIVISION: OperandTiming = OperandTiming {
    typical: division_extra,
    most: None,
};

static SIGNED_DIVISION: OperandTiming = OperandTiming {
    typical: |operands| division_extra(operands.map(|value| (value as i32).unsigned_abs())),
    most: None,
};

/// How a long or accumulating multiplication is done.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Multiplier {
    Iterating,
    SingleCycle,
}

fn table(platform: &Platform, situation: &Situation<'_>, multiplier: Multiplier) -> Price {
    let Situation {
        instruction, next, ..
    } = situation;
    let is_m3 = multiplier == Multiplier::Iterating;
    let mut price = Price::fixed(match instruction.class {
        Class::Alu | Class::Branch | Class::Multiply => 1,
        Class::MultiplyAccumulate if is_m3 => 2,
        // The manual does not say which operands end these early.
        Class::LongMultiply { accumulate, .. } if is_m3 => 5 + 2 * u32::from(accumulate),
        Class::MultiplyAccumulate | Class::LongMultiply { .. } => 1,
        Class::Single { literal, .. } if instruction.flow != Flow::Next => 3 + u32::from(literal),
        Class::Single { literal, .. } => 2 + u32::from(literal),
        Class::Pair { literal, .. } => 3 + u32::from(literal),
        Class::Multiple { count, .. } => 1 + u32::from(count),
        Class::TableBranch => 4,
        Class::Divide { .. } | Class::Status | Class::Mask | Class::Swap => 2,
        // A refill, or the one buffered store that can be in flight.
        Class::Barrier => {
            4 + platform
                .peripheral_wait_states
                .max(3 * platform.flash_wait_states)
        }
        Class::Float(class) => float(class, instruction.written() & next.read() != 0),
    });
    if instruction.flow != Flow::Next {
        price = Price {
            executed: price.executed + REFILL,
            spread: 1,
            variation: Variation::Refill,
            ..price
        };
    } else if instruction.written() & next.address_sources() != 0 {
        // The next instruction's stall is charged here, where it does not depend on how that one
        // was reached.
        price.executed += 1;
    }
    if let Class::Divide { signed, operands } = instruction.class {
        let timing = if signed {
            &SIGNED_DIVISION
        } else {
            &UNSIGNED_DIVISION
        };
        price = Price {
            spread: DIVISION_SPREAD,
            variation: Variation::Operands(operands, timing),
            ..price
        };
    }
    price
}

fn float(class: FloatClass, result_is_used_next: bool) -> u32 {
    let stall = u32::from(result_is_used_next);
    match class {
        FloatClass::Simple => 1,
        FloatClass::Move => 2,
        FloatClass::Arithmetic => 1 + stall,
        FloatClass::Accumulate => 3 + stall,
        FloatClass::Divide => 14 + stall,
        FloatClass::Transfer { words, literal, .. } => 1 + u32::from(words) + u32::from(literal),
    }
}

/// The cycles beyond 2 that a division takes, as the CMEmu project models `udiv`. `sdiv` uses the
/// magnitudes.
fn division_extra([dividend, divisor]: [u32; 2]) -> u32 {
    match (dividend.checked_ilog2(), divisor.checked_ilog2()) {
        (Some(top), Some(bottom)) if top >= bottom => 3 + (top - bottom) / 4,
        (Some(_), Some(_)) => 1,
        _ => 0,
    }
}
