//! The states of the statics that a function can start in.
//!
//! Three things narrow them: their types, the invariants of well-known libraries, and a survey of
//! the whole program. Each field is narrowed alone, apart from the members of an enum. So the
//! states here cover all that the program can reach, and some that it cannot.

mod fields;
mod findings;
mod interrupts;
pub mod library;
mod rivals;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use fields::{Bytes, Fields};
pub use findings::{
    Doubt, Field, Findings, Handler, NULL_PAGE, Poll, Priority, Reached, Unsurveyed, Word,
};
pub use interrupts::{Content, Interrupts, OpenCall, SectionStart, Waiter};
pub use rivals::Rivals;
pub use rules::Premise;
use rules::RuleMaker;

use crate::hardware::arch::Timer;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::flow::Targets;
use crate::program::image::{Image, Marked, Role, Span, Static, StaticRule};

/// What holds of several fields of one static together.
pub struct Constraint {
    pub rules: Vec<StaticRule>,
    /// False for a future's, which hold only between its polls.
    pub holds_throughout: bool,
    /// Tells it from the others.
    pub number: usize,
}

/// What the program's code sets the core's timer to.
#[derive(Clone, Copy, Debug, Default)]
pub struct TimerSetting {
    pub reload: Option<u32>,
    pub is_on_core_clock: bool,
}

#[derive(Default)]
pub struct States<'a> {
    pub fields: Fields,
    /// Each with a piece of its static.
    constraints: Vec<(Region, Arc<Constraint>)>,
    /// Fields that are 0 unless the function is called within a critical section.
    pub usual: Fields,
    /// For each segment of the image, the bytes of one of the states, if they are not its own.
    typical: BTreeMap<Address, Vec<u8>>,
    premises: Vec<(Region, Premise)>,
    /// The future that is polled, at each of its places.
    pub futures: Vec<Static>,
    findings: Option<&'a Findings>,
    /// Whether some statics are given values that the program may not give them.
    has_fixed: bool,
    /// Whether its caller may hand it memory that the survey has not seen it with.
    has_referents: bool,
    pub timer: TimerSetting,
    pub rivals: Rivals,
    /// Why there are no findings, for a whole program.
    pub unsurveyed: Option<Unsurveyed>,
}

/// The image's memory, as `States::typical` changes it.
struct Typical<'t> {
    image: &'t Image,
    changed: BTreeMap<Address, Vec<u8>>,
}

impl Bytes for Typical<'_> {
    fn byte(&self, address: Address) -> u8 {
        self.image.segment(address).map_or(0, |segment| {
            let bytes = self.changed.get(&segment.address).unwrap_or(&segment.bytes);
            bytes[(address - segment.address) as usize]
        })
    }

    fn set_byte(&mut self, address: Address, byte: u8) {
        if let Some(segment) = self
            .image
            .segment(address)
            .filter(|_| self.byte(address) != byte)
        {
            let bytes = self
                .changed
                .entry(segment.address)
                .or_insert_with(|| segment.bytes.clone());
            bytes[(address - segment.address) as usize] = byte;
        }
    }
}

impl TimerSetting {
    /// The most cycles in a tick.
    pub fn divider(self, timer: &Timer) -> u32 {
        if self.is_on_core_clock {
            1
        } else {
            timer.other_divider
        }
    }

    fn of(image: &Image, findings: &Findings) -> Option<Self> {
        let timer = &image.architecture.system()?.clocks.as_ref()?.timer;
        let stores = |address: Address| {
            findings
                .system_stores
                .get(&address)
                .map_or(&[][..], Vec::as_slice)
        };
        let reload = match *stores(timer.reload) {
            [(certain, possible)] if certain == possible => Some(certain & timer.mask),
            _ => None,
        };
        let controls = || stores(timer.control).iter();
        let is_set = controls().any(|(certain, _)| certain & timer.on_core_clock != 0);
        let may_run_without =
            |(_, possible): &(u32, u32)| possible & timer.on_core_clock == 0 && *possible != 0;
        Some(Self {
            reload: reload.filter(|&reload| reload > 0),
            is_on_core_clock: is_set && !controls().any(may_run_without),
        })
    }
}

impl<'a> States<'a> {
    /// `fixed` are the bytes that are no input.
    pub fn new(
        image: &'a Image,
        marked: &Marked,
        survey: Option<&'a Result<Findings, Unsurveyed>>,
        fixed: &[Region],
    ) -> Self {
        let findings = survey.and_then(|survey| survey.as_ref().ok());
        let future = match &marked.role {
            Role::Poll(future) => Some(future),
            _ => None,
        };
        let is_at_rest = marked.is_handler || future.is_some();
        let is_late = marked.is_handler || future.is_some_and(|future| !future.is_early);
        let words = findings.map(|findings| findings.words(marked.function, is_late));
        let words = words.as_deref();
        let mut states = Self {
            findings,
            rivals: Rivals::of(image, marked, findings),
            has_fixed: !fixed.is_empty(),
            has_referents: !marked.sites.is_empty(),
            timer: findings
                .and_then(|findings| TimerSetting::of(image, findings))
                .unwrap_or_default(),
            unsurveyed: survey.and_then(|survey| survey.as_ref().err().copied()),
            ..Self::default()
        };
        for field in words
            .into_iter()
            .flatten()
            .flat_map(|(_, word)| &word.fields)
        {
            states.fields.set(field.clone());
        }
        if findings.is_some() {
            let is_known = |segment: &&crate::program::image::Segment| {
                segment.writable
                    && (findings.is_some_and(|own| own.is_whole_program) || future.is_some())
            };
            let known = image.segments.iter().filter(is_known);
            states.premises.extend(
                known
                    .clone()
                    .map(|segment| (segment.region(), Premise::Surveyed)),
            );
            let mut handlers = findings.iter().flat_map(|findings| &findings.handlers);
            if is_at_rest && handlers.any(|own| own.urgency() > Priority::Level(0)) {
                let premises = known.map(|segment| (segment.region(), Premise::Priorities));
                states.premises.extend(premises);
            }
        }
        if let Some(future) = future {
            let spans = future.slots.iter().map(|&slot| Span::between(slot, slot));
            states
                .fields
                .set(Field::new(future.choice, 4, spans.collect()));
            let name = marked.name.rsplit("::").next().unwrap_or_default();
            let at = |&slot: &Address| Some(Static::at(slot, name.into(), future.ty.clone()?));
            states.futures = future.slots.iter().filter_map(at).collect();
        }
        let futures = states.futures.clone();
        let statics = image.statics().all.iter().map(|own| (own, false));
        for (own, is_future) in statics.chain(futures.iter().map(|own| (own, true))) {
            let is_fixed = own
                .regions()
                .any(|own| fixed.iter().any(|fixed| fixed.overlaps(own)));
            states.add(
                RuleMaker::new(image, own, words),
                own,
                [is_future, is_at_rest, is_fixed],
            );
        }
        fixed
            .iter()
            .for_each(|&region| states.fields.remove(region));
        states.typical = states.find_typical(image);
        states
    }

    fn add(
        &mut self,
        mut maker: RuleMaker<'_>,
        own: &Static,
        [is_future, is_at_rest, is_fixed]: [bool; 3],
    ) {
        let known = own.placed(&maker.rules(is_future));
        let mut rules = own.placed(&StaticRule::of(&own.ty, 0));
        for rule in known {
            match rule {
                StaticRule::OneOf {
                    address,
                    size,
                    spans,
                } => self.fields.narrow(address, size, &spans),
                other => rules.push(other),
            }
        }
        maker
            .external
            .into_iter()
            .for_each(|field| self.fields.set(field));
        for field in maker.at_rest {
            if is_at_rest {
                self.premises.push((field.region(), Premise::AtRest));
                self.fields.set(field);
            } else {
                self.usual.set(field);
            }
        }
        for region in own.regions() {
            self.premises.extend(
                maker
                    .premises
                    .iter()
                    .map(|premise| (region, premise.clone())),
            );
        }
        let rules: Vec<StaticRule> = rules
            .into_iter()
            .filter_map(|rule| self.fields.reconciled(rule))
            .collect();
        if !rules.is_empty() && !is_fixed {
            let number = self.constraints.len();
            let constraint = Arc::new(Constraint {
                rules,
                holds_throughout: !is_future,
                number,
            });
            self.constraints
                .extend(own.regions().map(|region| (region, constraint.clone())));
        }
    }

    /// A state near the image's own. Where a pointer can be null or not, it is not.
    fn find_typical(&self, image: &Image) -> BTreeMap<Address, Vec<u8>> {
        let mut memory = Typical {
            image,
            changed: BTreeMap::new(),
        };
        // Only start-up makes a sound heap.
        let has_heap = !self.heaps().is_empty();
        let started = self
            .findings
            .filter(|_| has_heap)
            .map(|findings| &findings.started);
        for (&word, &value) in started.into_iter().flatten() {
            memory.write(word, 4, value.into());
        }
        for field in self.fields.all() {
            let value = memory.read(field.address, field.size) as u32;
            let is_null = value == 0
                && field.size == 4
                && image.segment(field.most()).is_some()
                && field.most() >= NULL_PAGE;
            if !field.allows(value) || is_null && field.spans.len() > 1 && !has_heap {
                memory.write(field.address, field.size, field.most().into());
            }
        }
        for rule in self
            .constraints
            .iter()
            .flat_map(|(_, constraint)| &constraint.rules)
        {
            self.fields.repair(rule, &mut memory);
        }
        memory.changed
    }

    /// The bytes that the segment at `address` starts a run with, unless they are its own.
    pub fn typical(&self, address: Address) -> Option<&[u8]> {
        self.typical.get(&address).map(Vec::as_slice)
    }

    pub fn constraints_at(&self, address: Address) -> impl Iterator<Item = &Constraint> {
        let own = self
            .constraints
            .iter()
            .filter(move |(region, _)| region.contains(address));
        own.map(|(_, constraint)| &**constraint)
    }

    pub fn is_unconstrained(&self) -> bool {
        self.constraints.is_empty() && self.fields.all().chain(self.usual.all()).next().is_none()
    }

    /// Whether memory is in one of the states, as far as the bytes at `addresses` go.
    pub fn allows(&self, memory: &impl Bytes, addresses: impl Iterator<Item = Address>) -> bool {
        let mut seen = BTreeSet::new();
        addresses.into_iter().all(|address| {
            let holds =
                |rule: &StaticRule| rule.allows(&|address| memory.byte(address), Address::MAX);
            let mut new = self
                .constraints_at(address)
                .filter(|constraint| seen.insert(constraint.number));
            self.fields.allows(memory, address)
                && new.all(|constraint| constraint.rules.iter().all(holds))
        })
    }

    /// Where the accesses of an instruction start in every state that the program can reach, apart
    /// from those to the stack and the arguments.
    pub fn reach_of(&self, instruction: Address) -> Option<&[Span]> {
        const NOT_NULL: [Span; 1] = [Span {
            least: NULL_PAGE,
            most: Address::MAX,
            step: 1,
        }];
        let spans = self
            .findings
            .filter(|_| !self.has_fixed)?
            .reach
            .get(&instruction)?;
        if !self.has_referents {
            return Some(spans);
        }
        spans
            .iter()
            .all(|span| span.least >= NULL_PAGE)
            .then_some(&NOT_NULL)
    }

    /// Where a call through a pointer goes in every state that the program can reach.
    pub fn callees_of(&self, instruction: Address) -> Option<&[Span]> {
        let findings = self
            .findings
            .filter(|_| !self.has_fixed && !self.has_referents)?;
        findings.callees.get(&instruction).map(Vec::as_slice)
    }

    /// The findings, if the function starts in no state but those of the whole program.
    pub fn of_whole_program(&self) -> Option<&'a Findings> {
        let is_plain = !self.has_fixed && !self.has_referents;
        self.findings.filter(|own| own.is_whole_program && is_plain)
    }

    /// The targets of the jump tables that the program can come to.
    pub fn jump_targets(&self) -> Targets {
        self.findings
            .map(|own| own.targets.clone())
            .unwrap_or_default()
    }

    /// Their contents keep to rules that are not known here.
    pub fn heaps(&self) -> &[Region] {
        let findings = self.findings.filter(|_| !self.has_fixed);
        findings.map_or(&[], |findings| &findings.heaps)
    }

    /// Whether the program is known to write the static at `address`.
    pub fn is_written(&self, address: Address) -> bool {
        let mut written = self
            .findings
            .into_iter()
            .flat_map(|findings| &findings.written);
        written.any(|region| region.contains(address))
    }

    /// What is assumed of some bytes.
    pub fn premises_of(&self, bytes: Region) -> impl Iterator<Item = &Premise> {
        let own = self
            .premises
            .iter()
            .filter(move |(region, _)| region.overlaps(bytes));
        own.map(|(_, premise)| premise)
    }
}
