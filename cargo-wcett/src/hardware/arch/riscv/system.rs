//! How a core in machine mode takes traps, and the names that `riscv-rt` gives the code for them.
//! The registers are those of the RISC-V Instruction Set Manual, volume II.

use super::registers::{CONTROLS, MEPC, MSTATUS, control_address};
use crate::hardware::arch::{System, Traps, Vectoring};

const MTVEC: u32 = 0x305;
const MHARTID: u32 = 0xF14;

/// The vector of every exception. The others are of interrupts.
pub const EXCEPTIONS: usize = 0;
/// One for each bit of `mie`.
const VECTORS: usize = 32;

const STATUS: std::ops::Range<u32> = control_address(MSTATUS)..control_address(MSTATUS + 1);

/// Interrupt controllers differ from chip to chip, so every interrupt is taken to be enabled.
/// None interrupts a handler unless that unmasks them, so there is one priority.
pub static MACHINE_MODE: System = System {
    vectoring: Vectoring::Traps(Traps {
        entries: &["_start_trap", "_pre_init_trap"],
        jumps: "_vector_table",
        jumps_mode: 1,
        handler_tables: &["__CORE_INTERRUPTS", "__EXTERNAL_INTERRUPTS", "__INTERRUPTS"],
        exception_table: "__EXCEPTIONS",
        own_entry: ["_start_", "_trap"],
        core_number: control_address(MHARTID),
        return_address: control_address(MEPC),
    }),
    most_vectors: VECTORS,
    table_register: control_address(MTVEC),
    unmaskable: &[EXCEPTIONS],
    faults: EXCEPTIONS..EXCEPTIONS + 1,
    registers: control_address(0)..control_address(CONTROLS),
    enables: &[STATUS],
    // No vector has a bit in a bank.
    first_interrupt: VECTORS,
    set_enable: 0,
    clear_enable: 0,
    priorities: &[],
    priority_bits: 0,
    most_levels: 1,
    grouping: None,
    frame: 0,
    float_frame: 0,
    aliases: &[],
    clocks: None,
};
