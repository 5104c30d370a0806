//! The slots of RISC-V's registers, and the places of its control registers.

use crate::hardware::ir::{Address, Register};

/// By number.
pub const NAMES: [&str; 32] = [
    "zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1", "a0", "a1", "a2", "a3", "a4",
    "a5", "a6", "a7", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "t3", "t4",
    "t5", "t6",
];

/// The slots from `Register::ZERO` on that have a meaning on every architecture.
const RESERVED: u8 = Register::OVERFLOW.0 + 1 - Register::ZERO.0;

/// The opposite of `mstatus.MIE`: 1 while no interrupt can be taken. It has the slot that `x0` does
/// not need.
pub const INTERRUPTS_MASKED: Register = Register(0);

pub const CONTROLS: u32 = 4096;
pub const MSTATUS: u32 = 0x300;
/// Has a bit that enables each interrupt.
pub const MIE: u32 = 0x304;
/// Where a handler returns to.
pub const MEPC: u32 = 0x341;
/// The lower bit of MPP in `mstatus`: the mode that a trap has come from.
pub const EARLIER_MODE: u32 = 1 << 11;
/// Which bit of `mstatus` is MIE.
pub const ENABLE_BIT: u32 = 3;

/// `x0` to `x31`.
pub const fn numbered(number: u32) -> Register {
    match number as u8 {
        0 => Register::ZERO,
        own if own < Register::ZERO.0 => Register(own),
        own => Register(own + RESERVED),
    }
}

/// A control register is lifted as a word of a device, since it can change by itself. The 4,096 of
/// them take 16 KiB of addresses, where chips have nothing.
pub const fn control_address(number: u32) -> Address {
    0xFFFF_8000 + 4 * number
}

/// The control register at such an address, for people.
pub fn control_at(address: Address) -> Option<String> {
    let offset = address.checked_sub(control_address(0))?;
    Some(match offset / 4 {
        CONTROLS.. => return None,
        MSTATUS => "mstatus".into(),
        MIE => "mie".into(),
        MEPC => "mepc".into(),
        0x342 => "mcause".into(),
        0x344 => "mip".into(),
        0xB00 => "mcycle".into(),
        0xB80 => "mcycleh".into(),
        number => format!("control register {number:#x}"),
    })
}
