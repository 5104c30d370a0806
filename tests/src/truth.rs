//! Figures that owe nothing to the graph, the solver or the model: plain runs of a report's image.

use std::path::Path;
use std::sync::Arc;

use cargo_wcett::analysis::sim::{Input, Keeping, Outcome, Simulator, describe, keeps_bounds};
use cargo_wcett::hardware::platform::Platform;
use cargo_wcett::program::bounds::Routines;
use cargo_wcett::program::entry::Choice;
use cargo_wcett::program::image::Image;
use cargo_wcett::program::states::States;
use cargo_wcett::program::subject::Subject;
use cargo_wcett::report::InputReport;
use serde_json::Value;

use crate::project::{Report, number, text};

const CAP: u64 = 100_000_000;

/// Gives `work` the function of a report, on a platform with no settings.
pub fn with_subject<T>(
    report: &Report,
    function: &Value,
    work: impl FnOnce(&Subject<'_>) -> T,
) -> T {
    let mut platform =
        Platform::new(Platform::core_named(text(&report.0["platform"])).expect("a known platform"));
    platform
        .devices
        .push(cargo_wcett::hardware::platform::Region::new(
            0xF000_0000,
            0x1000,
        ));
    let path = Path::new(text(&function["image"]["elf"]));
    let mut image = Image::parse(
        path,
        std::fs::read(path).expect("the image exists"),
        &platform,
    )
    .expect("it parses");
    image
        .attach_twin(std::fs::read(format!("{}.twin", path.display())).expect("its twin exists"))
        .expect("it parses");
    let marked = describe(&image, &platform).expect("harnesses run");
    let marked = marked
        .iter()
        .find(|marked| {
            u64::from(image.launcher_of(marked.entry)) == number(&function["image"]["entry"]) & !1
        })
        .expect("the entry is a harness");
    let mut subject = Subject::new(&image, &platform, marked).expect("the input fits");
    subject.states = Arc::new(States::new(&image, marked, None, &[]));
    work(&subject)
}

pub fn input(subject: &Subject<'_>, reported: &Value) -> Input {
    let reported: InputReport = serde_json::from_value(reported.clone()).expect("a report's input");
    reported.resolve(subject).expect("it fits the function")
}

/// The longest of the runs that return.
pub fn longest(subject: &Subject<'_>, inputs: impl IntoIterator<Item = Input>) -> Option<u64> {
    let mut simulator = Simulator::new(subject);
    inputs
        .into_iter()
        .map(|input| simulator.run(&input, CAP))
        .filter(|run| run.outcome == Outcome::Returned)
        .map(|run| run.cost)
        .max()
}

/// Every buffer, if it has at most 16 bits.
pub fn every_input(subject: &Subject<'_>) -> Option<impl Iterator<Item = Input> + use<>> {
    let size = subject.marked.input_size as usize;
    (size <= 2).then(|| {
        (0..1u32 << (8 * size)).map(move |value| Input {
            bytes: value.to_le_bytes()[..size].to_vec(),
            ..Input::default()
        })
    })
}

/// Uniformly random values of the arguments' types. Text is ASCII.
pub fn random_inputs(subject: &Subject<'_>, count: usize) -> impl Iterator<Item = Input> + use<> {
    let scalars = subject.marked.shape().scalars();
    let size = subject.marked.input_size as usize;
    let mut random = fastrand::Rng::with_seed(0);
    (0..count).map(move |_| {
        let mut bytes = vec![0; size];
        for scalar in &scalars {
            scalar.write(
                &mut bytes,
                random.u128(
                    scalar.least
                        ..=if scalar.kind == cargo_wcett::program::image::ScalarKind::Text {
                            127
                        } else {
                            scalar.most
                        },
                ),
            );
        }
        Input {
            bytes,
            ..Input::default()
        }
    })
}

/// The reported input with some of its parts drawn afresh: arguments, device reads, statics that
/// hold any bytes, and what a caller leaves behind. Its caller's addresses stay.
fn variations(subject: &Subject<'_>, reported: &Input, count: usize) -> Vec<Input> {
    let mut random = fastrand::Rng::with_seed(1);
    let is_untyped = |address: u32| {
        let states = &subject.states;
        states.constraints_at(address).next().is_none() && states.fields.at(address).is_none()
    };
    let vary = |fresh: Input| {
        let mut input = reported.clone();
        if random.bool() {
            input.bytes = fresh.bytes;
        }
        let odds = random.u8(1..8);
        for read in &mut input.device_reads {
            if random.u8(..odds) == 0 {
                *read = random.u32(..) >> random.u32(..32);
            }
        }
        for (&address, byte) in &mut input.statics {
            if is_untyped(address) && random.u8(..odds) == 0 {
                *byte = random.u8(..) >> random.u8(..8);
            }
        }
        for (&choice, value) in &mut input.caller.0 {
            if matches!(choice, Choice::Stale(..)) && random.u8(..odds) == 0 {
                *value = random.u32(..);
            }
        }
        input
    };
    random_inputs(subject, count).map(vary).collect()
}

/// There must be a bound. The reported input must replay to `measured`, and no input tried may beat
/// the bound. If the arguments are the whole input and have at most 16 bits, all are tried, and the
/// longest is returned.
pub fn confirm(report: &Report, function: &Value) -> Option<u64> {
    let name = text(&function["name"]);
    let bound = function["bound"]
        .as_u64()
        .unwrap_or_else(|| panic!("{name} has no bound"));
    with_subject(report, function, |subject| {
        let reported = input(subject, &function["input"]);
        let replayed = longest(subject, [reported.clone()]);
        assert_eq!(
            replayed,
            Some(number(&function["measured"])),
            "{name} does not replay"
        );
        let is_whole_input = reported.statics.is_empty()
            && reported.device_reads.is_empty()
            && reported.caller.is_harness();
        let truth = every_input(subject)
            .filter(|_| is_whole_input)
            .and_then(|inputs| longest(subject, inputs));
        // The bound leaves out the runs that break a stated one.
        let stated = Subject {
            loop_bounds: subject.image.loop_bounds(),
            ..subject.clone()
        };
        let mut routines = Routines::new(&stated);
        let mut stepping = Simulator::stepping(&stated);
        let is_covered = |input: &Input| {
            !routines.may_meet_bounds()
                || matches!(
                    keeps_bounds(&mut routines, &mut stepping, input, CAP),
                    Keeping::Throughout
                )
        };
        let others = random_inputs(subject, 300).chain(variations(subject, &reported, 300));
        let found = truth.max(longest(subject, others.filter(is_covered)));
        assert!(
            found <= Some(bound),
            "{name} takes {found:?}, above its bound of {bound}"
        );
        truth
    })
}
