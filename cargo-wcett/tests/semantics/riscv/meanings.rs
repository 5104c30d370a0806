//! Single steps of `qemu-system-riscv32`, for seeded instructions of every name.

use std::collections::BTreeMap;

use cargo_wcett::analysis::sim::Machine;
use cargo_wcett::hardware::arch::Architecture;
use cargo_wcett::hardware::arch::riscv::{
    INTERRUPTS_MASKED, InstructionSet, control_address, numbered,
};
use cargo_wcett::hardware::ir::{Domain, Flow, Instruction, Register, code_address};
use cargo_wcett::hardware::platform::stopwatch::{Debugger, GdbDialect};
use cargo_wcett::hardware::platform::{CORES, Memory, Platform, Region};
use cargo_wcett::runner::gdb::Client;
use fastrand::Rng;

use super::{FULL, long_encoding};
use crate::qemu::serve;
use crate::symbolic::{Recording, assert_symbolic_run_agrees};
use crate::word;

const CASES_PER_NAME: usize = 60;

/// In the RAM of QEMU's `virt`. A jump of 1 MiB either way stays there.
const CODE: u32 = 0x8020_0000;
const WINDOW: Region = Region::new(0x8040_0000, 0x40);

const MSTATUS: u32 = 0x300;
const MSCRATCH: u32 = 0x340;
/// MIE.
const ENABLED: u32 = 1 << 3;
/// MPP and MPIE.
const EARLIER_MODE: u32 = 0x1880;

const DIALECT: GdbDialect = GdbDialect {
    architecture: "riscv",
    numbered: &[],
    program_counter: "pc",
    breakpoint: &[],
    end_of_comparators: 0,
};

#[derive(Clone, Debug, PartialEq)]
struct State {
    /// `x0` to `x31`, and then the program counter.
    registers: Vec<u32>,
    is_enabled: bool,
    scratch: u32,
    window: Vec<u8>,
}

impl State {
    fn status(&self) -> u32 {
        EARLIER_MODE | (ENABLED * u32::from(self.is_enabled))
    }
}

/// An address that the instruction forms lies in the window, and a jump stays in the RAM.
fn random_state(instruction: &Instruction, random: &mut Rng) -> State {
    let mut registers: Vec<u32> = (0..32).map(|_| word(random)).collect();
    // Equal operands are rare among random ones.
    if random.u8(..4) == 0 {
        registers.fill(word(random));
    }
    let transfer = instruction.ops.iter().find_map(|op| op.transfer());
    for (number, register) in registers.iter_mut().enumerate() {
        let own = numbered(number as u32);
        if let Some((_, address)) = transfer.filter(|(_, address)| address.register == own) {
            let place = WINDOW.origin + random.u32(..WINDOW.length - 4);
            *register = place.wrapping_sub(address.offset);
        } else if instruction.flow != Flow::Next && instruction.read() & own.mask() != 0 {
            *register = CODE + random.u32(..1 << 16);
        }
    }
    registers[0] = 0;
    registers.push(instruction.address);
    State {
        registers,
        is_enabled: random.bool(),
        scratch: word(random),
        window: (0..WINDOW.length).map(|_| random.u8(..)).collect(),
    }
}

/// `None` if the instruction faults, or reaches for what only one side has.
fn simulate(
    platform: &Platform,
    instruction: &Instruction,
    before: &State,
    context: &str,
) -> Option<State> {
    let controls = [(MSTATUS, EARLIER_MODE), (MSCRATCH, before.scratch)];
    let controls = controls.map(|(number, value)| (control_address(number), value.to_le_bytes()));
    let mut machine = Machine::new(platform);
    machine.map(WINDOW, &before.window, Memory::MAIN_RAM);
    for (address, bytes) in &controls {
        machine.map(Region::new(*address, 4), bytes, Memory::MAIN_RAM);
    }
    for number in 0..32 {
        machine.set(numbered(number), before.registers[number as usize]);
    }
    machine.set(INTERRUPTS_MASKED, (!before.is_enabled).into());
    let slots = machine.registers;
    let mut ours = Recording {
        machine,
        transfers: Vec::new(),
    };
    let mut next = instruction.next();
    if ours.holds(instruction.condition) != 0 {
        ours.run(instruction)?;
        assert_symbolic_run_agrees(instruction, &slots, &[INTERRUPTS_MASKED], &ours, context);
        next = match instruction.flow {
            Flow::Next => next,
            Flow::Jump(target) | Flow::Call(target) => target,
            _ => Some(code_address(ours.get(Register::TARGET))).filter(|&own| own >= CODE / 2)?,
        };
    }
    let machine = &mut ours.machine;
    let scratch = machine
        .read(control_address(MSCRATCH), 4)
        .unwrap()
        .try_into()
        .unwrap();
    Some(State {
        registers: (0..32)
            .map(|own| machine.get(numbered(own)))
            .chain([next])
            .collect(),
        is_enabled: machine.get(INTERRUPTS_MASKED) == 0,
        scratch: u32::from_le_bytes(scratch),
        window: machine
            .read(WINDOW.origin, WINDOW.length as usize)
            .unwrap()
            .to_vec(),
    })
}

fn step(client: &mut Client, encoding: u32, before: &State) -> State {
    let bytes: Vec<u8> = before
        .registers
        .iter()
        .flat_map(|own| own.to_le_bytes())
        .collect();
    assert_eq!(
        client.ask(&format!("G{}", hex::encode(bytes))).unwrap(),
        "OK"
    );
    client
        .set_register("mstatus", before.status().into())
        .unwrap();
    client
        .set_register("mscratch", before.scratch.into())
        .unwrap();
    client.write(WINDOW.origin, &before.window).unwrap();
    client
        .write(before.registers[32], &encoding.to_le_bytes())
        .unwrap();
    client.ask("s").unwrap();
    let bytes = hex::decode(client.ask("g").unwrap()).unwrap();
    State {
        registers: bytes.as_chunks().0[..33]
            .iter()
            .map(|&own| u32::from_le_bytes(own))
            .collect(),
        is_enabled: client.register("mstatus").unwrap() as u32 & ENABLED != 0,
        scratch: client.register("mscratch").unwrap() as u32,
        window: client.read(WINDOW.origin, WINDOW.length as usize).unwrap(),
    }
}

fn encoding(random: &mut Rng) -> u32 {
    const CONTROL: u32 = 0x73;
    // The opcode and the width of an atomic update, which few random words have.
    const ATOMIC: u32 = 0x202F;
    let word = long_encoding(random);
    match random.u8(..8) {
        0 | 1 => random.u16(..).into(),
        2 => word & !0x707F | ATOMIC,
        _ if word & 0x7F == CONTROL => {
            word & 0xF_FFFF | [MSTATUS, MSCRATCH][random.usize(..2)] << 20
        }
        _ => word,
    }
}

#[test]
fn every_instruction_with_a_price_agrees_with_qemu() {
    let processor = "rv32,zba=true,zbb=true,zbs=true";
    let machine = ["-M", "virt", "-bios", "none", "-cpu", processor];
    let (_server, mut client) = serve("riscv32", &machine, &DIALECT);
    let platform = Platform {
        devices: Vec::new(),
        ..Platform::new(CORES[0])
    };
    let mut random = Rng::with_seed(1);
    let mut counts: BTreeMap<String, usize> = BTreeMap::new();
    for _ in 0..1_000_000 {
        let encoding = encoding(&mut random);
        let instruction = FULL.decode(CODE + 2 * random.u32(..8), encoding, 0);
        if instruction.flow == Flow::Unknown {
            continue;
        }
        let text = FULL.disassemble(instruction.address, encoding);
        let name = text.split(' ').next().unwrap().split(".w").next().unwrap();
        let count = counts.entry(name.into()).or_default();
        if *count == CASES_PER_NAME {
            continue;
        }
        let before = random_state(&instruction, &mut random);
        let context = format!("{text} ({encoding:#x}) from {before:x?}");
        let Some(ours) = simulate(&platform, &instruction, &before, &context) else {
            continue;
        };
        if name == "sc" {
            // `lr.w zero` of the same address.
            step(&mut client, 0x1000_202F | encoding & 0xF_8000, &before);
        }
        assert_eq!(
            ours,
            step(&mut client, encoding, &before),
            "ours, then QEMU's, for {context}"
        );
        *count += 1;
    }
    // All that LLVM confirms, less the six long ones and the two short ones that have no price.
    assert_eq!(counts.len(), 98 + 28 - 8);
    counts.retain(|_, count| *count < CASES_PER_NAME);
    assert_eq!(counts, BTreeMap::new());
}

#[test]
fn a_core_that_splits_no_access_demands_alignment_and_atomics_always_do() {
    let strict = InstructionSet {
        splits_accesses: false,
        ..FULL
    };
    // `lw`, `lh`, `lb` and `sw`, and then `lr.w` and `amoadd.w`.
    let encodings = [
        0x0005_2503,
        0x0005_1503,
        0x0005_0503,
        0x00A5_2023,
        0x1005_252F,
        0x00B5_252F,
    ];
    let masks = |set: InstructionSet| {
        encodings.map(|own| {
            set.decode(0, own, 0)
                .ops
                .iter()
                .find_map(|op| op.access())
                .unwrap()
                .1
                .alignment_mask
        })
    };
    assert_eq!(masks(strict), [3, 1, 0, 3, 3, 3]);
    assert_eq!(masks(FULL), [0, 0, 0, 0, 3, 3]);
}
