//! Says what went wrong with one function: the cause, the place and the way out.

use super::{Case, Diagnostic, Figures, Severity, text};
use crate::analysis::search::{Cause, Problem, Sample, Verdict};
use crate::analysis::sim::Input;
use crate::analysis::unroll::Obstacle;
use crate::error::Code;
use crate::hardware::ir::Address;
use crate::program::image::Role;
use crate::program::states::Premise;

/// How many of the costliest lines a miss points at.
const HOT_LINES: usize = 4;

impl Case<'_, '_> {
    pub fn diagnose(&self, figures: &Figures) -> Vec<Diagnostic> {
        let result = self.result;
        let verdict = self.result.verdict(self.goal);
        let mut diagnostics = Vec::new();
        let counterexample = result.counterexample(self.goal.limit);
        diagnostics.extend(counterexample.map(|sample| self.missed(sample, figures)));
        let is_endless = figures.measured.is_none()
            || counterexample.is_some_and(|sample| !sample.input.device_reads.is_empty());
        // Once a run has failed, limits that were lowered for that reason are no news.
        let is_news = |problem: &&Problem| {
            counterexample.is_none()
                || problem.input.is_some()
                || matches!(problem.cause, Cause::Obstacle(Obstacle::Loop { .. })) && is_endless
        };
        diagnostics.extend(
            result
                .problems
                .iter()
                .filter(is_news)
                .take(4)
                .map(|problem| self.problem(problem)),
        );
        diagnostics.dedup_by(|a, b| (&a.message, &a.place) == (&b.message, &b.place));
        let is_shown = |panic: &&Problem| {
            (panic.input.is_some() || self.goal.deny_panics)
                && !result
                    .problems
                    .iter()
                    .any(|problem| problem.cause == Cause::AlwaysPanics)
        };
        for panic in result
            .panics
            .iter()
            .filter(is_shown)
            .map(|panic| self.problem(panic))
        {
            if !diagnostics
                .iter()
                .any(|known: &Diagnostic| (known.code, &known.place) == (panic.code, &panic.place))
            {
                diagnostics.push(panic);
            }
        }
        diagnostics.extend(self.written_pins());
        diagnostics.extend(result.preemption.iter().map(|why| self.preempted(why)));
        if verdict != Verdict::Pass
            && diagnostics
                .iter()
                .all(|diagnostic| diagnostic.severity == Severity::Warning)
        {
            diagnostics.insert(
                0,
                if verdict == Verdict::Fail {
                    self.predicted_miss(figures)
                } else {
                    self.open_question(figures)
                },
            );
        }
        if result.timed_out && diagnostics.iter().all(|own| own.code != Code::Timeout) {
            diagnostics.push(self.cut_short());
        }
        diagnostics
    }

    /// The time has run out after the verdict was certain, or beside another cause.
    fn cut_short(&self) -> Diagnostic {
        let name = &self.subject.marked.name;
        let message = format!("`--timeout` has ended the search of `{name}`");
        let help = "its figures hold, but may lie further apart, and differ from run to run; raise \
             `--timeout` to go on";
        Diagnostic {
            severity: Severity::Warning,
            ..Diagnostic::new(Code::Timeout, message, help)
        }
    }

    pub(super) fn at_attribute(
        &self,
        code: Code,
        message: String,
        help: impl Into<String>,
    ) -> Diagnostic {
        let labels = vec![(
            self.attribute(),
            format!("allows {}", self.amount(self.goal.limit)),
        )];
        Diagnostic {
            place: Some(self.attribute()),
            labels,
            ..Diagnostic::new(code, message, help)
        }
    }

    fn point_at_hot_lines(&self, diagnostic: &mut Diagnostic, figures: &Figures) {
        let total: u64 = figures.lines.iter().map(|line| line.cost).sum();
        for line in figures
            .lines
            .iter()
            .take(HOT_LINES)
            .filter(|line| 20 * line.cost >= total && line.cost > 0)
        {
            let within = line
                .within
                .as_ref()
                .map_or(String::new(), |name| format!(", mostly in {name}"));
            // Only a whole run on the simulator has figures that add up to the one reported.
            let share = 100 * line.cost / total;
            let label = if figures.measured == Some(total) {
                format!("{} {} ({share}%){within}", line.cost, self.unit())
            } else {
                format!("about {share}% of the run{within}")
            };
            diagnostic.labels.push((line.place.clone(), label));
        }
    }

    fn missed(&self, sample: &Sample, figures: &Figures) -> Diagnostic {
        let name = &self.subject.marked.name;
        let limit = self.goal.limit;
        let (code, what, verb) = match self.subject.platform.energy {
            Some(_) => (Code::EnergyExceeded, "exceeds its energy limit", "uses"),
            None => (Code::DeadlineMissed, "misses its deadline", "takes"),
        };
        let (message, help) = if figures.measured.is_some() {
            let enough = figures
                .ceiling
                .map_or(String::new(), |ceiling| format!(" to {ceiling}"));
            let message = format!(
                "`{name}` {what}: it {verb} {}, {} more than the {limit} allowed",
                self.amount(sample.cost),
                sample.cost - limit
            );
            (
                message,
                format!(
                    "make those lines cheaper, rule the input out with `assume`, or raise the \
                     limit{enough}"
                ),
            )
        } else {
            let message = format!(
                "`{name}` {what}: it is still running after {}, and {limit} are allowed",
                self.amount(sample.cost)
            );
            let help = match figures.ceiling {
                Some(ceiling) => {
                    format!("state a lower bound for the loop, or raise the limit to {ceiling}")
                }
                None => "bound the loop, or rule the input out with `assume`".into(),
            };
            (message, help)
        };
        let mut diagnostic = self.at_attribute(code, message, help);
        self.point_at_hot_lines(&mut diagnostic, figures);
        self.attach(&mut diagnostic, &sample.input);
        diagnostic.notes.extend(self.doubt_of_state(&sample.input));
        diagnostic
    }

    /// Says so where it is not known that the program can reach an input's statics.
    pub(super) fn doubt_of_state(&self, input: &Input) -> Option<String> {
        let image = self.subject.image;
        let is_initial =
            |(&address, byte): (&Address, &u8)| image.bytes(address, 1) == Some(&[*byte]);
        let is_surveyed = self.result.reliance.premises.contains(&Premise::Surveyed);
        let why = match is_surveyed {
            _ if input.statics.iter().all(is_initial) && !is_surveyed => return None,
            _ if input.statics.is_empty() => return None,
            true => {
                "each value is within what the program can store, but they may never come together"
            }
            false => "any values of their types are tried",
        };
        let way_out = match self.subject.marked.role {
            Role::Poll(_) => "",
            _ => "; if it cannot, set them with `setup = function`",
        };
        Some(format!(
            "note: it is not known whether the program can reach this state of its statics: \
             {why}{way_out}"
        ))
    }

    /// A pinned static that is written does not keep its initial value.
    fn written_pins(&self) -> Vec<Diagnostic> {
        let image = self.subject.image;
        let reliance = &self.result.reliance;
        let is_written = |start: &&Address| {
            reliance.written_pins.contains(start) || self.subject.states.is_written(**start)
        };
        let warning = |&start: &Address| {
            let message = format!(
                "`{}` is pinned to its initial value, but the program writes it",
                image.name_of(start)
            );
            let help = "the figures hold only until it does; take it out of `pin_statics`, and use \
                 `setup = function` if a state must be given";
            Diagnostic {
                severity: Severity::Warning,
                ..Diagnostic::new(Code::WrittenPin, message, help)
            }
        };
        reliance
            .pinned_statics
            .iter()
            .filter(is_written)
            .map(warning)
            .collect()
    }

    fn predicted_miss(&self, figures: &Figures) -> Diagnostic {
        let name = &self.subject.marked.name;
        let predicted = text::with_band(figures.predicted, figures.guard_band);
        let message = format!(
            "`{name}` is predicted to take {predicted} {}, more than the {} allowed",
            self.unit(),
            self.goal.limit
        );
        let enough = figures
            .ceiling
            .map_or(String::new(), |ceiling| format!(" to {ceiling}"));
        let mut diagnostic = self.at_attribute(
            Code::PredictedMiss,
            message,
            format!("make the function faster, or raise the limit{enough}"),
        );
        diagnostic.notes.push(format!(
            "the longest run took {}; the input takes the predicted path",
            text::optional(figures.measured.map(|cost| self.amount(cost)))
        ));
        if let Some(prediction) = &self.result.prediction {
            self.attach(&mut diagnostic, &prediction.input);
        }
        diagnostic
    }

    /// The limit lies between the longest run and what can be vouched for.
    fn open_question(&self, figures: &Figures) -> Diagnostic {
        let name = &self.subject.marked.name;
        let result = self.result;
        let measured = text::optional(figures.measured.map(|cost| self.amount(cost)));
        let ceiling = figures.ceiling;
        let limit = ceiling.map_or(String::new(), |ceiling| {
            format!("raise the limit to {ceiling}, ")
        });
        let known = match ceiling {
            Some(ceiling) if result.is_black_box => {
                format!("the prediction and its guard band reach {ceiling}")
            }
            Some(ceiling) => format!("the proved bound is {ceiling}"),
            None if result.is_black_box => {
                "the measured paths do not account for all others".into()
            }
            None => "no bound was proved".into(),
        };
        let (code, help) = if result.timed_out {
            (
                Code::Timeout,
                format!("{limit}narrow the inputs with `assume`, or raise `--timeout`"),
            )
        } else if result.worst_is_unreplayable {
            (
                Code::NotReplayable,
                format!(
                    "{}; {limit}or make the function faster",
                    self.why_unreplayable()
                ),
            )
        } else if ceiling.is_some() && (result.bound_is_tight || result.is_black_box) {
            (
                Code::WithinMargin,
                format!(
                    "some of its timing is known only as a range: {limit}or make the function \
                     faster"
                ),
            )
        } else {
            (
                Code::EffortLimit,
                format!(
                    "{limit}narrow the inputs with `assume`, or search longer with `--effort 4`"
                ),
            )
        };
        let seen = if figures.measured.is_some() {
            format!("its longest run took {measured}")
        } else {
            "no run of it returned".into()
        };
        self.at_attribute(
            code,
            format!("`{name}` is undecided: {seen}, but {known}"),
            help,
        )
    }

    fn why_unreplayable(&self) -> String {
        let reliance = &self.result.reliance;
        let goes_by_lines = |&bound: &usize| self.subject.loop_bounds[bound].record.is_none();
        match reliance.routines_without_signature.first() {
            Some(&routine) => format!(
                "`{}` may write a result where {} points; if it returns none in memory, give its \
                 `[[routine]]` `result_bytes = 0`, and otherwise that result's size",
                self.subject.image.name_of(routine),
                self.subject
                    .image
                    .architecture
                    .register_name(self.subject.abi().arguments[0])
            ),
            None if let Some(contest) = self.contest("to write") => {
                format!("the longest path needs {contest} meanwhile, which no replay has")
            }
            None if reliance.reads_location => {
                "the longest path may turn on the place that it is called from; put the deadline \
                 on its callers"
                    .into()
            }
            None if reliance.outlives_constructor => {
                "the longest path needs a static or a `RefCell` to change after `input(..)` has \
                 used it"
                    .into()
            }
            None if reliance.loop_bounds.iter().any(goes_by_lines) => {
                let causes = "an interrupt that ends a wait, or trips that a loop's lines alone \
                     cannot count";
                format!(
                    "the longest path needs {causes}; an up-to-date `loop_bound!` counts them \
                     exactly"
                )
            }
            None if !reliance.loop_bounds.is_empty() => {
                "the longest path needs an interrupt that ends a wait, which no replay has".into()
            }
            None => {
                "the longest path needs a referent at an address where the image has no room for \
                 it"
                .into()
            }
        }
    }

    fn problem(&self, problem: &Problem) -> Diagnostic {
        let (mut code, what, label, mut help) = self.explain(problem);
        // With more time or effort, the solver might have ruled it out.
        let is_doubt = problem.input.is_none();
        let is_fault = matches!(problem.cause, Cause::Fault(_));
        let is_unfinished = matches!(
            problem.cause,
            Cause::Obstacle(Obstacle::Loop { .. } | Obstacle::Size { .. })
        );
        if is_doubt && (is_fault || is_unfinished) && self.result.timed_out {
            code = Code::Timeout;
            help = "`--timeout` struck first: raise it, or narrow the inputs with `assume`".into();
        } else if is_doubt && (is_fault || is_unfinished) && self.result.was_starved {
            if is_fault {
                code = Code::EffortLimit;
            }
            help = format!(
                "the solver's effort ran out first, so try a greater `--effort`; or else\n{help}"
            );
        }
        let mut diagnostic =
            self.at_attribute(code, format!("`{}` {what}", self.subject.marked.name), help);
        if let Some((place, _)) = self.locator.users_place(&problem.stack) {
            diagnostic.labels.push((place.clone(), label.into()));
            diagnostic.place = Some(place);
        }
        if matches!(problem.cause, Cause::Obstacle(Obstacle::Loop { .. })) {
            let places = self
                .result
                .waits
                .iter()
                .filter_map(|stack| self.locator.users_place(stack));
            for (place, _) in places {
                if diagnostic.labels.iter().all(|(known, _)| *known != place) {
                    diagnostic
                        .labels
                        .push((place, "this one may wait too".into()));
                }
            }
        }
        if problem.cause == Cause::Panic && !self.goal.deny_panics {
            diagnostic.severity = Severity::Warning;
            diagnostic.labels.drain(..diagnostic.labels.len() - 1);
        }
        diagnostic.notes.extend(
            self.locator
                .foreign_place(&problem.stack)
                .map(|(function, place)| format!("within `{function}`, at {place}")),
        );
        if let Some(input) = &problem.input {
            self.attach(&mut diagnostic, input);
        }
        diagnostic
    }
}
