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

/// The stack that a function gets where the program keeps its own among its statics.
const OWN_STACK: u32 = 32 << 10;

/// A function that is called without a harness.
#[derive(Clone, Copy)]
pub struct BareCall {
    pub function: Address,
    /// Where its one argument is loaded from.
    pub argument: Address,
}

/// What is added to an image, beside the launcher.
#[derive(Default)]
pub struct Additions {
    pub calls: Vec<BareCall>,
    /// Memory off the statics that holds a part of the state at entry. None of it overlaps.
    pub memory: Vec<Region>,
}

impl Image {
    /// The file may be one that was made ready before.
    pub fn parse(path: &Path, mut file: Vec<u8>, platform: &Platform) -> Result<Self> {
        launcher::remove(&mut file);
        let mut image = Self::read(path, file, platform.core.architecture)?;
        image.linked = image.file.clone();
        image.find_control_block()?;
        let handler = ["rust_begin_unwind", "core::panicking::panic_fmt"]
            .into_iter()
            .find_map(|name| image.regions_named(name).next());
        image.panic = handler.map_or(0, |region| region.origin);
        image.prepare(platform, &Additions::default())?;
        Ok(image)
    }

    /// Starts again from the file as it was linked. Gives where each of the calls is made from.
    pub fn prepare(&mut self, platform: &Platform, additions: &Additions) -> Result<Vec<Address>> {
        self.file.clone_from(&self.linked);
        self.segments = elf::segments(&self.file).map_err(|why| bad_image(&self.path, why))?;
        let landmark = self.landmarks.get(elf::STACK_START).copied();
        let from_vectors = self.vectors.as_ref().map(|vectors| vectors.stack_top);
        self.stack_top = landmark.or(from_vectors).unwrap_or(platform.ram.end());
        let free = self.start_of_free_ram();
        let free = free.unwrap_or_else(|| self.end_of_statics(platform));
        // In a program that runs from RAM, the launcher takes the first of what is free.
        let launcher = self.place_for_launcher(additions);
        let is_in_the_way = free <= launcher.end() && launcher.origin < self.stack_top;
        let free = if is_in_the_way { launcher.end() } else { free };
        let switch = free.saturating_add(15) & !15;
        let is_on_stack = |region: &&Region| {
            region.origin < self.stack_top && region.origin >> 24 == (self.stack_top - 1) >> 24
        };
        let lowest_frame = additions
            .memory
            .iter()
            .filter(is_on_stack)
            .map(|region| region.origin)
            .min();
        self.stack_top = match self.segment(self.stack_top.wrapping_sub(1)) {
            // The program's stack is one of its statics, so the tool's follows them.
            Some(_) => switch + OWN_STACK,
            None => lowest_frame.unwrap_or(self.stack_top),
        };
        self.stack_top -= self.stack_top % self.architecture.abi().stack_alignment;
        let callers = self.add_launcher(launcher.origin, switch, additions)?;
        self.find_flash(platform);
        self.launcher_switch = switch;
        self.input_address = switch + SWITCH_SIZE;
        self.reserved = self
            .regions_named("::WCETT_PLACEMENT")
            .chain([Region::new(switch, SWITCH_SIZE)])
            .collect();
        self.name_contents();
        Ok(callers)
    }

    /// A mutable static in flash makes its whole segment writable, for all that the file tells.
    fn find_flash(&mut self, platform: &Platform) {
        // Chips give each memory 16 MiB of addresses, or more.
        let bank = |address: Address| address >> 24;
        let of_vectors = self.vectors.as_ref().map(|own| bank(own.home));
        let of_stack = bank(self.stack_top.wrapping_sub(1));
        for segment in &mut self.segments {
            let own = bank(segment.address);
            let is_beside_vectors = Some(own) == of_vectors && own != of_stack;
            segment.is_in_flash = platform.code.contains(segment.address) || is_beside_vectors;
        }
    }

    fn name_contents(&mut self) {
        let twins = self.twin.as_ref().map(|twin| twin.digest.as_str());
        self.digest = files::digest(files::digest(&self.file) + twins.unwrap_or_default());
    }

    /// Has lines and types come from `twin`: the same crates, compiled with debug information.
    pub fn attach_twin(&mut self, twin: Vec<u8>) -> Result<()> {
        let mut image = Self::read(&self.path, twin, self.architecture)?;
        image.find_control_block()?;
        // Only descriptions are run on it, and they need nothing but a stack.
        image.stack_top = self.stack_top;
        image.input_address = self.input_address;
        self.twin = Some(Box::new(Twin::new(self, image)));
        self.name_contents();
        Ok(())
    }

    /// The word that tells a harness where its input is.
    pub fn input_switch(&self) -> Option<Address> {
        self.control_block.map(|control| control + INPUT_AT)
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

    fn find_control_block(&mut self) -> Result<()> {
        if self.harnesses.is_empty() {
            return Ok(());
        }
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
        self.control_block = Some(control);
        self.describe_switch = control + DESCRIPTION_AT;
        self.choices_switch = (version > 1).then_some(control + CHOICES_AT);
        Ok(())
    }

    /// The end of the statics that share the stack's memory.
    fn end_of_statics(&self, platform: &Platform) -> Address {
        let is_near_stack = |region: &Region| {
            let is_in_same_memory = region.origin >> 24 == self.stack_top.wrapping_sub(1) >> 24;
            is_in_same_memory && !platform.code.contains(region.origin)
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

    /// The first room for the launcher and the added calls, from the program's code on.
    fn place_for_launcher(&self, additions: &Additions) -> Region {
        let architecture = self.architecture;
        let count = self.harnesses.len() + additions.calls.len();
        let length = architecture.launcher_code(0, 0, &vec![0; count]).len()
            + additions.calls.len() * architecture.bare_call(0, 0).len();
        let first_function = self.symbols.iter().find(|symbol| symbol.is_code);
        let near = self
            .control_block
            .or(first_function.map(|symbol| symbol.region.origin));
        let holder = near
            .and_then(|near| self.segment(near))
            .map_or(0, |holder| holder.address);
        Region::new(self.first_free(holder, length as u32), length as u32)
    }

    /// The launcher's switch goes at `switch`, and the input after it. Gives where each of the
    /// calls is made from.
    fn add_launcher(
        &mut self,
        origin: Address,
        switch: Address,
        additions: &Additions,
    ) -> Result<Vec<Address>> {
        let truncated = || bad_image(&self.path, "it is truncated");
        let architecture = self.architecture;
        if let Some(word) = self.input_switch() {
            let holder = self.segment(word).ok_or_else(truncated)?;
            let offset = holder.offset + (word - holder.address) as usize;
            let input = self
                .file
                .get_mut(offset..offset + 4)
                .ok_or_else(truncated)?;
            input.copy_from_slice(&(switch + SWITCH_SIZE).to_le_bytes());
        }
        let calls = additions.calls.iter();
        let calls: Vec<Vec<u8>> = calls
            .map(|call| architecture.bare_call(call.function, call.argument))
            .collect();
        let count = self.harnesses.len() + calls.len();
        let length = architecture.launcher_code(0, switch, &vec![0; count]).len() as u32;
        let place = |next: &mut Address, call: &Vec<u8>| {
            Some(std::mem::replace(next, *next + call.len() as u32))
        };
        let callers: Vec<Address> = calls.iter().scan(origin + length, place).collect();
        let mut entries = [&self.harnesses[..], &callers].concat();
        entries.sort_unstable();
        let code = [
            architecture.launcher_code(origin, switch, &entries),
            calls.concat(),
        ]
        .concat();
        let memory = additions
            .memory
            .iter()
            .copied()
            .filter(|region| self.segment(region.origin).is_none());
        let memory: Vec<Region> = memory.chain([Region::new(switch, SWITCH_SIZE)]).collect();
        launcher::append(&mut self.file, origin, &code, &memory).ok_or_else(truncated)?;
        self.segments = elf::segments(&self.file).map_err(|why| bad_image(&self.path, why))?;
        self.launcher = Region::new(origin, code.len() as u32);
        self.entries = entries;
        Ok(callers)
    }
}
