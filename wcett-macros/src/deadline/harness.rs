//! Generates one harness: a function that describes its target, or decodes arguments and calls it.

use std::sync::atomic::{AtomicUsize, Ordering};

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{Expr, ItemFn, Result};

use super::arguments::{self, Argument};
use super::options::Options;
use super::target::Target;
use super::{relay, tokens};

/// Tells apart harnesses that one macro makes from one place.
static SERIAL: AtomicUsize = AtomicUsize::new(0);

pub fn generate(function: &ItemFn, options: &Options, target: &Target) -> Result<TokenStream> {
    let handler = handler_symbol(function);
    let arguments = if handler.is_some() {
        Vec::new()
    } else {
        arguments::plan(&function.sig, options, target.nested)?
    };
    let Target {
        aliases, callee, ..
    } = target;
    let inferred = arguments.iter().map(|_| quote!(_));
    let abi = &function.sig.abi;
    let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
    let needs_relay = crate::checking() && handler.is_none() && relay::tracks_caller(function);
    let relay = needs_relay
        .then(|| relay::pointer(target, &arguments, &symbol("relay", serial)))
        .flatten();
    let passes_location = relay.is_some();
    let probe = probe(function, arguments.len() + usize::from(passes_location));
    let is_handler = usize::from(handler.is_some());
    let pointer = match (handler, relay) {
        (_, Some(pointer)) => pointer,
        (Some(symbol), _) => quote! {
            unsafe extern "C" {
                #[link_name = #symbol]
                fn __wcett_handler();
            }
            let __function: unsafe extern "C" fn() = __wcett_handler;
        },
        _ if target.certain || crate::checking() => {
            quote!(let __function: unsafe #abi fn(#(#inferred),*) -> _ = #callee;)
        }
        _ => quote!(let __function: unsafe fn(#(#inferred),*) = ::core::unreachable!();),
    };
    let layouts = arguments.iter().map(|argument| &argument.layout);
    let describe = describe(function, options, target, &arguments);
    let run = run(options, target, &arguments, passes_location);

    let name = format_ident!(
        "__wcett_{}_{serial}",
        function.sig.ident.unraw(),
        span = Span::call_site()
    );
    let (export, keep) = export(serial);
    Ok(quote! {
        #[doc(hidden)]
        #[allow(dead_code)]
        #export
        extern "C" fn #name() {
            #![allow(unused, deprecated, non_snake_case, non_upper_case_globals, clippy::all, clippy::pedantic)]
            #aliases
            #keep
            #pointer
            let __layout = ::wcett_runtime::__private::Layout::plain(0) #(.then(#layouts))*;
            match unsafe { ::wcett_runtime::__private::Harness::start(__layout) } {
                ::wcett_runtime::__private::Harness::Describe(mut __out) => {
                    #describe
                    __out.word(#is_handler).word(#passes_location as usize);
                    #probe
                }
                ::wcett_runtime::__private::Harness::Run(__start) => {
                    let _ = (|| { #run ::core::option::Option::Some(()) })();
                }
            }
        }
    })
}

/// The symbol of a `cortex-m-rt` handler, whose attribute replaces the function with one of that
/// name.
fn handler_symbol(function: &ItemFn) -> Option<String> {
    let mut names = function
        .attrs
        .iter()
        .filter_map(|attribute| attribute.path().segments.last());
    names
        .any(|name| name.ident == "interrupt" || name.ident == "exception")
        .then(|| function.sig.ident.to_string())
}

/// Describes a function of the same signature that copies its arguments out, to show how they are
/// passed.
fn probe(function: &ItemFn, arguments: usize) -> TokenStream {
    if !crate::checking() {
        return TokenStream::new();
    }
    let abi = if handler_symbol(function).is_some() {
        quote!(extern "C")
    } else {
        function.sig.abi.to_token_stream()
    };
    let names: Vec<_> = (0..arguments)
        .map(|index| format_ident!("__argument_{index}"))
        .collect();
    let types: Vec<_> = (0..arguments)
        .map(|index| format_ident!("WcettArgument{index}"))
        .collect();
    quote! {
        #[allow(improper_ctypes_definitions)]
        unsafe #abi fn __wcett_probe<#(#types,)* WcettResult>(#(#names: #types),*) -> WcettResult {
            let mut __probe = unsafe { ::wcett_runtime::__private::Probe::start() };
            #(__probe.argument(#names);)*
            unsafe { __probe.result() }
        }
        // The first value gives the variable its type.
        let mut __probe = __function;
        __probe = __wcett_probe;
        __out.word(__probe as usize);
    }
}

/// A name that no other crate of the build has.
fn symbol(role: &str, serial: usize) -> String {
    let unit = std::env::var("WCETT_HARNESS").unwrap_or_default();
    format!("__wcett_{role}_{unit}_{serial}")
}

/// The attribute that names the harness's symbol, and an item that keeps the linker from discarding
/// it.
fn export(serial: usize) -> (TokenStream, TokenStream) {
    if !crate::checking() {
        return Default::default();
    }
    let symbol = symbol("entry", serial);
    // The static goes by the symbol, since it could not name `Self`.
    let keep = quote! {
        unsafe extern "C" {
            #[link_name = #symbol]
            fn __wcett_entry();
        }
        #[used]
        static WCETT_KEEP: unsafe extern "C" fn() = __wcett_entry;
    };
    (quote!(#[unsafe(export_name = #symbol)]), keep)
}

fn describe(
    function: &ItemFn,
    options: &Options,
    target: &Target,
    arguments: &[Argument],
) -> TokenStream {
    let limit = |limit: &Option<Expr>| match limit {
        Some(value) => {
            let value = tokens::for_harness(value, target.nested);
            quote!(::core::option::Option::Some(const { ::wcett_runtime::__private::amount((#value) as i128) }))
        }
        None => quote!(::core::option::Option::None),
    };
    let limits = [&options.cycles, &options.micros, &options.energy].map(limit);
    let owner = target.owner.as_ref().map_or(
        quote!(""),
        |owner| quote!(::core::any::type_name::<#owner>()),
    );
    let name = format!("{}{}", function.sig.ident.unraw(), target.suffix);
    let span = proc_macro::Span::call_site();
    // As text of a fixed length, so that moving the function leaves the harness's code, and the
    // cache, as they were.
    let file = span.file();
    let position = format!("{:>10}{:>10}", span.line(), span.column());
    let is_unsafe = usize::from(function.sig.unsafety.is_some());
    let count = arguments.len();
    let parts = arguments.iter().map(|argument| &argument.describe);
    quote! {
        __out.word(__function as usize).text(::core::module_path!()).text(#owner).text(#name).word(#is_unsafe);
        __out.text(#file).text(#position) #(.limit(#limits))* .word(#count);
        #(#parts;)*
    }
}

fn run(
    options: &Options,
    target: &Target,
    arguments: &[Argument],
    passes_location: bool,
) -> TokenStream {
    // The precondition gets values of its own, so that it can neither move nor change the
    // function's.
    let assume = options.assume.as_ref().map(|condition| {
        let condition = tokens::for_harness(condition, target.nested);
        let used = tokens::identifiers(&condition);
        let bindings = arguments.iter().map(
            |Argument {
                 pattern,
                 ty,
                 layout,
                 decode,
                 ..
             }| {
                if tokens::identifiers(pattern)
                    .iter()
                    .any(|name| used.contains(name))
                {
                    quote!(let #pattern: #ty = #decode;)
                } else {
                    quote!(__at.take(#layout);)
                }
            },
        );
        quote! {{
            let mut __at = __start;
            #(#bindings)*
            let __holds: bool = #condition;
            __holds.then_some(())?;
            ::wcett_runtime::__private::Harness::assumed();
        }}
    });
    let names: Vec<_> = (0..arguments.len())
        .map(|index| format_ident!("__argument_{index}"))
        .collect();
    let bindings = arguments
        .iter()
        .zip(&names)
        .map(|(Argument { ty, decode, .. }, name)| quote!(let #name: #ty = #decode;));
    let location = passes_location.then(|| quote!(::core::panic::Location::caller()));
    quote! {
        #assume
        let mut __at = __start;
        #(#bindings)*
        let __hidden = ::wcett_runtime::__private::opaque(&__function);
        ::wcett_runtime::__private::Harness::finish(unsafe { __hidden(#(#names,)* #location) });
    }
}
