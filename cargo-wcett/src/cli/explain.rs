//! `cargo wcett explain`: what a diagnostic code means.

use crate::error::{Code, Error, Result, nearest};

const WIDTH: usize = 100;

/// Without a code, lists them all.
pub fn text(written: Option<&str>) -> Result<String> {
    let Some(written) = written else {
        return Ok(Code::ALL
            .iter()
            .map(|code| format!("{}\n", code.name()))
            .collect());
    };
    let short = |name: &'static str| name.trim_start_matches("wcett::");
    let wanted = written
        .trim()
        .to_lowercase()
        .replace('-', "_")
        .replace("wcett::", "");
    let Some(code) = Code::ALL.iter().find(|code| short(code.name()) == wanted) else {
        let guess = nearest(&wanted, Code::ALL.iter().map(|code| short(code.name())));
        let help = guess.map_or("`cargo wcett explain` lists them all".into(), |name| {
            format!("did you mean `wcett::{name}`?")
        });
        return Err(Error::new(
            Code::BadArgument,
            format!("there is no diagnostic code `{written}`"),
        )
        .help(help));
    };
    Ok(format!(
        "{}\n\n{}\n",
        code.name(),
        textwrap::fill(code.explanation(), WIDTH)
    ))
}
