//! The instructions that a sweep has come to, each decoded and priced once.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::outline::{Ending, endings};
use crate::hardware::arch::{Calculation, Helper, Untimed};
use crate::hardware::ir::{Address, Condition, Flow, Instruction, Mode, Op};
use crate::hardware::platform::{Pipeline, Price};
use crate::program::flow::Routine;
use crate::program::subject::Subject;

/// How far ahead a use of the flags is looked for.
const LOOK_AHEAD: usize = 12;

/// An instruction, after a path that leaves the pipeline in one state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(u32);

pub enum Content {
    Instruction(Rc<Instruction>, Price),
    Panic,
    /// A routine with a stated cost.
    Stated,
    Missing,
}

/// What a routine does that only passes over some bytes.
pub enum Passage {
    Copy,
    Clear,
    /// Its length is this argument, and its byte the other after the first.
    Fill {
        length: usize,
    },
    /// It takes where to put its result, and a slice.
    Test(Vec<Ending>),
}

impl Passage {
    fn at(subject: &Subject<'_>, entry: Address) -> Option<Self> {
        let image = subject.image;
        // The name only tells that a detached call is worth while.
        if image
            .names_at(entry)
            .any(|name| name == "core::str::converts::from_utf8")
        {
            return endings(&subject.graph().routine(entry), subject.abi()).map(Self::Test);
        }
        image.helpers_at(entry).find_map(|helper| match helper {
            Helper::Copy => Some(Self::Copy),
            Helper::Clear => Some(Self::Clear),
            Helper::Fill { length } => Some(Self::Fill { length }),
            _ => None,
        })
    }

    /// Among its arguments.
    pub fn source_and_length(&self) -> (Option<usize>, usize) {
        match *self {
            Self::Copy | Self::Test(_) => (Some(1), 2),
            Self::Clear => (None, 1),
            Self::Fill { length } => (None, length),
        }
    }

    /// Likewise.
    pub fn byte(&self) -> Option<usize> {
        match *self {
            Self::Fill { length } => Some(3 - length),
            _ => None,
        }
    }
}

pub struct Node {
    pub address: Address,
    pub pipeline: Pipeline,
    /// What the routine that starts here computes, if it is one of the compiler's.
    pub calculation: Option<Calculation>,
    pub passage: Option<Rc<Passage>>,
    /// The entry of the routine for 64-bit division, if it lies in that.
    pub long_division: Option<Address>,
    /// Whether it lies in one of the compiler's routines.
    pub is_in_helper: bool,
    pub content: Content,
    /// After falling through, and after a direct jump or call.
    next: [Option<NodeId>; 2],
    pub is_loop_head: bool,
    /// Whether what follows may test flags that are set before it.
    pub has_live_flags: bool,
    /// Whether a path has been cut here.
    pub has_results: bool,
    /// How many more results it has got than its uses of them have paid for.
    pub idle_results: u32,
    /// Whether the function runs it, and not the harness alone.
    pub is_timed: bool,
}

pub struct Code<'s> {
    subject: &'s Subject<'s>,
    pub nodes: Vec<Node>,
    numbers: FxHashMap<(Address, Mode), Vec<(Pipeline, NodeId)>>,
    /// For each routine, by its entry.
    loop_heads: FxHashMap<Address, Vec<Address>>,
}

impl std::ops::Index<NodeId> for Code<'_> {
    type Output = Node;

    #[inline]
    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }
}

impl std::ops::IndexMut<NodeId> for Code<'_> {
    #[inline]
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0 as usize]
    }
}

impl<'s> Code<'s> {
    pub fn new(subject: &'s Subject<'s>) -> Self {
        Self {
            subject,
            nodes: Vec::new(),
            loop_heads: FxHashMap::default(),
            numbers: FxHashMap::default(),
        }
    }

    pub fn at(&mut self, address: Address, mode: Mode, pipeline: Pipeline) -> NodeId {
        let fresh = NodeId(self.nodes.len() as u32);
        let known = self.numbers.entry((address, mode)).or_default();
        let same = known
            .iter()
            .find(|&&(own, _)| own == pipeline)
            .map(|&(_, id)| id);
        let id = same.unwrap_or_else(|| {
            // Paths share results only at one node, so states that cost the same get the same.
            let is_alike = |&&(own, _): &&(Pipeline, NodeId)| {
                mode == 0 && self.subject.are_alike_at(address, own, pipeline)
            };
            let id = known.iter().find(is_alike).map_or(fresh, |&(_, id)| id);
            known.push((pipeline, id));
            id
        });
        if id == fresh {
            let subject = self.subject;
            let routine = subject
                .image
                .symbol_at(address)
                .map(|own| own.region.origin);
            let helpers = |entry: Address| subject.image.helpers_at(entry);
            let word = subject.image.word(address).unwrap_or(0);
            // The compiler's routines cannot panic, and stop the processor in its place.
            let is_in_helper = routine.is_some_and(|entry| helpers(entry).next().is_some());
            let is_abort =
                is_in_helper && subject.image.architecture.untimed(word) == Untimed::Stops;
            let is_loop_head = routine.is_some_and(|entry| self.heads_of(entry).contains(&address));
            let content = match subject.image.decode(address, mode) {
                _ if subject.is_panic(address) || is_abort => Content::Panic,
                _ if subject.stated.contains_key(&address) => Content::Stated,
                Some(instruction) => {
                    let price = subject.price(&instruction, pipeline);
                    Content::Instruction(Rc::new(instruction), price)
                }
                None => Content::Missing,
            };
            self.nodes.push(Node {
                address,
                pipeline,
                is_in_helper,
                long_division: routine
                    .filter(|&entry| helpers(entry).any(|own| own == Helper::LongDivision)),
                calculation: subject
                    .image
                    .names_at(address)
                    .find_map(|name| subject.image.architecture.calculation(name))
                    .filter(|_| !subject.stated.contains_key(&address)),
                passage: Passage::at(subject, address)
                    .filter(|_| !subject.stated.contains_key(&address))
                    .map(Rc::new),
                content,
                next: [None; 2],
                is_loop_head,
                has_live_flags: self.has_live_flags(address, mode),
                has_results: false,
                idle_results: 0,
                is_timed: false,
            });
        }
        id
    }

    /// A loop through a jump table is not among them. Its paths are cut as they fork.
    fn heads_of(&mut self, entry: Address) -> &[Address] {
        self.loop_heads.entry(entry).or_insert_with(|| {
            let Routine { points, loops, .. } = self.subject.graph().routine(entry);
            loops
                .iter()
                .map(|own| points[own.positions.start].address)
                .collect()
        })
    }

    /// What follows an instruction: the next, or else `target`.
    #[inline]
    pub fn after(&mut self, id: NodeId, target: Option<Address>) -> NodeId {
        let way = usize::from(target.is_some());
        if let Some(known) = self[id].next[way] {
            return known;
        }
        let Content::Instruction(instruction, price) = &self[id].content else {
            unreachable!("only an instruction leads on");
        };
        let next = match target {
            Some(target) => self.at(target, 0, price.at_target),
            None => self.at(instruction.next(), instruction.mode, price.onward),
        };
        self[id].next[way] = Some(next);
        next
    }

    /// A guess, which only tells where cutting a path loses least.
    fn has_live_flags(&self, mut address: Address, mut mode: Mode) -> bool {
        for _ in 0..LOOK_AHEAD {
            let Some(instruction) = self.subject.image.decode(address, mode) else {
                break;
            };
            if matches!(instruction.condition, Condition::Flags(_)) {
                return true;
            }
            for op in &instruction.ops {
                match op {
                    _ if op.reads().iter().any(|own| own.is_flag()) => return true,
                    Op::AddWithFlags { .. } | Op::SubtractWithFlags { .. } | Op::Test { .. } => {
                        return false;
                    }
                    _ => {}
                }
            }
            (address, mode) = match instruction.flow {
                Flow::Next => (instruction.next(), instruction.mode),
                Flow::Jump(target) => (target, 0),
                _ => break,
            };
        }
        false
    }
}

/// The calls that have not returned. It only sorts results, and proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Context(u32);

impl Context {
    pub const HARNESS: Self = Self(0);
    pub const FUNCTION: Self = Self(1);
}

#[derive(Clone, Copy)]
pub struct Call {
    pub caller: Context,
    pub at: Address,
    pub entry: Address,
    pub back: Address,
    pub depth: u32,
    /// Whether it is walked apart from its caller. `caller` is then only the first of many.
    pub is_apart: bool,
}

pub struct Contexts {
    calls: Vec<Call>,
    numbers: FxHashMap<(Context, Address, Address), Context>,
}

impl Contexts {
    pub fn new() -> Self {
        let root = |caller: Context| Call {
            caller,
            at: 0,
            entry: 0,
            back: Address::MAX,
            depth: 0,
            is_apart: false,
        };
        Self {
            calls: vec![root(Context::HARNESS), root(Context::FUNCTION)],
            numbers: FxHashMap::default(),
        }
    }

    #[inline]
    pub fn innermost(&self, context: Context) -> Call {
        self.calls[context.0 as usize]
    }

    pub fn call(&mut self, caller: Context, instruction: &Instruction, entry: Address) -> Context {
        let fresh = Context(self.calls.len() as u32);
        let context = *self
            .numbers
            .entry((caller, instruction.address, entry))
            .or_insert(fresh);
        if context == fresh {
            self.calls.push(Call {
                caller,
                at: instruction.address,
                entry,
                back: instruction.next(),
                depth: self.innermost(caller).depth + 1,
                is_apart: false,
            });
        }
        context
    }

    /// A new context for the same call, which is walked apart from its caller.
    pub fn apart(&mut self, called: Context) -> Context {
        self.calls.push(Call {
            back: Address::MAX,
            is_apart: true,
            ..self.innermost(called)
        });
        Context(self.calls.len() as u32 - 1)
    }

    /// The calls that lead to `context`, innermost first.
    pub fn chain(&self, context: Context) -> impl Iterator<Item = Call> {
        let caller = |own: &Call| Some(self.innermost(own.caller));
        let calls = std::iter::successors(Some(self.innermost(context)), caller);
        calls.take_while(|own| own.depth > 0)
    }

    pub fn is_within_one_apart(&self, context: Context) -> bool {
        self.chain(context).any(|own| own.is_apart)
    }

    /// Where the calls are that lead to `context`, outermost first.
    pub fn stack(&self, context: Context) -> Vec<Address> {
        let mut stack: Vec<Address> = self.chain(context).map(|own| own.at).collect();
        stack.reverse();
        stack
    }
}
