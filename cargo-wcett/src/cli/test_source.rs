//! Writes a test that runs one input again, and says where it goes.

use super::session::{Function, Session};
use crate::program::image::Marked;
use crate::report::{InputReport, SavedInput, text};

/// The function's path within its crate, and the crate's name.
fn path_of(marked: &Marked) -> (&str, &str) {
    let path = marked.name.split('#').next().unwrap_or_default();
    let path = path
        .split_once("] ")
        .filter(|_| path.starts_with('['))
        .map_or(path, |(_, rest)| rest);
    path.split_once("::")
        .map_or((path, ""), |(krate, inner)| (inner, krate))
}

fn test_name(marked: &Marked) -> String {
    let (inner, _) = path_of(marked);
    let words = inner.split(|character: char| !character.is_ascii_alphanumeric());
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    format!("{}_worst_case", words.join("_").to_lowercase())
}

/// For a function that the host can call with its arguments alone.
fn calling(marked: &Marked, input: &InputReport) -> String {
    let (inner, krate) = path_of(marked);
    // A type from another crate is named without the module that holds the `impl`.
    let callee = inner
        .find("<")
        .filter(|&at| at == 0 || inner[..at].ends_with("::") && !inner.ends_with('>'))
        .map_or(format!("crate::{inner}"), |at| inner[at..].to_owned());
    let callee = callee.replace(&format!("<{krate}::"), "<crate::");
    let mut values: Vec<&str> = input
        .args
        .values()
        .filter_map(|value| value.as_str())
        .collect();
    let setup = values.pop_if(|_| marked.has_setup);
    let mut call = format!("{callee}({})", values.join(", "));
    if marked.is_unsafe {
        call = format!("unsafe {{ {call} }}");
    }
    let caller = input
        .describe_state()
        .into_iter()
        .map(|line| format!("    // On the chip: {line}\n"));
    let setup = setup.map(|call| format!("    {call};\n"));
    let before: String = caller.chain(setup).collect();
    format!(
        "// Put this in the module that has {}:{}, and run `cargo test`.\n\
         #[test]\nfn {}() {{\n{before}    let _ = {call};\n}}\n",
        marked.file.escape_debug(),
        marked.line,
        test_name(marked)
    )
}

/// For any other: it has the tool replay the input, statics and devices included.
fn replaying(session: &Session<'_>, marked: &Marked, input: InputReport) -> String {
    let name = test_name(marked);
    let saved = text::json(&SavedInput::new(&marked.name, input));
    let fence = "#".repeat(saved.matches('#').count() + 1);
    let flags = session.flags();
    let function = &marked.name;
    format!(
        "// The host cannot run this input itself, so the test has the simulator do it.\n\
         // Put this in wcett-tests/{name}.rs, and run it in this folder:\n\
         //     rustc --test wcett-tests/{name}.rs --out-dir target && target/{name}\n\
         #[test]\n\
         fn {name}() {{\n    let input = \
         std::env::current_exe().unwrap().with_extension(\"json\");\n    std::fs::write(&input, \
         INPUT).unwrap();\n    let flags: &[&str] = &{flags:?};\n    let mut replay = \
         std::process::Command::new(\"cargo\");\n    replay.args([\"wcett\", \"replay\", \
         {function:?}, \"--input\"]).arg(input).args(flags);\n    \
         assert!(replay.status().unwrap().success(), \"it must end within its deadline\");\n\
         }}\n\
         \n\
         const INPUT: &str = r{fence}\"{saved}\"{fence};\n"
    )
}

pub fn of(session: &Session<'_>, function: &Function, input: InputReport) -> String {
    let marked = &function.marked;
    let is_library = session
        .linked_from(function)
        .is_some_and(|artifact| !artifact.is_firmware);
    let has_state = input.has_statics() || !input.device_reads.is_empty();
    if is_library && marked.has_harness() && !has_state {
        calling(marked, &input)
    } else {
        replaying(session, marked, input)
    }
}
