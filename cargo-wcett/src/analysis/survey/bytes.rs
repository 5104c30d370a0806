//! Takes bytes out of a word's values, and puts them in.

use super::value::{Halves, Node, Part, Source, Value, Values};
use crate::analysis::term::Range;
use crate::hardware::ir::Operator;
use crate::hardware::platform::Platform;

/// Some of a word's bytes. `offset` is a multiple of `size`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lanes {
    pub offset: u32,
    pub size: u32,
}

impl Lanes {
    pub fn at(address: u32, size: u32) -> Self {
        Self {
            offset: address % 4,
            size,
        }
    }

    fn of(self, range: Range) -> Range {
        let zero = Range::exactly(0);
        let distance = Range::exactly(8 * self.offset);
        let lowered = Range::of(Operator::ShiftRight, range, distance, zero);
        let all = Range::of_bytes(self.size);
        if lowered.most <= all.most {
            return lowered;
        }
        Range::of(Operator::And, lowered, Range::exactly(all.most), zero)
    }
}

impl Values<'_> {
    /// What a load of `lanes` gives. The bytes of a pointer remember its object.
    pub fn extract(&mut self, word: Value, lanes: Lanes) -> Value {
        self.cut(word, lanes, true)
    }

    fn cut(&mut self, word: Value, lanes: Lanes, keeps_objects: bool) -> Value {
        if lanes.size == 4 {
            return word;
        }
        let Node { parts, halves } = self.node(word).clone();
        let cut = |part: &Part| {
            let is_dropped = part.object().is_some() && !keeps_objects;
            Part {
                source: if is_dropped {
                    Source::Noise
                } else {
                    part.source
                },
                range: lanes.of(part.range),
            }
        };
        let whole = self.of(parts.iter().map(cut));
        let from_halves = match halves {
            None => Value::NONE,
            Some(halves) if lanes.offset >= 2 * halves.size => self.constant(0),
            Some(halves) if lanes.size > halves.size => self.pair(halves),
            Some(Halves { size, values }) => {
                let offset = lanes.offset % size;
                let half = values[(lanes.offset / size) as usize];
                self.cut(half, Lanes { offset, ..lanes }, true)
            }
        };
        self.join(whole, from_halves)
    }

    fn pair(&mut self, halves: Halves) -> Value {
        if halves.values == [Value::NONE; 2] {
            return Value::NONE;
        }
        self.intern(Node {
            parts: [].into(),
            halves: Some(halves),
        })
    }

    /// The word after a store of `value` to `lanes`. What is left of a pointer is no pointer.
    pub fn insert(&mut self, word: Value, lanes: Lanes, value: Value) -> Value {
        let value = self.extract(value, Lanes { offset: 0, ..lanes });
        self.replace(word, 4, lanes, value)
    }

    fn replace(&mut self, old: Value, width: u32, lanes: Lanes, new: Value) -> Value {
        if lanes.size == width {
            return new;
        }
        let size = width / 2;
        let is_word = width == 4;
        let mut values = [0, size].map(|offset| self.cut(old, Lanes { offset, size }, !is_word));
        let half = (lanes.offset / size) as usize;
        let offset = lanes.offset % size;
        values[half] = self.replace(values[half], size, Lanes { offset, ..lanes }, new);
        self.pair(Halves { size, values })
    }

    /// Any `size` bytes, which may come of the pointers among `value`.
    pub fn blurred(&mut self, value: Value, size: u32) -> Value {
        let range = Range::of_bytes(size);
        let parts = self.parts(value);
        let objects = parts.iter().filter(|part| part.object().is_some());
        let sources = objects.map(|part| part.source).chain([Source::Noise]);
        self.of(sources
            .map(|source| Part { source, range })
            .collect::<Vec<Part>>())
    }

    /// Whether some of `value` points into the object that holds `word`.
    pub fn points_near(&self, value: Value, word: u32) -> bool {
        let parts = &self.node(value).parts;
        parts
            .iter()
            .any(|part| part.object().is_some_and(|object| object.contains(word)))
    }

    /// The same values, of which only pointers and the addresses of devices can be taken for such.
    pub fn as_noise(&mut self, value: Value, platform: &Platform) -> Value {
        if value == Value::NONE {
            return value;
        }
        let Node { parts, halves } = self.node(value).clone();
        let is_device = |part: Part| part.may_be_address() && platform.is_device(part.range.least);
        let renamed = parts.iter().map(|&part| match part.source {
            Source::Number if !is_device(part) && part.range.most > 0 => Part {
                source: Source::Noise,
                ..part
            },
            _ => part,
        });
        let renamed = self.of(renamed);
        let halves = halves.map_or(Value::NONE, |halves| self.pair(halves));
        self.join(renamed, halves)
    }
}
