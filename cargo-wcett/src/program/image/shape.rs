//! The types of arguments, and how they lie in the input buffer.

/// The address of a function whose debug information names a referent's type. The first runtime has
/// none.
#[derive(Clone, Copy, Default)]
pub struct TypeHint(pub Option<u32>);

/// An edit elsewhere moves it, and that changes no shape.
impl std::fmt::Debug for TypeHint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("..")
    }
}

#[derive(Clone, Debug)]
pub enum Shape {
    Scalar {
        kind: ScalarKind,
        size: u32,
    },
    NonZero(Box<Shape>),
    Array {
        length: u32,
        element: Box<Shape>,
    },
    Reference {
        mutable: bool,
        alignment: u32,
        /// Of the referent in memory. The first runtime does not tell it.
        size: Option<u32>,
        type_hint: TypeHint,
        referent: Box<Shape>,
    },
    /// A `u32` length, then `capacity` elements.
    Slice {
        mutable: bool,
        alignment: u32,
        /// Of one element in memory.
        size: Option<u32>,
        type_hint: TypeHint,
        capacity: u32,
        element: Box<Shape>,
    },
    Str {
        capacity: u32,
    },
    /// A tuple, a struct, a variant or the call of a constructor.
    Record {
        name: String,
        style: Style,
        fields: Vec<(String, Shape)>,
    },
    /// A tag, then every variant.
    Enum(Vec<Shape>),
    /// A `RefCell`, which the caller may have borrowed.
    Borrowable(Box<Shape>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Unit,
    Tuple,
    Named,
    /// The call of a constructor.
    Call,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScalarKind {
    Unsigned,
    Signed,
    Float,
    Bool,
    Char,
    /// A byte of a string.
    Text,
}

/// One number in the buffer.
#[derive(Clone, Copy, Debug)]
pub struct Scalar {
    pub offset: u32,
    pub size: u32,
    pub kind: ScalarKind,
    /// No valid value lies outside these, as unsigned.
    pub least: u128,
    pub most: u128,
}

impl Scalar {
    pub fn new(offset: u32, size: u32, kind: ScalarKind) -> Self {
        let most = match kind {
            ScalarKind::Bool => 1,
            ScalarKind::Char => char::MAX.into(),
            _ => u128::MAX >> (128 - 8 * size.clamp(1, 16)),
        };
        Self {
            offset,
            size,
            kind,
            least: 0,
            most,
        }
    }

    pub fn read(&self, bytes: &[u8]) -> u128 {
        bytes[self.offset as usize..][..self.size as usize]
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u128::from(byte))
    }

    pub fn write(&self, bytes: &mut [u8], value: u128) {
        bytes[self.offset as usize..][..self.size as usize]
            .copy_from_slice(&value.to_le_bytes()[..self.size as usize]);
    }
}

impl Shape {
    /// The size of an enum's tag.
    pub fn tag_size(variants: &[Self]) -> u32 {
        1 + u32::from(variants.len() > 256)
    }

    /// Bytes of the input buffer.
    pub fn size(&self) -> u32 {
        match self {
            Self::Scalar { size, .. } => *size,
            Self::NonZero(inner)
            | Self::Borrowable(inner)
            | Self::Reference {
                referent: inner, ..
            } => inner.size(),
            Self::Array { length, element } => length * element.size(),
            Self::Slice {
                capacity, element, ..
            } => 4 + capacity * element.size(),
            Self::Str { capacity } => 4 + capacity,
            Self::Record { fields, .. } => fields.iter().map(|(_, field)| field.size()).sum(),
            Self::Enum(variants) => {
                Self::tag_size(variants) + variants.iter().map(Self::size).sum::<u32>()
            }
        }
    }

    /// Whether this or any shape within it satisfies `is_wanted`.
    fn any(&self, is_wanted: &impl Fn(&Self) -> bool) -> bool {
        is_wanted(self)
            || match self {
                Self::Scalar { .. } | Self::NonZero(_) | Self::Str { .. } => false,
                Self::Array { element: inner, .. } | Self::Slice { element: inner, .. } => {
                    inner.any(is_wanted)
                }
                Self::Reference {
                    referent: inner, ..
                }
                | Self::Borrowable(inner) => inner.any(is_wanted),
                Self::Record { fields, .. } => fields.iter().any(|(_, field)| field.any(is_wanted)),
                Self::Enum(variants) => variants.iter().any(|variant| variant.any(is_wanted)),
            }
    }

    /// Whether a caller has choices in it that are no part of its value.
    pub fn has_sites(&self) -> bool {
        self.any(&|shape| {
            matches!(
                shape,
                Self::Reference { .. }
                    | Self::Slice { .. }
                    | Self::Str { .. }
                    | Self::Borrowable(_)
            )
        })
    }

    /// Whether every byte of a value is always a part of it, whatever the compiler's layout.
    pub fn is_plain(&self) -> bool {
        !self.any(&|shape| matches!(shape, Self::Record { .. } | Self::Enum(_)))
    }

    pub fn is_cell(&self) -> bool {
        matches!(self, Self::Record { name, .. } if name.starts_with("core::cell::"))
    }

    pub fn has_ref_cells(&self) -> bool {
        self.any(&|shape| match shape {
            Self::Record { name, .. } => name.starts_with("core::cell::RefCell"),
            _ => false,
        })
    }

    pub fn has_constructors(&self) -> bool {
        self.any(&|shape| {
            matches!(
                shape,
                Self::Record {
                    style: Style::Call,
                    ..
                }
            )
        })
    }

    /// A constructor may build anything.
    pub fn may_hold_cells(&self) -> bool {
        self.any(&Self::is_cell) || self.has_constructors()
    }

    /// Every number in the buffer, in order.
    pub fn scalars(&self) -> Vec<Scalar> {
        let mut scalars = Vec::new();
        self.flatten(&mut scalars);
        scalars
    }

    fn flatten(&self, scalars: &mut Vec<Scalar>) {
        let offset = scalars.last().map_or(0, |last| last.offset + last.size);
        let counter = |size: u32, most: u32| Scalar {
            most: most.into(),
            ..Scalar::new(offset, size, ScalarKind::Unsigned)
        };
        match self {
            Self::Scalar { kind, size } => scalars.push(Scalar::new(offset, *size, *kind)),
            Self::NonZero(inner) => scalars.extend(inner.scalars().iter().map(|&scalar| Scalar {
                offset,
                least: 1,
                ..scalar
            })),
            Self::Array { element, .. } if element.size() == 0 => {}
            Self::Array { length, element } => (0..*length).for_each(|_| element.flatten(scalars)),
            Self::Reference {
                referent: inner, ..
            }
            | Self::Borrowable(inner) => inner.flatten(scalars),
            Self::Slice {
                capacity, element, ..
            } => {
                scalars.push(counter(4, *capacity));
                (0..*capacity).for_each(|_| element.flatten(scalars));
            }
            Self::Str { capacity } => {
                scalars.push(counter(4, *capacity));
                scalars.extend(
                    (0..*capacity)
                        .map(|index| Scalar::new(offset + 4 + index, 1, ScalarKind::Text)),
                );
            }
            Self::Record { fields, .. } => {
                fields.iter().for_each(|(_, field)| field.flatten(scalars))
            }
            Self::Enum(variants) => {
                scalars.push(counter(Self::tag_size(variants), variants.len() as u32 - 1));
                variants.iter().for_each(|variant| variant.flatten(scalars));
            }
        }
    }
}
