//! Symbolic memory at concrete addresses. Copies share pages, so forking and merging cost only what
//! differs.

use std::rc::Rc;

use crate::analysis::term::{Term, Terms};
use crate::hardware::ir::{Address, Operator};
use crate::hardware::platform::Region;

/// A merge compares whole pages, and a store copies one. This is about one stack frame.
const PAGE: u32 = 128;

/// One byte of a term: the term's number, and then two bits that say which byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Byte(u32);

impl Byte {
    pub const ZERO: Self = Self(0);
    const UNWRITTEN: Self = Self(u32::MAX);
    /// Left below the stack pointer by paths that have merged since. Which of them left it is not
    /// kept.
    const FORGOTTEN: Self = Self(u32::MAX - 3);

    pub fn new(term: Term, lane: u32) -> Self {
        Self(term.0 << 2 | lane)
    }

    fn term(self) -> Term {
        Term(self.0 >> 2)
    }

    fn lane(self) -> u32 {
        self.0 & 3
    }

    fn continues(self, before: Self) -> bool {
        self.lane() > 0 && self.0 == before.0.wrapping_add(1)
    }

    /// The little-endian value of up to four bytes.
    pub fn join(terms: &mut Terms, bytes: &[Self]) -> Term {
        let mut value = Term::ZERO;
        let mut position = 0;
        for run in bytes.chunk_by(|before, byte| byte.continues(*before)) {
            if run.len() == 4 {
                return run[0].term();
            }
            let lowered =
                terms.with_constant(Operator::ShiftRight, run[0].term(), 8 * run[0].lane());
            let masked = terms.with_constant(Operator::And, lowered, (1 << (8 * run.len())) - 1);
            let placed = terms.with_constant(Operator::ShiftLeft, masked, position);
            value = terms.or(value, placed);
            position += 8 * run.len() as u32;
        }
        value
    }
}

/// Gives the bytes that have not been written.
pub trait Backing {
    fn terms(&mut self) -> &mut Terms;
    fn byte(&mut self, address: Address) -> Byte;
    /// A byte that may be anything.
    fn unknowable(&mut self) -> Byte;
}

type Page = [Byte; PAGE as usize];

#[derive(Clone, Default, PartialEq)]
pub struct Memory {
    /// By address.
    pages: Rc<Vec<(Address, Rc<Page>)>>,
}

impl Memory {
    fn page(&self, address: Address) -> Option<&Rc<Page>> {
        self.pages
            .binary_search_by_key(&(address / PAGE * PAGE), |(start, _)| *start)
            .ok()
            .map(|index| &self.pages[index].1)
    }

    pub fn byte(&self, backing: &mut impl Backing, address: Address) -> Byte {
        match self
            .page(address)
            .map(|page| page[(address % PAGE) as usize])
        {
            None | Some(Byte::UNWRITTEN) => backing.byte(address),
            Some(Byte::FORGOTTEN) => backing.unknowable(),
            Some(byte) => byte,
        }
    }

    pub fn bytes(&self, backing: &mut impl Backing, address: Address, count: u32) -> Vec<Byte> {
        (address..address + count)
            .map(|address| self.byte(backing, address))
            .collect()
    }

    pub fn load(&self, backing: &mut impl Backing, address: Address, size: u32) -> Term {
        let mut bytes = [Byte::ZERO; 4];
        (0..size).for_each(|index| bytes[index as usize] = self.byte(backing, address + index));
        Byte::join(backing.terms(), &bytes[..size as usize])
    }

    /// The word at `address`, if it was stored whole.
    pub fn stored_word(&self, address: Address) -> Option<Term> {
        let bytes = self
            .page(address)?
            .get((address % PAGE) as usize..)?
            .get(..4)?;
        (bytes[0].lane() == 0 && bytes.windows(2).all(|pair| pair[1].continues(pair[0])))
            .then(|| bytes[0].term())
    }

    pub fn store(&mut self, address: Address, size: u32, value: Term) {
        self.put(
            address,
            &[0, 1, 2, 3].map(|lane| Byte::new(value, lane))[..size as usize],
        );
    }

    /// Has `region` be as if nothing had been stored in it.
    pub fn forget(&mut self, region: Region) {
        for (start, page) in Rc::make_mut(&mut self.pages).iter_mut() {
            let inside = (*start..)
                .zip(Rc::make_mut(page))
                .filter(|(address, _)| region.contains(*address));
            inside.for_each(|(_, byte)| *byte = Byte::UNWRITTEN);
        }
    }

    pub fn put(&mut self, address: Address, bytes: &[Byte]) {
        let pages = Rc::make_mut(&mut self.pages);
        for (address, &byte) in (address..).zip(bytes) {
            let start = address / PAGE * PAGE;
            let index = pages
                .binary_search_by_key(&start, |(start, _)| *start)
                .unwrap_or_else(|index| {
                    pages.insert(index, (start, Rc::new([Byte::UNWRITTEN; PAGE as usize])));
                    index
                });
            Rc::make_mut(&mut pages[index].1)[(address % PAGE) as usize] = byte;
        }
    }

    /// Keeps this memory where `condition` holds, and takes `other` elsewhere. The `dead` bytes
    /// hold no value.
    pub fn merge(
        &mut self,
        backing: &mut impl Backing,
        condition: Term,
        other: &Self,
        dead: &std::ops::Range<Address>,
    ) {
        if Rc::ptr_eq(&self.pages, &other.pages) {
            return;
        }
        let mut starts: Vec<Address> = self
            .pages
            .iter()
            .chain(other.pages.iter())
            .map(|(start, _)| *start)
            .collect();
        starts.sort_unstable();
        starts.dedup();
        let blank = Rc::new([Byte::UNWRITTEN; PAGE as usize]);
        for start in starts {
            let mine = self.page(start).unwrap_or(&blank).clone();
            let theirs = other.page(start).unwrap_or(&blank);
            if Rc::ptr_eq(&mine, theirs) {
                continue;
            }
            let words = (start..)
                .step_by(4)
                .zip(mine.chunks(4).zip(theirs.chunks(4)));
            for (address, _) in words.filter(|(_, (mine, theirs))| mine != theirs) {
                if dead.contains(&address) {
                    self.put(address, &[Byte::FORGOTTEN; 4]);
                } else {
                    self.merge_word(backing, condition, other, address);
                }
            }
        }
    }

    /// Merges in the widest pieces that either side stored, so that later loads find whole values.
    fn merge_word(
        &mut self,
        backing: &mut impl Backing,
        condition: Term,
        other: &Self,
        address: Address,
    ) {
        let raw = |memory: &Self| {
            [0, 1, 2, 3].map(|lane| {
                memory.page(address).map_or(Byte::UNWRITTEN, |page| {
                    page[(address % PAGE + lane) as usize]
                })
            })
        };
        let mine = raw(self);
        let theirs = raw(other);
        let mut start = 0;
        for end in 1..=4 {
            if end < 4
                && (mine[end].continues(mine[end - 1]) || theirs[end].continues(theirs[end - 1]))
            {
                continue;
            }
            if mine[start..end] != theirs[start..end] {
                let at = address + start as u32;
                let size = (end - start) as u32;
                let then = self.load(backing, at, size);
                let otherwise = other.load(backing, at, size);
                self.store(at, size, backing.terms().select(condition, then, otherwise));
            }
            start = end;
        }
    }
}
