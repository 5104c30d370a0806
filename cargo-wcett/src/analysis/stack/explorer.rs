//! Follows the code of one routine, and gives its frame.
//!
//! Every branch is taken both ways, so no loop needs a bound. A callee is taken to keep the
//! registers that the calling convention has it keep.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::frame::{Call, Frame, Hindrance, Target};
use super::machine::Machine;
use super::word::{Role, State, Word};
use crate::hardware::arch::{Helper, Untimed};
use crate::hardware::ir::{
    Address, Class, Condition, Domain, Flow, Instruction, Mode, Op, Register, code_address,
};
use crate::hardware::platform::Region;
use crate::program::image::Image;

/// Where paths meet with more depths than these, a loop is taken to grow the stack.
const MOST_DEPTHS: u32 = 4;

/// The most instructions that are followed once for each way into them, before a call.
const LONGEST_SHARED_CALL: usize = 16;

/// Where a path is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Place {
    /// Within a piece that the compiler has cut out of the routine: where that returns to.
    back: Option<Address>,
    address: Address,
    mode: Mode,
    /// The last test of the flags and its outcome, if this instruction has the same test.
    outcome: Option<(u8, bool)>,
    /// The jump that it has come by, if it is not to meet others here.
    via: Option<Address>,
}

/// The frames so far. One that is being found has `None`.
pub type Found = FxHashMap<Address, Option<Frame>>;

struct Explorer<'e, 'a> {
    image: &'a Image,
    found: &'e mut Found,
    entry: Address,
    extent: Region,
    machine: Machine<'a>,
    frame: Frame,
    /// By the place that a run started from, and the instruction. A later run covers the earlier.
    calls: BTreeMap<(Place, Address), Call>,
    start: Place,
    /// Each with how often its stack pointer has changed.
    states: FxHashMap<Place, (State, u32)>,
    waiting: BTreeSet<Place>,
    seen: FxHashSet<Address>,
    /// The states that go on at some place that is not known.
    astray: Vec<State>,
    /// Its last instruction that masks or unmasks interrupts.
    last_mask: Option<Address>,
}

/// `None` if there is no code, or if the routine is still being followed.
pub fn find<'f>(image: &Image, found: &'f mut Found, entry: Address) -> Option<&'f Frame> {
    if !found.contains_key(&entry) && image.segment(entry).is_some() {
        found.insert(entry, None);
        let frame = Explorer::new(image, found, entry).run();
        found.insert(entry, Some(frame));
    }
    found.get(&entry)?.as_ref()
}

fn at(address: Address, back: Option<Address>) -> Place {
    Place {
        back: back.filter(|&back| back != address),
        address,
        mode: 0,
        outcome: None,
        via: None,
    }
}

impl<'e, 'a> Explorer<'e, 'a> {
    fn new(image: &'a Image, found: &'e mut Found, entry: Address) -> Self {
        let symbol = image.symbol_at(entry);
        let extent = symbol.map_or(Region::default(), |symbol| symbol.region);
        Self {
            image,
            found,
            entry,
            extent,
            machine: Machine::new(image, entry, extent),
            frame: Frame {
                deepest: (0, entry),
                ..Frame::default()
            },
            calls: BTreeMap::new(),
            start: at(entry, None),
            states: FxHashMap::default(),
            waiting: BTreeSet::new(),
            seen: FxHashSet::default(),
            astray: Vec::new(),
            last_mask: None,
        }
    }

    fn run(mut self) -> Frame {
        self.go(at(self.entry, None));
        loop {
            while let Some(place) = self.waiting.pop_first() {
                self.machine.state.clone_from(&self.states[&place].0);
                self.start = place;
                self.follow(place);
            }
            // Code that nothing else leads to is where such a state goes.
            let lost = (!self.astray.is_empty()).then(|| self.first_unseen());
            let Some(address) = lost.flatten() else {
                break;
            };
            self.seen.insert(address);
            for state in self.astray.clone() {
                self.machine.state = state;
                self.go(at(address, None));
            }
        }
        let masks_in_loop = self
            .frame
            .first_lap
            .is_some_and(|own| self.last_mask >= Some(own));
        Frame {
            is_idle: !self.machine.stores_elsewhere && !masks_in_loop,
            calls: self.calls.into_values().collect(),
            role: self.machine.role,
            tables: self.machine.tables,
            outputs: self.machine.outputs,
            pointers: self.machine.pointers,
            names_vectors: self.machine.names_vectors,
            moves_vectors: self.machine.moves_vectors,
            ..self.frame
        }
    }

    /// Those of the routine's symbol, in order.
    fn instructions(&self) -> impl Iterator<Item = Instruction> + use<'a> {
        let (image, extent) = (self.image, self.extent);
        let from = move |mut address: Address, mode: Mode| {
            while let Some(data) = image
                .data_in_code(address)
                .filter(|_| extent.contains(address))
            {
                address = data.end();
            }
            image
                .decode(address, mode)
                .filter(|_| extent.contains(address))
        };
        std::iter::successors(from(extent.origin, 0), move |last| {
            from(last.next(), last.mode)
        })
    }

    fn first_unseen(&self) -> Option<Address> {
        let is_padding = |own: &Instruction| {
            let stays = |op: &Op| matches!(*op, Op::Move { to, from } if from == to.into());
            own.flow == Flow::Unknown
                || own.flow == Flow::Next && own.mode == 0 && own.ops.iter().all(stays)
        };
        let mut unseen = self
            .instructions()
            .filter(|own| !self.seen.contains(&own.address));
        unseen.find(|own| !is_padding(own)).map(|own| own.address)
    }

    fn hinder(&mut self, hindrance: Hindrance, address: Address) {
        self.frame.hindrance.get_or_insert((hindrance, address));
    }

    fn stack_pointer(&mut self) -> Word {
        self.machine
            .get(self.image.architecture.abi().stack_pointer)
    }

    /// Has the present state go on from `place`, unless one that covers it has.
    fn go(&mut self, place: Place) {
        let own = self.machine.state.clone();
        let Some((known, changes)) = self.states.get_mut(&place) else {
            self.states.insert(place, (own, 0));
            self.waiting.insert(place);
            return;
        };
        self.machine.join_state(known);
        let mut both = std::mem::replace(&mut self.machine.state, own);
        let index = self.image.architecture.abi().stack_pointer.index();
        both.registers[index] = match [known.registers[index], both.registers[index]] {
            [
                Word::Stack { least, most },
                Word::Stack {
                    least: other,
                    most: other_most,
                },
            ] => Word::Stack {
                least: least.min(other),
                most: most.max(other_most),
            },
            _ => Word::Any,
        };
        *changes += u32::from(both.registers[index] != known.registers[index]);
        if *changes >= MOST_DEPTHS {
            both.registers[index] = Word::Any;
        }
        if *known != both {
            *known = both;
            self.waiting.insert(place);
        }
    }

    /// The most bytes in use. `None` if that is not known, which hinders.
    fn depth(&mut self, address: Address) -> Option<u32> {
        let stack_pointer = self.image.architecture.abi().stack_pointer;
        let top = self.image.vectors.as_ref().map(|own| own.stack_top);
        let is_reset = self
            .image
            .vectors
            .as_ref()
            .is_some_and(|own| own.reset == self.entry);
        let most = match self.stack_pointer() {
            Word::Stack { most, .. } => most,
            Word::Number(number) if is_reset && Some(number) == top => {
                self.machine.set(stack_pointer, Word::TOP);
                0
            }
            // Start-up may clear every register first.
            Word::Number(0) if is_reset => 0,
            _ => {
                self.hinder(Hindrance::MovedStack, address);
                return None;
            }
        };
        let bytes = most.max(self.machine.deepest_store) as u32;
        if bytes > self.frame.deepest.0 {
            self.frame.deepest = (bytes, address);
        }
        Some(most.max(0) as u32)
    }

    /// Runs the present state until it forks or ends.
    fn follow(&mut self, mut place: Place) {
        loop {
            let Some(instruction) = self.image.decode(place.address, place.mode) else {
                return self.hinder(Hindrance::UnknownTarget, place.address);
            };
            self.seen.insert(place.address);
            let runs = match (instruction.condition, place.outcome) {
                (Condition::Always, _) => Some(true),
                (Condition::Flags(code), Some((known, holds))) if code >> 1 == known >> 1 => {
                    Some(holds == (code == known))
                }
                _ => None,
            };
            if runs != Some(true) {
                self.go(self.after(place, &instruction, false));
            }
            if runs == Some(false) || !self.execute(place, &instruction) {
                return;
            }
            place = self.after(place, &instruction, true);
            if instruction.condition != Condition::Always {
                return self.go(place);
            }
        }
    }

    /// The place that follows an instruction.
    fn after(&self, place: Place, instruction: &Instruction, has_run: bool) -> Place {
        let sets_flags = |op: &Op| {
            let is_comparison = matches!(
                op,
                Op::Test { .. } | Op::AddWithFlags { .. } | Op::SubtractWithFlags { .. }
            );
            is_comparison || op.writes().is_some_and(Register::is_flag)
        };
        let keeps_flags =
            !has_run || instruction.flow == Flow::Next && !instruction.ops.iter().any(sets_flags);
        let next = || self.image.decode(instruction.next(), instruction.mode);
        let outcome = match instruction.condition {
            Condition::Flags(code) if keeps_flags => {
                let is_same = |next: &Instruction| matches!(next.condition, Condition::Flags(own) if own >> 1 == code >> 1);
                next().filter(is_same).map(|_| (code, has_run))
            }
            _ => None,
        };
        Place {
            address: instruction.next(),
            mode: instruction.mode,
            outcome,
            via: None,
            ..place
        }
    }

    /// True if the next instruction follows.
    fn execute(&mut self, place: Place, instruction: &Instruction) -> bool {
        let image = self.image;
        let address = instruction.address;
        let is_call = matches!(instruction.flow, Flow::Call(_) | Flow::IndirectCall);
        for op in &instruction.ops {
            let Ok(()) = self.machine.execute(op);
        }
        self.machine
            .note_results(if is_call { 0 } else { instruction.written() });
        self.note_kind(instruction);
        let Some(depth) = self.depth(address) else {
            return false;
        };
        let targets = match instruction.flow {
            Flow::Next => {
                return image.data_in_code(instruction.next()).is_none() || instruction.mode != 0;
            }
            Flow::Unknown => return self.run_untimed(address),
            Flow::Call(target) if image.is_fragment(target) => {
                self.go(at(target, Some(instruction.next())));
                return false;
            }
            Flow::Jump(target) | Flow::Call(target) => vec![Target::Routine(target)],
            Flow::IndirectJump | Flow::IndirectCall => {
                let target = self.machine.get(Register::TARGET);
                if target == Word::Link && !is_call {
                    self.leave(address);
                    return false;
                }
                self.targets(target, is_call)
            }
        };
        if is_call {
            return self.call(place, instruction, depth, targets);
        }
        self.jump(place, depth, targets);
        false
    }

    fn note_kind(&mut self, instruction: &Instruction) {
        let word = || self.image.word(instruction.address).unwrap_or(0);
        let is_restartable = match instruction.class {
            Class::Single { .. } => self.image.architecture.failure_status(word()).is_some(),
            Class::Alu | Class::Branch | Class::Status | Class::Mask => false,
            _ => true,
        };
        self.frame
            .restartable
            .extend(is_restartable.then_some(instruction.address));
        let mut masks = self.image.architecture.abi().masks();
        if masks.any(|own| instruction.written() & own.mask() != 0) {
            self.last_mask = self.last_mask.max(Some(instruction.address));
            let may_unmask = instruction.class != Class::Mask;
            self.frame.unmasks = self
                .frame
                .unmasks
                .or(may_unmask.then_some(instruction.address));
        }
        let traps = self.image.architecture.traps();
        let sets_return = |op: &Op| match (*op, traps) {
            (Op::Store { address, .. }, Some(own)) => address == own.return_address.into(),
            _ => false,
        };
        let sets_entry = traps.is_some() && self.machine.moves_vectors;
        if sets_entry || instruction.ops.iter().any(sets_return) {
            self.frame.diverts.get_or_insert(instruction.address);
        }
        // A move to or from the FPU's status register has no class.
        let is_move = || {
            matches!(
                self.image.architecture.untimed(word()),
                Untimed::Harmless | Untimed::Reads(_)
            )
        };
        self.frame.uses_floats |= matches!(instruction.class, Class::Float(_))
            || instruction.flow == Flow::Unknown && is_move();
    }

    /// Where a computed jump or call can go.
    fn targets(&self, target: Word, is_call: bool) -> Vec<Target> {
        let routine = |value: u32| Target::Routine(code_address(value));
        let is_function = |&value: &u32| self.image.starts_function(code_address(value));
        let known: Vec<u32> = match target {
            Word::Foreign => return vec![Target::Outside],
            // No run gets here with a null pointer.
            Word::Number(0 | 1) => return Vec::new(),
            Word::Number(value) if self.image.segment(code_address(value)).is_none() => {
                return vec![Target::Outside];
            }
            Word::Number(value) => vec![value],
            Word::Entry(index) if !is_call => {
                // Constants may follow a table, and an arm that cannot be reached may have no code.
                let starts: FxHashSet<Address> =
                    self.instructions().map(|own| own.address).collect();
                let entries = self.machine.tables.lists[index].iter().copied();
                entries
                    .filter(|own| starts.contains(&code_address(*own)) || is_function(own))
                    .collect()
            }
            _ => self
                .machine
                .choices(target)
                .filter(|all| all.iter().all(is_function))
                .unwrap_or_default(),
        };
        match known.is_empty() {
            true => vec![Target::Pointer(target)],
            false => known.into_iter().map(routine).collect(),
        }
    }

    /// Notes a call, and leaves the state as it is afterwards. Gives whether the callee can return,
    /// and whether it may do so to some other place.
    fn make_call(&mut self, place: Place, depth: u32, targets: Vec<Target>) -> (bool, bool) {
        let Self { image, start, .. } = *self;
        let machine = &mut self.machine;
        let abi = image.architecture.abi();
        let arguments: Vec<Word> = abi.arguments.iter().map(|&own| machine.get(own)).collect();
        arguments.iter().for_each(|&own| machine.share(own));
        let call = Call {
            at: place.address,
            targets,
            depth,
            arguments,
            stack_pointer: machine.get(abi.stack_pointer),
            slots: machine.state.slots.clone(),
        };
        let (mut returns, mut goes_astray) = (false, false);
        for &target in &call.targets {
            let Target::Routine(entry) = target else {
                returns = true;
                if machine.role != Role::Formats {
                    machine.doubt_shared();
                }
                continue;
            };
            let callee = find(image, self.found, entry);
            let may_return = !image.panic_entries.contains_key(&entry);
            returns |=
                may_return && callee.is_none_or(|own| own.returns || own.hindrance.is_some());
            goes_astray |= callee.is_some_and(|own| own.jumps_anywhere);
            for &(index, offset) in callee.iter().flat_map(|own| &own.outputs) {
                let start = call.arguments.get(index).and_then(|own| own.depth());
                let depth = start
                    .and_then(|own| own.checked_sub(offset))
                    .unwrap_or(i32::MIN);
                machine.overwrite(
                    Word::Stack {
                        least: depth,
                        most: depth,
                    },
                    4,
                );
            }
            if image.helpers_at(entry).any(|own| own == Helper::Copy) {
                let length = match call.arguments[2] {
                    Word::Number(length) => length,
                    _ => u32::MAX,
                };
                machine.overwrite(call.arguments[0], length);
            } else if callee.is_none_or(|own| own.role != Role::Formats)
                && machine.role != Role::Formats
            {
                machine.doubt_shared();
            }
        }
        machine.clobber();
        self.calls.insert((start, place.address), call);
        (returns, goes_astray)
    }

    /// True if the next instruction follows.
    fn call(
        &mut self,
        place: Place,
        instruction: &Instruction,
        depth: u32,
        targets: Vec<Target>,
    ) -> bool {
        let callee = match targets[..] {
            [Target::Routine(only)] => Some(only),
            _ => None,
        };
        let (returns, goes_astray) = self.make_call(place, depth, targets);
        let next = instruction.next();
        let is_data = self.image.data_in_code(next).is_some();
        if is_data && goes_astray {
            // GCC's routines for `switch` return past the table that follows their call.
            self.astray.push(self.machine.state.clone());
        }
        // A call that ends its function never returns, unless it is seen to, as in assembly.
        let own = self.image.symbol_at(instruction.address);
        let callee = callee.and_then(|own| self.found.get(&own)?.as_ref());
        let runs_on = self.image.starts_function(next)
            && callee
                .is_some_and(|own| own.returns && own.hindrance.is_none() && !own.jumps_anywhere);
        returns && !is_data && (runs_on || own.is_none_or(|own| own.region.contains(next)))
    }

    /// Whether code runs straight into a call of `core::fmt`, which the compiler may have merged from
    /// several with different arguments.
    fn leads_to_format(&self, address: Address) -> bool {
        let image = self.image;
        let next = |last: &Instruction| image.decode(last.next(), last.mode);
        let mut ahead =
            std::iter::successors(image.decode(address, 0), next).take(LONGEST_SHARED_CALL);
        let turn = ahead.find(|own| own.flow != Flow::Next).map(|own| own.flow);
        matches!(turn, Some(Flow::Call(entry)) if Role::of(image, entry) != Role::Other)
    }

    fn jump(&mut self, place: Place, depth: u32, mut targets: Vec<Target>) {
        let image = self.image;
        let is_at_top = self.stack_pointer() == Word::TOP;
        targets.retain(|&target| {
            let Target::Routine(to) = target else {
                return true;
            };
            let is_lap = to == self.entry && is_at_top;
            let is_other =
                image.starts_function(to) && !image.is_fragment(to) || image.segment(to).is_none();
            let is_local = is_lap || !is_other || place.back == Some(to);
            if is_local {
                // A jump to itself only halts.
                let laps = self.frame.first_lap.into_iter();
                self.frame.first_lap = laps.chain((to < place.address).then_some(to)).min();
                let via = self.leads_to_format(to).then_some(place.address);
                self.go(Place {
                    via,
                    ..at(to, place.back)
                });
            }
            !is_local
        });
        if targets.is_empty() {
            return;
        }
        let is_unknown = matches!(targets[..], [Target::Pointer(_)]);
        if is_unknown {
            self.frame.jumps_anywhere = true;
            self.astray.push(self.machine.state.clone());
        }
        let link = self.machine.get(image.architecture.abi().link);
        let (returns, _) = self.make_call(place, depth, targets);
        match link {
            _ if !returns => {}
            Word::Number(back) if Some(code_address(back)) == place.back => {
                self.go(at(code_address(back), None))
            }
            // With its frame still there, it can only be a jump within the routine.
            _ if is_unknown && depth > 0 => self.frame.returns = true,
            _ => self.leave(place.address),
        }
    }

    fn leave(&mut self, address: Address) {
        self.frame.returns = true;
        if self.stack_pointer() != Word::TOP {
            self.hinder(Hindrance::Unbalanced, address);
        }
    }

    /// True if the next instruction follows.
    fn run_untimed(&mut self, address: Address) -> bool {
        let image = self.image;
        let hindrance = match image.architecture.untimed(image.word(address).unwrap_or(0)) {
            Untimed::Waits { .. } | Untimed::Harmless => return true,
            Untimed::Stops => return false,
            Untimed::Returns => {
                self.leave(address);
                return false;
            }
            Untimed::Reads(register) => {
                self.machine.set(register, Word::Any);
                return true;
            }
            Untimed::SetsStack(register) => {
                let word = self.machine.get(register);
                self.machine
                    .set(image.architecture.abi().stack_pointer, word);
                return self.depth(address).is_some();
            }
            Untimed::Raises(number) => {
                let vectors = image.vectors.iter();
                let mut handlers =
                    vectors.flat_map(|all| all.handlers.iter().map(move |own| (all, own)));
                if handlers.any(|(all, &(own, entry))| own == number && !all.is_default(entry)) {
                    // Its handler may leave results in the frame that the core has pushed.
                    for &register in image.architecture.abi().results {
                        self.machine.set(register, Word::Any);
                    }
                    return true;
                }
                Hindrance::UnknownTarget
            }
            Untimed::SwitchesStacks => Hindrance::MovedStack,
            Untimed::Unknown => Hindrance::UnknownInstruction,
        };
        self.hinder(hindrance, address);
        false
    }
}
