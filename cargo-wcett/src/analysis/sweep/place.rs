//! Where a state keeps its words, and which of those places a word was computed from.

use rustc_hash::FxHashSet;

use super::symbols::Sources;
use super::value::Value;
use crate::analysis::sim::EXIT;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Register};

/// The last bit of `Sources` stands for this place and all later ones.
const LAST_SOURCE: usize = Sources::BITS as usize - 1;
const NOT_READ: u8 = u8::MAX;

/// The objects that stand in for deeper parts of the stack. They come after those of the layout.
pub const SPARE_STACKS: usize = 2;

/// Where a state keeps a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    /// A register. After those come `LAPS`, `ORDERED`, `COMPARED`, and what is known of the low bits
    /// of each object's address.
    Slot(u16),
    /// Up to four bytes at a nominal address.
    Memory(Address, u8),
}

impl Place {
    /// How often the present call of 64-bit division has started a lap.
    pub const LAPS: Self = Self::Slot(Register::ARCHITECTURAL as u16);

    /// Two words of which the first is known to be no less. That outlasts a cut.
    pub const ORDERED: [Self; 2] = [
        Self::Slot(Register::ARCHITECTURAL as u16 + 1),
        Self::Slot(Register::ARCHITECTURAL as u16 + 2),
    ];

    /// The two unknowns that were compared last, and how they can stand to each other.
    pub const COMPARED: [Self; 3] = [
        Self::Slot(Register::ARCHITECTURAL as u16 + 3),
        Self::Slot(Register::ARCHITECTURAL as u16 + 4),
        Self::Slot(Register::ARCHITECTURAL as u16 + 5),
    ];
    pub const FIRST_OBJECT: usize = Register::ARCHITECTURAL + 6;

    #[inline]
    pub fn of(register: Register) -> Self {
        Self::Slot(register.0.into())
    }

    /// Where a call that is walked apart from its caller keeps what a register held as it started.
    /// It is memory that no platform uses.
    pub fn original(register: Register) -> Self {
        Self::Memory(EXIT + 4 * u32::from(register.0), 4)
    }

    pub fn low_bits(object: usize) -> Self {
        Self::Slot((Self::FIRST_OBJECT + object) as u16)
    }

    /// All that it can hold.
    pub fn widest(self) -> Range {
        match self {
            Self::Slot(_) => Range::ANY,
            Self::Memory(_, size) => Range::of_bytes(size.into()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Held {
    pub value: Value,
    pub sources: Sources,
}

impl From<Value> for Held {
    #[inline]
    fn from(value: Value) -> Self {
        Self { value, sources: 0 }
    }
}

/// The places that one stretch has read as the last left them, on any of its branches.
pub struct Reads {
    pub places: Vec<Place>,
    /// Those that held a symbol which is older than the stretch, with what they held.
    pub firsts: Vec<(Place, Value)>,
    /// For a register, its index among those.
    of_registers: [u8; Register::ARCHITECTURAL],
    /// Those that share the last bit.
    further: FxHashSet<Place>,
}

impl Default for Reads {
    fn default() -> Self {
        Self {
            places: Vec::new(),
            firsts: Vec::new(),
            of_registers: [NOT_READ; Register::ARCHITECTURAL],
            further: FxHashSet::default(),
        }
    }
}

impl Reads {
    #[inline]
    pub fn source(&mut self, place: Place) -> Sources {
        let register = match place {
            Place::Slot(index) => self.of_registers.get_mut(usize::from(index)),
            Place::Memory(..) => None,
        };
        if let Some(&mut index) = register
            && index != NOT_READ
        {
            return 1 << index;
        }
        let known = self
            .places
            .iter()
            .take(LAST_SOURCE)
            .position(|&own| own == place);
        let index = known.unwrap_or(self.places.len()).min(LAST_SOURCE);
        if known.is_none() && (index < LAST_SOURCE || self.further.insert(place)) {
            self.places.push(place);
        }
        if let Some(register) = register {
            *register = index as u8;
        }
        1 << index
    }

    pub fn among(&self, sources: Sources) -> impl Iterator<Item = Place> {
        let places = self.places.iter().enumerate();
        let own = places.filter(move |(index, _)| sources >> index.min(&LAST_SOURCE) & 1 == 1);
        own.map(|(_, &place)| place)
    }
}
