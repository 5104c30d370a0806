//! Takes a chip's name and its clock; gives its core, its memory map and its wait states. The
//! figures are in `chips.toml`.

use std::sync::LazyLock;

use serde::Deserialize;

use super::{CORES, Core, MemoryKind, Platform, Region, TimedRegion};
use crate::hardware::ir::Address;

const MEGAHERTZ: u64 = 1_000_000;
/// A transfer on an APB takes two of its clocks, and may wait for one more to start.
const BUS_CLOCKS: u64 = 3;

#[derive(Deserialize)]
struct Families {
    family: Vec<Family>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Family {
    pub name: String,
    pub source: String,
    core: String,
    flash_origin: Address,
    wait_states: Vec<(u64, u32)>,
    bus_mhz: u64,
    priority_bits: u32,
    /// In place of those that follow from `bus_mhz`.
    peripheral_wait_states: Option<u32>,
    /// What the wait states hold for.
    condition: Option<String>,
    #[serde(default)]
    slow_multiplier: bool,
    #[serde(default)]
    regions: Vec<OtherMemory>,
    parts: Vec<Part>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct OtherMemory {
    kind: MemoryKind,
    origin: Address,
    length: u32,
    wait_states: Option<u32>,
}

#[derive(Debug, Deserialize)]
struct Part {
    pattern: String,
    flash_kib: u32,
    ram_kib: u32,
}

pub fn families() -> &'static [Family] {
    static ALL: LazyLock<Families> =
        LazyLock::new(|| toml::from_str(include_str!("chips.toml")).expect("a test reads it"));
    &ALL.family
}

#[derive(Clone, Copy, Debug)]
pub struct Chip {
    pub family: &'static Family,
    part: &'static Part,
}

/// As the patterns spell it. Microchip's names may start with `at`.
fn plain(name: &str) -> String {
    let letters = name.chars().filter(|own| own.is_alphanumeric());
    let name = String::from_iter(letters).to_lowercase();
    name.strip_prefix("at").unwrap_or(&name).to_owned()
}

impl Chip {
    fn all() -> impl Iterator<Item = Self> {
        let parts =
            |family: &'static Family| family.parts.iter().map(move |part| Self { family, part });
        families().iter().flat_map(parts)
    }

    /// Whatever follows a part's name, such as its package, does not matter. A name that stops
    /// short stands for the largest part that it fits, if all of those are timed alike.
    pub fn named(name: &str) -> Option<Self> {
        let name = plain(name);
        let fits = |chip: &Self| {
            let mut pairs = chip.part.pattern.chars().zip(name.chars());
            pairs.all(|(wanted, own)| wanted == own || wanted == '?')
        };
        let fitting: Vec<Self> = Self::all().filter(fits).collect();
        let whole = fitting
            .iter()
            .find(|chip| chip.part.pattern.len() <= name.len());
        let are_alike = fitting
            .iter()
            .all(|chip| chip.family.name == fitting[0].family.name);
        let largest = fitting.iter().max_by_key(|chip| chip.part.flash_kib);
        whole.or(largest.filter(|_| are_alike)).copied()
    }

    /// The name of each part, spelt like `written` where any character will do.
    pub fn names_like(written: &str) -> Vec<String> {
        let written: Vec<char> = plain(written).chars().collect();
        let letter = |(index, own): (usize, char)| match own {
            '?' => written.get(index).copied().unwrap_or('c'),
            _ => own,
        };
        let name = |chip: Self| chip.part.pattern.chars().enumerate().map(letter).collect();
        Self::all().map(name).collect()
    }

    pub fn core(self) -> &'static Core {
        Platform::core_named(&self.family.core).expect("a test checks each chip's core")
    }

    /// The core that times its code for a Rust target. Code that uses no FPU, or no DSP
    /// instruction, is no slower on a chip that has them.
    pub fn core_for(self, target: Option<&str>) -> &'static Core {
        let own = self.core();
        let is_lesser = |core: &&Core| {
            let set = core.architecture;
            target.is_some_and(|own| core.targets.contains(&own))
                && set.features().divides
                && own.architecture.runs(set)
        };
        CORES.iter().copied().find(is_lesser).unwrap_or(own)
    }

    pub fn most_hz(self) -> u64 {
        let steps = self.family.wait_states.iter();
        steps.map(|&(mhz, _)| mhz * MEGAHERTZ).max().unwrap_or(0)
    }

    /// Gives `platform` this chip's memory, and the wait states for `clock_hz` or else its fastest.
    /// `stated` wait states of the flash win over its own.
    pub fn apply(self, platform: &mut Platform, clock_hz: Option<u64>, stated: Option<u32>) {
        let Self { family, part } = self;
        let hz = clock_hz.unwrap_or(self.most_hz());
        let step = family
            .wait_states
            .iter()
            .find(|&&(mhz, _)| hz <= mhz * MEGAHERTZ);
        let own = step.or(family.wait_states.last()).map(|&(_, own)| own);
        platform.flash_wait_states = stated.or(own).unwrap_or(0);
        let divider = hz.div_ceil(family.bus_mhz * MEGAHERTZ).next_power_of_two();
        let by_bus = (BUS_CLOCKS * divider - 1) as u32;
        platform.peripheral_wait_states = family.peripheral_wait_states.unwrap_or(by_bus);
        platform.slow_multiplier = family.slow_multiplier;
        platform.priority_bits = Some(family.priority_bits);
        platform.code = Region::new(family.flash_origin, part.flash_kib << 10);
        platform.ram.length = part.ram_kib << 10;
        for other in &family.regions {
            platform.describe(TimedRegion {
                region: Region::new(other.origin, other.length),
                kind: other.kind,
                wait_states: other.wait_states.unwrap_or(platform.flash_wait_states),
                is_in_use: false,
            });
        }
    }

    /// What its wait states rest on.
    pub fn assumption(self, clock_hz: Option<u64>) -> String {
        let mhz = clock_hz.unwrap_or(self.most_hz()) as f64 / MEGAHERTZ as f64;
        let condition = self
            .family
            .condition
            .as_ref()
            .map_or(String::new(), |own| format!(" and {own}"));
        format!("the least wait states for {mhz} MHz{condition}, with every cache missing")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its core, its flash's wait states, and its KiB of flash and of RAM.
    fn facts(name: &str, mhz: Option<u64>) -> Option<(&'static str, u32, u32, u32)> {
        let chip = Chip::named(name)?;
        let mut platform = Platform::new(chip.core());
        chip.apply(&mut platform, mhz.map(|own| own * MEGAHERTZ), None);
        let [flash, ram] = [platform.code, platform.ram].map(|own| own.length >> 10);
        Some((platform.core.name, platform.flash_wait_states, flash, ram))
    }

    #[test]
    fn well_known_boards_have_the_figures_of_their_manuals() {
        let boards = [
            ("stm32f103c8", Some(24), ("cortex-m3", 0, 64, 20)),
            ("STM32F103C8Tx", Some(25), ("cortex-m3", 1, 64, 20)),
            ("stm32f103", None, ("cortex-m3", 2, 1024, 96)),
            ("STM32F030F4P6", Some(48), ("cortex-m0", 1, 16, 4)),
            ("STM32F407VGTx", Some(168), ("cortex-m4f", 5, 1024, 128)),
            ("stm32f411ce", Some(96), ("cortex-m4f", 3, 512, 128)),
            ("stm32g474re", Some(170), ("cortex-m4f", 4, 512, 128)),
            ("nRF52840_xxAA", None, ("cortex-m4f", 3, 1024, 256)),
            ("nRF52832_xxAB", None, ("cortex-m4f", 3, 256, 32)),
            ("nrf52832", None, ("cortex-m4f", 3, 512, 64)),
            ("nrf52810", None, ("cortex-m4", 2, 192, 24)),
            ("ATSAMD21G18A", Some(48), ("cortex-m0plus", 1, 256, 32)),
            ("RP2040", Some(125), ("cortex-m0plus", 120, 16384, 264)),
        ];
        for (name, mhz, expected) in boards {
            assert_eq!(facts(name, mhz), Some(expected), "{name}");
        }
        for unknown in [
            "",
            "stm32f4",
            "nrf52",
            "stm32f104c8",
            "stm32f103c5",
            "rp2350",
        ] {
            assert_eq!(facts(unknown, None), None, "{unknown}");
        }
    }

    #[test]
    fn each_part_is_found_by_its_name_and_slows_as_its_clock_rises() {
        for (chip, name) in Chip::all().zip(Chip::names_like("")) {
            assert_eq!(Chip::named(&name).unwrap().part.pattern, chip.part.pattern);
            assert!(chip.core().takes_wait_states, "{name}");
            let rises = |a: &(u64, u32), b: &(u64, u32)| a.0 < b.0 && a.1 < b.1;
            assert!(chip.family.wait_states.is_sorted_by(rises), "{name}");
        }
    }
}
