//! The `Input` trait, and its implementations for plain values.

use core::cell::{Cell, RefCell};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::num::{NonZero, Saturating, Wrapping};

use crate::description::{Description, Style, Tag};
use crate::harness::choice;

/// A type whose values `cargo wcett` can generate.
///
/// It is implemented for integers, floats, `bool`, `char`, arrays, tuples, references, `Option`,
/// `Result`, `NonZero`, `Wrapping`, `Saturating`, `Cell`, `RefCell` and `PhantomData`. Use
/// `#[derive(Input)]` for your own structs and enums. The trait's items are private to the macros.
#[diagnostic::on_unimplemented(
    message = "`cargo wcett` cannot generate values of type `{Self}`",
    label = "not an `Input`",
    note = "for a type of your own, add `#[derive(wcett_runtime::Input)]`",
    note = "for any other, name a function that builds it: `#[deadline(.., input(argument = \
         function))]`"
)]
pub trait Input: Sized {
    #[doc(hidden)]
    const LAYOUT: Layout;

    #[doc(hidden)]
    fn describe(out: &mut Description);

    /// `None` if the bytes are no valid value.
    #[doc(hidden)]
    fn decode(at: Cursor) -> Option<Self>;

    /// Decodes in place, which spares large arrays a copy on the stack.
    ///
    /// # Safety
    /// `place` must be valid for writes.
    #[doc(hidden)]
    #[inline]
    unsafe fn decode_into(at: Cursor, place: *mut Self) -> Option<()> {
        // SAFETY: the caller's promise.
        Self::decode(at).map(|value| unsafe { place.write(value) })
    }
}

/// What a type needs. It is the same for every value, so no address depends on the input.
#[derive(Clone, Copy)]
pub struct Layout {
    /// Bytes of the input buffer.
    pub bytes: usize,
    /// Bytes after the buffer, for referents.
    pub room: usize,
    /// How many choices a caller has beyond its value: one for each reference and each `RefCell`.
    pub choices: usize,
}

impl Layout {
    /// A value without references.
    pub const fn plain(bytes: usize) -> Self {
        Self {
            bytes,
            room: 0,
            choices: 0,
        }
    }

    /// One choice of the caller's.
    const CHOICE: Self = Self {
        bytes: 0,
        room: 0,
        choices: 1,
    };

    /// This, followed by `next`.
    pub const fn then(self, next: Self) -> Self {
        Self {
            bytes: self.bytes + next.bytes,
            room: self.room + next.room,
            choices: self.choices + next.choices,
        }
    }

    /// `count` of these.
    pub const fn times(self, count: usize) -> Self {
        Self {
            bytes: self.bytes * count,
            room: self.room * count,
            choices: self.choices * count,
        }
    }

    /// Room for `count` values of `T` behind one reference, however it is aligned.
    pub const fn referent<T>(count: usize) -> Self {
        Self {
            bytes: 0,
            room: size_of::<T>() * count + align_of::<T>() + 8,
            choices: 1,
        }
    }
}

/// A position in the input buffer, and in the room for referents.
#[derive(Clone, Copy)]
pub struct Cursor {
    bytes: *const u8,
    room: *mut u8,
    choices: usize,
}

impl Cursor {
    /// # Safety
    /// `start` must hold `layout.bytes` of input, followed by `layout.room` free bytes.
    #[inline(always)]
    pub(crate) unsafe fn new(start: *mut u8, layout: Layout) -> Self {
        Self {
            bytes: start,
            room: start.wrapping_add(layout.bytes),
            choices: 0,
        }
    }

    /// Returns this position, and moves past a value of `layout`.
    #[inline(always)]
    pub fn take(&mut self, layout: Layout) -> Self {
        let start = *self;
        self.bytes = self.bytes.wrapping_add(layout.bytes);
        self.room = self.room.wrapping_add(layout.room);
        self.choices += layout.choices;
        start
    }

    /// Decodes a value, and moves past it.
    #[inline(always)]
    pub fn next_value<T: Input>(&mut self) -> Option<T> {
        T::decode(self.take(T::LAYOUT))
    }

    /// The place for `count` values: where the caller chooses, or else in the room.
    #[inline(always)]
    pub(crate) fn referent<T>(&mut self, count: usize) -> *mut T {
        let start = self.take(Layout::referent::<T>(count));
        match choice(start.choices) {
            0 => (start.room as usize).next_multiple_of(align_of::<T>().max(4)) as *mut T,
            chosen => chosen as *mut T,
        }
    }

    /// Moves a value into the room for referents.
    #[inline(always)]
    pub fn keep<'a, T>(&mut self, value: T) -> &'a mut T {
        let place = self.referent::<T>(1);
        // SAFETY: the room is reserved for this reference alone, and never freed.
        unsafe {
            place.write(value);
            &mut *place
        }
    }

    #[inline(always)]
    fn read<const N: usize>(self) -> [u8; N] {
        // SAFETY: `new` requires the bytes that the layout counts.
        unsafe { self.bytes.cast::<[u8; N]>().read() }
    }
}

macro_rules! numbers {
    ($tag:ident: $($number:ty),*) => {$(
        impl Input for $number {
            const LAYOUT: Layout = Layout::plain(size_of::<Self>());
            #[inline]
            fn describe(out: &mut Description) {
                out.tag(Tag::$tag).word(size_of::<Self>());
            }
            #[inline(always)]
            fn decode(at: Cursor) -> Option<Self> {
                Some(Self::from_le_bytes(at.read()))
            }
        }
    )*};
}

macro_rules! integers {
    ($tag:ident: $($integer:ty),*) => {
        numbers!($tag: $($integer),*);
        $(impl Input for NonZero<$integer> {
            const LAYOUT: Layout = <$integer>::LAYOUT;
            #[inline]
            fn describe(out: &mut Description) {
                <$integer>::describe(out.tag(Tag::NonZero));
            }
            #[inline(always)]
            fn decode(at: Cursor) -> Option<Self> {
                Self::new(<$integer>::decode(at)?)
            }
        })*
    };
}

integers!(Unsigned: u8, u16, u32, u64, u128, usize);
integers!(Signed: i8, i16, i32, i64, i128, isize);
numbers!(Float: f32, f64);

impl Input for bool {
    const LAYOUT: Layout = u8::LAYOUT;
    #[inline]
    fn describe(out: &mut Description) {
        out.tag(Tag::Bool);
    }
    #[inline(always)]
    fn decode(at: Cursor) -> Option<Self> {
        u8::decode(at)
            .filter(|&byte| byte < 2)
            .map(|byte| byte == 1)
    }
}

impl Input for char {
    const LAYOUT: Layout = u32::LAYOUT;
    #[inline]
    fn describe(out: &mut Description) {
        out.tag(Tag::Char);
    }
    #[inline(always)]
    fn decode(at: Cursor) -> Option<Self> {
        Self::from_u32(u32::decode(at)?)
    }
}

/// Decodes `count` values into consecutive places.
///
/// # Safety
/// `first` must be valid for `count` writes.
#[inline]
pub(crate) unsafe fn decode_many<T: Input>(
    mut at: Cursor,
    first: *mut T,
    count: usize,
) -> Option<()> {
    let mut index = 0;
    while index < count {
        // SAFETY: the caller's promise.
        unsafe { T::decode_into(at.take(T::LAYOUT), first.add(index))? };
        index += 1;
    }
    Some(())
}

impl<T: Input, const N: usize> Input for [T; N] {
    const LAYOUT: Layout = T::LAYOUT.times(N);
    fn describe(out: &mut Description) {
        T::describe(out.tag(Tag::Array).word(N));
    }
    fn decode(at: Cursor) -> Option<Self> {
        let mut array = MaybeUninit::<Self>::uninit();
        // SAFETY: every element is written before `assume_init`.
        unsafe { Self::decode_into(at, array.as_mut_ptr()).map(|()| array.assume_init()) }
    }
    unsafe fn decode_into(at: Cursor, place: *mut Self) -> Option<()> {
        // SAFETY: an array is its elements.
        unsafe { decode_many::<T>(at, place.cast(), N) }
    }
}

macro_rules! tuples {
    ($($first:ident $($rest:ident)*)?) => {
        tuples!(@one $($first $($rest)*)?);
        $(tuples!($($rest)*);)?
    };
    (@one $($field:ident)*) => {
        #[allow(unused_mut, unused_variables)]
        impl<$($field: Input),*> Input for ($($field,)*) {
            const LAYOUT: Layout = Layout::plain(0)$(.then($field::LAYOUT))*;
            #[inline]
            fn describe(out: &mut Description) {
                out.record("", Style::Tuple, <[&str]>::len(&[$(stringify!($field)),*]));
                $($field::describe(out.text(""));)*
            }
            #[inline(always)]
            fn decode(mut at: Cursor) -> Option<Self> {
                Some(($(at.next_value::<$field>()?,)*))
            }
        }
    };
}
tuples!(A B C D E F G H I J K L);

macro_rules! wrappers {
    ($($wrapper:ident: $make:expr, $name:literal;)*) => {$(
        impl<T: Input> Input for $wrapper<T> {
            const LAYOUT: Layout = T::LAYOUT;
            fn describe(out: &mut Description) {
                T::describe(out.record($name, Style::Tuple, 1).text(""));
            }
            fn decode(at: Cursor) -> Option<Self> {
                T::decode(at).map($make)
            }
        }
    )*};
}
wrappers! {
    Wrapping: Wrapping, "core::num::Wrapping";
    Saturating: Saturating, "core::num::Saturating";
    Cell: Cell::new, "core::cell::Cell::new";
}

/// A caller may hold a borrow, or may have forgotten one.
impl<T: Input> Input for RefCell<T> {
    const LAYOUT: Layout = Layout::CHOICE.then(T::LAYOUT);
    fn describe(out: &mut Description) {
        T::describe(
            out.tag(Tag::Borrowable)
                .record("core::cell::RefCell::new", Style::Tuple, 1)
                .text(""),
        );
    }
    fn decode(mut at: Cursor) -> Option<Self> {
        let borrow = choice(at.take(Layout::CHOICE).choices);
        let cell = Self::new(T::decode(at)?);
        match borrow {
            0 => {}
            1 => core::mem::forget(cell.try_borrow()),
            _ => core::mem::forget(cell.try_borrow_mut()),
        }
        Some(cell)
    }
}

impl<T: ?Sized> Input for PhantomData<T> {
    const LAYOUT: Layout = Layout::plain(0);
    fn describe(out: &mut Description) {
        out.record("core::marker::PhantomData", Style::Unit, 0);
    }
    fn decode(_: Cursor) -> Option<Self> {
        Some(Self)
    }
}

impl<T: Input> Input for Option<T> {
    const LAYOUT: Layout = u8::LAYOUT.then(T::LAYOUT);
    fn describe(out: &mut Description) {
        out.tag(Tag::Enum).word(2).record("None", Style::Unit, 0);
        T::describe(out.record("Some", Style::Tuple, 1).text(""));
    }
    fn decode(mut at: Cursor) -> Option<Self> {
        if at.next_value::<bool>()? {
            T::decode(at).map(Some)
        } else {
            Some(None)
        }
    }
}

impl<T: Input, E: Input> Input for Result<T, E> {
    const LAYOUT: Layout = u8::LAYOUT.then(T::LAYOUT).then(E::LAYOUT);
    fn describe(out: &mut Description) {
        T::describe(
            out.tag(Tag::Enum)
                .word(2)
                .record("Ok", Style::Tuple, 1)
                .text(""),
        );
        E::describe(out.record("Err", Style::Tuple, 1).text(""));
    }
    fn decode(mut at: Cursor) -> Option<Self> {
        let failed = at.next_value::<bool>()?;
        let value = at.take(T::LAYOUT);
        if failed {
            E::decode(at).map(Err)
        } else {
            T::decode(value).map(Ok)
        }
    }
}
