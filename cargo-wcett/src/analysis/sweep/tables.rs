//! Tables in the image, and functions of one byte as tables of their values. Each is made once.

use rustc_hash::FxHashMap;

use super::definition::{Definition, shifted};
use super::known::Known;
use super::value::{Symbol, Value};
use crate::analysis::term::Range;
use crate::hardware::ir::Address;
use crate::program::image::Image;

/// So many functions take 4 MiB.
const MOST_FUNCTIONS: usize = 1 << 12;

pub struct Function {
    pub values: [u32; 256],
    /// The bytes for which it is 0, and the others.
    pub by_truth: [Option<Known>; 2],
}

pub struct Tables<'s> {
    image: &'s Image,
    /// All that a table of the image holds, by its addresses and the size of an entry.
    contents: FxHashMap<(Range, u8), Known>,
    /// A function is numbered as a symbol is, and defined in terms of those numbers.
    functions: Vec<Function>,
    numbers: FxHashMap<Definition, Symbol>,
}

impl Function {
    fn new(value_at: impl Fn(usize) -> u32) -> Self {
        let values: [u32; 256] = std::array::from_fn(value_at);
        let bytes = Known::of(Range::of_bytes(1));
        let by_truth =
            [false, true].map(|truth| bytes.filtered(|own| (values[own as usize] != 0) == truth));
        Self { values, by_truth }
    }
}

impl<'s> Tables<'s> {
    /// The function that gives the byte itself.
    pub const SAME: Symbol = Symbol(1);

    pub fn new(image: &'s Image) -> Self {
        Self {
            image,
            contents: FxHashMap::default(),
            functions: vec![Function::new(|_| 0), Function::new(|byte| byte as u32)],
            numbers: FxHashMap::default(),
        }
    }

    /// What a load gives from memory that cannot be written.
    pub fn entry(&self, address: Address, size: u8) -> u32 {
        self.image.word(address).unwrap_or(0) & u32::MAX >> (32 - 8 * u32::from(size))
    }

    /// The same for any of `addresses`.
    pub fn entries(&mut self, addresses: Range, size: u8) -> Known {
        if let Some(&known) = self.contents.get(&(addresses, size)) {
            return known;
        }
        let entries = Known::of(addresses)
            .values()
            .map(|own| self.entry(own, size));
        let known = Known::of_values(entries).unwrap_or(Known::ANY);
        self.contents.insert((addresses, size), known);
        known
    }

    /// Makes room, if that is due. The numbers so far then mean nothing.
    pub fn tidy(&mut self) {
        if self.functions.len() > MOST_FUNCTIONS {
            self.functions.truncate(Self::SAME.index() + 1);
            self.numbers.clear();
        }
    }

    #[inline]
    pub fn function(&self, number: Symbol) -> &Function {
        &self.functions[number.index()]
    }

    pub fn number(&mut self, definition: Definition) -> Symbol {
        if let Some(&known) = self.numbers.get(&definition) {
            return known;
        }
        let function = Function::new(|byte| {
            let of = |value: Value| value.at(self.function(value.symbol).values[byte]);
            match definition {
                Definition::Free => unreachable!("only the byte itself has no definition"),
                Definition::Apply(operator, [a, b, c]) => operator.apply(of(a), of(b), of(c)),
                Definition::Bits(field) => shifted(of(field.source), field.shift) & field.mask,
                Definition::Lookup { address, size } => self.entry(of(address), size),
            }
        });
        let number = Symbol(self.functions.len() as u32);
        self.functions.push(function);
        self.numbers.insert(definition, number);
        number
    }
}
