//! Functions that build an argument from inputs: `input(argument = function)`.

use crate::description::{Description, Tag};
use crate::input::{Cursor, Input, Layout};

/// A function whose arguments are all inputs.
#[diagnostic::on_unimplemented(
    message = "this cannot build an input",
    label = "expected a function of up to 12 arguments, each of which implements `Input`"
)]
pub trait Constructor<Arguments: Input> {
    /// What it builds.
    type Output;

    /// Decodes its arguments, and calls it.
    fn build(&self, at: Cursor) -> Option<Self::Output>;

    /// The layout of its arguments.
    #[inline(always)]
    fn layout(&self) -> Layout {
        Arguments::LAYOUT
    }

    /// Room for what it builds, when the function takes that by reference.
    #[inline(always)]
    fn referent(&self) -> Layout {
        Layout::referent::<Self::Output>(1)
    }

    /// Describes a call of it, behind the reference that `mutable` describes, if any.
    fn describe(&self, out: &mut Description, name: &'static str, mutable: Option<bool>) {
        if let Some(mutable) = mutable {
            out.tag(Tag::Reference).referent::<Self::Output>(mutable);
        }
        Arguments::describe(out.tag(Tag::Constructor).text(name));
    }
}

macro_rules! constructors {
    ($($first:ident $($rest:ident)*)?) => {
        constructors!(@one $($first $($rest)*)?);
        $(constructors!($($rest)*);)?
    };
    (@one $($argument:ident)*) => {
        #[allow(non_snake_case)]
        impl<Function: Fn($($argument),*) -> Built, Built, $($argument: Input),*> Constructor<($($argument,)*)>
            for Function
        {
            type Output = Built;
            #[inline(always)]
            fn build(&self, at: Cursor) -> Option<Built> {
                <($($argument,)*)>::decode(at).map(|($($argument,)*)| self($($argument),*))
            }
        }
    };
}
constructors!(A B C D E F G H I J K L);
