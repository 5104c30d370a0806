//! The objects that a pointer can be derived from: statics, constants, functions and stacks.

use std::collections::BTreeSet;

use crate::hardware::ir::{Address, code_address};
use crate::hardware::platform::Region;
use crate::program::image::{self, Image, Static, Symbol, Type};

/// Where each thread but the first keeps its stack and its input: memory that no platform uses.
const THREADS_AT: Address = 0xC000_0000;
/// Each has this much, which is more than a microcontroller's RAM.
const THREAD_SIZE: u32 = 1 << 20;
/// The number of threads that fit below the tool's next use of the address space.
pub const MOST_THREADS: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Static,
    Constant,
    Code,
}

#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub region: Region,
    pub kind: Kind,
}

pub struct Objects<'a> {
    pub image: &'a Image,
    /// By address. None overlaps another.
    pub all: Vec<Object>,
    /// The stack of the code that runs from reset.
    pub main_stack: Region,
    /// The places of futures, which hold nothing until one is put there.
    pub futures: Vec<Region>,
    /// The statics that are only bytes by their types, such as a heap.
    untyped: Vec<Region>,
}

/// The memory of the thread with this number.
pub fn thread_memory(number: usize) -> Region {
    Region::new(THREADS_AT + THREAD_SIZE * number as u32, THREAD_SIZE)
}

/// LLVM starts every pointer to a static at that static's symbol, or at the block that it has
/// merged it into. GCC starts from any neighbour, so the statics that are not Rust's stay one
/// object.
fn is_reached_alone(image: &Image, symbol: &Symbol) -> bool {
    let is_rust = symbol.name != symbol.link_name;
    is_rust || image.is_only_from_llvm
}

fn is_only_bytes(ty: &Type) -> bool {
    match &ty.kind {
        image::Kind::Array { element, .. } => element.size == 1,
        image::Kind::Struct(_) | image::Kind::Union(_) => {
            let mut parts = ty.parts().into_iter();
            parts.any(|(_, part)| part.size == ty.size && is_only_bytes(part))
        }
        _ => false,
    }
}

/// Cuts a section at the edges of the objects that are known in it.
fn objects_of(image: &Image, section: Region, kind: Kind) -> Vec<Object> {
    let symbols = image.symbols.iter();
    let own = symbols.filter(|symbol| symbol.is_code || is_reached_alone(image, symbol));
    let described = image.statics().all.iter().flat_map(Static::blocks);
    let merged = image.merged_statics.iter().copied().chain(described);
    let mut known: Vec<(Region, Kind)> = own
        .map(|symbol| {
            (
                symbol.region,
                if symbol.is_code { Kind::Code } else { kind },
            )
        })
        .chain(merged.map(|region| (region, kind)))
        .filter(|(region, _)| region.length > 0 && section.contains(region.origin))
        .collect();
    known.sort_by_key(|(region, _)| (region.origin, !region.length));
    let mut objects: Vec<Object> = Vec::new();
    let mut next = section.origin;
    let after_all = (Region::new(section.end(), 0), kind);
    for (region, own_kind) in known.into_iter().chain([after_all]) {
        if region.origin < next {
            let last = objects.last_mut().expect("an object ends at `next`");
            next = next.max(region.end());
            last.region.length = next - last.region.origin;
            continue;
        }
        let gap = Region::new(next, region.origin - next);
        objects.push(Object { region: gap, kind });
        objects.push(Object {
            region,
            kind: own_kind,
        });
        next = region.end();
    }
    objects.retain(|object| object.region.length > 0);
    if kind == Kind::Static {
        with_unnamed_blocks(image, objects)
    } else {
        objects
    }
}

/// A static without debug information may be merged into a block with those before it.
fn with_unnamed_blocks(image: &Image, objects: Vec<Object>) -> Vec<Object> {
    let longest = image.architecture.longest_unnamed_block();
    let described = image.statics().all.iter().flat_map(Static::blocks);
    let starts: BTreeSet<Address> = described.map(|block| block.origin).collect();
    let mut joined: Vec<Object> = Vec::new();
    let mut last_start = 0;
    for object in objects {
        let own = object.region;
        let may_be_merged = !starts.contains(&own.origin) && own.end() - last_start <= longest;
        match joined.last_mut().filter(|_| may_be_merged) {
            Some(last) => last.region = last.region.hull(own),
            None => joined.push(object),
        }
        last_start = own.origin;
    }
    joined
}

impl<'a> Objects<'a> {
    pub fn new(image: &'a Image, main_stack: Region) -> Self {
        let mut all = Vec::new();
        for section in &image.sections {
            let is_writable = image
                .segment(section.region.origin)
                .is_some_and(|segment| segment.writable);
            let kind = if is_writable {
                Kind::Static
            } else {
                Kind::Constant
            };
            all.extend(objects_of(image, section.region, kind));
        }
        all.sort_by_key(|object| object.region.origin);
        let statics = image.statics().all.iter();
        Self {
            image,
            all,
            main_stack,
            futures: Vec::new(),
            untyped: statics
                .filter(|own| is_only_bytes(&own.ty))
                .flat_map(Static::regions)
                .collect(),
        }
    }

    pub fn number_at(&self, address: Address) -> Option<usize> {
        let after = self
            .all
            .partition_point(|object| object.region.origin <= address);
        let number = after.checked_sub(1)?;
        self.all[number].region.contains(address).then_some(number)
    }

    pub fn at(&self, address: Address) -> Option<Object> {
        self.number_at(address).map(|number| self.all[number])
    }

    pub fn is_static(&self, address: Address) -> bool {
        self.at(address)
            .is_some_and(|object| object.kind == Kind::Static)
    }

    /// Whether `address` lies among instructions, which no pointer to data does.
    pub fn is_instruction(&self, address: Address) -> bool {
        let is_code = self
            .at(address)
            .is_some_and(|object| object.kind == Kind::Code);
        is_code && self.image.data_in_code(address).is_none()
    }

    /// The start of the static that holds `address`, unless it holds futures, which stay apart.
    pub fn start_of_static(&self, address: Address) -> Option<Address> {
        let own = self
            .image
            .symbol_at(address)
            .filter(|_| self.is_static(address))?
            .region;
        self.futures
            .iter()
            .all(|future| !future.overlaps(own))
            .then_some(own.origin)
    }

    pub fn is_untyped(&self, address: Address) -> bool {
        self.untyped.iter().any(|region| region.contains(address))
    }

    pub fn is_in_future(&self, word: Address) -> bool {
        self.futures
            .iter()
            .any(|future| future.hull(Region::new(word, 4)) == *future)
    }

    /// The stack that holds `address`.
    pub fn stack_at(&self, address: Address) -> Option<Region> {
        if self.main_stack.contains(address) {
            return Some(self.main_stack);
        }
        let number = (address.checked_sub(THREADS_AT)? / THREAD_SIZE) as usize;
        (number < MOST_THREADS).then(|| thread_memory(number))
    }

    /// The function that `value` is a pointer to.
    pub fn function_of(&self, value: u32) -> Option<Address> {
        let entry = code_address(value);
        let is_pointer = self.image.architecture.code_pointer(entry) == value;
        (is_pointer && self.image.starts_function(entry)).then_some(entry)
    }

    /// The object that a number which the code makes up may be a pointer into.
    pub fn pointed_to(&self, value: u32) -> Option<Region> {
        if let Some(entry) = self.function_of(value) {
            return Some(Region::new(entry, 2));
        }
        // A pointer may lie just past the last object.
        let object = self.at(value).or_else(|| self.at(value.checked_sub(1)?))?;
        // Where flash starts at 0, small numbers would all point into the vector table.
        let is_data = object.kind != Kind::Code && value >= self.image.end_of_vectors();
        (object.kind == Kind::Static || is_data).then_some(object.region)
    }
}
