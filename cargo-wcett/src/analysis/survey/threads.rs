//! Follows every thread, over and over, until none adds to what the others can load.

use std::collections::{BTreeMap, BTreeSet};

use super::objects::{Kind, MOST_THREADS, thread_memory};
use super::shared::{Smear, Stamp};
use super::state::{Phase, State};
use super::value::{Part, Value};
use super::walk::Walker;
use super::world::{Exposure, Thread, World};
use crate::analysis::sim::EXIT;
use crate::analysis::term::Range;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::image::Vectors;
use crate::program::states::Doubt;

/// Code that starts without a caller in the image.
#[derive(Clone, Copy)]
pub struct Root {
    pub entry: Address,
    /// The bytes that its harness needs for its input, if it is one.
    pub input_size: u32,
}

pub struct Threads<'a> {
    pub walker: Walker<'a>,
    /// Where the processor starts, and how far start-up has come there.
    pub reset: Option<(Address, Phase)>,
    pub roots: Vec<Root>,
    /// For each thread by its entry: when it was last followed, and what it read.
    pub last_runs: BTreeMap<Address, (Stamp, Vec<usize>)>,
}

impl Threads<'_> {
    /// False if nothing that it read has changed since it was last followed.
    fn run(&mut self, root: Root, memory: Region, phase: Phase) -> bool {
        let world = &mut self.walker.world;
        let last = self.last_runs.get(&root.entry);
        if last.is_some_and(|(stamp, reads)| world.shared.is_unchanged(reads, *stamp)) {
            return false;
        }
        let architecture = world.platform.core.architecture;
        let abi = architecture.abi();
        let arguments = world.detached.get(&root.entry).cloned().unwrap_or_default();
        let above = match root.input_size.max(4 * arguments.len() as u32) {
            0 => 0,
            size => size.min(memory.length / 2).next_multiple_of(64),
        };
        let top = memory.end() - above;
        let image = world.values.objects.image;
        let vectors = image.vectors.as_ref();
        let has_traps = architecture.traps().is_some();
        let is_vector = |vectors: &Vectors| vectors.handlers.iter().any(|own| own.1 == root.entry);
        let is_other = world.other_handlers.iter().any(|own| own.1 == root.entry);
        let is_trap = has_traps && (is_other || vectors.is_some_and(is_vector));
        world.thread = Thread {
            is_trap,
            entry: (root.input_size == 0).then_some(root.entry),
            stack: memory,
            input: Region::new(top, above * u32::from(root.input_size > 0)),
            frame_top: top,
            is_unmaskable: is_trap && is_other
                || vectors.is_some_and(|vectors| vectors.has_unmaskable(image, root.entry)),
        };
        let mut state = State::new(phase);
        let at_reset = world.values.constant(abi.starts_masked.into());
        for control in abi.controls {
            let is_known = phase != Phase::Preemptible || is_trap;
            state.set(
                control.register,
                if is_known { at_reset } else { Value::ANY },
            );
        }
        if let Some(masking) = &mut self.walker.masking {
            masking.hidden.clear();
            masking.at_entry.clear();
            for control in abi.controls.iter().filter(|_| phase == Phase::Preemptible) {
                let values = world.values.number(Range::between(0, control.most));
                let held = world.fresh(values, 0);
                state.set(control.register, held);
                masking.at_entry.push(held);
            }
        }
        for (index, &register) in abi.arguments.iter().enumerate() {
            let given = arguments.get(index).copied().unwrap_or(Value::ANY);
            state.set(register, world.fresh(given, 0));
        }
        for (word, &value) in (top..)
            .step_by(4)
            .zip(arguments.iter().skip(abi.arguments.len()))
        {
            state.memory.set(word, Some(world.fresh(value, 0)));
        }
        state.set(
            abi.stack_pointer,
            world.values.pointer(top, Region::new(top, 0)),
        );
        state.set(
            abi.link,
            world.values.constant(architecture.code_pointer(EXIT)),
        );
        let stamp = world.shared.now;
        world.footprint = Default::default();
        if self.walker.call(root.entry, state, EXIT).is_some() {
            self.walker.world.returning.insert(root.entry, memory);
        }
        let mut reads = std::mem::take(&mut self.walker.world.footprint.reads);
        reads.sort_unstable();
        reads.dedup();
        self.last_runs.insert(root.entry, (stamp, reads));
        true
    }

    /// Follows the code from reset until it adds nothing, so that the others start from its work.
    fn run_main(&mut self) -> bool {
        let Some((entry, phase)) = self.reset else {
            return false;
        };
        let stack = self.walker.world.values.objects.main_stack;
        let root = Root {
            entry,
            input_size: 0,
        };
        let has_run = self.run(root, stack, phase);
        if phase != Phase::Preemptible && !self.walker.world.has_handed_over() {
            // No interrupt is seen to be enabled, so one is taken to come at any time.
            self.reset = Some((entry, Phase::Preemptible));
            self.last_runs.remove(&entry);
            return self.run_main();
        }
        let upheaval = self.walker.world.shared.last_upheaval;
        let has_shared_frames = self
            .last_runs
            .get(&entry)
            .is_some_and(|(stamp, _)| upheaval > *stamp);
        if has_shared_frames && self.walker.world.doubt.is_none() {
            self.run_main();
        }
        has_run
    }

    fn run_all(&mut self) -> bool {
        let mut has_run = self.run_main();
        let detached = self.walker.world.detached.keys();
        let new = detached.filter(|&&entry| self.roots.iter().all(|root| root.entry != entry));
        let new: Vec<Root> = new
            .map(|&entry| Root {
                entry,
                input_size: 0,
            })
            .collect();
        self.roots.extend(new);
        if self.roots.len() > MOST_THREADS {
            self.walker.world.give_up(Doubt::TooLarge);
            return false;
        }
        for (number, root) in self.roots.clone().into_iter().enumerate() {
            has_run |= self.run(root, thread_memory(number), Phase::Preemptible);
        }
        has_run
    }

    /// A device that has an address can follow the pointers that it finds there.
    fn follow_exposed(&mut self) {
        let world = &mut self.walker.world;
        let objects = world.values.objects;
        let Exposure {
            memory, constants, ..
        } = &world.exposure;
        let regions: Vec<Region> = memory.iter().chain(constants).copied().collect();
        for region in regions {
            let found = self.contents(region);
            let world = &mut self.walker.world;
            let is_writable = |own: Region| {
                objects.is_static(own.origin) || objects.stack_at(own.origin).is_some()
            };
            let data = found
                .iter()
                .filter(|part| part.object().is_some_and(is_writable));
            let data = world.values.of(data.copied());
            world.expose(data);
        }
    }

    /// All that the words of a region can hold.
    fn contents(&mut self, region: Region) -> Vec<Part> {
        let World { values, shared, .. } = &mut self.walker.world;
        let mut found = Vec::new();
        for word in (region.origin & !3..region.end()).step_by(4) {
            let value = shared.stored(values, word);
            found.extend(values.parts(value).iter());
        }
        found
    }

    /// A chip may show the start of its RAM at the address of the vectors. A static there that the
    /// program never reads is taken for such a table.
    fn remapped_table(&self) -> Option<Address> {
        let world = &self.walker.world;
        let start = world.platform.ram.origin;
        let number = world.values.objects.number_at(start)?;
        let mut reads = self.last_runs.values().map(|(_, reads)| reads);
        reads.all(|own| !own.contains(&number)).then_some(start)
    }

    /// An address that the core is given may be that of another table of vectors.
    fn follow_other_vectors(&mut self) {
        let world = &self.walker.world;
        let objects = world.values.objects;
        let image = objects.image;
        let Some(system) = image.architecture.system() else {
            return;
        };
        let stored = world.system_stores.get(&system.table_register);
        let parts = stored.into_iter().flatten();
        let parts = parts.flat_map(|&value| world.values.parts(value).to_vec());
        let given: Vec<Option<Address>> = parts.map(|part| part.range.single()).collect();
        let is_first = |own: Address| image.vectors.iter().any(|first| first.lies_at(own));
        if system.traps().is_some() {
            let others = given.into_iter().filter(|own| !own.is_some_and(is_first));
            let others: Vec<Option<Address>> =
                others.map(|own| objects.function_of(own?)).collect();
            return self.follow_other_traps(others);
        }
        let mut found = Vec::new();
        if given.iter().any(|own| !own.is_some_and(is_first)) {
            // Through the core's register, or at a fixed address, a table is written as a device is.
            found.extend(world.exposure.functions.iter().map(|&own| (None, own)));
        }
        let tables = given.into_iter().flatten().chain(self.remapped_table());
        for table in tables.filter(|own| own.is_multiple_of(4)) {
            // A table starts with the stack's top and with reset.
            let object = objects.at(table.saturating_add(8));
            let object = object.filter(|own| own.kind != Kind::Code);
            let words = table..object.map_or(table, |own| own.region.end());
            for (number, word) in (0..system.most_vectors).zip(words.step_by(4)).skip(2) {
                let pointers = self.contents(Region::new(word, 4));
                let functions = pointers
                    .iter()
                    .filter_map(|part| objects.function_of(part.range.single()?));
                found.extend(functions.map(|own| (Some(number), own)));
            }
        }
        for (number, function) in found {
            self.walker.world.detach(function, &[]);
            self.walker.world.other_handlers.insert((number, function));
        }
    }

    /// Each of `entries` is a further function that the core may trap to, or `None` for other code.
    fn follow_other_traps(&mut self, entries: Vec<Option<Address>>) {
        let world = &mut self.walker.world;
        for entry in entries {
            let Some(entry) = entry else {
                return world.give_up(Doubt::UnknownTraps);
            };
            if world.other_handlers.insert((None, entry)) {
                self.last_runs.remove(&entry);
                world.shared.upset();
            }
            world.detach(entry, &[]);
        }
    }

    /// A static that is read but that nothing writes is there for something else to write.
    fn open_unwritten(&mut self) {
        let world = &mut self.walker.world;
        let objects = world.values.objects;
        let reads = self.last_runs.values().flat_map(|(_, reads)| reads);
        let read: BTreeSet<usize> = reads.copied().collect();
        let read = read
            .into_iter()
            .filter_map(|number| objects.all.get(number));
        for object in read.filter(|object| object.kind == Kind::Static) {
            // An object may be a block of several statics.
            let symbols = objects.image.symbols.iter().map(|symbol| symbol.region);
            let members =
                symbols.filter(|own| own.length > 0 && object.region.contains(own.origin));
            for region in [object.region].into_iter().chain(members) {
                if !world
                    .written_bytes
                    .iter()
                    .any(|bytes| bytes.overlaps(region))
                {
                    world.unwritten.push(region);
                    world.smear(Smear { region, size: 1 }, Value::NOISE);
                }
            }
        }
    }

    /// A call that has never gone to one of the image's functions goes to other code.
    fn leave_by_unresolved(&mut self) {
        let world = &mut self.walker.world;
        let exposure = &mut world.exposure;
        if !exposure.unresolved.is_empty() && !std::mem::replace(&mut exposure.is_rechecked, true) {
            exposure.unresolved.clear();
            return world.shared.upset();
        }
        for (at, leaves) in &mut world.exposure.unresolved {
            if !world.exposure.resolved.contains(at) && !std::mem::replace(leaves, true) {
                world.shared.upset();
            }
        }
    }

    pub fn settle(&mut self) {
        let is_sure = |threads: &Self| threads.walker.world.doubt.is_none();
        while is_sure(self) {
            while self.run_all() && is_sure(self) {}
            let stamp = self.walker.world.shared.now;
            self.leave_by_unresolved();
            self.follow_exposed();
            self.follow_other_vectors();
            self.open_unwritten();
            if self.walker.world.shared.now == stamp {
                break;
            }
        }
        let world = &mut self.walker.world;
        // A handler may then go on past such an instruction, with other values in the registers.
        let traps = world.platform.core.architecture.traps();
        if traps.is_some_and(|own| world.system_stores.contains_key(&own.return_address))
            && let Some(at) = world.trapping
        {
            world.at = at;
            world.give_up(Doubt::ResumesElsewhere);
        }
        if let Some(call) = world
            .exposure
            .outside_call
            .filter(|_| world.exposure.has_code && !world.shared.is_open)
        {
            world.at = call;
            world.give_up(Doubt::CalledFromOutside);
        }
    }
}
