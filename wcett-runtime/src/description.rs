//! How a harness tells `cargo wcett` about its function: a stream of 32-bit words.
//!
//! The tool runs the harness on its simulator to get the stream, so constants and types are
//! resolved by rustc.

/// The first word of each type's description.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Tag {
    Unsigned,
    Signed,
    Bool,
    Char,
    Float,
    Array,
    Reference,
    Slice,
    Str,
    Record,
    Enum,
    NonZero,
    Constructor,
    Borrowable,
}

/// How a record's fields are written in Rust.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Style {
    Unit,
    Tuple,
    Named,
}

/// A function whose debug information names `T`, where the signature does not, as for `&dyn Trait`.
///
/// Its result differs for each type, so that the compiler merges no two.
#[inline(never)]
fn witness<T>() -> &'static str {
    core::any::type_name::<T>()
}

/// The writing end of the stream.
pub struct Description {
    next: *mut usize,
}

impl Description {
    /// # Safety
    /// `start` must have room for the whole description.
    pub(crate) unsafe fn new(start: *mut usize) -> Self {
        Self { next: start }
    }

    /// Appends one word.
    #[inline(never)]
    pub fn word(&mut self, value: usize) -> &mut Self {
        // SAFETY: `new` requires the room.
        unsafe {
            self.next.write_volatile(value);
            self.next = self.next.add(1);
        }
        self
    }

    /// Appends a tag.
    pub fn tag(&mut self, tag: Tag) -> &mut Self {
        self.word(tag as usize)
    }

    /// Appends a string as its address and length.
    pub fn text(&mut self, text: &'static str) -> &mut Self {
        self.word(text.as_ptr() as usize).word(text.len())
    }

    /// Appends whether a limit is set, then its two halves.
    pub fn limit(&mut self, limit: Option<u64>) -> &mut Self {
        let value = limit.unwrap_or(0);
        self.word(limit.is_some().into())
            .word(value as u32 as usize)
            .word((value >> 32) as usize)
    }

    /// Appends whether a reference is mutable, then the alignment, the size and a witness of its
    /// referent.
    pub fn referent<T>(&mut self, mutable: bool) -> &mut Self {
        self.word(mutable.into())
            .word(align_of::<T>())
            .word(size_of::<T>())
            .word(witness::<T> as fn() -> _ as usize)
    }

    /// Starts a tuple, struct or enum variant. Each field follows as a name and a type.
    pub fn record(&mut self, name: &'static str, style: Style, fields: usize) -> &mut Self {
        self.tag(Tag::Record)
            .text(name)
            .word(style as usize)
            .word(fields)
    }
}
