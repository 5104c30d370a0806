//! Stands in for code that is not followed: the compiler's routines, and whatever is not in the
//! image.

use super::state::Held;
use super::step::Stepper;
use super::value::Value;
use crate::analysis::term::Range;
use crate::hardware::arch::Helper;
use crate::hardware::ir::{Domain, Operator, Register};

/// A longer copy is taken as one of bytes whose order is not known.
const LONGEST_EXACT_COPY: u32 = 8 << 10;
/// Code that is not followed is taken to have at most so many arguments on the stack.
const STACK_ARGUMENTS: u32 = 8;

/// Whether `Stepper::stand_in` knows all that a routine does.
pub fn is_known(helper: Helper) -> bool {
    !matches!(helper, Helper::LongDivision | Helper::Other)
}

impl Stepper<'_, '_> {
    /// Leaves any number in each register that a call may change.
    pub fn clobber(&mut self) {
        let abi = self.world.platform.core.architecture.abi();
        let flags = abi.flags.iter().map(|&(flag, _)| flag);
        let scratch = abi
            .general
            .iter()
            .copied()
            .filter(|own| !abi.preserved.contains(own));
        for register in scratch.chain(flags) {
            self.state.set(register, Value::NONE);
        }
        self.state.forget_flags();
    }

    pub fn set_results(&mut self, value: Value) {
        self.clobber();
        for &register in self.world.platform.core.architecture.abi().results {
            let result = self.world.fresh(value, 0);
            self.state.set(register, result);
        }
    }

    /// The values in the registers and stack words that may carry arguments.
    pub fn arguments(&mut self) -> Vec<Value> {
        let abi = self.world.platform.core.architecture.abi();
        let registers = abi.arguments.iter();
        let mut found: Vec<Value> = registers.map(|&own| self.state.get(own).value).collect();
        let stack_pointer = self
            .world
            .values
            .range(self.state.get(abi.stack_pointer).value)
            .least;
        for word in (0..STACK_ARGUMENTS).map(|index| stack_pointer + 4 * index) {
            self.world.footprint.touched.push(word);
            found.push(self.state.memory.get(word).unwrap_or_default().value);
        }
        found
    }

    /// For code that may write wherever its arguments point, and return any of them.
    pub fn run_unknown(&mut self, arguments: &[Value]) {
        let mut result = Value::ANY;
        for &argument in arguments {
            self.world.expose(argument);
            let blurred = self.world.values.blurred(argument, 4);
            result = self.world.values.join(result, blurred);
        }
        self.set_results(result);
    }

    pub fn stand_in(&mut self, helper: Helper) {
        let abi = self.world.platform.core.architecture.abi();
        let arguments = [0, 1, 2].map(|index| self.state.get(abi.arguments[index]));
        let [first, second, third] = arguments;
        match helper {
            Helper::Copy => self.copy(first, second, third),
            Helper::Clear => {
                let zero = self.constant(0);
                self.fill(first, zero, second);
            }
            Helper::Fill { length } => self.fill(first, arguments[3 - length], arguments[length]),
            Helper::Divide {
                is_signed: false,
                remainder,
            } => return self.divide(first, second, remainder),
            _ => return self.set_results(Value::ANY),
        }
        self.clobber();
        self.state.set(abi.results[0], first);
    }

    fn divide(&mut self, a: Held, b: Held, remainder_at: Option<Register>) {
        let quotient = self.binary(Operator::DivideUnsigned, a, b);
        let remainder = self.binary(Operator::RemainderUnsigned, a, b);
        self.set_results(Value::ANY);
        let abi = self.world.platform.core.architecture.abi();
        self.state.set(abi.results[0], quotient);
        if let Some(register) = remainder_at {
            self.state.set(register, remainder);
        }
    }

    /// The offset and size of each transfer of a copy whose length is known.
    fn transfers(&self, pointers: &[Held], length: Held) -> Option<Vec<(u32, u32)>> {
        let values = &self.world.values;
        let length = values
            .single(length.value)
            .filter(|&length| length <= LONGEST_EXACT_COPY)?;
        let low_bits = |pointer: &Held| {
            let parts = values.parts(pointer.value);
            let objects = parts.iter().filter(|part| part.object().is_some());
            objects.fold(0, |bits, part| bits | part.range.possible)
        };
        let misalignment = pointers
            .iter()
            .map(low_bits)
            .fold(4, |all, bits| all | bits);
        let size = 1 << misalignment.trailing_zeros();
        let whole = length - length % size;
        let wide = (0..whole)
            .step_by(size as usize)
            .map(|offset| (offset, size));
        Some(
            wide.chain((whole..length).map(|offset| (offset, 1)))
                .collect(),
        )
    }

    /// Every address from `start` on, within `length` bytes. `None` if that is 0.
    fn anywhere(&mut self, start: Held, length: Held) -> Option<Held> {
        let last = self.world.values.range(length.value).most.checked_sub(1)?;
        // No object is so large, and the sum must not wrap.
        let offsets = Range::between(0, last.min(1 << 24));
        let offsets = self.world.values.number(offsets);
        let offsets = self.world.fresh(offsets, 0);
        Some(self.binary(Operator::Add, start, offsets))
    }

    fn copy(&mut self, to: Held, from: Held, length: Held) {
        let Some(transfers) = self.transfers(&[to, from], length) else {
            let Some((to, from)) = self.anywhere(to, length).zip(self.anywhere(from, length))
            else {
                return;
            };
            if let Some(byte) = self.world.load(self.state, from, 1) {
                self.store_perhaps(to, byte);
            }
            return;
        };
        let load = |&(offset, size): &(u32, u32)| {
            let address = self.plus(from, offset);
            self.world
                .load(self.state, address, size)
                .unwrap_or_default()
        };
        let loaded: Vec<Held> = transfers.iter().map(load).collect();
        for ((offset, size), held) in transfers.into_iter().zip(loaded) {
            let address = self.plus(to, offset);
            self.world.store(self.state, address, size, held);
        }
    }

    /// Stores a byte, or nothing, since the length may be 0.
    fn store_perhaps(&mut self, address: Held, byte: Held) {
        let before = self.state.clone();
        self.world.store(self.state, address, 1, byte);
        self.world.join(self.state, before);
    }

    fn fill(&mut self, to: Held, byte: Held, length: Held) {
        let number = self.world.values.single(byte.value);
        let Some((number, transfers)) = number.zip(self.transfers(&[to], length)) else {
            if let Some(to) = self.anywhere(to, length) {
                self.store_perhaps(to, byte);
            }
            return;
        };
        let word = self
            .world
            .values
            .number(Range::exactly(u32::from_le_bytes([number as u8; 4])));
        for (offset, size) in transfers {
            let address = self.plus(to, offset);
            self.world.store(self.state, address, size, word.into());
        }
    }
}
