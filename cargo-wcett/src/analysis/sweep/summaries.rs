//! Bounds a call of one of the compiler's routines for arithmetic by itself.
//!
//! Its cost comes from a walk of its own, for the classes that its operands are in. Its results are
//! taken to be those of the arithmetic, so that what follows does not turn on its path.

use rustc_hash::FxHashMap;

use super::budget::{Budget, Legs};
use super::code::{Context, NodeId};
use super::entry;
use super::floats::Format;
use super::known::Known;
use super::machine::{Machine, Refusal, Split};
use super::magnitude::{Magnitude, SIGN};
use super::place::{Held, Place};
use super::step::{Cursor, Event, RETURN};
use super::symbols::Symbols;
use super::value::Value;
use super::walk::{Operand, Summaries, Walker};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::{Range, filled};
use crate::hardware::arch::Calculation;
use crate::hardware::ir::{Address, Operator};
use crate::hardware::platform::{Cost, Pipeline};

/// The words of both operands, the low ones first.
type Operands = Vec<Known>;

fn wide_ends(words: &[Known]) -> [u64; 2] {
    let join = |end: fn(Range) -> u32| {
        words
            .iter()
            .rev()
            .fold(0, |all, word| all << 32 | u64::from(end(word.range)))
    };
    [join(|range| range.least), join(|range| range.most)]
}

/// The words of a number that lies between two.
fn words_between([least, most]: [u64; 2]) -> [Range; 2] {
    let high = Range::between((least >> 32) as u32, (most >> 32) as u32);
    let low = high
        .single()
        .map_or(Range::ANY, |_| Range::between(least as u32, most as u32));
    [low, high]
}

/// A class of integers that like ones share.
fn class_of_integer(known: Known) -> Known {
    let Range {
        least,
        most,
        signed_least,
        signed_most,
        ..
    } = known.range;
    let range = match least.checked_ilog2() {
        _ if least == most => known.range,
        _ if signed_least < 0 && signed_most >= 0 => {
            let limit = filled(!signed_least as u32 | signed_most as u32) as i32;
            Range::signed(!limit, limit).meet(Range::between(least.min(1), u32::MAX))
        }
        _ if signed_most < 0 => Range::signed(!filled(!signed_least as u32) as i32, -1),
        bits => Range::between(bits.map_or(0, |bits| 1 << bits), filled(most)),
    };
    Known::of(range)
}

/// For one word or none. With its top bit known, ranges see what a division does with it.
fn classes_of_word(words: &[Known]) -> Vec<Operands> {
    let Some(&word) = words.first() else {
        return vec![Vec::new()];
    };
    let halves = [Range::signed(0, i32::MAX), Range::signed(i32::MIN, -1)];
    let halves = halves.into_iter().filter_map(|half| word.within(half));
    halves.map(|half| vec![class_of_integer(half)]).collect()
}

/// A short divisor leaves little to a long division's loop, and much to the division of words that
/// follows. So they are told apart by their lengths.
fn classes_of_divisor([low, high]: [Known; 2], is_signed: bool) -> Vec<[Known; 2]> {
    let lengths = (0..u32::BITS).step_by(effort::DIVISOR_BITS as usize);
    let short = lengths.map(|bits| {
        Range::between(
            1 << bits,
            u32::MAX >> (u32::BITS - bits - effort::DIVISOR_BITS),
        )
    });
    // The shortest leave most to that division, so their class would set the bound.
    let shortest = [
        Range::between(1, 3),
        Range::between(4, (1 << effort::DIVISOR_BITS) - 1),
    ];
    let short = shortest.into_iter().chain(short.skip(1));
    let mut all: Vec<[Range; 2]> = short.map(|low| [low, Range::exactly(0)]).collect();
    if is_signed {
        let negated = |[low, _]: [Range; 2]| {
            [
                Range::between(low.most.wrapping_neg(), low.least.wrapping_neg()),
                Range::exactly(u32::MAX),
            ]
        };
        all.extend(all.clone().into_iter().map(negated));
        all.push([Range::exactly(0), Range::exactly(u32::MAX)]);
        all.push([Range::ANY, Range::signed(i32::MIN, -2)]);
    }
    all.push([
        Range::ANY,
        Range::between(1, u32::MAX >> u32::from(is_signed)),
    ]);
    let [low, high] = [low, high].map(class_of_integer);
    let class =
        |[own_low, own_high]: [Range; 2]| Some([low.within(own_low)?, high.within(own_high)?]);
    all.into_iter().filter_map(class).collect()
}

/// The classes of a float: zero, and all else that it can be.
fn classes_of_float(words: &[Known]) -> Vec<Operands> {
    let format = Format::of(words.len());
    let (top, low) = words.split_last().expect("a float has a word");
    if words.iter().all(|word| word.range.single().is_some()) {
        return vec![words.to_vec()];
    }
    let size = top.magnitude();
    let sign = Known::of(Range::bits(
        top.range.possible | !(1 << 31),
        top.range.certain & 1 << 31,
    ));
    let other = size.can_be_other().then(|| {
        format.widened(Magnitude {
            can_be_zero: false,
            ..size
        })
    });
    let sizes = other
        .into_iter()
        .chain(size.can_be_zero.then_some(Magnitude::ZERO));
    let class = |size: Magnitude| {
        Some(
            [
                vec![Known::ANY; low.len()],
                vec![sign.with_magnitude(size)?],
            ]
            .concat(),
        )
    };
    sizes.filter_map(class).collect()
}

/// A checked division tests for the least number, which so comes as a constant of its own. The class
/// of all negative numbers covers it, is needed anyway, and has been seen to get the lower bound.
fn without_least(operands: &[Known]) -> Operands {
    let numbers = [0, 1, 2].map(|index| operands[index].range.single());
    match numbers {
        [Some(0), Some(SIGN), None] => {
            let negative = Known::of(Range::signed(i32::MIN, -1));
            [&[Known::ANY, negative], &operands[2..]].concat()
        }
        _ => operands.to_vec(),
    }
}

fn classes(calculation: Calculation, operands: &[Known]) -> Vec<Operands> {
    if let Calculation::Division {
        words: 2,
        is_signed,
        ..
    } = calculation
    {
        let operands = match is_signed {
            true => without_least(operands),
            false => operands.to_vec(),
        };
        // With the sign known, ranges see how long the number is once that is taken off.
        let highs = match is_signed {
            true => classes_of_word(&operands[1..2]).concat(),
            // A chain of divisions by a constant has few ranges, and turns on their very ends.
            false if operands[2].range.single().is_some() => vec![operands[1]],
            false => vec![class_of_integer(operands[1])],
        };
        let low = class_of_integer(operands[0]);
        let divisors = classes_of_divisor([operands[2], operands[3]], is_signed);
        let with = |high: Known| divisors.iter().map(move |&own| [[low, high], own].concat());
        return highs.into_iter().flat_map(with).collect();
    }
    let classes = |words: &[Known]| match calculation {
        Calculation::Float { .. } => classes_of_float(words),
        _ => classes_of_word(words),
    };
    let (first, second) = operands.split_at(operands.len() / 2);
    let seconds = classes(second);
    let pairs = |first: Operands| {
        seconds
            .iter()
            .map(move |second| [&first[..], second].concat())
    };
    classes(first).into_iter().flat_map(pairs).collect()
}

impl Machine<'_> {
    /// Whether a long division by a constant gives a quotient that fits a word, where that is open.
    /// It is slowest if so, and the next division of a chain is then quick.
    fn has_short_quotient(&mut self, calculation: Calculation, held: &[Held]) -> Option<Held> {
        let Calculation::Division {
            words: 2,
            is_signed: false,
            ..
        } = calculation
        else {
            return None;
        };
        let is_constant = held[2].value.as_number().is_some() && held[3].value == Value::ZERO;
        let is_open = is_constant && !self.is_in_routine && !held[1].value.drifts();
        is_open.then_some(())?;
        let is_short = self.compute(Operator::LessUnsigned, held[1], held[2], Held::default());
        Some(self.evaluated(is_short)).filter(|own| own.value.is_symbolic())
    }
}

impl<'s> Summaries<'s> {
    fn cost(
        &mut self,
        entry: Address,
        pipeline: Pipeline,
        operands: Vec<Operand>,
    ) -> Result<Option<Cost>, Refusal> {
        let key = (entry, pipeline, operands);
        if let Some(&known) = self.costs.get(&key) {
            return Ok(known);
        }
        // The last call may have been refused, and its path left as it was.
        if self.walker.is_under_way() {
            self.walker.forget_path();
        }
        let stepper = &mut self.walker.stepper;
        let subject = stepper.machine.subject;
        let state = &mut stepper.machine.state;
        state.go_back(self.start);
        for (&register, &operand) in subject.abi().arguments.iter().zip(&key.2) {
            let held = match operand {
                Operand::Word(known) => state.computed(0, |symbols| symbols.free(known)),
                Operand::Pointer(stand_in, low) => stand_in.pointer(state, low).into(),
            };
            state.set(Place::of(register), held);
        }
        let start = Cursor::new(stepper.code.at(entry, 0, pipeline), Context::FUNCTION);
        let cost = self.walker.longest_from(start, Vec::new())?;
        self.costs.insert(key, cost);
        Ok(cost)
    }
}

impl Walker<'_> {
    /// The most that the routine at `node` costs for any of `classes`, and the stack that it takes.
    /// `None` if it does not return.
    pub fn cost_alone(
        &mut self,
        node: NodeId,
        classes: impl IntoIterator<Item = Vec<Operand>>,
        budget: Budget,
    ) -> Result<Option<(Cost, u32)>, Refusal> {
        let budget = Budget {
            steps: budget.steps.saturating_sub(self.own_steps()),
            exact_steps: u64::MAX,
            ..budget
        };
        let stand_ins = self.stand_ins;
        let summaries = self.summaries.get_or_insert_with(|| {
            let mut machine = entry::for_routine(stand_ins, RETURN);
            Box::new(Summaries {
                start: machine.state.mark(),
                walker: Walker::new(machine, stand_ins, budget, 0),
                costs: FxHashMap::default(),
            })
        });
        summaries.walker.budget = budget;
        let node = &self.stepper.code[node];
        let mut cost = None;
        for class in classes {
            cost = cost.max(summaries.cost(node.address, node.pipeline, class)?);
        }
        Ok(cost.map(|cost| (cost, summaries.walker.stepper.machine.deepest)))
    }

    /// Does a call whose first instruction `cursor` is at. Gives what follows.
    pub fn summarise(
        &mut self,
        cursor: &mut Cursor,
        calculation: Calculation,
    ) -> Result<Event, Refusal> {
        self.stepper.instructions += effort::STEPS_FOR_A_SUMMARY;
        let machine = &mut self.stepper.machine;
        let subject = machine.subject;
        let abi = subject.abi();
        let registers = &abi.arguments[..calculation.operand_words()];
        let held: Vec<Held> = registers.iter().map(|&own| machine.read(own)).collect();
        if let Some(is_short) = machine.has_short_quotient(calculation, &held) {
            cursor.is_detached = true;
            return Ok(Event::Fork(Split::Condition(is_short)));
        }
        let sources = held.iter().fold(0, |all, own| all | own.sources);
        machine.state.symbols.consulted = sources;
        let operands: Operands = held
            .iter()
            .map(|own| machine.state.symbols.known_of(own.value))
            .collect();
        let sources = machine.state.symbols.consulted;
        machine.needed |= sources;

        let budget = Budget {
            legs: match calculation {
                Calculation::Float { .. } => Legs::Short,
                _ => Legs::Long,
            },
            forks: effort::MOST_FORKS_AGAIN,
            ..self.budget
        };
        let as_operands = |class: Operands| class.into_iter().map(Operand::Word).collect();
        let classes = classes(calculation, &operands).into_iter().map(as_operands);
        let Some((cost, depth)) = self.cost_alone(cursor.node, classes, budget)? else {
            return Ok(Event::End);
        };
        cursor.cost += cost * Cost::from(cursor.is_timed);
        let machine = &mut self.stepper.machine;
        let link = machine.read(abi.link);
        machine.clobber(depth)?;
        let symbols = &mut machine.state.symbols;
        symbols.consulted = sources;
        let results = results(symbols, calculation, &held, &operands);
        let sources = symbols.consulted;
        let origins: Vec<Value> = held.iter().map(|own| own.value).collect();
        for (&register, value) in registers.iter().zip(results) {
            machine.state.symbols.inherit(value, &origins);
            machine.write(register, Held { value, sources });
        }
        self.stepper.return_from_summary(cursor, link)
    }
}

/// As many words of the results as anything is known of.
fn results(
    symbols: &mut Symbols<'_>,
    calculation: Calculation,
    held: &[Held],
    operands: &[Known],
) -> Vec<Value> {
    let (first, second) = operands.split_at(operands.len() / 2);
    match calculation {
        Calculation::LeadingZeros => vec![symbols.apply(
            Operator::LeadingZeros,
            held[0].value,
            Value::ZERO,
            Value::ZERO,
        )],
        Calculation::Float { words, operation } => {
            let sizes = [first, second].map(|own| own[words - 1].magnitude());
            let top = Known::ANY.with_magnitude(Format::of(words).result(operation, sizes));
            let all = vec![Known::ANY; words - 1].into_iter().chain(top);
            all.map(|known| symbols.free(known)).collect()
        }
        Calculation::Division {
            words,
            is_signed,
            has_remainder,
        } => {
            let [[least, most], [divisor_least, divisor_most]] = [first, second].map(wide_ends);
            let has_sign = is_signed
                && [first, second]
                    .iter()
                    .any(|own| own[words - 1].range.signed_least < 0);
            let count = words * (1 + usize::from(has_remainder));
            // A division by 0 is undefined, so no run of a sound program has one.
            let divisor_most = divisor_most.max(1);
            let [a, b] = [held[0].value, held[1].value];
            let mut all = match (words, has_sign) {
                (1, false) => [Operator::DivideUnsigned, Operator::RemainderUnsigned]
                    .map(|own| symbols.apply(own, a, b, Value::ZERO))
                    .to_vec(),
                (1, true) => vec![symbols.apply(Operator::DivideSigned, a, b, Value::ZERO)],
                (_, true) => Vec::new(),
                (_, false) => {
                    let quotient =
                        words_between([least / divisor_most, most / divisor_least.max(1)]);
                    let remainder = words_between([0, most.min(divisor_most - 1)]);
                    let ranges = quotient.into_iter().chain(remainder);
                    ranges.map(|range| symbols.free(Known::of(range))).collect()
                }
            };
            all.truncate(count);
            all
        }
    }
}
