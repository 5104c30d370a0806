//! RISC-V's encodings against LLVM, and their meanings against QEMU.

mod encodings;
mod meanings;

use cargo_wcett::hardware::arch::riscv::InstructionSet;
use fastrand::Rng;

const PLAIN: InstructionSet = InstructionSet {
    has_atomics: false,
    manipulates_bits: false,
    splits_accesses: true,
};
const FULL: InstructionSet = InstructionSet {
    has_atomics: true,
    manipulates_bits: true,
    splits_accesses: true,
};

/// A word of 32 bits. Each field often has one of the few values that tell instructions apart.
fn long_encoding(random: &mut Rng) -> u32 {
    let mut field = |width: u32, likely: &[u32]| match random.u8(..3) {
        0 => random.u32(..1 << width),
        _ => likely[random.usize(..likely.len())],
    };
    let major = field(5, &[3, 4, 4, 4, 11, 12, 12, 28]);
    let top = field(
        7,
        &[
            0, 1, 4, 5, 8, 0x10, 0x14, 0x18, 0x20, 0x24, 0x30, 0x30, 0x34,
        ],
    );
    let second = field(5, &[0, 1, 2, 4, 5, 7, 0x18]);
    // With all of the low five bits set, an instruction is longer still.
    let major = if major & 7 == 7 { 4 } else { major };
    let others = random.u32(..) & 0x000F_FF80;
    let others = if random.u8(..8) == 0 {
        others & 0x1000
    } else {
        others
    };
    top << 25 | second << 20 | others | major << 2 | 3
}
