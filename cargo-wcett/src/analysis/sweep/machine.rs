//! Runs the IR's operations on a state, and says where a path must be split or ended.

use super::known::Known;
use super::place::{Held, Place};
use super::state::State;
use super::symbols::Sources;
use super::value::{Symbol, Value};
use crate::analysis::sim::Fault;
use crate::analysis::term::Range;
use crate::analysis::unroll::Accesses;
use crate::hardware::ir::{Address, Operator, Register};
use crate::hardware::platform::Cost;
use crate::program::entry::{MOST_PINNED_BITS, STACK};
use crate::program::subject::Subject;

/// A way to divide the runs of a path.
#[derive(Clone, Copy, Debug)]
pub enum Split {
    /// Those for which it holds, and the others.
    Condition(Held),
    /// One way for each value of a symbol up to `most`, and one for all above.
    Values {
        symbol: Symbol,
        most: u32,
        sources: Sources,
    },
    /// One way for each value of `entry`, which turns on the small `symbol` alone.
    Entries {
        symbol: Symbol,
        entry: Value,
        sources: Sources,
    },
    /// One way for each value of so many low bits of an object's address.
    LowBits { object: usize, bits: u32 },
    /// One way for each of so many endings of a detached call.
    Endings(usize),
    /// One way for each exit of a recursive call.
    Exits,
}

/// Why there is no first bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The function has something that only unrolling follows.
    Unsuited,
    /// A run may have it, or else an address or a target could not be narrowed.
    Fault(Fault),
    /// A path goes on and on.
    Endless,
    Effort,
}

/// Why an instruction has not been completed.
#[derive(Clone, Copy, Debug)]
pub enum Halt {
    /// It is to be run again for each way.
    Split(Split),
    /// No run of a sound program gets past it.
    Unsound,
    Refuse(Refusal),
}

/// What is known of the low bits of an object's address, as one word.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LowBits {
    pub count: u32,
    pub value: u32,
}

impl LowBits {
    pub fn packed(self) -> Value {
        Value::number(self.count << 16 | self.value)
    }

    pub fn unpacked(word: Value) -> Self {
        Self {
            count: word.constant >> 16,
            value: word.constant & 0xFFFF,
        }
    }
}

pub struct Machine<'s> {
    pub subject: &'s Subject<'s>,
    pub state: State<'s>,
    temporaries: Box<[Held; 256]>,
    /// Whether the harness has called the function.
    pub is_timed: bool,
    /// Whether it runs one of the compiler's routines alone, which may write only its own frames.
    pub is_in_routine: bool,
    /// Whether a path is split where two small unknowns are added or subtracted.
    pub splits_sums: bool,
    /// Likewise where two flags are joined.
    pub splits_flags: bool,
    /// Likewise where a word is taken from a table, or shifted by one of a few distances.
    pub splits_scales: bool,
    /// The most bytes that have been written below the stack pointer at entry.
    pub deepest: u32,
    /// The most that any call has used of a spare stack.
    pub deepest_spare: u32,
    /// What this stretch has ruled anything out by, on any of its branches.
    pub needed: Sources,
    /// Whether the present instruction writes only flags.
    pub is_comparing: bool,
    /// Whether its condition is being worked out.
    pub is_testing: bool,
    /// What the present instruction's accesses cost.
    pub cost: Cost,
    /// What its access adds, unless that goes to the main RAM.
    pub elsewhere: u32,
    /// A split that the present instruction needs, which only an access can report at once.
    pub wish: Option<Split>,
    pub texts: Vec<Text>,
    pub accesses: Accesses,
    /// Whether some access is only assumed to stay within its object, and to be aligned.
    pub assumes_soundness: bool,
    /// Whether the present instruction is of one of the compiler's routines.
    pub is_in_helper: bool,
    /// Whether other code has tested where an object lies. What moves with that object can then
    /// be an address in another, as when a reference is turned into an index.
    pub has_located: bool,
    /// What devices have given, in order, and the statics that have been read.
    pub log: Option<Log>,
}

/// A string among the arguments.
pub struct Text {
    /// Where its length lies in the input buffer. Its bytes follow.
    pub offset: u32,
    pub length: Symbol,
    pub bytes: Vec<Symbol>,
}

#[derive(Default)]
pub struct Log {
    pub device_reads: Vec<Value>,
    pub statics: Vec<(Address, u8, Value)>,
}

impl<'s> Machine<'s> {
    pub fn new(subject: &'s Subject<'s>, state: State<'s>) -> Self {
        Self {
            subject,
            state,
            temporaries: Box::new([Held::default(); 256]),
            is_timed: false,
            is_in_routine: false,
            splits_sums: false,
            splits_flags: false,
            splits_scales: false,
            deepest: 0,
            deepest_spare: 0,
            needed: 0,
            is_comparing: false,
            is_testing: false,
            cost: 0,
            elsewhere: 0,
            wish: None,
            texts: Vec::new(),
            accesses: Accesses::default(),
            assumes_soundness: false,
            is_in_helper: false,
            has_located: false,
            log: None,
        }
    }

    #[inline]
    pub fn read(&mut self, register: Register) -> Held {
        if register == Register::ZERO {
            return Held::default();
        }
        if register.index() >= Register::ARCHITECTURAL {
            return self.temporaries[register.index()];
        }
        let held = self.state.get(Place::of(register));
        if register.is_flag() && held.value.is_symbolic() {
            let held = self.evaluated(held);
            self.note_test(held.value);
            return held;
        }
        held
    }

    /// For a word that the program tests.
    pub fn note_test(&mut self, value: Value) {
        let unknown = self.state.symbols.get(value.symbol);
        if unknown.locates && self.is_timed && !self.is_in_helper && !self.has_located {
            tracing::debug!(?unknown.definition, "an address is tested");
            self.has_located = true;
        }
    }

    /// `held`, as a number if that is all that it can be.
    pub fn evaluated(&mut self, held: Held) -> Held {
        self.state.computed(held.sources, |symbols| {
            symbols.refreshed(held.value.symbol);
            symbols.folded(held.value)
        })
    }

    #[inline]
    pub fn write(&mut self, register: Register, held: Held) {
        if register.index() >= Register::ARCHITECTURAL {
            self.temporaries[register.index()] = held;
        } else {
            self.state.set(Place::of(register), held);
        }
    }

    /// The range of a word, on which the path is going to rely.
    pub fn rely_on(&mut self, held: Held) -> Range {
        self.state.symbols.consulted = held.sources;
        let range = self.state.symbols.range(held.value);
        self.needed |= self.state.symbols.consulted;
        range
    }

    pub fn anything(&mut self, size: u8) -> Held {
        self.up_to(u32::MAX >> (32 - 8 * size))
    }

    pub fn up_to(&mut self, most: u32) -> Held {
        let known = if most == u32::MAX {
            Known::ANY
        } else {
            Known::of(Range::between(0, most))
        };
        self.state.computed(0, |symbols| symbols.free(known))
    }

    /// The stack pointer's nominal value, on which the path is going to rely.
    pub fn stack_top(&mut self) -> Option<Address> {
        let top = self.read(self.subject.abi().stack_pointer);
        let nominal = Held {
            value: top.value.nominal(),
            ..top
        };
        self.rely_on(nominal).single()
    }

    /// Leaves anything in all that a call may change, which uses `depth` bytes of the stack.
    pub fn clobber(&mut self, depth: u32) -> Result<(), Refusal> {
        let top = self.stack_top();
        let bottom = top.and_then(|top| top.checked_sub(depth));
        let stack = self.present_stack();
        let bottom = bottom.filter(|&bottom| bottom >= stack.origin);
        let bottom = bottom.ok_or(Refusal::Fault(Fault::StackOverflow))?;
        self.note_depth(bottom);
        if stack != self.subject.stack {
            self.deepest_spare = self.deepest_spare.max(stack.end() - bottom);
        }
        for at in (bottom..bottom + depth).step_by(4) {
            let held = self.anything(4);
            self.state.set(Place::Memory(at, 4), held);
        }
        for (register, most) in self.subject.abi().scratch() {
            let held = self.up_to(most);
            self.write(register, held);
        }
        Ok(())
    }

    /// For a store to the stack at `address`.
    pub fn note_depth(&mut self, address: Address) {
        let (home, _) = self.state.symbols.objects[STACK];
        self.deepest = self.deepest.max(home.saturating_sub(address));
    }

    pub fn low_bits(&mut self, object: usize) -> (LowBits, Sources) {
        let held = self.state.get(Place::low_bits(object));
        (LowBits::unpacked(held.value), held.sources)
    }

    /// A word without drift that has the same low `bits` as `pointer`. If those are not known, it
    /// wishes for a split.
    fn without_drift(&mut self, pointer: Held, bits: u32) -> Held {
        let mut plain = Held {
            value: pointer.value.nominal(),
            ..pointer
        };
        for (object, times) in pointer.value.drift.parts() {
            let (known, sources) = self.low_bits(object);
            if known.count < bits {
                self.wish.get_or_insert(Split::LowBits { object, bits });
            }
            let (home, _) = self.state.symbols.objects[object];
            let drift = known.value.wrapping_sub(home);
            plain.value = plain.value.moved(drift.wrapping_mul(times));
            plain.sources |= sources;
        }
        plain
    }

    /// For an operation that looks at the low bits of a pointer.
    fn on_low_bits(&mut self, operator: Operator, a: Held, b: Held) -> Option<Held> {
        let (a, b) = if a.value.drifts() || operator == Operator::ShiftLeft {
            (a, b)
        } else {
            (b, a)
        };
        let is_few = |mask: u32| mask >> MOST_PINNED_BITS == 0;
        let width = |mask: u32| 32 - mask.leading_zeros();
        let zero = Held::default();
        match (operator, b.value.as_number()) {
            (Operator::And, Some(mask))
                if is_few(mask) && (mask <= 3 || (mask + 1).is_power_of_two()) =>
            {
                let low = self.without_drift(a, width(mask));
                Some(self.compute(operator, low, b, zero))
            }
            (Operator::And, Some(mask)) if is_few(!mask) => {
                let dropped = Held {
                    value: Value::number(!mask),
                    ..b
                };
                let low = self.without_drift(a, width(!mask));
                let excess = self.compute(operator, low, dropped, zero);
                Some(self.compute(Operator::Subtract, a, excess, zero))
            }
            (Operator::ShiftLeft, Some(bits @ 29..32)) => {
                let low = self.without_drift(a, 32 - bits);
                Some(self.compute(operator, low, b, zero))
            }
            (Operator::Or, _) if !b.value.drifts() => {
                self.state.symbols.consulted = b.sources;
                let mask = self.state.symbols.range(b.value).possible;
                let b = Held {
                    sources: self.state.symbols.consulted,
                    ..b
                };
                let low = is_few(mask).then(|| self.without_drift(a, width(mask)))?;
                let already_set = self.compute(Operator::And, low, b, zero);
                let added = self.compute(Operator::Subtract, b, already_set, zero);
                Some(self.compute(Operator::Add, a, added, zero))
            }
            // A core without flags tests so whether two pointers are equal.
            (Operator::Xor, _)
                if a.value.drift == b.value.drift && self.subject.abi().flags.is_empty() =>
            {
                let are_equal = self.decide_equality(a, b);
                let [x, y] = [a, b].map(|pointer| self.without_drift(pointer, 2));
                Some(match are_equal.value.as_number() {
                    Some(1) => Held {
                        value: Value::ZERO,
                        ..are_equal
                    },
                    _ => self.with_low_bits(operator, [x, y], are_equal.sources, 1),
                })
            }
            // Copies test whether two pointers are aligned alike. Only those bits stay known.
            (Operator::Or | Operator::Xor, _) if b.value.drifts() => {
                let [x, y] = [a, b].map(|pointer| self.without_drift(pointer, 2));
                Some(self.with_low_bits(operator, [x, y], 0, 0))
            }
            _ => None,
        }
    }

    /// Any word from `least` on that has the two low bits of an operation's result. That it is so
    /// much rests on `sources`.
    fn with_low_bits(
        &mut self,
        operator: Operator,
        [x, y]: [Held; 2],
        sources: Sources,
        least: u32,
    ) -> Held {
        let both = self.compute(operator, x, y, Held::default());
        self.state.computed(both.sources | sources, |symbols| {
            let range = symbols.range(both.value);
            let range = Range::bits(range.possible | !3, range.certain & 3);
            let enough = range.meet(Range::between(least, u32::MAX));
            symbols.free(Known::of(enough))
        })
    }

    #[inline]
    pub fn compute(&mut self, operator: Operator, a: Held, b: Held, c: Held) -> Held {
        self.state
            .computed(a.sources | b.sources | c.sources, |symbols| {
                let [a, b, c] = [
                    symbols.folded(a.value),
                    symbols.folded(b.value),
                    symbols.folded(c.value),
                ];
                symbols.apply(operator, a, b, c)
            })
    }

    #[inline]
    pub fn operate(&mut self, operator: Operator, a: Held, b: Held, c: Held) -> Held {
        let sources = a.sources | b.sources | c.sources;
        if let (Some(x), Some(y), Some(z)) = (
            a.value.as_number(),
            b.value.as_number(),
            c.value.as_number(),
        ) {
            let value = Value::number(operator.apply(x, y, z));
            return Held { value, sources };
        }
        if operator == Operator::Add
            && let Some(number) = b.value.as_number()
        {
            let value = a.value.moved(number);
            return Held { value, sources };
        }
        self.operate_on_unknowns(operator, a, b, c)
    }

    fn operate_on_unknowns(&mut self, operator: Operator, a: Held, b: Held, mut c: Held) -> Held {
        let has_pointer = a.value.drifts() || b.value.drifts();
        if has_pointer && let Some(result) = self.on_low_bits(operator, a, b) {
            return result;
        }
        if operator == Operator::And {
            self.consider_mask(a, b);
            self.consider_flags(a, b);
        }
        if operator == Operator::Select {
            c = self.evaluated(c);
            if has_pointer && c.value.is_symbolic() && self.is_timed {
                self.wish.get_or_insert(Split::Condition(c));
            }
        } else if self.is_timed {
            self.consider_length(operator, a, b);
            self.consider_sum(operator, a, b);
            self.consider_sign(operator, a, b);
            self.consider_shift(operator, b);
        }
        let result = self.compute(operator, a, b, c);
        self.consider_pair(operator, [a, b], result);
        result
    }
}
