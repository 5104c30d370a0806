//! Applies one caller's choices to the machine, and writes the result down for other emulators.

use std::collections::BTreeMap;

use super::{Input, Machine, Simulator};
use crate::hardware::arch::BlockWord;
use crate::hardware::ir::{Address, Operator, Register};
use crate::hardware::platform::Region;
use crate::program::entry::{Caller, Choice, Holder, STACK, Stage, hand_over};
use crate::program::subject::Subject;

struct Concrete<'m, 'a> {
    machine: &'m mut Machine<'a>,
    subject: &'m Subject<'a>,
    caller: &'m Caller,
    /// The memory of each object.
    placed: Vec<Region>,
}

impl Stage for Concrete<'_, '_> {
    type Word = u32;
    type Byte = u8;

    fn constant(&mut self, value: u32) -> u32 {
        value
    }

    fn apply(&mut self, operator: Operator, a: u32, b: u32, c: u32) -> u32 {
        operator.apply(a, b, c)
    }

    fn number(&self, word: u32) -> Option<u32> {
        Some(word)
    }

    fn register(&mut self, register: Register) -> &mut u32 {
        &mut self.machine.registers[register.index()]
    }

    fn load(&mut self, address: Address, size: u32) -> u32 {
        let bytes = self
            .machine
            .read(address, size as usize)
            .unwrap_or_default();
        bytes
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u32::from(byte))
    }

    fn store(&mut self, address: Address, size: u32, value: u32) {
        self.machine
            .write(address, &value.to_le_bytes()[..size as usize]);
    }

    fn take(&mut self, address: Address, size: u32) -> Vec<u8> {
        self.machine
            .read(address, size as usize)
            .unwrap_or_default()
            .to_vec()
    }

    fn put(&mut self, address: Address, bytes: &[u8]) {
        self.machine.write(address, bytes);
    }

    fn choose(&mut self, choice: Choice, leftover: u32) -> u32 {
        self.caller.value(&self.subject.layout, choice, leftover)
    }

    fn vary(&mut self, _: u32, leftover: u32) -> u32 {
        leftover
    }

    fn place(&mut self, object: usize, default: Address) -> (Address, u32) {
        let address = self.choose(Choice::Address(object), default);
        self.placed.push(Region::new(
            address,
            self.subject.layout.objects[object].size,
        ));
        (address, address)
    }

    fn renew_stack(&mut self, stack_pointer: Address) {
        self.machine.clear_stack();
        for (&choice, word) in self
            .caller
            .0
            .range(Choice::Stale(STACK, i32::MIN)..Choice::Stale(STACK, 0))
        {
            let Choice::Stale(_, offset) = choice else {
                continue;
            };
            self.machine.write(
                stack_pointer.wrapping_add_signed(offset),
                &word.to_le_bytes(),
            );
        }
    }
}

impl<'a> Machine<'a> {
    /// Writes the list from which the harness reads where referents lie and how cells are borrowed.
    pub(super) fn list_choices(&mut self, subject: &Subject<'_>, caller: &Caller) {
        let Some(switch) = subject.image.choices_switch else {
            return;
        };
        let list = subject.choices.origin;
        self.write(switch, &list.to_le_bytes());
        for (index, object) in subject.layout.objects.iter().enumerate() {
            let Holder::Listed { site, default } = object.holder else {
                continue;
            };
            let address = caller.value(&subject.layout, Choice::Address(index), default);
            self.write(list + 4 * site as u32, &address.to_le_bytes());
        }
        for (&choice, how) in caller
            .0
            .range(Choice::Borrow(0)..=Choice::Borrow(usize::MAX))
        {
            let Choice::Borrow(site) = choice else {
                continue;
            };
            self.write(list + 4 * site as u32, &how.to_le_bytes());
        }
    }

    /// At the harness's call. Gives the memory of each object, or `None` if the call is not as the
    /// layout says.
    pub(super) fn become_caller(
        &mut self,
        subject: &Subject<'a>,
        caller: &Caller,
    ) -> Option<Vec<Region>> {
        let mut stage = Concrete {
            machine: self,
            subject,
            caller,
            placed: Vec::new(),
        };
        hand_over(&mut stage, &subject.layout, subject.marked)?;
        Some(stage.placed)
    }
}

/// What to write into memory so that the launcher makes a caller's call.
#[derive(Default)]
pub struct Launch {
    pub bytes: BTreeMap<Address, u8>,
    /// How many device reads the harness makes, which the launcher leaves out.
    pub skipped_reads: usize,
}

impl Launch {
    /// Empty for the harness's own call.
    pub fn of(subject: &Subject<'_>, input: &Input) -> Self {
        let mut simulator = Simulator::new(subject);
        if input.caller.is_harness() || !simulator.run_harness(input).entered {
            return Self::default();
        }
        let Simulator {
            machine, placed, ..
        } = &mut simulator;
        let image = subject.image;
        let mut bytes: BTreeMap<Address, u8> = machine.changed_statics(subject, input);
        let stack_pointer = machine.stack_pointer();
        let stale = input.caller.0.keys().filter_map(|choice| match *choice {
            Choice::Stale(STACK, offset) => {
                Some(Region::new(stack_pointer.wrapping_add_signed(offset), 4))
            }
            _ => None,
        });
        for region in placed.iter().copied().chain(stale) {
            let contents = machine
                .read(region.origin, region.length as usize)
                .unwrap_or_default();
            bytes.extend((region.origin..).zip(contents.iter().copied()));
        }
        let word = |word: BlockWord| match word {
            BlockWord::Saved => 0,
            BlockWord::Register(register) => machine.registers[register.index()],
            BlockWord::Function => image.architecture.code_pointer(subject.marked.function),
            BlockWord::Return(offset) => image.shared_launcher() + offset,
        };
        let block = image
            .architecture
            .launcher_block()
            .into_iter()
            .map(word)
            .flat_map(u32::to_le_bytes);
        bytes.extend((subject.layout.block..).zip(block));
        bytes.extend((image.launcher_switch..).zip(subject.layout.block.to_le_bytes()));
        Self {
            bytes,
            skipped_reads: machine.reads.len(),
        }
    }
}
