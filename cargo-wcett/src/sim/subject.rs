//! One marked function on one platform: the code and memory that the simulator and the unroller both see.

use std::collections::BTreeMap;

use super::{Input, Machine, Outcome, Simulator};
use crate::error::{Code, Error, Result};
use crate::image::{DESCRIPTION_AT, Image, LoopBound, Marked};
use crate::isa::{Address, Flow, Instruction, InstructionSet, Op, Register};
use crate::platform::{Cost, Memory, Platform, Price, Region};

/// The most bytes of arguments and referents.
const MOST_INPUT: u32 = 4 << 20;
const DESCRIPTION_ROOM: u32 = 1 << 20;

#[derive(Clone)]
pub struct Subject<'a> {
    pub image: &'a Image,
    pub platform: &'a Platform,
    pub marked: &'a Marked,
    pub stack: Region,
    /// The input buffer, and the room for referents.
    pub arguments: Region,
    /// Routines that are not run but charged, by address.
    pub stated: BTreeMap<Address, Cost>,
    pub loop_bounds: Vec<LoopBound>,
    /// Statics that keep their initial values.
    pub pinned: Vec<Region>,
    /// Bytes that every run starts with: the placement of referents.
    pub fixed: BTreeMap<Address, u8>,
    /// Code that is priced as if it lay two bytes further on, as it does in what ships.
    pub shifted_code: Vec<Region>,
}

pub struct Decoded {
    pub instruction: Instruction,
    pub price: Price,
}

impl<'a> Subject<'a> {
    pub fn new(image: &'a Image, platform: &'a Platform, marked: &'a Marked) -> Result<Self> {
        let length = marked.input_size.saturating_add(marked.room).saturating_add(3) & !3;
        let arguments = Region::new(image.input_address, length);
        // A gap makes an overflowing stack fault rather than run into the arguments.
        let floor = if image.input_address < image.stack_top {
            arguments.end().saturating_add(256)
        } else {
            image.stack_top & 0xFF00_0000
        };
        if length > MOST_INPUT || floor >= image.stack_top {
            let size = marked.input_size;
            return Err(Error::new(Code::InputTooLarge, format!("the {size} bytes of arguments of `{}` do not fit in memory", marked.name))
                .help(format!("arguments and their referents may take {MOST_INPUT} bytes, and must fit in RAM beside the stack; lower `max_len`")));
        }
        let limit = image.stack_top.saturating_sub(platform.stack_size).max(floor);
        let (stack, pinned) = (Region::new(limit, image.stack_top - limit), image.placement.into_iter().collect());
        Ok(Self {
            image,
            platform,
            marked,
            stack,
            arguments,
            stated: BTreeMap::new(),
            loop_bounds: Vec::new(),
            pinned,
            fixed: BTreeMap::new(),
            shifted_code: Vec::new(),
        })
    }

    pub fn machine(&self) -> Machine<'a> {
        let mut machine = Machine::new(self.platform);
        machine.map(self.stack, &[], Memory::Ram);
        machine.map(self.arguments, &[], Memory::Ram);
        for segment in &self.image.segments {
            machine.map(segment.region(), &segment.bytes, if segment.writable { Memory::Ram } else { Memory::Code });
        }
        machine
    }

    pub fn is_panic(&self, address: Address) -> bool {
        self.image.panic_entries.contains_key(&address)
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
        input.statics.get(&address).or(self.fixed.get(&address)).copied().unwrap_or_else(initial)
    }

    /// The mapped region that holds `address`.
    pub fn region(&self, address: Address) -> Option<(Region, Memory)> {
        let segments = self
            .image
            .segments
            .iter()
            .map(|segment| (segment.region(), if segment.writable { Memory::Ram } else { Memory::Code }));
        let devices = self.platform.devices.iter().map(|&region| (region, Memory::Device));
        [(self.stack, Memory::Ram), (self.arguments, Memory::Ram)]
            .into_iter()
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
        let mut instruction =
            set.decode(address, self.image.word(address).filter(|_| address.is_multiple_of(set.alignment()))?, it);
        let next = set.decode(instruction.next(), self.image.word(instruction.next()).unwrap_or(0), instruction.it);
        instruction.flow = match instruction.flow {
            Flow::IndirectJump if self.follows_link(&instruction) => Flow::IndirectCall,
            Flow::Call(target) if self.is_far_jump(address, target) => Flow::Jump(target),
            flow => flow,
        };
        let price = if self.shifted_code.iter().any(|region| region.contains(address)) {
            self.platform.price(&Instruction { address: address + 2, ..instruction.clone() }, &next)
        } else {
            self.platform.price(&instruction, &next)
        };
        Some(Decoded { price, instruction })
    }

    /// ARMv4T has no `blx`: it calls a pointer with `mov lr, pc`, then a jump.
    fn follows_link(&self, jump: &Instruction) -> bool {
        let (set, before) = (self.platform.core.set, jump.address.wrapping_sub(4));
        let links = |op: &Op| matches!(op, Op::Move { to: Register::LR, from } if from.constant() == Some(jump.next()));
        !set.is_thumb() && self.image.word(before).is_some_and(|word| set.decode(before, word, 0).ops.iter().any(links))
    }

    /// ARMv6-M uses `bl` for branches within a long function.
    fn is_far_jump(&self, from: Address, to: Address) -> bool {
        self.platform.core.set == InstructionSet::Armv6m
            && self.image.symbol_at(from).is_some_and(|symbol| symbol.region.contains(to) && symbol.region.origin != to)
    }
}

/// Has every harness in the image describe its function.
pub fn describe(image: &Image, platform: &Platform) -> Result<Vec<Marked>> {
    let describe_one = |&entry: &Address| {
        let blank = Marked::blank(entry);
        let mut subject = Subject::new(image, platform, &blank).ok()?;
        subject.fixed = (image.describe_switch..).zip(DESCRIPTION_AT.to_le_bytes()).collect();
        let mut simulator = Simulator::new(&subject);
        simulator.machine.map(Region::new(DESCRIPTION_AT, DESCRIPTION_ROOM), &[], Memory::Ram);
        (simulator.run(&Input::default(), 0).outcome == Outcome::Rejected).then_some(())?;
        let bytes = simulator.machine.read(DESCRIPTION_AT, DESCRIPTION_ROOM as usize)?;
        Marked::read(image, entry, bytes)
    };
    image.entries.iter().map(describe_one).collect::<Option<_>>().ok_or_else(|| {
        Error::new(
            Code::BadImage,
            format!("a harness in {} does not run on {}", image.path.display(), platform.core.name),
        )
        .help("look for rustflags that name another CPU, and for a `[memory]` or stack too small for the arguments")
    })
}
