//! Registers, memory and devices, as the operations of an instruction see them.

use cargo_wcett::hardware::ir::{Access, Address, Direction, Domain, Operator, Register};
use cargo_wcett::hardware::platform::{Memory, MemoryKind, Platform, Price};
use cargo_wcett::program::image::Segment;

use super::memory::{Pages, segment_at};
use super::{EXIT, Start};

/// A misaligned access, or a write to read-only memory.
pub struct Trap;

pub trait Devices {
    fn read(&mut self, address: Address) -> u32;

    fn write(&mut self, _address: Address, _bytes: &[u8]) {}
}

/// Gives some values in order, wherever it is read, and then 0.
pub struct Script<'a> {
    pub values: &'a [u32],
    pub reads: usize,
}

impl Devices for Script<'_> {
    fn read(&mut self, _: Address) -> u32 {
        self.reads += 1;
        self.values.get(self.reads - 1).copied().unwrap_or(0)
    }
}

pub struct Machine<'a, D> {
    platform: &'a Platform,
    segments: &'a [Segment],
    /// As many as a `Register` can name.
    pub registers: [u32; 256],
    pub pages: Pages<'a>,
    pub devices: D,
    /// What the accesses of the current instruction cost beyond its price.
    access_cycles: u32,
    last_memory: Memory,
}

impl<'a, D: Devices> Machine<'a, D> {
    pub fn new(
        platform: &'a Platform,
        segments: &'a [Segment],
        start: &Start,
        stack_top: Address,
        devices: D,
    ) -> Self {
        let mut machine = Self {
            platform,
            segments,
            registers: [0; 256],
            pages: Pages::new(segments, start.junk),
            devices,
            access_cycles: 0,
            last_memory: Memory::MAIN_RAM,
        };
        let mut junk = start.junk.words(EXIT);
        let abi = platform.core.architecture.abi();
        for &register in abi.general {
            machine.set(register, junk());
        }
        for &(flag, most) in abi.flags {
            machine.set(flag, junk() & most);
        }
        if let Some(mask) = abi.set_at_reset() {
            machine.set(mask, 1);
        }
        for (&register, &word) in abi.arguments.iter().zip(&start.arguments) {
            machine.set(register, word);
        }
        machine.set(abi.stack_pointer, stack_top - start.stack_depth);
        machine.set(abi.link, platform.core.architecture.code_pointer(EXIT));
        for (address, bytes) in &start.writes {
            machine.pages.write(*address, bytes);
        }
        machine
    }

    pub fn take_access_cycles(&mut self, price: &Price) -> u32 {
        std::mem::take(&mut self.access_cycles) + price.due_in(self.last_memory)
    }

    fn memory_at(&self, address: Address) -> MemoryKind {
        match segment_at(self.segments, address) {
            Some(segment) if segment.writable => MemoryKind::Ram,
            Some(_) => MemoryKind::Code,
            None if self.platform.is_device(address) => MemoryKind::Device,
            None if self.platform.code.contains(address) => MemoryKind::Code,
            None => MemoryKind::Ram,
        }
    }

    /// Charges for an access, and says which kind of memory it goes to.
    fn charge(
        &mut self,
        access: Access,
        address: Address,
        direction: Direction,
    ) -> Result<MemoryKind, Trap> {
        if address & u32::from(access.alignment_mask) != 0 {
            return Err(Trap);
        }
        let memory = self.memory_at(address);
        self.last_memory = self.platform.memory_at(memory, address);
        self.access_cycles +=
            self.platform
                .access_cost(self.last_memory, direction, access.size, address);
        Ok(memory)
    }
}

impl<D: Devices> Domain for Machine<'_, D> {
    type Word = u32;
    type Fault = Trap;

    fn constant(&mut self, value: u32) -> u32 {
        value
    }

    fn get(&mut self, register: Register) -> u32 {
        self.registers[register.index()]
    }

    fn set(&mut self, register: Register, value: u32) {
        self.registers[register.index()] = value;
    }

    fn apply(&mut self, operator: Operator, a: u32, b: u32, c: u32) -> u32 {
        operator.apply(a, b, c)
    }

    fn load(&mut self, access: Access, address: Address) -> Result<u32, Trap> {
        let size = usize::from(access.size);
        let mut bytes = [0; 4];
        if self.charge(access, address, Direction::Load)? == MemoryKind::Device {
            let value = self.devices.read(address);
            bytes[..size].copy_from_slice(&value.to_le_bytes()[..size]);
        } else {
            self.pages.read(address, &mut bytes[..size]);
        }
        Ok(u32::from_le_bytes(bytes))
    }

    fn store(&mut self, access: Access, address: Address, value: u32) -> Result<(), Trap> {
        match self.charge(access, address, Direction::Store)? {
            MemoryKind::Ram => self
                .pages
                .write(address, &value.to_le_bytes()[..access.size.into()]),
            MemoryKind::Device => self
                .devices
                .write(address, &value.to_le_bytes()[..access.size.into()]),
            MemoryKind::Code => return Err(Trap),
        }
        Ok(())
    }
}
