//! What one thread knows at one instruction: its registers, and the memory that is its alone.

use std::rc::Rc;

use super::shared::initial;
use super::value::{Value, Values};
use crate::hardware::ir::{Address, Register};

/// The words that are copied together when a state forks. This is about one stack frame.
const PAGE_WORDS: usize = 16;
const PAGE: u32 = 4 * PAGE_WORDS as u32;

/// A value in a register or on the stack. Two with one identity differ by their offsets alone, so
/// a test of one tells of the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub value: Value,
    /// 0 for none, as for a number that the code makes up.
    pub identity: u32,
    pub offset: u32,
}

/// What the flags were last set from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Difference(Held, Held),
    /// Only the flags for 0 and for a negative value.
    Result(Held),
}

/// How far start-up has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// No interrupt is enabled, so the statics are this thread's alone.
    Alone,
    /// One is, but all are masked.
    Masked,
    Preemptible,
}

/// `None` is a word as the image has it.
type Page = [Option<Held>; PAGE_WORDS];

#[derive(Clone, Default, PartialEq)]
pub struct OwnMemory {
    /// By address.
    pages: Vec<(Address, Rc<Page>)>,
}

#[derive(Clone, PartialEq)]
pub struct State {
    pub registers: [Held; Register::ARCHITECTURAL],
    pub comparison: Option<Comparison>,
    /// The last condition that was tested on these flags, and whether it holds.
    pub outcome: Option<(u8, bool)>,
    pub memory: OwnMemory,
    pub phase: Phase,
}

impl From<Value> for Held {
    fn from(value: Value) -> Self {
        Self {
            value,
            ..Self::default()
        }
    }
}

impl OwnMemory {
    fn page(&self, start: Address) -> Option<&Rc<Page>> {
        let index = self.pages.binary_search_by_key(&start, |(start, _)| *start);
        index.ok().map(|index| &self.pages[index].1)
    }

    pub fn get(&self, word: Address) -> Option<Held> {
        self.page(word - word % PAGE)?[(word % PAGE / 4) as usize]
    }

    pub fn set(&mut self, word: Address, held: Option<Held>) {
        if self.get(word) == held {
            return;
        }
        let start = word - word % PAGE;
        let index = self.pages.binary_search_by_key(&start, |(start, _)| *start);
        let index = index.unwrap_or_else(|index| {
            self.pages
                .insert(index, (start, Rc::new([None; PAGE_WORDS])));
            index
        });
        Rc::make_mut(&mut self.pages[index].1)[(word % PAGE / 4) as usize] = held;
    }

    pub fn words(&self) -> impl Iterator<Item = (Address, Held)> {
        self.pages.iter().flat_map(|(start, page)| {
            let words = (*start..).step_by(4).zip(page.iter());
            words.filter_map(|(address, held)| Some((address, (*held)?)))
        })
    }

    /// Has the words of a range be as the image has them.
    pub fn forget(&mut self, words: std::ops::Range<Address>) {
        for (start, page) in &mut self.pages {
            for (index, address) in (*start..*start + PAGE).step_by(4).enumerate() {
                if words.contains(&address) && page[index].is_some() {
                    Rc::make_mut(page)[index] = None;
                }
            }
        }
        self.pages
            .retain(|(_, page)| page.iter().any(Option::is_some));
    }

    /// The words in which two memories may differ.
    fn differences(&self, other: &Self) -> Vec<Address> {
        let pages = self.pages.iter().chain(&other.pages);
        let mut starts: Vec<Address> = pages.map(|(start, _)| *start).collect();
        starts.sort_unstable();
        starts.dedup();
        let is_shared = |start: Address| {
            let both = self.page(start).zip(other.page(start));
            both.is_some_and(|(own, theirs)| Rc::ptr_eq(own, theirs))
        };
        let unshared = starts.into_iter().filter(|&start| !is_shared(start));
        let words = unshared.flat_map(|start| (start..start + PAGE).step_by(4));
        words
            .filter(|&word| self.get(word) != other.get(word))
            .collect()
    }
}

impl State {
    pub fn new(phase: Phase) -> Self {
        Self {
            registers: [Held::default(); Register::ARCHITECTURAL],
            comparison: None,
            outcome: None,
            memory: OwnMemory::default(),
            phase,
        }
    }

    pub fn get(&self, register: Register) -> Held {
        self.registers[register.index()]
    }

    pub fn set(&mut self, register: Register, held: impl Into<Held>) {
        self.registers[register.index()] = held.into();
    }

    pub fn forget_flags(&mut self) {
        self.comparison = None;
        self.outcome = None;
    }

    /// Puts `combine` of the two in each register and word where `other` differs.
    pub fn combine(
        &mut self,
        other: &Self,
        values: &mut Values<'_>,
        mut combine: impl FnMut(&mut Values<'_>, Held, Held) -> Held,
    ) {
        for (own, &theirs) in self.registers.iter_mut().zip(&other.registers) {
            if *own != theirs {
                *own = combine(values, *own, theirs);
            }
        }
        for word in self.memory.differences(&other.memory) {
            let [own, theirs] = [&self.memory, &other.memory].map(|memory| {
                let held = memory.get(word);
                held.unwrap_or_else(|| initial(values, word).into())
            });
            self.memory.set(word, Some(combine(values, own, theirs)));
        }
        if self.comparison != other.comparison {
            self.comparison = None;
        }
        if self.outcome != other.outcome {
            self.outcome = None;
        }
        self.phase = self.phase.max(other.phase);
    }

    /// Changes each register and word that has `identity`.
    pub fn update(&mut self, identity: u32, mut change: impl FnMut(Held) -> Held) {
        let has_it = |held: &Held| held.identity == identity;
        for held in self.registers.iter_mut().filter(|held| has_it(held)) {
            *held = change(*held);
        }
        for (_, page) in &mut self.memory.pages {
            if page.iter().flatten().any(has_it) {
                let words = Rc::make_mut(page).iter_mut().flatten();
                words
                    .filter(|held| has_it(held))
                    .for_each(|held| *held = change(*held));
            }
        }
    }
}
