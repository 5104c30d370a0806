//! The stack of the whole firmware.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::Serialize;

use super::{FrameReport, assumptions, chain_lines, frames, point_at_large_frames, unknown};
use crate::analysis::search::Verdict;
use crate::analysis::stack::{Layer, Nesting, Root, Traits};
use crate::error::Code;
use crate::program::image::{Image, StackRoom};
use crate::report::assumptions::EARLY_PRIORITIES;
use crate::report::{Diagnostic, Locator, Place, text};

/// So many roots without a bound get a diagnostic. The rest mostly have the same cause.
const MOST_UNKNOWN: usize = 4;

/// In bytes.
#[derive(Serialize)]
pub struct StackReport {
    pub bound: Option<u64>,
    pub available: u32,
    pub verdict: Verdict,
    /// Those of the deepest nesting come first, from `main` on.
    pub roots: Vec<RootReport>,
    pub diagnostics: Vec<Diagnostic>,
    pub assumptions: Vec<String>,
    pub elf: PathBuf,
    /// Where `main` is.
    #[serde(skip)]
    pub place: Option<Place>,
}

#[derive(Serialize)]
pub struct RootReport {
    pub name: String,
    /// 0 for `main`. `None` if it is not known.
    pub priority: Option<u32>,
    pub bytes: Option<u64>,
    /// For a root of the deepest nesting: what the core pushes to enter it.
    pub exception_frame: Option<u64>,
    pub chain: Vec<FrameReport>,
}

impl StackReport {
    pub fn nested(&self) -> impl Iterator<Item = (&RootReport, u64)> {
        self.roots
            .iter()
            .filter_map(|root| Some((root, root.exception_frame?)))
    }

    /// "at most 1480 of 4096 bytes".
    pub fn in_words(&self) -> String {
        match self.bound {
            Some(bound) => format!("at most {bound} of {} bytes", self.available),
            None => format!("an unknown part of {} bytes", self.available),
        }
    }

    /// A heading, a row for each root, and the sum.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let heading = [
            "verdict",
            "stack",
            "priority",
            "bytes",
            "nested",
            "available",
            "headroom",
        ];
        let mut sum = 0;
        let row = |root: &RootReport| {
            let nested = root.exception_frame.zip(root.bytes).map(|(frame, bytes)| {
                sum += frame + bytes;
                sum
            });
            let priority = root.priority.map_or("?".into(), |own| own.to_string());
            vec![
                String::new(),
                root.name.clone(),
                priority,
                text::optional(root.bytes),
                text::optional(nested),
                String::new(),
                String::new(),
            ]
        };
        let headroom = text::headroom(Some(self.available.into()), self.bound);
        let total = vec![
            self.verdict.word().into(),
            "in all".into(),
            String::new(),
            String::new(),
            text::optional(self.bound),
            self.available.to_string(),
            headroom,
        ];
        let mut rows = vec![heading.map(String::from).to_vec()];
        rows.extend(self.roots.iter().map(row));
        rows.push(total);
        rows
    }
}

pub struct WholeStack<'a, 'l> {
    pub image: &'a Image,
    pub locator: &'a Locator<'l>,
    pub nesting: &'a Nesting,
    /// For each root.
    pub names: Vec<String>,
    pub room: StackRoom,
    /// What the settings say of routines.
    pub stated: Vec<String>,
}

impl WholeStack<'_, '_> {
    fn roots(&self) -> Vec<RootReport> {
        let Nesting {
            roots,
            deepest,
            ranks,
            ..
        } = self.nesting;
        let layers: &[Layer] = deepest.as_ref().map_or(&[], |(_, layers)| layers);
        let frames_below = [0]
            .into_iter()
            .chain(layers.iter().map(|layer| layer.frame));
        let nested = layers
            .iter()
            .zip(frames_below)
            .map(|(layer, frame)| (layer.root, Some(frame)));
        let mut others: Vec<usize> = (0..roots.len())
            .filter(|&own| layers.iter().all(|layer| layer.root != own))
            .collect();
        others.sort_by_key(|&own| (own > 0, roots[own].rank.map(|rank| rank.number)));
        // The default handler stands at many vectors.
        let mut seen: BTreeSet<u32> = layers.iter().map(|layer| roots[layer.root].entry).collect();
        others.retain(|&own| seen.insert(roots[own].entry));
        let report = |(index, exception_frame): (usize, Option<u64>)| {
            let Root { rank, depth, .. } = &roots[index];
            RootReport {
                name: self.names[index].clone(),
                priority: rank
                    .map(|own| ranks.shown(own))
                    .or((index == 0).then_some(0)),
                bytes: depth.bytes.ok(),
                exception_frame,
                chain: frames(self.image, self.locator, &depth.chain),
            }
        };
        nested
            .chain(others.into_iter().map(|own| (own, None)))
            .map(report)
            .collect()
    }

    fn why_unsurveyed(&self) -> Option<String> {
        let why = self.nesting.unsurveyed?.describe(self.image);
        Some(format!(
            "priorities and the targets of pointers are not known, since {why}"
        ))
    }

    fn exceeded(&self, report: &StackReport, bound: u64) -> Diagnostic {
        let available = u64::from(report.available);
        let message = format!(
            "the stack can take {bound} bytes, {} more than the {available} that it has",
            bound - available
        );
        let has_unknown = report.nested().any(|(root, _)| root.priority.is_none());
        let help = match has_unknown {
            true => {
                "shrink those frames, or the statics; a handler whose priority is not known is taken to nest, so state it in a `[[task]]`"
            }
            false => {
                "shrink those frames, or the statics; handlers that share a priority do not nest"
            }
        };
        let mut diagnostic = Diagnostic::new(Code::StackExceeded, message, help);
        point_at_large_frames(
            &mut diagnostic,
            report.nested().flat_map(|(root, _)| &root.chain),
        );
        diagnostic.place = diagnostic.labels.first().map(|(place, _)| place.clone());
        for (root, frame) in report.nested() {
            let heading = match frame {
                0 => format!("`{}`, with the bytes of each call:", root.name),
                _ => format!(
                    "interrupted by `{}`:\n{frame:>8}  its exception frame",
                    root.name
                ),
            };
            diagnostic.notes.extend(heading.lines().map(str::to_owned));
            diagnostic.notes.extend(chain_lines(&root.chain, true));
        }
        diagnostic.notes.extend(self.why_unsurveyed());
        diagnostic
    }

    fn unknown_roots(&self) -> Vec<Diagnostic> {
        let mut causes = Vec::new();
        let mut diagnostics = Vec::new();
        for (Root { depth, .. }, name) in self.nesting.roots.iter().zip(&self.names) {
            let cause = depth.chain.last().map(|link| link.at);
            if let (Err(hindrance), false) = (depth.bytes, causes.contains(&cause)) {
                causes.push(cause);
                let mut diagnostic = unknown(name, self.image, self.locator, depth, hindrance);
                diagnostic
                    .notes
                    .extend(self.why_unsurveyed().filter(|_| depth.traits.has_pointers));
                diagnostics.push(diagnostic);
            }
        }
        diagnostics.truncate(MOST_UNKNOWN);
        diagnostics
    }

    fn assumptions(&self) -> Vec<String> {
        let roots = &self.nesting.roots;
        let mut traits = Traits::default();
        roots.iter().for_each(|root| traits.add(root.depth.traits));
        let has_priorities = roots
            .iter()
            .any(|root| root.rank.is_some_and(|own| !own.is_fixed()));
        traits.is_surveyed |= has_priorities && self.nesting.unsurveyed.is_none();
        let mut all = vec![
            "that the stack has the free RAM to itself, that a handler which only halts needs none, and that a default handler which panics comes once".to_owned(),
        ];
        all.extend(
            self.room
                .assumed_floor
                .map(|own| format!("that the RAM starts at {own:#x}")),
        );
        match self.image.architecture.traps() {
            Some(_) => all.push("that the handler of an exception raises none, and that a trap returns to no address which the program has only computed or received".into()),
            None => all.extend(has_priorities.then(|| EARLY_PRIORITIES.into())),
        }
        all.extend(assumptions(traits, &self.stated));
        let unsurveyed = self.nesting.unsurveyed.map(|own| own.describe(self.image));
        all.extend(
            unsurveyed.map(|why| {
                format!("that all handlers without a stated priority nest, since {why}")
            }),
        );
        all
    }

    pub fn report(&self) -> StackReport {
        let roots = self.roots();
        let mut report = StackReport {
            bound: self.nesting.deepest.as_ref().map(|&(bytes, _)| bytes),
            available: self.room.bytes,
            verdict: Verdict::Pass,
            place: roots[0].chain.iter().find_map(|frame| frame.place.clone()),
            roots,
            diagnostics: Vec::new(),
            assumptions: self.assumptions(),
            elf: self.image.path.clone(),
        };
        (report.verdict, report.diagnostics) = match report.bound {
            None => (Verdict::Undecided, self.unknown_roots()),
            Some(bound) if bound > report.available.into() => {
                (Verdict::Fail, vec![self.exceeded(&report, bound)])
            }
            Some(_) => (Verdict::Pass, Vec::new()),
        };
        report
    }
}
