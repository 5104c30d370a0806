//! Two figures that close in on an unknown one: the worst cost, or the least regret.

use super::view::Caps;
use crate::analysis::smt::Answer;
use crate::hardware::platform::Cost;

/// What is known of the worst cost of any input's path.
pub struct CostBracket {
    /// No input's path costs more. Only `lower_bound_to` changes it.
    bound: Cost,
    /// Some input's path costs this much.
    pub reached: Cost,
    /// A bound of this much would do. `None` while the exact figure is sought.
    pub wanted: Option<Cost>,
    pub caps: Caps,
    /// If so, only inputs that can be run count, and the bound does not cover the others.
    pub is_of_replayable: bool,
    /// Some path was reached with values that cannot be run.
    pub has_met_unreplayable: bool,
}

impl CostBracket {
    pub fn new(bound: Cost, reached: Cost) -> Self {
        Self {
            bound,
            reached,
            wanted: None,
            caps: Caps::default(),
            is_of_replayable: false,
            has_met_unreplayable: false,
        }
    }

    /// A start for the inputs that can be run. What bounds all inputs bounds those too.
    pub fn of_replayable(&self, reached: Cost) -> Self {
        Self {
            caps: self.caps.clone(),
            is_of_replayable: true,
            ..Self::new(self.bound, reached)
        }
    }

    pub fn bound(&self) -> Cost {
        self.bound
    }

    /// `proved` must be shown to cover every input. `reason` says how, for the log.
    pub fn lower_bound_to(&mut self, proved: Cost, reason: &str) {
        if proved < self.bound {
            tracing::debug!(
                from = self.bound,
                to = proved,
                reached = self.reached,
                reason,
                "lowered the bound"
            );
            self.bound = proved;
        }
    }

    pub fn reach(&mut self, cost: Cost) {
        self.reached = self.reached.max(cost);
    }

    /// Only paths above this still matter. One that is too high would only leave the bound higher.
    pub fn floor(&self) -> Cost {
        self.wanted
            .map_or(self.reached, |wanted| wanted.max(self.reached))
    }

    pub fn is_closed(&self) -> bool {
        self.bound <= self.floor()
    }
}

/// What is known of the least regret that any input has in some legs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RegretBracket {
    /// No input has less. A bound rests on this alone.
    pub proved: u32,
    /// Some input has this little, or else more is of no interest. It only guides the search.
    pub allowed: u32,
}

impl RegretBracket {
    /// Asks, from `slack` on, until the two meet or what is left between them is too hard.
    /// `ask` gives the regret of some input that has no more than a slack.
    pub fn narrowed(mut self, mut slack: u32, mut ask: impl FnMut(u32) -> Answer<u32>) -> Self {
        let mut too_hard = u32::MAX;
        while self.proved < self.allowed.min(too_hard) {
            match ask(slack) {
                Answer::Possible(regret) => self.allowed = regret.min(slack),
                Answer::Impossible => self.proved = slack + 1,
                Answer::Unknown => too_hard = slack,
            }
            // Questions get harder as the slack grows. So it keeps well below one that was too
            // hard, and otherwise bisects, but by no more than tripling.
            let step = if too_hard < self.allowed {
                too_hard.saturating_sub(self.proved) / 4
            } else {
                let half = self.allowed.saturating_sub(self.proved) / 2;
                half.min(2 * self.proved + 8)
            };
            slack = self.proved + step;
        }
        Self {
            allowed: self.allowed.max(self.proved),
            ..self
        }
    }
}
