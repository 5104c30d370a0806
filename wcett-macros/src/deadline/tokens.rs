//! Small rewrites of token streams.

use proc_macro2::{Group, Ident, TokenStream, TokenTree};
use quote::ToTokens;

/// Every identifier, however deeply nested.
pub fn identifiers(tokens: impl ToTokens) -> Vec<Ident> {
    let nested = |token: TokenTree| match token {
        TokenTree::Ident(ident) => vec![ident],
        TokenTree::Group(group) => identifiers(group.stream()),
        _ => Vec::new(),
    };
    tokens
        .into_token_stream()
        .into_iter()
        .flat_map(nested)
        .collect()
}

/// Takes the punctuation before an identifier, the identifier and the punctuation after; gives a
/// new name or none.
type Rename<'a> = &'a dyn Fn(Option<char>, &Ident, Option<char>) -> Option<Ident>;

fn rewrite(tokens: TokenStream, rename: Rename<'_>) -> TokenStream {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let punctuation = |index: usize| match tokens.get(index) {
        Some(TokenTree::Punct(punct)) => Some(punct.as_char()),
        _ => None,
    };
    let rewritten = tokens.iter().enumerate().map(|(index, token)| match token {
        TokenTree::Ident(ident) => rename(
            punctuation(index.wrapping_sub(1)),
            ident,
            punctuation(index + 1),
        )
        .map_or(token.clone(), Into::into),
        TokenTree::Group(group) => {
            let mut copy = Group::new(group.delimiter(), rewrite(group.stream(), rename));
            copy.set_span(group.span());
            copy.into()
        }
        other => other.clone(),
    });
    rewritten.collect()
}

/// The name that stands for `self` in the harness.
pub fn receiver() -> Ident {
    Ident::new("__wcett_self", proc_macro2::Span::call_site())
}

/// Makes tokens from the function valid in its harness: no `self`, and no `Self` if that is
/// `aliased`.
pub fn for_harness(tokens: impl ToTokens, aliased: bool) -> TokenStream {
    rewrite(tokens.into_token_stream(), &|_, ident, after| {
        if ident == "self" && after != Some(':') {
            Some(receiver())
        } else {
            (ident == "Self" && aliased).then(|| Ident::new("WcettSelf", ident.span()))
        }
    })
}

/// Makes every named lifetime `'static`: the harness never frees a referent.
pub fn without_lifetimes(tokens: impl ToTokens) -> TokenStream {
    let tokens = tokens.into_token_stream();
    if identifiers(&tokens).iter().any(|ident| ident == "for") {
        return tokens;
    }
    rewrite(tokens, &|before, ident, _| {
        (before == Some('\'')).then(|| Ident::new("static", ident.span()))
    })
}

/// Tokens as a person would write them, near enough for a name in a report.
pub fn text(tokens: impl ToTokens) -> String {
    let spaced = tokens.into_token_stream().to_string();
    let tight = [
        (" <", "<"),
        ("< ", "<"),
        (" >", ">"),
        (" ::", "::"),
        (":: ", "::"),
        (" ,", ","),
        (" ;", ";"),
        ("& ", "&"),
    ];
    tight
        .iter()
        .fold(spaced, |text, (from, to)| text.replace(from, to))
}
