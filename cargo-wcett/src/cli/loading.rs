//! Takes an image and its marked functions; surveys it, and adds the calls that no harness makes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use crate::analysis::cache::Pieces;
use crate::analysis::effort::surveying;
use crate::analysis::stack::Frames;
use crate::analysis::survey::{Brief, Root, survey};
use crate::error::Result;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Platform, Region};
use crate::program::image::{
    Additions, BareCall, Carrier, Convention, Future, Image, Marked, Passing, Role, Signatures,
};
use crate::program::states::{Findings, Poll, Unsurveyed};

/// Where the words lie that tell which future is polled: memory that no platform uses.
pub const CHOICES_AT: Address = 0xCFF0_0000;

pub struct Loaded {
    pub image: Image,
    pub pieces: OnceLock<Pieces>,
    frames: OnceLock<Frames>,
    /// `None` for a library without an `async fn`.
    pub survey: Option<Result<Findings, Unsurveyed>>,
}

impl Loaded {
    /// It needs a thread with a large stack.
    pub fn frames(&self) -> &Frames {
        self.frames.get_or_init(|| Frames::of(&self.image))
    }
}

fn root_of(marked: &Marked) -> Root {
    Root {
        entry: if marked.has_harness() {
            marked.entry
        } else {
            marked.function
        },
        input_size: marked
            .input_size
            .saturating_add(marked.room)
            .max(marked.has_harness().into()),
    }
}

/// A function for each routine that polls a future of `marked`. None if one of those futures could
/// lie anywhere.
fn polls_of(image: &Image, marked: &Marked, findings: &Findings) -> Vec<Marked> {
    let mut by_function: BTreeMap<Address, Vec<&Poll>> = BTreeMap::new();
    for poll in findings
        .polls
        .iter()
        .filter(|poll| poll.harness == marked.entry)
    {
        by_function.entry(poll.function).or_default().push(poll);
    }
    let signatures = Signatures::new(image);
    let first = Carrier::Register(image.architecture.abi().arguments[0]);
    let pointer = Passing::Direct((0..4).map(|lane| Some((first, lane))).collect());
    let function = |(function, polls): (Address, Vec<&Poll>)| {
        let slots: BTreeSet<Address> = polls.iter().map(|poll| poll.slot).collect::<Option<_>>()?;
        let future = Future {
            slots: slots.into_iter().collect(),
            choice: 0,
            ty: signatures.first_pointee(function),
            is_early: polls.iter().any(|poll| poll.is_early),
        };
        Some(Marked {
            function,
            role: Role::Poll(future),
            convention: Some(Convention {
                arguments: vec![pointer.clone()],
                result: None,
            }),
            input_size: 0,
            room: 0,
            ..marked.clone()
        })
    };
    by_function
        .into_iter()
        .map(function)
        .collect::<Option<_>>()
        .unwrap_or_default()
}

/// Puts its polls in the place of each `async fn` that has any. The harnesses of its further
/// instances only add to those.
fn with_polls<T: Clone>(
    image: &Image,
    functions: Vec<(Marked, T)>,
    findings: &Findings,
) -> Vec<(Marked, T)> {
    let polls: Vec<Vec<Marked>> = functions
        .iter()
        .map(|(marked, _)| match marked.role {
            Role::Async => polls_of(image, marked, findings),
            _ => Vec::new(),
        })
        .collect();
    let place = |marked: &Marked| {
        (
            marked.file.clone(),
            marked.line,
            marked.column,
            marked.name.split("::<").next().map(str::to_owned),
        )
    };
    let polled: BTreeSet<_> = polls.iter().flatten().map(place).collect();
    let mut all = Vec::new();
    for ((marked, tag), polls) in functions.into_iter().zip(polls) {
        let is_replaced = matches!(marked.role, Role::Async) && polled.contains(&place(&marked));
        all.extend(
            polls
                .into_iter()
                .chain((!is_replaced).then_some(marked))
                .map(|own| (own, tag.clone())),
        );
    }
    all
}

/// Whole words, in order, with those that touch joined.
fn joined(regions: &[Region]) -> Vec<Region> {
    let mut all: Vec<Region> = Vec::new();
    for region in regions.iter().filter(|region| region.length > 0) {
        let origin = region.origin & !3;
        let words = Region::new(origin, region.end().next_multiple_of(4) - origin);
        match all.last_mut().filter(|last| last.end() >= origin) {
            Some(last) => *last = last.hull(words),
            None => all.push(words),
        }
    }
    all
}

/// Gives each function that has no harness a call of its own.
fn add_calls(
    image: &mut Image,
    platform: &Platform,
    mut functions: Vec<&mut Marked>,
    frames: &[Region],
) -> Result<()> {
    functions.retain(|marked| !marked.has_harness());
    let mut additions = Additions {
        calls: Vec::new(),
        memory: joined(frames),
    };
    let mut choices = Region::new(CHOICES_AT, 0);
    for marked in &mut functions {
        let function = marked.function;
        // A function without arguments may be given any word.
        let mut argument = function & !3;
        if let Role::Poll(future) = &mut marked.role {
            argument = choices.end();
            future.choice = argument;
            choices.length += 4;
        }
        additions.calls.push(BareCall { function, argument });
    }
    additions
        .memory
        .extend((choices.length > 0).then_some(choices));
    if functions.is_empty() && additions.memory.is_empty() {
        return Ok(());
    }
    for (marked, entry) in functions
        .into_iter()
        .zip(image.prepare(platform, &additions)?)
    {
        let function = marked.function;
        marked.entry = entry;
        marked.probe = None;
        marked.convention.get_or_insert_default();
        marked.described_function = image
            .twin
            .as_ref()
            .map_or(Some(function), |twin| twin.start_of(function));
        marked.is_handler |= image
            .vectors
            .as_ref()
            .is_some_and(|vectors| vectors.has_maskable(image, function));
    }
    Ok(())
}

/// Its attribute only claims that a function is a handler. The firmware tells whether nothing but an
/// interrupt starts it.
fn settle_handler(marked: &mut Marked, image: &Image, findings: Option<&Findings>) {
    let function = marked.function;
    let vectors = image.vectors.as_ref();
    let is_listed = vectors.is_some_and(|own| own.dispatched.contains(&function));
    marked.is_dispatched = is_listed || marked.is_handler && image.architecture.traps().is_some();
    marked.is_handler &= vectors.is_none_or(|own| own.has_maskable(image, function));
    marked.is_handler |=
        is_listed && findings.is_some_and(|own| !own.called_outside_traps.contains(&function));
}

/// Each of `functions` has something of the caller's beside it, which stays with it.
pub fn load<T: Clone>(
    mut image: Image,
    platform: &Platform,
    mut functions: Vec<(Marked, T)>,
) -> Result<(Loaded, Vec<(Marked, T)>)> {
    let is_firmware = image.vectors.is_some();
    let is_root = |marked: &&Marked| is_firmware || matches!(marked.role, Role::Async);
    let roots: Vec<Root> = functions
        .iter()
        .map(|(marked, _)| marked)
        .filter(is_root)
        .map(root_of)
        .collect();
    let brief = Brief {
        wants_sections: functions.iter().any(|(marked, _)| marked.task.is_some()),
        most_steps: surveying::MOST_STEPS,
    };
    let survey = (!roots.is_empty()).then(|| survey(&image, platform, &roots, brief));
    let findings = survey.as_ref().and_then(|survey| survey.as_ref().ok());
    if let Some(findings) = findings {
        functions = with_polls(&image, functions, findings);
    }
    for (marked, _) in &mut functions {
        settle_handler(marked, &image, findings);
    }
    let all = functions.iter_mut().map(|(marked, _)| marked).collect();
    add_calls(
        &mut image,
        platform,
        all,
        findings.map_or(&[], |findings| &findings.frames),
    )?;
    let (pieces, frames) = Default::default();
    Ok((
        Loaded {
            image,
            pieces,
            frames,
            survey,
        },
        functions,
    ))
}
