//! Takes a linked ELF; gives its memory, symbols and source lines, and the marked functions that it describes.

mod dwarf;
mod elf;
mod marked;
mod shape;
mod stated;
mod statics;
mod syntax;
mod twin;
mod types;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

pub use dwarf::{Dwarf, Frame};
pub use elf::{Segment, Symbol};
pub use marked::{DESCRIPTION_AT, Marked};
pub use shape::{Scalar, ScalarKind, Shape, Style};
pub use stated::{LoopBound, MARKER_SIZE, Marker, Step};
pub use statics::{Rule as StaticRule, Statics};
pub use syntax::{parse_value, print_value};
pub use twin::Twin;
pub use types::{Enum, Kind, Member, Type};

use crate::error::{Code, Error, Result};
use crate::isa::Address;
use crate::platform::{Platform, Region};
use crate::system::files;

/// The version of the harness's description stream that this tool reads.
const PROTOCOL: u32 = 1;
/// Starts the symbol of every harness.
pub const ENTRY_PREFIX: &str = "__wcett_entry_";
/// Starts the symbol that stands at the unmapped address given to an undefined one.
pub const UNDEFINED_PREFIX: &str = "__wcett_undefined.";

#[derive(Default)]
pub struct Image {
    pub path: PathBuf,
    /// The whole file, with the input's address filled in.
    pub file: Vec<u8>,
    /// Names the file's contents.
    pub digest: String,
    pub segments: Vec<Segment>,
    /// By address. Aliases are all present.
    pub symbols: Vec<Symbol>,
    /// The harness of each marked function.
    pub entries: Vec<Address>,
    /// The word that tells a harness to describe itself.
    pub describe_switch: Address,
    /// The bytes that shift referents off word boundaries.
    pub placement: Option<Region>,
    pub input_address: Address,
    pub stack_top: Address,
    /// Where every panic arrives.
    pub panic: Address,
    /// Addresses from which there is no way but to `panic`, and that function's name.
    pub panic_entries: BTreeMap<Address, String>,
    pub twin: Option<Box<Twin>>,
    statics: OnceLock<Statics>,
}

fn bad_image(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::new(Code::BadImage, format!("cannot read the linked image {}: {why}", path.display()))
}

impl Image {
    /// The file as it is, and the addresses that its linker script names.
    fn read(path: &Path, file: Vec<u8>) -> Result<(Self, BTreeMap<&'static str, Address>)> {
        let elf::Contents { segments, symbols, entries, landmarks } =
            elf::read(&file).map_err(|why| bad_image(path, why))?;
        let panics = symbols.iter().filter(|symbol| symbol.is_code && only_panics(&symbol.name));
        let panic_entries = panics.map(|symbol| (symbol.region.origin, symbol.name.clone())).collect();
        let image = Self { path: path.to_owned(), file, segments, symbols, entries, panic_entries, ..Self::default() };
        Ok((image, landmarks))
    }

    /// `None` if the file holds no harness.
    pub fn parse(path: &Path, file: Vec<u8>, platform: &Platform) -> Result<Option<Self>> {
        let (mut image, landmarks) = Self::read(path, file)?;
        if image.entries.is_empty() {
            return Ok(None);
        }
        let named = |part: &'static str| image.symbols.iter().filter(move |symbol| symbol.name.contains(part));
        let [control] = named("::WCETT_CONTROL").map(|symbol| symbol.region.origin).collect::<Vec<Address>>()[..]
        else {
            return Err(bad_image(path, "it must hold exactly one copy of wcett-runtime")
                .help("run `cargo tree -i wcett-runtime`, and keep one version"));
        };
        let placement = named("::WCETT_PLACEMENT").next().map(|symbol| symbol.region);
        let handler = named("rust_begin_unwind").chain(named("core::panicking::panic_fmt")).next();
        image.panic = handler.map_or(0, |symbol| symbol.region.origin);
        image.placement = placement;
        image.stack_top = landmarks.get(elf::STACK_START).copied().unwrap_or(platform.ram.end()) & !7;
        let free = landmarks.get(elf::HEAP_START).copied().unwrap_or_else(|| image.end_of_statics(platform));
        image.input_address = free.saturating_add(15) & !15;
        image.describe_switch = control + 8;
        image.prepare(control)?;
        Ok(Some(image))
    }

    /// The end of the statics that share the stack's memory.
    fn end_of_statics(&self, platform: &Platform) -> Address {
        let is_near_stack = |region: &Region| {
            region.origin >> 24 == self.stack_top.wrapping_sub(1) >> 24 || platform.ram.contains(region.origin)
        };
        self.segments
            .iter()
            .map(Segment::region)
            .filter(is_near_stack)
            .map(Region::end)
            .max()
            .unwrap_or(platform.ram.origin)
    }

    /// Tells the harnesses where their input is.
    fn prepare(&mut self, control: Address) -> Result<()> {
        let holder = self.segment(control).ok_or_else(|| bad_image(&self.path, "its control block is not loaded"))?;
        let offset = holder.offset + (control - holder.address) as usize;
        let block = self.file.get_mut(offset..offset + 8).ok_or_else(|| bad_image(&self.path, "it is truncated"))?;
        if block[..4] != PROTOCOL.to_le_bytes() {
            return Err(Error::new(Code::BadImage, "this crate's wcett-runtime is newer than this cargo-wcett")
                .help("update the tool: `cargo install cargo-wcett`"));
        }
        block[4..].copy_from_slice(&self.input_address.to_le_bytes());
        self.segments = elf::segments(&self.file).map_err(|why| bad_image(&self.path, why))?;
        self.digest = files::digest(&self.file);
        Ok(())
    }

    /// Has lines and types come from `twin`: the same crates, compiled with debug information.
    pub fn attach_twin(&mut self, twin: Vec<u8>) -> Result<()> {
        let (image, _) = Self::read(&self.path, twin)?;
        self.digest = files::digest([self.digest.as_bytes(), &image.file].concat());
        self.twin = Some(Box::new(Twin::new(self, image)));
        Ok(())
    }

    /// The image that holds the debug information.
    pub fn described(&self) -> &Self {
        self.twin.as_ref().map_or(self, |twin| &twin.image)
    }

    pub fn segment(&self, address: Address) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.region().contains(address))
    }

    /// The initial contents of memory, if one segment holds all of them.
    pub fn bytes(&self, address: Address, length: u32) -> Option<&[u8]> {
        if length == 0 {
            return Some(&[]);
        }
        let segment = self.segment(address)?;
        segment.bytes.get((address - segment.address) as usize..)?.get(..length as usize)
    }

    /// The word at `address`, padded with zeros past the end of its segment.
    pub fn word(&self, address: Address) -> Option<u32> {
        let segment = self.segment(address)?;
        let rest = &segment.bytes[(address - segment.address) as usize..];
        Some(u32::from_le_bytes(std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0))))
    }

    /// The function or static that holds `address`.
    pub fn symbol_at(&self, address: Address) -> Option<&Symbol> {
        let after = self.symbols.partition_point(|symbol| symbol.region.origin <= address);
        self.symbols[..after].iter().rev().take(16).find(|symbol| symbol.region.contains(address))
    }

    /// Every name of the function that starts at `address`.
    pub fn names_at(&self, address: Address) -> impl Iterator<Item = &str> {
        let first = self.symbols.partition_point(|symbol| symbol.region.origin < address);
        self.symbols[first..]
            .iter()
            .take_while(move |symbol| symbol.region.origin == address)
            .map(|symbol| symbol.name.as_str())
    }

    pub fn name_of(&self, address: Address) -> String {
        self.symbol_at(address).map_or_else(|| format!("{address:#010x}"), |symbol| symbol.name.clone())
    }

    pub fn statics(&self) -> &Statics {
        self.statics.get_or_init(|| Statics::read(self))
    }

    /// The start of the writable static at `address`, and what its type demands of its bytes.
    pub fn static_rules(&self, address: Address) -> Option<(Address, &[StaticRule])> {
        self.statics().rules_at(address)
    }
}

/// Whether a function is one of those in `core` that never return, and end in the panic handler.
fn only_panics(name: &str) -> bool {
    let fails = ["_fail", "_failed", "_fail_rt"].iter().any(|suffix| name.ends_with(suffix));
    name.ends_with("rust_begin_unwind") || name.starts_with("core::panicking::") || name.starts_with("core::") && fails
}

/// Whether `name` is the whole of a path, or its last segments.
pub fn names_path(name: &str, path: &str) -> bool {
    // LLVM splits a static whose fields are used apart into `NAME.0`, `NAME.1` and so on.
    let path = path.trim_end_matches(|character: char| character.is_ascii_digit()).strip_suffix('.').unwrap_or(path);
    path.strip_suffix(name).is_some_and(|before| before.is_empty() || before.ends_with("::"))
}
