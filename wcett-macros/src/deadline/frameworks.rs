//! Knows the functions that cortex-m-rt, riscv-rt, RTIC and embassy make of what the user wrote.
//!
//! RTIC and embassy copy a task's attributes to two functions. One of them gets the deadline.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Expr, ExprLit, FnArg, ItemFn, Lit, Path, ReturnType, Type};

use super::tokens;

pub enum Kind {
    Ordinary,
    /// The processor calls the function of this symbol.
    Handler(String),
    /// It is `async`. A task's arguments are those that the program spawns it with.
    Async {
        is_task: bool,
    },
    /// The deadline goes to the other copy.
    Duplicate,
}

pub struct Recognised {
    pub kind: Kind,
    /// The function's name, as the user wrote it.
    pub name: String,
}

fn has_attribute(function: &ItemFn, names: &[&str]) -> bool {
    let attributes = function.attrs.iter();
    let mut last_segments = attributes.filter_map(|attribute| attribute.path().segments.last());
    last_segments.any(|last| names.iter().any(|name| last.ident == name))
}

/// Whether an attribute makes a handler for riscv-rt. That renames the function, so the deadline
/// must come after it.
pub fn is_riscv_handler(attribute: &Attribute) -> bool {
    let names = ["core_interrupt", "external_interrupt", "exception"];
    let last = attribute.path().segments.last();
    last.is_some_and(|last| names.iter().any(|name| last.ident == name))
        && attribute.parse_args::<Path>().is_ok()
}

fn export_name(function: &ItemFn) -> Option<String> {
    let mut attributes = function.attrs.iter();
    let own = attributes.find(|own| own.path().is_ident("export_name"))?;
    match &own.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(name),
            ..
        }) => Some(name.value()),
        _ => None,
    }
}

/// Whether its first argument is RTIC's `name::Context`.
fn takes_context(function: &ItemFn) -> bool {
    let Some(FnArg::Typed(first)) = function.sig.inputs.first() else {
        return false;
    };
    let Type::Path(ty) = &*first.ty else {
        return false;
    };
    let path: Vec<&Ident> = ty
        .path
        .segments
        .iter()
        .map(|segment| &segment.ident)
        .collect();
    matches!(path[..], [module, context] if *module == function.sig.ident && context == "Context")
}

/// The `name` of the first `name::Context` among `tokens`.
fn context_owner(tokens: TokenStream) -> Option<Ident> {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    (0..tokens.len()).find_map(|index| match &tokens[index..] {
        [TokenTree::Group(group), ..] => context_owner(group.stream()),
        [
            TokenTree::Ident(name),
            TokenTree::Punct(_),
            TokenTree::Punct(_),
            TokenTree::Ident(last),
            ..,
        ] if last == "Context" => Some(name.clone()),
        _ => None,
    })
}

/// The task that a handler of RTIC's runs.
fn rtic_task(function: &ItemFn) -> Option<Ident> {
    let words = tokens::identifiers(&function.block);
    let runs_task = words
        .windows(3)
        .any(|path| path[0] == "rtic" && path[1] == "export" && path[2] == "run");
    let is_handler = runs_task && function.sig.inputs.is_empty() && function.sig.unsafety.is_some();
    context_owner(function.block.to_token_stream()).filter(|_| is_handler)
}

/// Whether it is the function with which embassy spawns a task.
fn spawns_task(function: &ItemFn) -> bool {
    let inner = format!("__{}_task", function.sig.ident.unraw());
    let gives_token = tokens::identifiers(&function.sig.output)
        .iter()
        .any(|word| word == "SpawnToken");
    gives_token
        && tokens::identifiers(&function.block)
            .iter()
            .any(|word| *word == inner)
}

/// The name of the task that embassy has made this function of.
fn embassy_task(name: &str) -> Option<&str> {
    let task = name.strip_prefix("__")?;
    let task = task
        .strip_suffix("_task_inner_function")
        .or(task.strip_suffix("_task"))?;
    Some(if task == "__embassy_main" {
        "main"
    } else {
        task
    })
}

pub fn recognise(function: &ItemFn) -> Recognised {
    let own = function.sig.ident.unraw().to_string();
    let (kind, name) = if function.sig.asyncness.is_some() {
        let task = embassy_task(&own);
        let is_task =
            task.is_some() || takes_context(function) || has_attribute(function, &["task", "main"]);
        (Kind::Async { is_task }, task.unwrap_or(&own).to_owned())
    } else if let Some(task) = rtic_task(function) {
        (Kind::Handler(own), task.unraw().to_string())
    } else if let Some(name) = own.strip_prefix("__riscv_rt_") {
        // One that takes the registers of a trap needs a harness for them.
        let symbol = export_name(function).filter(|_| function.sig.inputs.is_empty());
        (
            symbol.map_or(Kind::Ordinary, Kind::Handler),
            name.to_owned(),
        )
    } else if has_attribute(function, &["interrupt", "exception"]) {
        (Kind::Handler(own.clone()), own)
    } else if spawns_task(function) || takes_context(function) && is_copied_by_rtic(function) {
        (Kind::Duplicate, own)
    } else {
        (Kind::Ordinary, own)
    };
    Recognised { kind, name }
}

/// RTIC starts a task's body with an import of its own. Its `init` and `idle` have results.
fn is_copied_by_rtic(function: &ItemFn) -> bool {
    let first = function.block.stmts.first();
    let imports_rtic = tokens::identifiers(first).iter().any(|word| word == "rtic");
    imports_rtic && matches!(function.sig.output, ReturnType::Default)
}
