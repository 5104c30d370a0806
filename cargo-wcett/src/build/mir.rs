//! Takes a marked function; gives the graph of its MIR, for people to look at. No verdict depends
//! on it.

use std::collections::BTreeSet;
use std::path::Path;

use crate::build::Artifact;
use crate::error::{Code, Error, Result};
use crate::hardware::arch::HANDLER_PREFIXES;
use crate::program::image::Marked;
use crate::system::{files, process};

pub struct MirBlock {
    pub number: usize,
    /// The last is its terminator.
    pub statements: Vec<String>,
    /// Each with its label, such as a `switchInt`'s value.
    pub successors: Vec<(String, usize)>,
}

pub struct Body {
    pub blocks: Vec<MirBlock>,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Size {
    pub blocks: usize,
    pub edges: usize,
    pub loops: usize,
    pub calls: usize,
}

/// The MIR of a whole crate. It is a compilation of its own, since asking for MIR changes how code
/// is generated.
pub fn compile(artifact: &Artifact, folder: &Path) -> Result<String> {
    let folder = folder.join("mir");
    let _lock = files::lock(&folder, || ())?;
    let path = folder.join(format!(
        "{}-{}.mir",
        artifact.crate_name,
        files::digest(format!(
            "{:?}",
            (&artifact.path, files::stamp(&artifact.path))
        ))
    ));
    if let Ok(text) = std::fs::read_to_string(&path) {
        return Ok(text);
    }
    let scratch = folder.join("scratch");
    let mut invocation = artifact.invocation.clone();
    invocation.detach();
    invocation.rewrite("-C", |option| {
        (!option.starts_with("incremental")).then(|| option.into())
    });
    let mut command = invocation.command();
    command
        .arg(format!("--emit=mir={}", scratch.display()))
        .arg("--out-dir")
        .arg(&folder);
    let output = process::capture(&mut command, |_| ())?;
    if !output.success {
        return Err(Error::new(
            Code::BuildFailed,
            format!(
                "rustc could not print the MIR of `{}`: {}",
                artifact.crate_name, output.stderr
            ),
        ));
    }
    files::prune(&folder, 16);
    std::fs::rename(&scratch, &path)
        .and_then(|()| std::fs::read_to_string(&path))
        .map_err(Error::io("read", &path))
}

/// How well an item's header fits the marked function, if it does at all.
fn fit(header: &str, marked: &Marked) -> Option<(u32, bool, usize)> {
    let path = marked
        .name
        .rsplit_once("::<")
        .filter(|_| marked.name.ends_with('>'))
        .map_or(&*marked.name, |(path, _)| path);
    let (owner, name) = path.rsplit_once("::")?;
    let written = header
        .strip_prefix("fn ")?
        .split('(')
        .next()?
        .replace("r#", "");
    let written = HANDLER_PREFIXES
        .iter()
        .fold(written, |name, prefix| name.replace(prefix, ""));
    let prefix = written
        .strip_suffix(name)
        .filter(|prefix| prefix.is_empty() || prefix.ends_with("::"))?;
    let Some((_, place)) = prefix.rsplit_once("<impl at ") else {
        let is_in_trait = header.contains("Self");
        return (is_in_trait || format!("::{owner}::").ends_with(&format!("::{prefix}")))
            .then_some((0, !is_in_trait, prefix.len()));
    };
    // The `impl` that starts last before the attribute. One that a macro repeats is told apart by
    // its type.
    let line: u32 = place
        .strip_prefix(&marked.file)?
        .split(':')
        .nth(1)?
        .parse()
        .ok()
        .filter(|&line| line <= marked.line)?;
    let owner = owner
        .trim_end_matches('>')
        .split('<')
        .next()?
        .rsplit("::")
        .next()?;
    let is_method = owner.is_empty() || owner.starts_with(char::is_uppercase);
    is_method.then_some((line, header.contains(owner), 0))
}

impl Body {
    pub fn find(text: &str, marked: &Marked) -> Option<Self> {
        let lines: Vec<&str> = text.lines().collect();
        // A `const fn` is printed twice, and the first is the one that runs.
        let (_, start) = lines
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(index, line)| Some((fit(line, marked)?, index)))
            .max_by_key(|(fit, _)| *fit)?;
        let mut blocks: Vec<MirBlock> = Vec::new();
        let mut open: Option<MirBlock> = None;
        for line in lines[start..]
            .iter()
            .take_while(|line| **line != "}")
            .map(|line| line.trim())
        {
            if let Some(number) = line
                .strip_suffix(": {")
                .and_then(|label| label.strip_prefix("bb")?.split(' ').next()?.parse().ok())
            {
                open = Some(MirBlock {
                    number,
                    statements: Vec::new(),
                    successors: Vec::new(),
                });
            } else if line == "}" {
                blocks.extend(open.take().map(|block| MirBlock {
                    successors: successors(block.statements.last().map_or("", String::as_str)),
                    ..block
                }));
            } else if let Some(block) = open
                .as_mut()
                .filter(|_| !line.starts_with("Storage") && !line.starts_with("//"))
            {
                block.statements.push(line.trim_end_matches(';').to_owned());
            }
        }
        (!blocks.is_empty()).then_some(Self { blocks })
    }

    /// The blocks that a back edge leads to.
    pub fn loop_heads(&self) -> BTreeSet<usize> {
        let graph =
            petgraph::graph::DiGraph::<(), ()>::from_edges(self.blocks.iter().flat_map(|block| {
                block
                    .successors
                    .iter()
                    .map(|(_, to)| (block.number as u32, *to as u32))
            }));
        let mut heads = BTreeSet::new();
        petgraph::visit::depth_first_search(&graph, graph.node_indices().next(), |event| {
            if let petgraph::visit::DfsEvent::BackEdge(_, head) = event {
                heads.insert(head.index());
            }
        });
        heads
    }

    pub fn size(&self) -> Size {
        let is_call = |block: &&MirBlock| {
            block
                .statements
                .last()
                .is_some_and(|last| last.contains(" = ") && last.contains(") -> "))
        };
        let edges = self.blocks.iter().map(|block| block.successors.len()).sum();
        Size {
            blocks: self.blocks.len(),
            edges,
            loops: self.loop_heads().len(),
            calls: self.blocks.iter().filter(is_call).count(),
        }
    }
}

/// From `goto -> bb3` or `switchInt(..) -> [0: bb1, otherwise: bb2]`.
fn successors(terminator: &str) -> Vec<(String, usize)> {
    let targets = terminator
        .rsplit_once("-> ")
        .map_or("", |(_, targets)| targets.trim_matches(['[', ']']));
    let successor = |target: &str| {
        let (label, block) = target.rsplit_once(": ").unwrap_or(("", target));
        Some((label.to_owned(), block.strip_prefix("bb")?.parse().ok()?))
    };
    targets.split(", ").filter_map(successor).collect()
}
