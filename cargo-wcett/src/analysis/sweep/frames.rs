//! What is known of the recursive calls that are bounded apart from their callers.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::{Context, Contexts};
use super::effects::Effects;
use super::place::Place;
use crate::hardware::arch::Abi;
use crate::hardware::ir::{Address, Condition, Flow, Register};
use crate::program::subject::Subject;

/// How many instructions after a call are searched for a use of its results.
const LOOK_AHEAD: usize = 200;

/// Calls with the same key share their results, whichever calls they lie in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub entry: Address,
    /// The spare stack that it runs on.
    pub stack: usize,
    /// A hash of the arguments that lead into a stack, since it is likely to write there.
    pub pointers: u64,
    /// A bit for each register whose value the caller wants.
    pub results: u64,
}

/// What the exits of such calls tell. That must be all that they write, but for scratch registers.
pub struct Frame {
    pub context: Context,
    /// Those that are likely to end as they start.
    pub preserved: Vec<Register>,
    /// The rest that it writes, and its results.
    pub others: Vec<Place>,
    /// How many bytes of arguments it takes on the stack.
    pub arguments: u32,
}

#[derive(Default)]
pub struct Frames {
    /// All that has been seen so far, and the frame for that once there is one.
    calls: FxHashMap<Key, (Effects, Option<Rc<Frame>>)>,
    by_context: FxHashMap<Context, Rc<Frame>>,
    /// The routines that write too much, or return in too many ways.
    pub in_place: FxHashSet<Address>,
    /// Those of the calls that the present path lies in, each with whether it is used again within.
    open: Vec<(Rc<Frame>, bool)>,
    /// The frames that have been given up together with all others.
    dropped: FxHashSet<Context>,
    /// By where a call returns to.
    results: FxHashMap<Address, u64>,
    /// By a routine's entry.
    arguments: FxHashMap<Address, u64>,
}

/// Those that are taken to hold anything after a call.
fn scratch_mask(abi: &Abi) -> u64 {
    abi.scratch().fold(0, |all, (own, _)| all | own.mask())
}

fn mask_of(registers: &[Register]) -> u64 {
    registers.iter().fold(0, |all, own| all | own.mask())
}

/// The registers that the code from `start` on reads before it writes them, if any code that it calls
/// or returns to reads `beyond`. It is a guess, which only tells what is worth keeping.
fn live_at(subject: &Subject<'_>, start: Address, beyond: u64) -> u64 {
    let mut live = 0;
    let mut seen = FxHashSet::default();
    let mut open = vec![(start, 0, 0u64)];
    while let Some((address, mode, mut written)) = open.pop() {
        let is_new = seen.len() < LOOK_AHEAD && seen.insert(address);
        let Some(instruction) = subject.image.decode(address, mode).filter(|_| is_new) else {
            continue;
        };
        live |= instruction.read() & !written;
        if instruction.condition == Condition::Always {
            written |= instruction.written();
        } else {
            open.push((instruction.next(), instruction.mode, written));
        }
        match instruction.flow {
            Flow::Next => open.push((instruction.next(), instruction.mode, written)),
            Flow::Jump(target) => open.push((target, 0, written)),
            _ => live |= beyond & !written,
        }
    }
    live
}

impl Frame {
    fn new(subject: &Subject<'_>, context: Context, results: u64, effects: &Effects) -> Self {
        let abi = subject.abi();
        let told = effects.registers & !scratch_mask(abi) & !abi.stack_pointer.mask() | results;
        let registers = (0..Register::ARCHITECTURAL as u8).map(Register);
        let (preserved, others): (Vec<_>, Vec<_>) = registers
            .filter(|own| own.mask() & told != 0)
            .partition(|own| abi.preserved.contains(own));
        let others = others.into_iter().map(Place::of);
        Self {
            context,
            preserved,
            arguments: effects.arguments,
            others: others.chain(effects.cells.iter().copied()).collect(),
        }
    }
}

impl Frames {
    /// The registers of a result that the code at `back` seems to use.
    pub fn results_at(&mut self, subject: &Subject<'_>, back: Address) -> u64 {
        *self.results.entry(back).or_insert_with(|| {
            let abi = subject.abi();
            let all = mask_of(abi.results) | mask_of(abi.further_results);
            all & live_at(subject, back, abi.results[0].mask())
        })
    }

    /// The registers of arguments that the routine at `entry` seems to use.
    pub fn arguments_of(&mut self, subject: &Subject<'_>, entry: Address) -> u64 {
        let all = mask_of(subject.abi().arguments);
        let find = || all & live_at(subject, entry, all);
        *self.arguments.entry(entry).or_insert_with(find)
    }

    /// For the call that has led to `called`.
    pub fn get(
        &mut self,
        key: Key,
        called: Context,
        contexts: &mut Contexts,
        subject: &Subject<'_>,
    ) -> Rc<Frame> {
        let (effects, frame) = self.calls.entry(key).or_default();
        let new = || {
            let context = contexts.apart(called);
            let frame = Rc::new(Frame::new(subject, context, key.results, effects));
            self.by_context.insert(context, frame.clone());
            frame
        };
        frame.get_or_insert_with(new).clone()
    }

    pub fn of(&self, context: Context) -> &Frame {
        &self.by_context[&context]
    }

    pub fn nesting(&self) -> usize {
        self.open.len()
    }

    /// For the start of a walk.
    pub fn enter(&mut self, frame: &Rc<Frame>) {
        for (own, is_used_within) in &mut self.open {
            *is_used_within |= Rc::ptr_eq(own, frame);
        }
        self.open.push((frame.clone(), false));
    }

    /// For the end of that walk, which has done `seen`. False if its frame does not tell of all
    /// that. The frame is then given up, with all results that may rest on it.
    pub fn leave(&mut self, key: Key, mut seen: Effects, abi: &Abi) -> bool {
        let (used, is_used_within) = self.open.pop().expect("it has been entered");
        let (effects, frame) = self.calls.entry(key).or_default();
        let architectural = u64::MAX >> (u64::BITS as usize - Register::ARCHITECTURAL);
        seen.registers &= architectural & !scratch_mask(abi);
        if effects.grow(seen) {
            *frame = None;
        }
        if effects.are_too_many {
            self.in_place.insert(key.entry);
        }
        let is_valid = frame.as_ref().is_some_and(|own| Rc::ptr_eq(own, &used));
        if !is_valid && is_used_within && !self.dropped.contains(&used.context) {
            for (_, frame) in self.calls.values_mut() {
                self.dropped.extend(frame.take().map(|own| own.context));
            }
            self.dropped.insert(used.context);
        }
        is_valid
    }
}
