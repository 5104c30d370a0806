//! Finds panic handlers that LLVM has merged with ordinary functions.
//!
//! A handler that is just `loop {}` is the same code as a function that waits for ever, and the two may end up at one
//! address. A call of it is then no panic. The twin, whose functions are never merged, shows where that has happened.

use std::collections::BTreeSet;

use super::decode;
use crate::image::{Image, Marked, Symbol, only_panics};
use crate::isa::{Address, Class, Flow, Instruction, InstructionSet, Register};

const RETURN_SOURCES: u64 = 1 << Register::SP.0 | 1 << Register::LR.0;

/// Each instruction that may start in a function. Some are data, or lie within others.
fn instructions(image: &Image, set: InstructionSet, symbol: &Symbol) -> impl Iterator<Item = Instruction> {
    let addresses = (symbol.region.origin..symbol.region.end()).step_by(set.alignment() as usize);
    addresses.filter_map(move |address| decode(image, set, address, 0))
}

/// The starts of the functions that calls and jumps may lead to from `start`, and whether any goes through a pointer.
pub fn reachable(image: &Image, set: InstructionSet, start: Address) -> (BTreeSet<Address>, bool) {
    let (mut found, mut calls_pointers) = (BTreeSet::new(), false);
    let mut waiting = vec![start];
    while let Some(start) = waiting.pop() {
        let Some(symbol) = image.symbol_at(start).filter(|symbol| symbol.region.origin == start) else { continue };
        if !found.insert(start) || image.panic_entries.contains_key(&start) {
            continue;
        }
        for instruction in instructions(image, set, symbol) {
            match instruction.flow {
                Flow::Call(target) | Flow::Jump(target) => waiting.push(target),
                Flow::IndirectCall => calls_pointers = true,
                // A return takes its target from the link register or from the stack.
                Flow::IndirectJump => calls_pointers |= instruction.read() & RETURN_SOURCES == 0,
                Flow::Next | Flow::Unknown => {}
            }
        }
    }
    (found, calls_pointers)
}

/// What a function's instructions do, whatever addresses they name. Constants may follow its first way out.
fn outline(image: &Image, set: InstructionSet, symbol: &Symbol) -> Vec<(Class, u64, u64)> {
    let first = decode(image, set, symbol.region.origin, 0);
    let next = |last: &Instruction| {
        let goes_on = matches!(last.flow, Flow::Next | Flow::Call(_)) && symbol.region.contains(last.next());
        decode(image, set, last.next(), last.it).filter(|_| goes_on)
    };
    std::iter::successors(first, next).map(|own| (own.class, own.read(), own.written())).collect()
}

/// The panic entries that are also the code of an ordinary function which `marked` may call.
pub fn false_panics(image: &Image, set: InstructionSet, marked: &Marked) -> BTreeSet<Address> {
    let is_ordinary = |symbol: &&Symbol| symbol.is_code && symbol.region.length > 0 && !only_panics(&symbol.name);
    // Only the processor calls these, and cortex-m-rt makes them endless loops.
    let is_vector = |symbol: &Symbol| ["DefaultHandler_", "HardFault_"].contains(&symbol.name.as_str());
    let described = image.described();
    let mut reach = None;
    let mut found = BTreeSet::new();
    for panic in image.panic_entries.keys().filter_map(|&address| image.symbol_at(address)) {
        let is_merged_with_it = |symbol: &&Symbol| {
            let own =
                image.twin.as_ref().map_or(Some(symbol.region.origin), |twin| twin.original(symbol.region.origin));
            let is_alike = || outline(image, set, panic) == outline(described, set, symbol);
            own.map_or_else(is_alike, |own| own == panic.region.origin)
        };
        let candidates = described.symbols.iter().filter(|symbol| symbol.region.length == panic.region.length);
        for symbol in candidates.filter(is_ordinary).filter(is_merged_with_it) {
            let start = marked.described_function;
            let reach = reach.get_or_insert_with(|| start.map(|start| reachable(described, set, start)));
            let may_be_called = reach.as_ref().is_none_or(|(called, calls_pointers)| {
                called.contains(&symbol.region.origin) || *calls_pointers && !is_vector(symbol)
            });
            found.extend(may_be_called.then_some(panic.region.origin));
        }
    }
    found
}
