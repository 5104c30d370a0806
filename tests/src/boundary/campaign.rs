//! Checks generated functions in bulk, and counts how the tool's answers compare with the truth.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use super::generate::generate;
use super::{Case, Configuration, Layout, ROOMY, Trial};
use crate::project::codes;

/// A crate takes about as long to build as to check at this size.
const MOST_IN_A_CRATE: usize = 105;
/// Two addresses have sixteen pairs of alignments, and this many runs meet any one pair nineteen
/// times in twenty.
const RUNS: usize = 48;
/// About a hundred times what a generated function usually takes. One that takes longer counts as
/// undecided.
const TIMEOUT_SECONDS: u32 = 10;
const MOST_UNDECIDED_PERCENT: usize = 2;

/// The functions of some seeds, in one configuration. Written as `100..200 cortex-m3 z lto`, or
/// with one seed.
#[derive(Clone, Debug)]
pub struct Batch {
    pub seeds: Range<u64>,
    pub configuration: Configuration,
}

impl FromStr for Batch {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (seeds, configuration) = text
            .split_once(' ')
            .ok_or("expected seeds and a configuration")?;
        let seed = |text: &str| {
            text.parse::<u64>()
                .map_err(|_| format!("`{text}` is no seed"))
        };
        let seeds = match seeds.split_once("..") {
            Some((first, end)) => seed(first)?..seed(end)?,
            None => seed(seeds)?..seed(seeds)? + 1,
        };
        Ok(Self {
            seeds,
            configuration: configuration.parse()?,
        })
    }
}

/// Something about one function that a reader should look into.
#[derive(Debug)]
pub struct Remark {
    pub seed: u64,
    pub configuration: Configuration,
    /// What the function was generated to try.
    pub topics: String,
    pub text: String,
}

impl fmt::Display for Remark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "`{} {}` ({}): {}",
            self.seed, self.configuration, self.topics, self.text
        )
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    pub functions: usize,
    /// Calls by safe callers that were compared with a bound.
    pub runs: usize,
    pub below_a_run: Vec<Remark>,
    /// Reports that their own input does not bear out, and misses of a deadline that no run can
    /// miss.
    pub wrong_reports: Vec<Remark>,
    pub undecided: Vec<Remark>,
    /// Functions with a bound that no run was compared with: a weakness of the generator, not of
    /// the tool.
    pub never_called: Vec<Remark>,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.functions += other.functions;
        self.runs += other.runs;
        self.below_a_run.extend(other.below_a_run);
        self.wrong_reports.extend(other.wrong_reports);
        self.undecided.extend(other.undecided);
        self.never_called.extend(other.never_called);
    }

    pub fn has_few_undecided(&self) -> bool {
        100 * self.undecided.len() <= MOST_UNDECIDED_PERCENT * self.functions
    }

    /// Every remark, as a Markdown list.
    pub fn remarks(&self) -> String {
        let all = [
            &self.below_a_run,
            &self.wrong_reports,
            &self.undecided,
            &self.never_called,
        ];
        all.into_iter()
            .flatten()
            .map(|remark| format!("- {remark}\n"))
            .collect()
    }

    fn judge(&mut self, trial: &mut Trial, case: &Case, remark: impl Fn(String) -> Remark) {
        self.functions += 1;
        self.wrong_reports
            .extend(trial.confirm(case).err().map(&remark));
        let function = trial.function(case);
        let verdict = format!(
            "{}, with {}",
            function["verdict"],
            codes(function).join(", ")
        )
        .replace('"', "");
        if function["verdict"] == "fail" {
            self.wrong_reports.push(remark(verdict));
        } else if function["verdict"] != "pass" {
            self.undecided.push(remark(verdict));
        }
        let Some(bound) = function["bound"].as_u64() else {
            return;
        };
        let truth = trial.truth(case, RUNS);
        self.runs += truth.calls;
        if truth.calls == 0 {
            self.never_called
                .push(remark("no caller's run reached it".into()));
        } else if bound < truth.longest {
            self.below_a_run.push(remark(format!(
                "the bound is {bound}, and a run takes {}",
                truth.longest
            )));
        }
    }
}

/// Generates and checks a batch. Its last crate stays in the scratch folder, named after `label`
/// and the configuration.
pub fn compare(label: &str, batch: &Batch) -> Tally {
    let configuration = batch.configuration;
    let folder = format!("{label}_{configuration}").replace([' ', '-'], "_");
    let layout = Layout {
        timeout_seconds: TIMEOUT_SECONDS,
        ..Layout::new(configuration)
    };
    let seeds: Vec<u64> = batch.seeds.clone().collect();
    let mut tally = Tally::default();
    for seeds in seeds.chunks(MOST_IN_A_CRATE) {
        let (cases, topics): (Vec<Case>, Vec<String>) =
            seeds.iter().map(|&seed| generate(seed)).unzip();
        let mut trial = Trial::check(&folder, layout, &cases, |_| ROOMY);
        for ((case, topics), &seed) in cases.iter().zip(topics).zip(seeds) {
            tally.judge(&mut trial, case, |text| Remark {
                seed,
                configuration,
                topics: topics.clone(),
                text,
            });
        }
    }
    tally
}
