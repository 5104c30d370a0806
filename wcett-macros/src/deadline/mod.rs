//! `#[deadline]`: leaves the function as it is, and adds a harness for each instantiation.

mod arguments;
mod enclosing;
mod harness;
mod options;
mod relay;
mod target;
mod tokens;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ItemFn, Result};

use options::Options;

pub fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let mut function: ItemFn = syn::parse2(item.clone()).map_err(|_| {
        Error::new(
            proc_macro2::Span::call_site(),
            "`#[deadline]` goes on a function with a body",
        )
    })?;
    let options = Options::parse(options)?;
    validate(&function)?;
    let mut beside = TokenStream::new();
    let mut nested = TokenStream::new();
    for target in target::resolve(&function, &options)? {
        let harness = harness::generate(&function, &options, &target)?;
        beside.extend(target.beside);
        if target.nested {
            nested.extend(harness)
        } else {
            beside.extend(harness)
        }
    }
    if nested.is_empty() {
        return Ok(quote!(#item #beside));
    }
    // The body gets a block of its own, or its items and imports would change what the harness's
    // names mean.
    let body = &function.block.stmts;
    function.block.stmts = syn::parse_quote!(const _: () = { #nested }; { #(#body)* });
    Ok(quote!(#function #beside))
}

fn validate(function: &ItemFn) -> Result<()> {
    let signature = &function.sig;
    if let Some(keyword) = signature.asyncness {
        let name = &signature.ident;
        return Err(Error::new_spanned(
            keyword,
            format!(
                "an async function has no one running time; put the deadline on a wrapper that \
                 polls it once:\n\
                 #[deadline(cycles = ..)]\n\
                 fn poll_{name}(..) -> bool {{\n    let mut context = \
                 core::task::Context::from_waker(core::task::Waker::noop());\n    \
                 core::pin::pin!({name}(..)).poll(&mut context).is_ready()\n\
                 }}"
            ),
        ));
    }
    if let Some(variadic) = &signature.variadic {
        return Err(Error::new_spanned(
            variadic,
            "put the deadline on a wrapper that calls this with fixed arguments",
        ));
    }
    Ok(())
}
