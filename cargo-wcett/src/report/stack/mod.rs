//! The stack's part of a report: of each function, and of the whole firmware.

mod function;
mod whole;

use serde::Serialize;

pub use function::StackUse;
pub use whole::{StackReport, WholeStack};

use super::{Diagnostic, Locator, Place, text};
use crate::analysis::stack::{Depth, Hindrance, Link, LinkKind, Traits};
use crate::error::Code;
use crate::program::image::Image;

/// A longer chain is shown by its two ends.
const LONGEST_CHAIN: usize = 16;
/// How many of the largest frames a diagnostic points at.
const LARGE_FRAMES: usize = 4;

/// One call in a chain.
#[derive(Clone, Serialize)]
pub struct FrameReport {
    pub name: String,
    /// Its own, without those of the calls that follow.
    pub bytes: u64,
    /// Of its call of the next, where that lies in the workspace.
    #[serde(flatten)]
    pub place: Option<Place>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

fn frames(image: &Image, locator: &Locator<'_>, chain: &[Link]) -> Vec<FrameReport> {
    let frame = |link: &Link| FrameReport {
        name: image.name_of(link.routine),
        bytes: link.bytes,
        place: locator.users_place(&[link.at]).map(|(place, _)| place),
        note: match link.kind {
            LinkKind::Frame => None,
            LinkKind::Stated => Some("as stated".into()),
            LinkKind::Laps(count) => Some(format!(
                "for {} of its recursion",
                text::count(count as usize, "lap")
            )),
            LinkKind::AnyPointer => {
                Some("calls a pointer, which may lead to any function that has one".into())
            }
        },
    };
    chain.iter().map(frame).collect()
}

/// A line for each frame, with its bytes if they are known.
fn chain_lines(chain: &[FrameReport], has_bytes: bool) -> Vec<String> {
    let line = |frame: &FrameReport| {
        let bytes = if has_bytes {
            format!("{:>8}", frame.bytes)
        } else {
            String::new()
        };
        let place = frame
            .place
            .as_ref()
            .map_or(String::new(), |place| format!(", at {place}"));
        let note = frame
            .note
            .as_ref()
            .map_or(String::new(), |note| format!(" ({note})"));
        format!("{bytes}  {}{place}{note}", frame.name)
    };
    let mut lines: Vec<String> = chain.iter().map(line).collect();
    if chain.len() > LONGEST_CHAIN {
        let middle = LONGEST_CHAIN / 2..chain.len() + 1 - LONGEST_CHAIN / 2;
        let left_out = FrameReport {
            name: text::count(middle.len(), "further call"),
            bytes: chain[middle.clone()].iter().map(|own| own.bytes).sum(),
            place: None,
            note: None,
        };
        lines.splice(middle, [line(&left_out)]);
    }
    lines
}

fn point_at_large_frames<'f>(
    diagnostic: &mut Diagnostic,
    frames: impl Iterator<Item = &'f FrameReport>,
) {
    let mut large: Vec<&FrameReport> = frames
        .filter(|own| own.place.is_some() && own.bytes > 0)
        .collect();
    large.sort_by_key(|own| std::cmp::Reverse(own.bytes));
    for FrameReport {
        name, bytes, place, ..
    } in large.into_iter().take(LARGE_FRAMES)
    {
        let label = place
            .clone()
            .map(|place| (place, format!("`{name}` has {bytes} bytes here")));
        diagnostic
            .labels
            .extend(label.filter(|own| !diagnostic.labels.contains(own)));
    }
}

/// For a depth that is not known: the cause, the place and the way out.
fn unknown(
    name: &str,
    image: &Image,
    locator: &Locator<'_>,
    depth: &Depth,
    hindrance: Hindrance,
) -> Diagnostic {
    let last = depth.chain.last().copied();
    let routine = last.map_or(name.into(), |link| image.name_of(link.routine));
    let instruction = last.map_or(String::new(), |link| image.disassemble(link.at));
    let entry = |key: &str| format!("[[stack.routine]]\nname = {routine:?}\n{key}");
    let state_bytes = format!(
        "state the most that it takes, with all that it calls:\n{}",
        entry("bytes = …")
    );
    let mut culprits = &depth.chain[..];
    let (what, label, help) = match hindrance {
        Hindrance::Recursion => {
            culprits = &culprits[..culprits.len() - 1];
            let guess = culprits
                .iter()
                .rfind(|link| link.kind == LinkKind::AnyPointer);
            let narrow = guess.map_or(String::new(), |link| {
                let name = image.name_of(link.routine);
                format!("\nor, if the pointer cannot lead there, where it can:\n[[stack.routine]]\nname = {name:?}\ncalls = […]")
            });
            let help = format!(
                "state how many calls of it can be under way at once:\n{}{narrow}",
                entry("recursion = …")
            );
            (
                format!("`{routine}` can call itself"),
                "this call leads back",
                help,
            )
        }
        Hindrance::Reentered => (
            format!("`{routine}` may unmask interrupts within a handler, with `{instruction}`"),
            "another can come from here on",
            format!(
                "state how many traps can be under way at once:\n[[stack.routine]]\nname = \
                 {name:?}\nrecursion = …"
            ),
        ),
        Hindrance::Diverted => (
            format!("`{routine}` may have a trap go or return to other code, with `{instruction}`"),
            "what runs after this is not known",
            format!(
                "state the most that it takes, with all that it calls or goes on to:\n{}",
                entry("bytes = …")
            ),
        ),
        Hindrance::UnknownTarget => (
            format!("`{routine}` can go to code that is not known, with `{instruction}`"),
            "this target is not known",
            format!(
                "state where its pointers lead, in wcett.toml:\n{}\nor {state_bytes}",
                entry("calls = […]")
            ),
        ),
        Hindrance::MovedStack => (
            format!(
                "`{routine}` moves the stack in a way that cannot be followed, with `{instruction}`"
            ),
            "the stack moves here",
            state_bytes,
        ),
        Hindrance::Unbalanced => (
            format!("`{routine}` may return with another stack pointer than it was given"),
            "it returns here",
            state_bytes,
        ),
        Hindrance::UnknownInstruction => (
            format!("`{routine}` has `{instruction}`, an instruction that is not known"),
            "here",
            state_bytes,
        ),
    };
    let mut diagnostic = Diagnostic::new(
        Code::UnknownStack,
        format!("the stack of `{name}` has no bound: {what}"),
        help,
    );
    let addresses: Vec<u32> = culprits.iter().map(|link| link.at).collect();
    if let Some((place, further_in)) = locator.users_place(&addresses) {
        let label = if further_in == 0 {
            label
        } else {
            "within this call"
        };
        diagnostic.labels.push((place.clone(), label.into()));
        diagnostic.place = Some(place);
    }
    diagnostic.notes.push("the calls:".into());
    diagnostic
        .notes
        .extend(chain_lines(&frames(image, locator, &depth.chain), false));
    diagnostic
}

/// `stated` is what the settings say of routines.
fn assumptions(traits: Traits, stated: &[String]) -> Vec<String> {
    let all = [
        (
            traits.has_pointers,
            "that a pointer leads only to a function whose address the image has",
        ),
        (
            traits.trusts_formats,
            "that what `core::fmt` is given does not change while it formats",
        ),
        (traits.panics_twice, "that a panic causes no second one"),
        (traits.is_surveyed, super::assumptions::SOUND_PROGRAM),
    ];
    let own = all
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, text)| text.to_owned());
    own.chain(stated.iter().filter(|_| traits.is_stated).cloned())
        .collect()
}
