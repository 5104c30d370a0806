//! A depth of the stack, with the chain of calls that takes it.

use std::rc::Rc;

use super::frame::Hindrance;
use crate::hardware::ir::Address;

/// One call in a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub routine: Address,
    /// Its call of the next, or else where it is deepest.
    pub at: Address,
    /// What it has on the stack there.
    pub bytes: u64,
    pub kind: LinkKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    Frame,
    /// Its bytes are stated, and include those of its callees.
    Stated,
    /// So many laps of a recursion.
    Laps(u32),
    /// It calls through a pointer, which is taken to lead to the deepest function that any can.
    AnyPointer,
}

/// What holds of some code and all that it can call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub uses_floats: bool,
    /// An instruction that may unmask interrupts.
    pub unmasks: Option<Address>,
    /// One that may set where a trap goes, or returns to.
    pub diverts: Option<Address>,
    /// Whether its depth takes any pointer to lead to any function.
    pub has_pointers: bool,
    /// Whether a panic within a panic is left out.
    pub panics_twice: bool,
    /// Whether it takes what `core::fmt` is given to stay as it is.
    pub trusts_formats: bool,
    /// Whether it rests on the survey, and on what the user states.
    pub is_surveyed: bool,
    pub is_stated: bool,
}

impl Traits {
    pub fn add(&mut self, other: Self) {
        self.uses_floats |= other.uses_floats;
        self.unmasks = self.unmasks.or(other.unmasks);
        self.diverts = self.diverts.or(other.diverts);
        self.has_pointers |= other.has_pointers;
        self.panics_twice |= other.panics_twice;
        self.trusts_formats |= other.trusts_formats;
        self.is_surveyed |= other.is_surveyed;
        self.is_stated |= other.is_stated;
    }
}

struct Links(Link, Option<Rc<Links>>);

/// The deepest of some chains, or one whose depth is not known.
#[derive(Clone, Default)]
pub struct Descent {
    pub bytes: u64,
    /// What the last call of the chain meets.
    pub hindrance: Option<Hindrance>,
    pub traits: Traits,
    links: Option<Rc<Links>>,
}

impl Descent {
    pub fn hindered(hindrance: Hindrance) -> Self {
        Self {
            hindrance: Some(hindrance),
            ..Self::default()
        }
    }

    /// The same chain, called from `link`.
    pub fn under(&self, link: Link) -> Self {
        Self {
            bytes: self.bytes.saturating_add(link.bytes),
            links: Some(Rc::new(Links(link, self.links.clone()))),
            ..*self
        }
    }

    /// Covers `other` too. Of two that are not known, the first stays.
    pub fn add(&mut self, other: Self) {
        let mut traits = self.traits;
        traits.add(other.traits);
        let is_worse =
            other.hindrance.is_some() || other.bytes > self.bytes || self.links.is_none();
        if self.hindrance.is_none() && is_worse {
            *self = other;
        }
        self.traits = traits;
    }

    pub fn depth(&self) -> Depth {
        let links = std::iter::successors(self.links.as_ref(), |own| own.1.as_ref());
        Depth {
            bytes: self.hindrance.map_or(Ok(self.bytes), Err),
            chain: links.map(|own| own.0).collect(),
            traits: self.traits,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Depth {
    pub bytes: Result<u64, Hindrance>,
    /// Outermost first.
    pub chain: Vec<Link>,
    pub traits: Traits,
}
