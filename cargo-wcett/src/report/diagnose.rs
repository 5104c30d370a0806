//! Says what went wrong with one function: the cause, the place and the way out.

use super::{Case, Diagnostic, Figures, Severity, text};
use crate::analysis::search::{Cause, Problem, Sample, Verdict};
use crate::analysis::sim::Fault;
use crate::analysis::unroll::Obstacle;
use crate::error::Code;
use crate::hardware::ir::Flow;
use crate::program::entry::Gap;

/// How many of the costliest lines a miss points at.
const HOT_LINES: usize = 4;

/// What is lacking, and the way out.
fn explain_gap(gap: Gap) -> (&'static str, &'static str) {
    match gap {
        Gap::OldRuntime => (
            "its wcett-runtime cannot vary the padding, borrows, overlap or placement of these \
             arguments, or a `Location`",
            "update wcett-runtime to the release that comes with this cargo-wcett",
        ),
        Gap::NoTypes => (
            "there is no debug information for the types of its arguments",
            "see to it that the build with debug information succeeds, or set `debug = 2` in the \
             profile",
        ),
        Gap::NoConvention => (
            "how its arguments are passed could not be found out",
            "pass large values by reference, or raise `memory.stack_size` in wcett.toml",
        ),
        Gap::Location => (
            "it is given its caller's `Location`, which its harness cannot vary",
            "if its trait declares it with `#[track_caller]`, write that on the method too\n\
             if a macro makes its `impl`, name the type with `instance(Self = .., Trait = ..)`\n\
             if it takes an `impl Trait`, make that a generic parameter",
        ),
        Gap::TooManyOverlaps => (
            "its shared cells can overlap each other, or statics, in too many ways",
            "take the cells by `&mut`, or lower `max_len`",
        ),
    }
}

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
        diagnostics
    }

    fn at_attribute(&self, code: Code, message: String, help: impl Into<String>) -> Diagnostic {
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
        diagnostic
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
                    "this platform's timing is known only as a range: {limit}or make the \
                     function faster"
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

    /// The code, what the function does, a label for the place, and the way out.
    fn explain(&self, problem: &Problem) -> (Code, String, &'static str, String) {
        let subject = self.subject;
        let image = self.subject.image;
        let address = problem.stack.last().copied().unwrap_or(0);
        let can = if problem.input.is_some() {
            "can"
        } else {
            "could not be shown never to"
        };
        let own = |text: &str| text.to_owned();
        let state_cost = |name: String| {
            format!("state its cost in wcett.toml:\n[[routine]]\nname = {name:?}\ncycles = …")
        };
        match problem.cause {
            Cause::Panic => (
                Code::ReachablePanic,
                format!("{can} panic"),
                "panics here",
                own(
                    "paths that panic are left out of the figures; handle the case, or rule it \
                     out with `assume`",
                ),
            ),
            Cause::AlwaysPanics => (
                Code::AlwaysPanics,
                own("panics for every input"),
                "panics here",
                own("there is no path to time; make it return, or widen `assume`"),
            ),
            Cause::NoValidInput => (
                Code::NoValidInput,
                own("has no input that satisfies its `assume` and returns"),
                "",
                own("correct the precondition, the input constructor or the stated loop bound"),
            ),
            Cause::NoRunFound => (
                Code::EffortLimit,
                own("was not seen to return for any input"),
                "",
                own(
                    "simplify `assume`, build the argument with `input(..)`, or search longer \
                     with `--effort 4`",
                ),
            ),
            Cause::Internal => (
                Code::Internal,
                format!(
                    "could not be analysed: {}",
                    self.result
                        .broken_invariant
                        .as_deref()
                        .unwrap_or("an internal check failed")
                ),
                "",
                own("this is a bug in cargo-wcett; please report it with the function"),
            ),
            Cause::Gap(gap) => {
                let (what, help) = explain_gap(gap);
                (
                    Code::CallersNotCovered,
                    format!("is not proved for every caller: {what}"),
                    "",
                    own(help),
                )
            }
            Cause::Fault(Fault::UnknownInstruction) => {
                let text = image.disassemble(address);
                let what = format!(
                    "{can} reach `{text}`, an instruction with no known time on {}",
                    subject.platform.core.name
                );
                let help = if problem.stack.len() > 1 {
                    state_cost(image.name_of(address))
                } else {
                    own(
                        "put it in an `#[inline(never)]` function, and state that one's cost \
                         with `[[routine]]` in wcett.toml",
                    )
                };
                (
                    Code::UnknownInstruction,
                    what,
                    "here",
                    format!("move it out of the function, or {help}"),
                )
            }
            Cause::Fault(Fault::WildJump) => match self.undefined_target(address) {
                Some(name) => (
                    Code::UnknownCallTarget,
                    format!("{can} call `{name}`, which nothing defines"),
                    "called here",
                    format!("link the code that defines it, or {}", state_cost(name)),
                ),
                None => (
                    Code::UnknownCallTarget,
                    format!("{can} jump to an unknown address"),
                    "this target is not known",
                    own(
                        "if a static holds the pointer, add it to `pin_statics` in wcett.toml; \
                         if an argument does, build that with `input(..)`",
                    ),
                ),
            },
            Cause::Fault(Fault::WildAccess)
                if problem.input.is_none() && self.result.reliance.reads_location =>
            {
                (
                    Code::CallersNotCovered,
                    own(
                        "is not proved for every caller: it may read the name of its caller's \
                         file, which has any length",
                    ),
                    "this access",
                    own("put the deadline on its callers"),
                )
            }
            Cause::Fault(fault @ (Fault::WildAccess | Fault::Misaligned)) => {
                let what = if fault == Fault::Misaligned {
                    "make a misaligned access"
                } else {
                    "access memory that is not its own"
                };
                let help = "rule the input out with `assume`; if a static holds the pointer, add \
                     it to `pin_statics` in wcett.toml;\n\
                     if this is a device, add its range to `memory.devices`";
                (
                    Code::WildPointer,
                    format!("{can} {what}"),
                    "this access",
                    own(help),
                )
            }
            Cause::Fault(Fault::StackOverflow) => {
                let what = format!("{can} overflow its stack of {} bytes", subject.stack.length);
                (
                    Code::StackOverflow,
                    what,
                    "the stack runs out here",
                    own(
                        "limit its recursion, shrink its locals, or raise `memory.stack_size` in \
                         wcett.toml",
                    ),
                )
            }
            Cause::Obstacle(obstacle) => self.explain_obstacle(obstacle, problem),
        }
    }

    fn explain_obstacle(
        &self,
        obstacle: Obstacle,
        problem: &Problem,
    ) -> (Code, String, &'static str, String) {
        match obstacle {
            Obstacle::Loop { iterations } => {
                let statement = self.locator.foreign_place(&problem.stack).map_or(
                    "wrap it in `wcett_runtime::loop_bound!(N, ..)`".into(),
                    |(_, place)| {
                        let start = place
                            .file
                            .rmatch_indices("/src/")
                            .next()
                            .and_then(|(at, _)| place.file[..at].rfind('/'))
                            .map_or(0, |slash| slash + 1);
                        format!(
                            "state a bound in wcett.toml:\n\
                             [[loop]]\n\
                             file = {:?}\n\
                             line = {}\n\
                             bound = …",
                            &place.file[start..],
                            place.line
                        )
                    },
                );
                let help = format!(
                    "if an argument sets its length, limit that with `assume`; if it is only \
                     long, raise `limits.iterations`;\n\
                     if hardware ends it, {statement}"
                );
                (
                    Code::UnboundedLoop,
                    format!(
                        "has a loop with no bound: it could still go on after {}",
                        text::count(iterations as usize, "iteration")
                    ),
                    "this loop",
                    help,
                )
            }
            Obstacle::Recursion { depth } => {
                let help = "limit the argument that sets the depth with `assume`, or raise \
                     `limits.depth` in wcett.toml";
                (
                    Code::UnboundedRecursion,
                    format!("has a recursion with no bound: it could go deeper than {depth} calls"),
                    "this call",
                    help.into(),
                )
            }
            Obstacle::Size {
                nodes,
                instructions,
                memory_mib,
            } => {
                let limits = self.goal.limits;
                let what = format!(
                    "is too large to unroll: it reached {nodes} of {} nodes, {instructions} of \
                     {} instructions and {memory_mib} of {} MiB",
                    limits.nodes, limits.instructions, limits.memory_mib
                );
                (
                    Code::GraphTooLarge,
                    what,
                    "unrolling stopped here",
                    "narrow the inputs with `assume`, or raise `nodes`, `instructions` or \
                     `memory_mib` under `[limits]` in wcett.toml"
                        .into(),
                )
            }
            Obstacle::UnmatchedBound => (
                Code::UnmatchedLoopBound,
                "has a loop with a stated bound, and which machine code that is cannot be told"
                    .into(),
                "in this code",
                "set `debug = 2` in the profile, or put the loop in an `#[inline(never)]` \
                 function whose code is unlike any other's;\n\
                 in your own code, `loop_bound!` of an up-to-date wcett-runtime finds loops that \
                 `[[loop]]` cannot"
                    .into(),
            ),
            Obstacle::MergedRoutine => (
                Code::UnknownCallTarget,
                "can call a function that the compiler has merged with a routine of stated cost"
                    .into(),
                "this routine",
                "make the two differ, as with `black_box(line!())` in the stated one".into(),
            ),
            Obstacle::Handover => self.explain(&Problem {
                cause: Cause::Gap(Gap::NoConvention),
                ..problem.clone()
            }),
            Obstacle::Timeout => (
                Code::Timeout,
                "was still being unrolled at the timeout".into(),
                "unrolling stopped here",
                "raise `--timeout`, or narrow the inputs with `assume`".into(),
            ),
        }
    }

    /// The name of the undefined symbol that the instruction at `address` calls.
    fn undefined_target(&self, address: u32) -> Option<String> {
        let (Flow::Call(target) | Flow::Jump(target)) = self.subject.image.decode(address, 0)?.flow
        else {
            return None;
        };
        self.subject
            .image
            .symbol_at(target)
            .filter(|_| self.subject.image.segment(target).is_none())
            .map(|symbol| symbol.name.clone())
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
        if is_doubt && is_fault && self.result.timed_out {
            code = Code::Timeout;
            help = "`--timeout` struck first: raise it, or narrow the inputs with `assume`".into();
        } else if is_doubt && (is_fault || is_unfinished) && self.result.was_starved {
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
