//! Loads and stores: which bytes they can reach, and what they cost.

use super::definition::Definition;
use super::entry::StandIn;
use super::known::Known;
use super::machine::{Halt, Machine, Refusal, Split};
use super::place::{Held, Place};
use super::value::Value;
use crate::analysis::effort::sweeping as effort;
use crate::analysis::sim::{Fault, overflows_stack};
use crate::analysis::term::Range;
use crate::hardware::ir::{Access, Address, Direction, Domain, Operator, Register};
use crate::hardware::platform::{Memory, MemoryKind, Region};
use crate::program::entry::{MARGIN, STACK};

/// Where an access can start, nominally.
#[derive(Clone, Copy)]
struct Reach {
    addresses: Range,
    /// `None` if it may be any.
    memory: Option<MemoryKind>,
}

impl Machine<'_> {
    /// The region that an access must stay in, and its memory, as far as its address tells.
    pub fn region_of(
        &self,
        address: Value,
        range: Range,
        size: u8,
    ) -> Option<(Region, MemoryKind)> {
        let subject = self.subject;
        match address.drift.object() {
            Some(_) if let Some(stack) = self.stack_at(address) => Some((stack, MemoryKind::Ram)),
            Some(object) => {
                let own = &subject.layout.objects[object];
                // A copy may read the whole of the words in which an object starts and ends.
                let margin = if size == 1 { 0 } else { MARGIN };
                Some((
                    Region::new(own.home - margin, own.size + 2 * margin),
                    MemoryKind::Ram,
                ))
            }
            None if address.drifts() => None,
            None => {
                let (region, memory) = subject.region(range.least)?;
                let is_callers = self.is_timed && region == subject.stack;
                let is_home = subject.layout.at_home(range.least).is_some();
                (region.contains(range.most) && !is_callers && !is_home).then_some((region, memory))
            }
        }
    }

    /// What the low bits of the real address can be.
    pub fn low_range(&mut self, address: Held, nominal: Range) -> Range {
        let mut range = nominal;
        for (object, times) in address.value.drift.parts() {
            let (known, sources) = self.low_bits(object);
            let (home, _) = self.state.symbols.objects[object];
            self.needed |= sources;
            let open = u32::MAX << known.count;
            let low = range.plus(known.value.wrapping_sub(home).wrapping_mul(times));
            range = Range::bits(low.possible | open, low.certain & !open);
        }
        range
    }

    fn resolve(
        &mut self,
        access: Access,
        address: Held,
        direction: Direction,
    ) -> Result<Reach, Halt> {
        if let Some(split) = self.wish {
            return Err(Halt::Split(split));
        }
        let nominal = Held {
            value: address.value.nominal(),
            ..address
        };
        let range = self.rely_on(nominal);
        let sources = self.state.symbols.consulted;
        let found = self.region_of(address.value, range, access.size);
        let symbol = address.value.symbol;
        // A pointer that was taken to pieces gives a real address, where no object's bytes are
        // kept.
        let is_real = !address.value.drifts() && self.state.symbols.get(symbol).locates;
        let is_in_margin = direction == Direction::Store
            && address.value.drifts()
            && self
                .region_of(address.value, range, 1)
                .is_some_and(|(own, _)| !own.contains(range.least) || !own.contains(range.most));
        self.assumes_soundness |= is_real || is_in_margin;
        let is_in_ram = found.is_some_and(|(_, memory)| memory == MemoryKind::Ram);
        let most_ways = match found {
            _ if is_in_ram => effort::MOST_ADDRESSES,
            // The range of an index may reach past its table of factors, and past the image.
            None if self.splits_scales => effort::MOST_SUMMANDS,
            _ => 0,
        };
        let may_split = range.single().is_none() && !self.state.symbols.get(symbol).is_widened;
        if may_split && most_ways > 0 && self.state.symbols.known(symbol).count() <= most_ways {
            let most = u32::MAX;
            return Err(Halt::Split(Split::Values {
                symbol,
                most,
                sources,
            }));
        }
        let reach = match found {
            Some((region, memory)) => Reach {
                addresses: self.within(address, range, region, access)?,
                memory: Some(memory),
            },
            None if direction == Direction::Load && range.single().is_none() => {
                self.assumes_soundness = true;
                Reach {
                    addresses: range,
                    memory: None,
                }
            }
            None => return Err(Halt::Refuse(Refusal::Fault(Fault::WildAccess))),
        };
        self.keep_within_text(address, reach.addresses, access.size)?;
        self.charge(access, address, direction, reach)?;
        Ok(reach)
    }

    /// Those of `range` at which an access lies in `region`. A sound program has no others.
    fn within(
        &mut self,
        address: Held,
        range: Range,
        region: Region,
        access: Access,
    ) -> Result<Range, Halt> {
        let pointer = address.value;
        let last = region.end() - u32::from(access.size);
        if region.origin <= range.least && range.most <= last {
            return Ok(range);
        }
        if self.spare_stack_at(pointer).is_some() {
            // The real stack goes on there.
            self.state.effects.are_too_many = true;
        }
        if region == self.subject.stack {
            let abi = self.subject.abi();
            let top = self.read(abi.stack_pointer).value.constant;
            if range
                .single()
                .is_some_and(|own| overflows_stack(abi, region.origin, top, own))
            {
                return Err(Halt::Refuse(Refusal::Fault(Fault::StackOverflow)));
            }
        }
        self.assumes_soundness = true;
        let inside = Range::between(region.origin, last);
        self.state.symbols.consulted |= address.sources;
        let is_possible = self.state.symbols.assume_within(pointer.nominal(), inside);
        self.needed |= self.state.symbols.consulted;
        let left = is_possible.map(|()| range.meet(inside));
        left.filter(|left| !left.is_empty()).ok_or(Halt::Unsound)
    }

    /// Whether `address` leads into an object that may lie in flash, and would be slower there.
    pub fn may_be_in_flash(&self, address: Value) -> bool {
        let subject = self.subject;
        let object = address.drift.object();
        let object = object.and_then(|own| subject.layout.objects.get(own));
        object.is_some_and(|own| subject.is_slower_in_flash(own))
    }

    /// Charges the most that the access can cost, wherever its object lies.
    fn charge(
        &mut self,
        access: Access,
        address: Held,
        direction: Direction,
        reach: Reach,
    ) -> Result<(), Halt> {
        let subject = self.subject;
        let Range { least, most, .. } = match self.spare_stack_at(address.value) {
            Some(_) => Range::between(subject.stack.origin, subject.stack.end() - 1),
            None => reach.addresses,
        };
        let known = match reach.memory {
            _ if self.may_be_in_flash(address.value) => Some(subject.placement.constant),
            memory => memory.map(|kind| subject.memory(kind, least, most)),
        };
        let elsewhere = self.elsewhere;
        let cost_at = |position: u32| {
            let cost = |memory: Memory| {
                let own = subject
                    .platform
                    .access_cost(memory, direction, access.size, position);
                own + elsewhere * u32::from(memory != Memory::MAIN_RAM)
            };
            known
                .map(cost)
                .or_else(|| subject.slowest_memories().map(cost).max())
        };
        let low = match access.size {
            1 => Range::exactly(0),
            _ => self.low_range(address, reach.addresses),
        };
        let mut most = None;
        for position in (0..4).filter(|own| own & !low.possible == 0 && low.certain & 3 & !own == 0)
        {
            if position & u32::from(access.alignment_mask) != 0 {
                self.assumes_soundness = true;
                continue;
            }
            most = most.max(cost_at(position));
        }
        self.cost += u64::from(most.ok_or(Halt::Unsound)?);
        Ok(())
    }

    pub fn record(&mut self, address: Held, addresses: Range, size: u8, direction: Direction) {
        let stretch = (addresses.least, addresses.most + u32::from(size) - 1);
        self.note_spare(
            address.value,
            Range::between(stretch.0, stretch.1),
            direction,
        );
        if !address.value.drifts() {
            self.accesses
                .note(self.subject, stretch, direction, self.is_timed);
        }
    }

    fn read_device(&mut self, size: u8) -> Held {
        let held = self.anything(size);
        if let Some(log) = &mut self.log {
            log.device_reads.push(held.value);
        }
        held
    }

    fn read_constant(&mut self, address: Held, addresses: Range, size: u8) -> Result<Held, Halt> {
        let subject = self.subject;
        let symbols = &mut self.state.symbols;
        let sources = address.sources | symbols.consulted;
        if let Some(only) = addresses.single() {
            let is_list_of_choices = Some(only) == subject.image.choices_switch;
            let value = match is_list_of_choices {
                true => subject.choices.origin,
                false => symbols.tables.entry(only, size),
            };
            return Ok(Held {
                value: Value::number(value),
                sources,
            });
        }
        let count = Known::of(addresses).count();
        if count > effort::LONGEST_TABLE {
            return Ok(self.anything(size));
        }
        // A table of pointers is of no use as a range.
        let entries = symbols.tables.entries(addresses, size).range;
        let symbol = address.value.symbol;
        let has_pointers =
            size == 4 && subject.image.segment(entries.most).is_some() && entries.most > 0xFF;
        let most_ways = match size {
            // Nor is one of factors, where their size ends a loop.
            4 if self.splits_scales => effort::MOST_SUMMANDS,
            _ if has_pointers => effort::MOST_ADDRESSES,
            _ => 0,
        };
        let index = symbols.get(symbol).known;
        let definition = Definition::Lookup {
            address: address.value,
            size,
        };
        let entry = self
            .state
            .computed(sources, |symbols| symbols.defined(definition));
        if index.count() > most_ways || !entry.value.is_symbolic() {
            return Ok(entry);
        }
        Err(Halt::Split(match index.is_small() {
            true => Split::Entries {
                symbol,
                entry: entry.value,
                sources,
            },
            false => Split::Values {
                symbol,
                most: u32::MAX,
                sources,
            },
        }))
    }

    pub fn is_in_heap(&self, addresses: Range) -> bool {
        let heaps = self.subject.states.heaps();
        heaps.iter().any(|heap| {
            addresses.least < heap.end() && heap.origin <= addresses.most.saturating_add(3)
        })
    }

    fn read_ram(&mut self, address: Held, at: Address, size: u8) -> Held {
        let held = self.state.get(Place::Memory(at, size));
        if let Some(log) = self
            .log
            .as_mut()
            .filter(|_| self.subject.is_free_static(at))
        {
            log.statics.push((at, size, held.value));
        }
        Held {
            sources: held.sources | address.sources,
            ..held
        }
    }

    /// Leaves anything in all of the object that `pointer` leads into. `None` if it has no known
    /// ends.
    pub fn blur_object(&mut self, pointer: Value) -> Option<()> {
        let object = self.object_at(pointer)?;
        let object = &self.subject.layout.objects[object];
        self.state
            .forget(object.home - MARGIN..object.home + object.size + MARGIN);
        Some(())
    }

    /// A store that may go to any of `addresses` leaves anything in each.
    fn blur(&mut self, pointer: Value, addresses: Range, size: u8) -> Result<(), Halt> {
        let mut bytes = addresses.least..addresses.most + u32::from(size);
        if self.present_stack().contains(bytes.start) {
            let top = self.stack_pointer();
            self.needed |= top.sources;
            self.assumes_soundness |= bytes.start < top.value.constant;
            bytes.start = bytes.start.max(top.value.constant);
        }
        if bytes.len() > effort::WIDEST_STORE {
            let refusal = Halt::Refuse(Refusal::Fault(Fault::WildAccess));
            return self.blur_object(pointer).ok_or(refusal);
        }
        let step = if addresses.fixed_low_bits() >= size.ilog2() {
            size
        } else {
            1
        };
        self.state.steps += (bytes.len() / usize::from(step)) as u64;
        for at in bytes.step_by(step.into()) {
            let held = self.anything(step);
            self.state.set(Place::Memory(at, step), held);
        }
        Ok(())
    }
}

impl Domain for Machine<'_> {
    type Word = Held;
    type Fault = Halt;

    #[inline]
    fn constant(&mut self, value: u32) -> Held {
        Value::number(value).into()
    }

    #[inline]
    fn get(&mut self, register: Register) -> Held {
        self.read(register)
    }

    #[inline]
    fn set(&mut self, register: Register, held: Held) {
        self.write(register, held);
    }

    #[inline]
    fn apply(&mut self, operator: Operator, a: Held, b: Held, c: Held) -> Held {
        self.operate(operator, a, b, c)
    }

    fn load(&mut self, access: Access, address: Held) -> Result<Held, Halt> {
        let size = access.size;
        let Reach { addresses, memory } = self.resolve(access, address, Direction::Load)?;
        let Some(memory) = memory else {
            return Ok(self.anything(size));
        };
        self.record(address, addresses, size, Direction::Load);
        Ok(match (memory, addresses.single()) {
            (MemoryKind::Device, _) => self.read_device(size),
            (MemoryKind::Code, _) => self.read_constant(address, addresses, size)?,
            (MemoryKind::Ram, Some(at)) if !self.is_in_heap(addresses) => {
                self.read_ram(address, at, size)
            }
            (MemoryKind::Ram, _) => self.anything(size),
        })
    }

    fn store(&mut self, access: Access, address: Held, held: Held) -> Result<(), Halt> {
        let size = access.size;
        let Reach { addresses, memory } = self.resolve(access, address, Direction::Store)?;
        self.record(address, addresses, size, Direction::Store);
        let (home, _) = self.state.symbols.objects[STACK];
        let is_own = address.value.drift.object() == Some(STACK) && addresses.most < home;
        if is_own {
            self.note_depth(addresses.least);
        } else if self.is_in_routine
            && address.value.drift.object() == Some(StandIn::Written as usize)
        {
            return Ok(());
        } else if self.is_in_routine {
            return Err(Halt::Refuse(Refusal::Unsuited));
        }
        match (memory, addresses.single()) {
            (Some(MemoryKind::Device), _) => {}
            (Some(MemoryKind::Ram), _)
                if !self.is_timed && self.subject.is_free_static(addresses.least) =>
            {
                return Err(Halt::Refuse(Refusal::Unsuited));
            }
            (Some(MemoryKind::Ram), Some(at)) => self.state.set(Place::Memory(at, size), held),
            (Some(MemoryKind::Ram), None) => self.blur(address.value, addresses, size)?,
            _ => return Err(Halt::Refuse(Refusal::Fault(Fault::WildAccess))),
        }
        Ok(())
    }
}
