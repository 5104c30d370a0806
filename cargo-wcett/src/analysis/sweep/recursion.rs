//! Bounds a recursive call apart from its callers.
//!
//! Followed in place, a parser of nested lists has a state for each sequence of open brackets. Here
//! a walk of the call ends where it returns, and gives the greatest cost for each exit: each cursor
//! and result, say. The caller then goes on from each of those.

use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::effects::Effects;
use super::exits::{Back, Exit, Left};
use super::frames::{Frame, Key};
use super::machine::{Machine, Refusal, Split};
use super::place::{Held, Place};
use super::results::Proved;
use super::stacks::{spare_top, stack_of};
use super::step::Cursor;
use super::value::Value;
use super::walk::Walker;
use super::ways::Way;
use crate::analysis::effort::sweeping as effort;
use crate::analysis::sim::Fault;
use crate::hardware::ir::{Address, code_address};

impl Machine<'_> {
    /// What those of the registers in `mask` hold that lead into a stack.
    fn pointers_into_stacks(&mut self, mask: u64) -> Vec<Value> {
        let registers = self.subject.abi().arguments.iter();
        let used = registers.filter(|own| own.mask() & mask != 0);
        let mut values: Vec<Value> = used.map(|&own| self.state.peek(Place::of(own))).collect();
        values.retain(|&own| self.stack_at(own).is_some());
        values.into_iter().map(Value::fixed_part).collect()
    }

    /// Hides from a call all that tells of its callers, and starts to watch what it writes.
    fn start_apart(&mut self, frame: &Frame, stack: usize, top: Address) {
        let abi = self.subject.abi();
        let new_top = self.move_stack(stack, top, frame.arguments);
        self.state
            .set(Place::original(abi.stack_pointer), new_top.into());
        for &register in frame.preserved.iter().chain([&abi.link]) {
            let any = self.anything(4);
            self.write(register, any);
            self.state.set(Place::original(register), any);
        }
        for place in Place::ORDERED.into_iter().chain(Place::COMPARED) {
            self.state.set(place, Held::default());
        }
        let own = stack_of(self.subject, stack).expect("it is a spare one");
        self.state.effects = Effects::outside(own.origin..new_top.constant);
    }

    /// What a place holds as such a call returns. Its own stack is gone by then.
    fn left_by_call(&mut self, held: Held, stack: Value) -> Left {
        let own = stack.drift.object();
        let dangles = held
            .value
            .drift
            .parts()
            .any(|(object, _)| Some(object) == own);
        match dangles {
            true => Left::LOST,
            false => self.left_in(held),
        }
    }
}

/// Whether a call may write the arguments that it reads from a copy.
fn overwrites_arguments(frame: &Frame, top: Address) -> bool {
    frame.others.iter().any(|&place| match place {
        Place::Memory(at, size) => at < top + frame.arguments && top < at + u32::from(size),
        Place::Slot(_) => false,
    })
}

impl Walker<'_> {
    /// Does a call whose first instruction `cursor` is at, and forks for its exits. False if it
    /// must be followed in place.
    pub fn call_apart(&mut self, cursor: &Cursor) -> Result<bool, Refusal> {
        let call = self.stepper.contexts.innermost(cursor.context);
        let machine = &mut self.stepper.machine;
        let link = machine.read(machine.subject.abi().link);
        let stack_pointer = machine.stack_pointer().value;
        let (Some(link), Some(top), Some(stack)) = (
            machine.rely_on(link).single(),
            machine.stack_top(),
            machine.stack_at(stack_pointer),
        ) else {
            return Ok(false);
        };
        if self.frames.nesting() >= effort::DEEPEST_APART.min(self.budget.depth as usize) {
            return Err(Refusal::Endless);
        }
        let arguments = self.frames.arguments_of(machine.subject, call.entry);
        let pointers = machine.pointers_into_stacks(arguments);
        let key = Key {
            entry: call.entry,
            stack: machine.spare_for(&pointers),
            pointers: FxBuildHasher.hash_one(&pointers),
            results: self.frames.results_at(machine.subject, code_address(link)),
        };
        let Some(proved) = self.exits_of(key, top, cursor)? else {
            return Ok(false);
        };
        let machine = &mut self.stepper.machine;
        machine.clobber(0)?;
        machine.state.forget(stack.origin..top);
        if stack != machine.subject.stack {
            self.offer_depth(
                proved
                    .depth
                    .saturating_add(spare_top(stack).saturating_sub(top)),
            );
        } else {
            let used = proved.depth.saturating_add(machine.deepest_spare);
            if top.saturating_sub(used) < stack.origin + machine.room_for_spares() {
                return Err(Refusal::Fault(Fault::StackOverflow));
            }
        }
        let exits = proved.exits.0.iter();
        let ways = exits.map(|&(id, cost)| Way::Exit { id, cost, link });
        let after = Cursor {
            context: call.caller,
            ..*cursor
        };
        self.fork_into(Split::Exits, ways.collect(), after);
        Ok(true)
    }

    /// What a call writes shows only as it is walked. So that is done again until it shows no more.
    fn exits_of(
        &mut self,
        key: Key,
        top: Address,
        cursor: &Cursor,
    ) -> Result<Option<Rc<Proved>>, Refusal> {
        let subject = self.stepper.machine.subject;
        while !self.frames.in_place.contains(&key.entry) {
            let contexts = &mut self.stepper.contexts;
            let frame = self.frames.get(key, cursor.context, contexts, subject);
            if overwrites_arguments(&frame, top) {
                break;
            }
            let machine = &mut self.stepper.machine;
            let before = machine.state.mark();
            let outer = std::mem::take(&mut machine.state.effects);
            machine.start_apart(&frame, key.stack, top);
            self.frames.enter(&frame);
            let proved = self.walk_within(Cursor::new(cursor.node, frame.context));
            let seen = std::mem::replace(&mut self.stepper.machine.state.effects, outer);
            let is_covered = self.frames.leave(key, seen, subject.abi());
            let proved = proved?;
            if is_covered {
                self.rely_on(&proved);
            }
            self.stepper.machine.state.go_back(before);
            if proved.exits.0.len() > effort::MOST_EXITS {
                self.frames.in_place.insert(key.entry);
            }
            if is_covered {
                return Ok(Some(proved));
            }
        }
        Ok(None)
    }

    /// Ends a path that has come back from such a call.
    pub fn leave(&mut self, cursor: &Cursor, back: Back) {
        let frame = self.frames.of(cursor.context);
        let machine = &mut self.stepper.machine;
        let stack_pointer = machine.subject.abi().stack_pointer;
        let stack = machine.state.peek(Place::original(stack_pointer));
        let mut words = Vec::new();
        for &register in frame.preserved.iter().chain([&stack_pointer]) {
            let now = machine.read(register);
            let before = machine.state.get(Place::original(register));
            if now.value == before.value {
                machine.needed |= now.sources | before.sources;
            } else {
                words.push((Place::of(register), machine.left_by_call(now, stack)));
            }
        }
        for &place in &frame.others {
            let now = machine.state.get(place);
            words.push((place, machine.left_by_call(now, stack)));
        }
        machine.state.steps += (frame.preserved.len() + frame.others.len()) as u64;
        let id = self.stepper.exits.number(Exit { back, words });
        self.offer_exits(cursor.cost, &[(id, 0)]);
        self.offer(cursor.cost, &[]);
    }
}
