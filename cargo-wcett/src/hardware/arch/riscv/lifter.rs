//! Builds one instruction's operations.

use super::encodings::{Binary, Form, Meaning, Unary};
use super::fields::{self, Fields};
use super::registers::{
    EARLIER_MODE, ENABLE_BIT, INTERRUPTS_MASKED, MIE, MSTATUS, control_address, numbered,
};
use super::{Found, InstructionSet};
use crate::hardware::ir::Operator::{self, *};
use crate::hardware::ir::{
    Access, Address, Addressing, Class, Condition, Direction, Flow, Instruction, Op, Operand,
    Register,
};

/// Atomic updates and control registers have no other kind.
const WORD: Access = Access {
    size: 4,
    alignment_mask: 3,
};

struct Lifter {
    set: InstructionSet,
    instruction: Instruction,
    temporaries: u8,
}

pub fn lift(set: InstructionSet, address: Address, size: u8, found: Option<Found>) -> Instruction {
    let mut lifter = Lifter {
        set,
        instruction: Instruction {
            address,
            size,
            condition: Condition::Always,
            ops: Vec::new(),
            flow: Flow::Next,
            class: Class::Alu,
            mode: 0,
        },
        temporaries: Register::FIRST_TEMPORARY,
    };
    match found {
        Some(found) => lifter.lift(&found),
        None => lifter.instruction.flow = Flow::Unknown,
    }
    lifter.instruction
}

impl Lifter {
    fn temporary(&mut self) -> Register {
        self.temporaries += 1;
        Register(self.temporaries - 1)
    }

    fn set(&mut self, to: Register, from: Operand) {
        // What is written to `x0` is lost.
        if to != Register::ZERO {
            self.instruction.ops.push(Op::Move { to, from });
        }
    }

    fn compute(&mut self, operator: Operator, a: Operand, b: Operand, c: Register) -> Register {
        let to = self.temporary();
        self.instruction.ops.push(Op::Compute {
            operator,
            to,
            a,
            b,
            c,
        });
        to
    }

    fn apply(
        &mut self,
        operator: Operator,
        a: impl Into<Operand>,
        b: impl Into<Operand>,
    ) -> Operand {
        let (a, b) = (a.into(), b.into());
        match (operator, a.constant(), b.constant()) {
            (_, Some(x), Some(y)) => operator.apply(x, y, 0).into(),
            (Add, _, Some(offset)) => a.plus(offset),
            (Add, Some(offset), _) => b.plus(offset),
            _ => self.compute(operator, a, b, Register::ZERO).into(),
        }
    }

    /// The first of `choices` if `x` and `y` pass `test`, and else the second.
    fn choose(&mut self, test: Operator, [x, y]: [Operand; 2], choices: [Operand; 2]) -> Operand {
        let holds = self.compute(test, x, y, Register::ZERO);
        self.compute(Select, choices[0], choices[1], holds).into()
    }

    fn binary(&mut self, function: Binary, a: Operand, b: Operand) -> Operand {
        match function {
            Binary::Plain(operator) => self.apply(operator, a, b),
            Binary::Inverted(operator) => {
                let inverted = self.apply(Xor, b, u32::MAX);
                self.apply(operator, a, inverted)
            }
            Binary::Shift(operator) => {
                let count = self.apply(And, b, 31);
                self.apply(operator, a, count)
            }
            Binary::RotateLeft => {
                let back = self.apply(Subtract, 0, b);
                self.binary(Binary::Shift(RotateRight), a, back)
            }
            Binary::WithBit(operator) => {
                let bit = self.binary(Binary::Shift(ShiftLeft), 1.into(), b);
                self.apply(operator, a, bit)
            }
            Binary::ClearBit => {
                let bit = self.binary(Binary::Shift(ShiftLeft), 1.into(), b);
                self.binary(Binary::Inverted(And), a, bit)
            }
            Binary::TakeBit => {
                let lowered = self.binary(Binary::Shift(ShiftRight), a, b);
                self.apply(And, lowered, 1)
            }
            Binary::Scaled(bits) => {
                let scaled = self.apply(ShiftLeft, a, bits);
                self.apply(Add, scaled, b)
            }
            Binary::Least(order) => self.choose(order, [a, b], [a, b]),
            Binary::Most(order) => self.choose(order, [a, b], [b, a]),
            Binary::Swap => b,
        }
    }

    fn unary(&mut self, function: Unary, a: Operand) -> Operand {
        match function {
            Unary::HighZeros => self.apply(LeadingZeros, a, 0),
            Unary::LowZeros => {
                let reversed = self.apply(ReverseBits, a, 0);
                self.apply(LeadingZeros, reversed, 0)
            }
            Unary::Ones => self.ones(a),
            Unary::Extended(bytes) => {
                let spare = 32 - 8 * u32::from(bytes);
                let raised = self.apply(ShiftLeft, a, spare);
                self.apply(ShiftRightSigned, raised, spare)
            }
            Unary::LowHalf => self.apply(And, a, 0xFFFF),
            Unary::FilledBytes => [0, 8, 16, 24].into_iter().fold(0.into(), |all, low| {
                let lane: u32 = 0xFF << low;
                let byte = self.apply(And, a, lane);
                let filled = self.choose(Equal, [byte, 0.into()], [0.into(), lane.into()]);
                self.apply(Add, all, filled)
            }),
            Unary::SwappedBytes => {
                let [even, odd] = [(0x00FF_00FF, 8), (0xFF00_FF00, 24)].map(|(lanes, by)| {
                    let bytes = self.apply(And, a, lanes);
                    self.apply(RotateRight, bytes, by)
                });
                self.apply(Or, even, odd)
            }
        }
    }

    /// Adds neighbouring counts, each twice as wide as the last.
    fn ones(&mut self, word: Operand) -> Operand {
        let masks = [0x5555_5555, 0x3333_3333, 0x0F0F_0F0F, 0x00FF_00FF, 0xFFFF];
        let widths = [1, 2, 4, 8, 16].into_iter().zip(masks);
        widths.fold(word, |counts, (width, mask): (u32, u32)| {
            let lowered = self.apply(ShiftRight, counts, width);
            let [low, high] = [counts, lowered].map(|own| self.apply(And, own, mask));
            self.apply(Add, low, high)
        })
    }

    /// The IR's division by 0 gives 0, and so leaves the dividend as the remainder, as RISC-V does.
    fn divide(&mut self, meaning: Meaning, operator: Operator, operands: [Register; 2]) -> Operand {
        self.instruction.class = Class::Divide {
            signed: operator == DivideSigned,
            operands,
        };
        let [a, b] = operands.map(Operand::from);
        let quotient = self.apply(operator, a, b);
        if matches!(meaning, Meaning::Quotient(_)) {
            return self.choose(Equal, [b, 0.into()], [u32::MAX.into(), quotient]);
        }
        let product = self.apply(Multiply, quotient, b);
        self.apply(Subtract, a, product)
    }

    fn high_product(&mut self, operator: Operator, operands: [Register; 2]) -> Operand {
        self.instruction.class = Class::LongMultiply {
            signed: operator == MultiplyHighSigned,
            operands,
            accumulate: false,
        };
        self.apply(operator, operands[0], operands[1])
    }

    /// Makes it a single transfer, and gives that.
    fn single(&mut self, direction: Direction, size: u8, addressing: Addressing) -> Access {
        self.instruction.class = Class::Single {
            direction,
            write_back: false,
            narrow: size == 2,
            addressing,
        };
        let may_be_split = self.set.splits_accesses && addressing == Addressing::Offset;
        Access {
            size,
            alignment_mask: if may_be_split { 0 } else { size - 1 },
        }
    }

    fn load(&mut self, access: Access, address: Operand) -> Operand {
        let to = self.temporary();
        self.instruction.ops.push(Op::Load {
            access,
            to,
            address,
        });
        to.into()
    }

    fn store(&mut self, access: Access, address: Operand, from: Operand) {
        self.instruction.ops.push(Op::Store {
            access,
            from,
            address,
        });
    }

    /// Gives what the control register has held. `None` if the instruction is illegal.
    fn exchange(&mut self, function: Binary, fields: Fields, source: Operand) -> Option<Operand> {
        let number = fields.control();
        let clears = function == Binary::Inverted(And);
        self.instruction.class = match clears && [MSTATUS, MIE].contains(&number) {
            true => Class::Mask,
            false => Class::Status,
        };
        let is_swap = function == Binary::Swap;
        let writes = is_swap || fields.first() != 0;
        let is_read_only = number >> 10 == 3;
        (!(writes && is_read_only)).then_some(())?;
        let address = control_address(number).into();
        let mut old = Operand::from(0);
        if !is_swap || fields.destination() != 0 {
            old = self.load(WORD, address);
        }
        if number == MSTATUS {
            // With no supervisor mode, both bits of MPP are alike.
            let lowered = self.apply(ShiftRight, old, 1);
            let mode = self.apply(And, lowered, EARLIER_MODE);
            let rest = self.apply(And, old, !(1 << ENABLE_BIT | EARLIER_MODE));
            let others = self.apply(Or, rest, mode);
            let is_enabled = self.apply(Xor, INTERRUPTS_MASKED, 1);
            let bit = self.apply(ShiftLeft, is_enabled, ENABLE_BIT);
            old = self.apply(Or, others, bit);
        }
        if writes {
            let new = self.binary(function, old, source);
            self.store(WORD, address, new);
            if number == MSTATUS {
                let is_enabled = self.binary(Binary::TakeBit, new, ENABLE_BIT.into());
                let is_masked = self.apply(Xor, is_enabled, 1);
                self.set(INTERRUPTS_MASKED, is_masked);
            }
        }
        Some(old)
    }

    /// Gives the address that it links. It is a call if `fields` has a register to keep that in.
    fn jump(&mut self, fields: Fields, [plain, call]: [Flow; 2]) -> Operand {
        self.instruction.class = Class::Branch;
        self.instruction.flow = if fields.destination() == 0 {
            plain
        } else {
            call
        };
        self.instruction.next().into()
    }

    fn lift(&mut self, found: &Found) {
        if let Some(result) = self.result(found) {
            self.set(numbered(found.fields.destination()), result);
        }
    }

    /// Does all but write the destination. `None` if there is none.
    fn result(
        &mut self,
        &Found {
            encoding, fields, ..
        }: &Found,
    ) -> Option<Operand> {
        let address = self.instruction.address;
        let operands = [fields.first(), fields.second()].map(numbered);
        let a = Operand::from(operands[0]);
        let b: Operand = match encoding.form {
            Form::Immediate => fields.constant(fields::IMMEDIATE).into(),
            Form::Count => fields.second().into(),
            Form::Control => a,
            Form::ControlImmediate => fields.first().into(),
            _ => operands[1].into(),
        };
        let place = a.plus(fields.constant(fields::IMMEDIATE));
        Some(match encoding.meaning {
            Meaning::Alu(function) => self.binary(function, a, b),
            Meaning::Of(function) => self.unary(function, a),
            Meaning::Constant => fields.constant(fields::UPPER).into(),
            Meaning::Here => address.wrapping_add(fields.constant(fields::UPPER)).into(),
            Meaning::Product => {
                self.instruction.class = Class::Multiply;
                self.apply(Multiply, a, b)
            }
            Meaning::HighProduct(operator) => self.high_product(operator, operands),
            Meaning::MixedProduct => {
                // As unsigned, a negative word is 2^32 too much.
                let high = self.high_product(MultiplyHighUnsigned, operands);
                let excess = self.choose(LessSigned, [a, 0.into()], [b, 0.into()]);
                self.apply(Subtract, high, excess)
            }
            Meaning::Quotient(operator) | Meaning::Remainder(operator) => {
                self.divide(encoding.meaning, operator, operands)
            }
            Meaning::Load(size) => {
                let access = self.single(Direction::Load, size, Addressing::Offset);
                self.load(access, place)
            }
            Meaning::SignedLoad(size) => {
                let access = self.single(Direction::Load, size, Addressing::Offset);
                let loaded = self.load(access, place);
                self.unary(Unary::Extended(size), loaded)
            }
            Meaning::Store(size) => {
                let access = self.single(Direction::Store, size, Addressing::Offset);
                self.store(access, a.plus(fields.constant(fields::STORE)), b);
                return None;
            }
            Meaning::Reserve => {
                let access = self.single(Direction::Load, 4, Addressing::Exclusive);
                self.load(access, a)
            }
            Meaning::StoreReserved => {
                // It succeeds, as it does after its `lr.w` while no interrupt comes.
                let access = self.single(Direction::Store, 4, Addressing::Exclusive);
                self.store(access, a, b);
                0.into()
            }
            Meaning::Update(function) => {
                self.instruction.class = Class::Swap;
                let old = self.load(WORD, a);
                let new = self.binary(function, old, b);
                self.store(WORD, a, new);
                old
            }
            Meaning::Exchange(function) => {
                let old = self.exchange(function, fields, b);
                if old.is_none() {
                    self.instruction.flow = Flow::Unknown;
                }
                old?
            }
            Meaning::Branch(operator, holds) => {
                let target = address.wrapping_add(fields.constant(fields::BRANCH));
                self.instruction.class = Class::Branch;
                self.instruction.flow = Flow::Jump(target);
                self.instruction.condition = Condition::Compare {
                    operator,
                    operands,
                    holds,
                };
                return None;
            }
            Meaning::Jump => {
                let target = address.wrapping_add(fields.constant(fields::JUMP));
                self.jump(fields, [Flow::Jump(target), Flow::Call(target)])
            }
            Meaning::JumpToRegister => {
                self.set(Register::TARGET, place);
                self.jump(fields, [Flow::IndirectJump, Flow::IndirectCall])
            }
            Meaning::Fence => {
                self.instruction.class = Class::Barrier;
                return None;
            }
            Meaning::Untimed => {
                self.instruction.flow = Flow::Unknown;
                return None;
            }
        })
    }
}
