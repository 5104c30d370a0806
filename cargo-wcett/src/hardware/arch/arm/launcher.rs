//! The launcher's machine code, with which any emulator can replay any state at entry.

use super::InstructionSet;
use crate::hardware::arch::{BlockWord, STUB_SIZE};
use crate::hardware::ir::{Address, Register};

/// The words of the block, in order.
pub fn block(set: InstructionSet) -> Vec<BlockWord> {
    let core =
        |numbers: std::ops::Range<u8>| numbers.map(|number| BlockWord::Register(Register(number)));
    let mut words = vec![BlockWord::Saved; 10];
    if !set.is_thumb() {
        words.extend(core(0..14).chain([BlockWord::Return(A32_RETURN), BlockWord::Function]));
        return words;
    }
    if set == InstructionSet::Armv7emFloat {
        words.extend([BlockWord::Saved; 16]);
        words.extend((0..32).map(|index| BlockWord::Register(Register::float(index))));
    }
    words.extend([Register::PRIMASK, Register::BASEPRI].map(BlockWord::Register));
    words.extend(core(8..14).chain([BlockWord::Function]).chain(core(0..8)));
    words
}

/// Entered with the switch's address in r0 and the harness's in r1. The switch's address follows
/// it.
const A32: [u32; 10] = [
    0xE590_0000, // ldr   r0, [r0]
    0xE350_0000, // cmp   r0, #0
    0x012F_FF11, // bxeq  r1
    0xE8A0_6FF0, // stm   r0!, {r4-r11, sp, lr}
    0xE890_FFFF, // ldm   r0, {r0-r12, sp, lr, pc}
    0xE59F_000C, // ldr   r0, switch           the function returns here
    0xE590_0000, // ldr   r0, [r0]
    0xE890_6FF0, // ldm   r0, {r4-r11, sp, lr}
    0xE12F_FF1E, // bx    lr
    0xE1A0_0000, // nop
];
const A32_RETURN: u32 = 20;

/// As `A32`, in instructions that ARMv6-M has too.
fn thumb(set: InstructionSet) -> Vec<u16> {
    let has_fpu = set == InstructionSet::Armv7emFloat;
    let mut code: Vec<u16> = vec![
        0x6800, // ldr   r0, [r0]
        0x2800, // cmp   r0, #0
        0xD100, // bne   . + 4
        0x4708, // bx    r1
        0xC0F0, // stm   r0!, {r4-r7}
        0x466A, 0x4673, 0x4644, 0x464D, 0x4656, 0x465F, // mov r2-r7, sp, lr, r8-r11
        0xC0FC, // stm   r0!, {r2-r7}
    ];
    if has_fpu {
        code.extend([0xECA0, 0x8A10]); // vstm  r0!, {s16-s31}
        code.extend([0xECB0, 0x0A20]); // vldm  r0!, {s0-s31}
    }
    code.extend([0xC806, 0xF381, 0x8810]); // ldm r0!, {r1, r2}; msr primask, r1
    if set >= InstructionSet::Armv7m {
        code.extend([0xF382, 0x8811]); // msr   basepri, r2
    }
    code.extend([
        0xC8FE, // ldm   r0!, {r1-r7}
        0x4688, 0x4691, 0x469A, 0x46A3, 0x46AC, 0x46B5, 0x46BE, // mov r8-r12, sp, lr, r1-r7
        0xC8FF, // ldm   r0, {r0-r7}
        0x47F0, // blx   lr
    ]);
    let load_switch = code.len();
    code.extend([
        0x4800, // ldr   r0, switch
        0x6800, // ldr   r0, [r0]
        0x3010, // adds  r0, #16
        0xC8FC, // ldm   r0!, {r2-r7}
        0x4695, 0x469E, 0x46A0, 0x46A9, 0x46B2, 0x46BB, // mov sp, lr, r8-r11, r2-r7
    ]);
    if has_fpu {
        code.extend([0xEC90, 0x8A10]); // vldm  r0, {s16-s31}
    }
    code.extend([
        0x3828, // subs  r0, #40
        0xC8F0, // ldm   r0!, {r4-r7}
        0x4770, // bx    lr
    ]);
    code.resize(code.len().next_multiple_of(2), 0xBF00);
    code[load_switch] |= (code.len() / 2 - (load_switch / 2 + 1)) as u16;
    code
}

/// The launcher's code, to be loaded at `origin`: a stub for each harness, and then what they
/// share.
pub fn code(
    set: InstructionSet,
    origin: Address,
    switch: Address,
    harnesses: &[Address],
) -> Vec<u8> {
    let thumb_bit = u32::from(set.is_thumb());
    let shared = origin + STUB_SIZE * harnesses.len() as u32;
    let mut words: Vec<u32> = Vec::new();
    for &harness in harnesses {
        if set.is_thumb() {
            // adr r0, . + 8; ldm r0, {r0, r1, r2}; bx r2; nop
            words.extend([0xC807_A001, 0xBF00_4710]);
        } else {
            // mov r0, pc; ldm r0, {r0, r1, pc}
            words.extend([0xE1A0_000F, 0xE890_8003]);
        }
        words.extend([switch, harness | thumb_bit, shared | thumb_bit]);
    }
    let mut bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
    if set.is_thumb() {
        bytes.extend(thumb(set).into_iter().flat_map(u16::to_le_bytes));
    } else {
        bytes.extend(A32.into_iter().flat_map(u32::to_le_bytes));
    }
    bytes.extend(switch.to_le_bytes());
    bytes
}

/// Calls `function` with the word at `argument`. The two follow the code.
pub fn bare_call(set: InstructionSet, function: u32, argument: Address) -> Vec<u8> {
    const THUMB: [u32; 3] = [
        0x4802_B510, // push {r4, lr}; ldr r0, argument
        0x4A02_6800, // ldr r0, [r0]; ldr r2, function
        0xBD10_4790, // blx r2; pop {r4, pc}
    ];
    const ARM: [u32; 8] = [
        0xE92D_4010, // push  {r4, lr}
        0xE59F_0014, // ldr   r0, argument
        0xE590_0000, // ldr   r0, [r0]
        0xE59F_2010, // ldr   r2, function
        0xE1A0_E00F, // mov   lr, pc
        0xE12F_FF12, // bx    r2
        0xE8BD_4010, // pop   {r4, lr}
        0xE12F_FF1E, // bx    lr
    ];
    let code: &[u32] = if set.is_thumb() { &THUMB } else { &ARM };
    let words = code.iter().copied().chain([argument, function]);
    words.flat_map(u32::to_le_bytes).collect()
}
