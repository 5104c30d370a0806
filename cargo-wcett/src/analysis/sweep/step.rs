//! Runs a path until it forks, ends, or comes to a place where it may meet others.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::code::{Code, Content, Context, Contexts, NodeId, Passage};
use super::entry;
use super::exits::{Back, Exits, LINK_USES, LinkUse};
use super::machine::{Halt, Machine, Refusal, Split};
use super::parting::Parting;
use super::place::{Held, Place};
use super::value::{Symbol, Value};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::sim::{EXIT, Fault};
use crate::hardware::arch::{Calculation, Helper};
use crate::hardware::ir::{
    Address, Condition, Domain, Flow, Instruction, Op, Register, code_address,
};
use crate::hardware::platform::{Cost, Pipeline, Price};

/// Where the function returns to: memory that no platform uses.
pub const RETURN: Address = EXIT + 0x10;

/// Where a path is.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub node: NodeId,
    pub context: Context,
    pub is_timed: bool,
    /// Since the path was last cut.
    pub cost: Cost,
    pub forks: u32,
    /// Whether the instruction runs, if a fork has just said so.
    pub runs: Option<bool>,
    /// Whether it has forked at the start of a call that is bounded by itself, and how that ends
    /// if the fork says so.
    pub is_detached: bool,
    pub ending: Option<usize>,
}

impl Cursor {
    pub fn new(node: NodeId, context: Context) -> Self {
        Self {
            node,
            context,
            is_timed: context != Context::HARNESS,
            cost: 0,
            forks: 0,
            runs: None,
            is_detached: false,
            ending: None,
        }
    }
}

pub enum Event {
    /// The cursor is at the start of a routine that has been called.
    Call(Calculation),
    /// Likewise, and the routine passes over some bytes.
    Passage(Rc<Passage>),
    /// Likewise, and the call is to be walked apart from its caller.
    Apart,
    /// Such a call has returned. The context is still its own.
    Exit(Back),
    /// The cursor is still at the instruction.
    Fork(Split),
    /// Other paths may come here too. At the function's entry a path must be cut.
    Meeting {
        is_entry: bool,
    },
    Return,
    /// No run returns this way.
    End,
}

pub struct Stepper<'s> {
    pub machine: Machine<'s>,
    pub code: Code<'s>,
    pub contexts: Contexts,
    /// The calls that lead to each panic that has not been ruled out.
    pub panics: BTreeSet<Vec<Address>>,
    pub most_depth: u32,
    /// Whether it has taken so long that less is kept apart.
    pub is_coarse: bool,
    /// It has a say only then.
    pub parting: Parting,
    pub exits: Exits,
    /// In all, and on the present path.
    pub instructions: u64,
    pub length: u64,
}

impl Stepper<'_> {
    pub fn run(&mut self, cursor: &mut Cursor) -> Result<Event, Refusal> {
        self.machine.is_timed = cursor.is_timed;
        self.machine.state.symbols.keeps_lengths = !cursor.is_timed;
        if std::mem::take(&mut cursor.is_detached) {
            let node = &self.code[cursor.node];
            let call = node.calculation.map(Event::Call);
            let event = node.passage.clone().map(Event::Passage).or(call);
            return Ok(event.expect("only such calls are detached"));
        }
        loop {
            self.instructions += 1;
            self.length += 1;
            let node = &mut self.code[cursor.node];
            node.is_timed |= cursor.is_timed;
            let (instruction, price) = match &node.content {
                Content::Instruction(instruction, price) => (instruction.clone(), *price),
                Content::Panic => {
                    let stack = cursor.is_timed.then(|| self.contexts.stack(cursor.context));
                    self.panics.extend(stack);
                    return Ok(Event::End);
                }
                Content::Stated => return Err(Refusal::Unsuited),
                Content::Missing => return Err(Refusal::Fault(Fault::WildJump)),
            };
            match self.step(cursor, &instruction, &price) {
                Ok(None) => {}
                Ok(Some(event)) => return Ok(event),
                Err(Halt::Split(split)) => {
                    self.machine.wish = None;
                    self.machine.state.take_back_instruction();
                    return Ok(Event::Fork(split));
                }
                Err(Halt::Unsound) => return Ok(Event::End),
                Err(Halt::Refuse(refusal)) => return Err(refusal),
            }
        }
    }

    #[inline]
    fn step(
        &mut self,
        cursor: &mut Cursor,
        instruction: &Instruction,
        price: &Price,
    ) -> Result<Option<Event>, Halt> {
        let machine = &mut self.machine;
        machine.state.start_instruction();
        machine.is_in_helper = self.code[cursor.node].is_in_helper;
        let is_conditional = instruction.condition != Condition::Always;
        let mut runs = true;
        if is_conditional {
            runs = match cursor.runs.take() {
                Some(runs) => runs,
                None => {
                    machine.is_testing = true;
                    let condition = machine.holds(instruction.condition);
                    machine.is_testing = false;
                    let condition = machine.evaluated(condition);
                    machine
                        .wish
                        .map_or(Ok(()), |split| Err(Halt::Split(split)))?;
                    let Some(number) = condition.value.as_number() else {
                        machine.note_test(condition.value);
                        cursor.runs = Some(true);
                        return Ok(Some(Event::Fork(Split::Condition(condition))));
                    };
                    machine.needed |= condition.sources;
                    number != 0
                }
            };
        }
        if !runs {
            cursor.cost += Cost::from(price.skipped) * Cost::from(cursor.is_timed);
            cursor.node = self.code.after(cursor.node, None);
            return Ok(Some(Event::Meeting { is_entry: false }));
        }
        machine.is_comparing =
            matches!(instruction.ops[..], [Op::SubtractWithFlags { to, .. }] if to.mask() == 0);
        machine.cost = Cost::from(price.executed);
        machine.elsewhere = price.elsewhere;
        machine.cost += Cost::from(machine.variation(price));
        for op in &instruction.ops {
            machine.execute(op)?;
        }
        machine
            .wish
            .map_or(Ok(()), |split| Err(Halt::Split(split)))?;
        if instruction.flow == Flow::IndirectJump
            && self.contexts.innermost(cursor.context).is_apart
        {
            let target = machine.read(Register::TARGET);
            if let Some(way) = machine.use_of_link(target) {
                cursor.cost += machine.cost;
                let pipeline = price.at_target;
                return Ok(Some(Event::Exit(Back { pipeline, way })));
            }
        }
        let target = match instruction.flow {
            Flow::Next => None,
            Flow::Jump(target) | Flow::Call(target) => Some(target),
            Flow::IndirectJump | Flow::IndirectCall => Some(machine.target(instruction)?),
            Flow::Unknown => return Err(Halt::Refuse(Refusal::Fault(Fault::UnknownInstruction))),
        };
        cursor.cost += machine.cost * Cost::from(cursor.is_timed);
        match target {
            Some(target) => self.jump(cursor, instruction, price, target).map(Some),
            None => {
                cursor.node = self.code.after(cursor.node, None);
                let next = &self.code[cursor.node];
                let is_meeting = is_conditional
                    || next.has_results
                    || next.is_loop_head
                    || next.long_division.is_some();
                Ok(is_meeting.then_some(Event::Meeting { is_entry: false }))
            }
        }
    }

    fn jump(
        &mut self,
        cursor: &mut Cursor,
        instruction: &Instruction,
        price: &Price,
        target: Address,
    ) -> Result<Event, Halt> {
        let subject = self.machine.subject;
        let is_direct = matches!(instruction.flow, Flow::Jump(_) | Flow::Call(_));
        if target == RETURN && cursor.is_timed {
            return Ok(Event::Return);
        }
        if target == EXIT && !cursor.is_timed {
            return Ok(Event::End);
        }
        // `assume` may itself call the function, but does so by its name.
        if !cursor.is_timed && !is_direct && target == subject.marked.function {
            return self.enter(cursor);
        }
        let innermost = self.contexts.innermost(cursor.context);
        let is_call = matches!(instruction.flow, Flow::Call(_) | Flow::IndirectCall);
        let is_return = !is_direct && !is_call && target == innermost.back;
        if is_call && !cursor.is_timed && self.machine.copy_for_harness(target).is_some() {
            cursor.node = self.code.after(cursor.node, None);
            return Ok(Event::Meeting { is_entry: false });
        }
        if is_call {
            cursor.context = self.contexts.call(cursor.context, instruction, target);
            if innermost.depth >= self.most_depth {
                return Err(Halt::Refuse(Refusal::Endless));
            }
        } else if is_return {
            cursor.context = innermost.caller;
            if self.is_coarse {
                self.machine.forget_low_bits();
            }
        }
        cursor.node = match is_direct {
            true => self.code.after(cursor.node, Some(target)),
            false => self.code.at(target, 0, price.at_target),
        };
        let node = &self.code[cursor.node];
        let is_entered = is_call || !self.machine.is_in_routine;
        let detaches =
            self.is_coarse && cursor.is_timed && !self.machine.is_in_routine && !is_return;
        if let Some(passage) = node.passage.as_ref().filter(|_| detaches) {
            return Ok(Event::Passage(passage.clone()));
        }
        let calculation = node.calculation.filter(|_| is_entered && !is_return);
        let may_part = detaches && is_call && calculation.is_none();
        if may_part && self.parting.parts(&self.contexts, cursor.context) {
            return Ok(Event::Apart);
        }
        Ok(calculation.map_or(Event::Meeting { is_entry: false }, Event::Call))
    }

    /// Goes on from where a routine returns to.
    pub fn return_from_summary(
        &mut self,
        cursor: &mut Cursor,
        link: Held,
    ) -> Result<Event, Refusal> {
        if self.contexts.innermost(cursor.context).is_apart
            && let Some(way) = self.machine.use_of_link(link)
        {
            let pipeline = Pipeline::AFTER_JUMP;
            return Ok(Event::Exit(Back { pipeline, way }));
        }
        let back = self.machine.rely_on(link).single().map(code_address);
        let back = back.ok_or(Refusal::Fault(Fault::WildJump))?;
        if back == RETURN {
            return Ok(Event::Return);
        }
        let innermost = self.contexts.innermost(cursor.context);
        if innermost.back == back {
            cursor.context = innermost.caller;
        }
        cursor.node = self.code.at(back, 0, Pipeline::AFTER_JUMP);
        Ok(Event::Meeting { is_entry: false })
    }

    /// Turns the harness's call into any caller's.
    fn enter(&mut self, cursor: &mut Cursor) -> Result<Event, Halt> {
        let machine = &mut self.machine;
        let subject = machine.subject;
        let back = subject.image.architecture.code_pointer(RETURN);
        machine.write(subject.abi().link, Value::number(back).into());
        let has_read_statics = machine
            .accesses
            .touched
            .iter()
            .any(|&(first, _)| subject.is_free_static(first));
        // What a constructor has seen of a static may change before the call.
        let may_change = has_read_statics && subject.marked.shape().has_constructors();
        if may_change || !entry::become_any(machine) {
            return Err(Halt::Refuse(Refusal::Unsuited));
        }
        machine.free_texts();
        machine.thin_large_buffers();
        cursor.node = self
            .code
            .at(subject.marked.function, 0, Pipeline::AFTER_JUMP);
        cursor.context = Context::FUNCTION;
        cursor.is_timed = true;
        Ok(Event::Meeting { is_entry: true })
    }
}

impl Machine<'_> {
    /// The most that an instruction's operands can add to its price.
    #[inline]
    fn variation(&mut self, price: &Price) -> u32 {
        let Some(variation) = price.variation else {
            return 0;
        };
        let needed = self.needed;
        let operands = variation.registers.map(|register| {
            let operand = self.read(register);
            self.rely_on(operand).into()
        });
        let extra = (variation.timing)(operands);
        if extra == price.spread() {
            self.needed = needed;
        }
        extra
    }

    /// How `target` comes from the link with which a call has started that is walked apart from its
    /// caller. `None` if it is anything else.
    fn use_of_link(&mut self, target: Held) -> Option<LinkUse> {
        let link = self.state.get(Place::original(self.subject.abi().link));
        self.needed |= target.sources | link.sources;
        LINK_USES.into_iter().find(|&(operator, operand)| {
            let operand = Value::number(operand).into();
            self.compute(operator, link, operand, Held::default()).value == target.value
        })
    }

    /// Where a computed jump goes.
    fn target(&mut self, instruction: &Instruction) -> Result<Address, Halt> {
        let target = self.read(Register::TARGET);
        if let Some(address) = self.rely_on(target).single().map(code_address) {
            let abi = self.subject.abi();
            let is_return = instruction.flow == Flow::IndirectJump
                && instruction.read() & (abi.link.mask() | abi.stack_pointer.mask()) != 0;
            let is_known =
                [RETURN, EXIT].contains(&address) || self.subject.image.segment(address).is_some();
            if is_return && !is_known {
                // This path has stored past an object, and over its return address.
                self.assumes_soundness = true;
                return Err(Halt::Unsound);
            }
            return Ok(address);
        }
        let symbols = &mut self.state.symbols;
        let sources = symbols.consulted;
        // What it was computed from often has fewer values: the index into a table.
        let mut chain = std::iter::successors(Some(target.value.symbol), |&symbol| {
            let operands = symbols.definition(symbol).operands().iter();
            let mut unknown = operands.filter(|own| own.is_symbolic());
            unknown
                .next()
                .filter(|_| unknown.next().is_none())
                .map(|own| own.symbol)
        });
        let is_few = |&symbol: &Symbol| {
            (2..=effort::MOST_TARGETS).contains(&symbols.get(symbol).known.count())
        };
        let symbol = chain.find(|own| symbols.get(*own).known.is_small() && is_few(own));
        let symbol = symbol.filter(|_| !target.value.drifts());
        Err(
            symbol.map_or(Halt::Refuse(Refusal::Fault(Fault::WildJump)), |symbol| {
                Halt::Split(Split::Entries {
                    symbol,
                    entry: target.value,
                    sources,
                })
            }),
        )
    }

    /// Does the harness's own copying without running the routine at `entry`, whose path would turn
    /// on each referent's address. `None` if the routine must be run after all.
    fn copy_for_harness(&mut self, entry: Address) -> Option<()> {
        let subject = self.subject;
        subject
            .image
            .helpers_at(entry)
            .find(|&helper| helper == Helper::Copy)?;
        let operands = [0, 1, 2].map(|index| self.read(subject.abi().arguments[index]));
        let [to, from, length] = operands.map(|held: Held| held.value);
        let length = length.as_number()?;
        let is_plain = |pointer: Value| {
            let start = pointer.constant;
            let object = subject.layout.at_home(start).map(|(object, _)| object);
            let fits = subject
                .region(start)
                .is_some_and(|(region, _)| length <= region.end() - start);
            let is_own = pointer.drift.object() == object && pointer.drifts() == object.is_some();
            !pointer.is_symbolic() && fits && is_own && subject.image.segment(start).is_none()
        };
        (is_plain(to) && is_plain(from)).then_some(())?;
        self.needed |= operands.iter().fold(0, |all, held| all | held.sources);
        let cells = self.state.take(from.constant, length);
        self.state.put_all(to.constant, &cells);
        Some(())
    }
}
