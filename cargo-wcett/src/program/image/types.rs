//! Takes an entry of the debug information; gives its type, as it lies in memory.

use std::cell::RefCell;
use std::sync::Arc;

use gimli::{AttributeValue, DebugInfoOffset, DebuggingInformationEntry};
use rustc_hash::FxHashMap;

use super::Image;
use super::dwarf::{Reader, sections};
use crate::hardware::ir::code_address;

/// Far beyond any real type. It keeps damaged debug information from recursing for ever.
const MOST_DEPTH: u32 = 200;

#[derive(Debug, PartialEq, Eq)]
pub struct Type {
    /// Without its module.
    pub name: String,
    /// The crate that defines it, or nothing for a type of the language's.
    pub origin: String,
    pub size: u32,
    pub alignment: u32,
    pub kind: Kind,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Float,
    Bool,
    Char,
    Pointer(Pointee),
    /// An enum without fields, and the values and names of its variants.
    Tags(Vec<(u128, String)>),
    Array {
        count: u32,
        element: Arc<Type>,
    },
    Struct(Vec<Member>),
    Enum(Enum),
    /// Any of its bytes may hold no value.
    Union(Vec<Member>),
    /// A type that cannot be read. Nothing is known of its bytes.
    Opaque,
}

/// Where a pointer's target is described. It is read on demand, since a type may point to itself.
pub struct Pointee(Option<(usize, gimli::UnitOffset)>);

/// The pointer's name already says what it points to, and an edit elsewhere moves the description.
impl std::fmt::Debug for Pointee {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("..")
    }
}

impl PartialEq for Pointee {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Pointee {}

#[derive(Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub offset: u32,
    pub ty: Arc<Type>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Enum {
    /// The offset and size of the bytes that tell the variant. With one variant there may be none.
    pub tag: Option<(u32, u32)>,
    pub variants: Vec<Variant>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Variant {
    pub name: String,
    /// `None` for the variant that takes every value which no other has.
    pub tag: Option<u128>,
    pub members: Vec<Member>,
}

impl Variant {
    /// Whether it has one of `names`.
    pub fn is_one_of(&self, names: &[&str]) -> bool {
        names.contains(&self.name.as_str())
    }
}

impl Type {
    /// The types that lie directly within it, each with its offset. An array gives its first
    /// element.
    pub fn parts(&self) -> Vec<(u32, &Arc<Self>)> {
        let members: Vec<&Member> = match &self.kind {
            Kind::Array { element, .. } => return vec![(0, element)],
            Kind::Struct(members) | Kind::Union(members) => members.iter().collect(),
            Kind::Enum(choice) => choice
                .variants
                .iter()
                .flat_map(|variant| &variant.members)
                .collect(),
            _ => Vec::new(),
        };
        members
            .into_iter()
            .map(|member| (member.offset, &member.ty))
            .collect()
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        match &self.kind {
            Kind::Struct(members) | Kind::Union(members) => {
                members.iter().find(|member| member.name == name)
            }
            _ => None,
        }
    }

    /// Its name without its generic arguments.
    pub fn stem(&self) -> &str {
        self.name.split('<').next().unwrap_or_default()
    }

    /// Whether it can change behind a shared reference.
    pub fn has_cells(&self) -> bool {
        // The name of a type that cannot be read may still show them.
        let hides_cells = self.kind == Kind::Opaque
            && ["Cell<", "Atomic"]
                .iter()
                .any(|word| self.name.contains(word));
        self.name.starts_with("UnsafeCell<")
            || hides_cells
            || self.parts().iter().any(|(_, part)| part.has_cells())
    }

    /// Whether every value of it has a cell. Any other can be a constant, which lies in flash.
    pub fn always_has_cells(&self) -> bool {
        let any_of = |members: &[Member]| members.iter().any(|member| member.ty.always_has_cells());
        match &self.kind {
            _ if self.name.starts_with("UnsafeCell<") => true,
            Kind::Array { count, element } => *count > 0 && element.always_has_cells(),
            Kind::Struct(members) => any_of(members),
            Kind::Enum(choice) => choice
                .variants
                .iter()
                .all(|variant| any_of(&variant.members)),
            _ => false,
        }
    }

    /// What it holds, if it is `core`'s `Cell`. A user's type may have that name too.
    pub fn cell_contents(&self) -> Option<&Self> {
        let [(_, inner)] = self.parts()[..] else {
            return None;
        };
        let [(_, contents)] = inner.parts()[..] else {
            return None;
        };
        (self.name.starts_with("Cell<") && inner.name.starts_with("UnsafeCell<"))
            .then_some(contents)
    }

    /// The offset of its count of borrows, if it is `core`'s `RefCell`.
    pub fn borrow_count(&self) -> Option<u32> {
        let Kind::Struct(members) = &self.kind else {
            return None;
        };
        let count = members
            .iter()
            .find(|member| member.name == "borrow" && member.ty.name == "Cell<isize>")?;
        self.name.starts_with("RefCell<").then_some(count.offset)
    }

    /// The same for each `RefCell` that may lie within it.
    pub fn borrow_counts(&self) -> Vec<u32> {
        let copies = if let Kind::Array { count, .. } = self.kind {
            count
        } else {
            1
        };
        let mut found = Vec::from_iter(self.borrow_count());
        for (offset, part) in self.parts() {
            for inner in part.borrow_counts() {
                found.extend((0..copies).map(|index| offset + index * part.size + inner));
            }
        }
        found
    }
}

/// An entry of the debug information, with the unit that holds it.
#[derive(Clone)]
pub struct Entry<'a> {
    unit: usize,
    die: DebuggingInformationEntry<Reader<'a>>,
}

impl Entry<'_> {
    pub fn tag(&self) -> gimli::DwTag {
        self.die.tag()
    }

    fn number(&self, name: gimli::DwAt) -> Option<u32> {
        self.die.attr_value(name)?.udata_value()?.try_into().ok()
    }
}

/// The types of one image.
pub struct Types<'a> {
    dwarf: gimli::Dwarf<Reader<'a>>,
    units: Vec<gimli::Unit<Reader<'a>>>,
    known: RefCell<FxHashMap<(usize, usize), Arc<Type>>>,
    /// For a unit: where each of its outermost entries starts, and its name if it is a namespace.
    crates: RefCell<FxHashMap<usize, Vec<(usize, String)>>>,
}

impl<'a> Types<'a> {
    pub fn new(image: &'a Image) -> Option<Self> {
        let dwarf = sections(image)?;
        let mut units = Vec::new();
        let mut headers = dwarf.units();
        while let Ok(Some(header)) = headers.next() {
            units.extend(dwarf.unit(header));
        }
        Some(Self {
            dwarf,
            units,
            known: RefCell::default(),
            crates: RefCell::default(),
        })
    }

    /// Visits each entry that has `tag`.
    pub fn each(&self, tag: gimli::DwTag, mut visit: impl FnMut(Entry<'a>)) {
        for (unit, contents) in self.units.iter().enumerate() {
            let Ok(mut entries) = contents.entries_raw(None) else {
                continue;
            };
            while !entries.is_empty() {
                let offset = entries.next_offset();
                let Ok(abbreviation) = entries.read_abbreviation() else {
                    break;
                };
                let Some(abbreviation) = abbreviation else {
                    continue;
                };
                if entries.skip_attributes(abbreviation.attributes()).is_err() {
                    break;
                }
                if abbreviation.tag() == tag
                    && let Ok(die) = contents.entry(offset)
                {
                    visit(Entry { unit, die });
                }
            }
        }
    }

    pub fn children(&self, parent: &Entry<'a>) -> Option<Vec<Entry<'a>>> {
        let mut tree = self.units[parent.unit]
            .entries_tree(Some(parent.die.offset()))
            .ok()?;
        let mut children = tree.root().ok()?.children();
        let mut found = Vec::new();
        while let Some(child) = children.next().ok()? {
            found.push(Entry {
                unit: parent.unit,
                die: child.entry().clone(),
            });
        }
        Some(found)
    }

    pub fn children_with(&self, parent: &Entry<'a>, tag: gimli::DwTag) -> Option<Vec<Entry<'a>>> {
        Some(
            self.children(parent)?
                .into_iter()
                .filter(|child| child.tag() == tag)
                .collect(),
        )
    }

    /// The entry that an attribute refers to. After LTO it may lie in another unit.
    pub fn follow(&self, entry: &Entry<'a>, name: gimli::DwAt) -> Option<Entry<'a>> {
        let within = |target: DebugInfoOffset| {
            let mut units = self.units.iter().enumerate();
            units
                .find_map(|(unit, contents)| Some((unit, target.to_unit_offset(&contents.header)?)))
        };
        let (unit, offset) = match entry.die.attr_value(name)? {
            AttributeValue::UnitRef(offset) => (entry.unit, offset),
            AttributeValue::DebugInfoRef(target) => within(target)?,
            _ => return None,
        };
        Some(Entry {
            unit,
            die: self.units[unit].entry(offset).ok()?,
        })
    }

    /// The entry that holds what a copy or a definition leaves out.
    pub fn declaration(&self, entry: &Entry<'a>) -> Entry<'a> {
        let concrete = self
            .follow(entry, gimli::DW_AT_abstract_origin)
            .unwrap_or_else(|| entry.clone());
        self.follow(&concrete, gimli::DW_AT_specification)
            .unwrap_or(concrete)
    }

    pub fn name(&self, entry: &Entry<'a>) -> String {
        let value = entry.die.attr_value(gimli::DW_AT_name);
        let text =
            value.and_then(|value| self.dwarf.attr_string(&self.units[entry.unit], value).ok());
        text.map_or_else(String::new, |text| text.to_string_lossy().into_owned())
    }

    fn outermost_entries(&self, unit: usize) -> Option<Vec<(usize, String)>> {
        let contents = &self.units[unit];
        let mut entries = contents.entries_raw(None).ok()?;
        let mut found = Vec::new();
        while !entries.is_empty() {
            let offset = entries.next_offset();
            let is_outermost = entries.next_depth() == 1;
            let Some(abbreviation) = entries.read_abbreviation().ok()? else {
                continue;
            };
            entries.skip_attributes(abbreviation.attributes()).ok()?;
            if is_outermost && abbreviation.tag() == gimli::DW_TAG_namespace {
                let die = contents.entry(offset).ok()?;
                found.push((offset.0, self.name(&Entry { unit, die })));
            } else if is_outermost {
                found.push((offset.0, String::new()));
            }
        }
        Some(found)
    }

    /// The crate that an entry belongs to, or nothing.
    pub fn crate_of(&self, entry: &Entry<'a>) -> String {
        let mut crates = self.crates.borrow_mut();
        let read = || self.outermost_entries(entry.unit).unwrap_or_default();
        let outermost = crates.entry(entry.unit).or_insert_with(read);
        let after = outermost.partition_point(|&(start, _)| start <= entry.die.offset().0);
        outermost[..after]
            .last()
            .map_or_else(String::new, |(_, name)| name.clone())
    }

    /// Where a function's code starts.
    pub fn start(&self, function: &Entry<'a>) -> Option<u32> {
        let value = function.die.attr_value(gimli::DW_AT_low_pc)?;
        let address = self
            .dwarf
            .attr_address(&self.units[function.unit], value)
            .ok()??;
        Some(code_address(address as u32))
    }

    /// The operations that say where a variable lies.
    pub fn location(&self, variable: &Entry<'a>) -> Option<Vec<gimli::Operation<Reader<'a>>>> {
        let unit = &self.units[variable.unit];
        let expression = variable
            .die
            .attr_value(gimli::DW_AT_location)?
            .exprloc_value()?;
        let mut operations = expression.operations(unit.encoding());
        let mut found = Vec::new();
        while let Some(operation) = operations.next().ok()? {
            found.push(match operation {
                gimli::Operation::AddressIndex { index } => gimli::Operation::Address {
                    address: self.dwarf.address(unit, index).ok()?,
                },
                other => other,
            });
        }
        Some(found)
    }

    /// The type of a variable, a parameter or a member, or what a pointer points to.
    pub fn type_of(&self, holder: &Entry<'a>) -> Option<Arc<Type>> {
        self.read(&self.follow(holder, gimli::DW_AT_type)?, 0)
    }

    pub fn pointee(&self, pointer: &Type) -> Option<Arc<Type>> {
        let Kind::Pointer(Pointee(Some((unit, offset)))) = pointer.kind else {
            return None;
        };
        self.read(
            &Entry {
                unit,
                die: self.units[unit].entry(offset).ok()?,
            },
            0,
        )
    }

    /// Whether the unit of `entry` describes any type, so that one which it leaves out is `()`.
    pub fn has_types(&self, entry: &Entry<'a>) -> bool {
        let mut entries = self.units[entry.unit].entries();
        std::iter::from_fn(|| Some(entries.next_dfs().ok()??.tag()))
            .any(|tag| tag == gimli::DW_TAG_base_type)
    }

    /// `None` if not even its size is known.
    pub fn read(&self, entry: &Entry<'a>, depth: u32) -> Option<Arc<Type>> {
        let key = (entry.unit, entry.die.offset().0);
        if let Some(known) = self.known.borrow().get(&key) {
            return Some(known.clone());
        }
        if depth > MOST_DEPTH {
            return None;
        }
        let is_alias = [
            gimli::DW_TAG_typedef,
            gimli::DW_TAG_const_type,
            gimli::DW_TAG_volatile_type,
        ];
        if is_alias.contains(&entry.tag()) {
            return self.read(&self.follow(entry, gimli::DW_AT_type)?, depth + 1);
        }
        let kind = self.kind(entry, depth + 1).unwrap_or(Kind::Opaque);
        let (size, alignment) = match &kind {
            Kind::Array { count, element } => (count.checked_mul(element.size)?, element.alignment),
            Kind::Pointer(_) => (4, 4),
            _ => {
                let size = entry.number(gimli::DW_AT_byte_size)?;
                // Only numbers lack the attribute, and the widest are aligned to 8.
                (
                    size,
                    entry
                        .number(gimli::DW_AT_alignment)
                        .unwrap_or(size.clamp(1, 8)),
                )
            }
        };
        let ty = Arc::new(Type {
            name: self.name(entry),
            origin: self.crate_of(entry),
            size,
            alignment,
            kind,
        });
        self.known.borrow_mut().insert(key, ty.clone());
        Some(ty)
    }

    fn kind(&self, entry: &Entry<'a>, depth: u32) -> Option<Kind> {
        Some(match entry.tag() {
            gimli::DW_TAG_pointer_type => {
                let target = self.follow(entry, gimli::DW_AT_type);
                Kind::Pointer(Pointee(
                    target.map(|target| (target.unit, target.die.offset())),
                ))
            }
            gimli::DW_TAG_base_type => match self.name(entry).as_str() {
                "bool" => Kind::Bool,
                "char" if entry.number(gimli::DW_AT_byte_size) == Some(4) => Kind::Char,
                "f32" | "f64" => Kind::Float,
                _ => Kind::Integer,
            },
            // A C enum may hold any value of its integer.
            gimli::DW_TAG_enumeration_type
                if entry.die.attr_value(gimli::DW_AT_enum_class).is_some() =>
            {
                let integer = self.follow(entry, gimli::DW_AT_type)?;
                let value = |variant: &Entry<'a>| {
                    Some((
                        tag_value(variant, gimli::DW_AT_const_value, &integer)?,
                        self.name(variant),
                    ))
                };
                let variants = self.children_with(entry, gimli::DW_TAG_enumerator)?;
                Kind::Tags(variants.iter().map(value).collect::<Option<_>>()?)
            }
            gimli::DW_TAG_array_type => {
                let [range] = &self.children_with(entry, gimli::DW_TAG_subrange_type)?[..] else {
                    return None;
                };
                let element = self.read(&self.follow(entry, gimli::DW_AT_type)?, depth)?;
                Kind::Array {
                    count: range.number(gimli::DW_AT_count)?,
                    element,
                }
            }
            gimli::DW_TAG_structure_type => match self
                .children_with(entry, gimli::DW_TAG_variant_part)?
                .first()
            {
                Some(part) => Kind::Enum(self.variants(part, depth)?),
                None => Kind::Struct(self.members(entry, depth)?),
            },
            gimli::DW_TAG_union_type => Kind::Union(self.members(entry, depth)?),
            _ => return None,
        })
    }

    fn members(&self, parent: &Entry<'a>, depth: u32) -> Option<Vec<Member>> {
        let member = |entry: &Entry<'a>| {
            let ty = self.read(&self.follow(entry, gimli::DW_AT_type)?, depth)?;
            let in_union = (parent.tag() == gimli::DW_TAG_union_type).then_some(0);
            let offset = entry
                .number(gimli::DW_AT_data_member_location)
                .or(in_union)?;
            Some(Member {
                name: self.name(entry),
                offset,
                ty,
            })
        };
        self.children_with(parent, gimli::DW_TAG_member)?
            .iter()
            .map(member)
            .collect()
    }

    /// A coroutine's variants go by numbers, and the structs that hold their fields by names.
    fn variant_name(&self, fields: &Entry<'a>) -> Option<String> {
        let name = self.name(fields);
        if name.parse::<u32>().is_err() {
            return Some(name);
        }
        Some(self.name(&self.follow(fields, gimli::DW_AT_type)?))
    }

    fn variants(&self, part: &Entry<'a>, depth: u32) -> Option<Enum> {
        let holder = self.follow(part, gimli::DW_AT_discr);
        let integer = holder
            .as_ref()
            .and_then(|holder| self.follow(holder, gimli::DW_AT_type));
        let tag = match holder.as_ref().zip(integer.as_ref()) {
            Some((holder, integer)) => Some((
                holder.number(gimli::DW_AT_data_member_location)?,
                integer.number(gimli::DW_AT_byte_size)?,
            )),
            None => None,
        };
        let variant = |entry: &Entry<'a>| {
            let tag = match (entry.die.attr_value(gimli::DW_AT_discr_value), &integer) {
                (Some(_), Some(integer)) => {
                    Some(tag_value(entry, gimli::DW_AT_discr_value, integer)?)
                }
                _ => None,
            };
            // A variant has one member: a struct as large as the enum, which holds its fields.
            let [fields] = &self.children_with(entry, gimli::DW_TAG_member)?[..] else {
                return None;
            };
            let members = self.members(&self.follow(fields, gimli::DW_AT_type)?, depth)?;
            Some(Variant {
                name: self.variant_name(fields)?,
                tag,
                members,
            })
        };
        let variants = self.children_with(part, gimli::DW_TAG_variant)?;
        Some(Enum {
            tag,
            variants: variants.iter().map(variant).collect::<Option<_>>()?,
        })
    }
}

/// The bits of a tag whose type is `integer`.
///
/// The value is written in as few bytes as hold it, so a negative one must have its sign extended.
fn tag_value(entry: &Entry<'_>, name: gimli::DwAt, integer: &Entry<'_>) -> Option<u128> {
    let encoding = integer.die.attr_value(gimli::DW_AT_encoding);
    let is_signed = encoding == Some(AttributeValue::Encoding(gimli::DW_ATE_signed));
    let value = match entry.die.attr(name)?.raw_value() {
        AttributeValue::Block(bytes) if bytes.len() <= 16 => bytes
            .iter()
            .rev()
            .fold(0u128, |value, &byte| value << 8 | u128::from(byte)),
        AttributeValue::Sdata(value) => i128::from(value) as u128,
        AttributeValue::Udata(value) => value.into(),
        short if is_signed => i128::from(short.sdata_value()?) as u128,
        short => short.udata_value()?.into(),
    };
    let size = integer
        .number(gimli::DW_AT_byte_size)
        .filter(|size| (1..=16).contains(size))?;
    Some(value & u128::MAX >> (128 - 8 * size))
}
