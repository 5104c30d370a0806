//! `#[derive(Input)]`: a struct is its fields in order; an enum is a tag, then the fields of every
//! variant.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DataEnum, DeriveInput, Error, Fields, Result, parse_quote};

/// The bodies of the trait's three items.
struct Parts {
    layout: TokenStream,
    describe: TokenStream,
    decode: TokenStream,
}

pub fn expand(item: TokenStream) -> Result<TokenStream> {
    let mut item: DeriveInput = syn::parse2(item)?;
    let name = item.ident.clone();
    let (
        Parts {
            layout,
            describe,
            decode,
        },
        fields,
    ): (Parts, Vec<&syn::Field>) = match &item.data {
        Data::Struct(data) => (
            record(&name.to_string(), quote!(Self), &data.fields),
            data.fields.iter().collect(),
        ),
        Data::Enum(data) if data.variants.is_empty() => {
            return Err(Error::new_spanned(
                name,
                "an enum without variants has no value to generate",
            ));
        }
        Data::Enum(data) => (
            choice(&name, data),
            data.variants
                .iter()
                .flat_map(|variant| &variant.fields)
                .collect(),
        ),
        Data::Union(data) => {
            return Err(Error::new_spanned(
                data.union_token,
                "a union cannot derive `Input`; build it with `#[deadline(.., input(argument = \
                 function))]`",
            ));
        }
    };
    // Bounding fields rather than parameters admits marker parameters and associated types.
    if item.generics.type_params().next().is_some() {
        for syn::Field { ty, .. } in fields {
            item.generics
                .make_where_clause()
                .predicates
                .push(parse_quote!(#ty: ::wcett_runtime::Input));
        }
    }
    let (parameters, arguments, bounds) = item.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::wcett_runtime::Input for #name #arguments #bounds {
            const LAYOUT: ::wcett_runtime::__private::Layout = #layout;
            #[inline]
            fn describe(__out: &mut ::wcett_runtime::__private::Description) {
                #describe
            }
            #[inline]
            fn decode(mut __at: ::wcett_runtime::__private::Cursor) -> ::core::option::Option<Self> {
                #decode
            }
        }
    })
}

fn record(name: &str, path: TokenStream, fields: &Fields) -> Parts {
    let style = match fields {
        Fields::Named(_) => quote!(Named),
        Fields::Unnamed(_) => quote!(Tuple),
        Fields::Unit => quote!(Unit),
    };
    let count = fields.len();
    let inputs: Vec<TokenStream> = fields
        .iter()
        .map(|syn::Field { ty, .. }| quote_spanned!(ty.span()=> <#ty as ::wcett_runtime::Input>))
        .collect();
    let names = fields.iter().map(|field| {
        field
            .ident
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default()
    });
    let members = fields.members();
    Parts {
        layout: quote!(::wcett_runtime::__private::Layout::plain(0) #(.then(#inputs::LAYOUT))*),
        describe: quote! {
            __out.record(#name, ::wcett_runtime::__private::Style::#style, #count);
            #(#inputs::describe(__out.text(#names));)*
        },
        decode: quote! {
            ::core::option::Option::Some(#path { #(#members: #inputs::decode(__at.take(#inputs::LAYOUT))?),* })
        },
    }
}

fn choice(name: &syn::Ident, data: &DataEnum) -> Parts {
    let count = data.variants.len();
    let tag = if count > 256 {
        quote!(::core::primitive::u16)
    } else {
        quote!(::core::primitive::u8)
    };
    let mut fields = quote!(::wcett_runtime::__private::Layout::plain(0));
    let mut describe = quote!(__out.tag(::wcett_runtime::__private::Tag::Enum).word(#count););
    let mut arms = TokenStream::new();
    for (index, variant) in data.variants.iter().enumerate() {
        let ident = &variant.ident;
        let Parts {
            layout,
            describe: part,
            decode,
        } = record(
            &format!("{name}::{ident}"),
            quote!(Self::#ident),
            &variant.fields,
        );
        describe.extend(part);
        if variant.fields.is_empty() {
            arms.extend(quote!(#index => #decode,));
        } else {
            arms.extend(quote!(#index => { __at.take(const { #fields }); #decode }));
            fields.extend(quote!(.then(#layout)));
        }
    }
    Parts {
        layout: quote!(<#tag as ::wcett_runtime::Input>::LAYOUT.then(#fields)),
        describe,
        decode: quote! {
            match ::core::primitive::usize::from(__at.next_value::<#tag>()?) {
                #arms
                _ => ::core::option::Option::None,
            }
        },
    }
}
