//! Times one call on a halted Cortex-M, through a debugger.

use std::io::{Error, Result};

use super::Cost;
use crate::hardware::ir::{Address, code_address};

/// What a debugger can do with a halted core. Registers go by GDB's names, in lower case.
pub trait Debugger {
    fn register(&mut self, name: &str) -> Result<u64>;
    fn set_register(&mut self, name: &str, value: u64) -> Result<()>;
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<()>;
    /// Runs from `start` with a breakpoint at each of `stops`. Gives where it stopped.
    fn run(&mut self, start: Address, stops: &[Address]) -> Result<Address>;
}

/// What a client of GDB's protocol must know of a family of cores.
pub struct GdbDialect {
    pub architecture: &'static str,
    /// The registers whose numbers are their positions here, whatever a server calls them.
    pub numbered: &'static [&'static str],
    pub program_counter: &'static str,
    /// The bytes that a breakpoint covers.
    pub breakpoint_size: u32,
}

pub const GDB_DIALECT: GdbDialect = GdbDialect {
    architecture: "arm",
    numbered: &[
        "r0", "r1", "r2", "r3", "r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12", "r13",
        "r14", "r15",
    ],
    program_counter: "r15",
    breakpoint_size: 2,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum CycleCounter {
    /// DWT CYCCNT, on Cortex-M3 and up
    Dwt,
    /// SysTick on the core's clock, up to 2^24 cycles
    Systick,
}

/// Code that goes at the top of the stack. The target reads its own counter, so that halting and
/// resuming add nothing to the count.
const STUB: [u16; 12] = [
    0x6001, // POKE:  str r1, [r0]
    0xE7FE, //        b .
    0x6026, // TIME:  str r6, [r4]   restart the counter
    0x6826, //        ldr r6, [r4]
    0x47A8, //        blx r5
    0x6827, //        ldr r7, [r4]
    0x3C08, //        subs r4, #8
    0x6824, //        ldr r4, [r4]   SysTick's status
    0xE7FE, // DONE:  b .
    0, 0, 0,
];
const POKED: Address = 2;
const TIME: Address = 4;
const DONE: Address = 16;

const THUMB_STATE: u64 = 1 << 24;
const SYSTICK_WRAPPED: u64 = 1 << 16;
const SYSTICK_MOST: u32 = 0xFF_FFFF;

const DEMCR: Address = 0xE000_EDFC;
const DWT_CONTROL: Address = 0xE000_1000;
const DWT_COUNT: Address = 0xE000_1004;
const SYSTICK_CONTROL: Address = 0xE000_E010;
const SYSTICK_RELOAD: Address = 0xE000_E014;
const SYSTICK_COUNT: Address = 0xE000_E018;
/// Full access to the FPU, in CPACR.
const ENABLE_FPU: (Address, u32) = (0xE000_ED88, 0xF << 20);

/// The pointers to code that one measurement needs.
pub struct TimedCall {
    pub harness: u32,
    pub function: u32,
    pub panic: u32,
}

pub struct Stopwatch<'d> {
    debugger: &'d mut dyn Debugger,
    counter: CycleCounter,
    stub: Address,
}

impl<'d> Stopwatch<'d> {
    /// Puts its code below `stack_top`.
    pub fn install(
        debugger: &'d mut dyn Debugger,
        counter: CycleCounter,
        stack_top: Address,
    ) -> Result<Self> {
        let stub = stack_top - size_of_val(&STUB) as Address;
        debugger.write(stub, &STUB.map(u16::to_le_bytes).concat())?;
        debugger.set_register("xpsr", THUMB_STATE)?;
        Ok(Self {
            debugger,
            counter,
            stub,
        })
    }

    fn run(
        &mut self,
        start: Address,
        registers: &[(&str, u32)],
        stops: &[Address],
    ) -> Result<Address> {
        for &(name, value) in registers {
            self.debugger.set_register(name, value.into())?;
        }
        self.debugger.run(start, stops)
    }

    /// Has the target itself write system registers, which not every server can.
    pub fn start_counter(&mut self, has_fpu: bool) -> Result<()> {
        let settings: [(Address, u32); 2] = match self.counter {
            CycleCounter::Dwt => [(DEMCR, 1 << 24), (DWT_CONTROL, 1)],
            CycleCounter::Systick => [(SYSTICK_RELOAD, SYSTICK_MOST), (SYSTICK_CONTROL, 0b101)],
        };
        for (address, value) in settings.into_iter().chain(has_fpu.then_some(ENABLE_FPU)) {
            self.run(
                self.stub,
                &[("r0", address), ("r1", value)],
                &[self.stub + POKED],
            )?;
        }
        Ok(())
    }

    /// The count includes the stub's call and one read of the counter: a few cycles too many, and
    /// never too few.
    pub fn time(&mut self, call: &TimedCall) -> Result<Cost> {
        let function = code_address(call.function);
        let done = self.stub + DONE;
        let at_entry = [("r13", self.stub), ("r14", done | 1)];
        if self.run(code_address(call.harness), &at_entry, &[function, done])? != function {
            return Err(Error::other("the harness did not call the function"));
        }
        // The arguments are in place. The harness is not resumed, so its registers are free.
        let counter = match self.counter {
            CycleCounter::Dwt => DWT_COUNT,
            CycleCounter::Systick => SYSTICK_COUNT,
        };
        let for_stub = [("r4", counter), ("r5", function | 1), ("r6", 0)];
        let stopped = self.run(
            self.stub + TIME,
            &for_stub,
            &[done, code_address(call.panic)],
        )?;
        if stopped != done {
            return Err(Error::other(format!(
                "the function stopped at {stopped:#x} without returning"
            )));
        }
        self.read_count()
    }

    fn read_count(&mut self) -> Result<Cost> {
        let status = self.debugger.register("r4")?;
        let before = self.debugger.register("r6")?;
        let after = self.debugger.register("r7")?;
        match self.counter {
            _ if before == after => Err(Error::other(
                "the counter does not run; QEMU and Cortex-M0 cores need `--counter systick`",
            )),
            CycleCounter::Systick if status & SYSTICK_WRAPPED != 0 => Err(Error::other(
                "the call took more than SysTick's 2^24 cycles",
            )),
            CycleCounter::Systick => Ok(before.wrapping_sub(after) & u64::from(SYSTICK_MOST)),
            CycleCounter::Dwt => Ok(after.wrapping_sub(before) & u64::from(u32::MAX)),
        }
    }
}
