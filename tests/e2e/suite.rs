//! Written cases that share a crate: each is checked with a roomy deadline, and with one that its
//! caller misses.

use std::collections::BTreeMap;

use serde_json::Value;
use wcett_tests::boundary::{Case, Layout, ROOMY, Trial};
use wcett_tests::project::codes;

/// Enough for a caller to make even a choice of one in 64 many times.
pub const RUNS: usize = 600;

/// What the tool said of one function, and whether its input bore that out.
pub struct Answer {
    pub function: Value,
    pub confirmation: Result<(), String>,
}

impl Answer {
    pub fn of(trial: &mut Trial, case: &Case) -> Self {
        Self {
            function: trial.function(case).clone(),
            confirmation: trial.confirm(case),
        }
    }

    /// A line for a failed assertion.
    pub fn summary(&self) -> String {
        let [verdict, deadline, measured, bound] =
            ["verdict", "deadline", "measured", "bound"].map(|key| &self.function[key]);
        format!(
            "{verdict} at {deadline}: measured {measured}, bound {bound}, {:?}",
            codes(&self.function)
        )
    }
}

pub struct Answers {
    /// The longest call that the safe caller made.
    pub truth: u64,
    pub roomy: Answer,
    /// With a deadline a tenth below the truth. That leaves the search some choice of
    /// counterexample.
    pub tight: Answer,
}

/// By the name of each case.
pub fn answers(folder: &str, layout: Layout, cases: &[Case]) -> BTreeMap<String, Answers> {
    let mut roomy = Trial::check(&format!("{folder}_roomy"), layout, cases, |_| ROOMY);
    let truths: BTreeMap<&str, u64> = cases
        .iter()
        .map(|case| (&*case.name, roomy.truth(case, RUNS).longest))
        .collect();
    let mut tight = Trial::check(&format!("{folder}_tight"), layout, cases, |case| {
        truths[&*case.name] * 9 / 10
    });
    let answers = |case: &Case| {
        let truth = truths[&*case.name];
        assert!(truth > 0, "no run of its caller reached {}", case.name);
        (
            case.name.clone(),
            Answers {
                truth,
                roomy: Answer::of(&mut roomy, case),
                tight: Answer::of(&mut tight, case),
            },
        )
    };
    cases.iter().map(answers).collect()
}

impl Answers {
    /// The bound covers the caller's runs, the deadline that they miss fails, and both inputs
    /// replay.
    #[track_caller]
    pub fn assert_right(&self) {
        let Self {
            truth,
            roomy,
            tight,
        } = self;
        assert!(
            roomy.function["bound"].as_u64() >= Some(*truth),
            "a caller takes {truth}; {}",
            roomy.summary()
        );
        assert_eq!(roomy.function["verdict"], "pass", "{}", roomy.summary());
        assert_eq!(roomy.confirmation, Ok(()), "{}", roomy.summary());
        assert_eq!(
            tight.function["verdict"],
            "fail",
            "a caller takes {truth}; {}",
            tight.summary()
        );
        assert_eq!(tight.confirmation, Ok(()), "{}", tight.summary());
    }

    /// Whatever the tool could not decide, it has passed nothing that a caller misses.
    #[track_caller]
    pub fn assert_not_wrong(&self) {
        let Self {
            truth,
            roomy,
            tight,
        } = self;
        for answer in [roomy, tight] {
            let is_covered = answer.function["bound"]
                .as_u64()
                .is_none_or(|bound| bound >= *truth);
            assert!(is_covered, "a caller takes {truth}; {}", answer.summary());
            assert_eq!(answer.confirmation, Ok(()), "{}", answer.summary());
        }
        assert_ne!(
            tight.function["verdict"],
            "pass",
            "a caller takes {truth}; {}",
            tight.summary()
        );
    }

    /// The counterexample says in words what the caller did. If there are `arguments`, it names one
    /// of them.
    #[track_caller]
    pub fn assert_caller_is_described(&self, arguments: &[&str]) {
        let input = &self.tight.function["input"];
        let sentences: Vec<&str> = input["caller"]["words"]
            .as_array()
            .into_iter()
            .flatten()
            .flat_map(Value::as_str)
            .collect();
        assert!(
            !sentences.is_empty(),
            "nothing is said of the caller in {input}"
        );
        let is_gap = |character: char| !character.is_alphanumeric() && character != '_';
        let mut words = sentences.iter().flat_map(|sentence| sentence.split(is_gap));
        let names_one = arguments.is_empty() || words.any(|word| arguments.contains(&word));
        assert!(names_one, "{sentences:?} names none of {arguments:?}");
    }
}

/// A module with one crate of cases, and a test for each. `describes` lists the arguments that the
/// miss is due to.
macro_rules! suite {
    ($suite:ident, $layout:expr, $kind:expr; $(
        $(#[$attribute:meta])* $name:ident $(describes $arguments:expr)? => $source:expr;
    )*) => {
        pub mod $suite {
            use std::collections::BTreeMap;
            use std::sync::LazyLock;

            use super::*;
            use crate::suite::{Answers, answers};

            pub fn cases() -> Vec<Case> {
                vec![$(Case { name: stringify!($name).into(), kind: $kind, source: $source.into() }),*]
            }

            static ANSWERS: LazyLock<BTreeMap<String, Answers>> =
                LazyLock::new(|| answers(&module_path!().replace("::", "_"), $layout, &cases()));

            $(
                $(#[$attribute])*
                #[test]
                fn $name() {
                    let answers = &ANSWERS[stringify!($name)];
                    answers.assert_right();
                    $(answers.assert_caller_is_described(&$arguments);)?
                }
            )*
        }
    };
}
pub(crate) use suite;
