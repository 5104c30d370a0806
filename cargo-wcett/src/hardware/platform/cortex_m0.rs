//! The Cortex-M0 and M0+, which differ only in the length of their pipelines.

use super::cortex_m::{self, NOT_CHECKED_ON_SILICON, WithWaitStates};
use super::{Core, Platform, Price};
use crate::hardware::arch::arm::InstructionSet;
use crate::hardware::ir::{Class, Flow, Instruction};

const THREE_STAGES: Core = Core {
    name: "cortex-m0",
    target: "thumbv6m-none-eabi",
    architecture: &InstructionSet::Armv6m,
    code: cortex_m::CODE,
    ram: cortex_m::RAM,
    devices: cortex_m::DEVICES,
    timing: &WithWaitStates(|platform, situation| table(platform, situation.instruction, 2)),
    family: "Cortex-M",
    rustc_flags: &[],
    has_prebuilt_library: true,
    takes_wait_states: true,
    takes_slow_multiplier: true,
    assumptions: &[NOT_CHECKED_ON_SILICON],
};

pub static M0: Core = THREE_STAGES;

pub static M0_PLUS: Core = Core {
    name: "cortex-m0plus",
    timing: &WithWaitStates(|platform, situation| table(platform, situation.instruction, 1)),
    ..THREE_STAGES
};

fn table(platform: &Platform, instruction: &Instruction, refill: u32) -> Price {
    let jumps = instruction.flow != Flow::Next;
    Price::fixed(match instruction.class {
        // `bl`, `mrs`, `msr` and the barriers.
        _ if instruction.size == 4 => 2 + refill,
        Class::Multiple { count, .. } if jumps => 2 + refill + u32::from(count),
        Class::Multiple { count, .. } => 1 + u32::from(count),
        Class::Single { .. } => 2,
        Class::Multiply if platform.slow_multiplier => 32,
        _ if jumps => 1 + refill,
        _ => 1,
    })
}
