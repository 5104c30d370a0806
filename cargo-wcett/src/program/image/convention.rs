//! How a function takes its arguments and gives its result, in registers and on the stack.

use super::signature::Signature;
use super::types::{Kind, Type};
use crate::hardware::arch::Abi;
use crate::hardware::ir::Register;

/// One word of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Register(Register),
    /// This many bytes above the stack pointer.
    Stack(u32),
}

/// Memory of the caller's that a word points to.
#[derive(Clone, Copy, Debug)]
pub struct Lent {
    pub pointer: Carrier,
    pub size: u32,
    pub alignment: u32,
}

#[derive(Clone, Debug)]
pub enum Passing {
    /// For each byte of the value: the word that carries it, and which of that word's bytes it is.
    Direct(Vec<Option<(Carrier, u8)>>),
    ByAddress(Lent),
}

#[derive(Clone, Debug, Default)]
pub struct Convention {
    pub arguments: Vec<Passing>,
    /// Where the result goes, unless that is in registers.
    pub result: Option<Lent>,
}

impl Passing {
    pub fn carriers(&self) -> Vec<Carrier> {
        match self {
            Self::Direct(bytes) => bytes
                .iter()
                .flatten()
                .map(|&(carrier, _)| carrier)
                .collect(),
            Self::ByAddress(lent) => vec![lent.pointer],
        }
    }
}

/// The numbers and pointers that a type is made of. `None` if it holds an enum with fields, a union
/// or an array.
fn leaves(ty: &Type) -> Option<Vec<(u32, &Type)>> {
    match &ty.kind {
        _ if ty.size == 0 => Some(Vec::new()),
        Kind::Struct(members) => {
            let mut found = Vec::new();
            for member in members {
                found.extend(
                    leaves(&member.ty)?
                        .into_iter()
                        .map(|(offset, leaf)| (member.offset + offset, leaf)),
                );
            }
            Some(found)
        }
        Kind::Array { .. } | Kind::Enum(_) | Kind::Union(_) | Kind::Opaque => None,
        _ => Some(vec![(0, ty)]),
    }
}

/// Whether rustc must keep a type in memory. Otherwise it may be one number or a pair of them.
fn is_aggregate(ty: &Type) -> bool {
    let is_array = matches!(ty.kind, Kind::Array { .. }) && ty.size > 0;
    is_array
        || leaves(ty).is_some_and(|leaves| leaves.len() > 2)
        || ty.parts().iter().any(|(_, part)| is_aggregate(part))
}

/// Whether a result of this type goes to memory that the caller lends. `None` if the type alone
/// does not tell.
pub fn is_returned_in_memory(ty: &Type, is_rust: bool, abi: &Abi) -> Option<bool> {
    let is_number = !matches!(
        ty.kind,
        Kind::Struct(_) | Kind::Enum(_) | Kind::Array { .. } | Kind::Union(_) | Kind::Opaque
    );
    // Rust returns up to two words in registers, and a pair of numbers if there are enough. C
    // returns at least one word.
    match ty.size {
        0..=4 => Some(false),
        5..=8 if is_number || is_rust => Some(false),
        9.. if is_aggregate(ty) && is_rust => Some(true),
        size => (size > abi.largest_result).then_some(true),
    }
}

/// Hands out registers, and then words of the stack.
struct Allocator {
    abi: &'static Abi,
    words: u32,
    /// A bit for each float register that is taken.
    floats: u32,
}

impl Allocator {
    fn word(&mut self) -> Carrier {
        let number = self.words;
        self.words += 1;
        match number.checked_sub(self.abi.arguments.len() as u32) {
            Some(on_stack) => Carrier::Stack(4 * on_stack),
            None => Carrier::Register(self.abi.arguments[number as usize]),
        }
    }

    fn number(&mut self, ty: &Type) -> Option<Vec<Carrier>> {
        let count = Some(ty.size.div_ceil(4)).filter(|&count| count <= 2)?;
        let floats = self.abi.float_arguments;
        if ty.kind == Kind::Float && !floats.is_empty() {
            let mask = (1 << count) - 1;
            let first = (0..floats.len() as u32)
                .step_by(count as usize)
                .find(|first| self.floats >> first & mask == 0)?;
            self.floats |= mask << first;
            return Some(
                (first..first + count)
                    .map(|index| Carrier::Register(floats[index as usize]))
                    .collect(),
            );
        }
        if self.abi.aligns_register_pairs || self.words as usize >= self.abi.arguments.len() {
            self.words = self.words.next_multiple_of(count);
        }
        Some((0..count).map(|_| self.word()).collect())
    }

    fn argument(&mut self, ty: &Type) -> Option<Passing> {
        if ty.size > 4 && is_aggregate(ty) {
            return Some(Passing::ByAddress(Lent {
                pointer: self.word(),
                size: ty.size,
                alignment: ty.alignment,
            }));
        }
        // Rust and C pass other pairs differently, and nothing here tells which it is.
        let parts = leaves(ty).filter(|leaves| leaves.len() < 2 || ty.name.starts_with('&'))?;
        let mut bytes = vec![None; ty.size as usize];
        for (offset, leaf) in parts {
            let carriers = self.number(leaf)?;
            for index in 0..leaf.size {
                bytes[(offset + index) as usize] =
                    Some((carriers[index as usize / 4], index as u8 % 4));
            }
        }
        Some(Passing::Direct(bytes))
    }
}

impl Convention {
    /// For a harness without a probe. `None` unless every argument is a number, a reference or a
    /// large aggregate.
    pub fn from_types(
        signature: &Signature,
        returns_in_memory: bool,
        abi: &'static Abi,
    ) -> Option<Self> {
        let mut allocator = Allocator {
            abi,
            words: 0,
            floats: 0,
        };
        let result = signature.result.as_ref().filter(|_| returns_in_memory);
        let result = result.map(|ty| Lent {
            pointer: allocator.word(),
            size: ty.size,
            alignment: ty.alignment,
        });
        let arguments = signature
            .parameters
            .iter()
            .map(|ty| allocator.argument(ty))
            .collect::<Option<_>>()?;
        Some(Self { arguments, result })
    }

    /// Every word that carries something, each at least once.
    pub fn carriers(&self) -> Vec<Carrier> {
        self.arguments
            .iter()
            .flat_map(Passing::carriers)
            .chain(self.result.map(|lent| lent.pointer))
            .collect()
    }

    /// How many bytes above the stack pointer hold arguments.
    pub fn stack_bytes(&self) -> u32 {
        let end = |carrier: Carrier| {
            if let Carrier::Stack(offset) = carrier {
                offset + 4
            } else {
                0
            }
        };
        self.carriers().into_iter().map(end).max().unwrap_or(0)
    }
}
