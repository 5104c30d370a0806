//! What `loop_bound!` leaves in an image: a record of each bound, and in the twin a marker at each
//! step of its loop.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Image, Symbol};
use crate::hardware::ir::Address;

/// Where a record holds the word of its loop's first marker. That of each iteration is one more.
const MARKER_AT: u32 = 16;
/// A marker is one word among the instructions.
pub const MARKER_SIZE: u32 = 4;

/// A bound that the user states for a loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoopBound {
    pub file: PathBuf,
    pub first_line: u32,
    pub repeats: u32,
    /// The address of its record, if markers show where the loop is. Otherwise only its lines do.
    pub record: Option<Address>,
    /// It is a `[[loop]]`, and no `loop_bound!`.
    pub is_setting: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MarkerKind {
    /// Comes once before the loop.
    Enter,
    /// Comes at the start of each iteration, before its test.
    Lap,
}

#[derive(Clone, Copy, Debug)]
pub struct Marker {
    pub record: Address,
    pub kind: MarkerKind,
}

impl Image {
    fn loop_bound(&self, symbol: &Symbol) -> Option<LoopBound> {
        let has_markers = symbol.name.contains("::WCETT_MARKED_LOOP");
        if !has_markers && !symbol.name.contains("::WCETT_LOOP_BOUND") {
            return None;
        }
        let field = |index: u32| self.word(symbol.region.origin + 4 * index);
        let file = String::from_utf8_lossy(self.bytes(field(0)?, field(1)?)?)
            .into_owned()
            .into();
        let first_line = field(2)?;
        let record = has_markers.then_some(symbol.region.origin);
        // The first runtime has the loop's last line before its bound.
        let repeats = field(if has_markers { 3 } else { 4 })?;
        Some(LoopBound {
            file,
            first_line,
            repeats,
            record,
            is_setting: false,
        })
    }

    /// The records are the twin's, since they name its markers.
    pub fn loop_bounds(&self) -> Vec<LoopBound> {
        let image = self.described();
        image
            .symbols
            .iter()
            .filter_map(|symbol| image.loop_bound(symbol))
            .collect()
    }

    pub(super) fn markers(&self) -> BTreeMap<Address, Marker> {
        let mut words: BTreeMap<u32, Marker> = BTreeMap::new();
        let records: Vec<Address> = self
            .loop_bounds()
            .iter()
            .filter_map(|bound| bound.record)
            .collect();
        let word_of = |record: Address| self.word(record + MARKER_AT);
        for &record in &records {
            // The words are hashes. Two loops that happen to share one get no bound.
            let is_unique = records
                .iter()
                .all(|&other| other == record || word_of(other) != word_of(record));
            let Some(first) = word_of(record).filter(|_| is_unique) else {
                continue;
            };
            words.insert(
                first,
                Marker {
                    record,
                    kind: MarkerKind::Enter,
                },
            );
            words.insert(
                first | 1,
                Marker {
                    record,
                    kind: MarkerKind::Lap,
                },
            );
        }
        if words.is_empty() {
            return BTreeMap::new();
        }
        let functions = self.symbols.iter().filter(|symbol| symbol.is_code);
        let addresses =
            functions.flat_map(|symbol| (symbol.region.origin..symbol.region.end()).step_by(2));
        addresses
            .filter_map(|address| Some((address, *words.get(&self.word(address)?)?)))
            .collect()
    }
}
