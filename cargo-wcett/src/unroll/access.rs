//! Runs an instruction's operations on a symbolic state. The work is in addresses that depend on the input.

use std::rc::Rc;

use super::ExitKind;
use super::engine::Engine;
use super::state::State;
use super::variables::{Initial, Origin};
use crate::entry::Layout;
use crate::isa::{Access, Address, Direction, Domain, Operator, Register};
use crate::platform::Memory;
use crate::sim::{Fault, Subject, overflows_stack};
use crate::smt::Answer;
use crate::term::{Drift, Range, Term};

/// The most addresses taken on trust from a range, and the most after the solver has narrowed it.
const MOST_UNCHECKED: u32 = 4096;
const MOST_ADDRESSES: u32 = 1 << 16;
/// The most separate objects that one access may reach.
const MOST_SPANS: usize = 12;

/// Evenly spaced addresses in one region.
#[derive(Clone, Copy)]
struct Span {
    first: Address,
    last: Address,
    stride_bits: u32,
    memory: Memory,
}

impl Span {
    fn count(self) -> u32 {
        ((self.last - self.first) >> self.stride_bits).saturating_add(1)
    }

    fn addresses(self) -> impl Iterator<Item = Address> {
        (self.first..=self.last).step_by(1 << self.stride_bits)
    }
}

/// No input gets past the access.
pub struct Ended;

pub struct Stepper<'e, 'a, 's> {
    pub engine: &'e mut Engine<'a, 's>,
    pub state: &'e mut State,
}

impl Domain for Stepper<'_, '_, '_> {
    type Word = Term;
    type Fault = Ended;

    fn constant(&mut self, value: u32) -> Term {
        self.engine.terms.constant(value)
    }

    fn get(&mut self, register: Register) -> Term {
        *self.state.registers.get(register.index()).unwrap_or(&self.engine.temporaries[register.index()])
    }

    fn set(&mut self, register: Register, value: Term) {
        *self.state.registers.get_mut(register.index()).unwrap_or(&mut self.engine.temporaries[register.index()]) =
            value;
    }

    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        let terms = &mut self.engine.terms;
        if operator == Operator::LessUnsigned
            && let Some(is_less) = terms.nominally_less(a, b, &self.state.facts)
        {
            return is_less;
        }
        let result = terms.apply(operator, a, b, c);
        // A remainder is a choice, on a divisor of 0, that the path has usually ruled out.
        match terms.arguments(result, Operator::Select).filter(|_| operator == Operator::Subtract) {
            Some([_, otherwise, condition]) if self.state.facts.decide(terms, condition) == Some(false) => otherwise,
            _ => result,
        }
    }

    fn load(&mut self, access: Access, address: Term) -> Result<Term, Ended> {
        let (engine, mut value) = (&mut *self.engine, None);
        let (address, spans) = engine.resolve(self.state, access, address, Direction::Load)?;
        for span in spans {
            let own = engine.read(self.state, span, access.size, address);
            value = Some(value.map_or(own, |others| {
                let inside = engine.terms.within(address, span.first, span.last);
                engine.terms.select(inside, own, others)
            }));
        }
        let mut value = value.ok_or(Ended)?;
        // What was stored on some paths only is a choice between that and stale bytes, which this path has often made.
        while let Some([then, otherwise, condition]) = engine.terms.arguments(value, Operator::Select)
            && let Some(holds) = self.state.facts.decide(&engine.terms, condition)
        {
            value = if holds { then } else { otherwise };
        }
        Ok(value)
    }

    fn store(&mut self, access: Access, address: Term, value: Term) -> Result<(), Ended> {
        let (engine, size) = (&mut *self.engine, access.size.into());
        let (address, spans) = engine.resolve(self.state, access, address, Direction::Store)?;
        let is_certain = spans.len() == 1 && spans[0].count() == 1;
        for place in spans.iter().filter(|span| span.memory != Memory::Device).flat_map(|span| span.addresses()) {
            let new = if is_certain {
                value
            } else {
                let (old, is_here) = (
                    self.state.memory.load(&mut engine.initial(), place, size),
                    engine.terms.with_constant(Operator::Equal, address, place),
                );
                let value = engine.terms.with_constant(Operator::And, value, u32::MAX >> (32 - 8 * size));
                engine.terms.select(is_here, value, old)
            };
            engine.write(self.state, place, size, new);
        }
        Ok(())
    }
}

impl<'s> Engine<'_, 's> {
    pub fn initial(&mut self) -> Initial<'_, 's> {
        Initial { terms: &mut self.terms, variables: &mut self.variables, subject: self.subject }
    }

    /// A value that comes from outside the program.
    pub fn read_device(&mut self, state: &mut State, size: u8) -> Term {
        state.laps.note_read();
        let origin = Origin::Read { guard: self.guards.term(state.guard) };
        self.variables.add(&mut self.terms, origin, Range::between(0, u32::MAX >> (32 - 8 * size)))
    }

    fn read(&mut self, state: &mut State, span: Span, size: u8, address: Term) -> Term {
        if span.memory == Memory::Device {
            return self.read_device(state, size);
        }
        if span.memory == Memory::Ram {
            self.read_while_waiting(state, (span.first, span.last + u32::from(size) - 1));
        }
        let subject = self.subject;
        let image = subject.image;
        let mut value_at = |place: Address| match span.memory {
            Memory::Code if Some(place) == image.choices_switch && subject.layout.gap.is_none() => {
                self.terms.constant(subject.choices.origin)
            }
            Memory::Code => self.terms.constant(image.word(place).unwrap_or(0) & u32::MAX >> (32 - 8 * size)),
            _ => state.memory.load(&mut self.initial(), place, size.into()),
        };
        if span.count() == 1 {
            return value_at(span.first);
        }
        let entries: Rc<[Term]> = span.addresses().map(value_at).collect();
        let offset = self.terms.with_constant(Operator::Subtract, address, span.first);
        let index = self.terms.with_constant(Operator::ShiftRight, offset, span.stride_bits);
        self.terms.lookup(entries, index)
    }

    /// The nominal address, and where it can be. Charges the worst cost, and has the inputs with a bad address leave.
    fn resolve(
        &mut self,
        state: &mut State,
        access: Access,
        real: Term,
        direction: Direction,
    ) -> Result<(Term, Vec<Span>), Ended> {
        let (address, drift) = self.terms.take_apart(real);
        let aligned = self.demand_alignment(state, access, real, drift)?;
        let range = state.facts.range(&self.terms, address).meet(aligned);
        let spans =
            match self.span(range, access, direction).filter(|&span| self.is_trustworthy(state, span, direction)) {
                Some(span) => vec![span],
                None => self.separate_spans(state, access, address, range, direction)?,
            };
        self.demand_origin(state, address, drift, &spans)?;
        self.charge(state, access, real, direction, &spans);
        for span in &spans {
            if self.subject.stack.contains(span.first) {
                self.lowest_stack = self.lowest_stack.min(span.first);
            } else if let Some((index, _)) = self.subject.layout.at_home(span.first) {
                self.reliance.reads_location |= self.subject.layout.objects[index].is_location;
            } else if self.subject.image.segment(span.first).is_some() {
                let stretch = (span.first, span.last + u32::from(access.size) - 1);
                self.touched.insert(stretch);
                if !self.is_timed {
                    self.note_prelude(stretch, direction);
                }
            }
        }
        Ok((address, spans))
    }

    /// Gives what that tells of the nominal address.
    fn demand_alignment(
        &mut self,
        state: &mut State,
        access: Access,
        real: Term,
        drift: Drift,
    ) -> Result<Range, Ended> {
        let mask = u32::from(access.alignment_mask);
        if mask == 0 {
            return Ok(Range::ANY);
        }
        let low = self.terms.with_constant(Operator::And, real, mask);
        if state.facts.range(&self.terms, low).possible != 0 {
            let is_aligned = self.terms.binary(Operator::Equal, low, Term::ZERO);
            self.demand(state, is_aligned, Fault::Misaligned)?;
        }
        let (known_bits, low_drift) = self.terms.known_drift(drift);
        let certain = low_drift.wrapping_neg() & mask;
        Ok(if known_bits >= mask.count_ones() {
            Range { possible: !mask | certain, certain, ..Range::ANY }
        } else {
            Range::ANY
        })
    }

    /// A nominal address stands for the real one only if the pointer was derived from the object that it lies in.
    fn demand_origin(&mut self, state: &mut State, address: Term, drift: Drift, spans: &[Span]) -> Result<(), Ended> {
        let mut is_derived = Term::TRUE;
        for span in spans {
            let belongs = self.terms.belongs_to(drift, self.variables.base_at(self.subject, span.first));
            let is_here = if spans.len() == 1 { Term::TRUE } else { self.terms.within(address, span.first, span.last) };
            is_derived = self.terms.select(is_here, belongs, is_derived);
        }
        if state.facts.decide(&self.terms, is_derived) == Some(true) {
            return Ok(());
        }
        self.demand(state, is_derived, Fault::WildAccess)
    }

    /// Charges the most that the access can cost, wherever its object lies.
    fn charge(&mut self, state: &mut State, access: Access, real: Term, direction: Direction, spans: &[Span]) {
        let Subject { platform, layout, .. } = self.subject;
        let (mut least, mut most) = (u32::MAX, 0);
        for span in spans {
            let object = layout.at_home(span.first).map(|(index, _)| &layout.objects[index]);
            let in_flash = object.filter(|object| Layout::is_slower_in_flash(object, platform));
            let memory = if in_flash.is_some() { Memory::Code } else { span.memory };
            let (known_bits, low_drift) =
                self.variables.base_at(self.subject, span.first).map_or((2, 0), |base| self.terms.known_base(base));
            let drifts = (0..4u32).step_by(1 << known_bits.min(2)).map(|unknown| low_drift.wrapping_add(unknown));
            for place in drifts.flat_map(|drift| span.addresses().take(4).map(move |place| place.wrapping_add(drift))) {
                if place & u32::from(access.alignment_mask) == 0 {
                    let cost = platform.access_cost(memory, direction, access.size, place);
                    (least, most) = (least.min(cost), most.max(cost));
                }
            }
            if in_flash.is_some_and(|object| object.spare_flash.is_none()) {
                least = 0;
            }
        }
        if least < most && self.is_timed {
            self.costly_addresses.push(real);
            self.terms.look_at(real, access.size.ilog2());
        }
        state.edge.charge(most.into());
    }

    /// Has the inputs that fail `condition` leave by a fault.
    fn demand(&mut self, state: &mut State, condition: Term, fault: Fault) -> Result<(), Ended> {
        let fails = self.terms.not(condition);
        self.leave_if(state, fails, ExitKind::Fault(fault));
        if self.restrict(state, condition) { Ok(()) } else { Err(Ended) }
    }

    /// The addresses of `range`, if one region allows the access at all of them.
    fn span(&self, range: Range, access: Access, direction: Direction) -> Option<Span> {
        let (region, memory) = self.subject.region(range.least).filter(|_| !range.is_empty())?;
        let fits = region.contains(range.most.checked_add(u32::from(access.size) - 1)?)
            && (memory, direction) != (Memory::Code, Direction::Store);
        fits.then_some(Span {
            first: range.least,
            last: range.most,
            stride_bits: range.fixed_low_bits().min(31),
            memory,
        })
    }

    fn holds_return_address(&self, state: &State, address: Address) -> bool {
        let value = state.memory.stored_word(address).and_then(|word| self.terms.value(word));
        value.is_some_and(|value| self.frames.iter().any(|frame| frame.back == value & !1))
    }

    /// A loose range is still right, but a store through one would blur every saved register that it covers.
    fn is_trustworthy(&self, state: &State, span: Span, direction: Direction) -> bool {
        let blurs = || {
            direction == Direction::Store
                && (span.first & !3..=span.last).step_by(4).any(|word| self.holds_return_address(state, word))
        };
        span.count() == 1 || span.memory == Memory::Device || span.count() <= MOST_UNCHECKED && !blurs()
    }

    /// For an address that its range does not pin down.
    fn separate_spans(
        &mut self,
        state: &mut State,
        access: Access,
        address: Term,
        range: Range,
        direction: Direction,
    ) -> Result<Vec<Span>, Ended> {
        let (mut spans, mut elsewhere) = (Vec::new(), Term::TRUE);
        let mut add = |engine: &mut Self, elsewhere: &mut Term, span: Span| {
            let inside = engine.terms.within(address, span.first, span.last);
            let outside = engine.terms.not(inside);
            *elsewhere = engine.terms.and(*elsewhere, outside);
            spans.push(span);
        };
        // A choice between pointers needs no solver.
        let arms = self.arms(state, address, 3);
        let trusted = |arm: &Range| {
            self.span(arm.meet(range), access, direction).filter(|&span| self.is_trustworthy(state, span, direction))
        };
        if let Some(mut found) =
            arms.iter().filter(|arm| !arm.meet(range).is_empty()).map(trusted).collect::<Option<Vec<Span>>>()
        {
            found.sort_by_key(|span| span.first);
            if !found.is_empty()
                && found.windows(2).all(|pair| pair[0].last < pair[1].first)
                && found.iter().all(|span| span.memory != Memory::Device)
            {
                return Ok(found);
            }
        }
        for _ in 0..MOST_SPANS {
            let Answer::Possible(example) = self.sample(state, elsewhere, address) else { break };
            let Some(span) = self.span_around(state, access, address, range, direction, example) else { break };
            add(self, &mut elsewhere, span);
        }
        // One instruction must make one device read or none, whatever the input.
        if spans.iter().any(|span| span.memory != Memory::Device) {
            spans.retain(|span| span.memory != Memory::Device);
        }
        let inside = spans.iter().fold(Term::FALSE, |any, span| {
            let inside = self.terms.within(address, span.first, span.last);
            self.terms.or(any, inside)
        });
        let outside = self.terms.not(inside);
        if !matches!(self.sample(state, outside, address), Answer::Impossible) {
            let stack_pointer = self.stack_pointer(state).unwrap_or(Address::MAX);
            let overflows =
                range.single().is_some_and(|place| overflows_stack(self.subject.stack.origin, stack_pointer, place));
            self.demand(state, inside, if overflows { Fault::StackOverflow } else { Fault::WildAccess })?;
        }
        if spans.first().is_some_and(|span| span.memory == Memory::Device) {
            spans.truncate(1);
        }
        if spans.is_empty() { Err(Ended) } else { Ok(spans) }
    }

    /// Ranges that together hold `term`, one for each arm of the choices near its top.
    fn arms(&self, state: &State, term: Term, depth: u32) -> Vec<Range> {
        let inner = |term: Term| self.arms(state, term, depth - 1);
        match (self.terms.arguments(term, Operator::Select), self.terms.arguments(term, Operator::Add)) {
            (Some([a, b, _]), _) if depth > 0 => [inner(a), inner(b)].concat(),
            (_, Some([a, b, _])) if depth > 0 => {
                let right = inner(b);
                inner(a)
                    .into_iter()
                    .flat_map(|a| right.iter().map(move |&b| Range::of(Operator::Add, a, b, Range::exactly(0))))
                    .collect()
            }
            _ => vec![state.facts.range(&self.terms, term)],
        }
    }

    /// The addresses that the access can have within the object or region that holds `example`.
    fn span_around(
        &mut self,
        state: &State,
        access: Access,
        address: Term,
        range: Range,
        direction: Direction,
        example: Address,
    ) -> Option<Span> {
        let (region, memory) = self.subject.region(example)?;
        let object = self.subject.image.symbol_at(example).map_or(region, |symbol| symbol.region);
        let (mut first, mut last) = (object.origin, object.end().checked_sub(access.size.into())?);
        if region == self.subject.stack {
            first = first.max(self.stack_pointer(state).unwrap_or(0).min(example));
        }
        if !(first..=last).contains(&example) {
            return None;
        }
        let is_small =
            (last - first) >> range.fixed_low_bits().min(31) <= if direction == Direction::Load { 256 } else { 16 };
        if memory != Memory::Device && !is_small {
            last = self.extreme(state, address, example, last);
            first = self.extreme(state, address, example, first);
        }
        self.span(range.meet(Range::between(first, last)), access, direction)
            .filter(|span| span.memory == Memory::Device || span.count() <= MOST_ADDRESSES)
    }

    /// The value of `term` furthest from `reached` towards `limit`, or one further if the solver cannot tell.
    fn extreme(&mut self, state: &State, term: Term, mut reached: u32, mut limit: u32) -> u32 {
        let (upwards, mut step) = (limit > reached, 1u32);
        while reached != limit {
            // Gallop at first, since most objects are small.
            let distance = step.min(reached.abs_diff(limit).div_ceil(2));
            let middle = if upwards { reached + distance } else { reached - distance };
            let beyond = self.terms.within(term, middle.min(limit), middle.max(limit));
            match self.sample(state, beyond, term) {
                Answer::Possible(value) => (reached, step) = (value, step.saturating_mul(4)),
                Answer::Impossible => limit = if upwards { middle - 1 } else { middle + 1 },
                Answer::Unknown => break,
            }
        }
        limit
    }
}
