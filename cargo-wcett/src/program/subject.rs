//! One marked function on one platform: the code and memory that the simulator and the unroller
//! both see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::flow::ImageGraph;
use super::lookalike;
use super::placement::Placement;
use super::stated::Stated;
use super::states::{SectionStart, States, Waiter};
use crate::error::{Code, Error, Result};
use crate::hardware::arch::{Abi, Counters};
use crate::hardware::ir::Address;
use crate::hardware::platform::{MemoryKind, Platform, Region};
use crate::program::entry::{Caller, Layout, STACK};
use crate::program::image::{Image, LoopBound, Marked, Segment, Span};

/// The most bytes of arguments and referents.
const MOST_INPUT: u32 = 4 << 20;
/// Makes an overflowing stack fault rather than run into the arguments.
const GAP_BELOW_STACK: u32 = 256;
/// Where the harness is given the list of the caller's choices: memory that no platform uses.
const CHOICES_AT: Address = 0xD800_0000;
/// Where the stack lies below the statics, nothing tells how much RAM follows them. This much is
/// taken to be there.
const RAM_AFTER_STATICS: u32 = 16 << 10;

#[derive(Clone)]
pub struct Subject<'a> {
    pub image: &'a Image,
    pub platform: &'a Platform,
    pub marked: &'a Marked,
    pub stack: Region,
    /// The input buffer, the room for referents, and the spare places.
    pub arguments: Region,
    pub layout: Arc<Layout>,
    pub placement: Placement,
    /// Where the harness reads the caller's choices.
    pub choices: Region,
    /// The choices that every input starts from.
    pub caller: Caller,
    /// For an object: how many low bits of its address are as in `caller`, for every caller that is
    /// considered.
    pub pinned_bits: BTreeMap<usize, u32>,
    /// By address.
    pub stated: BTreeMap<Address, Stated>,
    pub loop_bounds: Vec<LoopBound>,
    /// Statics that keep their initial values.
    pub pinned: Vec<Region>,
    /// What `setup` reads or writes, which starts with its initial value too.
    pub set_up: Vec<Region>,
    /// What the other statics can hold.
    pub states: Arc<States<'a>>,
    /// Whether more urgent handlers write their statics while it runs.
    pub is_preempted: bool,
    /// Code that is priced as if it lay two bytes further on, as it does in what ships.
    pub shifted_code: Vec<Region>,
    /// Panic entries that are ordinary code too.
    pub false_panics: BTreeSet<Address>,
    /// If set, what is timed is not the function, but how long a handler is kept waiting from here.
    pub section: Option<(&'a SectionStart, Waiter)>,
}

impl<'a> Subject<'a> {
    pub fn new(image: &'a Image, platform: &'a Platform, marked: &'a Marked) -> Result<Self> {
        let length = marked
            .input_size
            .saturating_add(marked.room)
            .saturating_add(3)
            & !3;
        let input_end = image.input_address.saturating_add(length);
        let is_stack_above = image.input_address < image.stack_top;
        if length > MOST_INPUT
            || is_stack_above && input_end.saturating_add(GAP_BELOW_STACK) >= image.stack_top
        {
            let size = marked.input_size;
            return Err(Error::new(
                Code::InputTooLarge,
                format!(
                    "the {size} bytes of arguments of `{}` do not fit in memory",
                    marked.name
                ),
            )
            .help(format!(
                "arguments and their referents may take {MOST_INPUT} bytes, and must fit in \
                     RAM beside the stack; lower `max_len`"
            )));
        }
        let free = if is_stack_above {
            image.stack_top - GAP_BELOW_STACK - input_end
        } else {
            RAM_AFTER_STATICS + 4 * length
        };
        let layout = Layout::new(image, platform, marked, Region::new(input_end, free));
        let arguments = Region::new(image.input_address, length + layout.ram.length);
        let floor = if is_stack_above {
            arguments.end() + GAP_BELOW_STACK
        } else {
            image.stack_top & 0xFF00_0000
        };
        let limit = image
            .stack_top
            .saturating_sub(platform.stack_size)
            .max(floor);
        let is_described = marked.function != Address::MAX;
        Ok(Self {
            image,
            platform,
            marked,
            stack: Region::new(limit, image.stack_top - limit),
            arguments,
            layout: Arc::new(layout),
            placement: Placement::new(image, platform),
            choices: Region::new(CHOICES_AT, 4 * marked.sites.len() as u32),
            caller: Caller::default(),
            pinned_bits: BTreeMap::new(),
            stated: BTreeMap::new(),
            loop_bounds: Vec::new(),
            pinned: image.reserved.clone(),
            set_up: Vec::new(),
            states: Arc::default(),
            is_preempted: false,
            shifted_code: Vec::new(),
            section: None,
            false_panics: if is_described {
                lookalike::false_panics(image, marked)
            } else {
                BTreeSet::new()
            },
        })
    }

    pub fn abi(&self) -> &'static Abi {
        self.layout.abi
    }

    /// The addresses that a caller can give an object whose bytes are kept at `home`.
    pub fn addresses_of(&self, index: usize, home: Address) -> Span {
        let object = &self.layout.objects[index];
        // Nothing lies at 0, and the stack has its room below it.
        let below = if index == STACK {
            home.saturating_sub(self.stack.origin)
        } else {
            0
        };
        let most = (self.abi().end_of_memory - object.size).max(self.stack.end());
        Span {
            least: (object.alignment + below).next_multiple_of(object.alignment),
            most: most - most % object.alignment,
            step: object.alignment,
        }
    }

    /// What tells of the core's counters, if they advance with this subject's costs.
    pub fn clocks(&self) -> Option<&'static Counters> {
        let counters = self.image.architecture.system()?.clocks.as_ref();
        counters.filter(|_| self.platform.energy.is_none())
    }

    /// The image's graph, which ends at panics and at routines with stated costs.
    pub fn graph(&self) -> ImageGraph<'a> {
        let mut graph =
            ImageGraph::new(self.image, self.stated.keys().copied(), &self.false_panics);
        if self.section.is_some() {
            // A section may start where only such code leads.
            graph.passes_untimed = true;
            graph.targets = self.states.jump_targets();
        }
        graph
    }

    pub fn is_panic(&self, address: Address) -> bool {
        self.image.panic_entries.contains_key(&address) && !self.false_panics.contains(&address)
    }

    /// Whether the byte at `address` is part of a static that counts as an input.
    pub fn is_free_static(&self, address: Address) -> bool {
        self.image
            .segment(address)
            .is_some_and(|segment| segment.writable)
            && !self
                .image
                .symbol_at(address)
                .is_some_and(|symbol| symbol.is_code)
            && !self.pinned.iter().any(|region| region.contains(address))
            && !self.is_set_up(address)
    }

    pub fn is_set_up(&self, address: Address) -> bool {
        self.set_up.iter().any(|region| region.contains(address))
    }

    /// What a segment holds at the start of a run whose input sets none of it.
    pub fn initial_bytes<'s>(&'s self, segment: &'s Segment) -> &'s [u8] {
        self.states
            .typical(segment.address)
            .unwrap_or(&segment.bytes)
    }

    /// The same for one byte, which is 0 outside the image.
    pub fn initial_byte(&self, address: Address) -> u8 {
        let byte =
            |segment: &Segment| self.initial_bytes(segment)[(address - segment.address) as usize];
        self.image.segment(address).map_or(0, byte)
    }

    /// Where the accesses of an instruction can start, if the program keeps them to some places.
    pub fn reach_of(&self, instruction: Address) -> Option<Vec<Span>> {
        let known = self.states.reach_of(instruction)?;
        let own = [self.stack, self.arguments, self.choices, self.layout.flash];
        let homes = self
            .layout
            .objects
            .iter()
            .filter_map(|object| self.layout.at_home(object.home));
        let regions = own
            .into_iter()
            .chain(homes.map(|(_, reach)| reach))
            .filter(|region| region.length > 0);
        let spans = regions.map(|region| Span::between(region.origin, region.end() - 1));
        Some(known.iter().copied().chain(spans).collect())
    }

    /// The mapped region that holds `address`.
    pub fn region(&self, address: Address) -> Option<(Region, MemoryKind)> {
        let segments = self
            .image
            .segments
            .iter()
            .map(|segment| (segment.region(), segment.kind()));
        let devices = self
            .platform
            .devices
            .iter()
            .map(|&region| (region, MemoryKind::Device));
        let home = self.layout.at_home(address).map(|(_, reach)| reach);
        [self.stack, self.arguments, self.choices]
            .into_iter()
            .chain(home)
            .map(|region| (region, MemoryKind::Ram))
            .chain(segments)
            .chain(devices)
            .find(|(region, _)| region.contains(address))
    }
}
