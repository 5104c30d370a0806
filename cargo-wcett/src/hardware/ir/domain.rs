//! Runs the IR over any kind of value: machine words in the simulator, terms in the unroller.

use super::{Access, Condition, Op, Operand, Operator, Register};

pub trait Domain {
    type Word: Copy;
    /// Why an access ends the run.
    type Fault;

    fn constant(&mut self, value: u32) -> Self::Word;
    fn get(&mut self, register: Register) -> Self::Word;
    fn set(&mut self, register: Register, value: Self::Word);
    fn apply(
        &mut self,
        operator: Operator,
        a: Self::Word,
        b: Self::Word,
        c: Self::Word,
    ) -> Self::Word;
    fn load(&mut self, access: Access, address: Self::Word) -> Result<Self::Word, Self::Fault>;
    fn store(
        &mut self,
        access: Access,
        address: Self::Word,
        value: Self::Word,
    ) -> Result<(), Self::Fault>;

    #[inline(always)]
    fn binary(&mut self, operator: Operator, a: Self::Word, b: Self::Word) -> Self::Word {
        let unused = self.constant(0);
        self.apply(operator, a, b, unused)
    }

    #[inline(always)]
    fn operand(&mut self, operand: Operand) -> Self::Word {
        let base = self.get(operand.register);
        let offset = self.constant(operand.offset);
        self.binary(Operator::Add, base, offset)
    }

    #[inline(always)]
    fn not(&mut self, flag: Self::Word) -> Self::Word {
        let one = self.constant(1);
        self.binary(Operator::Xor, flag, one)
    }

    #[inline(always)]
    fn test(&mut self, value: Self::Word) {
        let zero = self.constant(0);
        let negative = self.binary(Operator::LessSigned, value, zero);
        let is_zero = self.binary(Operator::Equal, value, zero);
        self.set(Register::IS_NEGATIVE, negative);
        self.set(Register::IS_ZERO, is_zero);
    }

    #[inline(always)]
    fn execute(&mut self, op: &Op) -> Result<(), Self::Fault> {
        match *op {
            Op::Move { to, from } => {
                let value = self.operand(from);
                self.set(to, value);
            }
            Op::Compute {
                operator,
                to,
                a,
                b,
                c,
            } => {
                let a = self.operand(a);
                let b = self.operand(b);
                let c = self.get(c);
                let value = self.apply(operator, a, b, c);
                self.set(to, value);
            }
            Op::AddWithFlags { to, a, b, carry } => {
                let a = self.operand(a);
                let b = self.operand(b);
                let carry = self.get(carry);
                let partial = self.binary(Operator::Add, a, b);
                let sum = self.binary(Operator::Add, partial, carry);
                let carries = self.apply(Operator::Carry, a, b, carry);
                let overflow = self.apply(Operator::AddOverflow, a, b, carry);
                self.set_with_flags(to, sum, carries, overflow);
            }
            Op::SubtractWithFlags { to, a, b } => {
                let a = self.operand(a);
                let b = self.operand(b);
                let difference = self.binary(Operator::Subtract, a, b);
                let borrow = self.binary(Operator::LessUnsigned, a, b);
                let carry = self.not(borrow);
                let overflow = self.binary(Operator::SubtractOverflow, a, b);
                self.set_with_flags(to, difference, carry, overflow);
            }
            Op::Test { value } => {
                let value = self.operand(value);
                self.test(value);
            }
            Op::Load {
                access,
                to,
                address,
            } => {
                let address = self.operand(address);
                let value = self.load(access, address)?;
                self.set(to, value);
            }
            Op::Store {
                access,
                from,
                address,
            } => {
                let address = self.operand(address);
                let value = self.operand(from);
                self.store(access, address, value)?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn set_with_flags(
        &mut self,
        to: Register,
        value: Self::Word,
        carry: Self::Word,
        overflow: Self::Word,
    ) {
        self.test(value);
        self.set(Register::CARRY, carry);
        self.set(Register::OVERFLOW, overflow);
        self.set(to, value);
    }

    /// 1 if an instruction with this condition runs, otherwise 0.
    #[inline(always)]
    fn holds(&mut self, condition: Condition) -> Self::Word {
        let (positive, negate) = match condition {
            Condition::Always => return self.constant(1),
            Condition::Zero(register) | Condition::NonZero(register) => {
                let value = self.get(register);
                let zero = self.constant(0);
                (
                    self.binary(Operator::Equal, value, zero),
                    condition == Condition::NonZero(register),
                )
            }
            Condition::Compare {
                operator,
                operands,
                holds,
            } => {
                let [a, b] = operands.map(|own| self.get(own));
                (self.binary(operator, a, b), !holds)
            }
            Condition::Flags(code) => (self.even_condition(code >> 1), code & 1 == 1),
        };
        let negate = self.constant(negate.into());
        self.binary(Operator::Xor, positive, negate)
    }

    /// By number: equal, carry, negative, overflow, higher, at least, and greater.
    #[inline(always)]
    fn even_condition(&mut self, number: u8) -> Self::Word {
        let ordered = match number {
            0 => return self.get(Register::IS_ZERO),
            2 => return self.get(Register::IS_NEGATIVE),
            3 => return self.get(Register::OVERFLOW),
            1 | 4 => self.get(Register::CARRY),
            _ => {
                let negative = self.get(Register::IS_NEGATIVE);
                let overflow = self.get(Register::OVERFLOW);
                let less = self.binary(Operator::Xor, negative, overflow);
                self.not(less)
            }
        };
        if number == 1 || number == 5 {
            return ordered;
        }
        let equal = self.get(Register::IS_ZERO);
        let different = self.not(equal);
        self.binary(Operator::And, ordered, different)
    }
}
