//! Applies one instruction to one state, and narrows a state by a branch's condition.

use super::state::{Comparison, Held, Phase, State};
use super::value::{Value, Values};
use super::world::World;
use crate::analysis::term::Range;
use crate::hardware::ir::{Access, Condition, Domain, Instruction, Op, Operator, Register};
use crate::hardware::platform::Region;

/// No run gets past an access.
pub struct Ended;

/// One state, as a machine that the IR can run on.
pub struct Stepper<'r, 'a> {
    pub world: &'r mut World<'a>,
    pub state: &'r mut State,
    pub temporaries: &'r mut [Held; 256],
}

/// How two words stand to each other.
#[derive(Clone, Copy)]
enum Relation {
    Equal,
    Different,
    /// `gap` is 1 if they cannot be equal.
    Below {
        is_signed: bool,
        gap: u32,
    },
}

impl Relation {
    /// What is left of `own` if it stands so to some value of `other`, or `other` so to it.
    fn narrow(self, own: Range, other: Range, is_first: bool) -> Range {
        let empty = Range::exactly(0).without(0);
        let allowed = match (self, is_first) {
            (Self::Equal, _) => Some(other),
            (Self::Different, _) => return other.single().map_or(own, |one| own.without(one)),
            (
                Self::Below {
                    is_signed: false,
                    gap,
                },
                true,
            ) => other
                .most
                .checked_sub(gap)
                .map(|most| Range::between(0, most)),
            (
                Self::Below {
                    is_signed: false,
                    gap,
                },
                false,
            ) => other
                .least
                .checked_add(gap)
                .map(|least| Range::between(least, u32::MAX)),
            (Self::Below { gap, .. }, true) => {
                let most = other.signed_most.checked_sub_unsigned(gap);
                most.map(|most| Range::signed(i32::MIN, most))
            }
            (Self::Below { gap, .. }, false) => {
                let least = other.signed_least.checked_add_unsigned(gap);
                least.map(|least| Range::signed(least, i32::MAX))
            }
        };
        allowed.map_or(empty, |allowed| own.meet(allowed))
    }
}

/// What a condition on the flags says, where that is a relation of two words.
fn relation_of(code: u8, comparison: Comparison, zero: Held) -> Option<(Held, Relation, Held)> {
    let below = |is_signed: bool, gap: u32| Relation::Below { is_signed, gap };
    let (a, b) = match comparison {
        Comparison::Difference(a, b) => (a, b),
        Comparison::Result(result) => {
            return match code {
                0 => Some((result, Relation::Equal, zero)),
                1 => Some((result, Relation::Different, zero)),
                4 => Some((result, below(true, 1), zero)),
                5 => Some((zero, below(true, 0), result)),
                _ => None,
            };
        }
    };
    // The codes are those of `Domain::holds`.
    Some(match code {
        0 => (a, Relation::Equal, b),
        1 => (a, Relation::Different, b),
        2 => (b, below(false, 0), a),
        3 => (a, below(false, 1), b),
        8 => (b, below(false, 1), a),
        9 => (a, below(false, 0), b),
        10 => (b, below(true, 0), a),
        11 => (a, below(true, 1), b),
        12 => (b, below(true, 1), a),
        13 => (a, below(true, 0), b),
        _ => return None,
    })
}

fn moved(values: &mut Values<'_>, value: Value, distance: u32) -> Value {
    if distance == 0 {
        return value;
    }
    let [distance, unused] = [distance, 0].map(|number| values.number(Range::exactly(number)));
    values.apply(Operator::Add, [value, distance, unused])
}

impl Domain for Stepper<'_, '_> {
    type Word = Held;
    type Fault = Ended;

    fn constant(&mut self, number: u32) -> Held {
        // A linker puts a static's address in a literal, or in several instructions.
        let values = &mut self.world.values;
        let is_part = values.objects.image.architecture.splits_addresses();
        match is_part || values.objects.is_static(number) {
            true => values.number(Range::exactly(number)).into(),
            false => values.constant(number).into(),
        }
    }

    fn get(&mut self, register: Register) -> Held {
        match self.state.registers.get(register.index()) {
            _ if register == Register::ZERO => self.constant(0),
            Some(&held) => held,
            None => self.temporaries[register.index()],
        }
    }

    fn set(&mut self, register: Register, mut held: Held) {
        if register == self.world.platform.core.architecture.abi().stack_pointer {
            // Start-up may clear every register before it sets this one.
            let is_early = self.state.phase != Phase::Preemptible;
            if is_early && self.world.values.single(held.value) == Some(0) {
                return;
            }
            held = self.in_own_frame(held);
        }
        match self.state.registers.get_mut(register.index()) {
            Some(slot) => *slot = held,
            None => self.temporaries[register.index()] = held,
        }
    }

    fn operand(&mut self, operand: crate::hardware::ir::Operand) -> Held {
        if let Some(number) = operand.constant() {
            return self.constant(number);
        }
        let base = self.get(operand.register);
        self.plus(base, operand.offset)
    }

    fn apply(&mut self, operator: Operator, a: Held, b: Held, c: Held) -> Held {
        let is_core = self.world.core_register(b.value).is_some();
        let values = &mut self.world.values;
        let constant = values.single(b.value).filter(|_| b.identity == 0);
        let is_number = values
            .node(b.value)
            .parts
            .iter()
            .all(|part| part.object().is_none());
        match (operator, constant) {
            (Operator::Add, Some(number)) if is_number && !is_core => return self.plus(a, number),
            (Operator::Subtract, Some(number)) if is_number => {
                return self.plus(a, number.wrapping_neg());
            }
            (Operator::And, Some(mask)) if values.range(a.value).possible & !mask == 0 => return a,
            _ => {}
        }
        let mut value = values.apply(operator, [a.value, b.value, c.value]);
        if operator == Operator::Add {
            value = self.world.within_core([a.value, b.value], value);
        }
        let values = &mut self.world.values;
        let is_made_up = a.identity == 0 && b.identity == 0 && values.single(value).is_some();
        if matches!(operator, Operator::ShiftRight | Operator::And) {
            self.world.cuts.push([a.value, value]);
        }
        if is_made_up {
            return value.into();
        }
        let result = self.world.fresh(value, 0);
        let World {
            values, formulas, ..
        } = &mut *self.world;
        let range = formulas.note(values, result, operator, [a, b]);
        let narrowed = range.and_then(|range| values.narrowed(value, |own| own.meet(range)));
        Held {
            value: narrowed.unwrap_or(value),
            ..result
        }
    }

    fn load(&mut self, access: Access, address: Held) -> Result<Held, Ended> {
        let loaded = self.world.load(self.state, address, access.size.into());
        loaded.ok_or(Ended)
    }

    fn store(&mut self, access: Access, address: Held, mut held: Held) -> Result<(), Ended> {
        // A remainder of a byte may be computed with other bits above it.
        if access.size < 4 && self.world.formulas.may_be_remainder(held) {
            let mask = self.constant(Range::of_bytes(access.size.into()).most);
            held = self.binary(Operator::And, held, mask);
        }
        let goes_on = self
            .world
            .store(self.state, address, access.size.into(), held);
        if goes_on { Ok(()) } else { Err(Ended) }
    }
}

impl Stepper<'_, '_> {
    pub fn plus(&mut self, base: Held, distance: u32) -> Held {
        Held {
            value: moved(&mut self.world.values, base.value, distance),
            offset: if base.identity == 0 {
                0
            } else {
                base.offset.wrapping_add(distance)
            },
            ..base
        }
    }

    /// A new stack pointer, from which pointers into the innermost frame are derived.
    fn in_own_frame(&mut self, held: Held) -> Held {
        let world = &mut *self.world;
        let top = world.thread.frame_top;
        let address = world.values.single(held.value);
        match address.filter(|&address| world.thread.stack.contains(address.wrapping_sub(1))) {
            Some(address) => {
                let frame = Region::new(address, top.saturating_sub(address));
                world.values.pointer(address, frame).into()
            }
            None => {
                world.give_up(crate::program::states::Doubt::OwnStacks);
                held
            }
        }
    }

    /// False if no run gets past it.
    pub fn run(&mut self, instruction: &Instruction) -> bool {
        self.world.cuts.clear();
        for op in &instruction.ops {
            self.end_address(op);
            let comparison = self.comparison_of(op);
            if self.execute(op).is_err() {
                return false;
            }
            if comparison.is_some() || op.writes().is_some_and(Register::is_flag) {
                self.state.forget_flags();
                self.state.comparison = comparison;
            }
            if let Op::AddWithFlags { to, .. } = *op {
                self.state.outcome = None;
                self.state.comparison = Some(Comparison::Result(self.get(to)));
            }
        }
        let abi = self.world.platform.core.architecture.abi();
        while let Some([whole, piece]) = self.world.cuts.pop() {
            if abi
                .general
                .iter()
                .any(|&own| self.state.get(own).value == piece)
            {
                self.world.expose_if_cut_up(whole, piece);
            }
        }
        if self.state.phase == Phase::Masked && !self.world.is_masked(self.state) {
            self.world.hand_over(self.state);
        }
        if self.world.thread.is_trap && !self.world.is_masked(self.state) {
            self.world.unmasking.get_or_insert(instruction.address);
        }
        true
    }

    /// Where the last part of an address is 0, nothing is added that would make a pointer of it.
    fn end_address(&mut self, op: &Op) {
        let values = &mut self.world.values;
        let operand = match *op {
            _ if !values.objects.image.architecture.splits_addresses() => return,
            Op::Move { from, .. } => from,
            Op::Load { address, .. } | Op::Store { address, .. } => address,
            _ => return,
        };
        if operand.offset == 0 && operand.register.mask() != 0 {
            let held = self.state.get(operand.register);
            if let Some(number) = values.single(held.value)
                && held.value == values.number(Range::exactly(number))
            {
                let value = values.constant(number);
                self.state.set(operand.register, Held { value, ..held });
            }
        }
    }

    fn comparison_of(&mut self, op: &Op) -> Option<Comparison> {
        match *op {
            Op::SubtractWithFlags { a, b, .. } => {
                Some(Comparison::Difference(self.operand(a), self.operand(b)))
            }
            Op::Test { value } => Some(Comparison::Result(self.operand(value))),
            _ => None,
        }
    }

    /// Whether an instruction with this condition runs, if that is the same for every run.
    pub fn decide(&mut self, condition: Condition) -> Option<bool> {
        if let (Condition::Flags(code), Some((known, holds))) = (condition, self.state.outcome)
            && code >> 1 == known >> 1
        {
            return Some(holds == (code == known));
        }
        let holds = self.holds(condition).value;
        self.world
            .values
            .range(holds)
            .single()
            .map(|holds| holds != 0)
    }

    /// What a condition says of two words, if it holds as given.
    fn relation(&mut self, condition: Condition, holds: bool) -> Option<(Held, Relation, Held)> {
        let zero = self.constant(0);
        let comparison = match condition {
            Condition::Always => return None,
            Condition::Flags(_) => self.state.comparison?,
            Condition::Zero(register) | Condition::NonZero(register) => {
                Comparison::Result(self.get(register))
            }
            Condition::Compare {
                operands: [a, b], ..
            } => Comparison::Difference(self.get(a), self.get(b)),
        };
        relation_of(condition.code()? ^ u8::from(!holds), comparison, zero)
    }

    /// Notes what a condition compares with, whichever way it goes.
    pub fn note_limits(&mut self, condition: Condition) {
        let Some((a, _, b)) = self.relation(condition, true) else {
            return;
        };
        for (own, other) in [(a, b), (b, a)] {
            let parts = self.world.values.parts(other.value);
            let limit = parts.iter().map(|part| part.range.most).max();
            self.world.note_comparison(own, limit.unwrap_or(0));
        }
    }

    /// Keeps the runs for which `condition` holds as given. False if there are none.
    pub fn assume(&mut self, condition: Condition, holds: bool) -> bool {
        let relation = self.relation(condition, holds);
        if let Condition::Flags(code) = condition {
            self.state.outcome = Some((code, holds));
        }
        let Some((a, relation, b)) = relation else {
            return true;
        };
        [(a, b, true), (b, a, false)]
            .into_iter()
            .all(|(own, other, is_first)| {
                let values = &mut self.world.values;
                if own.value == Value::NONE {
                    return true;
                }
                let other = values.range(other.value);
                let left =
                    values.narrowed(own.value, |range| relation.narrow(range, other, is_first));
                left.inspect(|&left| self.learn(own, left)).is_some()
            })
    }

    /// `held` has only the values `left`, which tells of all that differ from it by a constant.
    pub fn learn(&mut self, held: Held, left: Value) {
        if held.identity == 0 || held.value == left {
            return;
        }
        let values = &mut self.world.values;
        self.state.update(held.identity, |other| {
            let implied = moved(values, left, other.offset.wrapping_sub(held.offset));
            let range = values.range(implied);
            let value = match other.value == held.value && other.offset == held.offset {
                true => Some(left),
                false => values.narrowed(other.value, |own| own.meet(range)),
            };
            Held {
                value: value.unwrap_or(other.value),
                ..other
            }
        });
    }
}
