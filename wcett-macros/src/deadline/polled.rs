//! Wraps the body of an `async fn`, so that `cargo wcett` can time each poll of it.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::{FnArg, ItemFn, Pat, ReturnType, Type, parse_quote};

use super::tokens;

/// Gives each argument a plain name. Returns the statements that move them into the body, as rustc
/// writes those for any `async fn`.
fn move_arguments(function: &mut ItemFn) -> TokenStream {
    let mut statements = TokenStream::new();
    for (index, argument) in function.sig.inputs.iter_mut().enumerate() {
        let FnArg::Typed(typed) = argument else {
            continue;
        };
        let conditions = typed
            .attrs
            .iter()
            .filter(|attribute| attribute.path().is_ident("cfg"));
        let conditions = quote!(#(#conditions)*);
        let pattern = (*typed.pat).clone();
        let name = match &pattern {
            Pat::Ident(plain) if plain.by_ref.is_none() && plain.subpat.is_none() => {
                plain.ident.clone()
            }
            _ => {
                let name = format_ident!("__wcett_argument_{index}", span = Span::mixed_site());
                statements.extend(quote!(#conditions #[allow(unused_mut)] let mut #name = #name;));
                name
            }
        };
        statements.extend(quote!(#conditions let #pattern = #name;));
        *typed.pat = parse_quote!(#name);
    }
    statements
}

/// Tells the compiler the body's type before it meets a `?`, where that type can be written.
fn declare_result(function: &ItemFn) -> Option<TokenStream> {
    let ty: Type = match &function.sig.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, ty) => (**ty).clone(),
    };
    let is_opaque = tokens::identifiers(&ty).iter().any(|word| word == "impl");
    let is_never = tokens::text(&ty) == "!";
    (!is_opaque && !is_never).then(|| {
        quote!(if let ::core::option::Option::Some(__result) = ::core::option::Option::None::<#ty> { return __result; })
    })
}

/// `harness` is the symbol of the harness that has the deadline.
pub fn wrap(function: &mut ItemFn, harness: &str) {
    let result = declare_result(function);
    let arguments = move_arguments(function);
    let body = &function.block.stmts;
    function.block.stmts = parse_quote! {
        unsafe extern "C" {
            #[link_name = #harness]
            fn __wcett_harness();
        }
        ::wcett_runtime::__private::timed(
            async move { #result #arguments { #(#body)* } },
            || __wcett_harness as unsafe extern "C" fn() as usize,
        )
        .await
    };
}
