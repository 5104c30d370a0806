//! Turns the harness's call into that of any caller, with a variable for each choice.

use super::memory::Byte;
use super::state::State;
use super::symbols::Symbols;
use super::variables::Origin;
use crate::analysis::term::{Range, Term};
use crate::hardware::ir::{Address, Operator, Register};
use crate::program::entry::{Choice, STACK, Stage, hand_over};

/// False if the call is not as the layout says.
pub fn become_any(symbols: &mut Symbols<'_>, state: &mut State) -> bool {
    let subject = symbols.subject;
    hand_over(
        &mut Symbolic { symbols, state },
        &subject.layout,
        subject.marked,
    )
    .is_some()
}

struct Symbolic<'r, 's> {
    symbols: &'r mut Symbols<'s>,
    state: &'r mut State,
}

impl Stage for Symbolic<'_, '_> {
    type Word = Term;
    type Byte = Byte;

    fn constant(&mut self, value: u32) -> Term {
        self.symbols.terms.constant(value)
    }

    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        self.symbols.terms.apply(operator, a, b, c)
    }

    fn number(&self, word: Term) -> Option<u32> {
        self.symbols.terms.value(word)
    }

    fn register(&mut self, register: Register) -> &mut Term {
        &mut self.state.registers[register.index()]
    }

    fn load(&mut self, address: Address, size: u32) -> Term {
        self.state.memory.load(self.symbols, address, size)
    }

    fn store(&mut self, address: Address, size: u32, value: Term) {
        self.symbols
            .write(&mut self.state.memory, address, size, value);
    }

    fn take(&mut self, address: Address, size: u32) -> Vec<Byte> {
        self.state.memory.bytes(self.symbols, address, size)
    }

    fn put(&mut self, address: Address, bytes: &[Byte]) {
        self.state.memory.put(address, bytes);
    }

    fn choose(&mut self, choice: Choice, _: Term) -> Term {
        self.symbols.choice(choice)
    }

    fn vary(&mut self, most: u32, _: Term) -> Term {
        self.symbols
            .variable(Origin::Unknowable, Range::between(0, most))
    }

    fn place(&mut self, object: usize, default: Address) -> (Address, Term) {
        let home = if object == STACK {
            default
        } else {
            self.symbols.subject.layout.objects[object].home
        };
        (home, self.symbols.place(object, home))
    }

    fn renew_stack(&mut self, stack_pointer: Address) {
        self.state.memory.forget(self.symbols.subject.stack);
        self.symbols.variables.entry_stack_pointer = Some(stack_pointer);
    }
}
