//! Says which handler can keep a function going past its bound.

use super::{Case, Diagnostic, Severity};
use crate::analysis::search::{Cause, Problem};
use crate::analysis::unroll::{Contest, Obstacle};
use crate::error::Code;
use crate::hardware::ir::Address;
use crate::program::image::Role;

impl Case<'_, '_> {
    fn short_name(&self, address: Address) -> String {
        match self.subject.image.symbol_at(address) {
            Some(symbol) => {
                // The compiler numbers the pieces of a static that it has split.
                let own = symbol.name.rsplit("::").next().unwrap_or_default();
                format!("`{}`", own.split('.').next().unwrap_or_default())
            }
            None if address == Address::MAX => "another handler".to_owned(),
            None => "a local".to_owned(),
        }
    }

    /// A more urgent handler, then `verb`, then a static that it can write while the function runs.
    pub(super) fn contest(&self, verb: &str) -> Option<String> {
        let Contest { handler, address } = self.result.reliance.contest?;
        let [handler, name] = [handler, address].map(|own| self.short_name(own));
        Some(format!("{handler} {verb} {name}"))
    }

    /// `why` there is no bound for the runs that are interrupted.
    pub(super) fn preempted(&self, why: &Problem) -> Diagnostic {
        let is_loop = matches!(why.cause, Cause::Obstacle(Obstacle::Loop { .. }));
        let (label, way_out) = match self.subject.marked.role {
            Role::Poll(_) if is_loop => (
                "this can go round for as long as that happens",
                "end the poll in each lap with `yield_now().await`",
            ),
            _ if is_loop => (
                "this can go round for as long as that happens",
                "count the loop's laps, or run it in a critical section",
            ),
            _ => (
                "what happens here could not be shown",
                "make its accesses in one critical section",
            ),
        };
        let message = format!(
            "`{}` can take longer than its bound if {}",
            self.subject.marked.name,
            self.contest("interrupts it and writes").unwrap_or_default()
        );
        let help = format!("its figures hold for runs without that; to bound all, {way_out}");
        let mut diagnostic = self.at_attribute(Code::Preempted, message, help);
        if let Some((place, _)) = self.locator.users_place(&why.stack) {
            diagnostic.labels = vec![(place.clone(), label.into())];
            diagnostic.place = Some(place);
        }
        if !self.goal.deny_preemption {
            diagnostic.severity = Severity::Warning;
        }
        diagnostic
    }
}
