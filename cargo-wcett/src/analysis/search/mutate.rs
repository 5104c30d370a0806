//! Makes inputs at random, and changes them in the ways that tend to lengthen a run.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::analysis::sim::{Input, Turn};
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::entry::Choice;
use crate::program::image::{Scalar, ScalarKind};
use crate::program::states::{Bytes, Field};
use crate::program::subject::Subject;

/// Where one number of an input lies. The scalar's offset is into the buffer, an address, or the
/// index of a read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Home {
    Buffer,
    Static,
    Device,
    Caller(Choice),
}

pub struct Mutator<'a> {
    subject: &'a Subject<'a>,
    sites: Vec<(Home, Scalar)>,
    known_statics: BTreeSet<Address>,
    reads: usize,
}

/// The first fresh inputs are patterns: all least, all most, falling, rising.
pub const PATTERNS: u64 = 4;
/// Later device reads are left at 0. A run with so many is most likely polling.
const MOST_READS: usize = 256;

impl<'a> Mutator<'a> {
    pub fn new(subject: &'a Subject<'a>, choices: &[Choice]) -> Self {
        let arguments = subject
            .marked
            .shape()
            .scalars()
            .into_iter()
            .map(|scalar| (Home::Buffer, scalar));
        let word = |choice: Choice| Scalar {
            most: choice.most(subject.abi()).into(),
            ..Scalar::new(0, 4, ScalarKind::Unsigned)
        };
        let sites = arguments
            .chain(
                choices
                    .iter()
                    .map(|&choice| (Home::Caller(choice), word(choice))),
            )
            .collect();
        Self {
            subject,
            sites,
            known_statics: BTreeSet::new(),
            reads: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sites.is_empty()
    }

    /// Takes on the statics and the device reads that runs have shown.
    pub fn extend(&mut self, statics: &BTreeSet<Address>, reads: usize) {
        let new: Vec<Address> = statics
            .iter()
            .copied()
            .filter(|&address| {
                self.known_statics.insert(address) && self.subject.is_free_static(address)
            })
            .collect();
        let states = &self.subject.states;
        let field_at = |address: Address| states.fields.at(address).map(Field::region);
        for run in new.chunk_by(|a, b| a + 1 == *b && b % 4 != 0 && field_at(*a) == field_at(*b)) {
            let field = states.fields.at(run[0]);
            let is_fixed = field.is_some_and(|field| field.least() == field.most());
            let bytes = field.map_or(Region::new(run[0], run.len() as u32), Field::region);
            if !is_fixed && states.usual.at(run[0]).is_none() {
                self.sites.push((
                    Home::Static,
                    Scalar::new(bytes.origin, bytes.length, ScalarKind::Unsigned),
                ));
            }
        }
        self.sites
            .extend((self.reads..reads.min(MOST_READS)).map(|index| {
                (
                    Home::Device,
                    Scalar::new(index as u32, 4, ScalarKind::Unsigned),
                )
            }));
        self.reads = self.reads.max(reads);
    }

    fn get(&self, input: &Input, site: usize) -> u128 {
        let (home, scalar) = self.sites[site];
        match home {
            Home::Buffer => scalar.read(&input.bytes),
            Home::Static => (0..scalar.size).rev().fold(0, |value, index| {
                value << 8 | u128::from(input.static_byte(self.subject, scalar.offset + index))
            }),
            Home::Device => input
                .device_reads
                .get(scalar.offset as usize)
                .copied()
                .unwrap_or(0)
                .into(),
            Home::Caller(choice) => input.caller.0.get(&choice).copied().unwrap_or(0).into(),
        }
    }

    /// Moves the value into the site's range. A static keeps its value if its type forbids the new
    /// one.
    fn set(&self, input: &mut Input, site: usize, value: u128) {
        let (home, scalar) = self.sites[site];
        let value = value & all_ones(scalar);
        let value = if value > scalar.most {
            value % (scalar.most + 1)
        } else {
            value
        }
        .max(scalar.least);
        match home {
            Home::Buffer => scalar.write(&mut input.bytes, value),
            Home::Caller(choice) => _ = input.caller.0.insert(choice, value as u32),
            Home::Device => {
                input
                    .device_reads
                    .resize(input.device_reads.len().max(scalar.offset as usize + 1), 0);
                input.device_reads[scalar.offset as usize] = value as u32;
            }
            Home::Static => self.set_static(input, scalar, value as u32),
        }
    }

    fn set_static(&self, input: &mut Input, scalar: Scalar, value: u32) {
        let states = &self.subject.states;
        let mut memory = input.memory(self.subject);
        let Scalar {
            offset: start,
            size,
            ..
        } = scalar;
        let pieces = match states.fields.at(start) {
            Some(field) => vec![(start, size, field.nearest(value))],
            None => (start..start + size)
                .zip(value.to_le_bytes())
                .map(|(address, byte)| (address, 1, byte.into()))
                .collect(),
        };
        for (address, size, value) in pieces {
            let old = memory.read(address, size);
            memory.write(address, size, value.into());
            let mut rules = states
                .constraints_at(address)
                .flat_map(|constraint| &constraint.rules);
            if !rules.all(|rule| rule.allows(&|address| memory.byte(address), address)) {
                memory.write(address, size, old);
            }
        }
    }

    /// From `PATTERNS` on, `number` makes no difference.
    pub fn fresh(&self, number: u64, random: &mut Rng) -> Input {
        let mut input = Input::blank(self.subject);
        let count = self.sites.len() as u128;
        let style = random.u8(..4);
        for (site, &(_, scalar)) in self.sites.iter().enumerate() {
            let value = match (number, style) {
                (0, _) => 0,
                (1, _) => scalar.most,
                (2 | 3, _) if scalar.most < all_ones(scalar) => scalar.most,
                (2, _) => from_integer(scalar, count - site as u128),
                (3, _) => from_integer(scalar, site as u128 + 1),
                _ if scalar.kind == ScalarKind::Text => random.u128(..128),
                (_, 0) => random.u128(..),
                (_, 1) if scalar.kind == ScalarKind::Float => {
                    float_bits(scalar, (random.f64() - 0.5) * 10f64.powi(random.i32(-1..4)))
                }
                (_, 1) => random.u128(..17),
                _ => notable(scalar, random),
            };
            self.set(&mut input, site, value);
        }
        input
    }

    /// `donor` is another good input.
    pub fn mutate(&self, input: &mut Input, donor: &Input, random: &mut Rng) {
        let site = random.usize(..self.sites.len());
        let other = random.usize(..self.sites.len());
        let (_, scalar) = self.sites[site];
        let value = self.get(input, site);
        let width = 8 * scalar.size;
        let nudge = |value: u128, random: &mut Rng| {
            let step = 1u128 << random.u32(..width) >> random.u32(..width);
            if random.bool() {
                value.wrapping_add(step)
            } else {
                value.wrapping_sub(step)
            }
        };
        let new = match random.u8(..20) {
            0 => random.u128(..),
            1..=3 => notable(scalar, random),
            4..=6 => value ^ 1 << random.u32(..width),
            7..=8 => nudge(value, random),
            9 => value >> random.u32(..width),
            10 => self.get(donor, site),
            // Equal, opposite or nearly so: what makes floats cancel and comparisons run long.
            11..=13 => {
                let sign = u128::from(random.bool()) << (width - 1);
                let near = nudge(self.get(input, other) ^ sign, random);
                about(near, random)
            }
            14 => self.get(input, other),
            15 => {
                let theirs = self.get(input, other);
                self.set(input, other, value);
                theirs
            }
            16..=17 if scalar.kind == ScalarKind::Float => value.wrapping_add(
                (random.i128(-32..33) >> random.u32(..5) << mantissa_bits(scalar)) as u128,
            ),
            16..=17 => value ^ (random.u128(..) & ((1 << random.u32(..width)) - 1)),
            _ => {
                let neighbours = self.neighbours(site, random);
                return self.mutate_run(input, donor, neighbours, random);
            }
        };
        self.set(input, site, new);
    }

    /// Makes a comparison a tie, or lets it go either way by one.
    pub fn steer(&self, input: &mut Input, Turn { origin, value }: Turn, beyond: i32) {
        let bytes = origin.offset..origin.offset + u32::from(origin.size);
        for (offset, byte) in bytes
            .clone()
            .zip(value.wrapping_add_signed(beyond).to_le_bytes())
        {
            input.bytes[offset as usize] = byte;
        }
        for (site, &(home, scalar)) in self.sites.iter().enumerate() {
            let is_changed = scalar.offset < bytes.end && bytes.start < scalar.offset + scalar.size;
            if home == Home::Buffer && is_changed {
                self.set(input, site, self.get(input, site).min(scalar.most));
            }
        }
    }

    /// Some neighbouring numbers of the same type as `site`.
    fn neighbours(&self, site: usize, random: &mut Rng) -> Vec<usize> {
        let count = self.sites.len();
        let kind_of = |site: usize| {
            let (_, scalar) = self.sites[site];
            (scalar.size, scalar.kind, scalar.most)
        };
        let is_alike = |other: &usize| kind_of(*other) == kind_of(site);
        let length = if random.bool() {
            count
        } else {
            random.usize(1..=count.min(16))
        };
        let first_alike = || (0..site).rev().take_while(is_alike).last().unwrap_or(site);
        let start = if random.bool() { site } else { first_alike() };
        (start..count).take(length).take_while(is_alike).collect()
    }

    /// Changes neighbouring numbers together.
    fn mutate_run(&self, input: &mut Input, donor: &Input, run: Vec<usize>, random: &mut Rng) {
        let scalar = self.sites[run[0]].1;
        let mut values: Vec<u128> = run.iter().map(|&site| self.get(input, site)).collect();
        let sign = if scalar.kind == ScalarKind::Signed {
            all_ones(scalar) / 2 + 1
        } else {
            0
        };
        let period = random.usize(1..=run.len().min(4));
        let repeated = notable(scalar, random);
        match random.u8(..7) {
            0 => values.sort_by_key(|value| value ^ sign),
            1 => values.sort_by_key(|value| std::cmp::Reverse(value ^ sign)),
            2 => values.fill(repeated),
            3 => values = (0..run.len()).map(|index| values[index % period]).collect(),
            4 => values.rotate_left(1),
            5 => {
                values = (0..run.len())
                    .map(|index| from_integer(scalar, (run.len() - index) as u128))
                    .collect()
            }
            _ => values = run.iter().map(|&site| self.get(donor, site)).collect(),
        }
        for (site, value) in run.into_iter().zip(values) {
            self.set(input, site, value);
        }
    }
}

/// `value`, or one more or less.
fn about(value: u128, random: &mut Rng) -> u128 {
    value.wrapping_add(random.u128(..3)).wrapping_sub(1)
}

fn all_ones(scalar: Scalar) -> u128 {
    u128::MAX >> (128 - 8 * scalar.size)
}

fn mantissa_bits(scalar: Scalar) -> u32 {
    if scalar.size == 4 { 23 } else { 52 }
}

fn float_bits(scalar: Scalar, value: f64) -> u128 {
    if scalar.size == 4 {
        (value as f32).to_bits().into()
    } else {
        value.to_bits().into()
    }
}

fn from_integer(scalar: Scalar, value: u128) -> u128 {
    if scalar.kind == ScalarKind::Float {
        float_bits(scalar, value as f64)
    } else {
        value
    }
}

/// A value of the kind that edge cases are made of.
fn notable(scalar: Scalar, random: &mut Rng) -> u128 {
    let width = 8 * scalar.size;
    let any = random.u128(..) & all_ones(scalar);
    // A word may hold the bits of a float.
    let may_be_float =
        scalar.kind == ScalarKind::Float || (scalar.size == 4 && random.u8(..16) == 0);
    if may_be_float {
        let fraction = mantissa_bits(scalar);
        let top = (1u128 << (width - 1 - fraction)) - 1;
        let exponent = [
            0,
            0,
            random.u128(..32),
            top / 2 + random.u128(..24) - 12,
            random.u128(..=top),
            top - random.u128(..32),
        ][random.usize(..6)];
        let mantissa = any & ((1 << fraction) - 1);
        let mantissa = [
            mantissa,
            mantissa >> random.u32(..fraction),
            1,
            (1 << fraction) - 1,
            0,
        ][random.usize(..5)];
        return u128::from(random.bool()) << (width - 1) | exponent << fraction | mantissa;
    }
    match random.u8(..7) {
        0 => random.u128(..4),
        1 => scalar.most.saturating_sub(random.u128(..3)),
        2 => about(1 << random.u32(..width), random),
        3 => (any >> random.u32(..width)).wrapping_neg(),
        4 => about(1 << (width - 1), random),
        _ => any >> random.u32(..width),
    }
}
