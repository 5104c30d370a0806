//! Turns what the survey has seen into plain findings.

use std::collections::BTreeSet;

use super::bytes::Lanes;
use super::masking::{Masking, Start};
use super::objects::Kind;
use super::shared::initial;
use super::state::Held;
use super::value::{Part, Source, Value};
use super::world::World;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Op, Operator, Register};
use crate::hardware::platform::Region;
use crate::program::image::{Span, Static};
use crate::program::states::{
    Content, Field, Findings, Handler, Interrupts, NULL_PAGE, OpenCall, Reached, SectionStart,
    Unsurveyed, Word, library,
};

fn span(range: Range) -> Span {
    Span {
        least: range.least,
        most: range.most,
        step: 1 << range.fixed_low_bits().min(u32::BITS - 1),
    }
}

/// Signed numbers near 0 lie at both ends.
fn spans(range: Range) -> Vec<Span> {
    let halves = [Range::signed(0, i32::MAX), Range::signed(i32::MIN, -1)];
    let halves = halves.map(|half| range.meet(half));
    match halves {
        [low, high]
            if low.is_empty() || high.is_empty() || high.least - low.most <= span(range).step =>
        {
            vec![span(range)]
        }
        both => both.map(span).to_vec(),
    }
}

/// Whether a number is known so well that it may be the address of a device, or a dangling pointer.
fn may_be_address(range: Range) -> bool {
    range.single().is_some() || Part::number(range).may_be_address()
}

/// Whether some bits are never set between others that may be, as when small fields share a word.
fn has_gaps(range: Range) -> bool {
    let bits = range
        .possible
        .checked_shr(range.possible.trailing_zeros())
        .unwrap_or(0);
    range.single().is_none() && bits & bits.wrapping_add(1) != 0
}

impl World<'_> {
    /// The facts on a word, or on its halves and bytes where those were stored apart.
    fn fields(&mut self, address: Address, value: Value, size: u32) -> Vec<Field> {
        if value == Value::NONE {
            return Vec::new();
        }
        let parts = self.values.parts(value);
        let is_packed = parts.iter().all(|part| part.object().is_none())
            && parts.iter().any(|part| has_gaps(part.range));
        if (self.values.node(value).halves.is_some() || is_packed) && size > 1 {
            let half = size / 2;
            let of_half = |offset: u32| {
                let part = self.values.extract(value, Lanes { offset, size: half });
                self.fields(address + offset, part, half)
            };
            return [0, half].map(of_half).concat();
        }
        let fitted = parts
            .iter()
            .map(|part| part.range.meet(Range::of_bytes(size)));
        let field = Field::new(address, size, fitted.flat_map(spans).collect());
        Vec::from_iter((!field.allows_all()).then_some(field))
    }

    fn describe_word(&mut self, address: Address, value: Value) -> Word {
        let parts = self.values.parts(value);
        let objects = self.values.objects;
        let address_in = |part: &Part| match part.source {
            // A small number may be the address of an empty slice.
            Source::Noise => part
                .range
                .single()
                .filter(|&one| one < NULL_PAGE)
                .map(Range::exactly),
            Source::Number
                if part
                    .range
                    .single()
                    .is_some_and(|one| objects.is_instruction(one)) =>
            {
                None
            }
            Source::Number | Source::Object(_) if part.range.single().is_some() => Some(part.range),
            Source::Object(object) => {
                Some(part.range.meet(Range::between(object.origin, object.end())))
            }
            Source::Number => Some(part.range).filter(|&range| may_be_address(range)),
        };
        let addresses = parts
            .iter()
            .filter_map(address_in)
            .filter(|range| !range.is_empty());
        let is_made_up = |part: &Part| part.source == Source::Number && !may_be_address(part.range);
        Word {
            addresses: addresses.map(span).collect(),
            has_other_numbers: parts.iter().any(is_made_up),
            fields: self.fields(address, value, 4),
        }
    }

    /// The addresses that an instruction can access without a fault.
    fn aligned_for(&self, at: Address) -> Range {
        let instruction = self.values.objects.image.decode(at, 0);
        let ops = instruction.iter().flat_map(|instruction| &instruction.ops);
        let masks = ops.filter_map(|op| match op {
            Op::Load { access, .. } | Op::Store { access, .. } => Some(access.alignment_mask),
            _ => None,
        });
        let kept = Range::exactly(!u32::from(masks.min().unwrap_or(0)));
        Range::of(Operator::And, Range::ANY, kept, Range::exactly(0))
    }

    /// Where the accesses of one instruction can lie, off the stack. `None` if anywhere.
    fn reach(&self, at: Address, addresses: Value) -> Option<Vec<Span>> {
        let parts = self.values.parts(addresses);
        let mut found = Vec::new();
        for part in parts.iter() {
            let range = match part.source {
                Source::Object(object) if self.arenas.contains(&object) => {
                    let inside = part
                        .range
                        .meet(Range::between(object.origin, object.end() - 1));
                    inside.meet(self.aligned_for(at))
                }
                Source::Object(_) if part.range.single().is_some() => part.range,
                Source::Object(object) if self.values.objects.stack_at(object.origin).is_some() => {
                    part.range.meet(Range::between(
                        object.origin.saturating_sub(1 << 16),
                        object.end(),
                    ))
                }
                Source::Object(object)
                    if self
                        .values
                        .objects
                        .at(object.origin)
                        .is_some_and(|own| own.kind != Kind::Code) =>
                {
                    part.range.meet(Range::between(
                        object.origin,
                        object.end().saturating_sub(1),
                    ))
                }
                Source::Noise if parts.iter().any(|other| other.object().is_some()) => continue,
                _ if part.range.most < NULL_PAGE && parts.len() > 1 => continue,
                _ if part.range.least < NULL_PAGE && parts.len() > 1 => {
                    part.range.meet(Range::between(NULL_PAGE, Address::MAX))
                }
                _ => part.range,
            };
            found.extend((!range.is_empty()).then(|| span(range)));
        }
        let is_anywhere = found
            .iter()
            .any(|own| own.least == 0 && own.most > Address::MAX / 2);
        (!is_anywhere && !found.is_empty()).then_some(found)
    }

    /// The statics without a type that an allocator points into.
    fn heaps(&mut self) -> Vec<Region> {
        let objects = self.values.objects;
        let statics = objects.image.statics().all.iter();
        let allocators = statics.filter(|own| library::has_allocator(&own.ty));
        let mut heaps = BTreeSet::new();
        for region in allocators.flat_map(Static::regions) {
            for word in (region.origin & !3..region.end()).step_by(4) {
                let value = self.shared.stored(&mut self.values, word);
                heaps.extend(
                    self.values
                        .parts(value)
                        .iter()
                        .filter_map(|part| part.object()),
                );
            }
        }
        heaps
            .into_iter()
            .filter(|heap| objects.is_untyped(heap.origin))
            .collect()
    }

    /// One that never returns, as after a fault, changes nothing for the code that it interrupts.
    fn handlers(&self) -> Vec<Handler> {
        let image = self.values.objects.image;
        let Some((vectors, system)) = image.vectors.as_ref().zip(image.architecture.system())
        else {
            return Vec::new();
        };
        let numbered = vectors.handlers.iter();
        let numbered = numbered.map(|&(number, entry)| (Some(number), entry));
        let others = self.detached.keys().map(|&entry| (None, entry));
        let handler = |(number, entry): (Option<usize>, Address)| {
            Some(Handler {
                entry,
                number,
                stack: *self.returning.get(&entry)?,
                priority: number.and_then(|number| self.priorities.of(system, number)),
                writes: Vec::from_iter(self.written_by.get(&entry).cloned().unwrap_or_default()),
                enables: Vec::from_iter(self.enabled_by.get(&entry).cloned().unwrap_or_default()),
            })
        };
        numbered.chain(others).filter_map(handler).collect()
    }

    /// For each store to a register of the core's: the bits that it must set, and those that it may.
    fn bits_stored(&self, register: Address) -> impl Iterator<Item = (u32, u32)> {
        let stored = self.system_stores.get(&register).into_iter().flatten();
        let parts = stored.flat_map(|&value| self.values.parts(value).to_vec());
        parts.map(|part| (part.range.certain, part.range.possible))
    }

    fn interrupts(&self) -> Interrupts {
        let image = self.values.objects.image;
        let Some((vectors, system)) = image.vectors.as_ref().zip(image.architecture.system())
        else {
            return Interrupts::default();
        };
        let priority = |number: usize| Some((number, self.priorities.of(system, number)?));
        let mut enabled: BTreeSet<usize> = self.enabled_by.values().flatten().copied().collect();
        let timer = system.clocks.as_ref().map(|own| &own.timer);
        let has_ticks = timer.is_some_and(|timer| {
            let mut controls = self.bits_stored(timer.control);
            controls.any(|(_, possible)| possible & timer.interrupts != 0)
        });
        // The core's other exceptions need no enabling. They are taken to come if they have
        // handlers of their own.
        let is_taken =
            |number: usize, entry: Address| match timer.is_some_and(|own| own.vector == number) {
                true => has_ticks,
                false => number < system.first_interrupt && !vectors.is_default(entry),
            };
        let handlers = vectors.handlers.iter();
        let own = handlers.filter(|&&(number, entry)| is_taken(number, entry));
        enabled.extend(own.map(|&(number, _)| number));
        let ignored_bits = system.grouping.iter().flat_map(|grouping| {
            let stores = self.bits_stored(grouping.register);
            let kept = stores.filter(|(certain, _)| certain & grouping.resets == 0);
            kept.map(|(_, possible)| (possible >> grouping.shift & 0b111) + 1)
        });
        let mut other_handlers = Vec::new();
        for &(known, entry) in &self.other_handlers {
            let is_new = |&number: &usize| {
                let can_come = enabled.contains(&number) || is_taken(number, entry);
                can_come && entry != vectors.reset && !vectors.handlers.contains(&(number, entry))
            };
            let numbers = known.map_or(vectors.numbers.start..system.most_vectors, |own| {
                own..own + 1
            });
            other_handlers.extend(numbers.filter(is_new).map(|number| (number, entry)));
        }
        let handlers = vectors.handlers.iter().chain(&other_handlers);
        Interrupts {
            priorities: handlers.filter_map(|&(own, _)| priority(own)).collect(),
            enabled,
            other_handlers,
            ignored_bits: ignored_bits.max().unwrap_or(0),
            unmasking: self.unmasking,
        }
    }

    fn reached(&self, at: Address, functions: Option<&BTreeSet<Address>>) -> Reached {
        match functions {
            _ if self.foreign_calls.contains(&at) => Reached::Outside,
            Some(all) if !all.is_empty() || !self.blind_calls.contains(&at) => {
                Reached::Functions(all.iter().copied().collect())
            }
            _ => Reached::Unknown,
        }
    }

    fn content(&self, held: Held) -> Content {
        let parts = self.values.parts(held.value);
        let spans = parts.iter().flat_map(|part| spans(part.range));
        Content {
            values: Field::new(0, 4, spans.collect()),
            identity: held.identity,
            offset: held.offset,
        }
    }

    pub fn sections(&self, masking: Masking) -> Vec<SectionStart> {
        let section = |(calls, start): (Vec<OpenCall>, Start)| {
            let registers = (0..).map(Register).zip(start.state.registers);
            let registers = registers.filter(|&(register, _)| register != Register::ZERO);
            let words = start.state.memory.words();
            SectionStart {
                calls,
                condition: start.condition,
                stack: start.stack,
                registers: registers
                    .map(|(own, held)| (own, self.content(held)))
                    .collect(),
                words: words.map(|(own, held)| (own, self.content(held))).collect(),
            }
        };
        masking.starts.into_iter().map(section).collect()
    }

    /// `Err` if the survey has given up.
    pub fn is_complete(&self) -> Result<(), Unsurveyed> {
        self.doubt
            .map_or(Ok(()), |(doubt, at)| Err(Unsurveyed { doubt, at }))
    }

    pub fn findings(mut self) -> Findings {
        let objects = self.values.objects;
        let statics = objects
            .all
            .iter()
            .filter(|object| object.kind == Kind::Static);
        let written = statics.filter(|object| {
            self.written.contains(
                &objects
                    .number_at(object.region.origin)
                    .unwrap_or(usize::MAX),
            )
        });
        let known: Vec<Region> = written
            .map(|object| object.region)
            .filter(|_| !self.shared.is_open)
            .collect();
        let frames: Vec<Region> = self.shared.frames.iter().copied().collect();
        let regions: Vec<Region> = [&known[..], &frames].concat();
        let mut findings = Findings::default();
        for word in regions
            .iter()
            .flat_map(|region| (region.origin & !3..region.end()).step_by(4))
        {
            let running = self.shared.stored(&mut self.values, word);
            tracing::debug!(
                "{word:x} in {} holds {}",
                objects.image.name_of(word),
                self.values.show(running)
            );
            let first = initial(&mut self.values, word);
            let early = self.early.get(&word).copied().unwrap_or_default();
            let before = self.values.join(first, early);
            let ever = self.values.join(running, before);
            for (value, words) in [(running, &mut findings.running), (ever, &mut findings.ever)] {
                let described = self.describe_word(word, value);
                if !described.fields.is_empty() || !described.addresses.is_empty() {
                    words.insert(word, described);
                }
            }
        }
        for ((function, word), value) in std::mem::take(&mut self.at_polls) {
            let described = self.describe_word(word, value);
            let words = findings.at_polls.entry(function).or_default();
            words.extend((value != Value::NONE).then_some((word, described)));
        }
        let reach = |(&at, &addresses): (&Address, &Value)| {
            objects
                .image
                .helpers_at(at)
                .next()
                .is_none()
                .then_some(())?;
            Some((at, self.reach(at, addresses)?))
        };
        if !self.shared.is_open {
            let callees = self.callees.iter().filter_map(|(&at, entries)| {
                let spans = entries.as_ref().filter(|all| !all.is_empty())?.iter();
                Some((
                    at,
                    spans.map(|&entry| Span::between(entry, entry)).collect(),
                ))
            });
            findings.callees = callees.collect();
            findings.reached_calls = self
                .callees
                .iter()
                .map(|(&at, own)| (at, self.reached(at, own.as_ref())))
                .collect();
            findings.reach = self.addresses.iter().filter_map(reach).collect();
        }
        for &address in self.system_stores.keys() {
            let bits = self.bits_stored(address).collect();
            findings.system_stores.insert(address, bits);
        }
        findings.interrupts = self.interrupts();
        let started = self.handed_over.iter().flatten();
        let started =
            started.filter_map(|(&word, held)| Some((word, self.values.single(held.value)?)));
        Findings {
            started: started.collect(),
            called_outside_traps: std::mem::take(&mut self.called_outside_traps),
            heaps: self.heaps(),
            handlers: self.handlers(),
            frames,
            written: known
                .into_iter()
                .filter(|region| !self.unwritten.contains(region))
                .collect(),
            polls: self.polls.into_iter().collect(),
            is_whole_program: !self.shared.is_open,
            ..findings
        }
    }
}
