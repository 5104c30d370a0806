//! The text of each encoding, with all its operands, against that of `llvm-mc`.

use std::collections::BTreeSet;
use std::process::Command;

use cargo_wcett::hardware::arch::Architecture;
use cargo_wcett::hardware::arch::riscv::InstructionSet;
use cargo_wcett::hardware::ir::Flow;

use super::{FULL, PLAIN, long_encoding};

/// Some versions of LLVM know these whatever the features. They are of other modes than the
/// machine's, of floats, or of several cores at once.
const FOREIGN: [&str; 11] = [
    "uret",
    "sret",
    "dret",
    "sfence",
    "sinval",
    "hfence",
    "hinval",
    "hlv",
    "hsv",
    "fmv.",
    "fence.tso",
];

/// For each of `words`: LLVM's text, unless it is no instruction.
fn by_llvm(words: &[u32], features: &str) -> Vec<Option<String>> {
    let line = |word: &u32| {
        let bytes = &word.to_le_bytes()[..if word & 3 == 3 { 4 } else { 2 }];
        let bytes: Vec<String> = bytes.iter().map(u8::to_string).collect();
        format!("[{}]\n", bytes.join(" "))
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, words.iter().map(line).collect::<String>()).unwrap();
    let output = Command::new("llvm-mc")
        .args(["--disassemble", "-triple=riscv32", "-M", "no-aliases"])
        .arg(format!("-mattr={features}"))
        .stdin(file.reopen().unwrap())
        .output()
        .expect("scripts/test installs LLVM");
    let refused: BTreeSet<usize> = str::from_utf8(&output.stderr)
        .unwrap()
        .lines()
        .filter_map(|own| {
            own.strip_prefix("<stdin>:")?
                .split(':')
                .next()?
                .parse()
                .ok()
        })
        .collect();
    let mut texts = str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(str::trim)
        .filter(|own| !own.starts_with('.'));
    let all = (1..=words.len())
        .map(|line| (!refused.contains(&line)).then(|| texts.next().unwrap().to_owned()));
    let all = all.collect();
    assert_eq!(texts.next(), None);
    all
}

/// The name and the operands, with each number in one notation.
fn tokens(text: &str) -> Vec<String> {
    let token = |own: &str| {
        let number = own
            .strip_prefix("0x")
            .map_or(own.parse(), |digits| i64::from_str_radix(digits, 16));
        number.map_or(own.to_owned(), |number| (number as u32).to_string())
    };
    text.split([' ', '\t', ',', '(', ')'])
        .filter(|own| !own.is_empty())
        .map(token)
        .collect()
}

/// LLVM's tokens as ours are written. `None` if the manual reserves the encoding.
fn as_ours(text: &str, word: u32) -> Option<Vec<String>> {
    let mut tokens = tokens(text);
    let name = tokens[0].clone();
    let last = tokens.last().unwrap().parse::<u32>();
    match name.as_str() {
        _ if FOREIGN.iter().any(|own| name.starts_with(own)) => return None,
        // Some versions take a shift by 32 or more, as of RV64, and an upper constant of 0.
        "slli" | "srli" | "srai" | "c.slli" | "c.srli" | "c.srai"
            if last.clone().is_ok_and(|own| own > 31) =>
        {
            return None;
        }
        "rori" | "bclri" | "bexti" | "binvi" | "bseti"
            if last.clone().is_ok_and(|own| own > 31) =>
        {
            return None;
        }
        "c.lui" if last == Ok(0) => return None,
        "c.lui" => tokens[2] = (last.unwrap() & 0xF_FFFF).to_string(),
        "c.nop" => tokens.truncate(1),
        "c.slli64" | "c.srli64" | "c.srai64" => {
            tokens[0].truncate(6);
            tokens.push("0".into());
        }
        "fence" => tokens
            .iter_mut()
            .filter(|own| *own == "unknown")
            .for_each(|own| *own = "0".into()),
        _ if name.starts_with("csr") && tokens[2].parse::<u32>().is_err() => {
            tokens[2] = (word >> 20).to_string()
        }
        _ => {}
    }
    Some(tokens)
}

/// Gives the names that it has met.
fn compare(set: InstructionSet, features: &str, words: &[u32]) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    let mut differing = Vec::new();
    for (&word, theirs) in words.iter().zip(by_llvm(words, features)) {
        let text = set.disassemble(0, word);
        let ours = (!text.starts_with('.')).then(|| tokens(&text));
        if ours != theirs.as_deref().and_then(|own| as_ours(own, word)) {
            differing.push(format!("{word:#x}: {text}, not {theirs:?}"));
        }
        match ours {
            Some(tokens) => {
                _ = names.insert(
                    tokens[0]
                        .replace(".aq", ".")
                        .replace(".rl", "")
                        .trim_end_matches('.')
                        .to_owned(),
                )
            }
            None => assert_eq!(set.decode(0, word, 0).flow, Flow::Unknown, "{word:#x}"),
        }
    }
    let some: Vec<_> = differing.iter().step_by(differing.len() / 30 + 1).collect();
    assert!(
        differing.is_empty(),
        "{} differ: {some:#?}",
        differing.len()
    );
    names
}

#[test]
fn every_short_encoding_agrees_with_llvm() {
    let all: Vec<u32> = (0..1 << 16).filter(|half| half & 3 != 3).collect();
    // The 27 of RV32C without floats, and the one that is defined to be illegal.
    assert_eq!(compare(PLAIN, "+m,+c", &all).len(), 28);
}

#[test]
fn seeded_long_encodings_agree_with_llvm() {
    let mut random = fastrand::Rng::with_seed(0);
    let mut words: Vec<u32> = (0..100_000).map(|_| long_encoding(&mut random)).collect();
    // `ecall`, `ebreak`, `fence.i`, `mret`, `wfi` and `unimp` have one encoding each.
    words.extend([
        0x73,
        0x10_0073,
        0x100F,
        0x3020_0073,
        0x1050_0073,
        0xC000_1073,
    ]);
    // RV32I has 40, Zicsr 6 and M 8. The others are `fence.i`, `mret`, `wfi` and `unimp`.
    assert_eq!(compare(PLAIN, "+m,+c", &words).len(), 58);
    // A has 11, Zba 3, Zbb 18 and Zbs 8.
    assert_eq!(
        compare(FULL, "+m,+a,+c,+zba,+zbb,+zbs", &words).len(),
        58 + 40
    );
}
