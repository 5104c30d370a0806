//! Routines with stated costs, which may return anything.
//!
//! Where it is not known how a result is passed, it is written only for inputs that are `unreplayable`.

use super::Obstacle;
use super::access::Stepper;
use super::engine::Engine;
use super::loops::Schedule;
use super::memory::Memory;
use super::state::State;
use crate::flow::Point;
use crate::image::StaticRule;
use crate::isa::{Access, Address, Domain, InstructionSet, Operator, Register};
use crate::sim::{Returns, Subject};
use crate::term::{Range, Term};

impl Engine<'_, '_> {
    pub fn run_stated(&mut self, schedule: &mut Schedule<'_>, point: &Point, mut state: Box<State>) {
        let stated = &self.subject.stated[&point.address];
        if stated.is_merged {
            self.address = point.address;
            return self.give_up(&state, Obstacle::MergedRoutine);
        }
        self.reliance.stated_routines.insert(point.address);
        state.edge.visit(point.address, 2);
        state.edge.charge(stated.cost);
        let slot = state.registers[0];
        for register in Subject::result_registers(self.subject.platform) {
            state.registers[register.index()] = self.read_device(&mut state, 4);
        }
        match &stated.returns {
            Returns::Nothing => {}
            Returns::Narrow { bits, is_signed } => {
                let raised = self.terms.with_constant(Operator::ShiftLeft, state.registers[0], 32 - bits);
                let lower = if *is_signed { Operator::ShiftRightSigned } else { Operator::ShiftRight };
                state.registers[0] = self.terms.with_constant(lower, raised, 32 - bits);
            }
            Returns::PerhapsInMemory(size) => {
                self.perhaps_write_result(&mut state, slot, *size);
                self.perhaps_return_doubles(&mut state);
            }
            Returns::InMemory(size, ty) => {
                let rules = ty.as_ref().map_or_else(Vec::new, |ty| StaticRule::of(ty, 0));
                if !self.write_result(&mut state, slot, *size, &rules) {
                    return;
                }
            }
        }
        self.temporaries[Register::TARGET.index()] =
            self.terms.with_constant(Operator::And, state.registers[Register::LR.index()], !1);
        self.jump(schedule, point, state);
    }

    /// Writes any value that `rules` allow at `slot`. False if no input is left.
    fn write_result(&mut self, state: &mut State, slot: Term, size: u32, rules: &[StaticRule]) -> bool {
        let mut result = Memory::default();
        for offset in (0..size).step_by(4) {
            result.store(offset, 4, self.read_device(state, 4));
        }
        let is_valid = self.initial().all_hold(rules, &result);
        let edge = state.edge.clone();
        let is_written = (0..size).all(|offset| {
            let byte = result.load(&mut self.initial(), offset, 1);
            let address = self.terms.with_constant(Operator::Add, slot, offset);
            Stepper { engine: self, state }.store(Access { size: 1, alignment_mask: 0 }, address, byte).is_ok()
        });
        // The stated cost covers the stores.
        state.edge = super::Edge { condition: state.edge.condition, ..edge };
        is_written && self.restrict(state, is_valid)
    }

    /// C returns up to four doubles in registers, and a replay sets only the first two.
    fn perhaps_return_doubles(&mut self, state: &mut State) {
        if self.subject.platform.core.set != InstructionSet::Armv7emFloat {
            return;
        }
        for register in (4..8).map(Register::float) {
            state.registers[register.index()] = self.vary_unreplayably(state.registers[register.index()], Range::ANY);
        }
    }

    /// Without a signature, all that r0 may point to may be a result.
    fn perhaps_write_result(&mut self, state: &mut State, slot: Term, size: Option<u32>) {
        let nominal = self.terms.nominal(slot);
        let starts = match self.terms.choices(nominal, 16) {
            Some(starts) => starts,
            None => vec![state.facts.range(&self.terms, nominal).least],
        };
        for start in starts {
            let Some(end) = self.end_of_object(state, start) else { continue };
            let is_exact = state.facts.range(&self.terms, nominal).single().is_some();
            let end = size.filter(|_| is_exact).map_or(end, |size| end.min(start + size));
            self.change_unreplayably(state, start..end);
            self.reliance.routines_without_signature.insert(self.frames.last().map_or(0, |frame| frame.entry));
        }
    }

    /// The end of the writable object or of the locals that `start` lies in.
    fn end_of_object(&mut self, state: &State, start: Address) -> Option<Address> {
        let subject = self.subject;
        if let Some((index, _)) = subject.layout.at_home(start) {
            let object = Some(&subject.layout.objects[index]).filter(|object| !object.is_constant)?;
            return Some(object.home + object.size);
        }
        if !subject.stack.contains(start) {
            return subject
                .image
                .symbol_at(start)
                .filter(|_| subject.is_free_static(start))
                .map(|own| own.region.end());
        }
        let frame = self.frames.iter().rev().find(|frame| frame.stack_pointer.is_some_and(|top| top > start))?;
        let is_saved =
            |&address: &Address| state.memory.stored_word(address).is_some_and(|word| frame.saved.contains(&word));
        let top = frame.stack_pointer?;
        Some(
            (1..)
                .map(|count| top - 4 * count)
                .take_while(|&address| address > start)
                .take_while(is_saved)
                .last()
                .unwrap_or(top),
        )
    }
}
