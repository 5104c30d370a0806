//! Follows the twin's code in step with the timed code, to learn on which edges its markers lie.
//!
//! A mark without a size has no place of its own: its address is that of the next instruction,
//! which other jumps may lead to as well. The twin's markers have a size, so there each way into
//! that instruction is plain to see. They push code apart, though, and branches that no longer
//! reach are laid out anew. So jumps are looked through, and everything else must be the same,
//! instruction for instruction.
//!
//! Without optimisation, debug information also adds a store for each variable. But there each
//! branch and call is one that the source has, and each mark is a call. So those alone are
//! compared.

use crate::hardware::arch::Helper;
use crate::hardware::ir::{Address, Condition, Flow, Instruction, Mode, Op};
use crate::program::image::{Image, MARKER_SIZE, Marker, MarkerKind};

/// An address, and the decoder's mode there.
pub type Cursor = (Address, Mode);

/// The most jumps in a row that are looked through. A longer chain is an endless loop.
const MOST_JUMPS: usize = 16;

/// Where the twin goes on after an instruction.
#[derive(Clone, Copy)]
pub struct Ways {
    /// Where the twin has it.
    pub at: Option<Address>,
    pub next: Cursor,
    /// The target of a jump or a call.
    pub target: Option<Cursor>,
}

pub struct Follower<'a> {
    pub timed: &'a Image,
    pub comparison: Sameness,
}

/// What the two must have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sameness {
    Instructions,
    /// Only for code that was not optimised.
    BranchesAndCalls,
}

/// Whether it only decides where the next instruction is.
fn is_layout(instruction: &Instruction) -> bool {
    let goes_one_way = matches!(instruction.flow, Flow::Next | Flow::Jump(_));
    // Some cores jump far with a call, which also writes the link register.
    let does_nothing = instruction.ops.is_empty() || matches!(instruction.flow, Flow::Jump(_));
    goes_one_way && does_nothing && instruction.condition == Condition::Always
}

fn is_zero_test(instruction: &Instruction) -> bool {
    matches!(instruction.ops[..], [Op::SubtractWithFlags { b, .. }] if b.constant() == Some(0))
}

fn is_compare_and_branch(instruction: &Instruction) -> bool {
    matches!(
        instruction.condition,
        Condition::Zero(_) | Condition::NonZero(_)
    )
}

impl Follower<'_> {
    pub fn marker(&self, (address, _): Cursor) -> Option<Marker> {
        self.timed.twin.as_ref()?.markers.get(&address).copied()
    }

    /// Whether an instruction of `image` need not have its like in the other one.
    pub fn passes_over(&self, image: &Image, instruction: &Instruction) -> bool {
        let moves_bytes =
            |helper: Helper| matches!(helper, Helper::Copy | Helper::Clear | Helper::Fill { .. });
        match (self.comparison, instruction.flow) {
            (Sameness::BranchesAndCalls, Flow::Next) => true,
            (Sameness::BranchesAndCalls, Flow::Call(target)) => {
                image.helpers_at(target).any(moves_bytes)
            }
            _ => is_layout(instruction),
        }
    }

    fn instruction(&self, cursor: Cursor) -> Option<Instruction> {
        self.timed
            .described()
            .decode(cursor.0, cursor.1)
            .filter(|_| self.marker(cursor).is_none())
    }

    /// The first marker or instruction from `cursor` on that is not passed over.
    pub fn settle(&self, mut cursor: Cursor) -> Cursor {
        let mut jumps = 0;
        while jumps < MOST_JUMPS
            && let Some(instruction) = self.instruction(cursor)
            && self.passes_over(self.timed.described(), &instruction)
        {
            cursor = if let Flow::Jump(target) = instruction.flow {
                jumps += 1;
                (target, 0)
            } else {
                (instruction.next(), instruction.mode)
            };
        }
        cursor
    }

    pub fn past_marker(&self, (address, mode): Cursor) -> Cursor {
        self.settle((address + MARKER_SIZE, mode))
    }

    /// `None` if the twin has something else than `own` at `cursor`.
    pub fn step(&self, own: &Instruction, cursor: Cursor) -> Option<Ways> {
        let stay = Ways {
            at: None,
            next: cursor,
            target: Some(cursor),
        };
        if self.passes_over(self.timed, own) {
            return Some(stay);
        }
        let mut other = self.instruction(cursor)?;
        // A branch on a register does not reach far, and then becomes a comparison and a branch.
        if is_compare_and_branch(&other) && is_zero_test(own) {
            return Some(stay);
        }
        if is_compare_and_branch(own) && is_zero_test(&other) {
            other = self.instruction((other.next(), 0))?;
        }
        let next = self.settle((other.next(), other.mode));
        let at = Some(other.address);
        if let (Flow::Jump(_), Flow::Jump(target)) = (own.flow, other.flow) {
            let target = self.settle((target, 0));
            return match own.condition.code()? ^ other.condition.code()? {
                0 => Some(Ways {
                    at,
                    next,
                    target: Some(target),
                }),
                1 => Some(Ways {
                    at,
                    next: target,
                    target: Some(next),
                }),
                _ => None,
            };
        }
        let traits = |one: &Instruction| {
            (
                one.class,
                one.condition,
                one.read(),
                one.written(),
                one.ops.len(),
                std::mem::discriminant(&one.flow),
            )
        };
        let target = if let Flow::Call(target) = other.flow {
            Some((target, 0))
        } else {
            None
        };
        let is_alike = match self.comparison {
            Sameness::Instructions => traits(own) == traits(&other),
            Sameness::BranchesAndCalls => {
                own.condition == other.condition && self.go_alike(own.flow, other.flow)
            }
        };
        is_alike.then_some(Ways { at, next, target })
    }

    fn go_alike(&self, own: Flow, other: Flow) -> bool {
        let (Flow::Call(own), Flow::Call(other)) = (own, other) else {
            return own == other;
        };
        self.timed.name_of(own) == self.timed.described().name_of(other)
    }

    /// Where the twin's jump table leads, if the timed code's leads from `jump` to `target`. `at`
    /// is the twin's jump.
    ///
    /// The table is not read, so the target may lie anywhere among the markers just before that
    /// instruction. Starting at the first that enters a loop counts no more iterations than there
    /// are, wherever it really lies.
    pub fn table_target(&self, jump: Address, target: Address, at: Address) -> Option<Cursor> {
        let Some(twin) = &self.timed.twin else {
            return Some(self.settle((target, 0)));
        };
        (self.comparison == Sameness::Instructions).then_some(())?;
        let origin = self.timed.symbol_at(jump)?.region.origin;
        let start = twin.image.symbol_at(at)?.region.origin;
        // Branches that grew before the jump have moved all that follows it.
        let growth = at.wrapping_sub(twin.past_markers(start, jump - origin));
        let growth = if target > jump { growth } else { 0 };
        let landing = twin.past_markers(start, (target - origin).wrapping_add(growth));
        let before = (1..).map(|count| landing - MARKER_SIZE * count);
        let markers = before.map_while(|address| Some((address, twin.markers.get(&address)?.kind)));
        let first_entry = markers
            .filter(|&(_, kind)| kind == MarkerKind::Enter)
            .last();
        Some(self.settle((first_entry.map_or(landing, |(address, _)| address), 0)))
    }
}
