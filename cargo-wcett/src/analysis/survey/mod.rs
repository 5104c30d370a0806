//! Takes a whole program; gives the values that its statics can hold, and where it polls futures.
//!
//! This is abstract interpretation of the machine code, from reset and from every vector. Each of
//! those is a thread. A thread's registers and stack are followed in order, call by call. Its
//! stores to shared memory are only collected, and every load gives all that has been collected.
//! When no thread adds anything, that covers every run, with interrupts at any time.
//!
//! It rests on the program being sound, which reports list: no access leaves the object that its
//! pointer came from, and nothing writes a static but the program and devices that have its
//! address. Where code cannot be followed, the survey gives up, and shows nothing.
//!
//! A file uses only those listed before it.

mod objects;

mod value;

mod arithmetic;

mod bytes;

mod priorities;
mod shared;

mod state;

mod formulas;

mod world;

mod memory;

mod outside;

mod polls;
mod step;

mod helpers;

mod masking;
mod summaries;

mod walk;

mod indirect;

mod threads;

mod conclude;

use std::collections::{BTreeMap, BTreeSet};

use masking::Masking;
use objects::Objects;
use shared::Shared;
use state::Phase;
pub use threads::Root;
use threads::Threads;
use value::Values;
use walk::Walker;
use world::World;

use crate::hardware::platform::{Platform, Region};
use crate::program::image::{Image, Signatures};
use crate::program::states::{Findings, Poll, Unsurveyed, library};

/// The RAM below the stack's top, as far as the statics.
fn main_stack(image: &Image, top: u32) -> Region {
    let ends = image.sections.iter().map(|section| section.region.end());
    // Start-up may fill the padding that follows the last of them.
    let ends = ends.chain(image.start_of_free_ram());
    let below = ends.filter(|&end| end <= top).max().unwrap_or(0);
    let floor = below.max(top.wrapping_sub(1) & 0xFF00_0000);
    Region::new(floor, top.saturating_sub(floor))
}

/// The places of the futures that are polled, where their sizes are known.
fn futures(image: &Image, polls: &BTreeSet<Poll>) -> Vec<Region> {
    let signatures = Signatures::new(image);
    let place = |poll: &Poll| {
        Some(Region::new(
            poll.slot?,
            signatures.first_pointee(poll.function)?.size,
        ))
    };
    polls.iter().filter_map(place).collect()
}

/// What is asked of a survey.
#[derive(Clone, Copy)]
pub struct Brief {
    pub wants_sections: bool,
    pub most_steps: u64,
}

/// `roots` start beside the image's vectors. Without vectors, any code may write the statics.
pub fn survey(
    image: &Image,
    platform: &Platform,
    roots: &[Root],
    brief: Brief,
) -> Result<Findings, Unsurveyed> {
    let _span = tracing::info_span!("survey").entered();
    let vectors = image.vectors.as_ref();
    let stack = vectors.map(|vectors| main_stack(image, vectors.stack_top));
    let mut objects = Objects::new(image, stack.unwrap_or_default());
    let first = settled(&objects, platform, roots, brief);
    let is_in_static = |poll: &Poll| poll.slot.is_some_and(|slot| objects.is_static(slot));
    if !first.world.polls.iter().any(is_in_static) {
        return conclude(first);
    }
    // The zeros that a future's place starts with would pass for values of its fields.
    let futures = futures(image, &first.world.polls);
    drop(first);
    objects.futures = futures;
    conclude(settled(&objects, platform, roots, brief))
}

fn conclude(walker: Walker<'_>) -> Result<Findings, Unsurveyed> {
    let world = walker.world;
    world.is_complete()?;
    Ok(Findings {
        sections: walker.masking.map_or(Vec::new(), |own| world.sections(own)),
        targets: walker.graph.targets,
        ..world.findings()
    })
}

fn settled<'a>(
    objects: &'a Objects<'a>,
    platform: &'a Platform,
    roots: &[Root],
    brief: Brief,
) -> Walker<'a> {
    let started = std::time::Instant::now();
    let image = objects.image;
    let vectors = image.vectors.as_ref();
    let shared = Shared::new(library::invariants(image), vectors.is_none());
    let handlers = vectors.iter().flat_map(|vectors| &vectors.handlers);
    let mut all: Vec<Root> = handlers
        .map(|&(_, entry)| Root {
            entry,
            input_size: 0,
        })
        .collect();
    all.extend(roots);
    all.sort_by_key(|root| root.entry);
    all.dedup_by_key(|root| root.entry);
    let mut threads = Threads {
        walker: Walker::new(World::new(platform, Values::new(objects), shared)),
        reset: vectors.map(|vectors| (vectors.reset, Phase::Alone)),
        roots: all,
        last_runs: BTreeMap::new(),
    };
    threads.walker.masking = brief.wants_sections.then(Masking::default);
    threads.walker.most_steps = brief.most_steps;
    threads.settle();
    let Walker { world, steps, .. } = &threads.walker;
    tracing::info!(time = ?started.elapsed(), steps, doubt = ?world.doubt, "surveyed");
    threads.walker
}
