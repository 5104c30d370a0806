//! Answers a question by trying values, many at a time. With few variables that is far faster than
//! any solver.

use super::answer::{Answer, Values};
use super::part::{Part, PartNode};
use crate::analysis::effort::solving::RANDOM_WORK;
use crate::analysis::term::Range;
use crate::hardware::ir::Operator;

const LANES: usize = 64;

type Lanes = [u32; LANES];

/// Has the compiler make one tight loop for each operator.
fn apply(operator: Operator, a: &Lanes, b: &Lanes, c: &Lanes, result: &mut Lanes) {
    macro_rules! lanes {
        ($operator:expr) => {
            for lane in 0..LANES {
                result[lane] = $operator.apply(a[lane], b[lane], c[lane]);
            }
        };
    }
    macro_rules! each {
        ($($known:ident),*) => {
            match operator {
                $(Operator::$known => lanes!(Operator::$known),)*
                _ => lanes!(operator),
            }
        };
    }
    each!(
        Add,
        Subtract,
        Multiply,
        And,
        Or,
        Xor,
        ShiftLeft,
        ShiftRight,
        Equal,
        LessUnsigned,
        LessSigned,
        Select,
        Carry
    )
}

pub struct Trial<'a> {
    part: &'a Part,
    /// For each variable: the least value to try, and how many follow it, wrapping.
    spans: Vec<(u32, u64)>,
    values: Vec<Lanes>,
}

impl<'a> Trial<'a> {
    pub fn new(part: &'a Part) -> Self {
        let spans = part.ranges.iter().map(|range| range.span()).collect();
        Self {
            part,
            spans,
            values: Vec::new(),
        }
    }

    /// The operations that trying every value takes, if there are at most `2^most_bits` values.
    pub fn exhaustive_work(&self, most_bits: u32) -> Option<u64> {
        let count = self
            .spans
            .iter()
            .try_fold(1u64, |count, (_, span)| count.checked_mul(*span))?;
        (count <= 1 << most_bits.min(32)).then(|| count * self.part.steps.len() as u64)
    }

    /// Values in some lane that satisfy every conjunct. `fill` gives the lanes of a variable.
    fn attempt(&mut self, mut fill: impl FnMut(usize, &mut Lanes)) -> Option<Values> {
        let part = self.part;
        if self.values.is_empty() {
            self.values = part
                .steps
                .iter()
                .map(|step| {
                    [if let PartNode::Constant(value) = step {
                        *value
                    } else {
                        0
                    }; LANES]
                })
                .collect();
        }
        let mut alive = [1u32; LANES];
        let mut variables = Vec::new();
        let mut roots = part.roots.iter().peekable();
        for (position, step) in part.steps.iter().enumerate() {
            let (earlier, rest) = self.values.split_at_mut(position);
            let own = &mut rest[0];
            let of = |position: u32| &earlier[position as usize];
            match *step {
                PartNode::Constant(_) => {}
                PartNode::Variable(range) => {
                    fill(variables.len(), own);
                    variables.push(position);
                    (0..LANES).for_each(|lane| alive[lane] &= u32::from(range.contains(own[lane])));
                }
                PartNode::Apply(operator, [a, b, c]) => apply(operator, of(a), of(b), of(c), own),
                PartNode::Lookup { table, index } => {
                    let entries = &part.tables[table as usize];
                    (0..LANES).for_each(|lane| {
                        own[lane] =
                            of(entries[(of(index)[lane] as usize).min(entries.len() - 1)])[lane]
                    });
                }
            }
            while let Some(&root) = roots.next_if(|&&root| root as usize <= position) {
                (0..LANES).for_each(|lane| alive[lane] &= self.values[root as usize][lane]);
                if alive == [0; LANES] {
                    return None;
                }
            }
        }
        let lane = alive.iter().position(|&alive| alive != 0)?;
        Some(
            variables
                .iter()
                .map(|&position| self.values[position][lane])
                .collect(),
        )
    }

    pub fn try_all(&mut self) -> Answer<Values> {
        let spans = self.spans.clone();
        let strides: Vec<u64> = spans
            .iter()
            .scan(1, |stride, (_, span)| {
                Some(std::mem::replace(stride, *stride * span))
            })
            .collect();
        let batch = |first: u64| {
            self.attempt(|variable, lanes| {
                let (least, span) = spans[variable];
                let stride = strides[variable];
                // Counting on saves a division for each lane.
                let mut digit = first / stride % span;
                let mut within = first % stride;
                for lane in lanes {
                    *lane = least.wrapping_add(digit as u32);
                    within += 1;
                    if within == stride {
                        within = 0;
                        digit = if digit + 1 == span { 0 } else { digit + 1 };
                    }
                }
            })
        };
        (0..spans.iter().map(|(_, span)| span).product())
            .step_by(LANES)
            .find_map(batch)
            .map_or(Answer::Impossible, Answer::Possible)
    }

    pub fn try_some(&mut self) -> Option<Values> {
        let ranges: &[Range] = &self.part.ranges;
        let length: u64 = self.part.steps.len() as u64;
        let mut random = fastrand::Rng::with_seed(length);
        let mut value = |range: Range| {
            let bits = random.u32(..) >> (random.u32(..32) * random.u32(..2));
            range.nearest(if random.u8(..8) == 0 { !bits } else { bits })
        };
        (0..(RANDOM_WORK / length / LANES as u64).min(32)).find_map(|_| {
            self.attempt(|variable, lanes| lanes.fill_with(|| value(ranges[variable])))
        })
    }
}
