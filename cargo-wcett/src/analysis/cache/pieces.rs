//! An image as functions and data that refer to each other, so that they can be compared wherever
//! they were linked.

use std::collections::{BTreeMap, BTreeSet};

use object::elf;
use object::{Object, ObjectSection, ObjectSymbol, RelocationFlags, RelocationTarget};

use crate::hardware::arch::Relocated;
use crate::hardware::ir::{Address, code_address};
use crate::program::image::Image;
use crate::program::image::StaticRule;
use crate::program::states::Field;
use crate::program::subject::Subject;

/// Four bytes that depend on where something was linked.
struct Fixup {
    /// The bits that do not.
    fixed: u32,
    target: Address,
    /// Of a part of an address, the distance from `target`.
    offset: u32,
}

#[derive(Default)]
pub struct Pieces {
    /// Each piece runs from one of these to the next.
    boundaries: Vec<Address>,
    references: BTreeMap<Address, Fixup>,
}

/// `None` for a kind that stays in the fingerprint as it is, which can only cause a miss.
fn references(
    image: &Image,
    at: Address,
    kind: elf::RelocationType,
    symbol: Address,
    addend: u32,
) -> Option<impl Iterator<Item = (Address, Fixup)>> {
    let written = image.architecture.relocation(kind, at, image.word(at)?)?;
    let (target, offset) = match written.value {
        Relocated::Whole(target) => (target, 0),
        Relocated::LowHalf(half) => (symbol, half.wrapping_sub(symbol) & 0xFFFF),
        Relocated::HighHalf(half) => (symbol, half.wrapping_sub(symbol >> 16) & 0xFFFF),
        Relocated::AsListed => (symbol, addend),
    };
    let fixup = move |fixed: u32| Fixup {
        fixed,
        target,
        offset,
    };
    Some(written.words(at).map(move |(at, fixed)| (at, fixup(fixed))))
}

impl Pieces {
    /// Empty if the linker kept no relocations.
    pub fn of(image: &Image) -> Self {
        let mut pieces = Self::default();
        let Ok(file) = object::File::parse(&*image.file) else {
            return pieces;
        };
        for section in file.sections().filter(|section| {
            section.address() != 0 && image.segment(section.address() as Address).is_some()
        }) {
            for (at, relocation) in section.relocations() {
                let (RelocationFlags::Elf { r_type }, RelocationTarget::Symbol(index)) =
                    (relocation.flags(), relocation.target())
                else {
                    continue;
                };
                let symbol = file
                    .symbol_by_index(index)
                    .map_or(0, |symbol| symbol.address() as Address);
                let addend = relocation.addend() as u32;
                let own = references(image, at as Address, r_type, symbol, addend);
                pieces.references.extend(own.into_iter().flatten());
            }
        }
        if !pieces.references.is_empty() {
            // Anonymous constants have no symbols, so they start wherever something points.
            let anonymous = pieces
                .references
                .values()
                .map(|reference| reference.target)
                .filter(|&target| image.symbol_at(target).is_none());
            let regions = image
                .symbols
                .iter()
                .map(|symbol| symbol.region)
                .chain(image.segments.iter().map(|segment| segment.region()));
            pieces.boundaries = regions
                .flat_map(|region| [region.origin, region.end()])
                .chain(anonymous)
                .collect::<BTreeSet<Address>>()
                .into_iter()
                .collect();
        }
        pieces
    }

    fn at(&self, address: Address) -> Option<usize> {
        self.boundaries
            .partition_point(|&start| start <= address)
            .checked_sub(1)
            .filter(|&piece| piece + 1 < self.boundaries.len())
    }

    pub fn start(&self, piece: usize) -> Address {
        self.boundaries[piece]
    }

    pub fn overlapping(&self, first: Address, last: Address) -> impl Iterator<Item = usize> {
        self.at(first)
            .zip(self.at(last))
            .into_iter()
            .flat_map(|(first, last)| first..=last)
    }

    /// Hashes the harness and all that it refers to, as far as `matters` says. Also gives where
    /// each piece is.
    pub fn fingerprint(
        &self,
        subject: &Subject<'_>,
        mut matters: impl FnMut(usize) -> bool,
    ) -> Option<(String, Vec<(Address, u32)>)> {
        let image = subject.image;
        let mut hash = blake3::Hasher::new();
        let mut order = vec![self.at(subject.marked.entry)?];
        let mut places = Vec::new();
        let mut numbers: BTreeMap<usize, usize> = [(order[0], 0)].into();
        while let Some(&piece) = order.get(places.len()) {
            let start = self.boundaries[piece];
            let end = self.boundaries[piece + 1];
            let mut bytes = image.bytes(start, end - start).unwrap_or_default().to_vec();
            for (
                at,
                Fixup {
                    fixed,
                    target,
                    offset,
                },
            ) in self.references.range(start..end)
            {
                bytes
                    .iter_mut()
                    .skip((at - start) as usize)
                    .zip(fixed.to_le_bytes())
                    .for_each(|(byte, mask)| *byte &= mask);
                let followed = self
                    .at(*target)
                    .filter(|&piece| matters(piece))
                    .map(|piece| {
                        let number = *numbers.entry(piece).or_insert(order.len());
                        order.extend((number == order.len()).then_some(piece));
                        (number, target - self.boundaries[piece], offset)
                    });
                // What is not followed is never run or read, unless it is a panic.
                hash.update(
                    format!(
                        "{:?}",
                        (
                            at - start,
                            followed,
                            subject.is_panic(code_address(*target))
                        )
                    )
                    .as_bytes(),
                );
            }
            let is_writable = image.segment(start).map(|segment| segment.writable);
            let relative = |address: Address, _| Some(address.wrapping_sub(start));
            let constraints = subject.states.constraints_at(start);
            let rules = constraints.flat_map(|constraint| &constraint.rules);
            let rules: Vec<StaticRule> = rules.filter_map(|rule| rule.moved(&relative)).collect();
            let is_own = |field: &&Field| (start..end).contains(&field.address);
            let fields = subject.states.fields.all().filter(is_own);
            let fields: Vec<_> = fields
                .map(|field| (field.address - start, field.size, &field.spans))
                .collect();
            // Names decide which routines are summarised, and alignment affects copies and fetches.
            let names: Vec<&str> = image
                .names_at(start)
                .filter(|_| !places.is_empty())
                .collect();
            let traits = (
                bytes.len(),
                start % 4,
                is_writable,
                subject.is_free_static(start),
                subject.stated.get(&start),
                names,
                rules,
                fields,
            );
            hash.update(format!("{traits:?}").as_bytes()).update(&bytes);
            places.push((start, end - start));
        }
        Some((hash.finalize().to_hex().to_string(), places))
    }
}
