//! Takes a linked ELF; gives its memory, symbols and source lines, and the marked functions that it
//! describes.

mod convention;
mod dwarf;
mod elf;
mod launcher;
mod marked;
mod prepare;
mod shape;
mod signature;
mod stated;
mod statics;
mod syntax;
mod twin;
mod types;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

pub use convention::{Carrier, Convention, Lent, Passing, is_returned_in_memory};
pub use dwarf::{Dwarf, Frame};
pub use elf::{Segment, Symbol, symbol_address};
pub use marked::{DESCRIPTION_AT, Marked};
pub use shape::{Scalar, ScalarKind, Shape, Style};
pub use signature::{Referent, Signature, Signatures, Site, SiteKind};
pub use stated::{LoopBound, MARKER_SIZE, Marker, MarkerKind};
pub use statics::{StaticRule, Statics};
pub use syntax::{parse_value, print_value};
pub use twin::Twin;
pub use types::{Enum, Kind, Member, Type};

use crate::error::{Code, Error, Result};
use crate::hardware::arch::{Architecture, Helper};
use crate::hardware::ir::{Address, Instruction, Mode};
use crate::hardware::platform::Region;

/// Starts the symbol of every harness.
pub const ENTRY_PREFIX: &str = "__wcett_entry_";
/// Starts the symbol that stands at the unmapped address given to an undefined one.
pub const UNDEFINED_PREFIX: &str = "__wcett_undefined.";

pub struct Image {
    pub architecture: &'static dyn Architecture,
    pub path: PathBuf,
    /// The whole file, with the input's address filled in and the launcher added.
    pub file: Vec<u8>,
    /// Names the file's contents.
    pub digest: String,
    pub segments: Vec<Segment>,
    /// By address. Aliases are all present.
    pub symbols: Vec<Symbol>,
    /// The harness of each marked function.
    pub entries: Vec<Address>,
    /// The runtime's words that the tool fills in. A harness reads the first once it has tested
    /// `assume`.
    pub control_block: Address,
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
    inflated: OnceLock<dwarf::Inflated>,
}

fn bad_image(path: &Path, why: impl std::fmt::Display) -> Error {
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
            entries: Vec::new(),
            control_block: 0,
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
            inflated: OnceLock::new(),
        }
    }

    /// The file as it is, and the addresses that its linker script names.
    fn read(
        path: &Path,
        file: Vec<u8>,
        architecture: &'static dyn Architecture,
    ) -> Result<(Self, BTreeMap<&'static str, Address>)> {
        let elf::Contents {
            segments,
            symbols,
            entries,
            landmarks,
        } = elf::read(&file).map_err(|why| bad_image(path, why))?;
        let image = Self {
            path: path.to_owned(),
            file,
            entries,
            ..Self::new(architecture, segments, symbols)
        };
        Ok((image, landmarks))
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

    /// Every name of the function that starts at `address`.
    pub fn names_at(&self, address: Address) -> impl Iterator<Item = &str> {
        let first = self
            .symbols
            .partition_point(|symbol| symbol.region.origin < address);
        self.symbols[first..]
            .iter()
            .take_while(move |symbol| symbol.region.origin == address)
            .map(|symbol| symbol.name.as_str())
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

    /// The start of the writable static at `address`, and what its type demands of its bytes.
    pub fn static_rules(&self, address: Address) -> Option<(Address, &[StaticRule])> {
        self.statics().rules_at(address)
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
