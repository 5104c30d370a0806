//! For each core: its Rust target, memory map and cycle table. Takes an instruction; gives what it
//! costs.

mod cortex_m;
mod cortex_m0;
mod cortex_m3;
mod energy;
mod ptarm;
pub mod stopwatch;
mod timing;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use energy::EnergyTable;
pub use timing::{MemoryKind, OperandTiming, Pipeline, Price, Situation, Timing, Variation};

use super::arch::Architecture;
use super::ir::{Address, Direction};

/// An amount of the measured quantity: cycles, or units of energy.
pub type Cost = u64;

/// The first is the default, and the first for a target is that target's.
pub static CORES: [&Core; 7] = [
    &ptarm::PTARM,
    &ptarm::PTARM_DRAM,
    &cortex_m0::M0,
    &cortex_m0::M0_PLUS,
    &cortex_m3::M3,
    &cortex_m3::M4,
    &cortex_m3::M4F,
];

#[derive(Clone, Copy)]
pub struct Core {
    pub name: &'static str,
    /// What its makers call it and its like.
    pub family: &'static str,
    pub target: &'static str,
    /// For every crate of the target.
    pub rustc_flags: &'static [&'static str],
    /// Whether rustup has a built `core` for the target.
    pub has_prebuilt_library: bool,
    pub architecture: &'static dyn Architecture,
    pub timing: &'static dyn Timing,
    pub code: Region,
    pub ram: Region,
    pub devices: &'static [Region],
    /// Whether `wcett.toml` can give it wait states, and a slow multiplier.
    pub takes_wait_states: bool,
    pub takes_slow_multiplier: bool,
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

/// A stretch of the address space.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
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

    pub fn overlaps(self, other: Self) -> bool {
        self.span().start < other.span().end && other.span().start < self.span().end
    }

    /// The least region that holds both.
    pub fn hull(self, other: Self) -> Self {
        let origin = self.origin.min(other.origin);
        Self::new(origin, self.end().max(other.end()) - origin)
    }
}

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
        let name = name
            .trim()
            .to_lowercase()
            .replace(['_', ' '], "-")
            .replace('+', "plus")
            .replace("-plus", "plus");
        CORES.iter().copied().find(|core| core.name == name)
    }

    /// The default core for a Rust target.
    pub fn core_for_target(target: &str) -> Option<&'static Core> {
        CORES.iter().copied().find(|core| core.target == target)
    }

    pub fn is_device(&self, address: Address) -> bool {
        self.devices.iter().any(|region| region.contains(address))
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

    /// The extra cost of one bus transfer.
    pub fn transfer_cost(&self, memory: MemoryKind, direction: Direction) -> u32 {
        self.timing().transfer_cost(self, memory, direction)
    }

    /// The cost of an access, which the bus splits if it is unaligned.
    pub fn access_cost(
        &self,
        memory: MemoryKind,
        direction: Direction,
        size: u8,
        address: Address,
    ) -> u32 {
        let further = self.timing().further_transfers(size, address);
        further + (1 + further) * self.transfer_cost(memory, direction)
    }

    /// What every figure for this platform rests on.
    pub fn assumptions(&self) -> Vec<String> {
        let mut assumptions: Vec<String> = vec!["no interrupts and no DMA".into()];
        if self.core.takes_wait_states {
            let flash = self.flash_wait_states;
            let peripheral = self.peripheral_wait_states;
            assumptions.push(format!(
                "{flash} flash and {peripheral} peripheral wait states"
            ));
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
