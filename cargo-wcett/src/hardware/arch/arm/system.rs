//! What every Cortex-M has around its instructions. The addresses are those of the System Control
//! Space, in chapter B3 of the ARMv6-M and ARMv7-M Architecture Reference Manuals.

use object::read::elf::{AttributesSection, FileHeader};
use object::{LittleEndian, Object, ObjectSection, elf};

use super::{InstructionSet, bits};
use crate::hardware::arch::{Counters, Grouping, System, Timer, Untimed, Vectoring};
use crate::hardware::ir::Register;

const ARMV6M: System = System {
    vectoring: Vectoring::Table { alignment: 128 },
    most_vectors: 512,
    // VTOR.
    table_register: 0xE000_ED08,
    // NMI, HardFault and DebugMonitor.
    unmaskable: &[2, 3, 12],
    // From NMI to UsageFault.
    faults: 2..7,
    registers: 0xE000_0000..0xE010_0000,
    enables: &[
        // SysTick's control, ISER, ICSR, SHCSR and STIR.
        0xE000_E010..0xE000_E014,
        0xE000_E100..0xE000_E140,
        0xE000_ED04..0xE000_ED08,
        0xE000_ED24..0xE000_ED28,
        0xE000_EF00..0xE000_EF04,
    ],
    first_interrupt: 16,
    // ISER and ICER.
    set_enable: 0xE000_E100,
    clear_enable: 0xE000_E180,
    // SHPR and IPR.
    priorities: &[(4..16, 0xE000_ED18), (16..512, 0xE000_E400)],
    priority_bits: 0xC0,
    most_levels: 4,
    grouping: None,
    // Eight registers; and s0 to s15, FPSCR and a spare word.
    frame: 32,
    float_frame: 72,
    aliases: &[],
    clocks: Some(Counters {
        cycle_counter: None,
        timer: SYSTICK,
    }),
};

const SYSTICK: Timer = Timer {
    name: "SysTick",
    control: 0xE000_E010,
    reload: 0xE000_E014,
    current: 0xE000_E018,
    mask: 0x00FF_FFFF,
    runs: 1,
    on_core_clock: 1 << 2,
    has_wrapped: 1 << 16,
    vector: 15,
    interrupts: 1 << 1,
    // As on every STM32.
    other_divider: 8,
};

/// Each word here is one bit of the RAM.
const BIT_BAND: std::ops::Range<u32> = 0x2200_0000..0x2400_0000;

const ARMV7M: System = System {
    priority_bits: 0xE0,
    most_levels: 128,
    // AIRCR's PRIGROUP and SYSRESETREQ.
    grouping: Some(Grouping {
        register: 0xE000_ED0C,
        shift: 8,
        resets: 1 << 2,
    }),
    aliases: &[BIT_BAND],
    clocks: Some(Counters {
        // The DWT's CYCCNT.
        cycle_counter: Some(0xE000_1004),
        timer: SYSTICK,
    }),
    ..ARMV6M
};

pub fn system(set: InstructionSet) -> Option<&'static System> {
    match set {
        InstructionSet::Armv4t => None,
        InstructionSet::Armv6m => Some(&ARMV6M),
        _ => Some(&ARMV7M),
    }
}

/// A Thumb instruction's first half is the word's low half.
pub fn untimed(set: InstructionSet, word: u32) -> Untimed {
    let first = word & 0xFFFF;
    let second = word >> 16;
    let register = |number: u32| Register(number as u8);
    match (first, second) {
        // ARM state's `udf`.
        _ if !set.is_thumb() && word & 0xFFF0_00F0 == 0xE7F0_00F0 => Untimed::Stops,
        _ if !set.is_thumb() => Untimed::Unknown,
        // `wfe` and `wfi`.
        (0xBF20 | 0xBF30, _) | (0xF3AF, 0x8002 | 0x8003) => Untimed::Waits {
            wakes_if_masked: first == 0xBF30 || word == 0x8003_F3AF,
        },
        // `bkpt`, after which a debugger leaves its answer in r0.
        (0xBE00..=0xBEFF, _) => Untimed::Reads(register(0)),
        // `udf`, and what linkers fill gaps with.
        (0xDE00..=0xDEFF, _) | (0xF7F0..=0xF7FF, 0xA000..=0xAFFF) => Untimed::Stops,
        // `svc`.
        (0xDF00..=0xDFFF, _) => Untimed::Raises(11),
        // `mrs` and `vmrs`.
        (0xF3EF, _) => Untimed::Reads(register(bits(second, 11, 8))),
        (0xEEF1, _) if second & 0xFFF == 0xA10 && second < 0xF000 => {
            Untimed::Reads(register(second >> 12))
        }
        // `vmsr`.
        (0xEEE1, _) if second & 0xFFF == 0xA10 => Untimed::Harmless,
        // `msr` to MSP, to PSP, and to any other.
        (0xF380..=0xF38F, 0x8808) => Untimed::SetsStack(register(first & 15)),
        (0xF380..=0xF38F, 0x8809) => Untimed::SwitchesStacks,
        (0xF380..=0xF38F, 0x8800..=0x88FF) => Untimed::Harmless,
        _ => Untimed::Unknown,
    }
}

/// The register in which a store-exclusive says that it has failed.
pub fn failure_status(set: InstructionSet, word: u32) -> Option<Register> {
    let second = word >> 16;
    let number = match word & 0xFFF0 {
        _ if set < InstructionSet::Armv7m => return None,
        0xE840 => bits(second, 11, 8),
        0xE8C0 if matches!(bits(second, 7, 4), 4 | 5) => second & 15,
        _ => return None,
    };
    Some(Register(number as u8))
}

/// The values of `Tag_CPU_arch` and `Tag_ABI_VFP_args`, from ARM's "Addenda to the ABI".
fn attributes(file: &[u8]) -> Option<(u64, bool)> {
    const CPU_ARCH: u64 = 6;
    const VFP_ARGUMENTS: u64 = 28;
    let parsed = object::read::elf::ElfFile32::<LittleEndian>::parse(file).ok()?;
    let data = parsed.section_by_name(".ARM.attributes")?.data().ok()?;
    let section =
        AttributesSection::<elf::FileHeader32<LittleEndian>>::new(LittleEndian, data).ok()?;
    let subsection = section.subsections().ok()?.next().ok()??;
    let mut reader = subsection.subsubsections().next().ok()??.attributes();
    let mut architecture = None;
    let mut is_hard_float = false;
    while let Some(tag) = reader.read_tag().ok()? {
        // The names of the CPU are text, and so is each odd tag above 32.
        if matches!(tag, 4 | 5) || tag > 32 && tag % 2 == 1 {
            reader.read_string().ok()?;
            continue;
        }
        match (tag, reader.read_integer().ok()?) {
            (CPU_ARCH, value) => architecture = Some(value),
            (VFP_ARGUMENTS, value) => is_hard_float = value == 1,
            _ => {}
        }
    }
    Some((architecture?, is_hard_float))
}

/// The Rust target that an ELF file is built for, or else what it is built for in words. `None` if
/// it does not tell.
pub fn target_of(file: &[u8]) -> Option<Result<&'static str, String>> {
    let header = elf::FileHeader32::<LittleEndian>::parse(file).ok()?;
    if header.e_machine(LittleEndian) != elf::EM_ARM {
        return None;
    }
    Some(Ok(match attributes(file)? {
        (1 | 2, _) => "armv4t-none-eabi",
        (11 | 12, _) => "thumbv6m-none-eabi",
        (10, _) => "thumbv7m-none-eabi",
        (13, false) => "thumbv7em-none-eabi",
        (13, true) => "thumbv7em-none-eabihf",
        (16 | 17 | 21, _) => return Some(Err("ARMv8-M".into())),
        (number, _) => return Some(Err(format!("ARM's architecture number {number}"))),
    }))
}
