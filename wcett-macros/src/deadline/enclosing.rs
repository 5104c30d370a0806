//! Finds the item that a marked function stands in.
//!
//! An attribute is given its function and nothing around it, but the harness must name the
//! function: as `f`, `Self::f` or `<T as Trait>::f`. So this reads the source file. Where that
//! fails, the signature decides.

use proc_macro2::{Delimiter, Ident, Span, TokenStream, TokenTree};
use quote::quote;
use syn::ItemImpl;

use super::tokens;

const MARKER: &str = "__wcett_marker";

pub enum Enclosing {
    /// A module or a block.
    Module,
    /// An `impl`, with its header.
    Impl(Box<ItemImpl>),
    /// An `impl` in a macro, whose variables obscure its header.
    Obscured(Implemented),
    /// The definition of a trait, with its name unless that is a macro's variable.
    Trait(Option<syn::Ident>),
    Unknown,
}

/// The trait that a function belongs to.
#[derive(Clone)]
pub enum Implemented {
    Trait(TokenStream),
    Inherent,
    Unknown,
}

pub fn find() -> Enclosing {
    read().unwrap_or(Enclosing::Unknown)
}

fn read() -> Option<Enclosing> {
    let span = proc_macro::Span::call_site();
    let mut source = std::fs::read_to_string(span.local_file()?).ok()?;
    if source.starts_with('\u{feff}') {
        source.remove(0);
    }
    let line: usize = source
        .split_inclusive('\n')
        .take(span.line().checked_sub(1)?)
        .map(str::len)
        .sum();
    let offset = line
        + source[line..]
            .char_indices()
            .nth(span.column().checked_sub(1)?)?
            .0;
    // An editor's unsaved buffer, or a doc test, is not the file on disk.
    if !source[offset..].lines().next()?.contains("deadline") {
        return None;
    }
    if !source[..offset].contains("impl") && !source[..offset].contains("trait") {
        return Some(Enclosing::Module);
    }
    source.insert_str(offset, &format!(" {MARKER} "));
    Some(classify(&header(source.parse().ok()?, &[])?))
}

/// The tokens that introduce the innermost braces around the marker.
fn header(tokens: TokenStream, outer: &[TokenTree]) -> Option<Vec<TokenTree>> {
    let mut since_item: Vec<TokenTree> = Vec::new();
    for token in tokens {
        match &token {
            TokenTree::Ident(ident) if ident == MARKER => return Some(outer.to_vec()),
            TokenTree::Punct(punct) if punct.as_char() == ';' => since_item.clear(),
            TokenTree::Group(group) => {
                let braced = group.delimiter() == Delimiter::Brace;
                if let Some(found) =
                    header(group.stream(), if braced { &since_item } else { outer })
                {
                    return Some(found);
                }
                let const_argument = matches!(since_item.last(), Some(TokenTree::Punct(punct)) if "<,".contains(punct.as_char()));
                if braced && !const_argument {
                    since_item.clear()
                } else {
                    since_item.push(token)
                }
            }
            _ => since_item.push(token),
        }
    }
    None
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident == word)
}

fn is_mark(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

fn classify(header: &[TokenTree]) -> Enclosing {
    let is_keyword = |token: &TokenTree| {
        ["impl", "trait", "fn", "mod"]
            .iter()
            .any(|word| is_word(token, word))
    };
    let Some(start) = header.iter().position(is_keyword) else {
        return if header.is_empty() {
            Enclosing::Module
        } else {
            Enclosing::Unknown
        };
    };
    match &header[start..] {
        [keyword, rest @ ..] if is_word(keyword, "impl") => syn::parse2(quote!(#(#header)* {}))
            .map_or_else(|_| Enclosing::Obscured(implemented(rest)), Enclosing::Impl),
        [keyword, TokenTree::Ident(name), ..] if is_word(keyword, "trait") => {
            Enclosing::Trait(Some(name.clone()))
        }
        [keyword, ..] if is_word(keyword, "trait") => Enclosing::Trait(None),
        _ => Enclosing::Module,
    }
}

/// The indices of the tokens that are not between angle brackets. The outermost brackets are among
/// them.
fn outside_angles(tokens: &[TokenTree]) -> Vec<usize> {
    let mut depth = 0_usize;
    let mut outside = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        let is_arrow = index > 0 && is_mark(&tokens[index - 1], '-');
        if is_mark(token, '>') && !is_arrow {
            depth = depth.saturating_sub(1);
        }
        outside.extend((depth == 0).then_some(index));
        depth += usize::from(is_mark(token, '<'));
    }
    outside
}

/// What is in the `$( .. )` that starts at `index`.
fn repetition(tokens: &[TokenTree], index: usize) -> Option<TokenStream> {
    match tokens.get(index..index + 2)? {
        [dollar, TokenTree::Group(group)] if is_mark(dollar, '$') => Some(group.stream()),
        _ => None,
    }
}

/// Reads the trait from what follows `impl`, as far as a macro's variables allow.
fn implemented(header: &[TokenTree]) -> Implemented {
    let outside: Vec<usize> = outside_angles(header)
        .into_iter()
        .take_while(|&index| !is_word(&header[index], "where"))
        .collect();
    let binds_lifetimes = |index: usize| matches!(&header[index + 1..], [open, next, ..] if is_mark(open, '<') && is_mark(next, '\''));
    let Some(&end) = outside
        .iter()
        .find(|&&index| is_word(&header[index], "for") && !binds_lifetimes(index))
    else {
        // A repetition can stand for any tokens, `Trait for` among them.
        let is_harmless = |inner: TokenStream| {
            inner
                .into_iter()
                .next()
                .is_some_and(|first| is_mark(&first, '<') || is_word(&first, "where"))
        };
        let hides_nothing = outside
            .iter()
            .filter_map(|&index| repetition(header, index))
            .all(is_harmless);
        return if hides_nothing {
            Implemented::Inherent
        } else {
            Implemented::Unknown
        };
    };
    let start = if is_mark(&header[0], '<') {
        outside[1] + 1
    } else {
        0
    };
    let (parameters, path) = header[..end].split_at(start);
    trait_path(path, &tokens::identifiers(quote!(#(#parameters)*)))
        .map_or(Implemented::Unknown, Implemented::Trait)
}

/// The trait's path, with `_` for each argument that depends on a macro's variable or on one of
/// `parameters`.
///
/// The compiler infers those from the function's signature. The marked `impl` always fits, so if it
/// finds only one, it has found that.
fn trait_path(path: &[TokenTree], parameters: &[Ident]) -> Option<TokenStream> {
    let (name, arguments) = path.split_at(
        path.iter()
            .position(|token| is_mark(token, '<'))
            .unwrap_or(path.len()),
    );
    let (root, name) = match name {
        // With the attribute's span this means the macro's own crate, as it does in the header.
        [dollar, word, rest @ ..] if is_mark(dollar, '$') && is_word(word, "crate") => {
            (Some(Ident::new("$crate", Span::call_site())), rest)
        }
        _ => (None, name),
    };
    if name.iter().any(|token| is_mark(token, '$')) {
        return None;
    }
    let [_open, arguments @ .., _close] = arguments else {
        return Some(quote!(#root #(#name)*));
    };
    let outside = outside_angles(arguments);
    if outside
        .iter()
        .any(|&index| repetition(arguments, index).is_some())
    {
        return None;
    }
    let commas = outside
        .into_iter()
        .filter(|&index| is_mark(&arguments[index], ','));
    let mut start = 0;
    let mut known = Vec::new();
    for end in commas.chain([arguments.len()]) {
        let argument = &arguments[start..end];
        start = end + 1;
        // Lifetimes may be left out in an expression.
        if argument.first().is_none_or(|first| is_mark(first, '\'')) {
            continue;
        }
        let argument = quote!(#(#argument)*);
        let uses_parameter = tokens::identifiers(&argument)
            .iter()
            .any(|word| parameters.contains(word));
        known.push(if uses_parameter || argument.to_string().contains('$') {
            quote!(_)
        } else {
            argument
        });
    }
    Some(quote!(#root #(#name)* <#(#known),*>))
}
