//! Runs the IR's operations on a symbolic state. The work is in loads and stores, and their costs.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::addresses::{Ended, Places, Resolver};
use super::calls::Phase;
use super::clocks::{Clocks, Moment};
use super::inquiry::Inquiry;
use super::paths::Paths;
use super::preemption::Preemption;
use super::prelude::Prelude;
use super::result::{Clock, Reliance, Stretch};
use super::section;
use super::state::State;
use super::variables::Origin;
use super::waits::Waits;
use crate::analysis::term::{Range, Term};
use crate::hardware::arch::Counters;
use crate::hardware::ir::{Access, Address, Direction, Domain, Operator, Register};
use crate::hardware::platform::{Memory, MemoryKind, Price, Region};
use crate::program::states::Premise;
use crate::program::subject::Subject;

/// What an access costs depends on its address only within a word, so on this many low bits.
const COSTLY_BITS: u32 = 2;

/// What is kept from one instruction to the next, whichever state runs it.
pub struct Bus {
    pub waits: Waits,
    pub preemption: Preemption,
    pub prelude: Prelude,
    pub accesses: Accesses,
    temporaries: [Term; 256],
    /// Of the present instruction.
    price: Price,
}

/// What has been accessed so far.
#[derive(Default)]
pub struct Accesses {
    /// Of the image.
    pub touched: FxHashSet<Stretch>,
    /// Where those start that the function writes.
    written: FxHashSet<Address>,
    pub clocks: BTreeSet<Clock>,
    /// The lowest nominal address of the stack that the function has accessed.
    pub lowest_stack: Option<Address>,
    /// Addresses and operands on which a cost depends, beyond the path to it.
    pub costly_terms: Vec<Term>,
    pub has_read_location: bool,
}

impl Bus {
    pub fn new() -> Self {
        let temporaries = [Term::ZERO; 256];
        Self {
            waits: Waits::default(),
            preemption: Preemption::default(),
            prelude: Prelude::default(),
            accesses: Accesses::default(),
            temporaries,
            price: Price::default(),
        }
    }

    /// Where the last indirect jump or call goes.
    pub fn target(&self) -> Term {
        self.temporaries[Register::TARGET.index()]
    }
}

impl Accesses {
    /// Notes an access, if it is one to the image. `is_timed`: the function itself makes it.
    pub fn note(
        &mut self,
        subject: &Subject<'_>,
        stretch: Stretch,
        direction: Direction,
        is_timed: bool,
    ) {
        let (first, _) = stretch;
        if subject.image.segment(first).is_some() {
            self.touched.insert(stretch);
            self.written
                .extend((is_timed && direction == Direction::Store).then_some(first));
        }
    }

    /// Adds what is assumed of all that has been accessed.
    pub fn add_to(&self, reliance: &mut Reliance, subject: &Subject<'_>) {
        let image = subject.image;
        let pinned_at = |address: Address| {
            let is_pinned = subject.pinned.iter().any(|region| region.contains(address));
            let symbol = image.symbol_at(address).filter(|_| is_pinned)?;
            (!symbol.is_code && !image.reserved.contains(&symbol.region))
                .then_some(symbol.region.origin)
        };
        for &(first, last) in &self.touched {
            let bytes = Region::new(first, last - first + 1);
            reliance.pinned_statics.extend(pinned_at(first));
            if subject.is_set_up(first) {
                reliance.premises.insert(Premise::SetUp);
            } else if subject.is_free_static(first) {
                reliance
                    .premises
                    .extend(subject.states.premises_of(bytes).cloned());
            }
        }
        reliance.written_pins = self.written.iter().copied().filter_map(pinned_at).collect();
        reliance.reads_location = self.has_read_location;
        reliance.clocks.clone_from(&self.clocks);
    }
}

/// One state, as a machine that the IR can run on.
pub struct Stepper<'r, 'a, 's> {
    pub paths: &'r mut Paths<'s>,
    pub inquiry: &'r mut Inquiry<'a>,
    pub bus: &'r mut Bus,
    pub state: &'r mut State,
}

impl Domain for Stepper<'_, '_, '_> {
    type Word = Term;
    type Fault = Ended;

    fn constant(&mut self, value: u32) -> Term {
        self.paths.symbols.terms.constant(value)
    }

    fn get(&mut self, register: Register) -> Term {
        *self.slot(register)
    }

    fn set(&mut self, register: Register, value: Term) {
        let subject = self.paths.symbols.subject;
        if !subject.states.rivals.all.is_empty() && subject.abi().control(register).is_some() {
            self.bus.preemption.before_masking(self.paths, self.state);
        }
        *self.slot(register) = value;
    }

    fn apply(&mut self, operator: Operator, a: Term, b: Term, c: Term) -> Term {
        let terms = &mut self.paths.symbols.terms;
        if operator == Operator::LessUnsigned
            && let Some(is_less) = terms.nominally_less(a, b, &self.state.facts)
        {
            return is_less;
        }
        let result = terms.apply(operator, a, b, c);
        // A remainder is a choice, on a divisor of 0, that the path has usually ruled out.
        if operator == Operator::Subtract
            && let Some([_, otherwise, condition]) = terms.arguments(result, Operator::Select)
            && self.state.facts.decide(terms, condition) == Some(false)
        {
            return otherwise;
        }
        result
    }

    fn load(&mut self, access: Access, address: Term) -> Result<Term, Ended> {
        let (address, found) = self.resolve(access, address, Direction::Load)?;
        let (&first, others) = found
            .split_first()
            .expect("an access that goes on has a place");
        let mut value = self.read(first, access.size, address);
        for &places in others {
            let own = self.read(places, access.size, address);
            let terms = &mut self.paths.symbols.terms;
            let is_here = places.hold(terms, address);
            value = terms.select(is_here, own, value);
        }
        // What was stored on some paths only is a choice between that and stale bytes, which this
        // path has often made.
        let terms = &self.paths.symbols.terms;
        while let Some([then, otherwise, condition]) = terms.arguments(value, Operator::Select)
            && let Some(holds) = self.state.facts.decide(terms, condition)
        {
            value = if holds { then } else { otherwise };
        }
        Ok(value)
    }

    fn store(&mut self, access: Access, address: Term, value: Term) -> Result<(), Ended> {
        let (address, found) = self.resolve(access, address, Direction::Store)?;
        for &places in &found {
            if places.is_device() {
                self.write_device(places, access.size, value);
                let symbols = &mut self.paths.symbols;
                section::note_store(symbols, self.state, places, access.size, [address, value]);
            } else {
                let stretch = places.stretch(access.size);
                self.bus.preemption.note_access(self.paths, stretch);
            }
        }
        let symbols = &mut self.paths.symbols;
        let subject = symbols.subject;
        let memory = &mut self.state.memory;
        let size = access.size.into();
        let is_certain = matches!(found[..], [only] if only.count() == 1);
        for place in found
            .iter()
            .filter(|places| !places.is_device() && !places.is_heap(subject))
            .flat_map(|places| places.addresses())
        {
            let mut new = value;
            if !is_certain {
                let old = memory.load(symbols, place, size);
                let is_here = symbols.terms.with_constant(Operator::Equal, address, place);
                let narrowed =
                    symbols
                        .terms
                        .with_constant(Operator::And, value, Range::of_bytes(size).most);
                new = symbols.terms.select(is_here, narrowed, old);
            }
            symbols.write(memory, place, size, new);
        }
        Ok(())
    }
}

impl Stepper<'_, '_, '_> {
    fn slot(&mut self, register: Register) -> &mut Term {
        match self.state.registers.get_mut(register.index()) {
            Some(architectural) => architectural,
            None => &mut self.bus.temporaries[register.index()],
        }
    }

    /// Charges the most that an instruction can cost when it runs, apart from its accesses.
    pub fn charge(&mut self, price: &Price) {
        let mut extra = 0;
        if let Some(variation) = price.variation {
            let operands = variation.registers.map(|register| self.get(register));
            let terms = &self.paths.symbols.terms;
            extra =
                (variation.timing)(operands.map(|own| self.state.facts.range(terms, own).into()));
            self.bus.accesses.costly_terms.extend(operands);
        }
        self.bus.price = *price;
        self.state.edge.charge((price.executed + extra).into());
    }

    /// The core's clocks, if the function itself accesses a word of theirs at `places`.
    fn clocks_at(&self, places: Places, size: u8) -> Option<&'static Counters> {
        let counters = self.paths.symbols.subject.clocks()?;
        let is_timed = self.paths.calls.phase == Phase::Function;
        let is_reached = counters
            .registers()
            .any(|own| (places.first..=places.last).contains(&own));
        (is_timed && is_reached && size == 4).then_some(counters)
    }

    fn read_device(&mut self, places: Places, size: u8) -> Term {
        let free = self.paths.read_outside(self.state, size);
        let Some(counters) = self.clocks_at(places, size) else {
            return free;
        };
        if places.count() > 1 {
            self.state.clocks = Clocks::default();
            return self.paths.symbols.variable(Origin::Unknowable, Range::ANY);
        }
        let moment = Moment {
            stack: self.paths.calls.addresses(),
            symbols: &mut self.paths.symbols,
            counters,
            address: places.first,
        };
        let (value, clock) = self.state.clocks.read(moment, free);
        self.bus.accesses.clocks.extend(clock);
        value
    }

    fn write_device(&mut self, places: Places, size: u8, value: Term) {
        let preemption = &mut self.bus.preemption;
        preemption.before_device_write(self.paths, self.state, places.stretch(size), value);
        let Some(counters) = self.clocks_at(places, size) else {
            return;
        };
        if places.count() > 1 {
            self.state.clocks = Clocks::default();
            return;
        }
        let range = self.state.facts.range(&self.paths.symbols.terms, value);
        self.state
            .clocks
            .write(counters, places.first, value, range);
    }

    /// What a load of `size` bytes gives, if `address` is among `places`.
    fn read(&mut self, places: Places, size: u8, address: Term) -> Term {
        // A heap is too large to follow byte by byte, so each load from one gives any value.
        if !places.is_device() && places.meets_heap(self.paths.symbols.subject, size) {
            let range = Range::of_bytes(size.into());
            return self.paths.symbols.variable(Origin::Unknowable, range);
        }
        match places.memory {
            MemoryKind::Device => return self.read_device(places, size),
            MemoryKind::Ram => {
                let Bus {
                    waits, preemption, ..
                } = self.bus;
                waits.before_read(self.paths, self.state, places.stretch(size));
                preemption.before_read(self.paths, self.state, places.stretch(size));
            }
            MemoryKind::Code => {}
        }
        let symbols = &mut self.paths.symbols;
        let mut value_at = |place: Address| match places.memory {
            MemoryKind::Code => symbols.read_only(place, size.into()),
            _ => self.state.memory.load(symbols, place, size.into()),
        };
        if places.count() == 1 {
            return value_at(places.first);
        }
        let entries: Rc<[Term]> = places.addresses().map(value_at).collect();
        let offset = symbols
            .terms
            .with_constant(Operator::Subtract, address, places.first);
        let index = symbols
            .terms
            .with_constant(Operator::ShiftRight, offset, places.stride_bits);
        symbols.terms.lookup(entries, index)
    }

    /// The nominal address, and where it can be. Also charges for the access, and records it.
    fn resolve(
        &mut self,
        access: Access,
        real: Term,
        direction: Direction,
    ) -> Result<(Term, Vec<Places>), Ended> {
        let resolver = Resolver {
            paths: self.paths,
            inquiry: self.inquiry,
            state: self.state,
            access,
            direction,
        };
        let (address, found) = resolver.resolve(real)?;
        self.charge_access(access, real, direction, &found);
        for places in &found {
            self.record(places.stretch(access.size), direction);
        }
        Ok((address, found))
    }

    fn record(&mut self, stretch: Stretch, direction: Direction) {
        let subject = self.paths.symbols.subject;
        let accesses = &mut self.bus.accesses;
        let (first, _) = stretch;
        let is_in_harness = self.paths.calls.phase == Phase::Harness;
        if subject.stack.contains(first) {
            if !is_in_harness {
                accesses.lowest_stack = Some(
                    accesses
                        .lowest_stack
                        .map_or(first, |lowest| lowest.min(first)),
                );
            }
        } else if let Some((index, _)) = subject.layout.at_home(first) {
            accesses.has_read_location |= subject.layout.objects[index].is_location;
        } else if subject.image.segment(first).is_some() {
            accesses.note(subject, stretch, direction, !is_in_harness);
            if is_in_harness {
                self.bus.prelude.note(subject, stretch, direction);
            }
        }
    }

    /// Charges the most that the access can cost, wherever its object lies.
    fn charge_access(
        &mut self,
        access: Access,
        real: Term,
        direction: Direction,
        found: &[Places],
    ) {
        let mut least = u32::MAX;
        let mut most = 0;
        for &places in found {
            self.each_cost(access, direction, places, |cost| {
                least = least.min(cost);
                most = most.max(cost);
            });
        }
        if least < most && self.paths.calls.phase == Phase::Function {
            self.bus.accesses.costly_terms.push(real);
            // Some buses split only what crosses from one word into the next.
            let platform = self.paths.symbols.subject.platform;
            let at = |place: Address| platform.access_cost(Memory::MAIN_RAM, direction, 2, place);
            let bits = match access.size {
                2 if at(1) != at(3) => COSTLY_BITS,
                size => size.ilog2(),
            };
            self.paths.symbols.terms.look_at(real, bits);
        }
        self.state.edge.charge(most.into());
    }

    /// Gives `visit` what the access costs at each position within a word that it can have.
    fn each_cost(
        &self,
        access: Access,
        direction: Direction,
        places: Places,
        mut visit: impl FnMut(u32),
    ) {
        let symbols = &self.paths.symbols;
        let subject = symbols.subject;
        let Subject {
            platform,
            layout,
            placement,
            ..
        } = subject;
        let object = layout
            .at_home(places.first)
            .map(|(index, _)| &layout.objects[index]);
        let in_flash = object.filter(|object| subject.is_slower_in_flash(object));
        let memory = if in_flash.is_some() {
            placement.constant
        } else {
            subject.memory(places.memory, places.first, places.last)
        };
        let may_be_faster = match (in_flash, object) {
            (Some(object), _) => object.spare_flash.is_none(),
            (None, Some(_)) => placement.stack != placement.variable,
            (None, None) => places.is_device() && places.count() > 1 && memory.is_slow(),
        };
        if may_be_faster {
            // A run need not find it in that memory, so its cost says nothing of this one's.
            visit(0);
        }
        let base = symbols.variables.base_at(symbols.subject, places.first);
        let (known_bits, low_drift) =
            base.map_or((COSTLY_BITS, 0), |base| symbols.terms.known_base(base));
        for unknown in (0..1u32 << COSTLY_BITS).step_by(1 << known_bits.min(COSTLY_BITS)) {
            for nominal in places.addresses().take(1 << COSTLY_BITS) {
                let place = nominal.wrapping_add(low_drift).wrapping_add(unknown);
                if place & u32::from(access.alignment_mask) == 0 {
                    let own = platform.access_cost(memory, direction, access.size, place);
                    visit(own + self.bus.price.due_in(memory));
                }
            }
        }
    }
}
