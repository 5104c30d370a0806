//! Lets a harness pass the hidden argument of a `#[track_caller]` function: its caller's
//! `Location`.
//!
//! A pointer to such a function points to a shim, which passes one fixed location that the
//! optimiser can fold. So the harness calls a relay, which has the attribute too. It finds the
//! relay by its symbol, which has no shim, and passes the location as the last argument, where
//! rustc puts it.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ItemFn;
use syn::ext::IdentExt;

use super::arguments::Argument;
use super::target::Target;
use super::tokens;

/// Whether the function is likely to be given a location. A relay suits any function, and the tool
/// sees if one lacks.
pub fn tracks_caller(function: &ItemFn) -> bool {
    let mut names = function
        .attrs
        .iter()
        .filter_map(|attribute| attribute.path().get_ident());
    // `Index` and `IndexMut` declare their methods with the attribute.
    let may_inherit = ["index", "index_mut"]
        .iter()
        .any(|name| function.sig.ident == name)
        && function.sig.receiver().is_some()
        && function.sig.abi.is_none();
    may_inherit || names.any(|name| name.unraw() == "track_caller")
}

/// Declares `__function`, as a pointer to the relay. `None` if an item cannot name the function or
/// its arguments' types.
pub fn pointer(target: &Target, arguments: &[Argument], symbol: &str) -> Option<TokenStream> {
    let callee = &target.callee;
    let types: Vec<&TokenStream> = arguments.iter().map(|argument| &argument.ty).collect();
    let words = tokens::identifiers(quote!(#callee #(#types)*));
    let has_anonymous_type = arguments.iter().any(|argument| argument.is_anonymous);
    if has_anonymous_type || words.iter().any(|word| word == "Self") {
        return None;
    }
    let names: Vec<_> = (0..arguments.len())
        .map(|index| format_ident!("__argument_{index}"))
        .collect();
    let parameters: Vec<_> = (0..arguments.len())
        .map(|index| format_ident!("WcettArgument{index}"))
        .collect();
    // With this crate's edition, the result may borrow from every argument.
    let result = quote_spanned!(Span::mixed_site()=> impl ::core::marker::Sized);
    Some(quote! {
        #[track_caller]
        #[unsafe(export_name = #symbol)]
        unsafe fn __wcett_relay(#(#names: #types),*) -> #result {
            unsafe { #callee(#(#names),*) }
        }
        unsafe extern "C" {
            #[link_name = #symbol]
            fn __wcett_relay_itself();
        }
        fn __wcett_with_location<#(#parameters,)* WcettResult>(
            _: unsafe fn(#(#parameters),*) -> WcettResult,
        ) -> unsafe fn(#(#parameters,)* &'static ::core::panic::Location<'static>) -> WcettResult {
            unsafe { ::core::mem::transmute(__wcett_relay_itself as unsafe extern "C" fn()) }
        }
        let __function = __wcett_with_location(#callee);
    })
}
