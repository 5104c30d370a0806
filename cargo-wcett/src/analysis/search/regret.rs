//! How far an input's path falls short of the longest, as a formula.
//!
//! An edge's regret is what taking it gives up: the longest way on from its start, less the longest
//! that begins with this edge. Summed along a path, all but the first and the last of those figures
//! cancel. So a path costs the longest path less its edges' regrets.
//!
//! Where a cap shortens the longest path, it is that much less again: see `of_leg`.
//!
//! "Costs at least T" thus becomes "has little regret", which is far easier for a solver. An edge
//! with more regret than is allowed drops out, and the sums need few bits.
//! docs/how-it-works.md has a worked example.

use rustc_hash::FxHashMap;

use super::view::{Leg, View, Way};
use crate::analysis::term::{Term, Terms};
use crate::hardware::ir::Operator;
use crate::hardware::platform::Cost;

/// The most regret that is asked about. Sums of a few such must not overflow a word.
pub const MOST_SLACK: u32 = 1 << 28;

/// A difference of costs, as a slack to ask about.
pub fn as_slack(cost: Cost) -> u32 {
    cost.min(MOST_SLACK.into()) as u32
}

/// The regret of an input in some legs, as far as a slack that was asked for.
#[derive(Clone, Copy)]
pub struct Regret {
    /// Holds if its path stays in the view there, with no more regret than the slack.
    pub is_within: Term,
    /// That regret. It means nothing unless `is_within` holds.
    pub value: Term,
}

impl Regret {
    const ZERO: Self = Self {
        is_within: Term::TRUE,
        value: Term::ZERO,
    };

    fn limited_to(self, terms: &mut Terms, slack: u32) -> Self {
        let fits = terms.within(self.value, 0, slack);
        let is_within = terms.and(self.is_within, fits);
        // A value that fits has no higher bits. Saying so keeps the solver's adders short.
        let mask = u32::MAX.checked_shr(slack.leading_zeros()).unwrap_or(0);
        Self {
            is_within,
            value: terms.with_constant(Operator::And, self.value, mask),
        }
    }

    fn plus(self, terms: &mut Terms, other: Self, slack: u32) -> Self {
        let is_within = terms.and(self.is_within, other.is_within);
        let value = terms.binary(Operator::Add, self.value, other.value);
        Self { is_within, value }.limited_to(terms, slack)
    }

    /// Less `discount`, and no less than 0.
    fn minus(self, terms: &mut Terms, discount: u32, slack: u32) -> Self {
        let is_below = terms.with_constant(Operator::LessUnsigned, self.value, discount);
        let reduced = terms.with_constant(Operator::Subtract, self.value, discount);
        let value = terms.select(is_below, Term::ZERO, reduced);
        Self { value, ..self }.limited_to(terms, slack)
    }
}

/// Writes the formulas of regret for one view.
pub struct Regrets<'g> {
    pub view: View<'g>,
    /// By leg and slack.
    made: FxHashMap<(Leg, u32), Regret>,
}

impl<'g> Regrets<'g> {
    pub fn new(view: View<'g>) -> Self {
        Self {
            view,
            made: FxHashMap::default(),
        }
    }

    /// The regret of several legs together.
    pub fn of_legs(&mut self, terms: &mut Terms, legs: &[Leg], slack: u32) -> Regret {
        let mut sum = Regret::ZERO;
        for &leg in legs.iter().rev() {
            sum = self.of_leg(terms, leg, slack).plus(terms, sum, slack);
        }
        sum
    }

    fn between(&mut self, terms: &mut Terms, from: usize, to: usize, slack: u32) -> Regret {
        let legs = self.view.legs(Leg { from, to });
        self.of_legs(terms, &legs, slack)
    }

    fn of_leg(&mut self, terms: &mut Terms, leg: Leg, slack: u32) -> Regret {
        if let Some(&regret) = self.made.get(&(leg, slack)) {
            return regret;
        }
        // Under a cap, the edges' regrets are against a path that no input takes. The longest path
        // has already lost the discount, so that much of them must not count again.
        let discount = self.view.discount(leg.from);
        assert!(
            discount <= MOST_SLACK.into(),
            "a discount is at most a regret that was proved"
        );
        let discount = discount as u32;
        let room = slack + discount;
        let mut regret = self.of_choice(terms, leg.from, room);
        if discount > 0 {
            // A capped leg goes on past the point where its first ways meet.
            let rest = self.between(terms, self.view.meeting(leg.from), leg.to, room);
            regret = rest.plus(terms, regret, room).minus(terms, discount, slack);
        }
        self.made.insert((leg, slack), regret);
        regret
    }

    /// The regret from `vertex` to where its ways meet again.
    fn of_choice(&mut self, terms: &mut Terms, vertex: usize, slack: u32) -> Regret {
        let best = self
            .view
            .uncapped(vertex)
            .expect("a leg starts where there is a way on");
        let meeting = self.view.meeting(vertex);
        let is_affordable = |way: &Way| best - way.longest <= slack.into();
        let ways: Vec<Way> = self.view.ways(vertex).filter(is_affordable).collect();
        let mut regret: Option<Regret> = None;
        for way in ways {
            let is_taken = self.view.graph.edges[way.edge].condition;
            let own = Regret {
                is_within: is_taken,
                value: terms.constant((best - way.longest) as u32),
            };
            let this_way = self
                .between(terms, way.to, meeting, slack)
                .plus(terms, own, slack);
            regret = Some(match regret {
                None => this_way,
                Some(others) => Regret {
                    is_within: terms.or(others.is_within, this_way.is_within),
                    value: terms.select(is_taken, this_way.value, others.value),
                },
            });
        }
        regret.expect("the best way has no regret")
    }
}
