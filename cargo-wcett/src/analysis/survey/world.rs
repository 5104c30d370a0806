//! What outlives any one state: shared memory, and all that has been seen of the program.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::formulas::Formulas;
use super::objects::Kind;
use super::priorities::Priorities;
use super::shared::{Shared, Smear, initial};
use super::state::{Held, Phase, State};
use super::value::{LEAST_POINTER, Part, Value, Values};
use crate::hardware::ir::Address;
use crate::hardware::platform::{Platform, Region};
use crate::program::states::{Doubt, Poll};

/// How far below its object a pointer may lie: a frame's is taken before the frame has its size.
const FARTHEST_BEFORE: u32 = 1 << 12;

/// The thread that is being followed.
#[derive(Clone, Copy, Default)]
pub struct Thread {
    /// Its entry, unless it is a harness, which no processor starts.
    pub entry: Option<Address>,
    pub stack: Region,
    /// Where its harness finds its input, in which any bytes may lie.
    pub input: Region,
    /// The stack pointer at the entry of the innermost call.
    pub frame_top: Address,
    /// Whether it can run during start-up too.
    pub is_unmaskable: bool,
    /// Whether a core that masks interrupts as it traps has started it so.
    pub is_trap: bool,
}

/// What a call has depended on so far. Each list grows, and is tidied when the call returns.
#[derive(Default)]
pub struct Footprint {
    /// Words of the thread's own memory.
    pub touched: Vec<Address>,
    /// The keys of shared objects.
    pub reads: Vec<usize>,
    /// Numbers that were compared with.
    pub thresholds: Vec<u32>,
}

/// What may leave the program's sight, and come back.
#[derive(Default)]
pub struct Exposure {
    /// Memory that a device or unknown code has the address of.
    pub memory: BTreeSet<Region>,
    /// Whether they have the address of code or of a constant, which may hold such an address.
    pub has_code: bool,
    pub functions: BTreeSet<Address>,
    /// Those constants.
    pub constants: BTreeSet<Region>,
    /// A call of code that is not in the image.
    pub outside_call: Option<Address>,
    /// The calls that have been made through a mere number, and whether each is taken to leave the
    /// image. The number may only be what a variant keeps in a pointer's place.
    pub unresolved: BTreeMap<Address, bool>,
    /// The calls through a pointer that have been seen to go to one of the image's functions.
    pub resolved: BTreeSet<Address>,
    /// Whether `unresolved` has been found afresh, since all pointers are known.
    pub is_rechecked: bool,
}

pub struct World<'a> {
    pub platform: &'a Platform,
    pub values: Values<'a>,
    pub shared: Shared,
    pub thread: Thread,
    pub footprint: Footprint,
    pub exposure: Exposure,
    /// For each identity, the shared word that it was loaded from, or 0.
    origins: Vec<Address>,
    /// All that start-up stores in statics before any interrupt can come.
    pub early: FxHashMap<Address, Value>,
    /// The words that start-up had changed when an interrupt could first come.
    pub handed_over: Option<BTreeMap<Address, Held>>,
    /// The numbers of the objects that anything writes.
    pub written: BTreeSet<usize>,
    /// The bytes at which stores start, and all that those at several addresses can cover.
    pub written_bytes: BTreeSet<Region>,
    /// For each thread by its entry, the shared memory that it writes.
    pub written_by: BTreeMap<Address, BTreeSet<Region>>,
    /// Likewise, the vectors whose interrupts it enables.
    pub enabled_by: BTreeMap<Address, BTreeSet<usize>>,
    /// The entries of the threads that can return, each with its stack.
    pub returning: BTreeMap<Address, Region>,
    pub priorities: Priorities,
    /// The statics that nothing in the image writes, though they are read.
    pub unwritten: Vec<Region>,
    /// For each instruction, the addresses that it accesses.
    pub addresses: FxHashMap<Address, Value>,
    /// For each jump or call through a pointer, the functions that it goes to. `None` if it may go
    /// elsewhere.
    pub callees: FxHashMap<Address, Option<BTreeSet<Address>>>,
    /// Those of them that may go to a number which is none of the image's functions.
    pub foreign_calls: BTreeSet<Address>,
    /// Those that have been made with nothing but noise for a target.
    pub blind_calls: BTreeSet<Address>,
    /// The statics whose words hold both pointers into them and numbers.
    pub arenas: BTreeSet<Region>,
    /// What is stored in each of the core's own registers.
    pub system_stores: BTreeMap<Address, Vec<Value>>,
    /// Functions that are called from where their caller cannot be followed, with their arguments.
    pub detached: BTreeMap<Address, Vec<Value>>,
    /// Those of them that a further table of vectors holds, each with its entry if that is known.
    pub other_handlers: BTreeSet<(Option<usize>, Address)>,
    pub polls: BTreeSet<Poll>,
    /// For a routine that polls: the size of its future, and what that one's words hold at a call.
    pub future_sizes: FxHashMap<Address, Option<u32>>,
    pub at_polls: BTreeMap<(Address, Address), Value>,
    pub formulas: Formulas,
    /// The values of which this instruction has taken some bits, each with those.
    pub cuts: Vec<[Value; 2]>,
    /// On a core that traps: an instruction after which a handler has interrupts unmasked, and the
    /// functions that are called other than from a handler that has them masked.
    pub unmasking: Option<Address>,
    pub called_outside_traps: BTreeSet<Address>,
    /// An instruction that traps, and is taken to end the program or to wait for a debugger.
    pub trapping: Option<Address>,
    /// Whether a store may have disabled some interrupts.
    pub has_disabled: bool,
    /// The instruction being followed.
    pub at: Address,
    /// The first reason why the survey shows nothing.
    pub doubt: Option<(Doubt, Address)>,
}

impl<'a> World<'a> {
    pub fn new(platform: &'a Platform, values: Values<'a>, shared: Shared) -> Self {
        Self {
            platform,
            values,
            shared,
            thread: Thread::default(),
            footprint: Footprint::default(),
            exposure: Exposure::default(),
            origins: vec![0],
            early: FxHashMap::default(),
            handed_over: None,
            written: BTreeSet::new(),
            written_bytes: BTreeSet::new(),
            written_by: BTreeMap::new(),
            enabled_by: BTreeMap::new(),
            returning: BTreeMap::new(),
            priorities: Priorities::default(),
            unwritten: Vec::new(),
            addresses: FxHashMap::default(),
            callees: FxHashMap::default(),
            foreign_calls: BTreeSet::new(),
            blind_calls: BTreeSet::new(),
            arenas: BTreeSet::new(),
            system_stores: BTreeMap::new(),
            detached: BTreeMap::new(),
            other_handlers: BTreeSet::new(),
            polls: BTreeSet::new(),
            future_sizes: FxHashMap::default(),
            at_polls: BTreeMap::new(),
            formulas: Formulas::default(),
            cuts: Vec::new(),
            unmasking: None,
            trapping: None,
            called_outside_traps: BTreeSet::new(),
            has_disabled: false,
            at: 0,
            doubt: None,
        }
    }

    pub fn give_up(&mut self, doubt: Doubt) {
        self.doubt.get_or_insert((doubt, self.at));
    }

    /// `value`, with an identity of its own. `origin` is the shared word that it came from, or 0.
    pub fn fresh(&mut self, value: Value, origin: Address) -> Held {
        self.origins.push(origin);
        Held {
            value,
            identity: self.origins.len() as u32 - 1,
            offset: 0,
        }
    }

    /// Notes that `held` is compared with `number`, where it may well stop growing.
    pub fn note_comparison(&mut self, held: Held, number: u32) {
        self.footprint.thresholds.push(number);
        let origin = self.origins[held.identity as usize];
        if origin != 0 {
            let unmoved = number.wrapping_sub(held.offset);
            self.shared.note_threshold(origin, number);
            self.shared.note_threshold(origin, unmoved);
        }
    }

    pub fn has_handed_over(&self) -> bool {
        self.handed_over.is_some()
    }

    /// Whether no interrupt can be taken.
    pub fn is_masked(&self, state: &State) -> bool {
        let mask = self.platform.core.architecture.abi().interrupt_mask();
        mask.is_some_and(|mask| self.values.single(state.get(mask).value) == Some(1))
    }

    /// From here on an interrupt can come, so the statics become shared.
    pub fn hand_over(&mut self, state: &mut State) {
        if std::mem::replace(&mut state.phase, Phase::Preemptible) == Phase::Preemptible {
            return;
        }
        let stack = self.thread.stack;
        let statics = state
            .memory
            .words()
            .filter(|&(word, _)| !stack.contains(word));
        let changed: BTreeMap<Address, Held> = statics.collect();
        state.memory.forget(0..stack.origin);
        state.memory.forget(stack.end()..Address::MAX);
        for (&word, held) in &changed {
            self.let_escape(held.value);
            match self.handed_over {
                None => self.shared.replace(&self.values, word, held.value),
                Some(_) => self.shared.store(&mut self.values, word, held.value, false),
            }
        }
        let first = self.handed_over.get_or_insert_with(|| changed.clone());
        for &word in first.keys().filter(|word| !changed.contains_key(word)) {
            let value = initial(&mut self.values, word);
            self.shared.store(&mut self.values, word, value, false);
        }
    }

    /// Makes `state` cover `other` too.
    pub fn join(&mut self, state: &mut State, mut other: State) {
        if state.phase.max(other.phase) == Phase::Preemptible {
            self.hand_over(state);
            self.hand_over(&mut other);
        }
        // Two that were one value on either side stay one.
        let mut pairs: Vec<([u32; 3], u32)> = Vec::new();
        let origins = &mut self.origins;
        state.combine(&other, &mut self.values, |values, own, theirs| {
            let value = values.join(own.value, theirs.value);
            let distance = own.offset.wrapping_sub(theirs.offset);
            if own.identity == theirs.identity && own.identity != 0 && distance == 0 {
                return Held { value, ..own };
            }
            let key = [own.identity, theirs.identity, distance];
            let known = pairs.iter().find(|(known, _)| *known == key);
            let identity = known.map(|&(_, identity)| identity).unwrap_or_else(|| {
                origins.push(origins[own.identity.max(theirs.identity) as usize]);
                origins.len() as u32 - 1
            });
            if own.identity != 0 && theirs.identity != 0 {
                pairs.push((key, identity));
            }
            Held {
                value,
                identity,
                offset: own.offset,
            }
        });
    }

    /// Makes the state at a loop's head cover `next` too. False if it did already. With
    /// `thresholds`, what has grown leaps ahead. `renewed` are the identities made for this head.
    pub fn cover(
        &mut self,
        head: &mut State,
        mut next: State,
        thresholds: Option<&[u32]>,
        renewed: &mut BTreeSet<u32>,
    ) -> bool {
        let mut has_grown =
            next.phase > head.phase || head.comparison.is_some() || head.outcome.is_some();
        head.forget_flags();
        if head.phase.max(next.phase) == Phase::Preemptible {
            self.hand_over(head);
            self.hand_over(&mut next);
        }
        let origins = &mut self.origins;
        head.combine(&next, &mut self.values, |values, own, theirs| {
            let joined = values.join(own.value, theirs.value);
            let is_same = own.identity == theirs.identity && own.offset == theirs.offset;
            // What changes from lap to lap gets an identity that nothing else at the head has.
            if joined == own.value && (is_same || renewed.contains(&own.identity)) {
                return own;
            }
            has_grown = true;
            origins.push(origins[theirs.identity as usize]);
            let identity = origins.len() as u32 - 1;
            renewed.insert(identity);
            Held {
                value: thresholds.map_or(joined, |stops| values.widen(own.value, joined, stops)),
                identity,
                offset: 0,
            }
        });
        has_grown
    }

    /// The memory that a pointer may be used to reach, from where it points on.
    fn reach_of(&self, part: Part) -> Option<Region> {
        let object = part.object()?;
        let first = match part.range.single() {
            Some(address) if object.origin.wrapping_sub(address) < FARTHEST_BEFORE => address,
            _ => part.range.least.clamp(object.origin, object.end()),
        };
        Some(Region::new(first, object.end() - first))
    }

    /// Other threads may come to know the pointers among `value`.
    pub fn let_escape(&mut self, value: Value) {
        for &part in self.values.parts(value).iter() {
            let objects = self.values.objects;
            let frame = part
                .object()
                .filter(|frame| objects.stack_at(frame.origin).is_some());
            if let Some((frame, reach)) = frame.zip(self.reach_of(part)) {
                self.shared.share(frame.hull(reach));
            }
        }
    }

    /// A device or unknown code gets the pointers among `value`, and may write anything there.
    pub fn expose(&mut self, value: Value) {
        self.let_escape(value);
        for &part in self.values.parts(value).iter() {
            let Some(region) = self.reach_of(part).filter(|region| region.length > 0) else {
                continue;
            };
            let objects = self.values.objects;
            let kind = objects.at(region.end() - 1).map(|object| object.kind);
            tracing::debug!("{:x} exposes {region:x?}", self.at);
            if kind.is_some_and(|kind| kind != Kind::Static) {
                self.exposure.has_code = true;
                let function = part.range.single().and_then(|own| objects.function_of(own));
                self.exposure.functions.extend(function);
                self.exposure
                    .constants
                    .extend((kind == Some(Kind::Constant)).then_some(region));
                continue;
            }
            // A device may count down, and code may step back.
            let start = objects
                .start_of_static(region.origin)
                .unwrap_or(region.origin);
            let region = region.hull(Region::new(start, 0));
            if self.exposure.memory.insert(region) {
                self.smear(Smear { region, size: 1 }, Value::NOISE);
            }
        }
    }

    /// Some devices take an address in pieces. `piece` is some bits of `whole`.
    pub fn expose_if_cut_up(&mut self, whole: Value, piece: Value) {
        let objects = self.values.objects;
        let most = self.values.range(piece).most;
        let parts = self.values.parts(whole);
        let is_cut = |part: &&Part| {
            let object = part
                .object()
                .filter(|object| objects.is_static(object.origin));
            let address = part.range.single();
            object.zip(address).is_some_and(|(object, address)| {
                object.contains(address) && (LEAST_POINTER..address >> 1).contains(&most)
            })
        };
        let is_pointer = parts
            .iter()
            .all(|part| part.object().is_some() || part.range.most == 0);
        if is_pointer && parts.iter().any(|part| is_cut(&part)) {
            let pointers = self.values.of(parts.iter().filter(is_cut).copied());
            self.expose(pointers);
        }
    }

    pub fn smear(&mut self, smear: Smear, value: Value) {
        let objects = self.values.objects;
        let ends = [smear.region.origin, smear.region.end() - 1];
        if let [Some(first), Some(last)] = ends.map(|end| objects.number_at(end)) {
            self.written.extend(first..=last);
        }
        self.written_bytes.insert(smear.region);
        self.shared.smear(&mut self.values, smear, value);
    }

    /// Has `function` followed as a thread of its own.
    pub fn detach(&mut self, function: Address, arguments: &[Value]) {
        let mut known = self.detached.get(&function).cloned().unwrap_or_default();
        known.resize(arguments.len().max(known.len()), Value::NONE);
        for (old, &new) in known.iter_mut().zip(arguments) {
            let joined = self.values.join(*old, new);
            *old = self.values.widen(*old, joined, &[]);
        }
        if self.detached.insert(function, known.clone()) != Some(known) {
            self.shared.upset();
        }
    }
}
