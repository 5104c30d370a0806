//! One marked function on one platform: the code and memory that the simulator and the unroller both see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Input, Machine, Stated, lookalike};
use crate::entry::{Caller, Layout};
use crate::error::{Code, Error, Result};
use crate::image::{Image, LoopBound, Marked};
use crate::isa::{Address, Flow, Instruction, InstructionSet, Op, Register};
use crate::platform::{Memory, Platform, Price, Region};

/// The most bytes of arguments and referents.
const MOST_INPUT: u32 = 4 << 20;
/// Makes an overflowing stack fault rather than run into the arguments.
const GAP_BELOW_STACK: u32 = 256;
/// Where the harness is given the list of the caller's choices: memory that no platform uses.
const CHOICES_AT: Address = 0xD800_0000;
/// Where the stack lies below the statics, nothing tells how much RAM follows them. This much is taken to be there.
const RAM_AFTER_STATICS: u32 = 16 << 10;

#[derive(Clone)]
pub struct Subject<'a> {
    pub image: &'a Image,
    pub platform: &'a Platform,
    pub marked: &'a Marked,
    pub stack: Region,
    /// The input buffer, the room for referents, and the spare places.
    pub arguments: Region,
    pub layout: Arc<Layout>,
    /// Where the harness reads the caller's choices.
    pub choices: Region,
    /// The choices that every input starts from.
    pub caller: Caller,
    /// For an object: how many low bits of its address are as in `caller`, for every caller that is considered.
    pub pinned_bits: BTreeMap<usize, u32>,
    /// By address.
    pub stated: BTreeMap<Address, Stated>,
    pub loop_bounds: Vec<LoopBound>,
    /// Statics that keep their initial values.
    pub pinned: Vec<Region>,
    /// Code that is priced as if it lay two bytes further on, as it does in what ships.
    pub shifted_code: Vec<Region>,
    /// Panic entries that are ordinary code too.
    pub false_panics: BTreeSet<Address>,
}

pub struct Decoded {
    pub instruction: Instruction,
    pub price: Price,
}

impl<'a> Subject<'a> {
    pub fn new(image: &'a Image, platform: &'a Platform, marked: &'a Marked) -> Result<Self> {
        let length = marked.input_size.saturating_add(marked.room).saturating_add(3) & !3;
        let input_end = image.input_address.saturating_add(length);
        let is_stack_above = image.input_address < image.stack_top;
        if length > MOST_INPUT || is_stack_above && input_end.saturating_add(GAP_BELOW_STACK) >= image.stack_top {
            let size = marked.input_size;
            return Err(Error::new(Code::InputTooLarge, format!("the {size} bytes of arguments of `{}` do not fit in memory", marked.name))
                .help(format!("arguments and their referents may take {MOST_INPUT} bytes, and must fit in RAM beside the stack; lower `max_len`")));
        }
        let free =
            if is_stack_above { image.stack_top - GAP_BELOW_STACK - input_end } else { RAM_AFTER_STATICS + 4 * length };
        let layout = Layout::new(image, platform, marked, Region::new(input_end, free));
        let arguments = Region::new(image.input_address, length + layout.ram.length);
        let floor = if is_stack_above { arguments.end() + GAP_BELOW_STACK } else { image.stack_top & 0xFF00_0000 };
        let limit = image.stack_top.saturating_sub(platform.stack_size).max(floor);
        let is_described = marked.function != Address::MAX;
        Ok(Self {
            image,
            platform,
            marked,
            stack: Region::new(limit, image.stack_top - limit),
            arguments,
            layout: Arc::new(layout),
            choices: Region::new(CHOICES_AT, 4 * marked.sites.len() as u32),
            caller: Caller::default(),
            pinned_bits: BTreeMap::new(),
            stated: BTreeMap::new(),
            loop_bounds: Vec::new(),
            pinned: image.reserved.clone(),
            shifted_code: Vec::new(),
            false_panics: if is_described {
                lookalike::false_panics(image, platform.core.set, marked)
            } else {
                BTreeSet::new()
            },
        })
    }

    pub fn machine(&self) -> Machine<'a> {
        let mut machine = Machine::new(self.platform);
        machine.map(self.stack, &[], Memory::Ram);
        machine.map(self.arguments, &[], Memory::Ram);
        for segment in &self.image.segments {
            machine.map(segment.region(), &segment.bytes, if segment.writable { Memory::Ram } else { Memory::Code });
        }
        machine.map(self.layout.flash, &[], Memory::Code);
        machine.map(self.choices, &[], Memory::Ram);
        machine
    }

    /// Every argument 0, from the caller that every input starts from.
    pub fn blank_input(&self) -> Input {
        Input { bytes: vec![0; self.marked.input_size as usize], caller: self.caller.clone(), ..Input::default() }
    }

    pub fn is_panic(&self, address: Address) -> bool {
        self.image.panic_entries.contains_key(&address) && !self.false_panics.contains(&address)
    }

    /// Whether the byte at `address` is part of a static that counts as an input.
    pub fn is_free_static(&self, address: Address) -> bool {
        self.image.segment(address).is_some_and(|segment| segment.writable)
            && !self.image.symbol_at(address).is_some_and(|symbol| symbol.is_code)
            && !self.pinned.iter().any(|region| region.contains(address))
    }

    /// The byte of the image that a run on `input` starts with.
    pub fn static_byte(&self, input: &Input, address: Address) -> u8 {
        let initial = || self.image.bytes(address, 1).map_or(0, |bytes| bytes[0]);
        input.statics.get(&address).copied().unwrap_or_else(initial)
    }

    /// The mapped region that holds `address`.
    pub fn region(&self, address: Address) -> Option<(Region, Memory)> {
        let segments = self
            .image
            .segments
            .iter()
            .map(|segment| (segment.region(), if segment.writable { Memory::Ram } else { Memory::Code }));
        let devices = self.platform.devices.iter().map(|&region| (region, Memory::Device));
        let home = self.layout.at_home(address).map(|(_, reach)| reach);
        [self.stack, self.arguments, self.choices]
            .into_iter()
            .chain(home)
            .map(|region| (region, Memory::Ram))
            .chain(segments)
            .chain(devices)
            .find(|(region, _)| region.contains(address))
    }

    /// The registers in which a routine can return a value.
    pub fn result_registers(platform: &Platform) -> Vec<Register> {
        let floats = if platform.core.set == InstructionSet::Armv7emFloat { 4 } else { 0 };
        (0..4).map(Register).chain((0..floats).map(Register::float)).collect()
    }

    /// `None` if there is no code at `address`.
    pub fn decode(&self, address: Address, it: u8) -> Option<Decoded> {
        let set = self.platform.core.set;
        let instruction = decode(self.image, set, address, it)?;
        let next = set.decode(instruction.next(), self.image.word(instruction.next()).unwrap_or(0), instruction.it);
        let price = if self.shifted_code.iter().any(|region| region.contains(address)) {
            self.platform.price(&Instruction { address: address + 2, ..instruction.clone() }, &next)
        } else {
            self.platform.price(&instruction, &next)
        };
        Some(Decoded { price, instruction })
    }

    pub fn is_local_jump(&self, from: Address, to: Address) -> bool {
        is_local_jump(self.image, from, to)
    }
}

/// Whether a jump stays within its function.
fn is_local_jump(image: &Image, from: Address, to: Address) -> bool {
    image.symbol_at(from).is_some_and(|symbol| symbol.region.contains(to) && symbol.region.origin != to)
}

/// An instruction, with calls told from jumps. `None` if there is no code at `address`.
pub fn decode(image: &Image, set: InstructionSet, address: Address, it: u8) -> Option<Instruction> {
    let word = image.word(address).filter(|_| address.is_multiple_of(set.alignment()))?;
    let mut instruction = set.decode(address, word, it);
    // ARMv4T has no `blx`: it calls a pointer with `mov lr, pc`, then a jump.
    let follows_link = || {
        let before = address.wrapping_sub(4);
        let links = |op: &Op| matches!(op, Op::Move { to: Register::LR, from } if from.constant() == Some(address + 4));
        !set.is_thumb() && image.word(before).is_some_and(|word| set.decode(before, word, 0).ops.iter().any(links))
    };
    instruction.flow = match instruction.flow {
        Flow::IndirectJump if follows_link() => Flow::IndirectCall,
        // ARMv6-M uses `bl` for branches within a long function.
        Flow::Call(target) if set == InstructionSet::Armv6m && is_local_jump(image, address, target) => {
            Flow::Jump(target)
        }
        flow => flow,
    };
    Some(instruction)
}
