//! Reads the stream of words in which a harness describes its function.

use std::sync::Arc;

use super::convention::Convention;
use super::shape::{ScalarKind, Shape, Style, TypeHint};
use super::signature::{Signature, Site};
use super::{Image, Type};
use crate::hardware::ir::{Address, code_address};

/// Where the simulator has a harness write its description: memory that no platform uses.
pub const DESCRIPTION_AT: Address = 0xD000_0000;

/// How a function comes to be timed.
#[derive(Clone, Debug, Default)]
pub enum Role {
    /// Its harness calls it.
    #[default]
    Called,
    /// The function of this symbol is called as it is, with no harness.
    Symbol(String),
    /// It is `async`. Its harness polls it if its arguments are inputs, and so may the program.
    Async,
    /// One poll of such a function is called, with no harness.
    Poll(Future),
}

/// What an `async fn` keeps from poll to poll.
#[derive(Clone, Debug)]
pub struct Future {
    /// Each address at which one lies.
    pub slots: Vec<Address>,
    /// The word that tells which of them is polled.
    pub choice: Address,
    pub ty: Option<Arc<Type>>,
    /// Whether start-up may poll it, before any interrupt can come.
    pub is_early: bool,
}

/// A function with a deadline.
#[derive(Clone, Debug, Default)]
pub struct Marked {
    /// Its path, with the type that it belongs to and its generic arguments.
    pub name: String,
    /// Where the attribute stands, as rustc names the file.
    pub file: String,
    pub line: u32,
    pub column: u32,
    pub is_unsafe: bool,
    pub cycles: Option<u64>,
    pub micros: Option<u64>,
    pub energy: Option<u64>,
    /// In bytes.
    pub stack: Option<u64>,
    /// The index of the `[[task]]` that it is timed for, in place of a deadline.
    pub task: Option<usize>,
    pub arguments: Vec<(String, Shape)>,
    /// The length of the input buffer, and of the room for referents after it.
    pub input_size: u32,
    pub room: u32,
    pub entry: Address,
    pub function: Address,
    /// Whether the processor calls it, as an interrupt or an exception.
    pub is_handler: bool,
    /// Whether the code that the core traps to calls it.
    pub is_dispatched: bool,
    pub role: Role,
    /// Whether the last of `arguments` is the call that `setup` names.
    pub has_setup: bool,
    /// Whether the harness passes a `&Location` after the arguments, for `#[track_caller]`.
    pub passes_location: bool,
    /// A function that shows how the arguments are passed. The first runtime has none.
    pub probe: Option<Address>,
    /// The description leaves the rest to be found out.
    pub convention: Option<Convention>,
    pub signature: Option<Signature>,
    pub sites: Vec<Site>,
    /// The type of the `Location` that it is passed.
    pub location: Option<Arc<Type>>,
    /// Where the function starts in the image that holds the debug information.
    pub described_function: Option<Address>,
}

struct Stream<'a> {
    bytes: &'a [u8],
    image: &'a Image,
}

impl Marked {
    /// A harness of which nothing is known yet.
    pub fn blank(entry: Address) -> Self {
        Self {
            entry,
            function: Address::MAX,
            ..Self::default()
        }
    }

    /// `None` if the stream is malformed.
    pub fn read(image: &Image, entry: Address, bytes: &[u8]) -> Option<Self> {
        let mut stream = Stream { bytes, image };
        let input_size = stream.word()?;
        let room = stream.word()?;
        let function = code_address(stream.word()?);
        let module = stream.text()?;
        let owner = stream.text()?;
        let name = stream.text()?;
        let name = if owner.is_empty() {
            format!("{module}::{name}")
        } else if owner.starts_with(&format!("{}::", module.split("::").next()?)) {
            format!("{owner}::{name}")
        } else {
            format!("{module}::<{owner}>::{name}")
        };
        let is_unsafe = stream.word()? == 1;
        let file = stream.text()?;
        let position = stream.text()?;
        let line = position.get(..10)?.trim().parse().ok()?;
        let column = position.get(10..)?.trim().parse().ok()?;
        let cycles = stream.limit()?;
        let micros = stream.limit()?;
        let energy = stream.limit()?;
        let stack = match stream.is_first_version() {
            true => None,
            false => stream.limit()?,
        };
        let arguments = stream.fields()?;
        // The numbers are those of the macro's `Kind`.
        let kind = stream.later_word()?.unwrap_or(0);
        let role = match kind {
            0 | 1 => Role::Called,
            2 => Role::Symbol(stream.text()?),
            3 => Role::Async,
            _ => return None,
        };
        let has_setup = stream.later_word()? == Some(1);
        let passes_location = stream.later_word()? == Some(1);
        let probe = stream.later_word()?.map(code_address);
        Some(Self {
            name,
            file,
            line,
            column,
            is_unsafe,
            cycles,
            micros,
            energy,
            stack,
            arguments,
            input_size,
            room,
            entry,
            function,
            is_handler: kind == 1,
            is_dispatched: false,
            role,
            has_setup,
            passes_location,
            probe,
            ..Self::default()
        })
    }

    pub fn has_harness(&self) -> bool {
        matches!(self.role, Role::Called | Role::Async)
    }

    /// How many values the harness passes.
    pub fn parameter_count(&self) -> usize {
        self.arguments.len() + usize::from(self.passes_location)
    }

    /// Whether the harness calls it through the shim with which rustc gives a `#[track_caller]`
    /// function one location.
    pub fn has_fixed_location(&self, image: &Image) -> bool {
        let is_shim = |name: &str| name.contains("{reify.shim}") || name.contains("{shim:reify");
        let in_twin = self
            .described_function
            .into_iter()
            .flat_map(|start| image.described().names_at(start));
        image.names_at(self.function).chain(in_twin).any(is_shim)
    }

    /// All the arguments, as one value.
    pub fn shape(&self) -> Shape {
        Shape::Record {
            name: String::new(),
            style: Style::Named,
            fields: self.arguments.clone(),
        }
    }
}

impl Stream<'_> {
    fn is_first_version(&self) -> bool {
        self.image.choices_switch.is_none()
    }

    /// A word that the first version lacks.
    fn later_word(&mut self) -> Option<Option<u32>> {
        if self.is_first_version() {
            Some(None)
        } else {
            self.word().map(Some)
        }
    }

    fn word(&mut self) -> Option<u32> {
        let (word, rest) = self.bytes.split_first_chunk()?;
        self.bytes = rest;
        Some(u32::from_le_bytes(*word))
    }

    fn text(&mut self) -> Option<String> {
        let address = self.word()?;
        let length = self.word()?;
        String::from_utf8(self.image.bytes(address, length)?.to_vec()).ok()
    }

    fn limit(&mut self) -> Option<Option<u64>> {
        let is_set = self.word()?;
        let low = self.word()?;
        let high = self.word()?;
        Some((is_set == 1).then_some(u64::from(high) << 32 | u64::from(low)))
    }

    fn fields(&mut self) -> Option<Vec<(String, Shape)>> {
        (0..self.word()?)
            .map(|_| Some((self.text()?, self.shape()?)))
            .collect()
    }

    fn boxed(&mut self) -> Option<Box<Shape>> {
        self.shape().map(Box::new)
    }

    /// The numbers are those of `wcett_runtime`'s `Tag`.
    fn shape(&mut self) -> Option<Shape> {
        Some(match self.word()? {
            0 => Shape::Scalar {
                kind: ScalarKind::Unsigned,
                size: self.word()?,
            },
            1 => Shape::Scalar {
                kind: ScalarKind::Signed,
                size: self.word()?,
            },
            2 => Shape::Scalar {
                kind: ScalarKind::Bool,
                size: 1,
            },
            3 => Shape::Scalar {
                kind: ScalarKind::Char,
                size: 4,
            },
            4 => Shape::Scalar {
                kind: ScalarKind::Float,
                size: self.word()?,
            },
            5 => Shape::Array {
                length: self.word()?,
                element: self.boxed()?,
            },
            6 => Shape::Reference {
                mutable: self.word()? == 1,
                alignment: self.word()?,
                size: self.later_word()?,
                type_hint: TypeHint(self.later_word()?),
                referent: self.boxed()?,
            },
            7 => Shape::Slice {
                mutable: self.word()? == 1,
                alignment: self.word()?,
                size: self.later_word()?,
                type_hint: TypeHint(self.later_word()?),
                capacity: self.word()?,
                element: self.boxed()?,
            },
            8 => Shape::Str {
                capacity: self.word()?,
            },
            9 => {
                let name = self.text()?;
                let style = *[Style::Unit, Style::Tuple, Style::Named].get(self.word()? as usize)?;
                Shape::Record {
                    name,
                    style,
                    fields: self.fields()?,
                }
            }
            10 => Shape::Enum(
                (0..self.word()?)
                    .map(|_| self.shape())
                    .collect::<Option<_>>()?,
            ),
            11 => Shape::NonZero(self.boxed()?),
            12 => match (self.text()?, self.shape()?) {
                (name, Shape::Record { fields, .. }) => Shape::Record {
                    name,
                    style: Style::Call,
                    fields,
                },
                _ => return None,
            },
            13 => Shape::Borrowable(self.boxed()?),
            _ => return None,
        })
    }
}
