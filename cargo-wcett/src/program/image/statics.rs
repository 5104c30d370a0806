//! Takes a static's address; gives the values that its type allows, from the debug information.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Image;
use super::types::{Entry, Kind, Member, Type, Types};
use crate::hardware::ir::Address;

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
                    .map(|&value| (Some(value as u64), Vec::new()))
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
    /// By the address of each static, or of each piece of one.
    rules: BTreeMap<Address, Vec<StaticRule>>,
    /// Those that lie in one piece, with their names.
    pub whole: BTreeMap<Address, (String, Arc<Type>)>,
}

/// Some bytes of a static, and where they lie.
struct Fragment {
    offsets: Range<u32>,
    address: Address,
}

impl Statics {
    pub fn read(image: &Image) -> Self {
        let mut statics = Self::default();
        let Some(types) = Types::new(image.described()) else {
            return statics;
        };
        types.each(gimli::DW_TAG_variable, |variable| {
            statics.add(image, &types, &variable)
        });
        statics
    }

    fn add<'a>(&mut self, image: &Image, types: &Types<'a>, variable: &Entry<'a>) {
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
        let fragments = fragments(types, variable).unwrap_or_default();
        let fragments: Vec<Fragment> = fragments.into_iter().filter_map(in_timed_image).collect();
        let Some(ty) = fragments
            .first()
            .and_then(|_| types.type_of(variable))
            .filter(|ty| ty.size > 0)
        else {
            return;
        };
        let place = |offset: u32, size: u32| {
            let holds = |fragment: &&Fragment| {
                fragment.offsets.start <= offset && offset + size <= fragment.offsets.end
            };
            fragments
                .iter()
                .find(holds)
                .map(|fragment| fragment.address + (offset - fragment.offsets.start))
        };
        let rules: Vec<StaticRule> = StaticRule::of(&ty, 0)
            .iter()
            .filter_map(|rule| rule.moved(&place))
            .collect();
        self.rules.extend(
            fragments
                .iter()
                .map(|fragment| (fragment.address, rules.clone())),
        );
        if let Some(address) = place(0, ty.size) {
            self.whole.insert(address, (types.name(variable), ty));
        }
    }

    /// The last static that starts at or before `address`.
    pub fn rules_at(&self, address: Address) -> Option<(Address, &[StaticRule])> {
        self.rules
            .range(..=address)
            .next_back()
            .map(|(&start, rules)| (start, rules.as_slice()))
    }
}

/// Where a static lies. LLVM merges neighbouring statics, and splits those whose fields are used
/// apart.
fn fragments<'a>(types: &Types<'a>, variable: &Entry<'a>) -> Option<Vec<Fragment>> {
    let mut fragments = Vec::new();
    let mut current = None;
    let mut offset = 0;
    for operation in types.location(variable)? {
        match operation {
            gimli::Operation::Address { address } => current = Some(address as Address),
            gimli::Operation::PlusConstant { value } => current = Some(current? + value as Address),
            gimli::Operation::Piece { size_in_bits, .. } if size_in_bits % 8 == 0 => {
                let offsets = offset..offset + (size_in_bits / 8) as u32;
                offset = offsets.end;
                fragments.extend(current.take().map(|address| Fragment { offsets, address }));
            }
            _ => return None,
        }
    }
    fragments.extend(current.map(|address| Fragment {
        offsets: 0..u32::MAX,
        address,
    }));
    Some(fragments)
}
