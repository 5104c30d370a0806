//! Works out how the harness names the function, for each instantiation, and where the harness can
//! stand.

use std::sync::atomic::{AtomicUsize, Ordering};

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{Error, GenericArgument, GenericParam, ItemFn, ItemImpl, Result, Type};

use super::enclosing::{self, Enclosing, Implemented};
use super::options::{Binding, Instance, Options};
use super::tokens;

static SERIAL: AtomicUsize = AtomicUsize::new(0);

/// One instantiation of the marked function.
pub struct Target {
    /// Items that give generic parameters and `Self` their meaning.
    pub aliases: TokenStream,
    /// Items that stand beside the function.
    pub beside: TokenStream,
    /// The function as an expression. It is empty if the harness is not to call it.
    pub callee: TokenStream,
    /// False if `callee` is a guess, which an ordinary build must not depend on.
    pub certain: bool,
    /// The harness goes in the function's body, since a trait or a generic `impl` has no place for
    /// it.
    pub nested: bool,
    /// `Self`, if the function is associated with a type.
    pub owner: Option<TokenStream>,
    /// The generic arguments, as they appear in reports.
    pub suffix: String,
}

impl Target {
    /// For a harness that only tells the deadline.
    pub fn uncalled() -> Self {
        Self {
            aliases: TokenStream::new(),
            beside: TokenStream::new(),
            callee: TokenStream::new(),
            certain: false,
            nested: true,
            owner: None,
            suffix: String::new(),
        }
    }
}

pub fn resolve(function: &ItemFn, options: &Options) -> Result<Vec<Target>> {
    let enclosing = enclosing::find();
    let plain = [Instance::new()];
    let instances = if options.instances.is_empty() {
        &plain[..]
    } else {
        &options.instances
    };
    instances
        .iter()
        .map(|instance| instantiate(function, &enclosing, instance))
        .collect()
}

fn instantiate(function: &ItemFn, enclosing: &Enclosing, instance: &Instance) -> Result<Target> {
    let signature = &function.sig;
    let name = &signature.ident;
    let header: Option<&ItemImpl> = match enclosing {
        Enclosing::Impl(header) => Some(header),
        _ => None,
    };
    let outer: Vec<&GenericParam> = header
        .iter()
        .flat_map(|header| &header.generics.params)
        .collect();
    let known: Vec<&GenericParam> = outer
        .iter()
        .copied()
        .chain(&signature.generics.params)
        .collect();
    let stated_self = instance
        .iter()
        .find(|binding| binding.name == "Self")
        .map(|binding| &binding.value);
    let is_parameter = known
        .iter()
        .filter_map(|parameter| parameter_name(parameter))
        .any(|name| name == "Trait");
    let names_trait = |binding: &&Binding<GenericArgument>| {
        binding.name == "Trait" && stated_self.is_some() && !is_parameter
    };
    let stated_trait = instance
        .iter()
        .find(names_trait)
        .map(|binding| &binding.value);
    let bindings: Vec<&Binding<GenericArgument>> = instance
        .iter()
        .filter(|binding| !names_trait(binding))
        .collect();
    let aliases = aliases(&known, &bindings, stated_self.is_some())?;
    let own: Vec<_> = signature
        .generics
        .params
        .iter()
        .filter_map(parameter_name)
        .collect();
    let values = own
        .iter()
        .filter_map(|name| instance.iter().find(|binding| binding.name == **name));
    let values: Vec<String> = values.map(|binding| tokens::text(&binding.value)).collect();
    let suffix = if own.is_empty() {
        String::new()
    } else {
        format!("::<{}>", values.join(", "))
    };
    let path = if own.is_empty() {
        quote!(#name)
    } else {
        quote!(#name::<#(#own),*>)
    };
    let mut target = Target {
        aliases,
        beside: TokenStream::new(),
        callee: path.clone(),
        certain: true,
        nested: false,
        owner: None,
        suffix,
    };

    let is_generic = outer
        .iter()
        .any(|parameter| parameter_name(parameter).is_some());
    // A relay is an item of its own, which cannot name `Self`.
    let needs_alias = is_generic || super::relay::tracks_caller(function) && crate::checking();
    let owner = match (stated_self, header, enclosing) {
        (Some(ty), ..) => Some(quote!(#ty)),
        (None, Some(header), _) if needs_alias || header.trait_.is_some() => {
            Some(tokens::without_lifetimes(&header.self_ty))
        }
        (None, _, Enclosing::Trait(_)) => {
            return Err(Error::new_spanned(
                name,
                "name the type to check this method for: `instance(Self = Type)`",
            ));
        }
        _ => None,
    };
    if let Some(owner) = owner {
        // Without its trait, the name would mean an inherent method first, and then that of any
        // trait in scope.
        let qualifier = match implemented(enclosing, stated_trait) {
            Implemented::Trait(path) => {
                tokens::for_harness(tokens::without_lifetimes(quote!(as #path)), true)
            }
            Implemented::Unknown if crate::checking() => {
                let advice = "a macro hides which trait this belongs to: name it with \
                    `instance(Self = .., Trait = ..)`, or write `Trait = ()` if there is none";
                return Err(Error::new_spanned(name, advice));
            }
            Implemented::Inherent | Implemented::Unknown => TokenStream::new(),
        };
        target.aliases.extend(quote!(type WcettSelf = #owner;));
        // Another type's method of this name is not the marked one.
        if let Some(header) = header.filter(|_| stated_self.is_some() && crate::checking()) {
            let own = tokens::without_lifetimes(&header.self_ty);
            target
                .aliases
                .extend(quote!(let _: ::core::marker::PhantomData<#own> = ::core::marker::PhantomData::<WcettSelf>;));
        }
        return Ok(Target {
            callee: quote!(<WcettSelf #qualifier>::#path),
            certain: header.is_some() || matches!(enclosing, Enclosing::Trait(Some(_))),
            nested: true,
            owner: Some(quote!(WcettSelf)),
            ..target
        });
    }
    let mentions_self = tokens::identifiers(signature)
        .iter()
        .any(|ident| ident == "self" || ident == "Self");
    if signature.receiver().is_some()
        || matches!(enclosing, Enclosing::Impl(_) | Enclosing::Obscured(_))
        || (mentions_self && !matches!(enclosing, Enclosing::Module))
    {
        return Ok(Target {
            callee: quote!(Self::#path),
            owner: Some(quote!(Self)),
            ..target
        });
    }
    if crate::checking() {
        // A macro may have put the function in an `impl`, where its bare name would mean another.
        // Then this is put there too, and is not found.
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let neighbour =
            format_ident!("in_an_impl_deadline_needs_instance_with_Self_and_Trait_{serial}");
        target.beside = quote!(#[allow(dead_code, non_snake_case)] fn #neighbour() {});
        target.aliases.extend(quote!(let _ = #neighbour;));
    }
    Ok(Target {
        certain: matches!(enclosing, Enclosing::Module),
        ..target
    })
}

/// The trait that the function belongs to: as the source shows it, or else as the attribute states
/// it.
fn implemented(enclosing: &Enclosing, stated: Option<&GenericArgument>) -> Implemented {
    match (enclosing, stated) {
        (Enclosing::Impl(header), _) => header
            .trait_
            .as_ref()
            .map_or(Implemented::Inherent, |(_, path, _)| {
                Implemented::Trait(quote!(#path))
            }),
        (_, Some(GenericArgument::Type(Type::Tuple(unit)))) if unit.elems.is_empty() => {
            Implemented::Inherent
        }
        (_, Some(path)) => Implemented::Trait(quote!(#path)),
        (Enclosing::Trait(Some(name)), None) => Implemented::Trait(quote!(#name)),
        (Enclosing::Obscured(implemented), None) => implemented.clone(),
        _ => Implemented::Unknown,
    }
}

fn parameter_name(parameter: &GenericParam) -> Option<&syn::Ident> {
    match parameter {
        GenericParam::Type(parameter) => Some(&parameter.ident),
        GenericParam::Const(parameter) => Some(&parameter.ident),
        GenericParam::Lifetime(_) => None,
    }
}

/// `type T = u8;` and `const N: usize = 4;`, so that the signature and the options read as written.
fn aliases(
    parameters: &[&GenericParam],
    instance: &[&Binding<GenericArgument>],
    self_is_stated: bool,
) -> Result<TokenStream> {
    let mut items = TokenStream::new();
    for parameter in parameters {
        let Some(name) = parameter_name(parameter) else {
            continue;
        };
        let Some(binding) = instance.iter().find(|binding| binding.name == *name) else {
            let advice = format!(
                "generic code has no timing until `{name}` is chosen: add `instance({name} = \
                 ..)` to the attribute"
            );
            return Err(Error::new_spanned(name, advice));
        };
        let mut value = binding.value.clone();
        // An alias cannot leave a lifetime out.
        if let syn::GenericArgument::Type(syn::Type::Reference(reference)) = &mut value {
            reference.lifetime = Some(syn::parse_quote!('static));
        }
        let value = tokens::without_lifetimes(value);
        items.extend(match parameter {
            GenericParam::Const(syn::ConstParam { ty, .. }) => quote!(const #name: #ty = #value;),
            _ => quote!(type #name = #value;),
        });
    }
    for binding in instance.iter().filter(|binding| binding.name != "Self") {
        if parameters
            .iter()
            .any(|parameter| parameter_name(parameter) == Some(&binding.name))
        {
            continue;
        }
        if !self_is_stated {
            return Err(Error::new_spanned(
                &binding.name,
                format!("`{}` is not a generic parameter here", binding.name),
            ));
        }
        // A parameter of an `impl` whose header a macro obscures.
        let name = &binding.name;
        let value = &binding.value;
        items.extend(match value {
            syn::GenericArgument::Const(_) => quote!(const #name: usize = #value;),
            _ => quote!(type #name = #value;),
        });
    }
    Ok(items)
}
