//! Warns of memory in firmware whose speed no setting gives.

use super::loading::CHOICES_AT;
use super::session::Session;
use crate::hardware::ir::Address;
use crate::hardware::platform::chips::Chip;
use crate::hardware::platform::{Bus, MemoryKind};
use crate::program::image::Image;
use crate::settings::FILE_NAME;

/// Programs that load only one chip, and so are not told its name.
const LOADERS: [(&str, &str); 2] = [("elf2uf2-rs", "rp2040"), ("picotool", "rp2040")];

/// The value of `--chip` among a runner's words.
fn chip_in(words: &[String]) -> Option<&str> {
    let named = words
        .iter()
        .enumerate()
        .find_map(|(index, word)| match word.as_str() {
            "--chip" => words.get(index + 1).map(String::as_str),
            _ => word.strip_prefix("--chip="),
        });
    let loader = LOADERS
        .iter()
        .find(|(name, _)| words.first().is_some_and(|own| own.ends_with(name)));
    named.or(loader.map(|&(_, chip)| chip))
}

impl Session<'_> {
    fn firmware(&self) -> impl Iterator<Item = &Image> {
        let has_tables = self.platform.core.takes_wait_states && self.settings.runner.is_none();
        let images = self.images.iter().map(|loaded| &loaded.image);
        images
            .filter(move |image| has_tables && (image.vectors.is_some() || self.compiled.is_none()))
    }

    fn chip_of_runner(&self) -> Option<String> {
        let config = &self.compiled.as_ref()?.plan.call.config;
        let runners = config.runners(self.platform.target);
        runners
            .iter()
            .find_map(|words| chip_in(words))
            .map(str::to_owned)
    }

    fn unknown_flash(&self) -> Option<String> {
        self.firmware()
            .next()
            .filter(|_| !self.settings.tell_of_flash())?;
        let way_out = match self.chip_of_runner() {
            Some(name) if Chip::named(&name).is_some() => format!(
                "cargo's runner names the chip, so add `chip = {:?}` and its `clock_hz`",
                name.to_lowercase()
            ),
            Some(name) => format!(
                "cargo's runner names {name}, so add the `flash_wait_states` from its manual"
            ),
            None => "add `chip` and `clock_hz`, or `flash_wait_states`".into(),
        };
        Some(format!(
            "the flash is timed with no wait states, and most chips have some above 24 MHz, so \
             yours may be slower than these figures; {way_out} to {FILE_NAME}"
        ))
    }

    /// For memory outside the chip, which is neither on the bus of flash nor beside the main RAM.
    fn unknown_region(&self, origin: Address) -> Option<String> {
        let platform = &self.platform;
        let is_described = platform
            .regions
            .iter()
            .any(|own| own.region.contains(origin));
        let is_outside = platform.memory_at(MemoryKind::Ram, origin).bus == Bus::System
            && !platform.code.contains(origin)
            && !platform.is_beside_ram(origin);
        (is_outside && !is_described).then(|| {
            format!(
                "nothing says how slow the memory at {origin:#x} is, so yours may be slower than \
                 these figures; add a `[[memory.region]]` with its `wait_states` to {FILE_NAME}"
            )
        })
    }

    /// Each way in which the chip may be slower than the settings say.
    pub fn doubts_about_memory(&self) -> Vec<String> {
        let segments = self.firmware().flat_map(|image| &image.segments);
        let stacks = self.firmware().map(|image| image.stack_top.wrapping_sub(4));
        let segments = segments.map(|segment| segment.address);
        let mut used = segments.filter(|&own| own != CHOICES_AT).chain(stacks);
        let region = used.find_map(|address| self.unknown_region(address));
        self.unknown_flash().into_iter().chain(region).collect()
    }
}
