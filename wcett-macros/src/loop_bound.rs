//! `loop_bound!(N, loop)`: a record of the bound, and the loop with a mark before it and at each
//! iteration.
//!
//! The marks are in every build for a bare-metal target, so that what ships is what was timed. They
//! take no space. In the twin that `cargo wcett` builds beside it, each is a word that the record
//! holds too.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering};

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Error, Expr, Result, Token};

/// Tells apart loops that one macro makes from one place.
static SERIAL: AtomicUsize = AtomicUsize::new(0);

/// For the host, where nothing is timed.
pub fn plain(tokens: TokenStream) -> Result<TokenStream> {
    let (repeats, body) = parse.parse2(tokens)?;
    let record = record(&repeats, 0);
    Ok(quote!({ #record #body }))
}

pub fn marked(tokens: TokenStream) -> Result<TokenStream> {
    let (repeats, body) = parse.parse2(tokens)?;
    let marker = marker();
    let record = record(&repeats, marker);
    let enter = mark(marker);
    let body = with_laps(&body, &mark(marker + 1));
    Ok(quote!({ #record #enter #body }))
}

/// An even word for this loop alone, in the twin.
///
/// The record's address would do, but an `asm!` with an operand weighs more when LLVM decides
/// whether to unroll.
fn marker() -> u32 {
    if !crate::in_twin() {
        return 0;
    }
    let mut hasher = DefaultHasher::new();
    let krate = ["CARGO_MANIFEST_DIR", "CARGO_CRATE_NAME", "CARGO_BIN_NAME"].map(std::env::var_os);
    (krate, SERIAL.fetch_add(1, Ordering::Relaxed)).hash(&mut hasher);
    hasher.finish() as u32 & !1
}

fn record(repeats: &Expr, marker: u32) -> TokenStream {
    let keep = if crate::in_twin() {
        quote!(#[used])
    } else {
        quote!(#[allow(dead_code)])
    };
    quote! {
        #keep
        static WCETT_MARKED_LOOP: ::wcett_runtime::__private::LoopBound = ::wcett_runtime::__private::LoopBound {
            file: ::core::file!().as_ptr(),
            file_length: ::core::file!().len(),
            first_line: ::core::line!(),
            repeats: {
                let repeats = (#repeats) as i128;
                ::core::assert!(repeats >= 0 && repeats <= u32::MAX as i128, "a loop bound must fit in a u32");
                repeats as u32
            },
            marker: #marker,
        };
    }
}

fn mark(word: u32) -> TokenStream {
    let Ok(opt_level) = std::env::var("WCETT_TWIN") else {
        return quote!(::wcett_runtime::__private::mark(|| ()););
    };
    // Unoptimised, the real mark is a call, which the twin must make too.
    let call = (opt_level == "0").then(|| quote!(::core::hint::black_box(());));
    let word = format!(".word {word:#x}");
    quote! {{
        #[inline(always)]
        fn __wcett_marker() {
            unsafe { ::core::arch::asm!(#word, options(nostack, preserves_flags)) };
            #call
        }
        // A function would be called through a shim, which is not inlined without optimisation.
        ::wcett_runtime::__private::mark(#[inline(always)] || __wcett_marker());
    }}
}

/// The loop as the compiler would write it out, with `lap` before each test.
fn with_laps(body: &Expr, lap: &TokenStream) -> TokenStream {
    // The user's line, so that the loop's own instructions are shown there. Lints take it for a
    // macro's all the same.
    let span = Span::mixed_site().located_at(body.span());
    match body {
        Expr::While(syn::ExprWhile {
            attrs,
            label,
            cond,
            body,
            ..
        }) => {
            quote_spanned!(span=> #(#attrs)* #label loop { #lap if #cond #body else { break } })
        }
        Expr::ForLoop(syn::ExprForLoop {
            attrs,
            label,
            pat,
            expr,
            body,
            ..
        }) => quote_spanned! {span=>
            #(#attrs)*
            match ::core::iter::IntoIterator::into_iter(#expr) {
                mut items => #label loop {
                    #lap
                    match ::core::iter::Iterator::next(&mut items) {
                        ::core::option::Option::Some(#pat) => #body,
                        ::core::option::Option::None => break,
                    }
                },
            };
        },
        Expr::Loop(syn::ExprLoop {
            attrs, label, body, ..
        }) => {
            quote_spanned!(span=> #(#attrs)* #label loop { #lap #body })
        }
        other => other.to_token_stream(),
    }
}

fn parse(input: ParseStream) -> Result<(Expr, Expr)> {
    let repeats: Expr = input.parse()?;
    if input.parse::<Option<Token![,]>>()?.is_none() {
        return Err(
            input.error("expected a bound and a loop: `loop_bound!(100, while !ready() {})`")
        );
    }
    let body: Expr = input.parse()?;
    input.parse::<Option<Token![,]>>()?;
    match body {
        Expr::While(_) | Expr::Loop(_) | Expr::ForLoop(_) => Ok((repeats, body)),
        other => Err(Error::new_spanned(
            other,
            "expected a `while`, `loop` or `for`",
        )),
    }
}
