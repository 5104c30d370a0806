//! What the search is asked, what it finds, and the verdict that follows.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::study::{Question, Study};
use crate::effort::Limits;
use crate::entry::Gap;
use crate::isa::Address;
use crate::platform::Cost;
use crate::sim::{Fault, Input};
use crate::unroll::{Obstacle, Reliance};

#[derive(Clone, Debug)]
pub struct Goal {
    /// The deadline, or the limit on energy.
    pub limit: Cost,
    /// Go on until the longest run equals the bound.
    pub exact: bool,
    pub deny_panics: bool,
    pub limits: Limits,
    /// What `analyze` wants to know.
    pub question: Option<Question>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Panic,
    Fault(Fault),
    Obstacle(Obstacle),
    NoValidInput,
    AlwaysPanics,
    /// No returning input was found, nor shown not to exist.
    NoRunFound,
    /// The simulator and the graph disagree.
    Disagreement,
    /// Not every caller could be considered.
    Gap(Gap),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub cause: Cause,
    /// The calls that lead to it, and then its instruction.
    pub stack: Vec<Address>,
    /// `None` if it could only not be ruled out.
    pub input: Option<Input>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub input: Input,
    pub cost: Cost,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prediction {
    pub value: f64,
    pub guard_band: Option<f64>,
    /// Takes the predicted path.
    pub input: Input,
    /// Whether the model accounts for every path that may be feasible.
    pub is_complete: bool,
}

/// Where the time went.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    pub stages: Vec<(String, Duration)>,
    pub solver: crate::smt::Statistics,
    pub linear_programs: u64,
    pub runs: u64,
    pub simulated_instructions: u64,
    pub unrolled_instructions: u64,
    pub edges: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finding {
    /// The longest run that returned.
    pub longest: Option<Sample>,
    /// A run that was still going when it had passed the limit.
    pub overrun: Option<Sample>,
    pub bound: Option<Cost>,
    /// True if some input takes a path whose worst cost is the bound, so that no effort can lower it.
    pub bound_is_tight: bool,
    /// The longest path needs a caller, or a change from outside, that no run can be made with.
    pub worst_is_unreplayable: bool,
    /// The same is true of every path that returns, and there is one.
    pub returns_unreplayably: bool,
    pub prediction: Option<Prediction>,
    pub is_black_box: bool,
    pub timed_out: bool,
    /// Each of these keeps the function from passing.
    pub problems: Vec<Problem>,
    pub panics: Vec<Problem>,
    pub reliance: Reliance,
    pub study: Option<Study>,
    pub statistics: Statistics,
    /// The stretches of the image that all this depends on. `None` for the whole of it.
    #[serde(skip)]
    pub touched: Option<Vec<(Address, Address)>>,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Undecided,
    Fail,
}

impl Finding {
    pub fn measured(&self) -> Option<Cost> {
        self.longest.as_ref().map(|longest| longest.cost)
    }

    /// The run that shows the limit to be broken. One that returns is preferred, since it replays to a figure.
    pub fn counterexample(&self, limit: Cost) -> Option<&Sample> {
        [&self.longest, &self.overrun].into_iter().flatten().find(|sample| sample.cost > limit)
    }

    /// The prediction, within what has been measured and proved.
    pub fn predicted(&self) -> Option<f64> {
        let value = self.prediction.as_ref()?.value.max(self.measured()? as f64);
        Some(self.bound.map_or(value, |bound| value.min(bound as f64)))
    }

    /// What no run is expected to exceed: the bound, or on a black box the prediction and its guard band.
    pub fn ceiling(&self) -> Option<f64> {
        if !self.is_black_box {
            return self.bound.map(|bound| bound as f64);
        }
        Some(self.predicted()? + self.prediction.as_ref().filter(|prediction| prediction.is_complete)?.guard_band?)
    }

    pub fn verdict(&self, goal: &Goal) -> Verdict {
        let limit = goal.limit as f64;
        let is_sound = self.problems.is_empty() && (self.longest.is_some() || self.returns_unreplayably);
        if self.counterexample(goal.limit).is_some()
            || goal.deny_panics && self.panics.iter().any(|panic| panic.input.is_some())
            || is_sound && self.predicted().is_some_and(|predicted| predicted > limit)
        {
            Verdict::Fail
        } else if is_sound
            && self.ceiling().is_some_and(|ceiling| ceiling <= limit)
            && (!goal.deny_panics || self.panics.is_empty())
        {
            Verdict::Pass
        } else {
            Verdict::Undecided
        }
    }

    pub fn inputs(&mut self) -> impl Iterator<Item = &mut Input> {
        let samples = [&mut self.longest, &mut self.overrun].into_iter().flatten().map(|sample| &mut sample.input);
        let problems = self.problems.iter_mut().chain(&mut self.panics).filter_map(|problem| problem.input.as_mut());
        let predicted = self.prediction.iter_mut().map(|prediction| &mut prediction.input);
        samples.chain(problems).chain(predicted).chain(self.study.iter_mut().flat_map(Study::inputs))
    }

    /// Moves every address in it, for an image in which code and data have moved.
    pub fn relocate(&mut self, moved: impl Fn(Address) -> Address) {
        for input in self.inputs() {
            input.statics = input.statics.iter().map(|(&address, &byte)| (moved(address), byte)).collect();
        }
        self.problems
            .iter_mut()
            .chain(&mut self.panics)
            .flat_map(|problem| &mut problem.stack)
            .for_each(|address| *address = moved(*address));
        for addresses in [
            &mut self.reliance.assumed_instructions,
            &mut self.reliance.stated_routines,
            &mut self.reliance.routines_without_signature,
            &mut self.reliance.pinned_statics,
        ] {
            *addresses = addresses.iter().map(|&address| moved(address)).collect();
        }
    }
}
