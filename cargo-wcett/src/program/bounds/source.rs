//! Takes a source file; gives where its loops and its uses of macros lie, as the parser sees them.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};

use super::recursion::Calls;
use crate::error::Code;
use crate::system::files;

/// A line and a column, both from 1.
pub type Position = (u32, u32);

/// A loop, or a use of a macro, which may hold any number of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Construct {
    pub span: RangeInclusive<Position>,
    pub kind: ConstructKind,
    /// The line of the `loop_bound!` that this loop is the argument of.
    bound_line: Option<u32>,
}

/// What a stated bound is for.
#[derive(Clone)]
pub struct StatedLoop {
    pub construct: Construct,
    /// Otherwise the construct only holds the loop, and may hold others.
    pub is_certain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConstructKind {
    Macro,
    /// A `loop` or a `while`.
    Loop,
    For {
        /// Where its body starts. What comes before is its head.
        body: Position,
        /// It goes over a range that is written with an end, so it has to count its trips.
        is_counted: bool,
    },
}

impl Construct {
    pub fn is_macro(&self) -> bool {
        self.kind == ConstructKind::Macro
    }
}

pub struct Source {
    /// Outer ones come before those within them.
    constructs: Vec<Construct>,
    calls: Calls,
}

#[derive(Default)]
pub struct Sources(RefCell<FxHashMap<PathBuf, Option<Rc<Source>>>>);

impl Sources {
    /// `None` if the file cannot be read as Rust.
    pub fn get(&self, file: &Path) -> Option<Rc<Source>> {
        let read = || Source::parse(&files::read_text(file, Code::Io).ok()?).map(Rc::new);
        self.0
            .borrow_mut()
            .entry(file.to_owned())
            .or_insert_with(read)
            .clone()
    }
}

impl Source {
    pub fn parse(text: &str) -> Option<Self> {
        let mut finder = Finder { found: Vec::new() };
        let file = syn::parse_file(text).ok()?;
        finder.visit_file(&file);
        Some(Self {
            constructs: finder.found,
            calls: Calls::of(&file),
        })
    }

    /// Whether the function at `position` can call itself, other than by the call that stands
    /// there.
    pub fn may_recurse(&self, position: Position) -> bool {
        self.calls.may_recurse(position)
    }

    /// What a `[[loop]]` is for: the loop that starts on its line, or else the macro there, or else
    /// what is around it.
    pub fn at_line(&self, line: u32) -> Option<StatedLoop> {
        let holds_it = |construct: &&Construct| {
            (construct.span.start().0..=construct.span.end().0).contains(&line)
        };
        let innermost = || self.constructs.iter().rev().find(holds_it).cloned();
        self.one_of(|construct| !construct.is_macro() && construct.span.start().0 == line)
            .or_else(|| self.one_of(|construct| construct.span.start().0 == line))
            .or_else(|| {
                innermost().map(|construct| StatedLoop {
                    construct,
                    is_certain: true,
                })
            })
    }

    /// What a `loop_bound!` without marks is for. Within another macro, it has the line at which
    /// that one is used.
    pub fn bounded_at(&self, line: u32) -> Option<StatedLoop> {
        self.one_of(|construct| construct.bound_line == Some(line))
            .or_else(|| {
                let used_there = self
                    .one_of(|construct| construct.is_macro() && construct.span.start().0 == line)?;
                Some(StatedLoop {
                    is_certain: false,
                    ..used_there
                })
            })
    }

    /// If several fit, a construct that spans them all.
    fn one_of(&self, fits: impl Fn(&Construct) -> bool) -> Option<StatedLoop> {
        let fitting: Vec<&Construct> = self
            .constructs
            .iter()
            .filter(|construct| fits(construct))
            .collect();
        let first = *fitting.first()?;
        let end = fitting
            .iter()
            .map(|construct| *construct.span.end())
            .max()?;
        let construct = Construct {
            span: *first.span.start()..=end,
            ..first.clone()
        };
        Some(StatedLoop {
            construct,
            is_certain: fitting.len() == 1,
        })
    }

    /// The constructs around `position`, outermost first.
    pub fn around(&self, position: Position) -> impl Iterator<Item = &Construct> {
        self.constructs
            .iter()
            .filter(move |construct| construct.span.contains(&position))
    }
}

struct Finder {
    found: Vec<Construct>,
}

pub(super) fn extent(node: &impl Spanned) -> RangeInclusive<Position> {
    let span = node.span();
    (span.start().line as u32, span.start().column as u32 + 1)
        ..=(span.end().line as u32, span.end().column as u32)
}

impl Finder {
    fn add(&mut self, node: &impl Spanned, kind: ConstructKind) {
        self.found.push(Construct {
            span: extent(node),
            kind,
            bound_line: None,
        });
    }
}

impl Visit<'_> for Finder {
    fn visit_expr(&mut self, expression: &syn::Expr) {
        match expression {
            syn::Expr::While(_) | syn::Expr::Loop(_) => self.add(expression, ConstructKind::Loop),
            syn::Expr::ForLoop(syn::ExprForLoop {
                expr: items, body, ..
            }) => {
                let is_counted = matches!(&**items, syn::Expr::Range(range) if range.end.is_some());
                self.add(
                    expression,
                    ConstructKind::For {
                        body: *extent(body).start(),
                        is_counted,
                    },
                );
            }
            _ => {}
        }
        visit::visit_expr(self, expression);
    }

    fn visit_macro(&mut self, node: &syn::Macro) {
        // The first release of `loop_bound!` leaves no marks, and expands to just its loop.
        let arguments =
            Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated.parse2(node.tokens.clone());
        if let Some(arguments) = arguments.ok().filter(|_| {
            node.path
                .segments
                .last()
                .is_some_and(|last| last.ident == "loop_bound")
        }) {
            let first = self.found.len();
            arguments.last().inspect(|body| self.visit_expr(body));
            if let Some(own) = self.found.get_mut(first) {
                own.bound_line = Some(extent(node).start().0);
            }
            return;
        }
        self.add(node, ConstructKind::Macro);
    }

    fn visit_item_macro(&mut self, node: &syn::ItemMacro) {
        // Functions are often written inside a macro. Its tokens have the lines that the compiler
        // reports.
        self.visit_tokens(node.mac.tokens.clone());
    }
}

/// For what is written inside a macro.
impl Finder {
    /// Finds loops in tokens that need not be Rust: each runs from its keyword through the next
    /// braces.
    fn visit_tokens(&mut self, tokens: proc_macro2::TokenStream) {
        use proc_macro2::{Delimiter, TokenTree};
        let mut keyword: Option<proc_macro2::Ident> = None;
        let mut is_impl = false;
        let mut after_bang = false;
        for token in tokens {
            match &token {
                TokenTree::Ident(word) if word == "impl" => is_impl = true,
                TokenTree::Ident(word)
                    if !is_impl && ["loop", "while", "for"].iter().any(|own| word == own) =>
                {
                    keyword.get_or_insert(word.clone());
                }
                TokenTree::Group(group) => {
                    let is_body = group.delimiter() == Delimiter::Brace;
                    if let Some(first) = keyword.take_if(|_| is_body) {
                        let span = *extent(&first).start()..=*extent(group).end();
                        let body = *extent(group).start();
                        let kind = if first == "for" {
                            ConstructKind::For {
                                body,
                                is_counted: false,
                            }
                        } else {
                            ConstructKind::Loop
                        };
                        self.found.push(Construct {
                            span,
                            kind,
                            bound_line: None,
                        });
                    } else if after_bang {
                        self.add(group, ConstructKind::Macro);
                    }
                    is_impl &= !is_body;
                    self.visit_tokens(group.stream());
                }
                _ => {}
            }
            after_bang = matches!(&token, TokenTree::Punct(punct) if punct.as_char() == '!');
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{ConstructKind, Source};

    fn lines_of_loop(text: &str, line: u32) -> Option<(u32, u32)> {
        let source = Source::parse(text).unwrap();
        let found = source
            .at_line(line)
            .filter(|found| found.is_certain)?
            .construct;
        Some((found.span.start().0, found.span.end().0))
    }

    #[test]
    fn braces_in_literals_and_comments_do_not_end_a_loop() {
        let text = "fn f() {\n while rx() != b'{' { // {\n }\n for _ in 0..n {\n if g(\"}\") { \
             break }\n h()?; }\n\
             }";
        assert_eq!(lines_of_loop(text, 2), Some((2, 3)));
        assert_eq!(lines_of_loop(text, 5), Some((4, 6)));
        assert_eq!(lines_of_loop(text, 1), None);
    }

    #[test]
    fn two_loops_on_one_line_are_not_told_apart() {
        assert_eq!(
            lines_of_loop("fn f() {\n while a() {} while b() {}\n}", 2),
            None
        );
        assert_eq!(
            lines_of_loop("fn f() {\n while a() { nop!() }\n}", 2),
            Some((2, 2))
        );
    }

    #[test]
    fn the_released_macro_bounds_its_own_argument() {
        let source = Source::parse(
            "fn f() { loop {\n loop_bound!(\n 3,\n while a() {}\n );\n wait!(3);\n} }",
        )
        .unwrap();
        let found = |line| {
            source
                .bounded_at(line)
                .map(|found| (found.construct.span.start().0, found.is_certain))
        };
        assert_eq!(
            [found(1), found(2), found(6)],
            [None, Some((4, true)), Some((6, false))]
        );
    }

    #[test]
    fn only_a_range_with_an_end_is_counted() {
        let source =
            Source::parse("fn f() { for _ in 0..n {} for _ in 0.. {} for _ in items {} }").unwrap();
        let is_counted = |kind: ConstructKind| {
            matches!(
                kind,
                ConstructKind::For {
                    is_counted: true,
                    ..
                }
            )
        };
        assert_eq!(
            source
                .constructs
                .iter()
                .map(|own| is_counted(own.kind))
                .collect::<Vec<bool>>(),
            [true, false, false]
        );
    }

    #[test]
    fn loops_are_found_in_the_body_of_a_macro() {
        let text = "macro_rules! m { ($t:ty) => {\n impl A for $t { fn f() {\n loop {\n if x { \
             return } }\n } }\n } }";
        assert_eq!(lines_of_loop(text, 3), Some((3, 4)));
        assert_eq!(lines_of_loop(text, 2), None);
    }
}
