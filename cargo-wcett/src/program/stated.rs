//! Routines that are not run but charged, at a cost that the user states.

use std::sync::Arc;

use super::flow::Reach;
use super::image::{Image, Kind, Marked, Signatures, Symbol, Type, is_returned_in_memory};
use crate::hardware::arch::Abi;
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;

/// Padding before its constants can make one copy of a function this much longer than another.
const MOST_PADDING: u32 = 4;

#[derive(Clone, Debug)]
pub struct Stated {
    pub cost: Cost,
    pub returns: Returns,
    /// Its code may be another function's too, which the cost is not for.
    pub is_merged: bool,
}

/// What a routine gives back, beyond any values in its result registers.
#[derive(Clone, Debug)]
pub enum Returns {
    Nothing,
    /// A number of so many bits, which is extended to fill its register.
    Narrow {
        bits: u32,
        is_signed: bool,
    },
    /// This many bytes where the first argument points, which are a value of this type if that is
    /// known.
    InMemory(u32, Option<Arc<Type>>),
    /// It may write a result where the first argument points: this many bytes, or any number.
    PerhapsInMemory(Option<u32>),
}

fn is_all_floats(ty: &Type) -> bool {
    let parts = ty.parts();
    ty.kind == Kind::Float || !parts.is_empty() && parts.iter().all(|(_, part)| is_all_floats(part))
}

impl Returns {
    /// What the debug information says of `routine`.
    pub fn of(signatures: &Signatures<'_>, routine: &Symbol, abi: &Abi) -> Self {
        let Some(result) = signatures.result_of(routine.region.origin) else {
            return Self::PerhapsInMemory(None);
        };
        let Some(ty) = result else {
            return Self::Nothing;
        };
        let is_rust = routine.name != routine.link_name;
        // A Rust function may be `extern "C"`, which returns a struct of two words in memory, and
        // floats in registers.
        let is_struct = matches!(ty.kind, Kind::Struct(_)) && !ty.name.starts_with(['(', '&']);
        let differs_in_c =
            (5..=8).contains(&ty.size) || (9..=32).contains(&ty.size) && is_all_floats(&ty);
        match (
            &ty.kind,
            is_returned_in_memory(&ty, is_rust, abi).filter(|_| !(is_struct && differs_in_c)),
        ) {
            (Kind::Bool, _) => Self::Narrow {
                bits: 1,
                is_signed: false,
            },
            (Kind::Integer, _) if ["u8", "u16", "i8", "i16"].contains(&&*ty.name) => Self::Narrow {
                bits: 8 * ty.size,
                is_signed: ty.name.starts_with('i'),
            },
            (_, None) => Self::PerhapsInMemory(Some(ty.size)),
            (_, Some(false)) => Self::Nothing,
            (_, Some(true)) => Self::InMemory(ty.size, Some(ty)),
        }
    }
}

/// Whether `marked` may call another function that LLVM has merged with the one at `routine`.
///
/// The twin merges none. Such a function has the same size there, and no code of its own in the
/// timed image.
pub fn may_call_lookalike(
    image: &Image,
    marked: &Marked,
    routine: Address,
    is_stated: impl Fn(&str) -> bool,
) -> bool {
    let Some(twin) = &image.twin else {
        return false;
    };
    let Some(own) = twin
        .start_of(routine)
        .and_then(|start| twin.image.symbol_at(start))
    else {
        return false;
    };
    let Some(start) = marked.described_function else {
        return false;
    };
    let reach = Reach::of(&twin.image, start);
    let is_lookalike = |other: &Symbol| {
        let is_alike = other.region.length.abs_diff(own.region.length) <= MOST_PADDING;
        is_alike
            && twin
                .original(other.region.origin)
                .is_none_or(|original| original == routine)
    };
    let functions = twin
        .image
        .symbols
        .iter()
        .filter(|symbol| symbol.is_code && symbol.region.length > 0);
    let mut callees = functions.filter(|symbol| reach.may_call(symbol.region.origin));
    callees.any(|other| !is_stated(&other.name) && is_lookalike(other))
}
