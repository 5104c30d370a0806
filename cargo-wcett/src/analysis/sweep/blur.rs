//! Keeps the results of one site few, by saying less of the words that make them many.
//!
//! A cursor or a count has about as many values as the site has visits on one path. A number that
//! is built bit by bit has far more, and is seldom what ends a loop.

use std::hash::{Hash, Hasher};

use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use super::known::Known;
use super::place::{Held, Place};
use super::results::{Proved, Site};
use super::state::State;
use super::symbols::Role;
use super::trial;
use super::value::Value;
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::{Range, filled};
use crate::hardware::platform::MemoryKind;
use crate::program::subject::Subject;

/// How much is said of a word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Detail {
    #[default]
    All,
    /// As `Width`, and its lowest bit that can be set. That ends a loop which doubles it.
    Ends,
    /// How many bits it has at most. That still ends a loop which halves it.
    Width,
    Nothing,
}

#[derive(Default)]
struct Tally {
    detail: Detail,
    /// Whether a loop seemed to need that detail.
    is_settled: bool,
    /// A hash of each value that results have needed with that detail.
    values: FxHashSet<u64>,
}

#[derive(Default)]
struct Census {
    results: usize,
    /// How often the present path has been cut here, and the most that any has.
    visits: usize,
    most_visits: usize,
    /// The same when a place was last blurred.
    visits_before: usize,
    places: FxHashMap<Place, Tally>,
    blurred: Vec<(Place, Detail)>,
}

pub struct Blurring {
    sites: FxHashMap<Site, Census>,
    least_large: u32,
    /// Whether each word keeps at least its width, and a least value that trials have raised.
    pub keeps_sizes: bool,
}

pub fn by_width(range: Range) -> Range {
    if range.signed_least >= 0 {
        // A loop that halves a number often ends at 1, and so relies on its being more.
        return Range::between(range.least.min(2), filled(range.most));
    }
    let limit = filled(!range.signed_least as u32 | range.signed_most.max(0) as u32) as i32;
    Range::signed(!limit, limit)
}

fn by_ends(range: Range) -> Range {
    let lowest = range.possible & range.possible.wrapping_neg();
    by_width(range).meet(Range::bits(lowest.wrapping_neg(), range.certain & lowest))
}

impl Census {
    fn set_detail(&mut self, place: Place, detail: Detail) {
        let tally = self.places.entry(place).or_default();
        tally.values.clear();
        tally.detail = detail;
        self.blurred.retain(|(own, _)| *own != place);
        self.blurred
            .extend((detail != Detail::All).then_some((place, detail)));
    }

    /// Whether the present path has come here more than `1 / share` of what is likely.
    fn is_suspect(&self, share: usize) -> bool {
        !self.blurred.is_empty() && self.visits * share > effort::most_visits(self.visits_before)
    }
}

/// A number that is added to a cursor gives a range for each of its values, which count as one.
/// Blurring them would let the cursor go back.
fn without_cursor(range: Range, least_large: u32) -> Range {
    match range.least {
        cursor if cursor < least_large && !range.most < least_large => Range::ANY,
        cursor if cursor < least_large => Range::between(0, range.most - cursor),
        _ => range,
    }
}

/// Whether a word is neither an index nor an address.
fn is_large(range: Range, least: u32, subject: &Subject<'_>) -> bool {
    let is_index = range
        .signed_least
        .unsigned_abs()
        .max(range.signed_most.unsigned_abs())
        < least;
    !is_index
        && range.single().is_none_or(|own| {
            subject
                .region(own)
                .is_none_or(|(_, memory)| memory == MemoryKind::Device)
        })
}

impl Blurring {
    /// `longest_buffer` is the most elements that a cursor may pass.
    pub fn new(longest_buffer: u32) -> Self {
        Self {
            sites: FxHashMap::default(),
            keeps_sizes: false,
            least_large: longest_buffer.saturating_add(1).max(effort::LEAST_LARGE),
        }
    }

    pub fn enter(&mut self, site: Site) {
        let census = self.sites.entry(site).or_default();
        census.visits += 1;
        census.most_visits = census.most_visits.max(census.visits);
    }

    /// For when all that follows an `enter` has given `proved`.
    pub fn leave(&mut self, site: Site, proved: &Proved, subject: &Subject<'_>) {
        let census = self.sites.get_mut(&site).expect("it has been entered");
        census.visits -= 1;
        census.results += 1;
        let allowed = effort::MOST_LARGE_VALUES.max(2 * census.most_visits);
        if census.results < allowed {
            return;
        }
        let is_number =
            |(place, value): &&(Place, Value)| !value.drifts() && !Place::COMPARED.contains(place);
        for &(place, value) in proved.needs.iter().filter(is_number) {
            let range = proved.range_of(value);
            if !is_large(range, self.least_large, subject) {
                continue;
            }
            let mut hasher = FxHasher::default();
            without_cursor(range, self.least_large).hash(&mut hasher);
            let tally = census.places.entry(place).or_default();
            tally.values.insert(hasher.finish());
            let detail = match tally.detail {
                _ if tally.values.len() <= allowed || tally.is_settled => continue,
                Detail::All => Detail::Ends,
                Detail::Ends => Detail::Width,
                Detail::Width if self.keeps_sizes => continue,
                Detail::Width => Detail::Nothing,
                Detail::Nothing => continue,
            };
            tracing::debug!(?site, ?place, ?detail, "blurring");
            census.set_detail(place, detail);
            census.visits_before = census.most_visits;
        }
    }

    /// Whether the loop around a site seems to have lost what ends it.
    pub fn has_lost_end(&self, site: Site) -> bool {
        self.sites.get(&site).is_some_and(|own| own.is_suspect(1))
    }

    /// Says more again at each site of such a loop, for good. False if there is none.
    /// With `is_certain`, a loop is known to stand still, after however few laps.
    pub fn blame(&mut self, is_certain: bool) -> bool {
        let share = if is_certain { effort::SUSPECT_LAPS } else { 1 };
        if !self.sites.values().any(|own| own.is_suspect(share)) {
            return false;
        }
        for census in self.sites.values_mut() {
            if census.is_suspect(effort::SUSPECT_LAPS) {
                for (place, detail) in census.blurred.clone() {
                    let more = match detail {
                        Detail::Nothing | Detail::Width => Detail::Ends,
                        Detail::Ends | Detail::All => Detail::All,
                    };
                    tracing::debug!(?place, detail = ?more, "blurring less");
                    census.set_detail(place, more);
                    census.places.entry(place).or_default().is_settled = true;
                }
            }
            census.most_visits = census.most_visits.min(census.visits_before);
        }
        true
    }

    /// How often the present path has been cut at a site.
    pub fn visits(&self, site: Site) -> usize {
        self.sites.get(&site).map_or(0, |own| own.visits)
    }

    /// For a walk whose words have other values.
    pub fn forget(&mut self) {
        self.sites.clear();
    }

    /// For when the present path is given up.
    pub fn forget_path(&mut self) {
        self.sites.values_mut().for_each(|own| own.visits = 0);
    }

    /// Whether it has changed anything.
    pub fn apply(&self, site: Site, state: &mut State<'_>) -> bool {
        let mut has_changed = false;
        for &(place, detail) in self.sites.get(&site).iter().flat_map(|own| &own.blurred) {
            let held = state.get(place);
            if held.value.drifts() || state.symbols.get(held.value.symbol).role == Role::Length {
                continue;
            }
            let range = state.symbols.range(held.value);
            if !is_large(range, self.least_large, state.symbols.subject) {
                continue;
            }
            let blurred: Held = state.computed(
                if detail == Detail::Nothing {
                    0
                } else {
                    held.sources
                },
                |symbols| {
                    let mut range = match detail {
                        Detail::Ends => by_ends(symbols.range(held.value)),
                        Detail::Width => by_width(symbols.range(held.value)),
                        _ => Range::ANY,
                    };
                    if self.keeps_sizes {
                        let least = symbols.range(held.value).least.min(trial::END);
                        range = range.meet(Range::between(least, u32::MAX));
                    }
                    symbols.free(Known::of(range.meet(place.widest())))
                },
            );
            state.replace(place, held, blurred);
            has_changed = true;
        }
        has_changed
    }

    /// The site with the most results, for the log.
    pub fn busiest(&self) -> Option<(Site, String)> {
        let (&site, census) = self.sites.iter().max_by_key(|(_, own)| own.results)?;
        let varying = census.places.iter().filter(|(_, own)| own.values.len() > 1);
        let mut places: Vec<_> = varying
            .map(|(place, own)| (*place, own.values.len(), own.detail))
            .collect();
        places.sort_by_key(|&(place, ..)| place);
        let total: usize = self.sites.values().map(|own| own.results).sum();
        Some((
            site,
            format!(
                "{} of {total} in {} sites: {places:x?}",
                census.results,
                self.sites.len()
            ),
        ))
    }
}
