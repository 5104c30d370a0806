//! Stores to devices, and to other memory that holds no object of the image.

use super::memory::LEAST_RAM;
use super::state::{Phase, State};
use super::value::{Part, Value};
use super::world::World;
use crate::analysis::term::Range;
use crate::hardware::ir::Address;
use crate::program::states::Doubt;

impl World<'_> {
    /// If `value` is the address of one of the core's own registers: those from it on.
    pub fn core_register(&self, value: Value) -> Option<Range> {
        let registers = &self.platform.core.architecture.system()?.registers;
        let address = self
            .values
            .single(value)
            .filter(|own| registers.contains(own))?;
        Some(Range::between(address, registers.end - 1))
    }

    /// An index that is not known leads from one of the core's registers to another.
    pub fn within_core(&mut self, terms: [Value; 2], sum: Value) -> Value {
        let registers = terms.into_iter().find_map(|own| self.core_register(own));
        match registers.filter(|_| Part::number(self.values.range(sum)).is_wild()) {
            Some(registers) => self.values.number(registers),
            None => sum,
        }
    }

    pub fn store_outside(&mut self, state: &mut State, range: Range, size: u32, value: Value) {
        let is_unknown = Part::number(range).is_wild();
        let Some(system) = self.platform.core.architecture.system() else {
            return;
        };
        let meets =
            |own: &std::ops::Range<Address>| range.least < own.end && own.start <= range.most;
        if !is_unknown && system.aliases.iter().any(meets) {
            self.give_up(Doubt::AliasedMemory);
        }
        let sets_return = system
            .traps()
            .is_some_and(|own| range.single() == Some(own.return_address));
        // One that is only put back, or moved past an instruction, is any number.
        if sets_return && !self.values.parts(value).iter().all(|part| part.is_wild()) {
            self.give_up(Doubt::ResumesElsewhere);
        }
        if system.enables.iter().any(meets) {
            state.phase = state.phase.max(Phase::Masked);
        }
        if let Some(thread) = self.thread.entry.filter(|_| !is_unknown) {
            self.priorities
                .note(system, &mut self.values, range, size, value);
            self.has_disabled |= meets(&system.disabling());
            let bytes = range.least..=range.most.saturating_add(size - 1);
            let enabled = system.enabled_by(bytes, self.values.range(value).possible);
            self.enabled_by.entry(thread).or_default().extend(enabled);
        }
        if let Some(address) = range
            .single()
            .filter(|&address| system.registers.contains(&address))
        {
            let known = self.system_stores.entry(address).or_default();
            if !known.contains(&value) {
                known.push(value);
            }
        }
    }

    /// Whether a store is of a pointer, or through one, to RAM that holds no object of the image.
    /// What is then done with it cannot be followed.
    pub fn loses_pointer(&self, state: &State, [address, value]: [Value; 2], range: Range) -> bool {
        let objects = self.values.objects;
        let has_pointer = |value: Value| {
            self.values
                .parts(value)
                .iter()
                .any(|part| part.object().is_some())
        };
        let is_ram = Part::number(range).may_be_address()
            && range.least >= LEAST_RAM
            && !self.platform.is_device(range.least);
        // The code at reset may paint the stack, from the end of the statics on.
        let is_reset =
            state.phase == Phase::Alone && self.stack_pointer(state) == objects.main_stack.end();
        let is_free = objects.main_stack.contains(range.least);
        is_ram && !is_reset && (has_pointer(value) || is_free && has_pointer(address))
    }

    /// Only a whole address lets a device find anything, and not the bytes of one.
    pub fn expose_stored(&mut self, value: Value, size: u32) {
        let parts = self.values.parts(value);
        let is_whole = |part: &&Part| {
            size == 4
                || part
                    .object()
                    .is_some_and(|own| own.contains(part.range.least))
        };
        let whole = self
            .values
            .table(parts.iter().filter(is_whole).copied().collect());
        self.expose(whole);
    }
}
