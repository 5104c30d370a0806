//! The twin of an image: the same crates, compiled again with debug information.
//!
//! Asking for debug information can change the code. So the image that is timed keeps the user's
//! flags, and lines and types come from its twin. The two are matched by the names of their
//! symbols.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::stated::{MARKER_SIZE, Marker};
use super::{Image, Symbol};
use crate::hardware::ir::Address;

pub struct Twin {
    pub image: Image,
    /// Names its file's contents.
    pub(super) digest: String,
    /// Where `loop_bound!` marks its loops. Only the twin's markers take space.
    pub markers: BTreeMap<Address, Marker>,
    /// From the start of a symbol in the timed image to the start of the same one here, and back.
    forwards: FxHashMap<Address, Address>,
    backwards: FxHashMap<Address, Address>,
}

/// Local copies of one function share a name, and are told apart by their order.
fn by_link_name(symbols: &[Symbol]) -> BTreeMap<&str, Vec<&Symbol>> {
    let mut groups: BTreeMap<&str, Vec<&Symbol>> = BTreeMap::new();
    for symbol in symbols {
        groups.entry(&symbol.link_name).or_default().push(symbol);
    }
    groups
}

impl Twin {
    pub fn new(timed: &Image, image: Image) -> Self {
        let mut forwards = FxHashMap::default();
        let mut backwards = FxHashMap::default();
        let theirs = by_link_name(&image.symbols);
        for (name, own) in by_link_name(&timed.symbols) {
            let Some(others) = theirs.get(name).filter(|others| others.len() == own.len()) else {
                continue;
            };
            for (own, other) in own.iter().zip(others) {
                // A symbol without a size is a label, which may stand at the start of anything.
                let is_same_data = own.region.length == other.region.length;
                if own.region.length > 0 && (own.is_code || is_same_data) {
                    forwards
                        .entry(own.region.origin)
                        .or_insert(other.region.origin);
                    backwards.insert(other.region.origin, own.region.origin);
                }
            }
        }
        Self {
            markers: image.markers(),
            digest: crate::system::files::digest(&image.file),
            image,
            forwards,
            backwards,
        }
    }

    /// The start here of the symbol that starts at `origin` in the timed image.
    pub fn start_of(&self, origin: Address) -> Option<Address> {
        self.forwards.get(&origin).copied()
    }

    /// Where the timed image has what lies at `address` here.
    pub fn original(&self, address: Address) -> Option<Address> {
        let origin = self.image.symbol_at(address)?.region.origin;
        Some(self.backwards.get(&origin)? + (address - origin))
    }

    /// The instruction that lies `distance` bytes of real code after `start`.
    pub fn past_markers(&self, start: Address, distance: u32) -> Address {
        let mut address = start + distance;
        for &marker in self.markers.range(start..).map(|(marker, _)| marker) {
            if marker > address {
                break;
            }
            address += MARKER_SIZE;
        }
        address
    }

    /// About where an instruction of the timed image lies here: good for naming its line, and for
    /// no proof.
    pub fn near(&self, timed: &Image, address: Address) -> Option<Address> {
        let origin = timed.symbol_at(address)?.region.origin;
        let start = self.start_of(origin)?;
        let last = self.image.symbol_at(start)?.region.end() - 1;
        Some(self.past_markers(start, address - origin).min(last))
    }
}
