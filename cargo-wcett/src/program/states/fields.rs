//! The values of single fields, and how rules that span several stand to them.

use std::collections::BTreeMap;

use super::findings::Field;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::image::{Span, StaticRule};

/// By address. None overlaps another.
#[derive(Clone, Default)]
pub struct Fields(BTreeMap<Address, Field>);

fn exactly(value: u64) -> [Span; 1] {
    [Span::between(value as u32, value as u32)]
}

impl Fields {
    pub fn at(&self, address: Address) -> Option<&Field> {
        let (_, field) = self.0.range(..=address).next_back()?;
        field.region().contains(address).then_some(field)
    }

    /// Whether the field at `address`, if there is one, has one of its values in `memory`.
    pub fn allows(&self, memory: &impl Bytes, address: Address) -> bool {
        let value = |field: &Field| memory.read(field.address, field.size) as u32;
        self.at(address)
            .is_none_or(|field| field.allows(value(field)))
    }

    pub fn all(&self) -> impl Iterator<Item = &Field> {
        self.0.values()
    }

    pub fn remove(&mut self, region: Region) {
        let near = self.0.range(region.origin.saturating_sub(3)..region.end());
        let overlapping = near.filter(|(_, field)| field.region().overlaps(region));
        for address in overlapping
            .map(|(&address, _)| address)
            .collect::<Vec<Address>>()
        {
            self.0.remove(&address);
        }
    }

    /// In place of all that it overlaps. One that lies in two words is only left out.
    pub fn set(&mut self, field: Field) {
        self.remove(field.region());
        if field.address % 4 + field.size <= 4 {
            self.0.insert(field.address, field);
        }
    }

    /// Keeps of a field's values those among `spans`, unless there are none.
    pub fn narrow(&mut self, address: Address, size: u32, spans: &[Span]) {
        let narrowed = match self.at(address) {
            Some(known) if known.region() == Region::new(address, size) => {
                // Each loses the other's steps, so the one with fewer values goes first.
                let other = Field::new(address, size, spans.to_vec());
                let count =
                    |field: &Field| field.spans.iter().map(|span| span.count()).sum::<u64>();
                match count(known) <= count(&other) {
                    true => known.within(spans),
                    false => other.within(&known.spans),
                }
            }
            _ => Some(Field::new(address, size, spans.to_vec())),
        };
        narrowed.into_iter().for_each(|field| self.set(field));
    }

    /// Some of the values among `spans` that a place can hold. It may miss others.
    fn examples(&self, address: Address, size: u32, spans: &[Span]) -> Vec<u32> {
        let size = size.min(4);
        let is_among = |&value: &u32| spans.iter().any(|span| span.contains(value));
        let ends = |spans: &[Span]| -> Vec<u32> {
            spans
                .iter()
                .flat_map(|span| {
                    [
                        span.most,
                        span.least,
                        span.least.saturating_add(span.step).min(span.most),
                    ]
                })
                .collect()
        };
        let lowered = |field: &Field| {
            let distance = 8 * address.saturating_sub(field.address);
            let all = u32::MAX >> (32 - 8 * size);
            ends(&field.spans)
                .into_iter()
                .map(move |value| value >> distance & all)
        };
        let tried = ends(spans)
            .into_iter()
            .chain(self.at(address).into_iter().flat_map(lowered));
        let fits = |&value: &u32| {
            let is_allowed = |lane: u32| {
                self.at(address + lane)
                    .is_none_or(|field| can_hold(field, address, size, value))
            };
            (0..size).all(is_allowed)
        };
        tried.filter(is_among).filter(fits).collect()
    }

    /// A tag that chooses this variant of `variants`, and that its place can hold.
    fn tag_for(
        &self,
        address: Address,
        size: u32,
        variants: &[(Option<u64>, Vec<StaticRule>)],
        index: usize,
    ) -> Option<u64> {
        let (tag, rules) = &variants[index];
        if let Some(tag) = *tag {
            return self
                .examples(address, size, &exactly(tag))
                .first()
                .map(|_| tag);
        }
        // The tag is a niche in a member, whose own rule knows its values best.
        let own = rules.iter().find_map(|rule| match rule {
            StaticRule::OneOf {
                address: own,
                spans,
                ..
            } if *own == address => Some(spans.clone()),
            _ => None,
        });
        let spans = own.unwrap_or_else(|| {
            vec![
                Span::between(0, 0),
                Span::between(1, u32::MAX >> (32 - 8 * size.min(4))),
            ]
        });
        let is_free = |value: &u64| variants.iter().all(|(tag, _)| *tag != Some(*value));
        self.examples(address, size, &spans)
            .into_iter()
            .map(u64::from)
            .find(is_free)
    }

    /// `rule` without the parts that no value of the fields may satisfy. Such a part is about bytes
    /// that hold no value, as those of a variable that has been moved from.
    pub fn reconciled(&self, rule: StaticRule) -> Option<StaticRule> {
        let is_possible = match &rule {
            StaticRule::AtMost {
                address,
                size,
                most,
            } => !self
                .examples(*address, *size, &[Span::between(0, *most)])
                .is_empty(),
            StaticRule::OneOf {
                address,
                size,
                spans,
            } => !self.examples(*address, *size, spans).is_empty(),
            StaticRule::Outside {
                address,
                least,
                most,
            } => !self
                .examples(
                    *address,
                    4,
                    &[
                        Span::between(0, least - 1),
                        Span::between(most + 1, char::MAX.into()),
                    ],
                )
                .is_empty(),
            StaticRule::Pointer { address } => self.at(*address).is_none(),
            StaticRule::Choice {
                address,
                size,
                variants,
            } => {
                let reconcile = |(tag, rules): &(Option<u64>, Vec<StaticRule>)| {
                    (
                        *tag,
                        rules
                            .iter()
                            .filter_map(|rule| self.reconciled(rule.clone()))
                            .collect(),
                    )
                };
                let variants: Vec<(Option<u64>, Vec<StaticRule>)> =
                    variants.iter().map(reconcile).collect();
                (0..variants.len())
                    .find_map(|index| self.tag_for(*address, *size, &variants, index))?;
                return Some(StaticRule::Choice {
                    address: *address,
                    size: *size,
                    variants,
                });
            }
        };
        is_possible.then_some(rule)
    }

    /// Changes `memory` as little as it takes to satisfy `rule`, if that is easy.
    pub fn repair(&self, rule: &StaticRule, memory: &mut impl Bytes) {
        if rule.allows(&|address| memory.byte(address), Address::MAX) {
            return;
        }
        match rule {
            StaticRule::AtMost {
                address,
                size,
                most,
            } => {
                let example = self
                    .examples(*address, *size, &[Span::between(0, *most)])
                    .pop();
                memory.write(*address, *size, example.unwrap_or(0).into());
            }
            StaticRule::OneOf {
                address,
                size,
                spans,
            } => {
                let example = self.examples(*address, *size, spans).into_iter().max();
                memory.write(*address, *size, example.unwrap_or(0).into());
            }
            StaticRule::Outside { address, .. } => memory.write(*address, 4, 0),
            StaticRule::Pointer { .. } => {}
            StaticRule::Choice {
                address,
                size,
                variants,
            } => {
                let position = |tag: Option<u64>| variants.iter().position(|(own, _)| *own == tag);
                let present =
                    position(Some(memory.read(*address, *size))).or_else(|| position(None));
                let other = || {
                    let (index, tag) = (0..variants.len()).find_map(|index| {
                        Some((index, self.tag_for(*address, *size, variants, index)?))
                    })?;
                    memory.write(*address, *size, tag);
                    Some(index)
                };
                for rule in present
                    .or_else(other)
                    .into_iter()
                    .flat_map(|index| &variants[index].1)
                {
                    self.repair(rule, memory);
                }
            }
        }
    }
}

/// Whether a field may go with `value` in a place that overlaps it.
fn can_hold(field: &Field, address: Address, size: u32, value: u32) -> bool {
    let place = Region::new(address, size);
    if place.hull(field.region()) == place {
        let all = u32::MAX >> (32 - 8 * field.size);
        return field.allows(value >> (8 * (field.address - address)) & all);
    }
    // The field is the wider. Only those of its spans that have one value are looked into.
    let distance = 8 * address.saturating_sub(field.address);
    let all = u32::MAX >> (32 - 8 * size);
    field.spans.iter().any(|span| {
        span.count() > 1 && value <= span.most >> distance || span.least >> distance & all == value
    })
}

/// Memory that holds statics.
pub trait Bytes {
    fn byte(&self, address: Address) -> u8;
    fn set_byte(&mut self, address: Address, byte: u8);

    /// Up to eight bytes.
    fn read(&self, address: Address, size: u32) -> u64 {
        let bytes = (address..address + size.min(8)).rev();
        bytes.fold(0, |value, address| {
            value << 8 | u64::from(self.byte(address))
        })
    }

    fn write(&mut self, address: Address, size: u32, value: u64) {
        for (address, byte) in (address..address + size).zip(value.to_le_bytes()) {
            self.set_byte(address, byte);
        }
    }
}
