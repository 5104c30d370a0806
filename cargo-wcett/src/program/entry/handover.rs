//! Turns the harness's call into the call of any safe caller.

use super::Choice;
use super::layout::{Holder, Layout, Object, STACK};
use crate::hardware::ir::{Address, Operator, Register};
use crate::program::image::{Carrier, Enum, Kind, Marked, Passing, Type};

/// Registers and memory at the function's first instruction.
pub trait Stage {
    type Word: Copy + PartialEq;
    type Byte;

    fn constant(&mut self, value: u32) -> Self::Word;
    fn apply(
        &mut self,
        operator: Operator,
        a: Self::Word,
        b: Self::Word,
        c: Self::Word,
    ) -> Self::Word;
    /// The word's value, if it is the same for every input.
    fn number(&self, word: Self::Word) -> Option<u32>;
    fn register(&mut self, register: Register) -> &mut Self::Word;
    /// Up to four bytes.
    fn load(&mut self, address: Address, size: u32) -> Self::Word;
    fn store(&mut self, address: Address, size: u32, value: Self::Word);
    /// Copies bytes out of memory, and back into it.
    fn take(&mut self, address: Address, size: u32) -> Vec<Self::Byte>;
    fn put(&mut self, address: Address, bytes: &[Self::Byte]);
    /// What the caller decides, where the harness leaves `leftover`.
    fn choose(&mut self, choice: Choice, leftover: Self::Word) -> Self::Word;
    /// A value up to `most` that callers vary too, but that no counterexample can set.
    fn vary(&mut self, most: u32, leftover: Self::Word) -> Self::Word;
    /// Where an object's bytes are to be kept, and its address. The harness had it at `default`.
    fn place(&mut self, object: usize, default: Address) -> (Address, Self::Word);
    /// Replaces all that the harness left on the stack with the caller's stale bytes.
    fn renew_stack(&mut self, stack_pointer: Address);

    fn with(&mut self, operator: Operator, a: Self::Word, b: u32) -> Self::Word {
        let b = self.constant(b);
        let unused = self.constant(0);
        self.apply(operator, a, b, unused)
    }

    fn binary(&mut self, operator: Operator, a: Self::Word, b: Self::Word) -> Self::Word {
        let unused = self.constant(0);
        self.apply(operator, a, b, unused)
    }
}

/// Where one byte of a value is.
#[derive(Clone, Copy, PartialEq)]
enum Spot {
    Register(Register),
    /// The word at this offset into an object, and how many of its bytes the object has.
    Word {
        object: usize,
        offset: u32,
        size: u32,
    },
}

struct Handover<'a, S: Stage> {
    stage: &'a mut S,
    layout: &'a Layout,
    /// Where the bytes of each object are kept.
    places: Vec<Address>,
}

/// `None` if a pointer that the harness passes is not what the layout says.
pub fn hand_over<S: Stage>(stage: &mut S, layout: &Layout, marked: &Marked) -> Option<()> {
    if layout.gap.is_some() {
        return Some(());
    }
    let mut handover = Handover {
        stage,
        layout,
        places: Vec::new(),
    };
    handover.move_objects()?;
    for (index, object) in layout.objects.iter().enumerate() {
        handover.stale_object(index, object);
    }
    let types = marked
        .signature
        .iter()
        .flat_map(|signature| &signature.parameters);
    for (passing, ty) in layout.convention.arguments.iter().zip(types) {
        if let Passing::Direct(bytes) = passing {
            let spots: Vec<_> = bytes
                .iter()
                .map(|byte| byte.map(|(carrier, lane)| (spot(carrier), lane)))
                .collect();
            handover.stale_value(Some(ty), &spots);
        }
    }
    handover.stale_registers(marked);
    Some(())
}

fn spot(carrier: Carrier) -> Spot {
    match carrier {
        Carrier::Register(register) => Spot::Register(register),
        Carrier::Stack(offset) => Spot::Word {
            object: STACK,
            offset,
            size: 4,
        },
    }
}

/// Whether every byte of it is always a part of its value.
fn is_dense(ty: &Type) -> bool {
    match &ty.kind {
        Kind::Array { element, .. } => is_dense(element),
        Kind::Struct(members) => {
            members.iter().map(|member| member.ty.size).sum::<u32>() == ty.size
                && members.iter().all(|member| is_dense(&member.ty))
        }
        Kind::Union(members) => members
            .iter()
            .any(|member| member.ty.size == ty.size && is_dense(&member.ty)),
        Kind::Enum(_) => false,
        _ => true,
    }
}

fn low_bytes(count: u32) -> u32 {
    u32::MAX >> (32 - 8 * count)
}

impl<S: Stage> Handover<'_, S> {
    fn read(&mut self, spot: Spot) -> S::Word {
        match spot {
            Spot::Register(register) => *self.stage.register(register),
            Spot::Word {
                object,
                offset,
                size,
            } => self.stage.load(self.places[object] + offset, size),
        }
    }

    /// Gives each object the caller's address. All is read before anything is written, since they
    /// may trade places.
    fn move_objects(&mut self) -> Option<()> {
        let stack_pointer = *self.stage.register(self.layout.abi.stack_pointer);
        let stack_pointer = self.stage.number(stack_pointer)?;
        self.places = vec![stack_pointer];
        let mut moves = Vec::new();
        for object in &self.layout.objects {
            let (default, moved_bytes) = match object.holder {
                Holder::StackPointer => (stack_pointer, object.size),
                Holder::Listed { default, .. } => (default, 0),
                Holder::Passed(carrier) => {
                    let pointer = self.read(spot(carrier));
                    (
                        self.stage.number(pointer)?,
                        if object.is_result { 0 } else { object.size },
                    )
                }
            };
            moves.push((default, self.stage.take(default, moved_bytes)));
        }
        self.places.clear();
        for (index, (object, (default, bytes))) in self.layout.objects.iter().zip(moves).enumerate()
        {
            let (place, address) = self.stage.place(index, default);
            self.places.push(place);
            match object.holder {
                Holder::StackPointer => {
                    self.stage.renew_stack(place);
                    *self.stage.register(self.layout.abi.stack_pointer) = address;
                }
                Holder::Passed(Carrier::Register(register)) => {
                    *self.stage.register(register) = address
                }
                Holder::Passed(Carrier::Stack(offset)) => {
                    self.stage.store(self.places[STACK] + offset, 4, address)
                }
                Holder::Listed { .. } => {}
            }
            self.stage.put(place, &bytes);
        }
        Some(())
    }

    fn stale_object(&mut self, index: usize, object: &Object) {
        let ty = object.element.as_deref().filter(|ty| !is_dense(ty));
        if ty.is_none() && !object.is_result {
            return;
        }
        let spot = |byte: u32| {
            let offset = byte & !3;
            Some((
                Spot::Word {
                    object: index,
                    offset,
                    size: (object.size - offset).min(4),
                },
                byte as u8 % 4,
            ))
        };
        self.stale_value(ty, &(0..object.size).map(spot).collect::<Vec<_>>());
    }

    /// Puts stale bytes wherever a run of values of `ty` has none of its own. Without a type it has
    /// none at all.
    fn stale_value(&mut self, ty: Option<&Type>, spots: &[Option<(Spot, u8)>]) {
        let never = self.stage.constant(0);
        let always = self.stage.constant(1);
        let mut in_use = vec![never; spots.len()];
        if let Some(ty) = ty.filter(|ty| ty.size > 0) {
            for start in (0..spots.len() as u32 / ty.size).map(|index| index * ty.size) {
                self.mark(ty, start, always, spots, &mut in_use);
            }
        }
        let bytes: Vec<(Spot, u8, S::Word)> = spots
            .iter()
            .zip(in_use)
            .filter_map(|(spot, used)| spot.map(|(spot, lane)| (spot, lane, used)))
            .collect();
        for word in bytes
            .chunk_by(|a, b| a.0 == b.0)
            .filter(|word| word.iter().any(|byte| byte.2 != always))
        {
            let spot = word[0].0;
            let leftover = self.read(spot);
            let choice = match spot {
                Spot::Register(register) => Choice::Register(register.0),
                Spot::Word { object, offset, .. } => Choice::Stale(object, offset as i32),
            };
            let stale = self.stage.choose(choice, leftover);
            for run in word
                .chunk_by(|a, b| a.2 == b.2 && a.1 + 1 == b.1)
                .filter(|run| run[0].2 != always)
            {
                self.replace_unless(run[0].2, spot, run[0].1.into(), run.len() as u32, stale);
            }
        }
    }

    /// Replaces `count` bytes of a word, from `lane` on, with those of `stale`.
    fn replace_unless(
        &mut self,
        is_in_use: S::Word,
        spot: Spot,
        lane: u32,
        count: u32,
        stale: S::Word,
    ) {
        let old = self.read(spot);
        let [own, stale] = [old, stale].map(|word| {
            let lowered = self.stage.with(Operator::ShiftRight, word, 8 * lane);
            self.stage.with(Operator::And, lowered, low_bytes(count))
        });
        let new = self.stage.apply(Operator::Select, own, stale, is_in_use);
        match spot {
            Spot::Word { object, offset, .. } => {
                self.stage
                    .store(self.places[object] + offset + lane, count, new)
            }
            Spot::Register(register) => {
                let kept = self
                    .stage
                    .with(Operator::And, old, !(low_bytes(count) << (8 * lane)));
                let raised = self.stage.with(Operator::ShiftLeft, new, 8 * lane);
                *self.stage.register(register) = self.stage.binary(Operator::Or, kept, raised);
            }
        }
    }

    /// Notes that the bytes of a value at `offset` are in use where `holds`.
    fn mark(
        &mut self,
        ty: &Type,
        offset: u32,
        holds: S::Word,
        spots: &[Option<(Spot, u8)>],
        in_use: &mut [S::Word],
    ) {
        match &ty.kind {
            _ if self.stage.number(holds) == Some(0) => {}
            _ if is_dense(ty) => self.mark_bytes(offset, ty.size, holds, in_use),
            Kind::Array { count, element } => {
                (0..*count).for_each(|index| {
                    self.mark(element, offset + index * element.size, holds, spots, in_use)
                });
            }
            Kind::Enum(choice) => {
                if let Some((at, size)) = choice.tag {
                    self.mark_bytes(offset + at, size, holds, in_use);
                }
                let conditions = self.variant_conditions(choice, offset, spots);
                for (variant, is_chosen) in choice.variants.iter().zip(conditions) {
                    let holds = self.stage.binary(Operator::And, holds, is_chosen);
                    for member in &variant.members {
                        self.mark(&member.ty, offset + member.offset, holds, spots, in_use);
                    }
                }
            }
            _ => ty
                .parts()
                .into_iter()
                .for_each(|(at, part)| self.mark(part, offset + at, holds, spots, in_use)),
        }
    }

    fn mark_bytes(&mut self, offset: u32, size: u32, holds: S::Word, in_use: &mut [S::Word]) {
        for byte in in_use.iter_mut().skip(offset as usize).take(size as usize) {
            *byte = self.stage.binary(Operator::Or, *byte, holds);
        }
    }

    /// For each variant of the enum at `offset`, whether its tag chooses it.
    fn variant_conditions(
        &mut self,
        choice: &Enum,
        offset: u32,
        spots: &[Option<(Spot, u8)>],
    ) -> Vec<S::Word> {
        let always = self.stage.constant(1);
        let Some((at, size)) = choice.tag else {
            return vec![always; choice.variants.len()];
        };
        let bytes = &spots[(offset + at) as usize..][..size as usize];
        let words: Vec<S::Word> = bytes.chunks(4).map(|bytes| self.join(bytes)).collect();
        let mut has_tag = |tag: u128| {
            words
                .iter()
                .zip(0..)
                .fold(always, |all, (&word, index): (_, u32)| {
                    let is_equal =
                        self.stage
                            .with(Operator::Equal, word, (tag >> (32 * index)) as u32);
                    self.stage.binary(Operator::And, all, is_equal)
                })
        };
        let tagged: Vec<Option<S::Word>> = choice
            .variants
            .iter()
            .map(|variant| variant.tag.map(&mut has_tag))
            .collect();
        let is_untagged = tagged.iter().flatten().fold(always, |none, &is_chosen| {
            let is_not = self.stage.with(Operator::Xor, is_chosen, 1);
            self.stage.binary(Operator::And, none, is_not)
        });
        tagged
            .into_iter()
            .map(|is_chosen| is_chosen.unwrap_or(is_untagged))
            .collect()
    }

    /// The little-endian value of up to four bytes.
    fn join(&mut self, bytes: &[Option<(Spot, u8)>]) -> S::Word {
        let mut value = self.stage.constant(0);
        for (position, (spot, lane)) in (0..)
            .zip(bytes)
            .filter_map(|(position, byte)| Some((position, (*byte)?)))
        {
            let word = self.read(spot);
            let lowered = self
                .stage
                .with(Operator::ShiftRight, word, 8 * u32::from(lane));
            let byte = self.stage.with(Operator::And, lowered, 0xFF);
            let raised = self.stage.with(Operator::ShiftLeft, byte, 8 * position);
            value = self.stage.binary(Operator::Or, value, raised);
        }
        value
    }

    /// Registers that carry no argument hold whatever the caller last put there.
    fn stale_registers(&mut self, marked: &Marked) {
        let abi = self.layout.abi;
        let carriers = self.layout.convention.carriers();
        let unused = abi
            .general
            .iter()
            .copied()
            .filter(|&register| !carriers.contains(&Carrier::Register(register)));
        let controls = abi.controls.iter().map(|control| control.register);
        for register in unused.chain(controls) {
            let leftover = *self.stage.register(register);
            // A function may be called in a critical section, but the core decides for a handler.
            *self.stage.register(register) = match abi.interrupt_mask() {
                Some(mask) if mask == register && marked.is_handler => {
                    self.stage.constant(abi.starts_masked.into())
                }
                _ => self.stage.choose(Choice::Register(register.0), leftover),
            };
        }
        for &(flag, most) in abi.flags {
            let leftover = *self.stage.register(flag);
            *self.stage.register(flag) = self.stage.vary(most, leftover);
        }
    }
}
