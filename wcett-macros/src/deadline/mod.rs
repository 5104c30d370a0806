//! `#[deadline]`: leaves the function as it is, and adds a harness for each instantiation.

mod arguments;
mod enclosing;
mod frameworks;
mod harness;
mod options;
mod polled;
mod relay;
mod target;
mod tokens;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ItemFn, Result};

use frameworks::{Kind, Recognised};
use options::Options;
use target::Target;

pub fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let mut function: ItemFn = syn::parse2(item.clone()).map_err(|_| {
        Error::new(
            proc_macro2::Span::call_site(),
            "`#[deadline]` goes on a function with a body",
        )
    })?;
    if let Some(index) = function.attrs.iter().position(frameworks::is_riscv_handler) {
        let own = syn::parse_quote!(#[::wcett_runtime::deadline(#options)]);
        function.attrs.insert(index + 1, own);
        return Ok(quote!(#function));
    }
    let options = Options::parse(options)?;
    let recognised = frameworks::recognise(&function);
    validate(&function, &options)?;
    let is_async = matches!(recognised.kind, Kind::Async { .. });
    if matches!(recognised.kind, Kind::Duplicate) {
        return Ok(item);
    }
    let targets = match targets(&function, &options, &recognised) {
        Err(_) if is_async && !crate::checking() => return Ok(item),
        targets => targets?,
    };
    let mut beside = TokenStream::new();
    let mut nested = TokenStream::new();
    let mut symbols = Vec::new();
    for target in targets {
        let (harness, symbol) = harness::generate(&function, &recognised, &options, &target)?;
        symbols.push(symbol);
        beside.extend(target.beside);
        if target.nested {
            nested.extend(harness)
        } else {
            beside.extend(harness)
        }
    }
    // A handler is timed as it ships. Where only the twin has its harness, one build does for both.
    // A library needs it all the same, to be linked alone. The harness is made either way, so that
    // the later ones have the same numbers in both builds.
    let is_binary = std::env::var_os("CARGO_BIN_NAME").is_some();
    let is_for_twin =
        harness::only_describes(&recognised, &options) && crate::checking() && is_binary;
    if is_for_twin && !crate::in_twin() {
        return Ok(item);
    }
    if is_async && crate::checking() {
        polled::wrap(&mut function, &symbols[0]);
    } else if nested.is_empty() {
        return Ok(quote!(#item #beside));
    }
    // The body gets a block of its own, or its items and imports would change what the harness's
    // names mean.
    let body = &function.block.stmts;
    function.block.stmts = syn::parse_quote!(const _: () = { #nested }; { #(#body)* });
    Ok(quote!(#function #beside))
}

/// Without an `instance`, a generic `async fn` is timed as the program uses it.
fn targets(function: &ItemFn, options: &Options, recognised: &Recognised) -> Result<Vec<Target>> {
    let Kind::Async { is_task } = recognised.kind else {
        return target::resolve(function, options);
    };
    let uncalled = || Ok(vec![Target::uncalled()]);
    if is_task {
        return uncalled();
    }
    match target::resolve(function, options) {
        Err(_) if options.instances.is_empty() => uncalled(),
        targets => targets,
    }
}

fn validate(function: &ItemFn, options: &Options) -> Result<()> {
    let signature = &function.sig;
    if let Some(variadic) = &signature.variadic {
        return Err(Error::new_spanned(
            variadic,
            "put the deadline on a wrapper that calls this with fixed arguments",
        ));
    }
    if signature.asyncness.is_none() || !crate::checking() {
        return Ok(());
    }
    if let Some(setup) = &options.setup {
        let why = "other code runs between the polls of an async function, so `setup` can say \
             nothing of them";
        return Err(Error::new_spanned(setup, why));
    }
    let limits = options.limits();
    let words = tokens::identifiers(quote!(#(#limits)*));
    let mut names = options
        .instances
        .iter()
        .skip(1)
        .flatten()
        .map(|binding| &binding.name);
    match names.find(|name| words.contains(name)) {
        Some(name) => Err(Error::new_spanned(
            name,
            "all instances of an async function share one limit",
        )),
        None => Ok(()),
    }
}
