//! The stack, and two more that stand in for its deeper parts.
//!
//! A recursive call runs on one of those, so that its results hold at any depth. Each is an object
//! with an unknown address of its own, so nothing follows from where it is kept. It no longer sees
//! what was on that stack before. So a call that is given a pointer into one takes the other.

use super::known::Known;
use super::machine::{LowBits, Machine};
use super::place::{Held, Place};
use super::value::{Drift, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Direction};
use crate::hardware::platform::Region;
use crate::program::entry::STACK;
use crate::program::subject::Subject;

/// Where they are kept: memory that no platform uses.
const ORIGIN: Address = 0xFFC0_0000;
const SIZE: u32 = 1 << 20;

/// The nominal addresses of a stack. `None` for any other object.
pub fn stack_of(subject: &Subject<'_>, object: usize) -> Option<Region> {
    match object.checked_sub(subject.layout.objects.len()) {
        Some(index) => Some(Region::new(ORIGIN + index as u32 * SIZE, SIZE)),
        None => (object == STACK).then_some(subject.stack),
    }
}

/// Where the stack pointer of a spare one starts. Arguments lie above.
pub fn spare_top(stack: Region) -> Address {
    stack.end() - effort::MOST_STACK_ARGUMENTS
}

impl Machine<'_> {
    /// The stack that `pointer` leads into, if it does.
    pub fn stack_at(&self, pointer: Value) -> Option<Region> {
        stack_of(self.subject, pointer.drift.object()?)
    }

    /// The same, unless that is the real one.
    pub fn spare_stack_at(&self, pointer: Value) -> Option<Region> {
        self.stack_at(pointer)
            .filter(|&own| own != self.subject.stack)
    }

    /// The object that `pointer` leads into, unless that is a stack.
    pub fn object_at(&self, pointer: Value) -> Option<usize> {
        let object = pointer.drift.object();
        object.filter(|&own| stack_of(self.subject, own).is_none())
    }

    pub fn stack_pointer(&mut self) -> Held {
        self.read(self.subject.abi().stack_pointer)
    }

    /// The stack that is in use.
    pub fn present_stack(&mut self) -> Region {
        let top = self.stack_pointer().value;
        self.stack_at(top).unwrap_or(self.subject.stack)
    }

    /// The spare stack for a call that is given `pointers`.
    pub fn spare_for(&self, pointers: &[Value]) -> usize {
        let first = self.subject.layout.objects.len();
        let is_taken = pointers.iter().any(|own| own.drift.object() == Some(first));
        first + usize::from(is_taken)
    }

    /// How much of the real stack the spare ones may stand for. They then lie at least that high.
    pub fn room_for_spares(&self) -> u32 {
        let (home, _) = self.state.symbols.objects[STACK];
        home.saturating_sub(self.subject.stack.origin) / 2
    }

    /// For an access to `bytes` through `pointer`.
    pub fn note_spare(&mut self, pointer: Value, bytes: Range, direction: Direction) {
        let Some(stack) = self.spare_stack_at(pointer) else {
            return;
        };
        let top = spare_top(stack);
        self.deepest_spare = self.deepest_spare.max(top.saturating_sub(bytes.least));
        if bytes.most >= top {
            let count = bytes.most - top + 1;
            self.state.effects.note_arguments(stack, count, direction);
        }
    }

    /// Goes on with the spare stack `object`, to which so many bytes of arguments are copied from
    /// `top` on. Gives the new stack pointer.
    pub fn move_stack(&mut self, object: usize, top: Address, arguments: u32) -> Value {
        let abi = self.subject.abi();
        let stack = stack_of(self.subject, object).expect("it is a spare one");
        let home = spare_top(stack);
        let old = self.stack_pointer();
        let low = self.low_range(old, Range::exactly(top));
        let count = low.fixed_low_bits().min(abi.stack_alignment.ilog2());
        let value = low.certain & !(u32::MAX << count);
        let low = LowBits { count, value }.packed();
        let copied = self.state.take(top, arguments);
        self.state.forget(stack.origin..stack.end());
        self.state.put_all(home, &copied);
        self.forget_pointers(object);
        let (_, real) = self.state.symbols.objects[STACK];
        let addresses = Range::between(self.room_for_spares(), real.most);
        self.state.symbols.objects[object] = (home, addresses);
        self.state.set(Place::low_bits(object), low.into());
        let new = Value {
            drift: Drift::of(object as u8),
            ..Value::number(home)
        };
        self.write(abi.stack_pointer, new.into());
        new
    }

    /// The stack `object` is going to stand for another part of the real one.
    fn forget_pointers(&mut self, object: usize) {
        for place in self.state.places_with_drift(object) {
            let lost = self.state.computed(0, |symbols| {
                let value = symbols.free(Known::ANY);
                symbols.get_mut(value.symbol).locates = true;
                value
            });
            self.state.set(place, lost);
        }
    }
}
