//! Runs the IR's operations on the words of one routine.

use std::collections::BTreeSet;

use super::word::{
    Given, PAIR, Path, Role, Slot, Slots, State, Tables, Word, constant_at, function_at,
    leads_to_code,
};
use crate::hardware::ir::{
    Access, Address, CODE_ADDRESS_BITS, Domain, Operator, Register, code_address,
};
use crate::hardware::platform::Region;
use crate::program::image::Image;
use crate::program::states::NULL_PAGE;

/// The most pointers that are kept apart where paths meet.
const MOST_CHOICES: usize = 64;
/// The most loads that lead from an argument to a word. A loop may follow a list without end.
const MOST_LOADS: u32 = 5;
/// The most words of arguments that are followed. `core::fmt` passes up to five fields as such.
pub const MOST_ARGUMENTS: usize = 32;

pub struct Machine<'a> {
    image: &'a Image,
    /// Empty if the routine has no symbol.
    extent: Region,
    pub role: Role,
    pub state: State,
    temporaries: [Word; 256],
    pub tables: Tables,
    /// The functions whose addresses it has formed.
    pub pointers: BTreeSet<Address>,
    pub names_vectors: bool,
    /// Whether it may give the core another table of vectors.
    pub moves_vectors: bool,
    pub stores_elsewhere: bool,
    /// The words that it stores behind its arguments: the index of each, and an offset.
    pub outputs: BTreeSet<(usize, i32)>,
    /// The most bytes below the entry's stack pointer that it has stored to.
    pub deepest_store: i32,
}

impl<'a> Machine<'a> {
    pub fn new(image: &'a Image, entry: Address, extent: Region) -> Self {
        let abi = image.architecture.abi();
        let mut tables = Tables::default();
        let mut registers = [Word::Any; Register::ARCHITECTURAL];
        registers[abi.stack_pointer.index()] = Word::TOP;
        registers[abi.link.index()] = Word::Link;
        for (index, register) in abi.arguments.iter().enumerate() {
            registers[register.index()] = tables.given(Path::Argument(index));
        }
        Self {
            image,
            extent,
            role: Role::of(image, entry),
            state: State {
                registers,
                slots: Slots::new(),
                shared_depth: i32::MIN,
            },
            temporaries: [Word::Any; 256],
            tables,
            pointers: BTreeSet::new(),
            names_vectors: false,
            moves_vectors: false,
            stores_elsewhere: false,
            outputs: BTreeSet::new(),
            deepest_store: 0,
        }
    }

    /// The pointers to code or to tables of it that `word` can be, if it is nothing else.
    pub fn choices(&self, word: Word) -> Option<Vec<u32>> {
        match word {
            Word::Number(value) => leads_to_code(self.image, value).then(|| vec![value]),
            Word::Pointers(index) => Some(self.tables.lists[index].clone()),
            _ => None,
        }
    }

    /// Other code may come to have `word`.
    pub fn share(&mut self, word: Word) {
        if let Word::Stack { most, .. } = word {
            self.state.shared_depth = self.state.shared_depth.max(most);
        }
    }

    fn join(&mut self, one: Word, other: Word) -> Word {
        if one == other {
            return one;
        }
        self.share(one);
        self.share(other);
        if let (Word::Given(a), Word::Given(b)) = (one, other)
            && a.path == b.path
            && a.offset.wrapping_sub(b.offset) % PAIR == 0
        {
            return self.indexed(a);
        }
        let is_doubtful = matches!(
            (one, other),
            (Word::Doubtful(_), _) | (_, Word::Doubtful(_))
        );
        let [a, b] = [one, other].map(|word| match word {
            Word::Doubtful(index) => Word::Pointers(index),
            _ => word,
        });
        let both = self
            .choices(a)
            .and_then(|a| Some([a, self.choices(b)?].concat()));
        match both.map(|all| self.tables.list(all)) {
            Some(index) if self.tables.lists[index].len() > MOST_CHOICES => Word::Any,
            Some(index) if is_doubtful => Word::Doubtful(index),
            Some(index) => Word::Pointers(index),
            None if self.is_outside(one) || self.is_outside(other) => Word::Foreign,
            None => Word::Any,
        }
    }

    /// A format's argument that only one of two paths has stored stays, as a doubtful one.
    fn join_slots(&mut self, one: Option<Slot>, other: Option<Slot>) -> Option<Slot> {
        let doubtful = |own: Slot| Slot {
            is_doubtful: true,
            ..own
        };
        let (Some(one), Some(other)) = (one, other) else {
            return one.or(other).map(doubtful);
        };
        let word = self.join(one.word, other.word);
        let is_pointer = |own: Slot| one.word != other.word && self.choices(own.word).is_some();
        Some(match (is_pointer(one), is_pointer(other)) {
            (true, false) => doubtful(one),
            (false, true) => doubtful(other),
            _ => Slot {
                word,
                is_doubtful: one.is_doubtful || other.is_doubtful,
            },
        })
    }

    /// Makes the present state cover `other` too, apart from its stack pointer.
    pub fn join_state(&mut self, other: &State) {
        let stack_pointer = self.image.architecture.abi().stack_pointer.index();
        for index in (0..Register::ARCHITECTURAL).filter(|&index| index != stack_pointer) {
            self.state.registers[index] =
                self.join(other.registers[index], self.state.registers[index]);
        }
        if self.state.slots != other.slots {
            let own = std::mem::take(&mut self.state.slots);
            let depths: BTreeSet<i32> = own.keys().chain(other.slots.keys()).copied().collect();
            for depth in depths {
                let both =
                    self.join_slots(other.slots.get(&depth).copied(), own.get(&depth).copied());
                self.state.slots.extend(both.map(|slot| (depth, slot)));
            }
        }
        self.state.shared_depth = self.state.shared_depth.max(other.shared_depth);
    }

    /// Whether it may, if called, lead out of the image.
    fn is_outside(&self, word: Word) -> bool {
        let Word::Number(value) = word else {
            return word == Word::Foreign;
        };
        let is_pointer = self.image.architecture.code_pointer(code_address(value)) == value;
        is_pointer && value >= NULL_PAGE && self.image.segment(value).is_none()
    }

    /// Only the arrays that `core::fmt` walks are known to hold pairs.
    fn indexed(&self, given: Given) -> Word {
        match self.role {
            Role::Other => Word::Any,
            _ => Word::Given(Given {
                offset: given.offset.rem_euclid(PAIR),
                is_indexed: true,
                ..given
            }),
        }
    }

    /// Code that has addresses in the frame may have stored there.
    pub fn doubt_shared(&mut self) {
        let shared = self.state.slots.range_mut(..=self.state.shared_depth);
        for (_, slot) in shared {
            // A sound program does not overwrite a return address.
            let is_return = |value: u32| {
                self.extent.contains(value) && function_at(self.image, value).is_none()
            };
            slot.is_doubtful |= match slot.word {
                Word::Number(value) => !is_return(value),
                word => word != Word::Link,
            };
        }
    }

    /// Forgets the slots that `bytes` bytes from `address` on meet.
    pub fn overwrite(&mut self, address: Word, bytes: u32) {
        if let Some(depth) = address.depth() {
            let last = depth.saturating_sub_unsigned(bytes);
            let is_kept = |own: i32, slot: &Slot| {
                own <= last || own >= depth + 4 || bytes > 4 && slot.word == Word::Link
            };
            self.state.slots.retain(|&own, slot| is_kept(own, slot));
        }
    }

    /// Leaves in the registers only what a callee cannot change.
    pub fn clobber(&mut self) {
        let abi = self.image.architecture.abi();
        for (register, word) in (0..).map(Register).zip(&mut self.state.registers) {
            if register != abi.stack_pointer && !abi.preserved.contains(&register) {
                *word = Word::Any;
            }
        }
    }

    /// Notes the addresses that an instruction has left in the registers of `written`.
    pub fn note_results(&mut self, written: u64) {
        let table = self.image.vectors.as_ref().filter(|own| own.start != 0);
        for index in (0..Register::ARCHITECTURAL).filter(|index| written >> index & 1 == 1) {
            if let Word::Number(value) = self.state.registers[index] {
                self.pointers.extend(function_at(self.image, value));
                self.names_vectors |=
                    table.is_some_and(|own| (own.start..own.end).contains(&value));
            }
        }
    }

    fn on_stack(operator: Operator, [least, most]: [i32; 2], number: u32) -> Option<Word> {
        let moved = |less: i32, more: i32| {
            Some(Word::Stack {
                least: least.checked_add(less)?,
                most: most.checked_add(more).filter(|&own| own < i32::MAX / 2)?,
            })
        };
        let signed = number as i32;
        match operator {
            Operator::Add => moved(signed.checked_neg()?, signed.checked_neg()?),
            Operator::Subtract => moved(signed, signed),
            // Aligns it downwards. It is a multiple of 4 already.
            Operator::And if signed < 0 && (!number + 1).is_power_of_two() => {
                moved(0, !signed & !3)
            }
            // The same, by shifting the low bits out and zeros in.
            Operator::ShiftRight if number < 16 => moved(0, ((1 << number) - 1) & !3),
            Operator::ShiftLeft if least < most => moved(0, 0),
            _ => None,
        }
    }

    fn is_table(&self, address: Address) -> bool {
        let image = self.image;
        image.jump_table(self.extent, address).is_some() || image.handlers_in(address).is_some()
    }

    /// Any word of the table among the constants that `start` lies in.
    fn entry_of(&mut self, start: Address) -> Word {
        if let Some(entries) = self.image.jump_table(self.extent, start) {
            return Word::Entry(self.tables.list(entries));
        }
        match self.image.handlers_in(start) {
            Some(handlers) if handlers.is_empty() => Word::Number(0),
            Some(handlers) => Word::Pointers(self.tables.list(handlers)),
            None => Word::Any,
        }
    }

    fn sum(&mut self, a: Word, b: Word) -> Option<Word> {
        Some(match (a, b) {
            (_, Word::Number(0)) => a,
            (Word::Indexed(start), Word::Number(more)) => Word::Indexed(start.wrapping_add(more)),
            (_, Word::Number(start)) if self.extent.contains(start) => Word::Indexed(start),
            (_, Word::Number(start)) if self.is_table(start) => Word::Indexed(start),
            (Word::Given(own), Word::Number(more)) => {
                let moved = Given {
                    offset: own.offset.wrapping_add_unsigned(more),
                    ..own
                };
                if own.is_indexed {
                    self.indexed(moved)
                } else {
                    Word::Given(moved)
                }
            }
            (Word::Given(own), Word::Any | Word::Even)
            | (Word::Any | Word::Even, Word::Given(own)) => self.indexed(own),
            (Word::Given(_), _) if a == b => Word::Even,
            _ => return None,
        })
    }

    /// For a store of `word` to `place`.
    fn note_table(&mut self, place: Address, word: Word) {
        let image = self.image;
        if let Some((system, vectors)) = image.architecture.system().zip(image.vectors.as_ref()) {
            let is_first = matches!(word, Word::Number(table) if vectors.lies_at(table));
            self.moves_vectors |= place == system.table_register && !is_first;
        }
    }

    fn load_from_frame(&mut self, depth: i32) -> Word {
        let count = self.image.architecture.abi().arguments.len();
        let index = usize::try_from(-depth / 4).map_or(usize::MAX, |own| own + count);
        let is_untouched = self.state.shared_depth < depth || self.role == Role::Formats;
        // A handler that has the slot's address can store another function there at any time.
        let is_function = |word: Word| match word {
            Word::Number(value) => function_at(self.image, value).is_some(),
            _ => matches!(word, Word::Pointers(_)),
        };
        match self.state.slots.get(&depth).copied() {
            Some(Slot {
                word,
                is_doubtful: false,
            }) if is_untouched || !is_function(word) => word,
            Some(Slot { word, .. }) => {
                let list = self.choices(word).map(|all| self.tables.list(all));
                list.map_or(Word::Any, Word::Doubtful)
            }
            None if depth <= 0 && index < MOST_ARGUMENTS && is_untouched => {
                self.tables.given(Path::Argument(index))
            }
            None => Word::Any,
        }
    }
}

impl Domain for Machine<'_> {
    type Word = Word;
    type Fault = std::convert::Infallible;

    fn constant(&mut self, value: u32) -> Word {
        Word::Number(value)
    }

    fn get(&mut self, register: Register) -> Word {
        match self.state.registers.get(register.index()) {
            _ if register == Register::ZERO => Word::Number(0),
            Some(&word) => word,
            None => self.temporaries[register.index()],
        }
    }

    fn set(&mut self, register: Register, word: Word) {
        match self.state.registers.get_mut(register.index()) {
            Some(_) if register.is_flag() => {}
            Some(slot) => *slot = word,
            None => self.temporaries[register.index()] = word,
        }
    }

    fn apply(&mut self, operator: Operator, a: Word, b: Word, c: Word) -> Word {
        let (a, b) = match (operator, a) {
            (Operator::Add, Word::Number(_)) => (b, a),
            _ => (a, b),
        };
        let mut on_entries = |index: usize, operand: &dyn Fn(u32) -> u32| {
            let entries = self.tables.lists[index].iter();
            let results = entries
                .map(|&own| operator.apply(own, operand(own), 0))
                .collect();
            Some(Word::Entry(self.tables.list(results)))
        };
        let result = match (a, b, c) {
            _ if operator == Operator::Select => Some(self.join(a, b)),
            (Word::Number(a), Word::Number(b), Word::Number(c)) => {
                Some(Word::Number(operator.apply(a, b, c)))
            }
            (Word::Stack { least, most }, Word::Number(number), _) => {
                Self::on_stack(operator, [least, most], number)
            }
            (Word::Entry(index), Word::Number(b), Word::Number(0)) => on_entries(index, &|_| b),
            (Word::Entry(index), _, Word::Number(0)) if a == b => on_entries(index, &|own| own),
            // A return address is aligned already.
            (Word::Link, Word::Number(bits), _) if operator == Operator::And && bits == !3 => {
                Some(a)
            }
            // A jump takes the address out of a pointer.
            (
                Word::Link | Word::Given(_) | Word::Pointers(_) | Word::Foreign,
                Word::Number(bits),
                _,
            ) if [
                (Operator::And, CODE_ADDRESS_BITS),
                (Operator::Xor, !CODE_ADDRESS_BITS),
            ]
            .contains(&(operator, bits)) =>
            {
                Some(a)
            }
            (_, Word::Number(1), _) if operator == Operator::ShiftLeft => Some(Word::Even),
            (Word::Even, Word::Number(1), _) | (Word::Number(1), Word::Even, _)
                if matches!(operator, Operator::Add | Operator::Or) =>
            {
                Some(Word::Odd)
            }
            (Word::Foreign, Word::Number(..NULL_PAGE), _) => Some(Word::Foreign),
            _ if operator == Operator::Add => self.sum(a, b),
            (Word::Given(_), Word::Number(less), _) if operator == Operator::Subtract => {
                self.sum(a, Word::Number(less.wrapping_neg()))
            }
            _ => None,
        };
        result.unwrap_or_else(|| {
            if matches!(
                operator,
                Operator::Add | Operator::Subtract | Operator::Or | Operator::And
            ) {
                self.share(a);
                self.share(b);
            }
            Word::Any
        })
    }

    fn load(&mut self, access: Access, address: Word) -> Result<Word, Self::Fault> {
        let image = self.image;
        let size = u32::from(access.size);
        let narrow = |word: u32| word & u32::MAX >> (32 - 8 * size);
        let core_number = image.architecture.traps().map(|own| own.core_number);
        Ok(match address {
            // Only the first core runs firmware that has vectors.
            Word::Number(address) if Some(address) == core_number && image.vectors.is_some() => {
                Word::Number(0)
            }
            Word::Number(address) if image.segment(address).is_none() => Word::Foreign,
            Word::Number(address) => {
                constant_at(image, address).map_or(Word::Any, |own| Word::Number(narrow(own)))
            }
            Word::Indexed(start) => match image.data_in_code(start) {
                Some(table) if self.extent.contains(start) => {
                    let places = (start..=table.end() - size).step_by(size as usize);
                    let entries = places
                        .filter_map(|own| image.word(own))
                        .map(narrow)
                        .collect();
                    Word::Entry(self.tables.list(entries))
                }
                _ if size == 4 => self.entry_of(start),
                _ => Word::Any,
            },
            Word::Foreign => Word::Foreign,
            _ if size < 4 => Word::Any,
            Word::Given(own) if self.tables.root(own.path).1 < MOST_LOADS => {
                self.tables.given(Path::Load(own))
            }
            _ => address
                .depth()
                .map_or(Word::Any, |depth| self.load_from_frame(depth)),
        })
    }

    fn store(&mut self, access: Access, address: Word, word: Word) -> Result<(), Self::Fault> {
        self.share(word);
        if let Word::Stack { most, .. } = address {
            self.deepest_store = self.deepest_store.max(most);
        }
        if let Some(depth) = address.depth() {
            self.overwrite(address, access.size.into());
            let slot = match word {
                _ if access.size < 4 => Slot {
                    word: Word::Any,
                    is_doubtful: false,
                },
                Word::Doubtful(index) => Slot {
                    word: Word::Pointers(index),
                    is_doubtful: true,
                },
                _ => Slot {
                    word,
                    is_doubtful: false,
                },
            };
            self.state.slots.insert((depth + 3) & !3, slot);
            return Ok(());
        }
        self.stores_elsewhere = true;
        self.share(address);
        match address {
            Word::Number(place) => self.note_table(place, word),
            Word::Given(own) if let Path::Argument(index) = self.tables.paths[own.path] => {
                self.outputs
                    .extend((access.size == 4).then_some((index, own.offset)));
            }
            _ if self.role == Role::Formats => {}
            _ => self.doubt_shared(),
        }
        Ok(())
    }
}
