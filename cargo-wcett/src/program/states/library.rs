//! What the types of well-known crates keep to, though their fields could hold more.
//!
//! A type is known by its crate and its name. These crates index their buffers without a check, so
//! any other value would be undefined behaviour.

use std::collections::BTreeMap;

use super::findings::Field;
use crate::hardware::ir::Address;
use crate::program::image::{Image, Kind, Member, Span, Static, Type};

/// The crates, their types, the fields that index its one array, and whether each may be the
/// array's length too.
const CONTAINERS: [(&str, &[&str], &[&str], bool); 5] = [
    ("heapless", &["Vec", "VecInner"], &["len"], true),
    (
        "heapless",
        &["Deque", "DequeInner"],
        &["front", "back"],
        false,
    ),
    (
        "heapless",
        &["Queue", "QueueInner"],
        &["head", "tail"],
        false,
    ),
    (
        "heapless",
        &["HistoryBuffer", "HistoryBufferInner", "HistoryBufInner"],
        &["write_at"],
        false,
    ),
    ("arrayvec", &["ArrayVec", "ArrayString"], &["len"], true),
];

/// The crates whose `Mutex` lends its contents only within a critical section, and the field that
/// holds those. embassy-sync's other `Mutex`, which can be held across an `await`, has no `data`.
const MUTEXES: [(&str, &str); 3] = [
    ("critical_section", "inner"),
    ("bare_metal", "inner"),
    ("embassy_sync", "data"),
];

/// The crates, types and fields that are 0 unless a message is being logged.
const CLEAR_AT_REST: [(&str, &str, &str); 3] = [
    ("defmt_rtt", "RttEncoder", "taken"),
    ("defmt", "Encoder", "run"),
    ("defmt", "Encoder", "zeros"),
];

/// The modules that keep linked lists, which have no cycle.
const LIST_MODULES: [&str; 5] = [
    "linked_list_allocator::hole::",
    "rtic_time::linked_list::",
    "embassy_time_queue_utils::queue_integrated::",
    "embassy_executor::raw::timer_queue::",
    "embassy_executor::raw::run_queue::",
];

/// The crates behind embedded-alloc.
const ALLOCATORS: [&str; 2] = ["linked_list_allocator", "rlsf"];

/// When an invariant holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Always,
    /// And a debugger sets the field.
    SetFromOutside,
    /// Outside critical sections.
    AtRest,
}

/// A field of a type, and its values.
pub struct Invariant {
    pub offset: u32,
    pub size: u32,
    pub span: Span,
    pub when: When,
}

impl Invariant {
    fn of(member: &Member, span: Span, when: When) -> Option<Self> {
        [1, 2, 4].contains(&member.ty.size).then_some(Self {
            offset: member.offset,
            size: member.ty.size,
            span,
            when,
        })
    }
}

/// The length of the first array within a type.
fn capacity(ty: &Type) -> Option<u32> {
    match ty.kind {
        Kind::Array { count, .. } => Some(count),
        Kind::Struct(_) => ty.parts().into_iter().find_map(|(_, part)| capacity(part)),
        _ => None,
    }
}

fn of_container(ty: &Type) -> Option<Vec<Invariant>> {
    let is_it = |(origin, names, ..): &&(&str, &[&str], &[&str], bool)| {
        *origin == ty.origin && names.contains(&ty.stem())
    };
    let &(_, _, indices, may_be_length) = CONTAINERS.iter().find(is_it)?;
    let most = capacity(ty)?.checked_sub((!may_be_length).into())?;
    let invariant =
        |name: &&str| Invariant::of(ty.member(name)?, Span::between(0, most), When::Always);
    indices.iter().map(invariant).collect()
}

/// A channel of RTT, whose reader is a debugger. `initial` gives a word of it as the image has it.
fn of_channel(ty: &Type, initial: &dyn Fn(u32) -> Option<u32>) -> Option<Vec<Invariant>> {
    (ty.origin == "defmt_rtt" && ty.stem() == "Channel").then_some(())?;
    let kept = |name: &str| {
        let member = ty.member(name)?;
        let value = initial(member.offset)?;
        Invariant::of(member, Span::between(value, value), When::Always)
    };
    let size = kept("size")?;
    let cursors = Span::between(0, size.span.most.checked_sub(1)?);
    let write = Invariant::of(ty.member("write")?, cursors, When::Always)?;
    let read = Invariant::of(ty.member("read")?, cursors, When::SetFromOutside)?;
    Some(vec![size, write, read, kept("flags")?])
}

/// The invariants of a type's own fields.
pub fn invariants_of(ty: &Type, initial: &dyn Fn(u32) -> Option<u32>) -> Vec<Invariant> {
    let resting = CLEAR_AT_REST
        .iter()
        .filter(|(origin, name, _)| *origin == ty.origin && *name == ty.stem());
    let members = resting.filter_map(|(.., field)| ty.member(field));
    let free =
        members.filter_map(|member| Invariant::of(member, Span::between(0, 0), When::AtRest));
    let known = of_container(ty).or_else(|| of_channel(ty, initial));
    known.into_iter().flatten().chain(free).collect()
}

/// Whether a type holds the state of an allocator.
pub fn has_allocator(ty: &Type) -> bool {
    ALLOCATORS.contains(&&*ty.origin) || ty.parts().iter().any(|(_, part)| has_allocator(part))
}

/// The crate of a function that works on one of those linked lists.
pub fn list_crate(function: &str) -> Option<&'static str> {
    let is_in = |module: &&str| function.trim_start_matches('<').starts_with(module);
    LIST_MODULES.into_iter().find(is_in)?.split("::").next()
}

/// Whether a static is the flag with which an older defmt-rtt notes that its logger is in use.
pub fn is_logger_flag(own: &Static) -> bool {
    own.origin == "defmt_rtt" && own.name == "TAKEN" && own.ty.size == 1
}

/// Whether `member` of `ty` can be used only within a critical section.
pub fn is_guarded(ty: &Type, member: &Member) -> bool {
    ty.stem() == "Mutex" && MUTEXES.contains(&(&ty.origin, &member.name))
}

/// What a `MaybeUninit` holds once it is used.
pub fn used_contents(ty: &Type) -> Option<&Member> {
    ty.member("value")
        .filter(|_| ty.origin == "core" && ty.stem() == "MaybeUninit")
}

fn collect(
    image: &Image,
    own: &Static,
    ty: &Type,
    offset: u32,
    fields: &mut BTreeMap<Address, Field>,
) {
    let initial = |inner: u32| image.word(own.place(offset + inner, 4)?);
    for invariant in invariants_of(ty, &initial) {
        let address = own.place(offset + invariant.offset, invariant.size);
        if let Some(address) = address.filter(|_| invariant.when != When::AtRest) {
            let is_external = invariant.when == When::SetFromOutside;
            let field = Field::new(address, invariant.size, vec![invariant.span]);
            fields.insert(
                address,
                Field {
                    is_external,
                    ..field
                },
            );
        }
    }
    let members = match &ty.kind {
        Kind::Struct(members) => members.iter().collect(),
        _ => Vec::from_iter(used_contents(ty)),
    };
    for member in members {
        collect(image, own, &member.ty, offset + member.offset, fields);
    }
}

/// The invariants that always hold of a place, whatever the rest of its static holds.
pub fn invariants(image: &Image) -> BTreeMap<Address, Field> {
    let mut fields = BTreeMap::new();
    for own in &image.statics().all {
        collect(image, own, &own.ty, 0, &mut fields);
    }
    fields
}
