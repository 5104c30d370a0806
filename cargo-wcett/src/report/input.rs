//! An input as reports show it and as users store it, and the way back to one that runs.

use std::path::Path;

use serde::{Deserialize, Serialize};
use syn::parse::Parser;
use syn::punctuated::Punctuated;

use super::statics::{self, StaticValue};
use super::text;
use crate::analysis::sim::{Input, Launch};
use crate::error::{Code, Error, Result};
use crate::hardware::arch;
use crate::hardware::ir::Address;
use crate::hardware::platform::Region;
use crate::program::entry::{
    self, Caller, Choice, Link, MOST_PINNED_BITS, Neighbour, Object, STACK,
};
use crate::program::image::{parse_value, print_value};
use crate::program::subject::Subject;
use crate::system::files;

const VERSION: u32 = 1;
/// The name of the entries of `statics` that set the launcher going.
const LAUNCH: &str = "WCETT_CALLER";
/// In inputs of the first release: how far past a word boundary each of the first eight referents
/// starts.
const PLACEMENT: &str = "WCETT_PLACEMENT";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InputReport {
    /// Rust source for each argument, in order.
    pub args: serde_json::Map<String, serde_json::Value>,
    pub bytes: String,
    pub statics: Vec<StaticBytes>,
    /// The same for people, as far as their types are known.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<StaticValue>,
    pub device_reads: Vec<DeviceRead>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<CallerReport>,
}

/// How the caller differs from the harness. The last entries of `statics` hold the same for other
/// emulators.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CallerReport {
    pub words: Vec<String>,
    pub choices: Caller,
    /// What the harness reads from devices before the call.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub earlier_reads: Vec<u32>,
}

/// Consecutive bytes of one static.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StaticBytes {
    pub name: String,
    pub address: Address,
    pub bytes: String,
    /// The static's whole path, and where in it the bytes start. These still find it after an edit
    /// has moved it.
    #[serde(default)]
    pub path: String,
    #[serde(default)]
    pub offset: u32,
    /// Whether `values` tells of these bytes.
    #[serde(skip)]
    is_described: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceRead {
    pub address: Address,
    pub value: u32,
}

/// A file that `replay` reads.
#[derive(Serialize, Deserialize)]
pub struct SavedInput {
    pub version: u32,
    pub function: String,
    pub input: InputReport,
}

fn bad_input(message: String) -> Error {
    Error::new(Code::BadArgument, message)
}

fn launch_pieces(launch: &Launch) -> Vec<StaticBytes> {
    let bytes: Vec<(Address, u8)> = launch
        .bytes
        .iter()
        .map(|(&address, &byte)| (address, byte))
        .collect();
    let piece = |run: &[(Address, u8)]| StaticBytes {
        name: LAUNCH.into(),
        address: run[0].0,
        bytes: hex::encode(run.iter().map(|&(_, byte)| byte).collect::<Vec<u8>>()),
        path: LAUNCH.into(),
        offset: 0,
        is_described: true,
    };
    bytes.chunk_by(|a, b| a.0 + 1 == b.0).map(piece).collect()
}

/// A stored choice, for the function as it is now. `None` if it has lost its meaning.
fn current_choice(subject: &Subject<'_>, choice: Choice, value: u32) -> Option<(Choice, u32)> {
    let layout = Some(&subject.layout).filter(|layout| layout.has_room())?;
    let Choice::Address(index) = choice else {
        return Some((choice, value.min(choice.most(layout.abi))));
    };
    let object = layout.objects.get(index)?;
    let fits = |region: Region| region.contains(value) && object.size <= region.end() - value;
    let is_in_static = |link: &Link| match link.neighbour {
        Neighbour::Static(start) => {
            link.object == index && start.wrapping_add_signed(link.distance) == value
        }
        _ => false,
    };
    let has_room = if index == STACK {
        fits(subject.stack)
    } else {
        fits(layout.ram)
            || object.is_constant && fits(layout.flash)
            || layout.links.iter().any(is_in_static)
    };
    // After an edit, the spare places have moved. The address keeps its low bits.
    let address = if has_room {
        value
    } else {
        object.spare? + value % (1 << MOST_PINNED_BITS)
    };
    Some((choice, address & !(object.alignment - 1)))
}

/// The addresses that an input of the first release means by its shifts.
fn placement(subject: &Subject<'_>, first: u32, shifts: &[u8]) -> Vec<(Choice, u32)> {
    let objects = subject.layout.objects.iter().enumerate();
    let referents = objects
        .filter(|(_, object)| !object.source.is_empty())
        .skip(first as usize);
    let address = |((index, object), shift): ((usize, &Object), &u8)| {
        Some((
            Choice::Address(index),
            (object.spare? + u32::from(shift & 3)) & !(object.alignment - 1),
        ))
    };
    referents.zip(shifts).filter_map(address).collect()
}

impl InputReport {
    /// `reads` are the device reads of a run on `input`.
    pub fn new(subject: &Subject<'_>, input: &Input, reads: &[(Address, u32)]) -> Self {
        let mut args = serde_json::Map::new();
        let mut rest = input.bytes.as_slice();
        for (index, (name, shape)) in subject.marked.arguments.iter().enumerate() {
            let name = if args.contains_key(name) {
                format!("{name}{index}")
            } else {
                name.clone()
            };
            args.insert(name, print_value(shape, rest).into());
            rest = &rest[shape.size() as usize..];
        }
        let bytes = input.statics.iter().collect::<Vec<_>>();
        let owner = |address: Address| subject.image.symbol_at(address);
        let (values, described) = statics::values(subject, &input.statics);
        let runs = bytes.chunk_by(|a, b| {
            a.0 + 1 == *b.0
                && described.contains(a.0) == described.contains(b.0)
                && owner(*a.0).map(|symbol| symbol.region)
                    == owner(*b.0).map(|symbol| symbol.region)
        });
        let piece = |run: &[(&Address, &u8)]| {
            let address = *run[0].0;
            let path = subject.image.name_of(*run[0].0);
            let name = path
                .rsplit("::")
                .next()
                .and_then(|last| last.split('.').next())
                .unwrap_or_default()
                .to_owned();
            let offset = owner(address).map_or(0, |symbol| address - symbol.region.origin);
            StaticBytes {
                name,
                address,
                bytes: hex::encode(run.iter().map(|(_, byte)| **byte).collect::<Vec<u8>>()),
                path,
                offset,
                is_described: described.contains(&address),
            }
        };
        // A run that polls for ever would list its reads for ever. Those past the list give 0.
        let listed = if reads.len() > input.device_reads.len() + 4096 {
            input.device_reads.len() + 1
        } else {
            reads.len()
        };
        let launch = Launch::of(subject, input);
        let (earlier, reads) = reads[..listed].split_at(launch.skipped_reads.min(listed));
        let device_reads = reads
            .iter()
            .map(|&(address, value)| DeviceRead { address, value })
            .collect();
        let caller = (!input.caller.is_harness()).then(|| CallerReport {
            words: entry::describe(
                &input.caller,
                &subject.layout,
                subject.marked,
                subject.image,
            ),
            choices: input.caller.clone(),
            earlier_reads: earlier.iter().map(|&(_, value)| value).collect(),
        });
        let statics = runs.map(piece).chain(launch_pieces(&launch)).collect();
        Self {
            args,
            bytes: hex::encode(&input.bytes),
            statics,
            values,
            device_reads,
            caller,
        }
    }

    /// Whether its run reads any static of the program's.
    pub fn has_statics(&self) -> bool {
        self.statics.iter().any(|piece| piece.name != LAUNCH)
    }

    /// `name = value` for each argument.
    pub fn assignments(&self) -> Vec<String> {
        self.args
            .iter()
            .map(|(name, value)| format!("{name} = {}", value.as_str().unwrap_or_default()))
            .collect()
    }

    /// A line for each choice of the caller's, each static and each run of device reads.
    pub fn describe_state(&self) -> Vec<String> {
        let mut lines: Vec<String> = self
            .caller
            .iter()
            .flat_map(|caller| caller.words.clone())
            .collect();
        lines.extend(
            self.values
                .iter()
                .map(|own| format!("{} = {}", own.name, own.value)),
        );
        for StaticBytes {
            name,
            bytes,
            offset,
            path,
            ..
        } in self.statics.iter().filter(|piece| !piece.is_described)
        {
            let bytes = hex::decode(bytes).unwrap_or_default();
            // LLVM splits a static whose fields are used apart, and numbers the parts.
            let part = path
                .rsplit_once('.')
                .map(|(_, part)| part)
                .filter(|part| *part != "0");
            let label = format!(
                "{name}{}{}",
                part.map_or(String::new(), |part| format!(", part {part}")),
                if *offset == 0 {
                    String::new()
                } else {
                    format!(" from byte {offset}")
                }
            );
            if [1, 2, 4, 8].contains(&bytes.len()) {
                let value = bytes
                    .iter()
                    .rev()
                    .fold(0u64, |value, &byte| value << 8 | u64::from(byte));
                lines.push(format!("static {label} = {value} ({value:#x})"));
            } else {
                lines.push(format!("static {label} = bytes {bytes:?}"));
            }
        }
        for run in self
            .device_reads
            .chunk_by(|a, b| (a.address, a.value) == (b.address, b.value))
        {
            let source = if run[0].address == 0 {
                "a stated routine returns".into()
            } else if let Some(name) = arch::control_at(run[0].address) {
                format!("{name} gives")
            } else {
                format!("device {:#010x} gives", run[0].address)
            };
            lines.push(format!(
                "{source} {:#x}{}",
                run[0].value,
                if run.len() > 1 {
                    format!(", {} times", run.len())
                } else {
                    String::new()
                }
            ));
        }
        lines
    }

    /// For people: long values and long lists are cut short.
    pub fn describe(&self) -> Vec<String> {
        let shortened = |line: String| {
            if line.chars().count() > 400 {
                line.chars()
                    .take(400)
                    .chain(" … (whole in the saved input)".chars())
                    .collect()
            } else {
                line
            }
        };
        let mut state = self.describe_state();
        if state.len() > 12 {
            let more = state.drain(10..).count();
            state.push(format!("and {more} more, in the saved input"));
        }
        let lines: Vec<String> = self
            .assignments()
            .into_iter()
            .chain(state)
            .map(shortened)
            .collect();
        if lines.is_empty() {
            vec!["(none)".into()]
        } else {
            lines
        }
    }

    /// The input for the function as it is now. Its arguments' values count if its layout has
    /// changed.
    pub fn resolve(&self, subject: &Subject<'_>) -> Result<Input> {
        let bytes = hex::decode(&self.bytes)
            .ok()
            .filter(|bytes| bytes.len() == subject.marked.input_size as usize);
        let is_unchanged = |bytes: &Vec<u8>| {
            self.args.is_empty()
                || Self::new(
                    subject,
                    &Input {
                        bytes: bytes.clone(),
                        ..Input::default()
                    },
                    &[],
                )
                .args
                    == self.args
        };
        let values = || {
            self.args
                .values()
                .map(|value| value.as_str().unwrap_or_default())
                .collect::<Vec<&str>>()
                .join(", ")
        };
        let by_name = || {
            parse_arguments(subject, &self.assignments().join(", "))
                .or_else(|error| parse_arguments(subject, &values()).map_err(|_| error))
        };
        let bytes = bytes.filter(is_unchanged).map_or_else(by_name, Ok)?;
        let caller = self.caller.clone().unwrap_or_default();
        let reads = caller
            .earlier_reads
            .into_iter()
            .chain(self.device_reads.iter().map(|read| read.value));
        let choices = caller
            .choices
            .0
            .into_iter()
            .filter_map(|(choice, value)| current_choice(subject, choice, value));
        let mut input = Input {
            bytes,
            device_reads: reads.collect(),
            caller: Caller(choices.collect()),
            ..Input::default()
        };
        for piece in self.statics.iter().filter(|piece| piece.name != LAUNCH) {
            let bytes = hex::decode(&piece.bytes).map_err(|error| {
                bad_input(format!(
                    "the bytes of the static `{}` are not hex: {error}",
                    piece.name
                ))
            })?;
            if piece.name == PLACEMENT {
                input
                    .caller
                    .0
                    .extend(placement(subject, piece.offset, &bytes));
                continue;
            }
            let named =
                subject.image.symbols.iter().filter(|symbol| {
                    symbol.name == piece.path && piece.offset < symbol.region.length
                });
            let moved = named
                .map(|symbol| symbol.region.origin + piece.offset)
                .min_by_key(|address| address.abs_diff(piece.address));
            // A static that has gone is one that the function no longer reads.
            let address = moved
                .or((piece.path.is_empty() || piece.path.starts_with("0x"))
                    .then_some(piece.address));
            let is_writable = |(address, _): &(Address, u8)| {
                subject
                    .image
                    .segment(*address)
                    .is_some_and(|segment| segment.writable)
            };
            input.statics.extend(
                address
                    .into_iter()
                    .flat_map(|address| (address..=Address::MAX).zip(bytes.clone()))
                    .filter(is_writable),
            );
        }
        Ok(input)
    }
}

/// Reads `a = 1, b = [2, 3]`, or the values alone in their order.
pub fn parse_arguments(subject: &Subject<'_>, text: &str) -> Result<Vec<u8>> {
    let arguments = &subject.marked.arguments;
    let mut bytes = vec![0; subject.marked.input_size as usize];
    let example = InputReport::new(
        subject,
        &Input {
            bytes: bytes.clone(),
            ..Input::default()
        },
        &[],
    )
    .describe()
    .join(", ");
    let refuse = |message: String| {
        bad_input(message).help(format!(
            "write the arguments as in Rust: --input {}",
            crate::system::process::quote(&example)
        ))
    };
    // The parser recurses, and no argument nests anywhere near this deep.
    let depth = text.chars().scan(0i32, |depth, character| {
        *depth = if character == ',' {
            (*depth - 1).max(0)
        } else {
            *depth + i32::from("([{-&*!|<".contains(character))
                - i32::from(")]}".contains(character))
        };
        Some(*depth)
    });
    if depth.max().is_some_and(|depth| depth > 64) && !text.contains('"') {
        return Err(refuse("the input is nested too deeply".into()));
    }
    let items = Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated
        .parse_str(text)
        .map_err(|error| refuse(format!("the input is not Rust: {error}")))?;
    if items.len() != arguments.len() {
        return Err(refuse(format!(
            "`{}` takes {}, and the input has {}",
            subject.marked.name,
            text::count(arguments.len(), "argument"),
            items.len()
        )));
    }
    let mut is_given = vec![false; arguments.len()];
    for (position, item) in items.iter().enumerate() {
        let (index, value) = if let syn::Expr::Assign(assignment) = item {
            let name = quote::ToTokens::to_token_stream(&assignment.left)
                .to_string()
                .replace(' ', "");
            let index = arguments
                .iter()
                .position(|(known, _)| known.replace(' ', "") == name);
            (
                index.ok_or_else(|| {
                    refuse(format!(
                        "`{}` has no argument `{name}`",
                        subject.marked.name
                    ))
                })?,
                &*assignment.right,
            )
        } else {
            (position, item)
        };
        let (name, shape) = &arguments[index];
        let earlier = arguments[..index].iter();
        let offset: usize = earlier.map(|(_, shape)| shape.size() as usize).sum();
        if std::mem::replace(&mut is_given[index], true) {
            return Err(refuse(format!("`{name}` is given twice")));
        }
        parse_value(shape, value, &mut bytes[offset..])
            .map_err(|problem| refuse(format!("`{name}`: {problem}")))?;
    }
    Ok(bytes)
}

impl SavedInput {
    pub fn new(function: &str, input: InputReport) -> Self {
        Self {
            version: VERSION,
            function: function.into(),
            input,
        }
    }

    /// Reads a saved input, or takes the function's input from a JSON report.
    pub fn load(path: &Path, function: &str) -> Result<InputReport> {
        let bad = |why: String| Error::new(Code::BadFile, format!("{} {why}", path.display()));
        let document: serde_json::Value =
            serde_json::from_str(&files::read_text(path, Code::BadFile)?)
                .map_err(|error| bad(format!("is not JSON: {error}")))?;
        if let Some(version) = document
            .get("version")
            .or(document.get("schema"))
            .filter(|version| **version != VERSION)
        {
            return Err(bad(format!(
                "has version {version}, and this cargo-wcett reads version {VERSION}"
            ))
            .help("update cargo-wcett"));
        }
        let holder = document["functions"]
            .as_array()
            .map_or(Some(&document), |functions| {
                functions.iter().find(|entry| entry["name"] == function)
            });
        let input = holder
            .map(|holder| holder.get("input").unwrap_or(holder))
            .filter(|input| input.get("bytes").or(input.get("args")).is_some());
        InputReport::deserialize(
            input.ok_or_else(|| bad(format!("holds no input for `{function}`")))?,
        )
        .map_err(|error| bad(format!("is not a saved input: {error}")))
    }
}
