//! Takes the bytes of an ELF file; gives its loaded segments and its symbols.

use std::collections::BTreeMap;

use object::elf::{PF_W, PT_LOAD, ProgramHeader32, SHF_ALLOC, SHT_NOBITS};
use object::read::elf::{ElfFile32, ProgramHeader, SectionHeader};
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, SymbolKind};

use super::assembly::add_routines;
use super::{ENTRY_PREFIX, UNDEFINED_PREFIX};
use crate::hardware::ir::{Address, code_address};
use crate::hardware::platform::Region;

/// The stretch of unmapped addresses that the linker script gives each undefined symbol.
const UNDEFINED_SIZE: u32 = 0x100;

/// More than any microcontroller has, even outside the chip.
const MOST_SEGMENT: u32 = 256 << 20;

pub struct Segment {
    pub address: Address,
    pub bytes: Vec<u8>,
    pub writable: bool,
    /// Set where that is known of a writable one, as of a page of settings.
    pub is_in_flash: bool,
    /// Where its bytes are in the file.
    pub(super) offset: usize,
    /// Where a programmer puts them: for initialised statics, in flash.
    pub stored: Region,
}

impl Segment {
    /// Memory that is in no file.
    pub fn new(address: Address, bytes: Vec<u8>, writable: bool) -> Self {
        Self {
            address,
            bytes,
            writable,
            is_in_flash: false,
            offset: 0,
            stored: Region::new(address, 0),
        }
    }

    pub fn region(&self) -> Region {
        Region::new(self.address, self.bytes.len() as u32)
    }
}

#[derive(Clone, Debug)]
pub struct Symbol {
    /// Demangled, without its hash.
    pub name: String,
    /// As the linker has it, without the suffix that LLVM gives a copy.
    pub link_name: String,
    pub region: Region,
    pub is_code: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Section {
    pub region: Region,
    /// Whether start-up leaves it as the RAM happens to be.
    pub is_uninitialised: bool,
}

#[derive(Default)]
pub struct Contents {
    /// Those that are loaded, by address.
    pub sections: Vec<Section>,
    /// The blocks into which LLVM has merged statics, as far as they have symbols.
    pub merged_statics: Vec<Region>,
    /// Where instructions start (true) and give way to data (false).
    pub mapping: BTreeMap<Address, bool>,
    /// Whether the file names LLVM, and no GCC, as its compiler.
    pub is_only_from_llvm: bool,
    /// As a pointer holds it.
    pub start: u32,
    pub segments: Vec<Segment>,
    /// By address. Aliases are all present.
    pub symbols: Vec<Symbol>,
    /// The harness of each marked function, in order.
    pub entries: Vec<Address>,
    /// The addresses that a firmware's linker script names.
    pub landmarks: BTreeMap<&'static str, Address>,
}

pub const STACK_START: &str = "_stack_start";
/// riscv-rt starts the program on each core up to this.
pub const LAST_CORE: &str = "_max_hart_id";
pub const HEAP_START: &str = "__sheap";
/// The stack may not go below any of these: cortex-m-rt's two, and that of ARM's CMSIS.
pub const STACK_LIMITS: [&str; 3] = ["_stack_end", "_ram_start", "__StackLimit"];

/// The value of a function's symbol is a pointer to it.
pub fn symbol_address<'a>(symbol: &impl ObjectSymbol<'a>) -> Address {
    let value = symbol.address() as u32;
    if symbol.kind() == SymbolKind::Text {
        code_address(value)
    } else {
        value
    }
}

/// Without its hash, or the suffix that LLVM gives a copy.
pub fn demangled(symbol: &str) -> String {
    without_suffix(&format!("{:#}", rustc_demangle::demangle(symbol))).to_owned()
}

fn without_suffix(name: &str) -> &str {
    name.split_once(".llvm.").map_or(name, |(name, _)| name)
}

fn segment(header: &ProgramHeader32<LittleEndian>, file: &[u8]) -> Result<Segment, String> {
    let mut bytes = header
        .data(LittleEndian, file)
        .map_err(|()| "it is truncated")?
        .to_vec();
    let stored = Region::new(header.p_paddr(LittleEndian), bytes.len() as u32);
    if header.p_memsz(LittleEndian) > MOST_SEGMENT {
        return Err(format!(
            "it has a segment of more than {} MiB",
            MOST_SEGMENT >> 20
        ));
    }
    bytes.resize(header.p_memsz(LittleEndian) as usize, 0);
    Ok(Segment {
        address: header.p_vaddr(LittleEndian),
        bytes,
        writable: header.p_flags(LittleEndian).0 & PF_W.0 != 0,
        is_in_flash: false,
        offset: header.p_offset(LittleEndian) as usize,
        stored,
    })
}

pub fn segments(file: &[u8]) -> Result<Vec<Segment>, String> {
    let elf = ElfFile32::<LittleEndian>::parse(file).map_err(|error| error.to_string())?;
    let is_loaded = |header: &&ProgramHeader32<LittleEndian>| {
        header.p_type(LittleEndian) == PT_LOAD && header.p_memsz(LittleEndian) > 0
    };
    let headers = elf.elf_program_headers().iter().filter(is_loaded);
    let segments = headers.map(|header| segment(header, file));
    let mut segments: Vec<Segment> = segments.collect::<Result<_, _>>()?;
    if let Some(stack) = free_stack(&elf) {
        for own in segments
            .iter_mut()
            .filter(|own| own.region().end() == stack.end())
        {
            own.bytes
                .truncate(stack.origin.saturating_sub(own.address) as usize);
        }
        segments.retain(|own| !own.bytes.is_empty());
    }
    Ok(segments)
}

/// riscv-rt's section for the RAM that is left to the stack. It holds nothing, and so is taken for
/// free RAM.
fn free_stack(elf: &ElfFile32<'_, LittleEndian>) -> Option<Region> {
    let section = elf.section_by_name(".stack")?;
    let region = Region::new(section.address() as Address, section.size() as u32);
    let top = elf.symbol_by_name(STACK_START)?.address();
    let is_empty = |symbol: object::read::elf::ElfSymbol32<'_, '_, LittleEndian>| {
        symbol.size() == 0 || symbol.section_index() != Some(section.index())
    };
    (top == u64::from(region.end()) && elf.symbols().all(is_empty)).then_some(region)
}

fn sections(elf: &ElfFile32<'_, LittleEndian>) -> Vec<Section> {
    let mut sections = Vec::new();
    for section in elf.sections().filter(|section| section.size() > 0) {
        let header = section.elf_section_header();
        let is_cleared = section
            .name()
            .is_ok_and(|name| name.ends_with("bss") || name.starts_with(".bss"));
        if header.sh_flags(LittleEndian).0 & SHF_ALLOC.0 != 0 {
            sections.push(Section {
                region: Region::new(section.address() as Address, section.size() as u32),
                is_uninitialised: header.sh_type(LittleEndian) == SHT_NOBITS && !is_cleared,
            });
        }
    }
    let stack = free_stack(elf);
    sections.retain(|section| Some(section.region) != stack);
    sections.sort_by_key(|section| section.region);
    sections
}

fn is_only_from_llvm(elf: &ElfFile32<'_, LittleEndian>) -> bool {
    let comment = elf
        .section_by_name(".comment")
        .and_then(|section| section.data().ok());
    let comment = String::from_utf8_lossy(comment.unwrap_or_default());
    (comment.contains("rustc") || comment.contains("clang")) && !comment.contains("GCC")
}

/// `has_labels`: its assembly may have routines whose symbols have no type.
pub fn read(file: &[u8], has_labels: bool) -> Result<Contents, String> {
    let elf = ElfFile32::<LittleEndian>::parse(file).map_err(|error| error.to_string())?;
    let mut contents = Contents {
        segments: segments(file)?,
        sections: sections(&elf),
        is_only_from_llvm: is_only_from_llvm(&elf),
        start: elf.entry() as u32,
        ..Contents::default()
    };
    for symbol in elf.symbols().filter(|symbol| !symbol.is_undefined()) {
        let raw = symbol.name().unwrap_or_default();
        let is_code = symbol.kind() == SymbolKind::Text;
        let address = symbol_address(&symbol);
        let link_name = without_suffix(raw).to_owned();
        if raw.starts_with(ENTRY_PREFIX) {
            contents.entries.push(address);
        } else if let Some(landmark) = [STACK_START, HEAP_START, LAST_CORE]
            .into_iter()
            .chain(STACK_LIMITS)
            .find(|&name| name == raw)
        {
            contents.landmarks.insert(landmark, address);
        } else if let Some(name) = raw.strip_prefix(UNDEFINED_PREFIX) {
            let region = Region::new(address, UNDEFINED_SIZE);
            contents.symbols.push(Symbol {
                name: demangled(name),
                link_name,
                region,
                is_code: true,
            });
            continue;
        }
        let section = symbol
            .section_index()
            .and_then(|index| elf.section_by_index(index).ok());
        let is_loaded = section.is_some_and(|section| {
            section.elf_section_header().sh_flags(LittleEndian).0 & SHF_ALLOC.0 != 0
        });
        let is_named = !raw.starts_with('$') && !raw.starts_with(".L");
        let region = Region::new(address, symbol.size() as u32);
        if is_loaded && raw.starts_with('$') {
            contents.mapping.insert(address, !raw.starts_with("$d"));
        } else if is_loaded && raw.starts_with(".L_MergedGlobals") {
            contents.merged_statics.push(region);
        } else if is_loaded && is_named && (is_code || symbol.kind() == SymbolKind::Data) {
            contents.symbols.push(Symbol {
                name: demangled(raw),
                link_name,
                region,
                is_code,
            });
        }
    }
    if has_labels {
        add_routines(&elf, &contents.sections, &mut contents.symbols);
    }
    let key = |symbol: &Symbol| (symbol.region.origin, symbol.region.length);
    contents
        .symbols
        .sort_by(|a, b| key(a).cmp(&key(b)).then_with(|| a.name.cmp(&b.name)));
    contents.entries.sort_unstable();
    contents.entries.dedup();
    Ok(contents)
}
