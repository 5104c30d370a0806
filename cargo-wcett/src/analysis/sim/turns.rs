//! Finds the changes to an input that may turn its run another way.
//!
//! Each word remembers a part of the input that it came from. Where it is compared, that part is
//! moved by the difference. This is only a guess: the changed input is run like any other.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{EXIT, Input, Machine};
use crate::hardware::ir::{
    Access, Address, Domain, Flow, Instruction, Mode, Operator, Register, code_address,
};
use crate::hardware::platform::Region;
use crate::program::subject::Subject;

/// Up to four bytes of the input buffer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin {
    pub offset: u32,
    pub size: u8,
    /// The first and the last offset of all parts that the word is made of.
    extent: (u32, u32),
}

/// With `value` at `origin`, the two sides of some comparison may be equal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Turn {
    pub origin: Origin,
    pub value: u32,
}

impl Origin {
    fn of_both(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        let Some((one, other)) = one.zip(other) else {
            return one.or(other);
        };
        let [(first, last), (other_first, other_last)] = [one.extent, other.extent];
        Some(Self {
            extent: (first.min(other_first), last.max(other_last)),
            ..one
        })
    }

    /// The turns that may make up for `lack`.
    fn turns(self, lack: u32, input: &Input) -> Vec<Turn> {
        let turn = |origin: Self, change: &dyn Fn(u32) -> u32| {
            let bytes = input.bytes.get(origin.offset as usize..)?;
            let bytes = bytes.get(..origin.size.into())?.iter();
            let old = bytes.rfold(0, |all, &byte| all << 8 | u32::from(byte));
            let value = change(old) & u32::MAX >> (32 - 8 * origin.size);
            Some(Turn { origin, value })
        };
        let mut turns = Vec::from_iter(turn(self, &|old| old.wrapping_add(lack)));
        let (first, last) = self.extent;
        // The bytes of one number lie closer together than those of a checksum.
        if last - first >= 4 {
            // A sum of 16 bits may have been inverted, swapped, or shifted up for its test.
            let sum = (if lack as u16 == 0 { lack >> 16 } else { lack }) as u16;
            // Other tests may hold some bytes as they are, so each run tries another place.
            let offset = first + u32::from(sum) % (last - first);
            let halfword = Self {
                offset,
                size: 2,
                ..self
            };
            for change in [sum, sum.wrapping_neg()] {
                turns.extend(turn(halfword, &|old| old + u32::from(change)));
                turns.extend(turn(halfword, &|old| {
                    let swapped = (old as u16).swap_bytes().wrapping_add(change);
                    swapped.swap_bytes().into()
                }));
            }
        }
        turns
    }
}

type Word = (u32, Option<Origin>);

struct Traced<'m, 'a> {
    machine: &'m mut Machine<'a>,
    buffer: Region,
    registers: [Option<Origin>; 256],
    /// By the first address of each store.
    stored: FxHashMap<Address, Option<Origin>>,
    /// Each origin that the function has compared, with what it lacked of the other side.
    compared: Vec<(Origin, u32)>,
    is_timed: bool,
}

impl Traced<'_, '_> {
    fn origin(&self, address: Address, size: u8) -> Option<Origin> {
        let offset = address.wrapping_sub(self.buffer.origin);
        let mut lanes = (0..4).map(|lane| (lane, self.stored.get(&address.wrapping_sub(lane))));
        match lanes.find_map(|(lane, stored)| Some((lane, *stored?))) {
            Some((lane, Some(whole))) if lane < whole.size.into() => Some(Origin {
                offset: whole.offset + lane,
                size: size.min(whole.size - lane as u8),
                ..whole
            }),
            Some((0, _)) => None,
            _ => self.buffer.contains(address).then_some(Origin {
                offset,
                size,
                extent: (offset, offset),
            }),
        }
    }
}

impl Domain for Traced<'_, '_> {
    type Word = Word;
    type Fault = ();

    fn constant(&mut self, value: u32) -> Word {
        (value, None)
    }

    fn get(&mut self, register: Register) -> Word {
        (self.machine.get(register), self.registers[register.index()])
    }

    fn set(&mut self, register: Register, (value, origin): Word) {
        self.machine.set(register, value);
        self.registers[register.index()] = origin;
    }

    fn apply(&mut self, operator: Operator, a: Word, b: Word, c: Word) -> Word {
        let value = operator.apply(a.0, b.0, c.0);
        let other = match operator {
            Operator::Equal | Operator::LessUnsigned => b.0,
            // With the inverted word, this is how a core subtracts.
            Operator::Carry => !b.0,
            Operator::Select => return (value, if c.0 != 0 { a.1 } else { b.1 }),
            _ => return (value, Origin::of_both(a.1, b.1)),
        };
        if self.is_timed {
            let lack = other.wrapping_sub(a.0);
            self.compared.extend(a.1.map(|origin| (origin, lack)));
            self.compared
                .extend(b.1.map(|origin| (origin, lack.wrapping_neg())));
        }
        (value, None)
    }

    fn load(&mut self, access: Access, (address, _): Word) -> Result<Word, ()> {
        let value = self.machine.load(access, address).map_err(drop)?;
        Ok((value, self.origin(address, access.size)))
    }

    fn store(&mut self, access: Access, (address, _): Word, word: Word) -> Result<(), ()> {
        let (value, origin) = word;
        let size = |whole: Origin| whole.size.min(access.size);
        let kept = origin.map(|whole| Origin {
            size: size(whole),
            ..whole
        });
        self.stored.insert(address, kept);
        self.machine.store(access, address, value).map_err(drop)
    }
}

pub struct TurnFinder<'a> {
    subject: &'a Subject<'a>,
    machine: Machine<'a>,
    decoded: FxHashMap<(Address, Mode), Option<Instruction>>,
    /// In all runs so far.
    pub instructions: u64,
}

impl<'a> TurnFinder<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        Self {
            subject,
            machine: Machine::of(subject),
            decoded: FxHashMap::default(),
            instructions: 0,
        }
    }

    /// Those of the first `most` instructions of the harness's run, the last first.
    pub fn turns(&mut self, input: &Input, most: u64) -> Vec<Turn> {
        let mut seen = FxHashSet::default();
        let all = self
            .comparisons(input, most)
            .into_iter()
            .rev()
            .flat_map(|(origin, lack)| origin.turns(lack, input));
        all.filter(|&own| seen.insert(own)).collect()
    }

    fn comparisons(&mut self, input: &Input, most: u64) -> Vec<(Origin, u32)> {
        let subject = self.subject;
        self.machine.reset(subject, input);
        let mut traced = Traced {
            machine: &mut self.machine,
            buffer: Region::new(subject.arguments.origin, input.bytes.len() as u32),
            registers: [None; 256],
            stored: FxHashMap::default(),
            compared: Vec::new(),
            is_timed: false,
        };
        let mut next = (subject.marked.entry, 0);
        let last = self.instructions + most;
        while next.0 != EXIT && !subject.is_panic(next.0) && self.instructions < last {
            self.instructions += 1;
            traced.is_timed |= next.0 == subject.marked.function;
            let decode = || subject.image.decode(next.0, next.1);
            let Some(instruction) = self.decoded.entry(next).or_insert_with(decode) else {
                break;
            };
            next = (instruction.next(), instruction.mode);
            if traced.holds(instruction.condition).0 == 0 {
                continue;
            }
            if instruction.ops.iter().any(|op| traced.execute(op).is_err()) {
                break;
            }
            match instruction.flow {
                Flow::Next => {}
                Flow::Jump(target) | Flow::Call(target) => next = (target, 0),
                Flow::IndirectJump | Flow::IndirectCall => {
                    next = (code_address(traced.get(Register::TARGET).0), 0)
                }
                Flow::Unknown => break,
            }
        }
        traced.compared
    }
}
