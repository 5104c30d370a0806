//! Which functions a function may come to, whatever its computed jumps do.

use std::collections::BTreeSet;

use crate::hardware::ir::{Address, Flow, Instruction};
use crate::program::image::{Image, Symbol};

pub struct Reach {
    /// The starts of the functions that calls and jumps may lead to. The first function is one.
    pub functions: BTreeSet<Address>,
    /// Whether any of them may also call or jump through a pointer.
    pub calls_pointers: bool,
}

/// Each instruction that may start in a function. Some are data, or lie within others.
fn instructions(image: &Image, symbol: &Symbol) -> impl Iterator<Item = Instruction> {
    let step = image.architecture.alignment() as usize;
    let addresses = (symbol.region.origin..symbol.region.end()).step_by(step);
    addresses.filter_map(move |address| image.decode(address, 0))
}

impl Reach {
    pub fn of(image: &Image, start: Address) -> Self {
        let abi = image.architecture.abi();
        // A return takes its target from the link register or from the stack.
        let return_sources = abi.stack_pointer.mask() | abi.link.mask();
        let mut reach = Self {
            functions: BTreeSet::new(),
            calls_pointers: false,
        };
        let mut waiting = vec![start];
        while let Some(start) = waiting.pop() {
            let Some(symbol) = image
                .symbol_at(start)
                .filter(|symbol| symbol.region.origin == start)
            else {
                continue;
            };
            let is_new = reach.functions.insert(start);
            if !is_new || image.panic_entries.contains_key(&start) {
                continue;
            }
            for instruction in instructions(image, symbol) {
                match instruction.flow {
                    Flow::Call(target) | Flow::Jump(target) => waiting.push(target),
                    Flow::IndirectCall => reach.calls_pointers = true,
                    Flow::IndirectJump => {
                        reach.calls_pointers |= instruction.read() & return_sources == 0
                    }
                    Flow::Next | Flow::Unknown => {}
                }
            }
        }
        reach
    }

    pub fn may_call(&self, function: Address) -> bool {
        self.calls_pointers || self.functions.contains(&function)
    }
}
