//! Runs an instruction on symbolic values, whose results must evaluate to those of a run on numbers.

use cargo_wcett::analysis::sim::Machine;
use cargo_wcett::analysis::term::{Range, Term, Terms, Valuation};
use cargo_wcett::hardware::ir::{Access, Domain, Instruction, Operator, Register};

/// Records loads, so that the symbolic run can be given the same values.
pub struct Recording<'a> {
    pub machine: Machine<'a>,
    pub transfers: Vec<(u32, u32)>,
}

impl Recording<'_> {
    /// `None` if an access faults.
    pub fn run(&mut self, instruction: &Instruction) -> Option<()> {
        let mut ops = instruction.ops.iter();
        ops.try_for_each(|op| self.execute(op)).ok()
    }
}

struct Symbolic {
    terms: Terms,
    registers: [Term; 256],
    transfers: Vec<(Term, Term)>,
}

impl Domain for Recording<'_> {
    type Word = u32;
    type Fault = ();

    fn constant(&mut self, value: u32) -> u32 {
        value
    }
    fn get(&mut self, register: Register) -> u32 {
        self.machine.get(register)
    }
    fn set(&mut self, register: Register, value: u32) {
        self.machine.set(register, value);
    }
    fn apply(&mut self, operator: Operator, a: u32, b: u32, c: u32) -> u32 {
        self.machine.apply(operator, a, b, c)
    }
    fn load(&mut self, access: Access, address: u32) -> Result<u32, ()> {
        self.machine
            .load(access, address)
            .inspect(|&value| self.transfers.push((address, value)))
            .map_err(drop)
    }
    fn store(&mut self, access: Access, address: u32, value: u32) -> Result<(), ()> {
        self.transfers.push((address, value));
        self.machine.store(access, address, value).map_err(drop)
    }
}

impl Domain for Symbolic {
    type Word = Term;
    type Fault = ();

    fn constant(&mut self, value: u32) -> Term {
        self.terms.constant(value)
    }
    fn get(&mut self, register: Register) -> Term {
        self.registers[register.index()]
    }
    fn set(&mut self, register: Register, value: Term) {
        self.registers[register.index()] = value;
    }
    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        self.terms.apply(operator, a, b, c)
    }
    fn load(&mut self, _: Access, address: Term) -> Result<Term, ()> {
        let value = self.terms.variable(Range::ANY);
        self.transfers.push((address, value));
        Ok(value)
    }
    fn store(&mut self, _: Access, address: Term, value: Term) -> Result<(), ()> {
        self.transfers.push((address, value));
        Ok(())
    }
}

/// For an instruction that has run from the registers `before`. Each of `flags` holds 0 or 1.
pub fn assert_symbolic_run_agrees(
    instruction: &Instruction,
    before: &[u32],
    flags: &[Register],
    after: &Recording<'_>,
    context: &str,
) {
    let mut symbolic = Symbolic {
        terms: Terms::default(),
        registers: [Term::ZERO; 256],
        transfers: Vec::new(),
    };
    let mut values = Vec::new();
    for index in (0..Register::ARCHITECTURAL).filter(|&index| index != Register::ZERO.index()) {
        let is_flag = flags.iter().any(|own| own.index() == index);
        symbolic.registers[index] = symbolic.terms.variable(if is_flag {
            Range::between(0, 1)
        } else {
            Range::ANY
        });
        values.push(before[index]);
    }
    let runs = symbolic.holds(instruction.condition);
    instruction
        .ops
        .iter()
        .for_each(|op| symbolic.execute(op).unwrap());
    let loads = instruction
        .ops
        .iter()
        .filter(|op| op.transfer().is_some())
        .zip(&after.transfers)
        .filter(|(op, _)| op.writes().is_some());
    values.extend(loads.map(|(_, &(_, value))| value));
    let terms = &symbolic.terms;
    let mut valuation = Valuation::default();
    values
        .into_iter()
        .for_each(|value| valuation.push(terms, value));
    assert!(valuation.satisfies(terms, runs), "{context}");
    let transfers: Vec<(u32, u32)> = symbolic
        .transfers
        .iter()
        .map(|&(address, value)| {
            (
                valuation.value(terms, address),
                valuation.value(terms, value),
            )
        })
        .collect();
    assert_eq!(transfers, after.transfers, "{context}");
    for index in 0..=Register::TARGET.index() {
        assert_eq!(
            valuation.value(terms, symbolic.registers[index]),
            after.machine.registers[index],
            "register {index} of {context}"
        );
    }
}
