//! Takes an address; gives the source lines that it came from.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::PathBuf;

use gimli::{EndianSlice, LittleEndian};
use object::{Object, ObjectSection};

use super::Image;
use crate::hardware::ir::Address;

pub(super) type Reader<'a> = EndianSlice<'a, LittleEndian>;

/// One level of inlining at an address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Frame {
    pub function: String,
    pub file: PathBuf,
    /// 0 where the compiler merged code from several lines.
    pub line: u32,
    pub column: u32,
}

/// The debug information of an image. Where it is missing or damaged, look-ups find nothing.
pub struct Dwarf<'a> {
    image: &'a Image,
    context: Option<addr2line::Context<Reader<'a>>>,
}

/// The debug sections that a file holds compressed, by their usual names.
pub(super) type Inflated = BTreeMap<String, Vec<u8>>;

fn inflate(file: &object::File<'_>) -> Inflated {
    let mut inflated = Inflated::new();
    for section in file.sections() {
        if let (Ok(name), Ok(Cow::Owned(bytes))) = (section.name(), section.uncompressed_data()) {
            inflated.insert(name.replace(".zdebug_", ".debug_"), bytes);
        }
    }
    inflated
}

pub(super) fn sections(image: &Image) -> Option<gimli::Dwarf<Reader<'_>>> {
    let file = object::File::parse(&*image.file).ok()?;
    let inflated = image.inflated.get_or_init(|| inflate(&file));
    let load = |id: gimli::SectionId| -> Result<Reader<'_>, ()> {
        let plain = || file.section_by_name(id.name())?.data().ok();
        let bytes = inflated.get(id.name()).map(Vec::as_slice).or_else(plain);
        Ok(EndianSlice::new(bytes.unwrap_or_default(), LittleEndian))
    };
    gimli::Dwarf::load(load).ok()
}

impl<'a> Dwarf<'a> {
    pub fn new(image: &'a Image) -> Self {
        let context = sections(image.described())
            .and_then(|sections| addr2line::Context::from_dwarf(sections).ok());
        Self { image, context }
    }

    /// For an address of the timed image, innermost first. They are a guide only, where its twin
    /// has other code.
    pub fn frames(&self, address: Address) -> Vec<Frame> {
        let described = self
            .image
            .twin
            .as_ref()
            .map_or(Some(address), |twin| twin.near(self.image, address));
        described.map_or_else(Vec::new, |address| self.described_frames(address))
    }

    /// For an address of the image that holds the debug information, innermost first.
    pub fn described_frames(&self, address: Address) -> Vec<Frame> {
        let mut frames = Vec::new();
        let Some(Ok(mut found)) = self
            .context
            .as_ref()
            .map(|context| context.find_frames(address.into()).skip_all_loads())
        else {
            return frames;
        };
        while let Ok(Some(frame)) = found.next() {
            let name = frame
                .function
                .as_ref()
                .and_then(|function| function.raw_name().ok())
                .unwrap_or_default();
            let location = frame.location.unwrap_or(addr2line::Location {
                file: None,
                line: None,
                column: None,
            });
            frames.push(Frame {
                function: super::elf::demangled(&name),
                file: location.file.unwrap_or_default().into(),
                line: location.line.unwrap_or(0),
                column: location.column.unwrap_or(0),
            });
        }
        frames
    }
}
