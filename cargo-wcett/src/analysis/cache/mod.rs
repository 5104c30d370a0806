//! Keeps results between runs, so that an edit re-analyses only the functions that it affects.
//!
//! An entry is used only if its checksum holds, the code and data that it depended on are
//! unchanged, and its input still replays to its figure. Anything else is a miss. Entries are
//! replaced whole, so runs can share the folder.

mod pieces;

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use pieces::Pieces;

use crate::analysis::search::{Goal, SearchResult};
use crate::analysis::sim::{Outcome, Simulator};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::subject::Subject;
use crate::system::files;

/// Entries for other versions of one function that are kept, so that undoing an edit costs nothing.
const VERSIONS: usize = 4;

#[derive(Serialize, Deserialize)]
struct Cached {
    fingerprint: String,
    /// For each reference met on the way from the harness, whether what it refers to mattered.
    /// `None` if the fingerprint is of the whole image.
    relevance: Option<Vec<bool>>,
    /// Where the pieces that mattered were.
    places: Vec<(Address, u32)>,
    spare_places: Vec<Region>,
    result: SearchResult,
}

/// The file that holds one function's results for one goal.
pub struct Slot<'a> {
    path: PathBuf,
    subject: &'a Subject<'a>,
    pieces: &'a Pieces,
}

impl<'a> Slot<'a> {
    pub fn new(folder: PathBuf, subject: &'a Subject<'a>, pieces: &'a Pieces, goal: &Goal) -> Self {
        let Subject {
            platform,
            marked,
            stack,
            loop_bounds,
            layout,
            false_panics,
            ..
        } = subject;
        let executable = std::env::current_exe()
            .ok()
            .and_then(|path| files::stamp(&path));
        let tool = (
            env!("CARGO_PKG_VERSION"),
            executable,
            crate::analysis::smt::z3_version(),
        );
        let identity = format!(
            "{tool:?} {platform:?} {goal:?} {:?} {loop_bounds:?} {false_panics:?} {}",
            (
                &marked.name,
                &marked.arguments,
                &marked.signature,
                &marked.sites,
                marked.is_handler,
                &layout.convention,
                &layout.links,
                layout.gap
            ),
            stack.length
        );
        Self {
            path: folder.join(files::digest(identity)),
            subject,
            pieces,
        }
    }

    /// Each line is a checksum and an entry.
    fn lines(&self) -> Vec<String> {
        std::fs::read_to_string(&self.path)
            .unwrap_or_default()
            .lines()
            .map(str::to_owned)
            .collect()
    }

    fn spare_places(&self) -> Vec<Region> {
        vec![
            self.subject.layout.ram,
            self.subject.layout.flash,
            self.subject.stack,
        ]
    }

    fn whole_image(&self) -> String {
        let Subject {
            image,
            marked,
            stated,
            pinned,
            ..
        } = self.subject;
        format!("{} {:?}", image.digest, (marked.entry, stated, pinned))
    }

    pub fn load(&self) -> Option<SearchResult> {
        self.lines().iter().find_map(|line| {
            let (_, text) = line
                .split_once(' ')
                .filter(|(checksum, text)| *checksum == files::digest(text))?;
            self.revive(serde_json::from_str(text).ok()?)
        })
    }

    fn revive(
        &self,
        Cached {
            fingerprint,
            relevance,
            places,
            spare_places,
            mut result,
        }: Cached,
    ) -> Option<SearchResult> {
        if let Some(relevance) = relevance {
            let mut answers = relevance.into_iter();
            let (current, new_places) = self
                .pieces
                .fingerprint(self.subject, |_| answers.next().unwrap_or(true))?;
            (current == fingerprint).then_some(())?;
            let moved = |address: Address| {
                places
                    .iter()
                    .zip(&new_places)
                    .find(|((old, length), _)| address.wrapping_sub(*old) < *length)
                    .map(|((old, _), (new, _))| new + (address - old))
            };
            // A caller's addresses are those of the spare places, which move with the statics.
            let has_addresses = result.inputs().any(|input| !input.caller.is_harness());
            (!has_addresses || spare_places == self.spare_places()).then_some(())?;
            result.relocate(|address| moved(address).unwrap_or(address));
        } else if fingerprint != self.whole_image() {
            return None;
        }
        let replays = result.longest.as_ref().is_none_or(|longest| {
            let run = Simulator::new(self.subject).run(&longest.input, longest.cost);
            run.outcome == Outcome::Returned && run.cost == longest.cost
        });
        replays.then_some(result)
    }

    /// The fingerprint of just what the result touched, if all of that can be reached from the
    /// harness.
    fn narrow_entry(&self, result: &SearchResult) -> Option<Cached> {
        // Stated loop bounds go by line numbers, which a fingerprint does not see.
        let rests_on_program =
            !result.reliance.premises.is_empty() || !result.reliance.clocks.is_empty();
        (self.subject.marked.has_harness() && !rests_on_program).then_some(())?;
        let touched = result
            .touched
            .as_ref()
            .filter(|_| self.subject.loop_bounds.is_empty() && result.problems.is_empty())?;
        let mut wanted: BTreeSet<usize> = BTreeSet::new();
        touched
            .iter()
            .for_each(|&(first, last)| wanted.extend(self.pieces.overlapping(first, last)));
        wanted.retain(|&piece| !self.subject.is_panic(self.pieces.start(piece)));
        let mut relevance = Vec::new();
        let (fingerprint, places) = self.pieces.fingerprint(self.subject, |piece| {
            relevance.push(wanted.contains(&piece));
            wanted.contains(&piece)
        })?;
        (places.len() == wanted.len()).then(|| Cached {
            fingerprint,
            relevance: Some(relevance),
            places,
            spare_places: self.spare_places(),
            result: result.clone(),
        })
    }

    /// A cache that cannot be written costs only time.
    pub fn store(&self, result: &SearchResult) {
        if result.timed_out {
            return;
        }
        let whole = || Cached {
            fingerprint: self.whole_image(),
            relevance: None,
            places: Vec::new(),
            spare_places: Vec::new(),
            result: result.clone(),
        };
        let Ok(text) = serde_json::to_string(&self.narrow_entry(result).unwrap_or_else(whole))
        else {
            return;
        };
        let lines: Vec<String> = [format!("{} {text}", files::digest(&text))]
            .into_iter()
            .chain(self.lines())
            .take(VERSIONS)
            .collect();
        let _ = files::write_atomically(&self.path, lines.join("\n").as_bytes());
    }
}
