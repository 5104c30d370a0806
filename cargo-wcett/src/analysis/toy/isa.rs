//! The toy's instruction set. An instruction is one word: an opcode, two registers and a number.

use object::elf::RelocationType;

use crate::hardware::arch::{Abi, Architecture, BlockWord, Features, Helper, Relocation, Words};
use crate::hardware::ir::{
    Access, Address, Addressing, Class, Condition, Direction, Flow, Instruction, Mode, Op, Operand,
    Operator, Register,
};

/// By opcode. With registers `x` and `y` and the number `n`:
///
/// - `add`, `and`, `xor`, `shift` and `less` set `x` to that of `y` and `n`. `mix` adds `y` to `x`.
/// - `set` and `high` set `x` to `n`, and to `n << 16`. `divide` divides `x` by `y`.
/// - `load` and `store` move a byte between `x` and the address `y + n`.
/// - `zero` and `some` jump to `n` if `x` is 0, and if it is not. `jump` and `call` always do.
/// - `go` and `enter` jump to and call the address in `x`.
/// - `slow` takes `n` cycles, and `trap` is not known.
pub const MNEMONICS: [&str; 19] = [
    "trap", "add", "and", "xor", "shift", "less", "mix", "set", "high", "divide", "load", "store",
    "zero", "some", "jump", "call", "go", "enter", "slow",
];
/// By number. The function's arguments are in `a` and `b`, and `s` is the harness's own.
pub const REGISTERS: [&str; 8] = ["s", "link", "stack", "a", "b", "t", "u", "v"];

static ABI: Abi = Abi {
    stack_pointer: Register(2),
    link: Register(1),
    stack_alignment: 4,
    push_reach: 0,
    end_of_memory: 0xE000_0000,
    arguments: &[Register(3), Register(4)],
    aligns_register_pairs: false,
    float_arguments: &[],
    results: &[Register(3)],
    further_results: &[],
    largest_result: 4,
    saved: &[Register(0)],
    preserved: &[Register(0)],
    general: &[
        Register(3),
        Register(4),
        Register(5),
        Register(6),
        Register(7),
    ],
    controls: &[],
    starts_masked: false,
    flags: &[],
    cleared: &[],
};

#[derive(Debug)]
pub struct Toy;

pub fn encode(opcode: usize, registers: [usize; 2], number: u32) -> u32 {
    (opcode << 24 | registers[0] << 20 | registers[1] << 16) as u32 | number
}

impl Architecture for Toy {
    fn alignment(&self) -> u32 {
        4
    }

    fn decode(&self, address: Address, word: u32, _: Mode) -> Instruction {
        let [x, y] = [20, 16].map(|shift| Register((word >> shift & 7) as u8));
        let n = word & 0xFFFF;
        let plain = |ops: &[Op]| Instruction {
            address,
            size: 4,
            condition: Condition::Always,
            ops: ops.to_vec(),
            flow: Flow::Next,
            class: Class::Alu,
            mode: 0,
        };
        let compute = |operator, a: Register, b: Operand| {
            plain(&[Op::Compute {
                operator,
                to: x,
                a: a.into(),
                b,
                c: Register::ZERO,
            }])
        };
        let branch = |flow, ops: &[Op]| Instruction {
            flow,
            class: Class::Branch,
            ..plain(ops)
        };
        let transfer = |direction, op| {
            let class = Class::Single {
                direction,
                write_back: false,
                narrow: false,
                addressing: Addressing::Offset,
            };
            Instruction {
                class,
                ..plain(&[op])
            }
        };
        let access = Access {
            size: 1,
            alignment_mask: 0,
        };
        let place = Operand::from(y).plus(n);
        let link = Op::Move {
            to: ABI.link,
            from: (address + 4).into(),
        };
        let aim = Op::Move {
            to: Register::TARGET,
            from: x.into(),
        };
        match self.mnemonic(address, word).as_str() {
            "add" => compute(Operator::Add, y, n.into()),
            "and" => compute(Operator::And, y, n.into()),
            "xor" => compute(Operator::Xor, y, n.into()),
            "shift" => compute(Operator::ShiftRight, y, n.into()),
            "less" => compute(Operator::LessUnsigned, y, n.into()),
            "mix" => compute(Operator::Add, x, y.into()),
            "set" => plain(&[Op::Move {
                to: x,
                from: n.into(),
            }]),
            "high" => plain(&[Op::Move {
                to: x,
                from: (n << 16).into(),
            }]),
            "divide" => Instruction {
                class: Class::Divide {
                    signed: false,
                    operands: [x, y],
                },
                ..compute(Operator::DivideUnsigned, x, y.into())
            },
            "load" => transfer(
                Direction::Load,
                Op::Load {
                    access,
                    to: x,
                    address: place,
                },
            ),
            "store" => transfer(
                Direction::Store,
                Op::Store {
                    access,
                    from: x.into(),
                    address: place,
                },
            ),
            "zero" => Instruction {
                condition: Condition::Zero(x),
                ..branch(Flow::Jump(n), &[])
            },
            "some" => Instruction {
                condition: Condition::NonZero(x),
                ..branch(Flow::Jump(n), &[])
            },
            "jump" => branch(Flow::Jump(n), &[]),
            "call" => branch(Flow::Call(n), &[link]),
            "go" => branch(Flow::IndirectJump, &[aim]),
            "enter" => branch(Flow::IndirectCall, &[aim, link]),
            "slow" => Instruction {
                class: Class::Multiple {
                    direction: Direction::Load,
                    write_back: false,
                    count: n as u8,
                },
                ..plain(&[])
            },
            _ => branch(Flow::Unknown, &[]),
        }
    }

    fn flow_in_context(
        &self,
        instruction: &Instruction,
        _: Words<'_>,
        _: &dyn Fn(Address) -> bool,
    ) -> Flow {
        instruction.flow
    }

    fn disassemble(&self, address: Address, word: u32) -> String {
        self.mnemonic(address, word)
    }

    fn mnemonic(&self, _: Address, word: u32) -> String {
        MNEMONICS
            .get(word as usize >> 24)
            .copied()
            .unwrap_or("trap")
            .into()
    }

    fn register_name(&self, register: Register) -> String {
        REGISTERS[register.index()].into()
    }

    fn code_pointer(&self, address: Address) -> u32 {
        address
    }

    fn abi(&self) -> &'static Abi {
        &ABI
    }

    fn features(&self) -> Features {
        Features {
            divides: true,
            has_fpu: false,
            has_atomic_updates: false,
        }
    }

    fn own_helper(&self, name: &str) -> Option<Helper> {
        (name == "helper").then_some(Helper::Other)
    }

    // The rest is for ELF files, which the toy has none of.

    fn machine(&self) -> object::Architecture {
        object::Architecture::Unknown
    }

    fn bare_call(&self, _: Address, _: Address) -> Vec<u8> {
        Vec::new()
    }

    fn is_only_a_vector(&self, _: &str) -> bool {
        false
    }

    fn relocation(&self, _: RelocationType, _: Address, _: u32) -> Option<Relocation> {
        None
    }

    fn fixed_bits_of_branch(&self, word: u32, _: u8) -> u32 {
        word & !0xFFFF
    }

    fn unused_sections(&self) -> &'static str {
        ""
    }

    fn launcher_block(&self) -> Vec<BlockWord> {
        Vec::new()
    }

    fn launcher_code(&self, _: Address, _: Address, _: &[Address]) -> Vec<u8> {
        Vec::new()
    }
}
