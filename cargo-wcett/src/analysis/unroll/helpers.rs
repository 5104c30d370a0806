//! Short cuts for routines of the compiler's, whose meaning is known.

use super::memory::Byte;
use super::state::State;
use super::symbols::Symbols;
use crate::analysis::term::Term;
use crate::hardware::arch::Helper;
use crate::hardware::ir::{Address, Operator};
use crate::hardware::platform::MemoryKind;

/// Where `pointer` nominally leads, if that is `length` bytes of its own object, outside the image.
fn plain_place(symbols: &mut Symbols<'_>, pointer: Term, length: u32) -> Option<Address> {
    let subject = symbols.subject;
    let (nominal, drift) = symbols.terms.take_apart(pointer);
    let start = symbols.terms.value(nominal)?;
    let (region, memory) = subject.region(start)?;
    let is_own = symbols
        .terms
        .belongs_to(drift, symbols.variables.base_at(subject, start))
        == Term::TRUE;
    let is_plain = memory == MemoryKind::Ram && subject.image.segment(start).is_none();
    (is_own && is_plain && length <= region.end() - start).then_some(start)
}

/// Does the harness's own copying without running the routine at `entry`, whose path would turn on
/// each referent's address. `None` if the routine must be run after all.
pub fn copy_for_harness(
    symbols: &mut Symbols<'_>,
    state: &mut State,
    entry: Address,
) -> Option<()> {
    let mut helpers = symbols.subject.image.helpers_at(entry);
    let helper = helpers.find(|helper| matches!(helper, Helper::Copy | Helper::Clear))?;
    let [first, second, third] =
        [0, 1, 2].map(|index| state.get(symbols.subject.abi().arguments[index]));
    let length = symbols.terms.value(if helper == Helper::Clear {
        second
    } else {
        third
    })?;
    let to = plain_place(symbols, first, length)?;
    let bytes = if helper == Helper::Clear {
        vec![Byte::ZERO; length as usize]
    } else {
        let from = plain_place(symbols, second, length)?;
        state.memory.bytes(symbols, from, length)
    };
    symbols.write_bytes(&mut state.memory, to, &bytes);
    Some(())
}

/// If the routine at `entry` divides, replaces its results with the solver's own division. Its cost
/// stays that of its paths.
///
/// The range of a quotient or a remainder is then plain to see, and later branches do not depend on
/// the routine's loop.
pub fn summarise_division(
    symbols: &mut Symbols<'_>,
    state: &mut State,
    entry: Address,
    [a, b]: [Term; 2],
) {
    let subject = symbols.subject;
    let division = subject
        .image
        .helpers_at(entry)
        .find(|helper| matches!(helper, Helper::Divide { .. }));
    let Some(Helper::Divide {
        is_signed,
        remainder: remainder_at,
    }) = division
    else {
        return;
    };
    if subject.stated.contains_key(&entry) {
        return;
    }
    let terms = &mut symbols.terms;
    let may_be_negative = |operand: Term| state.facts.range(terms, operand).signed_least < 0;
    let (quotient, remainder) = if is_signed && (may_be_negative(a) || may_be_negative(b)) {
        let quotient = terms.binary(Operator::DivideSigned, a, b);
        let product = terms.binary(Operator::Multiply, quotient, b);
        (quotient, terms.binary(Operator::Subtract, a, product))
    } else {
        let quotient = terms.binary(Operator::DivideUnsigned, a, b);
        (quotient, terms.binary(Operator::RemainderUnsigned, a, b))
    };
    // With a divisor of 0, the routine's own results stand.
    let mut is_by_zero = terms.binary(Operator::Equal, b, Term::ZERO);
    if state.facts.decide(terms, is_by_zero) == Some(false) {
        is_by_zero = Term::FALSE;
    }
    let results = [
        (Some(subject.abi().results[0]), quotient),
        (remainder_at, remainder),
    ];
    for (register, value) in results {
        let Some(register) = register else { continue };
        state.set(
            register,
            terms.select(is_by_zero, state.get(register), value),
        );
    }
}
