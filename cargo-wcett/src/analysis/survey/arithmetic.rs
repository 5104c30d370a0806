//! Operations on sets of words, which hand on the objects that pointers were derived from.

use super::value::{LEAST_POINTER, MOST_IN_TABLE, MOST_NUMBERS, Part, Source, Value, Values};
use crate::analysis::term::Range;
use crate::hardware::ir::Operator;
use std::rc::Rc;

/// Every platform's devices lie in here.
const DEVICE_BASES: std::ops::Range<u32> = 0x1000_0000..0xFFFF_0000;

fn gives_no_pointer(operator: Operator) -> bool {
    use Operator::{AddOverflow, Carry, Equal, LessSigned, LessUnsigned, SubtractOverflow};
    let is_test = matches!(
        operator,
        Equal | LessUnsigned | LessSigned | Carry | AddOverflow | SubtractOverflow
    );
    is_test || operator.is_float()
}

/// For a word that is about to be moved. If it is a pointer at times, no pointer comes of its null.
fn without_null(parts: &Rc<[Part]>) -> Rc<[Part]> {
    if parts.iter().all(|part| part.object().is_none()) {
        return parts.clone();
    }
    let is_null = |part: &Part| part.source == Source::Number && part.range.most == 0;
    let renamed = |part: &Part| Part {
        source: if is_null(part) {
            Source::Noise
        } else {
            part.source
        },
        ..*part
    };
    parts.iter().map(renamed).collect()
}

impl Values<'_> {
    /// Adds the result of an operation on three parts.
    fn apply_to(&self, operator: Operator, [a, b, c]: [Part; 3], results: &mut Vec<Part>) {
        let mut range = Range::of(operator, a.range, b.range, c.range);
        // The compiler packs fields into a word by adding them.
        if operator == Operator::Add && a.range.possible & b.range.possible == 0 {
            range = range.meet(Range::of(Operator::Or, a.range, b.range, c.range));
        }
        let objects = || [a, b].into_iter().filter(|part| part.object().is_some());
        let is_distance = operator == Operator::Subtract
            && a.object().zip(b.object()).is_some_and(|(a, b)| a == b);
        // An index that is noise still leads to a device. A mask or a negative offset is no
        // address.
        let is_base = |part: Part| {
            let is_added = matches!(operator, Operator::Add | Operator::Or);
            is_added
                && part.source == Source::Number
                && part.may_be_address()
                && DEVICE_BASES.contains(&part.range.least)
        };
        let is_noise = [a.source, b.source].contains(&Source::Noise) && !is_base(a) && !is_base(b);
        let source = if is_noise {
            Source::Noise
        } else {
            Source::Number
        };
        if gives_no_pointer(operator) {
            return results.push(Part::number(range));
        }
        if is_distance || range.most < LEAST_POINTER {
            return results.push(Part { source, range });
        }
        let moves = matches!(operator, Operator::Add | Operator::Subtract);
        if let Some(number) = range.single() {
            let holds = |part: &Part| {
                part.object()
                    .is_some_and(|object| (object.origin..=object.end()).contains(&number))
            };
            let is_on_stack = self.objects.stack_at(number).is_some();
            let kept = objects().find(holds).or(objects().next());
            return results.push(match kept {
                Some(part) if moves || is_on_stack || holds(&part) => Part { range, ..part },
                None if is_noise => Part { source, range },
                None if operator == Operator::ShiftLeft => Part::number(range),
                _ => self.exact_part(number),
            });
        }
        let before = results.len();
        results.extend(objects().map(|part| Part {
            range,
            ..self.settled(part)
        }));
        if results.len() == before {
            results.push(Part { source, range });
        }
    }

    pub fn apply(&mut self, operator: Operator, operands: [Value; 3]) -> Value {
        if let Some(&known) = self.results.get(&(operator, operands)) {
            return known;
        }
        let value = if operator == Operator::Select {
            let [then, otherwise, condition] = operands;
            match self.range(condition).single() {
                Some(0) => otherwise,
                Some(_) => then,
                None => self.join(then, otherwise),
            }
        } else {
            self.compute(operator, operands)
        };
        self.results.insert((operator, operands), value);
        value
    }

    fn compute(&mut self, operator: Operator, operands: [Value; 3]) -> Value {
        let mut lists = operands.map(|operand| self.parts(operand));
        if matches!(operator, Operator::Add | Operator::Subtract) {
            lists[0] = without_null(&lists[0]);
        }
        let is_table = lists.iter().filter(|list| list.len() > 1).count() == 1
            && lists.iter().any(|list| list.len() > MOST_NUMBERS);
        if lists.iter().map(|list| list.len()).product::<usize>() > MOST_IN_TABLE {
            for list in &mut lists {
                let groups = list.chunk_by(|a, b| a.source == b.source);
                *list = groups.map(|group| self.merged(group)).collect();
            }
        }
        let mut results = Vec::new();
        for &a in lists[0].iter() {
            for &b in lists[1].iter() {
                for &c in lists[2].iter() {
                    self.apply_to(operator, [a, b, c], &mut results);
                }
            }
        }
        if is_table {
            self.table(results)
        } else {
            self.of(results)
        }
    }
}
