//! Instruction semantics against QEMU: seeded random instructions of every class, one step at a
//! time.
//!
//! Each is also run on symbolic values, whose results must then evaluate to the same.

mod classes;
mod qemu;
mod riscv;
mod symbolic;

use cargo_wcett::analysis::sim::Machine;
use cargo_wcett::hardware::arch::Architecture;
use cargo_wcett::hardware::arch::arm::InstructionSet;
use cargo_wcett::hardware::ir::{Domain, Flow, Instruction, Register};
use cargo_wcett::hardware::platform::{Memory, MemoryKind, Platform, Region};
use fastrand::Rng;

use classes::Class;
use qemu::{Qemu, State};
use symbolic::{Recording, assert_symbolic_run_agrees};

const CASES_PER_CLASS: usize = 80;

fn word(random: &mut Rng) -> u32 {
    const EDGES: [u32; 12] = [
        0,
        1,
        31,
        32,
        33,
        0xFF,
        0x7FFF,
        0x8000,
        0x8000_8000,
        0x7FFF_FFFF,
        0x8000_0000,
        u32::MAX,
    ];
    [
        random.u32(..),
        random.u32(..),
        EDGES[random.usize(..12)],
        random.u32(..) >> random.u32(..32),
    ][random.usize(..4)]
}

fn float(random: &mut Rng) -> u32 {
    let magnitude = match random.u8(..6) {
        0 => [
            0,
            1,
            0x7F80_0000,
            0x7FC0_0001,
            0x7F80_0001,
            0x4F00_0000,
            0x4F80_0000,
            0x7F7F_FFFF,
        ][random.usize(..8)],
        1 => (f32::from(random.u8(..)) / 2.0).to_bits(),
        2 => random.u32(..) >> 1,
        _ => random.u32(100..160) << 23 | random.u32(..) >> 9,
    };
    magnitude | u32::from(random.bool()) << 31
}

/// Registers that an address is formed from point into the window, or are small.
fn random_state(random: &mut Rng, qemu: &Qemu, instruction: &Instruction) -> State {
    let mut registers = [0; Register::ARCHITECTURAL];
    for (index, register) in registers.iter_mut().enumerate().take(15) {
        let pointer = qemu.window.origin
            + qemu.window.length / 2
            + (random.u32(..64) & if index == 13 || random.bool() { !3 } else { !0 });
        let is_address = instruction.address_sources() >> index & 1 == 1;
        *register = if index == 13 || is_address && random.u8(..3) > 0 {
            pointer
        } else if is_address {
            random.u32(..16)
        } else {
            word(random)
        };
    }
    for (register, width) in qemu.flags() {
        registers[register.index()] = random.u32(..1 << width);
    }
    if qemu.set == InstructionSet::Armv7emFloat {
        (0..32).for_each(|index| registers[Register::float(index).index()] = float(random));
    }
    State {
        registers,
        pc: instruction.address,
        it: 0,
        memory: Vec::new(),
    }
}

/// `None` if the instruction faults, or leaves the memory that both sides have.
fn simulate(
    platform: &Platform,
    qemu: &Qemu,
    instruction: &Instruction,
    encoding: u32,
    before: &State,
    context: &str,
) -> Option<State> {
    let mut ours = Recording {
        machine: Machine::new(platform),
        transfers: Vec::new(),
    };
    let code = qemu.code_around(instruction.address, encoding);
    ours.machine
        .map(qemu.window, &qemu.window_contents, Memory::MAIN_RAM);
    ours.machine.map(
        Region::new(instruction.address - qemu::CODE_REACH, 2 * qemu::CODE_REACH),
        &code,
        Memory {
            kind: MemoryKind::Code,
            ..Memory::MAIN_RAM
        },
    );
    ours.machine.registers[..Register::ARCHITECTURAL].copy_from_slice(&before.registers);
    let mut pc = instruction.next();
    if ours.holds(instruction.condition) != 0 {
        ours.run(instruction)?;
        let flags = [
            Register::N,
            Register::Z,
            Register::C,
            Register::V,
            Register::Q,
        ];
        assert_symbolic_run_agrees(instruction, &before.registers, &flags, &ours, context);
        pc = match instruction.flow {
            Flow::Next => pc,
            Flow::Jump(target) | Flow::Call(target) => target,
            _ => Some(ours.get(Register::TARGET))
                .filter(|target| target % qemu.set.alignment() == 0 && *target < 0xE000_0000)?,
        };
    }
    let registers: [u32; Register::ARCHITECTURAL] = ours.machine.registers
        [..Register::ARCHITECTURAL]
        .try_into()
        .unwrap();
    // Cortex-M ignores the low bits of the stack pointer, and compilers never set them.
    let is_comparable = !qemu.set.is_thumb() || registers[13].is_multiple_of(4);
    let memory = ours
        .transfers
        .iter()
        .map(|&(address, _)| address & !3)
        .flat_map(|word| [word, word + 4])
        .filter(|&word| qemu.window.contains(word));
    let memory = memory
        .collect::<Vec<u32>>()
        .into_iter()
        .map(|word| (word, ours.machine.read(word, 4).unwrap().to_vec()))
        .collect();
    is_comparable.then_some(State {
        registers,
        pc,
        it: instruction.mode,
        memory,
    })
}

fn compare(core: &str, set: InstructionSet, classes: &[Class]) {
    let platform = Platform {
        devices: Vec::new(),
        ..Platform::new(Platform::core_named(core).unwrap())
    };
    let mut random = Rng::with_seed(1);
    let mut qemu = Qemu::start(set, &mut random);
    for class in classes {
        let mut compared = 0;
        for _ in 0..CASES_PER_CLASS * 400 {
            let encoding = class.encoding(set, &mut random);
            let address = qemu.code_address(&mut random);
            let in_block = set >= InstructionSet::Armv7m && random.u8(..4) == 0;
            let it = if in_block {
                random.u8(..14) << 4
                    | if class.name.contains("branch") {
                        8
                    } else {
                        random.u8(1..16)
                    }
            } else {
                0
            };
            let instruction = set.decode(address, encoding, it);
            if instruction.flow == Flow::Unknown
                || instruction.flow != Flow::Next && it & 7 != 0
                || class.is_unpredictable(encoding, in_block)
            {
                continue;
            }
            let before = State {
                it,
                ..random_state(&mut random, &qemu, &instruction)
            };
            let context = format!(
                "{} ({encoding:#010x}, {}, IT {it:#x}) from {:x?}",
                class.name,
                set.disassemble(address, encoding),
                before.registers
            );
            let Some(expected) =
                simulate(&platform, &qemu, &instruction, encoding, &before, &context)
            else {
                continue;
            };
            assert_eq!(
                expected,
                qemu.step(encoding, &before, &expected),
                "ours, then QEMU's, for {context}"
            );
            compared += 1;
            if compared == CASES_PER_CLASS {
                break;
            }
        }
        assert_eq!(
            compared, CASES_PER_CLASS,
            "too few instructions of the class {} were decoded",
            class.name
        );
    }
}

#[test]
fn arm_state_agrees_with_qemu() {
    compare("ptarm", InstructionSet::Armv4t, classes::ARM);
}

#[test]
fn armv6m_agrees_with_qemu() {
    compare("cortex-m0", InstructionSet::Armv6m, classes::BASELINE);
}

#[test]
fn thumb_2_agrees_with_qemu() {
    compare(
        "cortex-m3",
        InstructionSet::Armv7m,
        &[classes::BASELINE, classes::THUMB_2].concat(),
    );
}

#[test]
fn dsp_and_fpu_agree_with_qemu() {
    compare(
        "cortex-m4f",
        InstructionSet::Armv7emFloat,
        &[classes::DSP, classes::FPU].concat(),
    );
}

#[test]
fn a_core_does_not_know_the_instructions_of_larger_ones() {
    let mut random = Rng::with_seed(2);
    for (set, classes) in [
        (InstructionSet::Armv6m, classes::THUMB_2),
        (InstructionSet::Armv7m, classes::DSP),
        (InstructionSet::Armv7em, classes::FPU),
    ] {
        for class in classes
            .iter()
            .filter(|class| !class.name.starts_with("shared"))
        {
            for encoding in (0..200).map(|_| class.encoding(set, &mut random)) {
                assert_eq!(
                    set.decode(0, encoding, 0).flow,
                    Flow::Unknown,
                    "{} {encoding:#x} on {set:?}",
                    class.name
                );
            }
        }
    }
}
