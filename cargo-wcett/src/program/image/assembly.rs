//! Finds the routines that are written in assembly, whose symbols may have no type or no size.

use std::collections::BTreeSet;

use object::read::elf::{ElfFile32, ElfSymbol32};
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, SectionKind};

use super::{Section, Symbol};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

/// A global label in code, as a function without a size.
fn label(
    elf: &ElfFile32<'_, LittleEndian>,
    symbol: ElfSymbol32<'_, '_, LittleEndian>,
) -> Option<Symbol> {
    let section = elf.section_by_index(symbol.section_index()?).ok()?;
    let is_label = symbol.is_global()
        && symbol.elf_symbol().st_type() == object::elf::STT_NOTYPE
        && section.kind() == SectionKind::Text
        && symbol.address() < section.address() + section.size();
    let name = symbol.name().ok().filter(|_| is_label)?;
    Some(Symbol {
        name: name.into(),
        link_name: name.into(),
        region: Region::new(symbol.address() as Address, 0),
        is_code: true,
    })
}

/// Adds a function for each such label that lies within no other symbol. Each function without a
/// size then gets that of its alias, or else ends where the next symbol starts.
pub fn add_routines(
    elf: &ElfFile32<'_, LittleEndian>,
    sections: &[Section],
    symbols: &mut Vec<Symbol>,
) {
    let known: Vec<Region> = symbols.iter().map(|own| own.region).collect();
    let holder = |address: Address| known.iter().find(|own| own.contains(address)).copied();
    let is_apart = |own: &Symbol| {
        holder(own.region.origin).is_none_or(|other| other.origin == own.region.origin)
    };
    let labels = elf.symbols().filter_map(|own| label(elf, own));
    symbols.extend(labels.filter(is_apart));
    let starts: BTreeSet<Address> = symbols.iter().map(|own| own.region.origin).collect();
    let up_to_next = |address: Address| {
        let section = sections.iter().find(|own| own.region.contains(address))?;
        let end = section.region.end();
        let next = starts.range(address + 1..end).next().unwrap_or(&end);
        Some(Region::new(address, next - address))
    };
    let lacks_size = |own: &&mut Symbol| own.is_code && own.region.length == 0 && is_apart(own);
    for own in symbols.iter_mut().filter(lacks_size) {
        let address = own.region.origin;
        own.region = holder(address)
            .or(up_to_next(address))
            .unwrap_or(own.region);
    }
}
