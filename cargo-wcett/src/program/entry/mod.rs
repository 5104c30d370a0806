//! The state at a function's first instruction: all that a safe caller can vary, beyond the
//! arguments' values.
//!
//! The harness makes one call. Real callers differ from it in where they keep what they hand over,
//! in what they have borrowed, and in what is left in the bytes and registers that hold no value.
//! Each such difference is a `Choice`. `hand_over` applies them to the harness's call. It is
//! written once: the simulator gives it numbers, and the unroller variables.

mod handover;
mod layout;
mod overlap;
mod words;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use handover::{Stage, hand_over};
pub use layout::{Gap, Holder, Layout, MARGIN, MOST_PINNED_BITS, Object, STACK};
pub use overlap::{Link, Neighbour};
pub use words::describe;

use crate::hardware::arch::Abi;
use crate::hardware::ir::Register;

/// One thing that a caller decides. Objects go by their index in the layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Choice {
    /// Where an object lies. For the stack, that is the stack pointer.
    Address(usize),
    /// How the `RefCell` at a site is borrowed: 0 not at all, 1 shared, 2 mutably.
    Borrow(usize),
    /// What a register holds, where that is no part of an argument.
    Register(u8),
    /// What the word at an offset from an object's address holds, where that is no part of a value.
    Stale(usize, i32),
}

impl Choice {
    /// The greatest value of any choice but an address.
    pub fn most(self, abi: &Abi) -> u32 {
        match self {
            Self::Borrow(_) => 2,
            Self::Register(number) => abi
                .control(Register(number))
                .map_or(u32::MAX, |control| control.most),
            _ => u32::MAX,
        }
    }
}

/// A caller's choices. With none, it is the harness itself.
///
/// With any, each object that has no address here lies in its spare place, and all else that is
/// left open is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Vec<(Choice, u32)>", into = "Vec<(Choice, u32)>")]
pub struct Caller(pub BTreeMap<Choice, u32>);

impl Caller {
    pub fn is_harness(&self) -> bool {
        self.0.is_empty()
    }

    /// What it decides, where the harness leaves `leftover`.
    pub fn value(&self, layout: &Layout, choice: Choice, leftover: u32) -> u32 {
        match (self.0.get(&choice), choice) {
            (Some(&chosen), _) => chosen,
            _ if self.is_harness() => leftover,
            (None, Choice::Address(object)) => layout.objects[object].spare.unwrap_or(leftover),
            (None, _) => 0,
        }
    }
}

impl From<Vec<(Choice, u32)>> for Caller {
    fn from(choices: Vec<(Choice, u32)>) -> Self {
        Self(choices.into_iter().collect())
    }
}

impl From<Caller> for Vec<(Choice, u32)> {
    fn from(caller: Caller) -> Self {
        caller.0.into_iter().collect()
    }
}
