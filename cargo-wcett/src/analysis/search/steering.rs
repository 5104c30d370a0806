//! Gets past the tests of a parser, which random changes seldom pass.
//!
//! Each run that has gone somewhere new is traced, and its comparisons are turned one by one.

use fastrand::Rng;

use super::mutate::Mutator;
use crate::analysis::effort::steering as effort;
use crate::analysis::sim::{Input, Turn, TurnFinder};
use crate::program::subject::Subject;

pub struct Steering<'a> {
    finder: TurnFinder<'a>,
    /// Inputs that are yet to be traced, the next one last.
    leads: Vec<Input>,
    /// The input that was traced last, and what is yet to be tried with it.
    parent: Input,
    tries: Vec<(Turn, i32)>,
}

impl<'a> Steering<'a> {
    pub fn new(subject: &'a Subject<'a>, leads: Vec<Input>) -> Self {
        Self {
            finder: TurnFinder::new(subject),
            leads,
            parent: Input::default(),
            tries: Vec::new(),
        }
    }

    pub fn add(&mut self, lead: Input) {
        if self.leads.len() >= effort::MOST_LEADS {
            self.leads.remove(0);
        }
        self.leads.push(lead);
    }

    /// What tracing has taken, in instructions of ordinary runs.
    pub fn spent(&self) -> u64 {
        self.finder.instructions * effort::SLOWNESS
    }

    /// `fallback` is traced if no lead is left.
    pub fn next(
        &mut self,
        fallback: &Input,
        mutator: &Mutator<'_>,
        random: &mut Rng,
    ) -> Option<Input> {
        if self.tries.is_empty() {
            self.parent = self.leads.pop().unwrap_or_else(|| fallback.clone());
            let mut turns = self.finder.turns(&self.parent, effort::LONGEST_TRACE);
            // The last comparisons are those at which a parser has given up.
            if let Some(earlier) = turns.get_mut(effort::TURNS / 2..) {
                random.shuffle(earlier);
            }
            turns.truncate(effort::TURNS);
            let each_way = |turn: Turn| [0, 1, -1].map(|beyond| (turn, beyond));
            self.tries = turns.into_iter().rev().flat_map(each_way).collect();
        }
        let (turn, beyond) = self.tries.pop()?;
        let mut input = self.parent.clone();
        mutator.steer(&mut input, turn, beyond);
        Some(input)
    }
}
