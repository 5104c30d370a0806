//! Writes the statics of an input as Rust values: the fields that its run reads, by their names.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::hardware::ir::{Address, code_address};
use crate::program::image::{Enum, Kind, Member, Role, Static, Type};
use crate::program::subject::Subject;

/// Types of `core`, and of frameworks, that only wrap a value, and the field that holds it.
const WRAPPERS: [(&str, &str); 16] = [
    ("UnsafeCell", "value"),
    ("SyncUnsafeCell", "value"),
    ("Cell", "value"),
    ("RefCell", "value"),
    ("MaybeUninit", "value"),
    ("ManuallyDrop", "value"),
    ("MaybeDangling", "__0"),
    ("Mutex", "inner"),
    ("Mutex", "data"),
    ("RacyCell", "__0"),
    ("NonNull", "pointer"),
    ("Timed", "future"),
    ("VecStorageInner", "buffer"),
    ("HistoryBufStorageInner", "buffer"),
    ("Pin", "__pointer"),
    ("Pin", "pointer"),
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StaticValue {
    pub name: String,
    /// `..` stands for what the run does not read.
    pub value: String,
}

struct Printer<'p> {
    subject: &'p Subject<'p>,
    own: &'p Static,
    bytes: &'p BTreeMap<Address, u8>,
}

fn is_atomic(ty: &Type) -> bool {
    ty.stem().starts_with("Atomic") && ty.stem() != "AtomicWaker" && ty.parts().len() == 1
}

/// For a record of which nothing is read. `is_whole`: it has no fields.
fn without_fields(name: &str, is_whole: bool) -> String {
    if is_whole {
        name.into()
    } else {
        format!("{name} {{ .. }}")
    }
}

impl Printer<'_> {
    fn byte(&self, offset: u32) -> Option<u8> {
        let Some((address, values)) = self.own.flag(offset, 1) else {
            return self.bytes.get(&self.own.place(offset, 1)?).copied();
        };
        Some(values[usize::from(self.bytes.get(&address)? & 1)] as u8)
    }

    fn is_read(&self, offset: u32, size: u32) -> bool {
        (offset..offset + size).any(|offset| self.byte(offset).is_some())
    }

    /// A byte that the run does not read is as the run starts with it.
    fn number(&self, offset: u32, size: u32) -> u128 {
        let unread = |offset: u32| {
            self.own
                .place(offset, 1)
                .map_or(0, |address| self.subject.initial_byte(address))
        };
        let bytes = (offset..offset + size.min(16)).rev();
        bytes.fold(0, |value, offset| {
            value << 8 | u128::from(self.byte(offset).unwrap_or_else(|| unread(offset)))
        })
    }

    fn pointer(&self, address: Address) -> String {
        let image = self.subject.image;
        if image.starts_function(code_address(address))
            && image.architecture.code_pointer(code_address(address)) == address
        {
            return image.name_of(code_address(address));
        }
        let whole = image.statics().whole.range(..=address).next_back();
        let whole = whole
            .filter(|(start, (_, ty))| address - **start < ty.size)
            .map(|(&start, (name, _))| (start, name.as_str()));
        let symbol = image
            .symbol_at(address)
            .filter(|symbol| !symbol.is_code && address >= image.end_of_vectors());
        let symbol = symbol
            .and_then(|symbol| Some((symbol.region.origin, symbol.name.rsplit("::").next()?)));
        match whole.or(symbol) {
            Some((start, name)) if start == address => format!("&{name}"),
            Some((start, name)) => format!("&{name} + {}", address - start),
            None => format!("{address:#x}"),
        }
    }

    fn integer(&self, ty: &Type, offset: u32) -> String {
        let unused = 128 - 8 * ty.size.clamp(1, 16);
        let value = self.number(offset, ty.size);
        let is_signed = ty.name.starts_with('i')
            || ["short", "long", "signed"]
                .iter()
                .any(|word| ty.name.starts_with(word));
        if is_signed && !ty.name.contains("unsigned") {
            ((value << unused) as i128 >> unused).to_string()
        } else {
            value.to_string()
        }
    }

    fn array(&self, element: &Type, count: u32, offset: u32) -> String {
        let mut items: Vec<String> = Vec::new();
        let mut is_in_gap = false;
        for index in 0..count {
            let item = self.value(element, offset + index * element.size);
            match (item, std::mem::replace(&mut is_in_gap, false)) {
                (Some(item), true) => items.push(format!("{index}: {item}")),
                (Some(item), false) => items.push(item),
                (None, was_in_gap) => {
                    items.extend((!was_in_gap).then(|| "..".to_owned()));
                    is_in_gap = true;
                }
            }
        }
        match &items[..] {
            [first, _, ..]
                if items.len() == count as usize && items.iter().all(|item| item == first) =>
            {
                format!("[{first}; {count}]")
            }
            _ => format!("[{}]", items.join(", ")),
        }
    }

    fn record(&self, name: &str, members: &[Member], offset: u32) -> String {
        let members: Vec<&Member> = members.iter().filter(|member| member.ty.size > 0).collect();
        let value = |member: &Member| self.value(&member.ty, offset + member.offset);
        let is_numbered = |member: &&Member| {
            member
                .name
                .strip_prefix("__")
                .is_some_and(|rest| rest.parse::<u32>().is_ok())
        };
        if !members.is_empty() && members.iter().all(is_numbered) {
            let items: Vec<String> = members
                .iter()
                .map(|member| value(member).unwrap_or("_".into()))
                .collect();
            return format!("{name}({})", items.join(", "));
        }
        let named = |member: &&Member| {
            Some(format!(
                "{}: {}",
                member.name.trim_start_matches("__"),
                value(member)?
            ))
        };
        let mut items: Vec<String> = members.iter().filter_map(named).collect();
        items.dedup();
        if items.is_empty() {
            return without_fields(name, members.is_empty());
        }
        items.extend((items.len() < members.len()).then(|| "..".to_owned()));
        format!("{name} {{ {} }}", items.join(", "))
            .trim_start()
            .to_owned()
    }

    fn variant(&self, choice: &Enum, offset: u32) -> Option<String> {
        let tag = choice.tag.map(|(at, size)| self.number(offset + at, size));
        let with_tag =
            |tag: Option<u128>| choice.variants.iter().find(|variant| variant.tag == tag);
        let variant = with_tag(tag).or_else(|| with_tag(None))?;
        Some(self.record(&variant.name, &variant.members, offset))
    }

    fn unwrapped(&self, ty: &Type, offset: u32) -> Option<String> {
        if is_atomic(ty) {
            let (at, inner) = ty.parts()[0];
            let value = self.value(inner, offset + at)?;
            let is_flag = matches!(&*ty.name, "AtomicBool" | "Atomic<bool>");
            return Some(if is_flag {
                (value != "0").to_string()
            } else {
                value
            });
        }
        let fields = WRAPPERS.iter().filter(|(name, _)| *name == ty.stem());
        let member = fields.filter_map(|(_, field)| ty.member(field)).next()?;
        let value = self
            .value(&member.ty, offset + member.offset)
            .unwrap_or("..".into());
        let is_borrowed = ty
            .borrow_count()
            .is_some_and(|count| self.number(offset + count, 4) != 0);
        Some(if is_borrowed {
            format!("{value} (borrowed)")
        } else {
            value
        })
    }

    /// `None` if the run reads none of it.
    fn value(&self, ty: &Type, offset: u32) -> Option<String> {
        if !self.is_read(offset, ty.size) {
            return None;
        }
        let number = || self.number(offset, ty.size);
        let name = if ty.name.starts_with(['(', '&', '{']) {
            ""
        } else {
            ty.stem()
        };
        self.unwrapped(ty, offset)
            .or_else(|| {
                Some(match &ty.kind {
                    Kind::Integer => self.integer(ty, offset),
                    Kind::Float if ty.size == 4 => format!("{:?}", f32::from_bits(number() as u32)),
                    Kind::Float => format!("{:?}", f64::from_bits(number() as u64)),
                    Kind::Bool => (number() != 0).to_string(),
                    Kind::Char => format!("{:?}", char::from_u32(number() as u32)?),
                    Kind::Pointer(_) => self.pointer(number() as u32),
                    Kind::Tags(tags) => format!(
                        "{name}::{}",
                        tags.iter().find(|(tag, _)| *tag == number())?.1
                    ),
                    Kind::Array { count, element } => self.array(element, *count, offset),
                    Kind::Struct(members) if name.starts_with("Align") && members.len() == 1 => {
                        self.value(&members[0].ty, offset)?
                    }
                    Kind::Struct(members) | Kind::Union(members) => {
                        self.record(name, members, offset)
                    }
                    Kind::Enum(choice) => self.variant(choice, offset)?,
                    Kind::Opaque => return None,
                })
            })
            .or_else(|| Some(format!("{:#x}", number())))
    }
}

/// RTIC names the static of a resource after it.
fn written_name(name: &str) -> &str {
    let prefixes = [
        "__rtic_internal_shared_resource_",
        "__rtic_internal_local_resource_",
        "__rtic_internal_",
    ];
    prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix))
        .unwrap_or(name)
}

/// The values of the statics that `bytes` are of, and the addresses of those bytes that this
/// covers.
pub fn values(
    subject: &Subject<'_>,
    bytes: &BTreeMap<Address, u8>,
) -> (Vec<StaticValue>, BTreeSet<Address>) {
    let mut left = bytes.clone();
    if let Role::Poll(future) = &subject.marked.role {
        left.retain(|&address, _| !(future.choice..future.choice + 4).contains(&address));
    }
    let mut values = Vec::new();
    let futures = subject
        .states
        .futures
        .iter()
        .map(|own| (own, "the future of "));
    let statics = subject
        .image
        .statics()
        .all
        .iter()
        .map(|own| (own, "static "));
    for (own, what) in futures.chain(statics) {
        let is_own = |address: Address| own.regions().any(|region| region.contains(address));
        if !own
            .regions()
            .any(|region| left.range(region.origin..region.end()).next().is_some())
        {
            continue;
        }
        let value = Printer {
            subject,
            own,
            bytes: &left,
        }
        .value(&own.ty, 0);
        let name = format!("{what}{}", written_name(&own.name));
        values.extend(
            value
                .filter(|value| value != "..")
                .map(|value| StaticValue { name, value }),
        );
        left.retain(|&address, _| !is_own(address));
    }
    let covered = bytes
        .keys()
        .copied()
        .filter(|address| !left.contains_key(address));
    (values, covered.collect())
}
