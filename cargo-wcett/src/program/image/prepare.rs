//! Makes a linked image ready to run: tells its harnesses where their input is, and adds the
//! launcher.

use std::path::Path;

use super::launcher::{self, SWITCH_SIZE};
use super::{Image, Segment, Twin, bad_image, elf};
use crate::error::{Code, Error, Result};
use crate::hardware::arch::STUB_SIZE;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Platform, Region};
use crate::system::files;

/// The newest version of the harness's description that this tool reads. It reads all before it
/// too.
const PROTOCOL: u32 = 2;

/// Offsets into the runtime's control block, which starts with its version.
const INPUT_AT: u32 = 4;
const DESCRIPTION_AT: u32 = 8;
const CHOICES_AT: u32 = 12;

impl Image {
    /// `None` if the file holds no harness. It may be one that was made ready before.
    pub fn parse(path: &Path, file: Vec<u8>, platform: &Platform) -> Result<Option<Self>> {
        let (mut image, landmarks) = Self::read(path, file, platform.core.architecture)?;
        if image.entries.is_empty() {
            return Ok(None);
        }
        let control = image.find_control_block()?;
        let handler = ["rust_begin_unwind", "core::panicking::panic_fmt"]
            .into_iter()
            .find_map(|name| image.regions_named(name).next());
        image.panic = handler.map_or(0, |region| region.origin);
        let stack_top = landmarks
            .get(elf::STACK_START)
            .copied()
            .unwrap_or(platform.ram.end());
        image.stack_top = stack_top - stack_top % image.architecture.abi().stack_alignment;
        if image.word(control + INPUT_AT) == Some(0) {
            let free = landmarks
                .get(elf::HEAP_START)
                .copied()
                .unwrap_or_else(|| image.end_of_statics(platform));
            image.add_launcher(control, free.saturating_add(15) & !15)?;
        }
        let [.., code, switch] = &image.segments[..] else {
            return Err(bad_image(path, "it has no launcher"));
        };
        image.launcher = code.region();
        image.launcher_switch = switch.address;
        image.input_address = switch.address + SWITCH_SIZE;
        image.reserved = image
            .regions_named("::WCETT_PLACEMENT")
            .chain([switch.region()])
            .collect();
        image.digest = files::digest(&image.file);
        Ok(Some(image))
    }

    /// Has lines and types come from `twin`: the same crates, compiled with debug information.
    pub fn attach_twin(&mut self, twin: Vec<u8>) -> Result<()> {
        let (mut image, _) = Self::read(&self.path, twin, self.architecture)?;
        image.find_control_block()?;
        // Only descriptions are run on it, and they need nothing but a stack.
        image.stack_top = self.stack_top;
        image.input_address = self.input_address;
        self.digest = files::digest([self.digest.as_bytes(), &image.file].concat());
        self.twin = Some(Box::new(Twin::new(self, image)));
        Ok(())
    }

    /// Where a replay starts for the harness at `entry`.
    pub fn launcher_of(&self, entry: Address) -> Address {
        self.launcher.origin
            + STUB_SIZE * self.entries.partition_point(|&earlier| earlier < entry) as u32
    }

    /// Where the code that all launchers share starts.
    pub fn shared_launcher(&self) -> Address {
        self.launcher.origin + STUB_SIZE * self.entries.len() as u32
    }

    fn regions_named(&self, part: &'static str) -> impl Iterator<Item = Region> {
        self.symbols
            .iter()
            .filter(move |symbol| symbol.name.contains(part))
            .map(|symbol| symbol.region)
    }

    fn find_control_block(&mut self) -> Result<Address> {
        let [
            Region {
                origin: control, ..
            },
        ] = self
            .regions_named("::WCETT_CONTROL")
            .collect::<Vec<Region>>()[..]
        else {
            return Err(
                bad_image(&self.path, "it must hold exactly one copy of wcett-runtime")
                    .help("run `cargo tree -i wcett-runtime`, and keep one version"),
            );
        };
        let version = self
            .word(control)
            .ok_or_else(|| bad_image(&self.path, "its control block is not loaded"))?;
        if !(1..=PROTOCOL).contains(&version) {
            return Err(Error::new(
                Code::BadImage,
                "this crate's wcett-runtime is newer than this cargo-wcett",
            )
            .help("update the tool: `cargo install cargo-wcett`"));
        }
        self.control_block = control;
        self.describe_switch = control + DESCRIPTION_AT;
        self.choices_switch = (version > 1).then_some(control + CHOICES_AT);
        Ok(control)
    }

    /// The end of the statics that share the stack's memory.
    fn end_of_statics(&self, platform: &Platform) -> Address {
        let is_near_stack = |region: &Region| {
            region.origin >> 24 == self.stack_top.wrapping_sub(1) >> 24
                || platform.ram.contains(region.origin)
        };
        let neighbours = self
            .segments
            .iter()
            .map(Segment::region)
            .filter(is_near_stack);
        neighbours
            .map(Region::end)
            .max()
            .unwrap_or(platform.ram.origin)
    }

    /// The first address from `start` on with `length` bytes that nothing is loaded or stored at.
    fn first_free(&self, start: Address, length: u32) -> Address {
        let mut used: Vec<Region> = self
            .segments
            .iter()
            .flat_map(|segment| [segment.region(), segment.stored])
            .collect();
        used.sort_by_key(|region| region.origin);
        used.iter().fold(start, |free, region| {
            let is_in_the_way = region.origin < free.saturating_add(length) && free < region.end();
            if is_in_the_way {
                region.end().next_multiple_of(4)
            } else {
                free
            }
        })
    }

    /// The launcher's switch goes at `switch`, and the input after it.
    fn add_launcher(&mut self, control: Address, switch: Address) -> Result<()> {
        let truncated = || bad_image(&self.path, "it is truncated");
        let holder = self.segment(control).ok_or_else(truncated)?;
        let offset = holder.offset + (control + INPUT_AT - holder.address) as usize;
        let code = |origin: Address| {
            self.architecture
                .launcher_code(origin, switch, &self.entries)
        };
        let origin = self.first_free(holder.address, code(0).len() as u32);
        let code = code(origin);
        let input = self
            .file
            .get_mut(offset..offset + 4)
            .ok_or_else(truncated)?;
        input.copy_from_slice(&(switch + SWITCH_SIZE).to_le_bytes());
        launcher::append(&mut self.file, origin, &code, switch).ok_or_else(truncated)?;
        self.segments = elf::segments(&self.file).map_err(|why| bad_image(&self.path, why))?;
        Ok(())
    }
}
