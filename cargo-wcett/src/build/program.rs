//! A linked ELF as pieces of code and data that refer to each other, wherever each was placed.

use std::collections::{BTreeMap, BTreeSet};

use object::read::elf::{ElfFile32, ProgramHeader, SectionHeader};
use object::{
    LittleEndian, Object, ObjectSection, ObjectSymbol, RelocationFlags, RelocationTarget,
    SymbolKind, elf,
};

use crate::hardware::arch::{Architecture, Relocated};
use crate::hardware::ir::{Address, Flow};
use crate::hardware::platform::Region;
use crate::program::image::symbol_address;

type Elf<'a> = ElfFile32<'a, LittleEndian>;

struct Section {
    region: Region,
    bytes: Vec<u8>,
    is_writable: bool,
}

pub(super) struct LinkSymbol {
    /// Mangled, without what LLVM appends to a copy.
    pub name: String,
    pub region: Region,
    pub is_code: bool,
}

/// What a reference means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    /// So many bytes on from an address in the program's own memory.
    Loaded(Address, u32),
    /// A symbol that is elsewhere, such as a device or an interned string.
    Outside {
        name: String,
        offset: u32,
        address: Address,
    },
}

/// At most four bytes that depend on where something was placed.
#[derive(Clone, Debug)]
pub(super) struct Reference {
    /// The bits that do not.
    pub fixed: u32,
    pub destination: Destination,
    /// The linker's code through which a branch goes that cannot reach.
    pub thunk: Option<Address>,
}

/// A function, a static, or an unnamed constant with whatever follows it up to the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
    pub region: Region,
    pub is_code: bool,
    pub is_writable: bool,
    /// False if no symbol gives its length.
    pub is_sized: bool,
}

pub struct Program {
    architecture: &'static dyn Architecture,
    sections: Vec<Section>,
    /// By address.
    pub(super) symbols: Vec<LinkSymbol>,
    /// Where instructions start (true) and give way to data (false).
    mapping: BTreeMap<Address, bool>,
    references: BTreeMap<Address, Reference>,
    boundaries: BTreeSet<Address>,
}

/// Whether two ELF files put the same bytes in the same places.
pub(super) fn load_alike(one: &[u8], other: &[u8]) -> bool {
    /// A segment's two addresses, its size in memory and its bytes.
    type Load<'a> = (Address, Address, u32, &'a [u8]);
    fn loads(file: &[u8]) -> Option<Vec<Load<'_>>> {
        let headers = Elf::parse(file).ok()?.elf_program_headers().iter();
        // A linker may load the file's own header, which counts its sections.
        let is_contents = |header: &&elf::ProgramHeader32<LittleEndian>| {
            header.p_type(LittleEndian) == elf::PT_LOAD && header.p_offset(LittleEndian) != 0
        };
        let load = |header: &elf::ProgramHeader32<LittleEndian>| {
            let bytes = header.data(LittleEndian, file).ok()?;
            Some((
                header.p_vaddr(LittleEndian),
                header.p_paddr(LittleEndian),
                header.p_memsz(LittleEndian),
                bytes,
            ))
        };
        headers.filter(is_contents).map(load).collect()
    }
    let contents = |file| {
        let sections = sections(&Elf::parse(file).ok()?).ok()?;
        let sections: Vec<_> = sections
            .into_iter()
            .map(|section| (section.region, section.bytes))
            .collect();
        Some((loads(file)?, sections))
    };
    contents(one).is_some_and(|one| Some(one) == contents(other))
}

fn is_loaded(section: &object::read::elf::ElfSection32<'_, '_, LittleEndian>) -> bool {
    section.elf_section_header().sh_flags(LittleEndian).0 & elf::SHF_ALLOC.0 != 0
}

fn sections(file: &Elf<'_>) -> object::Result<Vec<Section>> {
    let loaded = file
        .sections()
        .filter(|section| is_loaded(section) && section.size() > 0);
    loaded
        .map(|section| {
            let mut bytes = section.data()?.to_vec();
            bytes.resize(section.size() as usize, 0);
            let is_writable =
                section.elf_section_header().sh_flags(LittleEndian).0 & elf::SHF_WRITE.0 != 0;
            Ok(Section {
                region: Region::new(section.address() as Address, section.size() as u32),
                bytes,
                is_writable,
            })
        })
        .collect()
}

/// Drops suffixes such as `.llvm.123`. In Rust's older mangling, dots also stand within the name.
fn without_suffix(name: &str) -> &str {
    let hash = name
        .rfind("17h")
        .filter(|_| name.starts_with("_ZN"))
        .unwrap_or(0);
    name[hash..]
        .find('.')
        .filter(|&dot| dot > 0)
        .map_or(name, |dot| &name[..hash + dot])
}

impl Program {
    pub fn read(file: &[u8], architecture: &'static dyn Architecture) -> Result<Self, String> {
        let unreadable = |error: object::Error| format!("it cannot be read: {error}");
        let file = Elf::parse(file).map_err(unreadable)?;
        let mut program = Self {
            architecture,
            sections: sections(&file).map_err(unreadable)?,
            symbols: Vec::new(),
            mapping: BTreeMap::new(),
            references: BTreeMap::new(),
            boundaries: BTreeSet::new(),
        };
        program.read_symbols(&file);
        if !file
            .sections()
            .any(|section| section.relocations().next().is_some())
        {
            return Err(
                "its linker keeps no relocations; use rust-lld, flip-link, GNU ld, GCC or Clang"
                    .into(),
            );
        }
        for section in file.sections().filter(is_loaded) {
            for (at, relocation) in section.relocations() {
                let references = program.relocated(&file, at as Address, &relocation);
                program.references.extend(references.into_iter().flatten());
            }
        }
        let regions = program.sections.iter().map(|section| section.region);
        let regions = regions.chain(program.symbols.iter().map(|symbol| symbol.region));
        let referred =
            program
                .references
                .values()
                .filter_map(|reference| match reference.destination {
                    Destination::Loaded(address, _) => Some(address),
                    Destination::Outside { .. } => None,
                });
        program.boundaries = regions
            .flat_map(|region| [region.origin, region.end()])
            .chain(referred)
            .collect();
        Ok(program)
    }

    fn read_symbols(&mut self, file: &Elf<'_>) {
        for symbol in file.symbols().filter(|symbol| is_in_memory(file, symbol)) {
            let name = symbol.name().unwrap_or_default();
            let is_code = symbol.kind() == SymbolKind::Text;
            let address = symbol_address(&symbol);
            if name.starts_with('$') {
                self.mapping.insert(address, !name.starts_with("$d"));
            } else if is_code || symbol.kind() == SymbolKind::Data {
                let region = Region::new(address, symbol.size() as u32);
                self.symbols.push(LinkSymbol {
                    name: without_suffix(name).to_owned(),
                    region,
                    is_code,
                });
            }
        }
        self.symbols
            .sort_by_key(|symbol| (symbol.region.origin, symbol.region.length));
    }

    /// `None` for a kind whose bytes are compared as they are, which can only make two programs
    /// seem to differ.
    fn relocated(
        &self,
        file: &Elf<'_>,
        at: Address,
        relocation: &object::Relocation,
    ) -> Option<Vec<(Address, Reference)>> {
        let (RelocationFlags::Elf { r_type }, RelocationTarget::Symbol(index)) =
            (relocation.flags(), relocation.target())
        else {
            return None;
        };
        let symbol = file.symbol_by_index(index).ok()?;
        let base = symbol_address(&symbol);
        let written = self.architecture.relocation(r_type, at, self.word(at)?)?;
        let mut target = match written.value {
            Relocated::AsListed => base.wrapping_add(relocation.addend() as u32),
            Relocated::Whole(target) => target,
            // What is added to the symbol fits 16 bits, with a sign.
            Relocated::LowHalf(half) => {
                base.wrapping_add_signed((half.wrapping_sub(base) as i16).into())
            }
            // The low half beside it tells the rest.
            Relocated::HighHalf(_) => base,
        };
        let thunk = self
            .symbols_at(target)
            .find(|symbol| symbol.name.starts_with("__") && symbol.name.contains("Thunk_"));
        let thunk = thunk.map(|_| target);
        if thunk.is_some() {
            target = base;
        }
        let destination = if !is_in_memory(file, &symbol) && self.section(target).is_none() {
            let name = without_suffix(symbol.name().ok()?).to_owned();
            Destination::Outside {
                name,
                offset: target.wrapping_sub(base),
                address: target,
            }
        } else if symbol.size() > 0 {
            // The address may lie past the symbol's end, as that of a loop's last element does.
            Destination::Loaded(base, target.wrapping_sub(base))
        } else {
            self.destination_at(target)
        };
        let reference = |fixed: u32| Reference {
            fixed,
            destination: destination.clone(),
            thunk,
        };
        let words = written.words(at);
        Some(words.map(|(at, fixed)| (at, reference(fixed))).collect())
    }

    fn destination_at(&self, target: Address) -> Destination {
        let start = self
            .symbol_holding(target)
            .map_or(target, |symbol| symbol.region.origin);
        Destination::Loaded(start, target - start)
    }

    fn section(&self, address: Address) -> Option<&Section> {
        self.sections
            .iter()
            .find(|section| section.region.contains(address))
    }

    pub(super) fn byte(&self, address: Address) -> Option<u8> {
        self.section(address)
            .map(|section| section.bytes[(address - section.region.origin) as usize])
    }

    fn word(&self, address: Address) -> Option<u32> {
        self.section(address)?;
        Some(u32::from_le_bytes([0, 1, 2, 3].map(|offset| {
            self.byte(address.wrapping_add(offset)).unwrap_or(0)
        })))
    }

    pub(super) fn symbols_at(&self, address: Address) -> impl Iterator<Item = &LinkSymbol> {
        let first = self
            .symbols
            .partition_point(|symbol| symbol.region.origin < address);
        self.symbols[first..]
            .iter()
            .take_while(move |symbol| symbol.region.origin == address)
    }

    /// The mangled names of the function at `address`.
    pub fn names_at(&self, address: Address) -> impl Iterator<Item = String> {
        self.symbols_at(address).map(|symbol| symbol.name.clone())
    }

    fn symbol_holding(&self, address: Address) -> Option<&LinkSymbol> {
        let after = self
            .symbols
            .partition_point(|symbol| symbol.region.origin <= address);
        self.symbols[..after]
            .iter()
            .rfind(|symbol| symbol.region.length > 0)
            .filter(|last| last.region.contains(address))
    }

    /// The piece that starts at `address`.
    pub(super) fn piece(&self, address: Address) -> Option<Piece> {
        let is_writable = self.section(address)?.is_writable;
        let length = self
            .symbols_at(address)
            .map(|symbol| symbol.region.length)
            .max()
            .filter(|&length| length > 0);
        let next = self.boundaries.range(address.checked_add(1)?..).next()?;
        Some(Piece {
            region: Region::new(address, length.unwrap_or(next - address)),
            is_code: self.symbols_at(address).any(|symbol| symbol.is_code),
            is_writable,
            is_sized: length.is_some(),
        })
    }

    /// The references in `region`, by their distance from its start.
    pub(super) fn references(&self, region: Region, is_code: bool) -> BTreeMap<u32, Reference> {
        let relocated = self.references.range(region.origin..region.end());
        let mut found: BTreeMap<u32, Reference> = relocated
            .map(|(at, reference)| (at - region.origin, reference.clone()))
            .collect();
        // The assembler resolves a branch within one section, and leaves no relocation.
        let mut at = region.origin;
        while is_code && at < region.end() {
            let is_instruction = self
                .mapping
                .range(..=at)
                .next_back()
                .is_none_or(|(_, &is_instruction)| is_instruction);
            let Some(word) = self.word(at).filter(|_| is_instruction) else {
                at = self
                    .mapping
                    .range(at + 1..)
                    .next()
                    .map_or(region.end(), |(&next, _)| next);
                continue;
            };
            let instruction = self.architecture.decode(at, word, 0);
            if let Flow::Jump(target) | Flow::Call(target) = instruction.flow
                && !region.contains(target)
            {
                let reference = Reference {
                    fixed: self
                        .architecture
                        .fixed_bits_of_branch(word, instruction.size),
                    destination: self.destination_at(target),
                    thunk: None,
                };
                found.entry(at - region.origin).or_insert(reference);
            }
            at = instruction.next();
        }
        found
    }
}

fn is_in_memory<'a>(file: &Elf<'a>, symbol: &impl ObjectSymbol<'a>) -> bool {
    symbol
        .section_index()
        .and_then(|index| file.section_by_index(index).ok())
        .is_some_and(|section| is_loaded(&section))
}
