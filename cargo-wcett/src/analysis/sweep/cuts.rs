//! Cuts a path into legs, makes a result of each, and ends a path with one that covers it.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::budget::Legs;
use super::exits::{Costs, ExitId};
use super::known::Known;
use super::leg::Leg;
use super::machine::Refusal;
use super::place::Place;
use super::results::{LOST, Proved, Witness};
use super::step::Cursor;
use super::symbols::Role;
use super::value::Symbol;
use super::walk::{Pass, Walker};
use crate::analysis::effort::sweeping as effort;
use crate::analysis::term::Range;
use crate::hardware::platform::Cost;

impl Walker<'_> {
    /// Ends the path if a result covers it, and else cuts it if that is due. True if it has ended.
    pub fn meet(&mut self, cursor: &mut Cursor, must_cut: bool) -> Result<bool, Refusal> {
        if self.ends_with_result(cursor) {
            return Ok(true);
        }
        if !must_cut && !self.is_cut_due(cursor) {
            return Ok(false);
        }
        let site = (cursor.node, cursor.context);
        if self.pass == Pass::Sketch && self.blurring.visits(site) > effort::LAPS_OF_A_SKETCH {
            self.offer(LOST, &[]);
            return Ok(true);
        }
        let leg = self.legs.last().expect("a path lies in a leg");
        self.stepper.machine.state.settle(leg.mark);
        if self.uncut_laps < effort::CALM_CUTS || cursor.forks > 0 {
            self.standstill.forget();
        } else if self.standstill.is_reached(site, &mut self.stepper.machine) {
            return Err(Refusal::Endless);
        }
        let mut learnt = self.learnt();
        let count = learnt.len();
        self.forget_elements(&mut learnt);
        let state = &mut self.stepper.machine.state;
        let is_watched = self.widening.is_on && self.stepper.code[cursor.node].is_loop_head;
        let is_blurred = self.blurring.apply(site, state);
        let is_widened = is_watched && self.widening.apply(site, state);
        let has_changed = is_blurred || is_widened || learnt.len() < count;
        if has_changed && self.ends_with_result(cursor) {
            return Ok(true);
        }
        if self.blurring.has_lost_end(site) {
            return Err(Refusal::Endless);
        }
        if is_watched {
            self.widening.enter(site, &mut self.stepper.machine.state)?;
        }
        self.cut(cursor, learnt, is_watched);
        Ok(false)
    }

    pub fn result_for(&mut self, cursor: &Cursor) -> Option<Rc<Proved>> {
        let state = &mut self.stepper.machine.state;
        let has_results = self.stepper.code[cursor.node].has_results;
        let site = (cursor.node, cursor.context);
        let takes_any = self.widening.is_on || self.pass == Pass::AfterSketch;
        let found = has_results.then(|| self.results.find(site, state, takes_any));
        let found = found.flatten()?;
        let idle = &mut self.stepper.code[cursor.node].idle_results;
        *idle = idle.saturating_sub(effort::RESULTS_FOR_A_USE);
        Some(found)
    }

    fn ends_with_result(&mut self, cursor: &Cursor) -> bool {
        self.result_for(cursor)
            .inspect(|proved| self.end_with(proved, cursor.cost))
            .is_some()
    }

    /// A cut lets later paths end here, and loses how the words of this one are related.
    fn is_cut_due(&mut self, cursor: &Cursor) -> bool {
        let node = &self.stepper.code[cursor.node];
        let is_full = self.stepper.machine.state.reads.places.len() > effort::MOST_READS;
        // Where each path brings a new state, a result only costs time and memory.
        let is_idle =
            self.stepper.is_coarse && !self.widening.is_on && node.idle_results > effort::MOST_IDLE;
        if is_idle && cursor.forks > 0 && cursor.forks < effort::FORKS_IN_AN_IDLE_LEG && !is_full {
            return false;
        }
        let enough = match self.budget.legs {
            Legs::Whole if cursor.is_timed => return false,
            Legs::Long => effort::FORKS_IN_A_LONG_LEG,
            _ if node.has_results => 1,
            _ => effort::FORKS_IN_A_LEG,
        };
        let is_calm = cursor.forks == 0
            && self
                .legs
                .last()
                .is_some_and(|leg| leg.calm > effort::CALM_CUTS);
        if node.is_loop_head {
            self.uncut_laps += 1;
            return !is_calm || self.uncut_laps >= effort::CALM_CUTS;
        }
        !node.has_live_flags && (cursor.forks >= enough || is_full)
    }

    /// The elements that are not as they started, the newest first.
    pub fn learnt(&self) -> Vec<Symbol> {
        let leg = self.legs.last().expect("a path lies in a leg");
        let symbols = &self.stepper.machine.state.symbols;
        let changed = symbols.changed_since(leg.mark.symbols);
        let elements = changed.filter(|&own| matches!(symbols.get(own).role, Role::Element(_)));
        let mut learnt = Vec::new();
        for symbol in elements.chain(leg.learnt.iter().copied()) {
            if !learnt.contains(&symbol) {
                learnt.push(symbol);
            }
        }
        learnt
    }

    /// Forgets what was learnt of all but the last few elements. Otherwise a second pass over a
    /// buffer would be followed for each way through the first.
    pub fn forget_elements(&mut self, learnt: &mut Vec<Symbol>) {
        let state = &mut self.stepper.machine.state;
        let remembered = if self.stepper.is_coarse {
            1
        } else {
            effort::REMEMBERED
        };
        let mut count = 0;
        learnt.retain(|&symbol| {
            count += 1;
            let is_kept = count <= remembered || state.is_in_register(symbol);
            if let (false, Role::Element(most)) = (is_kept, state.symbols.get(symbol).role) {
                state.part_spills_from(symbol);
                state.symbols.consulted = 0;
                state
                    .symbols
                    .set(symbol, Known::of(Range::between(0, most)));
            }
            is_kept
        });
    }

    pub fn cut(&mut self, cursor: &mut Cursor, learnt: Vec<Symbol>, is_watched: bool) {
        self.blurring.enter((cursor.node, cursor.context));
        let machine = &mut self.stepper.machine;
        self.cuts += 1;
        self.uncut_laps = 0;
        let before = machine.state.mark();
        machine.state.symbols.cut(self.cuts);
        let calm = self
            .legs
            .last()
            .filter(|_| cursor.forks == 0)
            .map_or(0, |leg| leg.calm + 1);
        self.legs.push(Leg {
            site: (cursor.node, cursor.context),
            mark: before,
            lead: std::mem::take(&mut cursor.cost),
            outer: (
                std::mem::take(&mut machine.state.reads),
                std::mem::take(&mut machine.needed),
            ),
            passed: FxHashSet::default(),
            longest: None,
            exits: Costs::default(),
            depth: 0,
            learnt,
            calm,
            is_watched,
        });
        cursor.forks = 0;
    }

    /// Gives the last leg's result, and its cost from the cut before.
    pub fn close_leg(&mut self) -> (Rc<Proved>, Cost) {
        let leg = self.legs.pop().expect("a leg is open");
        let machine = &mut self.stepper.machine;
        let (outer_reads, outer_needed) = leg.outer;
        let reads = std::mem::replace(&mut machine.state.reads, outer_reads);
        let mut places = Vec::from_iter(leg.passed);
        places.extend(reads.among(std::mem::replace(&mut machine.needed, outer_needed)));
        places.sort_unstable();
        places.dedup();
        machine.state.go_back(leg.mark);
        let (cost, witness) = leg.longest.unzip();
        let proved = Rc::new(Proved::new(
            &mut machine.state,
            &places,
            cost,
            (leg.exits, leg.depth),
            witness.unwrap_or_default(),
        ));
        self.blurring.leave(leg.site, &proved, machine.subject);
        if leg.is_watched {
            self.widening.leave(leg.site, &proved, machine.subject);
        }
        // A walk may start within an instruction.
        if !self.legs.is_empty() {
            self.stepper.code[leg.site.0].has_results = true;
            self.stepper.code[leg.site.0].idle_results += 1;
            let routine = self.stepper.contexts.innermost(leg.site.1).entry;
            self.stepper.parting.count_result(routine);
            self.results.add(leg.site, proved.clone());
        }
        (proved, leg.lead)
    }

    /// Ends the path with a result that covers it, after it has cost `lead` in this leg.
    pub fn end_with(&mut self, proved: &Proved, lead: Cost) {
        self.rely_on(proved);
        self.offer_exits(lead, &proved.exits.0);
        self.offer_depth(proved.depth);
        if let Some(cost) = proved.cost {
            self.offer(lead + cost, &proved.witness);
        }
    }

    /// Has this leg need what a result needs that covers the path.
    pub fn rely_on(&mut self, proved: &Proved) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        let machine = &mut self.stepper.machine;
        let state = &mut machine.state;
        for &(place, _) in &proved.needs {
            let symbol = state.untouched(place).unwrap_or_else(|| {
                let held = state.get(place);
                machine.needed |= held.sources;
                held.value.symbol
            });
            if state.untouched(place).is_some() {
                leg.passed.insert(place);
            }
            state.symbols.consulted = 0;
            state.symbols.refreshed(symbol);
            machine.needed |= state.symbols.consulted;
        }
    }

    /// Notes the paths that cost `lead` from the last cut, and go on to one of `later`.
    pub fn offer_exits(&mut self, lead: Cost, later: &[(ExitId, Cost)]) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        leg.exits.join(lead, later);
        self.results.looks += later.len() as u64;
    }

    /// Notes how deep the stack is where a recursive call starts.
    pub fn offer_depth(&mut self, depth: u32) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        leg.depth = leg.depth.max(depth);
    }

    /// Notes a path that costs `cost` from the last cut, and of which `later` is known.
    pub fn offer(&mut self, cost: Cost, later: &[(Place, Known)]) {
        let leg = self.legs.last_mut().expect("a path lies in a leg");
        if leg
            .longest
            .as_ref()
            .is_some_and(|(longest, _)| *longest >= cost)
        {
            return;
        }
        let state = &mut self.stepper.machine.state;
        let mut witness = Witness::new();
        for (place, known) in later {
            let value = state.peek(*place);
            // A contradiction only leaves the witness weaker.
            let _ = state.symbols.assume_known(value, known);
        }
        let changed: Vec<Symbol> = state.symbols.changed_since(leg.mark.symbols).collect();
        let own = state
            .reads
            .firsts
            .iter()
            .filter(|(_, value)| changed.contains(&value.symbol));
        for &(place, value) in own.take(effort::LONGEST_WITNESS) {
            witness.push((place, state.symbols.known_of(value)));
        }
        let is_new = |(place, _): &&(Place, Known)| {
            state.untouched(*place).is_some() && !state.reads.places.contains(place)
        };
        let room = effort::LONGEST_WITNESS - witness.len();
        witness.extend(later.iter().filter(is_new).take(room));
        leg.longest = Some((cost, witness));
    }
}
