//! Takes an image; runs each harness and its probe; gives the marked functions.

use super::{Input, Outcome, Simulator, probe};
use crate::error::{Code, Error, Result};
use crate::hardware::ir::{Address, Domain};
use crate::hardware::platform::{Memory, Platform, Region};
use crate::program::image::{
    Carrier, Convention, DESCRIPTION_AT, Image, Marked, Passing, Role, Signatures,
    is_returned_in_memory,
};
use crate::program::subject::Subject;

/// Also the most bytes that a function's arguments may take by value.
pub(super) const DESCRIPTION_ROOM: u32 = 1 << 20;

/// The deadlines on handlers, each with the symbols of its harness. Only the twin has those
/// harnesses, so that the timed image stays as it ships.
pub fn describe_symbols<'i>(image: &'i Image, platform: &Platform) -> Vec<(Marked, Vec<&'i str>)> {
    let Some(twin) = &image.twin else {
        return Vec::new();
    };
    let describe_one = |&entry: &Address| {
        let blank = Marked::blank(entry);
        let subject = Subject::new(&twin.image, platform, &blank).ok()?;
        let marked = description(&subject, &mut describer(&subject))?;
        matches!(marked.role, Role::Symbol(_))
            .then(|| (marked, twin.image.names_at(entry).collect()))
    };
    let own = twin
        .image
        .harnesses
        .iter()
        .filter(|&&entry| twin.original(entry).is_none());
    own.filter_map(describe_one).collect()
}

/// Has every harness in the image describe its function.
pub fn describe(image: &Image, platform: &Platform) -> Result<Vec<Marked>> {
    if image.harnesses.is_empty() {
        return Ok(Vec::new());
    }
    let signatures = Signatures::new(image);
    let describe_one = |&entry: &Address| {
        let blank = Marked::blank(entry);
        let subject = Subject::new(image, platform, &blank).ok()?;
        let mut simulator = describer(&subject);
        let mut marked = description(&subject, &mut simulator)?;
        if !matches!(marked.role, Role::Called) {
            return Some(marked);
        }
        signatures.complete(&mut marked);
        marked.convention = match marked.probe {
            Some(start) => probe::convention(&mut simulator, start, marked.parameter_count()),
            None => convention_without_probe(image, platform, &marked),
        };
        marked.described_function = described_function(image, platform, &marked);
        Some(marked)
    };
    image
        .harnesses
        .iter()
        .map(describe_one)
        .collect::<Option<_>>()
        .ok_or_else(|| {
            Error::new(
                Code::BadImage,
                format!(
                    "a harness in {} does not run on {}",
                    image.path.display(),
                    platform.core.name
                ),
            )
            .help(
                "look for rustflags that name another CPU, and for a `[memory]` or stack too small \
             for the arguments",
            )
        })
}

fn describer<'a>(subject: &'a Subject<'a>) -> Simulator<'a> {
    let mut simulator = Simulator::new(subject);
    simulator.machine.map(
        Region::new(DESCRIPTION_AT, DESCRIPTION_ROOM),
        &[],
        Memory::MAIN_RAM,
    );
    simulator.machine.is_describing = true;
    simulator
}

fn description(subject: &Subject<'_>, simulator: &mut Simulator<'_>) -> Option<Marked> {
    (simulator.run(&Input::default(), 0).outcome == Outcome::Rejected).then_some(())?;
    let bytes = simulator
        .machine
        .read(DESCRIPTION_AT, DESCRIPTION_ROOM as usize)?;
    Marked::read(subject.image, subject.marked.entry, bytes)
}

/// The name of a function does not find it in the twin, since LLVM may have merged it with another.
fn described_function(image: &Image, platform: &Platform, marked: &Marked) -> Option<Address> {
    let Some(twin) = &image.twin else {
        return Some(marked.function);
    };
    let blank = Marked::blank(twin.start_of(marked.entry)?);
    let subject = Subject::new(&twin.image, platform, &blank).ok()?;
    Some(description(&subject, &mut describer(&subject))?.function)
}

fn convention_without_probe(
    image: &Image,
    platform: &Platform,
    marked: &Marked,
) -> Option<Convention> {
    let signature = marked.signature.as_ref()?;
    let abi = image.architecture.abi();
    let plain = Convention::from_types(signature, false, abi)?;
    let Some(result) = &signature.result else {
        return Some(plain);
    };
    let [in_rust, in_c] = [true, false].map(|is_rust| is_returned_in_memory(result, is_rust, abi));
    let returns_in_memory = match in_rust.filter(|_| in_rust == in_c) {
        Some(is_certain) => is_certain,
        None => {
            // Each argument by address, and such a result, is a pointer into the harness's frame.
            let lent = Convention::from_types(signature, true, abi)?;
            points_into_frame(image, platform, marked, &lent)?
        }
    };
    Convention::from_types(signature, returns_in_memory, abi)
}

/// Whether each register that lends memory by `convention` points into the harness's frame at the
/// call.
fn points_into_frame(
    image: &Image,
    platform: &Platform,
    marked: &Marked,
    convention: &Convention,
) -> Option<bool> {
    let subject = Subject::new(image, platform, marked).ok()?;
    let mut simulator = Simulator::new(&subject);
    let reaches_call = |least: u128| {
        let mut input = Input::blank(&subject);
        let scalars = marked.shape().scalars();
        scalars.iter().for_each(|scalar| {
            scalar.write(&mut input.bytes, least.clamp(scalar.least, scalar.most))
        });
        simulator.run_harness(&input).entered
    };
    [0, 1, 4].into_iter().any(reaches_call).then_some(())?;
    let by_address = convention
        .arguments
        .iter()
        .filter_map(|passing| match passing {
            Passing::ByAddress(lent) => Some(*lent),
            Passing::Direct(_) => None,
        });
    let frame = simulator.machine.stack_pointer()..subject.stack.end();
    Some(
        by_address
            .chain(convention.result)
            .all(|lent| match lent.pointer {
                Carrier::Register(register) => frame.contains(&simulator.machine.get(register)),
                Carrier::Stack(_) => true,
            }),
    )
}
