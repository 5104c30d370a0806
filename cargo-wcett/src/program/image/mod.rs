//! Takes a linked ELF; gives its memory, symbols and source lines, and the marked functions that it
//! describes.

mod assembly;
mod convention;
mod dwarf;
mod elf;
mod labels;
mod launcher;
mod marked;
mod prepare;
mod room;
mod shape;
mod signature;
mod stated;
mod statics;
mod syntax;
mod traps;
mod twin;
mod types;
mod vectors;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

pub use convention::{Carrier, Convention, Lent, Passing, is_returned_in_memory};
pub use dwarf::{Dwarf, Frame};
pub use elf::{Section, Segment, Symbol, symbol_address};
pub use marked::{DESCRIPTION_AT, Future, Marked, Role};
pub use prepare::{Additions, BareCall};
pub use room::StackRoom;
pub use shape::{Scalar, ScalarKind, Shape, Style};
pub use signature::{Referent, Signature, Signatures, Site, SiteKind};
pub use stated::{LoopBound, MARKER_SIZE, Marker, MarkerKind};
pub use statics::{Span, Static, StaticRule, Statics};
pub use syntax::{parse_value, print_value};
pub use twin::Twin;
pub use types::{Enum, Kind, Member, Type, Variant};
pub use vectors::Vectors;

use crate::error::{Code, Error, Result};
use crate::hardware::arch::{Architecture, Helper};
use crate::hardware::ir::{Address, Instruction, Mode};
use crate::hardware::platform::Region;

/// Starts the symbol of every harness.
pub const ENTRY_PREFIX: &str = "__wcett_entry_";
/// The runtime's function in which each poll of a marked `async fn` is timed.
pub const POLL_FUNCTION: &str = "wcett_runtime::polling::poll_once";
/// Starts the symbol that stands at the unmapped address given to an undefined one.
pub const UNDEFINED_PREFIX: &str = "__wcett_undefined.";

pub struct Image {
    pub architecture: &'static dyn Architecture,
    pub path: PathBuf,
    /// The whole file, with the input's address filled in and the launcher added.
    pub file: Vec<u8>,
    /// The file as it was linked.
    linked: Vec<u8>,
    /// Names the file's contents.
    pub digest: String,
    pub segments: Vec<Segment>,
    /// By address. Aliases are all present.
    pub symbols: Vec<Symbol>,
    /// Those that are loaded, by address.
    pub sections: Vec<Section>,
    /// The blocks into which LLVM has merged statics, as far as they have symbols.
    pub merged_statics: Vec<Region>,
    pub is_only_from_llvm: bool,
    /// Where instructions start (true) and give way to data (false).
    mapping: BTreeMap<Address, bool>,
    /// The addresses that its linker script names.
    landmarks: BTreeMap<&'static str, Address>,
    /// Only firmware has them.
    pub vectors: Option<Vectors>,
    /// The harness of each marked function.
    pub harnesses: Vec<Address>,
    /// Those, and the calls that the tool has added in place of one. In order.
    entries: Vec<Address>,
    /// The runtime's words that the tool fills in. A harness reads the first once it has tested
    /// `assume`. An image without a harness has none.
    pub control_block: Option<Address>,
    /// The word that tells a harness to describe itself.
    pub describe_switch: Address,
    /// The word that tells a harness where the caller's choices are. The first runtime has none.
    pub choices_switch: Option<Address>,
    /// The launcher's code, and the word that tells it where its block is.
    pub launcher: Region,
    pub launcher_switch: Address,
    /// The tool's own writable bytes, which are no input.
    pub reserved: Vec<Region>,
    pub input_address: Address,
    pub stack_top: Address,
    /// Where every panic arrives.
    pub panic: Address,
    /// Addresses from which there is no way but to `panic`, and that function's name.
    pub panic_entries: BTreeMap<Address, String>,
    pub twin: Option<Box<Twin>>,
    statics: OnceLock<Statics>,
    labels: OnceLock<BTreeSet<Address>>,
    inflated: OnceLock<dwarf::Inflated>,
}

pub fn bad_image(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::new(
        Code::BadImage,
        format!("cannot read the linked image {}: {why}", path.display()),
    )
}

impl Image {
    /// Memory and its names, and nothing else. `symbols` must be in the order of their addresses.
    pub fn new(
        architecture: &'static dyn Architecture,
        segments: Vec<Segment>,
        symbols: Vec<Symbol>,
    ) -> Self {
        let panics = symbols
            .iter()
            .filter(|symbol| symbol.is_code && only_panics(&symbol.name));
        Self {
            panic_entries: panics
                .map(|symbol| (symbol.region.origin, symbol.name.clone()))
                .collect(),
            architecture,
            segments,
            symbols,
            path: PathBuf::new(),
            file: Vec::new(),
            digest: String::new(),
            linked: Vec::new(),
            sections: Vec::new(),
            merged_statics: Vec::new(),
            is_only_from_llvm: false,
            mapping: BTreeMap::new(),
            landmarks: BTreeMap::new(),
            vectors: None,
            harnesses: Vec::new(),
            entries: Vec::new(),
            control_block: None,
            describe_switch: 0,
            choices_switch: None,
            launcher: Region::default(),
            launcher_switch: 0,
            reserved: Vec::new(),
            input_address: 0,
            stack_top: 0,
            panic: 0,
            twin: None,
            statics: OnceLock::new(),
            labels: OnceLock::new(),
            inflated: OnceLock::new(),
        }
    }

    /// The file as it is.
    pub fn read(
        path: &Path,
        file: Vec<u8>,
        architecture: &'static dyn Architecture,
    ) -> Result<Self> {
        let contents =
            elf::read(&file, architecture.traps().is_some()).map_err(|why| bad_image(path, why))?;
        let mut image = Self {
            path: path.to_owned(),
            file,
            sections: contents.sections,
            merged_statics: contents.merged_statics,
            is_only_from_llvm: contents.is_only_from_llvm,
            mapping: contents.mapping,
            landmarks: contents.landmarks,
            harnesses: contents.entries,
            ..Self::new(architecture, contents.segments, contents.symbols)
        };
        image.vectors = Vectors::find(&image, contents.start);
        Ok(image)
    }

    /// The image that holds the debug information.
    pub fn described(&self) -> &Self {
        self.twin.as_ref().map_or(self, |twin| &twin.image)
    }

    pub fn segment(&self, address: Address) -> Option<&Segment> {
        self.segments
            .iter()
            .find(|segment| segment.region().contains(address))
    }

    /// The initial contents of memory, if one segment holds all of them.
    pub fn bytes(&self, address: Address, length: u32) -> Option<&[u8]> {
        if length == 0 {
            return Some(&[]);
        }
        let segment = self.segment(address)?;
        segment
            .bytes
            .get((address - segment.address) as usize..)?
            .get(..length as usize)
    }

    /// The word at `address`, padded with zeros past the end of its segment.
    pub fn word(&self, address: Address) -> Option<u32> {
        let segment = self.segment(address)?;
        let rest = &segment.bytes[(address - segment.address) as usize..];
        Some(u32::from_le_bytes(std::array::from_fn(|index| {
            rest.get(index).copied().unwrap_or(0)
        })))
    }

    /// The word at `address`, if that lies where the first values of statics are kept in flash.
    pub fn stored_word(&self, address: Address) -> Option<u32> {
        let is_copied = |segment: &&Segment| segment.stored.origin != segment.address;
        let segment = self
            .segments
            .iter()
            .filter(is_copied)
            .find(|segment| segment.stored.contains(address))?;
        self.word(segment.address + (address - segment.stored.origin))
    }

    /// An instruction, with calls told from jumps. `None` if there is no code at `address`.
    pub fn decode(&self, address: Address, mode: Mode) -> Option<Instruction> {
        let architecture = self.architecture;
        let word = self
            .word(address)
            .filter(|_| address.is_multiple_of(architecture.alignment()))?;
        let instruction = architecture.decode(address, word, mode);
        let is_local = |target: Address| self.is_local_jump(address, target);
        let flow =
            architecture.flow_in_context(&instruction, &|address| self.word(address), &is_local);
        Some(Instruction {
            flow,
            ..instruction
        })
    }

    /// The instruction at `address`, for people.
    pub fn disassemble(&self, address: Address) -> String {
        self.architecture
            .disassemble(address, self.word(address).unwrap_or(0))
    }

    /// Whether a jump stays within its function.
    pub fn is_local_jump(&self, from: Address, to: Address) -> bool {
        self.symbol_at(from)
            .is_some_and(|symbol| symbol.region.contains(to) && symbol.region.origin != to)
    }

    /// What the routine at `entry` does by each of its names, if it is one of the compiler's.
    pub fn helpers_at(&self, entry: Address) -> impl Iterator<Item = Helper> {
        self.names_at(entry)
            .filter_map(|name| self.architecture.helper(name))
    }

    /// The function or static that holds `address`.
    pub fn symbol_at(&self, address: Address) -> Option<&Symbol> {
        let after = self
            .symbols
            .partition_point(|symbol| symbol.region.origin <= address);
        self.symbols[..after]
            .iter()
            .rev()
            .take(16)
            .find(|symbol| symbol.region.contains(address))
    }

    fn symbols_at(&self, address: Address) -> impl Iterator<Item = &Symbol> {
        let first = self
            .symbols
            .partition_point(|symbol| symbol.region.origin < address);
        self.symbols[first..]
            .iter()
            .take_while(move |symbol| symbol.region.origin == address)
    }

    /// Every name of the function that starts at `address`.
    pub fn names_at(&self, address: Address) -> impl Iterator<Item = &str> {
        self.symbols_at(address).map(|symbol| symbol.name.as_str())
    }

    pub fn starts_function(&self, address: Address) -> bool {
        self.symbols_at(address).any(|symbol| symbol.is_code)
    }

    /// Whether the routine at `entry` is code that has been cut out of its callers.
    pub fn is_fragment(&self, entry: Address) -> bool {
        // The others are what riscv-rt's entries for interrupts share.
        let names = [
            "OUTLINED_FUNCTION",
            "_continue_trap",
            "_continue_interrupt_trap",
        ];
        self.names_at(entry)
            .any(|name| names.iter().any(|start| name.starts_with(start)))
    }

    /// The constants within a function that `address` lies among.
    pub fn data_in_code(&self, address: Address) -> Option<Region> {
        let function = self.symbol_at(address).filter(|symbol| symbol.is_code)?;
        let (&start, &is_code) = self.mapping.range(..=address).next_back()?;
        let next = self
            .mapping
            .range(address + 1..)
            .find(|(_, is_code)| **is_code);
        let end = next
            .map_or(Address::MAX, |(&next, _)| next)
            .min(function.region.end());
        (!is_code).then(|| Region::new(start, end - start))
    }

    pub fn is_uninitialised(&self, address: Address) -> bool {
        let mut sections = self.sections.iter();
        sections.any(|section| section.is_uninitialised && section.region.contains(address))
    }

    pub fn end_of_vectors(&self) -> Address {
        self.vectors.as_ref().map_or(0, |vectors| vectors.end)
    }

    pub fn name_of(&self, address: Address) -> String {
        self.symbol_at(address)
            .map_or_else(|| format!("{address:#010x}"), |symbol| symbol.name.clone())
    }

    /// An address as `cfg` shows it, with its routine.
    pub fn place_of(&self, address: Address) -> String {
        format!("{address:08x} in {}", self.name_of(address))
    }

    pub fn statics(&self) -> &Statics {
        self.statics.get_or_init(|| Statics::read(self))
    }
}

/// Whether a function is one of those in `core` that never return, and end in the panic handler.
pub fn only_panics(name: &str) -> bool {
    let fails = ["_fail", "_failed", "_fail_rt"]
        .iter()
        .any(|suffix| name.ends_with(suffix));
    ["rust_begin_unwind", "__rustc::rust_begin_unwind"].contains(&name)
        || name.starts_with("core::panicking::")
        || name.starts_with("core::") && fails
}

/// Whether `name` is the whole of a path, or its last segments.
pub fn names_path(name: &str, path: &str) -> bool {
    // LLVM splits a static whose fields are used apart into `NAME.0`, `NAME.1` and so on.
    let path = path
        .trim_end_matches(|character: char| character.is_ascii_digit())
        .strip_suffix('.')
        .unwrap_or(path);
    path.strip_suffix(name)
        .is_some_and(|before| before.is_empty() || before.ends_with("::"))
}
