//! What the handlers of a core that traps can do to the stack, beyond their own frames.

use super::calls::Knowledge;
use super::chain::{Link, LinkKind};
use super::frame::Hindrance;
use super::nesting::Root;
use crate::hardware::ir::Address;
use crate::program::image::Image;
use crate::program::states::Findings;

impl Root {
    /// Its depth is not known, because of the instruction at `at`.
    fn hinder(&mut self, image: &Image, hindrance: Hindrance, at: Address) {
        let link = |(routine, at): (Address, Address)| Link {
            routine,
            at,
            bytes: 0,
            kind: LinkKind::Frame,
        };
        if self.depth.bytes.is_ok() {
            let holder = image.symbol_at(at).map_or(at, |own| own.region.origin);
            self.depth.bytes = Err(hindrance);
            self.depth.chain = [(self.entry, self.entry), (holder, at)].map(link).into();
        }
    }

    /// It can be under way so many times at once.
    fn repeat(&mut self, times: u32) {
        let Ok(bytes) = &mut self.depth.bytes else {
            return;
        };
        let laps = times.saturating_sub(1);
        let earlier = Link {
            routine: self.entry,
            at: self.entry,
            bytes: bytes.saturating_mul(laps.into()),
            kind: LinkKind::Laps(laps),
        };
        *bytes = bytes.saturating_add(earlier.bytes);
        self.depth.chain.insert(0, earlier);
        self.depth.traits.is_stated = true;
    }
}

/// A handler that unmasks interrupts can be interrupted by any, itself included. Only the user can
/// tell how often.
fn reenter(handlers: &mut [Root], knowledge: Knowledge<'_>, at: Address) {
    let stated = handlers.iter();
    let stated = stated.filter_map(|own| knowledge.statements.recursion.get(&own.entry));
    let stated = stated.max().copied();
    let is_maskable = |own: &&mut Root| own.rank.is_none_or(|rank| !rank.is_fixed());
    for handler in handlers.iter_mut().filter(is_maskable) {
        match stated {
            Some(times) => handler.repeat(times),
            None => handler.hinder(knowledge.image, Hindrance::Reentered, at),
        }
    }
}

/// The first of `roots` is the code from reset.
pub fn allow_for_handlers(
    roots: &mut [Root],
    knowledge: Knowledge<'_>,
    findings: Option<&Findings>,
) {
    // Only a survey shows where each trap goes, and that it returns to where it has come from.
    if findings.is_none() {
        for root in roots.iter_mut() {
            if let Some(at) = root.depth.traits.diverts {
                root.hinder(knowledge.image, Hindrance::Diverted, at);
            }
        }
    }
    let handlers = &mut roots[1..];
    let by_code = handlers.iter().find_map(|own| own.depth.traits.unmasks);
    if let Some(at) = findings.map_or(by_code, |own| own.interrupts.unmasking) {
        reenter(handlers, knowledge, at);
    }
}
