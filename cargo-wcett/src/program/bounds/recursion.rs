//! Takes a source file; tells which of its functions may call themselves, by the names that they
//! call.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};

use super::source::{Position, extent};

/// A function, or a call of one.
struct Named {
    name: String,
    span: RangeInclusive<Position>,
}

#[derive(Default)]
pub struct Calls {
    /// Outer ones come before those within them.
    functions: Vec<Named>,
    /// Only those that can be of this file's functions: `name(..)`, `Self::name(..)` and
    /// `self.name(..)`.
    calls: Vec<Named>,
}

fn named(name: &syn::Ident, node: &impl Spanned) -> Named {
    Named {
        name: name.to_string(),
        span: extent(node),
    }
}

impl Calls {
    pub fn of(file: &syn::File) -> Self {
        let mut calls = Self::default();
        calls.visit_file(file);
        calls
    }

    fn within<'c>(&'c self, function: &'c Named) -> impl Iterator<Item = &'c Named> {
        self.calls
            .iter()
            .filter(|call| function.span.contains(call.span.start()))
    }

    /// The call at `position` is left out: it was inlined, and what it leads to has a position of
    /// its own.
    pub fn may_recurse(&self, position: Position) -> bool {
        let Some(own) = self
            .functions
            .iter()
            .rfind(|function| function.span.contains(&position))
        else {
            return false;
        };
        let mut waiting: Vec<&Named> = self
            .within(own)
            .filter(|call| !call.span.contains(&position))
            .collect();
        let mut called = BTreeSet::new();
        while let Some(call) = waiting.pop() {
            if called.insert(&call.name) {
                let callees = self
                    .functions
                    .iter()
                    .filter(|function| function.name == call.name);
                waiting.extend(callees.flat_map(|callee| self.within(callee)));
            }
        }
        called.contains(&own.name)
    }
}

impl Visit<'_> for Calls {
    fn visit_item_fn(&mut self, node: &syn::ItemFn) {
        self.functions.push(named(&node.sig.ident, node));
        visit::visit_item_fn(self, node);
    }

    fn visit_impl_item_fn(&mut self, node: &syn::ImplItemFn) {
        self.functions.push(named(&node.sig.ident, node));
        visit::visit_impl_item_fn(self, node);
    }

    fn visit_trait_item_fn(&mut self, node: &syn::TraitItemFn) {
        self.functions.push(named(&node.sig.ident, node));
        visit::visit_trait_item_fn(self, node);
    }

    fn visit_expr_call(&mut self, node: &syn::ExprCall) {
        if let syn::Expr::Path(syn::ExprPath { path, .. }) = &*node.func
            && let Some(last) = path.segments.last()
            && (path.segments.len() == 1
                || ["Self", "self", "crate"]
                    .iter()
                    .any(|own| path.segments[0].ident == own))
        {
            self.calls.push(named(&last.ident, node));
        }
        visit::visit_expr_call(self, node);
    }

    fn visit_expr_method_call(&mut self, node: &syn::ExprMethodCall) {
        if matches!(&*node.receiver, syn::Expr::Path(receiver) if receiver.path.is_ident("self")) {
            self.calls.push(named(&node.method, node));
        }
        visit::visit_expr_method_call(self, node);
    }

    fn visit_macro(&mut self, node: &syn::Macro) {
        let parser = syn::punctuated::Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated;
        node.parse_body_with(parser)
            .iter()
            .flatten()
            .for_each(|argument| self.visit_expr(argument));
    }
}

#[cfg(test)]
mod tests {
    use super::Calls;

    #[test]
    fn a_call_that_was_inlined_is_no_recursion() {
        let text = "fn retry() { if wait() { again() } }\n\
             fn again() { retry() }\n\
             fn flush(&self) { self.flush() }";
        let calls = Calls::of(&syn::parse_file(text).unwrap());
        assert_eq!(
            [(1, 17), (3, 24), (3, 1)].map(|position| calls.may_recurse(position)),
            [true, false, true]
        );
    }
}
