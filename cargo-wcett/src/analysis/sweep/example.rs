//! Makes inputs that take the longest path, by following it again with nothing forgotten.

use fastrand::Rng;

use super::entry::Argument;
use super::known::Known;
use super::machine::{Log, Refusal, Split};
use super::state::Mark;
use super::step::{Cursor, Event};
use super::symbols::Role;
use super::utf8::spelt;
use super::value::{Symbol, Value};
use super::walk::Walker;
use crate::analysis::sim::Input;
use crate::hardware::platform::Cost;
use crate::program::entry::{Choice, STACK};

/// How a value is taken from those that are left.
#[derive(Clone, Copy)]
enum Pick {
    Least,
    Most,
    Any,
}

/// Tries at finding a random value among few that lie far apart.
const TRIES: usize = 16;

fn pick(known: &Known, how: Pick, random: &mut Rng) -> u32 {
    let range = known.range;
    let (first, count) = range.span();
    let mut any = || {
        let number = first.wrapping_add(random.u64(..count) as u32);
        number & range.possible | range.certain
    };
    let wanted = match how {
        Pick::Least => range.least,
        Pick::Most => range.most,
        Pick::Any => any(),
    };
    let mut tries = [wanted]
        .into_iter()
        .chain(std::iter::repeat_with(any).take(TRIES));
    tries
        .find(|&own| known.contains(own))
        .unwrap_or(range.least)
}

impl Walker<'_> {
    /// The elements that have been narrowed since `start` and still are, the newest first.
    fn learnt_since(&self, start: Mark) -> Vec<Symbol> {
        let symbols = &self.stepper.machine.state.symbols;
        let mut seen = rustc_hash::FxHashSet::default();
        let is_element = |&own: &Symbol| matches!(symbols.get(own).role, Role::Element(_));
        let changed = symbols.changed_since(start.symbols).filter(is_element);
        let is_narrowed = |own: Symbol| {
            let unknown = symbols.get(own);
            !matches!(unknown.role, Role::Element(most) if unknown.known.count() > most.into())
        };
        changed
            .filter(|&own| seen.insert(own) && is_narrowed(own))
            .collect()
    }

    /// Takes the way of `split` that leads to the greatest cost. False if none leads on.
    fn take_longest(
        &mut self,
        split: Split,
        cursor: &mut Cursor,
        start: Mark,
    ) -> Result<bool, Refusal> {
        let mark = self.stepper.machine.state.mark();
        let log = self.stepper.machine.log.take();
        let mut best: Option<(Option<Cost>, _)> = None;
        for way in self.stepper.ways(split) {
            let mut own = *cursor;
            if self.stepper.take(split, way, &mut own) {
                let learnt = self.learnt_since(start);
                self.stepper.instructions += learnt.len() as u64;
                let cost = self.longest_from(own, learnt)?;
                best = best.filter(|&(most, _)| most >= cost).or(Some((cost, way)));
            }
            self.stepper.machine.state.go_back(mark);
        }
        self.stepper.machine.log = log;
        Ok(best.is_some_and(|(_, way)| self.stepper.take(split, way, cursor)))
    }

    /// Follows the longest path from `cursor`, as far as it is possible and effort lasts.
    pub fn follow_longest(&mut self, mut cursor: Cursor) -> Result<(), Refusal> {
        self.stepper.machine.take_plain_texts();
        let start = self.stepper.machine.state.mark();
        self.stepper.machine.log = Some(Log::default());
        while self.steps() < self.budget.steps {
            match self.advance(&mut cursor)? {
                Event::Meeting { .. } | Event::Call(_) | Event::Passage(_) | Event::Apart => {}
                Event::Fork(split) if self.take_longest(split, &mut cursor, start)? => {}
                Event::Fork(_) | Event::Return | Event::Exit(_) | Event::End => break,
            }
        }
        Ok(())
    }

    /// Inputs within all that the path has shown.
    pub fn examples(
        &mut self,
        arguments: &[Argument],
        count: usize,
        random: &mut Rng,
    ) -> Vec<Input> {
        let picks = [Pick::Least, Pick::Most]
            .into_iter()
            .chain(std::iter::repeat(Pick::Any));
        let log = self.stepper.machine.log.take().unwrap_or_default();
        picks
            .take(count)
            .map(|how| self.example(arguments, &log, how, random))
            .collect()
    }

    fn example(&mut self, arguments: &[Argument], log: &Log, how: Pick, random: &mut Rng) -> Input {
        let machine = &mut self.stepper.machine;
        let subject = machine.subject;
        let mut input = Input::blank(subject);
        for (index, object) in subject.layout.objects.iter().enumerate() {
            let (low, _) = machine.low_bits(index);
            if let Some(spare) = object.spare.filter(|_| low.value != 0 && index != STACK) {
                input
                    .caller
                    .0
                    .insert(Choice::Address(index), spare + low.value);
            }
        }
        let symbols = &mut machine.state.symbols;
        let mut number = |value: Value| pick(&symbols.known_of(value.nominal()), how, random);
        for &Argument {
            offset,
            size,
            value,
        } in arguments
        {
            let bytes = number(value).to_le_bytes();
            input.bytes[offset as usize..][..size as usize]
                .copy_from_slice(&bytes[..size as usize]);
        }
        input.device_reads = log
            .device_reads
            .iter()
            .map(|&value| number(value))
            .collect();
        // The first read of a static tells what it started with.
        for &(address, size, value) in log.statics.iter().rev() {
            input
                .statics
                .extend((address..address + u32::from(size)).zip(number(value).to_le_bytes()));
        }
        for text in &machine.texts {
            let (length, bytes) = input.bytes[text.offset as usize..].split_at_mut(4);
            let length = u32::from_le_bytes(length.try_into().expect("it has four bytes"));
            let used = text.bytes.iter().take(length as usize);
            let known: Vec<Known> = used.map(|&own| symbols.refreshed(own)).collect();
            bytes[..known.len()].copy_from_slice(&spelt(&known, |own| pick(own, how, random)));
        }
        input
    }
}
