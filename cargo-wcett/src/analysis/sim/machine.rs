//! Concrete registers and memory. A reset restores only what the last run wrote.

use std::collections::BTreeMap;
use std::ops::Range;

use super::clocks::Clocks;
use super::{EXIT, Fault, Input};
use crate::hardware::arch::Abi;
use crate::hardware::ir::{Access, Address, Direction, Domain, Operator, Register, code_address};
use crate::hardware::platform::{Cost, Memory, MemoryKind, Platform, Region};
use crate::program::image::{DESCRIPTION_AT, StaticRule};
use crate::program::stated::Returns;
use crate::program::subject::Subject;

struct Bank<'a> {
    origin: Address,
    bytes: Vec<u8>,
    /// What the bank starts with; zeros beyond.
    initial: &'a [u8],
    memory: Memory,
    is_main_ram: bool,
    is_writable: bool,
    holds_statics: bool,
    /// For an aligned load and store.
    costs: [u32; 2],
    dirty: Range<usize>,
}

pub struct Machine<'a> {
    /// As many as a `Register` can name, so that indexing needs no check.
    pub registers: [u32; 256],
    pub cost: Cost,
    /// The address and value of each device read of this run. A stated routine's results have
    /// address 0.
    pub reads: Vec<(Address, u32)>,
    /// The bytes of statics that any run has read, if anyone is watching.
    pub statics_read: Option<std::collections::BTreeSet<Address>>,
    /// Whether a harness is to describe its function, and not to call it.
    pub(super) is_describing: bool,
    /// The run is none of the program's: a stated routine has returned what its type does not
    /// allow, or an access has gone where it cannot in any state that the program reaches.
    pub(super) is_impossible: bool,
    /// The address of the last access that has failed.
    pub wild_address: Option<Address>,
    /// Whether the last access went there.
    pub(super) was_in_main_ram: bool,
    clocks: Option<Clocks>,
    /// How much of `cost` is for instructions that have yet to run. While that is not known, an
    /// access to a clock fails and sets `wants_time`.
    pub(super) unspent: Option<Cost>,
    pub(super) wants_time: bool,
    platform: &'a Platform,
    abi: &'static Abi,
    /// The stack comes first.
    banks: Vec<Bank<'a>>,
    supply: Vec<u32>,
}

impl<'a> Machine<'a> {
    pub fn new(platform: &'a Platform) -> Self {
        Self {
            registers: [0; 256],
            cost: 0,
            reads: Vec::new(),
            statics_read: None,
            is_describing: false,
            is_impossible: false,
            wild_address: None,
            was_in_main_ram: true,
            clocks: None,
            unspent: Some(0),
            wants_time: false,
            platform,
            abi: platform.core.architecture.abi(),
            banks: Vec::new(),
            supply: Vec::new(),
        }
    }

    /// With all the memory that a run of `subject` can use.
    pub fn of(subject: &'a Subject<'a>) -> Self {
        let mut machine = Self::new(subject.platform);
        machine.map(subject.stack, &[], subject.placement.stack);
        machine.map(subject.arguments, &[], subject.placement.variable);
        for segment in &subject.image.segments {
            machine.map(
                segment.region(),
                subject.initial_bytes(segment),
                segment.memory(subject.platform),
            );
        }
        machine.map(subject.layout.flash, &[], subject.placement.constant);
        machine.map(subject.choices, &[], Memory::MAIN_RAM);
        machine
    }

    pub fn stack_pointer(&self) -> Address {
        self.registers[self.abi.stack_pointer.index()]
    }

    /// Maps memory. Code is read-only, unless it starts empty: the harness puts constant referents
    /// there.
    pub fn map(&mut self, region: Region, initial: &'a [u8], memory: Memory) {
        let mut bytes = vec![0; region.length as usize];
        bytes[..initial.len()].copy_from_slice(initial);
        let costs = [Direction::Load, Direction::Store]
            .map(|direction| self.platform.transfer_cost(memory, direction));
        let holds_statics = memory.kind == MemoryKind::Ram && !initial.is_empty();
        let dirty = bytes.len()..0;
        let is_writable = memory.kind == MemoryKind::Ram || initial.is_empty();
        self.banks.push(Bank {
            origin: region.origin,
            bytes,
            initial,
            memory,
            is_main_ram: memory == Memory::MAIN_RAM,
            is_writable,
            holds_statics,
            costs,
            dirty,
        });
    }

    pub(super) fn reset(&mut self, subject: &Subject<'_>, input: &Input) {
        self.banks.iter_mut().for_each(Bank::restore);
        self.write(subject.image.input_address, &input.bytes);
        for (&address, &byte) in &input.statics {
            self.write(address, &[byte]);
        }
        if self.is_describing {
            self.write(subject.image.describe_switch, &DESCRIPTION_AT.to_le_bytes());
        } else if !input.caller.is_harness() {
            self.list_choices(subject, &input.caller);
        }
        self.is_impossible = false;
        self.clocks = None;
        self.registers[..Register::ARCHITECTURAL].fill(0);
        self.registers[self.abi.stack_pointer.index()] = subject.stack.end();
        self.registers[self.abi.link.index()] = subject.image.architecture.code_pointer(EXIT);
        if let Some(mask) = self.abi.set_at_reset() {
            self.registers[mask.index()] = 1;
        }
        self.supply.clone_from(&input.device_reads);
        self.reads.clear();
    }

    /// A run's time starts at the function's first instruction.
    pub(super) fn restart_clocks(&mut self, subject: &Subject<'_>) {
        self.clocks = Clocks::of(subject);
    }

    pub(super) fn clear_stack(&mut self) {
        self.banks[0].restore();
    }

    /// The bytes of statics that are not as they were when the run on `input` began.
    pub(super) fn changed_statics(
        &self,
        subject: &Subject<'_>,
        input: &Input,
    ) -> BTreeMap<Address, u8> {
        let banks = self.banks.iter().filter(|bank| bank.holds_statics);
        let bytes = banks.flat_map(|bank| {
            bank.dirty
                .clone()
                .map(|offset| (bank.origin + offset as u32, bank.bytes[offset]))
        });
        bytes
            .filter(|&(address, byte)| byte != input.static_byte(subject, address))
            .collect()
    }

    /// Writes as a debugger would: free of charge, and to read-only memory too.
    pub fn write(&mut self, address: Address, bytes: &[u8]) {
        if let Some((bank, offset)) = find(&mut self.banks, address, bytes.len()) {
            bank.write(offset, bytes);
        }
    }

    pub fn read(&mut self, address: Address, length: usize) -> Option<&[u8]> {
        find(&mut self.banks, address, length)
            .map(|(bank, offset)| &bank.bytes[offset..offset + length])
    }

    fn fresh_value(&mut self, address: Address, size: u8) -> u32 {
        let value =
            self.supply.get(self.reads.len()).copied().unwrap_or(0) & u32::MAX >> (32 - 8 * size);
        self.reads.push((address, value));
        value
    }

    /// Stands in for a routine with a stated cost.
    pub(super) fn return_arbitrary_values(&mut self, returns: &Returns) {
        let slot = self.registers[self.abi.arguments[0].index()];
        for register in self.abi.results {
            self.registers[register.index()] = self.fresh_value(0, 4);
        }
        self.registers[Register::TARGET.index()] =
            code_address(self.registers[self.abi.link.index()]);
        if let Returns::Narrow { bits, is_signed } = *returns {
            let result = &mut self.registers[self.abi.results[0].index()];
            let raised = *result << (32 - bits);
            *result = if is_signed {
                (raised as i32 >> (32 - bits)) as u32
            } else {
                raised >> (32 - bits)
            };
        }
        let Returns::InMemory(size, ty) = returns else {
            return;
        };
        let words: Vec<u32> = (0..size.div_ceil(4))
            .map(|_| self.fresh_value(0, 4))
            .collect();
        let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
        self.write(slot, &bytes[..*size as usize]);
        let byte = |offset: Address| bytes[offset as usize];
        let rules = ty.iter().flat_map(|ty| StaticRule::of(ty, 0));
        self.is_impossible |= rules
            .into_iter()
            .any(|rule| !rule.allows(&byte, Address::MAX));
    }

    #[cold]
    fn outside_memory(
        &mut self,
        access: Access,
        address: Address,
        stored: Option<u32>,
    ) -> Result<u32, Fault> {
        let direction = stored.map_or(Direction::Load, |_| Direction::Store);
        if super::overflows_stack(
            self.abi,
            self.banks[0].origin,
            self.stack_pointer(),
            address,
        ) {
            return Err(Fault::StackOverflow);
        }
        if !self.platform.is_device(address) {
            self.wild_address = Some(address);
            return Err(Fault::WildAccess);
        }
        let is_clock = access.size == 4 && self.clocks.is_some_and(|clocks| clocks.has(address));
        if is_clock && self.unspent.is_none() {
            self.wants_time = true;
            return Err(Fault::WildAccess);
        }
        let now = self.cost - self.unspent.unwrap_or(0);
        self.was_in_main_ram = false;
        self.cost += Cost::from(self.platform.access_cost(
            self.platform.memory_at(MemoryKind::Device, address),
            direction,
            access.size,
            address,
        ));
        let supplied = stored.unwrap_or_else(|| self.fresh_value(address, access.size));
        let Some(clocks) = self.clocks.as_mut().filter(|_| is_clock) else {
            return Ok(supplied);
        };
        if let Some(value) = stored {
            clocks.write(address, now, value);
            return Ok(value);
        }
        let value = clocks.read(address, now, supplied);
        self.reads.pop();
        self.reads.push((address, value));
        Ok(value)
    }
}

#[inline(always)]
fn find<'b, 'a>(
    banks: &'b mut [Bank<'a>],
    address: Address,
    size: usize,
) -> Option<(&'b mut Bank<'a>, usize)> {
    banks.iter_mut().find_map(|bank| {
        let offset = address.wrapping_sub(bank.origin) as usize;
        (offset + size <= bank.bytes.len()).then_some((bank, offset))
    })
}

impl Bank<'_> {
    #[inline(always)]
    fn restore(&mut self) {
        if self.dirty.is_empty() {
            return;
        }
        let dirty = std::mem::replace(&mut self.dirty, self.bytes.len()..0);
        match self.initial.get(dirty.clone()) {
            Some(initial) => self.bytes[dirty].copy_from_slice(initial),
            None => self.bytes[dirty].fill(0),
        }
    }

    #[inline(always)]
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes[offset..offset + bytes.len()].copy_from_slice(bytes);
        self.dirty = self.dirty.start.min(offset)..self.dirty.end.max(offset + bytes.len());
    }

    #[inline(always)]
    fn cost(
        &self,
        platform: &Platform,
        access: Access,
        address: Address,
        direction: Direction,
    ) -> Result<Cost, Fault> {
        if address & u32::from(access.size - 1) == 0 {
            Ok(self.costs[usize::from(direction == Direction::Store)].into())
        } else if address & u32::from(access.alignment_mask) == 0 {
            Ok(platform
                .access_cost(self.memory, direction, access.size, address)
                .into())
        } else {
            Err(Fault::Misaligned)
        }
    }
}

impl Domain for Machine<'_> {
    type Word = u32;
    type Fault = Fault;

    #[inline(always)]
    fn constant(&mut self, value: u32) -> u32 {
        value
    }

    #[inline(always)]
    fn get(&mut self, register: Register) -> u32 {
        self.registers[register.index()]
    }

    #[inline(always)]
    fn set(&mut self, register: Register, value: u32) {
        self.registers[register.index()] = value;
    }

    #[inline(always)]
    fn apply(&mut self, operator: Operator, a: u32, b: u32, c: u32) -> u32 {
        operator.apply(a, b, c)
    }

    #[inline(always)]
    fn load(&mut self, access: Access, address: Address) -> Result<u32, Fault> {
        let Some((bank, offset)) = find(&mut self.banks, address, access.size.into()) else {
            return self.outside_memory(access, address, None);
        };
        self.was_in_main_ram = bank.is_main_ram;
        let cost = bank.cost(self.platform, access, address, Direction::Load);
        self.cost += cost.inspect_err(|_| self.wild_address = Some(address))?;
        if bank.holds_statics
            && let Some(read) = &mut self.statics_read
        {
            read.extend(address..address + u32::from(access.size));
        }
        Ok(match (access.size, &bank.bytes[offset..]) {
            (4, &[a, b, c, d, ..]) => u32::from_le_bytes([a, b, c, d]),
            (2, &[a, b, ..]) => u16::from_le_bytes([a, b]).into(),
            (_, bytes) => bytes[0].into(),
        })
    }

    #[inline(always)]
    fn store(&mut self, access: Access, address: Address, value: u32) -> Result<(), Fault> {
        let Some((bank, offset)) = find(&mut self.banks, address, access.size.into()) else {
            return self
                .outside_memory(access, address, Some(value))
                .map(|_| ());
        };
        if !bank.is_writable {
            self.wild_address = Some(address);
            return Err(Fault::WildAccess);
        }
        self.was_in_main_ram = bank.is_main_ram;
        let cost = bank.cost(self.platform, access, address, Direction::Store);
        self.cost += cost.inspect_err(|_| self.wild_address = Some(address))?;
        match access.size {
            4 => bank.write(offset, &value.to_le_bytes()),
            2 => bank.write(offset, &(value as u16).to_le_bytes()),
            _ => bank.write(offset, &[value as u8]),
        }
        Ok(())
    }
}
