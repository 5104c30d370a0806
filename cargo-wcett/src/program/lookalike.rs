//! Finds panic handlers that LLVM has merged with ordinary functions.
//!
//! A handler that is just `loop {}` is the same code as a function that waits for ever, and the two
//! may end up at one address. A call of it is then no panic. The twin, whose functions are never
//! merged, shows where that has happened.

use std::collections::BTreeSet;

use super::flow::Reach;
use super::image::{Image, Marked, Symbol, only_panics};
use crate::hardware::ir::{Address, Class, Flow, Instruction};

/// What a function's instructions do, whatever addresses they name. Constants may follow its first
/// way out.
fn outline(image: &Image, symbol: &Symbol) -> Vec<(Class, u64, u64)> {
    let first = image.decode(symbol.region.origin, 0);
    let next = |last: &Instruction| {
        let goes_on =
            matches!(last.flow, Flow::Next | Flow::Call(_)) && symbol.region.contains(last.next());
        image.decode(last.next(), last.mode).filter(|_| goes_on)
    };
    std::iter::successors(first, next)
        .map(|own| (own.class, own.read(), own.written()))
        .collect()
}

/// The panic entries that are also the code of an ordinary function which `marked` may call.
pub fn false_panics(image: &Image, marked: &Marked) -> BTreeSet<Address> {
    let is_ordinary =
        |symbol: &&Symbol| symbol.is_code && symbol.region.length > 0 && !only_panics(&symbol.name);
    // Only the processor calls these, and they are often endless loops.
    let is_vector = |symbol: &Symbol| image.architecture.is_only_a_vector(&symbol.name);
    let described = image.described();
    let mut reach = None;
    let mut found = BTreeSet::new();
    for panic in image
        .panic_entries
        .keys()
        .filter_map(|&address| image.symbol_at(address))
    {
        let is_merged_with_it = |symbol: &&Symbol| {
            let own = image
                .twin
                .as_ref()
                .map_or(Some(symbol.region.origin), |twin| {
                    twin.original(symbol.region.origin)
                });
            let is_alike = || outline(image, panic) == outline(described, symbol);
            own.map_or_else(is_alike, |own| own == panic.region.origin)
        };
        let candidates = described
            .symbols
            .iter()
            .filter(|symbol| symbol.region.length == panic.region.length);
        for symbol in candidates.filter(is_ordinary).filter(is_merged_with_it) {
            let start = marked.described_function;
            let reach = reach.get_or_insert_with(|| start.map(|start| Reach::of(described, start)));
            let may_be_called = reach.as_ref().is_none_or(|reach| {
                reach.functions.contains(&symbol.region.origin)
                    || reach.calls_pointers && !is_vector(symbol)
            });
            found.extend(may_be_called.then_some(panic.region.origin));
        }
    }
    found
}
