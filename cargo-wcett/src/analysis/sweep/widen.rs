//! The last resort of a walk that takes too long: gives up the words that multiply the results of
//! a loop, as a decoder's counters and offsets do.
//!
//! Such a word is *widened* at the loop's head, to a range that holds all that it has been there.
//! Which word ends a loop is not known beforehand. If a path stops making progress, a widening on it
//! is blamed and taken back, and the walk starts again. Its results stay true, and are kept.

use std::hash::{BuildHasher, Hash, Hasher};

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet, FxHasher};

use super::blur::by_width;
use super::code::Context;
use super::known::Known;
use super::machine::Refusal;
use super::place::Place;
use super::results::{Proved, Site};
use super::stacks::stack_of;
use super::state::State;
use super::symbols::Role;
use super::value::{Drift, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::Register;
use crate::hardware::platform::MemoryKind;
use crate::program::subject::Subject;

/// The nominal values of a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    range: Range,
    drift: Drift,
}

/// One place at one loop head.
struct Word {
    place: Place,
    /// `None` if it cannot be widened.
    hull: Option<Span>,
    /// A hash of each value that results have needed since the last decision.
    values: FxHashSet<u64>,
    /// How often it has been the same as a lap before, and how often not.
    rests: u32,
    moves: u32,
    is_widened: bool,
    growths: u32,
}

/// One time that the present path has been cut at a loop head.
struct Visit {
    /// A hash of each word.
    values: Vec<u64>,
    /// How many losses the path had before it.
    losses: usize,
}

#[derive(Default)]
struct Head {
    words: Vec<Word>,
    /// Since the last decision.
    results: usize,
    visits: Vec<Visit>,
    /// On any path that has ended.
    most_visits: usize,
}

/// A widening that has said less than the present path knew.
#[derive(Clone, Copy)]
struct Loss {
    site: Site,
    place: Place,
    /// How many values it has left.
    count: u64,
}

#[derive(Default)]
pub struct Widening {
    pub is_on: bool,
    heads: FxHashMap<Site, Head>,
    /// The places that have been blamed. A register means the same only within one call.
    spared: FxHashSet<(Option<Context>, Place)>,
    losses: Vec<Loss>,
    /// The losses of the last lap of a loop that goes nowhere start here.
    suspects: usize,
}

fn scope((_, context): Site, place: Place) -> (Option<Context>, Place) {
    (matches!(place, Place::Slot(_)).then_some(context), place)
}

/// The others are the sweep's own, or move with a cursor.
fn is_followed(place: Place, subject: &Subject<'_>) -> bool {
    match place {
        Place::Slot(index) => {
            usize::from(index) < Register::ARCHITECTURAL
                && place != Place::of(subject.abi().stack_pointer)
        }
        Place::Memory(address, size) => size == 4 || subject.layout.at_home(address).is_none(),
    }
}

impl Span {
    fn of(value: Value, state: &mut State<'_>) -> Self {
        Self {
            range: state.symbols.range(value.nominal()),
            drift: value.drift,
        }
    }

    /// `None` if a range of both would be of no use: of addresses in the image, or in two objects.
    fn hull(self, other: Self, subject: &Subject<'_>) -> Option<Self> {
        let region = other.range.single().and_then(|own| subject.region(own));
        let is_address = !other.is_pointer()
            && other.range.least > effort::LEAST_LARGE_AGAIN
            && region.is_some_and(|(_, memory)| memory != MemoryKind::Device);
        (self.drift == other.drift && !is_address).then(|| Self {
            range: self.range.hull(other.range),
            ..self
        })
    }

    fn is_pointer(self) -> bool {
        self.drift != Drift::NONE
    }

    fn count(self) -> u64 {
        self.range.span().1
    }
}

impl Word {
    fn is_cursor(&self) -> bool {
        self.moves > effort::MOVES_FOR_A_REST * self.rests
    }

    /// Makes room for `span`, in steps that grow. `None` if it must be left as it is from now on.
    fn grow(&mut self, span: Span, subject: &Subject<'_>) -> Option<Span> {
        let old = self.hull?;
        self.hull = old.hull(span, subject);
        if self.hull == Some(old) {
            return self.hull;
        }
        self.growths += 1;
        let grown = self.hull?;
        let range = match (self.growths / effort::GROWTHS, grown.drift.object()) {
            (0, _) => Some(grown.range),
            (_, Some(object)) if stack_of(subject, object).is_some() => None,
            (_, Some(object)) => {
                let own = &subject.layout.objects[object];
                Some(
                    grown
                        .range
                        .hull(Range::between(own.home, own.home + own.size)),
                )
            }
            (1, None) => Some(by_width(grown.range).hull(grown.range)),
            (_, None) => Some(self.place.widest()),
        };
        self.hull = range.map(|range| Span { range, ..grown });
        self.hull
    }
}

impl Head {
    fn count(&mut self, proved: &Proved, subject: &Subject<'_>) {
        self.results += 1;
        let needs = proved.needs.iter();
        for &(place, value) in needs.filter(|(own, _)| is_followed(*own, subject)) {
            let span = Span {
                range: proved.range_of(value),
                drift: value.drift,
            };
            let has_room = self.words.len() < effort::MOST_WIDENED;
            if has_room && self.words.iter().all(|own| own.place != place) {
                self.words.push(Word {
                    place,
                    hull: Some(span),
                    values: FxHashSet::default(),
                    rests: 0,
                    moves: 0,
                    is_widened: false,
                    growths: 0,
                });
            }
            if let Some(word) = self.words.iter_mut().find(|own| own.place == place) {
                word.values.insert(FxBuildHasher.hash_one(span.range));
                word.hull = word.hull.and_then(|hull| hull.hull(span, subject));
            }
        }
    }

    /// Widens what has varied most. A cursor comes last, and only if it is not the only one.
    fn decide(&mut self, is_spared: impl Fn(Place) -> bool) {
        let variety = |word: &Word| word.values.len();
        let most = self.words.iter().map(variety).max().unwrap_or(0);
        let is_product = self.results >= 2 * most;
        let laps = self.most_visits;
        let is_open = |word: &&mut Word| {
            let is_free = !word.is_widened && word.hull.is_some() && !is_spared(word.place);
            let is_many = is_product || variety(word) > 2 * laps;
            is_free && variety(word) > 1 && is_many
        };
        let mut open: Vec<&mut Word> = self.words.iter_mut().filter(is_open).collect();
        open.sort_by_key(|word| (word.is_cursor(), std::cmp::Reverse(variety(word))));
        for (rank, word) in open.into_iter().enumerate() {
            let is_data = !word.is_cursor()
                && word
                    .hull
                    .is_some_and(|own| own.count() > effort::LEAST_LARGE_AGAIN.into());
            word.is_widened = rank == 0 || is_data;
        }
        self.results = 0;
        self.words.iter_mut().for_each(|word| word.values.clear());
    }
}

impl Widening {
    /// At a loop head, before the path is cut. True if it has changed anything.
    pub fn apply(&mut self, site: Site, state: &mut State<'_>) -> bool {
        let subject = state.symbols.subject;
        let words = self.heads.get_mut(&site).into_iter();
        let mut has_changed = false;
        for word in words.flat_map(|head| &mut head.words) {
            if !word.is_widened || self.spared.contains(&scope(site, word.place)) {
                continue;
            }
            let place = word.place;
            let held = state.get(place);
            if state.symbols.get(held.value.symbol).role == Role::Length {
                continue;
            }
            state.symbols.consulted = held.sources;
            let span = Span::of(held.value, state);
            let Some(hull) = word.grow(span, subject).filter(|&own| own != span) else {
                continue;
            };
            let count = hull.count();
            self.losses.push(Loss { site, place, count });
            // That it lies within the hull rests on what it was, unless the hull is everything.
            let is_any = !hull.is_pointer() && place.widest().is_within(hull.range);
            let sources = if is_any { 0 } else { state.symbols.consulted };
            let widened = state.computed(sources, |symbols| Value {
                drift: hull.drift,
                ..symbols.widened(Known::of(hull.range))
            });
            state.replace(place, held, widened);
            has_changed = true;
        }
        has_changed
    }

    /// How many losses the present path has.
    pub fn mark(&self) -> usize {
        self.losses.len()
    }

    pub fn go_back(&mut self, mark: usize) {
        self.losses.truncate(mark);
    }

    /// For when the path is cut at a loop head. It refuses a loop that goes nowhere.
    pub fn enter(&mut self, site: Site, state: &mut State<'_>) -> Result<(), Refusal> {
        let head = self.heads.entry(site).or_default();
        let hash = |word: &Word| {
            let value = state.peek(word.place);
            let mut hasher = FxHasher::default();
            state.symbols.range(value.nominal()).hash(&mut hasher);
            hasher.finish()
        };
        let values: Vec<u64> = head.words.iter().map(hash).collect();
        let losses = self.losses.len();
        if let Some(last) = head.visits.last() {
            for (word, (old, new)) in head.words.iter_mut().zip(last.values.iter().zip(&values)) {
                word.rests += u32::from(old == new);
                word.moves += u32::from(old != new);
            }
        }
        let mut recent = head.visits.iter().rev().take(effort::LONGEST_CYCLE);
        let same = recent.find(|own| !values.is_empty() && own.values == values);
        let is_long = head.visits.len() > effort::most_visits(head.most_visits);
        let stuck = same
            .filter(|own| own.losses < losses)
            .or(head.visits.last().filter(|_| is_long && losses > 0));
        if let Some(visit) = stuck {
            self.suspects = visit.losses;
            return Err(Refusal::Endless);
        }
        head.visits.push(Visit { values, losses });
        Ok(())
    }

    /// For when all that follows an `enter` has given `proved`.
    pub fn leave(&mut self, site: Site, proved: &Proved, subject: &Subject<'_>) {
        let head = self.heads.get_mut(&site).expect("it has been entered");
        head.most_visits = head.most_visits.max(head.visits.len());
        head.visits.pop();
        head.count(proved, subject);
        if head.results > effort::RESULTS_TO_WIDEN.max(2 * head.most_visits) {
            head.decide(|place| self.spared.contains(&scope(site, place)));
        }
    }

    /// Takes back the widening that is most likely why the present path has been refused. False
    /// if there is none.
    pub fn blame(&mut self) -> bool {
        let in_last_lap = &self.losses[self.suspects..];
        // What counts laps mostly has few values.
        let is_index = |loss: &&Loss| loss.count <= effort::LEAST_LARGE_AGAIN.into();
        let narrowest = in_last_lap.iter().min_by_key(|loss| loss.count);
        let culprit = (narrowest.filter(is_index))
            .or(self.losses.iter().rfind(is_index))
            .or(narrowest)
            .or(self.losses.last());
        let Some(&Loss { site, place, .. }) = culprit else {
            return false;
        };
        tracing::debug!(?site, ?place, "no longer widening");
        self.spared.insert(scope(site, place));
        true
    }

    /// For when the present path is given up.
    pub fn forget_path(&mut self) {
        self.losses.clear();
        self.suspects = 0;
        self.heads.values_mut().for_each(|own| own.visits.clear());
    }
}
