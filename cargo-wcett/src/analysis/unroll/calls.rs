//! Where unrolling is: the instruction, and the calls that lead to it. All live states share these.

use super::result::HelperCall;
use super::state::{Guard, Guards};
use crate::analysis::term::Term;
use crate::hardware::arch::Helper;
use crate::hardware::ir::Address;
use crate::program::image::Image;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It makes the arguments, which is not timed.
    Harness,
    Function,
}

/// A call that has not returned.
pub struct Activation {
    /// The instruction that made it.
    pub call: Address,
    pub back: Address,
    pub entry: Address,
    /// Nominally, at its first instruction.
    pub stack_pointer: Option<Address>,
    /// What the registers that it may push held then.
    pub saved: Vec<Term>,
    /// Set for what a division in 64 bits calls. Its operands are too hard for the solver, so
    /// questions about its loops are asked for any operands in their ranges.
    pub alone: Option<HelperCall>,
    /// Whether it, or a call around it, was made within a loop with a stated bound.
    pub is_in_wait: bool,
}

pub struct CallStack {
    pub phase: Phase,
    /// The instruction being run.
    pub address: Address,
    /// Whether that lies within a loop with a stated bound.
    pub is_in_wait: bool,
    /// Outermost first.
    activations: Vec<Activation>,
    helper_calls: Vec<HelperCall>,
    /// While the last of those is running: the guard at its start.
    helper_guard: Option<Guard>,
}

impl CallStack {
    pub fn new(address: Address) -> Self {
        Self {
            phase: Phase::Harness,
            address,
            is_in_wait: false,
            activations: Vec::new(),
            helper_calls: Vec::new(),
            helper_guard: None,
        }
    }

    pub fn activations(&self) -> &[Activation] {
        &self.activations
    }

    pub fn depth(&self) -> usize {
        self.activations.len()
    }

    pub fn innermost(&self) -> &Activation {
        self.activations
            .last()
            .expect("code runs only within a call")
    }

    pub fn push(&mut self, activation: Activation) {
        self.activations.push(activation);
    }

    pub fn pop(&mut self) {
        let activation = self
            .activations
            .pop()
            .expect("only a call that was made can end");
        self.is_in_wait = activation.is_in_wait;
    }

    /// The calls that lead to the present instruction, and then its address.
    pub fn addresses(&self) -> Vec<Address> {
        let calls = self
            .activations
            .iter()
            .skip(1)
            .map(|activation| activation.call);
        calls.chain([self.address]).collect()
    }

    pub fn returns_to(&self, address: Address) -> bool {
        self.activations
            .iter()
            .any(|activation| activation.back == address)
    }

    pub fn start_helper(&mut self, call: HelperCall, guard: Guard) {
        assert!(
            self.helper_guard.is_none(),
            "a helper's own callees belong to its call"
        );
        self.helper_calls.push(call);
        self.helper_guard = Some(guard);
    }

    pub fn end_helper(&mut self) {
        self.helper_guard = None;
    }

    /// The number of the call of a compiler's routine that the present instruction lies in.
    pub fn helper_number(&self) -> Option<usize> {
        self.helper_guard.map(|_| self.helper_calls.len() - 1)
    }

    /// Within such a call: the innermost that can be looked at alone, and what `guard` adds in it.
    pub fn within_helper(&self, guards: &Guards, guard: Guard) -> Option<(&HelperCall, Vec<Term>)> {
        let mut conditions = guards.since(guard, self.helper_guard?);
        let Some(inner) = &self.innermost().alone else {
            return Some((self.helper_calls.last()?, conditions));
        };
        conditions.retain(|&condition| condition >= inner.mark);
        Some((inner, conditions))
    }

    pub fn is_in_long_division(&self, image: &Image) -> bool {
        let helper = || {
            image
                .architecture
                .helper(&image.symbol_at(self.address)?.name)
        };
        self.helper_guard.is_some() && helper() == Some(Helper::LongDivision)
    }

    pub fn into_helper_calls(self) -> Vec<HelperCall> {
        self.helper_calls
    }
}
