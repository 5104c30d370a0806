//! Takes a static's address; gives the values that its type allows, from the debug information.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use gimli::Operation;

use super::Image;
use super::types::{Entry, Kind, Member, Type, Types};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

/// Evenly spaced numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub least: u32,
    pub most: u32,
    /// A power of 2.
    pub step: u32,
}

impl Span {
    pub fn between(least: u32, most: u32) -> Self {
        Self {
            least,
            most,
            step: 1,
        }
    }

    pub fn contains(self, value: u32) -> bool {
        (self.least..=self.most).contains(&value) && (value - self.least).is_multiple_of(self.step)
    }

    pub fn count(self) -> u64 {
        u64::from((self.most - self.least) / self.step) + 1
    }

    /// Its numbers from `least` to `most`, if it has any.
    pub fn cut(self, least: u32, most: u32) -> Option<Self> {
        let skipped = least
            .saturating_sub(self.least)
            .checked_next_multiple_of(self.step)?;
        let least = self.least.checked_add(skipped)?;
        let length = most.min(self.most).checked_sub(least)?;
        Some(Self {
            least,
            most: least + length - length % self.step,
            ..self
        })
    }
}

/// A condition on some bytes of a static.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StaticRule {
    /// A `bool` or a `char`.
    AtMost {
        address: Address,
        size: u32,
        most: u32,
    },
    /// A `char`, which is never a surrogate.
    Outside {
        address: Address,
        least: u32,
        most: u32,
    },
    /// A pointer or a length, whose values are known.
    OneOf {
        address: Address,
        size: u32,
        spans: Vec<Span>,
    },
    /// A pointer. Any value is allowed, but a random one is worth nothing.
    Pointer { address: Address },
    /// An enum: the rules of the variant that the tag selects. A variant without a tag value takes
    /// all others.
    Choice {
        address: Address,
        size: u32,
        variants: Vec<(Option<u64>, Vec<StaticRule>)>,
    },
}

impl StaticRule {
    /// The rules for a value at `address`. A type that cannot be read gets none, which only widens
    /// the inputs.
    pub fn of(ty: &Type, address: Address) -> Vec<Self> {
        let of_members = |members: &[Member]| -> Vec<Self> {
            members
                .iter()
                .flat_map(|member| Self::of(&member.ty, address + member.offset))
                .collect()
        };
        let size = ty.size;
        match &ty.kind {
            Kind::Pointer(_) => vec![Self::Pointer { address }],
            Kind::Bool => vec![Self::AtMost {
                address,
                size,
                most: 1,
            }],
            Kind::Char => vec![
                Self::AtMost {
                    address,
                    size,
                    most: char::MAX.into(),
                },
                Self::Outside {
                    address,
                    least: 0xD800,
                    most: 0xDFFF,
                },
            ],
            Kind::Tags(values) if (1..=8).contains(&size) => {
                let variants = values
                    .iter()
                    .map(|(value, _)| (Some(*value as u64), Vec::new()))
                    .collect();
                vec![Self::Choice {
                    address,
                    size,
                    variants,
                }]
            }
            Kind::Array { count, element } => {
                let elements =
                    (0..*count).map(|index| Self::of(element, address + index * element.size));
                elements
                    .take_while(|rules| !rules.is_empty())
                    .flatten()
                    .collect()
            }
            Kind::Struct(members) => of_members(members),
            Kind::Enum(choice) => match choice.tag {
                Some((offset, size @ 1..=8)) => {
                    let variants = choice.variants.iter();
                    let variants = variants
                        .map(|own| (own.tag.map(|tag| tag as u64), of_members(&own.members)));
                    vec![Self::Choice {
                        address: address + offset,
                        size,
                        variants: variants.collect(),
                    }]
                }
                _ => Vec::new(),
            },
            _ => Vec::new(),
        }
    }

    /// The same rule for bytes that lie elsewhere. `place` takes an address and a size.
    pub fn moved(&self, place: &dyn Fn(Address, u32) -> Option<Address>) -> Option<Self> {
        Some(match *self {
            Self::Pointer { address } => Self::Pointer {
                address: place(address, 4)?,
            },
            Self::AtMost {
                address,
                size,
                most,
            } => Self::AtMost {
                address: place(address, size)?,
                size,
                most,
            },
            Self::OneOf {
                address,
                size,
                ref spans,
            } => Self::OneOf {
                address: place(address, size)?,
                size,
                spans: spans.clone(),
            },
            Self::Outside {
                address,
                least,
                most,
            } => Self::Outside {
                address: place(address, 4)?,
                least,
                most,
            },
            Self::Choice {
                address,
                size,
                ref variants,
            } => {
                let moved =
                    |rules: &[Self]| rules.iter().filter_map(|rule| rule.moved(place)).collect();
                Self::Choice {
                    address: place(address, size)?,
                    size,
                    variants: variants
                        .iter()
                        .map(|(tag, rules)| (*tag, moved(rules)))
                        .collect(),
                }
            }
        })
    }

    /// Whether memory, read by `byte`, satisfies it, and the byte at `changed` is no part of a
    /// pointer.
    pub fn allows(&self, byte: &dyn Fn(Address) -> u8, changed: Address) -> bool {
        let read = |address: Address, size: u32| {
            (0..size.min(8)).rev().fold(0u64, |value, index| {
                value << 8 | u64::from(byte(address + index))
            })
        };
        match self {
            Self::Pointer { address } => changed.wrapping_sub(*address) >= 4,
            Self::AtMost {
                address,
                size,
                most,
            } => read(*address, *size) <= u64::from(*most),
            Self::OneOf {
                address,
                size,
                spans,
            } => {
                let value = read(*address, *size) as u32;
                spans.iter().any(|span| span.contains(value))
            }
            Self::Outside {
                address,
                least,
                most,
            } => !(*least..=*most).contains(&(read(*address, 4) as u32)),
            Self::Choice {
                address,
                size,
                variants,
            } => {
                let with_tag = |tag: Option<u64>| variants.iter().find(|(value, _)| *value == tag);
                let chosen = with_tag(Some(read(*address, *size))).or_else(|| with_tag(None));
                chosen.is_some_and(|(_, rules)| rules.iter().all(|rule| rule.allows(byte, changed)))
            }
        }
    }
}

/// What the debug information says of the writable statics.
#[derive(Default)]
pub struct Statics {
    pub all: Vec<Static>,
    /// Those that lie in one piece, with their names.
    pub whole: BTreeMap<Address, (String, Arc<Type>)>,
}

#[derive(Clone)]
pub struct Static {
    pub name: String,
    /// The crate that defines it.
    pub origin: String,
    pub ty: Arc<Type>,
    fragments: Vec<Fragment>,
}

/// Some bytes of a static, and where they lie.
#[derive(Clone)]
struct Fragment {
    offsets: Range<u32>,
    address: Address,
    /// LLVM keeps what only ever has two values as a byte of 0 or 1. These are the two.
    flag: Option<[u64; 2]>,
    /// How far it lies into the block that LLVM has merged it into.
    distance: u32,
}

impl Fragment {
    fn holds(&self, offset: u32, size: u32) -> bool {
        self.offsets.start <= offset && offset + size <= self.offsets.end
    }
}

impl Static {
    /// A value that lies in one piece.
    pub fn at(address: Address, name: String, ty: Arc<Type>) -> Self {
        let offsets = 0..ty.size;
        Self {
            name,
            origin: String::new(),
            ty,
            fragments: vec![Fragment {
                offsets,
                address,
                flag: None,
                distance: 0,
            }],
        }
    }

    /// Where some of its bytes lie, if they do so together.
    pub fn place(&self, offset: u32, size: u32) -> Option<Address> {
        let fragment = self
            .fragments
            .iter()
            .find(|own| own.holds(offset, size) && own.flag.is_none())?;
        Some(fragment.address + (offset - fragment.offsets.start))
    }

    /// For bytes that are kept as a flag: where that lies, and their value for 0 and for 1.
    pub fn flag(&self, offset: u32, size: u32) -> Option<(Address, [u64; 2])> {
        let fragment = self.fragments.iter().find(|own| own.holds(offset, size))?;
        let cut = |whole: u64| {
            let lowered = whole
                .checked_shr(8 * (offset - fragment.offsets.start))
                .unwrap_or(0);
            lowered & u64::MAX >> (u64::BITS - 8 * size.clamp(1, 8))
        };
        Some((fragment.address, fragment.flag?.map(cut)))
    }

    pub fn regions(&self) -> impl Iterator<Item = Region> {
        self.fragments.iter().map(
            |Fragment {
                 offsets,
                 address,
                 flag,
                 ..
             }| {
                let length = offsets.end.min(self.ty.size).saturating_sub(offsets.start);
                Region::new(*address, if flag.is_some() { 1 } else { length })
            },
        )
    }

    /// For each piece, the memory from where code starts its pointers to the piece's end.
    pub fn blocks(&self) -> impl Iterator<Item = Region> {
        let pieces = self.fragments.iter().zip(self.regions());
        pieces.map(|(fragment, own)| {
            own.hull(Region::new(own.origin.saturating_sub(fragment.distance), 0))
        })
    }

    /// Moves rules whose addresses are offsets into it.
    pub fn placed(&self, rules: &[StaticRule]) -> Vec<StaticRule> {
        let place = |offset: u32, size: u32| self.place(offset, size);
        rules.iter().filter_map(|rule| rule.moved(&place)).collect()
    }

    fn read<'a>(image: &Image, types: &Types<'a>, variable: &Entry<'a>) -> Option<Self> {
        let in_timed_image = |fragment: Fragment| {
            let twin = image.twin.as_ref();
            let address = twin.map_or(Some(fragment.address), |twin| {
                twin.original(fragment.address)
            })?;
            image.segment(address)?.writable.then_some(Fragment {
                address,
                ..fragment
            })
        };
        let fragments = fragments(types, variable)?;
        let fragments: Vec<Fragment> = fragments.into_iter().filter_map(in_timed_image).collect();
        fragments.first()?;
        Some(Self {
            ty: types.type_of(variable).filter(|ty| ty.size > 0)?,
            name: types.name(variable),
            origin: types.crate_of(variable),
            fragments,
        })
    }
}

impl Statics {
    pub fn read(image: &Image) -> Self {
        let mut statics = Self::default();
        let is_writable = |section: &super::Section| {
            image
                .segment(section.region.origin)
                .is_some_and(|segment| segment.writable)
        };
        let has_any = image.sections.iter().any(is_writable);
        let Some(types) = has_any.then(|| Types::new(image.described())).flatten() else {
            return statics;
        };
        types.each(gimli::DW_TAG_variable, |variable| {
            statics.all.extend(Static::read(image, &types, &variable))
        });
        for own in &statics.all {
            if let Some(address) = own.place(0, own.ty.size) {
                statics
                    .whole
                    .insert(address, (own.name.clone(), own.ty.clone()));
            }
        }
        statics
    }
}

/// Where a static lies. LLVM merges neighbouring statics, and splits those whose fields are used
/// apart.
fn fragments<'a>(types: &Types<'a>, variable: &Entry<'a>) -> Option<Vec<Fragment>> {
    let operations = types.location(variable)?;
    let mut fragments = Vec::new();
    let mut offset = 0;
    for piece in operations.split_inclusive(|own| matches!(own, Operation::Piece { .. })) {
        let (place, offsets) = match *piece {
            [ref place @ .., Operation::Piece { size_in_bits, .. }] if size_in_bits % 8 == 0 => {
                (place, offset..offset + (size_in_bits / 8) as u32)
            }
            [.., Operation::Piece { .. }] => return None,
            _ => (piece, 0..u32::MAX),
        };
        offset = offsets.end;
        fragments.extend(fragment(place, offsets));
    }
    Some(fragments)
}

/// `None` for bytes that lie nowhere.
fn fragment<R: gimli::Reader>(place: &[Operation<R>], offsets: Range<u32>) -> Option<Fragment> {
    use Operation::{Deref, Mul, Plus, PlusConstant, StackValue, UnsignedConstant};
    let (base, distance, rest) = match *place {
        [
            Operation::Address { address },
            PlusConstant { value },
            ref rest @ ..,
        ] => (address, value, rest),
        [Operation::Address { address }, ref rest @ ..] => (address, 0, rest),
        _ => return None,
    };
    let flag = match *rest {
        [] => None,
        [
            Deref { size: 1, .. },
            UnsignedConstant { value: step },
            Mul,
            UnsignedConstant { value: first },
            Plus,
            StackValue,
        ] => Some([first, first.wrapping_add(step)]),
        _ => return None,
    };
    Some(Fragment {
        offsets,
        address: base.wrapping_add(distance) as Address,
        distance: distance as u32,
        flag,
    })
}
