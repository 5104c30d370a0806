//! How the harness lays out, describes and decodes each argument.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Expr, FnArg, Pat, Result, Signature, Type};

use super::options::{Binding, Options};
use super::tokens;

pub struct Argument {
    pub pattern: TokenStream,
    pub ty: TokenStream,
    /// Its type is an `impl Trait`, so `ty` is left to be inferred.
    pub is_anonymous: bool,
    /// It is the call of `setup`, and none of the function's own.
    pub is_setup: bool,
    /// Expressions over `__out`, the description, and `__at`, the cursor.
    pub layout: TokenStream,
    pub describe: TokenStream,
    pub decode: TokenStream,
}

/// `aliased`: the harness stands where `Self` has no meaning.
pub fn plan(signature: &Signature, options: &Options, aliased: bool) -> Result<Vec<Argument>> {
    let declared: Vec<(String, TokenStream, &Type)> =
        signature.inputs.iter().map(declaration).collect();
    for Binding { name, .. } in options.max_len.iter().chain(&options.input) {
        if !declared.iter().any(|(argument, ..)| name == argument) {
            return Err(Error::new_spanned(
                name,
                format!("`{}` has no argument named `{name}`", signature.ident),
            ));
        }
    }
    let argument = |(name, pattern, ty): (String, TokenStream, &Type)| {
        let option = |list: &[Binding<Expr>]| {
            list.iter()
                .find(|binding| binding.name == name)
                .map(|binding| binding.value.clone())
        };
        let written = tokens::for_harness(tokens::without_lifetimes(ty), aliased);
        let source = match (option(&options.input), option(&options.max_len)) {
            (Some(_), Some(length)) => {
                return Err(Error::new_spanned(
                    length,
                    "an argument with `input` takes no `max_len`",
                ));
            }
            (Some(function), None) => {
                return Ok(constructed(&name, pattern, ty, written, &function, aliased));
            }
            (None, Some(length)) => {
                let length = tokens::for_harness(length, aliased);
                quote_spanned!(ty.span()=> <#written as ::wcett_runtime::__private::Bounded<{ (#length) as usize }>>)
            }
            (None, None) if signature.asyncness.is_some() => {
                return Ok(perhaps(pattern, ty, written));
            }
            (None, None) => {
                validate(&name, ty)?;
                quote_spanned!(ty.span()=> <#written as ::wcett_runtime::Input>)
            }
        };
        Ok(Argument {
            pattern,
            ty: written,
            is_anonymous: false,
            is_setup: false,
            layout: quote!(#source::LAYOUT),
            describe: quote!(#source::describe(__out.text(#name))),
            decode: quote!(#source::decode(__at.take(#source::LAYOUT))?),
        })
    };
    declared.into_iter().map(argument).collect()
}

/// The call of `setup`, as a further argument of the type `()`.
pub fn setup(function: &Expr, aliased: bool) -> Argument {
    let unit: Type = syn::parse_quote!(());
    let call = constructed("setup", quote!(_), &unit, quote!(()), function, aliased);
    let decode = &call.decode;
    Argument {
        decode: quote!(::core::mem::forget(#decode)),
        is_setup: true,
        ..call
    }
}

/// An argument of an async function. If it is no input, the harness leaves the polls to the
/// program.
fn perhaps(pattern: TokenStream, ty: &Type, written: TokenStream) -> Argument {
    let is_anonymous = is_anonymous(ty);
    let source =
        quote!((&::wcett_runtime::__private::Perhaps::<#written>(::core::marker::PhantomData)));
    Argument {
        pattern,
        ty: written,
        is_anonymous,
        is_setup: false,
        layout: quote!(#source.layout()),
        describe: TokenStream::new(),
        decode: quote!(#source.decode(__at.take(#source.layout()))?),
    }
}

fn declaration(argument: &FnArg) -> (String, TokenStream, &Type) {
    match argument {
        FnArg::Receiver(receiver) => (
            "self".into(),
            tokens::receiver().into_token_stream(),
            &receiver.ty,
        ),
        FnArg::Typed(typed) => {
            let name = match &*typed.pat {
                Pat::Ident(binding) => binding.ident.to_string(),
                other => tokens::text(other),
            };
            (name, typed.pat.to_token_stream(), &typed.ty)
        }
    }
}

/// Looks through the invisible group that `macro_rules!` puts around a type.
fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(group) => bare(&group.elem),
        other => other,
    }
}

fn validate(name: &str, ty: &Type) -> Result<()> {
    let needs_length = match bare(ty) {
        Type::Reference(reference) => match bare(&reference.elem) {
            Type::Slice(_) => true,
            Type::Path(path) => path.path.is_ident("str"),
            _ => false,
        },
        _ => false,
    };
    if needs_length {
        return Err(Error::new_spanned(
            ty,
            format!("state its greatest length: `#[deadline(.., max_len({name} = 64))]`"),
        ));
    }
    if is_anonymous(ty) {
        let advice = format!(
            "this has no one type; name a function that builds it: `input({name} = function)`"
        );
        return Err(Error::new_spanned(ty, advice));
    }
    Ok(())
}

fn is_anonymous(ty: &Type) -> bool {
    tokens::identifiers(ty).iter().any(|ident| ident == "impl")
}

fn constructed(
    name: &str,
    pattern: TokenStream,
    ty: &Type,
    written: TokenStream,
    function: &Expr,
    aliased: bool,
) -> Argument {
    let label = match function {
        Expr::Path(path) => tokens::text(path),
        other => format!("({})", other.to_token_stream()),
    };
    let span = function.span();
    let function = tokens::for_harness(function, aliased);
    let call = |method: TokenStream, rest: TokenStream| quote_spanned!(span=> ::wcett_runtime::__private::Constructor::#method(&(#function), #rest));
    let mut layout = call(quote!(layout), quote!());
    let mut mutable = quote!(::core::option::Option::None);
    let mut decode = call(quote!(build), quote!(__at.take(#layout)));
    decode.extend(quote!(?));
    if let Type::Reference(reference) = bare(ty) {
        let referent = call(quote!(referent), quote!());
        let mutability = reference.mutability;
        let is_mutable = mutability.is_some();
        layout = quote!(#referent.then(#layout));
        mutable = quote!(::core::option::Option::Some(#is_mutable));
        decode = quote!(&#mutability *__at.take(#referent).keep(#decode));
    }
    let describe = call(
        quote!(describe),
        quote!(__out.text(#name), #label, #mutable),
    );
    let is_anonymous = is_anonymous(ty);
    Argument {
        pattern,
        ty: if is_anonymous { quote!(_) } else { written },
        is_anonymous,
        is_setup: false,
        layout,
        describe,
        decode,
    }
}
