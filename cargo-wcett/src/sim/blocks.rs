//! Decodes straight runs of instructions once, with their fixed costs summed and their successors linked.

use rustc_hash::FxHashMap;

use super::{EXIT, Fault, Outcome, Returns, Subject};
use crate::isa::{Address, Condition, Flow, Op, Operand, Register};
use crate::platform::{Cost, Rule};

pub enum Step {
    Op(Op),
    /// Skips `length` steps unless the condition holds, in which case `extra` is due.
    Guard {
        condition: Condition,
        length: u16,
        extra: i32,
    },
    Divide {
        signed: bool,
        operands: [Register; 2],
        spread: u32,
    },
    /// A routine with a stated cost.
    Stated(Box<Returns>),
}

#[derive(Clone, Copy)]
pub struct Exit {
    pub condition: Condition,
    pub flow: Flow,
    /// Due if the condition holds.
    pub extra: Cost,
    pub spread: Cost,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BlockId(u32);

const UNLINKED: BlockId = BlockId(u32::MAX);

pub struct Block {
    pub address: Address,
    /// Of the last instruction.
    pub last: Address,
    pub steps: Vec<Step>,
    /// The instruction that each step belongs to.
    pub addresses: Vec<Address>,
    pub cost: Cost,
    pub trace: u64,
    pub instructions: u64,
    pub straddles: bool,
    pub exit: Exit,
    /// Reaching this block ends the run.
    pub ending: Option<Outcome>,
    next: (Address, u8),
    /// The block that follows in memory, and the one last jumped to.
    links: [BlockId; 2],
}

pub struct Blocks<'a> {
    subject: &'a Subject<'a>,
    most_instructions: u64,
    blocks: Vec<Block>,
    by_start: FxHashMap<(Address, u8), BlockId>,
}

impl<'a> Blocks<'a> {
    pub fn new(subject: &'a Subject<'a>, most_instructions: usize) -> Self {
        Self {
            subject,
            most_instructions: most_instructions as u64,
            blocks: Vec::new(),
            by_start: FxHashMap::default(),
        }
    }

    #[inline(always)]
    pub fn get(&self, id: BlockId) -> &Block {
        &self.blocks[id.0 as usize]
    }

    #[inline(never)]
    pub fn find(&mut self, address: Address, it: u8) -> BlockId {
        if let Some(&id) = self.by_start.get(&(address, it)) {
            return id;
        }
        let id = BlockId(self.blocks.len() as u32);
        self.blocks.push(self.decode(address, it));
        self.by_start.insert((address, it), id);
        id
    }

    #[inline(always)]
    pub fn successor(&mut self, from: BlockId, flow: Flow) -> BlockId {
        let block = self.get(from);
        let slot = usize::from(flow != Flow::Next);
        if block.links[slot] == UNLINKED {
            let (address, it) =
                if let Flow::Jump(target) | Flow::Call(target) = flow { (target, 0) } else { block.next };
            self.blocks[from.0 as usize].links[slot] = self.find(address, it);
        }
        self.get(from).links[slot]
    }

    #[inline(always)]
    pub fn indirect(&mut self, from: BlockId, target: Address) -> BlockId {
        let last = self.get(from).links[1];
        if last == UNLINKED || self.get(last).address != target {
            self.blocks[from.0 as usize].links[1] = self.find(target, 0);
        }
        self.get(from).links[1]
    }

    fn decode(&self, address: Address, it: u8) -> Block {
        let mut block = Block {
            address,
            last: address,
            steps: Vec::new(),
            addresses: Vec::new(),
            cost: 0,
            trace: 0,
            instructions: 0,
            straddles: false,
            exit: Exit { condition: Condition::Always, flow: Flow::Next, extra: 0, spread: 0 },
            ending: None,
            next: (address, it),
            links: [UNLINKED; 2],
        };
        if address == EXIT {
            block.ending = Some(Outcome::Rejected);
        } else if self.subject.is_panic(address) {
            block.ending = Some(Outcome::Panicked);
        } else if let Some(stated) = self.subject.stated.get(&address) {
            (block.steps, block.addresses) = (vec![Step::Stated(Box::new(stated.returns.clone()))], vec![address]);
            (block.cost, block.trace, block.instructions) = (stated.cost, address.into(), 1);
            block.exit.flow = Flow::IndirectJump;
        } else {
            while block.exit.flow == Flow::Next
                && block.instructions < self.most_instructions
                && self.append(&mut block)
            {}
            block.ending = (block.instructions == 0).then_some(Outcome::Faulted(Fault::WildJump));
        }
        block
    }

    /// False if there is no code at the block's end.
    fn append(&self, block: &mut Block) -> bool {
        let Some(super::Decoded { instruction, price }) = self.subject.decode(block.next.0, block.next.1) else {
            return false;
        };
        let mut steps: Vec<Step> = Vec::new();
        if let Rule::Divide { signed, operands } = price.rule {
            steps.push(Step::Divide { signed, operands, spread: price.spread });
        }
        steps.extend(without_copies(&instruction.ops).into_iter().map(Step::Op));
        let (condition, extra) = (instruction.condition, price.executed as i32 - price.skipped as i32);
        if condition == Condition::Always {
            block.cost += Cost::from(price.executed);
        } else {
            block.cost += Cost::from(price.skipped);
            if !steps.is_empty() || instruction.flow == Flow::Next || extra < 0 {
                steps.insert(0, Step::Guard { condition, length: steps.len() as u16, extra });
            } else {
                block.exit.extra = extra as Cost;
            }
        }
        if instruction.flow != Flow::Next {
            block.exit = Exit { condition, flow: instruction.flow, spread: price.spread.into(), ..block.exit };
        }
        block.straddles |= block.instructions == 0 && instruction.straddles_words();
        block.steps.extend(steps);
        block.addresses.resize(block.steps.len(), instruction.address);
        block.trace += u64::from(instruction.address);
        block.instructions += 1;
        (block.last, block.next) = (instruction.address, (instruction.next(), instruction.it));
        true
    }
}

/// Has an operation write its result in place, where the lifter went through a temporary.
fn without_copies(ops: &[Op]) -> Vec<Op> {
    let mut ops = ops.to_vec();
    for index in (1..ops.len()).rev() {
        let Op::Move { to, from: Operand { register: temporary, offset: 0 } } = ops[index] else { continue };
        let Some(source) = ops[..index].iter().rposition(|op| op.writes() == Some(temporary)) else { continue };
        let only_tests =
            ops[source + 1..index].iter().all(|op| matches!(op, Op::Test { value } if *value == temporary.into()));
        let is_flag = (Register::N.0..=Register::V.0).contains(&to.0);
        if temporary.0 < Register::FIRST_TEMPORARY
            || is_flag
            || !only_tests
            || ops[index + 1..].iter().any(|op| op.reads().contains(&temporary))
        {
            continue;
        }
        ops.remove(index);
        for op in &mut ops[source..index] {
            match op {
                Op::Move { to: old, .. }
                | Op::Compute { to: old, .. }
                | Op::AddWithFlags { to: old, .. }
                | Op::SubtractWithFlags { to: old, .. }
                | Op::Load { to: old, .. } => *old = to,
                Op::Test { value } => *value = to.into(),
                Op::Store { .. } => {}
            }
        }
    }
    ops
}
