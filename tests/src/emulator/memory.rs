//! The whole address space, mapped on demand: the image's segments, and junk everywhere else.

use std::collections::HashMap;

use cargo_wcett::hardware::ir::Address;
use cargo_wcett::program::image::Segment;
use fastrand::Rng;

/// Small, because each run fills every page that it touches.
const PAGE_SIZE: u32 = 128;

/// What earlier code has left in registers and memory.
#[derive(Clone, Copy, Debug, Default)]
pub enum Junk {
    #[default]
    Zeros,
    /// The same word everywhere.
    Repeated(u32),
    /// Random words from this seed.
    Random(u64),
}

impl Junk {
    /// An endless run of words, which differs from one `place` to another.
    pub(super) fn words(self, place: u32) -> impl FnMut() -> u32 {
        let seed = if let Self::Random(seed) = self {
            seed
        } else {
            0
        };
        let mut random = Rng::with_seed(seed ^ u64::from(place) << 32);
        move || match self {
            Self::Zeros => 0,
            Self::Repeated(word) => word,
            Self::Random(_) => random.u32(..),
        }
    }
}

pub fn segment_at(segments: &[Segment], address: Address) -> Option<&Segment> {
    segments
        .iter()
        .find(|segment| (address.wrapping_sub(segment.address) as usize) < segment.bytes.len())
}

fn initial_byte(segments: &[Segment], address: Address) -> Option<u8> {
    segment_at(segments, address).map(|segment| segment.bytes[(address - segment.address) as usize])
}

/// The word that the image has at `address`, with zeros past the end of a segment.
pub fn initial_word(segments: &[Segment], address: Address) -> Option<u32> {
    segment_at(segments, address)?;
    let bytes = [0, 1, 2, 3].map(|offset| initial_byte(segments, address + offset).unwrap_or(0));
    Some(u32::from_le_bytes(bytes))
}

pub struct Pages<'a> {
    segments: &'a [Segment],
    junk: Junk,
    /// By the address of their first byte.
    pages: HashMap<Address, Vec<u8>>,
}

impl<'a> Pages<'a> {
    pub fn new(segments: &'a [Segment], junk: Junk) -> Self {
        Self {
            segments,
            junk,
            pages: HashMap::new(),
        }
    }

    pub fn read(&mut self, address: Address, bytes: &mut [u8]) {
        let rest_of_page = self.rest_of_page(address);
        let (here, beyond) = bytes.split_at_mut(bytes.len().min(rest_of_page.len()));
        here.copy_from_slice(&rest_of_page[..here.len()]);
        if !beyond.is_empty() {
            self.read(address.wrapping_add(here.len() as u32), beyond);
        }
    }

    pub fn write(&mut self, mut address: Address, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let rest_of_page = self.rest_of_page(address);
            let (here, beyond) = bytes.split_at(bytes.len().min(rest_of_page.len()));
            rest_of_page[..here.len()].copy_from_slice(here);
            address = address.wrapping_add(here.len() as u32);
            bytes = beyond;
        }
    }

    fn rest_of_page(&mut self, address: Address) -> &mut [u8] {
        let offset = address % PAGE_SIZE;
        let first = address - offset;
        let page = self.pages.entry(first).or_insert_with(|| {
            let junk = std::iter::repeat_with(self.junk.words(first)).flat_map(u32::to_le_bytes);
            let byte = |(offset, junk)| initial_byte(self.segments, first + offset).unwrap_or(junk);
            (0..PAGE_SIZE).zip(junk).map(byte).collect()
        });
        &mut page[offset as usize..]
    }
}
