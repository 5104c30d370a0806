//! Finds the RAM that a linker script leaves for the stack.

use super::{Image, elf};
use crate::hardware::ir::Address;
use crate::hardware::platform::Platform;

#[derive(Clone, Copy, Debug)]
pub struct StackRoom {
    pub bytes: u32,
    /// Where the RAM is taken to start, if nothing in the image lies below the stack.
    pub assumed_floor: Option<Address>,
}

impl Image {
    /// Where its linker script lets a heap start.
    pub fn start_of_free_ram(&self) -> Option<Address> {
        self.landmarks.get(elf::HEAP_START).copied()
    }

    /// `None` if the image does not tell.
    pub fn stack_room(&self, platform: &Platform) -> Option<StackRoom> {
        let top = self.vectors.as_ref()?.stack_top;
        let last = top - 1;
        let holder = self.sections.iter().find(|own| own.region.contains(last));
        let own_floor = match (holder, self.symbol_at(last)) {
            (None, _) => None,
            (Some(_), Some(symbol)) => Some(symbol.region.origin),
            (Some(section), None) => {
                // A section of the stack's own holds no static.
                let ends = self.symbols.iter().map(|symbol| symbol.region.end());
                let inside = ends.filter(|&end| section.region.contains(end) && end <= top);
                Some(inside.max().unwrap_or(section.region.origin))
            }
        };
        let limits = elf::STACK_LIMITS.iter();
        let limits = limits.filter_map(|name| self.landmarks.get(name).copied());
        let others = self
            .sections
            .iter()
            .filter(|own| !own.region.contains(last));
        let ends = others.map(|section| section.region.end());
        // Chips give each memory 16 MiB of addresses, or more.
        let is_below = |&floor: &Address| floor <= top && floor >> 24 == last >> 24;
        let floor = limits.chain(ends).chain(own_floor).filter(is_below).max();
        let assumed_floor =
            Some(platform.ram.origin).filter(|_| floor.is_none() && platform.ram.contains(last));
        Some(StackRoom {
            bytes: top - floor.or(assumed_floor)?,
            assumed_floor,
        })
    }
}
