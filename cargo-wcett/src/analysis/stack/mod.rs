//! Takes an image; gives how deep its stack can get, from any routine and with handlers nested.
//!
//! The machine code alone tells each frame and each direct call. A call through a pointer goes
//! where the callers' arguments say, or else where a survey of the program does, or else to any
//! function that a pointer can lead to.
//!
//! A file uses only those listed before it.

// One routine at a time.
mod word;

mod frame;
mod machine;

mod explorer;

mod frames;

// From routine to routine.
mod arguments;
mod chain;
mod panics;

mod sums;

mod calls;

mod nesting;

mod traps;

pub use calls::{Knowledge, Statements};
pub use chain::{Depth, Link, LinkKind, Traits};
pub use frame::{Hindrance, Target};
pub use frames::Frames;
pub use nesting::{Layer, Root};

use std::collections::{BTreeMap, BTreeSet};

use calls::CallGraph;

use crate::analysis::effort::surveying;
use crate::analysis::survey::{Brief, survey};
use crate::error::Result;
use crate::hardware::arch::System;
use crate::hardware::ir::Address;
use crate::hardware::platform::Platform;
use crate::program::image::Vectors;
use crate::program::ranks::Ranks;
use crate::program::states::{Findings, Interrupts, Unsurveyed};

/// For one routine, and all that it calls.
pub fn depth_of(knowledge: Knowledge<'_>, entry: Address) -> Depth {
    CallGraph::new(knowledge).descent(entry).depth()
}

/// The stack of a whole program.
pub struct Nesting {
    /// The code from reset comes first.
    pub roots: Vec<Root>,
    /// `None` if the depth of a root is not known.
    pub deepest: Option<(u64, Vec<Layer>)>,
    pub ranks: Ranks,
    /// Why pointers and priorities are not known.
    pub unsurveyed: Option<Unsurveyed>,
}

pub struct Firmware<'a> {
    pub knowledge: Knowledge<'a>,
    pub platform: &'a Platform,
    pub vectors: &'a Vectors,
    pub system: &'a System,
    /// Adds what the user states to what start-up shows, or says how they differ.
    pub rank: &'a (dyn Fn(Option<&Interrupts>) -> Result<Ranks> + Sync),
}

impl Firmware<'_> {
    /// Once the depth is known to be at most `enough`, little is spent on lowering it.
    pub fn nesting(&self, enough: u64) -> Result<Nesting> {
        // What the user states may only be understood with a survey.
        let stated =
            (self.rank)(None).unwrap_or_else(|_| Ranks::new(self.system, self.platform, None));
        let by_code = self.nest(None, stated);
        let has_passed = by_code
            .deepest
            .as_ref()
            .is_some_and(|(bytes, _)| *bytes <= enough);
        let brief = Brief {
            wants_sections: false,
            most_steps: if has_passed {
                surveying::STEPS_TO_TIGHTEN
            } else {
                surveying::MOST_STEPS
            },
        };
        Ok(
            match survey(self.knowledge.image, self.platform, &[], brief) {
                Ok(findings) => {
                    self.nest(Some(&findings), (self.rank)(Some(&findings.interrupts))?)
                }
                Err(unsurveyed) => Nesting {
                    unsurveyed: Some(unsurveyed),
                    ..by_code
                },
            },
        )
    }

    /// Each function that a vector can hold, with the number of that.
    fn handlers(&self, findings: Option<&Findings>) -> Vec<(usize, Address)> {
        let frames = self.knowledge.frames;
        let mut all = self.vectors.handlers.clone();
        match findings {
            Some(findings) => all.extend(&findings.interrupts.other_handlers),
            None if frames.move_vectors() => {
                let with_each =
                    |number: usize| frames.pointed_to.iter().map(move |&own| (number, own));
                all.extend(self.vectors.numbers.clone().flat_map(with_each));
            }
            None => {}
        }
        all
    }

    fn nest(&self, findings: Option<&Findings>, ranks: Ranks) -> Nesting {
        let Knowledge { image, frames, .. } = self.knowledge;
        let mut graph = CallGraph::new(Knowledge {
            findings,
            ..self.knowledge
        });
        let mut root = |vector: Option<usize>, entry: Address| Root {
            entry,
            vector,
            rank: vector.and_then(|number| ranks.of(number)),
            depth: graph.descent(entry).depth(),
        };
        // Of the handlers that one vector can have, only the deepest counts.
        let mut by_vector: BTreeMap<usize, Root> = BTreeMap::new();
        let mut has_ended = BTreeSet::new();
        let size = |own: &Root| own.depth.bytes.unwrap_or(u64::MAX);
        for (number, entry) in self.handlers(findings) {
            // Once a handler has ended the program, it does not matter how often it comes again.
            let is_again = self.vectors.is_default(entry)
                && frames.ends_program(image, entry)
                && !has_ended.insert(entry);
            if is_again {
                continue;
            }
            let own = root(Some(number), entry);
            let only_halts = frames.halts(entry) && size(&own) <= self.system.frame.into();
            if !only_halts && by_vector.get(&number).map(size) < Some(size(&own)) {
                by_vector.insert(number, own);
            }
        }
        let mut roots = vec![root(None, self.vectors.reset)];
        roots.extend(by_vector.into_values());
        if self.system.traps().is_some() {
            traps::allow_for_handlers(&mut roots, self.knowledge, findings);
        }
        let architecture = image.architecture;
        let alignment = architecture.abi().stack_alignment;
        Nesting {
            deepest: nesting::nest(
                &roots,
                self.system,
                alignment,
                architecture.features().has_fpu,
            ),
            roots,
            ranks,
            unsurveyed: None,
        }
    }
}
