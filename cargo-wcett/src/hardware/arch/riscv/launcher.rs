//! The launcher's machine code, with which any emulator can replay any state at entry.

use super::abi::{A0, RA, SAVED, SP, T0, T1};
use super::fields::{self, AUIPC, JALR, Piece};
use super::registers::{ENABLE_BIT, INTERRUPTS_MASKED, MSTATUS, numbered};
use crate::hardware::arch::{BlockWord, STUB_SIZE};
use crate::hardware::ir::Address;

/// The other opcodes that it uses, each with the bits that choose among its instructions.
const LW: u32 = 0x2003;
const SW: u32 = 0x2023;
const ADDI: u32 = 0x13;
const LUI: u32 = 0x37;
const BNE: u32 = 0x1063;
const JAL: u32 = 0x6F;
const CSRRSI: u32 = 0x6073;
const CSRRCI: u32 = 0x7073;

/// `registers` are the destination and the two sources, with 0 for one that it lacks.
fn encoded(opcode: u32, registers: [u32; 3], constant: u32, pieces: &[Piece]) -> u32 {
    let [to, first, second] = registers;
    opcode | to << 7 | first << 15 | second << 20 | fields::placed(constant, pieces)
}

fn with_constant(opcode: u32, to: u32, first: u32, constant: u32) -> u32 {
    encoded(opcode, [to, first, 0], constant, fields::IMMEDIATE)
}

fn store(from: u32, base: u32, offset: u32) -> u32 {
    encoded(SW, [0, base, from], offset, fields::STORE)
}

/// Passes over the next instruction unless `register` is 0.
fn skip_unless_zero(register: u32) -> u32 {
    encoded(BNE, [0, register, 0], 8, fields::BRANCH)
}

/// Two instructions that load `address`, or what lies there.
fn at_address(opcode: u32, register: u32, address: Address) -> [u32; 2] {
    // The lower part has a sign.
    let upper = address.wrapping_add(0x800);
    [
        encoded(LUI, [register, 0, 0], upper, fields::UPPER),
        with_constant(opcode, register, register, address),
    ]
}

/// The registers that the launcher keeps for its own caller.
fn kept() -> impl Iterator<Item = u32> {
    SAVED.into_iter().chain(SP..T0)
}

/// Those that it loads, with the one that points to the block last.
fn loaded() -> impl Iterator<Item = u32> {
    (SP..32).filter(|&own| own != T0).chain([T0])
}

/// The words of the block, in order.
pub fn block() -> Vec<BlockWord> {
    let saved = kept().map(|_| BlockWord::Saved);
    let call = [BlockWord::Register(INTERRUPTS_MASKED), BlockWord::Function];
    let registers = loaded().map(|own| BlockWord::Register(numbered(own)));
    saved.chain(call).chain(registers).collect()
}

/// Entered with the harness's address in `t1`.
fn shared(switch: Address) -> Vec<u32> {
    let offsets = |first: u32| (first..).step_by(4);
    let load = |(own, offset): (u32, u32)| with_constant(LW, own, T0, offset);
    let mask = 4 * kept().count() as u32;
    let enabling = |opcode: u32| with_constant(opcode, 0, 1 << ENABLE_BIT, MSTATUS);
    let mut code = Vec::from(at_address(LW, T0, switch));
    code.extend([skip_unless_zero(T0), with_constant(JALR, 0, T1, 0)]);
    code.extend(kept().zip(offsets(0)).map(|(own, at)| store(own, T0, at)));
    code.extend([load((T1, mask)), enabling(CSRRCI)]);
    code.extend([skip_unless_zero(T1), enabling(CSRRSI)]);
    code.extend(
        [RA].into_iter()
            .chain(loaded())
            .zip(offsets(mask + 4))
            .map(load),
    );
    code.push(with_constant(JALR, RA, RA, 0));
    code.extend(at_address(LW, T0, switch));
    code.extend(kept().zip(offsets(0)).map(load));
    code.push(with_constant(JALR, 0, RA, 0));
    code
}

fn bytes(words: Vec<u32>) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

/// A stub for each harness, and then what they share.
pub fn code(switch: Address, harnesses: &[Address]) -> Vec<u8> {
    let mut words = Vec::new();
    for (index, &harness) in harnesses.iter().enumerate() {
        let from_stub = STUB_SIZE * (harnesses.len() - index) as u32;
        words.extend([
            encoded(AUIPC, [T1, 0, 0], 0, fields::UPPER),
            with_constant(LW, T1, T1, 12),
            encoded(JAL, [0; 3], from_stub - 8, fields::JUMP),
            harness,
            0,
        ]);
    }
    words.extend(shared(switch));
    bytes(words)
}

/// Calls `function` with the word at `argument`.
pub fn bare_call(function: Address, argument: Address) -> Vec<u8> {
    const FRAME: u32 = 16;
    let mut code = vec![
        with_constant(ADDI, SP, SP, FRAME.wrapping_neg()),
        store(RA, SP, 0),
    ];
    code.extend(at_address(LW, A0, argument));
    code.extend(at_address(ADDI, T1, function));
    code.extend([
        with_constant(JALR, RA, T1, 0),
        with_constant(LW, RA, SP, 0),
        with_constant(ADDI, SP, SP, FRAME),
        with_constant(JALR, 0, RA, 0),
    ]);
    bytes(code)
}
