//! The state at entry with a variable for each of the caller's choices, and what is known of those variables.

use std::collections::BTreeSet;

use super::engine::Engine;
use super::memory::Byte;
use super::state::State;
use super::variables::Origin;
use crate::entry::{Choice, Holder, Link, MOST_PINNED_BITS, Neighbour, Object, STACK, Stage, hand_over};
use crate::isa::{Address, Operator, Register};
use crate::platform::Region;
use crate::term::{Range, Term};

/// Where the constant referents are this small, a counterexample may have two of them at one address.
const MOST_SHARED_BYTES: u32 = 1024;

/// Bytes that another object has too, if `condition` holds.
#[derive(Clone, Copy)]
pub struct Mirror {
    pub from: Region,
    pub to: Address,
    pub condition: Term,
}

struct Symbolic<'e, 'a, 's> {
    engine: &'e mut Engine<'a, 's>,
    state: &'e mut State,
}

impl Stage for Symbolic<'_, '_, '_> {
    type Word = Term;
    type Byte = Byte;

    fn constant(&mut self, value: u32) -> Term {
        self.engine.terms.constant(value)
    }

    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        self.engine.terms.apply(operator, a, b, c)
    }

    fn number(&self, word: Term) -> Option<u32> {
        self.engine.terms.value(word)
    }

    fn register(&mut self, register: Register) -> &mut Term {
        &mut self.state.registers[register.index()]
    }

    fn load(&mut self, address: Address, size: u32) -> Term {
        self.state.memory.load(&mut self.engine.initial(), address, size)
    }

    fn store(&mut self, address: Address, size: u32, value: Term) {
        self.engine.write(self.state, address, size, value);
    }

    fn take(&mut self, address: Address, size: u32) -> Vec<Byte> {
        (address..address + size).map(|address| self.state.memory.byte(&mut self.engine.initial(), address)).collect()
    }

    fn put(&mut self, address: Address, bytes: &[Byte]) {
        self.state.memory.put(address, bytes);
    }

    fn choose(&mut self, choice: Choice, _: Term) -> Term {
        self.engine.initial().choice(choice)
    }

    fn vary(&mut self, register: Register, _: Term) -> Term {
        let most = if [Register::GE, Register::FLOAT_FLAGS].contains(&register) { 0b1111 } else { 1 };
        self.engine.variables.add(&mut self.engine.terms, Origin::Unknowable, Range::between(0, most))
    }

    fn place(&mut self, object: usize, default: Address) -> (Address, Term) {
        let home = if object == STACK { default } else { self.engine.subject.layout.objects[object].home };
        (home, self.engine.initial().address(object, home))
    }

    fn renew_stack(&mut self, stack_pointer: Address) {
        self.state.memory.forget(self.engine.subject.stack);
        self.engine.variables.entry_stack_pointer = Some(stack_pointer);
    }
}

impl Engine<'_, '_> {
    /// Must come before the harness runs, which reads the addresses of referents and stores through them.
    pub fn place_referents(&mut self) {
        let layout = &self.subject.layout;
        for (index, object) in layout.objects.iter().enumerate() {
            if matches!(object.holder, Holder::Listed { .. }) {
                self.initial().address(index, object.home);
            }
        }
        for link in &layout.links {
            let condition = self.is_linked(link);
            let own = layout.objects[link.object].home + link.shared.start;
            let neighbour = match link.neighbour {
                Neighbour::Object(index) => layout.objects[index].home,
                Neighbour::Static(address) => address,
            };
            let other = neighbour.wrapping_add_signed(link.distance) + link.shared.start;
            let length = link.shared.end - link.shared.start;
            self.mirrors.extend([(own, other), (other, own)].map(|(from, to)| Mirror {
                from: Region::new(from, length),
                to,
                condition,
            }));
        }
    }

    /// Turns the harness's call into that of any caller. False if the call is not as the layout says.
    pub fn become_any_caller(&mut self, state: &mut State) -> bool {
        let subject = self.subject;
        let mut stage = Symbolic { engine: self, state };
        hand_over(&mut stage, &subject.layout, subject.marked, subject.platform.core.set).is_some()
    }

    fn address_of(&self, object: usize) -> Term {
        self.variables.choice(Choice::Address(object)).expect("an object is placed before anything is said of it")
    }

    fn is_linked(&mut self, link: &Link) -> Term {
        let start = match link.neighbour {
            Neighbour::Object(index) => self.address_of(index),
            Neighbour::Static(address) => self.terms.constant(address),
        };
        let place = self.terms.with_constant(Operator::Add, start, link.distance as u32);
        self.terms.binary(Operator::Equal, self.address_of(link.object), place)
    }

    /// Whether two stretches, each a start and a length, have no byte in common.
    fn are_apart(&mut self, one: [Term; 2], other: [Term; 2]) -> Term {
        [(one, other), (other, one)].into_iter().fold(Term::FALSE, |any, ([start, length], [later, _])| {
            let end = self.terms.binary(Operator::Add, start, length);
            let overlaps = self.terms.binary(Operator::LessUnsigned, later, end);
            let is_before = self.terms.not(overlaps);
            let is_empty = self.terms.binary(Operator::Equal, length, Term::ZERO);
            let either = self.terms.or(is_before, is_empty);
            self.terms.or(any, either)
        })
    }

    /// The bytes that an object really has: for a slice its length, and for the stack all that the function uses.
    fn extent(&mut self, index: usize) -> [Term; 2] {
        let (object, address) = (&self.subject.layout.objects[index], self.address_of(index));
        if index == STACK {
            let used = self.variables.entry_stack_pointer.map_or(0, |top| top.saturating_sub(self.lowest_stack));
            let start = self.terms.with_constant(Operator::Subtract, address, used);
            return [start, self.terms.constant(used + object.size)];
        }
        let Some((offset, element_size)) = object.length else { return [address, self.terms.constant(object.size)] };
        let length = self.variables.argument_word(&mut self.terms, offset, 4);
        [address, self.terms.with_constant(Operator::Multiply, length, element_size)]
    }

    /// The objects whose addresses are among `observed`.
    fn observed_objects(observed: &BTreeSet<Choice>) -> Vec<usize> {
        observed
            .iter()
            .filter_map(|choice| if let Choice::Address(index) = *choice { Some(index) } else { None })
            .collect()
    }

    /// What every caller sees to: no object overlaps another, unless both are shared.
    pub fn state_disjointness(&mut self, observed: &BTreeSet<Choice>) {
        let (objects, indices) = (&self.subject.layout.objects, Self::observed_objects(observed));
        for (position, &one) in indices.iter().enumerate() {
            for &other in
                indices[..position].iter().filter(|&&other| !objects[one].is_shared || !objects[other].is_shared)
            {
                let extents = [one, other].map(|index| self.extent(index));
                let axiom = self.are_apart(extents[0], extents[1]);
                self.variables.axioms.push(axiom);
            }
        }
    }

    /// The conditions under which the simulator can run an input, and other emulators replay it.
    pub fn replayable(&mut self, observed: &BTreeSet<Choice>) -> Vec<Term> {
        let unreplayable = self.variables.is_unreplayable;
        let mut conditions: Vec<Term> = unreplayable.map(|flag| self.terms.not(flag)).into_iter().collect();
        if !observed.is_empty() && !self.subject.layout.has_room() {
            return vec![Term::FALSE];
        }
        let indices = Self::observed_objects(observed);
        for (position, &one) in indices.iter().enumerate() {
            conditions.push(self.has_a_place(one));
            for &other in indices[..position].iter().filter(|&&other| other != STACK) {
                conditions.push(self.can_both_be_placed(one, other));
            }
        }
        conditions
    }

    /// Whether an object lies in its spare place, in the memory that is open to all, or in a static that holds it.
    fn has_a_place(&mut self, index: usize) -> Term {
        let (layout, address) = (&self.subject.layout, self.address_of(index));
        let object = &layout.objects[index];
        let slack = (1 << MOST_PINNED_BITS) - 1;
        let mut stretches: Vec<(Address, Address)> =
            [object.spare, object.spare_flash].into_iter().flatten().map(|spare| (spare, spare + slack)).collect();
        if index == STACK {
            // The function is left most of its stack.
            stretches.iter_mut().for_each(|(least, _)| *least -= self.subject.stack.length / 4);
        } else if layout.open.length >= object.size {
            stretches.push((layout.open.origin, layout.open.end() - object.size));
        }
        let mut ways: Vec<Term> =
            stretches.into_iter().map(|(least, most)| self.terms.within(address, least, most)).collect();
        let in_statics = layout.links.iter().filter(|link| matches!(link.neighbour, Neighbour::Static(_)));
        ways.extend(in_statics.filter(|link| link.object == index && link.is_whole).map(|link| self.is_linked(link)));
        ways.into_iter().fold(Term::FALSE, |any, way| self.terms.or(any, way))
    }

    /// The harness writes every object whole, so two may overlap only where that changes neither.
    fn can_both_be_placed(&mut self, one: usize, other: usize) -> Term {
        let layout = &self.subject.layout;
        let [whole, other_whole] =
            [one, other].map(|index| [self.address_of(index), self.terms.constant(layout.objects[index].size)]);
        let mut ways = vec![self.are_apart(whole, other_whole)];
        let joins_them = |link: &&Link| {
            [(one, other), (other, one)]
                .iter()
                .any(|&(a, b)| (link.object, link.neighbour) == (a, Neighbour::Object(b)))
        };
        ways.extend(
            layout.links.iter().filter(joins_them).filter(|link| link.is_whole).map(|link| self.is_linked(link)),
        );
        if let Some(is_same_value) = self.is_same_constant(&layout.objects[one], &layout.objects[other]) {
            let is_same_place = self.terms.binary(Operator::Equal, whole[0], other_whole[0]);
            ways.push(self.terms.and(is_same_place, is_same_value));
        }
        ways.into_iter().fold(Term::FALSE, |any, way| self.terms.or(any, way))
    }

    /// Whether two constant referents of one type are made from the same bytes.
    fn is_same_constant(&mut self, one: &Object, other: &Object) -> Option<Term> {
        let are_alike =
            one.is_constant && other.is_constant && (&one.element, one.size) == (&other.element, other.size);
        let [own, theirs] = [one, other].map(|object| object.source.start + 4 * u32::from(object.length.is_some()));
        let length = one.source.end - own;
        (are_alike && length <= MOST_SHARED_BYTES && length == other.source.end - theirs).then(|| {
            (0..length).fold(Term::TRUE, |all, offset| {
                let [a, b] =
                    [own, theirs].map(|start| self.variables.argument_word(&mut self.terms, start + offset, 1));
                let is_equal = self.terms.binary(Operator::Equal, a, b);
                self.terms.and(all, is_equal)
            })
        })
    }

    /// Stores at a nominal address, and wherever else another reference leads to the same cell.
    pub fn write(&mut self, state: &mut State, address: Address, size: u32, value: Term) {
        state.memory.store(address, size, value);
        for index in 0..self.mirrors.len() {
            let Mirror { from, to, condition } = self.mirrors[index];
            let (first, end) = (address.max(from.origin), (address + size).min(from.end()));
            if first >= end {
                continue;
            }
            let (place, count) = (to + (first - from.origin), end - first);
            let new = state.memory.load(&mut self.initial(), first, count);
            let old = state.memory.load(&mut self.initial(), place, count);
            state.memory.store(place, count, self.terms.select(condition, new, old));
        }
    }

    /// Does the harness's own copying without running the routine, whose path would turn on each referent's address.
    pub fn copy_for_harness(&mut self, state: &mut State, entry: Address) -> Option<()> {
        let is_copy = |name: &str| {
            name.starts_with("__aeabi_mem") && !name.contains("set") || ["memcpy", "memmove"].contains(&name)
        };
        let mut names = self.subject.image.names_at(entry).filter(|name| is_copy(name));
        let is_clear = names.next().filter(|_| !self.is_timed)?.contains("clr");
        let length = self.terms.value(state.registers[if is_clear { 1 } else { 2 }])?;
        let mut place = |pointer: Term| {
            let (nominal, drift) = self.terms.take_apart(pointer);
            let start = self.terms.value(nominal)?;
            let (region, memory) = self.subject.region(start)?;
            let is_own = self.terms.belongs_to(drift, self.variables.base_at(self.subject, start)) == Term::TRUE;
            let is_plain = memory == crate::platform::Memory::Ram && self.subject.image.segment(start).is_none();
            (is_own && is_plain && length <= region.end() - start).then_some(start)
        };
        let to = place(state.registers[0])?;
        let bytes = if is_clear {
            vec![Byte::ZERO; length as usize]
        } else {
            let from = place(state.registers[1])?;
            Symbolic { engine: self, state }.take(from, length)
        };
        state.memory.put(to, &bytes);
        if !self.mirrors.is_empty() {
            for address in (to..to + length).step_by(4) {
                let size = (to + length - address).min(4);
                let value = state.memory.load(&mut self.initial(), address, size);
                self.write(state, address, size, value);
            }
        }
        Some(())
    }
}
