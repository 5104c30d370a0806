//! Follows calls and jumps through pointers.

use super::state::State;
use super::value::{Part, Source, Value};
use super::walk::{Activation, Walker};
use crate::hardware::ir::{Address, Flow, Op, code_address};
use crate::program::flow::{Point, Routine};
use crate::program::states::Doubt;
use std::collections::BTreeSet;

/// A function pointer is loaded at most so many instructions before its call.
const FARTHEST_CALL: usize = 12;

impl Walker<'_> {
    /// Where an instruction loads from one of several objects just before a call through a pointer,
    /// gives a state for each. So a task is polled by its own function, and not by every task's.
    pub fn split_by_receiver(
        &mut self,
        routine: &Routine,
        point: &Point,
        state: &State,
    ) -> Option<Vec<State>> {
        let base = point.instruction()?.ops.iter().find_map(|op| match op {
            Op::Load { address, .. } => state.registers.get(address.register.index()).copied(),
            _ => None,
        })?;
        let parts = self.world.values.parts(base.value);
        let is_exact = |part: &&Part| part.object().is_some() && part.range.single().is_some();
        if base.identity == 0 || parts.iter().filter(is_exact).count() < 2 {
            return None;
        }
        let onward = |own: &&Point| Some(&routine.points[own.next?]);
        let mut ahead = std::iter::successors(Some(point), onward)
            .take(FARTHEST_CALL)
            .map_while(Point::instruction);
        let turn = ahead.find(|own| own.flow != Flow::Next)?;
        matches!(turn.flow, Flow::IndirectCall | Flow::IndirectJump).then_some(())?;
        let (exact, rest): (Vec<Part>, Vec<Part>) = parts.iter().partition(is_exact);
        let groups = exact
            .into_iter()
            .map(|part| vec![part])
            .chain((!rest.is_empty()).then_some(rest));
        let way = |group: Vec<Part>| {
            let left = self.world.values.of(group);
            let mut way = state.clone();
            self.stepper(&mut way).learn(base, left);
            way
        };
        let ways: Vec<State> = groups.map(way).collect();
        // Each way must differ from the state, or it would be split again.
        ways.iter()
            .all(|way| way.registers != state.registers)
            .then_some(ways)
    }

    pub fn call_outside(&mut self, mut state: State) -> State {
        self.world
            .exposure
            .outside_call
            .get_or_insert(self.world.at);
        let count = self.graph.image.architecture.abi().arguments.len();
        let arguments = self.stepper(&mut state).arguments();
        self.stepper(&mut state).run_unknown(&arguments[..count]);
        state
    }

    /// The functions that `target` can point to.
    fn functions_among(&self, target: Value) -> Vec<Address> {
        let objects = self.world.values.objects;
        let parts = self.world.values.parts(target);
        let starts = parts.iter().filter_map(|part| {
            part.range
                .single()
                .or(part.object().map(|object| object.origin))
        });
        let mut functions: Vec<Address> = starts
            .map(code_address)
            .filter(|&entry| objects.image.starts_function(entry))
            .collect();
        functions.dedup();
        functions
    }

    /// For a call through a pointer to none of the image's functions. `None` if it is null.
    fn call_unknown(&mut self, target: Value, mut state: State) -> Option<State> {
        let parts = self.world.values.parts(target);
        let mut targets = parts.iter().filter(|part| part.range.most > 1).peekable();
        targets.peek()?;
        let at = self.world.at;
        let is_number = targets.any(|part| part.source == Source::Number);
        if is_number && *self.world.exposure.unresolved.entry(at).or_default() {
            return Some(self.call_outside(state));
        }
        self.stepper(&mut state).set_results(Value::NOISE);
        Some(state)
    }

    /// Gives the states that return from a call through a pointer.
    pub fn call_any(&mut self, target: Value, state: State, back: Address) -> Vec<State> {
        let functions = self.functions_among(target);
        let parts = self.world.values.parts(target);
        let is_foreign = |part: &Part| {
            part.source == Source::Number
                && part.range.most > 1
                && part
                    .range
                    .single()
                    .is_none_or(|one| !functions.contains(&code_address(one)))
        };
        if parts.iter().any(is_foreign) {
            self.world.foreign_calls.insert(self.world.at);
        } else if functions.is_empty() && parts.iter().any(|part| part.range.most > 1) {
            self.world.blind_calls.insert(self.world.at);
        }
        let known = self
            .world
            .callees
            .entry(self.world.at)
            .or_insert(Some(BTreeSet::new()));
        match known {
            Some(known) if !parts.iter().any(is_foreign) => known.extend(&functions),
            _ => *known = None,
        }
        if functions.is_empty() {
            return Vec::from_iter(self.call_unknown(target, state));
        }
        self.world.exposure.resolved.insert(self.world.at);
        let ordinary = functions
            .into_iter()
            .filter(|&entry| !self.graph.is_panic(entry));
        let ordinary: Vec<Address> = ordinary.collect();
        ordinary
            .into_iter()
            .filter_map(|entry| self.call(entry, state.clone(), back))
            .collect()
    }

    /// A return, a jump through a table, or a tail call through a pointer.
    pub fn jump(
        &mut self,
        activation: &mut Activation,
        point: &Point,
        target: Value,
        state: State,
    ) {
        let image = self.graph.image;
        let back = activation.back;
        let parts = self.world.values.parts(target);
        let exact: Vec<Address> = parts
            .iter()
            .filter_map(|part| part.range.single())
            .map(code_address)
            .collect();
        let is_local =
            |&address: &Address| address != back && image.is_local_jump(point.address, address);
        let abi = image.architecture.abi();
        let pops = point
            .instruction()
            .is_some_and(|own| own.written() & abi.stack_pointer.mask() != 0);
        let may_return = parts.iter().any(|part| {
            part.range.contains(image.architecture.code_pointer(back)) || part.range.contains(back)
        });
        let reads_link = point
            .instruction()
            .is_some_and(|own| own.read() & abi.link.mask() != 0);
        if exact.contains(&back) || may_return && (pops || reads_link) {
            self.world.callees.insert(point.address, None);
            return activation.leaving.push((back, state));
        }
        let is_code = |&address: &Address| image.data_in_code(address).is_none();
        // A table among the constants may have been read with its neighbours.
        let function = image.symbol_at(point.address).map(|own| own.region);
        let labels = image.labels_in(function.unwrap_or_default());
        let may_be = |&label: &Address| parts.iter().any(|part| part.range.contains(label));
        let mut labels: Vec<Address> = labels.filter(may_be).collect();
        if !labels.is_empty() {
            labels.extend(exact.iter().copied().filter(is_local).filter(is_code));
            labels.sort_unstable();
            labels.dedup();
            self.world.callees.insert(point.address, None);
            if !self.functions_among(target).is_empty() {
                let returned = self.call_any(target, state.clone(), back);
                let returned = returned.into_iter().map(|state| (back, state));
                activation.leaving.extend(returned);
            }
            return self.jump_to(activation, point, labels, &state);
        }
        if !exact.iter().any(is_local) {
            if activation.is_fragment && self.functions_among(target).is_empty() {
                return self.world.give_up(Doubt::UnknownJump);
            }
            let returned = self.call_any(target, state, back);
            return activation
                .leaving
                .extend(returned.into_iter().map(|state| (back, state)));
        }
        self.world.callees.insert(point.address, None);
        if exact.len() < parts.len() {
            return self.world.give_up(Doubt::UnknownJump);
        }
        let targets = exact.into_iter().filter(is_local).filter(is_code);
        self.jump_to(activation, point, targets.collect(), &state);
    }

    /// Goes on at each of `targets`, which lie within the routine.
    fn jump_to(
        &mut self,
        activation: &mut Activation,
        point: &Point,
        targets: Vec<Address>,
        state: &State,
    ) {
        let routine = activation.routine.clone();
        for address in targets {
            match point
                .jumps
                .iter()
                .find(|&&own| routine.points[own].address == address)
            {
                Some(&position) => self.put_aside(activation, position, state.clone()),
                None => {
                    self.graph.targets.insert((point.address, address));
                    activation.is_stale = true;
                }
            }
        }
    }
}
