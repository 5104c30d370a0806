//! References, slices and strings as inputs. Their referents live after the input buffer.

use crate::description::{Description, Tag};
use crate::input::{Cursor, Input, Layout, decode_many};

impl<T: Input> Input for &mut T {
    const LAYOUT: Layout = Layout::referent::<T>(1).then(T::LAYOUT);
    fn describe(out: &mut Description) {
        T::describe(out.tag(Tag::Reference).referent::<T>(true));
    }
    #[inline]
    fn decode(mut at: Cursor) -> Option<Self> {
        let place = at.referent::<T>(1);
        // SAFETY: the room is reserved for this reference alone, and is initialised first.
        unsafe { T::decode_into(at, place).map(|()| &mut *place) }
    }
}

impl<T: Input> Input for &T {
    const LAYOUT: Layout = <&mut T>::LAYOUT;
    fn describe(out: &mut Description) {
        T::describe(out.tag(Tag::Reference).referent::<T>(false));
    }
    #[inline]
    fn decode(at: Cursor) -> Option<Self> {
        <&mut T>::decode(at).map(|referent| &*referent)
    }
}

/// A slice or string of up to `MAX` elements: a `u32` length, then all `MAX` elements.
#[diagnostic::on_unimplemented(
    message = "`max_len` does not apply to `{Self}`",
    label = "expected `&[T]`, `&mut [T]` or `&str`, or an `Option` of one"
)]
pub trait Bounded<const MAX: usize>: Sized {
    /// As for [`Input`].
    const LAYOUT: Layout;
    /// As for [`Input`].
    fn describe(out: &mut Description);
    /// As for [`Input`].
    fn decode(at: Cursor) -> Option<Self>;
}

fn describe_slice<T: Input>(out: &mut Description, mutable: bool, max: usize) {
    T::describe(out.tag(Tag::Slice).referent::<T>(mutable).word(max));
}

impl<T: Input, const MAX: usize> Bounded<MAX> for &mut [T] {
    const LAYOUT: Layout = Layout::referent::<T>(MAX)
        .then(u32::LAYOUT)
        .then(T::LAYOUT.times(MAX));
    fn describe(out: &mut Description) {
        describe_slice::<T>(out, true, MAX);
    }
    #[inline]
    fn decode(mut at: Cursor) -> Option<Self> {
        let first = at.referent::<T>(MAX);
        let length = at.next_value::<u32>()? as usize;
        if length > MAX {
            return None;
        }
        // SAFETY: the room is reserved for this slice alone, and is initialised first.
        unsafe {
            decode_many(at, first, MAX).map(|()| core::slice::from_raw_parts_mut(first, length))
        }
    }
}

impl<T: Input, const MAX: usize> Bounded<MAX> for &[T] {
    const LAYOUT: Layout = <&mut [T] as Bounded<MAX>>::LAYOUT;
    fn describe(out: &mut Description) {
        describe_slice::<T>(out, false, MAX);
    }
    #[inline]
    fn decode(at: Cursor) -> Option<Self> {
        <&mut [T] as Bounded<MAX>>::decode(at).map(|slice| &*slice)
    }
}

impl<const MAX: usize> Bounded<MAX> for &str {
    const LAYOUT: Layout = <&[u8] as Bounded<MAX>>::LAYOUT;
    fn describe(out: &mut Description) {
        out.tag(Tag::Str).word(MAX);
    }
    fn decode(at: Cursor) -> Option<Self> {
        let bytes = <&[u8] as Bounded<MAX>>::decode(at)?;
        // SAFETY: just checked.
        is_utf8(bytes).then(|| unsafe { core::str::from_utf8_unchecked(bytes) })
    }
}

impl<T: Bounded<MAX>, const MAX: usize> Bounded<MAX> for Option<T> {
    const LAYOUT: Layout = u8::LAYOUT.then(T::LAYOUT);
    fn describe(out: &mut Description) {
        use crate::description::Style;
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

/// Steps one byte at a time, which gives the solver a far smaller formula than `str::from_utf8`
/// does.
fn is_utf8(bytes: &[u8]) -> bool {
    let mut owed = 0u8;
    let mut low = 0x80u8;
    let mut high = 0xBFu8;
    for &byte in bytes {
        if owed > 0 {
            if byte < low || byte > high {
                return false;
            }
            owed -= 1;
            low = 0x80;
            high = 0xBF;
        } else if byte >= 0x80 {
            if !(0xC2..=0xF4).contains(&byte) {
                return false;
            }
            owed = 1 + u8::from(byte >= 0xE0) + u8::from(byte >= 0xF0);
            low = 0x80 + 0x20 * u8::from(byte == 0xE0) + 0x10 * u8::from(byte == 0xF0);
            high = 0xBF - 0x20 * u8::from(byte == 0xED) - 0x30 * u8::from(byte == 0xF4);
        }
    }
    owed == 0
}

#[cfg(test)]
mod tests {
    #[test]
    fn utf8_check_agrees_with_core() {
        let edges = [
            0, 0x7F, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC1, 0xC2, 0xDF, 0xE0, 0xE1, 0xED, 0xEF,
            0xF0, 0xF4, 0xF5,
        ];
        for code in 0..edges.len().pow(4) {
            let bytes =
                [0, 1, 2, 3].map(|place| edges[code / edges.len().pow(place) % edges.len()]);
            for length in 0..=4 {
                assert_eq!(
                    super::is_utf8(&bytes[..length]),
                    core::str::from_utf8(&bytes[..length]).is_ok()
                );
            }
        }
    }
}
