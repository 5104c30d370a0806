//! The settings that describe the user's chip: its name, its clock, its memory and its wait states.

use serde::Deserialize;
use toml::Spanned;

use super::Settings;
use crate::error::{Result, nearest};
use crate::hardware::ir::Address;
use crate::hardware::platform::chips::{self, Chip};
use crate::hardware::platform::{Core, MemoryKind, Platform, Region, TimedRegion};

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MemoryMap {
    code: Option<Region>,
    ram: Option<Region>,
    devices: Vec<Region>,
    stack_size: Option<u32>,
    #[serde(rename = "region")]
    regions: Vec<Spanned<RegionSetting>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct RegionSetting {
    kind: MemoryKind,
    origin: Address,
    length: u32,
    wait_states: u8,
}

impl RegionSetting {
    fn region(&self) -> Region {
        Region::new(self.origin, self.length)
    }
}

const BAD_REGION: &str = "a region must not be empty, and must end below 0xFFFF_0000";

fn is_region(region: &Region) -> bool {
    region.length > 0 && region.span().end < 0xFFFF_0000
}

fn value<T: Copy>(setting: &Option<Spanned<T>>) -> Option<T> {
    setting.as_ref().map(|own| *own.get_ref())
}

impl Settings {
    pub fn clock_hz(&self) -> Option<u64> {
        value(&self.clock_hz).map(u64::from)
    }

    fn regions(&self) -> &[Spanned<RegionSetting>] {
        self.memory
            .as_ref()
            .map_or(&[], |map| &map.get_ref().regions)
    }

    pub(super) fn validate_memory(&self) -> Result<()> {
        for (index, setting) in self.regions().iter().enumerate() {
            let own = setting.get_ref().region();
            let meets = |other: &Spanned<RegionSetting>| other.get_ref().region().overlaps(own);
            if !is_region(&own) {
                return Err(self.error(setting, BAD_REGION));
            } else if self.regions()[..index].iter().any(meets) {
                return Err(self.error(setting, "this region overlaps an earlier one"));
            }
        }
        self.require(
            &self.memory,
            |map| {
                map.code
                    .iter()
                    .chain(&map.ram)
                    .chain(&map.devices)
                    .all(is_region)
            },
            BAD_REGION,
        )?;
        self.require(
            &self.memory,
            |map| {
                map.stack_size
                    .is_none_or(|size| (64..=1 << 28).contains(&size))
            },
            "`stack_size` must be between 64 bytes and 256 MiB",
        )
    }

    pub fn chip(&self) -> Result<Option<Chip>> {
        let Some(setting) = &self.chip else {
            return Ok(None);
        };
        let name = setting.get_ref();
        let chip = Chip::named(name).ok_or_else(|| {
            let names = Chip::names_like(name);
            let guess = nearest(name, names.iter().map(String::as_str));
            let guess = guess.map_or(String::new(), |own| format!("did you mean `{own}`?\n"));
            let families = chips::families().iter().map(|family| family.name.as_str());
            self.error(setting, format!("there is no chip `{name}`"))
                .help(format!(
                    "{guess}for another chip, set `platform` and `flash_wait_states`\n\
                 the known chips are: {}",
                    Vec::from_iter(families).join("; ")
                ))
        })?;
        self.require(
            &self.clock_hz,
            |hz| hz.get() <= chip.most_hz() || self.flash_wait_states.is_some(),
            &format!(
                "`{name}` has no wait states for a `clock_hz` above {}; to overclock it, set \
                 `flash_wait_states`",
                chip.most_hz()
            ),
        )?;
        Ok(Some(chip))
    }

    /// The core that `platform` names, or else the chip's for code built for `target`.
    pub fn core_for(&self, target: Option<&str>) -> Result<Option<&'static Core>> {
        Ok(self
            .core()?
            .or(self.chip()?.map(|chip| chip.core_for(target))))
    }

    /// Whether anything says how slow the flash is.
    pub fn tell_of_flash(&self) -> bool {
        let is_flash = |own: &Spanned<RegionSetting>| own.get_ref().kind == MemoryKind::Code;
        self.chip.is_some()
            || self.flash_wait_states.is_some()
            || self.regions().iter().any(is_flash)
    }

    /// What the flash's wait states rest on, if they are a chip's.
    pub fn chip_assumption(&self, core: &Core) -> Option<String> {
        let name = self.chip.as_ref()?.get_ref();
        let chip = Chip::named(name)?;
        let is_used = chip.core().family == core.family && self.flash_wait_states.is_none();
        is_used.then(|| format!("on {name}, {}", chip.assumption(self.clock_hz())))
    }

    /// `core` as these settings tune it, timing cycles.
    pub fn platform(&self, core: &'static Core) -> Result<Platform> {
        self.require_support(core)?;
        let mut platform = Platform::new(core);
        if let Some(chip) = self
            .chip()?
            .filter(|chip| chip.core().family == core.family)
        {
            let flash = value(&self.flash_wait_states).map(u32::from);
            chip.apply(&mut platform, self.clock_hz(), flash);
        }
        let stated =
            |setting: &Option<Spanned<u8>>, own: u32| value(setting).map_or(own, u32::from);
        platform.flash_wait_states = stated(&self.flash_wait_states, platform.flash_wait_states);
        platform.peripheral_wait_states = stated(
            &self.peripheral_wait_states,
            platform.peripheral_wait_states,
        );
        platform.slow_multiplier = value(&self.slow_multiplier).unwrap_or(platform.slow_multiplier);
        platform.priority_bits = value(&self.priority_bits)
            .map(u32::from)
            .or(platform.priority_bits);
        platform.write_buffer = self.write_buffer.unwrap_or(platform.write_buffer);
        if let Some(map) = self.memory.as_ref().map(Spanned::get_ref) {
            platform.code = map.code.unwrap_or(platform.code);
            platform.ram = map.ram.unwrap_or(platform.ram);
            platform.devices.extend(&map.devices);
            platform.stack_size = map.stack_size.unwrap_or(platform.stack_size);
        }
        for own in self.regions().iter().map(Spanned::get_ref) {
            platform.describe(TimedRegion {
                region: own.region(),
                kind: own.kind,
                wait_states: own.wait_states.into(),
                is_in_use: true,
            });
        }
        self.require(
            &self.memory,
            |_| !platform.code.overlaps(platform.ram),
            "`code` and `ram` overlap",
        )?;
        Ok(platform)
    }

    /// It is an error if a setting would have no effect on `core`.
    fn require_support(&self, core: &Core) -> Result<()> {
        let has_none = format!(
            "{} has no wait states; choose a Cortex-M or RISC-V platform",
            core.name
        );
        let is_taken = |&states: &u8| states == 0 || core.takes_wait_states;
        self.require(&self.flash_wait_states, is_taken, &has_none)?;
        self.require(&self.peripheral_wait_states, is_taken, &has_none)?;
        if let Some(region) = self
            .regions()
            .iter()
            .find(|own| !is_taken(&own.get_ref().wait_states))
        {
            return Err(self.error(region, has_none));
        }
        self.require(
            &self.slow_multiplier,
            |&slow| !slow || core.takes_slow_multiplier,
            "only cortex-m0 and cortex-m0plus have a slow multiplier",
        )
    }
}
