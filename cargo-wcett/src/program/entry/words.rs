//! A caller's choices, in words.

use super::layout::{Layout, STACK};
use super::overlap::Neighbour;
use super::{Caller, Choice};
use crate::hardware::ir::{Address, Register};
use crate::program::image::{Carrier, Image, Marked};

struct Narrator<'a> {
    caller: &'a Caller,
    layout: &'a Layout,
    marked: &'a Marked,
    image: &'a Image,
}

/// A line for each choice.
pub fn describe(caller: &Caller, layout: &Layout, marked: &Marked, image: &Image) -> Vec<String> {
    let narrator = Narrator {
        caller,
        layout,
        marked,
        image,
    };
    caller
        .0
        .iter()
        .filter_map(|(&choice, &value)| narrator.line(choice, value))
        .collect()
}

impl Narrator<'_> {
    fn line(&self, choice: Choice, value: u32) -> Option<String> {
        Some(match choice {
            Choice::Address(STACK) => format!("the stack pointer is {value:#010x}"),
            Choice::Address(object) => self.address(object, value)?,
            Choice::Borrow(site) => {
                let how = [
                    "not borrowed",
                    "already borrowed",
                    "already borrowed mutably",
                ][value.min(2) as usize];
                format!("`{}` is {how}", self.marked.sites.get(site)?.path)
            }
            Choice::Register(number) => match self.layout.abi.control(Register(number)) {
                Some(control) => (control.describe)(value),
                None => self.stale(Carrier::Register(Register(number)), value),
            },
            Choice::Stale(STACK, offset @ 0..) => self.stale(Carrier::Stack(offset as u32), value),
            Choice::Stale(STACK, offset) => {
                format!("the stack holds a stale {value:#x} at sp - {}", -offset)
            }
            Choice::Stale(object, offset) => {
                let name = &self.layout.objects.get(object)?.name;
                format!("the unused bytes of {name} at offset {offset} hold a stale {value:#x}")
            }
        })
    }

    fn stale(&self, carrier: Carrier, value: u32) -> String {
        let place = match carrier {
            Carrier::Register(register) => self.image.architecture.register_name(register),
            Carrier::Stack(offset) => format!("sp + {offset}"),
        };
        let mut arguments = self
            .marked
            .arguments
            .iter()
            .zip(&self.layout.convention.arguments);
        match arguments.find(|(_, passing)| passing.carriers().contains(&carrier)) {
            Some(((name, _), _)) => {
                format!("the unused bytes of `{name}`, in {place}, hold a stale {value:#x}")
            }
            None => format!("{place} holds a stale {value:#x}"),
        }
    }

    fn address(&self, index: usize, address: Address) -> Option<String> {
        let object = self.layout.objects.get(index)?;
        let mut line = format!("{} lies at {address:#010x}", object.name);
        if self.layout.flash.contains(address) {
            line += ", in flash";
        }
        match address % 4 {
            0 => {}
            1 => line += ", 1 byte past a word boundary",
            bytes => line += &format!(", {bytes} bytes past a word boundary"),
        }
        for (other, neighbour) in self
            .layout
            .objects
            .iter()
            .enumerate()
            .take(index)
            .skip(STACK + 1)
        {
            let Some(&start) = self.caller.0.get(&Choice::Address(other)) else {
                continue;
            };
            if start == address && neighbour.size == object.size {
                line += &format!(", and is the same memory as {}", neighbour.name);
            } else if start < address + object.size && address < start + neighbour.size {
                line += &format!(", and overlaps {}", neighbour.name);
            }
        }
        let holder = self
            .layout
            .links
            .iter()
            .filter(|link| link.object == index)
            .find_map(|link| match link.neighbour {
                Neighbour::Static(start) if start.wrapping_add_signed(link.distance) == address => {
                    Some(start)
                }
                _ => None,
            });
        if let Some((name, _)) = holder.and_then(|start| self.image.statics().whole.get(&start)) {
            line += &format!(", within the static {name}");
        }
        Some(line)
    }
}
