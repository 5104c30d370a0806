//! Runs an image one instruction at a time, and counts the cycles of one function in it.
//!
//! It shares the meaning and the price of an instruction with the tool, and nothing else. It knows
//! nothing of the harness, of the state at entry, or of where the tool expects memory to be.

pub mod board;
mod machine;
mod memory;
mod replay;
pub mod server;
pub mod triggers;

use std::collections::HashMap;
use std::path::Path;

use cargo_wcett::hardware::ir::{Address, Domain, Flow, Instruction, Register};
use cargo_wcett::hardware::platform::{MemoryKind, Pipeline, Platform, Price, Situation, Values};
use cargo_wcett::program::image::Image;
use serde_json::Value;

use crate::project::{Report, number, text};
use machine::{Devices, Machine, Script};
pub use memory::Junk;

/// The return address of the outermost call. No platform has memory there.
const EXIT: Address = 0xFFFF_FFF0;
/// The most instructions outside the callee: far more than any harness or caller in these tests
/// needs.
const MOST_UNTIMED_INSTRUCTIONS: u64 = 20_000_000;

/// The addresses that a report gives for one function.
#[derive(Clone, Copy)]
pub struct Callee {
    pub function: Address,
    pub panic: Address,
    pub stack_top: Address,
}

impl Callee {
    pub fn of(function: &Value) -> Self {
        let address = |key: &str| number(&function["image"][key]) as Address & !1;
        Self {
            function: address("function"),
            panic: address("panic"),
            stack_top: address("stack_top"),
        }
    }
}

/// How a run begins.
#[derive(Default)]
pub struct Start {
    /// The function to run, as an `extern "C" fn`.
    pub caller: Address,
    /// Its arguments, from r0 up.
    pub arguments: Vec<u32>,
    /// How many bytes of the stack are already in use.
    pub stack_depth: u32,
    /// What the other registers, the flags and all memory outside the image hold.
    pub junk: Junk,
    /// Bytes to write first, in order.
    pub writes: Vec<(Address, Vec<u8>)>,
    /// What devices give, in order. After these they give 0.
    pub device_reads: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned,
    Panicked,
    /// The callee was still running when it had passed the limit, or its caller never ended.
    StillRunning,
    /// The hardware would trap on the instruction at this address.
    Trapped(Address),
}

#[derive(Debug)]
pub struct Run {
    pub ending: Ending,
    /// The cycles of each call that returned. A recursive call is part of the one that made it.
    pub calls: Vec<u64>,
    /// How many reads of devices it made.
    pub device_reads: usize,
}

/// A call of the callee that has not yet returned.
struct OpenCall {
    return_address: Address,
    stack_pointer: Address,
    cycles: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Until {
    CalleeReturns,
    CallerReturns,
}

/// Where execution stands between two instructions.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Position {
    address: Address,
    it: u8,
    pipeline: Pipeline,
}

pub struct Emulator {
    platform: Platform,
    image: Image,
    decoded: HashMap<Position, (Instruction, Price)>,
}

/// The platform that a report names, with the wait states that it assumes.
pub fn platform_of(report: &Report) -> Platform {
    let core = Platform::core_named(text(&report.0["platform"])).expect("a known platform");
    let mut assumptions = report.0["assumptions"]
        .as_array()
        .into_iter()
        .flatten()
        .map(text);
    let stated = assumptions.find(|own| own.ends_with("peripheral wait states"));
    let mut numbers = stated
        .unwrap_or("")
        .split(' ')
        .filter_map(|word| word.parse().ok());
    Platform {
        flash_wait_states: numbers.next().unwrap_or(0),
        peripheral_wait_states: numbers.next().unwrap_or(0),
        ..Platform::new(core)
    }
}

impl Emulator {
    /// Loads the image that holds a function of a report.
    pub fn load(platform: Platform, function: &Value) -> Self {
        let path = Path::new(text(&function["image"]["elf"]));
        let file = std::fs::read(path).expect("the image exists");
        let image = Image::read(path, file, platform.core.architecture).expect("it parses");
        Self {
            platform,
            image,
            decoded: HashMap::new(),
        }
    }

    /// Where the function pointer in the static whose path ends with `name` points.
    ///
    /// A function's own symbol is no sure way to find it, since LLVM merges functions that are
    /// alike.
    pub fn pointer_in(&self, name: &str) -> Address {
        let symbol = self
            .image
            .symbols
            .iter()
            .find(|symbol| symbol.name.ends_with(name));
        let address = symbol
            .unwrap_or_else(|| panic!("the image has no static {name}"))
            .region
            .origin;
        memory::initial_word(&self.image.segments, address).expect("a static is loaded") & !1
    }

    /// Runs a caller to its end, and counts each call of `callee`. Stops a call that takes more
    /// than `limit` cycles.
    pub fn call(&mut self, start: &Start, callee: Callee, limit: u64) -> Run {
        self.run(start, callee, limit, Until::CallerReturns)
    }

    fn run(&mut self, start: &Start, callee: Callee, limit: u64, until: Until) -> Run {
        let Self {
            platform,
            image,
            decoded,
        } = self;
        let script = Script {
            values: &start.device_reads,
            reads: 0,
        };
        let mut machine = Machine::new(platform, &image.segments, start, callee.stack_top, script);
        let mut position = Position {
            address: start.caller,
            it: 0,
            pipeline: Pipeline::AFTER_JUMP,
        };
        let mut open: Option<OpenCall> = None;
        let mut calls = Vec::new();
        let mut untimed_instructions = 0;
        let abi = platform.core.architecture.abi();
        let ending = loop {
            let address = position.address;
            let stack_pointer = machine.get(abi.stack_pointer);
            let has_returned = |call: &mut OpenCall| {
                call.return_address == address && call.stack_pointer == stack_pointer
            };
            calls.extend(open.take_if(has_returned).map(|call| call.cycles));
            if address == EXIT || (until == Until::CalleeReturns && !calls.is_empty()) {
                break Ending::Returned;
            }
            if address == callee.panic {
                break Ending::Panicked;
            }
            if open.is_none() && address == callee.function {
                // However the call was made, lr now holds its return address: ARMv4T sets it with
                // `mov lr, pc`.
                open = Some(OpenCall {
                    return_address: machine.get(abi.link) & !1,
                    stack_pointer,
                    cycles: 0,
                });
                // The tool knows nothing of how a call is made.
                position.pipeline = Pipeline::AFTER_JUMP;
            }
            let is_over_limit = open.as_ref().is_some_and(|call| call.cycles > limit);
            if is_over_limit || untimed_instructions > MOST_UNTIMED_INSTRUCTIONS {
                break Ending::StillRunning;
            }
            let (instruction, price) = decoded
                .entry(position)
                .or_insert_with(|| decode(platform, image, position));
            let Some(cycles) = step(&mut machine, instruction, *price, &mut position) else {
                break Ending::Trapped(address);
            };
            match &mut open {
                Some(call) => call.cycles += u64::from(cycles),
                None => untimed_instructions += 1,
            }
        };
        Run {
            ending,
            calls,
            device_reads: machine.devices.reads,
        }
    }
}

fn decode(platform: &Platform, image: &Image, position: Position) -> (Instruction, Price) {
    let set = platform.core.architecture;
    let word = memory::initial_word(&image.segments, position.address);
    let mut instruction = set.decode(position.address, word.unwrap_or(0), position.it);
    if word.is_none() {
        instruction.flow = Flow::Unknown;
    }
    let next_word = memory::initial_word(&image.segments, instruction.next()).unwrap_or(0);
    let next = &set.decode(instruction.next(), next_word, instruction.mode);
    let situation = Situation {
        instruction: &instruction,
        next,
        pipeline: position.pipeline,
        fetched_from: platform.memory_of_code(MemoryKind::Code, position.address),
    };
    let price = platform.price(&situation);
    (instruction, price)
}

/// Runs one instruction, moves `position` past it, and gives its cycles. `None` if it traps.
fn step(
    machine: &mut Machine<'_, impl Devices>,
    instruction: &Instruction,
    price: Price,
    position: &mut Position,
) -> Option<u32> {
    *position = Position {
        address: instruction.next(),
        it: instruction.mode,
        pipeline: price.onward,
    };
    if machine.holds(instruction.condition) == 0 {
        return Some(price.skipped);
    }
    let mut cycles = price.executed;
    if let Some(variation) = price.variation {
        let operands = variation
            .registers
            .map(|register| Values::exactly(machine.get(register)));
        cycles += (variation.timing)(operands);
    }
    for op in &instruction.ops {
        machine.execute(op).ok()?;
    }
    cycles += machine.take_access_cycles(&price);
    let target = match instruction.flow {
        Flow::Next => return Some(cycles),
        Flow::Jump(target) | Flow::Call(target) => target,
        Flow::IndirectJump | Flow::IndirectCall => machine.get(Register::TARGET) & !1,
        Flow::Unknown => return None,
    };
    *position = Position {
        address: target,
        it: 0,
        pipeline: price.at_target,
    };
    Some(cycles)
}
