//! Bounds a call that only passes over some bytes by itself: a copy, a fill, or a test for UTF-8.
//!
//! A parser makes such calls for each start and each length. Followed in place, each has its own
//! loop. Detached, they share one cost for each length, found on stand-ins for the bytes. That
//! cost covers every content, and every alignment that is left open.

use super::budget::{Budget, Legs};
use super::code::Passage;
use super::entry::{STAND_IN_SIZE, StandIn};
use super::known::Known;
use super::machine::{LowBits, Machine, Refusal, Split};
use super::outline::{Ending, Store};
use super::place::{Held, Place};
use super::step::{Cursor, Event};
use super::value::Value;
use super::walk::{Operand, Walker};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Direction, Register};
use crate::hardware::platform::{Cost, MemoryKind};

/// The bytes that a pointer and a length can reach, all in one region.
struct Bytes {
    pointer: Held,
    /// Nominally.
    starts: Range,
    /// The first address past them.
    end: Address,
    operand: Operand,
}

/// Ranges are too many to bound each by itself.
fn class_of_length(lengths: Range) -> Range {
    Range::between(lengths.single().unwrap_or(0), lengths.most)
}

impl Machine<'_> {
    /// Those of `lengths` that fit the objects which some of `arguments` lead into.
    fn within_objects(
        &mut self,
        lengths: Range,
        pointers: [Option<usize>; 2],
        arguments: &[Held],
    ) -> Range {
        let mut most = lengths.most;
        for pointer in pointers.into_iter().flatten().map(|own| arguments[own]) {
            if let Some(object) = self.object_at(pointer.value) {
                self.needed |= pointer.sources;
                most = most.min(self.subject.layout.objects[object].size);
            }
        }
        Range::between(0, most.max(lengths.least)).meet(lengths)
    }

    /// `None` if they may leave their region, or lie where more than their cost would differ.
    fn bytes(&mut self, pointer: Held, length: u32, direction: Direction) -> Option<Bytes> {
        let nominal = Held {
            value: pointer.value.nominal(),
            ..pointer
        };
        let starts = self.rely_on(nominal);
        let (region, memory) = self.region_of(pointer.value, starts, 1)?;
        let low = self.low_range(pointer, starts);
        let inside = Range::between(region.origin, region.end());
        let fits = starts.is_within(inside) && inside.contains(starts.most.saturating_add(length));
        // A sound program keeps to an object. The stack's objects have no known ends.
        let is_object = self.object_at(pointer.value).is_some();
        let starts = Some(starts.meet(inside)).filter(|own| !own.is_empty())?;
        let end = starts.most.saturating_add(length).min(region.end());
        let is_open = starts.single().is_none() && direction == Direction::Store;
        let stand_in = match (direction, memory) {
            _ if !is_object && (!fits || is_open) => return None,
            _ if self.is_in_heap(Range::between(starts.least, end)) => return None,
            (Direction::Store, MemoryKind::Ram) => StandIn::Written,
            (Direction::Load, MemoryKind::Code) => StandIn::Constant,
            (Direction::Load, MemoryKind::Ram) if self.may_be_in_flash(pointer.value) => {
                StandIn::Constant
            }
            (Direction::Load, MemoryKind::Ram) => StandIn::Read,
            _ => return None,
        };
        let count = low.fixed_low_bits().min(effort::ALIGNMENT_BITS);
        let value = low.certain & !(u32::MAX << count);
        let operand = Operand::Pointer(stand_in, LowBits { count, value });
        Some(Bytes {
            pointer,
            starts,
            end,
            operand,
        })
    }

    fn note_bytes(&mut self, bytes: &Bytes, direction: Direction) {
        self.assumes_soundness = true;
        if bytes.starts.least < bytes.end {
            let all = Range::between(bytes.starts.least, bytes.end - 1);
            self.record(bytes.pointer, all, 1, direction);
        }
    }

    /// Leaves in `to` what `from` holds, or else `byte` throughout. Where it is open which bytes
    /// go where, it leaves anything.
    fn transfer(&mut self, to: &Bytes, from: Option<&Bytes>, byte: Held, lengths: Range) {
        let room = to.end - to.starts.least;
        if room as usize > effort::WIDEST_STORE && self.blur_object(to.pointer.value).is_some() {
            return;
        }
        let certain = to.starts.single().map_or(0, |_| lengths.least.min(room));
        let mut cells = match from.map(|own| own.starts.single().zip(Some(own.end))) {
            Some(Some((source, end))) => self.state.take(source, certain.min(end - source)),
            Some(None) => Vec::new(),
            None => vec![Some((byte, 1)); certain as usize],
        };
        cells.resize_with(room as usize, || Some((self.anything(1), 1)));
        self.state.steps += u64::from(room) / effort::CELLS_IN_A_STEP;
        self.state.put_all(to.starts.least, &cells);
    }

    fn end_with(&mut self, ending: &Ending, result: u32, arguments: &[Held]) {
        let registers = self.subject.abi().arguments;
        for &Store {
            offset,
            size,
            value,
        } in ending
        {
            let held = value.and_then(|(base, added)| {
                let index = registers.iter().position(|&own| own == base);
                let base = index
                    .map(|index| arguments[index])
                    .or((base == Register::ZERO).then(Held::default))?;
                Some(Held {
                    value: base.value.moved(added),
                    ..base
                })
            });
            let held = held.unwrap_or_else(|| self.anything(size));
            self.state
                .set(Place::Memory(result.wrapping_add(offset), size), held);
        }
    }
}

impl Walker<'_> {
    /// Does a call whose first instruction `cursor` is at. `None` if it must be followed in place.
    pub fn detach(
        &mut self,
        cursor: &mut Cursor,
        passage: &Passage,
    ) -> Result<Option<Event>, Refusal> {
        let chosen = cursor.ending.take();
        let machine = &mut self.stepper.machine;
        let abi = machine.subject.abi();
        let arguments: Vec<Held> = abi.arguments.iter().map(|&own| machine.read(own)).collect();
        let (source, length) = passage.source_and_length();
        let lengths = machine.rely_on(arguments[length]);
        let is_test = matches!(passage, Passage::Test(_));
        let pointers = [(!is_test).then_some(0), source];
        let lengths = machine.within_objects(lengths, pointers, &arguments);
        // What follows mostly turns on the length too, and a long call must not go with a short
        // step.
        if lengths.single().is_none()
            && lengths.most < effort::MOST_ADDRESSES as u32
            && !arguments[length].value.drifts()
        {
            let Held { value, sources } = arguments[length];
            let unknown = machine.state.symbols.get(value.symbol);
            if unknown.known.count() <= effort::MOST_ADDRESSES && !unknown.is_widened {
                cursor.is_detached = true;
                return Ok(Some(Event::Fork(Split::Values {
                    symbol: value.symbol,
                    most: u32::MAX,
                    sources,
                })));
            }
        }
        let first = arguments[0];
        let is_placed = !is_test || machine.stack_at(first.value).is_some();
        let is_usable = is_placed && lengths.most <= STAND_IN_SIZE;
        let direction = Direction::Store;
        let written = if is_test { 0 } else { lengths.most };
        let to = is_usable
            .then(|| machine.bytes(first, written, direction))
            .flatten();
        let from = source.map(|own| machine.bytes(arguments[own], lengths.most, Direction::Load));
        let (Some(to), None | Some(Some(_))) = (to, &from) else {
            return Ok(None);
        };
        let from = from.flatten();
        let ending = match (passage, chosen) {
            (Passage::Test(endings), Some(index)) => Some(&endings[index]),
            (Passage::Test(endings), None) => {
                cursor.is_detached = true;
                return Ok(Some(Event::Fork(Split::Endings(endings.len()))));
            }
            _ => None,
        };

        let mut operands = vec![Operand::Word(Known::ANY); arguments.len()];
        operands[0] = to.operand;
        operands[length] = Operand::Word(Known::of(class_of_length(lengths)));
        if let Some((index, from)) = source.zip(from.as_ref()) {
            operands[index] = from.operand;
        }
        self.stepper.instructions += effort::STEPS_FOR_A_SUMMARY;
        let budget = Budget {
            legs: Legs::Short,
            forks: effort::MOST_FORKS,
            ..self.budget
        };
        let Some((cost, depth)) = self.cost_alone(cursor.node, [operands], budget)? else {
            return Ok(Some(Event::End));
        };
        cursor.cost += cost * Cost::from(cursor.is_timed);

        let machine = &mut self.stepper.machine;
        let link = machine.read(abi.link);
        machine.clobber(depth)?;
        machine.note_bytes(&to, direction);
        if let Some(from) = &from {
            machine.note_bytes(from, Direction::Load);
        }
        match (ending, passage) {
            (Some(ending), _) => machine.end_with(ending, to.starts.least, &arguments),
            (None, passage) => {
                let byte = passage
                    .byte()
                    .map_or(Value::ZERO.into(), |index| arguments[index]);
                machine.transfer(&to, from.as_ref(), byte, lengths);
                machine.write(abi.results[0], first);
            }
        }
        self.stepper.return_from_summary(cursor, link).map(Some)
    }
}
