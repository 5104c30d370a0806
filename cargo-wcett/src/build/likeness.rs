//! Whether a function that ships is the one that was timed: the same bytes, with references to
//! pieces that are too.
//!
//! Two functions are taken to be alike until a difference is found, so recursion needs no special
//! case. Equal code and constants may be merged in one program and not in the other. Statics may
//! not: they must pair off one to one.

use std::collections::{BTreeMap, BTreeSet};

use super::program::{Destination, LinkSymbol, Piece, Program, Reference};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

pub enum Likeness {
    /// With the timed code that ships two bytes further from a word boundary.
    Same { shifted: Vec<Region> },
    /// It is inlined wherever it is used, or not used.
    NoCopy,
    /// What differs.
    Different(String),
}

pub struct Pair<'a> {
    pub timed: &'a Program,
    pub shipped: &'a Program,
    /// False for a library, which whoever links it will place.
    pub is_placed: bool,
    /// Whether timed code only panics. No figure counts it.
    pub is_panic: &'a dyn Fn(Address) -> bool,
    /// The first and last address of all that any run executes or accesses, if that is known.
    pub touched: Option<&'a [(Address, Address)]>,
}

#[derive(Default)]
struct Pairing {
    pending: Vec<(Address, Address)>,
    seen: BTreeSet<(Address, Address)>,
    /// The partner of each timed static, and of each shipped one.
    statics: [BTreeMap<Address, Address>; 2],
    /// Whether each piece of timed code ships two bytes off.
    is_shifted: BTreeMap<Address, bool>,
    shifted: Vec<Region>,
}

fn demangled(name: &str) -> String {
    format!("{:#}", rustc_demangle::demangle(name))
}

/// The last segment of a path, without generic arguments or the number that tells namesakes apart.
pub fn identifier(path: &str) -> &str {
    let path = path
        .split_once('#')
        .filter(|(_, number)| number.parse::<u32>().is_ok())
        .map_or(path, |(path, _)| path);
    let plain = path
        .rsplit_once("::<")
        .filter(|_| path.ends_with('>'))
        .map_or(path, |(path, _)| path);
    plain.rsplit("::").next().unwrap_or(plain)
}

impl Pair<'_> {
    /// Compares the timed function at `address`, whose path is `name`, with each copy of it that
    /// ships.
    pub fn compare(&self, address: Address, name: &str) -> Likeness {
        if self.timed.piece(address).is_none_or(|piece| !piece.is_code) {
            return Likeness::Different("the timed function has no symbol to find it by".into());
        }
        let copies = self.copies(address, name);
        if !copies.is_empty() {
            return self.compare_copies(address, &copies);
        }
        // A generic function's symbol changes with the crate that instantiates it, and may not tell
        // which instance it is.
        let mut likeness = Likeness::NoCopy;
        for namesake in self.namesakes(address) {
            likeness = self.compare_copies(address, &BTreeSet::from([namesake]));
            if matches!(likeness, Likeness::Same { .. }) {
                break;
            }
        }
        likeness
    }

    /// The functions that ship under the same path as the timed one.
    fn namesakes(&self, address: Address) -> BTreeSet<Address> {
        let paths: Vec<String> = self
            .timed
            .symbols_at(address)
            .map(|symbol| demangled(&symbol.name))
            .collect();
        let code = self
            .shipped
            .symbols
            .iter()
            .filter(|symbol| symbol.is_code && !symbol.name.starts_with(['$', '.']));
        code.filter(|symbol| paths.contains(&demangled(&symbol.name)))
            .map(|symbol| symbol.region.origin)
            .collect()
    }

    fn compare_copies(&self, address: Address, copies: &BTreeSet<Address>) -> Likeness {
        let mut pairing = Pairing {
            pending: copies.iter().map(|&copy| (address, copy)).collect(),
            ..Pairing::default()
        };
        while let Some(pair) = pairing.pending.pop() {
            if pairing.seen.insert(pair)
                && let Err(difference) = self.compare_pieces(pair, &mut pairing)
            {
                return Likeness::Different(format!("{} {difference}", self.name_of(pair.0)));
            }
        }
        Likeness::Same {
            shifted: pairing.shifted,
        }
    }

    fn copies(&self, address: Address, name: &str) -> BTreeSet<Address> {
        let wanted = identifier(name);
        let is_named_so = |symbol: &LinkSymbol| identifier(&demangled(&symbol.name)) == wanted;
        let code = || self.shipped.symbols.iter().filter(|symbol| symbol.is_code);
        let named = |names: Vec<&LinkSymbol>| -> BTreeSet<Address> {
            let same = code().filter(|symbol| names.iter().any(|own| own.name == symbol.name));
            same.map(|symbol| symbol.region.origin).collect()
        };
        let own: Vec<&LinkSymbol> = self
            .timed
            .symbols_at(address)
            .filter(|symbol| is_named_so(symbol))
            .collect();
        if !own.is_empty() {
            return named(own);
        }
        // It is exported under another name, or was merged with an equal function and lost its own.
        let is_only_shipped = |symbol: &&LinkSymbol| {
            !self
                .timed
                .symbols
                .iter()
                .any(|timed| timed.name == symbol.name)
        };
        let unmerged = code()
            .filter(|symbol| is_named_so(symbol))
            .filter(is_only_shipped);
        let mut copies = named(self.timed.symbols_at(address).collect());
        copies.extend(unmerged.map(|symbol| symbol.region.origin));
        copies
    }

    fn name_of(&self, address: Address) -> String {
        let named = self
            .timed
            .symbols_at(address)
            .find(|symbol| !symbol.name.starts_with('.'));
        named.map_or_else(
            || format!("the data at {address:#010x}"),
            |symbol| format!("`{}`", demangled(&symbol.name)),
        )
    }

    /// The part of a piece that can affect a figure. `None` if no run touches it.
    fn extent(&self, timed: Piece, shipped: Piece) -> Option<u32> {
        let Region { origin, length } = timed.region;
        let Some(touched) = self.touched else {
            return Some(if timed.is_sized {
                length
            } else {
                length.min(shipped.region.length)
            });
        };
        let overlapping = touched
            .iter()
            .filter(|&&(first, last)| first < timed.region.end() && last >= origin);
        let last = overlapping.map(|&(_, last)| last).max()?;
        Some(if timed.is_sized {
            length
        } else {
            last - origin + 1
        })
    }

    fn compare_pieces(
        &self,
        (from, to): (Address, Address),
        pairing: &mut Pairing,
    ) -> Result<(), String> {
        let (timed, shipped) = match (self.timed.piece(from), self.shipped.piece(to)) {
            (Some(timed), Some(shipped)) => (timed, shipped),
            // An empty constant at the end of a section.
            (None, None) => return Ok(()),
            _ if self.touched.is_some_and(|all| {
                !all.iter()
                    .any(|&(first, last)| (first..=last).contains(&from))
            }) =>
            {
                return Ok(());
            }
            _ => return Err("is in memory in only one of the two".into()),
        };
        let has_same_name = |own: &LinkSymbol| {
            self.shipped
                .symbols_at(to)
                .any(|other| other.name == own.name)
        };
        if (self.is_panic)(from) && self.timed.symbols_at(from).any(has_same_name) {
            return Ok(());
        }
        let Some(length) = self.extent(timed, shipped) else {
            return Ok(());
        };
        if (timed.is_code, timed.is_writable) != (shipped.is_code, shipped.is_writable) {
            return Err("lies in another kind of memory".into());
        }
        if timed.is_sized && shipped.is_sized && length != shipped.region.length {
            return Err(format!(
                "has {} bytes, and had {length} when it was timed",
                shipped.region.length
            ));
        }
        self.compare_places(timed, to, pairing)?;
        self.compare_contents(Region::new(from, length), to, timed.is_code, pairing)
    }

    fn compare_places(
        &self,
        timed: Piece,
        to: Address,
        pairing: &mut Pairing,
    ) -> Result<(), String> {
        let from = timed.region.origin;
        let is_shifted = self.is_placed && from % 4 != to % 4;
        if timed.is_code {
            match pairing.is_shifted.insert(from, is_shifted) {
                None => pairing.shifted.extend(is_shifted.then_some(timed.region)),
                Some(before) if before == is_shifted => {}
                Some(_) => return Err("ships twice, on a word boundary and off one".into()),
            }
            return Ok(());
        }
        // Copies and unaligned accesses take longer off a word boundary.
        if is_shifted {
            return Err(format!(
                "lies {} bytes past a word boundary, and lay {} when it was timed",
                to % 4,
                from % 4
            ));
        }
        let [of_timed, of_shipped] = &mut pairing.statics;
        let pairs_off = !timed.is_writable
            || *of_timed.entry(from).or_insert(to) == to
                && *of_shipped.entry(to).or_insert(from) == from;
        if pairs_off {
            Ok(())
        } else {
            Err("is one static in one of the two, and several in the other".into())
        }
    }

    fn compare_contents(
        &self,
        timed: Region,
        to: Address,
        is_code: bool,
        pairing: &mut Pairing,
    ) -> Result<(), String> {
        let differs = |offset: u32| Err(format!("differs from byte {offset} on"));
        let own = self.timed.references(timed, is_code);
        let other = self
            .shipped
            .references(Region::new(to, timed.length), is_code);
        for offset in 0..timed.length {
            let around = own.range(offset.saturating_sub(3)..=offset);
            let mask = around.fold(0xFF, |mask, (at, reference)| {
                mask & (reference.fixed >> (8 * (offset - at))) as u8
            });
            let byte = |program: &Program, start: Address| {
                Some(program.byte(start.checked_add(offset)?)? & mask)
            };
            if byte(self.timed, timed.origin) != byte(self.shipped, to) {
                return differs(offset);
            }
            match (own.get(&offset), other.get(&offset)) {
                (None, None) => {}
                (Some(own), Some(other)) if self.follow(own, other, pairing) => {}
                _ => return differs(offset),
            }
        }
        Ok(())
    }

    /// False if two references cannot mean the same. Otherwise what they refer to is compared
    /// later.
    fn follow(&self, timed: &Reference, shipped: &Reference, pairing: &mut Pairing) -> bool {
        // A thunk's name tells its instructions and its target.
        let thunk = |program: &Program, reference: &Reference| {
            reference
                .thunk
                .map(|thunk| (program.names_at(thunk).collect::<Vec<_>>(), thunk % 4))
        };
        if timed.fixed != shipped.fixed || thunk(self.timed, timed) != thunk(self.shipped, shipped)
        {
            return false;
        }
        match (&timed.destination, &shipped.destination) {
            (&Destination::Loaded(from, offset), &Destination::Loaded(to, other_offset)) => {
                pairing.pending.push((from, to));
                offset == other_offset
            }
            // A library's undefined symbols get their addresses from whoever links it.
            (
                Destination::Outside { name, offset, .. },
                Destination::Outside {
                    name: other,
                    offset: other_offset,
                    ..
                },
            ) if !self.is_placed => (name, offset) == (other, other_offset),
            (timed, shipped) => timed == shipped,
        }
    }
}
