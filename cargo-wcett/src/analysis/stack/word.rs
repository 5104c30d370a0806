//! The little that must be known of a word to follow the stack pointer, jumps and calls.

use std::collections::BTreeMap;

use crate::hardware::ir::{Address, Register, code_address};
use crate::program::image::Image;

/// The bytes of one of a format's arguments, and of a reference to a trait object.
pub const PAIR: i32 = 8;
/// A constant is a table of functions if it has one among its first so many words.
const TABLE_WORDS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Word {
    Any,
    Number(u32),
    Even,
    Odd,
    /// One of several pointers to functions or to tables of them, by the index of their list.
    Pointers(usize),
    /// The same, unless other code has changed the place that it was kept in.
    Doubtful(usize),
    /// An address within the routine or within its table of jumps, plus any index.
    Indexed(Address),
    /// Computed from one entry of such a table, by the index of its list.
    Entry(usize),
    /// From `least` to `most` bytes below the stack pointer at entry.
    Stack {
        least: i32,
        most: i32,
    },
    Given(Given),
    /// The return address.
    Link,
    /// Read from outside the image, as from a ROM.
    Foreign,
}

/// A word that the routine's caller decides, plus a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Given {
    /// An index into the routine's paths.
    pub path: usize,
    pub offset: i32,
    /// Whether any number of pairs is added too.
    pub is_indexed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// Those in registers come first, and then the words on the stack.
    Argument(usize),
    Load(Given),
}

impl Word {
    pub const TOP: Self = Self::Stack { least: 0, most: 0 };

    /// How far below the stack pointer at entry it points, if that is known.
    pub fn depth(self) -> Option<i32> {
        match self {
            Self::Stack { least, most } if least == most => Some(least),
            _ => None,
        }
    }
}

/// A word of the frame that the routine has stored to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub word: Word,
    /// Whether it may hold something else by now.
    pub is_doubtful: bool,
}

/// By their depths.
pub type Slots = BTreeMap<i32, Slot>;

#[derive(Clone, PartialEq)]
pub struct State {
    pub registers: [Word; Register::ARCHITECTURAL],
    pub slots: Slots,
    /// The deepest place in the frame whose address other code may have. What lies above it may be
    /// part of the same object.
    pub shared_depth: i32,
}

/// What the words of one routine refer to.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub lists: Vec<Vec<u32>>,
    pub paths: Vec<Path>,
}

fn index_of<T: PartialEq>(all: &mut Vec<T>, wanted: T) -> usize {
    all.iter()
        .position(|own| *own == wanted)
        .unwrap_or_else(|| {
            all.push(wanted);
            all.len() - 1
        })
}

impl Tables {
    pub fn list(&mut self, mut values: Vec<u32>) -> usize {
        values.sort_unstable();
        values.dedup();
        index_of(&mut self.lists, values)
    }

    pub fn given(&mut self, path: Path) -> Word {
        Word::Given(Given {
            path: index_of(&mut self.paths, path),
            offset: 0,
            is_indexed: false,
        })
    }

    /// The argument that a path starts from, and how many loads lead on from there.
    pub fn root(&self, mut path: usize) -> (usize, u32) {
        for loads in 0.. {
            match self.paths[path] {
                Path::Argument(index) => return (index, loads),
                Path::Load(address) => path = address.path,
            }
        }
        unreachable!("a path is made from an earlier one")
    }
}

/// The function that `value` is a pointer to.
pub fn function_at(image: &Image, value: u32) -> Option<Address> {
    let entry = code_address(value);
    (image.architecture.code_pointer(entry) == value && image.starts_function(entry))
        .then_some(entry)
}

/// The word at `address`, if nothing can change that.
pub fn constant_at(image: &Image, address: Address) -> Option<u32> {
    let is_constant = !image.segment(address)?.writable || image.data_in_code(address).is_some();
    image.word(address).filter(|_| is_constant)
}

/// Whether `value` points to a function, or to a table of them such as a trait object's.
pub fn leads_to_code(image: &Image, value: u32) -> bool {
    let is_table = || {
        let mut words =
            (0..TABLE_WORDS).map_while(|index| constant_at(image, value.checked_add(4 * index)?));
        value >= image.end_of_vectors()
            && value.is_multiple_of(4)
            && words.any(|own| function_at(image, own).is_some())
    };
    function_at(image, value).is_some() || is_table()
}

/// What a routine's name tells of the memory that it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Other,
    /// It is `core`'s, and formats or raises a panic. The pointers that it keeps and reads are
    /// borrowed or private, so nothing changes them meanwhile.
    Formats,
    /// A provided method of `core::fmt::Write`, into which a writer's own code may be inlined.
    Writes,
}

impl Role {
    pub fn of(image: &Image, entry: Address) -> Self {
        let is_cores = |name: &str| {
            let is_impl = ["<core::", "<&"].iter().any(|own| name.starts_with(own))
                && name.contains("core::fmt::");
            name.starts_with("core::fmt::") || is_impl
        };
        let writes = |name: &str| {
            name.starts_with("core::fmt::Write::")
                || name.starts_with("<&mut") && name.contains("core::fmt::Write")
        };
        let raises = image.panic_entries.contains_key(&entry) && entry != image.panic;
        match image.names_at(entry).any(writes) {
            true => Self::Writes,
            false if raises || image.names_at(entry).any(is_cores) => Self::Formats,
            false => Self::Other,
        }
    }
}
