//! What all Cortex-M cores share: the memory map, and the wait states of flash and of devices.

use super::{MemoryKind, Platform, Price, Region, Situation, Timing};
use crate::hardware::ir::{Address, Direction, Flow};

pub const CODE: Region = Region::new(0, 4 << 20);
pub const RAM: Region = Region::new(0x2000_0000, 4 << 20);
pub const DEVICES: &[Region] = &[
    Region::new(0x4000_0000, 0x2000_0000),
    Region::new(0xE000_0000, 0x1000_0000),
];
pub const NOT_CHECKED_ON_SILICON: &str = "cycle figures from ARM's manuals, not checked on silicon";

/// Takes a core's table for no wait states, and adds those of the platform.
pub struct WithWaitStates(pub fn(&Platform, &Situation<'_>) -> Price);

impl Timing for WithWaitStates {
    /// All code is charged as lying in flash.
    fn price(&self, platform: &Platform, situation: &Situation<'_>) -> Price {
        let mut price = self.0(platform, situation);
        // No prefetch is credited: each word that the instruction lies in is fetched for it alone.
        let own_fetches = 1 + u32::from(situation.instruction.straddles_words());
        // A taken branch waits for a fetch that it discards, and for one that refills the pipeline.
        let branch_fetches = if situation.instruction.flow == Flow::Next {
            0
        } else {
            2
        };
        price.skipped += own_fetches * platform.flash_wait_states;
        price.executed += (own_fetches + branch_fetches) * platform.flash_wait_states;
        price
    }

    fn transfer_cost(&self, platform: &Platform, memory: MemoryKind, _: Direction) -> u32 {
        match memory {
            MemoryKind::Code => platform.flash_wait_states,
            MemoryKind::Ram => 0,
            MemoryKind::Device => platform.peripheral_wait_states,
        }
    }

    /// An unaligned access is made of aligned bytes and halfwords.
    fn further_transfers(&self, size: u8, address: Address) -> u32 {
        match (size, address % 4) {
            (4, 1 | 3) => 2,
            (4, 2) | (2, 1 | 3) => 1,
            _ => 0,
        }
    }
}
