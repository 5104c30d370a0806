//! What a survey of a whole program shows.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::interrupts::{Interrupts, SectionStart};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::flow::Targets;
use crate::program::image::{Image, Span};

/// An address below this is a null pointer, or the place of a field behind one.
pub const NULL_PAGE: Address = 0x100;

/// The values that one, two or four bytes can hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub address: Address,
    pub size: u32,
    /// In order, and never empty.
    pub spans: Vec<Span>,
    /// Whether something outside the program sets it.
    pub is_external: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Word {
    /// Its bytes that lie in none of these can hold anything.
    pub fields: Vec<Field>,
    /// Those of its values that a pointer or a slice's length could have.
    pub addresses: Vec<Span>,
    /// Whether the program also stores numbers in it that are not among those.
    pub has_other_numbers: bool,
}

/// A call that polls a marked `async fn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Poll {
    /// Tells the deadline.
    pub harness: Address,
    pub function: Address,
    /// Where the future lies, if that is known.
    pub slot: Option<Address>,
    pub is_early: bool,
    /// The entry of the code that makes the call, if the processor starts that.
    pub thread: Option<Address>,
    /// Where the survey keeps the frames of the call.
    pub stack: Region,
}

/// As the core orders them: a lower one is more urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Unmaskable,
    Level(u8),
    /// The code from reset, which every handler interrupts.
    Background,
}

/// Code that an exception starts, and that returns.
#[derive(Clone, Debug)]
pub struct Handler {
    pub entry: Address,
    /// Its place among the vectors. `None` for code that the survey has followed apart from its
    /// caller, or from another table.
    pub number: Option<usize>,
    /// `None` unless the program only ever gives it one.
    pub priority: Option<Priority>,
    /// The shared memory that it can write.
    pub writes: Vec<Region>,
    /// The vectors whose interrupts it can enable.
    pub enables: Vec<usize>,
    /// Where the survey keeps its frames.
    pub stack: Region,
}

/// Where a call through a pointer goes.
#[derive(Clone, Debug)]
pub enum Reached {
    Functions(Vec<Address>),
    /// Perhaps to code that is not in the image.
    Outside,
    Unknown,
}

#[derive(Default)]
pub struct Findings {
    /// False for a library, of whose statics nothing is found.
    pub is_whole_program: bool,
    /// By address: what words hold once an interrupt can come, and at any time from reset on.
    pub running: BTreeMap<Address, Word>,
    pub ever: BTreeMap<Address, Word>,
    /// For a routine that polls a future on a stack: what the words of that hold when it is called.
    pub at_polls: BTreeMap<Address, BTreeMap<Address, Word>>,
    /// For an instruction, where its accesses can start, unless that is on its own stack.
    pub reach: FxHashMap<Address, Vec<Span>>,
    /// For a call through a pointer, the functions that it can go to.
    pub callees: FxHashMap<Address, Vec<Span>>,
    /// The same for every such call that can be made before a panic.
    pub reached_calls: FxHashMap<Address, Reached>,
    /// The words that start-up is sure to have given one value, when an interrupt can first come.
    pub started: BTreeMap<Address, u32>,
    /// The statics that an allocator hands out.
    pub heaps: Vec<Region>,
    /// The parts of stacks that statics can point to, or that hold futures.
    pub frames: Vec<Region>,
    pub polls: Vec<Poll>,
    pub handlers: Vec<Handler>,
    /// On a core that traps: the functions that the code from reset calls, or that are called with
    /// interrupts unmasked.
    pub called_outside_traps: BTreeSet<Address>,
    /// The statics that the program or its devices write.
    pub written: Vec<Region>,
    /// For a register of the core's: the bits that each store must set, and those that it may.
    pub system_stores: BTreeMap<Address, Vec<(u32, u32)>>,
    pub interrupts: Interrupts,
    /// Empty unless they were asked for.
    pub sections: Vec<SectionStart>,
    pub targets: Targets,
}

/// What a survey cannot follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    UnknownInstruction,
    UnknownJump,
    OwnStacks,
    SystemCall,
    UnknownTraps,
    ResumesElsewhere,
    AliasedMemory,
    ForeignMemory,
    CalledFromOutside,
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsurveyed {
    pub doubt: Doubt,
    pub at: Address,
}

impl Findings {
    /// What words can hold when `function` is called. `is_late`: start-up never calls it.
    pub fn words(&self, function: Address, is_late: bool) -> Cow<'_, BTreeMap<Address, Word>> {
        let mut words = Cow::Borrowed(if is_late { &self.running } else { &self.ever });
        if let Some(future) = self.at_polls.get(&function) {
            words.to_mut().extend(future.clone());
        }
        words
    }
}

impl Doubt {
    /// What the program does, in words.
    pub fn describe(self) -> &'static str {
        match self {
            Self::UnknownInstruction => "has an instruction that is not known",
            Self::UnknownJump => "jumps to where no code is known",
            Self::OwnStacks => "moves its stack, or runs threads with stacks of their own",
            Self::SystemCall => "raises an exception with `svc` or `ecall`",
            Self::ResumesElsewhere => "may go on after a trap in a way that cannot be followed",
            Self::UnknownTraps => "has the core trap to code that is not known",
            Self::AliasedMemory => "writes its RAM through other addresses",
            Self::ForeignMemory => {
                "keeps pointers in RAM that is no static, such as a heap after the statics"
            }
            Self::CalledFromOutside => {
                "may hand its own functions to code that is not in the image"
            }
            Self::TooLarge => "is too large to follow",
        }
    }
}

impl Unsurveyed {
    /// As a clause.
    pub fn describe(self, image: &Image) -> String {
        format!(
            "the program {}, in `{}`",
            self.doubt.describe(),
            image.name_of(self.at)
        )
    }
}

impl Field {
    /// With no span, it allows anything.
    pub fn new(address: Address, size: u32, mut spans: Vec<Span>) -> Self {
        if spans.is_empty() {
            spans.push(Span::between(0, u32::MAX >> (32 - 8 * size)));
        }
        spans.sort_unstable();
        spans.dedup();
        Self {
            address,
            size,
            spans,
            is_external: false,
        }
    }

    pub fn region(&self) -> Region {
        Region::new(self.address, self.size)
    }

    pub fn least(&self) -> u32 {
        self.spans[0].least
    }

    pub fn most(&self) -> u32 {
        self.spans.iter().fold(0, |most, span| most.max(span.most))
    }

    pub fn allows(&self, value: u32) -> bool {
        self.spans.iter().any(|span| span.contains(value))
    }

    pub fn allows_all(&self) -> bool {
        self.spans
            .iter()
            .any(|span| span.count() == 1 << (8 * self.size))
    }

    /// `value` if it is allowed. Otherwise one that is, so that random values give each a turn.
    pub fn nearest(&self, value: u32) -> u32 {
        if self.allows(value) {
            return value;
        }
        if value == u32::MAX >> (32 - 8 * self.size) {
            return self.most();
        }
        let span = self.spans[value as usize % self.spans.len()];
        let index = u64::from(value) / self.spans.len() as u64 % span.count();
        span.least + index as u32 * span.step
    }

    /// Those of its values that `spans` may hold too. `None` if there are none.
    pub fn within(&self, spans: &[Span]) -> Option<Self> {
        let cuts = |own: &Span| {
            spans
                .iter()
                .filter_map(|other| own.cut(other.least, other.most))
                .collect::<Vec<Span>>()
        };
        let left: Vec<Span> = self.spans.iter().flat_map(cuts).collect();
        (!left.is_empty()).then(|| Self::new(self.address, self.size, left))
    }
}
