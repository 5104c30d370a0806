//! The state in which the harness starts, and the turning of its call into that of any caller.

use std::sync::Arc;

use super::known::Known;
use super::machine::{LowBits, Machine, Text};
use super::place::{Held, Place, SPARE_STACKS};
use super::state::State;
use super::symbols::{Role, Symbols};
use super::value::{Drift, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::sim::EXIT;
use crate::analysis::term::Range;
use crate::hardware::ir::{Address, Operator, Register};
use crate::program::bounds::Routines;
use crate::program::entry::{Choice, Holder, STACK, Stage, hand_over};
use crate::program::image::{Scalar, ScalarKind};
use crate::program::subject::Subject;

/// So many numbers of one type in a row are a buffer.
const SHORTEST_BUFFER: usize = 6;

/// Up to four bytes of the input buffer.
pub struct Argument {
    pub offset: u32,
    pub size: u32,
    pub value: Value,
}

/// The most bytes of a detached call.
pub const STAND_IN_SIZE: u32 = 512;

/// An object that stands for any which a detached call is given, by its index in their layout.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum StandIn {
    Written = 1,
    Read,
    /// It may lie in flash.
    Constant,
}

impl StandIn {
    pub fn pointer(self, state: &mut State<'_>, low: LowBits) -> Value {
        let object = self as usize;
        state.set(Place::low_bits(object), low.packed().into());
        let (home, addresses) = &mut state.symbols.objects[object];
        // The bytes that it stands for may be fewer, and so start later.
        *addresses = Range::between(1, state.symbols.subject.abi().end_of_memory);
        pointer_to(object, *home)
    }
}

/// The same subject, with no objects but its stack and the stand-ins.
pub fn with_stand_ins<'s>(subject: &Subject<'s>) -> Subject<'s> {
    let may_be_constant = [false, false, true];
    Subject {
        layout: Arc::new(subject.layout.with_bytes(
            STAND_IN_SIZE,
            &may_be_constant,
            subject.image,
            subject.platform,
        )),
        ..subject.clone()
    }
}

/// Whether a sweep covers all that unrolling would, of what can change from outside.
pub fn suits(subject: &Subject<'_>) -> bool {
    let layout = &subject.layout;
    let is_varied_later = layout.objects.iter().any(|object| {
        let has_borrows = object
            .element
            .iter()
            .any(|ty| !ty.borrow_counts().is_empty());
        object.is_location || object.is_shared && object.is_built && has_borrows
    });
    let has_room = layout.objects.len() + SPARE_STACKS <= u8::MAX.into();
    layout.gap.is_none()
        && layout.links.is_empty()
        && has_room
        && !is_varied_later
        && subject.states.rivals.all.is_empty()
        && !Routines::new(subject).may_meet_bounds()
}

fn pointer_to(object: usize, home: Address) -> Value {
    Value {
        drift: Drift::of(object as u8),
        ..Value::number(home)
    }
}

/// The cell that `address` lies in before anything is stored there: its start, size and value.
fn first_cell(symbols: &mut Symbols<'_>, address: Address) -> (Address, u8, Value) {
    let subject = symbols.subject;
    let word = address & !3;
    let mut any =
        |start: Address, size: u8, range: Range| (start, size, symbols.free(Known::of(range)));
    if subject.choices.contains(address) {
        let wanted = (address - subject.choices.origin) as usize / 4;
        let mut objects = subject.layout.objects.iter().enumerate();
        let listed = objects
            .find(|(_, own)| matches!(own.holder, Holder::Listed { site, .. } if site == wanted));
        return match listed {
            Some((index, object)) => (word, 4, pointer_to(index, object.home)),
            None => any(
                word,
                4,
                Range::between(0, Choice::Borrow(wanted).most(subject.abi())),
            ),
        };
    }
    let is_in_image =
        subject.image.segment(address).is_some() && !subject.arguments.contains(address);
    if is_in_image && !subject.is_free_static(address) {
        return (
            address,
            1,
            Value::number(subject.initial_byte(address).into()),
        );
    }
    match subject.states.fields.at(address) {
        Some(field) => any(field.address, field.size as u8, field.into()),
        None => any(address, 1, Range::of_bytes(1)),
    }
}

/// For a call that returns to `back`.
fn blank<'s>(subject: &'s Subject<'s>, stack_pointer: Value, back: Address) -> State<'s> {
    let mut state = State::new(subject, first_cell);
    let abi = subject.abi();
    let link = subject.image.architecture.code_pointer(back);
    state.set(Place::of(abi.stack_pointer), stack_pointer.into());
    state.set(Place::of(abi.link), Value::number(link).into());
    if let Some(mask) = abi.set_at_reset() {
        state.set(Place::of(mask), Value::number(1).into());
    }
    for (index, object) in subject.layout.objects.iter().enumerate() {
        let home = if index == STACK {
            stack_pointer.constant
        } else {
            object.home
        };
        state
            .symbols
            .objects
            .push((home, subject.addresses_of(index, home).into()));
        let known = LowBits {
            count: object.alignment.ilog2(),
            value: 0,
        };
        state.set(Place::low_bits(index), known.packed().into());
    }
    // A call sets one up as it moves there.
    let spares = [(0, Range::ANY); SPARE_STACKS];
    state.symbols.objects.extend(spares);
    state
}

/// Gives the machine, and the numbers in its input buffer.
pub fn for_harness<'s>(subject: &'s Subject<'s>) -> (Machine<'s>, Vec<Argument>) {
    let mut state = blank(subject, Value::number(subject.stack.end()), EXIT);
    let arguments = fill_buffer(&mut state, subject);
    let mut machine = Machine::new(subject, state);
    machine.texts = texts(subject, &arguments);
    (machine, arguments)
}

fn texts(subject: &Subject<'_>, arguments: &[Argument]) -> Vec<Text> {
    let scalars = subject.marked.shape().scalars();
    let symbol_at = |offset: u32| {
        let index = arguments.iter().position(|own| own.offset == offset);
        arguments[index.expect("each scalar is an argument")]
            .value
            .symbol
    };
    // Each string's length comes before its bytes, and so parts it from the one before.
    let runs = scalars.chunk_by(|a, b| a.kind == b.kind);
    let text = |bytes: &[Scalar]| Text {
        offset: bytes[0].offset - 4,
        length: symbol_at(bytes[0].offset - 4),
        bytes: bytes.iter().map(|own| symbol_at(own.offset)).collect(),
    };
    runs.filter(|run| run[0].kind == ScalarKind::Text)
        .map(text)
        .collect()
}

/// For any call of one of the compiler's routines, which returns to `back`.
pub fn for_routine<'s>(subject: &'s Subject<'s>, back: Address) -> Machine<'s> {
    let abi = subject.abi();
    let top = subject.stack.end() - abi.stack_alignment;
    let mut machine = Machine::new(subject, blank(subject, pointer_to(STACK, top), back));
    machine.is_in_routine = true;
    // Some call others with the stack aligned to a word only.
    let known = LowBits { count: 2, value: 0 };
    machine
        .state
        .set(Place::low_bits(STACK), known.packed().into());
    let unknown = abi
        .general
        .iter()
        .chain(abi.float_arguments)
        .map(|&own| (own, u32::MAX));
    let controls = abi.controls.iter().map(|own| (own.register, own.most));
    for (register, most) in unknown.chain(controls).chain(abi.flags.iter().copied()) {
        let held = machine.up_to(most);
        machine.write(register, held);
    }
    machine
}

fn fill_buffer(state: &mut State<'_>, subject: &Subject<'_>) -> Vec<Argument> {
    let scalars = subject.marked.shape().scalars();
    let are_alike = |a: &Scalar, b: &Scalar| (a.size, a.kind, a.most) == (b.size, b.kind, b.most);
    let mut arguments = Vec::new();
    for run in scalars.chunk_by(are_alike) {
        for (scalar, start) in run
            .iter()
            .flat_map(|own| (0..own.size).step_by(4).map(move |start| (own, start)))
        {
            let (offset, size) = (scalar.offset + start, scalar.size.min(4));
            let range = match scalar.size {
                ..=4 => Range::between(scalar.least as u32, scalar.most as u32),
                _ => Range::ANY,
            };
            let value = state.symbols.free(Known::of(range));
            let mut lengths = subject
                .layout
                .objects
                .iter()
                .filter_map(|object| object.length);
            state.symbols.get_mut(value.symbol).role = match run.len() {
                _ if lengths.any(|(at, _)| at == offset) => Role::Length,
                SHORTEST_BUFFER.. if range.least == 0 => Role::Element(range.most),
                _ => Role::Plain,
            };
            state.set(
                Place::Memory(subject.arguments.origin + offset, size as u8),
                value.into(),
            );
            arguments.push(Argument {
                offset,
                size,
                value,
            });
        }
    }
    arguments
}

impl Machine<'_> {
    /// A store to any of a large buffer forgets each cell of it. This leaves few to forget.
    pub fn thin_large_buffers(&mut self) {
        for object in self.subject.layout.objects.iter().skip(STACK + 1) {
            if !object.is_shared && object.size as usize > effort::WIDEST_STORE {
                self.state
                    .forget_unknown(object.home..object.home + object.size);
            }
        }
    }

    /// Leaves only what their types say of the low bits of objects' addresses.
    pub fn forget_low_bits(&mut self) {
        for (index, object) in self
            .subject
            .layout
            .objects
            .iter()
            .enumerate()
            .skip(STACK + 1)
        {
            let known = LowBits {
                count: object.alignment.ilog2(),
                value: 0,
            };
            self.state
                .set(Place::low_bits(index), known.packed().into());
        }
    }
}

/// False if the call is not as the layout says.
pub fn become_any(machine: &mut Machine<'_>) -> bool {
    let subject = machine.subject;
    let places = (0..Register::ARCHITECTURAL as u8).map(|own| Place::of(Register(own)));
    let before: Vec<Held> = places
        .clone()
        .map(|place| machine.state.get(place))
        .collect();
    let mut stage = Abstract {
        registers: before.clone(),
        machine,
    };
    let stack_pointer = before[subject.abi().stack_pointer.index()];
    stage.machine.needed |= stack_pointer.sources;
    let is_as_said = hand_over(&mut stage, &subject.layout, subject.marked).is_some();
    let registers = stage.registers;
    for ((place, new), old) in places.zip(registers).zip(before) {
        if new != old {
            machine.state.set(place, new);
        }
    }
    is_as_said
}

struct Abstract<'r, 's> {
    machine: &'r mut Machine<'s>,
    registers: Vec<Held>,
}

impl Abstract<'_, '_> {
    /// What is done next may turn on any word that is a number.
    fn noted(&mut self, held: Held) -> Held {
        if held.value.as_number().is_none() {
            return held;
        }
        self.machine.needed |= held.sources;
        held.value.into()
    }
}

impl Stage for Abstract<'_, '_> {
    type Word = Held;
    /// A cell and its size, at the cell's first byte.
    type Byte = Option<(Held, u8)>;

    fn constant(&mut self, value: u32) -> Held {
        Value::number(value).into()
    }

    fn apply(&mut self, operator: Operator, a: Held, b: Held, c: Held) -> Held {
        let held = self.machine.compute(operator, a, b, c);
        let held = self.machine.evaluated(held);
        self.noted(held)
    }

    fn number(&self, word: Held) -> Option<u32> {
        word.value.as_number()
    }

    fn register(&mut self, register: Register) -> &mut Held {
        &mut self.registers[register.index()]
    }

    fn load(&mut self, address: Address, size: u32) -> Held {
        let held = self.machine.state.get(Place::Memory(address, size as u8));
        self.noted(held)
    }

    fn store(&mut self, address: Address, size: u32, value: Held) {
        self.machine
            .state
            .set(Place::Memory(address, size as u8), value);
    }

    fn take(&mut self, address: Address, size: u32) -> Vec<Self::Byte> {
        // The address may have come from any argument.
        let carriers = self.machine.subject.abi().arguments.iter();
        let numbers = carriers.map(|own| self.registers[own.index()]);
        for held in numbers.filter(|held| held.value.as_number() == Some(address)) {
            self.machine.needed |= held.sources;
        }
        self.machine.state.take(address, size)
    }

    fn put(&mut self, address: Address, bytes: &[Self::Byte]) {
        self.machine.state.put_all(address, bytes);
    }

    fn choose(&mut self, choice: Choice, _: Held) -> Held {
        self.machine.up_to(choice.most(self.machine.subject.abi()))
    }

    fn vary(&mut self, most: u32, _: Held) -> Held {
        self.machine.up_to(most)
    }

    fn place(&mut self, object: usize, default: Address) -> (Address, Held) {
        let subject = self.machine.subject;
        let symbols = &mut self.machine.state.symbols;
        if object == STACK {
            symbols.objects[STACK] = (default, subject.addresses_of(STACK, default).into());
        }
        let (home, _) = symbols.objects[object];
        (home, pointer_to(object, home).into())
    }

    fn renew_stack(&mut self, _: Address) {
        let stack = self.machine.subject.stack;
        self.machine.state.forget(stack.origin..stack.end());
    }
}
