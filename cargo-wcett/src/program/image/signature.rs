//! The types of a function's arguments and result, and of all that its arguments refer to.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::shape::{Shape, Style, TypeHint};
use super::types::{Entry, Kind, Member, Type, Types};
use super::{Image, Marked};
use crate::hardware::ir::{Address, code_address};

/// The harness's variable that holds a pointer to the marked function.
const POINTER_VARIABLE: &str = "__function";
/// What the runtime adds to the room for each referent, beyond its size and alignment.
const SPARE_ROOM: u32 = 8;

#[derive(Clone, Debug)]
pub struct Signature {
    pub parameters: Vec<Arc<Type>>,
    /// `None` for `()`.
    pub result: Option<Arc<Type>>,
}

/// A place in the arguments where a caller has a choice that is no part of their value.
#[derive(Clone, Debug)]
pub struct Site {
    /// As in Rust: `message.tail`.
    pub path: String,
    pub kind: SiteKind,
}

#[derive(Clone, Debug)]
pub enum SiteKind {
    /// Where a referent lies.
    Referent(Referent),
    /// How a `RefCell` is borrowed.
    Borrow,
}

#[derive(Clone, Debug)]
pub struct Referent {
    pub alignment: u32,
    /// Of the referent, or of one element of a slice.
    pub element_size: u32,
    pub element: Option<Arc<Type>>,
    pub capacity: u32,
    /// Where the input buffer holds a slice's length.
    pub length_at: Option<u32>,
    /// The bytes of the input buffer that it is made from.
    pub source: Range<u32>,
    /// Where its room starts, after the input buffer.
    pub room_at: u32,
    /// Whether it is reached through a `&`, so that other references may lead to it too.
    pub is_shared: bool,
    /// Whether nothing can change it, so that it may be a constant.
    pub is_constant: bool,
    /// Whether a function of the user's makes it.
    pub is_built: bool,
}

/// Follows a shape and its type side by side, in the order in which the harness decodes them.
struct Walk<'t, 'a> {
    signatures: &'t Signatures<'a>,
    sites: Vec<Site>,
    buffer_at: u32,
    room_at: u32,
}

fn members(ty: Option<&Type>) -> &[Member] {
    match ty.map(|ty| &ty.kind) {
        Some(Kind::Struct(members)) => members,
        _ => &[],
    }
}

/// What a `Cell` or a `RefCell` holds, within its `UnsafeCell`.
fn contents(cell: Option<&Type>) -> &[Member] {
    members(
        members(cell)
            .iter()
            .find(|member| member.name == "value")
            .map(|member| &*member.ty),
    )
}

impl Walk<'_, '_> {
    fn pointee(&self, pointer: Option<&Type>, type_hint: TypeHint) -> Option<Arc<Type>> {
        let declared = || self.signatures.types.as_ref()?.pointee(pointer?);
        declared().or_else(|| self.signatures.witnessed(type_hint))
    }

    fn visit(&mut self, shape: &Shape, ty: Option<&Type>, path: &str, is_shared: bool) {
        let end = self.buffer_at + shape.size();
        match shape {
            _ if !shape.has_sites() => {}
            Shape::Reference {
                referent,
                type_hint,
                ..
            } => {
                let element = self.pointee(ty, *type_hint);
                let is_shared = self.add_referent(shape, element.clone(), path, is_shared);
                self.visit(referent, element.as_deref(), path, is_shared);
            }
            Shape::Slice { .. } | Shape::Str { .. } => {
                let type_hint = if let Shape::Slice { type_hint, .. } = shape {
                    *type_hint
                } else {
                    TypeHint::default()
                };
                let element = self.pointee(members(ty).first().map(|data| &*data.ty), type_hint);
                let is_shared = self.add_referent(shape, element.clone(), path, is_shared);
                self.buffer_at += 4;
                if let Shape::Slice {
                    capacity,
                    element: inner,
                    ..
                } = shape
                {
                    self.visit_elements(inner, *capacity, element.as_deref(), path, is_shared);
                }
            }
            Shape::Array { length, element } => {
                let inner = ty.and_then(|ty| ty.parts().first().map(|(_, part)| &***part));
                self.visit_elements(element, *length, inner, path, is_shared);
            }
            Shape::Borrowable(cell) => {
                self.sites.push(Site {
                    path: path.into(),
                    kind: SiteKind::Borrow,
                });
                self.visit(cell, ty, path, is_shared);
            }
            // The debug information has the type that a constructor builds, and not those that it
            // takes.
            Shape::Record {
                style: Style::Call, ..
            } => self.visit_fields(shape, &[], path, is_shared),
            Shape::Record { .. } if shape.is_cell() => {
                self.visit_fields(shape, contents(ty), path, is_shared)
            }
            Shape::Record { .. } => self.visit_fields(shape, members(ty), path, is_shared),
            Shape::Enum(variants) => {
                self.buffer_at += Shape::tag_size(variants);
                for (index, variant) in variants.iter().enumerate() {
                    let known = match ty.map(|ty| &ty.kind) {
                        Some(Kind::Enum(choice)) => choice.variants.get(index),
                        _ => None,
                    };
                    self.visit_fields(
                        variant,
                        known.map_or(&[], |variant| &variant.members),
                        path,
                        is_shared,
                    );
                }
            }
            Shape::Scalar { .. } | Shape::NonZero(_) => {}
        }
        self.buffer_at = end;
    }

    fn visit_elements(
        &mut self,
        element: &Shape,
        count: u32,
        ty: Option<&Type>,
        path: &str,
        is_shared: bool,
    ) {
        if element.has_sites() {
            (0..count)
                .for_each(|index| self.visit(element, ty, &format!("{path}[{index}]"), is_shared));
        }
    }

    fn visit_fields(&mut self, record: &Shape, members: &[Member], path: &str, is_shared: bool) {
        let Shape::Record { fields, .. } = record else {
            return;
        };
        for (index, (name, field)) in fields.iter().enumerate() {
            let label = if name.is_empty() {
                index.to_string()
            } else {
                name.clone()
            };
            let ty = members.get(index).map(|member| &*member.ty);
            self.visit(field, ty, &format!("{path}.{label}"), is_shared);
        }
    }

    /// Gives whether the referent is shared.
    fn add_referent(
        &mut self,
        shape: &Shape,
        element: Option<Arc<Type>>,
        path: &str,
        is_shared: bool,
    ) -> bool {
        let (mutable, alignment, stated_size, capacity, inner) = match shape {
            Shape::Reference {
                mutable,
                alignment,
                size,
                referent,
                ..
            } => (*mutable, *alignment, *size, 1, Some(referent)),
            Shape::Slice {
                mutable,
                alignment,
                size,
                capacity,
                element,
                ..
            } => (*mutable, *alignment, *size, *capacity, Some(element)),
            _ => (false, 1, Some(1), shape.size() - 4, None),
        };
        let element_size = stated_size
            .or(element.as_ref().map(|ty| ty.size))
            .unwrap_or(0);
        let element = element.filter(|ty| ty.size == element_size);
        let may_change = element.as_ref().map_or_else(
            || inner.is_some_and(|inner| inner.may_hold_cells()),
            |ty| ty.has_cells(),
        );
        let referent = Referent {
            alignment,
            element_size,
            element,
            capacity,
            length_at: (!matches!(shape, Shape::Reference { .. })).then_some(self.buffer_at),
            source: self.buffer_at..self.buffer_at + shape.size(),
            room_at: self.room_at,
            is_shared: is_shared || !mutable,
            is_constant: !mutable && !may_change,
            is_built: inner.is_some_and(|inner| inner.has_constructors()),
        };
        self.room_at += element_size * capacity + alignment + SPARE_ROOM;
        self.sites.push(Site {
            path: path.into(),
            kind: SiteKind::Referent(referent),
        });
        is_shared || !mutable
    }
}

/// Finds functions in an image's debug information.
pub struct Signatures<'a> {
    image: &'a Image,
    types: Option<Types<'a>>,
    /// By where their code starts in the image that holds the debug information.
    functions: FxHashMap<Address, Entry<'a>>,
}

impl<'a> Signatures<'a> {
    pub fn new(image: &'a Image) -> Self {
        let types = Types::new(image.described());
        let mut functions = FxHashMap::default();
        if let Some(types) = &types {
            types.each(gimli::DW_TAG_subprogram, |entry| {
                functions.extend(types.start(&entry).zip(Some(entry)))
            });
        }
        Self {
            image,
            types,
            functions,
        }
    }

    fn function(&self, address: Address) -> Option<&Entry<'a>> {
        self.functions.get(
            &self
                .image
                .twin
                .as_ref()
                .map_or(Some(address), |twin| twin.start_of(address))?,
        )
    }

    /// What the function at `address` returns: `Some(None)` for `()`, and `None` if that is not
    /// known.
    pub fn result_of(&self, address: Address) -> Option<Option<Arc<Type>>> {
        let types = self.types.as_ref()?;
        let function = types.declaration(self.function(address)?);
        // With line tables alone, no function has a type. Nor has any in `core`.
        match types.follow(&function, gimli::DW_AT_type) {
            Some(_) => types.type_of(&function).map(Some),
            None => types.has_types(&function).then_some(None),
        }
    }

    /// The types of the arguments of the function at `address`, if those are known.
    pub fn parameters_of(&self, address: Address) -> Option<Vec<Option<Arc<Type>>>> {
        let types = self.types.as_ref()?;
        let function = self
            .function(address)
            .filter(|function| types.has_types(function))?;
        let parameters =
            types.children_with(&types.declaration(function), gimli::DW_TAG_formal_parameter)?;
        Some(
            parameters
                .iter()
                .map(|parameter| types.type_of(parameter))
                .collect(),
        )
    }

    /// What the first argument of the function at `address` points to.
    pub fn first_pointee(&self, address: Address) -> Option<Arc<Type>> {
        let pointer = self.parameters_of(address)?.into_iter().next()??;
        self.types.as_ref()?.pointee(&pointer)
    }

    /// The type that a harness's last argument points to, if that is a `Location`.
    fn location(&self, marked: &Marked) -> Option<Arc<Type>> {
        let pointer = marked
            .signature
            .as_ref()?
            .parameters
            .last()
            .filter(|_| marked.passes_location)?;
        self.types.as_ref()?.pointee(pointer)
    }

    fn witnessed(&self, type_hint: TypeHint) -> Option<Arc<Type>> {
        let types = self.types.as_ref()?;
        let function = types.declaration(self.function(code_address(type_hint.0?))?);
        types.type_of(
            types
                .children_with(&function, gimli::DW_TAG_template_type_parameter)?
                .first()?,
        )
    }

    fn variable(&self, scope: &Entry<'a>) -> Option<Entry<'a>> {
        let types = self.types.as_ref()?;
        types
            .children(scope)?
            .into_iter()
            .find_map(|child| match child.tag() {
                gimli::DW_TAG_variable if types.name(&child) == POINTER_VARIABLE => Some(child),
                gimli::DW_TAG_lexical_block => self.variable(&child),
                _ => None,
            })
    }

    /// The signature of the function that the harness at `entry` calls.
    fn called_by(&self, entry: Address) -> Option<Signature> {
        let types = self.types.as_ref()?;
        let pointer = types.follow(&self.variable(self.function(entry)?)?, gimli::DW_AT_type)?;
        let function = types.follow(&pointer, gimli::DW_AT_type)?;
        let parameters = types.children_with(&function, gimli::DW_TAG_formal_parameter)?;
        let parameters = parameters
            .iter()
            .map(|parameter| types.type_of(parameter))
            .collect::<Option<_>>()?;
        let result = match types.follow(&function, gimli::DW_AT_type) {
            Some(_) => Some(types.type_of(&function)?),
            None => None,
        };
        Some(Signature { parameters, result })
    }

    /// Gives a function its signature and its sites.
    pub fn complete(&self, marked: &mut Marked) {
        let signature = self
            .called_by(marked.entry)
            .filter(|found| found.parameters.len() == marked.parameter_count());
        let mut walk = Walk {
            signatures: self,
            sites: Vec::new(),
            buffer_at: 0,
            room_at: 0,
        };
        for (index, (name, shape)) in marked.arguments.iter().enumerate() {
            walk.visit(
                shape,
                signature
                    .as_ref()
                    .map(|signature| &*signature.parameters[index]),
                name,
                false,
            );
        }
        marked.sites = walk.sites;
        marked.signature = signature;
        marked.location = self.location(marked);
    }
}
