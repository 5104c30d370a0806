//! For each core: its Rust target, memory map and cycle table. Takes an instruction; gives what it costs.

mod cortex_m0;
mod cortex_m3;
mod energy;
mod ptarm;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use energy::EnergyTable;

use crate::isa::{Address, Class, Direction, Flow, Instruction, InstructionSet, Register};

/// An amount of the measured quantity: cycles, or units of energy.
pub type Cost = u64;

pub static CORES: [&Core; 7] = [
    &ptarm::PTARM,
    &ptarm::PTARM_DRAM,
    &cortex_m0::M0,
    &cortex_m0::M0_PLUS,
    &cortex_m3::M3,
    &cortex_m3::M4,
    &cortex_m3::M4F,
];

pub struct Core {
    pub name: &'static str,
    pub target: &'static str,
    pub set: InstructionSet,
    pub code: Region,
    pub ram: Region,
    pub devices: &'static [Region],
    /// Extra cycles for each load from RAM, and each store.
    ram_cycles: [u32; 2],
    /// The price of an instruction at zero wait states, given the one after it.
    table: fn(&Platform, &Instruction, &Instruction) -> Price,
    assumptions: &'static [&'static str],
}

/// Its name alone, since cache keys are made from this and a function's address differs from run to run.
impl std::fmt::Debug for Core {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.name)
    }
}

/// A stretch of the address space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Region {
    pub origin: Address,
    pub length: u32,
}

impl Region {
    pub const fn new(origin: Address, length: u32) -> Self {
        Self { origin, length }
    }

    pub fn contains(self, address: Address) -> bool {
        address.wrapping_sub(self.origin) < self.length
    }

    pub fn span(self) -> Range<u64> {
        self.origin.into()..u64::from(self.origin) + u64::from(self.length)
    }

    pub fn end(self) -> Address {
        self.origin.saturating_add(self.length)
    }
}

/// What an instruction costs, apart from the memory that it touches.
#[derive(Clone, Copy, Debug, Default)]
pub struct Price {
    /// When its condition fails.
    pub skipped: u32,
    /// The least when it runs.
    pub executed: u32,
    /// The most that `rule` can add.
    pub spread: u32,
    pub rule: Rule,
}

/// How the simulator picks a figure within a price's spread. The bound takes the top.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rule {
    #[default]
    Fixed,
    /// The spread is due if the target is a 32-bit instruction that straddles two words.
    Refill,
    Divide {
        signed: bool,
        operands: [Register; 2],
    },
}

impl Price {
    fn fixed(executed: u32) -> Self {
        Self { skipped: 1, executed, ..Self::default() }
    }

    pub fn worst(self) -> u32 {
        self.executed + self.spread
    }
}

pub use cortex_m3::divide_extra;

/// A core, as the user's settings tune it.
#[derive(Clone, Debug)]
pub struct Platform {
    pub core: &'static Core,
    pub code: Region,
    pub ram: Region,
    pub devices: Vec<Region>,
    pub stack_size: u32,
    pub flash_wait_states: u32,
    pub peripheral_wait_states: u32,
    pub slow_multiplier: bool,
    /// With a table, costs are energy rather than cycles.
    pub energy: Option<EnergyTable>,
}

/// The kinds of memory that are timed differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    Code,
    Ram,
    Device,
}

impl Platform {
    pub const DEFAULT_STACK_SIZE: u32 = 256 << 10;

    pub fn new(core: &'static Core) -> Self {
        Self {
            core,
            code: core.code,
            ram: core.ram,
            devices: core.devices.to_vec(),
            stack_size: Self::DEFAULT_STACK_SIZE,
            flash_wait_states: 0,
            peripheral_wait_states: 0,
            slow_multiplier: false,
            energy: None,
        }
    }

    /// Finds a core however its name is spelt: `Cortex-M0+` is `cortex-m0plus`.
    pub fn core_named(name: &str) -> Option<&'static Core> {
        let name = name.trim().to_lowercase().replace(['_', ' '], "-").replace('+', "plus").replace("-plus", "plus");
        CORES.iter().copied().find(|core| core.name == name)
    }

    /// The slowest core that runs code for a Rust target.
    pub fn core_for_target(target: &str) -> Option<&'static Core> {
        CORES.iter().copied().find(|core| core.target == target)
    }

    pub fn is_device(&self, address: Address) -> bool {
        self.devices.iter().any(|region| region.contains(address))
    }

    /// `next` is the instruction at the following address.
    pub fn price(&self, instruction: &Instruction, next: &Instruction) -> Price {
        if let Some(table) = &self.energy {
            return table.price(instruction);
        }
        let mut price = (self.core.table)(self, instruction, next);
        // No prefetch is credited: each word that the instruction lies in is fetched for it alone.
        // A taken branch waits for a fetch that it discards, and then for one more to refill the pipeline.
        let words = 1 + u32::from(instruction.straddles_words());
        price.skipped += words * self.flash_wait_states;
        price.executed += (words + 2 * u32::from(instruction.flow != Flow::Next)) * self.flash_wait_states;
        price
    }

    /// The extra cost of one bus transfer.
    pub fn transfer_cost(&self, memory: Memory, direction: Direction) -> u32 {
        match memory {
            _ if self.energy.is_some() => 0,
            Memory::Code => self.flash_wait_states,
            Memory::Ram => self.core.ram_cycles[usize::from(direction == Direction::Store)],
            Memory::Device => self.peripheral_wait_states,
        }
    }

    /// The cost of an access, which the bus splits if it is unaligned.
    pub fn access_cost(&self, memory: Memory, direction: Direction, size: u8, address: Address) -> u32 {
        let further = match (size, address & 3) {
            _ if self.energy.is_some() => 0,
            (4, 1 | 3) => 2,
            (4, 2) | (2, 1 | 3) => 1,
            _ => 0,
        };
        further + (1 + further) * self.transfer_cost(memory, direction)
    }

    /// Whether the real core lacks this instruction, so that its cycles are assumed.
    pub fn is_assumed(&self, instruction: &Instruction) -> bool {
        self.core.set == InstructionSet::Armv4t
            && matches!(
                instruction.class,
                Class::MultiplyAccumulate
                    | Class::LongMultiply { .. }
                    | Class::Swap
                    | Class::Single { narrow: true, .. }
            )
    }

    /// What every figure for this platform rests on.
    pub fn assumptions(&self) -> Vec<String> {
        let mut assumptions: Vec<String> = vec!["no interrupts and no DMA".into()];
        if self.core.set.is_thumb() {
            let (flash, peripheral) = (self.flash_wait_states, self.peripheral_wait_states);
            assumptions.push(format!("{flash} flash and {peripheral} peripheral wait states"));
        }
        if self.core.set == InstructionSet::Armv6m {
            assumptions.push(format!("the {}-cycle multiplier", if self.slow_multiplier { 32 } else { 1 }));
        }
        assumptions.extend(self.core.assumptions.iter().map(|&text| text.to_owned()));
        assumptions
    }
}

const CORTEX_M_CODE: Region = Region::new(0, 4 << 20);
const CORTEX_M_RAM: Region = Region::new(0x2000_0000, 4 << 20);
const CORTEX_M_DEVICES: &[Region] = &[Region::new(0x4000_0000, 0x2000_0000), Region::new(0xE000_0000, 0x1000_0000)];
const NOT_CHECKED_ON_SILICON: &str = "cycle figures from ARM's manuals, not checked on silicon";
