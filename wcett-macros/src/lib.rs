//! The macros behind `wcett-runtime`. Depend on that crate, which re-exports them.

mod deadline;
mod derive;
mod loop_bound;

use proc_macro::TokenStream;

/// Whether `cargo wcett` is driving this build. It builds in a folder of its own, so the two kinds
/// never mix.
fn checking() -> bool {
    std::env::var_os("WCETT_HARNESS").is_some()
}

/// Whether this is the build with debug information that `cargo wcett` makes beside the timed one.
fn in_twin() -> bool {
    std::env::var_os("WCETT_TWIN").is_some()
}

/// Gives a function a deadline, which `cargo wcett check` proves or breaks.
///
/// | Option | Meaning |
/// |---|---|
/// | `cycles = N` | The most cycles that a call may take. Any constant expression. |
/// | `micros = N` | The same in microseconds, given `clock_hz` in `wcett.toml`. |
/// | `energy = N` | The most energy that a call may use, given `[energy]` in `wcett.toml`. |
/// | `assume = EXPRESSION` | A precondition over the arguments. |
/// | `max_len(argument = N)` | The greatest length of a slice or string argument. |
/// | `input(argument = function)` | A function that builds the argument from inputs. |
/// | `instance(T = u8, N = 4)` | An instantiation of a generic function to check. May be repeated. |
/// | `setup = function` | A function that runs first, untimed. Its arguments are inputs. |
///
/// On an `async fn`, the deadline is for each poll.
#[proc_macro_attribute]
pub fn deadline(options: TokenStream, item: TokenStream) -> TokenStream {
    deadline::expand(options.into(), item.clone().into())
        .map(Into::into)
        .unwrap_or_else(|error| {
            // Keeping the item spares its callers a cascade of errors.
            TokenStream::from_iter([error.into_compile_error().into(), item])
        })
}

/// Lets `cargo wcett` generate values of a struct or enum whose fields are all inputs.
#[proc_macro_derive(Input)]
pub fn derive_input(item: TokenStream) -> TokenStream {
    derive::expand(item.into())
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

/// States how often a loop that only hardware ends can repeat: `loop_bound!(100, while !ready()
/// {})`.
///
/// On the host it generates the loop alone. Reports list the bound as an assumption.
#[proc_macro]
pub fn loop_bound(tokens: TokenStream) -> TokenStream {
    loop_bound::plain(tokens.into())
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

/// States how often a loop that only hardware ends can repeat: `loop_bound!(100, while !ready()
/// {})`.
///
/// It marks the start of each iteration, which takes no instruction in an optimised build.
/// Reports list the bound as an assumption.
#[proc_macro]
pub fn marked_loop_bound(tokens: TokenStream) -> TokenStream {
    loop_bound::marked(tokens.into())
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}
