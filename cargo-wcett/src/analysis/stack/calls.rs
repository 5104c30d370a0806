//! Tells which routines call which, and adds their frames up.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::arguments::{Arguments, Scene};
use super::chain::{Descent, Link, LinkKind, Traits};
use super::frame::{Hindrance, Target};
use super::frames::Frames;
use super::panics::PanicPhase;
use super::sums::{Expansion, Node, Sums};
use super::word::Word;
use crate::hardware::ir::Address;
use crate::program::image::Image;
use crate::program::states::{Findings, Reached};

/// After so many nodes, about a second's work, callers are no longer told apart.
const MOST_NODES: usize = 200_000;

/// What the user says of some routines, by their entries.
#[derive(Clone, Debug, Default)]
pub struct Statements {
    /// The most that it takes, with all that it calls.
    pub bytes: BTreeMap<Address, u32>,
    /// The most calls of it that are under way at once.
    pub recursion: BTreeMap<Address, u32>,
    /// Where its calls through pointers go.
    pub calls: BTreeMap<Address, Vec<Address>>,
}

/// What is known of calls, beyond the code.
#[derive(Clone, Copy)]
pub struct Knowledge<'a> {
    pub image: &'a Image,
    pub frames: &'a Frames,
    pub statements: &'a Statements,
    /// Whether a pointer can lead only to a function whose address the image has.
    pub is_whole_program: bool,
    /// The routines that are left out, with all that they call.
    pub is_left_out: &'a (dyn Fn(Address) -> bool + Sync),
    /// Those of the whole program.
    pub findings: Option<&'a Findings>,
}

pub struct CallGraph<'a> {
    knowledge: Knowledge<'a>,
    arguments: Arguments<'a>,
    node_count: usize,
    known: FxHashMap<Node, Descent>,
}

impl<'a> CallGraph<'a> {
    pub fn new(knowledge: Knowledge<'a>) -> Self {
        Self {
            knowledge,
            arguments: Arguments::new(knowledge.image, knowledge.frames),
            node_count: 0,
            known: FxHashMap::default(),
        }
    }

    /// Adds a call to `expansion`, unless it is left out. `entry` is `None` for any function.
    fn add_call(
        &mut self,
        expansion: &mut Expansion,
        link: Option<Link>,
        caller: Node,
        entry: Option<Address>,
        scene: Option<Scene<'_>>,
    ) {
        let Knowledge {
            image,
            statements,
            is_left_out,
            ..
        } = self.knowledge;
        let mut node = Node {
            entry,
            context: 0,
            ..caller
        };
        if let Some(entry) = entry {
            let phase = caller.phase.within(image, entry);
            expansion.own.traits.panics_twice |= phase.is_none();
            let Some(phase) = phase.filter(|_| !is_left_out(entry)) else {
                return;
            };
            let is_apart =
                self.node_count < MOST_NODES && !statements.recursion.contains_key(&entry);
            let context = scene
                .filter(|_| is_apart)
                .map_or(0, |own| self.arguments.context(own, entry));
            node = Node {
                entry: Some(entry),
                phase,
                context,
            };
        }
        expansion.calls.push((link, node));
    }

    /// Where a call through `pointer` goes. That is `None` for one out of the image.
    fn callees<'f>(
        &mut self,
        node: Node,
        scene: Scene<'f>,
        pointer: Option<Word>,
        traits: &mut Traits,
    ) -> Option<Vec<(Option<Address>, Scene<'f>)>> {
        let Knowledge {
            statements,
            findings,
            is_whole_program,
            ..
        } = self.knowledge;
        let each =
            |entries: &[Address]| Some(entries.iter().map(|&own| (Some(own), scene)).collect());
        self.arguments.has_read_frames = false;
        if let Some(found) = pointer.and_then(|own| self.arguments.callees(scene, own)) {
            traits.trusts_formats |= self.arguments.has_read_frames;
            return Some(
                found
                    .into_iter()
                    .map(|(entry, scene)| (Some(entry), scene))
                    .collect(),
            );
        }
        tracing::debug!(
            at = self.knowledge.image.place_of(scene.call.at),
            ?pointer,
            node.context,
            "no caller tells where this call goes"
        );
        if let Some(entries) = node.entry.and_then(|own| statements.calls.get(&own)) {
            traits.is_stated = true;
            return each(entries);
        }
        pointer?;
        // A survey ends where a panic starts.
        let findings = findings.filter(|_| node.phase == PanicPhase::None);
        traits.is_surveyed |= findings.is_some();
        match findings.map(|own| own.reached_calls.get(&scene.call.at)) {
            Some(None) => each(&[]),
            Some(Some(Reached::Functions(entries))) => each(entries),
            Some(Some(Reached::Outside)) => None,
            Some(Some(Reached::Unknown)) | None => is_whole_program.then(|| vec![(None, scene)]),
        }
    }

    fn expand(&mut self, node: Node) -> Expansion {
        let Knowledge {
            frames, statements, ..
        } = self.knowledge;
        let mut expansion = Expansion::default();
        self.node_count += 1;
        let Some(routine) = node.entry else {
            expansion.own.traits.has_pointers = true;
            for &entry in &frames.pointed_to {
                self.add_call(&mut expansion, None, node, Some(entry), None);
            }
            return expansion;
        };
        let link = |at: Address, bytes: u32, kind: LinkKind| Link {
            routine,
            at,
            bytes: bytes.into(),
            kind,
        };
        let own = &mut expansion.own;
        if let Some(&bytes) = statements.bytes.get(&routine) {
            *own = own.under(link(routine, bytes, LinkKind::Stated));
            own.traits.is_stated = true;
            own.traits.uses_floats = true;
            return expansion;
        }
        let Some(frame) = frames.get(routine) else {
            *own = Descent::hindered(Hindrance::UnknownTarget);
            return expansion;
        };
        *own = match frame.hindrance {
            Some((hindrance, at)) => {
                Descent::hindered(hindrance).under(link(at, 0, LinkKind::Frame))
            }
            None => own.under(link(frame.deepest.1, frame.deepest.0, LinkKind::Frame)),
        };
        own.traits.uses_floats = frame.uses_floats;
        own.traits.unmasks = frame.unmasks;
        own.traits.diverts = frame.diverts;
        own.traits.is_stated = statements.recursion.contains_key(&routine);
        for (call, &target) in frame
            .calls
            .iter()
            .flat_map(|call| call.targets.iter().map(move |own| (call, own)))
        {
            let scene = Scene {
                frame,
                call,
                context: node.context,
                element: 0,
            };
            let traits = &mut expansion.own.traits;
            let callees = match target {
                Target::Routine(entry) => Some(vec![(Some(entry), scene)]),
                Target::Pointer(word) => self.callees(node, scene, Some(word), traits),
                Target::Outside => self.callees(node, scene, None, traits),
            };
            if callees.is_none() {
                let unknown = Descent::hindered(Hindrance::UnknownTarget);
                expansion
                    .own
                    .add(unknown.under(link(call.at, call.depth, LinkKind::Frame)));
            }
            for (entry, scene) in callees.into_iter().flatten() {
                let kind = entry.map_or(LinkKind::AnyPointer, |_| LinkKind::Frame);
                self.add_call(
                    &mut expansion,
                    Some(link(call.at, call.depth, kind)),
                    node,
                    entry,
                    Some(scene),
                );
            }
        }
        expansion
    }

    /// For a call of the routine at `entry`, with any arguments.
    pub fn descent(&mut self, entry: Address) -> Descent {
        let start = Node {
            entry: Some(entry),
            phase: PanicPhase::None,
            context: 0,
        };
        let mut expansions: BTreeMap<Node, Expansion> = BTreeMap::new();
        let mut waiting = vec![start];
        while let Some(node) = waiting.pop() {
            if !self.known.contains_key(&node) && !expansions.contains_key(&node) {
                let expansion = self.expand(node);
                waiting.extend(expansion.calls.iter().map(|&(_, callee)| callee));
                expansions.insert(node, expansion);
            }
        }
        let sums = Sums {
            expansions: &expansions,
            recursion: &self.knowledge.statements.recursion,
            known: &mut self.known,
        };
        sums.settle_all();
        self.known[&start].clone()
    }
}
