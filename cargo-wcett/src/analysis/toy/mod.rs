//! Hand-made programs for unit tests, on a toy processor. No compiler is needed.
//!
//! The toy shares nothing with a real core but the interfaces, so it tests those too.

mod isa;
pub mod random;
mod table;

use std::collections::BTreeMap;

use isa::{MNEMONICS, REGISTERS, Toy, encode};

use crate::analysis::sim::{Input, Outcome, Run, Simulator};
use crate::hardware::arch::Architecture;
use crate::hardware::ir::Address;
use crate::hardware::platform::{Cost, Platform, Region};
use crate::program::image::{
    Carrier, Convention, Image, Marked, Passing, ScalarKind, Segment, Shape, Symbol,
};
use crate::program::subject::Subject;

/// Where code goes, in flash and in RAM.
pub const IN_FLASH: Address = 0x1000;
pub const IN_RAM: Address = 0x8000;
/// Sixteen bytes, at `high x 1`. The device is at `high x 16384`.
const STATICS: Address = 0x1_0000;
/// At `high x 2`.
const INPUT: Address = 0x2_0000;
/// Far above what any of the programs costs.
const CAP: Cost = 100_000;

/// A function of two bytes, with its harness.
pub struct Program {
    pub image: Image,
    platform: Platform,
    marked: Marked,
}

impl Program {
    /// Instructions end with `;`. `name:` starts a routine, and `.name:` is a label within one.
    pub fn new(source: &str) -> Self {
        Self::at(IN_FLASH, source)
    }

    pub fn at(origin: Address, source: &str) -> Self {
        let harness = "harness: high t 2; load a t 0; load b t 1; add s link 0; set t function; \
             enter t; go s";
        let source = source.replace("panic", PANIC);
        let (code, mut symbols) = assemble(
            origin,
            &format!("{harness}; function: {source}; {PANIC}: jump {PANIC}"),
        );
        let function = symbols[1].region.origin;
        symbols.push(symbol("STATE", Region::new(STATICS, 16), false));
        let segments = vec![
            Segment::new(origin, code, origin == IN_RAM),
            Segment::new(STATICS, vec![0; 16], true),
        ];
        let mut image = Image::new(&Toy, segments, symbols);
        image.input_address = INPUT;
        image.stack_top = table::CORE.ram.end();

        let byte = Shape::Scalar {
            kind: ScalarKind::Unsigned,
            size: 1,
        };
        let in_register = |&register| Passing::Direct(vec![Some((Carrier::Register(register), 0))]);
        let arguments = Toy.abi().arguments.iter().map(in_register).collect();
        let marked = Marked {
            name: "function".into(),
            arguments: vec![("a".into(), byte.clone()), ("b".into(), byte)],
            input_size: 2,
            function,
            convention: Some(Convention {
                arguments,
                result: None,
            }),
            ..Marked::blank(origin)
        };
        Self {
            image,
            platform: Platform {
                stack_size: 256,
                ..Platform::new(&table::CORE)
            },
            marked,
        }
    }

    pub fn subject(&self) -> Subject<'_> {
        Subject::new(&self.image, &self.platform, &self.marked).unwrap()
    }

    /// For each `a`, and each `b` below 4.
    pub fn every_run(&self) -> Vec<(Input, Run)> {
        let subject = self.subject();
        let mut simulator = Simulator::new(&subject);
        let inputs = (0..=255).flat_map(|a| (0..4).map(move |b| input(a, b)));
        inputs
            .map(|input| (input.clone(), simulator.run(&input, CAP)))
            .collect()
    }

    /// The longest of those that return.
    pub fn truth(&self) -> Option<Cost> {
        let runs = self.every_run().into_iter().map(|(_, run)| run);
        runs.filter(|run| run.outcome == Outcome::Returned)
            .map(|run| run.cost)
            .max()
    }
}

pub fn input(a: u8, b: u8) -> Input {
    Input {
        bytes: vec![a, b],
        ..Input::default()
    }
}

/// What `panic` in a program stands for.
const PANIC: &str = "rust_begin_unwind";

fn symbol(name: &str, region: Region, is_code: bool) -> Symbol {
    Symbol {
        name: name.into(),
        link_name: name.into(),
        region,
        is_code,
    }
}

fn assemble(origin: Address, source: &str) -> (Vec<u8>, Vec<Symbol>) {
    let mut labels: BTreeMap<&str, Address> = BTreeMap::new();
    let mut symbols: Vec<Symbol> = Vec::new();
    let mut instructions: Vec<Vec<&str>> = Vec::new();
    for statement in source.split(';') {
        let address = origin + 4 * instructions.len() as u32;
        let mut words = statement.split_whitespace().peekable();
        while let Some(label) = words.next_if(|word| word.ends_with(':')) {
            let name = label.trim_end_matches(':');
            labels.insert(name, address);
            symbols.extend(
                (!name.starts_with('.')).then(|| symbol(name, Region::new(address, 0), true)),
            );
        }
        if words.peek().is_some() {
            instructions.push(words.collect());
            symbols.last_mut().unwrap().region.length += 4;
        }
    }
    let word = |words: &Vec<&str>| {
        let opcode = MNEMONICS
            .iter()
            .position(|&known| known == words[0])
            .expect(words[0]);
        let mut registers = Vec::new();
        let mut number = 0;
        for &operand in &words[1..] {
            match REGISTERS.iter().position(|&name| name == operand) {
                Some(register) => registers.push(register),
                None => number = operand.parse().unwrap_or_else(|_| labels[operand]),
            }
        }
        registers.resize(2, 0);
        encode(opcode, [registers[0], registers[1]], number).to_le_bytes()
    };
    (instructions.iter().flat_map(word).collect(), symbols)
}
