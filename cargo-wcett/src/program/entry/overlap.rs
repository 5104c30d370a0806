//! The ways in which shared cells can be one and the same memory.
//!
//! Two `&Cell<u32>` may be equal. One may also point into what another points to, or into a static.
//! Safe Rust allows that wherever the types match, and then a store through one reference changes
//! what is read through the other.

use super::layout::Object;
use crate::hardware::ir::Address;
use crate::program::image::{Image, Kind, Type};

/// Each store to a cell is made again for each of its links, so their number is limited.
const MOST_LINKS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    Object(usize),
    Static(Address),
}

/// If `object` lies `distance` bytes after the start of `neighbour`, they share some bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub object: usize,
    pub neighbour: Neighbour,
    pub distance: i32,
    /// Those bytes, as offsets into the object.
    pub shared: std::ops::Range<u32>,
    /// False if a slice at its greatest length would run on into something else.
    pub is_whole: bool,
}

/// A series of values of one type. `Cell<[T; N]>` can be borrowed as `[Cell<T>; N]`, so both give
/// the same series.
#[derive(Clone, Copy)]
struct Series<'a> {
    element: &'a Type,
    count: u32,
    is_in_cell: bool,
}

impl<'a> Series<'a> {
    fn of(mut element: &'a Type, mut count: u32, mut is_in_cell: bool) -> Self {
        loop {
            match (&element.kind, element.cell_contents()) {
                (
                    Kind::Array {
                        count: inner,
                        element: part,
                    },
                    _,
                ) => (element, count) = (part, count * inner),
                (_, Some(contents)) => {
                    element = contents;
                    is_in_cell = true;
                }
                _ => break,
            }
        }
        Self {
            element,
            count,
            is_in_cell,
        }
    }

    fn size(self) -> u32 {
        self.element.size * self.count
    }

    fn is_like(self, other: Self) -> bool {
        (self.element, self.is_in_cell) == (other.element, other.is_in_cell)
    }

    /// Adds where `wanted` can start within this series, which lies at `offset`, each with the end
    /// of what it lies in.
    fn find(self, wanted: Self, offset: u32, found: &mut Vec<(u32, u32)>) {
        if !self.is_in_cell && !self.element.has_cells() {
            return;
        }
        for start in (0..self.count).map(|index| offset + index * self.element.size) {
            if found.len() > MOST_LINKS {
                return;
            }
            if self.is_like(wanted) {
                found.push((start, offset + self.size()));
                continue;
            }
            // A `RefCell` keeps its count of borrows in a cell that no one can reach.
            let hidden = self.element.borrow_count();
            for (at, part) in self
                .element
                .parts()
                .into_iter()
                .filter(|&(at, _)| Some(at) != hidden)
            {
                Series::of(part, 1, self.is_in_cell).find(wanted, start + at, found);
            }
        }
    }
}

/// The cells that an object is made of, if other references may lead to them.
fn shared_cells(object: &Object) -> Option<Series<'_>> {
    let element = object
        .element
        .as_deref()
        .filter(|ty| object.is_shared && ty.has_cells() && object.size > 0)?;
    Some(Series::of(element, object.size / element.size, false))
}

fn links_into(
    index: usize,
    object: &Object,
    own: Series<'_>,
    neighbour: Neighbour,
    outer: Series<'_>,
) -> Vec<Link> {
    let mut places = Vec::new();
    outer.find(own, 0, &mut places);
    places.sort_unstable();
    places.dedup();
    // Two slices of one longer series may overlap in part.
    let may_run_on = outer.is_like(own) && matches!(neighbour, Neighbour::Object(_));
    let link = |(start, end): (u32, u32)| {
        let is_whole = may_run_on || start + own.size() <= end;
        let shared = 0..own.size().min(end - start);
        (is_whole || object.length.is_some()).then_some(Link {
            object: index,
            neighbour,
            distance: start as i32,
            shared,
            is_whole,
        })
    };
    places.into_iter().filter_map(link).collect()
}

/// `None` if there are too many.
pub(super) fn links(image: &Image, objects: &[Object]) -> Option<Vec<Link>> {
    let cells: Vec<(usize, Series<'_>)> = objects
        .iter()
        .enumerate()
        .filter_map(|(index, object)| Some((index, shared_cells(object)?)))
        .collect();
    let mut links = Vec::new();
    for &(index, own) in &cells {
        for &(other, outer) in cells.iter().filter(|(other, _)| *other != index) {
            let found = links_into(index, &objects[index], own, Neighbour::Object(other), outer);
            // Two series of one type at one address would be linked from both sides.
            let is_new = |link: &Link| !(link.distance == 0 && outer.is_like(own) && other > index);
            links.extend(found.into_iter().filter(is_new));
        }
        for (&address, (_, ty)) in &image.statics().whole {
            links.extend(links_into(
                index,
                &objects[index],
                own,
                Neighbour::Static(address),
                Series::of(ty, 1, false),
            ));
        }
        if links.len() > MOST_LINKS {
            return None;
        }
    }
    Some(links)
}
