//! Takes a static's type; gives what is known of its pointers and of its libraries' fields.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::findings::{Field, NULL_PAGE, Word};
use super::library::{self, When};
use crate::hardware::ir::Address;
use crate::program::image::{Enum, Image, Kind, Member, Span, Static, StaticRule, Type};

/// The states in which an `async` block must not be polled.
const FINISHED: [&str; 2] = ["Returned", "Panicked"];

/// Something that is taken to be true of the statics.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Premise {
    /// They hold only what the survey has found.
    Surveyed,
    /// The containers of this crate are intact.
    Library(String),
    /// No debugger has made the logger wait for it.
    LoggerNeverBlocks,
    /// What only a critical section can use is not in use.
    AtRest,
    /// They are as the function that `setup` names leaves them.
    SetUp,
    /// A handler does not run before its priority is set.
    Priorities,
}

/// Where a part of a static stands.
#[derive(Clone, Copy, Default)]
struct Setting {
    offset: u32,
    /// Whether it can be used only within a critical section.
    is_guarded: bool,
    /// Whether it lies in some variants of an enum only.
    is_conditional: bool,
    /// Whether another variant has bytes of its own in the same place.
    is_overlaid: bool,
    /// Whether it is a future that is being awaited.
    is_awaited: bool,
}

/// Works through one static. The rules' addresses are offsets into it.
pub struct RuleMaker<'m> {
    image: &'m Image,
    own: &'m Static,
    words: Option<&'m BTreeMap<Address, Word>>,
    /// Fields that hold these values outside critical sections.
    pub at_rest: Vec<Field>,
    /// The fields that a debugger sets.
    pub external: Vec<Field>,
    pub premises: BTreeSet<Premise>,
}

/// Whether a type may hold anything that gets a rule. Most large arrays do not.
fn is_of_interest(ty: &Type) -> bool {
    let is_known =
        !matches!(&*ty.origin, "" | "core") && !library::invariants_of(ty, &|_| Some(1)).is_empty();
    matches!(ty.kind, Kind::Pointer(_))
        || is_known
        || ty.borrow_count().is_some()
        || ty.parts().iter().any(|(_, part)| is_of_interest(part))
}

fn is_coroutine(ty: &Type) -> bool {
    ty.name.starts_with("{async_")
}

impl<'m> RuleMaker<'m> {
    pub fn new(
        image: &'m Image,
        own: &'m Static,
        words: Option<&'m BTreeMap<Address, Word>>,
    ) -> Self {
        Self {
            image,
            own,
            words,
            at_rest: Vec::new(),
            external: Vec::new(),
            premises: BTreeSet::new(),
        }
    }

    /// `is_polled`: the static is the runtime's wrapper of a future that is about to be polled.
    pub fn rules(&mut self, is_polled: bool) -> Vec<StaticRule> {
        if library::is_logger_flag(self.own) {
            self.note_at_rest(0, 1, Span::between(0, 0));
        }
        let ty = &self.own.ty;
        let future = ty.member("future").filter(|_| is_polled);
        let unfinished = future.and_then(|future| self.unfinished(&future.ty, future.offset));
        let mut rules = self.of(ty, Setting::default());
        rules.extend(unfinished);
        rules
    }

    fn field(&self, offset: u32, size: u32, span: Span) -> Option<Field> {
        let Some((address, values)) = self.own.flag(offset, size) else {
            return Some(Field::new(self.own.place(offset, size)?, size, vec![span]));
        };
        let flags = (0..2).filter(|&flag| span.contains(values[flag as usize] as u32));
        let spans: Vec<Span> = flags.map(|flag| Span::between(flag, flag)).collect();
        (!spans.is_empty()).then(|| Field::new(address, 1, spans))
    }

    fn note_at_rest(&mut self, offset: u32, size: u32, span: Span) {
        self.at_rest.extend(self.field(offset, size, span));
    }

    /// That a coroutine has neither returned nor panicked.
    fn unfinished(&self, ty: &Type, offset: u32) -> Option<StaticRule> {
        let Kind::Enum(Enum {
            tag: Some((at, size @ 1..=4)),
            variants,
        }) = &ty.kind
        else {
            return None;
        };
        let is_running = |variant: &&crate::program::image::Variant| !variant.is_one_of(&FINISHED);
        let tags = variants
            .iter()
            .filter(is_running)
            .map(|variant| variant.tag.map(|tag| Span::between(tag as u32, tag as u32)));
        let spans = tags.collect::<Option<_>>().filter(|_| is_coroutine(ty))?;
        Some(StaticRule::OneOf {
            address: offset + at,
            size: *size,
            spans,
        })
    }

    /// Another variant may keep any number in a pointer's place.
    fn of_pointer(&self, setting: Setting) -> Option<StaticRule> {
        let word = self.words?.get(&self.own.place(setting.offset, 4)?)?;
        let is_explained = !word.has_other_numbers || setting.is_overlaid;
        let has_target = word.addresses.iter().any(|span| span.most >= NULL_PAGE);
        (is_explained && has_target && !word.addresses.is_empty()).then(|| StaticRule::OneOf {
            address: setting.offset,
            size: 4,
            spans: word.addresses.clone(),
        })
    }

    fn of_library(&mut self, ty: &Type, setting: Setting) -> Vec<StaticRule> {
        let Setting { offset, .. } = setting;
        let initial = |inner: u32| self.image.word(self.own.place(offset + inner, 4)?);
        let mut rules = Vec::new();
        for invariant in library::invariants_of(ty, &initial) {
            let library::Invariant {
                size, span, when, ..
            } = invariant;
            let address = offset + invariant.offset;
            match when {
                When::AtRest => self.note_at_rest(address, size, span),
                When::SetFromOutside => {
                    self.external.extend(self.field(address, size, span));
                    self.premises.insert(Premise::LoggerNeverBlocks);
                }
                When::Always => {
                    rules.push(StaticRule::OneOf {
                        address,
                        size,
                        spans: vec![span],
                    });
                    self.premises.insert(Premise::Library(ty.origin.clone()));
                }
            }
        }
        let count = ty
            .borrow_count()
            .filter(|_| setting.is_guarded && !setting.is_conditional);
        if let Some(count) = count {
            self.note_at_rest(offset + count, 4, Span::between(0, 0));
        }
        rules
    }

    fn of_member(&mut self, holder: &Type, member: &Member, outer: Setting) -> Vec<StaticRule> {
        let setting = Setting {
            offset: outer.offset + member.offset,
            is_guarded: outer.is_guarded || library::is_guarded(holder, member),
            is_awaited: member.name == "__awaitee",
            ..outer
        };
        self.of(&member.ty, setting)
    }

    fn of_enum(&mut self, ty: &Type, choice: &Enum, outer: Setting) -> Option<StaticRule> {
        let (at, size) = choice.tag.filter(|(_, size)| (1..=8).contains(size))?;
        let mut variants = Vec::new();
        for (index, variant) in choice.variants.iter().enumerate() {
            let others = choice
                .variants
                .iter()
                .enumerate()
                .filter(|&(other, _)| other != index);
            let others: Vec<&Member> = others.flat_map(|(_, other)| &other.members).collect();
            let mut rules = Vec::new();
            for member in &variant.members {
                let overlays = |other: &&Member| {
                    let is_same = other.offset == member.offset && other.ty.name == member.ty.name;
                    !is_same
                        && other.offset < member.offset + member.ty.size
                        && member.offset < other.offset + other.ty.size
                };
                let is_overlaid = outer.is_overlaid || others.iter().any(overlays);
                let setting = Setting {
                    is_conditional: true,
                    is_overlaid,
                    ..outer
                };
                rules.extend(self.of_member(ty, member, setting));
            }
            variants.push((variant.tag.map(|tag| tag as u64), rules));
        }
        if variants.iter().all(|(_, rules)| rules.is_empty()) {
            return None;
        }
        // Which tags are valid is not for this rule to say.
        if variants.iter().all(|(tag, _)| tag.is_some()) {
            variants.push((None, Vec::new()));
        }
        Some(StaticRule::Choice {
            address: outer.offset + at,
            size,
            variants,
        })
    }

    fn of(&mut self, ty: &Type, setting: Setting) -> Vec<StaticRule> {
        let mut rules = self.of_library(ty, setting);
        match &ty.kind {
            Kind::Pointer(_) => rules.extend(self.of_pointer(setting)),
            Kind::Array { count, element } if is_of_interest(element) => {
                for offset in (0..*count).map(|index| setting.offset + index * element.size) {
                    rules.extend(self.of(element, Setting { offset, ..setting }));
                }
            }
            Kind::Struct(members) => {
                for member in members {
                    rules.extend(self.of_member(ty, member, setting));
                }
            }
            Kind::Union(_) => {
                if let Some(member) = library::used_contents(ty) {
                    rules.extend(self.of_member(ty, member, setting));
                }
            }
            Kind::Enum(choice) if choice.tag.is_none() => {
                for member in choice.variants.iter().flat_map(|variant| &variant.members) {
                    rules.extend(self.of_member(ty, member, setting));
                }
            }
            Kind::Enum(choice) => {
                rules.extend(
                    self.unfinished(ty, setting.offset)
                        .filter(|_| setting.is_awaited),
                );
                rules.extend(self.of_enum(ty, choice, setting));
            }
            _ => {}
        }
        rules
    }
}
