//! Takes addresses; gives the user's source lines, and what a run spends on each.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::analysis::sim::Profile;
use crate::error::Code;
use crate::hardware::ir::Address;
use crate::hardware::platform::Cost;
use crate::program::flow::Routine;
use crate::program::image::{Dwarf, Frame, Image};
use crate::program::subject::Subject;
use crate::system::files;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Place {
    /// Relative to the workspace, if it lies within.
    pub file: String,
    pub line: u32,
    /// 0 for the whole line.
    #[serde(skip)]
    pub column: u32,
}

impl Place {
    /// The line's source, trimmed.
    pub fn text(&self, root: &Path) -> Option<String> {
        Some(self.whole_line(root)?.trim().to_owned())
    }

    pub fn whole_line(&self, root: &Path) -> Option<String> {
        let source = files::read_text(&root.join(&self.file), Code::Io).ok()?;
        let index = self.line.checked_sub(1)? as usize;
        source.lines().nth(index).map(str::to_owned)
    }

    /// The file as a code host names it: from the root of the repository, which the workspace at
    /// `root` may lie below.
    pub fn in_repository(&self, root: &Path) -> String {
        let checkout = std::env::var_os("GITHUB_WORKSPACE").map(PathBuf::from);
        // A job may check the repository out below its own folder, and without `.git`.
        let with_git = root.ancestors().find(|folder| folder.join(".git").exists());
        let checkout = checkout
            .as_deref()
            .filter(|checkout| root.starts_with(checkout));
        let repository = with_git
            .into_iter()
            .chain(checkout)
            .max_by_key(|folder| folder.as_os_str().len());
        let file = root.join(&self.file);
        file.strip_prefix(repository.unwrap_or(root))
            .unwrap_or(&file)
            .display()
            .to_string()
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.file, self.line)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct LineCost {
    #[serde(flatten)]
    pub place: Place,
    pub cost: Cost,
    /// The routine outside the workspace that takes most of it, if one does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub within: Option<String>,
}

/// A node of the flame graph.
#[derive(Default)]
pub struct Flame {
    pub cost: Cost,
    pub children: BTreeMap<String, Flame>,
}

/// A block of the function's own machine code, and how one run used it.
pub struct BlockUse {
    pub place: Option<Place>,
    pub address: Address,
    pub count: u64,
    /// Callees included.
    pub cost: Cost,
    /// Indices of blocks, each with whether the run went that way.
    pub successors: Vec<(usize, bool)>,
}

/// What only the HTML report shows.
pub struct Detail {
    pub flame: Flame,
    pub blocks: Vec<BlockUse>,
}

pub struct Locator<'a> {
    image: &'a Image,
    root: &'a Path,
    dwarf: Dwarf<'a>,
    known: RefCell<FxHashMap<Address, Rc<[Frame]>>>,
    users_files: RefCell<FxHashMap<PathBuf, bool>>,
}

/// Without `.` and `..`.
fn normalised(path: &Path) -> PathBuf {
    path.components()
        .fold(PathBuf::new(), |mut path, component| {
            if component != Component::ParentDir || !path.pop() {
                path.push(component);
            }
            path
        })
}

/// Whether a file lies in the workspace, and not in a crate that cargo has downloaded or vendored
/// there. Cargo leaves a mark in the folder of each of those.
fn is_users_file(file: &Path, root: &Path) -> bool {
    let file = normalised(file);
    let is_cargos = |folder: &Path| {
        [".cargo-ok", ".cargo-checksum.json"]
            .iter()
            .any(|mark| folder.join(mark).exists())
    };
    let mut folders = file
        .ancestors()
        .skip(1)
        .take_while(|&folder| folder != root);
    file.is_absolute() && file.starts_with(root) && !folders.any(is_cargos)
}

impl<'a> Locator<'a> {
    pub fn new(image: &'a Image, root: &'a Path) -> Self {
        Self {
            image,
            root,
            dwarf: Dwarf::new(image),
            known: RefCell::default(),
            users_files: RefCell::default(),
        }
    }

    /// Innermost first.
    pub fn frames(&self, address: Address) -> Rc<[Frame]> {
        self.known
            .borrow_mut()
            .entry(address)
            .or_insert_with(|| self.dwarf.frames(address).into())
            .clone()
    }

    pub fn place(&self, file: &Path, line: u32, column: u32) -> Place {
        let file = normalised(&self.root.join(file));
        Place {
            file: file
                .strip_prefix(self.root)
                .unwrap_or(&file)
                .display()
                .to_string(),
            line,
            column,
        }
    }

    fn is_users(&self, frame: &Frame) -> bool {
        let mut known = self.users_files.borrow_mut();
        *known
            .entry(frame.file.clone())
            .or_insert_with(|| is_users_file(&frame.file, self.root))
    }

    /// The innermost line of the workspace at an address. Code that has no line gets that of the
    /// code before it.
    fn users_frame(&self, address: Address) -> Option<Frame> {
        let start = self
            .image
            .symbol_at(address)
            .map_or(address, |symbol| symbol.region.origin);
        for earlier in (start..=address).rev().step_by(2).take(32) {
            match self
                .frames(earlier)
                .iter()
                .find(|frame| self.is_users(frame))
            {
                Some(frame) if frame.line != 0 => return Some(frame.clone()),
                None if earlier == address && !self.frames(address).is_empty() => return None,
                _ => {}
            }
        }
        None
    }

    /// The innermost line of the workspace in a call stack, and how many of its addresses lie
    /// further in.
    pub fn users_place(&self, stack: &[Address]) -> Option<(Place, usize)> {
        let (frame, depth) = stack
            .iter()
            .rev()
            .enumerate()
            .find_map(|(depth, &address)| Some((self.users_frame(address)?, depth)))?;
        Some((self.place(&frame.file, frame.line, frame.column), depth))
    }

    /// The innermost line outside the standard library, if it is a dependency's.
    pub fn foreign_place(&self, stack: &[Address]) -> Option<(String, Place)> {
        let is_library = |frame: &Frame| {
            frame
                .file
                .components()
                .any(|component| component.as_os_str() == "library")
                || frame.line == 0
        };
        let frame = stack.iter().rev().find_map(|&address| {
            self.frames(address)
                .iter()
                .find(|frame| !is_library(frame))
                .cloned()
        })?;
        (!self.is_users(&frame)).then(|| {
            (
                frame.function.clone(),
                self.place(&frame.file, frame.line, frame.column),
            )
        })
    }

    /// Most first. What has no line of the workspace goes to `fallback`.
    pub fn lines(&self, profile: &Profile, fallback: &Place) -> Vec<LineCost> {
        let mut totals: BTreeMap<Place, BTreeMap<Option<String>, Cost>> = BTreeMap::new();
        for sample in &profile.samples {
            let (place, depth) = self
                .users_place(&sample.stack)
                .unwrap_or((fallback.clone(), 0));
            let callee =
                (depth > 0).then(|| self.image.name_of(sample.stack[sample.stack.len() - depth]));
            *totals
                .entry(Place { column: 0, ..place })
                .or_default()
                .entry(callee)
                .or_default() += sample.cost;
        }
        let line = |(place, parts): (Place, BTreeMap<Option<String>, Cost>)| {
            let cost: Cost = parts.values().sum();
            LineCost {
                place,
                cost,
                within: parts
                    .into_iter()
                    .find(|(_, part)| 2 * part > cost)
                    .and_then(|(callee, _)| callee),
            }
        };
        let mut lines: Vec<LineCost> = totals.into_iter().map(line).collect();
        lines.sort_by_key(|line| std::cmp::Reverse(line.cost));
        lines
    }

    /// The instructions that a line gave rise to. `file` may be the end of a path.
    pub fn code_of_line(
        &self,
        routines: &BTreeMap<Address, Routine>,
        file: &Path,
        line: u32,
    ) -> std::collections::BTreeSet<Address> {
        let whole = normalised(&self.root.join(file));
        let is_wanted = |frame: &Frame| {
            frame.line == line
                && if whole.is_file() {
                    normalised(&frame.file) == whole
                } else {
                    frame.file.ends_with(file)
                }
        };
        let addresses = routines
            .values()
            .flat_map(|routine| &routine.points)
            .map(|point| point.address);
        addresses
            .filter(|&address| self.frames(address).iter().any(is_wanted))
            .collect()
    }

    pub fn detail(&self, subject: &Subject<'_>, profile: &Profile) -> Detail {
        let mut flame = Flame::default();
        for sample in &profile.samples {
            let names = sample.stack.iter().flat_map(|&address| {
                let inlined: Vec<String> = self
                    .frames(address)
                    .iter()
                    .rev()
                    .map(|frame| frame.function.clone())
                    .collect();
                if inlined.is_empty() {
                    vec![self.image.name_of(address)]
                } else {
                    inlined
                }
            });
            flame.cost += sample.cost;
            names.fold(&mut flame, |node, name| {
                let child = node.children.entry(name).or_default();
                child.cost += sample.cost;
                child
            });
        }
        let is_local = |&(from, to): &(Address, Address)| {
            self.image
                .symbol_at(from)
                .is_some_and(|symbol| symbol.region.contains(to))
        };
        let mut graph = subject.graph();
        graph
            .targets
            .extend(profile.steps.iter().copied().filter(is_local));
        let routine = graph.routine(subject.marked.function);
        let mut uses: BTreeMap<Address, (u64, Cost)> = BTreeMap::new();
        for sample in &profile.samples {
            let (count, cost) = uses.entry(sample.stack[0]).or_default();
            if sample.stack.len() == 1 {
                *count += sample.count;
            }
            *cost += sample.cost;
        }
        let blocks = routine.blocks();
        let address = |position: usize| routine.points[position].address;
        let describe = |block: &crate::program::flow::Block| {
            let first = address(block.positions[0]);
            let last = block.positions[block.positions.len() - 1];
            let is_taken = |to: usize| {
                profile.steps.contains(&(address(last), address(to)))
                    || block.successors.len() == 1 && uses.contains_key(&address(last))
            };
            BlockUse {
                place: block
                    .positions
                    .iter()
                    .find_map(|&position| self.users_place(&[address(position)]))
                    .map(|(place, _)| place),
                address: first,
                count: uses.get(&first).map_or(0, |(count, _)| *count),
                cost: block
                    .positions
                    .iter()
                    .filter_map(|&position| uses.get(&address(position)))
                    .map(|(_, cost)| cost)
                    .sum(),
                successors: block
                    .successors
                    .iter()
                    .map(|&to| {
                        (
                            blocks.partition_point(|block| block.positions[0] < to),
                            is_taken(to),
                        )
                    })
                    .collect(),
            }
        };
        Detail {
            flame,
            blocks: blocks.iter().map(describe).collect(),
        }
    }
}
