//! For each core: its Rust target, memory map and cycle table. Takes an instruction; gives what it
//! costs.

pub mod chips;
mod cortex_m;
mod cortex_m0;
mod cortex_m3;
mod energy;
mod exceptions;
mod hazard3;
mod ibex;
mod memory;
mod ptarm;
mod riscv;
pub mod stopwatch;
mod timing;
pub mod trace;

pub use energy::EnergyTable;
pub use exceptions::ExceptionCost;
pub use memory::{Bus, Memory, MemoryKind, Region, TimedRegion};
pub use timing::{OperandTiming, Pipeline, Price, Situation, Timing, Values, Variation};

use super::arch::Architecture;
use super::ir::{Address, Direction};

/// An amount of the measured quantity: cycles, or units of energy.
pub type Cost = u64;

/// The first is the default, and the first for a target is that target's.
pub static CORES: [&Core; 10] = [
    &ptarm::PTARM,
    &ptarm::PTARM_DRAM,
    &cortex_m0::M0,
    &cortex_m0::M0_PLUS,
    &cortex_m3::M3,
    &cortex_m3::M4,
    &cortex_m3::M4F,
    &ibex::SMALL,
    &ibex::MAXPERF,
    &hazard3::HAZARD3,
];

#[derive(Clone, Copy)]
pub struct Core {
    pub name: &'static str,
    /// What its makers call it and its like.
    pub family: &'static str,
    /// The Rust targets whose code it takes. The first is its default.
    pub targets: &'static [&'static str],
    /// Whether it may be chosen for a target alone. Otherwise the cores for that differ too much.
    pub stands_for_target: bool,
    /// For every crate of the target.
    pub rustc_flags: &'static [&'static str],
    /// Whether rustup has a built `core` for the target.
    pub has_prebuilt_library: bool,
    pub architecture: &'static dyn Architecture,
    pub timing: &'static dyn Timing,
    pub code: Region,
    pub ram: Region,
    pub devices: &'static [Region],
    /// Where a bus other than [`Bus::System`] is used.
    pub buses: &'static [(Region, Bus)],
    /// Whether `wcett.toml` can give it wait states, and a slow multiplier.
    pub takes_wait_states: bool,
    pub takes_slow_multiplier: bool,
    /// Whether an access to the main RAM can overlap with the next instruction.
    pub overlaps_accesses: bool,
    /// Whether code can take another time if it is moved by half a word, even with no wait states.
    pub minds_word_boundaries: bool,
    /// What every figure for it rests on.
    pub assumptions: &'static [&'static str],
}

/// Its name alone, since cache keys are made from this and a function's address differs from run to
/// run.
impl std::fmt::Debug for Core {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.name)
    }
}

/// A core, as the user's settings tune it.
#[derive(Clone, Debug)]
pub struct Platform {
    pub core: &'static Core,
    /// One of the core's.
    pub target: &'static str,
    pub code: Region,
    pub ram: Region,
    pub devices: Vec<Region>,
    /// The first that holds an address counts.
    pub regions: Vec<TimedRegion>,
    pub stack_size: u32,
    pub flash_wait_states: u32,
    pub peripheral_wait_states: u32,
    pub slow_multiplier: bool,
    pub write_buffer: bool,
    /// How many bits of a priority the chip has, if that is known.
    pub priority_bits: Option<u32>,
    /// With a table, costs are energy rather than cycles.
    pub energy: Option<EnergyTable>,
}

impl Platform {
    pub const DEFAULT_STACK_SIZE: u32 = 256 << 10;
    /// The first of its assumptions.
    pub const UNDISTURBED: &str = "no interrupts and no DMA";

    pub fn new(core: &'static Core) -> Self {
        Self {
            core,
            target: core.targets[0],
            code: core.code,
            ram: core.ram,
            devices: core.devices.to_vec(),
            regions: Vec::new(),
            stack_size: Self::DEFAULT_STACK_SIZE,
            flash_wait_states: 0,
            peripheral_wait_states: 0,
            slow_multiplier: false,
            write_buffer: true,
            priority_bits: None,
            energy: None,
        }
    }

    /// Finds a core however its name is spelt: `Cortex-M0+` is `cortex-m0plus`.
    pub fn core_named(name: &str) -> Option<&'static Core> {
        let name = name
            .trim()
            .to_lowercase()
            .replace(['_', ' '], "-")
            .replace('+', "plus")
            .replace("-plus", "plus");
        CORES.iter().copied().find(|core| core.name == name)
    }

    /// The cores that take a Rust target's code.
    pub fn cores_for_target(target: &str) -> impl Iterator<Item = &'static Core> {
        let all = CORES.iter().copied();
        all.filter(move |core| core.targets.contains(&target))
    }

    /// Has it take what is built for `target`, if its core does.
    pub fn built_for(self, target: Option<&str>) -> Self {
        let mut own = self.core.targets.iter().copied();
        Self {
            target: own.find(|&own| Some(own) == target).unwrap_or(self.target),
            ..self
        }
    }

    pub fn is_device(&self, address: Address) -> bool {
        self.devices.iter().any(|region| region.contains(address))
    }

    /// Gives a region timing of its own, which wins over all that it has had.
    pub fn describe(&mut self, own: TimedRegion) {
        self.regions.insert(0, own);
        let mut buses = self.core.buses.iter();
        let has_aliases = buses.any(|&(_, bus)| bus == Bus::BitBand);
        if let Some(region) = cortex_m::alias_of(own.region).filter(|_| has_aliases) {
            self.regions.insert(
                0,
                TimedRegion {
                    region,
                    kind: MemoryKind::Device,
                    is_in_use: false,
                    ..own
                },
            );
        }
        if own.kind == MemoryKind::Device && !self.is_device(own.region.origin) {
            self.devices.push(own.region);
        }
    }

    /// The table of energy if there is one, and otherwise that of cycles.
    fn timing(&self) -> &dyn Timing {
        match &self.energy {
            Some(table) => table,
            None => self.core.timing,
        }
    }

    pub fn price(&self, situation: &Situation<'_>) -> Price {
        self.timing().price(self, situation)
    }

    /// What holds after either of two paths.
    pub fn merge(&self, one: Pipeline, other: Pipeline) -> Pipeline {
        match one == other {
            true => one,
            false => self.timing().merge(one, other),
        }
    }

    /// The memory at `address`, which the program uses as `kind`.
    pub fn memory_at(&self, kind: MemoryKind, address: Address) -> Memory {
        let mut buses = self.core.buses.iter();
        let bus = buses.find(|(region, _)| region.contains(address));
        let bus = bus.map_or(Bus::System, |&(_, bus)| bus);
        let described = self.regions.iter().find(|own| own.region.contains(address));
        let wait_states = match (described, kind) {
            (Some(own), _) => own.wait_states,
            (None, MemoryKind::Code) if !self.is_beside_ram(address) => self.flash_wait_states,
            (None, MemoryKind::Device) if bus != Bus::Private => self.peripheral_wait_states,
            (None, _) => 0,
        };
        // A program treats RAM among the devices as one of them, but it waits as RAM does.
        let is_slow_ram =
            described.is_some_and(|own| own.kind == MemoryKind::Ram && wait_states > 0);
        let kind = if is_slow_ram && kind == MemoryKind::Device {
            MemoryKind::Ram
        } else {
            kind
        };
        Memory {
            kind,
            bus,
            wait_states,
        }
    }

    /// The memory that holds the code at `address`. Its kind is RAM wherever that is known.
    pub fn memory_of_code(&self, kind: MemoryKind, address: Address) -> Memory {
        let mut regions = self.regions.iter();
        let kind = match regions.find(|own| own.region.contains(address)) {
            Some(own) => own.kind,
            None if self.is_beside_ram(address) => MemoryKind::Ram,
            None => kind,
        };
        self.memory_at(kind, address)
    }

    /// Chips give each memory 16 MiB of addresses, or more.
    pub fn is_beside_ram(&self, address: Address) -> bool {
        let is_beside = |ram: Region| address >> 24 == ram.origin >> 24;
        is_beside(self.ram) && is_beside(self.core.ram) && !self.core.code.contains(address)
    }

    /// No faster for data than any memory from `first` to `last`.
    pub fn memory_within(&self, kind: MemoryKind, first: Address, last: Address) -> Memory {
        let regions = self.regions.iter().map(|own| own.region);
        let regions = regions.chain(self.core.buses.iter().map(|&(region, _)| region));
        let borders = regions.flat_map(|region| [region.origin, region.end()]);
        borders
            .filter(|border| (first..=last).contains(border))
            .map(|border| self.memory_at(kind, border))
            .fold(self.memory_at(kind, first), Memory::or_slower)
    }

    /// Whether code can take another time if it is moved by half a word.
    pub fn minds_word_boundaries(&self) -> bool {
        let has_slow_region = self.regions.iter().any(|own| own.wait_states > 0);
        self.core.minds_word_boundaries || self.flash_wait_states > 0 || has_slow_region
    }

    /// Whether a load from `one` can take longer than the same from `other`.
    pub fn is_slower(&self, one: Memory, other: Memory) -> bool {
        let cost = |memory: Memory| self.transfer_cost(memory, Direction::Load);
        let overlaps = self.core.overlaps_accesses && self.energy.is_none();
        cost(one) > cost(other) || overlaps && other == Memory::MAIN_RAM && one != other
    }

    /// The extra cost of one bus transfer.
    pub fn transfer_cost(&self, memory: Memory, direction: Direction) -> u32 {
        self.timing().transfer_cost(self, memory, direction)
    }

    /// The cost of an access, which the bus splits if it is unaligned.
    pub fn access_cost(
        &self,
        memory: Memory,
        direction: Direction,
        size: u8,
        address: Address,
    ) -> u32 {
        let further = self.timing().further_transfers(size, address);
        further + (1 + further) * self.transfer_cost(memory, direction)
    }

    /// What every figure for this platform rests on.
    pub fn assumptions(&self) -> Vec<String> {
        let mut assumptions: Vec<String> = vec![Self::UNDISTURBED.into()];
        if self.core.takes_wait_states {
            let flash = self.flash_wait_states;
            let peripheral = self.peripheral_wait_states;
            assumptions.push(format!(
                "{flash} flash and {peripheral} peripheral wait states"
            ));
        }
        for own in self.regions.iter().rev().filter(|own| own.is_in_use) {
            let Region { origin, .. } = own.region;
            assumptions.push(format!("{} wait states from {origin:#x}", own.wait_states));
        }
        if self.core.takes_slow_multiplier {
            assumptions.push(format!(
                "the {}-cycle multiplier",
                if self.slow_multiplier { 32 } else { 1 }
            ));
        }
        assumptions.extend(self.core.assumptions.iter().map(|&text| text.to_owned()));
        assumptions
    }
}
